"""Finding named fields in many JSON packets at once, with no loop over the packets.

A JSON parser makes a Python object for everything in a packet, and holds the GIL while it does.
But the packets are all alike, and their strings hold no punctuation. So an outline is enough:

1. Find every colon. Each one ends a key.
2. Compare the bytes before each colon with a name, several bytes at a time. That gives all fields
   of that name, and `searchsorted` tells which packet each is in.
3. Read the integer after the colon, or count the commas up to the next `]` for an array's length.

The outline does not check that the text is valid JSON. `scan` checks that each packet has each
field exactly once, and hands any other packet to a real parser.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xneuro.formats.rcs import decimals
from xneuro.formats.rcs.decimals import PIECE_BYTES, WORD_BYTES, Offsets

Flags = NDArray[np.bool_]

_PADDING = 512
"""How far past a field anything here may look."""

_LONGEST_SCALAR = 32
_DEEPEST_INDENT = 256
_POWERS_OF_TEN = 10 ** np.arange(WORD_BYTES + 1)

# These are tables with an entry for each value of a byte.
_IS_SPACE = np.isin(np.arange(256), list(b" \t\r\n"))
_ENDS_SCALAR = _IS_SPACE | np.isin(np.arange(256), list(b",}"))


class Outline:
    """Where the keys of some JSON text are. A field is known by the offset of its colon."""

    def __init__(self, text: bytes, *, padded: bool = False) -> None:
        """If `padded`, the last bytes of `text` serve as padding, so that it is not copied."""
        if not padded:
            text += b"}" * _PADDING
        self.text = text
        self.size = len(text) - _PADDING
        self._bytes = np.frombuffer(text, np.uint8)
        self._words = decimals.view_at_every_byte(text, "<u8")
        self._colons = self.find_character(":")

        # The last four bytes of a key, with its closing quote, rule out most other keys.
        four_bytes = decimals.view_at_every_byte(text, "<u4")
        self._key_stops = self._colons
        self._key_tails = four_bytes[self._key_stops - 4]
        has_space_before_colon = np.any(self._key_tails >> 24 != ord('"'))
        if has_space_before_colon:
            self._key_stops = self._skip_space(self._colons - 1, -1) + 1
            self._key_tails = four_bytes[self._key_stops - 4]

    def find_character(self, character: str) -> Offsets:
        """Every offset at which `character` stands."""
        return decimals.find_character(self._bytes[: self.size], character)

    def find_fields(self, name: str) -> Offsets:
        """Every field of that name, at any depth. The name has three letters or more."""
        return self._colons[self._match_keys(name)]

    def find_objects(self, first_key: str) -> Offsets:
        """The opening brace of each object that begins with that key."""
        key_starts = self._key_stops[self._match_keys(first_key)] - len(f'"{first_key}"')
        before_keys = self._skip_space(key_starts - 1, -1)
        is_brace = (before_keys >= 0) & (self._bytes[before_keys] == ord("{"))
        return before_keys[is_brace]

    def find_array_bounds(self, fields: Offsets) -> tuple[Offsets, Offsets]:
        """Where the text between the brackets of each flat array starts and stops."""
        starts = np.minimum(self._find_values(fields) + 1, self.size)
        stops = self._closing_brackets[np.searchsorted(self._closing_brackets, starts)]
        return starts, stops

    def count_items(self, starts: Offsets, stops: Offsets) -> NDArray[np.int64]:
        """The length of each array with these bounds, or -1 where the value is not an array."""
        lengths = self._count_commas_before(stops) - self._count_commas_before(starts) + 1
        is_empty = self._skip_space(starts, 1) == stops
        is_array = (self._bytes[starts - 1] == ord("[")) & (self._bytes[stops] == ord("]"))
        lengths[is_empty] = 0
        lengths[~is_array] = -1
        return lengths

    def read_integers(self, fields: Offsets) -> tuple[NDArray[np.int64], Flags]:
        """The values, and which of them really are integers of up to 16 digits."""
        starts = self._find_values(fields)
        is_negative = self._bytes[starts] == ord("-")
        starts += is_negative
        values, lengths = _read_leading_digits(self._words[starts])
        if np.any(lengths == WORD_BYTES):
            rest, rest_lengths = _read_leading_digits(self._words[starts + lengths])
            values = values * _POWERS_OF_TEN[rest_lengths] + rest
            lengths += rest_lengths
        is_integer = (lengths > 0) & _ENDS_SCALAR[self._bytes[starts + lengths]]
        return np.where(is_negative, -values, values), is_integer

    def read_digits(self, fields: Offsets) -> NDArray[np.uint8]:
        """The values that are one digit long. Any other value gives a number above 9."""
        starts = self._find_values(fields)
        is_one_character = _ENDS_SCALAR[self._bytes[starts + 1]]
        digits = self._bytes[starts] - np.uint8(ord("0"))
        return np.where(is_one_character, digits, np.uint8(255))

    def read_scalars(self, fields: Offsets) -> NDArray[np.float64]:
        """Numbers of any spelling, with 1 and 0 for true and false. Raises `ValueError`."""
        starts = self._find_values(fields)
        following = sliding_window_view(self._bytes, _LONGEST_SCALAR)[starts]
        lengths = np.argmax(_ENDS_SCALAR[following], axis=1)
        return decimals.parse_numbers(self.text, starts, starts + lengths)

    def read_arrays(self, fields: Offsets, lengths: NDArray[Any]) -> NDArray[np.float64]:
        """The numbers of some arrays, end to end. Raises `ValueError` unless they are that long."""
        starts, stops = self.find_array_bounds(fields)
        return decimals.parse_arrays(self.text, starts, stops, lengths)

    def _match_keys(self, name: str) -> NDArray[np.intp]:
        """Which of the keys are `name`."""
        key = f'"{name}"'.encode()
        candidates = np.flatnonzero(self._key_tails == int.from_bytes(key[-4:], "little"))
        starts = self._key_stops[candidates] - len(key)
        is_equal = np.ones(len(candidates), bool)
        for at in range(0, len(key) - 4, WORD_BYTES):
            piece = key[at : at + WORD_BYTES]
            words = self._words[starts + at] & np.uint64(256 ** len(piece) - 1)
            is_equal &= words == int.from_bytes(piece, "little")
        return candidates[is_equal]

    def _find_values(self, fields: Offsets) -> Offsets:
        """Where the value of each field starts."""
        return self._skip_space(fields + 1, 1)

    @cached_property
    def _closing_brackets(self) -> Offsets:
        return np.append(self.find_character("]"), self.size)

    @cached_property
    def _comma_bits(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """A bit for each byte, set for a comma, and the commas up to the end of each 64 bytes."""
        bits = np.zeros(len(self.text) // 64 + 1, "<u8")
        text = self._bytes[: self.size]
        for start in range(0, self.size, PIECE_BYTES):
            packed = np.packbits(text[start : start + PIECE_BYTES] == ord(","), bitorder="little")
            bits.view(np.uint8)[start // 8 :][: len(packed)] = packed
        return bits, np.cumsum(np.bitwise_count(bits), dtype=np.int64)

    def _count_commas_before(self, offsets: Offsets) -> NDArray[np.int64]:
        bits, counts = self._comma_bits
        word = offsets >> 6
        later_bits = bits[word] >> (offsets & 63).astype(np.uint64)
        return counts[word] - np.bitwise_count(later_bits)

    def _skip_space(self, offsets: Offsets, direction: int) -> Offsets:
        """Each offset, moved forward (1) or back (-1) until it is not on white space."""
        moving = np.flatnonzero(self._bytes[offsets] <= ord(" "))
        if not len(moving):
            return offsets
        offsets = offsets.copy()
        for _ in range(_DEEPEST_INDENT):
            moving = moving[_IS_SPACE[self._bytes[offsets[moving]]]]
            if not len(moving):
                break
            offsets[moving] += direction
        return offsets


def count_before(fields: Offsets, edges: Offsets) -> NDArray[np.intp]:
    """`np.searchsorted(fields, edges)`, quickly if all packets have equally many of the fields."""
    low, high = np.searchsorted(fields, edges[[0, -1]])
    per_packet, left_over = divmod(int(high - low), len(edges) - 1)
    if per_packet and not left_over:
        firsts = fields[low:high:per_packet]
        lasts = fields[low + per_packet - 1 : high : per_packet]
        if np.all((firsts >= edges[:-1]) & (lasts < edges[1:])):
            return np.arange(low, high + 1, per_packet)
    return np.searchsorted(fields, edges)


def _read_leading_digits(words: NDArray[np.uint64]) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The number that each eight bytes of text begin with, and how many digits it has."""
    digits = words ^ np.uint64(0x3030303030303030)
    # This has the high bit of each byte that is above 9, and so was not a digit.
    not_digits = ((digits + 0x7676767676767676) | digits) & 0x8080808080808080
    bits_before_first = (not_digits - 1) & ~not_digits
    lengths = np.bitwise_count(bits_before_first) >> 3
    digits <<= 64 - 8 * lengths
    return decimals.join_digits(digits), lengths
