"""Between a block of values and the bytes of one Zarr shard.

A shard is its compressed chunks, each with a checksum, and then an index of their offsets and
sizes, also with a checksum. A scalar is one bare chunk.

zarr's own writer hands the chunks to a pool of threads, whatever dask is allowed. Each of those
keeps the memory that it has freed, so a long conversion would grow by hundreds of megabytes.
zarr's own reader asks for the chunks of a shard one after the other.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import google_crc32c
import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from xneuro.store.catalog import Node, file_shape, is_sharded
from xneuro.store.layout import Shape

CHECKSUM_BYTES = 4
_ABSENT = 2**64 - 1


@dataclass(frozen=True)
class ShardCodec:
    """For an array with the codecs of `layout.compressors`. Damage raises `ValueError`."""

    shard: Shape
    chunk: Shape
    dtype: np.dtype[Any]
    fill_value: Any
    blosc: Blosc

    @classmethod
    def of(cls, node: Node) -> Self:
        """The codec of the array with this metadata."""
        shard = file_shape(node)
        chunk, codecs = shard, node["codecs"]
        if is_sharded(node):
            sharding = codecs[0]["configuration"]
            chunk, codecs = tuple(sharding["chunk_shape"]), sharding["codecs"]
        settings = codecs[1]["configuration"]  # The codecs are bytes, blosc and crc32c.
        blosc = Blosc(settings["cname"], settings["clevel"], Blosc.SHUFFLE)
        dtype = np.dtype(node["data_type"]).newbyteorder("<")
        fill_value = node["fill_value"]
        if dtype.kind == "c":
            fill_value = complex(*map(float, fill_value))
        return cls(shard, chunk, dtype, np.array(fill_value, dtype), blosc)

    @property
    def counts(self) -> Shape:
        """How many chunks a shard has along each axis."""
        return tuple(whole // part for whole, part in zip(self.shard, self.chunk, strict=True))

    @property
    def index_bytes(self) -> int:
        """The size of the index at the end of a shard."""
        return 16 * prod(self.counts) + CHECKSUM_BYTES

    def encode(self, values: NDArray[Any]) -> bytes:
        """The bytes of a shard. Chunks of zeros are written too."""
        if not self.shard:
            return b"".join(self._encode_chunk(values))
        index = np.full((*self.counts, 2), _ABSENT, "<u8")
        parts: list[bytes] = []
        offset = 0
        for place in np.ndindex(self.counts):
            chunk = values[self._slices_of(place)]
            if chunk.size:
                content, checksum = self._encode_chunk(chunk)
                size = len(content) + len(checksum)
                index[place] = offset, size
                offset += size
                parts += [content, checksum]
        table = index.tobytes()
        return b"".join([*parts, table, _checksum(table)])

    def decode(self, content: bytes, shape: Shape) -> NDArray[Any]:
        """The values of a whole shard. `shape` is smaller than a shard at the array's end."""
        if not self.shard:
            return self.decode_chunk(content)
        values = np.empty(shape, self.dtype)
        spans = self.chunk_spans(content)
        for place in np.ndindex(self.counts):
            part = values[self._slices_of(place)]
            if place in spans:
                start, stop = spans[place]
                chunk = self.decode_chunk(content[start:stop])
                part[...] = chunk[tuple(map(slice, part.shape))]
            else:
                part[...] = self.fill_value
        return values

    def chunk_spans(self, tail: bytes) -> dict[Shape, tuple[int, int]]:
        """The start and stop of each chunk in a shard that ends with `tail`."""
        if len(tail) < self.index_bytes:
            raise ValueError("a shard is empty or cut short")
        table = _verified(tail[-self.index_bytes :])
        index = np.frombuffer(table, "<u8").reshape(-1, 2).tolist()
        entries = zip(np.ndindex(self.counts), index, strict=True)
        return {place: (start, start + size) for place, (start, size) in entries if size != _ABSENT}

    def decode_chunk(self, content: bytes) -> NDArray[Any]:
        """The values of one chunk."""
        values = self.blosc.decode(_verified(content))
        return np.frombuffer(values, self.dtype).reshape(self.chunk)

    def verify(self, content: bytes) -> None:
        """Check every checksum of a shard, without decompressing it."""
        spans: Iterable[tuple[int, int]] = [(0, len(content))]
        if self.shard:
            spans = self.chunk_spans(content).values()
        for start, stop in spans:
            _verified(content[start:stop])

    def _slices_of(self, place: Shape) -> tuple[slice, ...]:
        """Where the chunk at `place` lies in its shard."""
        pairs = zip(place, self.chunk, strict=True)
        return tuple(slice(number * size, (number + 1) * size) for number, size in pairs)

    def _encode_chunk(self, values: NDArray[Any]) -> tuple[bytes, bytes]:
        """The compressed bytes of one chunk, and their checksum."""
        if values.shape != self.chunk:
            whole = np.full(self.chunk, self.fill_value, self.dtype)
            whole[tuple(map(slice, values.shape))] = values
            values = whole
        content = self.blosc.encode(np.ascontiguousarray(values, self.dtype))
        return content, _checksum(content)


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(CHECKSUM_BYTES, "little")


def _verified(sealed: bytes) -> bytes:
    """`sealed` without the checksum at its end, which must be right."""
    content = sealed[:-CHECKSUM_BYTES]
    if not content or _checksum(content) != sealed[-CHECKSUM_BYTES:]:
        raise ValueError("a checksum is wrong")
    return content
