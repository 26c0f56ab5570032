"""Text of integers and white space, parsed with array operations.

The text must have passed `checking.integer_line_ends`. `any_columns` finds the end of every field.
It then builds all numbers at once, two digits at a time, from the highest place to the lowest.

The operations are few and large, since each may make a thread wait for the GIL. They share their
scratch memory, and never copy the text, since fresh memory takes twice as long to fill.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.readers import Columns, as_slice
from xneuro.parsers.numeric_text.checking import EXACT_DIGITS, Codes, as_digits

_LEAD = 64
"""The room before the text in scratch memory, so that a slice can shift places over a number."""


def any_columns(codes: Codes, width: int, columns: Columns) -> NDArray[Any] | None:
    """The columns of text that has passed the check, unless a number has too many digits."""
    scratch_bytes = (_LEAD + len(codes)) // 64 * 64 + 128
    first, second = np.empty((2, scratch_bytes), np.uint8)
    edges = _field_edges(codes, first, second)
    # A longer distance wraps round, but then the distances no longer add up.
    wrapped = edges.astype(np.uint8)
    lengths = wrapped[1:] - wrapped[:-1]
    if len(lengths) % width or lengths.sum(dtype=np.uint32) != edges[-1]:
        return None
    lengths -= 1
    negative = _strip_to_digits(codes, edges[:-1], lengths)
    chosen = np.arange(width)[columns]
    parts: list[NDArray[Any]] = [part.reshape(-1, width) for part in (edges[1:], lengths, negative)]
    # Where most columns are chosen, it costs less to decode the others too, as far as those need.
    kept = as_slice(chosen)
    if 2 * len(chosen) < width:
        parts = [part.take(chosen, axis=1) for part in parts]
        kept = slice(None)
    edges, lengths, negative = parts
    longest = int(_column_maxima(lengths)[kept].max(initial=0))
    if longest > EXACT_DIGITS:
        return None
    pairs = _digit_pairs(codes, first, second)
    values = _decode(pairs, edges, lengths, longest)
    signs = 1 - 2 * negative.view(np.int8)
    values *= signs
    return values[:, kept]


def _field_edges(codes: Codes, first: Codes, second: Codes) -> NDArray[np.intp]:
    """Zero, and the place after the blank that ends each field. Takes two scratch arrays."""
    # The text is taken to follow a field and a blank.
    filled = first.view(bool)
    stop = len(codes) + 2
    filled[:2] = (True, False)
    filled[stop:] = False
    np.greater(codes, ord(" "), out=filled[2:stop])
    last = second[:-2].view(bool)
    np.greater(filled[:-2], filled[1:-1], out=last)
    # `nonzero` costs most of all. No two ends are neighbours, so it need only see every other byte.
    byte_pairs = last.view(np.uint16)
    pair_has_end = np.not_equal(byte_pairs, 0, out=filled[: len(byte_pairs)])
    places = pair_has_end.nonzero()[0]
    places <<= 1
    places += last[1:].take(places)
    return places


def _strip_to_digits(
    codes: Codes, begins: NDArray[np.intp], lengths: NDArray[np.uint8]
) -> NDArray[np.bool_]:
    """Which of the fields from those places on are negative. Takes all but digits off `lengths`."""
    firsts = codes.take(begins)
    late = (firsts <= ord(" ")).nonzero()[0]  # The fields that follow more than one blank.
    skipped = 0
    while len(late):
        skipped += 1
        lengths[late] -= 1
        found = codes[skipped:].take(begins[late])
        firsts[late] = found
        late = late[found <= ord(" ")]
    negative: NDArray[np.bool_] = firsts == ord("-")
    lengths -= negative.view(np.uint8)
    return negative


def _column_maxima(table: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """`table.max(axis=0)`, but faster."""
    # numpy is slow over a short last axis, so many rows are treated as one.
    width = table.shape[1]
    groups = len(table) // 64
    folded = table[: 64 * groups].reshape(groups, 64 * width)
    folded_maxima = folded.max(axis=0, initial=0).reshape(64, width)
    other_rows = table[64 * groups :]
    maxima: NDArray[np.uint8] = np.vstack([folded_maxima, other_rows]).max(axis=0)
    return maxima


def _digit_pairs(codes: Codes, first: Codes, second: Codes) -> Codes:
    """Ten times each character plus the next, from `_LEAD` before the text, in scratch memory.

    numpy gathers single bytes seven times as fast as unaligned words, so a byte holds two digits.
    """
    digits = first[: _LEAD + len(codes)]
    digits[:_LEAD] = ord("0")
    as_digits(codes, digits[_LEAD:])
    pairs = np.multiply(digits[:-1], 10, out=second[: len(digits) - 1])
    pairs += digits[1:]
    return pairs


def _decode(
    pairs: Codes, edges: NDArray[np.intp], lengths: NDArray[np.uint8], longest: int
) -> NDArray[Any]:
    """The numbers of `lengths` digits before `edges`. Only those up to `longest` come out right."""

    def pair(place: int) -> NDArray[np.uint8]:
        """The two digits of each number that count `100 ** place`."""
        found = pairs[_LEAD - 3 - 2 * place :].take(edges)
        found -= 11 * ord("0") % 256  # This is what `_digit_pairs` gives for "00".
        if place:
            found *= (lengths > 2 * place).view(np.uint8)
        return found

    dtype = "int64"
    if longest <= 9:
        dtype = "int32"
    top_place = max(longest - 1, 0) // 2
    values: NDArray[Any] = pair(top_place).astype(dtype)
    for place in reversed(range(top_place)):
        values *= 100
        values += pair(place)
    return values
