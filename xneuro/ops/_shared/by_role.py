"""Treating each variable, and each channel, as its role asks. `roles.py` reads the marks."""

import math
from collections.abc import Callable

import dask.array as da
import numpy as np
import xarray as xr

from xneuro.core.model.roles import ANGLE, MEASUREMENT, Role, channel_roles
from xneuro.ops._shared.containers import UnsuitableGroupError
from xneuro.ops._shared.inputs import Change, Timed
from xneuro.ops._shared.lanes import float_type, is_numeric

FILLED = "filled"
"""The flag of the samples that `fill_gaps` made up."""


def roles_in(obj: xr.Dataset | xr.DataArray, variable: xr.Variable) -> list[Role]:
    """The role of each channel of `variable`, which is one of the data variables of `obj`."""
    channel_dims = {"channel"} & set(variable.dims)
    coords = {
        name: coordinate
        for name, coordinate in obj.coords.variables.items()
        if set(coordinate.dims) <= channel_dims
    }
    return channel_roles(xr.DataArray(variable, xr.Coordinates(coords, indexes={})))


def change_by_role(
    obj: xr.Dataset | xr.DataArray,
    change: Callable[[xr.Variable, Role], xr.Variable | None],
) -> Change:
    """A change for the data variables of `obj` that calls `change(channels, role)` for each role.

    The channels are put together again in their order. If `change` gives None for any of them,
    the whole variable is left out.
    """

    def change_variable(variable: xr.Variable) -> xr.Variable | None:
        roles = roles_in(obj, variable) or [MEASUREMENT]
        distinct = list(dict.fromkeys(roles))
        if len(distinct) == 1:
            return change(variable, distinct[0])

        parts = []
        order: list[int] = []
        for role in distinct:
            channels = [at for at, found in enumerate(roles) if found == role]
            part = change(variable.isel(channel=_as_indexer(channels)), role)
            if part is None:
                return None
            parts.append(part)
            order += channels
        joined = xr.Variable.concat(parts, "channel", combine_attrs="drop_conflicts")
        joined = joined.isel(channel=_as_indexer(np.argsort(order).tolist()))
        if variable.chunks is None:
            return joined
        return joined.chunk({"channel": variable.chunksizes["channel"]})

    return change_variable


def _as_indexer(positions: list[int]) -> slice | list[int]:
    """A slice where that is possible, since it copies nothing."""
    if positions == list(range(positions[0], positions[-1] + 1)):
        return slice(positions[0], positions[-1] + 1)
    return positions


def only_quantities(samples: Timed, operation: str) -> Timed:
    """`samples` with only the variables and channels that have a spectrum: measurements and angles.

    Variables that do not run along time stay.
    """
    refusal = UnsuitableGroupError(
        f"{operation} found only codes, times or row numbers, and these have no spectrum. "
        "Select a channel or a variable that holds measurements."
    )
    if isinstance(samples, xr.DataArray):
        wanted = _is_quantity(samples)
        if wanted and not any(wanted):
            raise refusal
        return _keep_channels(samples, wanted)

    timed = {name: array for name, array in samples.items() if "time" in array.dims}
    found = {name: _is_quantity(array) for name, array in timed.items()}
    unwanted = [name for name, wanted in found.items() if wanted and not any(wanted)]
    if len(unwanted) == len(found):
        raise refusal
    samples = samples.drop_vars(unwanted)
    mixed = [wanted for wanted in found.values() if any(wanted) and not all(wanted)]
    if mixed:
        return _keep_channels(samples, mixed[0])
    return samples


def _is_quantity(array: xr.DataArray) -> list[bool]:
    """Whether each channel is a measurement or an angle."""
    numeric = is_numeric(array.variable)
    return [numeric and role.kind in (MEASUREMENT.kind, ANGLE) for role in channel_roles(array)]


def _keep_channels(samples: Timed, wanted: list[bool]) -> Timed:
    if all(wanted):
        return samples
    return samples.isel(channel=_as_indexer(np.flatnonzero(wanted).tolist()))


def unit_vectors(angles: da.Array, period: float) -> tuple[da.Array, da.Array]:
    """The cosine and the sine of angles that repeat after `period`."""
    finite = da.where(da.isfinite(angles), angles.astype(np.float64), np.nan)
    radians = finite * (math.tau / period)
    return da.cos(radians), da.sin(radians)


def on_the_circle(
    angles: da.Array, smooth: Callable[[da.Array], da.Array], period: float
) -> da.Array:
    """Angles after `smooth`, which is applied to their unit vectors and so sees no wrap.

    Radians come out from -pi to pi, as a phase does. Other units come out from 0 to `period`.
    """
    cosine, sine = unit_vectors(angles, period)
    radians = da.arctan2(smooth(sine), smooth(cosine))
    dtype = float_type(angles.dtype)
    if math.isclose(period, math.tau, rel_tol=1e-4):
        return radians.astype(dtype)
    wrapped = (radians * (period / math.tau) % period).astype(dtype)
    # A tiny negative angle rounds up to a whole turn.
    return da.where(wrapped >= period, dtype.type(0), wrapped)


def without_filled(obj: Timed) -> Timed:
    """`obj` without its `filled` flags, which `carry_filled` then puts on the result."""
    if filled_flags(obj) is None:
        return obj
    return obj.drop_vars(FILLED)


def carry_filled(
    source: Timed, result: Timed, change: Callable[[xr.Variable], xr.Variable]
) -> Timed:
    """`result` with `change(flags)` as its `filled` flags, if `source` has such flags."""
    flags = filled_flags(source)
    if flags is None:
        return result
    if FILLED in source.coords or isinstance(result, xr.DataArray):
        return result.assign_coords({FILLED: change(flags)})
    return result.assign({FILLED: change(flags)})


def filled_flags(obj: xr.Dataset | xr.DataArray) -> xr.Variable | None:
    """The `filled` flags along time, or None if there are none."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    flags = variables.get(FILLED)
    if flags is None or "time" not in flags.dims or flags.dtype.kind != "b":
        return None
    return flags
