"""Windows of a fixed length that end at given times, reduced block by block."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.lanes import BATCH
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.tasks import Tasks, columns_of, edges_of

_LONGEST_GAP_WITH_ROWS = 600.0
"""Seconds. A longer pause, such as that between two sessions, stays a gap in the result."""


def make_regular_times(clock: Clock, width: int, interval: float) -> Clock:
    """A time every `interval`, from the end of the first window. It restarts after long pauses."""
    if not clock.size:
        return Clock.regular(1 / interval, 0)
    after_pauses = clock.edges[1:-1][clock.steps > _LONGEST_GAP_WITH_ROWS]
    starts = clock.times(np.r_[0, after_pauses]) + (width - 1) / clock.rate
    ends = clock.times(np.r_[after_pauses, clock.size] - 1)
    counts = np.floor((ends - starts) / interval + 1e-6).astype(np.int64) + 1
    return Clock.regular(1 / interval, np.maximum(counts, 0), origin=starts)


def find_windows(
    clock: Clock, times: NDArray[np.float64], width: int
) -> tuple[Positions, NDArray[np.bool_]]:
    """The sample nearest to each time, and whether an unbroken window ends there."""
    if not clock.size:
        return np.zeros(len(times), np.int64), np.zeros(len(times), bool)
    reach = 0.5001 / clock.rate
    last_rows = np.minimum(clock.searchsorted(times - reach), clock.size - 1)
    is_recorded = np.abs(clock.times(last_rows) - times) <= reach
    stretches = clock.stretches()
    stretch_starts = stretches[np.searchsorted(stretches, last_rows, "right") - 1]
    return last_rows, is_recorded & (last_rows - stretch_starts >= width - 1)


def map_windows(
    last_rows: Positions,
    is_whole: NDArray[np.bool_],
    width: int,
    reduce: Callable[[NDArray[Any]], NDArray[Any]],
    blank: float | bool,
    values: da.Array,
) -> da.Array:
    """`reduce` of each whole window, and `blank` for the others. Each block gives a chunk."""
    dtype = np.asarray(blank).dtype
    if not is_whole.any():
        return da.full((len(last_rows), *values.shape[1:]), blank, dtype=dtype)
    order = np.argsort(last_rows, kind="stable")
    rows, is_whole = last_rows[order], is_whole[order]
    edges = np.unique(np.searchsorted(rows, edges_of(values)))

    tasks = Tasks("rcs_band_power", [values], rows, is_whole, width, reduce)
    columns, blocks = columns_of(values), []
    for first, stop in pairwise(edges):
        start = max(int(rows[first]) - width + 1, 0)
        window_starts = rows[first:stop] - width + 1 - start
        window_starts[~is_whole[first:stop]] = -1
        for column in columns:
            samples = tasks.window(column, start, int(rows[stop - 1]) + 1)
            blocks.append(tasks.call(_reduce_block, samples, window_starts, width, reduce, blank))
    result = tasks.array("power", blocks, (np.diff(edges).tolist(), *values.chunks[1:]), dtype)
    if np.all(np.diff(last_rows) >= 0):
        return result
    return result[np.argsort(order)]


def _reduce_block(
    samples: NDArray[Any],
    starts: Positions,
    width: int,
    reduce: Callable[[NDArray[Any]], NDArray[Any]],
    blank: float | bool,
) -> NDArray[Any]:
    """A row for each window in `samples`. A start of -1 stands for a window that is not whole."""
    result = np.full((len(starts), *samples.shape[1:]), blank)
    whole = np.flatnonzero(starts >= 0)
    batch_size = max(BATCH // 16 // (width * max(samples[0].size, 1)), 1)
    for at in range(0, len(whole), batch_size):
        batch = whole[at : at + batch_size]
        result[batch] = reduce(sliding_window_view(samples, width, axis=0)[starts[batch]])
    return result
