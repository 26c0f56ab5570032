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
from xneuro.ops._shared.inputs import physical
from xneuro.ops._shared.trees import beside, epoch_length, event_table, groups_of

_APART = 1e-6
"""pynapple wants a step between intervals, and none of no length."""

_MOTION = ("direction", "heading", "speed", "acceleration")


def to_pynapple(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> Any:
    """Read a dataset, an array or a tree into pynapple's objects. Times and units stay as they are.

    Parameters
    ----------
    obj
        What to hand over. Every sample is read, so select what is needed first.

    Returns
    -------
    For a signal, tracking or any array along `time`: a `Tsd`, `TsdFrame` or `TsdTensor`, whose
    `time_support` has an interval for each unbroken stretch. For spikes: a `TsGroup` by cluster.
    For events: a `TsGroup` by label. Their `time_support` is when the recording ran, less what was
    cropped or discarded. For a hypnogram: an `IntervalSet` with each bout's `stage`.
    For another dataset along `time`: a dict by variable. For a tree: a dict by group, of all groups
    of these kinds.
    """
    nap = library("pynapple")
    if isinstance(obj, xr.DataTree):
        groups = {name: group for name, group in groups_of(obj).items() if _suits(group)}
        return {
            name: _convert(nap, group, beside(obj, name).values()) for name, group in groups.items()
        }
    if isinstance(obj, xr.DataArray) and "time" in obj.dims:
        return _series(nap, physical(obj))
    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name=obj.name if obj.name and obj.name not in obj.coords else "data")
    if not isinstance(obj, xr.Dataset):
        raise TypeError(f"to_pynapple takes an xarray object, not {type(obj).__name__}")
    if not _suits(obj):
        raise ValueError("to_pynapple needs samples along `time`, spikes, events or a hypnogram")
    return _convert(nap, obj, ())


def _suits(data: xr.Dataset) -> bool:
    if "time" not in data.variables or "lag" in data.dims:
        return False
    return data["time"].dims in [("time",), ("spike",), ("event",)] or "stage" in data


def _time_support(nap: ModuleType, data: xr.Dataset, neighbours: Iterable[xr.Dataset]) -> Any:
    """When some spikes or events were recorded, so that pynapple's rates are right.

    pynapple drops whatever lies outside, so each such time gets a tiny interval of its own.
    """
    recorded = intervals.recorded_intervals(data, neighbours)
    times = data["time"].to_numpy()
    outside = times[np.isfinite(times) & ~intervals.contains(recorded, times)]
    around = np.c_[outside - _APART, outside + _APART]
    support = intervals.merged(np.round(np.concatenate([recorded, around]), 9))
    return nap.IntervalSet(support[:, 0], support[:, 1])


def _convert(nap: ModuleType, data: xr.Dataset, neighbours: Iterable[xr.Dataset]) -> Any:
    kind = kind_of(data)
    if "time" not in data.dims:
        if kind == "hypnogram":
            return _bouts(nap, data)
        support = _time_support(nap, data, neighbours)
        if "spike" in data["time"].dims:
            return _units(nap, data, support)
        return _grouped(nap, event_table(data), ["label"], support)
    if kind == "signal":
        return _series(nap, physical(data)["signal"].assign_attrs(data.attrs))
    if kind == "position":
        return _series(nap, _tracking(physical(data)))
    arrays = {name: item for name, item in data.items() if "time" in item.dims}
    return {name: _series(nap, item) for name, item in arrays.items() if item.dtype.kind in "fiub"}


def _series(nap: ModuleType, array: xr.DataArray) -> Any:
    clock = clock_of(array)
    if not clock.increasing:
        raise ValueError("pynapple needs times that increase; select a part in which they do")
    array, times, edges = array.transpose("time", ...), clock.times(), clock.stretches()
    # Each sample counts for a period, which makes pynapple's rate the sampling rate.
    ends = (times[edges[:-1]], times[edges[1:] - 1] + 1 / clock.rate) if clock.size else ([], [])
    parts = {"t": times, "d": array.to_numpy(), "time_support": nap.IntervalSet(*ends)}
    _warn_of_filled(array, parts["d"])
    if array.ndim == 2:
        columns = array[array.dims[1]].to_numpy().tolist()
        return nap.TsdFrame(**parts, columns=columns, metadata=_role_metadata(array))
    return nap.Tsd(**parts) if array.ndim == 1 else nap.TsdTensor(**parts)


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


def _tracking(position: xr.Dataset) -> xr.DataArray:
    """A column for each coordinate of the path and each measure of motion, or else of each LED."""
    if "xy" in position:
        columns = {str(axis): position["xy"].sel(space=axis) for axis in position["space"].values}
        columns |= {name: position[name] for name in _MOTION if name in position}
    else:
        leds = position["led_xy"]
        leds = leds if "led" in leds.dims else leds.expand_dims("led")
        columns = {
            f"{led}_{axis}": leds.sel(led=led, space=axis)
            for led in leds["led"].values
            for axis in leds["space"].values
        }
    values = xr.Variable.concat([column.variable for column in columns.values()], "channel")
    marks = roles.channel_marks([roles.role_of(column) for column in columns.values()])
    frame = xr.DataArray(values, position["time"].coords)
    return frame.assign_coords({"channel": list(columns), **marks})


def _units(nap: ModuleType, spikes: xr.Dataset, support: Any) -> Any:
    # Where each spike has one channel, each channel numbers its clusters afresh.
    names = [
        name
        for name in ("channel", "cluster")
        if name in spikes.variables and spikes[name].dims == ("spike",)
    ]
    table = pd.DataFrame({name: spikes[name].to_numpy() for name in ["time", *names]})
    if "cluster" not in names:
        table["cluster"] = spikes["cluster"].to_numpy() if "cluster" in spikes.variables else 0
    return _grouped(nap, table, [name for name in table if name != "time"], support)


def _grouped(nap: ModuleType, table: pd.DataFrame, by: list[Any], support: Any) -> Any:
    """A `TsGroup`, keyed by cluster if that is all that tells its members apart."""
    members, described = {}, []
    in_order = table.dropna(subset="time").sort_values("time", kind="stable")
    for number, (key, rows) in enumerate(in_order.groupby(by)):
        times, values = rows["time"].to_numpy(), rows.get("value")
        members[rows["cluster"].iloc[0] if by == ["cluster"] else number] = (
            nap.Ts(times, time_support=support)
            if values is None or values.isna().all()
            else nap.Tsd(times, values.to_numpy(), time_support=support)
        )
        described.append(key)
    metadata = pd.DataFrame(described, list(members), by)
    return nap.TsGroup(members, time_support=support, metadata=metadata if members else None)


def _bouts(nap: ModuleType, hypnogram: xr.Dataset) -> Any:
    starts, codes = hypnogram["time"].to_numpy(), hypnogram["stage"].to_numpy()
    if not len(starts):
        return nap.IntervalSet([], [])
    ends = starts + epoch_length(hypnogram)
    changes = (np.diff(codes) != 0) | (starts[1:] - ends[:-1] > _APART)
    first, last = np.r_[True, changes], np.r_[changes, True]
    stages = {"stage": np.take(STAGES, codes[first]).tolist()}
    return nap.IntervalSet(starts[first], ends[last] - _APART, metadata=stages)
