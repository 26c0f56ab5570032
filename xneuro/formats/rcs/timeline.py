"""All streams of a session on one time axis, and that axis on the PC's clock."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.formats.rcs import parts, ticks
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.scan import index_of
from xneuro.formats.rcs.session import in_single_bytes
from xneuro.formats.rcs.settings import SettingsLog
from xneuro.formats.rcs.streams import STREAMS, TICKS_PER_SECOND, TIME_DOMAIN, Stream

TIMINGS = ("ticks", "openmind", "openmind_ticks")

# The PC's stamps wander by a tenth of a second, which hides the drift of a shorter recording.
_DRIFT_SECONDS = 1200


class Placed(NamedTuple):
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
        return (unix_ms - self.start) / 1000

    def to_aligned_seconds(self, unix_ms: NDArray[Any]) -> NDArray[np.float64]:
        return (self.to_nominal_seconds(unix_ms) + self.drift * self.middle) / (1 + self.drift)


class Timeline:
    """Streams are scanned when first needed. The one that sets time zero always is."""

    def __init__(self, files: Mapping[str, File], settings: SettingsLog, timing: str) -> None:
        self._files, self._settings, self._timing = files, settings, timing
        self._placed: dict[str, Placed] = {}
        self._reference: tuple[NDArray[np.void], ticks.Integers] | None = None
        self._leaders = self._parts_of([TIME_DOMAIN]) or self._parts_of(list(STREAMS[1:]))

    def _parts_of(self, streams: list[Stream]) -> list[Placed]:
        found = []
        for stream in streams:
            # The error comes again when the stream's own group is opened.
            with suppress(FormatError):
                if stream.stem in self._files and (placed := self._place(stream)).parts:
                    found.append(placed)
        return found

    def place_stream(self, stream: Stream) -> Placed:
        """A stream, with its times counted from the session's zero."""
        placed = self._place(stream)
        if self._timing == "ticks":
            shifted = [replace(part, origin=self._since_zero(part)) for part in placed.parts]
        else:
            shifted = [
                replace(part, origin=part.origin + (base - self.host.start) / 1000)
                for base, part in zip(placed.bases, placed.parts, strict=True)
            ]
        return placed._replace(parts=shifted)

    def _since_zero(self, part: Part) -> NDArray[np.float64]:
        # No tick is good to less than this, and round times are easier to select.
        return np.round(part.origin - self._zero, 3) + 0.0

    @cached_property
    def _zero(self) -> float:
        return min(placed.parts[0].start for placed in self._leaders)

    @property
    def has_samples(self) -> bool:
        return bool(self._leaders)

    @property
    def duration(self) -> float | None:
        """The seconds from the first sample of the leading streams to the end of their last."""
        streams = [self.place_stream(placed.parts[0].stream) for placed in self._leaders]
        ends = [part.ends.max() + 1 / part.rate for placed in streams for part in placed.parts]
        return max(map(float, ends), default=None)

    @cached_property
    def host(self) -> HostClock:
        if self._timing != "ticks":
            starts = (p.bases[0] + 1000 * p.parts[0].start for p in self._leaders)
            return HostClock(round(min(starts), 3))
        leader = self._leaders[0].parts
        times = np.concatenate([part.ends for part in leader]) - self._zero
        stamps = np.concatenate([part.packets["generated"] for part in leader])
        if (known := stamps > 0).any():
            times, starts = times[known], stamps[known] - 1000 * times[known]
            start = np.median(starts)
        else:
            starts = np.concatenate([part.packets["received"] for part in leader]) - 1000 * times
            start = np.percentile(starts, 1)
        drift = ticks.trend(times, starts) / 1000 if np.ptp(times) > _DRIFT_SECONDS else 0.0
        middle = float(np.median(times))
        return HostClock(round(float(start), 3), drift if abs(drift) < 1e-3 else 0.0, middle)

    def _place(self, stream: Stream) -> Placed:
        if stream.name not in self._placed:
            self._placed[stream.name] = self._scanned(stream)
        return self._placed[stream.name]

    def _scanned(self, stream: Stream) -> Placed:
        file = in_single_bytes(self._files[stream.stem])
        packets, faults = index_of(file, stream)
        if not len(packets):
            return Placed([], [], faults)
        count, periods = ticks.unwrap(packets), self._settings.find_periods(stream)
        if self._timing != "ticks":
            split = parts.split(stream, file, packets, count, periods)
            pairs = parts.place_as_openmind(split, self._timing == "openmind_ticks")
            return Placed([part for _, part in pairs], [base for base, _ in pairs], faults)

        order = ticks.in_order(packets, count)
        packets, count = packets.take(order), count[order]
        if self._reference is not None:
            count += ticks.wraps_apart(packets, count, *self._reference)
        else:
            self._reference = packets, count
        if fault := _clock_fault(file, packets, count):
            faults.append(fault)
        split = parts.split(stream, file, packets, count, periods)
        return Placed([parts.place(part) for part in split], [], faults)


def _clock_fault(file: File, packets: NDArray[np.void], count: ticks.Integers) -> str | None:
    """A message if the device and the PC disagree about a pause by more than a radio's delay."""
    disputed = np.abs(np.diff(count) / TICKS_PER_SECOND - np.diff(packets["received"]) / 1000)
    if not len(disputed) or disputed.max() < 60:
        return None
    return (
        f"{file}: the device's clock and the PC's part by {disputed.max():,.0f} s at byte "
        f"{packets['offset'][np.argmax(disputed) + 1]:,}. Times follow the device's"
    )


def iso_time(unix_ms: float, zone: datetime.timezone = datetime.UTC) -> str | None:
    epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
    whole = int(unix_ms)
    try:
        elapsed = datetime.timedelta(milliseconds=whole, microseconds=1000 * (unix_ms - whole))
        return (epoch + elapsed).astimezone(zone).isoformat()
    except OverflowError:
        return None
