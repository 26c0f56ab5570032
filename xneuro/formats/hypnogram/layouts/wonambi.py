"""Wonambi's export of stages: a time of day, start and end in seconds, and the stage."""

import numpy as np

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import (
    find_fixed_header,
    required_seconds,
    rows_below_headings,
)
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.parsers.tables.rows import Table
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Wonambi export"

_HEADINGS = ["clockstarttime", "start", "end", "stage"]
_CLOCK, _START, _END, _STAGE = range(4)


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has Wonambi's header."""
    return find_fixed_header(table, _HEADINGS) is not None


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Each is an epoch."""
    rows = rows_below_headings(table, _HEADINGS, request.file)
    onsets = required_seconds(rows, _START, request.file)
    durations = required_seconds(rows, _END, request.file) - onsets
    first_time = read_clock_times(rows[:1], _CLOCK, request.file)
    start = Start.at(first_time, -float(onsets[0]), from_rows=False)
    labels = [row[_STAGE] for row in rows]
    return Entries(labels, onsets, durations, np.ones(len(rows), bool), start=start)
