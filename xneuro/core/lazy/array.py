"""The one lazy array: indexing, scaling and threads over any format's reader."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray

from xneuro.core.compat import read_outer
from xneuro.core.compat import source_of as source_of
from xneuro.core.files import limits
from xneuro.core.files.reading import require_unchanged
from xneuro.core.files.threads import map_threads
from xneuro.core.model.readers import Columns, Reader, as_slice
from xneuro.core.model.scaling import Decoder, Scale

CHUNK_BYTES = 2**25
"""The most that a chunk holds, and the most of a file that it spans."""

_CHUNK_ROWS = 2**22

_BLOCK_BYTES = 2**22
"""About how much of a local file to decode at once. With less, threads wait for the GIL.
With more, the work does not fit in the CPU's cache."""

_Rows = range | NDArray[np.intp]

_LAST_DECODERS: "WeakKeyDictionary[LazyArray, tuple[slice | bytes, Decoder]]" = WeakKeyDictionary()
"""The columns that each array read last, and their decoder. Making a decoder takes as long as
reading a short window. It is not kept in the array itself, which must stay picklable."""


@dataclass(frozen=True, eq=False)
class LazyArray:
    """The values of a reader. Each axis takes an integer, a slice or an array, independently."""

    reader: Reader
    dtype: np.dtype[Any]
    scale: Scale | None = None
    columns: NDArray[np.intp] | None = None
    """The part of the reader's last axis that this array shows. `scale` covers all of it."""

    @property
    def shape(self) -> tuple[int, ...]:
        if self.columns is None:
            return self.reader.shape
        return (*self.reader.shape[:-1], len(self.columns))

    @property
    def ndim(self) -> int:
        return len(self.reader.shape)

    @property
    def chunk_rows(self) -> int:
        """How many rows make a good dask chunk."""
        return self._rows_in(CHUNK_BYTES)

    def narrowed(self, start: int, stop: int) -> "LazyArray":
        """An array of the same shape that need only be able to read these rows."""
        reader = self.reader.narrowed(start, stop)
        if reader is self.reader:
            return self
        return replace(self, reader=reader)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        picks = [_positions(part, size) for part, size in zip(key, self.shape, strict=True)]
        rows, order = _in_file_order(picks[0])
        values = self._read(rows, picks[1:])[order]
        if not any(map(_is_scalar, key)):
            return values
        drop_scalar_axes = tuple(0 if _is_scalar(part) else slice(None) for part in key)
        return np.asarray(values[drop_scalar_axes])

    def _rows_in(self, size: int) -> int:
        """About how many rows take `size` bytes, in whole records where that is possible."""
        decoded_row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        row_bytes = max(self.reader.row_bytes, decoded_row_bytes, 1)
        rows = min(max(int(size / row_bytes), 1), _CHUNK_ROWS)

        unit = self.reader.record_rows
        if unit * row_bytes > CHUNK_BYTES:
            unit = 1  # A record can be the whole recording, which is too much to read at once.
        if rows >= 64 * unit:
            unit *= 32  # A round number of records lets a store cut each chunk into equal parts.
        return max(rows // unit, 1) * unit

    def _read(self, rows: _Rows, others: list[_Rows]) -> NDArray[Any]:
        """The values of some increasing rows. `others` selects along each further axis."""
        reader = self.reader
        out = self._allocate((len(rows), *map(len, others)))
        if not out.size:
            return out
        columns = self._reader_columns(others)
        decode = self._decoder(columns)

        def fill(part: slice) -> None:
            stored = self._read_block(rows[part], others[:-1], columns)
            if decode is None:
                out[part] = stored
            else:
                decode(stored, out[part])

        local = all(file.local for file in reader.files)
        block_bytes = CHUNK_BYTES
        if local:
            block_bytes = min(max(reader.block_bytes, _BLOCK_BYTES), CHUNK_BYTES)
        threads = 1 if local and reader.holds_gil else None
        blocks = list(_split_by_block(rows, self._rows_in(block_bytes)))
        if len(blocks) == 1:
            threads = 1
        map_threads(fill, blocks, threads)
        if not local:
            require_unchanged(reader.narrowed(int(rows[0]), int(rows[-1]) + 1).files)
        return out

    def _decoder(self, columns: Columns) -> Decoder | None:
        """The function that scales these columns, or None if the values are not scaled."""
        if self.scale is None:
            return None
        key = columns if isinstance(columns, slice) else columns.tobytes()
        last = _LAST_DECODERS.get(self)
        if last is None or last[0] != key:
            last = key, self.scale[columns].decoder(self.dtype)
            _LAST_DECODERS[self] = last
        return last[1]

    def _allocate(self, shape: tuple[int, ...]) -> NDArray[Any]:
        """An empty result with the memory layout of the file, which is the quickest to fill."""
        size = prod(shape) * self.dtype.itemsize
        if size > CHUNK_BYTES and size > limits.memory_bytes():
            raise MemoryError(
                f"Reading {shape[0]:,} rows at once would take {size / 1e9:.1f} GB. Select a part "
                "first, with sel(time=slice(a, b)), or open with chunks={} and work in chunks."
            )
        if self.reader.column_major and len(shape) > 1:
            swapped = (*shape[:-2], shape[-1], shape[-2])
            return np.empty(swapped, self.dtype).swapaxes(-1, -2)
        return np.empty(shape, self.dtype)

    def _reader_columns(self, others: list[_Rows]) -> Columns:
        """The selection along the last axis, in the reader's own numbering."""
        if not others:
            return slice(None)
        last = others[-1]
        if self.columns is None and isinstance(last, range) and last.step == 1:
            return slice(last.start, last.stop)
        if self.columns is None:
            return as_slice(np.asarray(last))
        return as_slice(self.columns[last])

    def _read_block(self, rows: _Rows, middle: list[_Rows], columns: Columns) -> NDArray[Any]:
        """The stored numbers of nearby rows. `middle` selects between the first and last axis."""
        start, stop = int(rows[0]), int(rows[-1]) + 1
        stored = self.reader.read(start, stop, columns)
        if len(stored) != stop - start:
            raise RuntimeError(f"{type(self.reader).__name__} gave the wrong number of rows")
        stored = stored[:: rows.step] if isinstance(rows, range) else stored[rows - start]
        for axis, pick in enumerate(middle, 1):
            whole_axis = isinstance(pick, range) and pick == range(stored.shape[axis])
            if not whole_axis:
                stored = stored.take(pick, axis)
        return stored


class XarrayAdapter(BackendArray):
    """A `LazyArray` as xarray's backend interface wants it."""

    def __init__(self, values: LazyArray) -> None:
        self.values = values
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return read_outer(key, self.shape, self.values.__getitem__)

    def __deepcopy__(self, memo: object) -> "XarrayAdapter":
        return self


def _is_scalar(key: Any) -> bool:
    """Whether `key` is a single position, which removes its axis."""
    return not isinstance(key, slice) and not np.ndim(key)


def _positions(key: Any, size: int) -> _Rows:
    """The positions, none negative, that `key` selects from an axis of this size."""
    if isinstance(key, slice):
        return range(size)[key]
    positions = np.atleast_1d(np.asarray(key, np.intp))
    if np.any((positions < -size) | (positions >= size)):
        raise IndexError(f"an index is out of bounds for an axis of size {size}")
    return np.where(positions < 0, positions + size, positions)


def _in_file_order(rows: _Rows) -> tuple[_Rows, Any]:
    """The rows in the file's order, and the index that restores the order asked for."""
    if isinstance(rows, range):
        order = slice(None, None, 1 if rows.step > 0 else -1)
        return rows[order], order
    if np.all(np.diff(rows) >= 0):
        return rows, slice(None)
    return np.unique(rows, return_inverse=True)


def _split_by_block(rows: _Rows, block: int) -> Iterator[slice]:
    """Slices of `rows` that each lie in one block. Blocks with no wanted row are skipped."""
    done = 0
    while done < len(rows):
        edge = (int(rows[done]) // block + 1) * block
        if isinstance(rows, range):
            end = len(range(rows.start, min(edge, rows.stop), rows.step))
        else:
            end = int(np.searchsorted(rows, edge))
        yield slice(done, end)
        done = end
