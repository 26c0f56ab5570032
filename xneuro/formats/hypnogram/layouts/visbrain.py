"""Visbrain Sleep's two exports: a row for each bout, or a number for each second."""

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts.cells import required_seconds
from xneuro.formats.hypnogram.model import Entries, Request
from xneuro.parsers.scoring.labels import known_stage
from xneuro.parsers.tables.rows import Row, Table, heading, parse_number, read_first

NAME = "a Visbrain export"


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has the line `*Duration_sec`, or is numbers with a description file."""
    return _is_by_bout(table) or _read_description(table, source) is not None


def read(table: Table, request: Request) -> Entries:
    """Read either export."""
    if _is_by_bout(table):
        return _read_bouts(table, request)
    description = _read_description(table, request.source)
    assert description is not None
    seconds = description.pop("time")
    if not 0 < seconds < 1e6:
        raise FormatError(
            f"{request.file}: its description file gives a time of {seconds:g}. "
            "It must be the seconds for which each number stands"
        )
    meanings = {}
    for name, number in description.items():
        code = request.legend.code(name)
        if code is not None:
            meanings[number] = code
    return Entries.of_epochs([row[0] for row in table], seconds, meanings=meanings)


def _is_by_bout(table: Table) -> bool:
    return any(row[0].lower().startswith("*duration_sec") for row in table[:5])


def _split_pair(row: Row) -> Row:
    """A row as a name and a value, also where only a blank is between them."""
    name, _, value = row.text.rpartition(" ")
    return Row(row.line, (name, value))


def _read_bouts(table: Table, request: Request) -> Entries:
    """Read rows of a stage and a number. The number is the bout's end, whatever its heading."""
    last_setting = max(row.line for row in table[:8] if row[0].startswith("*"))
    rows = [_split_pair(row) for row in table if row.line > last_setting]
    rows = [row for row in rows if heading(row[0]) != "stage"]
    if rows and parse_number(rows[0][1]) is None and known_stage(rows[0][0]) is None:
        # A header in other words.
        rows = rows[1:]
    ends = required_seconds(rows, 1, request.file)
    durations = np.diff(ends, prepend=0)
    if np.any(durations < 0):
        line = rows[int(np.argmax(durations < 0))].line
        raise FormatError(
            f"{request.file}, line {line}: this bout ends before the one above it. "
            "In Visbrain's layout, each number must be the end of its bout in seconds"
        )
    labels = [row[0] for row in rows]
    return Entries(labels, ends - durations, durations, np.ones(len(rows), bool))


def _read_description(table: Table, source: Source) -> dict[str, float] | None:
    """Read `time` and the number of each stage from `NAME_description.txt`, if there is one."""
    only_numbers = all(
        len(row.cells) == 1 and parse_number(row[0]) is not None for row in table[:9]
    )
    if source.file is None or not only_numbers:
        return None
    file = source.folder.find(f"{source.file.stem}_description.txt")
    if file is None or not file.size:
        return None
    description = {}
    for row in map(_split_pair, read_first(file, list)):
        number = parse_number(row[1])
        if number is not None:
            description[row[0].lower()] = number
    names_stages = any(known_stage(name) is not None for name in description)
    if "time" not in description or not names_stages:
        return None
    return description
