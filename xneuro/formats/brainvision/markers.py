"""`.vmrk`: markers, and what they say of the start, of pauses and of trials."""

import datetime
import math
import re
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.files.reading import File
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.time.clock import GAP_PERIODS
from xneuro.formats.brainvision.sections import Sections, split_fields, to_float

_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d{6})", re.ASCII)
_KEY = re.compile(r"mk\d*", re.I)
_FIELDS = 6


class Marker(NamedTuple):
    """One line of a marker file."""

    sample: float
    """Counted from 0 through the stored samples."""
    type: str
    description: str
    size: float
    channel: int
    date: datetime.datetime | None


class TrialShape(NamedTuple):
    """The equal trials of a segmented export."""

    length: int
    zero: int
    """The sample of each trial that is at time 0."""


class Markers:
    """A marker file. Opening signals parses only the few markers that set their times."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file = file
        sections = Sections(file, "marker", encoding)
        self.unread_sections = sections.list_filled(other_than=("commoninfos", "markerinfos"))
        self._lines = [value for key, value in sections.section("Marker Infos") if _KEY.match(key)]
        self._ends_in_a_marker = bool(_KEY.match(sections.unended_key)) and bool(self._lines)

    @property
    def is_empty(self) -> bool:
        """Whether the file lists no marker at all."""
        return not self._lines

    def parse_all(self) -> list[Marker]:
        """Every marker, in order of position."""
        parsed = list(map(_parse_marker, self._lines))
        if self._ends_in_a_marker and self._lines[-1].count(",") < 4:
            parsed[-1] = None  # The file is cut, perhaps within this marker's position.
        if damaged := parsed.count(None):
            warn(f"{self.file}: {damaged} markers are cut short or damaged, and are left out.")
        return sorted(filter(None, parsed), key=attrgetter("sample"))

    def find_start(self, rate: float) -> datetime.datetime | None:
        """The date and time of the first sample."""
        if self._segments and (first := self._segments[0]).date:
            with suppress(OverflowError):
                return first.date - datetime.timedelta(seconds=max(first.sample, 0) / rate)
        return None

    def find_time_zero(self, trial_length: int) -> int:
        """The sample of each trial that is at time 0."""
        zeros = [int(marker.sample) % trial_length for marker in self._parse_type("time 0")]
        if not zeros:
            return 0
        if len(set(zeros)) > 1:
            warn(f"{self.file}: the trials differ in their Time 0. `time` is that of the first.")
        return zeros[0]

    def find_parts(self, rate: float, keep_pauses: bool | None) -> JoinedParts:
        """The parts between the pauses. Unless `keep_pauses` is true, they count as one part."""
        if keep_pauses is not None and not keep_pauses:
            return JoinedParts.unbroken(rate)
        parts, has_bad_dates = self._follow_dates(rate)
        if keep_pauses:
            if has_bad_dates:
                warn(
                    f"{self.file}: some New Segment markers have no date, or one that is too "
                    "early. Each of those segments is placed directly after the one before it."
                )
            return parts
        if len(parts.firsts) > 1:
            warn(
                f"{self.file}: the recording was paused for {parts.delays[-1]:.4g} s in all, and "
                "`time` leaves that out. Pass keep_pauses=True to make the pauses gaps, or "
                "keep_pauses=False to accept this."
            )
        return JoinedParts.unbroken(rate)

    def _follow_dates(self, rate: float) -> tuple[JoinedParts, bool]:
        """The parts that the segments' dates show, and whether a date is missing or too early."""
        start = self.find_start(rate)
        firsts, delays = [0], [0.0]
        has_bad_dates = False
        for marker in self._segments[1:]:
            delay = math.nan
            if start and marker.date:
                delay = (marker.date - start).total_seconds() - marker.sample / rate
            paused_samples = (delay - delays[-1]) * rate
            if paused_samples > GAP_PERIODS - 1 and marker.sample > firsts[-1]:
                firsts.append(int(marker.sample))
                delays.append(delay)
            if math.isnan(paused_samples) or paused_samples <= -1:
                has_bad_dates = True
        return JoinedParts(rate, np.array(firsts, np.int64), np.array(delays)), has_bad_dates

    @cached_property
    def _segments(self) -> list[Marker]:
        return self._parse_type("new segment")

    def _parse_type(self, name: str) -> list[Marker]:
        """The markers of one type, named in lower case, in order of position."""
        prefix = f"{name},"
        lines = [line for line in self._lines if line[: len(prefix)].lower() == prefix]
        return sorted(filter(None, map(_parse_marker, lines)), key=attrgetter("sample"))


def _parse_marker(line: str) -> Marker | None:
    """The marker on a line, or None if it has no position."""
    fields = split_fields(line) + [""] * _FIELDS
    kind, description, position, size, channel, date = fields[:_FIELDS]
    sample = to_float(position) - 1
    if math.isnan(sample) or abs(sample) >= 2**53:
        return None
    channel_number = 0
    if abs(stated := to_float(channel)) < 2**31:
        channel_number = int(stated)
    return Marker(sample, kind, description, to_float(size), channel_number, _parse_date(date))


def _parse_date(text: str) -> datetime.datetime | None:
    """A date of 20 digits. All zeros stand for a date that is unknown or was removed."""
    if match := _DATE.fullmatch(text.strip()):
        year, month, day, hour, minute, second, micro = map(int, match.groups())
        with suppress(ValueError):
            return datetime.datetime(year, month, day, hour, minute, second, micro)
    return None
