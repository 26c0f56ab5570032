"""What every operation on samples does with its input: take it apart, and put it together again."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.compat import is_in_memory
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.lazy.chunking import chunk_time
from xneuro.core.model import stored_numbers as stored
from xneuro.core.model.attributes import with_history
from xneuro.core.model.kinds import MEASURED
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.ops._shared.lanes import arrays_of, float_type

Timed = TypeVar("Timed", xr.Dataset, xr.DataArray)

Change = Callable[[xr.Variable], xr.Variable | None]
"""Gives the new form of a variable, or None to leave it out."""

_NO_VALUE = ("missing_value", "_FillValue")


def require_samples(obj: object, operation: str) -> None:
    """Refuse anything but a dataset or an array with a `time` dimension."""
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        message = f"{operation} takes a Dataset or a DataArray, not {type(obj).__name__}."
        if isinstance(obj, xr.DataTree):
            message += " Pass one group, as tree[name].dataset."
        raise TypeError(message)
    if "time" not in obj.dims or "time" not in obj.coords:
        raise ValueError(f"{operation} needs a `time` dimension with a coordinate in seconds")


def checked_number(name: str, value: Any, *, positive: bool = True) -> float:
    """The argument `name` as a finite float. It may be an array that holds one number."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value)[()]
    is_finite = isinstance(value, Real) and math.isfinite(value)
    if positive and not (is_finite and value > 0):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    if not is_finite:
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def mask_missing(obj: Timed) -> Timed:
    """`obj` with NaN for each stored number that an attribute declares to stand for no value.

    Unscaled numbers are marked as such, so that they are still known once they are floats.
    """
    if isinstance(obj, xr.DataArray):
        return _masked_array(obj)
    changed = {}
    for name, array in obj.items():
        if _has_no_value_code(array) or (name in MEASURED and stored.has_gain(array)):
            changed[name] = _masked_array(array).variable
    if not changed:
        return obj
    return obj.assign(changed)


def _has_no_value_code(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiu" and any(name in array.attrs for name in _NO_VALUE)


def _masked_array(array: xr.DataArray) -> xr.DataArray:
    """`array` with NaN in place of the codes that its attributes declare as missing."""
    if stored.has_gain(array) and array.dtype.kind in "fiu":
        array = array.copy(deep=False)
        array.attrs = stored.attrs_as_type(array, float_type(array.dtype))
    if not _has_no_value_code(array):
        return array
    attrs = dict(array.attrs)
    codes = [code for name in _NO_VALUE for code in np.ravel(attrs.pop(name, ()))]
    values = array.variable.astype(float_type(array.dtype)).data
    result = array.copy(deep=False, data=np.where(np.isin(values, codes), np.nan, values))
    result.attrs = attrs
    result.encoding = {}
    return result


def to_physical(obj: Timed) -> Timed:
    """`obj` in physical values, if it was opened with `mask_and_scale=False`.

    Values that have been multiplied by `gain` already are not scaled again.
    """
    obj = mask_missing(obj)
    if not stored.has_gain(obj):
        return obj
    if isinstance(obj, xr.DataArray):
        return _scaled_once(obj)
    scaled = {name: _scaled_once(obj[name]).variable for name in MEASURED if name in obj}
    return obj.drop_vars(["gain", "offset"]).assign(scaled)


def _scaled_once(array: xr.DataArray) -> xr.DataArray:
    """The physical values of an array that has `gain` and `offset`, without those two."""
    stored.warn_if_scaling_is_unknown(array)
    result = array.copy(deep=False)
    if stored.is_unscaled(array):
        values = array.variable * array["gain"].variable + array["offset"].variable
        result = array.copy(deep=False, data=values.transpose(*array.dims).data)
    result.attrs = stored.without_scaling_marks(array.attrs)
    return result.drop_vars(["gain", "offset"], errors="ignore")


def as_text(values: Any) -> NDArray[np.str_]:
    """Names as fixed-width text. Plain `xr.open_zarr` gives a type that numpy cannot cast so."""
    return np.asarray(values).astype(object).astype(str)


def refresh_sampling_rate(obj: Timed) -> Timed:
    """`obj` with the `sampling_rate` of its `time`. A strided selection keeps its parent's."""
    stated = obj.attrs.get("sampling_rate")
    if not isinstance(stated, Real) or obj.sizes.get("time", 0) < 2:
        return obj
    try:
        rate = clock_of(obj).rate
    except ValueError:
        return obj  # The times have no single rate.
    if math.isclose(rate, stated, rel_tol=0.01):
        return obj
    return obj.assign_attrs(sampling_rate=rate)


def time_first(variable: xr.Variable) -> da.Array:
    """The values as a dask array whose first axis is time. Nothing is read or copied."""
    if variable.chunks is None:
        row_bytes = variable.nbytes // max(variable.sizes["time"], 1)
        rows = max(CHUNK_BYTES // max(row_bytes, 1), 1)
        chunks = dict.fromkeys(variable.dims, -1) | {"time": rows}
        variable = _chunked(variable.to_base_variable(), chunks)
    return variable.transpose("time", ...).data


def _chunked(variable: xr.Variable, chunks: Mapping[Any, int]) -> xr.Variable:
    # Naming an array after its values would read them all, and `from_array` copies numpy's.
    if not is_in_memory(variable):
        return variable.chunk(chunks, from_array_kwargs={"name": False})
    values = variable.to_numpy()
    sizes = tuple(chunks[dim] for dim in variable.dims)
    return xr.Variable(variable.dims, da.from_array(_Borrowed(values), sizes, name=False))


class _Borrowed:
    """A numpy array that dask may slice but not copy."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key: Any) -> Any:
        return self._values[key]


def apply_along_time(
    variable: xr.Variable,
    function: Callable[[da.Array], da.Array],
    dims: tuple[str, ...] = ("time",),
) -> xr.Variable:
    """`function` applied to `time_first(variable)`; the result's leading axes are `dims`.

    Those take the place of `time` among the dimensions. Dask input gives dask output. Any other
    input is computed at once, by the same code, and gives numpy output.
    """
    values = function(time_first(variable))
    if variable.chunks is None:
        values = values.compute(scheduler="threads")
    at = variable.dims.index("time")
    before, after = variable.dims[:at], variable.dims[at + 1 :]
    result = xr.Variable((*dims, *before, *after), values, dict(variable.attrs))
    return result.transpose(*before, *dims, *after)


def map_time_variables(
    obj: Timed,
    change: Change,
    time: Clock | xr.Coordinates | None = None,
    change_coordinate: Change | None = None,
) -> Timed:
    """`obj` with `change` applied to each data variable that runs along time.

    `time` is the new clock, or the coordinates of the dimensions that replace time, or None if time
    stays as it is. Other coordinates along time go through `change_coordinate`; without it they
    are kept if time stays and dropped if not. `sampling_rate` follows a new clock.
    """
    coords = _changed_coordinates(obj, time, change_coordinate)
    attrs = dict(obj.attrs)
    if isinstance(obj, xr.DataArray):
        variable = change(obj.variable)
        if variable is None:
            raise ValueError(f"this operation does not apply to values of type {obj.dtype}")
        result = xr.DataArray(variable, coords, name=obj.name)
    else:
        result = xr.Dataset(_changed_variables(obj, change), coords, attrs)
    if isinstance(time, Clock):
        if "sampling_rate" in attrs:
            result.attrs["sampling_rate"] = time.rate
        chunked = [array for array in arrays_of(result) if array.chunks and "time" in array.dims]
        if chunked:
            chunk_time(result, chunked[0].variable.chunksizes["time"])
    return result


def _changed_variables(dataset: xr.Dataset, change: Change) -> dict[Any, xr.Variable]:
    variables = {}
    for name, array in dataset.data_vars.items():
        variable: xr.Variable | None = array.variable
        if "time" in array.dims:
            variable = change(array.variable)
        if variable is not None:
            variables[name] = variable
    return variables


def _changed_coordinates(
    obj: xr.Dataset | xr.DataArray, time: Clock | xr.Coordinates | None, change: Change | None
) -> xr.Coordinates:
    """The coordinates of `obj` after an operation along time.

    `time` replaces the time coordinate, if it is given. Each other coordinate along time goes
    through `change`, and is dropped if that gives None, or if `time` is new and there is no
    `change`.
    """
    variables = dict(obj.coords.variables)
    indexes = dict(obj.xindexes)
    if change is None and time is None:
        return xr.Coordinates(variables, indexes)

    for name, variable in obj.coords.variables.items():
        if name == "time" or "time" not in variable.dims:
            continue
        indexes.pop(name, None)
        changed = None
        if change is not None:
            changed = change(variable)
        if changed is None:
            del variables[name]
        else:
            variables[name] = changed
    if time is None:
        return xr.Coordinates(variables, indexes)

    old_time = variables.pop("time")
    indexes.pop("time", None)
    if isinstance(time, Clock):
        time = time_coordinates(time, old_time.attrs)
    return xr.Coordinates({**time.variables, **variables}, {**time.xindexes, **indexes})


def add_history(result: Timed, operation: str, /, **arguments: Any) -> Timed:
    """`result`, which the operation has just made, with the call added to its `history`."""
    result.attrs = with_history(result.attrs, operation, **arguments)
    return result
