"""Where the samples of a clock with gaps lie on a clock without."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import GAP_PERIODS, Clock

_ROUNDING = 1e-3
"""A time within this many periods of a grid is on it."""

_MOST_SAMPLES = 2**50


@dataclass(frozen=True)
class Grid:
    clock: Clock
    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    """With `starts`, the ranges of the new clock that hold the recorded samples."""
    moved: bool
    """Whether any recorded sample has a new time."""


def is_regular(clock: Clock) -> bool:
    """Whether nine steps in ten are a whole number of periods, to within a quarter of one."""
    periods = clock.steps * clock.rate
    uneven = np.abs(periods - np.maximum(np.rint(periods), 1)) > 0.25
    return bool(np.count_nonzero(uneven) <= max(clock.size / 10, 1))


def grid_of(clock: Clock, max_gap: float) -> Grid:
    """The increasing `clock` with its gaps of up to `max_gap` seconds filled."""
    runs = clock.runs.copy()
    sizes, rates = runs["size"].copy(), runs["rate"] / runs["step"]
    steps = clock.steps
    gap = steps * clock.rate > GAP_PERIODS
    stays = gap & (steps * clock.rate - 1 > max_gap * clock.rate + _ROUNDING)
    added = np.where(gap & ~stays, np.maximum(np.rint(steps * rates[:-1]) - 1, 1), 0)
    if added.sum() > _MOST_SAMPLES:
        raise too_many(added.sum())

    moved = np.zeros(len(runs), bool)
    if len(runs) > 1:
        # Each part between the gaps that stay has the grid of its first run.
        part = np.r_[0, np.cumsum(stays)]
        head = np.flatnonzero(np.r_[True, stays])[part]
        first, last = clock.times(clock.edges[:-1]), clock.times(clock.edges[1:] - 1)
        place, end = ((times - first[head]) * rates[head] for times in (first, last))
        slot = np.rint(place)
        shift = np.maximum(np.abs(place - slot), np.abs(end - (slot + sizes - 1)))
        room = np.where(stays, 0, np.diff(slot) - sizes[:-1])
        fits = (shift <= 0.5 + _ROUNDING) & np.r_[True, (room == 0) | (gap & (room > 0))]
        moved = (np.bincount(part, shift > _ROUNDING) > 0) & (np.bincount(part, ~fits) == 0)
        moved = moved[part]
        runs[moved] = runs[head[moved]]
        runs["first"][moved] += slot[moved].astype(np.int64) * runs["step"][moved]
        added = np.where(moved[1:], room, added)

    runs["size"] = sizes + np.r_[added, 0].astype(np.int64)
    starts = np.cumsum(runs["size"]) - runs["size"]
    return Grid(Clock(runs), starts, starts + sizes, bool(moved.any()))


def too_many(added: float, way_out: str = "") -> ValueError:
    return ValueError(
        f"filling these gaps would add {added:.3g} samples; "
        f"pass max_gap= to leave the longest gaps open{way_out}"
    )
