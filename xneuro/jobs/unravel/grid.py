"""The regular grid of the combined table, and the row of each sample on it.

The grid has one run for each part of the leading stream, at that part's rate. A run goes on until
the next one starts. The first and the last are extended until they cover every other stream.

A sample goes to its nearest row. If an earlier sample of its stream has taken that row, which
happens only where two stretches overlap, it goes to the next free one. So no sample is lost. Rows
are worked out from the clocks, one chunk at a time, and are never all in memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.ranges import Positions

# A sample halfway between two rows goes to the later, whatever the rounding error.
_HALF_A_ROW = 0.5 + 1e-6


def make_grid(leading_parts: Sequence[Clock], streams: Sequence[Clock]) -> Clock:
    """The grid through the samples of `leading_parts` that has a row for each of `streams`."""
    runs = np.concatenate([part.runs[:1] for part in leading_parts])
    rates = runs["rate"]
    starts = runs["origin"] + runs["first"] / rates

    # Each run goes on until the next one starts.
    rows_until_next = np.ceil(np.diff(starts) * rates[:-1] - _HALF_A_ROW)
    runs["size"][:-1] = np.maximum(rows_until_next, 1)
    runs["size"][-1] = 1

    # The first run is extended back to the earliest sample of any stream.
    earliest = min(stream.times(stream.edges[:-1]).min() for stream in streams)
    earliest_row = int(np.floor((earliest - starts[0]) * rates[0] + _HALF_A_ROW))
    rows_before = max(-earliest_row, 0)
    runs["first"][0] -= rows_before
    runs["size"][0] += rows_before

    # The last run is extended to the latest sample.
    unfinished = Clock(runs.copy())
    rows_needed = unfinished.size
    for stream in streams:
        (last_row,) = find_rows(unfinished, stream, np.array([stream.size - 1]))
        rows_needed = max(rows_needed, int(last_row) + 1)
    runs["size"][-1] += rows_needed - unfinished.size
    return Clock(runs)


def find_rows(grid: Clock, stream: Clock, positions: Positions) -> Positions:
    """The rows of some of a stream's samples. They increase strictly with the position."""
    # A sample is at least as many rows after the end of an earlier run as it is samples after it.
    run_ends = stream.edges[1:-1] - 1
    leads = _find_nearest_rows(grid, stream.times(run_ends)) - run_ends
    least_leads = np.maximum.accumulate(np.r_[0, leads])
    own_runs = np.searchsorted(run_ends, positions)
    first_free = positions + least_leads[own_runs]
    nearest = _find_nearest_rows(grid, stream.times(positions))
    return np.maximum(nearest, first_free)


def count_samples_before(grid: Clock, stream: Clock, rows: Positions) -> Positions:
    """How many of a stream's samples lie before each of some rows, found by bisection."""
    low = np.zeros(len(rows), np.int64)
    high = np.full(len(rows), stream.size)
    while np.any(low < high):
        middle = (low + high) // 2
        middle_rows = find_rows(grid, stream, np.minimum(middle, stream.size - 1))
        is_before = (middle_rows < rows) & (low < high)
        low = np.where(is_before, middle + 1, low)
        high = np.where(is_before, high, middle)
    return low


def find_rows_in_chunk(grid: Clock, samples: Clock, first_row: int, chunk_start: int) -> Positions:
    """`find_rows` for consecutive samples whose first row is known, counted from `chunk_start`."""
    order = np.arange(samples.size)
    leads = _find_nearest_rows(grid, samples.times()) - order
    leads[0] = first_row
    return np.maximum.accumulate(leads) + order - chunk_start


def spread_over_rows(values: NDArray[Any], rows: Positions, size: int, dtype: Any) -> NDArray[Any]:
    """A chunk of `size` rows that is NaN except at `rows`."""
    column = np.full(size, np.nan, dtype)
    column[rows] = values
    return column


def _find_nearest_rows(grid: Clock, times: NDArray[np.float64]) -> Positions:
    """The row nearest to each time. The grid's last run is taken to go on for ever."""
    run_starts = grid.times(grid.edges[:-1])
    run_ends = grid.times(grid.edges[1:-1] - 1)
    borders = (run_ends + run_starts[1:]) / 2
    run = np.searchsorted(borders, times)

    seconds_into_run = times - run_starts[run]
    row_in_run = np.floor(seconds_into_run * grid.runs["rate"][run] + _HALF_A_ROW)
    last_in_run = np.r_[grid.runs["size"][:-1] - 1, np.inf]
    row_in_run = np.clip(row_in_run, 0, last_in_run[run])
    return grid.edges[run] + row_in_run.astype(np.int64)
