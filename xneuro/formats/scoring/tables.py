"""Text files and workbooks as rows of trimmed text, however they were saved."""

import csv
import datetime
import io
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from xneuro.core import limits
from xneuro.core.errors import FormatError
from xneuro.core.files import File
from xneuro.core.text import decode_text, split_lines
from xneuro.formats.scoring.clocks import CLOCK, format_clock

TABLE_BYTES = 2**26
_WORKBOOK_CELLS = 2**23
_GLANCE_BYTES = 2**15
_GLANCE_WORKBOOK_BYTES = 2**22
_COLUMNS = 256

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,3})?"
_VALUE = re.compile(rf'(?:"[^"]*"|{CLOCK}|{_NUMBER})(?= |$)', re.I)
# Luna's own labels have a bar in them.
_BARRED_LABEL = re.compile(r"^\W*(wake|[a-z]+ (\d )?sleep|unscored|movement)\|\d\W*$", re.I | re.M)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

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
    """A finite number, with a decimal point or comma, or None."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not re.fullmatch(_NUMBER, text, re.I | re.A):
        return None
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
        cells = [cell_text(value) for value in values][:_COLUMNS]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (comments and _is_comment(cells[0])):
            table.append(Row(line, tuple(cells)))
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
    """Whether the file is a table whose beginning passes `test`."""
    try:
        return any(map(test, filter(None, _tables(file, glance=True))))
    except FormatError:
        return False


def _tables(file: File, glance: bool) -> list[Table]:
    head = file.head(_GLANCE_BYTES)
    if head.startswith(b"PK\x03\x04"):
        if glance and file.size > _GLANCE_WORKBOOK_BYTES:
            return []
        return _sheets(file, 512 if glance else None)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError(f"{file}: this is an old or locked workbook; save it as .xlsx or .csv")
    if "\x00" in decode_text(head).rstrip("\x00"):
        raise FormatError(f"{file}: this is neither text nor an .xlsx workbook")
    whole = len(head) == file.size
    lines = split_lines(decode_text(head if whole or glance else file.read_all(TABLE_BYTES)))
    try:
        return [table_of(_split(lines[:-1] if glance and not whole else lines))]
    except csv.Error as error:
        raise FormatError(f"{file}: this is no table ({error})") from None


def _sheets(file: File, most_rows: int | None) -> list[Table]:
    import openpyxl

    stream = io.BytesIO(file.read_all(TABLE_BYTES))
    sheets: list[list[tuple[object, ...]]] = []
    try:
        with zipfile.ZipFile(stream) as archive:
            inflated = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(inflated, 4 * TABLE_BYTES, "the unpacked size in bytes", file)
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            cells = 0
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
                # Some programs state a sheet's size wrongly.
                sheet.reset_dimensions()
                sheets.append([])
                for row in sheet.iter_rows(max_row=most_rows, values_only=True):
                    cells += len(row) + 1
                    limits.require_at_most(cells, _WORKBOOK_CELLS, "the number of cells", file)
                    sheets[-1].append(row)
    except FormatError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise FormatError(f"{file}: this is no workbook, or a damaged one ({error})") from error
    return [table_of(rows) for rows in sheets]


def _trimmed(text: str) -> str:
    text = " ".join(text.translate(_INVISIBLE).split())
    if len(text) > 1 and text[0] in "'\"\N{LEFT DOUBLE QUOTATION MARK}":
        closed = text[-1] in "'\"\N{RIGHT DOUBLE QUOTATION MARK}"
        return text[1:-1].strip() if closed and text[0] not in text[1:-1] else text
    return text


def _is_comment(text: str) -> bool:
    """A spreadsheet's error, such as `#N/A`, takes up an epoch and is no comment."""
    error = re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?])", text)
    return text.startswith(("#", "//", "% ")) and not error


def _split(lines: list[str]) -> Iterator[Sequence[str]]:
    """The cells of each line. A cell in quotes may run over several."""
    lines = ["" if _is_comment(line.strip(' \t"\ufeff')) else line for line in lines]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    if separator in (None, " "):
        yield from _split_at_blanks([line.replace("\t", "  ").strip() for line in lines])
        return
    # One stray quote must not swallow the rows after it.
    pending: list[str] = []
    for line in [*lines, None]:
        pending += [] if line is None else [line]
        text = " ".join(pending)
        if text.count('"') % 2 == 0 or len(pending) > 4 or line is None:
            whole = len(pending) > 1 and _is_one_row(pending, separator)
            parts = [text, *[""] * (len(pending) - 1)] if whole else pending
            for part in parts:
                yield next(csv.reader([part], delimiter=separator, skipinitialspace=True), [])
            pending = []


def _is_one_row(lines: Sequence[str], separator: str) -> bool:
    """Whether the first line opens a quoted cell that the last one closes."""
    edge = re.escape(separator)
    opens = re.search(rf'(^|{edge}) *"[^"]*$', lines[0])
    return bool(opens and re.match(rf'[^"]*" *({edge}|$)', lines[-1]))


def _separator(lines: Sequence[str]) -> str | None:
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines if line.strip()][:500]
    # Commas come late, since they are also decimal marks.
    for separator in "\t;|,":
        if separator == "|" and _BARRED_LABEL.search("\n".join(sample)):
            continue
        # A tab at the end of a line separates nothing.
        if 2 * sum(separator in line.strip() for line in sample) >= max(len(sample), 1):
            return separator
    return None


def _split_at_blanks(lines: list[str]) -> list[list[str]]:
    """Columns with blanks between them, where labels have blanks in them too."""
    filled = [line for line in lines if line]
    aligned = 2 * sum("  " in line for line in filled) > len(filled)
    rows = [
        [
            cell
            for part in (re.split(" {2,}", line) if aligned else [line])
            for cell in _peeled(_unpadded(part))
        ]
        for line in lines
    ]
    width = Counter(len(row) for row in rows if row).most_common(1)[0][0] if filled else 0
    return [
        row[0].split() if width > 1 and len(row) == 1 and len(row[0].split()) == width else row
        for row in rows
    ]


def _unpadded(text: str) -> str:
    """Without the separators that a spreadsheet leaves after a lone cell."""
    return " ".join(text.translate(_INVISIBLE).split()).rstrip(",; ")


def _peeled(text: str) -> list[str]:
    """The numbers, times and quoted cells that `text` begins with, and the rest as one cell."""
    cells = []
    while len(cells) < _COLUMNS and (match := _VALUE.match(text)):
        cells.append(match[0])
        text = text[match.end() + 1 :]
    if short := re.fullmatch(rf"(w|wake|n[1-4]|r|rem|mt|\?)((?: {_NUMBER})+)", text, re.I):
        return [*cells, short[1], *short[2].split()]
    return [*cells, text] if text else cells
