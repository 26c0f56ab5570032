"""`fill_gaps` on a lossy radio link, beside xarray's own reindexing."""

from functools import cache, partial

import numpy as np

from benchmarks.harness import Row, compare, measure

RATE, RECEIVED, LOST = 1000, 570, 150


def lossy(gaps, values):
    import xarray as xr

    from xneuro.core.time.clock import Clock
    from xneuro.core.time.index import time_coordinates

    first = np.arange(gaps + 1) * (RECEIVED + LOST)
    time = time_coordinates(Clock.regular(RATE, np.full(gaps + 1, RECEIVED), first=first))
    return xr.DataArray(values((RECEIVED * (gaps + 1), 4)), time, ("time", "channel"))


@cache
def in_memory(gaps):
    return lossy(gaps, partial(np.random.default_rng(0).random, dtype=np.float32))


@cache
def with_plain_time(gaps):
    return in_memory(gaps).drop_vars("time").assign_coords(time=in_memory(gaps).time.values)


def ours(gaps, method):
    import xneuro

    return xneuro.fill_gaps(in_memory(gaps), method).values


def reindexed(gaps, method):
    grid = np.arange(gaps * (RECEIVED + LOST) + RECEIVED) / RATE
    filled = with_plain_time(gaps).reindex(time=grid)
    return (filled.interpolate_na("time") if method == "linear" else filled).values


def chunked(gaps, compute):
    import dask.array as da

    import xneuro

    recorded = lossy(gaps, partial(da.ones, dtype=np.float32, chunks=(2**20, 4)))
    filled = xneuro.fill_gaps(recorded, "linear")
    return filled.sum().values if compute else None


def run(folder, scale):
    gaps = round(10_000 * scale)
    for method in ("nan", "linear"):
        yield compare(
            f"`fill_gaps`, `{method}`, 4 channels in memory, {gaps:,} gaps",
            partial(ours, gaps, method),
            {"xarray": partial(reindexed, gaps, method)},
            at_least=1,
        )
    gaps = round(150_000 * scale)
    job = f"`fill_gaps`, `linear`, {gaps * (RECEIVED + LOST) / RATE / 3600:.3g} h, {gaps:,} gaps"
    yield Row(f"{job}: the graph", measure(partial(chunked, gaps, False)))
    yield Row(f"{job}: computed", measure(partial(chunked, gaps, True), 2), most_bytes=1e9)
