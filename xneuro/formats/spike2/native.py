"""The groups of a `.smr` or `.smrx` file: its waves, and one group for each other channel."""

import math
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.salvage import open_each
from xneuro.core.files.text import decode_text
from xneuro.core.lazy.array import LazyArray
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.core.model.scaling import Scale
from xneuro.formats.spike2 import marks
from xneuro.formats.spike2.model import COUNTS_PER_UNIT, WAVES, Channel, Kind, Son, period_to_rate
from xneuro.formats.spike2.readers import (
    ItemReader,
    NativeWaveReader,
    TickAndCodesReader,
    pieces_to_spans,
)
from xneuro.formats.spike2.spans import first_rows
from xneuro.formats.spike2.waves import Wave, group_waves


def describe(son: Son, identifying: bool) -> Recording:
    """List the groups of a native file. No block is read until a group is opened."""
    header = _describe_header(son, identifying)
    wave_channels = []
    empty_waves = []
    mark_channels = []
    for channel in son.channels:
        if channel.kind not in WAVES:
            mark_channels.append(channel)
        elif channel.root or channel.blocks:
            wave_channels.append(channel)
        else:
            empty_waves.append(channel.number)

    groups: dict[str, Group | Family] = {}
    if wave_channels:
        groups["signals"] = Family(partial(_group_signals, son, wave_channels, header))
    for channel in mark_channels:
        read = partial(_read_mark_group, son, channel, header)
        groups[f"ch{channel.number}"] = Group(read, _name_traces(channel))

    group_by_title = _map_unique_titles(mark_channels)

    def resolve_alias(name: str) -> str:
        if name in groups or name.startswith("signals"):
            return name
        return group_by_title.get(name, name)

    attrs: dict[str, Any] = {"source_format": "spike2", "header": header}
    if son.start_time:
        attrs["start_time"] = son.start_time
    if empty_waves:
        attrs["empty_channels"] = empty_waves
    return Recording(groups, attrs, main="signals", aliases=resolve_alias)


def _describe_header(son: Son, identifying: bool) -> dict[str, Any]:
    """The `header` attribute of a Spike2 file. Its creator is kept only with `identifying`."""
    header: dict[str, Any] = {
        "version": son.version,
        "tick": son.tick,
        "last_tick": son.last_tick,
        "comments": son.comments,
    }
    if identifying:
        # The creator is the serial number of the copy of Spike2.
        header["creator"] = son.creator
    return header


def _map_unique_titles(channels: list[Channel]) -> dict[str, str]:
    """The group name for each title that only one of these channels has."""
    uses = Counter(channel.title for channel in channels)
    group_by_title = {}
    for channel in channels:
        if channel.title and uses[channel.title] == 1:
            group_by_title[channel.title] = f"ch{channel.number}"
    return group_by_title


def _name_channel(channel: Channel) -> str:
    return channel.title or f"ch{channel.number}"


def _name_traces(channel: Channel) -> list[str]:
    """The names by which `channels=` finds a WaveMark channel. Other marks have none."""
    if channel.kind is not Kind.AdcMark:
        return []
    # A damaged header can state more traces than an item has room for.
    trace_count = min(channel.traces, channel.item_bytes)
    return marks.name_traces(_name_channel(channel), trace_count)


def _sampling_rate(son: Son, channel: Channel) -> float:
    if not 0 < channel.step < 2**48:
        raise son.channel_error(channel, f"has {channel.step} ticks between its samples")
    return period_to_rate(son.tick) / channel.step


def _gain_and_offset(son: Son, channel: Channel) -> tuple[float, float]:
    """How stored values become units. A RealWave is already in units, whatever its header says."""
    if channel.kind is Kind.RealWave:
        return 1.0, 0.0
    if not math.isfinite(channel.scale + channel.offset):
        fault = f"has the scale {channel.scale} and the offset {channel.offset}"
        raise son.channel_error(channel, fault)
    return channel.scale / COUNTS_PER_UNIT, channel.offset


def _group_signals(son: Son, channels: list[Channel], header: dict[str, Any]) -> dict[str, Group]:
    """Scan the wave channels, and group those that share a time axis."""
    scanned = zip(channels, son.find_pieces(channels), strict=True)
    waves = open_each(scanned, lambda pair: _make_wave(son, *pair), "The channel is left out")
    make_reader = partial(NativeWaveReader, son.file)
    return group_waves(waves, period_to_rate(son.tick), make_reader, {"header": header})


def _make_wave(son: Son, channel: Channel, pieces: NDArray[np.void]) -> Wave:
    """Describe a waveform channel from its header and its `pieces`, without reading samples."""
    gain, offset = _gain_and_offset(son, channel)
    return Wave(
        name=_name_channel(channel),
        number=channel.number,
        title=channel.title,
        units=channel.units,
        comment=channel.comment,
        gain=gain,
        offset=offset,
        rate=_sampling_rate(son, channel),
        step=channel.step,
        ticks=pieces["tick"].astype(np.float64),
        spans=pieces_to_spans(pieces),
        storage=son.item_dtype(channel),
    )


def _read_mark_group(son: Son, channel: Channel, header: dict[str, Any]) -> Contents:
    """Read a channel of events or spikes."""
    item = son.item_dtype(channel)
    (pieces,) = son.find_pieces([channel])
    attrs = {
        "number": channel.number,
        "title": channel.title,
        "comment": channel.comment,
        "kind": channel.kind.name,
        "port": channel.port,
        "header": header,
    }
    if channel.kind is Kind.AdcMark:
        contents = _read_wave_marks(son, channel, pieces, item, attrs)
    else:
        contents = _read_events(son, channel, pieces, item, attrs)

    if son.last_tick > 0:
        # The recording includes its last tick.
        contents.recorded_seconds = (son.last_tick + 1) / period_to_rate(son.tick)
    return contents


def _read_events(
    son: Son,
    channel: Channel,
    pieces: NDArray[np.void],
    item: np.dtype[Any],
    attrs: dict[str, Any],
) -> Contents:
    """Read all items of an event, level or marker channel into an events group."""
    items = _read_all(ItemReader(son.file, pieces, item))
    time = _ticks_to_seconds(son, channel, items["tick"])
    if channel.kind is Kind.EventBoth:
        return marks.build_levels(time, _decode_levels(items, pieces), attrs)
    if channel.kind is Kind.Marker:
        return marks.build_markers(time, items["codes"], attrs)
    if channel.kind is Kind.TextMark:
        return marks.build_markers(time, items["codes"], attrs, _decode_texts(items["data"]))
    if channel.kind is Kind.RealMark:
        return marks.build_real_marks(time, items["codes"], items["data"], channel.units, attrs)
    return marks.build_events(time, attrs)


def _read_wave_marks(
    son: Son,
    channel: Channel,
    pieces: NDArray[np.void],
    item: np.dtype[Any],
    attrs: dict[str, Any],
) -> Contents:
    """Read the times and codes of WaveMarks now. Their waveforms stay lazy."""
    attrs["sampling_rate"] = _sampling_rate(son, channel)
    attrs["trigger_sample"] = channel.trigger

    def read_ticks_and_codes() -> Arrays:
        reader = TickAndCodesReader(ItemReader(son.file, pieces, item))
        records = _read_all(reader)
        return {"tick": records["tick"], "codes": records["codes"]}

    scan = cached_scan(f"spike2-marks {channel.number}", [son.file], read_ticks_and_codes)
    time = _ticks_to_seconds(son, channel, scan["tick"])
    gain, offset = _gain_and_offset(son, channel)
    return marks.build_wave_marks(
        time,
        scan["codes"],
        waveforms=ItemReader(son.file, pieces, item, "data"),
        scale=Scale.of(gain, offset),
        name=_name_channel(channel),
        units=channel.units,
        attrs=attrs,
    )


def _read_all(reader: Reader) -> NDArray[Any]:
    everything = (slice(None),) * len(reader.shape)
    return LazyArray(reader, reader.dtype)[everything]


def _ticks_to_seconds(son: Son, channel: Channel, ticks: NDArray[Any]) -> NDArray[np.float64]:
    if np.any(ticks[1:] < ticks[:-1]):
        warn(f"{son.file}: in channel {channel.number}, time runs backwards. Some times are wrong")
    return ticks / period_to_rate(son.tick)


def _decode_texts(rows: NDArray[np.uint8]) -> list[str]:
    """The text of each TextMark, which ends at the first zero byte."""
    texts = []
    for row in rows:
        text, _, _ = row.tobytes().partition(b"\0")
        texts.append(decode_text(text))
    return texts


def _decode_levels(items: NDArray[np.void], pieces: NDArray[np.void]) -> NDArray[np.bool_]:
    """Whether a level channel is high after each of its edges."""
    if "codes" in (items.dtype.names or ()):
        return items["codes"][:, 0] != 0

    # The 32-bit format states only the first edge of each block. The others alternate.
    counts = pieces["count"]
    first_edge_rises = np.repeat(pieces["flag"], counts)
    block_starts = np.repeat(first_rows(counts), counts)
    index_in_block = np.arange(len(items)) - block_starts
    return first_edge_rises ^ (index_in_block % 2 == 1)
