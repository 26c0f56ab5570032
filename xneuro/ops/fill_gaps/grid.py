"""Where the samples of a clock with gaps lie on a clock without gaps.

The gaps that stay open cut the recording into parts. Each part has the grid of its first run. If
every run of a part fits onto that grid, by moving at most half a period, the runs are moved.
Otherwise the clock drifts, all runs keep their times, and each gap continues the run before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import GAP_PERIODS, Clock

_ROUNDING = 1e-3
"""A time within this many periods of a grid is on it."""

_MOST_SAMPLES = 2**50


@dataclass(frozen=True)
class Grid:
    """A clock with its gaps filled."""

    clock: Clock
    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    """With `starts`, the ranges of the new clock that hold the recorded samples."""
    moved: bool
    """Whether any recorded sample has a new time."""


class _Placement(NamedTuple):
    """Where each run lies on the grid of its part."""

    first_run: NDArray[np.intp]
    """The first run of the same part."""
    slot: NDArray[np.float64]
    """The position on that run's grid that is nearest to this run's first sample."""
    room: NDArray[np.float64]
    """The free positions between each run and the next."""
    moves: NDArray[np.bool_]
    """Whether the run is to be moved onto the grid."""


def grid_of(clock: Clock, max_gap: float) -> Grid:
    """The increasing `clock` with its gaps of up to `max_gap` seconds filled."""
    runs = clock.runs.copy()
    sizes = clock.runs["size"]
    rates = runs["rate"] / runs["step"]
    periods = clock.steps * clock.rate
    is_gap = periods > GAP_PERIODS
    stays_open = is_gap & (periods - 1 > max_gap * clock.rate + _ROUNDING)
    missing = np.maximum(np.rint(clock.steps * rates[:-1]) - 1, 1)
    added = np.where(is_gap & ~stays_open, missing, 0)
    if added.sum() > _MOST_SAMPLES:
        raise too_many_samples(added.sum())

    any_moved = False
    if len(runs) > 1:
        first_run, slot, room, moves = _place_runs(clock, is_gap, stays_open)
        runs[moves] = runs[first_run[moves]]
        runs["first"][moves] += slot[moves].astype(np.int64) * runs["step"][moves]
        added = np.where(moves[1:], room, added)
        any_moved = bool(moves.any())

    runs["size"] = sizes + np.r_[added, 0].astype(np.int64)
    starts = np.cumsum(runs["size"]) - runs["size"]
    return Grid(Clock(runs), starts, starts + sizes, any_moved)


def _place_runs(
    clock: Clock, is_gap: NDArray[np.bool_], stays_open: NDArray[np.bool_]
) -> _Placement:
    """Find each run's nearest place on the sample grid of its part of the recording.

    A gap that `stays_open` starts a new part. The runs of a part are moved only if some are off its
    grid, and all fit within half a period without overlapping.
    """
    sizes = clock.runs["size"]
    part = np.r_[0, np.cumsum(stays_open)]
    first_run = np.flatnonzero(np.r_[True, stays_open])[part]
    rate = (clock.runs["rate"] / clock.runs["step"])[first_run]

    first_times = clock.times(clock.edges[:-1])
    last_times = clock.times(clock.edges[1:] - 1)
    first_place = (first_times - first_times[first_run]) * rate
    last_place = (last_times - first_times[first_run]) * rate
    slot = np.rint(first_place)
    shift = np.maximum(np.abs(first_place - slot), np.abs(last_place - (slot + sizes - 1)))

    room = np.where(stays_open, 0, np.diff(slot) - sizes[:-1])
    has_right_room = (room == 0) | (is_gap & (room > 0))
    fits = (shift <= 0.5 + _ROUNDING) & np.r_[True, has_right_room]
    part_is_off_grid = np.bincount(part, shift > _ROUNDING) > 0
    part_fits = np.bincount(part, ~fits) == 0
    return _Placement(first_run, slot, room, (part_is_off_grid & part_fits)[part])


def too_many_samples(added: float, other_advice: str = "") -> ValueError:
    """The error for gaps that are too long to fill."""
    return ValueError(
        f"Filling these gaps would add {added:.3g} samples. "
        f"To leave the longest gaps open, pass max_gap=. {other_advice}".strip()
    )
