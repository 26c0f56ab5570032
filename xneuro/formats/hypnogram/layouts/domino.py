"""Somnomedics Domino's exports: `Key: value` lines, then rows with semicolons.

A sleep profile has a time and a stage in each row. A list of events has a range of times, a
duration, a label and the stage during the event; it is not a hypnogram.
"""

import re
from dataclasses import replace

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.stages import MOVEMENT, WAKE
from xneuro.formats.hypnogram.model import Entries, Request, Start
from xneuro.parsers.tables.clocks import DAY, parse_clock, seconds_since
from xneuro.parsers.tables.rows import Row, Table, column_values, heading, parse_number
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Domino export"

_SETTING = re.compile(r"([^\W\d][\w ]{1,30}):(.*)")
_TIME = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_RANGE = re.compile(rf"(.*{_TIME}) ?- ?((?:\S+ )?{_TIME})")
_MEANINGS = {
    "wach": WAKE,
    **{f"stadium {depth}": depth for depth in range(1, 5)},
    # A is an artefact.
    **dict.fromkeys(("a", "artefakt", "bewegung"), MOVEMENT),
}


def recognises(table: Table, source: Source) -> bool:
    """Whether the file begins with Domino's settings."""
    settings, _ = _split_settings(table)
    return "starttime" in settings and bool({"signalid", "signaltype"} & settings.keys())


def read(table: Table, request: Request) -> Entries:
    """Read a sleep profile, or a list of events."""
    settings, rows = _split_settings(table)
    if not rows:
        return Entries.of_items([])
    if _RANGE.fullmatch(rows[0][0]):
        return _read_events(rows, settings, request)
    times = read_clock_times(rows, 0, request.file)
    labels = [row[1] for row in rows]
    durations = np.full(len(rows), np.nan)
    start = Start.at(times, 0)
    entries = Entries(labels, times.seconds, durations, start=start, meanings=_MEANINGS)

    # A file without a rate is a list of markers.
    rate = parse_number(settings.get("rate", "").removesuffix("s").strip())
    if rate is None or rate < 0.1:
        return entries
    is_stage = np.ones(len(rows), bool)
    return replace(
        entries, durations=np.full(len(rows), rate), is_stage=is_stage, epoch_length=rate
    )


def _split_settings(table: Table) -> tuple[dict[str, str], Table]:
    """Return the settings by their `heading`, and the rows that follow them."""
    settings = {}
    body = 0
    for place, row in enumerate(table[:20]):
        setting = _SETTING.fullmatch(row.text)
        if setting:
            settings[heading(setting[1])] = setting[2].strip()
            body = place + 1
        elif row.text[0].isdigit():
            break
    return settings, table[body:]


def _read_events(rows: Table, settings: dict[str, str], request: Request) -> Entries:
    """Read rows such as `23:48:45,119-23:49:01,408; 16;Hypopnea; N1`."""
    ranges = [_split_range(row, request) for row in rows]
    times = read_clock_times(ranges, 0, request.file)
    # The file's own durations are rounded to seconds.
    starts = column_values(ranges, 0, parse_clock)
    durations = (column_values(ranges, 1, parse_clock) - starts) % DAY

    stated = parse_clock(settings["starttime"])
    first_onset = 0.0
    if stated is not None:
        first_onset = seconds_since(times.first_clock, stated, span=0)
    start = Start.at(times, -first_onset, from_rows=stated is None)
    onsets = (times.seconds + first_onset).round(6)
    labels = [row[2] or row[1] for row in rows]
    is_stage = np.zeros(len(rows), bool)
    return Entries(labels, onsets, durations.round(6), is_stage, start=start)


def _split_range(row: Row, request: Request) -> Row:
    """Return a row of two cells: the start and the end of an event."""
    match = _RANGE.fullmatch(row[0][:100])
    if match is None:
        raise FormatError(
            f"{request.file}, line {row.line}: {row[0][:60]!r} is not a range of times. "
            "Write it as hh:mm:ss-hh:mm:ss"
        )
    return Row(row.line, match.groups())
