"""Which zero `time` counts from. Each array knows it, as well as its dataset.

`dataset["signal"]` and `events["time"]` have none of their dataset's attributes, so those that
identify the zero are repeated on every data variable and on `time`. Code that changes a
`start_time` calls `share_time_zero` afterwards, so that no copy is left with the old value.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import xarray as xr

RETIMED_BY = "retimed_by"
"""Identifies the last clock map that was applied. The zero is then another device's."""

TIME_ZERO_ATTRS = ("source_format", "start_time", RETIMED_BY)

_Object = TypeVar("_Object", xr.Dataset, xr.DataArray)


def time_zero_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes among `attrs` that say which zero `time` counts from."""
    return {name: attrs[name] for name in TIME_ZERO_ATTRS if name in attrs}


def share_time_zero(obj: _Object) -> _Object:
    """`obj` with its own `TIME_ZERO_ATTRS` on its data variables and on `time`.

    Where `obj` lacks one of them, its variables lose it too. No values are read or copied.
    """
    zero = time_zero_attrs(obj.attrs)
    result = obj.copy(deep=False)
    variables = []
    if isinstance(result, xr.Dataset):
        variables = [result.variables[name] for name in result.data_vars]
    if "time" in result.coords:
        variables.append(result.coords.variables["time"])

    for variable in variables:
        others = dict(variable.attrs)
        for name in TIME_ZERO_ATTRS:
            others.pop(name, None)
        variable.attrs = others | zero
    return result
