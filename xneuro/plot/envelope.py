"""A long signal reduced to what a picture can show, a chunk at a time."""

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
"""More than the pixels across a picture."""

Floats = NDArray[np.float64]


class Envelope(NamedTuple):
    """The extremes in each of `COLUMNS` equal spans of time, as `(column, lane)`, or NaN."""

    edges: Floats
    lowest: Floats
    highest: Floats


def extent(clock: Clock) -> tuple[float, float]:
    """The earliest time and the latest."""
    if not clock.size:
        raise ValueError("there are no samples to draw; check start and stop")
    corners = clock.times(np.r_[clock.edges[:-1], clock.edges[1:] - 1])
    return float(corners.min()), float(corners.max())


def envelope(variable: xr.Variable, clock: Clock) -> Envelope:
    values, edges = time_first(variable), np.linspace(*extent(clock), COLUMNS + 1)
    values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
    blocks = zip(values.to_delayed().ravel(), pairwise(edges_of(values)), strict=True)
    reduce = dask.delayed(_extremes)
    span = float(edges[0]), float(edges[-1])
    parts = [reduce(block, clock[low:high], span) for block, (low, high) in blocks if low < high]
    lowest, highest = np.full((2, COLUMNS, prod(values.shape[1:])), np.nan)
    for columns, low, high in dask.compute(*parts):
        np.fmin.at(lowest, columns, low)
        np.fmax.at(highest, columns, high)
    return Envelope(edges, lowest, highest)


def column_of(times: Any, span: Sequence[float]) -> NDArray[np.int64]:
    shares = (np.asarray(times) - span[0]) / ((span[1] - span[0]) or 1)
    return np.clip(shares * COLUMNS, 0, COLUMNS - 1).astype(np.int64)


def _extremes(block: NDArray[Any], clock: Clock, span: Sequence[float]) -> tuple[Any, ...]:
    columns = column_of(clock.times(), span)
    heads = np.flatnonzero(np.diff(columns, prepend=-1))
    lanes = block.reshape(len(block), -1)
    return columns[heads], np.fmin.reduceat(lanes, heads), np.fmax.reduceat(lanes, heads)


def outline(variable: xr.Variable, clock: Clock) -> tuple[Floats, Floats]:
    """The times and `(point, lane)` values of lines that look like the signal, broken at gaps.

    A short signal is itself. A long one zigzags between the extremes of each column.
    """
    if clock.size <= 2 * COLUMNS:
        extent(clock)
        values = variable.transpose("time", ...).to_numpy().reshape(clock.size, -1).astype(float)
        breaks = clock.stretches()[1:-1]
        times, values = (
            np.insert(clock.times(), breaks, np.nan),
            np.insert(values, breaks, np.nan, 0),
        )
    else:
        edges, lowest, highest = envelope(variable, clock)
        times = np.repeat((edges[:-1] + edges[1:]) / 2, 2)
        values = np.stack([lowest, highest], axis=1).reshape(len(times), -1)
    return times, np.where(np.isfinite(values), values, np.nan)
