"""Polyman's text export of EDF+ annotations, as in PhysioNet's HMC database."""

from dataclasses import replace

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import find_header, required_seconds, rows_below
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.formats.hypnogram.spans import annotation_entries
from xneuro.parsers.tables.rows import Row, Table, column_values
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Polyman export"

_HEADINGS = ["date", "time", "recordingonset", "duration", "annotation"]
_DATE, _TIME, _ONSET, _DURATION, _ANNOTATION, _CHANNEL = range(6)


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has Polyman's header."""
    return _header(table) is not None


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Their onsets count from the start of the recording."""
    header = _header(table)
    assert header is not None
    rows = rows_below(table, header, request.file)
    onsets = required_seconds(rows, _ONSET, request.file)
    durations = column_values(rows, _DURATION)
    first_time = read_clock_times(rows[:1], _TIME, request.file)
    start = Start.at(first_time, -float(onsets[0]), from_rows=False)
    labels = [row[_ANNOTATION] for row in rows]
    entries = annotation_entries(labels, onsets, durations, request.legend, start)
    return replace(entries, channels=[row[_CHANNEL] for row in rows])


def _header(table: Table) -> Row | None:
    return find_header(table, lambda headings: headings[: len(_HEADINGS)] == _HEADINGS)
