"""Old workbooks, and workbooks that stand for far more than their size."""

import datetime
import zipfile

import pytest
import xarray as xr
import xlwt

import xneuro
from xneuro.synthetic import sleep

STAGES = [0, 0, 1, 2, 2, 3, 5, 5, 0, 0]
SHEET = "xl/worksheets/sheet1.xml"


def write_xls(path, rows):
    book = xlwt.Workbook()
    book.add_sheet("cover").write(0, 0, "Sleep laboratory")
    sheet, clock = book.add_sheet("log"), xlwt.easyxf(num_format_str="hh:mm:ss.00")
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            if isinstance(cell, datetime.timedelta):
                sheet.write(line, column, cell / datetime.timedelta(days=1), clock)
            else:
                sheet.write(line, column, cell, *[clock] * isinstance(cell, datetime.datetime))
    book.save(str(path))
    return path


def as_duration(text):
    hours, minutes, seconds = map(float, text.split(":"))
    return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)


@pytest.mark.parametrize("clock", [str, as_duration])
def test_xls_equals_csv(tmp_path, clock):
    rows = sleep.twin_rows(STAGES)
    text = sleep.write_rows(tmp_path / "a.csv", rows)
    old = write_xls(tmp_path / "A.XLS", [(n, clock(time), label) for n, time, label in rows])
    assert xneuro.open_dataset(old).stage.values.tolist() == STAGES
    for engine in ("hypnogram", "danalyzer"):
        xr.testing.assert_identical(*(xr.open_dataset(p, engine=engine) for p in (old, text)))


def test_xls_with_dates_and_cut_short(tmp_path):
    moments = datetime.datetime(2021, 3, 4, 23, 59), datetime.datetime(2021, 3, 5, 0, 1)
    path = write_xls(tmp_path / "a.xls", zip(moments, ("Start recording", 12), strict=True))
    events = xneuro.open_dataset(path)
    assert (events.time[1], events.label[1]) == (120, "12")
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(xneuro.FormatError, match=r"a\.xls.*damaged"):
        xr.open_dataset(path, engine="danalyzer")


@pytest.mark.parametrize(
    ("piece", "count", "cause"),
    [
        (b" ", 2**26, "unpacked size"),
        (b"<c/>", 2**20, "XML elements"),
        (b'<row><c r="XFD1"/></row>', 200, "number of cells"),
        (b'<row r="999999999"><c/></row>', 1, "number of cells"),
        (b'<row><c t="inlineStr"><is><t>' + b"x" * 2**20 + b"</t></is></c></row>", 17, "its text"),
    ],
    ids=["bytes", "elements", "wide", "long", "text"],
)
def test_an_xlsx_that_inflates_hugely(tmp_path, piece, count, cause):
    small = sleep.write_rows(tmp_path / "small.xlsx", [["W"], ["N1"]])
    with (
        zipfile.ZipFile(small) as source,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            more = piece * count if name == SHEET else b""
            end = b"</sheetData>"
            target.writestr(name, source.read(name).replace(end, more + end))
    with pytest.raises(xneuro.FormatError, match=f"{cause}.*limit"):
        xr.open_dataset(tmp_path / "a.xlsx", engine="hypnogram")
