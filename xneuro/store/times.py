"""Whether a store's `time` array still says the same as its table of runs.

The runs are far cheaper to read. But plain xarray reads the array, and can change it in place
without touching any metadata. So the seal of a group has a hash of the ends of the array's shards,
which hold the size of every chunk and the checksum of the last one.
"""

import hashlib
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.time.clock import Clock
from xneuro.store import catalog
from xneuro.store.catalog import Node
from xneuro.store.encoding import CHECKSUM_BYTES, ShardCodec
from xneuro.store.layout import ceil_div, join

_MOST_SHARDS = 64
_SAMPLES_AT_ONCE = 2**22


def time_ends(group: str, arrays: Mapping[str, Node]) -> list[tuple[str, int]]:
    """The keys of the shards of `time` that the seal covers, each with how many bytes of it."""
    node = arrays.get("time")
    if node is None or not catalog.is_sharded(node):
        return []
    keys = catalog.file_keys(join(group, "time"), node)
    step = ceil_div(len(keys), _MOST_SHARDS)
    size = ShardCodec.of(node).index_bytes + CHECKSUM_BYTES
    return [(key, size) for key in keys[::step]]


def hash_time_ends(read_end: Callable[[str, int], bytes], ends: list[tuple[str, int]]) -> str:
    """The hash of `time_ends`, which `read_end(key, size)` fetches."""
    contents = map_threads(lambda end: read_end(*end), ends, REQUESTS)
    return hashlib.sha256(b"".join(contents)).hexdigest()


def has_times(time: xr.Variable, clock: Clock) -> bool:
    """Whether a stored `time` has exactly the times of `clock`. This reads all of it."""
    if time.shape != (clock.size,) or time.dtype != np.float64:
        return False
    for start in range(0, clock.size, _SAMPLES_AT_ONCE):
        part = slice(start, start + _SAMPLES_AT_ONCE)
        if not np.array_equal(time[part].values, clock[part].times()):
            return False
    return True


def has_first_and_last_time(time: xr.Variable, clock: Clock) -> bool:
    """The quick form of `has_times`, for a long array without a seal."""
    if time.shape != (clock.size,):
        return False
    ends = [0, clock.size - 1]
    return np.array_equal(time[ends].values, clock.times(ends))
