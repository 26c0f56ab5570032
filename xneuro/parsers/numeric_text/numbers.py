"""Lines of numbers, from text to a table.

Three parsers are tried in turn. Text of integers goes to `integers`, which is the fastest. Other
undamaged text goes to pandas. Only text with a damaged line is parsed line by line.

A scan needs only the last columns. It leaves the others to `checking`, and reads these by `tails`.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.readers import Columns
from xneuro.parsers.numeric_text import checking, integers, tails
from xneuro.parsers.numeric_text.decimals import parse_decimals

GLANCE_BYTES = 2**12
"""How much of a text is looked at to guess how the rest is written."""

_AS_BLANKS = {".": bytes.maketrans(b',;"', b"   "), ",": bytes.maketrans(b',;".', b".  ?")}


@dataclass(frozen=True)
class TableFormat:
    """How a table is written. Blanks, tabs, semicolons and non-decimal commas separate fields."""

    width: int | None = None
    """The numbers in a line, after the skipped fields. None takes it from the first lines."""
    skip_lines: int = 0
    skip_columns: int = 0
    decimal: str | None = "."
    """`.` or `,`. None takes it from the first lines."""
    keep_damaged: bool = True
    """Whether a line that is not `width` numbers is a row of NaN, or no row at all."""


class Table(NamedTuple):
    """Parsed text."""

    values: NDArray[np.float64]
    damaged: int
    """How many lines are not `width` numbers. Blank lines do not count."""
    only_integers: bool = False
    """Whether the text is only integers and white space, so that `read_integers` can read it."""


def with_blanks(text: bytes, decimal: str | None) -> bytes:
    """`text` with a point as its decimal mark, and white space between its fields."""
    if _needs_blanks(text, decimal):
        return text.translate(_AS_BLANKS[decimal or "."])
    return text


def _needs_blanks(text: bytes, decimal: str | None) -> bool:
    """Whether `with_blanks` has anything to change."""
    return decimal == "," or any(mark in text for mark in b',;"')


def parse_table(text: bytes, layout: TableFormat, columns: Columns = slice(None)) -> Table:
    """Some columns of whole lines of text."""
    assert layout.width is not None
    spaced = with_blanks(text, layout.decimal)
    if b"." not in spaced:
        found = integer_table(spaced, layout, columns)
        if found is not None:
            return Table(found[0], 0, only_integers=spaced is text)
    decimals = _parse_decimal_columns(spaced, layout, columns)
    if decimals is not None:
        return Table(decimals, 0)
    values, damaged = _parse_line_by_line(spaced, layout)
    return Table(values[:, columns], damaged)


def _parse_line_by_line(text: bytes, layout: TableFormat) -> tuple[NDArray[np.float64], int]:
    """All columns, and the number of damaged lines."""
    assert layout.width is not None
    numbers: list[float] = []
    damaged = 0
    for line in text.splitlines():
        # A crash leaves zeros at the end of a file, and DOS's `copy` an end-of-file mark.
        fields = line.strip(b"\x00\x1a").split()
        if not fields:
            continue
        row: list[float] = []
        if len(fields) == layout.skip_columns + layout.width:
            with suppress(ValueError):
                row = list(map(float, fields[layout.skip_columns :]))
        if not row:
            damaged += 1
            if layout.keep_damaged:
                row = [np.nan] * layout.width
        numbers += row
    return np.array(numbers, np.float64).reshape(-1, layout.width), damaged


def integer_table(
    text: bytes | memoryview, layout: TableFormat, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if the text is only integers."""
    assert layout.width is not None
    if layout.skip_columns:
        return None
    codes = np.frombuffer(text, np.uint8)
    ends = checking.integer_line_ends(codes, layout.width)
    if ends is None:
        return None
    parse_fully = partial(integers.any_columns, width=layout.width, columns=columns)
    values = tails.last_columns(codes, ends, _count_from_end(layout, columns), parse_fully)
    if values is None:
        values = parse_fully(codes)
    if values is None:
        return None
    return np.asarray(values, np.float64), ends + 1


def decimal_table(
    text: memoryview, layout: TableFormat, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if no line is damaged or blank."""
    assert layout.width is not None
    found = _last_decimal_columns(text, layout, columns)
    if found is not None:
        return found
    spaced = with_blanks(bytes(text), layout.decimal)
    values = _parse_decimal_columns(spaced, layout, columns)
    if values is None:
        return None
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
    # A lone CR ends a line too, and could make up for a blank line in the count.
    has_lone_cr = b"\r" in spaced and spaced.count(b"\r") != spaced.count(b"\r\n")
    if has_lone_cr or len(ends) != len(values) or ends[-1] != len(text):
        return None
    return values, ends


def _last_decimal_columns(
    text: bytes | memoryview, layout: TableFormat, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """`decimal_table` for columns near the end of a line. The others are checked, not parsed."""
    assert layout.width is not None
    if layout.skip_columns:  # They hold names.
        return None
    beginning = bytes(text[:GLANCE_BYTES])
    # Most texts need no change, and are not copied. A later comma would fail the check.
    if _needs_blanks(beginning, layout.decimal):
        text = with_blanks(bytes(text), layout.decimal)
    codes = np.frombuffer(text, np.uint8)
    ends = checking.decimal_line_ends(codes, layout.width)
    if ends is None:
        return None

    def parse_fully(lines: checking.Codes) -> NDArray[np.float64] | None:
        return _parse_decimal_columns(lines.tobytes(), layout, columns)

    values = tails.last_columns(codes, ends, _count_from_end(layout, columns), parse_fully)
    if values is None:
        return None
    return values, ends + 1


def _parse_decimal_columns(
    text: bytes, layout: TableFormat, columns: Columns
) -> NDArray[np.float64] | None:
    """Some columns of text with blanks between its fields, unless a line is damaged."""
    assert layout.width is not None
    values = parse_decimals(text, layout.skip_columns + layout.width)
    if values is None:
        return None
    return values[:, layout.skip_columns :][:, columns]


def _count_from_end(layout: TableFormat, columns: Columns) -> list[int]:
    """The numbers of the columns, with -1 for the last."""
    assert layout.width is not None
    numbers: list[int] = np.arange(-layout.width, 0)[columns].tolist()
    return numbers


def read_integers(text: memoryview, layout: TableFormat, columns: Columns) -> NDArray[Any]:
    """The values of text that is known to be only integers. It is not checked again."""
    values = integers.any_columns(np.frombuffer(text, np.uint8), layout.width or 0, columns)
    if values is None:
        return parse_table(bytes(text), layout, columns).values
    return values
