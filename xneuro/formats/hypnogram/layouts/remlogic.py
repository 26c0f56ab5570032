"""Embla RemLogic's event export, as in PhysioNet's CAP database.

Only rows whose Event is `SLEEP-...` are epochs. In the other rows, the column Sleep Stage repeats
the stage during which the event happened.
"""

import numpy as np

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import find_header, rows_below
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.parsers.tables.headings import columns_headed
from xneuro.parsers.tables.rows import Row, Table, column_named, column_values, heading
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a RemLogic export"


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has RemLogic's header, and its title or its labels."""
    if _header(table) is None:
        return False
    titled = any(heading(row.text).startswith("remlogic") for row in table[:5])
    return titled or any(_is_stage(cell) for row in table[:2000] for cell in row.cells)


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Time zero is the first epoch."""
    header = _header(table)
    assert header is not None
    rows = rows_below(table, header, request.file)
    headings = [heading(cell) for cell in header.cells]
    time_column = next(n for n, name in enumerate(headings) if name.startswith("time"))
    times = read_clock_times(rows, time_column, request.file)

    labels = [row[headings.index("event")] for row in rows]
    is_stage = np.array([_is_stage(label) or request.legend.defines(label) for label in labels])
    durations = np.full(len(rows), np.nan)
    for column in columns_headed(header, "duration")[:1]:
        durations = column_values(rows, column)
    channels = None
    location = column_named(header, ["location"])
    if location is not None:
        channels = [row[location] for row in rows]

    zero = float(times.seconds[is_stage.argmax()])
    start = Start.at(times, zero)
    if not is_stage.any():
        # An export may leave out the SLEEP rows, and name the stages in other words.
        return Entries(labels, times.seconds - zero, durations, channels=channels, start=start)
    durations[is_stage & (durations == 0)] = np.nan
    onsets = (times.seconds - zero).round(6)
    return Entries(labels, onsets, durations, is_stage, channels=channels, start=start)


def _header(table: Table) -> Row | None:
    """The row with the headings `Time [hh:mm:ss]` and `Event`."""

    def is_header(headings: list[str]) -> bool:
        return "event" in headings and any(name.startswith("timehhmmss") for name in headings)

    return find_header(table, is_header)


def _is_stage(label: str) -> bool:
    return label.upper().startswith("SLEEP-")
