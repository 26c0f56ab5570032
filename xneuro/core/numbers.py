"""Lines of numbers, from text to a table."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.readers import Columns, as_slice

_DIGITS = 15
"""The longest integer that is parsed with array operations. float64 holds any 15 digits."""

_TAIL = 32
"""The bytes at a line's end in which its last numbers are looked for."""

_LEAD = np.frombuffer(b"0" * (_TAIL - 1) + b"\n", np.uint8)
"""A line to precede the text, so that no field or line is a special case for being the first."""

_ORIGIN = _DIGITS + 1
"""Where in `_LEAD` places are counted from, so that a slice can shift them back over a number."""

_Bits = NDArray[np.uint64]
"""One bit for each byte of the text."""

_AS_BLANKS = {".": bytes.maketrans(b',;"', b"   "), ",": bytes.maketrans(b',;".', b".  ?")}


@dataclass(frozen=True)
class Layout:
    """How a table is written. Blanks, tabs, semicolons and (unless decimal) commas part fields."""

    width: int | None = None
    """The numbers in a line, after the skipped fields. None takes it from the first lines."""
    skip_lines: int = 0
    skip_columns: int = 0
    decimal: str | None = "."
    """`.` or `,`. None takes it from the first lines."""
    keep_damaged: bool = True
    """Whether a line that is not `width` numbers is a row of NaN, or no row at all."""


class Table(NamedTuple):
    values: NDArray[np.float64]
    damaged: int
    """How many lines are not `width` numbers. Blank lines do not count."""
    plain: bool = False
    """Whether the text is only integers and white space, so that `plain_table` can read it."""


def with_blanks(text: bytes, decimal: str | None) -> bytes:
    """`text` with a point as its decimal mark, and white space between its fields."""
    if decimal == "," or any(mark in text for mark in b',;"'):
        return text.translate(_AS_BLANKS[decimal or "."])
    return text


def parse_table(text: bytes, layout: Layout, columns: Columns = slice(None)) -> Table:
    """Some columns of whole lines of text."""
    assert layout.width is not None
    given, text = text, with_blanks(text, layout.decimal)
    if b"." not in text and (found := integer_table(text, layout, columns)) is not None:
        return Table(found[0], 0, text is given)
    numbers: list[float] = []
    damaged = 0
    for line in text.splitlines():
        # A crash leaves zeros at the end of a file, and DOS's `copy` an end-of-file mark.
        if not (fields := line.strip(b"\x00\x1a").split()):
            continue
        row: list[float] = []
        if len(fields) == layout.skip_columns + layout.width:
            with suppress(ValueError):
                row = list(map(float, fields[layout.skip_columns :]))
        if not row:
            damaged += 1
            row = [np.nan] * layout.width if layout.keep_damaged else []
        numbers += row
    return Table(np.array(numbers, np.float64).reshape(-1, layout.width)[:, columns], damaged)


def integer_table(
    text: bytes | memoryview, layout: Layout, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if the text is plain."""
    assert layout.width is not None
    if layout.skip_columns:
        return None
    codes = _padded(text)
    line_ends = _plain_line_ends(codes, layout.width)
    if line_ends is None:
        return None
    values = _last_columns(codes, line_ends, layout.width, columns)
    values = _any_columns(codes, layout.width, columns) if values is None else values
    return None if values is None else (np.asarray(values, np.float64), line_ends - (_TAIL - 1))


def plain_table(text: memoryview, layout: Layout, columns: Columns) -> NDArray[Any]:
    """The values of text that `parse_table` has found plain, without checking it again."""
    values = _any_columns(_padded(text), layout.width or 0, columns)
    return parse_table(bytes(text), layout, columns).values if values is None else values


# Integers are parsed here, with array operations, because the parsers of numpy and pandas convert
# every column, and a scan needs only the last ones. The operations are few and large, since each
# may make a thread wait for Python's lock.


def _padded(text: bytes | memoryview) -> NDArray[np.uint8]:
    """`text` after `_LEAD`, and before two or more line ends, to a multiple of 64 bytes."""
    stop = _TAIL + len(text)
    codes = np.empty(-(-(stop + 2) // 64) * 64, np.uint8)
    codes[:_TAIL], codes[_TAIL:stop], codes[stop:] = _LEAD, np.frombuffer(text, np.uint8), ord("\n")
    return codes


def _plain_line_ends(codes: NDArray[np.uint8], width: int) -> NDArray[np.intp] | None:
    """Where each line that is not blank ends, if all of them are `width` integers."""
    scratch = np.empty_like(codes)

    def other_than(wanted: int | NDArray[np.uint8]) -> _Bits:
        # Packing takes any byte but zero as true, and `^` is faster than `!=`.
        return np.packbits(np.bitwise_xor(codes, wanted, out=scratch), bitorder="little").view(
            "<u8"
        )

    no_digit, no_minus = other_than(_digits(codes, scratch)), other_than(ord("-"))
    blank, no_break = no_digit & no_minus, other_than(ord("\n"))
    unknown = blank & no_break
    for separator in b"\t\r ":
        others = other_than(separator)
        unknown &= others
        if separator == ord("\r"):
            no_break &= others
        if not unknown.any():
            break
    else:
        return None

    after_blank = _delayed(blank)
    minus = ~no_minus
    if (minus & ~after_blank).any() or (_delayed(minus) & no_digit).any():
        return None
    starts = after_blank & ~blank
    breaks = _set_bits(_delayed(no_break) & ~no_break)
    # The fields before a line's end are those up to the end of its word, less the later ones.
    word, later = breaks >> 6, (breaks & 63).view(np.uint64)
    so_far = np.bitwise_count(starts).cumsum()[word] - np.bitwise_count(starts[word] >> later)
    counts = so_far[1:] - so_far[:-1]
    if (counts == width).all():
        return breaks[1:]
    return breaks[1:][counts > 0] if ((counts == width) | (counts == 0)).all() else None


def _digits(codes: NDArray[np.uint8], out: NDArray[np.uint8] | None = None) -> NDArray[np.uint8]:
    """`codes` with a digit in place of every other character, and `0` for blanks and signs."""
    # `maximum` with a scalar is fifteen times as slow.
    return codes.clip(np.uint8(ord("0")), np.uint8(ord("9")), out=out)


def _delayed(bits: _Bits) -> _Bits:
    """Each bit moved to the next byte's place."""
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> 63
    return moved


def _set_bits(bits: _Bits) -> NDArray[np.intp]:
    """The places of the ones, which is quick if no two share a byte."""
    octets = bits.astype("<u8", copy=False).view(np.uint8)
    places = (octets != 0).nonzero()[0]
    found = octets.take(places)
    below = found - 1
    if (found & below).any():
        return np.unpackbits(octets, bitorder="little").view(bool).nonzero()[0]
    places <<= 3
    places += np.bitwise_count(below)
    return places


def _last_columns(
    codes: NDArray[np.uint8], line_ends: NDArray[np.intp], width: int, columns: Columns
) -> NDArray[np.float64] | None:
    """The columns, if most lines have their digits at the same few places before the end."""
    from_end = np.arange(-width, 0)[columns].tolist()
    if not from_end or not len(line_ends):
        return np.empty((len(line_ends), len(from_end)))
    end = line_ends[len(line_ends) // 2]
    model = codes[end - _TAIL : end].tobytes()
    fields = list(re.finditer(rb"(?<=\s)(-?)(\d+)", model))
    if len(fields) < -min(from_end) or any(len(fields[at][2]) > _DIGITS for at in from_end):
        return None
    size = _TAIL + 1 - fields[min(from_end)].start()
    windows = np.ndarray(len(codes) - _TAIL + 1, f"V{_TAIL}", codes, strides=(1,))
    tails = windows[line_ends - _TAIL].view(np.uint8).reshape(-1, _TAIL)
    # Less the model with zeros for its digits, a like tail is digits, and zeros between them.
    zeros = np.frombuffer(re.sub(rb"\d", b"0", model[-size:]), np.uint8)[:, None]
    digits = tails[:, -size:].T.copy()
    digits -= zeros
    odd = (digits > np.uint8(9) * (zeros == ord("0"))).any(axis=0).nonzero()[0]
    if len(odd) > len(line_ends) // 8:
        return None

    values = np.empty((len(from_end), len(line_ends)))
    for column, at in zip(values, from_end, strict=True):
        first, last = (place + size - _TAIL for place in fields[at].span(2))
        powers = 10 ** np.arange(last - first)[::-1] * (-1.0 if fields[at][1] else 1.0)
        np.einsum("p,pr->r", powers, digits[first:last], out=column)
    if len(odd):
        begins = np.where(odd, line_ends[odd - 1], _TAIL - 1)
        lines = b"".join(codes.data[a:b] for a, b in zip(begins, line_ends[odd], strict=True))
        if (rest := _any_columns(_padded(lines), width, columns)) is None:
            return None
        values.T[odd] = rest
    return values.T


def _any_columns(codes: NDArray[np.uint8], width: int, columns: Columns) -> NDArray[Any] | None:
    """The columns of plain text, unless a number has too many digits."""
    edges = _field_ends(codes)
    # A longer distance wraps round, but then the distances no longer add up.
    wrapped = edges.astype(np.uint8)
    lengths = wrapped[1:] - wrapped[:-1]
    if len(lengths) % width or lengths.sum(dtype=np.uint32) != edges[-1] - edges[0]:
        return None
    lengths -= 1
    negative = _strip_to_digits(codes, edges[:-1], lengths)
    chosen = np.arange(width)[columns]
    parts: list[NDArray[Any]] = [part.reshape(-1, width) for part in (edges[1:], lengths, negative)]
    # Where most columns are chosen, it costs less to decode the others too, as far as those need.
    kept = as_slice(chosen)
    if 2 * len(chosen) < width:
        parts, kept = [part.take(chosen, axis=1) for part in parts], slice(None)
    ends, lengths, negative = parts
    longest = int(_column_maxima(lengths)[kept].max(initial=0))
    if longest > _DIGITS:
        return None
    values = _decode(codes, ends, lengths, longest)
    values *= 1 - 2 * negative.view(np.int8)
    return values[:, kept]


def _field_ends(codes: NDArray[np.uint8]) -> NDArray[np.intp]:
    """The place of each field's last character, counted from `_ORIGIN`. The first is `_LEAD`'s."""
    filled = codes[_ORIGIN:] > ord(" ")
    last = filled[:-1] > filled[1:]
    # `nonzero` costs most of all. No two ends are neighbours, so it need only see every other byte.
    places = (last[: len(last) // 2 * 2].view(np.uint16) != 0).nonzero()[0]
    places <<= 1
    places += last[1:].take(places)
    return places


def _strip_to_digits(
    codes: NDArray[np.uint8], before: NDArray[np.intp], lengths: NDArray[np.uint8]
) -> NDArray[np.bool_]:
    """Which of the fields after those ends are negative. Takes blanks and signs off `lengths`."""
    firsts = codes[_ORIGIN + 2 :].take(before)
    late, skipped = (firsts <= ord(" ")).nonzero()[0], 0
    while len(late):
        skipped += 1
        lengths[late] -= 1
        firsts[late] = found = codes[_ORIGIN + 2 + skipped :].take(before[late])
        late = late[found <= ord(" ")]
    negative: NDArray[np.bool_] = firsts == ord("-")
    lengths -= negative.view(np.uint8)
    return negative


def _column_maxima(table: NDArray[np.uint8]) -> NDArray[np.uint8]:
    # numpy is slow over a short last axis, so many rows are treated as one.
    whole, width = len(table) // 64 * 64, table.shape[1]
    folded = table[:whole].reshape(whole // 64, 64 * width).max(axis=0, initial=0)
    maxima: NDArray[np.uint8] = np.vstack([folded.reshape(64, width), table[whole:]]).max(axis=0)
    return maxima


def _decode(
    codes: NDArray[np.uint8], ends: NDArray[np.intp], lengths: NDArray[np.uint8], longest: int
) -> NDArray[Any]:
    """The numbers of `lengths` digits at `ends`. Only those up to `longest` come out right."""
    digits = _digits(codes)
    digits -= ord("0")
    # numpy gathers single bytes seven times as fast as unaligned words, so a byte holds two digits.
    pairs = digits[:-1] * 10
    pairs += digits[1:]

    def pair(place: int) -> NDArray[np.uint8]:
        found = pairs[_ORIGIN - 1 - 2 * place :].take(ends)
        if place:
            found *= (lengths > 2 * place).view(np.uint8)
        return found

    top, *rest = range(max((longest + 1) // 2, 1))[::-1]
    values: NDArray[Any] = pair(top).astype(np.int32 if longest <= 9 else np.int64)
    for place in rest:
        values *= 100
        values += pair(place)
    return values
