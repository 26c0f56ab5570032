"""Simulated signals with gaps and NaNs, and their pieces found the slow way."""

from itertools import groupby, pairwise

import dask.array as da
import numpy as np
import xarray as xr
from hypothesis import strategies as st

from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates


def on_clock(values, clock):
    names = [f"c{number}" for number in range(values.shape[1])]
    signal = xr.Variable(("time", "channel"), values, {"units": "uV"})
    dataset = xr.Dataset({"signal": signal}, time_coordinates(clock), {"sampling_rate": clock.rate})
    return dataset.assign_coords(channel=names, unit=("channel", ["uV"] * len(names)))


def gappy_clock(sizes, rate, gap=37):
    sizes = np.asarray(sizes)
    return Clock.regular(rate, sizes, first=np.cumsum(sizes + gap) - sizes - gap)


def noise(sizes, rate=100.0, channels=2, holes=(), dtype="float64", gap=37):
    """Stretches of `sizes` samples around 5. Each hole is (channel, start, length) of NaN."""
    values = np.random.default_rng(0).normal(5, 1, (sum(sizes), channels)).astype(dtype)
    for channel, start, length in holes:
        values[start : start + length, channel] = np.nan
    return on_clock(values, gappy_clock(sizes, rate, gap))


def terabyte(gaps=0):
    """64 channels at 30 kHz in chunks of 32 MB, none of which exists until it is asked for."""
    clock = gappy_clock(np.full(gaps + 1, 2**32 // (gaps + 1)), 30_000.0)
    return on_clock(da.ones((clock.size, 64), dtype="float32", chunks=(2**17, 64)), clock)


def stretches(sizes):
    return list(pairwise([0, *np.cumsum(sizes)]))


def finite_runs(values):
    start = 0
    for finite, run in groupby(np.isfinite(values)):
        stop = start + len(list(run))
        if finite:
            yield start, stop
        start = stop


SIZES = st.lists(st.integers(1, 40) | st.integers(400, 2500), min_size=1, max_size=4)
HOLES = st.lists(
    st.tuples(
        st.integers(0, 1),
        st.integers(0, 3000) | st.integers(480, 545),
        st.sampled_from([1, 1, 3, 700]),
    ),
    max_size=5,
)
CHUNKS = st.sampled_from([64, 512, 513, 1000, -1])
