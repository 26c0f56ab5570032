"""Lines of numbers, from text to a table."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.readers import Columns
from xneuro.parsers.numeric_text import integers
from xneuro.parsers.numeric_text.decimals import parse_decimals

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
    plain: bool = False
    """Whether the text is only integers and white space, so that `plain_table` can read it."""


def with_blanks(text: bytes, decimal: str | None) -> bytes:
    """`text` with a point as its decimal mark, and white space between its fields."""
    if decimal == "," or any(mark in text for mark in b',;"'):
        return text.translate(_AS_BLANKS[decimal or "."])
    return text


def parse_table(text: bytes, layout: Layout, columns: Columns = slice(None)) -> Table:
    """Some columns of whole lines of text."""
    assert layout.width is not None
    given, text = text, with_blanks(text, layout.decimal)
    if b"." not in text and (found := integer_table(text, layout, columns)) is not None:
        return Table(found[0], 0, text is given)
    decimals = parse_decimals(text, layout.skip_columns + layout.width)
    if decimals is not None:
        return Table(decimals[:, layout.skip_columns :][:, columns], 0)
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


def integer_table(
    text: bytes | memoryview, layout: Layout, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if the text is plain."""
    assert layout.width is not None
    if layout.skip_columns:
        return None
    codes = np.frombuffer(text, np.uint8)
    if (ends := integers.line_ends(codes, layout.width)) is None:
        return None
    values = integers.last_columns(codes, ends, layout.width, columns)
    values = integers.any_columns(codes, layout.width, columns) if values is None else values
    return None if values is None else (np.asarray(values, np.float64), ends + 1)


def decimal_table(
    text: memoryview, layout: Layout, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if no line is damaged or blank."""
    assert layout.width is not None
    spaced = with_blanks(bytes(text), layout.decimal)
    values = parse_decimals(spaced, layout.skip_columns + layout.width)
    if values is None:
        return None
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
    # A lone CR ends a line too, and could make up for a blank line in the count.
    has_lone_cr = b"\r" in spaced and spaced.count(b"\r") != spaced.count(b"\r\n")
    if has_lone_cr or len(ends) != len(values) or ends[-1] != len(text):
        return None
    return values[:, layout.skip_columns :][:, columns], ends


def plain_table(text: memoryview, layout: Layout, columns: Columns) -> NDArray[Any]:
    """The values of text that `parse_table` has found plain, without checking it again."""
    values = integers.any_columns(np.frombuffer(text, np.uint8), layout.width or 0, columns)
    return parse_table(bytes(text), layout, columns).values if values is None else values
