"""Writers of Axona's files, and a simulated trial of a rat that forages in a box."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

TWO_SPOTS = "t,x1,y1,x2,y2,numpix1,numpix2"
FOUR_SPOTS = "t,x1,y1,x2,y2,x3,y3,x4,y4"
UNTRACKED = 1023

_FRAME_RATE = 50
_TICKS_PER_FRAME = 1920
_EEG_RATE = 250
_EGF_RATE = 4800

_COMMON = {
    "trial_date": "Tuesday, 2 Jan 2024",
    "trial_time": "09:30:00",
    "experimenter": "xneuro",
    "comments": "simulated",
    "duration": "0",
    "sw_version": "1.2.2.16",
}


def _header_bytes(header: Mapping[str, Any]) -> bytes:
    """A header as text: the entries that every file has, then those of `header`."""
    entries = {**_COMMON, **header}
    text = "".join(f"{key} {value}\r\n" for key, value in entries.items())
    return text.encode("latin-1")


def _write_data_file(path: Path, header: Mapping[str, Any], records: NDArray[Any]) -> Path:
    """Write a header, then the records between Axona's two markers."""
    data = b"data_start" + records.tobytes() + b"\r\ndata_end\r\n"
    path.write_bytes(_header_bytes(header) + data)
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
    if "egf" in path.suffix.lower():
        count_key = "num_EGF_samples"
        rate = "4800 hz"
        sample_bytes = 2
    else:
        count_key = "num_EEG_samples"
        rate = "250.0 hz"
        sample_bytes = 1
    layout = {
        "num_chans": 1,
        "sample_rate": rate,
        "bytes_per_sample": sample_bytes,
        count_key: f"{len(samples):<10}",
    }
    stored = samples.astype(f"<i{sample_bytes}")
    return _write_data_file(path, layout | header, stored)


def write_tetrode(path: Path, ticks: NDArray[Any], waveforms: NDArray[Any], **header: Any) -> Path:
    """`waveforms` is (spike, sample, channel). `ticks` is (spike), or (spike, channel)."""
    length = waveforms.shape[1]
    record = [("tick", ">u4"), ("samples", "i1", (length,))]
    records = np.zeros((len(ticks), 4), record)
    if ticks.ndim == 1:
        ticks = ticks[:, np.newaxis]
    records["tick"] = ticks % 2**32
    records["samples"] = waveforms.swapaxes(1, 2)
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
    records["frame"] = np.arange(len(words))
    records["words"] = words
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
    cluster_count = clusters.max(initial=0) + 1
    lines = [
        f"n_clusters: {cluster_count}",
        "n_channels: 4",
        "n_params: 2",
        f"Exact_cut_for: {trials} spikes: {len(clusters)}",
    ]
    for first in range(0, len(clusters), 25):
        row = clusters[first : first + 25]
        lines.append(" ".join(map(str, row)))
    text = "".join(f"{line}\r\n" for line in lines)
    path.write_bytes(text.encode("latin-1"))
    return path


def bin_packets(samples: NDArray[Any], numbers: NDArray[Any] | None = None) -> NDArray[np.int16]:
    """The packets of a `.bin`, as rows of 216 words, for (3 x packets, 64) samples."""
    count = len(samples) // 3
    if numbers is None:
        numbers = 1000 + np.arange(count)
    packets = np.zeros((count, 216), "<i2")
    packets.view("S4")[:, 0] = b"ADU1"
    packets.view("<u4")[:, 1] = numbers
    for channel in range(64):
        # Banks of eight channels go in turn to the second and the first half of the 64 slots.
        bank, place = divmod(channel, 8)
        slot = 8 * (bank // 2) + place
        if bank % 2 == 0:
            slot += 32
        packets[:, 16 + slot : 208 : 64] = samples[:, channel].reshape(count, 3)
    return packets


def _simulate_path(frames: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """The x and y of a smooth random walk, between pixels 20 and 380."""
    turns = gaussian_filter1d(rng.normal(0, 0.3, frames), 8)
    angle = np.cumsum(turns)
    direction = np.column_stack([np.cos(angle), np.sin(angle)])
    speed = np.abs(1.8 + gaussian_filter1d(rng.normal(0, 6, frames), 40))
    steps = speed[:, np.newaxis] * direction
    unbounded = 170 + np.cumsum(steps, axis=0)
    # Folding the path makes the rat turn back at each wall.
    folded = np.abs((unbounded + 360) % 720 - 360)
    return np.asarray(20 + folded)


def _offset_to_front_led(centre: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each frame, a vector of 10 pixels in the direction of movement."""
    steps = np.diff(centre, axis=0, prepend=centre[:1] - 1)
    heading = gaussian_filter1d(steps, 5, axis=0)
    length = np.maximum(np.hypot(*heading.T), 1e-9)
    return np.asarray(heading * (10 / length[:, np.newaxis]))


def tracking_words(seconds: float, rng: np.random.Generator) -> NDArray[np.int64]:
    """Two LEDs in a box of 400 pixels, with the dropouts, swaps and reflections of a real one."""
    frames = round(seconds * _FRAME_RATE)
    centre = _simulate_path(frames, rng)
    to_front = _offset_to_front_led(centre)
    leds = np.hstack([centre + to_front, centre - to_front])
    leds += rng.normal(0, 0.5, leds.shape)

    # The words are x1, y1, x2, y2, the pixels of each LED, and the sum of those pixels.
    words = np.zeros((frames, 8), np.int64)
    words[:, :4] = np.rint(leds)
    words[:, 4:6] = rng.poisson([40, 12], (frames, 2))

    swapped = rng.random(frames) < 0.005
    reflected = rng.random(frames) < 0.004
    hidden = rng.random(frames) < 0.05
    words[swapped, :6] = words[swapped][:, [2, 3, 0, 1, 5, 4]]
    words[reflected, :2] = rng.integers(0, 400, (reflected.sum(), 2))
    words[hidden, 2:4] = UNTRACKED
    words[hidden, 5] = 0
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
        The length of the trial, in seconds.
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
        egf, eeg = _simulate_theta(seconds, phase, rng)
        write_lfp(path(f".egf{slot}"), egf, duration=seconds)
        write_lfp(path(f".eeg{slot}"), eeg, duration=seconds)
    for number in (1, 2):
        ticks, waveforms, clusters = _simulate_place_cells(words[:, :2], rng)
        write_tetrode(path(f".{number}"), ticks, waveforms, duration=seconds)
        write_cut(path(f"_{number}.cut"), clusters, name)
    marks = np.arange(1000, seconds * 1000, 5000).astype(int)
    inputs = [(0, "I", 0), (0, "O", 0)]
    for number, tick in enumerate(marks.tolist(), 1):
        inputs.append((tick, "I", number % 2))
    write_inputs(path(".inp"), inputs, duration=seconds)
    write_stimulation(path(".stm"), marks + 100, duration=seconds)
    return write_set(path(".set"), duration=seconds)


def _sample_times(seconds: float, rate: int) -> NDArray[np.float64]:
    """The times of an LFP's samples. The first is one period after the start."""
    count = round(seconds * rate)
    return np.arange(1, count + 1) / rate


def _simulate_theta(
    seconds: float, phase: float, rng: np.random.Generator
) -> tuple[NDArray[Any], NDArray[Any]]:
    """A noisy rhythm of 8 Hz, as the samples of an `.egf` and of an `.eeg`."""
    egf_times = _sample_times(seconds, _EGF_RATE)
    rhythm = 50 * np.sin(2 * np.pi * 8 * egf_times + phase)
    noise = gaussian_filter1d(rng.normal(0, 60, len(egf_times)), 12)
    theta = rhythm + noise
    egf = np.rint(256 * theta.clip(-127, 127))

    eeg_times = _sample_times(seconds, _EEG_RATE)
    downsampled = np.interp(eeg_times, egf_times, theta)
    eeg = np.rint(downsampled.clip(-127, 127))
    return egf, eeg


def _simulate_place_cells(xy: NDArray[Any], rng: np.random.Generator) -> tuple[NDArray[Any], ...]:
    """The ticks, waveforms and clusters of three place cells and some noise."""
    field_centres = rng.uniform(80, 320, (3, 2))
    to_centres = xy[:, np.newaxis] - field_centres
    squared_distance = np.sum(to_centres**2, axis=2)
    cell_rates = 25 * np.exp(-squared_distance / (2 * 45**2)) + 0.1
    noise_rate = np.full(len(xy), 3)
    rates = np.column_stack([noise_rate, cell_rates])  # The noise is cluster 0.

    fires = rng.random(rates.shape) < rates / _FRAME_RATE
    frames, clusters = np.nonzero(fires)
    ticks = frames * _TICKS_PER_FRAME + rng.integers(1, _TICKS_PER_FRAME, len(frames))
    waveforms = _simulate_waveforms(clusters, rng)
    order = np.argsort(ticks)
    return ticks[order], waveforms[order], clusters[order]


def _simulate_waveforms(clusters: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """A waveform `(sample, channel)` for each spike. Each cluster has its own four heights."""
    sample = np.arange(50)
    peak = np.exp(-np.square((sample - 10) / 3))
    trough = np.exp(-np.square((sample - 22) / 7))
    shape = peak - 0.4 * trough

    noise_heights = np.full((1, 4), 25)
    cell_heights = rng.uniform(25, 110, (3, 4))
    heights = np.vstack([noise_heights, cell_heights])[clusters]
    waveforms = shape[:, np.newaxis] * heights[:, np.newaxis]
    waveforms += rng.normal(0, 4, waveforms.shape)
    return np.asarray(np.rint(waveforms).clip(-128, 127))
