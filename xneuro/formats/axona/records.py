"""The frame around every data file: a header, `data_start`, records, `data_end`."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model.readers import RecordReader
from xneuro.formats.axona.header import read_head

_END = b"\r\ndata_end\r\n"
_END_AT_TAIL = re.compile(rb"\r?\ndata_end[\r\n]*\x00*\Z")


class DataFile:
    """A file of fixed-size records under a header."""

    def __init__(self, file: File, overrides: Mapping[str, Any] | None = None) -> None:
        header, start = read_head(file)
        if start is None:
            if not file.size:
                raise FormatError(f"{file}: the file is empty")
            raise FormatError(
                f"{file}: there is no data_start line. The file is cut short, or is not Axona's"
            )
        self.file = file
        self.start = start
        self.header = header.with_overrides(overrides)

    def positive(self, key: str, default: float | None = None) -> float:
        """A number that the records cannot be read without."""
        if key not in self.header and default is not None:
            return default
        value = self.header.number(key, default=math.nan)
        if not 1e-9 < value < 1e12:
            found = "missing"
            if key in self.header:
                found = repr(self.header[key])
            raise FormatError(f"{self.file}: {key} is {found}, but it must be a positive number")
        return value

    def one_of(self, key: str, known: Collection[int], default: int) -> int:
        """A number that decides the layout, and so must be one of the `known` values."""
        value = self.positive(key, default)
        if value not in known:
            raise FormatError(f"{self.file}: {key} is {self.header[key]!r}, an unknown layout")
        return int(value)

    def stated(self, key: str) -> int | None:
        """The header's count of records, unless a crash has left it blank."""
        count = self.header.number(key, default=-1.0)
        if not 0 <= count < math.inf:
            return None
        return int(count)

    def count(self, record_bytes: int, key: str | None = None) -> int:
        """How many records to read: the lesser of those present and those stated under `key`."""
        size, has_end_marker = self._measure_data()
        present, spare = divmod(size, record_bytes)
        stated = None
        if key is not None:
            stated = self.stated(key)
        count = present
        if stated is not None:
            count = min(stated, present)
        if has_end_marker and spare and stated is not None and stated > present:
            raise FormatError(
                f"{self.file}: bytes are missing from the middle, so the records cannot be told "
                "apart. A transfer in text mode does this. Copy the file again as binary"
            )

        faults = []
        if not has_end_marker:
            faults.append("there is no end marker")
        if spare:
            faults.append(f"{spare} bytes are not a whole record")
        if key is not None and stated != present:
            faults.append(f"{key} is {self.header.get(key) or 'blank'} for {present} records")
        if faults:
            warn(f"{self.file}: {'; '.join(faults)}. Read {count} records")
        return count

    def _measure_data(self) -> tuple[int, bool]:
        """The bytes between the header and the end marker, and whether that marker is whole."""
        size = self.file.size - self.start
        tail_start = max(self.file.size - 64, self.start)
        tail = self.file.read(tail_start, self.file.size)
        end = _END_AT_TAIL.search(tail)
        if end:
            return size - len(end[0]), True
        # The file may stop inside the marker. Its first two bytes could as well be data.
        for length in reversed(range(3, len(_END))):
            if tail.endswith(_END[:length]):
                return size - length, False
        return size, False

    def reader(self, count: int, record: DTypeLike, field: str | None = None) -> RecordReader:
        """A lazy reader of the first `count` records, or of one field of them."""
        return RecordReader(self.file, self.start, count, record, field)

    def records(self, count: int, record: np.dtype[Any]) -> Any:
        """All the records of a small file."""
        data = self.file.read(self.start, self.start + count * record.itemsize)
        return np.frombuffer(data, record)


def spike_record(data: DataFile) -> np.dtype[Any]:
    """One spike of a tetrode file: for each of four wires, a tick and then its samples."""
    data.one_of("num_chans", (4,), 4)
    data.one_of("bytes_per_timestamp", (4,), 4)
    data.one_of("bytes_per_sample", (1,), 1)
    length = data.one_of("samples_per_spike", range(1, 2**12), 50)
    wire = np.dtype([("tick", ">u4"), ("samples", "i1", (length,))])
    return np.dtype((wire, (4,)))
