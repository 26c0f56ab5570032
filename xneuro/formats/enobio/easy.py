"""`.easy`: a line of text for each sample, ending in a marker and a timestamp.

Opening scans the text once. It keeps only the rows that have a marker, and those where the step
between timestamps changes. Between two kept rows the timestamps increase evenly, so these few rows
give the exact time of every sample.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.model.readers import Columns, Reader, as_slice
from xneuro.formats.enobio import names
from xneuro.formats.enobio.info import Info, read_info
from xneuro.formats.enobio.part import (
    ACCELERATION,
    AXES,
    LATEST_START,
    LOST,
    Markers,
    Part,
    Signal,
    channel_names,
    runs_of,
)
from xneuro.parsers.numeric_text.lines import (
    LineIndex,
    LineReader,
    RowsToKeep,
    TableFormat,
    first_rows,
    index_lines,
)

_TABLE_FORMAT = TableFormat(decimal=None, keep_damaged=False)
_DEVICES = (8, 20, 32)
_OTHER_COLUMNS = {2: (0, 0), 3: (0, 1), 5: (3, 0), 6: (3, 1)}
"""How many accelerometer and extra columns there are, by the count of those that are not EEG."""
_PERIOD = 2
_EARLIEST_START = 10**11
"""A smaller timestamp is not in Unix milliseconds."""


def _find_notable_rows(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The rows that have a marker, and those where the step between timestamps changes."""
    markers, stamps = values.T
    notable = np.ones(len(values), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(stamps)
        step_changes = steps[1:] != steps[:-1]
        notable[1:-1] = step_changes | (markers[1:-1] != 0)
    return notable


_ROWS_TO_KEEP = RowsToKeep("easy", slice(-2, None), _find_notable_rows)


def recognises(file: File) -> bool:
    """Whether the first lines are rows of numbers that end in a Unix time in milliseconds."""
    rows = first_rows(file, _TABLE_FORMAT)
    width = rows.shape[1]
    has_our_name = file.name.lower().endswith(names.TEXT_ENDINGS)
    has_known_width = any(width - count in _OTHER_COLUMNS for count in _DEVICES)
    width_fits = has_known_width or (has_our_name and width > 2)
    if not len(rows) or not width_fits:
        return False
    stamps = rows[:, -1]
    if not np.all(np.isfinite(stamps)) or not _EARLIEST_START < stamps[0] < LATEST_START:
        return False
    if has_our_name:
        return True
    steps = np.diff(stamps.clip(0, LATEST_START))
    return len(rows) > 2 and bool(1 <= np.median(steps) <= 3)


class _SampleReader(Reader):
    """Some neighbouring columns, with NaN in the rows of lost samples."""

    def __init__(self, table: LineReader, columns: range, any_lost: bool) -> None:
        self.table = table
        self.first = columns.start
        self.any_lost = any_lost
        shape = (table.shape[0], len(columns))
        super().__init__(table.files, shape, table.dtype, table.row_bytes)
        self.block_bytes = table.block_bytes
        self.column_major = table.column_major

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        chosen = self.first + np.arange(self.shape[1])[columns]
        if not self.any_lost:
            return self.table.read(start, stop, as_slice(chosen))
        marker_column = self.table.shape[1] - 2
        with_marker = np.r_[chosen, marker_column]
        values = self.table.read(start, stop, with_marker).astype(float)
        is_lost = values[:, -1] == LOST
        values[is_lost] = np.nan
        return values[:, :-1]

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy(self)
        part.table = self.table.narrowed(start, stop)
        return part


class _Columns(NamedTuple):
    """The columns of the table that belong to each signal."""

    eeg: range
    accelerometer: range
    extra: range


def open_part(file: File, folder: Folder, identifying: bool) -> Part:
    """Index an `.easy`, with the names and triggers of the `.info` beside it."""
    index = index_lines(file, _TABLE_FORMAT, _ROWS_TO_KEEP)
    faults = index.faults()
    info_file = None
    if file.name:
        info_file = folder.find(f"{names.stem(file)}.info")
    info = Info()
    if info_file is not None:
        info = read_info(info_file)
    columns = _find_columns(index, info)
    if info_file is not None and info.number("Total number of channels") != len(columns.eeg):
        faults.append(
            f"{info_file}: this does not describe the {len(columns.eeg)} channels of "
            f"{file.name}, and is ignored"
        )
        info = Info()
    index = _drop_cut_row(index, faults)
    rows = index.noted_rows
    markers, stamps = index.noted_values.T
    runs = _build_runs(file, rows, stamps, faults)
    count = int(rows[-1]) + 1
    start = round(stamps[0])

    stated = info.number("Number of records of EEG") or 0
    if stated > count:
        faults.append(f"{file}: the .info states {stated:,} samples, but there are {count:,}")
    is_lost = (markers == LOST) & (info.number("Number of packets lost") != 0)
    lost = np.count_nonzero(is_lost)
    if lost:
        faults.append(f"{file}: {lost:,} samples were lost (marker {LOST}), and are NaN")
    table = LineReader(index, count)
    described = {
        "eeg": (channel_names(info.montage, len(columns.eeg)), "nV"),
        "accelerometer": (AXES, ACCELERATION),
        "extra": (["extra"], ""),
    }
    signals = {}
    for kind, own_columns in columns._asdict().items():
        if own_columns:
            reader = _SampleReader(table, own_columns, any_lost=bool(lost))
            signals[kind] = Signal(reader, runs, *described[kind])
    marked = np.isfinite(markers) & (markers != 0) & ~is_lost
    found = Markers(np.rint(stamps[marked]) - start, markers[marked])
    header = info.header(identifying)
    length = float(stamps[-1] - start)
    return Part(file, start, length, signals, lambda: found, info.triggers, header, faults)


def _find_columns(index: LineIndex, info: Info) -> _Columns:
    """Which columns hold what. Only their number tells, since an `.easy` has no heading."""
    width = index.layout.width or 0
    if not index.rows or index.damaged > max(index.rows, 8):
        raise FormatError(f"{index.file}: this is not a table of numbers, as an .easy file is")
    for count in (*_DEVICES, info.number("Total number of channels")):
        if count and width - count in _OTHER_COLUMNS:
            axes, extra = _OTHER_COLUMNS[width - count]
            axes_stop = count + axes
            return _Columns(
                eeg=range(count),
                accelerometer=range(count, axes_stop),
                extra=range(axes_stop, axes_stop + extra),
            )
    raise FormatError(
        f"{index.file}: there are {width} columns, but an .easy file has 8, 20 or 32 of EEG and "
        "2, 3, 5 or 6 more. Another channel count needs the file's .info beside it"
    )


def _drop_cut_row(index: LineIndex, faults: list[str]) -> LineIndex:
    """The index less its last row, if the file ends inside that row's timestamp."""
    rows = index.noted_rows
    values = index.noted_values
    if not index.open_ended or len(rows) < 2:
        return index
    # A timestamp that has lost a digit is about a tenth of the one before.
    if values[-1, 1] > values[-2, 1] / 5:
        return index
    faults.append(f"{index.file}: the last row is cut short, and is left out")
    # The step changes at the row before, so that row is among those noted.
    return replace(index, noted_rows=rows[:-1], noted_values=values[:-1])


def _build_runs(
    file: File, rows: NDArray[np.int64], stamps: NDArray[np.float64], faults: list[str]
) -> NDArray[np.void]:
    """The runs of the clock, from rows between which the timestamps increase evenly."""
    invalid = ~((stamps > _EARLIEST_START) & (stamps < LATEST_START))
    if invalid.any():
        raise FormatError(
            f"{file}: the last column of row {rows[invalid][0] + 1:,} is "
            f"{stamps[invalid][0]:.15g}, which is not a Unix time in milliseconds"
        )
    milliseconds = np.rint(stamps).astype(np.int64)
    lengths = np.diff(rows)
    steps = np.diff(milliseconds) // lengths
    period = _find_period(file, steps, lengths)
    backward = steps <= 0
    if backward.any():
        row_before = rows[:-1][backward][0]
        faults.append(
            f"{file}: the timestamp of row {row_before + 2:,} is not later than the "
            "one before, so `time` does not always increase."
        )

    # Each row that follows an unusual step begins a run. A stretch can repeat such a step.
    unusual = np.flatnonzero(steps != period)
    stretch = np.repeat(unusual, lengths[unusual])
    steps_taken = np.arange(len(stretch)) - np.searchsorted(stretch, stretch) + 1
    first_rows_of_runs = np.r_[0, rows[stretch] + steps_taken]
    stamps_of_runs = milliseconds[stretch] + steps_taken * steps[stretch]
    starts = np.r_[0, stamps_of_runs - milliseconds[0]]
    sizes = np.diff(first_rows_of_runs, append=rows[-1] + 1)
    return runs_of(starts, sizes, period)


def _find_period(file: File, steps: NDArray[np.int64], lengths: NDArray[np.int64]) -> int:
    """The milliseconds between samples. Each of `steps` is taken `lengths` times in a row."""
    total = lengths.sum()
    if total < 10:
        return _PERIOD
    distinct, which = np.unique(steps, return_inverse=True)
    counts = np.bincount(which, lengths)
    commonest = int(distinct[counts.argmax()])
    if commonest <= 0:
        raise FormatError(
            f"{file}: the timestamps do not increase. A spreadsheet rounds them when it saves. "
            "Use the original file"
        )
    # NIC corrects its clock with steps of 1 or 3 ms, so another rate must hold almost throughout.
    if counts.max() > 0.9 * total:
        return commonest
    return _PERIOD
