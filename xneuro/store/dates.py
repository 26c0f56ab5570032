"""Dates that are stored shard by shard, as CF's integers since 1970.

xarray chooses the units of dates from their values, so it needs them all in memory. With fixed
units, the integers are simply the bits of numpy's dates. Both give NaT as the smallest integer.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.readers import Columns, Reader

_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

CF_ATTRIBUTES = ("units", "calendar")
"""The attributes that turn integers into dates."""


def date_attrs(dtype: object) -> dict[str, str]:
    """The attributes with which xarray reads the bits of `dtype` as dates. Empty if it cannot."""
    if not isinstance(dtype, np.dtype) or dtype.kind != "M":
        return {}
    unit, count = np.datetime_data(dtype)
    if unit not in _CF_UNITS or count != 1:
        return {}
    return {"units": f"{_CF_UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}


def holds_bits_of(dtype: np.dtype[Any], stored_attrs: Mapping[Any, Any]) -> bool:
    """Whether the integers of an array with these attributes are dates of `dtype` as they are."""
    wanted = date_attrs(dtype)
    return bool(wanted) and all(stored_attrs.get(name) == text for name, text in wanted.items())


class DateReader(Reader):
    """The dates whose bits another reader gives as integers."""

    def __init__(self, integers: Reader, dtype: np.dtype[Any]) -> None:
        super().__init__(integers.files, integers.shape, dtype)
        self.integers = integers
        self.record_rows = integers.record_rows

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.integers.read(start, stop, columns).view(self.dtype)

    def __dask_tokenize__(self) -> object:
        from dask.tokenize import normalize_token

        return normalize_token(self.integers), self.dtype.str
