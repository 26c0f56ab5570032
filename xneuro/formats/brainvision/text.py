"""ASCII data files: a line for each sample, or one long line for each channel.

With a line for each sample, the shared index of lines is enough. With a line for each channel, a
window lies in the middle of every line. One scan therefore numbers all fields of the file, and
notes the byte position of every 256th. A read starts at the noted position before its first field.
"""

import codecs
import math
import re
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.model.readers import ColumnReader, Columns, Reader
from xneuro.formats.brainvision.binary import warn_of_length
from xneuro.formats.brainvision.header import COMMON, BrainVisionHeader
from xneuro.parsers.numeric_text.lines import LineReader, TableFormat, index_lines
from xneuro.parsers.numeric_text.numbers import with_blanks
from xneuro.parsers.numeric_text.storage import iter_text_spans, read_characters, storage_of

_ASCII = "ASCII Infos"
_INDEX_STEP = 256
"""The index holds the position of one field in this many."""
_TAIL_BYTES = 256
_TAIL_FIELDS = 9

_CONTROLS_AS_BLANKS = bytes.maketrans(bytes(range(32)), b" " * 32)
_DECIMAL_COMMAS = re.compile(rb"\d,\d+[ \t;]+-?\d+,\d")


class _ChannelReader(Reader):
    """Reads successive fields of a file. `fields` are their numbers through all of its lines."""

    def __init__(
        self, file: File, storage: str, decimal: str, places: NDArray[np.int64], fields: range
    ) -> None:
        self.storage = storage
        self.decimal = decimal
        self.first_field = fields.start
        self.places = places
        self.first_place = 0
        super().__init__([file], (len(fields),), np.float64)

    def _find_places(self, start: int, stop: int) -> slice:
        """The part of `places` that encloses some fields."""
        low = (self.first_field + start) // _INDEX_STEP
        high = math.ceil((self.first_field + stop) / _INDEX_STEP)
        return slice(low - self.first_place, high - self.first_place + 1)

    def read_fields(self, start: int, stop: int) -> list[bytes]:
        """Some fields as they are written."""
        places = self.places[self._find_places(start, stop)]
        text = read_characters(self.files[0], self.storage, places[0], places[-1])
        fields = with_blanks(text, self.decimal).translate(_CONTROLS_AS_BLANKS).split()
        skipped = (self.first_field + start) % _INDEX_STEP
        return fields[skipped : skipped + stop - start]

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        try:
            return np.fromiter(map(float, self.read_fields(start, stop)), np.float64, stop - start)
        except ValueError as error:
            raise FormatError(
                f"{self.files[0]}: samples {start:,} to {stop:,} are not all numbers ({error})"
            ) from None

    def narrowed(self, start: int, stop: int) -> Self:
        needed = self._find_places(start, stop)
        part = copy(self)
        part.places = self.places[needed].copy()
        part.first_place = self.first_place + needed.start
        return part


class _AllChannelsReader(ColumnReader):
    """Reads the channels side by side. A task gets only its own part of the index."""

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy(self)
        part.channels = tuple(channel.narrowed(start, stop) for channel in self.channels)
        return part


def make_text_reader(header: BrainVisionHeader, file: File, vectorized: bool) -> Reader:
    """A reader of the numbers, as `(time, channel)`. Making it scans the file once."""
    layout = TableFormat(
        len(header.names),
        header.count(_ASCII, "SkipLines"),
        header.count(_ASCII, "SkipColumns"),
        header.choice(_ASCII, "DecimalSymbol", (".", ","), "."),
    )
    if vectorized:
        return _index_channel_lines(header, file, layout)
    return _index_sample_lines(header, file, layout)


def _index_sample_lines(header: BrainVisionHeader, file: File, layout: TableFormat) -> Reader:
    """The reader of a file with a line for each sample."""
    index = index_lines(file, layout)
    if index.rows and index.damaged == index.rows:
        raise FormatError(
            f"{file}: no line holds {layout.width} numbers. Check NumberOfChannels, SkipColumns "
            f"and DecimalSymbol in {header.file.name}"
        )
    index.warn_of_damage()
    rows = index.rows
    if index.open_ended and rows:
        tail = _read_tail(file, index.storage, index.places[-1])
        is_short = rows < header.count(COMMON, "DataPoints")
        if is_short or _ends_in_a_cut_number(file, tail, layout.decimal):
            rows -= 1
    warn_of_length(header, file, rows, 0)
    return LineReader(index, rows)


def _index_channel_lines(header: BrainVisionHeader, file: File, layout: TableFormat) -> Reader:
    """The reader of a file with a line for each channel."""
    storage = storage_of(file.head(16))
    if storage == "gzip":
        raise FormatError(f"{file}: this file is compressed with gzip. Unpack it first")
    decimal = layout.decimal or "."
    scan = partial(_scan_fields, file, storage, decimal)
    found = cached_scan(f"brainvision-fields {decimal}", [file], scan)
    tail = _read_tail(file, storage, found["places"][-1])
    # Read as separators, decimal commas would double each channel, and no count need show it.
    if decimal == "." and _DECIMAL_COMMAS.search(tail):
        raise FormatError(
            f"{file}: the numbers have decimal commas, but DecimalSymbol is a point. Correct it "
            f"in {header.file.name}"
        )
    line_starts = np.r_[0, found["line_ends"]][layout.skip_lines :]
    edges = np.unique(line_starts).tolist()  # An empty line has no fields, and drops out here.
    if len(edges) - 1 != len(header.names):
        raise FormatError(
            f"{file}: there are {max(len(edges) - 1, 0)} lines for {len(header.names)} channels. "
            "The file is cut short, or SkipLines is wrong"
        )

    make_reader = partial(_ChannelReader, file, storage, decimal, found["places"])
    spans = []
    for name, (first, end) in zip(header.names, pairwise(edges), strict=True):
        skipped = _count_name_fields(make_reader(range(first, end)), name, layout.skip_columns)
        spans.append(range(first + skipped, end))
    lengths = set(map(len, spans))
    if len(lengths) > 1:
        raise FormatError(
            f"{file}: the channels have from {min(lengths):,} to {max(lengths):,} samples. "
            "The file is cut short or damaged"
        )
    if found["open_ended"] and _ends_in_a_cut_number(file, tail, decimal):
        spans = [span[:-1] for span in spans]
    warn_of_length(header, file, len(spans[0]), 0)
    return _AllChannelsReader([make_reader(span) for span in spans])


def _count_name_fields(line: _ChannelReader, name: str, columns: int) -> int:
    """How many fields precede the samples. A name with blanks is one column but several fields."""
    words = name.encode().split()
    may_be_split = columns > 0 and 1 < len(words) <= line.shape[0]
    if may_be_split and line.read_fields(1, len(words)) == words[1:]:
        return columns + len(words) - 1
    return columns


def _scan_fields(file: File, storage: str, decimal: str) -> Arrays:
    """The positions of some fields and of the end, and how many fields precede each line's end."""
    places, line_ends = [], []
    bytes_before = 0
    fields_before = 0
    last_byte = ord(" ")
    for span in iter_text_spans(file, storage):
        if not bytes_before and span.startswith(codecs.BOM_UTF8):
            span = b"   " + span[3:]
        # With the last byte of the span before, a field or a CRLF can cross between spans.
        codes = np.frombuffer(bytes([last_byte]) + with_blanks(span, decimal), np.uint8)
        is_filled = codes > ord(" ")
        field_starts = np.flatnonzero(is_filled[1:] & ~is_filled[:-1])
        is_cr = codes == ord("\r")
        is_break = is_cr[1:] | (codes[1:] == ord("\n"))
        breaks = np.flatnonzero(is_break & ~is_cr[:-1])

        first_indexed = -fields_before % _INDEX_STEP
        places.append(bytes_before + field_starts[first_indexed::_INDEX_STEP])
        line_ends.append(fields_before + np.searchsorted(field_starts, breaks))
        line_count = sum(map(len, line_ends))
        limits.require_at_most(line_count, 4 * limits.CHANNELS, "the line count", file)
        bytes_before += len(span)
        fields_before += len(field_starts)
        last_byte = int(codes[-1])
    return {
        "places": np.concatenate([*places, [bytes_before]]),
        "line_ends": np.concatenate([*line_ends, [fields_before]]),
        "open_ended": np.array(last_byte > ord(" ")),
    }


def _read_tail(file: File, storage: str, size: int) -> bytes:
    """The end of a text that has `size` bytes."""
    return read_characters(file, storage, max(size - _TAIL_BYTES, 0), size)


def _ends_in_a_cut_number(file: File, tail: bytes, decimal: str | None) -> bool:
    """For a file with no final line end: whether its last number lacks the others' decimals."""
    fields = with_blanks(tail, decimal).split()[-_TAIL_FIELDS:]
    decimals = [len(field.partition(b".")[2]) for field in fields]
    *others, last = decimals or [0]
    if len(set(others)) != 1 or not others[0]:
        warn(f"{file}: the last line has no line end, so its last number may be cut short.")
    elif last < others[0]:
        warn(f"{file}: the last number is cut short, so the last sample is left out.")
        return True
    return False
