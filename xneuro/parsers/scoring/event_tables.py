"""Tables of events whose onsets are in seconds, such as BIDS's `events.tsv`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.parsers.scoring.landmarks import find_landmarks, landmark_attrs
from xneuro.parsers.tables.clocks import parse_elapsed
from xneuro.parsers.tables.headings import (
    TimeColumn,
    columns_headed,
    content_of,
    says_elapsed,
    time_column,
)
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_named,
    column_values,
    columns_of,
    parse_number,
)

LONGEST_TIME = 1e9
"""Seconds. A larger number is a date, or has another unit."""


@dataclass(frozen=True)
class OnsetTable:
    """The rows of a table of events, and its columns of times."""

    header: Row | None
    rows: Table
    onset: TimeColumn
    duration: TimeColumn | None
    end: TimeColumn | None


def find_onset_table(table: Table) -> OnsetTable | None:
    """Find the columns of a table of events, or return None if it has no onsets in seconds."""
    for place, header in enumerate(table[:40]):
        if len(header.filled) < 2 or any(parse_number(cell) is not None for cell in header.cells):
            continue
        rows = [row for row in table[place + 1 :] if row.cells != header.cells]
        if rows:
            numeric = columns_of(rows, parse_number)
        else:
            numeric = list(range(len(header.cells)))
        onset = time_column(header, "onset", numeric) or _find_elapsed(header, rows)
        if onset is not None:
            end = time_column(header, "end", numeric) or _find_offsets(header, rows, onset)
            return OnsetTable(header, rows, onset, find_durations(header, rows), end)
        if any(content_of(cell) in ("sample", "epoch", "onset") for cell in header.cells):
            return None
    return _find_without_header(table)


def find_durations(header: Row | None, rows: Table) -> TimeColumn | None:
    """Find the column headed as durations. Many of its cells may be empty."""
    for column in columns_headed(header, "duration"):
        if any(parse_elapsed(row[column]) is not None for row in rows):
            return TimeColumn(column, has_colons=True)
    if header is None:
        return None
    return time_column(header, "duration", range(len(header.cells)))


def read_onset_table(found: OnsetTable, file: object) -> Contents:
    """Read the events. Rows without an onset are skipped, with a warning."""
    onsets = found.onset.seconds(found.rows)
    timed = ~np.isnan(onsets)
    rows = [row for row, has_time in zip(found.rows, timed, strict=True) if has_time]
    if found.header is not None and not timed.all():
        line = found.rows[int(timed.argmin())].line
        warn(
            f"{file}: {np.sum(~timed)} rows have no onset and are skipped. The first is line {line}"
        )
    onsets = onsets[timed]
    if np.any(np.abs(onsets) > LONGEST_TIME):
        raise FormatError(f"{file}: the onsets are too large. Give them in seconds from the start")

    durations: NDArray[np.float64] = np.full(len(rows), np.nan)
    if found.duration is not None:
        durations = found.duration.seconds(rows)
    elif found.end is not None:
        durations = found.end.seconds(rows) - onsets
    values: NDArray[np.float64] = np.full(len(rows), np.nan)
    value_column = column_named(found.header, ["value"])
    if value_column is not None:
        values = column_values(rows, value_column)

    labels = _read_labels(found.header, rows)
    attrs = landmark_attrs(None, find_landmarks(labels, onsets))
    return kinds.events(onsets, labels, values, durations, attrs=attrs | {"timed_by": "seconds"})


def _find_elapsed(header: Row, rows: Table) -> TimeColumn | None:
    """Find a column of times like `1:05:30` whose heading says that they count from the start."""
    for column in columns_of(rows, parse_elapsed):
        if says_elapsed(header[column]):
            return TimeColumn(column, has_colons=True)
    return None


def _find_offsets(header: Row, rows: Table, onset: TimeColumn) -> TimeColumn | None:
    """Find a column headed "offset", if its times can be the ends of the events."""
    column = column_named(header, ["offset"])
    if column is None:
        return None
    end = TimeColumn(column, onset.unit)
    if np.all(end.seconds(rows) >= onset.seconds(rows)):
        return end
    return None


def _find_without_header(table: Table) -> OnsetTable | None:
    """Recognise rows of an onset, perhaps a duration or an end, and a label."""
    numeric = columns_of(table, parse_number)
    if not 1 <= len(numeric) <= 2 or not _text_columns(table):
        return None
    onset = TimeColumn(numeric[0])
    onsets = onset.seconds(table)
    # A column that counts the rows is not a time.
    if len(table) > 2 and np.all(np.diff(onsets[~np.isnan(onsets)]) == 1):
        return None
    if len(numeric) == 1:
        return OnsetTable(None, table, onset, None, None)
    second = TimeColumn(numeric[1])
    if np.any(second.seconds(table) < onsets):
        return OnsetTable(None, table, onset, second, None)
    return OnsetTable(None, table, onset, None, second)


def _text_columns(rows: Table) -> list[int]:
    """The columns that mostly hold words."""

    def as_word(cell: str) -> str | None:
        if cell != "n/a" and parse_number(cell) is None and any(map(str.isalpha, cell)):
            return cell
        return None

    return columns_of(rows, as_word)


def _read_labels(header: Row | None, rows: Table) -> list[str]:
    """Take each row's label from the first likely column in which it has one."""
    columns = columns_headed(header, "label") + _text_columns(rows)
    value_column = column_named(header, ["value"])
    if value_column is not None:
        columns.append(value_column)
    labels = []
    for row in rows:
        cells = (row[column] for column in columns)
        labels.append(next((cell for cell in cells if cell not in ("", "n/a")), ""))
    return labels
