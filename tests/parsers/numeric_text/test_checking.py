import re
from itertools import product

import numpy as np
import pytest

from xneuro.parsers.numeric_text import numbers
from xneuro.parsers.numeric_text.checking import decimal_line_ends, integer_line_ends
from xneuro.parsers.numeric_text.decimals import parse_decimals
from xneuro.parsers.numeric_text.numbers import TableFormat, decimal_table, parse_table


def codes_of(text):
    return np.frombuffer(text.encode(), np.uint8)


@pytest.mark.parametrize(
    ("line_ends", "spelling"),
    [(integer_line_ends, r"-?\d+"), (decimal_line_ends, r"[-+]?\d+(\.\d+)?(e[-+]?\d+)?")],
)
def test_a_field_passes_only_if_it_is_a_number(line_ends, spelling):
    fields = ["".join(marks) for size in range(1, 5) for marks in product("7.e-+", repeat=size)]
    fields += ["7.7.7e7", "7e7.7", "7e-7e7", "7.7e-7", "7.7e-7.7", "-7.7e+7-7"]
    for number, field in enumerate(fields):
        blanks = " " * (58 + number % 7)  # Many fields lie across two words of bits.
        passes = line_ends(codes_of(f"{blanks}{field}\t1\n"), 2) is not None
        assert passes == bool(re.fullmatch(spelling, field)), field


@pytest.mark.parametrize("digits", [1, 30, 63, 64, 130])
@pytest.mark.parametrize(("first", "second"), [(".", "."), ("e", "."), ("e", "e")])
def test_a_second_mark_is_found_after_any_count_of_digits(digits, first, second):
    for blanks in range(64):
        text = f"{' ' * blanks}1{first}{'2' * digits}{second}3\n"
        assert decimal_line_ends(codes_of(text), 1) is None


@pytest.mark.parametrize("spelling", ["{:.1f}", "{:f}", "{!r}", "{:.18e}", "{:+.12E}", "{:18.2f}"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n\n"])
def test_the_scan_parses_only_lines_that_end_differently(monkeypatch, spelling, line_end):
    parsed = []

    def parse_and_note(text, width):
        parsed.extend(text.split())
        return parse_decimals(text, width)

    monkeypatch.setattr(numbers, "parse_decimals", parse_and_note)
    table = np.random.default_rng(0).normal(size=(50, 5))
    table[:, 3] = 0
    table[:, 4] = -1_700_000_000_950 - 2 * np.arange(50)
    table[[0, 7, 8], 3] = 255, 0.5, -3
    table[30, 4] += 0.5
    rows = [[spelling.format(number) for number in row] for row in table.tolist()]
    text = line_end.join("\t".join(row) for row in rows).encode()
    wanted = np.array([[float(field) for field in row] for row in rows])
    for columns in (slice(-2, None), slice(-1, None), slice(0), np.array([4, 3])):
        parsed.clear()
        values, ends = decimal_table(memoryview(text), TableFormat(5), columns)
        np.testing.assert_array_equal(values, wanted[:, columns])
        assert text[: ends[9]].split() == " ".join(np.ravel(rows[:10])).encode().split()
        assert len(parsed) <= 5 * 5


@pytest.mark.parametrize("line", [b"-1.5\t34\t0.0\t1700.00\n", b"1.5 3 0.0e+00 1.70e+02\n"])
def test_any_wrong_byte_among_like_lines_of_decimals_is_noticed(line):
    layout, columns = TableFormat(4), slice(-2, None)
    for place, byte in product(range(len(line)), b"\x00\t\n\r +-.037eEx"):
        text = line * 12 + line[:place] + bytes([byte]) + line[place + 1 :] + line * 4
        found = decimal_table(memoryview(text), layout, columns)
        # A damaged line sends the whole text through Python's own `float`.
        wanted = parse_table(text + b"1.0 x", layout, columns)
        if found is not None:
            assert wanted.damaged == 1
            np.testing.assert_array_equal(found[0], wanted.values[:-1])


def test_last_decimals_that_are_very_long_are_still_read():
    text = b"1.5 2." + b"5" * 40 + b" 3." + b"1" * 40 + b"\n"
    values, _ = decimal_table(memoryview(text), TableFormat(3), slice(-2, None))
    np.testing.assert_array_equal(values, [[float(field) for field in text.split()[1:]]])
