"""Wonambi's export of stages: a time of day, start and end in seconds, and the stage."""

import numpy as np

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import find_header, required_seconds, rows_below
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.parsers.tables.rows import Row, Table
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Wonambi export"

_HEADINGS = ["clockstarttime", "start", "end", "stage"]
_CLOCK, _START, _END, _STAGE = range(4)


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has Wonambi's header."""
    return _header(table) is not None


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Each is an epoch."""
    header = _header(table)
    assert header is not None
    rows = rows_below(table, header, request.file)
    onsets = required_seconds(rows, _START, request.file)
    durations = required_seconds(rows, _END, request.file) - onsets
    first_time = read_clock_times(rows[:1], _CLOCK, request.file)
    start = Start.at(first_time, -float(onsets[0]), from_rows=False)
    labels = [row[_STAGE] for row in rows]
    return Entries(labels, onsets, durations, np.ones(len(rows), bool), start=start)


def _header(table: Table) -> Row | None:
    return find_header(table, lambda headings: headings[: len(_HEADINGS)] == _HEADINGS)
