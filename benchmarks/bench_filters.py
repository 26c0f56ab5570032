"""Filtering, resampling and spectra beside scipy, and what they need on large recordings."""

from functools import partial

import numpy as np

from benchmarks.harness import Row, compare, measure

RATE, CHANNELS, CHUNK_ROWS = 30_000, 64, 2**17
"""A chunk is 32 MB of float32."""

IMPORTS = ["xneuro.ops.bandpass"]

JOBS = {
    "bandpass": (300, 6000),
    "resample": (1000,),
    "spectrogram": (1, 0.25),
}


def noise(rows):
    return np.random.default_rng(0).random((rows, CHANNELS), np.float32)


def recording(values, gaps=0):
    import xarray as xr

    from xneuro.core.time.clock import Clock
    from xneuro.core.time.index import time_coordinates

    edges = np.linspace(0, len(values), gaps + 2).astype(np.int64)
    clock = Clock.regular(RATE, np.diff(edges), first=edges[:-1] + 100 * np.arange(gaps + 1))
    return xr.DataArray(values, time_coordinates(clock), ("time", "channel"))


def lazy_noise(chunks):
    """Chunks that are made when asked for, so that only the operation takes time and memory."""
    import dask.array as da

    sizes = ((CHUNK_ROWS,) * chunks, (CHANNELS,))
    return da.map_blocks(partial(noise, CHUNK_ROWS), chunks=sizes, meta=noise(0))


def ours(name, seconds):
    import xneuro

    return getattr(xneuro, name)(recording(noise(seconds * RATE)), *JOBS[name]).values


def by_scipy(name, seconds):
    from scipy import signal

    values = noise(seconds * RATE)
    if name == "bandpass":
        sections = signal.butter(4, JOBS[name], "bandpass", fs=RATE, output="sos")
        return signal.sosfiltfilt(sections, values, axis=0)
    if name == "resample":
        return signal.resample_poly(values, 1, 30, padtype="edge")
    epochs = values.reshape(seconds, RATE, CHANNELS)
    return signal.welch(epochs, RATE, np.hamming(RATE // 4), nfft=8192, axis=1)[1]


def filtered_mean(chunks, low):
    import xneuro

    xneuro.bandpass(recording(lazy_noise(chunks)), low, 6000).data.mean().compute(num_workers=2)


def graph_only(name):
    import xneuro

    getattr(xneuro, name)(recording(lazy_noise(2**15), gaps=150_000), *JOBS[name])


def beside_scipy(name, seconds, our_job, scipy_job, tolerance):
    """The row for one operation on noise in memory. Each job takes the name and the seconds."""
    title = f"`{name}`, {seconds} s of 64 channels at 30 kHz in memory"
    peers = {"scipy": partial(scipy_job, name, seconds)}
    return compare(title, partial(our_job, name, seconds), peers, repeats=2, tolerance=tolerance)


def run(folder, scale):
    seconds = max(round(30 * scale), 2)
    for name in JOBS:
        yield beside_scipy(name, seconds, ours, by_scipy, tolerance=1e-5)
    for low, gigabytes in [(300, 1), (300, 10), (0.1, 1), (0.1, 10)]:
        chunks = max(round(30 * gigabytes * scale), 2)
        job = f"`bandpass` from {low} Hz, {chunks * 2**25 / 1e9:.1f} GB on two threads"
        yield Row(job, measure(partial(filtered_mean, chunks, low), 1, IMPORTS), most_bytes=1e9)
    for name in JOBS:
        job = f"`{name}`: the graph for 1.1 TB with 150,000 gaps"
        yield Row(job, measure(partial(graph_only, name), 1, IMPORTS))
