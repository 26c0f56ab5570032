"""Nox Medical Noxturnal's grid of events.

The headings and labels are in the program's language, so the layout is told by its second row,
which holds each column's unit in brackets. Stages and events share one column.
"""

import re
from collections import Counter

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.stages import MOVEMENT, N1, N2, N3, WAKE
from xneuro.formats.hypnogram.layouts.cells import rows_below
from xneuro.formats.hypnogram.model import Entries, Mask, Request, Seconds, Start
from xneuro.formats.hypnogram.sorting import label_codes
from xneuro.formats.hypnogram.spans import fits_grid
from xneuro.parsers.scoring.labels import Legend, names_sleep_event
from xneuro.parsers.tables.clocks import DAY, parse_clock
from xneuro.parsers.tables.rows import Row, Table, column_values, columns_of, parse_number
from xneuro.parsers.tables.timestamps import find_clock_columns, read_clock_times

NAME = "a Noxturnal export"

_WAKE_WORDS = (
    *("éveil", "eveil", "wach", "wakker", "vigilia", "vigília", "despierto", "acordado"),
    *("veglia", "vaken", "våken", "vågen", "vaka", "valve"),
)
_UNIT = re.compile(r"\[[^\[\]]{0,12}\]")


def recognises(table: Table, source: Source) -> bool:
    """Whether a row of units in brackets follows the header, with clock times below it."""
    units = _units_row(table)
    if units is None:
        return False
    return bool(columns_of([row for row in table if row.line > units.line], parse_clock))


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Time zero is the first epoch."""
    units = _units_row(table)
    assert units is not None
    rows = rows_below(table, units, request.file)
    clocks, date = find_clock_columns(rows, None)
    others = [column for column in range(len(units.cells)) if column not in (*clocks, date)]
    texts = [column for column in others if column not in columns_of(rows, parse_number)]
    if not clocks or not texts:
        raise FormatError(
            f"{request.file}: a column is missing. In Noxturnal, export the columns for start time "
            "and event too"
        )
    clocks = _start_before_end(rows, clocks)
    times = read_clock_times(rows, clocks[0], request.file, date)
    durations = _read_durations(rows, units, clocks)

    meanings = dict.fromkeys(_WAKE_WORDS, WAKE)
    legend = request.legend.with_defaults(meanings)
    labels = _read_labels(rows, texts, legend)
    codes = label_codes(labels, legend)
    is_wake_or_sleep = (codes >= WAKE) & (codes < MOVEMENT)
    is_stage = _find_stages(labels, is_wake_or_sleep, times.seconds, durations)

    zero = float(times.seconds[is_stage.argmax()])
    onsets = (times.seconds - zero).round(6)
    start = Start.at(times, zero)
    return Entries(labels, onsets, durations, is_stage, start=start, meanings=meanings)


def _read_labels(rows: Table, columns: list[int], legend: Legend) -> list[str]:
    """Read the column of events. Another may only repeat the stage, and is then less varied."""

    def rank(column: int) -> tuple[bool, int]:
        labels = {row[column] for row in rows}
        codes = {legend.code(label) for label in labels}
        return bool(codes & {WAKE, N1, N2, N3}), len(labels)

    best = max(columns, key=rank)
    return [row[best] for row in rows]


def _units_row(table: Table) -> Row | None:
    """The row such as `[],[],[],[s]`."""
    for row in table[1:6]:
        unit_count = sum(_UNIT.fullmatch(cell) is not None for cell in row.cells)
        if unit_count >= 3 and "[]" in row.cells:
            return row
    return None


def _start_before_end(rows: Table, clocks: list[int]) -> list[int]:
    """Order the columns of times. The user can arrange the grid's columns in any way."""
    if len(clocks) < 2:
        return clocks
    first, second = (column_values(rows, column, parse_clock) for column in clocks[:2])
    if np.mean((second - first) % DAY > DAY / 2) > 0.5:
        return [clocks[1], clocks[0]]
    return clocks


def _read_durations(rows: Table, units: Row, clocks: list[int]) -> Seconds:
    """Take the durations from the column in seconds, or else from the times of start and end."""
    if "[s]" in units.cells:
        return column_values(rows, units.cells.index("[s]"))
    if len(clocks) < 2:
        return np.full(len(rows), np.nan)
    starts, ends = (column_values(rows, column, parse_clock) for column in clocks[:2])
    return ((ends - starts) % DAY).round(6)


def _find_stages(labels: list[str], named: Mask, onsets: Seconds, durations: Seconds) -> Mask:
    """Mark the `named` stages, and the other rows that exactly fill an epoch without a stage."""
    if not named.any():
        return named
    length = Counter(durations[named].tolist()).most_common(1)[0][0]
    if not length > 0:
        return named
    offsets = onsets - onsets[named][0]
    epochs = np.rint(offsets / length)
    fills_an_epoch = fits_grid(offsets, length) & (np.abs(durations - length) < 0.01)
    free = ~np.isin(epochs, epochs[named])
    is_event = np.array([names_sleep_event(label) for label in labels])
    return named | (fills_an_epoch & free & ~is_event)
