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
_FIRST_PULSE = 2.15
_PERIOD = 0.9987
_FRAME_SAMPLES = 5
_NESTED_VERSIONS = ("1.3", "1.4")
"""The versions of `.nedf` whose header has sections."""


def _marker_column(rows: int, markers: Mapping[int, int] | None) -> NDArray[np.int64]:
    """The marker code of each row, which is 0 where there is no marker."""
    codes = np.zeros(rows, np.int64)
    if markers:
        codes[list(markers)] = list(markers.values())
    return codes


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
    codes = _marker_column(rows, markers)
    if stamps is None:
        stamps = start + 2 * np.arange(rows)
    columns = []
    for part in (eeg, accelerometer, extra, codes, stamps):
        if part is not None:
            columns.append(np.asarray(part).astype(np.int64))
    return np.column_stack(columns)


def write_easy(path: Path, table: NDArray[np.int64]) -> Path:
    """Write a table, gzipped if the name ends in `.gz`."""
    line = "\t".join(["%d"] * table.shape[1]) + "\n"
    template = line * len(table)
    numbers = tuple(table.ravel().tolist())
    content = (template % numbers).encode()
    if path.suffix == ".gz":
        content = gzip.compress(content, 1)
    path.write_bytes(content)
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
    ]
    for number, name in enumerate(names, 1):
        lines.append(f"\tChannel {number}: {name}")
    lines += ["", "Trigger information:", "\tCode\tDescription"]
    triggers = triggers or {}
    for code in range(1, 10):
        lines.append(f"\t{code}\t{triggers.get(code, '')}")
    if notes:
        lines += ["", "User notes:", notes]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _big_endian(values: ArrayLike, size: int) -> NDArray[np.uint8]:
    """The last `size` bytes of each integer, with a row for each row."""
    words = np.asarray(values).astype(">i4", order="C")
    all_bytes = words[..., np.newaxis].view(np.uint8)
    last_bytes = all_bytes[..., 4 - size :]
    return last_bytes.reshape(len(words), -1)


def _as_xml(elements: Mapping[str, object]) -> str:
    """An XML element for each item. Items that are None are left out."""
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in elements.items() if text is not None)


def _eeg_settings_xml(rows: int, channels: int, lost_packets: int | None) -> str:
    """The part of a `.nedf` header that describes the EEG."""
    montage = {f"Channel{number}": f"E{number}" for number in range(1, channels + 1)}
    settings = {
        "TotalNumberOfChannels": channels,
        "NumberOfRecordsOfEEG": rows,
        "EEGSamplingRate": _RATE,
        "EEGMontage": _as_xml(montage),
        "NumberOfPacketsLost": lost_packets,
    }
    return _as_xml(settings)


def _pack_frames(
    fields: Sequence[ArrayLike | None],
    codes: NDArray[np.int64],
    accelerometer: ArrayLike | None,
    version: str | None,
) -> bytes:
    """The data of a `.nedf`. Each sample has the `fields` that are given, then its marker code."""
    marker_bytes = 4
    axis_bytes = 2
    if not version:
        marker_bytes = 1
        axis_bytes = 3
    rows = len(codes)
    columns = []
    for field in fields:
        if field is not None:
            by_sample = np.reshape(field, (rows, -1))
            columns.append(_big_endian(by_sample, 3))
    columns.append(_big_endian(codes, marker_bytes))
    samples = np.hstack(columns)

    # The last frame is filled up here, and cut short again at the end.
    sample_bytes = samples.shape[1]
    unused_samples = -rows % _FRAME_SAMPLES
    padded = np.pad(samples, ((0, unused_samples), (0, 0)))
    frames = padded.reshape(-1, _FRAME_SAMPLES * sample_bytes)
    if accelerometer is not None:
        frames = np.hstack([_big_endian(accelerometer, axis_bytes), frames])
    used_bytes = frames.size - unused_samples * sample_bytes
    return frames.tobytes()[:used_bytes]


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
    eeg_settings = _eeg_settings_xml(rows, channels, lost_packets)
    is_nested = version in _NESTED_VERSIONS

    elements: dict[str, object] = {"NEDFversion": version}
    if is_nested:
        details = {"StartDate_firstEEGTimestamp": start, "DeviceID": "NE-00:11:22:33:44:55"}
        elements["StepDetails"] = _as_xml(details)
    else:
        elements["StartDateEEG"] = start
    elements["AccelerometerData"] = "OFF"
    if accelerometer is not None:
        elements["AccelerometerData"] = "ON"
        elements["NumberOfChannelsOfAccelerometer"] = 3
    elements["AdditionalChannelStatus"] = "OFF"
    if extra is not None:
        elements["AdditionalChannelStatus"] = "ON"
    if is_nested:
        elements["EEGSettings"] = eeg_settings
    elements["TriggerInformation"] = "<Trigger1>go</Trigger1>"
    if currents is not None and is_nested:
        elements["STIMSettings"] = ""
    elif currents is not None:
        elements["DeviceClass"] = "StarStim"
        elements["NumberOfRecordsOfStimulation"] = 2 * rows
    body = _as_xml(elements)
    if not is_nested:
        body += eeg_settings

    header_bytes = 10240
    if not version:
        header_bytes = 5120
    header = _as_xml({root: body}).encode().ljust(header_bytes, b"\x00")
    codes = _marker_column(rows, markers)
    data = _pack_frames([counts, currents, extra], codes, accelerometer, version)
    path.write_bytes(header + data + b"\n")
    return path


def pulse_train(seconds: float) -> NDArray[np.float64]:
    """The 1401's pulses: a burst of three, then about one a second."""
    return np.r_[_BURST, np.arange(_FIRST_PULSE, seconds, _PERIOD)]


def _draw_spikes(
    times: NDArray[np.float64], centres: NDArray[np.float64], heights: NDArray[np.float64]
) -> NDArray[np.float64]:
    """A signal at `times` with a narrow Gaussian spike, of eight samples, at each centre."""
    nearest = np.searchsorted(times, centres)
    rows = nearest[:, np.newaxis] + np.arange(-4, 4)
    inside = (rows >= 0) & (rows < len(times))
    rows = np.where(inside, rows, 0)
    lags = times[rows] - centres[:, np.newaxis]
    shapes = np.exp(-0.5 * (lags / 0.0018) ** 2) * inside
    spikes = heights[:, np.newaxis] * shapes
    summed = np.bincount(rows.ravel(), spikes.ravel(), len(times))
    return summed.astype(np.float64)


def pulse_channel(
    times: NDArray[np.float64], pulses: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Nanovolts at `times`: brief pulses, over spiky interference half as tall and a drift."""
    hum_intervals = rng.uniform(0.02, 0.034, len(times) // 10)
    hum_times = times[0] + np.cumsum(hum_intervals)
    hum_heights = 2e6 * rng.uniform(0.85, 1.1, len(hum_times))
    peaks = _draw_spikes(times, hum_times, hum_heights)
    troughs = _draw_spikes(times, hum_times + 0.005, 0.8 * hum_heights)
    interference = peaks - troughs

    phase = rng.uniform(0, 6)
    drift = 2e7 * np.sin(times / 9 + phase)
    drift += rng.normal(0, 1e5, len(times))

    pulse_heights = 4.5e6 * rng.uniform(0.85, 1.2, len(pulses))
    return _draw_spikes(times, pulses, pulse_heights) + interference + drift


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
    offset
        The 1401's time at the first EEG sample, in seconds.
    drift_ppm
        How much faster the 1401's clock runs, in parts per million.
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
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    slope = 1 + drift_ppm / 1e6
    trial_period = seconds + pause
    pulses = pulse_train(offset + (trials + 2) * trial_period * slope)
    _write_1401_file(folder / f"{name}.smr", pulses)

    seen = rng.random(len(pulses)) >= missed
    seen[: len(_BURST)] = burst
    begins = {"Baseline_EEG_Trial_1": 0.0, "Baseline_EEG_End": (trials + 1) * trial_period}
    for trial in range(1, trials + 1):
        begins[f"Stim_Trial_{trial}"] = trial * trial_period - 0.9 * pause
        begins[f"EEG_Trial_{trial}"] = trial * trial_period

    for step, begin in begins.items():
        duration = seconds
        recorded_pulses = pulses[seen]
        if step.startswith("Stim"):
            duration = min(2, pause / 2)
            recorded_pulses = pulses[:0]
        rows = round(duration * _RATE)
        milliseconds = round(begin * 1000) + 2 * np.arange(rows)
        times = offset + milliseconds / 1000 * slope
        eeg = _simulate_eeg(times, rng)
        eeg[:, 6] = pulse_channel(times, recorded_pulses, rng)
        gravity = _simulate_gravity(rows, rng)
        stamps = START + milliseconds
        table = easy_table(eeg, accelerometer=gravity, markers={rows // 2: 1}, stamps=stamps)
        moment = datetime.datetime.fromtimestamp(stamps[0] / 1000, datetime.UTC)
        write_easy(folder / f"{moment:%Y%m%d%H%M%S}_{name}_{step}.easy", table)
    return folder


def _write_1401_file(path: Path, pulses: NDArray[np.float64]) -> None:
    """Write a Spike2 file whose level channel 25 is high for 2 ms at each pulse."""
    from xneuro.synthetic import spike2

    edges = np.column_stack([pulses, pulses + 0.002]).ravel()
    ticks = np.rint(edges * 1e5).astype(np.int64)
    level = spike2.Level(25, "Sync", ticks, starts_high=False)
    spike2.write_smr(path, [level], tick=1e-5)


def _simulate_gravity(rows: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """An accelerometer at rest, in mm/s^2. Each reading is repeated for five rows."""
    count = rows // _FRAME_SAMPLES + 1
    readings = rng.normal([0, -9810, 0], 30, (count, 3))
    return np.repeat(readings, _FRAME_SAMPLES, axis=0)[:rows]


def _simulate_eeg(times: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Eight channels of alpha rhythm, drift and noise, in nanovolts."""
    envelope = 1 + np.sin(times)
    rhythm = np.sin(2 * np.pi * 10 * times) * envelope
    alpha = rhythm[:, np.newaxis] * np.linspace(5e3, 2e4, 8)
    drift = np.cumsum(rng.normal(0, 1e3, alpha.shape), axis=0)
    noise = rng.normal(0, 4e3, alpha.shape)
    electrode_offsets = np.linspace(-2e7, 2e7, 8)
    return alpha + drift + noise + electrode_offsets
