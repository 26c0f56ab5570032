"""Warnings for whatever a reading of a table leaves unexplained, or makes implausible."""

import re
from itertools import pairwise

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.model.recording import Contents
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.formats.hypnogram.general.layout import ScoreTable, is_wake_or_sleep
from xneuro.formats.hypnogram.general.stages import find_rivals
from xneuro.formats.hypnogram.general.times import increases
from xneuro.formats.hypnogram.model import Entries, Request, Seconds
from xneuro.formats.hypnogram.plausibility import warn_if_too_long, warn_of_lights
from xneuro.parsers.tables.clocks import DAY, parse_clock
from xneuro.parsers.tables.headings import content_of, stated_unit
from xneuro.parsers.tables.rows import column_named, column_values, columns_of, parse_number

_NIGHT_HEADINGS = (
    *("subject", "subjectid", "participant", "participantid", "patient", "patientid", "id"),
    *("night", "session", "run", "recording", "file", "filename"),
)
_SHORTEST_USUAL_EPOCH = 2.0
_LONGEST_USUAL_EPOCH = 60.0


def warn_of_doubts(
    layout: ScoreTable, entries: Entries, hypnogram: Contents, request: Request
) -> None:
    """Give every warning that applies to this reading of the table."""
    file = request.file
    for row in layout.body.doubtful:
        warn(
            f"{file}, line {row.line}: {row[0][:40]!r} is taken for a remark, and not for an "
            "epoch. If it is an epoch, say what it means with stages={label: stage, ...}"
        )
    if request.column is None:
        _warn_of_other_stage_columns(layout, request)
    _warn_of_ambiguous_times(layout, file)
    _warn_of_unused_times(layout, entries, hypnogram.attrs["epoch_length"], request)
    warn_of_lights(hypnogram, file)

    timed = layout.times.has_starts or layout.times.has_lengths
    if not timed:
        _warn_of_blank_lines(layout, request)
        _warn_of_several_nights(layout, file)
    if request.epoch_length is None:
        if timed:
            _warn_of_epoch_length(layout, entries, hypnogram, file)
        if not _states_its_unit(layout):
            warn_if_too_long(hypnogram, file, per_row=not timed)


def _warn_of_other_stage_columns(layout: ScoreTable, request: Request) -> None:
    """Warn if another column could be the stages."""
    rivals = find_rivals(layout.body, layout.stage, request.legend)
    if rivals:
        others = ", ".join(map(layout.body.name_of, rivals[:6]))
        warn(
            f"{request.file}: the stages are read from column {layout.body.name_of(layout.stage)}, "
            f"but column {others} could be the stages too. Choose one with column="
        )


def _warn_of_ambiguous_times(layout: ScoreTable, file: object) -> None:
    """Warn of a column of times that could be read in two ways."""
    times = layout.times
    if times.end is not None and times.end_is_a_guess:
        warn(
            f"{file}: column {layout.body.name_of(times.end.column)} is read as the end of each "
            "stage in seconds, but it could be an onset or a duration. To make it clear, name the "
            "column 'end' or 'onset'"
        )
    if times.onset is not None and times.onset_is_a_guess and times.end is None:
        warn(
            f"{file}: column {layout.body.name_of(times.onset.column)} is read as the onset of "
            "each epoch, but it could be the end. Then all stages are one epoch too late. To make "
            "it clear, name the column 'onset' or 'end'"
        )
    if times.clock is None or times.onset is not None or times.epoch is not None:
        return
    texts = [row[times.clock] for row in layout.rows]
    if re.fullmatch(r"0?0:00", texts[0]) and all(text.count(":") == 1 for text in texts):
        warn(
            f"{file}: its times, such as {texts[-1]!r}, are read as hours and minutes, but they "
            "could be minutes and seconds. Write them as hh:mm:ss, or name the column 'elapsed'"
        )


def _warn_of_unused_times(
    layout: ScoreTable, entries: Entries, epoch_length: float, request: Request
) -> None:
    """Warn of columns of times or durations that neither are used nor agree with the reading."""
    body = layout.body
    is_stage = np.array([is_wake_or_sleep(label, request.legend) for label in entries.labels])
    rows = [row for row, keep in zip(body.rows, is_stage, strict=True) if keep]
    if len(rows) < 3:
        return
    onsets = entries.onsets[is_stage]
    ends = onsets + entries.durations[is_stage]
    times = layout.times
    states_seconds = times.onset or times.has_lengths or times.clock is not None
    length_is_assumed = request.epoch_length is None and not states_seconds

    clocks = columns_of(rows, parse_clock)
    unused = []
    for column in sorted({*clocks, *columns_of(rows, parse_number)} - times.columns):
        if column == layout.stage:
            continue
        if column in clocks:
            values = np.unwrap(column_values(rows, column, parse_clock), period=DAY)
        else:
            values = np.clip(column_values(rows, column), -1e15, 1e15)
        if column not in clocks and not _could_be_times(layout, column, values):
            continue
        slope = _slope(values, onsets) or _slope(values, ends)
        if slope is None:
            explained = _is_explained(values, ends - onsets)
        else:
            explained = not length_is_assumed or _is_usual_unit(slope, epoch_length)
        if not explained:
            unused.append(body.name_of(column))
    if unused:
        warn(
            f"{request.file}: column {', '.join(unused[:6])} looks like times or durations, but is "
            f"not used, and does not agree with epochs of {epoch_length:g} s. Pass epoch_length=, "
            "or give the column in seconds under the heading 'onset' or 'duration'"
        )


def _could_be_times(layout: ScoreTable, column: int, values: Seconds) -> bool:
    """Whether a column of numbers could time the rows, by its heading or by its values."""
    header = layout.body.header
    content = None
    if header:
        content = content_of(header[column])
    if content in ("onset", "end", "duration", "sample", "epoch", "end epoch"):
        return True
    if content is not None:
        return False
    if increases(layout.rows, column):
        return True
    # Where no stage repeats, the rows are bouts, and a positive number may be their length.
    repeats = any(before == after for before, after in pairwise(layout.labels))
    return not repeats and not layout.times.has_lengths and bool(np.all(values > 0))


def _slope(values: Seconds, seconds: Seconds) -> float | None:
    """The change of `values` in a second, if they are the same times in another unit."""
    span = seconds[-1] - seconds[0]
    if not span > 0:
        return None
    slope = (values[-1] - values[0]) / span
    if not slope > 0:
        return None
    errors = np.abs(values[0] + slope * (seconds - seconds[0]) - values)
    # A time may be rounded to a minute.
    if np.all(errors <= 61 * slope):
        return float(slope)
    return None


def _is_usual_unit(slope: float, epoch_length: float) -> bool:
    """Whether a column with this change in a second counts epochs, time, or samples."""
    units = np.array([1 / epoch_length, 1, 1 / 60, 1 / 3600, 1 / DAY])
    if np.any(np.abs(slope / units - 1) < 0.02):
        return True
    return slope >= 50 and abs(slope - round(slope)) < 1e-3


def _is_explained(values: Seconds, durations: Seconds) -> bool:
    """Whether a column is constant, numbers the rows, or is the durations in another unit."""
    steps = np.diff(values)
    if np.all(steps == 0) or np.all(steps == 1):
        return True
    with np.errstate(all="ignore"):
        ratios = values / durations
        return bool(np.all(np.abs(ratios / ratios[0] - 1) < 0.05))


def _warn_of_blank_lines(layout: ScoreTable, request: Request) -> None:
    """Warn of blank lines between epochs that have no times. Each could be an epoch."""
    if request.file.suffix == ".eannot":
        return
    rows = layout.rows[1:]
    blanks = np.array([row.blank_lines_above for row in rows])
    # A blank line after each of the rows from the first on is double spacing.
    spaced = np.logical_and.accumulate(blanks == 1)
    if spaced.sum() > 2:
        blanks[spaced] = 0
    if blanks.any():
        line = rows[int(np.argmax(blanks > 0))].line - 1
        warn(
            f"{request.file}: {blanks.sum()} blank lines between the epochs are skipped, first "
            f"near line {line}. If they are epochs, all later epochs are too early. To keep them, "
            "write ? in them"
        )


def _warn_of_several_nights(layout: ScoreTable, file: object) -> None:
    """Warn if a column such as "subject" changes between epochs that have no times."""
    column = column_named(layout.body.header, _NIGHT_HEADINGS)
    if column is None:
        return
    nights = {row[column] for row in layout.rows} - {""}
    if 1 < len(nights) <= len(layout.rows) / 2:
        warn(
            f"{file}: column {layout.body.name_of(column)} has {len(nights)} values, but all rows "
            "are read as one night. If they are several nights, save each as a file of its own"
        )


def _states_its_unit(layout: ScoreTable) -> bool:
    """Whether the times are clock times, or have a heading that fixes their unit."""
    times, header = layout.times, layout.body.header
    if times.clock is not None:
        return True
    timed = times.onset or times.duration or times.end
    if header is None or timed is None:
        return False
    is_bids = header.cells[:2] == ("onset", "duration")
    return is_bids or timed.has_colons or stated_unit(header[timed.column]) is not None


def _warn_of_epoch_length(
    layout: ScoreTable, entries: Entries, hypnogram: Contents, file: object
) -> None:
    """Warn if the times gave an epoch length that scorers do not use."""
    length = hypnogram.attrs["epoch_length"]
    if _SHORTEST_USUAL_EPOCH <= length <= _LONGEST_USUAL_EPOCH:
        return
    is_one_epoch_later = np.abs(np.diff(entries.onsets) - length) < 0.06
    row_for_each_epoch = np.mean(is_one_epoch_later) > 0.9
    if length == 1 and row_for_each_epoch and _states_its_unit(layout):
        return
    warn(
        f"{file}: its times give epochs of {length:g} s, where {USUAL_EPOCH:g} s is usual. Check "
        "that they are in seconds, and pass epoch_length= to confirm or to correct the length"
    )
