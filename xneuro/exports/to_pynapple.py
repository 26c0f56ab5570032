"""Any kind of dataset as pynapple's objects."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.time import intervals
from xneuro.core.time.index import clock_of
from xneuro.exports.optional import library
from xneuro.exports.samples import covering_intervals
from xneuro.exports.spike_trains import spike_table
from xneuro.ops._shared.inputs import to_physical
from xneuro.ops._shared.trees import epoch_length, event_table, groups_of, sibling_groups

_BETWEEN_BOUTS = 1e-6
"""pynapple needs some time between two intervals. This is in seconds."""

_MOTION = ("direction", "heading", "speed", "acceleration")


def to_pynapple(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> Any:
    """Read a dataset, an array or a tree into pynapple's objects. Times and units stay as they are.

    Parameters
    ----------
    obj
        What to hand over. Every sample is read, so select what is needed first.

    Returns
    -------
    Tsd, TsdFrame or TsdTensor
        For a signal, tracking or any array along `time`. The `time_support` has an interval for
        each unbroken stretch.
    TsGroup
        For spikes, by cluster, and for events, by label. The `time_support` is when the recording
        ran, without what was cropped or discarded.
    IntervalSet
        For a hypnogram, with the `stage` of each bout.
    dict
        For another dataset along `time`, by variable. For a tree, by group: it has all groups of
        the kinds above.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 10], {"time": [0.0, 1, 2, 5]})
    >>> xneuro.to_pynapple(signal).time_support.values.tolist()
    [[0.0, 3.0], [5.0, 6.0]]
    """
    nap = library("pynapple")
    if isinstance(obj, xr.DataTree):
        converted = {}
        for name, group in groups_of(obj).items():
            if _can_convert(group):
                converted[name] = _convert_dataset(nap, group, sibling_groups(obj, name).values())
        return converted

    if isinstance(obj, xr.DataArray):
        if "time" in obj.dims:
            return _convert_samples(nap, to_physical(obj))
        if not obj.name or obj.name in obj.coords:
            obj = obj.rename("data")
        obj = obj.to_dataset()
    if not isinstance(obj, xr.Dataset):
        raise TypeError(
            f"to_pynapple takes an xarray object, not {type(obj).__name__}. "
            "Open a recording with xneuro.open_datatree first."
        )
    if not _can_convert(obj):
        raise ValueError(
            "pynapple has no object for this data. "
            "to_pynapple needs samples along `time`, spikes, events or a hypnogram."
        )
    return _convert_dataset(nap, obj, ())


def _can_convert(data: xr.Dataset) -> bool:
    """Whether a dataset holds samples, spikes, events or a hypnogram."""
    if "time" not in data.variables or "lag" in data.dims:
        return False
    return data["time"].dims in [("time",), ("spike",), ("event",)] or "stage" in data


def _convert_dataset(nap: ModuleType, data: xr.Dataset, neighbours: Iterable[xr.Dataset]) -> Any:
    """The object that suits `data`. The `neighbours` may tell when its spikes were recorded."""
    kind = kind_of(data)
    if "time" not in data.dims:
        if kind == "hypnogram":
            return _convert_hypnogram(nap, data)
        support = _time_support(nap, data, neighbours)
        if "spike" in data["time"].dims:
            table, keys = spike_table(data)
            return _group_times(nap, table, keys, support)
        return _group_times(nap, event_table(data), ["label"], support)

    if kind == "signal":
        signal = to_physical(data)["signal"]
        return _convert_samples(nap, signal.assign_attrs(data.attrs))
    if kind == "position":
        return _convert_samples(nap, _tracking_columns(to_physical(data)))
    converted = {}
    for name, array in data.items():
        if "time" in array.dims and array.dtype.kind in "fiub":
            converted[name] = _convert_samples(nap, array)
    return converted


def _time_support(nap: ModuleType, data: xr.Dataset, neighbours: Iterable[xr.Dataset]) -> Any:
    """When some spikes or events were recorded, so that pynapple's rates are right.

    pynapple drops whatever lies outside, so each such time gets a tiny interval of its own.
    """
    recorded = intervals.recorded_intervals(data, neighbours)
    support = covering_intervals(recorded, data["time"].to_numpy())
    return nap.IntervalSet(support[:, 0], support[:, 1])


def _convert_samples(nap: ModuleType, array: xr.DataArray) -> Any:
    """An array along `time` as a `Tsd`, a `TsdFrame` or a `TsdTensor`."""
    clock = clock_of(array)
    if not clock.increasing:
        raise ValueError("pynapple needs times that increase. Select a part in which they do.")
    array = array.transpose("time", ...)
    times = clock.times()
    values = array.to_numpy()
    _warn_of_filled(array, values)

    support = nap.IntervalSet([], [])
    if clock.size:
        edges = clock.stretches()
        # Each sample counts for a period, which makes pynapple's rate the sampling rate.
        stops = times[edges[1:] - 1] + 1 / clock.rate
        support = nap.IntervalSet(times[edges[:-1]], stops)

    if array.ndim == 1:
        return nap.Tsd(t=times, d=values, time_support=support)
    if array.ndim > 2:
        return nap.TsdTensor(t=times, d=values, time_support=support)
    columns = array[array.dims[1]].to_numpy().tolist()
    metadata = _role_metadata(array)
    return nap.TsdFrame(t=times, d=values, time_support=support, columns=columns, metadata=metadata)


def _role_metadata(array: xr.DataArray) -> dict[str, list[str]] | None:
    """Each channel's role, if some are not measurements. pynapple treats all columns alike."""
    kinds = [role.kind for role in roles.channel_roles(array)]
    if "channel" not in array.dims or set(kinds) <= {roles.MEASUREMENT.kind}:
        return None
    return {"role": kinds}


def _warn_of_filled(array: xr.DataArray, values: Any) -> None:
    """Warn if samples that `fill_gaps` made up would look like recorded ones in pynapple."""
    if "filled" not in array.coords or array["filled"].dims != ("time",):
        return
    made_up = values[array["filled"].to_numpy().astype(bool)]
    if np.any(pd.notna(made_up)):
        warn(
            f"{len(made_up):,} samples were made up by fill_gaps, and pynapple cannot mark them. "
            "To leave them out of the time support, hand over data.isel(time=~data.filled.values)."
        )


def _tracking_columns(position: xr.Dataset) -> xr.DataArray:
    """A column for each coordinate of the path and each measure of motion, or else of each LED."""
    columns = {}
    if "xy" in position:
        for axis in position["space"].values:
            columns[str(axis)] = position["xy"].sel(space=axis)
        columns |= {name: position[name] for name in _MOTION if name in position}
    else:
        leds = position["led_xy"]
        if "led" not in leds.dims:
            leds = leds.expand_dims("led")
        for led in leds["led"].values:
            for axis in leds["space"].values:
                columns[f"{led}_{axis}"] = leds.sel(led=led, space=axis)

    values = xr.Variable.concat([column.variable for column in columns.values()], "channel")
    marks = roles.channel_marks([roles.role_of(column) for column in columns.values()])
    frame = xr.DataArray(values, position["time"].coords)
    return frame.assign_coords({"channel": list(columns), **marks})


def _group_times(nap: ModuleType, table: pd.DataFrame, keys: list[str], support: Any) -> Any:
    """A `TsGroup` with a member for each combination of the columns `keys`.

    Members are numbered from 0, or by their cluster if that alone tells them apart.
    """
    members = {}
    labels = []
    in_order = table.dropna(subset="time").sort_values("time", kind="stable")
    for number, (label, rows) in enumerate(in_order.groupby(keys)):
        if keys == ["cluster"]:
            number = rows["cluster"].iloc[0]
        times = rows["time"].to_numpy()
        if "value" in rows and rows["value"].notna().any():
            members[number] = nap.Tsd(times, rows["value"].to_numpy(), time_support=support)
        else:
            members[number] = nap.Ts(times, time_support=support)
        labels.append(label)

    metadata = None
    if members:
        metadata = pd.DataFrame(labels, index=list(members), columns=keys)
    return nap.TsGroup(members, time_support=support, metadata=metadata)


def _convert_hypnogram(nap: ModuleType, hypnogram: xr.Dataset) -> Any:
    """An `IntervalSet` with a row for each bout: a run of touching epochs of one stage."""
    starts = hypnogram["time"].to_numpy()
    codes = hypnogram["stage"].to_numpy()
    if not len(starts):
        return nap.IntervalSet([], [])
    ends = starts + epoch_length(hypnogram)
    has_pause = starts[1:] - ends[:-1] > _BETWEEN_BOUTS
    is_boundary = (np.diff(codes) != 0) | has_pause
    begins_bout = np.r_[True, is_boundary]
    ends_bout = np.r_[is_boundary, True]
    stages = {"stage": np.take(STAGES, codes[begins_bout]).tolist()}
    return nap.IntervalSet(starts[begins_bout], ends[ends_bout] - _BETWEEN_BOUTS, metadata=stages)
