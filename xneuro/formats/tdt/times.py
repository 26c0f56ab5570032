"""Dates and times. The marks are in UTC, but sidecar files state no zone and no date order."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone

TIME_OF_DAY = r"(\d\d?):(\d\d):(\d\d)(?:\.\d{1,9})? ?(?:([AaPp])\.?[Mm]\.?)?"

_ZONE_STEP = timedelta(minutes=15)
_WIDEST_ZONE = timedelta(hours=14)
_SLACK = timedelta(minutes=2)


def time_of_day(text: str) -> timedelta | None:
    """The first time in `text`, of 12 or 24 hours."""
    match = re.search(TIME_OF_DAY, text)
    if match is None:
        return None
    hour, minute, second = map(int, match.groups()[:3])
    if match[4]:
        hour %= 12
        if match[4].lower() == "p":
            hour += 12
    return timedelta(hours=hour, minutes=minute, seconds=second)


def days(text: str) -> list[datetime]:
    """The midnights that the first date in `text` can mean."""
    match = re.search(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})", text)
    if match is None:
        return []
    first, second, third = map(int, match.groups())
    # Each reading is a year, a month and a day.
    if first > 31:
        readings = [(first, second, third)]
    else:
        readings = [(third, first, second), (third, second, first)]
    found = []
    for year, month, day in readings:
        if year < 100:
            year += 2000
        with suppress(ValueError):
            found.append(datetime(year, month, day))
    return [day for day in found if day.year < date.max.year]


def local_start(text: str, mark: float | None) -> datetime | None:
    """The date and time in `text`. Of two readings, the one nearer the start mark is meant."""
    clock = time_of_day(text)
    if clock is None:
        return None
    readings = [day + clock for day in days(text)]
    if not readings:
        return None
    if mark is None:
        return readings[0]
    return min(readings, key=lambda reading: abs(reading - _utc(mark)))


def start_of(mark: float, stated: list[str]) -> datetime:
    """The start mark, in the zone that a stated local time shows, or else in UTC."""
    start = _utc(mark).replace(tzinfo=UTC)
    for text in stated:
        local = local_start(text, mark)
        if local is None:
            continue
        ahead = local - _utc(mark)
        offset = round(ahead / _ZONE_STEP) * _ZONE_STEP
        if abs(offset) <= _WIDEST_ZONE and abs(ahead - offset) <= _SLACK:
            return start.astimezone(timezone(offset))
    return start


def _utc(mark: float) -> datetime:
    # The mark is a microsecond before the whole second at which the samples begin.
    return datetime(1970, 1, 1) + timedelta(seconds=round(mark, 5))
