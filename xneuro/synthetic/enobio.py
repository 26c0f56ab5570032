"""Simulated Enobio recordings, and the 1401 file that goes with an experiment."""

import datetime
import gzip
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

START = 1_700_000_000_000
"""The first timestamp, in Unix milliseconds."""

_RATE = 500
_BURST = np.array([1.0, 1.1, 1.2])
_FIRST_PULSE, _PERIOD = 2.15, 0.9987


def easy_table(
    eeg: ArrayLike,
    *,
    accelerometer: ArrayLike | None = None,
    extra: ArrayLike | None = None,
    markers: Mapping[int, int] | None = None,
    stamps: ArrayLike | None = None,
    start: int = START,
) -> NDArray[np.int64]:
    """The columns of an `.easy`. `markers` gives codes by row."""
    rows = len(np.asarray(eeg))
    codes = np.zeros(rows, np.int64)
    codes[list(markers or {})] = list((markers or {}).values())
    stamps = start + 2 * np.arange(rows) if stamps is None else stamps
    columns = [part for part in (eeg, accelerometer, extra, codes, stamps) if part is not None]
    return np.column_stack([np.asarray(part).astype(np.int64) for part in columns])


def write_easy(path: Path, table: NDArray[np.int64]) -> Path:
    """Write a table, gzipped if the name ends in `.gz`."""
    line = "\t".join(["%d"] * table.shape[1]) + "\n"
    text = (line * len(table) % tuple(table.ravel().tolist())).encode()
    path.write_bytes(gzip.compress(text, 1) if path.suffix == ".gz" else text)
    return path


def write_info(
    path: Path,
    names: Sequence[str],
    rows: int,
    *,
    start: int = START,
    triggers: Mapping[int, str] | None = None,
    notes: str = "",
) -> Path:
    """Write an `.info` as NIC 2 does."""
    lines = [
        "Step Details",
        "Info Version: 1.2",
        f"StartDate (firstEEGtimestamp): {start}",
        "Device class: ENOBIO",
        "Device ID: NE-Wifi(00:11:22:33:44:55)",
        "",
        "EEG Settings",
        f"Total number of channels: {len(names)}",
        f"Number of records of EEG: {rows}",
        "EEG sampling rate: 500 Samples/second",
        "EEG units: nV",
        "EEG montage: ",
        *(f"\tChannel {number}: {name}" for number, name in enumerate(names, 1)),
        "",
        "Trigger information:",
        "\tCode\tDescription",
        *(f"\t{code}\t{(triggers or {}).get(code, '')}" for code in range(1, 10)),
        *(["", "User notes:", notes] if notes else []),
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _big_endian(values: ArrayLike, size: int) -> NDArray[np.uint8]:
    """The last `size` bytes of each integer, with a row for each row."""
    words = np.asarray(values).astype(">i4", order="C")
    return words[..., None].view(np.uint8)[..., 4 - size :].reshape(len(words), -1)


def write_nedf(
    path: Path,
    counts: NDArray[np.int64],
    *,
    accelerometer: ArrayLike | None = None,
    currents: ArrayLike | None = None,
    extra: ArrayLike | None = None,
    markers: Mapping[int, int] | None = None,
    start: int = START,
    version: str | None = "1.4",
    root: str = "step",
    lost_packets: int | None = None,
) -> Path:
    """Write counts `(sample, channel)`; the accelerometer has a row for five, the currents two."""
    rows, channels = counts.shape
    montage = "".join(f"<Channel{n}>E{n}</Channel{n}>" for n in range(1, channels + 1))
    settings = (
        f"<TotalNumberOfChannels>{channels}</TotalNumberOfChannels>"
        f"<NumberOfRecordsOfEEG>{rows}</NumberOfRecordsOfEEG>"
        f"<EEGSamplingRate>{_RATE}</EEGSamplingRate><EEGMontage>{montage}</EEGMontage>"
    )
    if lost_packets is not None:
        settings += f"<NumberOfPacketsLost>{lost_packets}</NumberOfPacketsLost>"
    details = (
        f"<StartDate_firstEEGTimestamp>{start}</StartDate_firstEEGTimestamp>"
        "<DeviceID>NE-00:11:22:33:44:55</DeviceID>"
    )
    modern = version in ("1.3", "1.4")
    elements = {
        "NEDFversion": version,
        "StepDetails": details if modern else None,
        "StartDateEEG": None if modern else start,
        "AccelerometerData": "OFF" if accelerometer is None else "ON",
        "NumberOfChannelsOfAccelerometer": None if accelerometer is None else 3,
        "AdditionalChannelStatus": "OFF" if extra is None else "ON",
        "EEGSettings": settings if modern else None,
        "TriggerInformation": "<Trigger1>go</Trigger1>",
    }
    if currents is not None and modern:
        elements["STIMSettings"] = ""
    elif currents is not None:
        elements |= {"DeviceClass": "StarStim", "NumberOfRecordsOfStimulation": 2 * rows}
    body = "".join(f"<{key}>{text}</{key}>" for key, text in elements.items() if text is not None)
    header = f"<{root}>{body}{'' if modern else settings}</{root}>".encode()

    codes = easy_table(counts, markers=markers)[:, -2]
    fields = [
        np.reshape(part, (rows, -1)) for part in (counts, currents, extra) if part is not None
    ]
    samples = np.hstack(
        [*(_big_endian(f, 3) for f in fields), _big_endian(codes, 4 if version else 1)]
    )
    missing = -rows % 5
    frames = np.pad(samples, ((0, missing), (0, 0))).reshape(-1, 5 * samples.shape[1])
    if accelerometer is not None:
        frames = np.hstack([_big_endian(accelerometer, 2 if version else 3), frames])
    data = frames.tobytes()[: frames.size - missing * samples.shape[1]]
    path.write_bytes(header.ljust(10240 if version else 5120, b"\x00") + data + b"\n")
    return path


def pulse_train(seconds: float) -> NDArray[np.float64]:
    """The 1401's pulses: a burst of three, then about one a second."""
    return np.r_[_BURST, np.arange(_FIRST_PULSE, seconds, _PERIOD)]


def pulse_channel(
    times: NDArray[np.float64], pulses: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Nanovolts at `times`: brief pulses, over spiky interference half as tall and a drift."""

    def spikes(at: NDArray[np.float64], heights: NDArray[np.float64]) -> NDArray[np.float64]:
        near = np.searchsorted(times, at)[:, None] + np.arange(-4, 4)
        inside = (near >= 0) & (near < len(times))
        near = np.where(inside, near, 0)
        shapes = np.exp(-0.5 * ((times[near] - at[:, None]) / 0.0018) ** 2) * inside
        summed = np.bincount(near.ravel(), (heights[:, None] * shapes).ravel(), len(times))
        return summed.astype(np.float64)

    hum = times[0] + np.cumsum(rng.uniform(0.02, 0.034, len(times) // 10))
    sizes = 2e6 * rng.uniform(0.85, 1.1, len(hum))
    interference = spikes(hum, sizes) - spikes(hum + 0.005, 0.8 * sizes)
    drift = 2e7 * np.sin(times / 9 + rng.uniform(0, 6)) + rng.normal(0, 1e5, len(times))
    return spikes(pulses, 4.5e6 * rng.uniform(0.85, 1.2, len(pulses))) + interference + drift


def enobio_experiment(
    folder: str | os.PathLike[str],
    name: str = "demo",
    *,
    trials: int = 3,
    seconds: float = 19.5,
    pause: float = 23.0,
    offset: float = 0.4,
    drift_ppm: float = 50.0,
    missed: float = 0.1,
    burst: bool = True,
    seed: int = 0,
) -> Path:
    """Write a simulated experiment: Enobio `.easy` files, and a CED 1401's `<name>.smr`.

    There is a baseline file, a stimulation file and an EEG file for each trial, and a closing
    baseline. Each has 8 channels with an alpha rhythm, an accelerometer, and marker 1 at its
    middle. The 1401's pulses are in its level channel 25 and in EEG channel 7, except during
    stimulation. The truth is `1401 time = offset + EEG time * (1 + drift_ppm / 1e6)`.

    Parameters
    ----------
    folder
        Where to write. It is made if it does not exist.
    name
        The subject in the files' names, with any tag.
    trials
        How many trials lie between the two baselines.
    seconds, pause
        The length of each EEG file, and the seconds between them.
    offset, drift_ppm
        The 1401's time at the first EEG sample, and how much faster its clock runs.
    missed
        The fraction of the periodic pulses that the EEG lacks.
    burst
        Whether the EEG shows the three pulses that open the train at 1 s of 1401 time.
    seed
        The seed of the noise.

    Returns
    -------
    pathlib.Path
        The folder.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     len(list(enobio_experiment(folder, trials=1, seconds=2).glob("*.easy")))
    4
    """
    from xneuro.synthetic import spike2

    folder, rng = Path(folder), np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    slope = 1 + drift_ppm / 1e6
    pulses = pulse_train(offset + (trials + 2) * (seconds + pause) * slope)
    edges = np.column_stack([pulses, pulses + 0.002]).ravel()
    level = spike2.Level(25, "Sync", np.rint(edges * 1e5).astype(np.int64), starts_high=False)
    spike2.write_smr(folder / f"{name}.smr", [level], tick=1e-5)

    seen = rng.random(len(pulses)) >= missed
    seen[: len(_BURST)] = burst
    steps = {"Baseline_EEG_Trial_1": 0.0, "Baseline_EEG_End": (trials + 1) * (seconds + pause)}
    for trial in range(1, trials + 1):
        steps[f"Stim_Trial_{trial}"] = trial * (seconds + pause) - 0.9 * pause
        steps[f"EEG_Trial_{trial}"] = trial * (seconds + pause)
    for step, begin in steps.items():
        stimulating = step.startswith("Stim")
        rows = round((min(2, pause / 2) if stimulating else seconds) * _RATE)
        milliseconds = round(begin * 1000) + 2 * np.arange(rows)
        times = offset + milliseconds / 1000 * slope
        eeg = _background(times, rng)
        eeg[:, 6] = pulse_channel(times, pulses[seen & (not stimulating)], rng)
        gravity = np.repeat(rng.normal([0, -9810, 0], 30, (rows // 5 + 1, 3)), 5, axis=0)[:rows]
        stamps = START + milliseconds
        table = easy_table(eeg, accelerometer=gravity, markers={rows // 2: 1}, stamps=stamps)
        moment = datetime.datetime.fromtimestamp(stamps[0] / 1000, datetime.UTC)
        write_easy(folder / f"{moment:%Y%m%d%H%M%S}_{name}_{step}.easy", table)
    return folder


def _background(times: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Eight channels of alpha rhythm, drift and noise, in nanovolts."""
    alpha = np.sin(2 * np.pi * 10 * times) * (1 + np.sin(times))
    wander = np.cumsum(rng.normal(0, 1e3, (len(times), 8)), axis=0)
    noise = rng.normal(0, 4e3, wander.shape)
    return alpha[:, None] * np.linspace(5e3, 2e4, 8) + wander + noise + np.linspace(-2e7, 2e7, 8)
