"""Putting a recording on another clock."""

import datetime
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.model.attributes import with_history
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.core.time.intervals import map_interval_attrs, stated_intervals
from xneuro.core.time.time_zero import RETIMED_BY, share_time_zero, time_zero_attrs
from xneuro.ops._shared.containers import Container, is_epoched
from xneuro.ops._shared.filled_rows import move_filled_seconds
from xneuro.ops._shared.inputs import mask_missing
from xneuro.ops.sync.clock_map import ClockMap, slopes_of
from xneuro.ops.sync.find_pulses import PULSE_TIME
from xneuro.ops.sync.trace import Floats

_TIME_NAMES = ("time", PULSE_TIME)
"""These are instants even without a mark."""

_NEAR_SECONDS, _FAR_SECONDS = 120.0, 1800.0
"""A map is trusted for twice its own span beyond its pulses, but within these limits."""

Attrs = Mapping[Any, Any]


def retime(obj: Container, clock_map: ClockMap) -> Container:
    """Express a recording's `time`, and its other instants, on another device's clock.

    No sample is read, moved or resampled, and a lazy `time` stays lazy. Instants such as
    `aligned_time` and `lights_off` move too, and so do the intervals that spikes and events cover.
    Lengths of time, such as an event's `duration` and the `lag` of epochs, are unchanged.

    It warns if `obj` was last retimed by this same map, or lies far outside the pulses that the map
    was fitted on.

    Parameters
    ----------
    obj
        An array, a dataset, a node or a tree: signals, events, spikes, epochs, or anything else
        with a `time` in seconds.
    clock_map
        The map whose source is `obj`'s clock. It may have been fitted to another recording on
        that clock, such as the folder that `obj` is one file of: the difference between their
        `start_time` attributes is allowed for.

    Returns
    -------
    DataArray, Dataset or DataTree
        `obj` on the target's clock. `sampling_rate` is in samples per second of that clock, and
        `start_time` is the wall time of its zero, as the recording's own device tells it.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([1.0, 2.0], {"time": [0.0, 0.5]}, "time")
    >>> xneuro.retime(signal, xneuro.ClockMap([0, 1], [10, 11])).time.values.tolist()
    [10.0, 10.5]
    """
    if not isinstance(clock_map, ClockMap):
        raise TypeError(f"clock_map must be a ClockMap, not {type(clock_map).__name__}")
    if not isinstance(obj, xr.DataArray | xr.Dataset | xr.DataTree):
        raise TypeError(
            f"retime takes a DataArray, a Dataset or a DataTree, not {type(obj).__name__}. "
            "To convert plain seconds, use clock_map.forward."
        )
    groups = dict(_groups_with_zero(obj))
    if not any(_has_instants(group) for group, _ in groups.values()):
        raise ValueError("retime needs a `time` coordinate in seconds.")

    results = {}
    messages = []
    for path, (group, zero) in groups.items():
        own_map = _map_from_zero_of(zero, clock_map)
        results[path] = _retime_group(group, own_map, _fingerprint(clock_map))
        messages.append(_find_warning(group, clock_map, own_map))
    # The groups of a tree have the same problem, so one warning is enough.
    message = next(filter(None, messages), None)
    if message:
        warn(message)

    if isinstance(obj, xr.DataTree):
        return xr.DataTree.from_dict(results, name=obj.name)
    return results["."]


def _groups_with_zero(obj: Any) -> Iterator[tuple[str, tuple[Any, Attrs]]]:
    """Each group by its path, with the attributes that say which zero it counts from."""
    if not isinstance(obj, xr.DataTree):
        yield ".", (obj, _zero_attrs([obj]))
        return
    for path, node in obj.subtree_with_keys:
        zero = _zero_attrs([node, *node.parents]) or _zero_attrs(list(obj.subtree))
        yield path, (node.to_dataset(inherit=node is obj), zero)


def _zero_attrs(holders: list[Any]) -> Attrs:
    """The attributes of the first of `holders` that states a `start_time`."""
    for holder in holders:
        attrs = _own_attrs(holder)
        if "start_time" in attrs:
            return attrs
    return {}


def _own_attrs(group: Any) -> dict[Any, Any]:
    """The attributes of `group`. If xarray has dropped its zero of time, `time` still has it."""
    if "time" not in group.coords:
        return dict(group.attrs)
    return time_zero_attrs(group.coords["time"].attrs) | group.attrs


def _has_instants(group: xr.Dataset | xr.DataArray) -> bool:
    """Whether a variable or a coordinate of `group` is on its clock."""
    if isinstance(group, xr.DataArray) and _is_instant(group):
        return True
    return "time" in group.coords or bool(roles.names_with(group, roles.INSTANT))


def _is_instant(array: xr.DataArray) -> bool:
    """Whether all values of `array` are seconds on the clock."""
    # `trial_time` is on the axis of an epoched signal, and moves with it.
    if array.name in (*_TIME_NAMES, "trial_time") and array.dtype.kind in "fiu":
        return True
    return roles.role_of(array) == roles.INSTANT


def _map_from_zero_of(attrs: Attrs, clock_map: ClockMap) -> ClockMap:
    """The map for a recording whose zero may not be that of the pulses."""
    own, fitted = attrs.get("start_time"), clock_map.source_start_time
    # After a retiming, `start_time` is by the first device's wall clock, and not by this one's.
    is_retimed = RETIMED_BY in attrs or "xneuro.retime(" in attrs.get("history", "")
    if not own or not fitted or own == fitted or is_retimed:
        return clock_map
    try:
        later = datetime.datetime.fromisoformat(own) - datetime.datetime.fromisoformat(fitted)
    except (TypeError, ValueError):
        raise ValueError(
            f"The clock map counts from {fitted} and this recording from {own}, which cannot be "
            "compared. Check that the recording is on the map's source clock. For data on its "
            "target clock, use clock_map.inverted()."
        ) from None
    seconds = later.total_seconds()
    return replace(
        clock_map,
        source_knots=clock_map.source_knots - seconds,
        source_times=clock_map.source_times - seconds,
    )


def _fingerprint(clock_map: ClockMap) -> str:
    """A short name for what a map does. It stays the same when the map is saved and loaded."""
    knots = np.r_[clock_map.source_knots, clock_map.target_knots].astype("<f8")
    return hashlib.sha256(knots.tobytes()).hexdigest()[:12]


def _find_warning(group: Any, clock_map: ClockMap, own_map: ClockMap) -> str | None:
    """The warning that retiming `group` needs, if any. `own_map` counts from the group's zero."""
    if _was_last_retimed_by(group, clock_map):
        return (
            "This data was already retimed by this clock map, and has now been moved a second "
            "time. Use the data as it was: for example, sync_enobio returns EEG that is already "
            "retimed."
        )
    if not len(own_map.source_times):
        return None  # The map was given, not fitted, so it holds wherever its author says.
    if "trial" in group.dims and "time" in group.dims:
        return (
            "The `time` of a file of trials counts from each trial's event, so a map that was "
            "fitted to pulses does not apply to it. Retime the continuous recording instead."
        )
    times = _time_limits(group)
    first, last = own_map.source_times[[0, -1]]
    trusted = np.clip(2 * (last - first), _NEAR_SECONDS, _FAR_SECONDS)
    if np.any((times < first - trusted) | (times > last + trusted)):
        return (
            f"This data runs from {times.min():.1f} to {times.max():.1f} s, far outside the pulses "
            f"that the clock map was fitted on ({first:.1f} to {last:.1f} s), so its new times may "
            "be wrong. Check that the map belongs to it, or fit pulses that cover it."
        )
    return None


def _was_last_retimed_by(group: xr.Dataset | xr.DataArray, clock_map: ClockMap) -> bool:
    """Whether `group` is already on the target clock of `clock_map`."""
    attrs = _own_attrs(group)
    if attrs.get(RETIMED_BY) == _fingerprint(clock_map):
        return True
    # Stores that were written before that attribute existed have only their history.
    lines = str(attrs.get("history", "")).splitlines()
    retimings = [line for line in lines if line.startswith("xneuro.retime(")]
    return retimings[-1:] == [_add_history({}, clock_map)["history"]]


def _time_limits(group: xr.Dataset | xr.DataArray) -> Floats:
    """Some times that include the earliest and the latest, as far as no dask task has to run."""
    if "time" not in group.coords:
        return np.empty(0)
    time = group.coords["time"].variable
    if time.dims == ("time",) and time.size:
        clock = clock_of(group)
        return clock.times(np.r_[clock.edges[:-1], clock.edges[1:] - 1])
    times = np.empty(0)
    if time.chunks is None:
        times = time.to_numpy().ravel()
    elif (intervals := stated_intervals(group)) is not None:
        times = intervals.ravel()
    return times[np.isfinite(times)]


def _retime_group(group: Any, clock_map: ClockMap, fingerprint: str) -> Any:
    """One dataset or array on the target clock. `clock_map` counts from the group's own zero."""
    result = _move_instants(group, clock_map)
    move_filled_seconds(result, clock_map.forward)
    attrs = _move_attrs(_own_attrs(group), clock_map)
    attrs[RETIMED_BY] = fingerprint
    if "sampling_rate" in attrs and not is_epoched(group):
        attrs["sampling_rate"] /= clock_map.slope
        if "time" in result.dims and "time" in result.coords:
            with suppress(ValueError):  # The pieces of a map may have no rate in common.
                attrs["sampling_rate"] = clock_of(result).rate
    result.attrs = _add_history(attrs, clock_map)
    return share_time_zero(result)


def _add_history(attrs: Attrs, clock_map: ClockMap) -> dict[Any, Any]:
    """`attrs` with a line of history that describes the map."""
    return with_history(
        attrs,
        "retime",
        method=clock_map.method,
        offset=clock_map.forward(0),
        drift_ppm=clock_map.drift_ppm,
    )


def _move_attrs(attrs: Attrs, clock_map: ClockMap) -> dict[Any, Any]:
    """`attrs` with their instants on the target clock, and the wall time of its zero."""
    moved = map_interval_attrs(attrs, clock_map.forward)
    for name, seconds in roles.instant_attrs(attrs).items():
        moved[name] = float(clock_map.forward(seconds))
    new_zero = float(clock_map.inverse(0))
    # A wall time that cannot be moved would be false, so it is dropped.
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        start = datetime.datetime.fromisoformat(moved.pop("start_time"))
        moved["start_time"] = (start + datetime.timedelta(seconds=new_zero)).isoformat()
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        start = datetime.datetime.fromisoformat(f"2000-01-01T{moved.pop('start_clock')}")
        start += datetime.timedelta(seconds=round(new_zero, 3))
        moved["start_clock"] = start.time().isoformat("milliseconds")
    return moved


def _move_instants(group: Any, clock_map: ClockMap) -> Any:
    """A copy of a dataset or an array, with `time` and every other instant mapped."""
    result = group.copy(deep=False)
    for name, coordinate in group.coords.items():
        if name == "time" and coordinate.dtype.kind not in "fiu":
            raise ValueError(f"time must be in seconds, not of type {coordinate.dtype}")
        if name == "time" and coordinate.dims == ("time",):
            clock = _map_clock(clock_of(group), clock_map)
            result = result.assign_coords(time_coordinates(clock, coordinate.attrs))
        elif _is_instant(coordinate):
            result = result.assign_coords({name: _map_values(coordinate, clock_map)})
            if name in group.xindexes and name not in result.xindexes:
                result = result.set_xindex(name)

    if isinstance(group, xr.DataArray):
        if _holds_instants(group):
            result = result.copy(deep=False, data=_map_values(group, clock_map).data)
            result.encoding = {}
        return result
    moved = {
        name: _map_values(array, clock_map)
        for name, array in group.data_vars.items()
        if _holds_instants(array)
    }
    return result.assign(moved)


def _holds_instants(array: xr.DataArray) -> bool:
    """Whether `array`, or any of its channels, is seconds on the clock."""
    return _is_instant(array) or roles.INSTANT in roles.channel_roles(array)


def _map_values(array: xr.DataArray, clock_map: ClockMap) -> xr.Variable:
    """The values of `array` with its instants mapped. Dask input stays lazy."""
    array = mask_missing(array)
    values = array.variable.to_base_variable()
    mapped = clock_map.forward(values)
    if not _is_instant(array):
        mapped = mapped.where(roles.is_role(array, roles.INSTANT), values)
    attrs = map_interval_attrs(array.attrs, clock_map.forward)
    return xr.Variable(values.dims, mapped.data, attrs)


def _map_clock(clock: Clock, clock_map: ClockMap) -> Clock:
    """`clock` with its runs cut at the knots, and each run moved along its piece of the map."""
    knots, images = clock_map.source_knots, clock_map.target_knots
    runs = clock.runs.copy()
    piece = np.ones(len(runs), np.intp)
    if len(knots) > 2 and clock.size:
        parts = [clock]
        if not clock.increasing:
            parts = [Clock(run) for run in clock.runs[:, None]]
        runs = np.concatenate([_cut_runs(part, part.searchsorted(knots)) for part in parts])
        starts = runs["origin"] + runs["first"] / runs["rate"]
        piece = np.searchsorted(knots, starts, "right")
    slopes = slopes_of(knots, images)[piece]
    base = np.maximum(piece - 1, 0)
    runs["origin"] = images[base] + slopes * (runs["origin"] - knots[base])
    runs["rate"] /= slopes
    return Clock(runs)


def _cut_runs(clock: Clock, positions: Any) -> Any:
    """The runs of `clock`, with a new one beginning at each position."""
    edges = np.union1d(clock.edges, positions)
    owner = np.searchsorted(clock.edges, edges[:-1], "right") - 1
    runs = clock.runs[owner]
    runs["first"] += (edges[:-1] - clock.edges[owner]) * runs["step"]
    runs["size"] = np.diff(edges)
    return runs
