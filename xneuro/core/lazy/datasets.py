"""From the contents of a group, as a format describes them, to a lazy xarray dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.compat import UnchunkedCoordinate, index_lazily, wrapped_data
from xneuro.core.lazy.array import LazyArray, XarrayAdapter
from xneuro.core.lazy.options import Options
from xneuro.core.lazy.selectable import make_selectable
from xneuro.core.lazy.unconverted import warn_of_unconverted
from xneuro.core.lazy.units import apply_unit_options
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import MEASURED
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.core.model.row_numbers import POSITION_INDEX, guard_tree_selection
from xneuro.core.model.scaling import Scale
from xneuro.core.time.index import time_coordinates

_NO_OPTIONS = Options()

PACKING = "xneuro_packing"
"""The key of a `Packing` in a variable's encoding."""


@dataclass(frozen=True)
class Packing:
    """How a variable's values came from integers. A writer must check that this still holds."""

    dtype: np.dtype[Any]
    scale: Scale
    channels: tuple[str, ...]
    """The channel of each gain, so that the gains can be found after a selection."""


def build_dataset(contents: Contents, options: Options = _NO_OPTIONS) -> xr.Dataset:
    """The dataset of `contents`. No `Field` is read."""
    fields, variables = _split_lazy_from_loaded(contents)
    channel_names = _channel_names(variables)
    columns = None
    if options.channels is not None and channel_names:
        columns = np.array([channel_names.index(name) for name in options.channels], np.intp)

    for name, field in fields.items():
        if name in MEASURED and field.scale is not None:
            fields[name], new_coords = apply_unit_options(field, variables, options, columns)
            variables |= new_coords
    if columns is not None:
        for name, variable in variables.items():
            variables[name] = variable.isel(channel=columns, missing_dims="ignore")

    arrays = {name: _lazy_array(field, options, columns) for name, field in fields.items()}
    for name, field in fields.items():
        variable = _lazy_variable(field, arrays[name], channel_names)
        if columns is not None and "channel" in field.dims and not _ends_in_channels(field):
            variable = variable.isel(channel=columns)
        if name in contents.coords and _labels_points(name, field):
            variable = _without_dask(variable)
        variables[name] = variable

    dataset = _assemble(contents, variables)
    _set_preferred_chunks(dataset, _chunk_rows(fields, arrays))
    dataset = dataset.drop_vars(options.drop_variables, errors="ignore")
    if options.units is not None:
        warn_of_unconverted(dataset, options.units, contents.unit_advice)
    return dataset


def _split_lazy_from_loaded(contents: Contents) -> tuple[dict[str, Field], dict[str, xr.Variable]]:
    """The variables and coordinates that our own readers will read, and all the others."""
    fields = {}
    loaded = {}
    for name, item in (contents.coords | contents.variables).items():
        if isinstance(item, Field):
            fields[name] = item
        elif isinstance(item, Values):
            loaded[name] = xr.Variable(item.dims, item.values, item.attrs)
        else:
            encoding = {"preferred_chunks": dict(zip(item.dims, item.chunks, strict=True))}
            loaded[name] = xr.Variable(item.dims, item.lazy_array, item.attrs, encoding)
    return fields, loaded


def _assemble(contents: Contents, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The dataset of `variables`, with `time` and the other indexes, in the format's own order."""
    data = {name: variables[name] for name in contents.variables}
    coordinate_names = dict.fromkeys([*contents.coords, *variables])
    coords = xr.Coordinates(
        {name: variables[name] for name in coordinate_names if name not in data}
    )
    if contents.clock is not None:
        time = time_coordinates(contents.clock, contents.time_attrs)
        coords = xr.Coordinates(
            {**time.variables, **coords.variables}, {**time.xindexes, **coords.xindexes}
        )
    dataset = xr.Dataset(data, coords, json_safe(contents.attrs, keep_nan=True))
    if POSITION_INDEX in dataset.variables:
        guard_tree_selection()
    return make_selectable(dataset, contents.indexed)


def _set_preferred_chunks(dataset: xr.Dataset, chunks: Mapping[str, int]) -> None:
    """Tell xarray, in place, which chunks `chunks={}` should give."""
    for variable in dataset.variables.values():
        preferred = {dim: chunks[dim] for dim in map(str, variable.dims) if dim in chunks}
        variable.encoding.setdefault("preferred_chunks", preferred)


def _ends_in_channels(field: Field) -> bool:
    """Whether the channels are the reader's columns, so that it can skip those not wanted."""
    return len(field.dims) > 1 and field.dims[-1] == "channel"


def _labels_points(name: str, coordinate: Field) -> bool:
    """Whether a coordinate has one label for each spike or event, as their times do."""
    return len(coordinate.dims) == 1 and coordinate.dims[0] not in ("time", name)


def _without_dask(variable: xr.Variable) -> xr.Variable:
    """A lazy coordinate, such as spike times, that opening with `chunks=` leaves as it is."""
    values = wrapped_data(variable)
    return UnchunkedCoordinate(variable.dims, values, variable.attrs, variable.encoding)


def _channel_names(variables: dict[str, xr.Variable]) -> list[str]:
    channel = variables.get("channel")
    if channel is None or channel.dims != ("channel",):
        return []
    return [str(name) for name in channel.values]


def _lazy_array(field: Field, options: Options, columns: NDArray[np.intp] | None) -> LazyArray:
    if not _ends_in_channels(field):
        columns = None
    stored = field.reader.dtype
    if field.scale is None:
        return LazyArray(field.reader, stored, None, columns)

    if options.dtype is not None:
        dtype = np.dtype(options.dtype)
    elif options.mask_and_scale:
        dtype = np.dtype(field.dtype or field.scale.lossless_dtype(stored))
    else:
        dtype = stored
    if options.mask_and_scale:
        return LazyArray(field.reader, dtype, field.scale, columns)
    if not np.can_cast(stored, dtype):
        raise ValueError(f"dtype {dtype} cannot hold the stored numbers, which are {stored}")
    return LazyArray(field.reader, dtype, None, columns)


def _chunk_rows(fields: Mapping[str, Field], arrays: Mapping[str, LazyArray]) -> dict[str, int]:
    """One chunk length for each dimension, since xarray wants variables to agree."""
    chunks: dict[str, int] = {}
    for name, array in arrays.items():
        dim = fields[name].dims[0]
        all_rows = max(array.shape[0], 1)
        chunks[dim] = min(array.chunk_rows, chunks.get(dim, all_rows))
    return chunks


def _lazy_variable(field: Field, array: LazyArray, channels: Sequence[str]) -> xr.Variable:
    encoding = {}
    attrs = dict(field.attrs)
    is_scaled = array.scale is not None
    if array.scale is not None and field.reader.dtype.kind in "iu":
        encoding[PACKING] = Packing(field.reader.dtype, array.scale, tuple(channels))
    if not is_scaled and field.scale is not None and field.scale.missing is not None:
        attrs["missing_value"] = json_safe(field.scale.missing)
    return xr.Variable(field.dims, index_lazily(XarrayAdapter(array)), attrs, encoding)
