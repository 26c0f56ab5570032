"""Checking that each line of a text has the same count of numbers, without parsing them.

Each kind of character (digit, sign, point and so on) gets one bit for each byte of the text,
packed 64 to a word. Shifting these bits finds misplaced characters and the start of each field.
Counting the starts between line ends gives the fields in each line.

Only usual spellings pass: `-12`, and in decimal text also `-12.5` and `1.25e+03`. Text that fails
may still be valid, and is left to a full parser.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.uint8]
"""The bytes of a text."""

EXACT_DIGITS = 15
"""float64 holds any integer of so many digits."""

_Bits = NDArray[np.uint64]
"""One bit for each byte of the text."""

# The commonest characters come first, since the search ends when every byte is known.
_IN_INTEGERS = {"\n": "break", "-": "sign", "\t": "blank", "\r": "break", " ": "blank"}
_IN_DECIMALS = {".": "point", **_IN_INTEGERS, "e": "exponent", "+": "sign", "E": "exponent"}

_ALL_SET = np.uint64(2**64 - 1)


def integer_line_ends(codes: Codes, width: int) -> NDArray[np.intp] | None:
    """Where each line that is not blank ends, if all of them are `width` integers."""
    return _line_ends(codes, width, _IN_INTEGERS)


def decimal_line_ends(codes: Codes, width: int) -> NDArray[np.intp] | None:
    """Where each line that is not blank ends, if all of them are `width` decimal numbers."""
    return _line_ends(codes, width, _IN_DECIMALS)


def as_digits(codes: Codes, out: Codes) -> Codes:
    """`codes` with a digit in place of every other character, and `0` for blanks and signs."""
    # `maximum` with a scalar is fifteen times as slow.
    return codes.clip(np.uint8(ord("0")), np.uint8(ord("9")), out=out)


def _line_ends(codes: Codes, width: int, kinds: dict[str, str]) -> NDArray[np.intp] | None:
    """The ends of lines of `width` numbers. `kinds` has the allowed characters besides digits."""
    bits = _classify(codes, kinds)
    if bits is None:
        return None
    filled = ~(bits["break"] | bits["blank"])
    starts = filled & ~_shift_to_next_byte(filled)
    if any(fault.max() for fault in _find_faults(bits, filled, starts)):
        return None

    first_breaks = bits["break"] & _shift_to_next_byte(~bits["break"])
    breaks = _find_set_bits(first_breaks)
    counts = _count_fields(starts, breaks)
    if (counts == width).all():
        return breaks
    if ((counts == width) | (counts == 0)).all():
        return breaks[counts > 0]
    return None


def _classify(codes: Codes, kinds: dict[str, str]) -> dict[str, _Bits] | None:
    """The bits of each kind of character, or None if a character is not a digit or in `kinds`.

    A kind that numbers need not have, such as an exponent, may be left out if there is none.
    """
    # The text is taken to go on with line ends, to a whole number of words.
    scratch = np.empty(len(codes) // 64 * 64 + 64, np.uint8)
    body = scratch[: len(codes)]
    after = scratch[len(codes) :]

    def find(wanted: int | Codes, past_the_end: bool) -> _Bits:
        # Packing takes any byte but zero as true, and `^` is faster than `!=`.
        np.bitwise_xor(codes, wanted, out=body)
        after[:] = not past_the_end
        others = np.packbits(scratch, bitorder="little").view("<u8")
        return np.invert(others, out=others)

    known = find(as_digits(codes, body), past_the_end=False)
    nowhere = np.zeros_like(known)
    bits = {"digit": known.copy(), "sign": nowhere, "blank": nowhere}
    for character, kind in kinds.items():
        found = find(ord(character), past_the_end=character == "\n")
        known |= found
        if kind in bits:
            found |= bits[kind]
        bits[kind] = found
        if known.min() == _ALL_SET:
            return bits
    return None


def _find_faults(bits: dict[str, _Bits], filled: _Bits, starts: _Bits) -> Iterator[NDArray[Any]]:
    """For each rule of how a number is spelled, the bytes that break it."""
    digit = bits["digit"]
    not_digit = ~digit
    sign = bits["sign"]
    yield _shift_to_next_byte(sign) & not_digit
    if "point" in bits:
        yield digit == _ALL_SET  # `_skip_digits` cannot pass a whole word of digits.
        point = bits["point"]
        yield point & ~_shift_to_next_byte(digit)
        fraction = _shift_to_next_byte(point)
        yield fraction & not_digit
        yield point & _skip_digits(fraction, digit)
    if "exponent" not in bits:
        yield sign & ~starts
        return

    yield bits["exponent"] & ~_shift_to_next_byte(digit)
    after_exponent = _shift_to_next_byte(bits["exponent"])
    yield sign & ~(starts | after_exponent)
    power = (after_exponent & ~sign) | _shift_to_next_byte(after_exponent & sign)
    yield power & not_digit
    yield filled & _skip_digits(power, digit)


def _skip_digits(first_digits: _Bits, digit: _Bits) -> _Bits:
    """The byte after each run of digits that begins at one of `first_digits`."""
    # Adding one to a run of ones carries to the bit after the run.
    total = digit + first_digits
    carries = total < digit
    total[1:] += carries[:-1]
    return total & ~digit


def _count_fields(starts: _Bits, breaks: NDArray[np.intp]) -> NDArray[np.uint64]:
    """The fields in each line, from the bits that start a field and the places of line ends."""
    # The fields before a line's end are those up to the end of its word, less the later ones.
    word = breaks >> 6
    bit = (breaks & 63).view(np.uint64)
    to_end_of_word = np.bitwise_count(starts).cumsum()[word]
    later_in_word = np.bitwise_count(starts[word] >> bit)
    before_break = to_end_of_word - later_in_word
    counts: NDArray[np.uint64] = before_break.copy()
    counts[1:] -= before_break[:-1]
    return counts


def _shift_to_next_byte(bits: _Bits) -> _Bits:
    """Each bit moved to the next byte's place."""
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> 63
    return moved


def _find_set_bits(bits: _Bits) -> NDArray[np.intp]:
    """The places of the ones, which is quick if no two share a byte."""
    octets = bits.astype("<u8", copy=False).view(np.uint8)
    places = (octets != 0).nonzero()[0]
    found = octets.take(places)
    below = found - 1
    if (found & below).any():  # Some byte has more than one bit set.
        unpacked = np.unpackbits(octets, bitorder="little")
        return unpacked.view(bool).nonzero()[0]
    places <<= 3
    places += np.bitwise_count(below)
    return places
