"""Finding named fields in many JSON packets at once, with no loop over the packets."""

import json
import threading
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Places = NDArray[np.intp]
Flags = NDArray[np.bool_]

_LONGEST_SCALAR = 32
_DEEPEST_INDENT = 256
_SPACE = np.isin(np.arange(256), list(b" \t\r\n"))
_ENDS_SCALAR = _SPACE | np.isin(np.arange(256), list(b",}"))

_of_thread = threading.local()


class Outline:
    """Where the keys of some JSON text are. A field is known by the place of its colon."""

    def __init__(self, text: bytes) -> None:
        # The padding fills the last word of the comma table, and lets any look ahead stay inside.
        self.text = text + b"}" * (128 - len(text) % 64)
        self._bytes = np.frombuffer(self.text, np.uint8)
        self._words = np.ndarray((len(self.text) - 7,), "<u8", self.text, strides=(1,))
        self._colons = self.places_of(":")
        self._key_ends = self._past_space(self._colons - 1, -1) + 1
        self._key_tails = self._words[self._key_ends - 8]

    def places_of(self, character: str) -> Places:
        return np.flatnonzero(self._bytes == ord(character))

    def fields(self, name: str) -> Places:
        """Every field of that name, at any depth."""
        key = f'"{name}"'.encode()
        found = np.flatnonzero(_ends_with(self._key_tails, key[-8:]))
        for at in range(0, len(key) - 8, 8):
            words = self._words[self._key_ends[found] - len(key) + at]
            found = found[_ends_with(words, key[at : at + 8])]
        return self._colons[found]

    def objects(self, first_key: str) -> Places:
        """The opening brace of each object that begins with that key."""
        key_starts = self._key_ends[np.searchsorted(self._colons, self.fields(first_key))]
        before = self._past_space(key_starts - len(first_key) - 3, -1)
        return before[(before >= 0) & (self._bytes[before] == ord("{"))]

    def integers(self, fields: Places, digits: int) -> tuple[NDArray[np.int64], Flags]:
        """The values, and which of them are plain integers of at most that many digits."""
        starts = self._past_space(fields + 1, 1)
        negative = self._bytes[starts] == ord("-")
        starts += negative
        figures = sliding_window_view(self._bytes, digits + 1)[starts] - np.uint8(ord("0"))
        lengths = np.argmax(figures > 9, axis=1)
        powers = 10 ** np.arange(digits + 1, -1, -1)
        # What follows a number counts as decimals here, and the division drops them.
        values = (np.minimum(figures, 9) @ powers[1:]) // powers[lengths]
        plain = (lengths > 0) & _ENDS_SCALAR[self._bytes[starts + lengths]]
        return np.where(negative, -values, values), plain

    def scalars(self, fields: Places) -> NDArray[np.float64]:
        """Numbers of any spelling, with 1 and 0 for true and false. Raises `ValueError`."""
        starts = self._past_space(fields + 1, 1)
        ahead = sliding_window_view(self._bytes, _LONGEST_SCALAR)[starts]
        text = self._joined(starts, starts + np.argmax(_ENDS_SCALAR[ahead], axis=1))
        return _numbers(text.replace(b"true", b"1").replace(b"false", b"0"), len(fields))

    def lengths(self, fields: Places) -> NDArray[np.int64]:
        """How many items each flat array has, or -1 where the value is no array."""
        starts, stops = self._insides(fields)
        lengths = self._commas_before(stops) - self._commas_before(starts) + 1
        lengths[self._past_space(starts, 1) == stops] = 0
        lengths[(self._bytes[starts - 1] != ord("[")) | (self._bytes[stops] != ord("]"))] = -1
        return lengths

    def arrays(self, fields: Places, lengths: NDArray[Any]) -> NDArray[np.float64]:
        """The numbers of some arrays, end to end. Raises `ValueError` unless they are that long."""
        if np.any(self.lengths(fields) != lengths):
            raise ValueError("an array has the wrong length")
        return _numbers(self._joined(*self._insides(fields)), int(lengths.sum()))

    def _insides(self, fields: Places) -> tuple[Places, Places]:
        starts = self._past_space(fields + 1, 1) + 1
        return starts, self._closers[np.searchsorted(self._closers, starts)]

    def _joined(self, starts: Places, stops: Places) -> bytes:
        text = self.text
        pieces = [text[a:b] for a, b in zip(starts.tolist(), stops.tolist(), strict=True)]
        pieces[0] = b"[" + pieces[0]
        pieces[-1] += b"]"
        return b",".join(pieces)

    @cached_property
    def _closers(self) -> Places:
        return np.append(self.places_of("]"), len(self.text) - 1)

    @cached_property
    def _commas(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """A bit for each byte that is a comma, and the count up to the end of each word of bits."""
        bits = np.packbits(self._bytes == ord(","), bitorder="little").view("<u8")
        return bits, np.cumsum(np.bitwise_count(bits), dtype=np.int64)

    def _commas_before(self, places: Places) -> NDArray[np.int64]:
        bits, counts = self._commas
        word = places >> 6
        return counts[word] - np.bitwise_count(bits[word] >> (places & 63).astype(np.uint64))

    def _past_space(self, places: Places, direction: int) -> Places:
        moving = np.flatnonzero(self._bytes[places] <= ord(" "))
        places = places.copy()
        for _ in range(_DEEPEST_INDENT):
            moving = moving[_SPACE[self._bytes[places[moving]]]]
            if not len(moving):
                break
            places[moving] += direction
        return places


def _ends_with(words: NDArray[np.uint64], ending: bytes) -> Flags:
    if len(ending) < 8:
        words = words >> np.uint64(64 - 8 * len(ending))
    return words == np.uint64(int.from_bytes(ending, "little"))


def _numbers(array: bytes, count: int) -> NDArray[np.float64]:
    import simdjson

    # A parser serves one thread, and is much faster once its buffers are mapped.
    if not hasattr(_of_thread, "parser"):
        _of_thread.parser = simdjson.Parser()
    try:
        values = np.frombuffer(_of_thread.parser.parse(array).as_buffer(of_type="d"), np.float64)
    except (ValueError, TypeError, RuntimeError):
        try:  # simdjson refuses NaN and null.
            values = np.array(json.loads(array), np.float64)
        except (TypeError, OverflowError, RecursionError) as error:
            raise ValueError("an array holds more than numbers") from error
    if values.shape != (count,):
        raise ValueError("an array has the wrong length")
    return values
