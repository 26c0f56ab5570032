"""What the options `units` and `mask_and_scale` do to a signal or to waveforms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.lazy.options import Options
from xneuro.core.model import roles
from xneuro.core.model.kinds import shared_unit
from xneuro.core.model.recording import Field
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.model.stored_numbers import SCALED_BY, STORED_AS, without_scaling_marks

_Coordinates = dict[str, xr.Variable]


def apply_unit_options(
    field: Field,
    coords: Mapping[str, xr.Variable],
    options: Options,
    columns: NDArray[np.intp] | None,
) -> tuple[Field, _Coordinates]:
    """`field` with the scale and attributes that `options` ask for, and the coordinates to set.

    Those are `unit`, `gain` and `offset`, for all channels. `columns` are the chosen channels,
    which decide whether the result has one unit.
    """
    assert field.scale is not None
    scale = field.scale
    attrs = dict(field.attrs)
    new_coords = {}
    unit = _unit_coordinate(field, coords)
    units = np.asarray(attrs.get("units", ""))
    if unit is not None:
        units = unit.values

    if options.units is not None:
        factors, units = _convert(units, _code_channels(field, coords), options.units)
        scale = scale.times(factors)
        if unit is not None:
            new_coords["unit"] = xr.Variable(unit.dims, units, unit.attrs)
        if "units" in attrs:
            attrs["units"] = options.units  # Right even if some codes kept the old unit.
    if columns is not None and units.ndim:
        units = units[columns]
    if options.units is not None or columns is not None:
        attrs |= shared_unit(units)

    field = replace(field, scale=scale, attrs=attrs)
    if options.mask_and_scale:
        return field, new_coords
    field, scaling_coords = _as_stored_numbers(field, options, has_unit=unit is not None)
    return field, new_coords | scaling_coords


def _unit_coordinate(field: Field, coords: Mapping[str, xr.Variable]) -> xr.Variable | None:
    """The coordinate `unit`, if it has one unit for `field` or one for each of its columns."""
    unit = coords.get("unit")
    if unit is not None and unit.dims in ((), field.dims[-1:]):
        return unit
    return None


def _code_channels(field: Field, coords: Mapping[str, xr.Variable]) -> NDArray[np.bool_]:
    """Whether each channel of `field` holds codes, or one answer if it has no channels."""
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    if field.dims[-1] == "channel":
        dims, shape = ("channel",), field.reader.shape[-1:]
    marks = {}
    if roles.ROLE in coords and coords[roles.ROLE].dims in ((), dims):
        marks[roles.ROLE] = coords[roles.ROLE]
    one_row = xr.DataArray(np.zeros(shape), marks, dims, attrs=field.attrs)
    return roles.is_role(one_row, roles.CODE).values


def _convert(
    units: NDArray[Any], is_code: NDArray[np.bool_], wanted: str
) -> tuple[NDArray[np.float64], NDArray[np.str_]]:
    """The factor for each voltage that is not a code, and the units that result."""
    exponents = np.array([voltage_exponent(str(unit)) for unit in units.ravel()], float)
    powers = exponents.reshape(units.shape) - (voltage_exponent(wanted) or 0)
    if not units.ndim:
        is_code = np.asarray(is_code.all())
    unchanged = np.isnan(powers) | is_code
    factors = np.where(unchanged, 1.0, 10.0**powers)
    return factors, np.where(unchanged, units.astype(str), wanted)


def _as_stored_numbers(
    field: Field, options: Options, has_unit: bool
) -> tuple[Field, _Coordinates]:
    """`field` described as unscaled numbers, and the coordinates that say how to scale them."""
    assert field.scale is not None
    scale = field.scale
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    if field.dims[-1] == "channel" or scale.gain.ndim or scale.offset.ndim:
        dims, shape = field.dims[-1:], field.reader.shape[-1:]
    gain = np.broadcast_to(scale.gain, shape).copy()
    offset = np.broadcast_to(scale.offset, shape).copy()
    coords = {
        "gain": xr.Variable(dims, gain, {SCALED_BY: "gain"}),
        "offset": xr.Variable(dims, offset),
    }

    attrs = without_scaling_marks(field.attrs)
    dtype = field.reader.dtype
    if options.dtype is not None:
        dtype = np.dtype(options.dtype)
    if dtype.kind == "f":
        attrs[STORED_AS] = dtype.name
    if not scale.is_identity:
        physical_unit = attrs.pop("units", None)
        if physical_unit and not has_unit:
            coords["unit"] = xr.Variable((), physical_unit)
    return replace(field, attrs=attrs), coords
