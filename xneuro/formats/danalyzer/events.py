"""Event lists: a clock time and a label, or danalyzer's own four columns."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.parsers.matlab.objects import from_matio
from xneuro.parsers.scoring.event_tables import find_durations
from xneuro.parsers.scoring.labels import known_stage
from xneuro.parsers.scoring.landmarks import find_landmarks, landmark, landmark_attrs
from xneuro.parsers.tables import clocks
from xneuro.parsers.tables.headings import columns_headed, content_of
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_named,
    column_values,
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
        raise FormatError(f"{file}: the events are not a table. Save them as a table or cell array")
    cells = [[_single_value(cell) for cell in row] for row in rows]
    return table_of(cells, comments=False)


def _single_value(cell: Any) -> Any:
    """The value in a MATLAB cell, or None if it holds an array or a struct."""
    value = from_matio(cell)
    if isinstance(value, np.ndarray | list | dict):
        return None
    return value


def is_event_list(table: Table) -> bool:
    """Whether the table is clearly a sleep lab's events, and not its scores."""
    header = _find_header(table)
    if column_named(header, _CLOCK[:1]) is not None and column_named(header, _LABEL) is not None:
        return True
    timed = [row for row in table if any(map(_timelike, row.cells)) or _has_clock(row)]
    has_landmark = any(landmark(cell) for row in timed for cell in row.cells)
    return has_landmark and sum(map(_has_stage, timed)) < 2


def describe(table: Table, file: object, start: float | None) -> Contents:
    """Describe the events. `start` is the recording's time of day, if that is known."""
    header = _find_header(table)
    rows = [row for row in table if header is None or _is_below(row, header)]
    if header is None and _is_headless_export(rows):
        header = Row(0, _EXPORTED)
    seconds = column_named(header, _SECONDS)
    samples = column_named(header, _SAMPLES)
    clock = _find_clock_column(rows, header, column_named(header, _CLOCK))
    if seconds is None and clock is None:
        raise FormatError(
            f"{file}: no column holds times of day (hh:mm:ss), and none is headed 'Seconds'. Name "
            "the column of times 'onset', and give them in seconds"
        )
    label = column_named(header, _LABEL)
    if label is None:
        time_columns = [column for column in (clock, seconds, samples) if column is not None]
        label = _find_label_column(rows, time_columns, file)
    rows = _keep_timed_rows(rows, clock, seconds, label, file)

    labels = [row[label] for row in rows]
    stamps = [_cell(row, clock) for row in rows]
    of_day = np.array([clocks.parse_clock(stamp) for stamp in stamps], np.float64)
    if seconds is None:
        timed_by = "clock"
        time, start = _time_by_clock(stamps, of_day, labels, start)
    else:
        timed_by = "seconds"
        time, start = _time_by_seconds(column_values(rows, seconds), of_day, labels, start, file)

    texts = [_format_clock_or_blank(clock) for clock in of_day]
    extras: dict[str, Any] = {"clock_time": kinds.strings(texts)}
    if samples is not None:
        extras["sample"] = np.where(time == 0, 0, column_values(rows, samples))
    attrs = landmark_attrs(start, find_landmarks(labels, time)) | {"timed_by": timed_by}
    duration = _read_durations(header, rows, of_day)
    return kinds.events(time, labels, duration=duration, extras=extras, attrs=attrs)


def _read_durations(
    header: Row | None, rows: Table, of_day: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Read a column of durations, or work them out from the times of day at which events end."""
    durations = find_durations(header, rows)
    if durations is not None:
        return durations.seconds(rows)
    for column in columns_headed(header, "end"):
        ends = column_values(rows, column, clocks.parse_clock)
        if np.any(ends != of_day) and not np.isnan(ends).all():
            return np.round((ends - of_day) % clocks.DAY, 6)
    return np.full(len(rows), np.nan)


def _format_clock_or_blank(clock: float) -> str:
    if np.isnan(clock):
        return ""
    return clocks.format_clock(clock)


def _cell(row: Row, column: int | None) -> str:
    """A row's cell, or "" if the table has no such column."""
    if column is None:
        return ""
    return row[column]


def _has_stage(row: Row) -> bool:
    return any(known_stage(cell, among_notes=True) is not None for cell in row.cells)


def _is_clock(cell: str) -> bool:
    return clocks.parse_clock(cell) is not None


def _has_clock(row: Row) -> bool:
    return any(map(_is_clock, row.cells))


def _find_header(table: Table) -> Row | None:
    """The first row near the top that has at least two known headings."""
    for row in table[:40]:
        columns = [column_named(row, names) for names in (_CLOCK, _SECONDS, _SAMPLES, _LABEL)]
        known = sum(column is not None for column in columns)
        if known > 1 and not _has_clock(row):
            return row
    # Other programs have other words, such as "Start Time" and "Duration (s)".
    for row in takewhile(lambda row: not _has_clock(row), table[:40]):
        contents = {content_of(cell) for cell in row.cells}
        if "onset" in contents and contents & {"duration", "end"}:
            return row
    return None


def _is_below(row: Row, header: Row) -> bool:
    """Whether a row is below the header, and does not repeat it."""
    return row.line > header.line and row.cells != header.cells


def _is_headless_export(rows: Table) -> bool:
    """Whether these are danalyzer's four columns, without their header."""
    return columns_of(rows, parse_number) == [1, 2] and all(len(row.cells) <= 4 for row in rows)


def _find_clock_column(rows: Table, header: Row | None, named: int | None) -> int | None:
    """The column with the most times of day. Dates such as 04.03.24 and durations are not times."""
    width = max((len(row.cells) for row in rows), default=0)
    _, date_column = find_clock_columns(rows, header)
    excluded = [date_column, *columns_headed(header, "duration")]
    if columns_headed(header, "onset"):
        excluded += columns_headed(header, "end")
    for looks_like_time in (_is_clock, _timelike):
        counts = [0] * width
        for column in set(range(width)).difference(excluded):
            counts[column] = sum(bool(looks_like_time(row[column])) for row in rows)
        if named is not None and named < width and counts[named]:
            return named
        if any(counts):
            return counts.index(max(counts))
    if rows:
        return None
    return named


def _find_label_column(rows: Table, times: Sequence[int], file: object) -> int:
    """The first column of text after the times, or else the last before them."""
    after = max(times)
    timed = [row for row in rows if row[after]]
    width = max((len(row.cells) for row in timed), default=after + 2)
    valued = {*columns_of(timed, parse_number), *columns_of(timed, clocks.parse_clock)}
    nearest_first = [*range(after + 1, width), *reversed(range(after))]
    others = [column for column in nearest_first if column not in times]
    filled = [column for column in others if any(row[column] for row in timed)]
    if timed and not filled:
        raise FormatError(f"{file}: there is no column of labels beside the times. Add one")
    texts = [column for column in filled if column not in valued]
    return (texts or filled or [after + 1])[0]


def _keep_timed_rows(
    rows: Table, clock: int | None, seconds: int | None, label: int, file: object
) -> Table:
    """The rows that have a time. Titles and headers have none, and go without a warning."""
    kept: Table = []
    lost: Table = []
    for row in rows:
        stamp = _cell(row, clock)
        has_clock = clocks.parse_clock(stamp) is not None
        if has_clock or parse_number(_cell(row, seconds)) is not None:
            kept.append(row)
        elif _timelike(stamp):
            raise FormatError(f"{file}, line {row.line}: {clocks.why_no_clock(stamp)}")
        elif row[label] and column_named(row, _LABEL) is None and (kept or landmark(row[label])):
            lost.append(row)
    if lost:
        warn(
            f"{file}: {len(lost)} rows have no time and are left out. The first is line "
            f"{lost[0].line}"
        )
    return kept


def _time_by_clock(
    stamps: Sequence[str], of_day: NDArray[np.float64], labels: Sequence[str], start: float | None
) -> tuple[NDArray[np.float64], float | None]:
    """Return the events' seconds from their times of day, and the time of day of time zero."""
    if not len(of_day):
        return of_day, start
    if start is None:
        start_rows = [row for row, label in enumerate(labels) if landmark(label) == "start"]
        start = float(of_day[min(start_rows, default=0)])
    dates = [clocks.parse_date(stamp) for stamp in stamps]
    seconds = clocks.elapsed_seconds(of_day.tolist(), start, dates)
    offset_changes = of_day - clocks.remove_offset_changes(of_day.tolist(), stamps)
    return seconds - offset_changes, start


def _time_by_seconds(
    time: NDArray[np.float64],
    of_day: NDArray[np.float64],
    labels: Sequence[str],
    start: float | None,
    file: object,
) -> tuple[NDArray[np.float64], float | None]:
    """Return the events' seconds, and the time of day of time zero.

    The column Seconds decides. The times of day give the start, and fill its empty cells.
    """
    if np.any(np.abs(time) > 1e9):
        raise FormatError(
            f"{file}: Seconds holds {np.nanmax(np.abs(time)):g}, which is too large for a time. "
            "Give the seconds from the start of the recording"
        )
    stand_in = time == _STAND_IN
    starts = np.array([landmark(label) == "start" for label in labels], bool)
    time = np.where(stand_in & starts, 0, time)
    both = ~np.isnan(of_day) & ~np.isnan(time)
    sure = np.flatnonzero(both & (time != _STAND_IN))
    if len(sure):
        zeros = of_day[sure] - time[sure]
        # The row nearest the start lost least if its clock time was rounded.
        nearest_to_start = np.abs(time[sure]).argmin()
        zero = round(float(zeros[nearest_to_start]), 3) % clocks.DAY
        if any(abs(clocks.clock_difference(other, zero)) > 60 for other in zeros):
            warn(
                f"{file}: its clock times and its Seconds disagree by more than a minute. Seconds "
                "is used. Check both columns"
            )
        time[stand_in & (np.abs(of_day - zero) < _STAND_IN / 2)] = 0
        if start is None:
            start = zero
    for row in np.flatnonzero(np.isnan(time)).tolist():
        if start is None:
            raise FormatError(
                f"{file}: {labels[row]!r} has no Seconds. To place it by its time of day, pass "
                "start="
            )
        time[row] = clocks.seconds_since(of_day[row], start)
    return time, start
