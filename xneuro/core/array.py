"""The one lazy array: indexing, scaling and threads over any format's reader."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray

from xneuro.core.compat import read_outer
from xneuro.core.compat import source_of as source_of
from xneuro.core.files import require_unchanged
from xneuro.core.readers import Columns, Reader, as_slice
from xneuro.core.scaling import Scale
from xneuro.core.threads import map_threads

CHUNK_BYTES = 2**25
"""The most that a chunk holds, and the most of a file that it spans."""

_CHUNK_ROWS = 2**22

_BLOCK_BYTES = 2**22
"""About how much of a local file to decode at once. With less, threads wait for Python's lock;
with more, the work leaves the CPU's cache."""

_Rows = range | NDArray[np.intp]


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
        shape = self.reader.shape
        return shape if self.columns is None else (*shape[:-1], len(self.columns))

    @property
    def ndim(self) -> int:
        return len(self.reader.shape)

    @property
    def chunk_rows(self) -> int:
        """How many rows make a good dask chunk."""
        return self._rows_in(CHUNK_BYTES)

    def narrowed(self, start: int, stop: int) -> "LazyArray":
        reader = self.reader.narrowed(start, stop)
        return self if reader is self.reader else replace(self, reader=reader)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        picks = [_positions(part, size) for part, size in zip(key, self.shape, strict=True)]
        rows, order = _rising(picks[0])
        values = self._read(rows, picks[1:])[order]
        scalar = [not isinstance(part, slice) and not np.ndim(part) for part in key]
        return np.asarray(values[tuple(0 if drop else slice(None) for drop in scalar)])

    def _rows_in(self, size: int) -> int:
        row_bytes = max(self.reader.row_bytes, prod(self.shape[1:]) * self.dtype.itemsize, 1)
        rows, record = min(max(int(size / row_bytes), 1), _CHUNK_ROWS), self.reader.record_rows
        if record * row_bytes > CHUNK_BYTES:
            record = 1  # A record can be the whole recording, and is then no unit to read in.
        # A round number of records lets a store cut each chunk into equal parts.
        unit = record * (32 if rows >= 64 * record else 1)
        return max(rows // unit, 1) * unit

    def _read(self, rows: _Rows, others: list[_Rows]) -> NDArray[Any]:
        reader = self.reader
        shape = (len(rows), *map(len, others))
        if reader.column_major and others:
            out = np.empty((*shape[:-2], shape[-1], shape[-2]), self.dtype).swapaxes(-1, -2)
        else:
            out = np.empty(shape, self.dtype)
        if not out.size:
            return out
        columns: Columns = slice(None)
        if others:
            chosen = np.asarray(others[-1]) if self.columns is None else self.columns[others[-1]]
            columns = as_slice(chosen)
        decode = None if self.scale is None else self.scale[columns].decoder(self.dtype)

        def fill(part: slice) -> None:
            wanted = rows[part]
            start, stop = int(wanted[0]), int(wanted[-1]) + 1
            stored = reader.read(start, stop, columns)
            if len(stored) != stop - start:
                raise RuntimeError(f"{type(reader).__name__} gave the wrong number of rows")
            stored = stored[:: wanted.step] if isinstance(wanted, range) else stored[wanted - start]
            for axis, pick in enumerate(others[:-1], 1):
                if not isinstance(pick, range) or pick != range(stored.shape[axis]):
                    stored = stored.take(pick, axis)
            if decode is None:
                out[part] = stored
            else:
                decode(stored, out[part])

        local = all(file.local for file in reader.files)
        size = max(reader.block_bytes, _BLOCK_BYTES) if local else CHUNK_BYTES
        block = self._rows_in(min(size, CHUNK_BYTES))
        map_threads(fill, _by_block(rows, block), 1 if local and reader.holds_gil else None)
        if not local:
            require_unchanged(reader.narrowed(int(rows[0]), int(rows[-1]) + 1).files)
        return out


class XarrayAdapter(BackendArray):
    """A `LazyArray` as xarray's backend interface wants it."""

    def __init__(self, values: LazyArray) -> None:
        self.values = values
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return read_outer(key, self.shape, self.values.__getitem__)

    def __deepcopy__(self, memo: object) -> "XarrayAdapter":
        return self


def _positions(key: Any, size: int) -> _Rows:
    if isinstance(key, slice):
        return range(size)[key]
    positions = np.atleast_1d(np.asarray(key, np.intp))
    if np.any((positions < -size) | (positions >= size)):
        raise IndexError(f"an index is out of bounds for an axis of size {size}")
    return np.where(positions < 0, positions + size, positions)


def _rising(rows: _Rows) -> tuple[_Rows, Any]:
    """The rows in the file's order, and the index that restores the order asked for."""
    if isinstance(rows, range):
        order = slice(None, None, 1 if rows.step > 0 else -1)
        return rows[order], order
    if np.all(np.diff(rows) >= 0):
        return rows, slice(None)
    return np.unique(rows, return_inverse=True)


def _by_block(rows: _Rows, block: int) -> Iterator[slice]:
    """Slices of `rows` that each lie in one block. Blocks with no wanted row are passed over."""
    done = 0
    while done < len(rows):
        edge = (int(rows[done]) // block + 1) * block
        if isinstance(rows, range):
            end = len(range(rows.start, min(edge, rows.stop), rows.step))
        else:
            end = int(np.searchsorted(rows, edge))
        yield slice(done, end)
        done = end
