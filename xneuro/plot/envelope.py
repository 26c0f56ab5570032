"""A long signal reduced to what a plot can show.

The time axis is divided into `COLUMNS` equal spans. Each chunk of the signal gives the minimum and
the maximum of the columns that it touches, and these are then combined. So memory is bounded by
the chunk size, and a spike of one sample still shows.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.inputs import time_first
from xneuro.ops._shared.tasks import edges_of

COLUMNS = 2000
"""More than the pixels across a plot."""

Floats = NDArray[np.float64]


class Envelope(NamedTuple):
    """The extremes in each column, as `(column, trace)`. They are NaN where it has no samples."""

    edges: Floats
    lowest: Floats
    highest: Floats


def require_some_samples(clock: Clock) -> None:
    """Refuse a selection that is empty."""
    if not clock.size:
        raise ValueError("There are no samples to draw. Check start= and stop=.")


def time_span(clock: Clock) -> tuple[float, float]:
    """The earliest and the latest time of a clock, which may step backwards."""
    require_some_samples(clock)
    run_ends = clock.times(np.r_[clock.edges[:-1], clock.edges[1:] - 1])
    return float(run_ends.min()), float(run_ends.max())


def envelope(variable: xr.Variable, clock: Clock) -> Envelope:
    """Find the extremes of each column, reading a chunk at a time."""
    span = time_span(clock)
    values = time_first(variable)
    values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))

    tasks = []
    blocks = values.to_delayed().ravel()
    for block, (start, stop) in zip(blocks, pairwise(edges_of(values)), strict=True):
        if start < stop:
            tasks.append(dask.delayed(_block_extremes)(block, clock[start:stop], span))

    lowest, highest = np.full((2, COLUMNS, prod(values.shape[1:])), np.nan)
    for columns, block_lowest, block_highest in dask.compute(*tasks):
        np.fmin.at(lowest, columns, block_lowest)
        np.fmax.at(highest, columns, block_highest)
    return Envelope(np.linspace(*span, COLUMNS + 1), lowest, highest)


def column_of(times: Any, span: Sequence[float]) -> NDArray[np.int64]:
    """The column in which each time falls."""
    duration = (span[1] - span[0]) or 1
    fractions = (np.asarray(times) - span[0]) / duration
    return np.clip(fractions * COLUMNS, 0, COLUMNS - 1).astype(np.int64)


def _block_extremes(block: NDArray[Any], clock: Clock, span: Sequence[float]) -> tuple[Any, ...]:
    """The columns that a block touches, with its minimum and its maximum in each."""
    columns = column_of(clock.times(), span)
    first_rows = np.flatnonzero(np.diff(columns, prepend=-1))
    traces = block.reshape(len(block), -1)
    lowest = np.fmin.reduceat(traces, first_rows)
    highest = np.fmax.reduceat(traces, first_rows)
    return columns[first_rows], lowest, highest


def line_points(variable: xr.Variable, clock: Clock) -> tuple[Floats, Floats]:
    """The times and `(point, trace)` values of lines that look like the signal, broken at gaps.

    A short signal gives its samples. A long one zigzags between the extremes of each column.
    """
    require_some_samples(clock)
    if clock.size <= 2 * COLUMNS:
        samples = variable.transpose("time", ...).to_numpy()
        samples = samples.reshape(clock.size, -1).astype(float)
        breaks = clock.stretches()[1:-1]
        times = np.insert(clock.times(), breaks, np.nan)
        values = np.insert(samples, breaks, np.nan, axis=0)
    else:
        edges, lowest, highest = envelope(variable, clock)
        centres = (edges[:-1] + edges[1:]) / 2
        times = np.repeat(centres, 2)
        values = np.stack([lowest, highest], axis=1).reshape(len(times), -1)
    return times, np.where(np.isfinite(values), values, np.nan)
