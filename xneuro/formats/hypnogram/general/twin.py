"""Grass TWin's log: an epoch, a time and a text, with changes of stage among other notes."""

from itertools import pairwise

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.formats.hypnogram.general.layout import ScoreTable
from xneuro.formats.hypnogram.model import Entries, Item, Request, Start
from xneuro.parsers.scoring.labels import says_stage
from xneuro.parsers.scoring.landmarks import landmark
from xneuro.parsers.tables.clocks import DAY, parse_clock, seconds_since, why_no_clock


def read_twin(layout: ScoreTable, request: Request) -> Entries:
    """Read the log. A stage holds up to the next, and the last only closes the list."""
    file = request.file
    labels = layout.labels
    epochs = layout.read_epochs(file, first=1)
    # A note falls anywhere within its epoch; a stage is logged at the epoch's start.
    is_stage = np.array([says_stage(label) for label in labels])
    length, start = layout.read_pace(epochs, is_stage, request)
    onsets = epochs * length

    changes = [row for row in np.argsort(epochs, kind="stable") if is_stage[row]]
    items = []
    for row, following in pairwise(changes):
        if onsets[following] > onsets[row]:
            duration = onsets[following] - onsets[row]
            items.append(Item(labels[row], onsets[row], duration, is_stage=True))
    if not items:
        raise FormatError(f"{file}: the log has no stage that lasts for an epoch")

    clocks = {row: _read_clock(layout, row, file) for row in np.flatnonzero(~is_stage).tolist()}
    logged_starts = [clock for row, clock in clocks.items() if landmark(labels[row]) == "start"]
    if logged_starts:
        start = logged_starts[0]
    for row, clock in clocks.items():
        onset = float(onsets[row])
        if start is not None and clock is not None:
            # The epoch tells the day, and the clock the second.
            seconds = seconds_since(clock, start)
            onset = seconds + DAY * round((onset - seconds) / DAY)
        items.append(Item(labels[row], onset, np.nan, False))
    return Entries.of_items(items, start=Start(start), epoch_length=length)


def _read_clock(layout: ScoreTable, row: int, file: object) -> float | None:
    """The time of day of a note. A start or a light whose time cannot be read warns."""
    column = layout.times.clock
    if column is None:
        column = layout.stage - 1
    if column == layout.times.epoch:
        return None
    text = layout.rows[row][column]
    clock = parse_clock(text)
    if clock is None and landmark(layout.labels[row]):
        line = layout.rows[row].line
        warn(f"{file}, line {line}: {why_no_clock(text)}. Its epoch's time is used")
    return clock
