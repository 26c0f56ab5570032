"""Numeric text with a line for each row: indexed in one scan, then parsed by range.

index = index_lines(file, Layout(width=32, skip_lines=1, decimal=","))
index.warn_of_damage()
reader = LineReader(index)
"""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, pairwise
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
    Layout,
    Table,
    decimal_table,
    integer_table,
    parse_table,
    plain_table,
    with_blanks,
)
from xneuro.parsers.numeric_text.storage import (
    SPAN_BYTES,
    line_spans,
    plain_spans,
    read_plain,
    storage_of,
)

__all__ = ["Layout", "LineIndex", "LineReader", "Watch", "first_rows", "index_lines"]

_PIECE_BYTES = 2**18
"""The spacing of the index."""

_BATCH_PIECES = 16
"""How many pieces of plain text are parsed at once. With fewer, threads wait for Python's lock."""

_GLANCE_BYTES = 2**12
_LINE_END = re.compile(rb"\r*\n|\r")


class Watch(NamedTuple):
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
    layout: Layout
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
    plain: bool
    """Whether the scan found only integers, so that reading need not check them."""
    noted_rows: NDArray[np.int64]
    noted_values: NDArray[np.float64]

    @property
    def rows(self) -> int:
        return int(self.edges[-1])

    def faults(self) -> list[str]:
        """What is wrong with the file, as warnings word it."""
        faults = []
        if self.cut:
            faults.append(f"{self.file}: the gzip stream is cut short after {self.rows:,} rows")
        if self.damaged:
            fate = "are NaN" if self.layout.keep_damaged else "are left out"
            where = f", from row {self.first_damage:,} on," if self.first_damage else ""
            faults.append(
                f"{self.file}: lines that are not {self.layout.width} numbers{where} "
                f"{fate}: {self.damaged:,} in all"
            )
        return faults

    def warn_of_damage(self) -> None:
        for fault in self.faults():
            warn(fault)


def index_lines(file: File, layout: Layout, watch: Watch | None = None) -> LineIndex:
    """The index of a file, from the cache or from one scan. Blank lines are not rows."""
    kind = f"lines {layout} {watch and watch.name}"
    found = cached_scan(kind, [file], partial(_scan, file, layout, watch))
    width, damaged, first_damage, open_ended, cut, plain = found["counts"].tolist()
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
        bool(plain),
        found["noted_rows"],
        found["noted_values"],
    )


def first_rows(file: File, layout: Layout) -> NDArray[np.float64]:
    """The rows in the first few kilobytes of any file, for telling its format."""
    text = b""
    with suppress(FormatError, EOFError):
        text = next(plain_spans(file, storage_of(file.head(16)), _GLANCE_BYTES), b"")
    lines = text.removeprefix(codecs.BOM_UTF8).splitlines()
    text = b"\n".join(lines[layout.skip_lines : -1 if len(lines) > 1 else None])
    return parse_table(text, _settled(layout, text)).values


def _settled(layout: Layout, text: bytes) -> Layout:
    """`layout`, with what it leaves open taken from the first lines of `text`."""
    decimal = layout.decimal
    if decimal is None:
        decimal = "," if re.search(rb'\d,\d+"?[\t ;]+"?[-\d]', text) else "."
    lines = with_blanks(text, decimal).splitlines()[:200]
    counts = Counter(count for line in lines if (count := len(line.split())))
    commonest = max(counts, key=lambda count: (counts[count], count), default=0)
    width = layout.width or max(commonest - layout.skip_columns, 1)
    return replace(layout, width=width, decimal=decimal)


class _Text:
    """A file's text in spans of whole lines, without what precedes the table."""

    def __init__(self, file: File, skip_lines: int) -> None:
        self.file, self.skip_lines = file, skip_lines
        self.storage = storage_of(file.head(16))
        self.start, self.open_ended, self.cut = 0, False, False

    def __iter__(self) -> Iterator[memoryview]:
        skip = self.skip_lines
        for number, span in enumerate(self._whole_lines()):
            at = len(codecs.BOM_UTF8) if not number and bytes(span[:3]) == codecs.BOM_UTF8 else 0
            while skip and at < len(span):
                end = _LINE_END.search(span, at)
                at, skip = end.end() if end else len(span), skip - 1
            self.start += at
            if at < len(span):
                yield span[at:]

    def _whole_lines(self) -> Iterator[memoryview]:
        rest = b""
        try:
            size = _BATCH_PIECES * _PIECE_BYTES if self.file.local else SPAN_BYTES
            for lines, rest in line_spans(self.file, self.storage, size):  # noqa: B007
                if lines:
                    yield lines
        except EOFError:
            self.cut = True
            return
        if rest.strip(b" \t\r\x00\x1a"):
            self.open_ended = rest[-1] not in b" \t\r"
            yield memoryview(rest)


def _pieces(span: memoryview, size: int) -> Iterator[slice]:
    start = 0
    while start < len(span):
        end = _LINE_END.search(span, start + size)
        stop = end.end() if end else len(span)
        yield slice(start, stop)
        start = stop


class _Summary(NamedTuple):
    """Some successive pieces."""

    sizes: NDArray[np.intp]
    rows: NDArray[np.intp]
    damaged: int
    plain: bool
    noted_rows: NDArray[np.intp]
    noted_values: NDArray[np.float64]


def _summaries(layout: Layout, watch: Watch | None, batch: memoryview) -> list[_Summary]:
    """The pieces of a batch. Plain text is parsed in one go, and then cut up."""
    columns = watch.columns if watch else slice(0)

    def summary(sizes: ArrayLike, rows: ArrayLike, table: Table) -> _Summary:
        values = table.values
        noted = np.flatnonzero(watch.notable(values) if watch and len(values) else [])
        return _Summary(np.asarray(sizes), np.asarray(rows), *table[1:], noted, values[noted])

    def whole(piece: memoryview) -> _Summary:
        table = parse_table(bytes(piece), layout, columns)
        return summary([len(piece)], [len(table.values)], table)

    found = None
    if b"." not in bytes(batch[:_GLANCE_BYTES]):
        found = integer_table(batch, layout, columns)
    plain = found is not None
    found = found or decimal_table(batch, layout, columns)
    if found is None:
        return [whole(batch[piece]) for piece in _pieces(batch, _PIECE_BYTES)]
    values, ends = found
    step = max(-(-len(values) // _BATCH_PIECES), 1)
    firsts = np.arange(step, len(values), step)
    sizes = np.diff(ends[firsts - 1], prepend=0, append=len(batch))
    return [summary(sizes, np.diff(firsts, prepend=0, append=len(values)), Table(values, 0, plain))]


def _scan(file: File, layout: Layout, watch: Watch | None) -> Arrays:
    text = _Text(file, layout.skip_lines)
    spans = iter(text)
    first = next(spans, memoryview(b""))
    layout = _settled(layout, bytes(first[: 2**16]))
    limits.require_at_most(layout.width or 0, limits.CHANNELS, "the number of columns", file)
    parts = [] if first else _summaries(replace(layout, skip_columns=0), watch, first)
    size = _BATCH_PIECES * _PIECE_BYTES
    batches = (span[batch] for span in chain([first], spans) for batch in _pieces(span, size))
    parts += chain(*map_stream(partial(_summaries, layout, watch), batches))
    starts = list(zip(accumulate((p.rows.sum() for p in parts), initial=0), parts, strict=False))
    first_damage = next((row for row, part in starts if part.damaged), 0)
    damaged = sum(part.damaged for part in parts)
    flags = text.open_ended, text.cut, all(part.plain for part in parts)
    return {
        "places": np.concatenate([[text.start], *(part.sizes for part in parts)]).cumsum(),
        "edges": np.concatenate([[0], *(part.rows for part in parts)]).cumsum(),
        "counts": np.array([layout.width, damaged, first_damage, *flags]),
        "texts": np.array([text.storage, layout.decimal]),
        "noted_rows": np.concatenate([row + part.noted_rows for row, part in starts]),
        "noted_values": np.concatenate([part.noted_values for part in parts]),
    }


class LineReader(Reader):
    """The rows of an indexed text file. `read` may give integers, which float64 holds exactly."""

    def __init__(self, index: LineIndex, rows: int | None = None) -> None:
        """`rows` keeps only that many."""
        self.storage, self.layout, self.plain = index.storage, index.layout, index.plain
        self.places, self.edges = index.places, index.edges
        self.undamaged = not index.damaged
        shape = (index.rows if rows is None else min(rows, index.rows), index.layout.width or 0)
        row_bytes = int(self.places[-1] - self.places[0]) / max(index.rows, 1)
        super().__init__([index.file], shape, np.float64, row_bytes)
        # Blocks do not begin where pieces do, so each parses one piece too many.
        self.block_bytes = SPAN_BYTES * (2 if self.storage == "gzip" else 1)

    def _covering(self, start: int, stop: int) -> slice:
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        return slice(first, int(np.searchsorted(self.edges, stop, "left")) + 1)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        covering = self._covering(start, stop)
        places, edges = self.places[covering].tolist(), self.edges[covering].tolist()
        if self.undamaged:
            pieces = len(places) - 1
            step = -(-pieces // max(round(pieces / _BATCH_PIECES), 1))
            places, edges = ([*cuts[:-1:step], cuts[-1]] for cuts in (places, edges))
        text = memoryview(read_plain(self.files[0], self.storage, places[0], places[-1]))
        parts = []
        for (begin, end), (first, last) in zip(pairwise(places), pairwise(edges), strict=True):
            piece = text[begin - places[0] : end - places[0]]
            if self.plain:
                values = plain_table(piece, self.layout, columns)
            else:
                values = parse_table(bytes(piece), self.layout, columns).values
            if len(values) != last - first:
                raise FormatError(f"{self.files[0]}: the file has changed since it was indexed")
            parts.append(values[max(start - first, 0) : stop - first])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def narrowed(self, start: int, stop: int) -> Self:
        part, covering = copy(self), self._covering(start, stop)
        part.places, part.edges = self.places[covering].copy(), self.edges[covering].copy()
        return part
