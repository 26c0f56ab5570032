"""Undamaged text with decimal numbers, parsed by pandas."""

import io
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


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
