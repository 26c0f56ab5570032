"""`.vmrk`: markers, and what they say of the start, of pauses and of epochs."""

import datetime
import math
import re
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.files.reading import File
from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.recording import Contents
from xneuro.core.model.trials import EventTimes
from xneuro.core.time.clock import GAP_PERIODS
from xneuro.formats.brainvision.sections import Sections, folded, split_fields, to_float

_CODE = re.compile(r"[A-Za-z]? *(\d{1,15})", re.ASCII)
_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d{6})", re.ASCII)
_KEY = re.compile(r"mk\d*", re.I)


class Marker(NamedTuple):
    sample: float
    """Counted from 0 through the stored samples."""
    type: str
    description: str
    size: float
    channel: int
    date: datetime.datetime | None


class Markers:
    """A marker file. Opening signals looks only at the few markers that set their times."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file = file
        sections = Sections(file, "marker", encoding)
        self.unread_sections = [
            title
            for title, rows in sections.entries.items()
            if rows and folded(title) not in ("commoninfos", "markerinfos")
        ]
        self._lines = [value for key, value in sections.section("Marker Infos") if _KEY.match(key)]
        self._cut = bool(_KEY.match(sections.unended)) and bool(self._lines)

    @property
    def is_empty(self) -> bool:
        """Whether the file lists no marker at all."""
        return not self._lines

    def of_type(self, name: str) -> list[Marker]:
        """The markers of one type, in order of position."""
        lines = (line for line in self._lines if line[: len(name) + 1].lower() == f"{name},")
        return sorted(filter(None, map(_parse, lines)), key=lambda marker: marker.sample)

    @cached_property
    def segments(self) -> list[Marker]:
        return self.of_type("new segment")

    def start(self, rate: float) -> datetime.datetime | None:
        """The wall time of the first sample."""
        if self.segments and (first := self.segments[0]).date:
            with suppress(OverflowError):
                return first.date - datetime.timedelta(seconds=max(first.sample, 0) / rate)
        return None

    def pauses(self, rate: float) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The first sample of each unbroken run, and the seconds paused before it in all."""
        firsts, delays, doubtful = self._pauses(rate)
        if doubtful:
            warn(
                f"{self.file}: some New Segment markers have no date, or one that is too early; "
                "each of those segments is placed straight after the one before it"
            )
        return np.array(firsts, np.int64), np.array(delays)

    def warn_of_pauses(self, rate: float) -> None:
        """Say so if the dates show pauses, which `time` closes up unless told otherwise."""
        firsts, delays, _ = self._pauses(rate)
        if len(firsts) > 1:
            warn(
                f"{self.file}: recording was paused for {delays[-1]:.4g} s in all, which `time` "
                "leaves out; keep_pauses=True makes the pauses gaps, and False accepts this"
            )

    def _pauses(self, rate: float) -> tuple[list[int], list[float], bool]:
        firsts, delays, start, doubtful = [0], [0.0], self.start(rate), False
        for marker in self.segments[1:]:
            delay = math.nan
            if start and marker.date:
                delay = (marker.date - start).total_seconds() - marker.sample / rate
            periods = (delay - delays[-1]) * rate
            if periods > GAP_PERIODS - 1 and marker.sample > firsts[-1]:
                firsts.append(int(marker.sample))
                delays.append(delay)
            doubtful |= not periods > -1
        return firsts, delays, doubtful

    def all(self) -> list[Marker]:
        """Every marker, in order of position."""
        parsed = list(map(_parse, self._lines))
        if self._cut and self._lines[-1].count(",") < 4:
            parsed[-1] = None
        if damaged := parsed.count(None):
            warn(f"{self.file}: {damaged} markers are cut short or damaged, and are left out")
        return sorted(filter(None, parsed), key=lambda marker: marker.sample)


class Epochs(NamedTuple):
    """The equal trials of a segmented export."""

    length: int
    zero: int
    """The sample of each trial that is at time 0."""


def epochs_of(markers: Markers | None, length: int) -> Epochs:
    zeros = [int(marker.sample) % length for marker in markers.of_type("time 0")] if markers else []
    if markers and len(set(zeros)) > 1:
        warn(f"{markers.file}: the trials differ in their Time 0; `time` is that of the first")
    return Epochs(length, zeros[0] if zeros else 0)


def events(
    markers: Markers, timing: JoinedParts, epochs: Epochs | None, attrs: dict[str, Any]
) -> Contents:
    found = markers.all()
    samples = np.array([marker.sample for marker in found], np.float64)
    codes = (_CODE.fullmatch(marker.description) for marker in found)
    extras: dict[str, ArrayLike] = {
        "type": kinds.strings([marker.type for marker in found]),
        "description": kinds.strings([marker.description for marker in found]),
        "channel_number": np.array([marker.channel for marker in found], np.int32),
        "date": kinds.strings([marker.date.isoformat() if marker.date else "" for marker in found]),
    }
    if markers.unread_sections:
        attrs = attrs | {"unread_fields": markers.unread_sections}
    return place_samples(samples, timing, epochs).describe(
        [f"{marker.type}/{marker.description}" for marker in found],
        [float(code[1]) if code else math.nan for code in codes],
        np.array([marker.size for marker in found], np.float64) / timing.rate,
        extras,
        attrs,
    )


def place_samples(
    samples: NDArray[np.float64], timing: JoinedParts, epochs: Epochs | None
) -> EventTimes:
    """The times of positions among the stored samples."""
    if epochs is None:
        return EventTimes(timing.times(samples))
    trials = np.floor((samples + 0.5) / epochs.length)
    within_trial = (samples - trials * epochs.length - epochs.zero) / timing.rate
    trials = np.nan_to_num(trials, nan=-1).clip(-(2**53), 2**53).astype(np.int64)
    return EventTimes(timing.times(samples), trials, within_trial)


def _parse(line: str) -> Marker | None:
    kind, description, position, size, channel, date = [*split_fields(line), *[""] * 5][:6]
    sample, number = to_float(position) - 1, to_float(channel)
    if not abs(sample) < 2**53:
        return None
    channel_number = int(number) if abs(number) < 2**31 else 0
    return Marker(sample, kind, description, to_float(size), channel_number, _date(date.strip()))


def _date(text: str) -> datetime.datetime | None:
    if match := _DATE.fullmatch(text):
        # All zeros stand for a date that is unknown or was removed.
        with suppress(ValueError):
            year, month, day, hour, minute, second, micro = map(int, match.groups())
            return datetime.datetime(year, month, day, hour, minute, second, micro)
    return None
