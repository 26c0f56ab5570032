"""Leaving out stretches of time."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.time.intervals import merged
from xneuro.ops._shared.containers import Container
from xneuro.ops._shared.removal import datasets_in, remove_intervals
from xneuro.ops._shared.trial_events import on_axis_of, warn_if_used_in_every_trial

_NANOSECOND = 1e-9


def discard(obj: Container, intervals: Any) -> Container:
    """Leave out some stretches of time. The times of what remains do not shift.

    A sample or a spike goes if its `time` lies in an interval, and an event if its onset does. An
    epoch of a hypnogram goes only if the intervals cover all of it. No sample is read. Times of
    spikes that are still in their file are read, since they decide the result's length.

    Parameters
    ----------
    obj
        A dataset, an array, a tree or one of its nodes. Whatever has no `time` passes through. The
        result of `epochs` loses the epochs whose event lies in an interval.
    intervals
        `(start, end)` in seconds, or many such pairs, in any order; they may overlap. The start is
        discarded and the end is kept. `None` leaves an end open. An events dataset stands for the
        intervals from each `time` over its `duration`.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object. In a signal each interval becomes a gap. Spikes and events note
        the time that remains, and in a tree `position_index` is renumbered. If nothing is left,
        there is a `DataWarning`.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 8], {"time": [0.0, 1, 2, 3]})
    >>> xneuro.discard(signal, (1, 3)).time.values
    array([0., 3.])
    """
    if isinstance(intervals, xr.DataTree):
        intervals = intervals.to_dataset()
    if isinstance(intervals, xr.Dataset):
        groups = datasets_in(obj, "discard")
        intervals = on_axis_of(intervals, groups)
        warn_if_used_in_every_trial(intervals, groups, "To drop trials, use drop_sel(trial=...).")
    bounds = intervals_of(intervals)
    advice = "The intervals are the seconds to remove. To keep an interval, use crop."
    return remove_intervals(obj, merged(bounds), "discard", {"intervals": bounds}, advice=advice)


def intervals_of(intervals: Any) -> NDArray[np.float64]:
    """A row of start and end for each interval that a user gave."""
    if isinstance(intervals, xr.Dataset | xr.DataTree):
        intervals = _intervals_of_events(intervals)
    elif not hasattr(intervals, "shape") and np.iterable(intervals):
        intervals = list(intervals)
    try:
        bounds = _as_pairs(intervals)
    except (TypeError, ValueError):
        raise ValueError(f"intervals must be (start, end) pairs, not {intervals!r}") from None

    in_order = bounds[:, 0] <= bounds[:, 1]
    if not in_order.all():
        first_bad = bounds[~in_order][0].tolist()
        raise ValueError(f"An interval must not end before it starts, or be NaN: {first_bad}")
    return bounds


def _intervals_of_events(events: xr.Dataset | xr.DataTree) -> NDArray[np.float64]:
    if "time" not in events.variables or "duration" not in events.variables:
        raise ValueError("A dataset of intervals needs `time` and `duration`.")
    start = np.ravel(events["time"])
    duration = np.ravel(events["duration"])
    # Their sum may be rounded up, past the first sample that should stay.
    duration = np.where(duration > 2 * _NANOSECOND, duration - _NANOSECOND, duration)
    return np.column_stack([start, start + duration])


def _as_pairs(intervals: Any) -> NDArray[np.float64]:
    """Pairs of numbers as a table, with infinity for None."""
    table = np.asarray(intervals)
    if table.dtype.kind not in "fiuO":
        raise TypeError("not numbers")
    if table.size and table.shape[-1:] != (2,):
        raise ValueError("not pairs")
    table = table.reshape(-1, 2)
    if table.dtype == object:
        is_open = np.equal(table, np.array(None))
        table = np.where(is_open, [-np.inf, np.inf], table)
    return table.astype(np.float64)
