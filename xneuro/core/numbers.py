"""Lines of numbers, from text to a table."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.readers import Columns

_WINDOW = 16
"""The bytes that end at a field's end are decoded together. float64 holds any 15 digits."""

_DIGIT_MASKS = np.array([[0] * (_WINDOW - n) + [15] * n for n in range(_WINDOW)], np.uint8)
_AS_BLANKS = {".": bytes.maketrans(b',;"', b"   "), ",": bytes.maketrans(b',;".', b".  ?")}


@dataclass(frozen=True)
class Layout:
    """How a table is written. Blanks, tabs, semicolons and (unless decimal) commas part fields."""

    width: int | None = None
    """The numbers in a line, after the skipped fields. None takes it from the first lines."""
    skip_lines: int = 0
    skip_columns: int = 0
    decimal: str | None = "."
    """`.` or `,`. None takes it from the first lines."""
    keep_damaged: bool = True
    """Whether a line that is not `width` numbers is a row of NaN, or no row at all."""


class Table(NamedTuple):
    values: NDArray[np.float64]
    damaged: int
    """How many lines are not `width` numbers. Blank lines do not count."""


def with_blanks(text: bytes, decimal: str | None) -> bytes:
    """`text` with a point as its decimal mark, and white space between its fields."""
    if decimal == "," or any(mark in text for mark in b',;"'):
        return text.translate(_AS_BLANKS[decimal or "."])
    return text


def parse_table(text: bytes, layout: Layout, columns: Columns = slice(None)) -> Table:
    """Some columns of whole lines of text."""
    assert layout.width is not None
    text = with_blanks(text, layout.decimal)
    if not layout.skip_columns and b"." not in text:
        values = _integers(text, layout.width, columns)
        if values is not None:
            return Table(values, 0)
    numbers: list[float] = []
    damaged = 0
    for line in text.splitlines():
        # A crash leaves zeros at the end of a file, and DOS's `copy` an end-of-file mark.
        if not (fields := line.strip(b"\x00\x1a").split()):
            continue
        row: list[float] = []
        if len(fields) == layout.skip_columns + layout.width:
            with suppress(ValueError):
                row = list(map(float, fields[layout.skip_columns :]))
        if not row:
            damaged += 1
            row = [np.nan] * layout.width if layout.keep_damaged else []
        numbers += row
    return Table(np.array(numbers, np.float64).reshape(-1, layout.width)[:, columns], damaged)


def _integers(text: bytes, width: int, columns: Columns) -> NDArray[np.float64] | None:
    """The table, if every line is `width` plain integers.

    numpy's and pandas' parsers hold the GIL and convert every column. This does neither.
    """
    last = b"" if text.endswith((b"\n", b"\r")) else b"\n"
    padded = b"".join([b"0" * (_WINDOW - 1), b"\n", text, last])
    codes = np.frombuffer(padded, np.uint8)
    blank = codes <= ord(" ")
    edges = np.flatnonzero(blank)
    ends, lengths = edges[1:], np.diff(edges) - 1
    separators = codes.take(ends)
    line_ends = (separators == ord("\n")) | (separators == ord("\r"))
    signs = np.count_nonzero(
        (codes[1:-1] == ord("-")) & blank[:-2] & ~blank[2:]  # before a field's first digit
    )
    plain = (
        np.count_nonzero(codes - ord("0") < 10) + signs + len(edges) == len(codes)
        and np.all(line_ends | (separators == ord("\t")) | (separators == ord(" ")))
        and lengths.max(initial=0) < _WINDOW
    )
    if not plain:
        return None
    fields_so_far = np.flatnonzero(line_ends) + 1
    if not lengths.min():
        filled = lengths > 0
        fields_so_far = np.cumsum(filled)[line_ends]
        ends, lengths = ends[filled], lengths[filled]
    counts = np.diff(fields_so_far, prepend=0)
    if np.any((counts != width) & (counts != 0)):
        return None
    chosen = np.arange(width)[columns]
    ends, lengths = (part.reshape(-1, width).take(chosen, axis=1) for part in (ends, lengths))
    return _decode(codes, ends.ravel(), lengths.ravel()).reshape(ends.shape)


def _decode(
    codes: NDArray[np.uint8], ends: NDArray[np.intp], lengths: NDArray[np.intp]
) -> NDArray[np.float64]:
    negative = codes.take(ends - lengths) == ord("-")
    windows = np.ndarray(len(codes) - _WINDOW + 1, f"V{_WINDOW}", codes, strides=(1,))
    digits = windows[ends - _WINDOW].view(np.uint8)
    digits &= _DIGIT_MASKS.take(lengths - negative, axis=0).ravel()
    # Each round joins neighbours into numbers of 2, 4 and then 8 digits.
    for size, power in ((2, 10), (4, 100), (8, 10_000)):
        pairs = digits.view(f"<u{size}")
        pairs *= (power << 4 * size) + 1
        pairs >>= 4 * size
    halves = digits.view("<i8")
    values = halves[0::2] * 10**8
    values += halves[1::2]
    values *= 1 - 2 * negative.view(np.int8)
    return values.astype(np.float64)
