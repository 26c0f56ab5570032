"""Numeric text with a line for each row: indexed in one scan, then parsed by range.

The scan cuts the text into pieces of whole lines, and notes each piece's first byte and first row.
A read then parses only the pieces that hold its rows.

    index = index_lines(file, TableFormat(width=32, skip_lines=1, decimal=","))
    index.warn_of_damage()
    reader = LineReader(index)
"""

import codecs
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.threads import map_stream
from xneuro.core.model.readers import Columns, Reader
from xneuro.parsers.numeric_text.numbers import (
    GLANCE_BYTES,
    Table,
    TableFormat,
    decimal_table,
    integer_table,
    parse_table,
    read_integers,
    with_blanks,
)
from xneuro.parsers.numeric_text.storage import (
    SPAN_BYTES,
    iter_text_spans,
    line_spans,
    read_characters,
    storage_of,
)

__all__ = ["LineIndex", "LineReader", "RowsToKeep", "TableFormat", "first_rows", "index_lines"]

_PIECE_BYTES = 2**18
"""The spacing of the index."""

_BATCH_PIECES = 16
"""How many undamaged pieces are parsed at once. With fewer, threads wait for the GIL."""

_DECIMAL_COMMA = re.compile(rb'\d,\d+"?[\t ;]+"?[-\d]')
"""A comma inside a number, which something other than a comma separates from the next."""
_LINE_END = re.compile(rb"\r*\n|\r")


class RowsToKeep(NamedTuple):
    """Rows for the scan to keep, so that a format need not pass over the file again."""

    name: str
    """Names the rule in the cache."""
    columns: slice
    notable: Callable[[NDArray[np.float64]], NDArray[np.bool_]]
    """Which rows to keep, given those columns of some successive rows."""


@dataclass(frozen=True)
class LineIndex:
    """Where the rows of a text file are."""

    file: File
    storage: str
    layout: TableFormat
    """With its `width` and `decimal` settled."""
    places: NDArray[np.int64]
    """Where in the text each piece begins, and where the last ends."""
    edges: NDArray[np.int64]
    """The first row of each piece, and the number of rows."""
    damaged: int
    first_damage: int
    """The first row of the first piece that has a damaged line."""
    open_ended: bool
    """Whether the last line has no line end, so that its last number may be cut."""
    cut: bool
    """Whether a gzip stream ends early."""
    only_integers: bool
    """Whether the scan found only integers, so that reading need not check them."""
    noted_rows: NDArray[np.int64]
    noted_values: NDArray[np.float64]

    @property
    def rows(self) -> int:
        """The number of rows."""
        return int(self.edges[-1])

    def faults(self) -> list[str]:
        """What is wrong with the file, as warnings word it."""
        faults = []
        if self.cut:
            faults.append(f"{self.file}: the gzip stream is cut short after {self.rows:,} rows")
        if self.damaged:
            fate = "are left out"
            if self.layout.keep_damaged:
                fate = "are NaN"
            where = ""
            if self.first_damage:
                where = f", from row {self.first_damage:,} on,"
            faults.append(
                f"{self.file}: lines that are not {self.layout.width} numbers{where} "
                f"{fate}: {self.damaged:,} in all"
            )
        return faults

    def warn_of_damage(self) -> None:
        """Give a warning for each of the `faults`."""
        for fault in self.faults():
            warn(fault)


def index_lines(file: File, layout: TableFormat, keep: RowsToKeep | None = None) -> LineIndex:
    """The index of a file, from the cache or from one scan. Blank lines are not rows."""
    kind = f"lines {layout} {keep and keep.name}"
    found = cached_scan(kind, [file], partial(_scan, file, layout, keep))
    width, damaged, first_damage, open_ended, cut, only_integers = found["counts"].tolist()
    storage, decimal = found["texts"].tolist()
    return LineIndex(
        file,
        storage,
        replace(layout, width=width, decimal=decimal),
        found["places"],
        found["edges"],
        damaged,
        first_damage,
        bool(open_ended),
        bool(cut),
        bool(only_integers),
        found["noted_rows"],
        found["noted_values"],
    )


def first_rows(file: File, layout: TableFormat) -> NDArray[np.float64]:
    """The rows in the first few kilobytes of any file, for telling its format."""
    text = b""
    with suppress(FormatError, EOFError):
        storage = storage_of(file.head(16))
        text = next(iter_text_spans(file, storage, GLANCE_BYTES), b"")
    lines = text.removeprefix(codecs.BOM_UTF8).splitlines()
    if len(lines) > 1:
        lines.pop()  # The last line may be cut.
    text = b"\n".join(lines[layout.skip_lines :])
    return parse_table(text, _complete_layout(layout, text)).values


def _complete_layout(layout: TableFormat, text: bytes) -> TableFormat:
    """`layout`, with what it leaves open taken from the first lines of `text`."""
    decimal = layout.decimal
    if decimal is None:
        decimal = "."
        if _DECIMAL_COMMA.search(text):
            decimal = ","
    lines = with_blanks(text, decimal).splitlines()[:200]
    line_counts = Counter(len(line.split()) for line in lines)
    del line_counts[0]
    commonest = max(line_counts, key=lambda fields: (line_counts[fields], fields), default=0)
    width = layout.width or max(commonest - layout.skip_columns, 1)
    return replace(layout, width=width, decimal=decimal)


class _TableText:
    """A file's text in spans of whole lines, without what precedes the table."""

    def __init__(self, file: File, skip_lines: int) -> None:
        self.file = file
        self.skip_lines = skip_lines
        self.storage = storage_of(file.head(16))
        self.start = 0
        self.open_ended = False
        self.cut = False

    def __iter__(self) -> Iterator[memoryview]:
        skip = self.skip_lines
        for number, span in enumerate(self._whole_lines()):
            at = 0
            if number == 0 and bytes(span[:3]) == codecs.BOM_UTF8:
                at = len(codecs.BOM_UTF8)
            while skip and at < len(span):
                at = _find_next_line(span, at)
                skip -= 1
            self.start += at
            if at < len(span):
                yield span[at:]

    def _whole_lines(self) -> Iterator[memoryview]:
        rest = b""
        size = SPAN_BYTES
        if self.file.local:
            size = _BATCH_PIECES * _PIECE_BYTES
        try:
            for lines, rest in line_spans(self.file, self.storage, size):  # noqa: B007
                if lines:
                    yield lines
        except EOFError:
            self.cut = True
            return
        if rest.strip(b" \t\r\x00\x1a"):
            self.open_ended = rest[-1] not in b" \t\r"
            yield memoryview(rest)


def _find_next_line(span: memoryview, start: int) -> int:
    """The place after the first line end from `start` on, or else the end of `span`."""
    line_end = _LINE_END.search(span, start)
    if line_end is None:
        return len(span)
    return line_end.end()


def _cut_into_pieces(span: memoryview, size: int) -> Iterator[slice]:
    """Slices of whole lines that each have at least `size` bytes, except the last."""
    start = 0
    while start < len(span):
        stop = _find_next_line(span, start + size)
        yield slice(start, stop)
        start = stop


class _ScannedPieces(NamedTuple):
    """What the scan found in some successive pieces. `sizes` and `rows` are per piece."""

    sizes: NDArray[np.intp]
    rows: NDArray[np.intp]
    damaged: int
    only_integers: bool
    noted_rows: NDArray[np.intp]
    noted_values: NDArray[np.float64]


def _scan_batch(
    layout: TableFormat, keep: RowsToKeep | None, batch: memoryview
) -> list[_ScannedPieces]:
    """Scan some pieces. Undamaged text is parsed at once, and then cut into pieces."""
    columns = slice(0)
    if keep:
        columns = keep.columns
    found = None
    if b"." not in bytes(batch[:GLANCE_BYTES]):
        found = integer_table(batch, layout, columns)
    only_integers = found is not None
    if found is None:
        found = decimal_table(batch, layout, columns)
    if found is None:
        scanned = []
        for piece in _cut_into_pieces(batch, _PIECE_BYTES):
            text = bytes(batch[piece])
            table = parse_table(text, layout, columns)
            scanned.append(_summarise(table, [len(text)], [len(table.values)], keep))
        return scanned

    values, line_ends = found
    rows_per_piece = max(math.ceil(len(values) / _BATCH_PIECES), 1)
    cuts = np.arange(rows_per_piece, len(values), rows_per_piece)
    sizes = np.diff(line_ends[cuts - 1], prepend=0, append=len(batch))
    rows = np.diff(cuts, prepend=0, append=len(values))
    return [_summarise(Table(values, 0, only_integers), sizes, rows, keep)]


def _summarise(
    table: Table, sizes: ArrayLike, rows: ArrayLike, keep: RowsToKeep | None
) -> _ScannedPieces:
    """What the index keeps of `table`, whose pieces have `sizes` bytes and `rows` rows."""
    noted = np.empty(0, np.intp)
    if keep and len(table.values):
        noted = np.flatnonzero(keep.notable(table.values))
    return _ScannedPieces(
        np.asarray(sizes),
        np.asarray(rows),
        table.damaged,
        table.only_integers,
        noted,
        table.values[noted],
    )


def _scan(file: File, layout: TableFormat, keep: RowsToKeep | None) -> Arrays:
    """The arrays from which `index_lines` builds the index."""
    text = _TableText(file, layout.skip_lines)
    spans = iter(text)
    first = next(spans, memoryview(b""))
    layout = _complete_layout(layout, bytes(first[: 2**16]))
    limits.require_at_most(layout.width or 0, limits.CHANNELS, "the number of columns", file)
    parts = []
    if not first:  # An empty file still needs arrays of the right shapes.
        parts = _scan_batch(replace(layout, skip_columns=0), keep, first)
    size = _BATCH_PIECES * _PIECE_BYTES
    batches = (
        span[batch] for span in chain([first], spans) for batch in _cut_into_pieces(span, size)
    )
    parts += chain(*map_stream(partial(_scan_batch, layout, keep), batches))

    row = 0
    damaged = 0
    first_damage = 0
    noted_rows = []
    for part in parts:
        if part.damaged and not damaged:
            first_damage = row
        damaged += part.damaged
        noted_rows.append(row + part.noted_rows)
        row += part.rows.sum()
    only_integers = all(part.only_integers for part in parts)
    counts = [layout.width, damaged, first_damage, text.open_ended, text.cut, only_integers]
    sizes = [part.sizes for part in parts]
    rows = [part.rows for part in parts]
    return {
        "places": np.concatenate([[text.start], *sizes]).cumsum(),
        "edges": np.concatenate([[0], *rows]).cumsum(),
        "counts": np.array(counts),
        "texts": np.array([text.storage, layout.decimal]),
        "noted_rows": np.concatenate(noted_rows),
        "noted_values": np.concatenate([part.noted_values for part in parts]),
    }


class LineReader(Reader):
    """The rows of an indexed text file. `read` may give integers, which float64 holds exactly."""

    def __init__(self, index: LineIndex, rows: int | None = None) -> None:
        """`rows` keeps only that many."""
        self.storage = index.storage
        self.layout = index.layout
        self.only_integers = index.only_integers
        self.places = index.places
        self.edges = index.edges
        self.undamaged = not index.damaged
        self.column_major = not index.only_integers  # As pandas gives them.
        if rows is None or rows > index.rows:
            rows = index.rows
        text_bytes = int(self.places[-1] - self.places[0])
        row_bytes = text_bytes / max(index.rows, 1)
        super().__init__([index.file], (rows, index.layout.width or 0), np.float64, row_bytes)
        # Blocks do not begin where pieces do, so each parses one piece too many.
        self.block_bytes = SPAN_BYTES
        if self.storage == "gzip":
            self.block_bytes *= 2

    @property
    def _batch_pieces(self) -> int:
        """How many undamaged pieces a read parses at once."""
        if self.only_integers:
            return _BATCH_PIECES
        # pandas then takes a block in one call, and its text and values are not copied.
        return 2 * _BATCH_PIECES

    def _covering(self, start: int, stop: int) -> slice:
        """The part of `places` and `edges` that bounds the pieces with these rows."""
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        last = int(np.searchsorted(self.edges, stop, "left"))
        return slice(first, last + 1)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        covering = self._covering(start, stop)
        places = self.places[covering].tolist()
        edges = self.edges[covering].tolist()
        if self.undamaged:
            # Several pieces are joined, so that they are parsed at once.
            pieces = len(places) - 1
            batches = max(round(pieces / self._batch_pieces), 1)
            step = math.ceil(pieces / batches)
            places = [*places[:-1:step], places[-1]]
            edges = [*edges[:-1:step], edges[-1]]
        text = read_characters(self.files[0], self.storage, places[0], places[-1])
        parts = []
        for (begin, end), (first, last) in zip(pairwise(places), pairwise(edges), strict=True):
            piece = slice(begin - places[0], end - places[0])
            if self.only_integers:
                values = read_integers(memoryview(text)[piece], self.layout, columns)
            else:
                values = parse_table(text[piece], self.layout, columns).values
            if len(values) != last - first:
                raise FormatError(f"{self.files[0]}: the file has changed since it was indexed")
            parts.append(values[max(start - first, 0) : stop - first])
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)

    def narrowed(self, start: int, stop: int) -> Self:
        covering = self._covering(start, stop)
        part = copy(self)
        part.places = self.places[covering].copy()
        part.edges = self.edges[covering].copy()
        return part
