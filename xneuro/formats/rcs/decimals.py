"""Parsing many short JSON numbers at once, with numpy alone.

The device writes nearly every number with at most eight characters after its sign, as in
`-0.356753`. Such a number is loaded as one 64-bit word, with a character in each byte. A few
integer operations check the characters, close up the decimal point and join the digits. One
division then gives exactly the float that any correct parser gives.

This is faster than a JSON library, since no Python object is made for a number, and it releases
the GIL. Numbers of any other form, such as `1E-06` or `NaN`, go to Python's `json`.
"""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

Offsets = NDArray[np.intp]
"""Positions in a text, counted in bytes."""

WORD_BYTES = 8

PIECE_BYTES = 2**20
"""A text is searched in pieces of this size, so that temporary arrays stay in the CPU's cache.
With smaller pieces, threads wait for the GIL."""

_BATCH = 2**16
"""For the same reason, so many numbers are converted at once."""

_HIGH_BITS = 0x8080808080808080


def find_character(text: NDArray[np.uint8], character: str) -> Offsets:
    """Every offset at which `character` stands."""
    found = [np.empty(0, np.intp)]
    for start in range(0, len(text), PIECE_BYTES):
        offsets = np.flatnonzero(text[start : start + PIECE_BYTES] == ord(character))
        offsets += start
        found.append(offsets)
    return np.concatenate(found)


def view_at_every_byte(text: bytes, dtype: str) -> NDArray[Any]:
    """A view whose item `i` is the integer that starts at byte `i`. Nothing is copied."""
    return np.ndarray((len(text) - WORD_BYTES + 1,), dtype, text, strides=(1,))


def join_digits(digits: NDArray[np.uint64]) -> NDArray[np.int64]:
    """The number whose eight digits are the bytes of each word. `digits` is overwritten."""
    # Each multiplication joins neighbours: digits into pairs, then into fours, then all eight.
    digits *= 10 << 8 | 1
    digits >>= 8
    digits &= 0x00FF00FF00FF00FF
    digits *= 100 << 16 | 1
    digits >>= 16
    digits &= 0x0000FFFF0000FFFF
    digits *= 10_000 << 32 | 1
    digits >>= 32
    return digits.view(np.int64)


def parse_arrays(
    text: bytes, starts: Offsets, stops: Offsets, lengths: NDArray[Any]
) -> NDArray[np.float64]:
    """The numbers of some arrays, end to end. `starts` and `stops` lie inside their brackets.

    Raises `ValueError` if an array holds anything else, or does not have its length.
    """
    commas = find_character(np.frombuffer(text, np.uint8), ",")
    first_commas = np.searchsorted(commas, starts)
    if np.any(np.searchsorted(commas, stops) - first_commas + 1 != lengths):
        raise ValueError("an array has the wrong length")

    # Each number stops at a comma, except the last of its array.
    array_ends = np.cumsum(lengths)
    array_starts = array_ends - lengths
    comma_numbers = np.repeat(first_commas - array_starts, lengths)
    comma_numbers += np.arange(len(comma_numbers))
    number_stops = np.append(commas, 0).take(comma_numbers)
    number_stops[array_ends - 1] = stops
    number_starts = np.empty_like(number_stops)
    np.add(number_stops[:-1], 1, out=number_starts[1:])
    number_starts[array_starts] = starts

    values, others = _parse_short_numbers(text, number_starts, number_stops)
    if len(others) > len(values) // 4:
        # The file was saved again with spaces or more digits, so whole arrays are quicker.
        return _parse_with_json(text, starts, stops, len(values))
    values[others] = _parse_with_json(
        text, number_starts[others], number_stops[others], len(others)
    )
    return values


def parse_numbers(text: bytes, starts: Offsets, stops: Offsets) -> NDArray[np.float64]:
    """The number between each start and stop. `true` and `false` give 1 and 0."""
    values, others = _parse_short_numbers(text, starts, stops)
    values[others] = _parse_with_json(text, starts[others], stops[others], len(others))
    return values


def _parse_short_numbers(
    text: bytes, starts: Offsets, stops: Offsets
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The values of the numbers that fit into a word, and the positions of all the others."""
    if stops.max(initial=0) + 1 + WORD_BYTES > len(text):
        text += bytes(1 + WORD_BYTES)
    values = np.empty(len(starts))
    is_parsed = np.empty(len(starts), bool)
    for at in range(0, len(starts), _BATCH):
        batch = slice(at, at + _BATCH)
        values[batch], is_parsed[batch] = _convert(text, starts[batch], stops[batch], 1)

    # Voltages have one digit before the point. Other streams need further passes.
    others = np.flatnonzero(~is_parsed)
    for whole_digits in range(2, WORD_BYTES):
        if not len(others):
            break
        values[others], is_parsed = _convert(text, starts[others], stops[others], whole_digits)
        others = others[~is_parsed]
    return values, others


def _convert(
    text: bytes, starts: Offsets, stops: Offsets, whole_digits: int
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The values of numbers with so many digits before the point, and which ones have that form."""
    is_negative = np.frombuffer(text, np.uint8).take(starts) == ord("-")
    starts = starts + is_negative
    spare_bytes = (starts - stops + WORD_BYTES).view(np.uint64)
    fits = spare_bytes <= WORD_BYTES - whole_digits

    # After the XOR, a digit's byte holds its value, and the point's byte holds 0.
    zero = ("0" * whole_digits + ".").ljust(WORD_BYTES, "0").encode()
    digits = view_at_every_byte(text, "<u8")[starts]
    digits ^= int.from_bytes(zero, "little")
    spare_bytes <<= 3
    digits &= np.uint64(2**64 - 1) >> spare_bytes

    # Adding 0x76 sets the high bit of a byte above 9, and adding 0x7F that of any byte but 0.
    wrong = digits + (0x7676767676767676 + (9 << 8 * whole_digits))
    wrong |= digits
    wrong &= _HIGH_BITS
    fits &= wrong == 0

    # The digits before the point move up one byte, into the place of the point.
    digits += (digits & (256**whole_digits - 1)) * 255
    values = join_digits(digits) / 10.0 ** (WORD_BYTES - 1 - whole_digits)
    values *= 1 - 2 * is_negative.view(np.int8)
    return values, fits


def _parse_with_json(
    text: bytes, starts: Offsets, stops: Offsets, count: int
) -> NDArray[np.float64]:
    """The `count` numbers in some stretches of text. `null` gives NaN."""
    pieces = [text[start:stop] for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]
    try:
        values = np.array(json.loads(b"[" + b",".join(pieces) + b"]"), np.float64)
    except (TypeError, OverflowError, RecursionError) as error:
        raise ValueError("an array holds more than numbers") from error
    if values.shape != (count,):
        raise ValueError("an array has the wrong length")
    return values
