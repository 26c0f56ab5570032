"""The analyses beside their peers, their memory at ten times the size, and the call alone."""

import time
from functools import partial

import numpy as np

from benchmarks.bench_filters import RATE, beside_scipy, lazy_noise, noise, recording
from benchmarks.harness import Measure, Row, compare, in_new_process, load, measure, peak_bytes

IMPORTS = [f"xneuro.ops.{name}" for name in ("bandpass", "hilbert", "psd", "rate_map")]

SIGNAL_JOBS = {
    "psd": lambda signal: signal.neuro.psd(1),
    "spectrogram(step=)": lambda signal: signal.neuro.spectrogram(0.25, step=0.125),
    "notch": lambda signal: signal.neuro.notch(50),
    "hilbert": lambda signal: signal.neuro.hilbert(300, 600).envelope,
}

GRAPH_JOBS = {"bandpass": lambda signal: signal.neuro.bandpass(300, 6000), **SIGNAL_JOBS}

CLUSTERS, SPIKE_RATE, FRAME_RATE, BIN_WIDTH = 20, 10, 50, 0.01


def without_ends(name, values):
    """scipy's Hilbert transform wraps around, so its ends are not comparable."""
    return values[RATE // 2 : -RATE // 2] if name == "hilbert" else values


def ours(name, seconds):
    import xneuro  # noqa: F401

    return without_ends(name, SIGNAL_JOBS[name](recording(noise(seconds * RATE))).values)


def by_scipy(name, seconds):
    from scipy import signal

    values = noise(seconds * RATE)
    if name == "psd":
        return signal.welch(values, RATE, nperseg=RATE, axis=0)[1]
    if name == "notch":
        return signal.filtfilt(*signal.iirnotch(50, 50, RATE), values, axis=0)
    if name == "hilbert":
        sections = signal.butter(4, (300, 600), "bandpass", fs=RATE, output="sos")
        band = signal.sosfiltfilt(sections, values, axis=0)
        return without_ends(name, np.abs(signal.hilbert(band, axis=0)))
    width = RATE // 4
    return signal.spectrogram(values.T, RATE, np.hamming(width), width, width // 2, 8192)[2].T


def out_of_core(name, chunks):
    import xneuro  # noqa: F401

    SIGNAL_JOBS[name](recording(lazy_noise(chunks))).data.mean().compute(num_workers=2)


def simulated_trial(seconds):
    """The frames' times and places, and the spikes' times and clusters."""
    random = np.random.default_rng(0)
    frames = (np.arange(seconds * FRAME_RATE) + 0.5) / FRAME_RATE
    xy = random.uniform(0, 100, (len(frames), 2))
    count = seconds * CLUSTERS * SPIKE_RATE
    return (
        frames,
        xy,
        np.sort(random.uniform(0, seconds, count)),
        random.integers(CLUSTERS, size=count),
    )


def our_spikes(name, seconds):
    import xarray as xr

    import xneuro

    frames, xy, times, clusters = simulated_trial(seconds)
    time = ("spike", times, {"recorded_intervals": [0, seconds]})
    spikes = xr.Dataset(coords={"time": time, "cluster": ("spike", clusters)})
    if name == "count_spikes":
        return xneuro.count_spikes(spikes, BIN_WIDTH).spike_count
    track = xr.Dataset({"xy": (("time", "space"), xy)}, {"time": frames})
    return xneuro.rate_map(track, spikes, smoothing=0).rate


def our_spike_values(name, seconds):
    return our_spikes(name, seconds).values


def our_spike_mean(name, seconds):
    our_spikes(name, seconds).mean().compute(num_workers=2)


def by_pynapple(name, seconds):
    import pynapple as nap

    frames, xy, times, clusters = simulated_trial(seconds)
    support = nap.IntervalSet(0, seconds)
    trains = {number: nap.Ts(times[clusters == number]) for number in range(CLUSTERS)}
    units = nap.TsGroup(trains, time_support=support)
    if name == "count_spikes":
        return units.count(BIN_WIDTH).values
    track = nap.TsdFrame(frames, xy[:, ::-1], time_support=support)
    return nap.compute_tuning_curves(units, track, 40, [(0, 100)] * 2, fs=FRAME_RATE).values


def write_day_of_bin(path, hours):
    """A raw Axona file that takes no space: only its first and last packets are written."""
    from xneuro.synthetic import axona

    axona.write_set(path.with_suffix(".set"), **{f"gain_ch_{n}": 5000 for n in range(64)})
    packets = axona.bin_packets(np.zeros((3000, 64)))
    skipped = round(hours * 3600 * 16_000) - len(packets)
    with path.open("wb") as file:
        packets.tofile(file)
        packets.view("<u4")[:, 1] += skipped
        file.seek(skipped * (packets.nbytes // len(packets)))
        packets.tofile(file)


def call_only(name, path):
    """The call by itself, without opening the file."""
    import xneuro

    load(IMPORTS)
    signal = xneuro.open_dataset(path).signal
    start = time.perf_counter()
    GRAPH_JOBS[name](signal)
    return Measure(time.perf_counter() - start, peak_bytes())


def run(folder, scale):
    seconds = max(round(20 * scale), 2)
    for name in SIGNAL_JOBS:
        yield beside_scipy(name, seconds, ours, by_scipy, tolerance=1e-3)
        for gigabytes in (1, 10):
            chunks = max(round(30 * gigabytes * scale), 2)
            job = f"`{name}`, {chunks * 2**25 / 1e9:.1f} GB on two threads"
            yield Row(job, measure(partial(out_of_core, name, chunks), 1, IMPORTS), most_bytes=1e9)

    seconds = max(round(3600 * scale), 600)
    for name in ("count_spikes", "rate_map"):
        yield compare(
            f"`{name}`, {CLUSTERS} cells for {seconds} s",
            partial(our_spike_values, name, seconds),
            {"pynapple": partial(by_pynapple, name, seconds)},
            repeats=2,
        )
        job = f"`{name}`, {CLUSTERS} cells for {10 * seconds} s"
        yield Row(job, measure(partial(our_spike_mean, name, 10 * seconds), 1, IMPORTS))

    path = folder / "day.bin"
    write_day_of_bin(path, 24)
    for name in GRAPH_JOBS:
        yield Row(
            f"`{name}`: the call on 24 hours of `.bin`", in_new_process(call_only, name, path)
        )
