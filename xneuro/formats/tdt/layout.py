"""The records, codes, names and clock that all of TDT's files share."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import FormatError

_RECORD_FIELDS = {
    "size": ("<i4", 0),
    "type": ("<u4", 4),
    "name": ("<u4", 8),
    "channel": ("<u2", 12),
    "sort_code": ("<u2", 14),
    "onset_store": ("<u4", 12),
    "time": ("<f8", 16),
    "offset": ("<i8", 24),
    "value": ("<f8", 24),
    "format": ("<i4", 32),
    "rate": ("<f4", 36),
    "note": ("<u4", 36),
}
RECORD = np.dtype(_RECORD_FIELDS)  # type: ignore[call-overload]
"""A record of the TSQ. Fields that overlap belong to different kinds of record."""

HEADER_WORDS = 10
"""What a record's `size` counts beside its payload."""

SEV_HEADER = np.dtype(
    [
        ("size", "<u8"),
        ("magic", "S3"),
        ("version", "u1"),
        ("name", "<u4"),
        ("channel", "<u2"),
        ("channels", "<u2"),
        ("sample_bytes", "<u2"),
        ("reserved", "<u2"),
        ("format", "u1"),
        ("decimate", "u1"),
        ("rate", "<u2"),
        ("padding", "V12"),
    ]
)

# The kinds of record.
ONSET = 0x0101
OFFSET = 0x0102
SCALAR = 0x0201
STREAM = 0x8101
SNIP = 0x8201
MARK = 0x8801

KIND_BITS = 0xFF0F
IN_SEV = 0x10
"""The flag of a stream whose samples are in SEV files."""
START_MARK = 1
STOP_MARK = 2

PACKED = 8
"""The format that holds two bands, as the halves of an int32."""
FORMATS = {0: "<f4", 1: "<i4", 2: "<i2", 3: "i1", 4: "<f8", 5: "<i8", PACKED: "<i4"}

TICK_RATE = 25e6 / 128


def sample_type(code: int, where: object) -> np.dtype[Any]:
    """The numpy type of a format code. `where` names the store in an error."""
    if code not in FORMATS:
        raise FormatError(f"{where}: the sample format {code} is not known")
    return np.dtype(FORMATS[code])


def snapped(seconds: ArrayLike) -> NDArray[np.float64]:
    """Times moved to the hardware's ticks, which a float64 Unix time is too coarse to hold."""
    ticks = np.round(np.asarray(seconds) * TICK_RATE, 9)
    return np.rint(ticks) / TICK_RATE + 0.0  # Adding zero turns -0.0 into 0.0.


def is_rate(rate: float) -> bool:
    """Whether a number can be a sampling rate in Hz. NaN cannot."""
    return 1e-6 < rate < 1e9


def exact_rate(rate: float, rounding: float = 2.0**-24) -> float:
    """The quotient of the hardware's clock that was rounded to `rate`, or else `rate` itself."""
    ticks_per_sample = max(round(TICK_RATE / rate), 1)
    quotient = TICK_RATE / ticks_per_sample
    if math.isclose(quotient, rate, rel_tol=rounding):
        return quotient
    return rate


def store_name(code: int) -> str:
    """The four characters of a name, padding included."""
    return int(code).to_bytes(4, "little").decode("cp437")


def unpadded(name: str) -> str:
    """A store's name without the zeros or blanks that fill it to four characters."""
    return name.rstrip("\0 ")


def python_name(name: str) -> str:
    """A store's name as the vendor's Python reader spells it. It is safe as a part of a path."""
    if not re.match(r"\w", name):
        name = f"x{name}"
    return re.sub(r"\W|^(?=\d)", "_", name)


def spellings(name: str) -> list[str]:
    """What a user may call a store: its true name, and the vendor's Python and MATLAB names."""
    python = python_name(name)
    matlab = python
    if name[:1].isdigit():
        matlab = f"x{python[1:]}"
    return [name, unpadded(name), python, matlab]


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few of some items, for a message."""
    names = [str(item) for item in items]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text
