"""The one thing a format implements to give lazy data: decoding a range of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from xneuro.core.files.reading import File
from xneuro.core.files.threads import REQUESTS, map_threads

Columns = slice | NDArray[np.intp]
"""An index into the last axis: a slice, or positions in any order."""


def as_slice(positions: NDArray[np.intp]) -> Columns:
    """`positions` as a slice if they follow each other, since that selects without copying."""
    if len(positions) and np.all(np.diff(positions) == 1):
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


class Reader(ABC):
    """An array as its file stores it. Rows (samples, spikes or trials) run along the first axis.

    A reader is immutable, picklable and safe to call from several threads. Where samples are
    missing, it has a floating-point `dtype` and gives NaN for them.
    """

    record_rows: int = 1
    """Blocks and chunks begin at multiples of this."""

    block_bytes: int = 2**21
    """The fewest bytes of a local file that this reader decodes well at once."""

    holds_gil: bool = False
    """Whether `read` holds the GIL throughout, so that threads would only slow it."""

    column_major: bool = False
    """Whether the last two axes are stored the other way round. The result keeps that layout."""

    def __init__(
        self,
        files: Iterable[File],
        shape: Sequence[int],
        dtype: DTypeLike,
        row_bytes: float | None = None,
    ) -> None:
        """`row_bytes` is how much of the files one row spans, if that is more than its own size."""
        self.files = tuple(files)
        self.shape = tuple(int(size) for size in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.row_bytes = row_bytes or prod(self.shape[1:]) * self.dtype.itemsize

    @abstractmethod
    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        """What `stored[start:stop][..., columns]` would be, with `start < stop`.

        The result may be a read-only view, of any byte order and strides.
        """

    def narrowed(self, start: int, stop: int) -> "Reader":
        """A reader for a task that needs only these rows, under the same row numbers.

        A reader that holds a large index returns a copy with just that part of it.
        """
        return self

    def __dask_tokenize__(self) -> object:
        from dask.tokenize import normalize_token

        return type(self).__qualname__, normalize_token(vars(self))


class RecordReader(Reader):
    """Rows of one fixed size, back to back: interleaved samples, or one field of a record."""

    def __init__(
        self, file: File, offset: int, rows: int, record: DTypeLike, field: str | None = None
    ) -> None:
        """`record` is one row, such as `("<i2", (channels,))`, or a structure that has `field`."""
        self.offset = offset
        self.record = np.dtype(record)
        self.field = field
        row = self.record
        if field is not None:
            row = self.record[field]
        super().__init__([file], (rows, *row.shape), row.base, self.record.itemsize)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        size = self.record.itemsize
        data = self.files[0].read(self.offset + start * size, self.offset + stop * size)
        records = np.frombuffer(data, self.record)
        if self.field is not None:
            records = records[self.field]
        return records[..., columns]


class ColumnReader(Reader):
    """Channels that are stored apart, side by side. A short channel ends in NaN."""

    column_major = True

    def __init__(self, channels: Sequence[Reader]) -> None:
        """Each of `channels` is one-dimensional."""
        self.channels = tuple(channels)
        lengths = [channel.shape[0] for channel in channels]
        dtype = np.result_type(*{channel.dtype for channel in channels})
        if min(lengths) < max(lengths):
            dtype = np.promote_types(dtype, np.float32)
        files = {id(file): file for channel in channels for file in channel.files}
        super().__init__(files.values(), (max(lengths), len(channels)), dtype)
        self.block_bytes = max(Reader.block_bytes, 2**17 * len(channels))

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        chosen = np.arange(len(self.channels))[columns]
        block = np.empty((len(chosen), stop - start), self.dtype)

        def fill(place: int) -> None:
            channel = self.channels[chosen[place]]
            present = max(min(stop, channel.shape[0]) - start, 0)
            if present:
                block[place, :present] = channel.read(start, start + present, slice(None))
            if present < stop - start:
                block[place, present:] = np.nan

        threads = REQUESTS
        if all(file.local for file in self.files):
            threads = 1
        map_threads(fill, range(len(chosen)), threads)
        return block.T


class MemoryReader(Reader):
    """Values that had to be decoded whole."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self.first = 0  # The row that `values` begins with.
        super().__init__([], values.shape, values.dtype)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.values[start - self.first : stop - self.first][..., columns]

    def narrowed(self, start: int, stop: int) -> "MemoryReader":
        part = MemoryReader(self.read(start, stop, slice(None)))
        part.shape = self.shape
        part.first = start
        return part
