"""Text files and workbooks as rows of trimmed text, however they were saved."""

import csv
import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from xneuro.core import limits
from xneuro.core.errors import FormatError, warn
from xneuro.core.files import File
from xneuro.core.text import decode_text, marked_encoding, split_lines
from xneuro.formats.scoring.clocks import format_clock
from xneuro.formats.scoring.splitting import (
    INVISIBLE,
    MOST_COLUMNS,
    NUMBER,
    is_comment,
    split_cells,
)
from xneuro.formats.scoring.workbooks import is_workbook, read_sheets

TABLE_BYTES = 2**24
MOST_ROWS = 2**19
_GLANCE_BYTES = 2**15
_GLANCE_ROWS = 2**11
_GLANCE_WORKBOOK_BYTES = 2**22


_is_number = re.compile(NUMBER, re.I | re.A).fullmatch

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """A row that is not blank. Past its end, cells are empty."""

    line: int
    cells: tuple[str, ...]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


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
    return number if math.isfinite(number) else None


def heading(text: str) -> str:
    """A column's name without its case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold())


def column_named(header: Row | None, names: Iterable[str]) -> int | None:
    """The column of the first of `names` that the header has."""
    found = [heading(cell) for cell in header.cells] if header else []
    return next((found.index(name) for name in names if name in found), None)


def columns_of(rows: Sequence[Row], parse: Callable[[str], object]) -> list[int]:
    """The columns in which `parse` makes sense of most rows."""
    sample = rows[:: len(rows) // 256 + 1]
    votes = Counter(
        column for row in sample for column, cell in enumerate(row.cells) if parse(cell) is not None
    )
    return sorted(column for column, count in votes.items() if 2 * count >= len(sample))


def cell_text(value: object) -> str:
    """A cell of a workbook or of a MATLAB table, as it would be typed."""
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.timedelta):
        return format_clock(value.total_seconds())
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return _trimmed(str(value))


def table_of(rows: Iterable[Iterable[object]], *, comments: bool = True) -> Table:
    """Numbered rows, without blank ones, comments and empty columns on the left."""
    table = []
    for line, values in enumerate(rows, 1):
        cells = [cell_text(value) for value in values][:MOST_COLUMNS]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (comments and is_comment(cells[0])):
            table.append(Row(line, tuple(cells)))
    if len(table) > 1 and heading(table[-1][0]) in ("total", "totals", "sum"):
        table.pop()
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in table), default=0)
    return [Row(row.line, row.cells[margin:]) for row in table] if margin else table


def read_first(file: File, parse: Callable[[Table], T]) -> T:
    """What `parse` makes of a text file, or of the first sheet of a workbook that it accepts."""
    failures = []
    for table in filter(None, _tables(file, glance=False)):
        try:
            return parse(table)
        except FormatError as error:
            failures.append(error)
    raise failures[0] if failures else FormatError(f"{file}: the file is empty")


def passes(file: File, test: Callable[[Table], bool]) -> bool:
    """Whether the file is a table whose beginning passes `test`, on any sheet."""
    with suppress(FormatError):
        for table in filter(None, _tables(file, glance=True)):
            with suppress(FormatError):
                if test(table):
                    return True
    return False


def _tables(file: File, glance: bool) -> list[Table]:
    head = file.head(_GLANCE_BYTES)
    try:
        if not is_workbook(head):
            tables = [table_of(split_cells(_lines(file, head, glance)))]
        elif glance and file.size > _GLANCE_WORKBOOK_BYTES:
            tables = []
        else:
            sheets = read_sheets(file, TABLE_BYTES, _GLANCE_ROWS if glance else None)
            tables = [table_of(rows) for rows in sheets]
        return [_unpacked(table) for table in tables]
    except csv.Error as error:
        raise FormatError(f"{file}: this is no table ({error})") from None


def _lines(file: File, head: bytes, glance: bool) -> list[str]:
    text = decode_text(head).rstrip("\x00")
    if len(re.findall(r"[\x00-\x08]", text)) > max(len(text) / 100, 1):
        raise FormatError(f"{file}: this is neither text nor a workbook")
    if glance:
        return split_lines(text)[: None if len(head) == file.size else -1][:_GLANCE_ROWS]
    lines = split_lines(
        _decoded(head if len(head) == file.size else file.read_all(TABLE_BYTES), file)
    )
    limits.require_at_most(len(lines), MOST_ROWS, "the number of lines", file)
    return lines


def _decoded(data: bytes, file: File) -> str:
    """Bytes that are not UTF-8 are read as Western letters, as in a file edited on two systems."""
    if marked_encoding(data):
        return decode_text(data)
    text = data.decode("utf-8", "surrogateescape")
    strays = "[\udc80-\udcff]"
    # Western words have few accents in a row. Other scripts have nothing else.
    if re.search(strays, text) and re.search(rb"[\x80-\xff]{4}|([\x80-\x9f][!-~]){3}", data):
        warn(f"{file}: it is not UTF-8, and some of its letters may be misread; save it as UTF-8")
    return re.sub(strays, lambda stray: decode_text(bytes([ord(stray[0]) - 0xDC00])), text)


def _unpacked(table: Table) -> Table:
    """A spreadsheet that missed the separator has put each whole line into one cell."""
    if any(len(row.cells) > 1 for row in table):
        return table
    rows = table_of(split_cells([row[0] for row in table]))
    return [Row(table[row.line - 1].line, row.cells) for row in rows]


def _trimmed(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())
    if len(text) > 1 and text[0] in "'\"\N{LEFT DOUBLE QUOTATION MARK}":
        closed = text[-1] in "'\"\N{RIGHT DOUBLE QUOTATION MARK}"
        return text[1:-1].strip() if closed and text[0] not in text[1:-1] else text
    return text
