"""Finding the events in a trigger channel or a TTL channel."""

from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model import kinds, roles
from xneuro.core.model.attributes import with_history
from xneuro.core.model.code_channels import is_status, may_hold_triggers
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.core.time.intervals import interval_attrs, recorded_intervals
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs
from xneuro.ops._shared.by_role import FILLED
from xneuro.ops._shared.containers import is_epoched
from xneuro.ops._shared.inputs import as_text, checked_number, to_physical
from xneuro.ops._shared.one_channel import (
    find_signal,
    find_signal_group,
    join_epochs,
    select_channel,
)
from xneuro.ops._shared.trees import groups_of
from xneuro.ops.find_events.steps import Steps, find_idle_code, find_steps

_MAIN_TRIGGERS = ("status", "sti 014", "sti101")
"""Channels that combine all trigger lines of a recording, in lower case."""


def find_events(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    channel: str | None = None,
    *,
    threshold: float | None = None,
    idle: float | None = None,
) -> xr.Dataset:
    """Find the events in a trigger channel, or in an analogue TTL channel.

    Every change of code is an event, except a return to the idle code, which ends an event. Of
    BioSemi's `Status`, only the 16 trigger bits count. An analogue channel has the code 1 while it
    is high, and 0 while it is low.

    A code that is already there at the first sample, or after a gap or NaN, is not an event,
    because its onset is unknown. The search is computed at once, and reads a piece at a time.

    Parameters
    ----------
    obj
        An array, a dataset, a node or a tree. It may be epoched.
    channel
        The name of the channel, or of a variable. By default it is the trigger channel, or the
        only channel.
    threshold
        Treat the channel as analogue, and as high from this level on, in the channel's unit. By
        default an analogue channel is divided midway between its two levels.
    idle
        The code that means "no event". By default it is 0. If 0 never occurs because some trigger
        lines are always high, it is the code of those lines. Pass 1 for a TTL that is active low.

    Returns
    -------
    xarray.Dataset
        Along `event`: `time` (seconds, the first sample with the new code), `value` (the code),
        `label` (the code as text), `duration` (seconds, NaN if the end was not recorded) and
        `previous` (the code before). An epoched file also gives `trial` and `trial_time`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> codes = [0, 0, 7, 7, 0, 0, 0, 3, 0, 0]
    >>> trigger = xr.DataArray(codes, {"time": np.arange(10) / 10}, name="Trigger")
    >>> events = xneuro.find_events(trigger)
    >>> events.time.values.tolist(), events.value.values.tolist()
    ([0.2, 0.7], [7.0, 3.0])
    """
    options = {"threshold": threshold, "idle": idle}
    given = {
        name: checked_number(name, value, positive=False)
        for name, value in options.items()
        if value is not None
    }
    samples = _read_channel(obj, channel)
    name = _name_of(samples)
    role = roles.role_of(samples)
    if role not in (roles.MEASUREMENT, roles.CODE):
        raise ValueError(
            f"Cannot find events in {name!r}, because its role is {role.kind!r}. Pass the channel "
            "that recorded the triggers."
        )

    joined = samples
    if is_epoched(samples):
        joined = join_epochs(samples)
    elif "trial" in samples.dims:
        joined = _join_trials(samples)
    is_code = role == roles.CODE or is_status(name)
    steps = find_steps(joined, name, is_code=is_code, threshold=given.get("threshold"))
    idle_code = given.get("idle", find_idle_code(steps))
    events = _list_events(steps, clock_of(joined), idle_code)

    if "trial" in samples.dims:
        events = _split_into_trials(events, samples)
    elif joined.size:
        events["time"].attrs |= interval_attrs(recorded_intervals(joined))
    attrs = time_zero_attrs(samples.attrs) | {"idle_code": idle_code}
    if "history" in samples.attrs:
        attrs["history"] = samples.attrs["history"]
    events.attrs = with_history(attrs, "find_events", channel=name, **given)
    return share_time_zero(events)


def _read_channel(obj: Any, channel: str | None) -> xr.DataArray:
    """The physical values of the channel to search, with NaN where `fill_gaps` made them up."""
    if isinstance(obj, xr.DataTree):
        obj = _choose_group(obj, channel)
    if isinstance(obj, xr.Dataset) and FILLED in obj.data_vars:
        obj = obj.set_coords(FILLED)

    if isinstance(obj, xr.Dataset) and _is_variable(obj, channel):
        signal = obj[channel].assign_attrs(obj.attrs)
        channel = None
    else:
        signal = find_signal(obj, channel, "find_events")
    if channel is None and signal.sizes.get("channel", 1) > 1:
        channel = _choose_trigger(signal)

    samples = to_physical(select_channel(signal, channel, keep=("trial",)))
    if FILLED in samples.coords:
        return samples.where(~samples[FILLED].astype(bool)).assign_attrs(samples.attrs)
    return samples


def _is_variable(dataset: xr.Dataset, name: str | None) -> bool:
    """Whether `name` is that of a data variable, and of no channel."""
    return name in dataset.data_vars and name not in _channel_names(dataset)


def _channel_names(obj: xr.Dataset | xr.DataArray) -> list[str]:
    return as_text(obj.coords.get("channel", ())).ravel().tolist()


def _name_of(samples: xr.DataArray) -> str:
    """The name of a single channel, or else of its array."""
    names = _channel_names(samples)
    if names:
        return names[0]
    return str(samples.name or "signal")


def _list_triggers(signal: xr.DataArray) -> list[str]:
    """The names of the trigger channels. One that combines the others stands alone."""
    channels = zip(_channel_names(signal), roles.channel_roles(signal), strict=False)
    triggers = [name for name, role in channels if may_hold_triggers(name, role)]
    combined = [name for name in triggers if name.lower() in _MAIN_TRIGGERS]
    return combined or triggers


def _choose_group(tree: xr.DataTree, channel: str | None) -> xr.Dataset:
    """The group with `channel`, or else the one that has a trigger channel, or the main one."""
    if channel is None and not tree.data_vars:
        signals = groups_of(tree, "signal").values()
        holders = [group for group in signals if _list_triggers(group["signal"])]
        if len(holders) == 1:
            return holders[0]
    return find_signal_group(tree, channel)


def _choose_trigger(signal: xr.DataArray) -> str:
    """The name of the only trigger channel."""
    triggers = _list_triggers(signal)
    if len(triggers) == 1:
        return triggers[0]
    if triggers:
        raise ValueError(
            f"There are several trigger channels. Choose one with channel=: {', '.join(triggers)}"
        )
    raise ValueError(
        "No channel is marked as a trigger channel. If the file has markers or annotations, open "
        "its group 'events'. Otherwise choose a channel with channel=: "
        f"{', '.join(_channel_names(signal))}"
    )


def _join_trials(samples: xr.DataArray) -> xr.DataArray:
    """The trials end to end, with a gap of one sample after each."""
    trials, length = samples.sizes["trial"], samples.sizes["time"]
    firsts = np.arange(trials) * (length + 1)
    clock = Clock.regular(clock_of(samples).rate, length, first=firsts)
    values = samples.variable.transpose("trial", "time").data.reshape(-1)
    return xr.DataArray(values, time_coordinates(clock), "time")


def _split_into_trials(events: xr.Dataset, samples: xr.DataArray) -> xr.Dataset:
    """Events that were found in `_join_trials(samples)`, each at its time within its trial."""
    clock = clock_of(samples)
    ticks = np.rint(events["time"].to_numpy() * clock.rate).astype(np.int64)
    rows, within = np.divmod(ticks, clock.size + 1)
    time = ("event", clock.times(within), kinds.SECONDS)
    events = events.assign(trial=("event", samples["trial"].to_numpy()[rows]))
    return events.assign_coords(time=time, trial_time=time)


def _list_events(steps: Steps, clock: Clock, idle_code: float) -> xr.Dataset:
    """An event for each step whose onset was recorded and whose code is not the idle one."""
    previous = np.r_[np.nan, steps.codes[:-1]][: len(steps.codes)]
    previous[np.isin(steps.starts, clock.stretches())] = np.nan
    has_onset = ~np.isnan(previous) & ~np.isnan(steps.codes)
    has_end = np.r_[has_onset[1:], False][: len(has_onset)]
    is_event = has_onset & (steps.codes != idle_code)

    durations = np.where(has_end, steps.lengths / clock.rate, np.nan)
    codes = steps.codes[is_event]
    labels = kinds.strings([f"{code:.12g}" for code in codes])
    variables = {
        "value": ("event", codes),
        "duration": ("event", durations[is_event], kinds.SECONDS),
        "previous": ("event", previous[is_event]),
    }
    times = clock.times(steps.starts[is_event])
    coords = {"time": ("event", times, kinds.SECONDS), "label": ("event", labels)}
    return xr.Dataset(variables, coords)
