"""Which columns of a table give the time of each row.

A heading says so where there is one. Otherwise the numbers have to prove it: an onset plus a
duration is the next onset, and an end is the next onset.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.formats.hypnogram.general.body import Body
from xneuro.formats.hypnogram.model import Seconds
from xneuro.formats.hypnogram.spans import LONGEST_EPOCH, USUAL_LENGTHS, fits_grid
from xneuro.parsers.scoring.event_tables import find_durations
from xneuro.parsers.tables.clocks import DAY, parse_clock, parse_elapsed, why_no_clock
from xneuro.parsers.tables.headings import (
    TimeColumn,
    columns_headed,
    content_of,
    is_unit_name,
    says_elapsed,
    stated_unit,
    time_column,
    usual_time_column,
)
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_values,
    columns_of,
    heading,
    parse_number,
)
from xneuro.parsers.tables.timestamps import find_clock_columns

TWIN_STAGE = re.compile(r"stage *[-\N{EN DASH}\N{EM DASH}] *\S", re.I)
"""How a change of stage begins in the log of Grass TWin."""


@dataclass
class Times:
    """The columns that time the rows. Any of them may be absent."""

    epoch: int | None = None
    clock: int | None = None
    end_clock: int | None = None
    date: int | None = None
    onset: TimeColumn | None = None
    duration: TimeColumn | None = None
    end: TimeColumn | None = None
    epoch_count: int | None = None
    """The number of epochs for which each row lasts."""
    last_epoch: int | None = None
    end_is_a_guess: bool = False
    """Whether `end` could also be a column of durations or of onsets."""
    onset_is_a_guess: bool = False
    """Whether `onset` could also be the end of each epoch, as 30, 60, 90 could."""

    @property
    def has_starts(self) -> bool:
        """Whether each row says when it begins."""
        return not (self.onset is None and self.epoch is None and self.clock is None)

    @property
    def has_lengths(self) -> bool:
        """Whether each row says how long it lasts."""
        lengths = (self.duration, self.end, self.end_clock, self.epoch_count, self.last_epoch)
        return any(length is not None for length in lengths)

    @property
    def columns(self) -> set[int]:
        """All the columns that are used."""
        used = [self.epoch, self.clock, self.end_clock, self.date]
        used += [self.epoch_count, self.last_epoch]
        used += [timed.column for timed in (self.onset, self.duration, self.end) if timed]
        return {column for column in used if column is not None}


def find_times(body: Body, stage: int, stage_rows: Table, file: object) -> Times:
    """Find the columns of times. `stage_rows` are the rows that surely hold stages."""
    numeric = [column for column in columns_of(body.rows, parse_number) if column != stage]
    times = _find_by_heading(body, numeric)
    _add_clocks(times, body, stage_rows)
    unnamed = [column for column in numeric if _is_unnamed(body, column)]
    unnamed = [column for column in unnamed if column not in times.columns]
    if times.epoch is None and times.onset is None:
        _add_unnamed_starts(times, body, stage, stage_rows, unnamed)
    if not times.has_lengths:
        _add_unnamed_lengths(times, stage_rows, set(unnamed) - times.columns)
    if not times.has_starts:
        _refuse_broken_clocks(body.rows, times.columns, file)
        _reconsider_durations(times, stage_rows)
    return times


def increases(rows: Sequence[Row], column: int) -> bool:
    """Whether a column could count rows or time: stages repeat, and go down as well as up."""
    values = _numeric_cells(rows, column)
    steps = np.diff(values)
    distinct = len(np.unique(values))
    if distinct > 16:
        # Events may follow the stages, and a second run may follow the first.
        return bool(np.mean(steps >= 0) >= 0.8)
    if distinct < 2:
        return False
    if values.max() > 9:
        return bool(np.mean(steps >= 0) >= 0.8 and np.mean(steps > 0) >= 0.5)
    return bool(np.all(steps > 0))


def _numeric_cells(rows: Sequence[Row], column: int) -> Seconds:
    """The cells of a column that are numbers."""
    values = column_values(rows, column)
    return np.clip(values[~np.isnan(values)], -1e15, 1e15)


def _is_unnamed(body: Body, column: int) -> bool:
    """Whether a column has no heading, or one whose meaning is not known."""
    return body.header is None or content_of(body.header[column]) is None


def _counts_epochs(rows: Sequence[Row], column: int) -> bool:
    """Whether an increasing column numbers epochs, and not seconds."""
    values = np.unique(_numeric_cells(rows, column))
    return bool(np.all(values % 1 == 0) and np.any(np.diff(values) == 1))


def _are_whole_epochs(seconds: Seconds) -> bool:
    """Whether these lengths of time look like whole epochs of 30 or 20 s, given in seconds."""
    if not len(seconds) or not 0 < seconds.min() <= 600:
        return False
    return any(np.mean(fits_grid(seconds, length)) >= 0.9 for length in USUAL_LENGTHS[:2])


def _mostly_equal(first: Seconds, second: Seconds) -> bool:
    """Whether at least 80% of the pairs agree to about half a second."""
    return len(first) > 0 and bool(np.mean(np.abs(first - second) < 0.51) >= 0.8)


def _is_length(body: Body, column: int) -> bool:
    """Whether a column headed only by a unit, such as "Minutes" or "Epochs", holds lengths."""
    if body.header is None:
        return False
    text = body.header[column]
    if not is_unit_name(text) and heading(text) != "epochs":
        return False
    values = _numeric_cells(body.rows, column)
    falls = np.diff(values) < 0
    # Rows in reverse order always fall, and a second run falls once.
    return bool(len(falls) > 2 and 0.2 < np.mean(falls) < 0.8 and np.all(values > 0))


def _find_by_heading(body: Body, numeric: list[int]) -> Times:
    """Find the columns of numbers whose headings say what they are."""
    header = body.header
    times = Times(duration=find_durations(header, body.rows))
    if times.duration is not None and np.isnan(times.duration.seconds(body.rows)).all():
        times.duration = None
    epochs = [column for column in columns_headed(header, "epoch") if column in numeric]
    times.epoch = next((column for column in epochs if not _is_length(body, column)), None)
    increasing = [column for column in numeric if increases(body.rows, column)]
    times.onset = usual_time_column(header, "onset", numeric)
    if times.onset is not None and _is_length(body, times.onset.column):
        times.onset = None
    for column in numeric:
        if header and times.duration is None and _is_length(body, column):
            unit = stated_unit(header[column])
            if unit is not None:
                times.duration = TimeColumn(column, unit)
    if times.onset is None:
        times.onset = time_column(header, "onset", increasing)
        # Epoch numbers are exact, and a time in hours or in an unknown unit is not.
        if header and times.onset and times.epoch is not None:
            unit = stated_unit(header[times.onset.column])
            if unit is None or unit > 1:
                times.onset = None
    times.end = usual_time_column(header, "end", numeric) or time_column(header, "end", increasing)
    return times


def _add_clocks(times: Times, body: Body, stage_rows: Table) -> None:
    """Add the columns of times that are written with colons or dots."""
    clocks, times.date = find_clock_columns(body.rows, body.header)
    for column in _elapsed_columns(body):
        if column in columns_headed(body.header, "end"):
            times.end = times.end or TimeColumn(column, has_colons=True)
        elif column not in times.columns:
            times.onset = times.onset or TimeColumn(column, has_colons=True)
    clocks = [column for column in clocks if column not in times.columns]
    ends = [column for column in clocks if column in columns_headed(body.header, "end")]
    starts = [column for column in clocks if column not in ends]
    if not starts:
        return
    times.clock = starts[0]
    times.end_clock = next(iter(ends), None)

    begins = column_values(stage_rows, times.clock, parse_clock)
    if times.end_clock is not None and not _are_ends(begins, stage_rows, times.end_clock):
        times.end_clock = None
    for column in starts[1:]:
        values = column_values(stage_rows, column, parse_clock)
        if not times.has_lengths and _mostly_equal(values[:-1], begins[1:]):
            times.end_clock = column
        elif not times.has_lengths and _mostly_equal(values[:-1], np.diff(begins) % DAY):
            times.duration = TimeColumn(column, has_colons=True)
        elif begins[0] == 0 and _mostly_equal((values - values[0]) % DAY, begins):
            # The first column is the elapsed time, and this one the time of day.
            times.clock = column


def _are_ends(begins: Seconds, rows: Table, column: int) -> bool:
    """Whether a column's times are on the same clock as `begins`, which may be elapsed time."""
    lengths = (column_values(rows, column, parse_clock) - begins) % DAY
    lengths = lengths[~np.isnan(lengths)]
    return len(lengths) < 3 or bool(np.min(lengths) < 3 * 3600)


def _elapsed_columns(body: Body) -> list[int]:
    """The columns like `1:05:30` whose headings say that they count from the start."""
    if body.header is None:
        return []
    first = body.rows[0]
    columns = columns_of(body.rows, parse_elapsed)
    headed = [column for column in columns if says_elapsed(body.header[column])]
    # pandas writes "0 days 00:00:30".
    return headed or [column for column in columns if "day" in first[column]]


def _add_unnamed_starts(
    times: Times, body: Body, stage: int, stage_rows: Table, unnamed: list[int]
) -> None:
    """Add the first increasing column that can only be epoch numbers or seconds."""
    has_known_heading = body.header is not None and any(map(content_of, body.header.cells))
    for column in unnamed:
        if not increases(stage_rows, column):
            continue
        values = _numeric_cells(stage_rows, column)
        leads_the_row = column < stage and not has_known_heading
        if _counts_epochs(body.rows, column) or _begins_ranges(stage_rows, column, unnamed):
            if column < stage or np.all(np.diff(values) == 1):
                times.epoch = column
                return
        elif times.clock is not None:
            if column < stage and _keeps_pace_with_clock(stage_rows, column, times.clock, stage):
                times.epoch = column
                return
        elif leads_the_row or _are_whole_epochs(np.diff(values)):
            # The end of each epoch tells no more than the order of the rows.
            ends_epochs = bool(np.all(np.diff(values) == values[0]))
            if ends_epochs and (stage < column or body.header is not None):
                continue
            times.onset = TimeColumn(column)
            times.onset_is_a_guess = ends_epochs
            is_offset = body.header is not None and heading(body.header[column]) == "offset"
            could_be_ends = is_offset or (stage < column and len(unnamed) == 1)
            _reconsider_onsets(times, values, could_be_ends)
            return


def _begins_ranges(rows: Table, column: int, others: list[int]) -> bool:
    """Whether a column has each bout's first epoch, and another its last."""
    firsts = column_values(rows, column)
    if len(rows) < 4 or firsts[0] > 1 or _are_whole_epochs(np.diff(firsts)):
        return False
    if np.median(np.diff(firsts)) > LONGEST_EPOCH:
        return False
    return any(np.all(column_values(rows, other)[:-1] + 1 == firsts[1:]) for other in others)


def _keeps_pace_with_clock(rows: Table, column: int, clock: int, stage: int) -> bool:
    """Whether a column beside the clock times numbers the epochs in a list of changes."""
    if any(TWIN_STAGE.match(row[stage]) for row in rows):
        return True
    counts = np.diff(np.clip(column_values(rows, column), -1e15, 1e15))
    seconds = np.diff(column_values(rows, clock, parse_clock)) % DAY
    return any(_mostly_equal(counts * length, seconds) for length in USUAL_LENGTHS[:-1])


def _reconsider_onsets(times: Times, values: Seconds, could_be_ends: bool) -> None:
    """A time that could be the end of its row probably is, if it does not begin at 0."""
    if could_be_ends and values[0] > 0 and not times.has_lengths:
        times.end = times.onset
        times.onset = None
        times.end_is_a_guess = True


def _add_unnamed_lengths(times: Times, stage_rows: Table, unnamed: Collection[int]) -> None:
    """Add a column whose numbers are the ends or the durations of the rows."""
    onsets = steps = np.empty(0)
    if times.onset is not None:
        onsets = times.onset.seconds(stage_rows)
        steps = np.diff(onsets)
    elif times.clock is not None:
        steps = np.diff(column_values(stage_rows, times.clock, parse_clock)) % DAY
        onsets = np.r_[0, np.cumsum(steps)]
    elif times.epoch is not None:
        counts = np.diff(column_values(stage_rows, times.epoch))
        if np.any(counts > 1):
            steps = counts * USUAL_LENGTHS[0]
    for column in sorted(unnamed):
        values = column_values(stage_rows, column)
        if len(onsets) and _mostly_equal(values[:-1], onsets[1:]):
            times.end = TimeColumn(column)
        elif len(steps) and _mostly_equal(values[:-1], steps):
            times.duration = TimeColumn(column)
        elif times.onset and np.all(values > onsets) and _are_whole_epochs(values - onsets):
            times.end = TimeColumn(column)
        elif (
            times.epoch is None and _are_whole_epochs(values) and not _would_overlap(values, steps)
        ):
            times.duration = TimeColumn(column)
        if times.has_lengths:
            return


def _would_overlap(durations: Seconds, steps: Seconds) -> bool:
    """Whether most rows would reach into the next with these durations."""
    return len(steps) > 0 and bool(np.mean(durations[:-1] > steps) > 0.5)


def _reconsider_durations(times: Times, stage_rows: Table) -> None:
    """Durations that only ever increase are ends, as Visbrain writes them."""
    if times.duration is None or times.end is not None:
        return
    values = times.duration.seconds(stage_rows)
    steps = np.diff(values)
    if len(steps) >= 4 and np.all(steps > 0):
        times.end = times.duration
        times.duration = None
        times.end_is_a_guess = not np.all(steps == values[0])


def _refuse_broken_clocks(rows: Table, used: Collection[int], file: object) -> None:
    """Without its times, a list of changes would pass for a list of epochs."""
    for column in columns_of(rows, re.compile(r".*\d:\d\d").match):
        if column in used:
            continue
        for row in rows:
            if parse_clock(row[column]) is None:
                raise FormatError(f"{file}, line {row.line}: {why_no_clock(row[column])}")
