"""Which rows `fill_gaps` made up, without computing a lazy `filled` flag.

`fill_gaps` notes the filled seconds in the flag's encoding, which follows selections and filters.
Plain xarray can shift `time` without updating this note, so the flags have the last word.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import filled_flags
from xneuro.ops._shared.containers import time_is_lag
from xneuro.ops._shared.ranges import Positions, Ranges

_FILLED_SECONDS = "xneuro_filled_seconds"


def note_recorded_rows(
    flags: xr.Variable, clock: Clock, starts: Positions, stops: Positions
) -> None:
    """Note in place that the rows of `clock` between these ranges were made up."""
    is_filled = stops[:-1] < starts[1:]
    half_period = 0.5 / clock.rate
    begins = clock.times(stops[:-1][is_filled]) - half_period
    ends = clock.times(starts[1:][is_filled] - 1) + half_period
    flags.encoding[_FILLED_SECONDS] = np.column_stack([begins, ends]).ravel()


def move_filled_seconds(
    obj: xr.Dataset | xr.DataArray, convert: Callable[[NDArray[np.float64]], ArrayLike]
) -> None:
    """Put the note of `obj` on another clock, in place."""
    flags = filled_flags(obj)
    if flags is not None and _FILLED_SECONDS in flags.encoding:
        moved = np.asarray(convert(flags.encoding[_FILLED_SECONDS]))
        flags.encoding = flags.encoding | {_FILLED_SECONDS: moved}


def find_recorded_rows(samples: xr.Dataset | xr.DataArray) -> Ranges | None:
    """The ranges of the rows that were not made up. None if there are none, or it is not known."""
    flags = filled_flags(samples)
    if flags is None or flags.ndim != 1 or not flags.size:
        return None
    if flags.chunks is None:
        edges = np.flatnonzero(np.diff(~flags.to_numpy(), prepend=False, append=False))
    else:
        clock = clock_of(samples)
        seconds = flags.encoding.get(_FILLED_SECONDS)
        if seconds is None or time_is_lag(samples) or not clock.increasing:
            return None
        edges = np.r_[0, clock.searchsorted(seconds), clock.size]
    starts, stops = edges[::2], edges[1::2]
    if not np.any(starts < stops):
        return None
    return starts, stops
