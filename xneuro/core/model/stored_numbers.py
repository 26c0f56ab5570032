"""Whether an array with `gain` and `offset` coordinates still holds the stored numbers.

`signal * gain + offset` keeps both coordinates, so they alone do not tell. But xarray gives a
product the attributes of both factors, so a mark on `gain` shows that it has been applied.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.errors import warn

SCALED_BY = "scaled_by"
"""The attribute of `gain` that a product with it inherits."""

STORED_AS = "stored_as"
"""The attribute that lists the types in which an array is known to be unscaled."""


def has_gain(obj: xr.Dataset | xr.DataArray) -> bool:
    """Whether `obj` has the coordinates that `mask_and_scale=False` gives."""
    return {"gain", "offset"} <= set(obj.coords)


def is_unscaled(array: xr.DataArray) -> bool:
    """Whether `gain` and `offset` are still to be applied. In doubt the answer is yes."""
    return has_gain(array) and SCALED_BY not in array.attrs


def warn_if_scaling_is_unknown(array: xr.DataArray) -> None:
    """Warn about an array that seems unscaled, but has been through a calculation of the user's."""
    if not is_unscaled(array) or _is_surely_unscaled(array):
        return
    if np.all(array["gain"].values == 1) and np.all(array["offset"].values == 0):
        return
    warn(
        "These values were opened with mask_and_scale=False and changed afterwards, so xneuro "
        "cannot tell whether they are already scaled. It applies gain and offset now. If you have "
        'applied them yourself, call .drop_vars(["gain", "offset"]) first. If not, calculate '
        "signal * signal.gain + signal.offset first."
    )


def attrs_as_type(array: xr.DataArray, dtype: np.dtype[Any]) -> dict[Any, Any]:
    """The attributes for `array` once an operation turns it into `dtype` without scaling it."""
    attrs = dict(array.attrs)
    if is_unscaled(array) and _is_surely_unscaled(array):
        types = dict.fromkeys([array.dtype.name, dtype.name])
        attrs[STORED_AS] = " ".join(types)
    return attrs


def without_scaling_marks(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes for values that no longer have `gain` and `offset`."""
    return {name: value for name, value in attrs.items() if name not in (SCALED_BY, STORED_AS)}


def _is_surely_unscaled(array: xr.DataArray) -> bool:
    known_types = str(array.attrs.get(STORED_AS, "")).split()
    return array.dtype.kind in "iu" or array.dtype.name in known_types
