"""Scores in text files and workbooks: a row for each epoch, for each change, or for each bout."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from xneuro.core import limits
from xneuro.core.errors import FormatError, warn
from xneuro.core.recording import Contents
from xneuro.core.stages import MOST_EPOCHS, N2, UNSTAGED, USUAL_EPOCH
from xneuro.formats.hypnogram.layout import Layout, Timing, find_layout
from xneuro.formats.hypnogram.spans import Seconds, from_spans
from xneuro.formats.scoring.clocks import DAY, apart, parse_clock, since, why_no_clock
from xneuro.formats.scoring.labels import Legend, known_stage, says_stage, warn_of_unknown
from xneuro.formats.scoring.landmarks import find_landmarks, landmark, landmark_attrs
from xneuro.formats.scoring.scores import scores
from xneuro.formats.scoring.tables import Table, parse_number


def is_scores(table: Table, *, vouched: bool = False) -> bool:
    """Whether the table is plainly a night's scores."""
    layout = find_layout(table, Legend(None), "")
    labels = layout.labels
    codes = [known_stage(label, among_notes=True) for label in labels]
    timed = layout.is_twin or layout.duration is not None
    known = sum(known_stage(label) is not None for label in labels)
    # A list of single letters could be anything.
    telling = {label for label, code in zip(labels, codes, strict=True) if code is not None}
    by_name = any(len(label) > 1 for label in telling) and known >= (0.1 if timed else 0.7) * len(
        labels
    )
    numbers = [parse_number(label) for label in labels]
    by_number = (
        (layout.named or layout.width <= 2)
        and {0, N2} <= set(numbers) <= set(range(-2, 10))
        and sum(a == b for a, b in pairwise(numbers)) >= max(len(numbers) / 2, 8)
    )
    return by_name or by_number or (vouched and 2 * known > len(labels))


def read_scores(table: Table, file: object, legend: Legend, epoch_length: float | None) -> Contents:
    layout = find_layout(table, legend, file)
    if layout.is_twin:
        return _twin(layout, file, legend, epoch_length)
    labels = layout.labels
    for row in layout.doubtful:
        warn(
            f"{file}, line {row.line}: {row[0][:40]!r} is taken for a remark, and not for an "
            "epoch. If it is one, say what it means with stages={label: stage, ...}"
        )
    if 2 * sum(parse_number(label) is not None for label in labels) > len(labels):
        legend = legend.settled(labels, file, flagged=layout.width == 2 and layout.stage == 0)
    if layout.onset is None and layout.epoch is None and layout.clock is None:
        return scores(legend.codes(labels, file), epoch_length or USUAL_EPOCH, {})

    start = None
    if layout.onset is not None:
        onsets = _seconds(layout, layout.onset, file)
    elif layout.epoch is not None:
        epochs = _epochs(layout, file)
        epoch_length, start = _pace(layout, epochs, epoch_length, file)
        onsets = epochs * epoch_length
    else:
        onsets, start = _from_clocks(layout, file)
    durations = np.full(len(onsets), np.nan)
    if layout.duration is not None:
        durations = _seconds(layout, layout.duration, file, required=False)
    elif layout.end is not None and layout.onset is not None:
        durations = _seconds(layout, layout.end, file, required=False) - onsets
    attrs = landmark_attrs(start, find_landmarks(labels, onsets))
    if layout.onset is None and layout.epoch is None:
        attrs["timed_by"] = "clock"
    return from_spans(file, labels, onsets, durations, legend, epoch_length, attrs)


def _column(layout: Layout, column: int, parse: Callable[[str], float | None]) -> Seconds:
    return np.array([parse(row[column]) for row in layout.rows], np.float64)


def _require(
    layout: Layout, column: int, faulty: np.ndarray, why: Callable[[str], str], file: object
) -> None:
    if faulty.any():
        row = layout.rows[int(faulty.argmax())]
        raise FormatError(f"{file}, line {row.line}: {why(row[column])}")


def _seconds(layout: Layout, timing: Timing, file: object, *, required: bool = True) -> Seconds:
    values = _column(layout, timing.column, parse_number)
    faulty = (np.isnan(values) & required) | (np.abs(values) > 1e12)
    _require(layout, timing.column, faulty, "{!r} is no time in seconds".format, file)
    return values * timing.seconds


def _epochs(layout: Layout, file: object, first: int | None = None) -> Seconds:
    """Each row's epoch, from 0. Files count from 1, unless they have an epoch 0."""
    assert layout.epoch is not None
    numbers = _column(layout, layout.epoch, parse_number)
    first = int(0 not in numbers) if first is None else first
    faulty = ~(numbers >= first) | (numbers != np.rint(numbers))
    _require(layout, layout.epoch, faulty, "{!r} is no epoch's number".format, file)
    limits.require_at_most(int(numbers.max()), MOST_EPOCHS, "the number of epochs", file)
    return numbers - first


def _from_clocks(layout: Layout, file: object) -> tuple[Seconds, float]:
    """Each row's seconds from the start, and the start's time of day."""
    assert layout.clock is not None
    clocks = _column(layout, layout.clock, parse_clock)
    _require(layout, layout.clock, np.isnan(clocks), why_no_clock, file)
    steps = np.array([apart(after, before) for before, after in pairwise(clocks)])
    onsets: Seconds = np.r_[0, np.cumsum(steps)].round(6)
    zero = find_landmarks(layout.labels, onsets).get("start", onsets.min())
    return onsets - zero, (clocks[0] + zero) % DAY


def _pace(
    layout: Layout, epochs: Seconds, epoch_length: float | None, file: object
) -> tuple[float, float | None]:
    """The epoch length, and the time of day of epoch 0, as far as the rows' clock times tell."""
    clocks = np.empty(0) if layout.clock is None else _column(layout, layout.clock, parse_clock)
    # A note falls anywhere within its epoch; a stage is logged at the epoch's start.
    rows = [
        row
        for row, label in enumerate(layout.labels if len(clocks) else ())
        if not np.isnan(clocks[row]) and (says_stage(label) or not layout.is_twin)
    ]
    paces = [
        apart(clocks[b], clocks[a]) / (epochs[b] - epochs[a])
        for a, b in pairwise(rows)
        if epochs[b] != epochs[a]
    ]
    pace = round(float(np.median(paces)), 1) if paces else 0.0
    # Times that were rounded to the minute, or logged late, agree on no pace.
    steady = pace > 0 and np.mean(np.abs(np.array(paces) - pace) < 0.06) > 0.75
    if steady and epoch_length and abs(pace - epoch_length) > 0.06:
        warn(f"{file}: its times give epochs of {pace:g} s, but epoch_length is {epoch_length:g}")
    length = epoch_length or (pace if steady else USUAL_EPOCH)
    return length, (clocks[rows[0]] - epochs[rows[0]] * length) % DAY if rows else None


def _twin(layout: Layout, file: object, legend: Legend, epoch_length: float | None) -> Contents:
    """Grass TWin's log of stage changes among other notes."""
    labels, epochs = layout.labels, _epochs(layout, file, first=1)
    length, start = _pace(layout, epochs, epoch_length, file)
    rows = [row for row in np.argsort(epochs, kind="stable") if says_stage(labels[row])]
    codes = [legend.code(labels[row]) for row in rows]
    warn_of_unknown([labels[r] for r, code in zip(rows, codes, strict=True) if code is None], file)
    # The last row only closes the list.
    counts = np.diff(epochs[rows], prepend=0).astype(np.int64)
    held = [UNSTAGED, *(UNSTAGED if code is None else code for code in codes)][: len(rows)]
    if not counts.sum():
        raise FormatError(f"{file}: the log has no stage that lasts for an epoch")

    marks = [row for row, label in enumerate(labels) if landmark(label)]
    clocks = {row: _clock_of(layout, row, file) for row in marks}
    start = next((clocks[row] for row in marks if landmark(labels[row]) == "start"), start)
    times = [epochs[row] * length for row in marks]
    for place, row in enumerate(marks):
        if start is not None and (clock := clocks[row]) is not None:
            # The epoch tells the day, and the clock the second.
            seconds = since(clock, start)
            times[place] = seconds + DAY * round((times[place] - seconds) / DAY)
    lights = find_landmarks([labels[row] for row in marks], times)
    return scores(np.repeat(held, counts), length, landmark_attrs(start, lights))


def _clock_of(layout: Layout, row: int, file: object) -> float | None:
    if layout.stage - 1 == layout.epoch and layout.clock is None:
        return None
    text = layout.rows[row][layout.stage - 1 if layout.clock is None else layout.clock]
    if (clock := parse_clock(text)) is None:
        warn(
            f"{file}, line {layout.rows[row].line}: {why_no_clock(text)}. Its epoch's time is used"
        )
    return clock
