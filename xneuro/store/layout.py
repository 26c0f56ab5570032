"""The names and rules of version 1 of the store format."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.array import CHUNK_BYTES
from xneuro.core.clock import RUN, Clock

VERSION = 1
VERSION_KEY = "xneuro_store_version"
LAYOUT_KEY = "xneuro_layout"
"""A group's attribute that says how to turn its arrays back into the dataset that was written."""

METADATA = "zarr.json"
UNFINISHED = ".xneuro-unfinished"
LOCK = ".xneuro-lock"

ASIDE = ("coordinates", "dtype")
"""Attributes that xarray's own reader would act on. A user's are kept in the layout instead."""

RUNS = "time_runs"
RUNS_DIMS = ("time_run", "time_run_column")
LONGEST_TIME = 2**25
"""A longer `time` is stored only as runs."""

_RUN_FIELDS = RUN.names or ()
_INNER_BYTES = 2**20


def runs_variable(clock: Clock) -> xr.Variable:
    table = np.stack([clock.runs[name].astype(np.float64) for name in _RUN_FIELDS], axis=1)
    attrs = {
        "columns": list(_RUN_FIELDS),
        "comment": "sample j of a run is at origin + (first + j * step) / rate seconds",
    }
    return xr.Variable(RUNS_DIMS, table, attrs)


def clock_from(table: xr.Variable) -> Clock:
    runs = np.empty(len(table), RUN)
    for name, column in zip(_RUN_FIELDS, table.values.T, strict=True):
        runs[name] = column
    return Clock(runs)


def compressors(dtype: np.dtype[Any] | None) -> tuple[Any, ...]:
    """The codecs of a sharded array of `dtype`, or of a small one. Both end in a checksum."""
    # zarr is imported here, since detecting a folder's format needs this module.
    from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

    if dtype is None:
        return ZstdCodec(), Crc32cCodec()
    blosc = BloscCodec(cname="zstd", clevel=3, shuffle="shuffle", typesize=dtype.itemsize)
    return blosc, Crc32cCodec()


def long_axis(shape: tuple[int, ...], itemsize: int) -> int:
    """The axis that an array is cut along: the first, unless one row of it is large."""
    return 0 if prod(shape[1:]) * itemsize <= _INNER_BYTES else int(np.argmax(shape))


def chunks_and_shards(
    shape: tuple[int, ...], dtype: np.dtype[Any], blocks: tuple[tuple[int, ...], ...] | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of a compressed chunk and of a shard, given the sizes of any dask `blocks`."""
    axis = long_axis(shape, dtype.itemsize)
    chunk = [*shape[:axis], 1, *shape[axis + 1 :]]
    while prod(chunk) * dtype.itemsize > _INNER_BYTES:
        chunk[int(np.argmax(chunk))] = -(-max(chunk) // 2)
    fitting = _INNER_BYTES // (prod(chunk) * dtype.itemsize)
    rows, parts = fitting, CHUNK_BYTES // _INNER_BYTES

    # Shards that are the dask blocks themselves need no copying between tasks.
    sizes = blocks[axis] if blocks else ()
    if len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0] and sizes[0] >= 2 * fitting:
        least = -(-sizes[0] // (2 * fitting))
        divisors = [n for n in range(least, min(4 * least, 4 * parts) + 1) if not sizes[0] % n]
        if divisors:
            parts = min(divisors, key=lambda n: abs(sizes[0] / n - fitting))
            rows = sizes[0] // parts
    rows = min(rows, shape[axis])
    shard = [*chunk]
    chunk[axis], shard[axis] = rows, rows * min(parts, -(-shape[axis] // rows))
    return tuple(chunk), tuple(shard)
