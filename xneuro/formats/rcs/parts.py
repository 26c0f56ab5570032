"""A stream's packets, split where the settings change and placed in time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.time.clock import Clock
from xneuro.formats.rcs import openmind, settings, streams
from xneuro.formats.rcs import ticks as by_ticks
from xneuro.formats.rcs.logs import Record
from xneuro.formats.rcs.readers import SPAN
from xneuro.formats.rcs.settings import Period
from xneuro.formats.rcs.streams import TICKS_PER_SECOND, Stream
from xneuro.formats.rcs.ticks import Integers

# Sensing starts with a burst of buffered samples, which is no fault.
_SETTLING_PACKETS = 10


@dataclass(frozen=True)
class Part:
    """Packets under one set of settings. Row `j` of one is at `origin + (first + j) / rate`."""

    stream: Stream
    file: File
    packets: NDArray[np.void]
    ticks: Integers
    states: tuple[Record, ...]
    """The device's settings in each period. They differ only in what does not label this part."""
    rate: float
    segments: NDArray[np.intp]
    """The packets at which streaming started, and their number."""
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
        return _rows_of(self.packets, self.stream)

    @property
    def start(self) -> float:
        """The time of the first row that is kept."""
        return float(self.origin[0] + (self.first[0] + np.ravel(self.dropped)[0]) / self.rate)

    @property
    def ends(self) -> NDArray[np.float64]:
        """The time of each packet's last row."""
        return self.origin + (self.first + self.rows - 1) / self.rate

    def clock(self) -> Clock:
        first, rows = self.first + self.dropped, self.rows - self.dropped
        apart = (np.diff(self.origin) != 0) | (first[1:] != first[:-1] + rows[:-1])
        heads = np.flatnonzero(np.append(True, apart))
        sizes = np.add.reduceat(rows, heads)
        return Clock.regular(self.rate, sizes, origin=self.origin[heads], first=first[heads])

    def spans(self) -> NDArray[np.void]:
        spans = np.empty(len(self.packets), SPAN)
        for column in ("offset", "length", "values"):
            spans[column] = self.packets[column]
        spans["rows"], spans["stop"] = self.rows, np.cumsum(self.rows - self.dropped)
        return spans


def _rows_of(packets: NDArray[np.void], stream: Stream) -> Integers:
    return packets["size"].astype(np.int64) if stream.sampled else np.ones(len(packets), np.int64)


def split(
    stream: Stream, file: File, packets: NDArray[np.void], ticks: Integers, periods: list[Period]
) -> list[Part]:
    """Some packets as parts, not yet placed."""
    starts = [period.start for period in periods[1:]]
    # A late packet may arrive in the next period, but belongs with those that were made after it.
    arrival = np.minimum.accumulate(packets["received"][::-1])[::-1]
    period_of = np.searchsorted(starts, arrival, "right")
    changes = np.diff(period_of) != 0
    for column in _telling_columns(stream):
        changes |= np.diff(packets[column]) != 0
    heads = [0, *(np.flatnonzero(changes) + 1).tolist()]

    known = bool(periods[0].state)
    started = np.cumsum([period.restarted for period in periods])[period_of]
    restarted = np.diff(started) != 0 if known else by_ticks.restarts(packets, ticks)
    states = [periods[period_of[head]].state for head in heads]
    signatures = [_signature(stream, packets[h], s) for h, s in zip(heads, states, strict=True)]
    firsts = [i for i in range(len(heads)) if not i or signatures[i] != signatures[i - 1]]
    edges = pairwise([*(heads[i] for i in firsts), len(packets)])

    parts = []
    for i, (start, stop) in zip(firsts, edges, strict=True):
        segments = np.flatnonzero(np.r_[True, restarted[start : stop - 1], True])
        own = packets[start:stop], ticks[start:stop]
        own_states = tuple(periods[at].state for at in np.unique(period_of[start:stop]))
        part = Part(stream, file, *own, own_states, _rate(stream, *own, states[i]), segments)
        parts.append(_checked(part))
    return parts


def _telling_columns(stream: Stream) -> tuple[str, ...]:
    """The columns of the index whose change is a change of settings."""
    if stream is streams.POWER:
        return "rate_code", "size_code"
    return "rate_code", "size_code", "keys", *(() if stream.sampled else ("size",))


def _signature(stream: Stream, packet: np.void, state: Record) -> str:
    """All that labels a part. It is text because NaN, for unknown, is not equal to itself."""
    facts: list[Any] = [packet[column] for column in _telling_columns(stream)]
    if stream is streams.TIME_DOMAIN:
        facts += [
            settings.read_channel(state, key) for key in streams.set_bits(int(packet["keys"]))
        ]
    if not stream.sampled:
        facts.append(settings.fft_setting(state, "interval"))
    if stream is streams.FFT:
        facts.append(settings.read_channel(state, int(packet["keys"])))
        facts += [settings.fft_setting(state, name) for name in ("streamOffsetBins", "windowLoad")]
    if stream is streams.POWER:
        facts += [settings.fft_setting(state, n) for n in ("bandFormationConfig", "windowLoad")]
        facts += [settings.band_bins(state, band) for band in range(8)]
        active = [key for key in range(4) if settings.sensing_rate(state, key) > 0]
        facts += [settings.read_channel(state, key) for key in active]
    return repr(facts)


def _rate(stream: Stream, packets: NDArray[np.void], ticks: Integers, state: Record) -> float:
    if stream.sampled:
        is_sensing = stream is streams.TIME_DOMAIN
        rates = streams.SENSING_RATES if is_sensing else streams.ACCELEROMETER_RATES
        return rates[int(packets["rate_code"][0])]
    stated, seen = settings.fft_setting(state, "interval"), by_ticks.interval_of(packets, ticks)
    if stated >= 1 and (len(packets) < 20 or not abs(seen / stated - 1) > 0.2):
        return 1000 / stated
    # One packet alone has no rate, and needs none.
    return 1000 / seen if math.isfinite(seen) else 1.0


def _checked(part: Part) -> Part:
    """`part` with a fault noted if its labels cannot be trusted."""
    if part.stream is not streams.TIME_DOMAIN:
        return part
    keys = streams.set_bits(int(part.packets["keys"][0]))
    if part.state and any(settings.sensing_rate(part.state, key) != part.rate for key in keys):
        fault = "DeviceSettings.json does not fit the packets, so contacts and filters are unknown"
        return replace(part, states=({},), faults=(f"{part.file}: {fault}",))
    if not part.state and len(part.segments) > 2:
        fault = (
            f"{part.file}: sensing was restarted {len(part.segments) - 2} times, which shows as "
            "gaps. Only DeviceSettings.json can tell whether the contacts changed there"
        )
        return replace(part, faults=(fault,))
    return part


def place(part: Part) -> Part:
    """`part` with its rows in seconds of the device's clock."""
    first, origin = np.empty(len(part.packets), np.int64), np.empty(len(part.packets))
    rows, faults = part.rows, list(part.faults)
    segments = [slice(*edges) for edges in pairwise(part.segments.tolist())]
    for own in segments:
        if part.stream is streams.TIME_DOMAIN:
            first[own], excess = by_ticks.place_samples(part.ticks[own], rows[own], part.rate)
            if surplus := int(excess[_SETTLING_PACKETS:].sum()):
                faults.append(
                    f"{part.file}: the packets hold {surplus:,} more samples than their ticks "
                    "allow. All are kept, so times may be off by that much"
                )
        else:
            size = int(rows[own].max())
            period = size * TICKS_PER_SECOND / part.rate
            slots = by_ticks.place_slots(part.packets[own], part.ticks[own], period)
            first[own] = (slots + 1) * size - rows[own]

    last = first + rows - 1
    rate = part.rate if part.stream.sampled else _true_rate(part, last, segments)
    for own in segments:
        origin[own] = np.median(part.ticks[own] / TICKS_PER_SECOND - last[own] / rate)
        if not (head := own.start):
            continue
        following = last[head - 1] + 1
        shift = (origin[head] - origin[head - 1]) * rate
        if part.stream is streams.TIME_DOMAIN or shift < following:
            # The ticks cannot place a sample more finely than this, and one grid can be filled.
            origin[own] = origin[head - 1]
            first[own] += max(round(shift), following)
            last[own] = first[own] + rows[own] - 1
    return replace(part, rate=rate, origin=origin, first=first, faults=tuple(faults))


def _true_rate(part: Part, slots: Integers, segments: list[slice]) -> float:
    """The stated rate, unless the ticks drift away from it by more than a packet."""
    own = max(segments, key=lambda own: own.stop - own.start)
    lag = part.ticks[own] / TICKS_PER_SECOND - slots[own] / part.rate
    excess = by_ticks.trend(slots[own], lag)
    drifts = (
        abs(excess) * slots[own][-1] > max(1 / part.rate, 0.2) and abs(excess) * part.rate < 0.5
    )
    return 1 / (1 / part.rate + excess) if drifts else part.rate


def place_as_openmind(parts: list[Part], short_gaps_by_ticks: bool) -> list[tuple[float, Part]]:
    """The parts that keep a row, each with the Unix milliseconds that its times count from."""
    if parts[0].stream is streams.ACCELEROMETER:
        parts = [replace(part, rate=round(part.rate, 3)) for part in parts]
    placed = [pair for run in _runs(parts) for pair in _assigned(run, short_gaps_by_ticks)]
    if not placed:
        raise FormatError(
            f"{parts[0].file}: OpenMind's method rejects every packet, as it does when none has a "
            "PacketGenTime; use timing='ticks'"
        )
    return placed


def _runs(parts: list[Part]) -> list[list[Part]]:
    """The parts that OpenMind times together."""
    runs = [[parts[0]]]
    for before, part in pairwise(parts):
        if not part.stream.sampled and part.rate != before.rate:
            runs.append([])
        runs[-1].append(part)
    return runs


def _assigned(parts: list[Part], short_gaps_by_ticks: bool) -> Iterator[tuple[float, Part]]:
    packets = np.concatenate([part.packets for part in parts])
    counts = [len(part.packets) for part in parts]
    rates = np.repeat([part.rate for part in parts], counts)
    found = openmind.assign(packets, _rows_of(packets, parts[0].stream), rates, short_gaps_by_ticks)
    if found is None:
        return
    edges = np.cumsum([0, *counts])
    for part, offset, ends in zip(
        parts, edges, pairwise(np.searchsorted(found.kept, edges)), strict=False
    ):
        own = slice(*ends)
        if len(kept := found.kept[own] - offset):
            placed = replace(
                part,
                packets=part.packets[kept],
                ticks=part.ticks[kept],
                origin=found.anchor[own] / 1000,
                first=found.first[own],
                dropped=found.dropped[own],
            )
            yield found.base, placed
