"""The clock that a night's files share."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.formats.scoring import clocks
from xneuro.formats.scoring.clocks import DAY, EARLY, apart, format_clock, since
from xneuro.formats.scoring.landmarks import LIGHTS, find_landmarks, landmark, landmark_attrs
from xneuro.jobs.night.inputs import Signals

LANDMARK_ATTRS = ("start_time", "start_clock", *LIGHTS, *(f"{name}_clock" for name in LIGHTS))

_AGREE = 1.0
"""Starts that are less than this many seconds apart are one start, rounded."""


@dataclass(frozen=True)
class Timeline:
    """What is known of time zero, the first sample."""

    clock: float | None
    """Its time of day."""
    date: datetime.datetime | None
    """Its date and zone, at midnight."""
    stated: datetime.datetime | None
    """Its moment as the recording's own header has it."""
    span: float | None
    by_user: bool

    @classmethod
    def of(
        cls,
        recording: Signals,
        start: Any,
        events: xr.Dataset | None,
        own_events: xr.Dataset | None,
        scores: xr.Dataset | None,
    ) -> Self:
        header = recording.attrs if recording.span is not None or scores is None else scores.attrs
        stated, clock = _moment(header), _clock(header)
        if start is not None:
            clock = clocks.clock_argument(start, "start")
        elif (logged := _logged_start(events, own_events)) is not None:
            clock = _reconciled(clock, logged, recording.span)
        elif clock is None:
            scored = (scores, recording.groups.get("hypnogram"))
            known = (_clock(group.attrs) for group in scored if group is not None)
            clock = next((found for found in known if found is not None), None)
        dated = (
            _date_argument(start) or stated or (None if events is None else _moment(events.attrs))
        )
        date = dated and dated.replace(hour=0, minute=0, second=0, microsecond=0)
        if date and clock is not None and dated is stated and (own := _clock(header)):
            # A start that is corrected by a little may move over midnight.
            near = abs(apart(clock, own)) < EARLY
            date += datetime.timedelta(days=round((own - clock) / DAY) if near else 0)
        return cls(clock, date, stated, recording.span, start is not None)

    @property
    def start_attrs(self) -> dict[str, str]:
        if self.clock is None:
            return {}
        attrs = {"start_clock": format_clock(self.clock)}
        if self.date is not None:
            attrs["start_time"] = (self.date + datetime.timedelta(seconds=self.clock)).isoformat()
        return attrs

    def place_scores(self, scores: xr.Dataset) -> xr.Dataset:
        """Scores move by their own date or times of day. Others count from the first sample."""
        own = _clock(scores.attrs)
        if self.span is not None and _moment(scores.attrs) is not None:
            return _shifted(scores, self._shift(scores, "scores"))
        if own is None or self.clock is None or abs(apart(own, self.clock)) < _AGREE:
            return scores
        if own and scores.attrs.get("timed_by") == "clock":
            return _shifted(scores, apart(own, self.clock))
        # Midnight is what scoring programs put where they were told no start.
        if own and not self.by_user and self.span is not None:
            warn(
                f"the scores begin at {format_clock(own)} and the recording at "
                f"{format_clock(self.clock)}; the scores still count from the first sample"
            )
        if own and self.by_user:
            # Lights were noted as times of day, and the user has corrected the start.
            scores = scores.copy()
            scores.attrs = {key: value for key, value in scores.attrs.items() if key not in LIGHTS}
        return scores

    def place_events(self, events: xr.Dataset) -> xr.Dataset:
        """Events timed by the clock or by a date of their own move; those in seconds do not."""
        zero = _clock(events.attrs)
        if events.attrs.get("source_format") == "edf":
            return _shifted(events, self._shift(events, "events"))
        if events.attrs.get("timed_by") != "clock" or zero is None:
            return events
        if self.clock is None:
            warn(
                "the events are times of day, and the recording's start is not known; the first "
                "event is put at the first sample. Pass start="
            )
            return events
        times = events["time"].to_numpy()
        if times.max(initial=0) >= DAY:
            return _shifted(events, since(zero, self.clock, 0))
        placed = np.array([self._since(zero + time) for time in times], np.float64)
        if self.span and len(placed) and not np.any((placed > -60) & (placed <= self.span + 60)):
            warn(
                f"no event falls within the recording, which starts at {format_clock(self.clock)}; "
                "events are read as times of day. If the start is wrong, pass start="
            )
        return events.assign_coords(time=events["time"].variable.copy(data=placed))

    def attrs(self, sources: Iterable[xr.Dataset | None], **given: Any) -> dict[str, Any]:
        """The start, and each of the lights from the user or else the first source that has it."""
        lights: dict[str, float] = {}
        for source in sources:
            lights = ({} if source is None else self._lights_in(source)) | lights
        lights |= {
            n: self._light_argument(n, value) for n, value in given.items() if value is not None
        }
        if len(lights) == len(LIGHTS) and lights["lights_on"] <= lights["lights_off"]:
            warn(
                f"lights on, at {lights['lights_on']:g} s, is not after lights off, at "
                f"{lights['lights_off']:g} s; pass lights_off= and lights_on="
            )
        return self.start_attrs | landmark_attrs(self.clock, lights)

    def _since(self, clock: float) -> float:
        assert self.clock is not None
        return since(clock, self.clock, self.span or 0)

    def _lights_in(self, source: xr.Dataset) -> dict[str, float]:
        if "label" in source.variables:
            found = find_landmarks(map(str, source["label"].values), source["time"].values)
            return {name: found[name] for name in LIGHTS if name in found}
        lights = {}
        for name in LIGHTS:
            clock = clocks.parse_clock(source.attrs.get(f"{name}_clock", ""))
            if name in source.attrs:
                lights[name] = source.attrs[name]
            elif clock is not None and self.clock is not None:
                lights[name] = self._since(clock)
        return lights

    def _light_argument(self, name: str, value: Any) -> float:
        if isinstance(value, datetime.timedelta | np.timedelta64):
            value = float(np.timedelta64(value) / np.timedelta64(1, "s"))
        if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
            return float(value)
        clock = clocks.clock_argument(value, name)
        if self.clock is None:
            raise ValueError(f"{name} is a time of day, but the start is not known; pass start=")
        return self._since(clock)

    def _shift(self, part: xr.Dataset, what: str) -> float:
        """The seconds from time zero to the start of a file that has a date."""
        own, own_clock = _moment(part.attrs), _clock(part.attrs)
        if own is None or own_clock is None or self.clock is None:
            return 0.0
        if self.stated is None:
            return apart(own_clock, self.clock)
        shift = (own.replace(tzinfo=None) - self.stated.replace(tzinfo=None)).total_seconds()
        if -part["time"].to_numpy().max(initial=0) - DAY / 2 < shift < max(self.span or 0, DAY / 2):
            return shift
        warn(
            f"the {what} are of {own:%Y-%m-%d} and the recording of {self.stated:%Y-%m-%d}; "
            "they are aligned by the time of day alone"
        )
        return apart(own_clock, clocks.clock_argument(self.stated, "start"))


def _shifted(part: xr.Dataset, shift: float) -> xr.Dataset:
    if not shift:
        return part
    time = part["time"].variable
    lights = {name: round(part.attrs[name] + shift, 7) for name in LIGHTS if name in part.attrs}
    moved = time.copy(data=np.round(time.to_numpy() + shift, 7))
    return part.assign_coords(time=moved).assign_attrs(lights)


def _moment(attrs: Mapping[Any, Any]) -> datetime.datetime | None:
    return datetime.datetime.fromisoformat(attrs["start_time"]) if attrs.get("start_time") else None


def _clock(attrs: Mapping[Any, Any]) -> float | None:
    if moment := _moment(attrs):
        return clocks.clock_argument(moment, "start_time")
    return clocks.parse_clock(attrs.get("start_clock", ""))


def _date_argument(start: Any) -> datetime.datetime | None:
    if isinstance(start, datetime.datetime):
        return start
    date = clocks.parse_date(str(start))
    return datetime.datetime.combine(date, datetime.time()) if date else None


def _logged_start(events: xr.Dataset | None, own_events: xr.Dataset | None) -> float | None:
    """The time of day at which the events say that the recording began."""
    log = own_events if events is None else events
    if log is None or log.attrs.get("source_format") == "edf":
        return None
    marked = any(landmark(str(label)) == "start" for label in log["label"].values)
    return _clock(log.attrs) if marked or log.attrs.get("timed_by") != "clock" else None


def _reconciled(header: float | None, logged: float, span: float | None) -> float:
    """The header's start, unless it is a stand-in or the events tell of another time altogether."""
    if header is None:
        return logged
    if abs(apart(logged, header)) < _AGREE:
        return header
    trusted = header != 0 and -EARLY < since(logged, header, 0) < (span or EARLY)
    chosen = header if trusted else logged
    if header:
        warn(
            f"the recording starts at {format_clock(header)} by its header and at "
            f"{format_clock(logged)} by the events; {format_clock(chosen)} is used. "
            "Pass start= to settle it"
        )
    return chosen
