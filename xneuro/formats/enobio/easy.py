"""`.easy`: a line of text for each sample, ending in a marker and a timestamp."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.model.readers import Columns, Reader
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
    Layout,
    LineIndex,
    LineReader,
    Watch,
    first_rows,
    index_lines,
)

_LAYOUT = Layout(decimal=None, keep_damaged=False)
_DEVICES = (8, 20, 32)
_OTHER_COLUMNS = {2: (0, 0), 3: (0, 1), 5: (3, 0), 6: (3, 1)}
"""How many accelerometer and extra columns there are, by the count of those that are not EEG."""
_PERIOD = 2
_EARLIEST_START = 10**11
"""A smaller timestamp is not in Unix milliseconds."""


def _notable(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The rows that have a marker, and those where the step between timestamps changes."""
    notable = np.ones(len(values), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = values[1:, 1] - values[:-1, 1]
        notable[1:-1] = (steps[1:] != steps[:-1]) | (values[1:-1, 0] != 0)
    return notable


_WATCH = Watch("easy", slice(-2, None), _notable)


def recognises(file: File) -> bool:
    rows = first_rows(file, _LAYOUT)
    named = file.name.lower().endswith(names.TEXT_ENDINGS)
    known = any(rows.shape[1] - count in _OTHER_COLUMNS for count in _DEVICES)
    if not len(rows) or not (known or (named and rows.shape[1] > 2)):
        return False
    stamps = rows[:, -1]
    if not np.all(np.isfinite(stamps)) or not _EARLIEST_START < stamps[0] < LATEST_START:
        return False
    return named or (len(rows) > 2 and 1 <= np.median(np.diff(stamps.clip(0, LATEST_START))) <= 3)


class _Samples(Reader):
    """Some neighbouring columns, with NaN in the rows of lost samples."""

    def __init__(self, table: LineReader, columns: range, any_lost: bool) -> None:
        self.table, self.first, self.any_lost = table, columns.start, any_lost
        super().__init__(table.files, (table.shape[0], len(columns)), table.dtype, table.row_bytes)
        self.block_bytes = table.block_bytes

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        chosen = self.first + np.arange(self.shape[1])[columns]
        if not self.any_lost:
            return self.table.read(start, stop, chosen)
        values = self.table.read(start, stop, np.r_[chosen, self.table.shape[1] - 2]).astype(float)
        values[values[:, -1] == LOST] = np.nan
        return values[:, :-1]

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy(self)
        part.table = self.table.narrowed(start, stop)
        return part


class _Columns(NamedTuple):
    eeg: range
    accelerometer: range
    extra: range


def open_part(file: File, folder: Folder, identifying: bool) -> Part:
    index = index_lines(file, _LAYOUT, _WATCH)
    faults = index.faults()
    info_file = folder.find(f"{names.stem(file)}.info") if file.name else None
    info = Info() if info_file is None else read_info(info_file)
    columns = _columns(index, info)
    if info_file is not None and info.number("Total number of channels") != len(columns.eeg):
        faults.append(
            f"{info_file}: this does not describe the {len(columns.eeg)} channels of "
            f"{file.name}, and is ignored"
        )
        info = Info()
    index = _without_cut_row(index, faults)
    rows, (markers, stamps) = index.noted_rows, index.noted_values.T
    runs = _runs(file, rows, stamps, faults)
    count, start = int(rows[-1]) + 1, round(stamps[0])

    if (stated := info.number("Number of records of EEG") or 0) > count:
        faults.append(f"{file}: the .info states {stated:,} samples, but there are {count:,}")
    is_lost = (markers == LOST) & (info.number("Number of packets lost") != 0)
    if lost := np.count_nonzero(is_lost):
        faults.append(f"{file}: {lost:,} samples were lost (marker {LOST}), and are NaN")
    table = LineReader(index, count)
    described = {
        "eeg": (channel_names(info.montage, len(columns.eeg)), "nV"),
        "accelerometer": (AXES, ACCELERATION),
        "extra": (["extra"], ""),
    }
    signals = {
        kind: Signal(_Samples(table, place, bool(lost)), runs, *described[kind])
        for kind, place in columns._asdict().items()
        if place
    }
    marked = np.isfinite(markers) & (markers != 0) & ~is_lost
    found = Markers(np.rint(stamps[marked]) - start, markers[marked])
    header = info.header(identifying)
    length = float(stamps[-1] - start)
    return Part(file, start, length, signals, lambda: found, info.triggers, header, faults)


def _columns(index: LineIndex, info: Info) -> _Columns:
    width = index.layout.width or 0
    if not index.rows or index.damaged > max(index.rows, 8):
        raise FormatError(f"{index.file}: this is not a table of numbers, as an .easy file is")
    for count in (*_DEVICES, info.number("Total number of channels")):
        if count and width - count in _OTHER_COLUMNS:
            axes, extra = _OTHER_COLUMNS[width - count]
            last = count + axes
            return _Columns(range(count), range(count, last), range(last, last + extra))
    raise FormatError(
        f"{index.file}: there are {width} columns, but an .easy file has 8, 20 or 32 of EEG and "
        "2, 3, 5 or 6 more. Another channel count needs the file's .info beside it"
    )


def _without_cut_row(index: LineIndex, faults: list[str]) -> LineIndex:
    """The index less its last row, if the file ends inside that row's timestamp."""
    rows, values = index.noted_rows, index.noted_values
    if not index.open_ended or len(rows) < 2 or values[-1, 1] > values[-2, 1] / 5:
        return index
    faults.append(f"{index.file}: the last row is cut short, and is left out")
    # The step changes at the row before, so that row is among those noted.
    return replace(index, noted_rows=rows[:-1], noted_values=values[:-1])


def _runs(
    file: File, rows: NDArray[np.int64], stamps: NDArray[np.float64], faults: list[str]
) -> NDArray[np.void]:
    """The clock, from rows between which the timestamps rise evenly."""
    if np.any(bad := ~((stamps > _EARLIEST_START) & (stamps < LATEST_START))):
        raise FormatError(
            f"{file}: the last column of row {rows[bad][0] + 1:,} is {stamps[bad][0]:.15g}, "
            "which is no Unix time in milliseconds"
        )
    lengths = np.diff(rows)
    stamps = np.rint(stamps).astype(np.int64)
    steps = np.diff(stamps) // lengths
    period = _PERIOD
    if rows[-1] >= 10:
        distinct, kind = np.unique(steps, return_inverse=True)
        commonest = int(distinct[np.argmax(np.bincount(kind, lengths))])
        if commonest <= 0:
            raise FormatError(
                f"{file}: the timestamps do not rise. A spreadsheet rounds them when it saves; "
                "use the original file"
            )
        # Another rate is believed only if the mean step bears it out: corrections are 1 or 3 ms.
        if lengths[steps == commonest].sum() > 0.9 * rows[-1]:
            period = commonest
    if np.any(back := steps <= 0):
        faults.append(
            f"{file}: the timestamp of row {rows[:-1][back][0] + 2:,} is not later than the one "
            "before, so time does not rise throughout"
        )
    # Each row that follows an odd step begins a run.
    odd = np.flatnonzero(steps != period)
    owner = np.repeat(odd, lengths[odd])
    nth = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    heads = np.r_[0, rows[owner] + nth]
    firsts = np.r_[0, stamps[owner] + nth * steps[owner] - stamps[0]]
    return runs_of(firsts, np.diff(heads, append=rows[-1] + 1), period)
