"""What the 32-bit and the 64-bit format have in common.

CED calls both formats SON. A file counts time in ticks of one clock. Each channel holds items of
one size: the samples of a wave, or events, or marks. The items lie in blocks all over the file,
and a scan lists them as pieces.
"""

import datetime
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File

PIECE = np.dtype(
    [
        ("offset", "i8"),
        ("tick", "i8"),
        ("count", "i8"),
        ("flag", "?"),
    ]
)
"""`count` items that lie one after another from byte `offset`. The first is at `tick`.

In a 32-bit level channel, `flag` means that the first edge rises. In a 64-bit wave, it means that
`count` was inferred from the index, and must be checked when the piece is read.
"""

COUNTS_PER_UNIT = 6553.6
"""With a scale of 1, the 16-bit range covers -5 to +5 units."""


class Kind(IntEnum):
    """The kinds of channel, with CED's names and numbers."""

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
    """One entry of a file's channel table."""

    number: int
    """As Spike2 shows it, counting from 1."""
    kind: Kind
    title: str
    units: str
    comment: str
    port: int
    step: int
    """The ticks from one sample to the next."""
    scale: float
    offset: float
    points: int
    """What one mark carries: the samples of each trace, the numbers, or the bytes of text."""
    traces: int
    trigger: int
    """The sample of a WaveMark at which it was triggered."""
    item_bytes: int
    root: int
    """The byte position of the first block, or of the top of the index. 0 if there is none."""
    blocks: int
    block_bytes: int


class ChannelScan(NamedTuple):
    """The part of a channel that can be read."""

    pieces: NDArray[np.void]
    fault: str
    """What is wrong with the channel, for a warning. It is empty if nothing is."""


class Son(ABC):
    """The header of a native file. It also finds where the items of a channel lie."""

    order: Literal["<", ">"] = "<"
    tick_type: str
    mark_bytes: int
    """The position inside a mark at which its samples, numbers or text begin."""
    version: int
    tick: float
    """The length of a tick in seconds."""
    last_tick: int
    creator: str
    comments: list[str]
    start_time: str | None
    channels: list[Channel]

    def __init__(self, file: File) -> None:
        self.file = file
        self._scanned: Arrays = {}

    @abstractmethod
    def _scan(self, channels: Sequence[Channel]) -> dict[int, ChannelScan]:
        """Walk the blocks of these channels. The keys of the result are channel numbers."""

    def _choose_channels_to_scan(self, wanted: Sequence[Channel]) -> Sequence[Channel]:
        """A format may scan more than the wanted channels, if that costs nothing extra."""
        return wanted

    def find_pieces(self, channels: Sequence[Channel]) -> list[NDArray[np.void]]:
        """The `PIECE`s of each channel in order of time. Warns about a damaged channel."""
        if any(f"pieces{channel.number}" not in self._scanned for channel in channels):
            to_scan = self._choose_channels_to_scan(channels)
            self._scanned |= self._scan_with_cache(to_scan)

        found = []
        for channel in channels:
            pieces = self._scanned[f"pieces{channel.number}"]
            fault = str(self._scanned[f"fault{channel.number}"])
            if fault:
                count = pieces["count"].sum()
                warn(
                    f"{self.file}: in channel {channel.number}, {fault}. "
                    f"{count:,} samples or events were read"
                )
            found.append(pieces)
        return found

    def _scan_with_cache(self, channels: Sequence[Channel]) -> Arrays:
        """Find the pieces and any fault of each channel, from the scan cache if it has them."""

        def scan_to_arrays() -> Arrays:
            arrays: Arrays = {}
            for number, scan in self._scan(channels).items():
                arrays[f"pieces{number}"] = scan.pieces
                arrays[f"fault{number}"] = np.array(scan.fault)
            return arrays

        numbers = [channel.number for channel in channels]
        return cached_scan(f"spike2-pieces {numbers}", [self.file], scan_to_arrays)

    def item_dtype(self, channel: Channel) -> np.dtype[Any]:
        """The stored type of one sample of a wave, or of one event or mark."""
        int16 = f"{self.order}i2"
        float32 = f"{self.order}f4"
        if channel.kind is Kind.Adc:
            return np.dtype(int16)
        if channel.kind is Kind.RealWave:
            return np.dtype(float32)

        tick = np.dtype(self.order + self.tick_type)
        fields: dict[str, tuple[int, Any]] = {"tick": (0, tick)}
        # The 64-bit format also stores a level channel as markers.
        if channel.kind >= Kind.Marker or channel.item_bytes > tick.itemsize:
            fields["codes"] = (tick.itemsize, ("u1", (4,)))

        data: Any = None
        if channel.kind is Kind.AdcMark:
            data = (int16, (channel.points, channel.traces))
        elif channel.kind is Kind.RealMark:
            data = (float32, (channel.points * channel.traces,))
        elif channel.kind is Kind.TextMark:
            data = ("u1", (channel.points,))
        if data is not None:
            fields["data"] = (self.mark_bytes, data)

        try:
            return _place_fields(channel.item_bytes, fields)
        except ValueError:
            raise self.channel_error(channel, "has items too small for their content") from None

    def channel_error(self, channel: Channel, fault: str) -> FormatError:
        """The error for a channel whose entry in the header is impossible."""
        return self._header_error(f"channel {channel.number} {fault}")

    def _header_error(self, fault: str) -> FormatError:
        return FormatError(f"{self.file}: {fault}. The header is damaged")

    def _parse_kind(self, number: int, code: int) -> Kind | None:
        """The kind of a channel, or None if its slot is unused or its kind is unknown."""
        if code == 0:
            return None
        if code > max(Kind):
            warn(f"{self.file}: channel {number} has the unknown kind {code}, so it is left out")
            return None
        return Kind(code)

    def _check_tick(self, seconds: float) -> float:
        if not 1e-15 < seconds < 1e6:
            raise self._header_error(f"a clock tick of {seconds:g} s is impossible")
        return seconds


def period_to_rate(period: float) -> float:
    """`1 / period`, without the rounding error that turns 100 Hz into 100.00000000000001."""
    rate = 1 / period
    rounded = float(f"{rate:.12g}")
    if abs(rounded - rate) < 1e-15 * rate:
        return rounded
    return rate


def parse_start_time(date: bytes, order: str) -> str | None:
    """The local time of tick 0 in ISO 8601. Old files have zeros or random bytes here."""
    hundredths, second, minute, hour, day, month, year = struct.unpack(f"{order}6BH", date)
    if not 1980 <= year <= 2200:
        return None
    microsecond = hundredths * 10_000
    try:
        start = datetime.datetime(year, month, day, hour, minute, second, microsecond)
    except ValueError:
        return None
    return start.isoformat()


def define_record(size: int, **fields: tuple[int, Any]) -> np.dtype[Any]:
    """A little-endian record of `size` bytes, from the `(offset, type)` of each field."""
    return _place_fields(size, fields).newbyteorder("<")


def _place_fields(size: int, fields: dict[str, tuple[int, Any]]) -> np.dtype[Any]:
    offsets, formats = zip(*fields.values(), strict=True)
    description: Any = {
        "names": list(fields),
        "formats": formats,
        "offsets": offsets,
        "itemsize": size,
    }
    return np.dtype(description)
