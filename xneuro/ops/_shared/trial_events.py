"""Putting the events of an epoched file on the time axis of its signal.

That axis counts from each trial's own zero, as the events' `trial_time` does. Their `time` may run
through all trials instead, and the events of every trial are in one group.
"""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
import xarray as xr

from xneuro.core.errors import warn

_Events = TypeVar("_Events", xr.Dataset, xr.DataArray)


def has_trial_times(events: xr.Dataset | xr.DataArray) -> bool:
    """Whether these are the events of an epoched file."""
    if "time" not in events.coords or "time" in events.dims or "lag" in events.dims:
        return False
    if isinstance(events, xr.DataArray):
        return "trial_time" in events.coords
    return "trial_time" in events.variables


def is_from_trials(signal: xr.Dataset | xr.DataArray) -> bool:
    """Whether `signal` is some trials of an epoched file, or one of them."""
    return "time" in signal.dims and ("trial" in signal.dims or "trial" in signal.coords)


def on_axis_of(events: _Events, signals: Iterable[xr.Dataset | xr.DataArray]) -> _Events:
    """The events of the trials that `signals` have, with `trial_time` as their `time`.

    Other events, and events beside continuous signals, are returned as they are.
    """
    if not has_trial_times(events):
        return events
    signal = next(filter(is_from_trials, signals), None)
    if signal is None:
        return events
    time = events["trial_time"].variable
    events = events.assign_coords(time=time)
    if "trial" not in signal.coords or not hasattr(events, "trial") or time.ndim != 1:
        return events
    is_own = np.isin(events["trial"], signal["trial"])
    return events.isel({time.dims[0]: is_own})


def warn_if_used_in_every_trial(
    events: xr.Dataset | xr.DataArray, signals: Iterable[xr.Dataset | xr.DataArray], advice: str
) -> None:
    """Warn if an operation applies the event of one trial to the other trials too."""
    has_several_trials = any(signal.sizes.get("trial", 1) > 1 for signal in signals)
    if has_trial_times(events) and has_several_trials:
        warn(f"Each event belongs to one trial, but its time is used in every trial. {advice}")
