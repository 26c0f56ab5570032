"""The last columns of checked text, read without parsing the other columns.

Most lines end alike, such as in a marker and a 13-digit timestamp. One line's end is taken as a
model, and the digits at the same places are read in every line. This holds for whole numbers in any
spelling: `1700`, `1700.0` or `1.700e+03`. The few lines that end differently go to a full parser.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.parsers.numeric_text.checking import EXACT_DIGITS, Codes

_TAIL_BYTES = 64
"""How much of a line's end its last numbers are looked for in."""

_FIELD = re.compile(
    rb"(?<=\s)(?P<sign>[-+]?)(?P<whole>\d+)(\.(?P<fraction>\d+))?([eE](?P<exponent>[-+]?\d+))?"
)

_Field = re.Match[bytes]


def last_columns(
    codes: Codes,
    ends: NDArray[np.intp],
    from_end: list[int],
    parse_fully: Callable[[Codes], NDArray[Any] | None],
) -> NDArray[np.float64] | None:
    """Some columns of the lines that end at `ends`, or None unless most lines end alike.

    `from_end` numbers the columns, with -1 for the last. `parse_fully` gives them for any lines.
    """
    if not from_end or not len(ends):
        return np.empty((len(ends), len(from_end)))
    fields = _find_model_fields(codes, int(ends[len(ends) // 2]), from_end)
    if fields is None:
        return None

    digits, unlike_model = _read_tails(codes, ends, fields)
    if len(unlike_model) > len(ends) // 8:
        return None
    values = np.empty((len(fields), len(ends)))
    for column, field, own_digits in zip(values, fields, digits, strict=True):
        np.einsum("p,pr->r", _place_values(field), own_digits, out=column)

    if len(unlike_model):
        rest = parse_fully(_join_lines(codes, ends, unlike_model))
        if rest is None:
            return None
        values.T[unlike_model] = rest
    return values.T


def _find_model_fields(codes: Codes, end: int, from_end: list[int]) -> list[_Field] | None:
    """The wanted fields of the line that ends at `end`, unless they are too long."""
    if end < _TAIL_BYTES:
        return None
    fields = list(_FIELD.finditer(codes[end - _TAIL_BYTES : end].tobytes()))
    if len(fields) < -min(from_end):
        return None
    wanted = [fields[place] for place in from_end]
    if not all(1 <= _count_whole_digits(field) <= EXACT_DIGITS for field in wanted):
        return None
    return wanted


def _count_whole_digits(field: _Field) -> int:
    """How many digits a number has before its point, when it is written without an exponent."""
    return len(field["whole"]) + int(field["exponent"] or 0)


def _digit_places(field: _Field) -> list[int]:
    """Where in the tail a number's digits are, without those of its exponent."""
    return [*range(*field.span("whole")), *range(*field.span("fraction"))]


def _whole_places(field: _Field) -> list[int]:
    """Those of `_digit_places` that count ones or more."""
    return _digit_places(field)[: _count_whole_digits(field)]


def _place_values(field: _Field) -> NDArray[np.float64]:
    """What a 1 at each of `_whole_places` adds to the number."""
    exponents = _count_whole_digits(field) - 1 - np.arange(len(_whole_places(field)))
    values = (10**exponents).astype(np.float64)
    if field["sign"] == b"-":
        return -values
    return values


def _read_tails(
    codes: Codes, ends: NDArray[np.intp], fields: list[_Field]
) -> tuple[list[Codes], NDArray[np.intp]]:
    """Each field's whole digits as `(place, line)`, and the lines that are unlike the model."""
    # A line is like the model if subtracting `lowest` leaves no more than `most` at each place.
    lowest = np.frombuffer(fields[0].string, np.uint8).copy()
    most = np.zeros_like(lowest)
    for field in fields:
        lowest[_digit_places(field)] = ord("0")
        most[_whole_places(field)] = 9

    # The tail begins at the blank before the first wanted field.
    first = min(field.start() for field in fields) - 1
    size = _TAIL_BYTES - first
    # This is `pick_spans` with one item for each tail, which is faster for so few bytes.
    windows = np.ndarray(len(codes) - size + 1, f"V{size}", codes, strides=(1,))
    # A tail that is moved to lie inside the text has a line end in it, so it fails the test below.
    starts = np.maximum(ends - size, 0)
    tails = windows[starts].view(np.uint8).reshape(-1, size)

    differences = tails.T.copy()
    differences -= lowest[first:, np.newaxis]
    is_unlike = np.any(differences > most[first:, np.newaxis], axis=0)
    digits = [differences[np.array(_whole_places(field)) - first] for field in fields]
    return digits, np.flatnonzero(is_unlike)


def _join_lines(codes: Codes, ends: NDArray[np.intp], lines: NDArray[np.intp]) -> Codes:
    """The text of some lines only."""
    begins = np.where(lines > 0, ends[lines - 1], 0)
    texts = [codes.data[begin:end] for begin, end in zip(begins, ends[lines], strict=True)]
    return np.frombuffer(b"".join(texts), np.uint8)
