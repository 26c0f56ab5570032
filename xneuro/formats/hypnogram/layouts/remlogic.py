"""Embla RemLogic's event export, as in PhysioNet's CAP database.

Only rows whose Event is `SLEEP-...` are epochs. In the other rows, the column Sleep Stage repeats
the stage during which the event happened.
"""

import re
from dataclasses import replace

import numpy as np

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import find_header, rows_below
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.parsers.scoring.labels import names_sleep_event
from xneuro.parsers.tables.clocks import CLOCK
from xneuro.parsers.tables.headings import columns_headed
from xneuro.parsers.tables.rows import Row, Table, column_named, column_values, heading
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a RemLogic export"

_HEADER_WITH_BLANKS = re.compile(r"(?:.* )?Time \[hh:mm:ss\] Event Duration ?\[s\]( Location)?")
_ROW_WITH_BLANKS = re.compile(rf"(?<!\S)(?P<time>{CLOCK}) (?P<rest>.+)", re.I)
_EVENT_AND_DURATION = re.compile(r"(.+?) (\d[\d.,]*)(?: (.*))?")


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has RemLogic's header, and its title or its labels."""
    table = _split_at_blanks(table)
    if _find_column_headings(table) is None:
        return False
    titled = any(heading(row.text).startswith("remlogic") for row in table[:5])
    return titled or any(_is_stage(cell) for row in table[:2000] for cell in row.cells)


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Time zero is the first epoch."""
    table = _split_at_blanks(table)
    header = _find_column_headings(table)
    assert header is not None
    rows = rows_below(table, header, request.file)
    headings = [heading(cell) for cell in header.cells]
    time_column = next(n for n, name in enumerate(headings) if name.startswith("time"))
    times = read_clock_times(rows, time_column, request.file)

    labels = [row[headings.index("event")] for row in rows]
    is_stage = np.array([_is_stage(label) or request.legend.defines(label) for label in labels])
    durations = np.full(len(rows), np.nan)
    duration_columns = columns_headed(header, "duration")
    if duration_columns:
        durations = column_values(rows, duration_columns[0])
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


def _split_at_blanks(table: Table) -> Table:
    """Find the columns of an export whose tabs have become single blanks."""
    headers = [row for row in table[:400] if _HEADER_WITH_BLANKS.fullmatch(row[0][:200])]
    if not headers:
        return table
    rows = [row for row in table if row.line < headers[0].line]
    rows.append(replace(headers[0], cells=("Time [hh:mm:ss]", "Event", "Duration[s]", "Location")))
    for row in table[len(rows) :]:
        timed = _ROW_WITH_BLANKS.search(row.text[:200])
        event = timed and _EVENT_AND_DURATION.fullmatch(timed["rest"])
        if timed and event:
            rows.append(replace(row, cells=(timed["time"], *event.groups(""))))
        else:
            rows.append(row)
    return rows


def _find_column_headings(table: Table) -> Row | None:
    """The row with the headings `Time [hh:mm:ss]` and `Event`."""

    def is_header(headings: list[str]) -> bool:
        return "event" in headings and any(name.startswith("timehhmmss") for name in headings)

    return find_header(table, is_header)


def _is_stage(label: str) -> bool:
    return label.upper().startswith("SLEEP-") and not names_sleep_event(label)
