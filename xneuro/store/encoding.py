"""A block of values as the bytes of one Zarr shard.

zarr's own writer hands the chunks to a pool of threads, whatever dask is allowed. Each of those
keeps the memory that it has freed, so a long conversion would grow by hundreds of megabytes.
"""

import json
from dataclasses import dataclass
from typing import Any, Self

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from numpy.typing import NDArray
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from xneuro.store.layout import METADATA

_ABSENT = 2**64 - 1


@dataclass(frozen=True)
class ShardEncoder:
    """For an array with the codecs of `layout.compressors`."""

    shard: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype[Any]
    fill_value: Any
    blosc: Blosc

    @classmethod
    def of(cls, metadata: bytes) -> Self:
        """`metadata` is the array's `zarr.json`."""
        store = MemoryStore({METADATA: default_buffer_prototype().buffer.from_bytes(metadata)})
        array = zarr.open_array(store, mode="r", zarr_format=3)
        codecs = json.loads(metadata)["codecs"]
        if array.ndim:
            codecs = codecs[0]["configuration"]["codecs"]
        settings = codecs[1]["configuration"]
        blosc = Blosc(settings["cname"], settings["clevel"], Blosc.SHUFFLE)
        dtype = array.dtype.newbyteorder("<")
        return cls(array.shards or (), array.chunks, dtype, array.fill_value, blosc)

    def encode(self, values: NDArray[Any]) -> bytes:
        """Chunks of zeros are written too: one that is absent is then known to be lost."""
        if not self.shard:
            return b"".join(self._chunk(values))  # A scalar is a bare chunk.
        counts = tuple(whole // part for whole, part in zip(self.shard, self.chunk, strict=True))
        index = np.full((*counts, 2), _ABSENT, "<u8")
        parts: list[bytes] = []
        offset = 0
        for place in np.ndindex(counts):
            cut = (slice(at * n, (at + 1) * n) for at, n in zip(place, self.chunk, strict=True))
            if (chunk := values[tuple(cut)]).size:
                parts += self._chunk(chunk)
                size = len(parts[-2]) + len(parts[-1])
                index[place], offset = (offset, size), offset + size
        return b"".join([*parts, *_with_checksum(index.tobytes())])

    def _chunk(self, values: NDArray[Any]) -> tuple[bytes, bytes]:
        if values.shape != self.chunk:
            whole = np.full(self.chunk, self.fill_value, self.dtype)
            whole[tuple(map(slice, values.shape))] = values
            values = whole
        return _with_checksum(self.blosc.encode(np.ascontiguousarray(values, self.dtype)))


def _with_checksum(content: bytes) -> tuple[bytes, bytes]:
    return content, google_crc32c.value(content).to_bytes(4, "little")
