"""Binary data files."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.formats.brainvision.header import COMMON, BrainVisionHeader

_BINARY = "Binary Infos"
_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


class VectorizedReader(Reader):
    """Reads a file that holds all of one channel, then all of the next."""

    column_major = True

    def __init__(
        self, file: File, offset: int, shape: tuple[int, int], stored: np.dtype[Any]
    ) -> None:
        self.offset = offset
        self.stored = stored
        super().__init__([file], shape, stored)
        self.block_bytes = max(2**22, 2**15 * shape[1])

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        rows, channels = self.shape
        size = self.stored.itemsize
        first_values = np.arange(channels)[columns] * rows + start
        starts = self.offset + first_values * size
        data = b"".join(self.files[0].read_ranges(starts, starts + (stop - start) * size))
        return np.frombuffer(data, self.stored).reshape(len(starts), -1).T


def make_binary_reader(header: BrainVisionHeader, file: File, vectorized: bool) -> Reader:
    """A reader of the stored numbers, as `(time, channel)`."""
    stored = _find_stored_type(header)
    channels = len(header.names)
    for key in ("ChannelOffset", "SegmentHeaderSize"):
        if header.count(_BINARY, key):
            raise FormatError(f"{header.file}: xneuro cannot read data with a {key}")
    offset = header.count(_BINARY, "DataOffset")
    size = file.size - offset - header.count(_BINARY, "TrailerSize")
    if size < 0:
        raise FormatError(
            f"{file}: the file is shorter than its DataOffset and TrailerSize. It is cut short, or "
            "belongs to another header"
        )
    row_bytes = (channels + header.extra_columns) * stored.itemsize
    rows, spare = divmod(size, row_bytes)

    if not vectorized:
        warn_of_length(header, file, rows, spare)
        record: Any = {
            "names": ["samples"],
            "formats": [(stored, (channels,))],
            "itemsize": row_bytes,
        }
        return RecordReader(file, offset, rows, np.dtype(record), "samples")

    stated = header.count(COMMON, "DataPoints")
    if spare or stated not in (0, rows):
        wanted = "a whole number of samples"
        if stated:
            wanted = f"DataPoints={stated}"
        raise FormatError(
            f"{file}: {size:,} bytes do not match {wanted} for {channels} channels. They are "
            "stored one after another, so it is not known where each begins. The file is cut "
            "short, or belongs to another header"
        )
    return VectorizedReader(file, offset, (rows, channels), stored)


def warn_of_length(header: BrainVisionHeader, file: File, rows: int, spare: int) -> None:
    """Warn if the file's size is odd. It is trusted over `DataPoints`, which can be wrong."""
    faults = []
    stated = header.count(COMMON, "DataPoints")
    if stated not in (0, rows):
        faults.append(f"DataPoints is {stated}")
    if spare:
        faults.append(f"the last {spare} bytes make no whole sample")
    if not faults and not rows:
        faults.append("the file is empty")
    if faults:
        warn(f"{file}: {' and '.join(faults)}. The {rows} samples in the file are read.")


def _find_stored_type(header: BrainVisionHeader) -> np.dtype[Any]:
    """The type of the stored numbers, with its byte order."""
    if not header.text(_BINARY, "BinaryFormat"):
        warn(f"{header.file}: BinaryFormat is missing, so the format's default, INT_16, is used.")
    code = _TYPES[header.choice(_BINARY, "BinaryFormat", tuple(_TYPES), "INT_16")]
    is_big_endian = header.choice(_BINARY, "UseBigEndianOrder", ("NO", "YES"), "NO") == "YES"
    # The format applies the byte order to integers alone.
    if is_big_endian and code != "f4":
        return np.dtype(f">{code}")
    return np.dtype(f"<{code}")
