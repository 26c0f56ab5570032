"""Reading the samples of signals that share a rate.

Each record holds a stretch of one signal, then the same stretch of the next. The wanted records
are read as one range of bytes, and numpy's strides then pick the signals out without a loop.

numpy has no 24-bit type. A BDF sample is therefore read as 32 bits, together with the byte before
it. Shifting that byte out gives the sample, with its sign.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.readers import Columns, Reader
from xneuro.formats.edf.header import EdfHeader, Signal

_LARGE_RECORD_BYTES = 2**18
_DTYPES = {"EDF": np.int16, "BDF": np.int32}


class SampleReader(Reader):
    """The stored integers of some signals, as `(time, channel)`."""

    column_major = True

    def __init__(self, header: EdfHeader, signals: Sequence[Signal]) -> None:
        self.record_rows = signals[0].samples
        self.data_start = header.data_start
        self.record_bytes = header.record_bytes
        self.width = header.sample_bytes
        self.offsets = np.array([signal.offset for signal in signals], np.int64)
        shape = (header.records * self.record_rows, len(signals))
        row_bytes = self.record_bytes / self.record_rows
        super().__init__([header.file], shape, _DTYPES[header.family], row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        records = range(start // self.record_rows, math.ceil(stop / self.record_rows))
        skipped = records.start * self.record_rows
        read = self._read_whole_records
        if self.record_bytes > _LARGE_RECORD_BYTES:
            read = self._read_pieces
        block = read(records, start - skipped, stop - skipped, self.offsets[columns])
        if self._lead_bytes:
            block = block >> 8
        return block.T

    def _read_whole_records(
        self, records: range, start: int, stop: int, offsets: NDArray[np.int64]
    ) -> NDArray[Any]:
        """Rows `start` to `stop` of some records, as `(channel, time)`, from one byte range."""
        lowest = int(offsets.min())
        spread = int(offsets.max()) - lowest
        begin = self.data_start + records.start * self.record_bytes + lowest
        size = (len(records) - 1) * self.record_bytes + spread + self.record_rows * self.width
        data = self.files[0].read(begin - self._lead_bytes, begin + size)

        # This view has a signal at every possible offset. Only the wanted ones are copied.
        shape = (spread // self.width + 1, len(records), self.record_rows)
        every_offset = self._view(data, shape, (self.width, self.record_bytes, self.width))
        wanted = every_offset[(offsets - lowest) // self.width]
        return wanted.reshape(len(offsets), -1)[:, start:stop]

    def _read_pieces(
        self, records: range, start: int, stop: int, offsets: NDArray[np.int64]
    ) -> NDArray[Any]:
        """The same, from a range for each signal and record. A record may be the whole file."""
        first_rows = np.arange(len(records)) * self.record_rows
        record_starts = self.data_start + np.array(records, np.int64) * self.record_bytes
        signal_starts = record_starts + offsets[:, None]
        starts = signal_starts + self.width * np.clip(start - first_rows, 0, self.record_rows)
        stops = signal_starts + self.width * np.clip(stop - first_rows, 0, self.record_rows)
        pieces = self.files[0].read_ranges(starts.ravel(), stops.ravel())
        data = b"".join([bytes(self._lead_bytes), *pieces])
        rows = stop - start
        return self._view(data, (len(offsets), rows), (rows * self.width, self.width))

    @property
    def _lead_bytes(self) -> int:
        """The bytes that are read before each sample: 1 in BDF, and 0 in EDF."""
        return self.dtype.itemsize - self.width

    def _view(self, data: bytes, shape: tuple[int, ...], strides: tuple[int, ...]) -> NDArray[Any]:
        return np.ndarray(shape, self.dtype.newbyteorder("<"), data, strides=strides)
