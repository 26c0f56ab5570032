"""Undamaged text with decimal numbers, parsed by pandas."""

import io
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneuro.parsers.numeric_text.checking import Codes

_TAIL = 64
"""The bytes at a line's end in which its last numbers are looked for. A word has as many bits."""


def parse_decimals(text: bytes, width: int) -> NDArray[np.float64] | None:
    """The table in `text`, or None unless every line that is not blank has `width` numbers.

    The decimal mark must be a point, and white space must separate the fields.
    """
    # pandas would end a field at a zero byte, and would skip a byte-order mark.
    if b"\0" in text or not text.isascii():
        return None
    if b"\r" in text:
        text = text.replace(b"\r", b"\n")
    # One tab or space between fields is the usual case, and pandas splits that faster.
    usual_separator = " "
    if b"\t" in text:
        usual_separator = "\t"
    for separator in (usual_separator, r"\s+"):
        table = _read_numbers(text, separator)
        if table is not None and table.shape[1] == width:
            return table.to_numpy(np.float64)
    return None


def parse_last_fields(
    codes: Codes, ends: NDArray[np.intp], count: int
) -> NDArray[np.float64] | None:
    """The last `count` numbers of the lines that end at `ends`, unless they are too long."""
    if not count or not len(ends):
        return np.empty((len(ends), count))
    tails = _cut_tails(codes, ends)

    # Bit i of a line's word stands for the byte that lies i + 1 places before the line's end.
    filled = np.packbits(tails > ord(" ")).view(">u8")
    blanks_before_fields = (filled << 1) & ~filled
    for _ in range(count - 1):
        blanks_before_fields &= blanks_before_fields - 1  # Clears the lowest bit.
    if not blanks_before_fields.all():
        return None
    bits_below_lowest = ~blanks_before_fields & (blanks_before_fields - 1)
    lengths = np.bitwise_count(bits_below_lowest)

    longest = int(lengths.max())
    lines = np.full((len(ends), longest + 1), ord("\n"), np.uint8)
    is_wanted = np.arange(longest, 0, -1, np.uint8) <= lengths[:, np.newaxis]
    lines[:, :-1] = np.where(is_wanted, tails[:, -longest:], ord(" "))
    return parse_decimals(lines.tobytes(), count)


def _cut_tails(codes: Codes, ends: NDArray[np.intp]) -> Codes:
    """The `_TAIL` bytes before each of `ends`. The text is taken to follow blanks."""
    if ends[0] < _TAIL:
        codes = np.concatenate([np.full(_TAIL, ord(" "), np.uint8), codes])
        ends = ends + _TAIL
    # Item i of this view is the tail that begins at byte i of the text. Nothing is copied.
    tails = np.ndarray(len(codes) - _TAIL + 1, f"V{_TAIL}", codes, strides=(1,))
    return tails[ends - _TAIL].view(np.uint8).reshape(-1, _TAIL)


def _read_numbers(text: bytes, separator: str) -> pd.DataFrame | None:
    """The table in `text`, or None if a field is missing or is not a number."""
    try:
        # With `dtype=float`, pandas takes twice as long.
        table: pd.DataFrame = pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            header=None,
            na_filter=False,
            low_memory=False,
            **_options_for_exact_rounding(),
        )
    except (ValueError, OverflowError):
        return None
    if any(dtype.kind not in "if" for dtype in table.dtypes):
        return None
    return table


@cache
def _options_for_exact_rounding() -> dict[str, Any]:
    """Older releases of pandas round as Python does only on request. Newer ones warn of it."""
    hard_numbers = [repr(number / 7) for number in range(1, 200)]
    parsed = pd.read_csv(io.StringIO("\n".join(hard_numbers)), header=None)[0]
    if parsed.tolist() == [float(number) for number in hard_numbers]:
        return {}
    return {"float_precision": "round_trip"}
