"""The start and the lights of a night, from whichever of its files know them."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.jobs.load_night.inputs import Signals
from xneuro.parsers.scoring.landmarks import (
    LIGHTS,
    find_landmarks,
    landmark,
    landmark_attrs,
    warn_if_lights_outside,
)
from xneuro.parsers.tables import clocks
from xneuro.parsers.tables.clocks import DAY, EARLY, clock_difference, format_clock, seconds_since

LANDMARK_ATTRS = ("start_time", "start_clock", *LIGHTS, *(f"{name}_clock" for name in LIGHTS))

AGREEMENT = 1.0
"""Starts that are less than this many seconds apart are one start, rounded."""

_LIGHTS_SLACK = 300.0
"""Lights may go off this many seconds before the recording starts, and on after it ends."""


@dataclass(frozen=True)
class Timeline:
    """What is known of time zero, the first sample."""

    clock: float | None
    """Its time of day."""
    date: datetime.datetime | None
    """Its date and zone, at midnight."""
    stated: datetime.datetime | None
    """Its moment as the recording's own header has it."""
    header_clock: float | None
    """Its time of day as the recording's own header has it."""
    span: float | None
    """The length of the signals in seconds, if there are any."""
    by_user: bool
    """Whether the user passed `start=`."""

    @classmethod
    def of(
        cls,
        recording: Signals,
        start: Any,
        events: xr.Dataset | None,
        own_events: xr.Dataset | None,
        scores: xr.Dataset | None,
    ) -> Self:
        """Take the start from the user, the header, the events or the scores, in that order."""
        header = recording.attrs
        if recording.span is None and scores is not None:
            header = scores.attrs
        stated = start_moment(header)
        header_clock = start_clock(header)
        if events is None:
            logged = _logged_start(own_events)
        else:
            logged = _logged_start(events)

        clock = header_clock
        if start is not None:
            clock = clocks.clock_argument(start, "start")
        elif logged is not None:
            clock = _choose_start(header_clock, logged, recording.span)
        elif clock is None:
            clock = _first_clock(
                [scores, recording.groups.get("hypnogram"), _events_with_stated_start(events)]
            )

        dated = _date_argument(start)
        if dated is None and stated is not None:
            dated = _corrected_date(stated, clock)
        if dated is None and events is not None and events.attrs.get("timed_by") != "clock":
            dated = start_moment(events.attrs)
        date = None
        if dated is not None:
            date = dated.replace(hour=0, minute=0, second=0, microsecond=0)
        return cls(clock, date, stated, header_clock, recording.span, start is not None)

    @property
    def start_attrs(self) -> dict[str, str]:
        """`start_clock` and `start_time`, as far as they are known."""
        if self.clock is None:
            return {}
        attrs = {"start_clock": format_clock(self.clock)}
        if self.date is not None:
            attrs["start_time"] = (self.date + datetime.timedelta(seconds=self.clock)).isoformat()
        return attrs

    def landmarks(self, sources: Iterable[xr.Dataset | None], **given: Any) -> dict[str, Any]:
        """The start, and each of the lights from the user or else the first source that has it."""
        lights: dict[str, float] = {}
        for source in sources:
            if source is not None:
                lights = self._lights_in(source) | lights
        for name, value in given.items():
            if value is not None:
                lights[name] = self.seconds_of(value, name)

        if len(lights) == len(LIGHTS) and lights["lights_on"] <= lights["lights_off"]:
            warn(
                f"lights on, at {lights['lights_on']:g} s, is not after lights off, at "
                f"{lights['lights_off']:g} s. To correct them, pass lights_off= and lights_on="
            )
        return self.start_attrs | landmark_attrs(self.clock, lights)

    def check_lights(self, landmarks: Mapping[str, Any]) -> None:
        """Warn if lights that came from another file or from the user miss the recording."""
        lights = {name: landmarks[name] for name in LIGHTS if name in landmarks}
        in_order = lights.get("lights_off", -math.inf) < lights.get("lights_on", math.inf)
        if self.span is not None and in_order:
            warn_if_lights_outside(lights, self.span, "the recording", _LIGHTS_SLACK)

    def since_start(self, clock: float) -> float:
        """The seconds from the first sample to a time of day."""
        assert self.clock is not None
        return seconds_since(clock, self.clock, self.span or 0)

    def seconds_of(self, value: Any, name: str) -> float:
        """The seconds from the first sample to a time that the user passed as `name`."""
        if isinstance(value, datetime.timedelta | np.timedelta64):
            value = float(np.timedelta64(value) / np.timedelta64(1, "s"))
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
        clock = clocks.clock_argument(value, name)
        if self.clock is None:
            raise ValueError(
                f"{name} is a time of day, but the start is not known. Give {name} in seconds, or "
                "pass start="
            )
        return self.since_start(clock - self._offset_change(value))

    def _offset_change(self, value: Any) -> float:
        """The seconds by which a time's UTC offset is ahead of the start's, if both have one."""
        own = clocks.parse_utc_offset(str(value))
        if own is None or self.date is None:
            return 0.0
        at_start = self.date.utcoffset()
        if at_start is None:
            return 0.0
        return own - at_start.total_seconds()

    def _lights_in(self, source: xr.Dataset) -> dict[str, float]:
        """The seconds of the lights among events, or in the attributes of scores."""
        if "label" in source.variables:
            found = find_landmarks(map(str, source["label"].values), source["time"].values)
            return {name: found[name] for name in LIGHTS if name in found}
        lights = {}
        for name in LIGHTS:
            clock = clocks.parse_clock(source.attrs.get(f"{name}_clock", ""))
            if name in source.attrs:
                lights[name] = source.attrs[name]
            elif clock is not None and self.clock is not None:
                lights[name] = self.since_start(clock)
        return lights


def start_moment(attrs: Mapping[Any, Any]) -> datetime.datetime | None:
    """The date and time in the attribute `start_time`."""
    if not attrs.get("start_time"):
        return None
    return datetime.datetime.fromisoformat(attrs["start_time"])


def start_clock(attrs: Mapping[Any, Any]) -> float | None:
    """The time of day in `start_time`, or else in `start_clock`."""
    moment = start_moment(attrs)
    if moment is not None:
        return clocks.clock_argument(moment, "start_time")
    return clocks.parse_clock(attrs.get("start_clock", ""))


def _first_clock(parts: Iterable[xr.Dataset | None]) -> float | None:
    """The start of the first part that has one."""
    for part in parts:
        if part is not None and start_clock(part.attrs) is not None:
            return start_clock(part.attrs)
    return None


def _events_with_stated_start(events: xr.Dataset | None) -> xr.Dataset | None:
    """The events, if they come from a scoring program's file that states the start."""
    if events is None or events.attrs.get("source_format") != "hypnogram":
        return None
    if events.attrs.get("timed_by") == "clock":
        return None
    return events


def _date_argument(start: Any) -> datetime.datetime | None:
    """The date in the user's `start`, with its zone, if it has one."""
    if isinstance(start, datetime.datetime):
        return start
    date = clocks.parse_date(str(start))
    if date is None:
        return None
    return datetime.datetime.combine(date, datetime.time())


def _corrected_date(stated: datetime.datetime, clock: float | None) -> datetime.datetime:
    """The header's date. A start that is corrected by a little may move over midnight."""
    if clock is None:
        return stated
    stated_clock = clocks.clock_argument(stated, "start_time")
    correction = clock_difference(clock, stated_clock)
    if abs(correction) >= EARLY:
        return stated
    days = round((stated_clock - clock) / DAY)
    return stated + datetime.timedelta(days=days)


def _logged_start(events: xr.Dataset | None) -> float | None:
    """The time of day at which a log of events says that the recording began."""
    if events is None or events.attrs.get("source_format") in ("edf", "hypnogram"):
        return None
    has_start_row = any(landmark(str(label)) == "start" for label in events["label"].values)
    if events.attrs.get("timed_by") == "clock" and not has_start_row:
        return None
    return start_clock(events.attrs)


def _choose_start(header: float | None, logged: float, span: float | None) -> float:
    """Choose between the start in the header and the one in a log of events.

    The header wins, unless it says midnight or the logged start lies far outside the recording.
    """
    if header is None:
        return logged
    if abs(clock_difference(logged, header)) < AGREEMENT:
        return header
    # Exactly midnight stands for a start that is not known.
    if header == 0:
        return logged
    chosen = logged
    if -EARLY < seconds_since(logged, header, 0) < (span or EARLY):
        chosen = header
    warn(
        f"the recording starts at {format_clock(header)} by its header and at "
        f"{format_clock(logged)} by the events, and {format_clock(chosen)} is used. To choose "
        "another start, pass start="
    )
    return chosen
