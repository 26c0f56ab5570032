"""Simulated Spike2 files, in both native formats and as MATLAB exports. Times are in ticks."""

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.formats.spike2 import son32, son64
from xneuro.formats.spike2.model import COUNTS_PER_UNIT, Kind
from xneuro.synthetic.matlab import Version, write_mat

_DATE = (25, 30, 15, 9, 4, 3, 2021)
_CREATOR = b"S2000042"


@dataclass
class Wave:
    """Runs of `(first tick, samples)`, all int16 or all float32."""

    number: int
    title: str
    runs: Sequence[tuple[int, NDArray[Any]]]
    step: int
    scale: float = 1.0
    offset: float = 0.0
    units: str = "mV"

    @property
    def kind(self) -> Kind:
        return Kind.RealWave if self.runs and self.runs[0][1].dtype.kind == "f" else Kind.Adc


@dataclass
class Level:
    """Edges that alternate."""

    number: int
    title: str
    ticks: ArrayLike
    starts_high: bool = False
    kind = Kind.EventBoth


@dataclass
class Marks:
    """Events, or with `codes` markers. `data` makes them WaveMarks, RealMarks or TextMarks.

    It is int16 `(mark, point, trace)`, float32 `(mark, item)` or bytes `(mark,)`.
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
        if self.data is None:
            return Kind.EventRise if self.codes is None else Kind.Marker
        return {"i": Kind.AdcMark, "f": Kind.RealMark, "S": Kind.TextMark}[self.data.dtype.kind]


Channel = Wave | Level | Marks


def _high_after(level: Level) -> NDArray[np.uint8]:
    return ((np.arange(np.size(level.ticks)) + 1 + level.starts_high) % 2).astype(np.uint8)


def _items(channel: Level | Marks, tick: str, alignment: int) -> NDArray[np.void]:
    wide, order = tick[-1] == "8", tick[0]
    columns: dict[str, NDArray[Any]] = {"tick": np.asarray(channel.ticks, tick)}
    if isinstance(channel, Level):
        if wide:
            columns["codes"] = np.outer(_high_after(channel), [1, 0, 0, 0, 0, 0, 0, 0]).astype("u1")
    elif channel.codes is not None:
        columns["codes"] = np.pad(channel.codes, [(0, 0), (0, 4 * wide)]).astype("u1")
        if channel.data is not None:
            columns["data"] = channel.data.astype(channel.data.dtype.newbyteorder(order))  # type: ignore[arg-type]
    fields: list[Any] = [(name, part.dtype, part.shape[1:]) for name, part in columns.items()]
    padding = ("padding", "u1", (-np.dtype(fields).itemsize % alignment,))
    items = np.zeros(len(columns["tick"]), [*fields, padding])
    for name, part in columns.items():
        items[name] = part
    return items


def _record(layout: np.dtype[Any], channel: Channel | None = None, **fields: Any) -> bytes:
    record = np.zeros((), layout)
    for name in ("kind", "step", "scale", "offset", "trigger"):
        if hasattr(channel, name):
            record[name] = getattr(channel, name)
    for name, value in fields.items():
        record[name] = value
    return record.tobytes()


def _counted(text: str, size: int) -> bytes:
    data = text.encode("cp1252")[: size - 1]
    return (bytes([len(data)]) + data).ljust(size, b"?")


def _blocks32(channel: Channel, room: int, order: str, alignment: int) -> Iterator[tuple[Any, ...]]:
    """Each block's first and last tick, channel word, and items."""
    word = (channel.number & 0xFF) | (channel.number & 0x100) << 1
    if isinstance(channel, Wave):
        for first, samples in channel.runs:
            stored = samples.astype(order + ("i2" if channel.kind is Kind.Adc else "f4"))
            for at in range(0, len(stored), room // stored.itemsize):
                part, tick = stored[at : at + room // stored.itemsize], first + at * channel.step
                yield tick, tick + (len(part) - 1) * channel.step, word, part
        return
    items = _items(channel, f"{order}i4", alignment)
    for at in range(0, len(items), room // items.itemsize):
        part = items[at : at + room // items.itemsize]
        rises = isinstance(channel, Level) and at % 2 == channel.starts_high
        yield part["tick"][0], part["tick"][-1], word | rises << 8, part


def write_smr(
    path: str | os.PathLike[str],
    channels: Sequence[Channel],
    *,
    tick: float = 1e-5,
    version: int = 9,
    block_bytes: int = 2**15,
    order: Any = "<",
) -> Path:
    """Write a 32-bit file, with the channels' blocks interleaved in order of time."""
    slots = max([32, *(channel.number for channel in channels)])
    start = -(-(512 + slots * son32.CHANNEL.itemsize) // 512) * 512
    room, alignment = block_bytes - son32.BLOCK_HEAD_BYTES, 4 if version >= 9 else 1
    blocks: list[tuple[Any, ...]] = [
        (c.number, *block) for c in channels for block in _blocks32(c, room, order, alignment)
    ]
    blocks.sort(key=lambda block: block[1])
    chains: dict[int, list[int]] = {channel.number: [-1] for channel in channels}
    for place, (number, *_) in enumerate(blocks):
        chains[number].append((start + place * block_bytes) // (512 if version >= 9 else 1))

    table = [bytes(son32.CHANNEL.itemsize)] * slots
    for channel in channels:
        chain, data = chains[channel.number], getattr(channel, "data", None)
        traces = data.shape[2] if data is not None and data.ndim == 3 else 1
        table[channel.number - 1] = _record(
            son32.CHANNEL.newbyteorder(order),
            channel,
            first_block=[*chain, -1][1],
            last_block=chain[-1],
            blocks=(len(chain) - 1) % 2**16,
            blocks_high=(len(chain) - 1) >> 16,
            extra_bytes=0 if data is None else data.itemsize * np.prod(data.shape[1:]),
            block_bytes=block_bytes,
            comment=_counted("No comment", 72),
            title=_counted(channel.title, 10),
            units=_counted(getattr(channel, "units", ""), 6),
            divide=traces if version >= 6 else getattr(channel, "step", 0),
        )
    header = _record(
        son32.HEADER.newbyteorder(order),
        version=version,
        magic=son32.MAGIC,
        creator=_CREATOR,
        units_per_tick=1 if version >= 6 else round(tick * 1e6),
        ticks_per_conversion=1,
        first_block=start // (512 if version >= 9 else 1),
        slots=slots,
        last_tick=max((block[2] for block in blocks), default=0),
        time_base=tick if version >= 6 else -1e300,
        date=struct.pack(f"{order}6BH", *_DATE),
        aligned=version >= 9,
    )
    links = {n: zip(chain, [*chain[2:], -1], strict=False) for n, chain in chains.items()}
    with open(path, "wb") as file:
        file.write(b"".join([header, *table]).ljust(start, b"\0"))
        for number, first, last, word, items in blocks:
            head = struct.pack(
                order + son32.BLOCK, *next(links[number]), first, last, word, len(items)
            )
            file.write((head + items.tobytes()).ljust(block_bytes, b"\0"))
    return Path(path)


def _blocks64(channel: Channel) -> Iterator[tuple[int, int, bytes]]:
    """Each data block's first tick, count and content."""
    room = son64.DATA_BYTES - son64.HEAD_BYTES
    if not isinstance(channel, Wave):
        items = _items(channel, "<i8", 8)
        for at in range(0, len(items), room // items.itemsize):
            part = items[at : at + room // items.itemsize]
            yield int(part["tick"][0]), len(part), part.tobytes()
        return
    ticks: list[int] = []
    content = b""
    for tick, samples in channel.runs:
        stored = samples.astype("<i2" if channel.kind is Kind.Adc else "<f4")
        while len(stored):
            part = stored[: (room - len(content) - son64.RUN_HEAD_BYTES) // stored.itemsize]
            content += struct.pack("<qI4x", tick, len(part)) + part.tobytes()
            content += bytes(-len(content) % 8)
            ticks.append(tick)
            tick, stored = tick + len(part) * channel.step, stored[len(part) :]
            if len(content) + son64.RUN_HEAD_BYTES >= room:
                yield ticks[0], len(ticks), content
                ticks, content = [], b""
    if ticks:
        yield ticks[0], len(ticks), content


def write_smrx(
    path: str | os.PathLike[str], channels: Sequence[Channel], *, tick: float = 1e-5, fan: int = 255
) -> Path:
    """Write a 64-bit file, with up to `fan` entries in each index block."""
    slots = max([32, *(channel.number for channel in channels)])
    table, texts = [bytes(son64.CHANNEL.itemsize)] * slots, []
    with open(path, "wb") as file:
        file.seek(son64.DATA_BYTES)

        def block(channel: Channel, level: int, count: int, content: bytes) -> int:
            place, size = file.tell(), son64.INDEX_BYTES if level else son64.DATA_BYTES
            head = struct.pack("<QHHI", level << 8, channel.number - 1, 0, count)
            file.write((head + content).ljust(size, b"\0"))
            return place

        for channel in channels:
            entries = [(first, block(channel, 0, *rest)) for first, *rest in _blocks64(channel)]  # type: ignore[arg-type]
            blocks, level = len(entries), 0
            while len(entries) > (level > 0):
                level += 1
                parts = [entries[at : at + fan] for at in range(0, len(entries), fan)]
                entries = [
                    (part[0][0], block(channel, level, len(part), np.array(part, "<i8").tobytes()))
                    for part in parts
                ]
            data = getattr(channel, "data", None)
            shape = () if data is None else data.shape[1:] or (data.itemsize,)
            texts += [channel.title, getattr(channel, "units", "")]
            table[channel.number - 1] = _record(
                son64.CHANNEL,
                channel,
                root=entries[0][1] if entries else 0,
                blocks=blocks,
                item_bytes=0 if isinstance(channel, Wave) else _items(channel, "<i8", 8).itemsize,
                rows=(*shape, 0)[0],
                columns=(*shape, 1, 1)[1],
                title=len(texts) - 1,
                units=len(texts),
            )
        entries_of = (b"\1\0\0\0" + text.encode() for text in texts)
        strings = b"".join(entry + bytes(4 - len(entry) % 4) for entry in entries_of)
        channels_at, strings_at = accumulate([son64.HEADER.itemsize, len(b"".join(table))])
        header = _record(
            son64.HEADER,
            magic=son64.MAGIC,
            version=257,
            creator=_CREATOR,
            date=struct.pack("<6BH", *_DATE),
            tick=tick,
            channels_at=channels_at,
            strings_at=strings_at,
            slots=slots,
            channel_bytes=son64.CHANNEL.itemsize,
        )
        counts = struct.pack("<II", 2 + len(strings) // 4, len(texts))
        if strings_at + len(counts + strings) > son64.DATA_BYTES:
            raise ValueError("the header must fit into the first block")
        file.seek(0)
        file.write(b"".join([header, *table, counts, strings]))
    return Path(path)


def exported(channel: Channel, tick: float = 1e-5) -> dict[str, Any]:
    """The struct that Spike2 exports for a channel. A wave with pauses gets `times`."""
    fields: dict[str, Any] = {"title": channel.title, "comment": "No comment"}
    if not isinstance(channel, Level) and channel.step:
        fields |= {"interval": channel.step * tick, "scale": channel.scale / COUNTS_PER_UNIT}
        fields |= {"offset": channel.offset, "units": channel.units}
    if isinstance(channel, Wave):
        values = np.concatenate([samples for _, samples in channel.runs])
        fields |= {"start": channel.runs[0][0] * tick, "length": len(values), "values": values}
        if len(channel.runs) > 1:
            ticks = [first + channel.step * np.arange(len(part)) for first, part in channel.runs]
            fields["times"] = np.concatenate(ticks) * tick
        return fields
    times = np.asarray(channel.ticks) * tick
    fields |= {"resolution": tick, "length": len(times), "times": times}
    if isinstance(channel, Level):
        return fields | {"level": _high_after(channel)}
    if channel.codes is not None:
        fields["codes"] = channel.codes
    if (data := channel.data) is None:
        return fields
    if channel.kind is Kind.TextMark:
        return fields | {"items": data.itemsize, "text": data.astype(str)}
    if channel.kind is Kind.AdcMark:
        fields |= {"trigger": channel.trigger, "traces": data.shape[2]}
    return fields | {"units": channel.units, "items": data.shape[1], "values": data}


def write_export(
    path: str | os.PathLike[str],
    channels: Sequence[Channel],
    *,
    tick: float = 1e-5,
    version: Version = "6",
) -> Path:
    """Write a MATLAB export, with variables named as `data_Ch3`."""
    variables = {f"data_Ch{channel.number}": exported(channel, tick) for channel in channels}
    return write_mat(path, variables, version)
