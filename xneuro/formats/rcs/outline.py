"""Finding named fields in many JSON packets at once, with no loop over the packets."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xneuro.formats.rcs.decimals import parse_arrays, parse_numbers

Places = NDArray[np.intp]
Flags = NDArray[np.bool_]

_PADDING = 512
"""How far past a field anything here may look."""

_LONGEST_SCALAR = 32
_DEEPEST_INDENT = 256
# Flags for a whole block would leave the processor's cache, and be mapped afresh each time.
_PIECE = 2**18
_POWERS_OF_TEN = 10 ** np.arange(9)
_SPACE = np.isin(np.arange(256), list(b" \t\r\n"))
_ENDS_SCALAR = _SPACE | np.isin(np.arange(256), list(b",}"))


class Outline:
    """Where the keys of some JSON text are. A field is known by the place of its colon."""

    def __init__(self, text: bytes, *, padded: bool = False) -> None:
        """The end of a `padded` text is passed over, which saves copying the rest."""
        self.text = text if padded else text + b"}" * _PADDING
        self.size = len(self.text) - _PADDING
        self._bytes = np.frombuffer(self.text, np.uint8)
        self._words = self._at_every_byte("<u8")
        self._colons = self._key_ends = self.places_of(":")
        quads = self._at_every_byte("<u4")
        self._key_tails = quads[self._colons - 4]
        if np.any(self._key_tails >> 24 != ord('"')):
            self._key_ends = self._past_space(self._colons - 1, -1) + 1
            self._key_tails = quads[self._key_ends - 4]

    def _at_every_byte(self, dtype: str) -> NDArray[Any]:
        return np.ndarray((len(self.text) - 7,), dtype, self.text, strides=(1,))

    def places_of(self, character: str) -> Places:
        found = [np.flatnonzero(flags) + at for at, flags in self._flags(character)]
        return np.concatenate([np.empty(0, np.intp), *found])

    def _flags(self, character: str) -> Iterator[tuple[int, Flags]]:
        for at in range(0, self.size, _PIECE):
            yield at, self._bytes[at : min(at + _PIECE, self.size)] == ord(character)

    def fields(self, name: str) -> Places:
        """Every field of that name, at any depth. The name has three letters or more."""
        return self._colons[self._keys(name)]

    def objects(self, first_key: str) -> Places:
        """The opening brace of each object that begins with that key."""
        before = self._past_space(self._key_ends[self._keys(first_key)] - len(first_key) - 3, -1)
        return before[(before >= 0) & (self._bytes[before] == ord("{"))]

    def _keys(self, name: str) -> Places:
        key = f'"{name}"'.encode()
        found = np.flatnonzero(self._key_tails == int.from_bytes(key[-4:], "little"))
        starts = self._key_ends[found] - len(key)
        same = np.ones(len(found), bool)
        for at in range(0, len(key) - 4, 8):
            piece = key[at : at + 8]
            words = self._words[starts + at] & np.uint64(256 ** len(piece) - 1)
            same &= words == int.from_bytes(piece, "little")
        return found[same]

    def integers(self, fields: Places) -> tuple[NDArray[np.int64], Flags]:
        """The values, and which of them are plain integers of up to 16 digits."""
        starts = self._past_space(fields + 1, 1)
        negative = self._bytes[starts] == ord("-")
        starts += negative
        values, lengths = _leading_digits(self._words[starts])
        if np.any(lengths == 8):
            rest, more = _leading_digits(self._words[starts + lengths])
            values, lengths = values * _POWERS_OF_TEN[more] + rest, lengths + more
        plain = (lengths > 0) & _ENDS_SCALAR[self._bytes[starts + lengths]]
        return np.where(negative, -values, values), plain

    def digits(self, fields: Places) -> NDArray[np.uint8]:
        """The values that are one digit long. Others come out above 9."""
        starts = self._past_space(fields + 1, 1)
        alone = _ENDS_SCALAR[self._bytes[starts + 1]]
        return np.where(alone, self._bytes[starts] - np.uint8(ord("0")), np.uint8(255))

    def scalars(self, fields: Places) -> NDArray[np.float64]:
        """Numbers of any spelling, with 1 and 0 for true and false. Raises `ValueError`."""
        starts = self._past_space(fields + 1, 1)
        ahead = sliding_window_view(self._bytes, _LONGEST_SCALAR)[starts]
        return parse_numbers(self.text, starts, starts + np.argmax(_ENDS_SCALAR[ahead], axis=1))

    def lengths(self, starts: Places, stops: Places) -> NDArray[np.int64]:
        """How many items each of the `insides` has, or -1 where the value is no array."""
        lengths = self._commas_before(stops) - self._commas_before(starts) + 1
        lengths[self._past_space(starts, 1) == stops] = 0
        lengths[(self._bytes[starts - 1] != ord("[")) | (self._bytes[stops] != ord("]"))] = -1
        return lengths

    def arrays(self, fields: Places, lengths: NDArray[Any]) -> NDArray[np.float64]:
        """The numbers of some arrays, end to end. Raises `ValueError` unless they are that long."""
        return parse_arrays(self.text, *self.insides(fields), lengths)

    def insides(self, fields: Places) -> tuple[Places, Places]:
        """Where the text between each flat array's brackets starts and stops."""
        starts = np.minimum(self._past_space(fields + 1, 1) + 1, self.size)
        return starts, self._closers[np.searchsorted(self._closers, starts)]

    @cached_property
    def _closers(self) -> Places:
        return np.append(self.places_of("]"), self.size)

    @cached_property
    def _commas(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """A bit for each byte that is a comma, and the count up to the end of each word of bits."""
        bits = np.zeros(len(self.text) // 64 + 1, "<u8")
        for at, flags in self._flags(","):
            packed = np.packbits(flags, bitorder="little")
            bits.view(np.uint8)[at // 8 :][: len(packed)] = packed
        return bits, np.cumsum(np.bitwise_count(bits), dtype=np.int64)

    def _commas_before(self, places: Places) -> NDArray[np.int64]:
        bits, counts = self._commas
        word = places >> 6
        return counts[word] - np.bitwise_count(bits[word] >> (places & 63).astype(np.uint64))

    def _past_space(self, places: Places, direction: int) -> Places:
        moving = np.flatnonzero(self._bytes[places] <= ord(" "))
        places = places.copy() if len(moving) else places
        for _ in range(_DEEPEST_INDENT):
            moving = moving[_SPACE[self._bytes[places[moving]]]]
            if not len(moving):
                break
            places[moving] += direction
        return places


def _leading_digits(words: NDArray[np.uint64]) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The number that each eight bytes of text begin with, and its length."""
    figures = words ^ 0x3030303030303030
    above_nine = ((figures + 0x7676767676767676) | figures) & 0x8080808080808080
    lengths = np.bitwise_count((above_nine - 1) & ~above_nine) >> 3
    figures <<= 64 - 8 * lengths
    # Neighbouring digits are joined into pairs, then fours, then all eight.
    figures = (figures * 10 + (figures >> 8)) & 0x00FF00FF00FF00FF
    figures = (figures * 100 + (figures >> 16)) & 0x0000FFFF0000FFFF
    return ((figures * 10_000 + (figures >> 32)) & 0xFFFFFFFF).view(np.int64), lengths


def count_before(fields: Places, edges: Places) -> Places:
    """`np.searchsorted(fields, edges)`, quickly if all packets have equally many of the fields."""
    low, high = np.searchsorted(fields, edges[[0, -1]])
    each, odd = divmod(int(high - low), len(edges) - 1)
    if each and not odd:
        firsts, lasts = fields[low:high:each], fields[low + each - 1 : high : each]
        if np.all((firsts >= edges[:-1]) & (lasts < edges[1:])):
            return np.arange(low, high + 1, each)
    return np.searchsorted(fields, edges)
