"""Event lists: a clock time and a label, or danalyzer's own four columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.parsers.matlab.objects import plain
from xneuro.parsers.scoring.event_tables import find_durations
from xneuro.parsers.scoring.labels import known_stage
from xneuro.parsers.scoring.landmarks import find_landmarks, landmark, landmark_attrs
from xneuro.parsers.tables import clocks
from xneuro.parsers.tables.headings import columns_headed
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_named,
    columns_of,
    parse_number,
    table_of,
)
from xneuro.parsers.tables.timestamps import find_clock_columns

_CLOCK = ("clocktime", "clock", "time")
_SECONDS = ("seconds", "second", "secs", "sec")
_SAMPLES = ("samples", "sample")
_LABEL = ("event", "events", "label", "description", "annotation", "comment")
_EXPORTED = ("Clock_Time", "Seconds", "Samples", "Event")
_STAND_IN = 0.01
"""What danalyzer writes for an exact 0 s."""

_timelike = re.compile(r"(\d\S*[ T])?\d+:\d+\S*( ?[ap]m)?", re.I).fullmatch


def from_matlab(value: Any, shape: Sequence[int], file: object) -> Table:
    """The rows of a loaded table, cell array or struct array."""
    if not all(shape):
        return table_of([_EXPORTED])
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        value = pd.DataFrame(value)
    if isinstance(value, pd.DataFrame):
        rows: list[Any] = [value.columns, *value.astype(object).itertuples(index=False)]
    elif isinstance(value, list) and len(value) == np.prod(shape) and len(shape) == 2:
        rows = [value[row :: shape[0]] for row in range(shape[0])]
    else:
        raise FormatError(f"{file}: the events are no table")
    cells = [[plain(cell) for cell in row] for row in rows]
    return table_of(
        [[None if isinstance(c, np.ndarray | list | dict) else c for c in row] for row in cells],
        comments=False,
    )


def is_event_list(table: Table) -> bool:
    """Whether the table is plainly a sleep lab's events, and not its scores."""
    header = _header(table)
    if column_named(header, _CLOCK[:1]) is not None and column_named(header, _LABEL) is not None:
        return True
    timed = [row for row in table if any(map(_timelike, row.cells)) or _has_clock(row)]
    staged = sum(any(known_stage(c, among_notes=True) is not None for c in r.cells) for r in timed)
    return staged < 2 and any(landmark(cell) for row in timed for cell in row.cells)


def describe(table: Table, file: object, start: float | None) -> Contents:
    """The events. `start` is the time of day at which the recording began, if that is known."""
    header = _header(table)
    rows = [row for row in table if header is None or _below(row, header)]
    if header is None and _is_headless_export(rows):
        header = Row(0, _EXPORTED)
    named = {names: column_named(header, names) for names in (_CLOCK, _SECONDS, _SAMPLES, _LABEL)}
    seconds, label = named[_SECONDS], named[_LABEL]
    clock = _clock_column(rows, header, named[_CLOCK])
    if seconds is None and clock is None:
        raise FormatError(
            f"{file}: no column holds times of day (hh:mm:ss), and none is headed 'Seconds'"
        )
    columns = [column for column in (clock, seconds, named[_SAMPLES]) if column is not None]
    label = _label_column(rows, columns, file) if label is None else label
    rows = _timed(rows, clock, seconds, label, file)

    labels = [row[label] for row in rows]
    stamps = ["" if clock is None else row[clock] for row in rows]
    of_day = np.array([clocks.parse_clock(stamp) for stamp in stamps], np.float64)
    if seconds is None:
        time, start = _by_clock(stamps, of_day, labels, start)
    else:
        time, start = _by_seconds(_numbers(rows, seconds), of_day, labels, start, file)
    texts = ["" if np.isnan(clock) else clocks.format_clock(clock) for clock in of_day]
    extras: dict[str, Any] = {"clock_time": kinds.strings(texts)}
    if (samples := named[_SAMPLES]) is not None:
        extras["sample"] = np.where(time == 0, 0, _numbers(rows, samples))
    attrs = landmark_attrs(start, find_landmarks(labels, time))
    attrs["timed_by"] = "clock" if seconds is None else "seconds"
    durations = find_durations(header, rows)
    duration = np.nan if durations is None else durations.seconds(rows)
    return kinds.events(time, labels, duration=duration, extras=extras, attrs=attrs)


def _has_clock(row: Row) -> bool:
    return any(clocks.parse_clock(cell) is not None for cell in row.cells)


def _header(table: Table) -> Row | None:
    def is_header(row: Row) -> bool:
        named = sum(column_named(row, n) is not None for n in (_CLOCK, _SECONDS, _SAMPLES, _LABEL))
        return named > 1 and not _has_clock(row)

    return next(filter(is_header, table[:40]), None)


def _below(row: Row, header: Row) -> bool:
    return row.line > header.line and row.cells != header.cells


def _is_headless_export(rows: Table) -> bool:
    return columns_of(rows, parse_number) == [1, 2] and all(len(r.cells) <= 4 for r in rows)


def _clock_column(rows: Table, header: Row | None, named: int | None) -> int | None:
    """The column with the most times of day. Dates such as 04.03.24 and durations are not times."""
    width = max((len(row.cells) for row in rows), default=0)
    excluded = [find_clock_columns(rows, header)[1], *columns_headed(header, "duration")]
    for test in (lambda cell: clocks.parse_clock(cell) is not None, _timelike):
        counts = [sum(bool(test(row[column])) for row in rows) for column in range(width)]
        counts = [0 if column in excluded else count for column, count in enumerate(counts)]
        if named is not None and named < width and counts[named]:
            return named
        if any(counts):
            return counts.index(max(counts))
    return None if rows else named


def _label_column(rows: Table, times: Sequence[int], file: object) -> int:
    """The first column of text after the times, or else the last before them."""
    after = max(times)
    timed = [row for row in rows if row[after]]
    width = max((len(row.cells) for row in timed), default=after + 2)
    valued = {*columns_of(timed, parse_number), *columns_of(timed, clocks.parse_clock)}
    others = [c for c in (*range(after + 1, width), *range(after)[::-1]) if c not in times]
    filled = [column for column in others if any(row[column] for row in timed)]
    if timed and not filled:
        raise FormatError(f"{file}: there is no column of labels beside the times")
    return next((c for c in filled if c not in valued), filled[0] if filled else after + 1)


def _timed(rows: Table, clock: int | None, seconds: int | None, label: int, file: object) -> Table:
    """The rows that have a time. Titles and headers have none, and go without a warning."""
    kept: Table = []
    lost: Table = []
    for row in rows:
        stamp = "" if clock is None else row[clock]
        of_day = clocks.parse_clock(stamp) is not None
        if of_day or (seconds is not None and parse_number(row[seconds]) is not None):
            kept.append(row)
        elif _timelike(stamp):
            raise FormatError(f"{file}, line {row.line}: {clocks.why_no_clock(stamp)}")
        elif row[label] and column_named(row, _LABEL) is None and (kept or landmark(row[label])):
            lost.append(row)
    if lost:
        warn(f"{file}: {len(lost)} rows have no time and are left out, first line {lost[0].line}")
    return kept


def _numbers(rows: Table, column: int) -> NDArray[np.float64]:
    return np.array([parse_number(row[column]) for row in rows], np.float64)


def _by_clock(
    stamps: Sequence[str], of_day: NDArray[np.float64], labels: Sequence[str], start: float | None
) -> tuple[NDArray[np.float64], float | None]:
    if not len(of_day):
        return of_day, start
    if start is None:
        start = float(of_day[next((n for n, x in enumerate(labels) if landmark(x) == "start"), 0)])
    dates = [clocks.parse_date(stamp) for stamp in stamps]
    seconds = clocks.elapsed(of_day.tolist(), start, dates)
    offset_changes = of_day - clocks.remove_offset_changes(of_day.tolist(), stamps)
    return seconds - offset_changes, start


def _by_seconds(
    time: NDArray[np.float64],
    of_day: NDArray[np.float64],
    labels: Sequence[str],
    start: float | None,
    file: object,
) -> tuple[NDArray[np.float64], float | None]:
    if np.any(np.abs(time) > 1e9):
        raise FormatError(f"{file}: Seconds holds {np.nanmax(np.abs(time)):g}, which is no time")
    stand_in = time == _STAND_IN
    starts = np.array([landmark(label) == "start" for label in labels], bool)
    time = np.where(stand_in & starts, 0, time)
    both = ~np.isnan(of_day) & ~np.isnan(time)
    sure = np.flatnonzero(both & (time != _STAND_IN))
    if len(sure):
        zeros = of_day[sure] - time[sure]
        # The row nearest the start lost least if its clock time was rounded.
        zero = round(float(zeros[np.abs(time[sure]).argmin()]), 3) % clocks.DAY
        if any(abs(clocks.apart(other, zero)) > 60 for other in zeros):
            warn(f"{file}: its clock times and its Seconds disagree; Seconds is used")
        time[stand_in & (np.abs(of_day - zero) < _STAND_IN / 2)] = 0
        start = zero if start is None else start
    for row in np.flatnonzero(np.isnan(time)).tolist():
        if start is None:
            raise FormatError(f"{file}: {labels[row]!r} has no Seconds; pass start= to place it")
        time[row] = clocks.since(of_day[row], start)
    return time, start
