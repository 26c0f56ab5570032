"""Scores from a table with a row for each epoch, for each change of stage, or for each bout."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files.text import decode_text, split_lines
from xneuro.core.model.stages import N2, USUAL_EPOCH
from xneuro.formats.hypnogram.general import doubts, events, units
from xneuro.formats.hypnogram.general.layout import ScoreTable, find_layout
from xneuro.formats.hypnogram.general.twin import read_twin
from xneuro.formats.hypnogram.model import Entries, Request, Scoring, Seconds, Start
from xneuro.formats.hypnogram.spans import build_scoring
from xneuro.parsers.scoring.labels import Legend, known_stage
from xneuro.parsers.scoring.landmarks import find_landmarks
from xneuro.parsers.scoring.scores import scores
from xneuro.parsers.tables.clocks import DAY, clock_difference, parse_clock
from xneuro.parsers.tables.headings import TimeColumn, columns_headed
from xneuro.parsers.tables.rows import Table, column_values, parse_number
from xneuro.parsers.tables.splitting import is_comment
from xneuro.parsers.tables.timestamps import ClockTimes, read_clock_times

_MOST_REMARKS = 12
_UNIX_TIMES = (1e9, 4e9)
"""The range of the seconds since 1970, from the year 2001 on."""


def is_scores(table: Table, request: Request) -> bool:
    """Whether the table is clearly a night's scores."""
    layout = find_layout(table, request)
    labels = layout.labels
    known = sum(known_stage(label) is not None for label in labels)
    # Too few or too short labels prove nothing, but Luna's extension vouches for them.
    if request.file.suffix == ".eannot" and 2 * known > len(labels):
        return True

    # A list of single letters could be anything.
    words = [label for label in set(labels) if len(label) > 1]
    has_stage_word = any(known_stage(word, among_notes=True) is not None for word in words)
    may_have_events = layout.is_twin or layout.times.has_lengths
    if may_have_events:
        needed = 0.1
    else:
        needed = 0.7
    if has_stage_word and known >= needed * len(labels):
        return True

    headed = layout.stage in columns_headed(layout.body.header, "stage")
    numbers = [parse_number(label) for label in labels]
    usual_codes = {0, N2} <= set(numbers) <= set(range(-2, 10))
    repeats = sum(before == after for before, after in pairwise(numbers))
    stages_last = repeats >= max(len(numbers) / 2, 8)
    return (headed or layout.body.width <= 2) and usual_codes and stages_last


def read_scores(table: Table, request: Request) -> Scoring:
    """Read the table, and warn of whatever in it could change the result."""
    file = request.file
    layout = find_layout(table, request)
    _refuse_unsplit_rows(layout, file)
    if request.epoch_length is None and layout.times.onset is None and layout.times.clock is None:
        request = replace(request, epoch_length=_length_in_title(table, layout, request))
    if layout.is_twin:
        return build_scoring(read_twin(layout, request), request.legend, None, file)

    if layout.times.has_starts or layout.times.has_lengths:
        entries = _read_entries(layout, request)
        _refuse_several_runs(entries, request)
        entries = events.mark_events(entries, layout, request)
        events.refuse_detections(entries, request)
        legend = _choose_legend(layout, request)
        scoring = build_scoring(entries, legend, request.epoch_length, file)
    else:
        legend = _choose_legend(layout, request)
        length = request.epoch_length or USUAL_EPOCH
        entries = Entries.of_epochs(layout.labels, length)
        scoring = Scoring(scores(legend.codes(layout.labels, file), length, {}))
    doubts.warn_of_doubts(layout, entries, scoring.hypnogram, request)
    return scoring


def _refuse_unsplit_rows(layout: ScoreTable, file: object) -> None:
    """Refuse a table in which most lines with numbers were taken for titles and footers."""
    lost = [row for row in layout.body.skipped if any(map(str.isdigit, row.text))]
    if len(lost) > max(len(layout.rows), _MOST_REMARKS):
        raise FormatError(
            f"{file}, line {lost[-1].line}: cannot find the columns in {lost[-1].text[:60]!r}. "
            "Separate the columns with tabs or commas"
        )


def _length_in_title(table: Table, layout: ScoreTable, request: Request) -> float | None:
    """The epoch length that a title, a comment or a heading states."""
    first_line = layout.rows[0].line
    lines = [row.text for row in table if row.line < first_line]
    # The table has lost its comments.
    head = split_lines(decode_text(request.file.head(2**13)))
    lines += [line for line in head[: first_line - 1] if is_comment(line)]
    return units.find_stated_length(lines)


def _choose_legend(layout: ScoreTable, request: Request) -> Legend:
    """The legend for the column of stages, which may hold bare numbers."""
    labels = layout.labels
    numbers = [label for label in labels if parse_number(label) is not None]
    names = {known_stage(label) for label in set(labels)}
    # W, 1, 2, 3 and R may be mostly wake. Beside N2, a number is another kind of label.
    only_numbers_for_nrem = len(set(numbers)) > 1 and N2 not in names and len(names) > 1
    if 2 * len(numbers) <= len(labels) and not only_numbers_for_nrem:
        return request.legend
    flagged = layout.body.width == 2 and layout.stage == 0
    return request.legend.with_numbering(labels, request.file, flagged=flagged)


def _read_entries(layout: ScoreTable, request: Request) -> Entries:
    """Read each row's onset and duration."""
    times = layout.times
    file = request.file
    usual_length = request.epoch_length or USUAL_EPOCH
    length = None
    start = Start()
    if times.onset is not None:
        onsets = _read_seconds(layout, times.onset, file)
        onsets = units.undo_rounding(onsets, times.onset, layout.rows, usual_length)
        start = _start_beside_onsets(layout, onsets)
    elif times.epoch is not None and not _epoch_column_counts_bouts(layout):
        epochs = layout.read_epochs(file)
        length, clock = layout.read_pace(epochs, np.ones(len(epochs), bool), request)
        length = _stated_length(layout, request) or length
        onsets = epochs * length
        start = Start(clock)
    elif times.clock is not None:
        onsets, start = _read_times_of_day(layout, file)
    else:
        onsets = _read_successive_bouts(layout, usual_length, file)
    if times.epoch_count is not None:
        length = length or usual_length
    durations = _read_durations(layout, onsets, length or usual_length, file)
    if _UNIX_TIMES[0] < onsets.min() < _UNIX_TIMES[1]:
        # These are in UTC and a recording's start is in local time, so they give no start.
        onsets = (onsets - onsets.min()).round(6)
    return Entries(layout.labels, onsets, durations, start=start, epoch_length=length)


def _read_seconds(
    layout: ScoreTable, column: TimeColumn, file: object, *, required: bool = True
) -> Seconds:
    """Read a column of times. Unless it is `required`, a cell may be empty."""
    seconds = column.seconds(layout.rows)
    layout.refuse_rows(np.abs(seconds) > 1e12, column.column, "is too large for a time", file)
    if required:
        layout.refuse_rows(np.isnan(seconds), column.column, "is not a time in seconds", file)
    return seconds


def _epoch_column_counts_bouts(layout: ScoreTable) -> bool:
    """Whether the column of epochs only numbers the rows, which last for different times."""
    times = layout.times
    if times.epoch is None or not times.has_lengths or times.last_epoch is not None:
        return False
    counts_rows = np.all(np.diff(column_values(layout.rows, times.epoch)) == 1)
    if times.epoch_count is not None:
        return bool(counts_rows)
    if times.duration is not None:
        lengths = times.duration.seconds(layout.rows)[:-1]
    elif times.end is not None:
        lengths = np.diff(times.end.seconds(layout.rows), prepend=0)[:-1]
    else:
        lengths = np.diff(column_values(layout.rows, times.clock or 0, parse_clock)) % DAY
    return bool(counts_rows and len(lengths) and np.ptp(lengths) > 2)


def _stated_length(layout: ScoreTable, request: Request) -> float | None:
    """The epoch length that a column of equal durations states for numbered epochs."""
    if layout.times.duration is None or request.epoch_length is not None:
        return None
    durations = layout.times.duration.seconds(layout.rows)
    if len(durations) > 1 and np.all(durations[:-1] == durations[0]) and 1 < durations[0] < 1e6:
        return float(durations[0])
    return None


def _start_beside_onsets(layout: ScoreTable, onsets: Seconds) -> Start:
    """The start that a column of clock times implies, if it keeps step with the onsets."""
    if layout.times.clock is None:
        return Start()
    starts = (column_values(layout.rows, layout.times.clock, parse_clock) - onsets) % DAY
    agreeing = [abs(clock_difference(start, starts[0])) <= 1 for start in starts[:50].tolist()]
    if np.mean(agreeing) < 0.8:
        return Start()
    return Start(round(float(starts[0]), 3) % DAY)


def _read_times_of_day(layout: ScoreTable, file: object) -> tuple[Seconds, Start]:
    """Each row's seconds from the start, which is the row that says so or else the earliest."""
    assert layout.times.clock is not None
    times = read_clock_times(layout.rows, layout.times.clock, file, layout.times.date)
    times = _spread_over_minutes(times)
    landmarks = find_landmarks(layout.labels, times.seconds)
    zero = landmarks.get("start", float(times.seconds.min()))
    return times.seconds - zero, Start.at(times, zero)


def _spread_over_minutes(times: ClockTimes) -> ClockTimes:
    """Restore the seconds that a spreadsheet dropped, if each minute has two or three rows."""
    minutes, counts = np.unique(times.seconds, return_counts=True)
    per_minute = int(counts.max())
    in_order = np.all(np.diff(times.seconds) >= 0) and np.all(np.diff(minutes) == 60)
    is_regular = len(minutes) > 3 and np.all(counts[1:-1] == per_minute)
    if per_minute not in (2, 3) or times.first_clock % 60 or not (in_order and is_regular):
        return times
    step = 60 / per_minute
    start = Start.at(times, float(per_minute - counts[0]) * step)
    assert start.clock is not None
    seconds = np.arange(len(times.seconds), dtype=np.float64) * step
    return ClockTimes(seconds, start.clock, start.moment)


def _read_successive_bouts(layout: ScoreTable, epoch_length: float, file: object) -> Seconds:
    """The onsets of rows that give only their ends or their durations."""
    if layout.times.end is not None:
        ends = _read_seconds(layout, layout.times.end, file)
        if layout.times.duration is not None:
            return ends - _read_seconds(layout, layout.times.duration, file)
    else:
        column = layout.times.duration
        if column is None:
            assert layout.times.epoch_count is not None
            column = TimeColumn(layout.times.epoch_count, epoch_length)
        ends = np.cumsum(_read_seconds(layout, column, file))
    return np.r_[0, ends[:-1]]


def _read_durations(
    layout: ScoreTable, onsets: Seconds, epoch_length: float, file: object
) -> Seconds:
    """Each row's duration, or NaN."""
    times = layout.times
    if times.epoch_count is not None:
        counts = TimeColumn(times.epoch_count, epoch_length)
        return _read_seconds(layout, counts, file, required=False)
    if times.last_epoch is not None and times.epoch is not None:
        lasts = _read_seconds(layout, TimeColumn(times.last_epoch), file, required=False)
        return (lasts - column_values(layout.rows, times.epoch) + 1) * epoch_length
    if times.duration is not None:
        durations = _read_seconds(layout, times.duration, file, required=False)
        # Markers that last one second or one sample state no length.
        if np.all(durations == 1) and len(onsets) > 2 and np.median(np.diff(onsets)) >= 10:
            durations[:] = np.nan
        return durations
    if times.end is not None:
        ends = _read_seconds(layout, times.end, file, required=False)
        same_zero = times.onset is not None or times.clock is None
        if same_zero or (len(ends) > 1 and ends[0] == onsets[1]):
            return ends - onsets
    if times.end_clock is not None and times.clock is not None:
        starts = column_values(layout.rows, times.clock, parse_clock)
        ends = column_values(layout.rows, times.end_clock, parse_clock)
        durations = (ends - starts) % DAY
        # Over a change of daylight saving, the clock's difference is an hour off.
        steps = np.diff(onsets, append=np.nan)
        mismatch = (durations - steps).round() % DAY
        shifted = np.isin(mismatch, (3600, DAY - 3600))
        return np.where(shifted, steps, durations).round(6)
    return np.full(len(onsets), np.nan)


def _refuse_several_runs(entries: Entries, request: Request) -> None:
    """Refuse a table whose time starts again, with other stages."""
    stages = [
        (onset, label)
        for onset, label in zip(entries.onsets.tolist(), entries.labels, strict=True)
        if parse_number(label) is not None or known_stage(label, among_notes=True) is not None
    ]
    onsets = np.array([onset for onset, _ in stages])
    restarts = np.count_nonzero((np.diff(onsets) < 0) & (onsets[1:] <= onsets[:1]))
    conflicts = len(set(stages)) - len(set(onsets.tolist()))
    repeated = len(onsets) - len(set(onsets.tolist()))
    if restarts and conflicts and repeated >= 3:
        raise FormatError(
            f"{request.file}: its time starts again, so it holds {restarts + 1} runs, sessions or "
            "scorers. Save each as a file of its own"
        )
