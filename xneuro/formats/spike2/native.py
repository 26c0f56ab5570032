"""The groups of a `.smr` or `.smrx` file."""

import copy
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.core.lazy.array import LazyArray
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.core.model.scaling import Scale
from xneuro.formats.spike2 import marks, son64, waves
from xneuro.formats.spike2.model import COUNTS_PER_UNIT, WAVES, Channel, Kind, Son, per_second
from xneuro.formats.spike2.waves import SPAN, SpanReader, Wave


class _Waves(SpanReader):
    def __init__(self, file: File, members: Sequence[Wave], rows: int) -> None:
        super().__init__([file], members, rows, (wave.storage for wave in members))

    def _fetch(self, wanted: list[tuple[int, Any, int, int]]) -> list[NDArray[Any]]:
        ranges, unchecked = [], []
        for column, (_, count, source, assumed), first, samples in wanted:
            size = self.storage[column].itemsize
            ranges.append((source + first * size, source + (first + samples) * size))
            if assumed:
                unchecked.append((source, count))
        ranges += [(source - son64.DATA_HEAD.itemsize, source) for source, _ in unchecked]
        parts = self.files[0].read_ranges(*np.reshape(ranges, (-1, 2)).T)
        for (source, count), part in zip(unchecked, parts[len(wanted) :], strict=True):
            head = np.frombuffer(part, son64.DATA_HEAD)[0]
            if head["count"] != 1 or head["samples"] != count:
                raise FormatError(
                    f"{self.files[0]}: there is a pause or damage near byte {source:,} that the "
                    "index does not show; open a local copy, of which every block is checked"
                )
        types = (self.storage[column] for column, *_ in wanted)
        return [np.frombuffer(part, dtype) for part, dtype in zip(parts, types, strict=False)]


class _Items(Reader):
    """Some fields of a channel's events or marks."""

    def __init__(
        self, file: File, pieces: NDArray[np.void], item: np.dtype[Any], field: str | None = None
    ) -> None:
        self.spans, self.item, self.field = _spans(pieces), item, field
        row = item if field is None else item[field]
        super().__init__([file], (pieces["count"].sum(), *row.shape), row.base, item.itemsize)

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.spans = waves.overlapping(self.spans, start, stop)
        return part

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        spans, size = waves.overlapping(self.spans, start, stop), self.item.itemsize
        edges = (np.clip(row - spans["row"], 0, spans["count"]) for row in (start, stop))
        parts = self.files[0].read_ranges(*(spans["source"] + edge * size for edge in edges))
        items = np.frombuffer(b"".join(parts), self.item)
        return (items if self.field is None else items[self.field])[..., columns]


def _spans(pieces: NDArray[np.void]) -> NDArray[np.void]:
    spans = np.empty(len(pieces), SPAN)
    spans["count"], spans["source"], spans["flag"] = (
        pieces[n] for n in ("count", "offset", "flag")
    )
    spans["row"] = np.cumsum(pieces["count"]) - pieces["count"]
    return spans


def describe(son: Son, identifying: bool) -> Recording:
    header: dict[str, Any] = {"version": son.version, "tick": son.tick, "last_tick": son.last_tick}
    header["comments"] = son.comments
    if identifying:
        # The creator is the serial number of the copy of Spike2.
        header["creator"] = son.creator
    groups: dict[str, Group | Family] = {}
    sampled = [channel for channel in son.channels if channel.kind in WAVES]
    empty = [channel.number for channel in sampled if not channel.root and not channel.blocks]
    if filled := [channel for channel in sampled if channel.number not in empty]:
        groups["signals"] = Family(partial(_signals, son, filled, header))
    others = [channel for channel in son.channels if channel.kind not in WAVES]
    for channel in others:
        traces = min(channel.traces, channel.item_bytes) * (channel.kind is Kind.AdcMark)
        names = marks.trace_names(_name(channel), traces)
        groups[f"ch{channel.number}"] = Group(partial(_timed_marks, son, channel, header), names)

    titles = Counter(channel.title for channel in others)
    by_title = {c.title: f"ch{c.number}" for c in others if c.title and titles[c.title] == 1}

    def spelling(name: str) -> str:
        own = name in groups or name.startswith("signals")
        return name if own else by_title.get(name, name)

    attrs: dict[str, Any] = {"source_format": "spike2", "header": header}
    attrs |= {"start_time": son.start_time} if son.start_time else {}
    attrs |= {"empty_channels": empty} if empty else {}
    return Recording(groups, attrs, main="signals", aliases=spelling)


def _name(channel: Channel) -> str:
    return channel.title or f"ch{channel.number}"


def _rate(son: Son, channel: Channel) -> float:
    if not 0 < channel.step < 2**48:
        raise son.damaged(channel, f"has {channel.step} ticks between its samples")
    return per_second(son.tick) / channel.step


def _scale(son: Son, channel: Channel) -> tuple[float, float]:
    """The gain and offset. Real numbers are stored in their units, whatever the header says."""
    if channel.kind is Kind.RealWave:
        return 1.0, 0.0
    if not math.isfinite(channel.scale + channel.offset):
        raise son.damaged(channel, f"has the scale {channel.scale} and offset {channel.offset}")
    return channel.scale / COUNTS_PER_UNIT, channel.offset


def _signals(son: Son, channels: list[Channel], header: dict[str, Any]) -> dict[str, Group]:
    found, faults = [], []
    for channel, pieces in zip(channels, son.pieces(channels), strict=True):
        try:
            scale, rate = _scale(son, channel), _rate(son, channel)
        except FormatError as error:
            faults.append(error)
            continue
        labels = _name(channel), channel.number, channel.title, channel.units, channel.comment
        ticks, item = pieces["tick"].astype(np.float64), son.item(channel)
        found.append(Wave(*labels, *scale, rate, channel.step, ticks, _spans(pieces), item))
    if not found:
        raise faults[0]
    for fault in faults:
        warn(f"{fault}. The channel is left out")
    return waves.groups(found, per_second(son.tick), partial(_Waves, son.file), {"header": header})


def _timed_marks(son: Son, channel: Channel, header: dict[str, Any]) -> Contents:
    """A channel of events or spikes, which was recorded up to and including the last tick."""
    contents = _marks(son, channel, header)
    if son.last_tick > 0:
        contents.recorded_seconds = (son.last_tick + 1) / per_second(son.tick)
    return contents


def _marks(son: Son, channel: Channel, header: dict[str, Any]) -> Contents:
    item, (pieces,) = son.item(channel), son.pieces([channel])
    attrs = {"number": channel.number, "title": channel.title, "comment": channel.comment}
    attrs |= {"kind": channel.kind.name, "port": channel.port, "header": header}
    if channel.kind is Kind.AdcMark:
        return _wave_marks(son, channel, pieces, attrs)
    items = _all_of(_Items(son.file, pieces, item))
    time = _seconds(son, channel, items["tick"])
    if channel.kind is Kind.EventBoth:
        return marks.levels(time, _levels(items, pieces), attrs)
    if channel.kind is Kind.Marker:
        return marks.markers(time, items["codes"], attrs)
    if channel.kind is Kind.TextMark:
        texts = [decode_text(row.tobytes().partition(b"\0")[0]) for row in items["data"]]
        return marks.markers(time, items["codes"], attrs, texts)
    if channel.kind is Kind.RealMark:
        return marks.real_marks(time, items["codes"], items["data"], channel.units, attrs)
    return marks.events(time, attrs)


def _all_of(reader: Reader) -> NDArray[Any]:
    return LazyArray(reader, reader.dtype)[(slice(None),) * len(reader.shape)]


def _seconds(son: Son, channel: Channel, ticks: NDArray[Any]) -> NDArray[np.float64]:
    if np.any(ticks[1:] < ticks[:-1]):
        warn(f"{son.file}: in channel {channel.number}, time runs backwards; some times are wrong")
    return ticks / per_second(son.tick)


def _levels(items: NDArray[np.void], pieces: NDArray[np.void]) -> NDArray[np.bool_]:
    if "codes" in (items.dtype.names or ()):
        return items["codes"][:, 0] != 0
    # The 32-bit format states only the first edge of each block.
    spans = _spans(pieces)
    odd = (np.arange(len(items)) - np.repeat(spans["row"], spans["count"])) % 2 == 1
    return np.repeat(spans["flag"], spans["count"]) ^ odd


def _wave_marks(
    son: Son, channel: Channel, pieces: NDArray[np.void], attrs: dict[str, Any]
) -> Contents:
    item = son.item(channel)
    attrs |= {"sampling_rate": _rate(son, channel), "trigger_sample": channel.trigger}

    def scan() -> Arrays:
        heads = _all_of(_Heads(_Items(son.file, pieces, item)))
        return {"tick": heads["tick"], "codes": heads["codes"]}

    heads = cached_scan(f"spike2-marks {channel.number}", [son.file], scan)
    time, scale = _seconds(son, channel, heads["tick"]), Scale.of(*_scale(son, channel))
    waveforms = _Items(son.file, pieces, item, "data")
    name, units = _name(channel), channel.units
    return marks.wave_marks(time, heads["codes"], waveforms, scale, name, units, attrs)


class _Heads(Reader):
    """The tick and codes of each WaveMark, without the room that its samples take."""

    def __init__(self, items: _Items) -> None:
        self.items = items
        head = np.dtype([("tick", "i8"), ("codes", "u1", (4,))])
        super().__init__(items.files, items.shape, head, items.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.items.read(start, stop, columns)[["tick", "codes"]]
