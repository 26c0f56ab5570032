import gzip
import pickle
import re
from itertools import product

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import xneuro
from tests.support.watching import Counted
from xneuro.core.files.sources import locate
from xneuro.parsers.numeric_text import lines, storage
from xneuro.parsers.numeric_text.lines import LineReader, TableFormat, index_lines
from xneuro.parsers.numeric_text.numbers import parse_table, read_integers

TABLE = np.random.default_rng(0).integers(-(10**9), 10**9, (300, 4))
TEXT = "".join("\t".join(map(str, row)) + "\n" for row in TABLE)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(lines, "_PIECE_BYTES", 200)
    monkeypatch.setattr(storage, "_PACKED_BYTES", 500)


def read(data, layout=None):
    index = index_lines(locate(data).file, layout or TableFormat(decimal=None))
    return index, LineReader(index).read(0, index.rows, slice(None))


@given(st.lists(st.lists(st.integers(-(10**17), 10**17), min_size=3, max_size=3), max_size=6))
def test_integers_are_what_python_reads(rows):
    text = "\n".join(" ".join(map(str, row)) for row in rows).encode()
    assert parse_table(text, TableFormat(3)).values.tolist() == [list(map(float, r)) for r in rows]


@given(st.lists(st.text("0179- \t", max_size=40) | st.just("12 -3 456"), max_size=8))
@example(["1 " + "2" * 15 + " " + "3" * 15, "1 2" + " " * 40 + "3", "", "1 2 3 "])
@example(["1 2", "3 4 5 6"])
@settings(max_examples=300)
def test_the_fast_parser_agrees_with_the_general_one(rows):
    text = "\n".join(rows).encode()
    for columns in (slice(None), slice(-2, None), slice(0)):
        fast = parse_table(text, TableFormat(3), columns)
        general = parse_table(text + b"\n1.0 1 1", TableFormat(3), columns)
        np.testing.assert_array_equal(fast.values, general.values[:-1])
        assert fast.damaged == general.damaged
        if fast.only_integers:
            again = read_integers(memoryview(text), TableFormat(3), columns)
            np.testing.assert_array_equal(again, fast.values)


@st.composite
def integer_texts(draw):
    """Lines that are alike but for a few, as the scan's shortcut wants them, and their numbers."""
    width, most = draw(st.integers(1, 7)), draw(st.sampled_from([1, 2, 8, 9, 10, 15, 16, 20]))
    blanks = st.sampled_from(["\t", "\t", " ", "  \t", " " * 300])
    shape = st.tuples(blanks, st.sampled_from(["", "-"]), st.integers(1, most))
    shapes = st.lists(shape, min_size=width, max_size=width)
    usual, count = draw(shapes), draw(st.sampled_from([1, 3, 30, 70]))
    odd = draw(st.dictionaries(st.integers(0, count - 1), shapes, max_size=3))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    rows = [
        "".join(
            blank + sign + "".join(rng.choice(list("01234567899"), digits))
            for blank, sign, digits in odd.get(row, usual)
        ).removeprefix("\t")
        for row in range(count)
    ]
    end = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", " \n", "\n\n", "\n \n"]))
    text = end.join(rows) + draw(st.sampled_from(["", end]))
    return text.encode(), np.array([[float(field) for field in row.split()] for row in rows])


@given(integer_texts())
@settings(max_examples=200)
def test_integers_of_any_shape_are_what_python_reads(case):
    text, wanted = case
    layout = TableFormat(wanted.shape[1])
    for columns in (slice(None), slice(-2, None), slice(1), slice(0), np.array([-1, 0])):
        values, damaged, only_integers = parse_table(text, layout, columns)
        np.testing.assert_array_equal(values, wanted[:, columns])
        assert not damaged
        assert only_integers or b" " * 300 in text or re.search(rb"\d{16}", text)
        again = read_integers(memoryview(text), layout, columns)
        np.testing.assert_array_equal(again, wanted[:, columns])


def test_an_open_last_line_may_end_at_any_place():
    for blanks in range(130):
        text = b" " * blanks + b"12 -3"
        assert parse_table(text, TableFormat(2), slice(0)).only_integers
        assert read_integers(memoryview(text), TableFormat(2), slice(None)).tolist() == [[12, -3]]


def test_any_wrong_byte_among_like_lines_is_noticed():
    line, layout = b"-12\t345\t0\t1700\n", TableFormat(4)
    for place, byte in product(range(len(line)), b"\x00\t\n\x0b\r\x1f !+-/07:\x8a\xb0"):
        text = line * 9 + line[:place] + bytes([byte]) + line[place + 1 :] + line * 2
        fast = parse_table(text, layout, slice(-2, None))
        general = parse_table(text + b"1.0 1 1 1", layout, slice(-2, None))
        np.testing.assert_array_equal(fast.values, general.values[:-1])
        assert fast.damaged == general.damaged


@pytest.mark.parametrize("field", ["-", "1-2", "--1", "1-", "1:", "\x001", "1 2", "", "é", "/"])
def test_a_bad_field_spoils_its_row_alone(field):
    text = f"1 2\n3 {field}\n5 6\n".encode()
    values, damaged, _ = parse_table(text, TableFormat(2))
    np.testing.assert_array_equal(values, [[1, 2], [np.nan, np.nan], [5, 6]])
    assert damaged == 1
    assert parse_table(text, TableFormat(2, keep_damaged=False)).values.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode() + b"\x1a",
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", " \n\n").replace("\t", "   ").encode(),
        TEXT.replace("\t", ",").encode(),
        TEXT.replace("\t", ", ").encode(),
        TEXT.replace("\t", ",00;").encode(),
        TEXT.replace("\t", ".0e0\t").encode(),
        gzip.compress(TEXT.encode()),
        gzip.compress(TEXT[:999].encode()) + gzip.compress(TEXT[999:].encode()) + bytes(9),
    ],
    ids=lambda data: "",
)
def test_every_spelling_gives_the_table(data):
    index, values = read(data)
    np.testing.assert_array_equal(values, TABLE)
    assert (index.damaged, index.open_ended, index.cut) == (0, False, False)
    for start, stop in ((299, 300), (0, 1), (77, 201)):
        window = LineReader(index).narrowed(start, stop).read(start, stop, np.array([3, 0]))
        np.testing.assert_array_equal(window, TABLE[start:stop, [3, 0]])


def test_skipped_lines_and_columns():
    data = b"Fp1 Fp2\r\n\r\nfirst 1,5 -2,25\r\nsecond 3 4e-1"
    index, values = read(data, TableFormat(2, skip_lines=2, skip_columns=1, decimal=","))
    assert values.tolist() == [[1.5, -2.25], [3, 0.4]]
    assert index.open_ended


def test_a_cut_gzip_stream_gives_its_whole_lines():
    index, values = read(gzip.compress(TEXT.encode())[:3000])
    np.testing.assert_array_equal(values, TABLE[: len(values)])
    with pytest.warns(xneuro.DataWarning, match="cut short"):
        index.warn_of_damage()


@pytest.mark.parametrize("saved", [bytes, gzip.compress, lambda t: t.decode().encode("utf-16")])
def test_a_line_may_be_longer_than_a_batch(monkeypatch, saved):
    monkeypatch.setattr(lines, "_PIECE_BYTES", 1)
    np.testing.assert_array_equal(read(saved(TEXT.encode()))[1], TABLE)


def test_a_short_first_line_is_not_read_past_its_end():
    values = parse_table(b"7\n123\n" + b"456\n" * 30, TableFormat(1), slice(-1, None)).values
    assert values[:, 0].tolist() == [7, 123] + [456] * 30


def test_an_endless_line_is_refused(monkeypatch):
    monkeypatch.setattr(lines.limits, "HEADER_BYTES", 5000)
    with pytest.raises(xneuro.FormatError, match="line's length"):
        read(b"1" * 9000)


def test_the_index_is_cached(tmp_path, cache_folder):
    (tmp_path / "a.txt").write_text(TEXT)
    index_lines(locate(Counted.url(tmp_path / "a.txt")).file, TableFormat())
    index = index_lines(locate(Counted.url(tmp_path / "a.txt")).file, TableFormat())
    assert Counted.bytes_read() == 0
    reader = pickle.loads(pickle.dumps(LineReader(index)))
    np.testing.assert_array_equal(reader.read(0, 300, slice(None)), TABLE)


FIELDS = st.floats(allow_nan=False).map(repr) | st.text("019.eE+-_ \t\r\n\0\x0b\x1a", max_size=5)


@given(st.lists(st.lists(FIELDS, min_size=2, max_size=2), max_size=4))
@example([["1.5", "2"], ["3", ""]])
@example([["1.5", "2 4"], ["3", "5 6"]])
@example([["1.5", "True"]])
@example([["1.5", "1e 5"]])
@example([["1.5", "1\x002"]])
@example([["1.5", "2"], ["", ""], [" ", "\x0b"], ["inf", "-Infinity"]])
def test_decimals_are_what_python_reads(rows):
    text = "\n".join("\t".join(row) for row in rows).encode()
    found = parse_table(text, TableFormat(2))
    # A damaged line sends the whole text through Python's own `float`.
    wanted = parse_table(text + b"\n1.0 x", TableFormat(2))
    np.testing.assert_array_equal(found.values, wanted.values[:-1])
    assert found.damaged == wanted.damaged - 1
