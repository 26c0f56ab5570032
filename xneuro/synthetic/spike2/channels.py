"""The channels that the Spike2 writers take, and the packing that both native formats share."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.formats.spike2.model import Kind

CREATOR = b"S2000042"

_MARK_KINDS = {"i": Kind.AdcMark, "f": Kind.RealMark, "S": Kind.TextMark}
_FEWEST_SLOTS = 32


@dataclass
class Wave:
    """A sampled channel, as runs of `(first tick, samples)`. Samples are all int16 or float32."""

    number: int
    title: str
    runs: Sequence[tuple[int, NDArray[Any]]]
    step: int
    scale: float = 1.0
    offset: float = 0.0
    units: str = "mV"

    @property
    def kind(self) -> Kind:
        if self.runs:
            _, samples = self.runs[0]
            if samples.dtype.kind == "f":
                return Kind.RealWave
        return Kind.Adc


@dataclass
class Level:
    """A digital input, which rises and falls in turn at `ticks`."""

    number: int
    title: str
    ticks: ArrayLike
    starts_high: bool = False
    kind = Kind.EventBoth


@dataclass
class Marks:
    """Events. With `codes` they are markers, and `data` makes them one of three other kinds.

    `data` is int16 `(mark, point, trace)` for WaveMarks, float32 `(mark, item)` for RealMarks, or
    bytes `(mark,)` for TextMarks.
    """

    number: int
    title: str
    ticks: ArrayLike
    codes: NDArray[np.uint8] | None = None
    data: NDArray[Any] | None = None
    step: int = 0
    trigger: int = 0
    scale: float = 1.0
    offset: float = 0.0
    units: str = ""

    @property
    def kind(self) -> Kind:
        if self.data is not None:
            return _MARK_KINDS[self.data.dtype.kind]
        if self.codes is not None:
            return Kind.Marker
        return Kind.EventRise


Channel = Wave | Level | Marks


def levels_after_edges(level: Level) -> NDArray[np.uint8]:
    """1 for each edge that rises, and 0 for each that falls."""
    edges_so_far = np.arange(np.size(level.ticks)) + 1
    is_high = (edges_so_far + level.starts_high) % 2
    return is_high.astype(np.uint8)


def count_slots(channels: Sequence[Channel]) -> int:
    """The length of the channel table."""
    numbers = [channel.number for channel in channels]
    return max([_FEWEST_SLOTS, *numbers])


def sample_type(wave: Wave, order: str) -> str:
    """The stored type of a wave's samples."""
    if wave.kind is Kind.Adc:
        return f"{order}i2"
    return f"{order}f4"


def pack_date(order: str) -> bytes:
    """The start time of every simulated file: 4 March 2021, 09:15:30.25."""
    return struct.pack(f"{order}6BH", 25, 30, 15, 9, 4, 3, 2021)


def pack_items(
    channel: Level | Marks, order: Any, tick_bytes: int, alignment: int
) -> NDArray[np.void]:
    """The stored record of each event or mark, padded to a multiple of `alignment` bytes."""
    ticks = np.asarray(channel.ticks, f"{order}i{tick_bytes}")
    columns: dict[str, NDArray[Any]] = {"tick": ticks}
    # The four codes are padded to the size of a tick.
    codes = np.zeros((len(ticks), tick_bytes), np.uint8)
    if isinstance(channel, Level):
        # Only the 64-bit format stores the level with each edge.
        if tick_bytes == 8:
            codes[:, 0] = levels_after_edges(channel)
            columns["codes"] = codes
    elif channel.codes is not None:
        codes[:, :4] = channel.codes
        columns["codes"] = codes
        if channel.data is not None:
            stored_type = channel.data.dtype.newbyteorder(order)
            columns["data"] = channel.data.astype(stored_type)

    fields: list[Any] = []
    for name, column in columns.items():
        fields.append((name, column.dtype, column.shape[1:]))
    padding = -np.dtype(fields).itemsize % alignment
    fields.append(("padding", "u1", (padding,)))

    items = np.zeros(len(ticks), fields)
    for name, column in columns.items():
        items[name] = column
    return items


def pack_record(dtype: np.dtype[Any], channel: Channel | None = None, **fields: Any) -> bytes:
    """A header record with these `fields`, and with the kind, step and scaling of `channel`."""
    record = np.zeros((), dtype)
    for name in ("kind", "step", "scale", "offset", "trigger"):
        if hasattr(channel, name):
            record[name] = getattr(channel, name)
    for name, value in fields.items():
        record[name] = value
    return record.tobytes()
