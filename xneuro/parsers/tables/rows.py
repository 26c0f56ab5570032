"""Text files and workbooks as rows of trimmed text, however they were saved."""

import csv
import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text, marked_encoding, split_lines
from xneuro.parsers.tables.clocks import format_clock
from xneuro.parsers.tables.splitting import (
    INVISIBLE,
    MOST_COLUMNS,
    NUMBER,
    is_comment,
    split_cells,
)
from xneuro.parsers.tables.workbooks import is_workbook, read_sheets

TABLE_BYTES = 2**24
MOST_ROWS = 2**19
_PREVIEW_BYTES = 2**15
_PREVIEW_ROWS = 2**11
_PREVIEW_WORKBOOK_BYTES = 2**22


_is_number = re.compile(NUMBER, re.I | re.A).fullmatch

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """A row that is not blank. Past its end, cells are empty."""

    line: int
    cells: tuple[str, ...]
    blank_lines_above: int = 0
    margin: int = 0
    """How many empty columns were removed on the left of the table."""

    def __getitem__(self, column: int) -> str:
        if column < len(self.cells):
            return self.cells[column]
        return ""

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def text(self) -> str:
        """The whole row, with a blank between its cells."""
        return " ".join(self.filled)


Table = list[Row]


def parse_number(text: str) -> float | None:
    """A finite number, with a decimal point or comma, or None. A lone comma is a decimal mark."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    if not _is_number(text):
        grouped = re.fullmatch(r"-?\d{1,3}([ ,.'])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", text, re.A)
        if not grouped:
            return None
        text = text.replace(grouped[1], "")
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        return None
    return number


def column_values(
    rows: Sequence[Row], column: int, parse: Callable[[str], float | None] = parse_number
) -> NDArray[np.float64]:
    """Parse a column. A cell that cannot be parsed gives NaN."""
    return np.array([parse(row[column]) for row in rows], np.float64)


def sample_rows(rows: Sequence[Row], count: int = 256) -> Sequence[Row]:
    """Return at most `count` rows, spread evenly over the table."""
    return rows[:: len(rows) // count + 1]


def heading(text: str) -> str:
    """A column's name without its case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold())


def column_named(header: Row | None, names: Iterable[str]) -> int | None:
    """The column of the first of `names` that the header has."""
    if header is None:
        return None
    headings = [heading(cell) for cell in header.cells]
    for name in names:
        if name in headings:
            return headings.index(name)
    return None


def columns_of(rows: Sequence[Row], parse: Callable[[str], object]) -> list[int]:
    """The columns in which `parse` returns a value for at least half of the rows."""
    sample = sample_rows(rows)
    votes: Counter[int] = Counter()
    for row in sample:
        votes.update(column for column, cell in enumerate(row.cells) if parse(cell) is not None)
    return sorted(column for column, count in votes.items() if 2 * count >= len(sample))


def cell_text(value: object) -> str:
    """A cell of a workbook or of a MATLAB table, as it would be typed."""
    is_missing = value is None or value is pd.NA or value != value  # Only NaN differs from itself.
    if is_missing:
        return ""
    if isinstance(value, datetime.timedelta):
        return format_clock(value.total_seconds())
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return _trim(str(value))


def table_of(rows: Iterable[Iterable[object]], *, comments: bool = True) -> Table:
    """Make a table from rows of values, without blank rows, comments and empty left columns.

    A last row that is labelled "Total" or "Sum" is left out too.
    """
    table = []
    blank_lines = 0
    for line, values in enumerate(rows, 1):
        cells = [cell_text(value) for value in values][:MOST_COLUMNS]
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            blank_lines += 1
        elif not (comments and is_comment(cells[0])):
            table.append(Row(line, tuple(cells), blank_lines))
            blank_lines = 0
    if len(table) > 1 and heading(table[-1][0]) in ("total", "totals", "sum"):
        table.pop()
    margin = min((row.cells.index(row.filled[0]) for row in table), default=0)
    if not margin:
        return table
    return [replace(row, cells=row.cells[margin:], margin=margin) for row in table]


def read_first(file: File, parse: Callable[[Table], T]) -> T:
    """Parse a text table, or the first sheet of a workbook that `parse` accepts.

    `parse` refuses a sheet by raising `FormatError`. If it refuses all, the first error is raised.
    """
    failures = []
    for table in _read_tables(file, preview=False):
        try:
            return parse(table)
        except FormatError as error:
            failures.append(error)
    if failures:
        raise failures[0]
    raise FormatError(f"{file}: the file is empty")


def is_matching_table(file: File, test: Callable[[Table], bool]) -> bool:
    """Whether the file is a table whose beginning passes `test`, on any sheet."""
    with suppress(FormatError):
        for table in _read_tables(file, preview=True):
            with suppress(FormatError):
                if test(table):
                    return True
    return False


def read_text(file: File) -> str:
    """Read a whole text file, in whichever encoding it was saved."""
    return _decode(file.read_all(TABLE_BYTES), file)


def _read_tables(file: File, preview: bool) -> list[Table]:
    """Read a text file, or each sheet that is not empty. A `preview` reads only the first rows."""
    head = file.head(_PREVIEW_BYTES)
    try:
        if not is_workbook(head):
            tables = [table_of(split_cells(_read_lines(file, head, preview)))]
        elif not preview:
            tables = [table_of(rows) for rows in read_sheets(file, TABLE_BYTES, None)]
        elif file.size <= _PREVIEW_WORKBOOK_BYTES:
            tables = [table_of(rows) for rows in read_sheets(file, TABLE_BYTES, _PREVIEW_ROWS)]
        else:
            tables = []
        tables = [_split_single_cells(table) for table in tables]
    except csv.Error as error:
        raise FormatError(f"{file}: cannot read this file as a table ({error})") from None
    return [table for table in tables if table]


def _read_lines(file: File, head: bytes, preview: bool) -> list[str]:
    """Read the lines of a text file whose first bytes are `head`. Refuse a binary file."""
    text = decode_text(head).rstrip("\x00")
    control_codes = len(re.findall(r"[\x00-\x08]", text))
    if control_codes > max(len(text) / 100, 1):
        raise FormatError(
            f"{file}: this is neither text nor a workbook. Save the table as .csv or .xlsx"
        )
    head_is_whole_file = len(head) == file.size
    if preview:
        lines = split_lines(text)
        if not head_is_whole_file:
            lines.pop()
        return lines[:_PREVIEW_ROWS]
    if head_is_whole_file:
        text = _decode(head, file)
    else:
        text = read_text(file)
    lines = split_lines(text)
    limits.require_at_most(len(lines), MOST_ROWS, "the number of lines", file)
    return lines


def _decode(data: bytes, file: File) -> str:
    """Decode a text file. Bytes that are not UTF-8 are read as Western letters.

    A file that was edited on two systems can have both encodings.
    """
    if marked_encoding(data):
        return decode_text(data)
    text = data.decode("utf-8", "surrogateescape")
    stray_byte = re.compile("[\udc80-\udcff]")
    # Western words have few accents in a row. Other scripts have nothing else.
    other_script = rb"[\x80-\xff]{4}|([\x80-\x9f][!-~]){3}"
    if stray_byte.search(text) and re.search(other_script, data):
        warn(
            f"{file}: it is not UTF-8, and some of its letters may be misread. To avoid that, save "
            "it as UTF-8"
        )

    def as_western_letter(stray: re.Match[str]) -> str:
        return decode_text(stray[0].encode("utf-8", "surrogateescape"))

    return stray_byte.sub(as_western_letter, text)


def _split_single_cells(table: Table) -> Table:
    """Split again where a spreadsheet missed the separator and put each line into one cell."""
    if any(len(row.cells) > 1 for row in table):
        return table
    rows = table_of(split_cells([row[0] for row in table]))
    return [replace(table[row.line - 1], cells=row.cells) for row in rows]


def _trim(text: str) -> str:
    """Remove invisible characters, extra blanks, and quotes around the whole cell."""
    visible = unicodedata.normalize("NFC", text).translate(INVISIBLE)
    text = " ".join(visible.split())
    if len(text) < 2:
        return text
    opened = text[0] in "'\"\N{LEFT DOUBLE QUOTATION MARK}"
    closed = text[-1] in "'\"\N{RIGHT DOUBLE QUOTATION MARK}"
    inner = text[1:-1]
    if opened and closed and text[0] not in inner:
        return inner.strip()
    return text
