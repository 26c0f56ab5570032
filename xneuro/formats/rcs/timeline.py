"""All streams of a session on one time axis, and that axis on the PC's clock."""

import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.formats.rcs import openmind, parts
from xneuro.formats.rcs import ticks as tick_method
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.scan import read_index
from xneuro.formats.rcs.session import in_single_bytes
from xneuro.formats.rcs.settings import SettingsLog
from xneuro.formats.rcs.streams import STREAMS, TICKS_PER_SECOND, TIME_DOMAIN, Packets, Stream
from xneuro.formats.rcs.ticks import Integers

TIMINGS = ("ticks", "openmind", "openmind_ticks")

# The PC's stamps wander by a tenth of a second, which hides the drift of a shorter recording.
_DRIFT_SECONDS = 1200
_LARGEST_DRIFT = 1e-3

_LONGEST_RADIO_DELAY = 60
"""Seconds."""


class PlacedStream(NamedTuple):
    """A stream's parts, and what is wrong with its file."""

    parts: list[Part]
    bases: list[float]
    """With OpenMind's timing, the Unix milliseconds that each part's times count from."""
    faults: list[str]


class HostClock(NamedTuple):
    """The PC's clock reads `start + 1000 * (time + drift * (time - middle))` milliseconds."""

    start: float
    drift: float = 0.0
    middle: float = 0.0

    def to_nominal_seconds(self, unix_ms: NDArray[Any]) -> NDArray[np.float64]:
        """The PC's stamps as seconds from the start."""
        return (unix_ms - self.start) / 1000

    def to_aligned_seconds(self, unix_ms: NDArray[Any]) -> NDArray[np.float64]:
        """The PC's stamps on the device's clock, which corrects them for drift."""
        return (self.to_nominal_seconds(unix_ms) + self.drift * self.middle) / (1 + self.drift)


class Timeline:
    """Places the streams of one session. Each is scanned when it is first needed.

    The leading streams set time zero, so they are always scanned. That is the time domain, or
    without it all the others.
    """

    def __init__(self, files: Mapping[str, File], settings: SettingsLog, timing: str) -> None:
        self._files = files
        self._settings = settings
        self._timing = timing
        self._scanned: dict[str, PlacedStream] = {}
        self._first_stream: tuple[Packets, Integers] | None = None
        self._leaders = self._scan_readable([TIME_DOMAIN]) or self._scan_readable(STREAMS[1:])

    def place_stream(self, stream: Stream) -> PlacedStream:
        """A stream, with its times counted from the session's zero."""
        placed = self._scan_once(stream)
        shifted = []
        for number, part in enumerate(placed.parts):
            if self._timing == "ticks":
                # No tick is more exact than a millisecond. Adding 0.0 turns -0.0 into 0.0.
                origin = np.round(part.origin - self._zero, 3) + 0.0
            else:
                origin = part.origin + (placed.bases[number] - self.host.start) / 1000
            shifted.append(replace(part, origin=origin))
        return placed._replace(parts=shifted)

    @property
    def has_samples(self) -> bool:
        """Whether any stream has a packet."""
        return bool(self._leaders)

    @property
    def duration(self) -> float | None:
        """The seconds from the first sample of the leading streams to the end of their last."""
        ends = []
        for leader in self._leaders:
            for part in self.place_stream(leader.parts[0].stream).parts:
                ends.append(float(part.ends.max() + 1 / part.rate))
        return max(ends, default=None)

    @cached_property
    def host(self) -> HostClock:
        """The PC's clock, fitted to the stamps of the first leading stream."""
        if self._timing != "ticks":
            starts_ms = [leader.bases[0] + 1000 * leader.parts[0].start for leader in self._leaders]
            return HostClock(round(min(starts_ms), 3))

        leading_parts = self._leaders[0].parts
        times = np.concatenate([part.ends for part in leading_parts]) - self._zero
        generated = np.concatenate([part.packets["generated"] for part in leading_parts])
        is_known = generated > 0
        if is_known.any():
            times = times[is_known]
            estimates = generated[is_known] - 1000 * times
            start = np.median(estimates)
        else:
            # Packets arrive late by varying amounts, so the earliest are nearest to the truth.
            received = np.concatenate([part.packets["received"] for part in leading_parts])
            estimates = received - 1000 * times
            start = np.percentile(estimates, 1)

        drift = 0.0
        if np.ptp(times) > _DRIFT_SECONDS:
            drift = tick_method.fit_slope(times, estimates) / 1000
        if not abs(drift) < _LARGEST_DRIFT:
            drift = 0.0
        return HostClock(round(float(start), 3), drift, float(np.median(times)))

    @cached_property
    def _zero(self) -> float:
        """The session's first sample, on the device's clock."""
        return min(leader.parts[0].start for leader in self._leaders)

    def _scan_readable(self, streams: Sequence[Stream]) -> list[PlacedStream]:
        """Those of `streams` that have packets."""
        scanned = []
        for stream in streams:
            if stream.stem in self._files:
                # The error comes again when the stream's own group is opened.
                with suppress(FormatError):
                    scanned.append(self._scan_once(stream))
        return [placed for placed in scanned if placed.parts]

    def _scan_once(self, stream: Stream) -> PlacedStream:
        if stream.name not in self._scanned:
            self._scanned[stream.name] = self._scan(stream)
        return self._scanned[stream.name]

    def _scan(self, stream: Stream) -> PlacedStream:
        """A stream on the device's clock, or with OpenMind's timing on the PC's."""
        file = in_single_bytes(self._files[stream.stem])
        packets, faults = read_index(file, stream)
        if not len(packets):
            return PlacedStream([], [], faults)
        ticks = tick_method.unwrap(packets)
        periods = self._settings.find_periods(stream)
        if self._timing != "ticks":
            unplaced = parts.split_by_settings(stream, file, packets, ticks, periods)
            pairs = openmind.place_parts(unplaced, self._timing == "openmind_ticks")
            return PlacedStream([part for _, part in pairs], [base for base, _ in pairs], faults)

        order = tick_method.sort_packets(packets, ticks)
        packets, ticks = packets.take(order), ticks[order]
        if self._first_stream is None:
            self._first_stream = packets, ticks
        else:
            ticks += tick_method.find_wrap_offset(packets, ticks, *self._first_stream)
        faults += _compare_clocks(file, packets, ticks)
        unplaced = parts.split_by_settings(stream, file, packets, ticks, periods)
        return PlacedStream([parts.place_by_ticks(part) for part in unplaced], [], faults)


def _compare_clocks(file: File, packets: Packets, ticks: Integers) -> list[str]:
    """A message if the device and the PC disagree about a pause by more than a radio's delay."""
    differences = np.abs(np.diff(ticks) / TICKS_PER_SECOND - np.diff(packets["received"]) / 1000)
    if differences.max(initial=0) < _LONGEST_RADIO_DELAY:
        return []
    offset = packets["offset"][np.argmax(differences) + 1]
    return [
        f"{file}: the device's clock and the PC's differ by {differences.max():,.0f} s at byte "
        f"{offset:,}. The times follow the device's clock."
    ]


def iso_time(unix_ms: float, zone: datetime.timezone = datetime.UTC) -> str | None:
    """A Unix time as ISO 8601 text, or None if no date is that early or late."""
    epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
    whole_ms = int(unix_ms)
    try:
        elapsed = datetime.timedelta(
            milliseconds=whole_ms, microseconds=1000 * (unix_ms - whole_ms)
        )
        return (epoch + elapsed).astimezone(zone).isoformat()
    except OverflowError:
        return None
