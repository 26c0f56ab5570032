"""Lazy readers of the numeric arrays in MAT files.

Each takes the `sizes` of the array as it is stored, in C order, and the stored `axes` in the order
in which they are wanted. The first wanted axis gives the rows. A negative axis is a new one of
length 1, because MATLAB does not store trailing axes of length 1.
"""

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
from xneuro.parsers.matlab.nodes import damage_error

# HDF5's numbers for the filters that MAT files use.
DEFLATE = 1
SHUFFLE = 2
FLETCHER = 3

CHUNK = np.dtype([("offset", "i8"), ("size", "i8"), ("skipped_filters", "u4")])


def arrange_axes(block: NDArray[Any], axes: Sequence[int]) -> NDArray[Any]:
    """`block` with its axes in the order `axes`. Those that are not listed must have length 1."""
    listed = [axis for axis in axes if axis >= 0]
    others = [axis for axis in range(block.ndim) if axis not in listed]
    shape = _arrange_shape(block.shape, axes)
    return block.transpose(listed + others).reshape(shape)


def _arrange_shape(sizes: Sequence[int], axes: Sequence[int]) -> list[int]:
    shape = []
    for axis in axes:
        if axis >= 0:
            shape.append(sizes[axis])
        else:
            shape.append(1)
    return shape


class _ArrayReader(Reader):
    """Reads a stored MATLAB array with its axes in the order `axes`.

    A subclass knows how the file lays the array out, and implements `_read_block`.
    """

    def __init__(
        self,
        file: File,
        stored: DTypeLike,
        sizes: Sequence[int],
        axes: Sequence[int],
        dtype: DTypeLike | None,
    ) -> None:
        self.file = file
        self.stored = np.dtype(stored)
        self.sizes = tuple(sizes)
        self.axes = tuple(axes)
        if dtype is None:
            dtype = stored
        # It is the compressed file that has to stay unchanged.
        source = file
        if isinstance(file, InflatedFile):
            source = file.source
        super().__init__([source], _arrange_shape(sizes, axes), dtype)

    def _read_block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        """The stored array from `start` to `stop` along one axis."""
        raise NotImplementedError

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        row_axis = self.axes[0]
        if row_axis >= 0:
            block = self._read_block(row_axis, start, stop)
        else:
            # The whole array is the only row.
            block = self._read_block(0, 0, self.sizes[0])
        selected = arrange_axes(block, self.axes)[..., columns]
        with np.errstate(invalid="ignore", over="ignore"):
            return selected.astype(self.dtype, copy=False)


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

    def _read_block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        outer_shape = self.sizes[:axis]
        inner_shape = self.sizes[axis + 1 :]
        row_bytes = math.prod(inner_shape) * self.stored.itemsize
        first_byte = self.offset + start * row_bytes
        size = (stop - start) * row_bytes

        # The wanted rows lie together once for each index of the outer axes.
        range_count = math.prod(outer_shape)
        data: Any
        if range_count == 1:
            data = self.file.read(first_byte, first_byte + size)
        else:
            stride = self.sizes[axis] * row_bytes
            starts = first_byte + np.arange(range_count) * stride
            data = b"".join(self.file.read_ranges(starts, starts + size))
        values = np.frombuffer(data, self.stored)
        return values.reshape(*outer_shape, stop - start, *inner_shape)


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
        self.chunks = chunks
        self.chunk_shape = tuple(chunk_shape)
        self.filters = tuple(filters)
        # A narrowed reader keeps only the part of the table from this chunk on.
        self.first_chunk = 0
        self.record_rows = _arrange_shape(chunk_shape, axes)[0]

    def _select_chunks(self, axis: int, start: int, stop: int) -> tuple[int, NDArray[np.void]]:
        """The index of the first chunk that holds these rows, and the table of all that do."""
        length = self.chunk_shape[axis]
        first = start // length
        end = (stop + length - 1) // length
        indices = np.arange(first, end) - self.first_chunk
        return first, self.chunks.take(indices, axis)

    def narrowed(self, start: int, stop: int) -> "ChunkedReader":
        if self.axes[0] < 0:
            return self
        part = copy.copy(self)
        part.first_chunk, part.chunks = self._select_chunks(self.axes[0], start, stop)
        return part

    def _read_block(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        first_chunk, chunks = self._select_chunks(axis, start, stop)
        table = chunks.ravel()
        pieces = self.file.read_ranges(table["offset"], table["offset"] + table["size"])

        slices_by_axis = []
        for count, length in zip(chunks.shape, self.chunk_shape, strict=True):
            starts = range(0, count * length, length)
            slices_by_axis.append([slice(low, low + length) for low in starts])
        targets = product(*slices_by_axis)

        block = np.empty(np.multiply(chunks.shape, self.chunk_shape), self.stored)
        skip_masks = table["skipped_filters"].tolist()
        for target, piece, skip_mask in zip(targets, pieces, skip_masks, strict=True):
            block[target] = self._decode_chunk(piece, skip_mask)

        # Chunks at the edges reach past the array, and past the wanted rows.
        wanted = [slice(size) for size in self.sizes]
        first_row = first_chunk * self.chunk_shape[axis]
        wanted[axis] = slice(start - first_row, stop - first_row)
        return block[tuple(wanted)]

    def _decode_chunk(self, data: Any, skip_mask: int) -> NDArray[Any]:
        """Undo the filters, the last one first. `skip_mask` has a bit for each that was skipped."""
        size = math.prod(self.chunk_shape) * self.stored.itemsize
        for index in reversed(range(len(self.filters))):
            if skip_mask & (1 << index):
                continue
            code = self.filters[index]
            if code == FLETCHER:
                data = data[:-4]
            elif code == DEFLATE:
                data = self._inflate(data, size + 8)
            else:
                data = _unshuffle(data, self.stored.itemsize)
        if len(data) != size:
            raise damage_error(self.file, f"a chunk has {len(data):,} bytes, not {size:,}")
        return np.frombuffer(data, self.stored).reshape(self.chunk_shape)

    def _inflate(self, data: Any, most_bytes: int) -> bytes:
        stream = zlib.decompressobj()
        try:
            inflated = stream.decompress(data, most_bytes)
        except zlib.error as error:
            raise damage_error(self.file, f"a chunk cannot be decompressed ({error})") from None
        if not stream.eof:
            raise damage_error(self.file, "a compressed chunk does not end where it should")
        return inflated


def _unshuffle(data: Any, item_bytes: int) -> bytes:
    """Undo HDF5's shuffle, which stores all first bytes, then all second bytes, and so on."""
    shuffled_bytes = len(data) - len(data) % item_bytes
    planes = np.frombuffer(data, np.uint8, shuffled_bytes).reshape(item_bytes, -1)
    remainder = bytes(data[shuffled_bytes:])
    return planes.T.tobytes() + remainder
