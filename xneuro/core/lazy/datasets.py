"""From a group's contents to an xarray dataset, with the options that every engine has."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from xneuro.core.compat import UnchunkedCoordinate, index_lazily, wrapped_data
from xneuro.core.lazy.array import LazyArray, XarrayAdapter
from xneuro.core.lazy.selectable import make_selectable
from xneuro.core.lazy.unconverted import warn_of_unconverted
from xneuro.core.model import roles
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import MEASURED, shared_unit
from xneuro.core.model.recording import Contents, Field
from xneuro.core.model.row_numbers import POSITION_INDEX, guard_tree_selection
from xneuro.core.model.scaling import VOLTAGE_UNITS, Scale, voltage_exponent
from xneuro.core.model.stored_numbers import SCALED_BY, STORED_AS, without_scaling_marks
from xneuro.core.time.index import time_coordinates

PACKING = "xneuro_packing"
"""The key of a `Packing` in a variable's encoding."""


@dataclass(frozen=True)
class Packing:
    """How a variable's values came from integers. A writer must check that this still holds."""

    dtype: np.dtype[Any]
    scale: Scale
    channels: tuple[str, ...]
    """The channel of each gain, so that the gains can be found after a selection."""


@dataclass(frozen=True)
class Options:
    """The common options that shape a dataset."""

    channels: Sequence[str] | None = None
    drop_variables: Collection[str] = ()
    dtype: DTypeLike | None = None
    units: str | None = None
    mask_and_scale: bool = True

    def __post_init__(self) -> None:
        if self.units is not None and self.units not in VOLTAGE_UNITS:
            raise ValueError(f"units must be one of {VOLTAGE_UNITS}, not {self.units!r}")
        scaled = self.mask_and_scale and self.dtype is not None
        if scaled and np.dtype(self.dtype) not in (np.float32, np.float64):
            raise ValueError(
                f"dtype must be float32 or float64, not {np.dtype(self.dtype)}; "
                "mask_and_scale=False gives the stored integers"
            )
        if self.channels is not None and len(set(self.channels)) < len(self.channels):
            raise ValueError(f"channels names a channel twice: {list(self.channels)}")


def build_dataset(contents: Contents, options: Options = Options()) -> xr.Dataset:
    """The dataset of `contents`. No `Field` is read."""
    described = contents.coords | contents.variables
    fields = {name: item for name, item in described.items() if isinstance(item, Field)}
    variables = {
        name: xr.Variable(*item) for name, item in described.items() if not isinstance(item, Field)
    }
    names = _channel_names(variables)
    columns = None
    if options.channels is not None and names:
        columns = np.array([names.index(name) for name in options.channels], np.intp)

    for name, item in fields.items():
        if name in MEASURED and item.scale is not None:
            fields[name] = _in_units(item, variables, options, columns)
    if columns is not None:
        variables = {
            name: variable.isel(channel=columns, missing_dims="ignore")
            for name, variable in variables.items()
        }
    arrays = {name: _lazy_array(item, options, columns) for name, item in fields.items()}
    chunks = _chunk_rows(fields, arrays)
    for name, item in fields.items():
        variables[name] = _lazy_variable(item, arrays[name], names)
        if columns is not None and "channel" in item.dims[:-1] + item.dims[:1]:
            variables[name] = variables[name].isel(channel=columns)
        if name in contents.coords and len(item.dims) == 1 and item.dims[0] not in ("time", name):
            variables[name] = _without_dask(variables[name])

    data = {name: variables.pop(name) for name in contents.variables}
    order = [name for name in contents.coords if name in variables]
    coords = xr.Coordinates({name: variables[name] for name in order} | variables)
    if contents.clock is not None:
        time = time_coordinates(contents.clock, contents.time_attrs)
        coords = xr.Coordinates(
            {**time.variables, **coords.variables}, {**time.xindexes, **coords.xindexes}
        )
    dataset = xr.Dataset(data, coords, json_safe(contents.attrs, keep_nan=True))
    dataset = make_selectable(dataset, contents.indexed)
    if POSITION_INDEX in dataset.variables:
        guard_tree_selection()
    for variable in dataset.variables.values():
        preferred = {dim: chunks[dim] for dim in map(str, variable.dims) if dim in chunks}
        variable.encoding.setdefault("preferred_chunks", preferred)
    dataset = dataset.drop_vars(options.drop_variables, errors="ignore")
    if options.units is not None:
        warn_of_unconverted(dataset, options.units, contents.unit_advice)
    return dataset


def _without_dask(variable: xr.Variable) -> xr.Variable:
    """A lazy coordinate, such as spike times, that opening with `chunks=` leaves as it is."""
    values = wrapped_data(variable)
    return UnchunkedCoordinate(variable.dims, values, variable.attrs, variable.encoding)


def _channel_names(variables: dict[str, xr.Variable]) -> list[str]:
    channel = variables.get("channel")
    if channel is None or channel.dims != ("channel",):
        return []
    return [str(name) for name in channel.values]


def _in_units(
    item: Field,
    variables: dict[str, xr.Variable],
    options: Options,
    columns: NDArray[np.intp] | None,
) -> Field:
    """`item` in the wanted unit, with its `units`. Updates `unit`, `gain` and `offset`."""
    assert item.scale is not None
    scale, attrs = item.scale, dict(item.attrs)
    unit = variables.get("unit")
    if unit is None or unit.dims not in ((), item.dims[-1:]):
        unit = None
    units = np.asarray(attrs.get("units", "")) if unit is None else unit.values
    codes = _code_channels(item, variables)
    if options.units is not None:
        factors, units = _converted(units, codes, options.units)
        scale = scale.times(factors)
        if unit is not None:
            variables["unit"] = xr.Variable(unit.dims, units, unit.attrs)

    if options.units is not None or columns is not None:
        if columns is not None and units.ndim:
            units = units[columns]
        shared = shared_unit(units)
        if not shared and "units" in attrs and options.units is not None:
            attrs["units"] = options.units  # Only the codes kept the old unit.
        attrs |= shared
    item = replace(item, scale=scale, attrs=attrs)
    if options.mask_and_scale:
        return item
    return _as_stored(item, variables, options, has_unit=unit is not None)


def _code_channels(item: Field, variables: dict[str, xr.Variable]) -> NDArray[np.bool_]:
    """Whether each channel of `item` holds codes, or one answer if it has no channels."""
    shape = item.reader.shape[-1:] if item.dims[-1] == "channel" else ()
    dims = ("channel",) * len(shape)
    marks = variables.get(roles.ROLE)
    coords = {}
    if marks is not None and marks.dims in ((), dims):
        coords[roles.ROLE] = marks
    one_row = xr.DataArray(np.zeros(shape), coords, dims, attrs=item.attrs)
    return roles.is_role(one_row, roles.CODE).values


def _converted(
    units: NDArray[Any], codes: NDArray[np.bool_], wanted: str
) -> tuple[NDArray[np.float64], NDArray[np.str_]]:
    """The factor for each voltage that is not a code, and the units that result."""
    exponents = np.array([voltage_exponent(str(unit)) for unit in units.ravel()], float)
    powers = exponents.reshape(units.shape) - (voltage_exponent(wanted) or 0)
    if not units.ndim:
        codes = np.asarray(codes.all())
    unchanged = np.isnan(powers) | codes
    factors = np.where(unchanged, 1.0, 10.0**powers)
    return factors, np.where(unchanged, units.astype(str), wanted)


def _as_stored(
    item: Field, variables: dict[str, xr.Variable], options: Options, has_unit: bool
) -> Field:
    """`item` described as unscaled numbers. Adds `gain` and `offset` to `variables`."""
    assert item.scale is not None
    scale = item.scale
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    if item.dims[-1] == "channel" or scale.gain.ndim or scale.offset.ndim:
        dims, shape = item.dims[-1:], item.reader.shape[-1:]
    gain = np.broadcast_to(scale.gain, shape).copy()
    variables["gain"] = xr.Variable(dims, gain, {SCALED_BY: "gain"})
    variables["offset"] = xr.Variable(dims, np.broadcast_to(scale.offset, shape).copy())

    attrs = without_scaling_marks(item.attrs)
    dtype = np.dtype(item.reader.dtype if options.dtype is None else options.dtype)
    if dtype.kind == "f":
        attrs[STORED_AS] = dtype.name
    if not scale.is_identity:
        physical_unit = attrs.pop("units", None)
        if physical_unit and not has_unit:
            variables["unit"] = xr.Variable((), physical_unit)
    return replace(item, attrs=attrs)


def _lazy_array(item: Field, options: Options, columns: NDArray[np.intp] | None) -> LazyArray:
    if item.dims[-1] != "channel" or len(item.dims) == 1:
        columns = None
    stored = item.reader.dtype
    if item.scale is None:
        return LazyArray(item.reader, stored, None, columns)
    wanted = None if options.dtype is None else np.dtype(options.dtype)
    if options.mask_and_scale:
        default = np.dtype(item.dtype or item.scale.lossless_dtype(stored))
        dtype = default if wanted is None else wanted
        return LazyArray(item.reader, dtype, item.scale, columns)
    if wanted is not None and not np.can_cast(stored, wanted):
        raise ValueError(f"dtype {wanted} cannot hold the stored numbers, which are {stored}")
    return LazyArray(item.reader, stored if wanted is None else wanted, None, columns)


def _chunk_rows(fields: dict[str, Field], arrays: dict[str, LazyArray]) -> dict[str, int]:
    """One chunk length for each dimension, since xarray wants variables to agree."""
    chunks: dict[str, int] = {}
    for name, array in arrays.items():
        dim = fields[name].dims[0]
        chunks[dim] = min(array.chunk_rows, chunks.get(dim, max(array.shape[0], 1)))
    return chunks


def _lazy_variable(item: Field, array: LazyArray, channels: Sequence[str]) -> xr.Variable:
    encoding = {}
    if array.scale is not None and item.reader.dtype.kind in "iu":
        encoding[PACKING] = Packing(item.reader.dtype, array.scale, tuple(channels))
    attrs = dict(item.attrs)
    if array.scale is None and item.scale is not None and item.scale.missing is not None:
        attrs["missing_value"] = json_safe(item.scale.missing)
    return xr.Variable(item.dims, index_lazily(XarrayAdapter(array)), attrs, encoding)
