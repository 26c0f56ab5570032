"""Steps that the layouts of tables share."""

from collections.abc import Callable, Sequence

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.formats.hypnogram.model import Seconds
from xneuro.parsers.tables.rows import Row, Table, column_values, heading, parse_number

_LONGEST_PREAMBLE = 400


def find_header(table: Table, test: Callable[[list[str]], bool]) -> Row | None:
    """The first row whose cells, spelt as `heading` does, pass the test."""
    for row in table[:_LONGEST_PREAMBLE]:
        if test([heading(cell) for cell in row.cells]):
            return row
    return None


def find_fixed_header(table: Table, headings: list[str]) -> Row | None:
    """The first row that begins with these headings."""
    return find_header(table, lambda found: found[: len(headings)] == headings)


def rows_below_headings(table: Table, headings: list[str], file: object) -> Table:
    """The rows below the header that begins with these headings. The table must have it."""
    header = find_fixed_header(table, headings)
    assert header is not None
    return rows_below(table, header, file)


def rows_below(table: Table, header: Row, file: object) -> Table:
    """The rows below a header, without repeats of it and without closing lines of one cell."""
    rows = [row for row in table if row.line > header.line and row.cells != header.cells]
    while rows and len(rows[-1].filled) == 1:
        last = rows.pop()
        if any(map(str.isdigit, last.text)):
            warn(f"{file}, line {last.line}: this row is incomplete, and is skipped")
    if not rows:
        raise FormatError(
            f"{file}: there are no sleep stages in it, only a header. Export the scores again"
        )
    return rows


def required_seconds(rows: Sequence[Row], column: int, file: object) -> Seconds:
    """Read a column that has a number of seconds in every row."""
    seconds = column_values(rows, column, parse_number)
    missing = np.isnan(seconds)
    if missing.any():
        row = rows[int(missing.argmax())]
        raise FormatError(f"{file}, line {row.line}: {row[column]!r} is not a time in seconds")
    return seconds
