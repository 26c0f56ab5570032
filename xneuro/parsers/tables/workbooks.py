"""The cells of `.xlsx` and `.xls` workbooks."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKED_BYTES = 2**26
_MOST_TAGS = 2**20
_MOST_CELLS = 2**21

_Sheets = Iterator[Iterable[Sequence[object]]]


def is_workbook(head: bytes) -> bool:
    """Whether a file's first bytes are those of an `.xlsx` or `.xls` workbook."""
    return head.startswith((_ZIP, _COMPOUND))


def read_sheets(file: File, most_bytes: int, most_rows: int | None) -> list[list[Sequence[object]]]:
    """Each sheet's rows. `most_bytes` bounds both the file and the text in its cells."""
    content = file.read_all(most_bytes)
    sheets: list[list[Sequence[object]]] = []
    cells = text = 0
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            for rows in _open_sheets(content, file):
                sheets.append([])
                for row in islice(rows, most_rows):
                    # Cells share their strings, so a small file can stand for endless text.
                    text += sum(len(cell) for cell in row if isinstance(cell, str))
                    cells += len(row) + 1
                    limits.require_at_most(cells, _MOST_CELLS, "the number of cells", file)
                    limits.require_at_most(text, most_bytes, "the length of its text", file)
                    sheets[-1].append(row)
    except FormatError:
        raise
    except Exception as error:  # both libraries pass on whatever their parsers raise
        raise FormatError(
            f"{file}: cannot read this workbook, which may be damaged or locked ({error}). Open it "
            "and save it as .xlsx or .csv"
        ) from error
    return sheets


def _open_sheets(content: bytes, file: File) -> _Sheets:
    """Yield the rows of each sheet, with the library that reads this kind of workbook."""
    if content.startswith(_ZIP):
        return _xlsx_sheets(content, file)
    return _xls_sheets(content)


def _xlsx_sheets(content: bytes, file: File) -> _Sheets:
    """Yield the rows of each sheet of an `.xlsx` file, after checking its unpacked size."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        limits.require_at_most(size, _UNPACKED_BYTES, "the unpacked size in bytes", file)
        # openpyxl builds an object for each element before it hands over any row.
        tags = sum(_count_elements(archive, member) for member in members)
        limits.require_at_most(tags, _MOST_TAGS, "the number of XML elements", file)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Some programs state a sheet's size wrongly.
        sheet.reset_dimensions()
        yield sheet.iter_rows(values_only=True)


def _count_elements(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """Count the XML elements in a member of the archive, without parsing it."""
    with archive.open(member) as stream:
        # Without a size, zipfile would inflate all that there is, whatever the member states.
        data = stream.read(member.file_size)
    return data.count(b"<") - data.count(b"</")


def _xls_sheets(content: bytes) -> _Sheets:
    """Yield the rows of each sheet of an `.xls` file."""
    import xlrd

    options = {"logfile": io.StringIO(), "ragged_rows": True, "on_demand": True}
    with xlrd.open_workbook(file_contents=content, **options) as book:
        for sheet in book:
            yield ([_xls_value(cell, book.datemode) for cell in row] for row in sheet.get_rows())


def _xls_value(cell: Any, date_mode: int) -> object:
    """Convert a cell of an `.xls` file, which stores times and truth values as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 1:
        return datetime.timedelta(days=cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, date_mode)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
        return int(cell.value)
    return cell.value
