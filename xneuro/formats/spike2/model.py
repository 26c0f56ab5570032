"""What the 32-bit and the 64-bit format have in common."""

import datetime
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File

PIECE = np.dtype([("offset", "i8"), ("tick", "i8"), ("count", "i8"), ("flag", "?")])
"""Items that lie back to back in the file.

`flag` says of a 32-bit level channel that the first edge rises, and of a 64-bit wave that the
piece's length was taken from the index and is to be checked.
"""

COUNTS_PER_UNIT = 6553.6
"""A scale of 1 maps the 16-bit range onto 5 units either side of zero."""


class Kind(IntEnum):
    """The kinds of channel, under CED's names and numbers."""

    Adc = 1
    EventFall = 2
    EventRise = 3
    EventBoth = 4
    Marker = 5
    AdcMark = 6
    RealMark = 7
    TextMark = 8
    RealWave = 9


WAVES = (Kind.Adc, Kind.RealWave)


@dataclass(frozen=True)
class Channel:
    number: int
    """As Spike2 shows it, from 1."""
    kind: Kind
    title: str
    units: str
    comment: str
    port: int
    step: int
    """Ticks from one sample to the next."""
    scale: float
    offset: float
    points: int
    """The samples of each trace, the numbers, or the bytes of text, that a mark carries."""
    traces: int
    trigger: int
    item_bytes: int
    root: int
    """Where the first block, or the top of the index, lies."""
    blocks: int
    block_bytes: int


class Son(ABC):
    """A file's header, and the way to its channels' items."""

    order: Literal["<", ">"] = "<"
    tick_type: str
    mark_bytes: int
    """How far into a mark its samples, numbers or text begin."""
    version: int
    tick: float
    last_tick: int
    creator: str
    comments: list[str]
    start_time: str | None
    channels: list[Channel]

    def __init__(self, file: File) -> None:
        self.file = file
        self._known: Arrays = {}

    @abstractmethod
    def _scan(self, channels: Sequence[Channel]) -> dict[int, tuple[NDArray[np.void], str]]:
        """By channel number, the pieces up to any fault, and that fault."""

    def _companions(self, channels: Sequence[Channel]) -> Sequence[Channel]:
        """The channels to scan when these are wanted."""
        return channels

    def pieces(self, channels: Sequence[Channel]) -> list[NDArray[np.void]]:
        """Where each channel's items lie, as `PIECE`s in order of time."""
        scanned = self._companions(channels)

        def scan() -> Arrays:
            arrays: Arrays = {}
            for number, (pieces, fault) in self._scan(scanned).items():
                arrays |= {f"pieces{number}": pieces, f"fault{number}": np.array(fault)}
            return arrays

        known = self._known
        if any(f"pieces{channel.number}" not in known for channel in channels):
            numbers = [channel.number for channel in scanned]
            known |= cached_scan(f"spike2-pieces {numbers}", [self.file], scan)
        found = [known[f"pieces{channel.number}"] for channel in channels]
        for channel, pieces in zip(channels, found, strict=True):
            if fault := str(known[f"fault{channel.number}"]):
                count = pieces["count"].sum()
                warn(f"{self.file}: in channel {channel.number}, {fault}. Read {count:,} items")
        return found

    def item(self, channel: Channel) -> np.dtype[Any]:
        """One sample of a wave, or one event or mark."""
        if channel.kind in WAVES:
            return np.dtype(self.order + ("i2" if channel.kind is Kind.Adc else "f4"))
        tick = np.dtype(self.order + self.tick_type)
        fields: dict[str, tuple[Any, int]] = {"tick": (tick, 0)}
        if channel.kind >= Kind.Marker or channel.item_bytes > tick.itemsize:
            fields["codes"] = (("u1", (4,)), tick.itemsize)
        carried: dict[Kind, Any] = {
            Kind.AdcMark: (f"{self.order}i2", (channel.points, channel.traces)),
            Kind.RealMark: (f"{self.order}f4", (channel.points * channel.traces,)),
            Kind.TextMark: ("u1", (channel.points,)),
        }
        if channel.kind in carried:
            fields["data"] = (carried[channel.kind], self.mark_bytes)
        formats, offsets = zip(*fields.values(), strict=True)
        layout = {"names": list(fields), "formats": formats, "offsets": offsets}
        try:
            return np.dtype(layout | {"itemsize": channel.item_bytes})  # type: ignore[call-overload]
        except ValueError:
            raise self.damaged(channel, "has items too small for what they hold") from None

    def damaged(self, channel: Channel, fault: str) -> FormatError:
        return FormatError(f"{self.file}: channel {channel.number} {fault}; the header is damaged")

    def _kind(self, number: int, code: int) -> Kind | None:
        if code > max(Kind):
            warn(f"{self.file}: channel {number} is of the unknown kind {code}, and is left out")
        return Kind(code) if 0 < code <= max(Kind) else None

    def _checked_tick(self, seconds: float) -> float:
        if not 1e-15 < seconds < 1e6:
            raise FormatError(f"{self.file}: a clock tick is {seconds:g} s; the header is damaged")
        return seconds


def per_second(period: float) -> float:
    """The inverse of a period, without the rounding that turns 100 Hz into 100.00000000000001."""
    rate = 1 / period
    plain = float(f"{rate:.12g}")
    return plain if abs(plain - rate) < 1e-15 * rate else rate


def start_time(date: bytes, order: str) -> str | None:
    """The local time of tick 0. Old files have zeros or rubbish in its place."""
    hundredths, second, minute, hour, day, month, year = struct.unpack(f"{order}6BH", date)
    try:
        start = datetime.datetime(year, month, day, hour, minute, second, hundredths * 10_000)
    except ValueError:
        return None
    return start.isoformat() if 1980 <= year <= 2200 else None


def layout(size: int, **fields: tuple[int, Any]) -> np.dtype[Any]:
    """A little-endian record of `size` bytes, from the offset and type of each field."""
    offsets, formats = zip(*fields.values(), strict=True)
    described: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype(described | {"itemsize": size}).newbyteorder("<")
