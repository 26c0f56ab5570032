"""The tables of an NWB file: events, sleep stages, invalid times and other results."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from hdmf.common import DynamicTable, VectorData, VectorIndex
from numpy.typing import NDArray
from pynwb.epoch import TimeIntervals
from pynwb.event import DurationVectorData, EventsTable, TimestampVectorData

from xneuro.core.model import roles
from xneuro.core.model.kinds import MEASURED, STAGES
from xneuro.exports import samples
from xneuro.exports.groups import Group, safe_name, stage_table
from xneuro.exports.to_nwb.contents import FileContents, describe_array, describe_group
from xneuro.exports.to_nwb.electrodes import TABLE_ATTRIBUTES, storable_texts
from xneuro.ops._shared.inputs import to_physical
from xneuro.ops._shared.trees import artifact_tables

_MOST_DIMS = 4
_RESERVED_COLUMNS = (
    *TABLE_ATTRIBUTES,
    "timestamp",
    "start_time",
    "stop_time",
    "tags",
    "timeseries",
)


def add_events(contents: FileContents, group: Group) -> None:
    """Add an `EventsTable`, in order of time."""
    data = group.data.isel(event=np.argsort(group.data["time"].to_numpy(), kind="stable"))
    group = replace(group, data=data)
    times = data["time"].to_numpy() + group.shift
    columns = [TimestampVectorData(name="timestamp", description="In seconds.", data=times)]
    if "duration" in data.variables and data["duration"].notnull().any():
        durations = data["duration"].to_numpy().astype(np.float64)
        columns.append(
            DurationVectorData(name="duration", description="In seconds.", data=durations)
        )
    columns += _other_columns(contents, group, "event", ("time", "duration"))
    table = EventsTable(
        name=contents.new_name(group),
        description=describe_group(group),
        id=np.arange(len(times)),
        columns=columns,
    )
    contents.file.add_events_table(table)


def add_stages(contents: FileContents, group: Group) -> None:
    """Add a hypnogram as `TimeIntervals`, with a row for each epoch."""
    epochs = stage_table(group.data)
    starts = epochs["time"].to_numpy() + group.shift
    stages = [STAGES[code] for code in epochs["stage"]]
    columns = [VectorData(name="stage", description="The sleep stage.", data=stages)]
    columns += _other_columns(contents, group, group.data["time"].dims[0], ("time", "stage"))
    bounds = np.c_[starts, starts + epochs["duration"].to_numpy()]
    name = contents.new_name(group)
    if name in ("epochs", "trials", "invalid_times"):
        name += "_stages"  # NWB gives these tables a meaning of their own.
    table = _time_intervals(name, describe_group(group), bounds, columns)
    contents.file.add_time_intervals(table)


def add_artifacts(contents: FileContents, group: Group) -> None:
    """Add artefact marks as they are, and their bad epochs and segments as invalid times too."""
    for marks in artifact_tables(group.data):
        for label, rows in marks.groupby("label"):
            bounds = np.c_[rows["time"], rows["time"] + rows["duration"]]
            contents.mark_invalid(group, bounds, str(label).lower())
    add_result_tables(contents, group, "epoch")


def add_invalid_times(contents: FileContents) -> None:
    """Add the times that the groups have marked. Some readers see gaps only in this table."""
    if not contents.invalid_times:
        return
    bounds = sorted(contents.invalid_times)
    tags = [storable_texts(contents.invalid_times[interval]) for interval in bounds]
    columns = ragged_column("tags", "The reason, and the groups that it applies to.", tags)
    description = "Gaps, samples that were made up to fill gaps, and artefacts."
    table = _time_intervals("invalid_times", description, np.array(bounds), columns)
    contents.file.invalid_times = table


def add_result_tables(contents: FileContents, group: Group, row_dim: str) -> None:
    """Add a group as a table with a row for each `row_dim`, in the module `ecephys`.

    A variable without that dimension, such as the labels of another axis, goes into a table of its
    own first dimension.
    """
    names_by_dim: dict[Hashable, list[Hashable]] = {}
    for name, variable in group.data.variables.items():
        if variable.ndim and variable.size and name not in ("gain", "offset"):
            dim = row_dim if row_dim in variable.dims else variable.dims[0]
            names_by_dim.setdefault(dim, []).append(name)

    for dim, names in names_by_dim.items():
        columns = _new_columns(contents, group, dim, names)
        if not columns:
            continue
        name_parts = [] if dim == row_dim else [dim]
        table = DynamicTable(
            name=contents.new_name(group, *name_parts),
            description=f"A row for each {dim}. {describe_group(group)}",
            id=np.arange(group.data.sizes[dim]),
            columns=columns,
        )
        contents.module("ecephys").add(table)


def ragged_column(
    name: str,
    description: str,
    rows: Sequence[NDArray[Any]],
    column_type: type = VectorData,
    **fields: Any,
) -> list[VectorData]:
    """A column whose rows differ in length: its values end to end, and where each row ends."""
    values = column_type(name=name, description=description, data=np.concatenate(rows), **fields)
    ends = np.cumsum([len(row) for row in rows]).astype(np.uint64)
    return [values, VectorIndex(name=f"{name}_index", data=ends, target=values)]


def _time_intervals(
    name: str, description: str, bounds: NDArray[np.float64], columns: list[VectorData]
) -> TimeIntervals:
    """Make an NWB table of intervals. `bounds` has a start and a stop in seconds for each row."""
    starts = VectorData(name="start_time", description="In seconds.", data=bounds[:, 0])
    stops = VectorData(name="stop_time", description="In seconds.", data=bounds[:, 1])
    return TimeIntervals(
        name=name,
        description=description,
        id=np.arange(len(bounds)),
        columns=[starts, stops, *columns],
    )


def _other_columns(
    contents: FileContents, group: Group, dim: Hashable, done: tuple[str, ...]
) -> list[VectorData]:
    """A column for each variable along `dim` that is not `done`."""
    names = []
    for name, variable in group.data.variables.items():
        if dim in variable.dims and name not in done:
            names.append(name)
        elif dim not in variable.dims and variable.ndim and name in group.data.data_vars:
            contents.left_out.append(f"the variable {name!r} of {group.name!r}")
    return _new_columns(contents, group, dim, names)


def _new_columns(
    contents: FileContents, group: Group, dim: Hashable, names: list[Hashable]
) -> list[VectorData]:
    """The columns for some variables. One that holds nothing but NaN is not needed."""
    columns = []
    for name in names:
        array = group.data[name].transpose(dim, ...)
        if array.dtype.kind not in "biufUTOM" or array.ndim > _MOST_DIMS:
            contents.left_out.append(f"the variable {name!r} of {group.name!r}")
            continue
        values = _column_values(contents, group, array)
        if values is None:
            continue
        heading = safe_name(name)
        # NWB takes a name that ends in _index for the ends of another column's rows.
        if heading in _RESERVED_COLUMNS or heading.endswith("_index"):
            heading += "_"
        columns.append(VectorData(name=heading, description=describe_array(array), data=values))
    return columns


def _column_values(contents: FileContents, group: Group, array: xr.DataArray) -> Any:
    """The values of a column, or the place that is reserved for them. None if there are none."""
    if not array.size:
        return None
    if array.dtype.kind == "M":
        return storable_texts(np.datetime_as_string(array.to_numpy()))
    if array.dtype.kind in "UTO":
        return storable_texts(array.to_numpy())
    if array.name in MEASURED or (array.ndim > 1 and array.chunks is not None):
        if array.name not in MEASURED:
            array = array.drop_vars(["gain", "offset"], errors="ignore")
        return contents.arrays.reserve(samples.lazy_physical(array, str(array.dims[0])).data)

    values = to_physical(array.drop_vars(["gain", "offset"], errors="ignore")).to_numpy()
    if np.isnan(values).all():
        return None
    # The `time` of an epoched file counts from each trial's event, and not from the start.
    is_time = array.name == "time" and "trial" not in group.data.dims
    if is_time or roles.role_of(array) == roles.INSTANT:
        return values + group.shift
    return values
