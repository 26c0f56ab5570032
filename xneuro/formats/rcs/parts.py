"""A stream's packets, split into parts where the settings change, and placed in time."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.time.clock import Clock
from xneuro.formats.rcs import settings, streams
from xneuro.formats.rcs import ticks as tick_method
from xneuro.formats.rcs.logs import Record
from xneuro.formats.rcs.readers import SPAN, Spans
from xneuro.formats.rcs.settings import Period
from xneuro.formats.rcs.streams import TICKS_PER_SECOND, Packets, Stream
from xneuro.formats.rcs.ticks import Integers

# Sensing starts with a burst of buffered samples, which is normal.
_SETTLING_PACKETS = 10

_PACKETS_TO_JUDGE_INTERVAL = 20


@dataclass(frozen=True)
class Part:
    """Packets under one set of settings. Row `j` of one is at `origin + (first + j) / rate`."""

    stream: Stream
    file: File
    packets: Packets
    ticks: Integers
    states: tuple[Record, ...]
    """The device's settings in each period. They differ only in what does not label this part."""
    rate: float
    segments: NDArray[np.intp]
    """The packets at which streaming started, and then the number of packets."""
    origin: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    first: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    dropped: Integers | int = 0
    """How many of each packet's first rows are left out."""
    faults: tuple[str, ...] = ()

    @property
    def state(self) -> Record:
        """The device's settings at the start. They are empty if they are not known."""
        return self.states[0]

    @property
    def rows(self) -> Integers:
        """The number of rows in each packet."""
        if self.stream.sampled:
            return self.packets["size"].astype(np.int64)
        return np.ones(len(self.packets), np.int64)

    @property
    def start(self) -> float:
        """The time of the first row that is kept."""
        first_kept = self.first[0] + np.ravel(self.dropped)[0]
        return float(self.origin[0] + first_kept / self.rate)

    @property
    def ends(self) -> NDArray[np.float64]:
        """The time of each packet's last row."""
        return self.origin + (self.first + self.rows - 1) / self.rate

    def make_clock(self) -> Clock:
        """The times of the rows that are kept."""
        first = self.first + self.dropped
        rows = self.rows - self.dropped
        is_apart = (np.diff(self.origin) != 0) | (first[1:] != first[:-1] + rows[:-1])
        heads = np.flatnonzero(np.append(True, is_apart))
        sizes = np.add.reduceat(rows, heads)
        return Clock.regular(self.rate, sizes, origin=self.origin[heads], first=first[heads])

    def make_spans(self) -> Spans:
        """What a reader needs of the index."""
        spans = np.empty(len(self.packets), SPAN)
        for column in ("offset", "length", "values"):
            spans[column] = self.packets[column]
        spans["rows"] = self.rows
        spans["stop"] = np.cumsum(self.rows - self.dropped)
        return spans


def split_by_settings(
    stream: Stream, file: File, packets: Packets, ticks: Integers, periods: list[Period]
) -> list[Part]:
    """Some packets as parts, which are not yet placed."""
    # A late packet may arrive in the next period, but belongs with those that were made after it.
    arrivals = np.minimum.accumulate(packets["received"][::-1])[::-1]
    period_of = np.searchsorted([period.start for period in periods[1:]], arrivals, "right")
    if periods[0].state:
        restarts_so_far = np.cumsum([period.restarted for period in periods])
        is_restart = np.diff(restarts_so_far[period_of]) != 0
    else:
        is_restart = tick_method.find_restarts(packets, ticks)

    parts = []
    for start, stop in pairwise(_find_part_edges(stream, packets, periods, period_of)):
        states = tuple(periods[at].state for at in np.unique(period_of[start:stop]))
        own_packets, own_ticks = packets[start:stop], ticks[start:stop]
        rate = _find_rate(stream, own_packets, own_ticks, periods[period_of[start]].state)
        segments = np.flatnonzero(np.r_[True, is_restart[start : stop - 1], True])
        part = Part(stream, file, own_packets, own_ticks, states, rate, segments)
        parts.append(_check_labels(part))
    return parts


def _find_part_edges(
    stream: Stream, packets: Packets, periods: list[Period], period_of: NDArray[np.intp]
) -> list[int]:
    """The first packet of each part, and then the number of packets."""
    may_change = np.diff(period_of) != 0
    for column in _list_setting_columns(stream):
        may_change |= np.diff(packets[column]) != 0

    edges = []
    previous = None
    for head in np.flatnonzero(np.append(True, may_change)).tolist():
        labels = _describe_labels(stream, packets[head], periods[period_of[head]].state)
        if labels != previous:
            edges.append(head)
        previous = labels
    return [*edges, len(packets)]


def _list_setting_columns(stream: Stream) -> list[str]:
    """The columns of the index whose change is a change of settings."""
    columns = ["rate_code", "size_code"]
    if stream is streams.POWER:
        return columns
    if stream.sampled:
        return [*columns, "keys"]
    return [*columns, "keys", "size"]


def _describe_labels(stream: Stream, packet: np.void, state: Record) -> str:
    """All that labels a part. It is text because NaN, for unknown, is not equal to itself."""
    facts: list[Any] = [packet[column] for column in _list_setting_columns(stream)]
    keys = []
    fft_settings = []
    if stream is streams.TIME_DOMAIN:
        keys = streams.set_bits(int(packet["keys"]))
    elif stream is streams.FFT:
        keys = [int(packet["keys"])]
        fft_settings = ["interval", "windowLoad", "streamOffsetBins"]
    elif stream is streams.POWER:
        keys = settings.list_sensing_keys(state)
        fft_settings = ["interval", "windowLoad", "bandFormationConfig"]
        facts += [settings.band_bins(state, band) for band in range(8)]
    elif stream is streams.ADAPTIVE:
        fft_settings = ["interval"]
    facts += [settings.read_channel(state, key) for key in keys]
    facts += [settings.fft_setting(state, name) for name in fft_settings]
    return repr(facts)


def _find_rate(stream: Stream, packets: Packets, ticks: Integers, state: Record) -> float:
    """Rows per second. The FFT's interval is as the settings state, unless the ticks disagree."""
    if stream is streams.TIME_DOMAIN:
        return streams.SENSING_RATES[int(packets["rate_code"][0])]
    if stream is streams.ACCELEROMETER:
        return streams.ACCELEROMETER_RATES[int(packets["rate_code"][0])]

    stated = settings.fft_setting(state, "interval")
    seen = tick_method.estimate_interval(packets, ticks)
    if stated >= 1:
        ticks_disagree = len(packets) >= _PACKETS_TO_JUDGE_INTERVAL and abs(seen / stated - 1) > 0.2
        if not ticks_disagree:
            return 1000 / stated
    if math.isfinite(seen):
        return 1000 / seen
    return 1.0  # One packet alone has no rate, and needs none.


def _check_labels(part: Part) -> Part:
    """`part`, with a fault noted if its contacts and filters cannot be trusted."""
    if part.stream is not streams.TIME_DOMAIN:
        return part
    keys = streams.set_bits(int(part.packets["keys"][0]))
    if part.state and any(settings.sensing_rate(part.state, key) != part.rate for key in keys):
        fault = (
            f"{part.file}: DeviceSettings.json does not fit the packets, so contacts and filters "
            "are unknown. Check that both files are from the same session."
        )
        return replace(part, states=({},), faults=(fault,))
    restarts = len(part.segments) - 2
    if restarts and not part.state:
        fault = (
            f"{part.file}: sensing was restarted {restarts} times, which shows as gaps. "
            "To know whether the contacts changed there, keep DeviceSettings.json with this file."
        )
        return replace(part, faults=(fault,))
    return part


def place_by_ticks(part: Part) -> Part:
    """`part` with its rows in seconds of the device's clock."""
    segments = [slice(start, stop) for start, stop in pairwise(part.segments.tolist())]
    rows = part.rows
    first, faults = _number_rows(part, segments)
    last = first + rows - 1
    rate = part.rate
    if not part.stream.sampled:
        rate = _correct_rate(part, last, segments)

    origin = np.empty(len(part.packets))
    for segment in segments:
        origin[segment] = np.median(part.ticks[segment] / TICKS_PER_SECOND - last[segment] / rate)
        head = segment.start
        if head == 0:
            continue
        next_row = last[head - 1] + 1
        shift = (origin[head] - origin[head - 1]) * rate
        if part.stream is streams.TIME_DOMAIN or shift < next_row:
            # Move it onto the grid of the segment before. The ticks are no finer than that.
            origin[segment] = origin[head - 1]
            first[segment] += max(round(shift), next_row)
            last[segment] = first[segment] + rows[segment] - 1
    return replace(part, rate=rate, origin=origin, first=first, faults=(*part.faults, *faults))


def _number_rows(part: Part, segments: list[slice]) -> tuple[Integers, list[str]]:
    """The first row of each packet within its segment, counting lost rows too, and any faults."""
    first = np.empty(len(part.packets), np.int64)
    all_rows = part.rows
    faults = []
    for segment in segments:
        ticks, rows = part.ticks[segment], all_rows[segment]
        if part.stream is not streams.TIME_DOMAIN:
            size = int(rows.max())
            period = size * TICKS_PER_SECOND / part.rate
            slots = tick_method.place_slots(part.packets[segment], ticks, period)
            first[segment] = (slots + 1) * size - rows
            continue
        first[segment], excess = tick_method.place_samples(ticks, rows, part.rate)
        surplus = int(excess[_SETTLING_PACKETS:].sum())
        if surplus:
            faults.append(
                f"{part.file}: the packets hold {surplus:,} more samples than their ticks allow. "
                "All are kept, so times may be off by that much."
            )
    return first, faults


def _correct_rate(part: Part, slots: Integers, segments: list[slice]) -> float:
    """The stated rate, unless the ticks drift away from it by more than a packet."""
    longest = max(segments, key=lambda segment: segment.stop - segment.start)
    period = 1 / part.rate
    lag = part.ticks[longest] / TICKS_PER_SECOND - slots[longest] / part.rate
    extra_period = tick_method.fit_slope(slots[longest], lag)
    total_drift = abs(extra_period) * slots[longest][-1]
    if total_drift > max(period, 0.2) and abs(extra_period) < period / 2:
        return 1 / (period + extra_period)
    return part.rate
