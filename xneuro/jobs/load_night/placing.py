"""Where scores and events lie on the recording's time axis."""

import datetime

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.jobs.load_night.timeline import AGREEMENT, Timeline, start_clock, start_moment
from xneuro.parsers.scoring.landmarks import LIGHTS
from xneuro.parsers.tables.clocks import (
    DAY,
    clock_argument,
    clock_difference,
    format_clock,
    seconds_since,
)

_ANONYMOUS_DATE = datetime.date(1985, 1, 1)
"""The date that an anonymised EDF file has."""
_OVERRIDE = "To place them yourself, pass scores_start="
_EVENT_SLACK = 60.0


def place_scores(
    timeline: Timeline, scores: xr.Dataset, events: xr.Dataset | None, scores_start: object
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Move scores, and the events from the same file, to the start that they or the user state."""
    if scores_start is not None:
        shift = timeline.seconds_of(scores_start, "scores_start")
    elif _start_is_corrected(timeline, scores):
        # The lights were noted as times of day, so they are worked out again from those.
        scores = scores.copy()
        scores.attrs = {key: value for key, value in scores.attrs.items() if key not in LIGHTS}
        shift = 0.0
    else:
        shift = _find_shift(timeline, scores, "scores")
    if events is not None:
        events = _shift(events, shift)
    return _shift(scores, shift), events


def place_events(timeline: Timeline, events: xr.Dataset) -> xr.Dataset:
    """Move events that have times of day or state their start. Those in seconds stay."""
    source_format = events.attrs.get("source_format")
    if source_format == "edf":
        return _shift(events, _shift_by_header(timeline, events, "events"))
    zero = start_clock(events.attrs)
    if zero is None:
        return events
    if _has_times_of_day(events):
        return _place_times_of_day(timeline, events, zero)
    if source_format == "hypnogram":
        return _shift(events, _find_shift(timeline, events, "events"))
    return events


def _has_times_of_day(part: xr.Dataset) -> bool:
    return bool(part.attrs.get("timed_by") == "clock")


def _counts_samples(part: xr.Dataset) -> bool:
    """Whether these are the scores of danalyzer or Hume, whose epochs count from sample 1."""
    return "header" in part.attrs


def _start_is_corrected(timeline: Timeline, scores: xr.Dataset) -> bool:
    """Whether `start=` replaces the scores' own start, because both mean the same moment."""
    own = start_clock(scores.attrs)
    if not timeline.by_user or not own or timeline.clock is None or _has_times_of_day(scores):
        return False
    if abs(clock_difference(own, timeline.clock)) < AGREEMENT:
        return False
    if timeline.span is None:
        return True
    return _counts_samples(scores) and start_moment(scores.attrs) is None


def _find_shift(timeline: Timeline, part: xr.Dataset, what: str) -> float:
    """The seconds from the first sample to the time zero of a file."""
    own = start_clock(part.attrs)
    if own is None or timeline.clock is None:
        return 0.0
    dated = timeline.span is not None and start_moment(part.attrs) is not None
    if dated and not _has_times_of_day(part):
        return _shift_by_header(timeline, part, what)
    if dated and not timeline.by_user:
        shift = _shift_by_date(timeline, part, what)
        if shift is not None:
            return shift
    if abs(clock_difference(own, timeline.clock)) < AGREEMENT:
        return 0.0
    if _has_times_of_day(part) and (own or dated):
        return _shift_by_clock(timeline, part, own, what)
    if not own:
        _warn_of_midnight(timeline, part)
        return 0.0
    return _shift_by_stated_start(timeline, part, own, what)


def _shift_by_stated_start(timeline: Timeline, part: xr.Dataset, own: float, what: str) -> float:
    """The shift of a file that counts seconds or epochs from the time of day `own`."""
    assert timeline.clock is not None
    header = timeline.header_clock
    if header is not None and abs(clock_difference(own, header)) < AGREEMENT:
        # The file counts from the first sample, whose time was corrected.
        return 0.0
    # Midnight in a header usually stands for a start that is not known.
    start_is_unknown = timeline.clock == 0 and not timeline.by_user
    if not _counts_samples(part) and not start_is_unknown:
        return _shift_by_clock(timeline, part, own, what)
    if timeline.span is not None:
        _warn_of_other_start(timeline, own, what, "They are counted from the first sample")
    return 0.0


def _shift_by_clock(timeline: Timeline, part: xr.Dataset, own: float, what: str) -> float:
    """The shift that the time of day `own` gives, if the file then overlaps the recording."""
    assert timeline.clock is not None
    span = timeline.span
    if span is None:
        return clock_difference(own, timeline.clock)
    length = _length_of(part)

    def overlap(shift: float) -> float:
        return min(span, shift + length) - max(0, shift)

    def best_shift(clock: float) -> float:
        nearest = clock_difference(clock, timeline.clock or 0)
        return max((nearest, nearest + DAY), key=overlap)

    if overlap(best_shift(own)) > 0:
        return best_shift(own)
    other_half_of_day = (own + DAY / 2) % DAY
    if 3600 <= own < 13 * 3600 and overlap(best_shift(other_half_of_day)) > 0:
        reading = f"they are read as beginning at {format_clock(other_half_of_day)}"
        _warn_of_other_start(timeline, own, what, f"AM or PM seems to be missing, so {reading}")
        return best_shift(other_half_of_day)
    if _has_times_of_day(part) and own < span:
        _warn_of_other_start(timeline, own, what, "Their times are read as elapsed time")
        return own
    reading = "They would not overlap it, so they are counted from the first sample"
    _warn_of_other_start(timeline, own, what, reading)
    return 0.0


def _warn_of_other_start(timeline: Timeline, own: float, what: str, reading: str) -> None:
    """Say how a file is placed whose start could not be used as it stands."""
    if what == "scores":
        advice = _OVERRIDE
    else:
        advice = "If the recording's start is wrong, pass start="
    warn(
        f"the {what} begin at {format_clock(own)} and the recording at "
        f"{format_clock(timeline.clock or 0)}. {reading}. {advice}"
    )


def _warn_of_midnight(timeline: Timeline, scores: xr.Dataset) -> None:
    """Times from 00:00:00 are read as elapsed time. Warn if they would fit as times of day too."""
    if not _has_times_of_day(scores) or timeline.span is None or timeline.clock is None:
        return
    midnight = DAY - timeline.clock
    if midnight + _length_of(scores) <= timeline.span + scores.attrs.get("epoch_length", 0):
        reading = "Their times are read as elapsed time, but could be times of day"
        _warn_of_other_start(timeline, 0, "scores", reading)


def _shift_by_header(timeline: Timeline, part: xr.Dataset, what: str) -> float:
    """The shift of a file that has a date and a time in its header, as EDF+ has."""
    own = start_clock(part.attrs)
    if start_moment(part.attrs) is None or own is None or timeline.clock is None:
        return 0.0
    if timeline.stated is None:
        return clock_difference(own, timeline.clock)
    shift = _shift_by_date(timeline, part, what)
    if shift is not None:
        return shift
    return clock_difference(own, clock_argument(timeline.stated, "start"))


def _shift_by_date(timeline: Timeline, part: xr.Dataset, what: str) -> float | None:
    """The shift that the two dates give, or None if they are too far apart to be true."""
    own, stated = start_moment(part.attrs), timeline.stated
    if own is None or stated is None:
        return None
    if own.tzinfo is None or stated.tzinfo is None:
        own, stated = own.replace(tzinfo=None), stated.replace(tzinfo=None)
    shift = (own - stated).total_seconds()
    earliest = -_length_of(part) - DAY / 2
    latest = max(timeline.span or 0, DAY / 2)
    if _has_times_of_day(part) and abs(shift) < DAY:
        # The times decide, since the file may lack AM and PM or have one date on all rows.
        earliest, latest = -_length_of(part), timeline.span or 0
        if earliest < shift < latest:
            return shift
        return None
    if earliest < shift < latest:
        return shift
    if _ANONYMOUS_DATE not in (own.date(), stated.date()):
        warn(
            f"the {what} are dated {own:%Y-%m-%d} and the recording {stated:%Y-%m-%d}, so they are "
            "aligned by the time of day alone. Check that both files are from the same night"
        )
    return None


def _place_times_of_day(timeline: Timeline, events: xr.Dataset, zero: float) -> xr.Dataset:
    """Give each event the seconds from the start to its time of day."""
    if timeline.clock is None:
        warn(
            "the events are times of day, and the recording's start is not known. The first event "
            "is put at the first sample. Pass start= to place them correctly"
        )
        return events
    times = events["time"].to_numpy()
    if times.max(initial=0) >= DAY:
        return _shift(events, seconds_since(zero, timeline.clock, 0))
    placed = np.array([timeline.since_start(zero + time) for time in times], np.float64)
    if timeline.span and len(placed):
        within = (placed > -_EVENT_SLACK) & (placed <= timeline.span + _EVENT_SLACK)
        if not within.any():
            warn(
                "no event falls within the recording, which starts at "
                f"{format_clock(timeline.clock)}. The events are read as times of day. If the "
                "start is wrong, pass start="
            )
    return events.assign_coords(time=events["time"].variable.copy(data=placed))


def _length_of(part: xr.Dataset) -> float:
    """The seconds from a file's time zero to the end of its last epoch, or to its last event."""
    last = float(part["time"].to_numpy().max(initial=0))
    return last + float(part.attrs.get("epoch_length", 1))


def _shift(part: xr.Dataset, seconds: float) -> xr.Dataset:
    """Add some seconds to a file's times and lights."""
    if not seconds:
        return part
    time = part["time"].variable
    moved = time.copy(data=np.round(time.to_numpy() + seconds, 7))
    lights = {name: round(part.attrs[name] + seconds, 7) for name in LIGHTS if name in part.attrs}
    return part.assign_coords(time=moved).assign_attrs(lights)
