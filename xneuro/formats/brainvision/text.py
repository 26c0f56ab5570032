"""ASCII data files: a line for each sample, or one long line for each channel."""

import codecs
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
from xneuro.formats.brainvision.header import COMMON, Header
from xneuro.parsers.numeric_text.lines import Layout, LineReader, index_lines
from xneuro.parsers.numeric_text.numbers import with_blanks
from xneuro.parsers.numeric_text.storage import plain_spans, read_plain, storage_of

_ASCII = "ASCII Infos"
_INDEX_STEP = 256
"""The index holds the place of one field in this many."""

_AS_BLANKS = bytes.maketrans(bytes(range(32)), b" " * 32)


class _Line(Reader):
    """Successive fields of a file, which are numbered through all of its lines."""

    def __init__(
        self, file: File, storage: str, decimal: str, places: NDArray[np.int64], fields: range
    ) -> None:
        self.storage, self.decimal, self.first_field = storage, decimal, fields.start
        self.places, self.first_place = places, 0
        super().__init__([file], (len(fields),), np.float64)

    def _covering(self, start: int, stop: int) -> slice:
        low = (self.first_field + start) // _INDEX_STEP
        high = -(-(self.first_field + stop) // _INDEX_STEP)
        return slice(low - self.first_place, high - self.first_place + 1)

    def fields(self, start: int, stop: int) -> list[bytes]:
        places = self.places[self._covering(start, stop)]
        text = read_plain(self.files[0], self.storage, places[0], places[-1])
        skipped = (self.first_field + start) % _INDEX_STEP
        fields = with_blanks(text, self.decimal).translate(_AS_BLANKS).split()
        return fields[skipped : skipped + stop - start]

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        try:
            return np.fromiter(map(float, self.fields(start, stop)), np.float64, stop - start)
        except ValueError as error:
            raise FormatError(
                f"{self.files[0]}: samples {start:,} to {stop:,} are not all numbers ({error})"
            ) from None

    def narrowed(self, start: int, stop: int) -> Self:
        part, covering = copy(self), self._covering(start, stop)
        part.places = self.places[covering].copy()
        part.first_place = self.first_place + covering.start
        return part


class _Lines(ColumnReader):
    def narrowed(self, start: int, stop: int) -> Self:
        part = copy(self)
        part.channels = tuple(line.narrowed(start, stop) for line in self.channels)
        return part


def text_reader(header: Header, file: File, vectorized: bool) -> Reader:
    layout = Layout(
        len(header.names),
        header.count(_ASCII, "SkipLines"),
        header.count(_ASCII, "SkipColumns"),
        header.choice(_ASCII, "DecimalSymbol", (".", ","), "."),
    )
    return (_by_channel if vectorized else _by_sample)(header, file, layout)


def _by_sample(header: Header, file: File, layout: Layout) -> Reader:
    index = index_lines(file, layout)
    if index.rows and index.damaged == index.rows:
        raise FormatError(
            f"{file}: no line is {layout.width} numbers; check NumberOfChannels, SkipColumns and "
            f"DecimalSymbol in {header.file.name}"
        )
    index.warn_of_damage()
    rows = index.rows
    if index.open_ended and rows:
        tail, stated = (
            _tail(file, index.storage, index.places[-1]),
            header.count(COMMON, "DataPoints"),
        )
        rows -= rows < stated or _ends_in_a_cut_number(file, tail, layout.decimal)
    warn_of_length(header, file, rows, 0)
    return LineReader(index, rows)


def _by_channel(header: Header, file: File, layout: Layout) -> Reader:
    storage, decimal = storage_of(file.head(16)), layout.decimal or "."
    if storage == "gzip":
        raise FormatError(f"{file}: this is compressed with gzip; unpack it first")
    found = cached_scan(
        f"brainvision-fields {decimal}", [file], partial(_scan, file, storage, decimal)
    )
    tail = _tail(file, storage, found["places"][-1])
    # Read as separators, decimal commas would double each channel, and no count need show it.
    if decimal == "." and re.search(rb"\d,\d+[ \t;]+-?\d+,\d", tail):
        raise FormatError(f"{file}: the numbers have decimal commas, but DecimalSymbol is a point")
    edges = np.unique(np.r_[0, found["line_ends"]][layout.skip_lines :]).tolist()
    if len(edges) - 1 != len(header.names):
        raise FormatError(
            f"{file}: there are {max(len(edges) - 1, 0)} lines for {len(header.names)} channels; "
            "the file is cut short, or SkipLines is wrong"
        )

    line = partial(_Line, file, storage, decimal, found["places"])
    spans = [
        range(first + _skipped(line(range(first, end)), name, layout.skip_columns), end)
        for name, (first, end) in zip(header.names, pairwise(edges), strict=True)
    ]
    lengths = set(map(len, spans))
    if len(lengths) > 1:
        raise FormatError(
            f"{file}: the channels have from {min(lengths):,} to {max(lengths):,} samples; "
            "the file is cut short or damaged"
        )
    if found["open_ended"] and _ends_in_a_cut_number(file, tail, decimal):
        spans = [span[:-1] for span in spans]
    warn_of_length(header, file, len(spans[0]), 0)
    return _Lines([line(span) for span in spans])


def _skipped(line: _Line, name: str, columns: int) -> int:
    """How many fields precede the samples. A name with blanks is one column but several fields."""
    words = name.encode().split()
    split = columns and 1 < len(words) <= line.shape[0] and line.fields(1, len(words)) == words[1:]
    return columns + (len(words) - 1 if split else 0)


def _scan(file: File, storage: str, decimal: str) -> Arrays:
    """The places of some fields and of the end, and how many fields precede each line's end."""
    places, line_ends = [], []
    size = count = 0
    previous = ord(" ")
    for span in plain_spans(file, storage):
        if not size and span.startswith(codecs.BOM_UTF8):
            span = b"   " + span[3:]
        codes = np.frombuffer(bytes([previous]) + with_blanks(span, decimal), np.uint8)
        filled = codes > ord(" ")
        starts = np.flatnonzero(filled[1:] & ~filled[:-1])
        is_cr = codes == ord("\r")
        ends = np.flatnonzero((is_cr[1:] | (codes[1:] == ord("\n"))) & ~is_cr[:-1])
        places.append(size + starts[-count % _INDEX_STEP :: _INDEX_STEP])
        line_ends.append(count + np.searchsorted(starts, ends))
        limits.require_at_most(
            sum(map(len, line_ends)), 4 * limits.CHANNELS, "the line count", file
        )
        size, count, previous = size + len(span), count + len(starts), int(codes[-1])
    return {
        "places": np.concatenate([*places, [size]]),
        "line_ends": np.concatenate([*line_ends, [count]]),
        "open_ended": np.array(previous > ord(" ")),
    }


def _tail(file: File, storage: str, size: int) -> bytes:
    return read_plain(file, storage, max(size - 256, 0), size)


def _ends_in_a_cut_number(file: File, tail: bytes, decimal: str | None) -> bool:
    """For a file with no final line end: whether its last number lacks the others' decimals."""
    fields = with_blanks(tail, decimal).split()[-9:]
    *others, last = [len(field.partition(b".")[2]) for field in fields] or [0]
    if len(set(others)) != 1 or not others[0]:
        warn(f"{file}: the last line has no line end, so its last number may be cut short")
    elif last < others[0]:
        warn(f"{file}: the last number is cut short, so the last sample is left out")
        return True
    return False
