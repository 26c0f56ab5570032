"""Keeping one stretch of time."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model.attributes import with_history
from xneuro.core.time.intervals import complement
from xneuro.ops._shared.containers import Container, is_epoched, map_groups
from xneuro.ops._shared.inputs import Timed, checked_number
from xneuro.ops._shared.removal import datasets_in, remove_intervals


def crop(obj: Container, start: float | None = None, stop: float | None = None) -> Container:
    """Keep the seconds from `start` to `stop`, in signals, spikes, events and scores alike.

    Times do not shift, and no sample is read. Unlike `tree.sel(time=...)`, this also cuts spikes
    and events, and notes the shorter time in them so that their rates stay right.

    Parameters
    ----------
    obj
        A dataset, an array, a tree or one of its nodes. Events are cut by their onset. An epoch
        of a hypnogram stays if any part of it does. The result of `epochs` is cut along `lag`.
        In the tree of an epoched file, each trial is cut, and the events by their `trial_time`.
    start, stop
        In seconds, on the clock of `time`. `start` is included and `stop` is not. `None` leaves
        that end as it is.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object. In a tree, `position_index` is renumbered. If nothing is left,
        there is a `DataWarning`.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 8], {"time": [0.0, 1, 2, 3]})
    >>> xneuro.crop(signal, 1, 3).time.values
    array([1., 2.])
    """
    first = _bound("start", start, -math.inf)
    last = _bound("stop", stop, math.inf)
    if first > last:
        raise ValueError(f"start ({first:g} s) is after stop ({last:g} s). Exchange the two.")
    arguments = {"start": _as_given(first), "stop": _as_given(last)}

    groups = datasets_in(obj, "crop")
    has_epochs = any(is_epoched(group) for group in groups)
    has_samples = any("time" in group.dims for group in groups)
    if has_epochs and not has_samples:
        return _crop_epochs(obj, first, last, arguments)
    if not any("time" in group.coords and group["time"].ndim for group in groups):
        raise ValueError("crop needs a `time` coordinate in seconds, and this data has none.")

    outside = complement(np.array([[first, last]]))
    advice = "start and stop are seconds on that clock, and stop is not included."
    return remove_intervals(obj, outside, "crop", arguments, advice=advice)


def _bound(name: str, value: Any, open_end: float) -> float:
    """`start` or `stop` as a number, which is infinite for an open end."""
    if value is None:
        return open_end
    if isinstance(value, float) and math.isinf(value):
        return value
    if np.shape(value) == (1,):
        value = np.asarray(value)[0]  # The time of one selected event.
    return checked_number(name, value, positive=False)


def _as_given(bound: float) -> float | None:
    """A bound as `history` shows it."""
    if math.isinf(bound):
        return None
    return bound


def _crop_epochs(obj: Container, first: float, last: float, arguments: dict[str, Any]) -> Container:
    """Cut every epoch to some of its lags. Groups without `lag` pass through."""

    def crop_lags(data: Timed, path: str = ".") -> Timed:
        if not is_epoched(data):
            return data
        lags = data["lag"].to_numpy()
        rows = np.flatnonzero((lags >= first) & (lags < last))
        if len(lags) and not len(rows):
            warn(
                f"crop left nothing. Epochs are cut along lag, which runs from {lags.min():g} to "
                f"{lags.max():g} s. To remove whole epochs by their time, use discard."
            )
        result = data.isel(lag=rows)
        result.attrs = with_history(data.attrs, "crop", **arguments)
        return result

    if isinstance(obj, xr.DataTree):
        return map_groups(obj, crop_lags, "crop", arguments)
    return crop_lags(obj)
