"""Whole columns of clock times and dates.

One cell is often ambiguous: 04.03.24 is a date or a time, and 01:00:00 follows 12:59:30 on a
12-hour clock. The rest of the column usually settles it.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.parsers.tables.clocks import (
    DAY,
    match_clock,
    parse_clock,
    parse_utc_offset,
    remove_offset_changes,
    why_no_clock,
)
from xneuro.parsers.tables.headings import columns_headed
from xneuro.parsers.tables.rows import Row, columns_of

_HALF_DAY = DAY / 2
_LONGEST_RECORDING_DAYS = 27
"""Below a month, so that 04.03 and 05.03 are successive days, and not successive months."""

_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})", re.A)
# Where the year, the month and the day stand.
_DATE_ORDERS = ((2, 1, 0), (2, 0, 1), (0, 1, 2))


@dataclass(frozen=True)
class ClockTimes:
    """A column of clock times, on one time axis."""

    seconds: NDArray[np.float64]
    """The seconds from the first row to each row."""
    first_clock: float
    """The time of day of the first row."""
    first_moment: datetime.datetime | None
    """The same with its date, if the date can be read in only one way."""


def find_clock_columns(rows: Sequence[Row], header: Row | None) -> tuple[list[int], int | None]:
    """Return the columns of clock times, and the column of dates if there is one."""
    clocks = columns_of(rows, parse_clock)
    for column in columns_of(rows, _DATE.fullmatch):
        if column not in clocks:
            return clocks, column
        texts = [row[column] for row in rows if _DATE.fullmatch(row[column])]
        others = [other for other in clocks if other != column]
        headed_date = column in columns_headed(header, "date")
        repeats = len(texts) >= 4 and 2 * len(set(texts)) <= len(texts)
        if headed_date or ((others or repeats) and _possible_dates(texts)):
            return others, column
    return clocks, None


def read_clock_times(
    rows: Sequence[Row], column: int, file: object, date_column: int | None = None
) -> ClockTimes:
    """Read a column of clock times, over midnight and over changes of the UTC offset."""
    texts = [row[column] for row in rows]
    local = np.array([parse_clock(text) for text in texts], np.float64)
    if np.isnan(local).any():
        row = rows[int(np.isnan(local).argmax())]
        raise FormatError(f"{file}, line {row.line}: {why_no_clock(row[column])}")
    if _is_twelve_hour_clock(texts, local):
        return _read_twelve_hour_clock(local, file)

    if date_column is None:
        date_texts = [_date_in(text) for text in texts]
    else:
        date_texts = [row[date_column] for row in rows]
    readings = _possible_dates(date_texts)
    clocks = remove_offset_changes(local.tolist(), texts)
    # One date on every row may be a spreadsheet's filling, which takes no notice of midnight.
    if readings and len(set(date_texts)) > 1:
        days = np.array([readings[0][text].toordinal() for text in date_texts])
        seconds = (days - days[0]) * DAY + clocks - clocks[0]
    else:
        seconds = _unwrap(clocks, DAY)

    moment = None
    first_dates = {reading[date_texts[0]] for reading in readings}
    if len(first_dates) == 1 and re.search(r"\d{4}", date_texts[0]):
        moment = _combine(first_dates.pop(), float(local[0]), parse_utc_offset(texts[0]))
    return ClockTimes(seconds.round(6), float(local[0]), moment)


def _date_in(text: str) -> str:
    """The date in front of a clock time, or an empty string."""
    match = match_clock(text)
    if match is None:
        return ""
    return match["date"] or ""


def _possible_dates(texts: Sequence[str]) -> list[dict[str, datetime.date]]:
    """The date of each text, for each order of day and month that keeps the dates close."""
    readings = []
    for order in _DATE_ORDERS:
        try:
            dates = {text: _parse_date(text, order) for text in set(texts)}
        except ValueError:
            continue
        span = max(dates.values()) - min(dates.values())
        if span.days <= _LONGEST_RECORDING_DAYS:
            readings.append(dates)
    return readings


def _parse_date(text: str, order: tuple[int, int, int]) -> datetime.date:
    """Read a date whose year, month and day stand in that order, or raise `ValueError`."""
    match = _DATE.fullmatch(text)
    if match is None:
        raise ValueError(text)
    year, month, day = (int(match[place + 1]) for place in order)
    if year < 100:
        year += 2000
    if not 1800 < year < 3000:
        raise ValueError(text)
    return datetime.date(year, month, day)


def _combine(date: datetime.date, clock: float, offset: float | None) -> datetime.datetime:
    """Join a date, a time of day and perhaps a UTC offset."""
    zone = None
    if offset is not None:
        zone = datetime.timezone(datetime.timedelta(seconds=offset))
    midnight = datetime.datetime.combine(date, datetime.time(), zone)
    return midnight + datetime.timedelta(seconds=clock)


def _unwrap(clocks: NDArray[np.float64], period: float) -> NDArray[np.float64]:
    """The seconds from the first time, on a clock that starts again after each `period`."""
    return np.unwrap(clocks, period=period) - clocks[0]


def _is_twelve_hour_clock(texts: Sequence[str], clocks: NDArray[np.float64]) -> bool:
    """Whether the hours go from 12 back to 1, with no AM or PM to explain it."""
    hours = clocks // 3600
    if hours.min() < 1 or hours.max() > 12 or re.search(r"[ap]\.? ?m", texts[0], re.I):
        return False
    return bool(np.any((hours[:-1] >= 11) & (hours[1:] <= 2)))


def _read_twelve_hour_clock(clocks: NDArray[np.float64], file: object) -> ClockTimes:
    """Read times without AM or PM as those of a night, with a warning."""
    first = float(clocks[0] + _HALF_DAY) % DAY
    warn(
        f"{file}: its times are on a 12-hour clock without AM or PM. They are read as a night "
        "that passes midnight. If they pass noon, add AM and PM, or pass scores_start= to "
        "load_night"
    )
    return ClockTimes(_unwrap(clocks, _HALF_DAY).round(6), first, None)
