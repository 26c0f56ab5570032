"""The names and rules of version 1 of the store format."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.time.clock import RUN, Clock

VERSION = 1
VERSION_KEY = "xneuro_store_version"
LAYOUT_KEY = "xneuro_layout"
"""A group's attribute that says how to turn its arrays back into the dataset that was written."""

# xarray hides a group's attributes that begin with `_nc`. So it never copies these two, and it
# drops them when it writes to the group.
SEAL_KEY = "_nc_xneuro_seal"
"""A group's attribute that shows that no other program has changed the group."""
REVISION_KEY = "_nc_xneuro_revision"
"""The root's attribute that counts how often a group, or everything, was added or replaced."""

METADATA = "zarr.json"
UNFINISHED = ".xneuro-unfinished"
LOCK = ".xneuro-lock"

ASIDE = ("coordinates", "dtype")
"""Attributes that xarray's own reader would act on. A user's are kept in the layout instead."""

RUNS = "time_runs"
RUNS_DIMS = ("time_run", "time_run_column")
LONGEST_TIME = 2**28
"""A longer `time` is stored only as runs."""

_RUN_FIELDS = RUN.names or ()
_INNER_BYTES = 2**20

Shape = tuple[int, ...]


def join(*parts: str) -> str:
    """Join the parts of a path in a store. The root's path is empty."""
    return "/".join(part for part in parts if part)


def parent_of(path: str) -> str:
    """The path of the group that holds `path`."""
    return path.rpartition("/")[0]


def name_of(path: str) -> str:
    """The last part of `path`."""
    return path.rpartition("/")[2]


def ceil_div(total: int, part: int) -> int:
    """How many parts of size `part` cover `total`."""
    return -(-total // part)


def runs_variable(clock: Clock) -> xr.Variable:
    """The `time_runs` table of a clock."""
    columns = [clock.runs[name].astype(np.float64) for name in _RUN_FIELDS]
    attrs = {
        "columns": list(_RUN_FIELDS),
        "comment": "sample j of a run is at origin + (first + j * step) / rate seconds",
    }
    return xr.Variable(RUNS_DIMS, np.stack(columns, axis=1), attrs)


def clock_from(table: xr.Variable) -> Clock:
    """The clock of a `time_runs` table."""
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


def long_axis(shape: Shape, itemsize: int) -> int:
    """The axis that an array is cut along: the first, unless one row of it is large."""
    if prod(shape[1:]) * itemsize <= _INNER_BYTES:
        return 0
    return int(np.argmax(shape))


def chunks_and_shards(
    shape: Shape, dtype: np.dtype[Any], blocks: tuple[Shape, ...] | None
) -> tuple[Shape, Shape]:
    """The shapes of a compressed chunk and of a shard, given the sizes of any dask `blocks`."""
    axis = long_axis(shape, dtype.itemsize)
    chunk = list(shape)
    chunk[axis] = 1
    while prod(chunk) * dtype.itemsize > _INNER_BYTES:
        widest = int(np.argmax(chunk))
        chunk[widest] = ceil_div(chunk[widest], 2)

    rows = _INNER_BYTES // (prod(chunk) * dtype.itemsize)
    parts = CHUNK_BYTES // _INNER_BYTES
    if blocks:
        rows, parts = _fit_to_blocks(blocks[axis], rows, parts)
    rows = min(rows, shape[axis])
    parts = min(parts, ceil_div(shape[axis], rows))

    shard = list(chunk)
    chunk[axis] = rows
    shard[axis] = rows * parts
    return tuple(chunk), tuple(shard)


def _fit_to_blocks(sizes: Shape, rows: int, parts: int) -> tuple[int, int]:
    """Adjust the rows of a chunk and the chunks of a shard, so that a shard is one dask block.

    Such shards need no copying between tasks. If the blocks do not allow it, nothing changes.
    """
    block = sizes[0]
    regular = len(set(sizes[:-1])) == 1 and sizes[-1] <= block
    if not regular or block < 2 * rows:
        return rows, parts
    fewest = ceil_div(block, 2 * rows)
    most = 4 * min(fewest, parts)
    divisors = [count for count in range(fewest, most + 1) if block % count == 0]
    if not divisors:
        return rows, parts
    best = min(divisors, key=lambda count: abs(block / count - rows))
    return block // best, best
