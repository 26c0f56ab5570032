"""Times of day, as seconds from midnight, in the spellings that people and programs use."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

DAY = 86400.0

EARLY = 3600.0
"""A time at most this long before the start may be just that, and not nearly a day after it."""

_DATE = (
    r"(?:\d{1,4}[-/.](?:\d{1,2}|[a-z]{3,9})[-/.]\d{1,4}"
    r"|\d{1,2}\.? [a-z]{3,9}\.? \d{4}|[a-z]{3,9}\.? \d{1,2},? \d{4})"
)
_TIME = (
    r"(?:(?P<hour>\d{1,2})[:h](?P<minute>\d{1,2})"
    r"(?:[:m](?P<second>\d{1,2})(?:[.,](?P<part>\d*)|:(?P<milli>\d{3}))?s?)?"
    r"|(?P<dotted>\d{1,2}\.\d\d\.\d\d)(?:[.,](?P<dotted_part>\d+))?)"
)
CLOCK = (
    rf"(?:(?P<date>{_DATE})(?:,? +|t))?{_TIME}"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?)?(?P<zone> ?(?:z|utc)\b|[+-]\d\d:?\d\d)?"
)
"""A pattern for a clock time, perhaps with a date before it. Match it without case."""

_CLOCK = re.compile(CLOCK, re.I | re.A)


def match_clock(text: str) -> re.Match[str] | None:
    """Split a clock time into the named groups of `CLOCK`. Return None for other text."""
    if len(text) >= 64:
        return None
    return _CLOCK.fullmatch(unicodedata.normalize("NFKC", text).strip())


def parse_clock(text: str) -> float | None:
    """Return the seconds from midnight, or None for other text. A date and a zone are ignored."""
    match = match_clock(text)
    if match is None:
        return None
    fields = match.group("hour", "minute", "second")
    if match["dotted"]:
        fields = tuple(match["dotted"].split("."))
    hour, minute, second = (int(field or 0) for field in fields)
    if match["half"]:
        if hour > 12:
            return None
        hour %= 12
        if match["half"].lower() == "p":
            hour += 12
    # Some people count on past midnight, as in 25:30. Rounding gives a 60th second.
    if hour >= 48 or minute >= 60 or second > 60:
        return None
    decimals = match["part"] or match["milli"] or match["dotted_part"] or "0"
    seconds = hour % 24 * 3600 + minute * 60 + second + float(f"0.{decimals}")
    return seconds % DAY


def parse_elapsed(text: str) -> float | None:
    """Return the seconds in a length of time written as `h:mm:ss` or `m:ss`, or None."""
    days = 0
    with_days = re.fullmatch(r"(\d{1,3}) days?,? (.*)", text, re.A)
    if with_days:
        days, text = int(with_days[1]), with_days[2]
    match = re.fullmatch(r"(?:(\d{1,4}):)?(\d{1,4}):(\d\d(?:[.,]\d{1,9})?)", text, re.A)
    if match is None:
        return None
    hours, minutes, seconds = match.groups("0")
    return days * DAY + int(hours) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))


def parse_utc_offset(text: str) -> float | None:
    """Return the seconds by which a clock time is ahead of UTC, if it states them."""
    match = match_clock(text)
    if match is None or not match["zone"]:
        return None
    zone = match["zone"].strip().replace(":", "")
    if zone.isalpha():
        return 0.0
    seconds = int(zone[1:3]) * 3600.0 + int(zone[3:]) * 60
    # No zone is this far from UTC: "22:00-23:00" is a range of times.
    if seconds > 14 * 3600:
        return None
    if zone.startswith("-"):
        return -seconds
    return seconds


def remove_offset_changes(clocks: Sequence[float], texts: Sequence[str]) -> NDArray[np.float64]:
    """Return the times as a clock would show them that kept the UTC offset of the first.

    This undoes a change of daylight saving. Times that state no offset are not changed.
    """
    offsets = np.array([parse_utc_offset(text) for text in texts], np.float64)
    changes = np.nan_to_num(offsets - offsets[:1])
    return np.asarray(clocks, np.float64) - changes


def parse_date(text: str) -> datetime.date | None:
    """The date before a clock time, if it is written year first and so has one reading."""
    if match := re.match(r"\s*(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ Tt,]", text, re.A):
        with suppress(ValueError):
            return datetime.date(*map(int, match.groups()))
    return None


def why_no_clock(text: str) -> str:
    """The reason to give when `text` should have been a time of day."""
    if re.fullmatch(r"\d\d?:\d\d[.,]\d+", text):
        return (
            f"{text!r} has lost its hours, as happens when a spreadsheet saves times as mm:ss.0. "
            "Format that column as hh:mm:ss.000 and save it again"
        )
    return f"{text!r} is not a time of day. Write it as hh:mm:ss"


def clock_argument(value: object, name: str) -> float:
    """The time of day that a user passed as `name`."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[us]"))
    if isinstance(value, datetime.datetime | datetime.time):
        return value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    if isinstance(value, str) and (clock := parse_clock(value)) is not None:
        return clock
    raise ValueError(f"{name} must be a time of day such as '22:30:05', not {value!r}")


def format_clock(clock: float) -> str:
    """Write seconds from midnight as `hh:mm:ss.fff`."""
    seconds, milliseconds = divmod(round(clock * 1000) % 86_400_000, 1000)
    minutes, second = divmod(seconds, 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour:02}:{minute:02}:{second:02}.{milliseconds:03}"


def seconds_since(clock: float, start: float, span: float = DAY) -> float:
    """The seconds from `start` to `clock`, over midnight if need be.

    The result is negative for a time just before `start` that a recording of `span` seconds does
    not reach on the next day.
    """
    seconds = round(clock - start, 6) % DAY
    if seconds > max(span, DAY - EARLY):
        seconds -= DAY
    return round(seconds, 6)


def clock_difference(clock: float, other: float) -> float:
    """Return `clock - other` in seconds, between -12 and +12 hours."""
    return round((clock - other + DAY / 2) % DAY - DAY / 2, 6)


def elapsed_seconds(
    clocks: Sequence[float], start: float, dates: Sequence[datetime.date | None] = ()
) -> NDArray[np.float64]:
    """The seconds from the time of day `start` to each row of a log, over midnight if need be.

    If the rows have different `dates`, these give the day. Otherwise the first rows may lie up to
    an hour before `start`, and then get negative times.
    """
    seconds = np.array([seconds_since(clock, start) for clock in clocks], np.float64)
    days = np.array([date.toordinal() for date in dates if date is not None])
    # One date on every row may be a spreadsheet's filling, which takes no notice of midnight.
    if len(days) == len(seconds) and len(set(days)) > 1:
        moments = (days - days.min()) * DAY + np.asarray(clocks)
        first = seconds_since(clocks[int(moments.argmin())], start, span=0)
        return np.round(moments - moments.min() + first, 6)
    leading = np.logical_and.accumulate(seconds > DAY - EARLY)
    return np.round(seconds - DAY * leading, 6)
