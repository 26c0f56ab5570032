"""Lines of numbers, from text to a table."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.readers import Columns, as_slice

_WINDOW = 16
"""A field is shorter than this, and so much precedes the text. float64 holds any 15 digits."""

_TAIL = 32
"""The bytes at a line's end in which its last two numbers are looked for."""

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
    if (found := integer_table(text, layout, columns)) is not None:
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
    text: bytes, layout: Layout, columns: Columns
) -> tuple[NDArray[np.float64], NDArray[np.intp]] | None:
    """Some columns and the place after each row's line end, if the text is plain."""
    assert layout.width is not None
    if layout.skip_columns or b"." in text:
        return None
    codes = _padded(text)
    line_ends = _plain_line_ends(text, codes, layout.width)
    if line_ends is None:
        return None
    values = _last_columns(codes, line_ends, layout.width, columns)
    values = _any_columns(codes, layout.width, columns) if values is None else values
    return None if values is None else (values.astype(np.float64), line_ends - _TAIL)


def plain_table(text: memoryview, layout: Layout, columns: Columns) -> NDArray[Any]:
    """The values of text that `parse_table` has found plain, without checking it again."""
    values = _any_columns(_padded(text), layout.width or 0, columns)
    return parse_table(bytes(text), layout, columns).values if values is None else values


# Integers are parsed here, with array operations, because the parsers of numpy and pandas convert
# every column, and a scan needs only the last ones.


def _padded(text: bytes | memoryview) -> NDArray[np.uint8]:
    last = b"" if text[-1:] in (b"\n", b"\r") else b"\n"
    return np.frombuffer(b"".join([b"0" * _TAIL, b"\n", text, last]), np.uint8)


def _plain_line_ends(text: bytes, codes: NDArray[np.uint8], width: int) -> NDArray[np.intp] | None:
    """Where each line that is not blank ends, if all of them are `width` integers."""
    flags = codes == ord("\n")
    if b"\r" in text:
        flags |= codes == ord("\r")
    line_ends = flags.nonzero()[0]
    known = len(line_ends) + np.count_nonzero(codes - ord("0") < 10)
    for separator in b"\t ":
        known += np.count_nonzero(np.equal(codes, separator, out=flags)) if separator in text else 0

    blank = _bits(np.less_equal(codes, ord(" "), out=flags))
    minus = _bits(np.equal(codes, ord("-"), out=flags))
    starts = _delayed(blank) & ~blank
    known += np.bitwise_count(minus & starts).sum()
    if known != len(codes) or (_delayed(minus) & blank).any():
        return None
    # The fields before a line's end are those up to the end of its word, less the later ones.
    word, later = line_ends >> 6, (line_ends & 63).astype(np.uint64)
    so_far = np.bitwise_count(starts).cumsum()[word] - np.bitwise_count(starts[word] >> later)
    counts = so_far[1:] - so_far[:-1]
    return line_ends[1:][counts > 0] if ((counts == width) | (counts == 0)).all() else None


def _bits(flags: NDArray[np.bool_]) -> NDArray[np.uint64]:
    words = np.zeros(len(flags) // 64 + 1, "<u8")
    packed = np.packbits(flags, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _delayed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each bit moved to the next byte's place."""
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> 63
    return moved


def _last_columns(
    codes: NDArray[np.uint8], line_ends: NDArray[np.intp], width: int, columns: Columns
) -> NDArray[np.int64] | None:
    """The columns, if they all lie in the last few bytes of each line."""
    from_end = np.arange(-width, 0)[columns]
    if not len(from_end) or not len(line_ends):
        return np.empty((len(line_ends), len(from_end)), np.int64)
    if from_end.min() < -2:
        return None
    # One spare tail comes first, so that a whole window lies before each field's end.
    tails = _windows(codes, _TAIL)[np.concatenate([[0], line_ends + 1 - _TAIL])].view(np.uint8)
    tails[::_TAIL] = tails[_TAIL - 1] = ord(" ")
    blank = tails <= ord(" ")
    changes = (blank[1:] != blank[:-1]).nonzero()[0] + 1
    starts, ends = changes[0::2], changes[1::2]
    beginnings = _TAIL * np.arange(1, len(line_ends) + 1)
    fields = np.maximum(ends.searchsorted(beginnings + _TAIL) + from_end[:, None], 0)
    starts, ends = starts[fields], ends[fields]
    if (starts <= beginnings + 1).any() or (ends - starts).max() >= _WINDOW:
        return None
    spans = (ends - starts + 1).astype(np.uint8)
    return _decode(tails, starts - 1 - _WINDOW, ends - _WINDOW, spans, int(spans.max())).T


def _any_columns(codes: NDArray[np.uint8], width: int, columns: Columns) -> NDArray[Any] | None:
    """The columns of plain text, unless a number has too many digits."""
    edges = (codes[_WINDOW:] <= ord(" ")).nonzero()[0]
    before, ends = edges[:-1], edges[1:]
    # A longer span wraps round, but then the spans no longer add up.
    spans = np.subtract(ends, before, dtype=np.uint8, casting="unsafe")
    if spans.sum(dtype=np.uint32) != edges[-1] - edges[0] or spans.max(initial=0) > _WINDOW:
        return None
    if spans.min(initial=2) == 1:
        before, ends, spans = (part[spans > 1] for part in (before, ends, spans))
    if len(ends) % width:
        return None
    chosen = np.arange(width)[columns]
    if 2 * len(chosen) < width:
        before, ends, spans = (
            part.reshape(-1, width).take(chosen, axis=1) for part in (before, ends, spans)
        )
        return _decode(codes, before, ends, spans, int(spans.max(initial=0)))
    # It costs less to decode the other columns too, as far as the chosen ones need.
    before, ends, spans = (part.reshape(-1, width) for part in (before, ends, spans))
    longest = int(spans[:, as_slice(chosen)].max(initial=0))
    return _decode(codes, before, ends, spans, longest)[:, as_slice(chosen)]


def _windows(codes: NDArray[np.uint8], size: int) -> NDArray[np.void]:
    return np.ndarray(len(codes) - size + 1, f"V{size}", codes, strides=(1,))


def _decode(
    codes: NDArray[np.uint8],
    before: NDArray[np.intp],
    ends: NDArray[np.intp],
    spans: NDArray[Any],
    longest: int,
) -> NDArray[Any]:
    """The integers between the blanks at `before` and `ends`, which count from `_WINDOW`.

    `spans` are the distances between the two. Only those up to `longest` come out right.
    """
    digits = np.maximum(codes, ord("0"))
    digits -= ord("0")
    # numpy gathers single bytes ten times as fast as unaligned words, so a byte holds two digits.
    pairs = digits[:-1] * 10
    pairs += digits[1:]

    def pair(place: int) -> NDArray[np.uint8]:
        found = pairs[_WINDOW - 2 - 2 * place :].take(ends)
        if place:
            found *= (spans > 2 * place + 1).view(np.uint8)
        return found

    # Nine digits fit 32 bits; a tenth character may be a sign, or a digit that does not.
    top, *rest = range(max(longest // 2, 1))[::-1]
    values = pair(top)
    narrow = top < 4 or (top == 4 and values.max(initial=0) < 21)
    values = values.astype(np.int32 if narrow else np.int64)
    for place in rest:
        values *= 100
        values += pair(place)
    signs = (codes[_WINDOW + 1 :].take(before) == ord("-")).view(np.int8)
    signs *= -2
    signs += 1
    values *= signs
    return values
