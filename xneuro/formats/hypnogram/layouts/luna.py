"""Luna's `.annot`: class, instance, channel, start, stop and meta, with or without a header.

A time is seconds, a time of day, `0+hh:mm:ss` from the start, or an epoch such as `e:12`. A stop
may also be `+30` for a duration, or `...` for up to the next row.
"""

import re
from dataclasses import replace

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.sources import Source
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.formats.hypnogram.model import Entries, Request, Seconds, Start
from xneuro.parsers.tables.clocks import DAY, parse_clock, parse_elapsed, seconds_since
from xneuro.parsers.tables.rows import Row, Table, heading, parse_number
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Luna .annot file"

# Without a header, the number of columns tells which they are.
_COLUMNS = {
    3: ["class", "start", "stop"],
    4: ["class", "instance", "start", "stop"],
    5: ["class", "instance", "channel", "start", "stop"],
    6: ["class", "instance", "channel", "start", "stop", "meta"],
}
_CLASS, _INSTANCE, _CHANNEL, _START, _STOP = range(5)
_SETTINGS = ("start_hms", "duration_hms", "duration_sec", "epoch_sec")
_DATE_AND_HYPHEN = re.compile(r"^(\d{1,4}[-/]\d\d?[-/]\d{1,4})-(?=\d\d?[:.])")
_EPOCH = re.compile(r"e:(\d{1,8})(?::(\d{1,5}(?:\.\d+)?))?")


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has Luna's header, or its columns with dots for empty cells."""
    rows = [_split_words(row) for row in table[:40]]
    if any(map(_is_header, rows)):
        return True
    named_annot = source.file is not None and source.file.suffix == ".annot"
    fitting = 0
    for row in rows:
        columns = _COLUMNS.get(len(row.cells))
        if columns is None or not _is_time(row[columns.index("start")]):
            continue
        has_dots = len(columns) >= 5 and "." in row.cells
        start, stop = row[columns.index("start")], row[columns.index("stop")]
        if _is_stop(stop) and _runs_backward(start, stop) and not has_dots:
            # The second number is a duration.
            return False
        if _is_stop(stop) and (named_annot or has_dots):
            fitting += 1
    return 2 * fitting > len(rows)


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Classes that are not stages are events."""
    rows = _in_standard_columns(table)
    settings = {row[_CLASS]: row[_INSTANCE] for row in rows if row[_CLASS] in _SETTINGS}
    rows = [row for row in rows if row[_CLASS] not in _SETTINGS]
    for row in rows:
        if not row[_START] and request.legend.code(_label(row)) is not None:
            warn(f"{request.file}, line {row.line}: this stage has no start, and is skipped")
    rows = [row for row in rows if row[_START]]
    if not rows:
        return Entries.of_items([])
    length = request.epoch_length or parse_number(settings.get("epoch_sec", "")) or USUAL_EPOCH
    stated_start = parse_clock(settings.get("start_hms", ""))

    if all(parse_clock(row[_START]) is not None for row in rows):
        onsets, start = _read_times_of_day(rows, stated_start, request)
    else:
        onsets = np.array([_read_onset(row, length, request) for row in rows])
        start = Start(stated_start)
    pairs = zip(rows, onsets.tolist(), strict=True)
    durations = np.array([_read_duration(row, onset, length) for row, onset in pairs], np.float64)
    if np.any(durations < 0):
        line = rows[int(np.argmax(durations < 0))].line
        raise FormatError(
            f"{request.file}, line {line}: this row stops before it starts. "
            "To give a duration, write it with a plus sign, as in +30"
        )

    labels = [_label(row) for row in rows]
    is_stage = np.array([request.legend.code(label) is not None for label in labels])
    open_ended = np.array([row[_STOP] == "..." for row in rows])
    # A stage lasts up to the next stage, and an event up to the next row.
    to_next = _seconds_to_next(onsets, onsets, length)
    to_next[is_stage] = _seconds_to_next(onsets, onsets[is_stage], length)[is_stage]
    durations[open_ended] = to_next[open_ended]

    channels = [row[_CHANNEL] for row in rows]
    return Entries(labels, onsets, durations.round(6), channels=channels, start=start)


def _seconds_to_next(onsets: Seconds, others: Seconds, epoch_length: float) -> Seconds:
    """The seconds from each onset to the next of the `others`, or one epoch after the last."""
    ordered = np.sort(others)
    next_places = np.searchsorted(ordered, onsets, side="right")
    following = np.r_[ordered, np.nan][next_places]
    return np.where(np.isnan(following), epoch_length, following - onsets)


def _runs_backward(start: str, stop: str) -> bool:
    """Whether a row's stop in seconds is before its start."""
    first, last = parse_number(start), parse_number(stop)
    return first is not None and last is not None and last < first and stop[0] != "+"


def _split_words(row: Row) -> Row:
    """Split a row whose columns have only blanks between them, and a date from its time."""
    cells = row.cells
    if len(cells) == 1:
        cells = tuple(row[0].split())
    return replace(row, cells=tuple(_DATE_AND_HYPHEN.sub(r"\1 ", cell) for cell in cells))


def _is_header(row: Row) -> bool:
    return [heading(cell) for cell in row.cells] in list(_COLUMNS.values())


def _is_time(text: str) -> bool:
    return _parse_seconds(text, USUAL_EPOCH) is not None or parse_clock(text) is not None


def _is_stop(text: str) -> bool:
    return text in (".", "...") or _is_time(text)


def _in_standard_columns(table: Table) -> Table:
    """The rows with the cells class, instance, channel, start and stop. A dot becomes empty."""
    rows = [_split_words(row) for row in table]
    header = next(filter(_is_header, rows[:40]), None)
    if header is not None:
        rows = [row for row in rows if row.line > header.line and not _is_header(row)]
    standard = []
    for row in rows:
        if len(row.cells) < 3:
            continue
        width = min(len((header or row).cells), 6)
        cells = dict(zip(_COLUMNS[width], row.cells, strict=False))
        texts = [cells.get(name, "") for name in _COLUMNS[5]]
        standard.append(Row(row.line, tuple(map(_blank_if_dot, texts))))
    return standard


def _blank_if_dot(cell: str) -> str:
    if cell == ".":
        return ""
    return cell


def _label(row: Row) -> str:
    """The class, or the instance where the class only says that it is a stage."""
    if heading(row[_CLASS]) in ("sleepstage", "stage") and row[_INSTANCE]:
        return row[_INSTANCE]
    return row[_CLASS]


def _parse_seconds(text: str, epoch_length: float, *, at_end: bool = False) -> float | None:
    """Read a time that counts from the start. `at_end` takes the end of an epoch."""
    epoch = _EPOCH.fullmatch(text)
    if epoch:
        length = float(epoch[2] or epoch_length)
        return (int(epoch[1]) - 1 + at_end) * length
    if text.startswith("0+"):
        return parse_elapsed(text[2:])
    return parse_number(text)


def _read_onset(row: Row, epoch_length: float, request: Request) -> float:
    """Read a start that counts from the start of the recording."""
    onset = _parse_seconds(row[_START], epoch_length)
    if onset is None:
        raise FormatError(
            f"{request.file}, line {row.line}: cannot read the start {row[_START][:40]!r}. "
            "Give all rows in seconds, or all as times of day"
        )
    return onset


def _read_times_of_day(
    rows: Table, stated: float | None, request: Request
) -> tuple[Seconds, Start]:
    """Read starts that are times of day. They count from the `stated` start, or the earliest."""
    times = read_clock_times(rows, _START, request.file)
    zero = float(times.seconds.min())
    if stated is not None:
        zero -= seconds_since(times.first_clock + zero, stated, span=0)
    return (times.seconds - zero).round(6), Start.at(times, zero, from_rows=stated is None)


def _read_duration(row: Row, onset: float, epoch_length: float) -> float | None:
    """The seconds from a row's start to its stop, or None if it has no stop."""
    stop = row[_STOP]
    if not stop and _EPOCH.fullmatch(row[_START]):
        stop = row[_START]
    if stop.startswith("+"):
        return parse_number(stop)
    start_clock, stop_clock = parse_clock(row[_START]), parse_clock(stop)
    if start_clock is not None and stop_clock is not None:
        return (stop_clock - start_clock) % DAY
    end = _parse_seconds(stop, epoch_length, at_end=True)
    if end is None:
        return None
    return end - onset
