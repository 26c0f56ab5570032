"""Writers of Axona's files, and a simulated trial of a rat that forages in a box."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

TWO_SPOTS, FOUR_SPOTS = "t,x1,y1,x2,y2,numpix1,numpix2", "t,x1,y1,x2,y2,x3,y3,x4,y4"
UNTRACKED = 1023

_COMMON = {
    "trial_date": "Tuesday, 2 Jan 2024",
    "trial_time": "09:30:00",
    "experimenter": "xneuro",
    "comments": "simulated",
    "duration": "0",
    "sw_version": "1.2.2.16",
}


def _header_bytes(header: Mapping[str, Any]) -> bytes:
    lines = (f"{key} {value}\r\n" for key, value in {**_COMMON, **header}.items())
    return "".join(lines).encode("latin-1")


def _write_data_file(path: Path, header: Mapping[str, Any], records: NDArray[Any]) -> Path:
    path.write_bytes(
        _header_bytes(header) + b"data_start" + records.tobytes() + b"\r\ndata_end\r\n"
    )
    return path


def write_set(path: Path, **header: Any) -> Path:
    """Settings in which channel c has a gain of `5000 + 100 * c` and slot k records c = 4k - 4."""
    settings: dict[str, Any] = {"ADC_fullscale_mv": 1500}
    for channel in range(64):
        settings |= {f"gain_ch_{channel}": 5000 + 100 * channel, f"mode_ch_{channel}": 5}
    for number in range(1, 17):
        settings |= {f"EEG_ch_{number}": 4 * number - 3, f"collectMask_{number}": int(number < 3)}
    settings |= {"rawRate": 48000, "pretrigSamps": 10, "stim_pwidth": 10000, "tracked_spots": 2}
    settings |= {"lightBearing_1": 0, "lightBearing_2": 180, "tracker_pixels_per_metre": 400}
    path.write_bytes(_header_bytes(settings | header))
    return path


def write_lfp(path: Path, samples: NDArray[Any], **header: Any) -> Path:
    """An `.egf` of 16-bit samples or an `.eeg` of 8-bit ones, by the path's extension."""
    kind, rate, width = ("EGF", 4800, 2) if "egf" in path.suffix.lower() else ("EEG", 250.0, 1)
    layout = {"num_chans": 1, "sample_rate": f"{rate} hz", "bytes_per_sample": width}
    count = {f"num_{kind}_samples": f"{len(samples):<10}"}
    return _write_data_file(path, layout | count | header, samples.astype(f"<i{width}"))


def write_tetrode(path: Path, ticks: NDArray[Any], waveforms: NDArray[Any], **header: Any) -> Path:
    """`waveforms` is (spike, sample, channel). `ticks` is (spike), or (spike, channel)."""
    length = waveforms.shape[1]
    records = np.zeros((len(ticks), 4), [("tick", ">u4"), ("samples", "i1", (length,))])
    records["tick"], records["samples"] = np.atleast_2d(ticks.T).T % 2**32, waveforms.swapaxes(1, 2)
    layout = {
        "num_chans": 4,
        "timebase": "96000 hz",
        "bytes_per_timestamp": 4,
        "samples_per_spike": length,
        "sample_rate": "48000 hz",
        "bytes_per_sample": 1,
        "spike_format": "t,ch1,t,ch2,t,ch3,t,ch4",
        "num_spikes": f"{len(ticks):<10}",
    }
    return _write_data_file(path, layout | header, records)


def write_position(path: Path, words: NDArray[Any], **header: Any) -> Path:
    """`words` has the eight words of each record."""
    records = np.zeros(len(words), [("frame", ">u4"), ("words", ">u2", (8,))])
    records["frame"], records["words"] = np.arange(len(words)), words
    layout = {
        "duration": len(words) / 50,
        "num_colours": 4,
        "timebase": "50 hz",
        "bytes_per_timestamp": 4,
        "sample_rate": "50.0 hz",
        "bearing_colour_1": 0,
        "bearing_colour_2": 180,
        "pos_format": TWO_SPOTS,
        "bytes_per_coord": 2,
        "pixels_per_metre": 400,
        "num_pos_samples": f"{len(words):<10}",
    }
    return _write_data_file(path, layout | header, records)


def write_inputs(path: Path, events: list[tuple[int, str, int]], **header: Any) -> Path:
    """`events` has a tick in milliseconds, a letter and a value for each record."""
    records = np.array(events, [("tick", ">u4"), ("kind", "S1"), ("value", ">u2")])
    layout = {"bytes_per_sample": 7, "timebase": "1000 hz", "data_format": "t,type,value"}
    return _write_data_file(path, layout | {"num_inp_samples": len(events)} | header, records)


def write_stimulation(path: Path, ticks: NDArray[Any], **header: Any) -> Path:
    """Write a `.stm` with a pulse at each tick, in milliseconds."""
    layout = {"timebase": "1000 hz", "data_format": "t", "num_stm_samples": len(ticks)}
    return _write_data_file(path, layout | header, ticks.astype(">u4"))


def write_cut(path: Path, clusters: NDArray[Any], trials: str = "") -> Path:
    """Write a Tint `.cut`. `trials` is the text of its `Exact_cut_for` line."""
    lines = [f"n_clusters: {clusters.max(initial=0) + 1}", "n_channels: 4", "n_params: 2"]
    lines.append(f"Exact_cut_for: {trials} spikes: {len(clusters)}")
    lines += [" ".join(map(str, clusters[at : at + 25])) for at in range(0, len(clusters), 25)]
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode("latin-1"))
    return path


def bin_packets(samples: NDArray[Any], numbers: NDArray[Any] | None = None) -> NDArray[np.int16]:
    """The packets of a `.bin`, as rows of 216 words, for (3 x packets, 64) samples."""
    count = len(samples) // 3
    packets = np.zeros((count, 216), "<i2")
    packets.view("S4")[:, 0] = b"ADU1"
    packets.view("<u4")[:, 1] = 1000 + np.arange(count) if numbers is None else numbers
    for channel in range(64):
        slot = 8 * (channel // 16) + channel % 8 + (0 if channel // 8 % 2 else 32)
        packets[:, 16 + slot : 208 : 64] = samples[:, channel].reshape(count, 3)
    return packets


def tracking_words(seconds: float, rng: np.random.Generator) -> NDArray[np.int64]:
    """Two LEDs in a box of 400 pixels, with the dropouts, swaps and reflections of a real one."""
    count = round(seconds * 50)
    angle = np.cumsum(gaussian_filter1d(rng.normal(0, 0.3, count), 8))
    pace = 1.8 + gaussian_filter1d(rng.normal(0, 6, count), 40)
    free = 170 + np.cumsum(np.abs(pace)[:, None] * np.c_[np.cos(angle), np.sin(angle)], axis=0)
    centre = 20 + np.abs((free + 360) % 720 - 360)
    nose = gaussian_filter1d(np.diff(centre, axis=0, prepend=centre[:1] - 1), 5, axis=0)
    nose *= 10 / np.maximum(np.hypot(*nose.T), 1e-9)[:, None]

    words = np.zeros((count, 8), np.int64)
    words[:, :4] = np.rint(np.c_[centre + nose, centre - nose] + rng.normal(0, 0.5, (count, 4)))
    words[:, 4:6] = rng.poisson([40, 12], (count, 2))
    swapped, reflected, hidden = (rng.random(count) < fraction for fraction in (0.005, 0.004, 0.05))
    words[swapped, :6] = words[swapped][:, [2, 3, 0, 1, 5, 4]]
    words[reflected, :2] = rng.integers(0, 400, (reflected.sum(), 2))
    words[hidden, 2:4], words[hidden, 5] = UNTRACKED, 0
    words[:, 6] = words[:, 4] + words[:, 5]
    return words


def axona_trial(
    folder: str | os.PathLike[str], name: str = "simulated", *, seconds: float = 120, seed: int = 0
) -> Path:
    """Write a simulated Axona trial into `folder`, and return the path of its `.set`.

    It has two-LED tracking, two channels of theta LFP, two tetrodes with three place cells each
    and their cuts, digital inputs and stimulation.

    Parameters
    ----------
    folder
        Where to write. It is made if it does not exist.
    name
        The stem of the files' names.
    seconds
        The length of the trial.
    seed
        The seed of the random numbers.

    Returns
    -------
    pathlib.Path
        The `.set` file.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     axona_trial(folder, "rat", seconds=2).name
    'rat.set'
    """
    rng = np.random.default_rng(seed)
    Path(folder).mkdir(parents=True, exist_ok=True)

    def path(ending: str) -> Path:
        return Path(folder) / f"{name}{ending}"

    words = tracking_words(seconds, rng)
    write_position(path(".pos"), words)
    for slot, phase in (("", 0.0), ("2", 1.0)):
        time = np.arange(1, round(seconds * 4800) + 1) / 4800
        theta = 50 * np.sin(2 * np.pi * 8 * time + phase)
        theta += gaussian_filter1d(rng.normal(0, 60, len(time)), 12)
        write_lfp(path(f".egf{slot}"), np.rint(256 * theta.clip(-127, 127)), duration=seconds)
        slow = np.interp(np.arange(1, round(seconds * 250) + 1) / 250, time, theta)
        write_lfp(path(f".eeg{slot}"), np.rint(slow.clip(-127, 127)), duration=seconds)
    for number in (1, 2):
        ticks, waveforms, clusters = _place_cells(words[:, :2], rng)
        write_tetrode(path(f".{number}"), ticks, waveforms, duration=seconds)
        write_cut(path(f"_{number}.cut"), clusters, name)
    marks = np.arange(1000, seconds * 1000, 5000).astype(int)
    lines = [(int(tick), "I", index % 2) for index, tick in enumerate(marks, 1)]
    write_inputs(path(".inp"), [(0, "I", 0), (0, "O", 0), *lines], duration=seconds)
    write_stimulation(path(".stm"), marks + 100, duration=seconds)
    return write_set(path(".set"), duration=seconds)


def _place_cells(xy: NDArray[Any], rng: np.random.Generator) -> tuple[NDArray[Any], ...]:
    """The ticks, waveforms and clusters of three place cells and some noise."""
    fields = rng.uniform(80, 320, (3, 2))
    rates = 25 * np.exp(-((xy[:, None] - fields) ** 2).sum(axis=2) / (2 * 45**2)) + 0.1
    frames, clusters = np.nonzero(rng.random((len(xy), 4)) < np.c_[np.full(len(xy), 3), rates] / 50)
    ticks = frames * 1920 + rng.integers(1, 1920, len(frames))
    order = np.argsort(ticks)
    sample = np.arange(50)
    shape = np.exp(-(((sample - 10) / 3) ** 2)) - 0.4 * np.exp(-(((sample - 22) / 7) ** 2))
    heights = np.r_[np.full((1, 4), 25), rng.uniform(25, 110, (3, 4))]
    waveforms = shape[:, None] * heights[clusters][:, None] + rng.normal(0, 4, (len(ticks), 50, 4))
    return ticks[order], np.rint(waveforms[order]).clip(-128, 127), clusters[order]
