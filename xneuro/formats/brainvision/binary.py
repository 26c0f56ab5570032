"""Binary data files."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.formats.brainvision.header import COMMON, Header

_BINARY = "Binary Infos"
_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


class Vectorized(Reader):
    """All of one channel, then all of the next."""

    column_major = True

    def __init__(
        self, file: File, offset: int, shape: tuple[int, int], stored: np.dtype[Any]
    ) -> None:
        self.offset, self.stored = offset, stored
        super().__init__([file], shape, stored)
        self.block_bytes = max(2**22, 2**15 * shape[1])

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        size = self.stored.itemsize
        starts = self.offset + (np.arange(self.shape[1])[columns] * self.shape[0] + start) * size
        data = b"".join(self.files[0].read_ranges(starts, starts + (stop - start) * size))
        return np.frombuffer(data, self.stored).reshape(len(starts), -1).T


def binary_reader(header: Header, file: File, vectorized: bool) -> Reader:
    stored, channels = _stored_type(header), len(header.names)
    for key in ("ChannelOffset", "SegmentHeaderSize"):
        if header.count(_BINARY, key):
            raise FormatError(f"{header.file}: data with a {key} cannot be read")
    offset = header.count(_BINARY, "DataOffset")
    size = file.size - offset - header.count(_BINARY, "TrailerSize")
    if size < 0:
        raise FormatError(f"{file}: the file is shorter than its DataOffset and TrailerSize")
    frame = (channels + header.extra_columns) * stored.itemsize
    rows, spare = divmod(size, frame)
    stated = header.count(COMMON, "DataPoints")

    if vectorized:
        if spare or stated not in (0, rows):
            wanted = f"DataPoints={stated}" if stated else "a whole number of samples"
            raise FormatError(
                f"{file}: {size:,} bytes do not match {wanted} for {channels} channels. They are "
                "stored one after another, so it is not known where each begins; the file is cut "
                "short or is not this header's"
            )
        return Vectorized(file, offset, (rows, channels), stored)
    warn_of_length(header, file, rows, spare)
    record = {"names": ["samples"], "formats": [(stored, (channels,))], "itemsize": frame}
    return RecordReader(file, offset, rows, np.dtype(record), "samples")  # type: ignore[call-overload]


def warn_of_length(header: Header, file: File, rows: int, spare: int) -> None:
    """The size is trusted over `DataPoints`, which some exports get wrong."""
    faults = []
    if (stated := header.count(COMMON, "DataPoints")) not in (0, rows):
        faults.append(f"DataPoints is {stated}")
    if spare:
        faults.append(f"the last {spare} bytes make no whole sample")
    if faults or not rows:
        warn(f"{file}: {' and '.join(faults) or 'the file is empty'}; {rows} samples are read")


def _stored_type(header: Header) -> np.dtype[Any]:
    if not header.text(_BINARY, "BinaryFormat"):
        warn(
            f"{header.file}: there is no BinaryFormat, so the format's default, INT_16, is assumed"
        )
    code = _TYPES[header.choice(_BINARY, "BinaryFormat", tuple(_TYPES), "INT_16")]
    big = header.choice(_BINARY, "UseBigEndianOrder", ("NO", "YES"), "NO") == "YES"
    # The format applies the byte order to integers alone.
    return np.dtype(f"{'>' if big and code != 'f4' else '<'}{code}")
