"""Readers of n-dimensional arrays whose rows may run along any axis."""

import copy
import math
import zlib
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader
from xneuro.parsers.matlab.inflating import InflatedFile
from xneuro.parsers.matlab.nodes import damaged

DEFLATE, SHUFFLE, FLETCHER = 1, 2, 3
"""HDF5's numbers for the filters that MAT files use."""

CHUNK = np.dtype([("offset", "i8"), ("size", "i8"), ("skipped_filters", "u4")])


def arranged(block: NDArray[Any], axes: Sequence[int]) -> NDArray[Any]:
    """`block` with its axes in that order. The others have length 1; a negative one is new."""
    real = [axis for axis in axes if axis >= 0]
    others = [axis for axis in range(block.ndim) if axis not in real]
    return block.transpose(real + others).reshape([block.shape[a] if a >= 0 else 1 for a in axes])


class _ArrayReader(Reader):
    def __init__(
        self,
        file: File,
        stored: DTypeLike,
        sizes: Sequence[int],
        axes: Sequence[int],
        dtype: DTypeLike | None,
    ) -> None:
        self.file, self.stored = file, np.dtype(stored)
        self.sizes, self.axes = tuple(sizes), tuple(axes)
        shape = [sizes[axis] if axis >= 0 else 1 for axis in axes]
        # It is the compressed file that has to stay unchanged.
        source = file.source if isinstance(file, InflatedFile) else file
        super().__init__([source], shape, stored if dtype is None else dtype)

    def _block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        """The stored array from `start` to `stop` along one axis."""
        raise NotImplementedError

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        axis = self.axes[0]
        block = self._block(axis, start, stop) if axis >= 0 else self._block(0, 0, self.sizes[0])
        with np.errstate(invalid="ignore", over="ignore"):
            return arranged(block, self.axes)[..., columns].astype(self.dtype, copy=False)


class ContiguousReader(_ArrayReader):
    """An array of `sizes` in C order from `offset`, shown with its `axes` in another order."""

    def __init__(
        self,
        file: File,
        offset: int,
        stored: DTypeLike,
        sizes: Sequence[int],
        axes: Sequence[int],
        dtype: DTypeLike | None = None,
    ) -> None:
        super().__init__(file, stored, sizes, axes, dtype)
        self.offset = offset

    def _block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        before, after = self.sizes[:axis], self.sizes[axis + 1 :]
        step = math.prod(after) * self.stored.itemsize
        first, size = self.offset + start * step, (stop - start) * step
        data: Any
        if math.prod(before) == 1:
            data = self.file.read(first, first + size)
        else:
            firsts = first + np.arange(math.prod(before)) * self.sizes[axis] * step
            data = b"".join(self.file.read_ranges(firsts, firsts + size))
        return np.frombuffer(data, self.stored).reshape(*before, stop - start, *after)


class ChunkedReader(_ArrayReader):
    """An HDF5 dataset, from a table of its chunks.

    h5py decodes under one lock and asks for a chunk at a time; this uses every core, and fetches
    a window in one request.
    """

    def __init__(
        self,
        file: File,
        chunks: NDArray[np.void],
        chunk_shape: Sequence[int],
        filters: Sequence[int],
        stored: DTypeLike,
        sizes: Sequence[int],
        axes: Sequence[int],
        dtype: DTypeLike,
    ) -> None:
        """`chunks` has a `CHUNK` at each place of the grid."""
        super().__init__(file, stored, sizes, axes, dtype)
        self.chunks, self.chunk_shape, self.filters = chunks, tuple(chunk_shape), tuple(filters)
        self.first_chunk = 0
        self.record_rows = chunk_shape[axes[0]] if axes[0] >= 0 else 1

    def _span(self, axis: int, start: int, stop: int) -> tuple[int, NDArray[np.void]]:
        low, high = start // self.chunk_shape[axis], -(-stop // self.chunk_shape[axis])
        return low, self.chunks.take(np.arange(low, high) - self.first_chunk, axis)

    def narrowed(self, start: int, stop: int) -> "ChunkedReader":
        if self.axes[0] < 0:
            return self
        part = copy.copy(self)
        part.first_chunk, part.chunks = self._span(self.axes[0], start, stop)
        return part

    def _block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        low, chunks = self._span(axis, start, stop)
        flat, shape = chunks.ravel(), self.chunk_shape
        pieces = self.file.read_ranges(flat["offset"], flat["offset"] + flat["size"])
        block = np.empty(np.multiply(chunks.shape, shape), self.stored)
        edges = [
            [slice(at * size, (at + 1) * size) for at in range(count)]
            for count, size in zip(chunks.shape, shape, strict=True)
        ]
        masks = flat["skipped_filters"].tolist()
        for place, piece, skipped in zip(product(*edges), pieces, masks, strict=True):
            block[place] = self._decoded(piece, skipped)
        wanted = [slice(size) for size in self.sizes]
        wanted[axis] = slice(start - low * shape[axis], stop - low * shape[axis])
        return block[tuple(wanted)]

    def _decoded(self, data: Any, skipped: int) -> NDArray[Any]:
        size = math.prod(self.chunk_shape) * self.stored.itemsize
        for place, code in reversed(list(enumerate(self.filters))):
            if skipped >> place & 1:
                continue
            if code == FLETCHER:
                data = data[:-4]
            elif code == DEFLATE:
                data = self._inflated(data, size + 8)
            else:
                whole = len(data) - len(data) % self.stored.itemsize
                planes = np.frombuffer(data, np.uint8, whole).reshape(self.stored.itemsize, -1)
                data = planes.T.tobytes() + bytes(data[whole:])
        if len(data) != size:
            raise damaged(self.file, f"a chunk of {size:,} bytes holds {len(data):,}")
        return np.frombuffer(data, self.stored).reshape(self.chunk_shape)

    def _inflated(self, data: Any, most: int) -> bytes:
        stream = zlib.decompressobj()
        try:
            inflated = stream.decompress(data, most)
        except zlib.error as error:
            raise damaged(self.file, f"a chunk does not inflate ({error})") from None
        if not stream.eof:
            raise damaged(self.file, "a compressed chunk does not end where it should")
        return inflated
