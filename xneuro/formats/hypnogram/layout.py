"""Which rows of a table are scores, and which of its columns hold stages and times."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from xneuro.core.errors import FormatError
from xneuro.formats.scoring.clocks import parse_clock, why_no_clock
from xneuro.formats.scoring.labels import Legend, says_stage
from xneuro.formats.scoring.tables import (
    Row,
    Table,
    column_named,
    columns_of,
    heading,
    parse_number,
)

_STAGE = ("stage", "sleepstage", "stages", "sleepstages", "hypnogram", "hypno", "score", "scores")
_LABEL = ("trialtype", "description", "label", "annotation", "event", "type", "class", "state")
_EPOCH = ("epoch", "epochs", "epochnumber", "epochno", "epochnr", "epochindex", "index", "e")
_ONSET = ("onset", "latency", "start", "starttime", "time", "elapsed", "seconds", "sec")
_DURATION = ("duration", "dur", "length")
_END = ("stop", "end", "endtime")
_HEADINGS = {*_STAGE, *_LABEL, *_EPOCH, *_ONSET, *_DURATION, *_END, "value", "clocktime", "var1"}

_UNITS = {"": 1, "s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "min": 60, "minutes": 60}
_TITLE_WORDS = (
    r"hypno|scor(?!ed)|stages|staging|subject|patient|participant|night|export|report|[:=]"
)
_NO_VALUE = r"n/?a|nan|none|null|\W.*|\w"


@dataclass(frozen=True)
class Timing:
    """A column of numbers that are times."""

    column: int
    seconds: float = 1.0
    """The seconds in one of its units."""


@dataclass(frozen=True)
class Layout:
    """The rows of scores, and their columns."""

    rows: Sequence[Row]
    stage: int
    named: bool
    """Whether a header says that the column holds stages."""
    epoch: int | None
    clock: int | None
    onset: Timing | None
    duration: Timing | None
    end: Timing | None
    doubtful: Sequence[Row]
    """Lines around bare labels that were left out, but may be epochs with unknown labels."""

    @property
    def labels(self) -> list[str]:
        return [row[self.stage] for row in self.rows]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    @property
    def is_twin(self) -> bool:
        twin_stage = re.compile(r"stage *[-\N{EN DASH}\N{EM DASH}] *\S", re.I).match
        return self.epoch is not None and any(map(twin_stage, self.labels))


def find_layout(table: Table, legend: Legend, file: object) -> Layout:
    header, rows = _body(table, legend)
    if not rows:
        raise FormatError(
            f"{file}: there are no sleep stages in it; it begins {table[0][0][:40]!r}"
        )
    if header is None:
        _refuse_epochs_across(rows, legend, file)
    numbers = columns_of(rows, parse_number)
    rising = [column for column in numbers if _rises(rows, column)]
    stage = _stage_column(header, rows, legend, numbers, rising)
    numbers = [column for column in numbers if column != stage]

    clock = next(iter(columns_of(rows, parse_clock)), None)
    epoch = column_named(header, _EPOCH)
    epoch = epoch if epoch in numbers else None
    onset, duration, end = (_timing(header, names, numbers) for names in (_ONSET, _DURATION, _END))
    unnamed = [c for c in rising if c < stage and not (header and heading(header[c]) in _HEADINGS)]
    if epoch is None and onset is None and unnamed:
        if clock is not None or _counts(rows, unnamed[0]):
            epoch = unnamed[0]
        elif header is None:
            onset = Timing(unnamed[0])
            if onset.column + 1 in numbers and onset.column + 1 < stage:
                second = Timing(onset.column + 1)
                ends = second.column in rising and not _counts(rows, second.column)
                duration, end = (None, second) if ends else (second, None)
    if clock is None and epoch is None and onset is None:
        _refuse_broken_clocks(rows, file)
    named = stage == column_named(header, _STAGE)
    bare = header is None and all(len(row.cells) == 1 for row in rows)
    doubtful = _doubtful(table, rows) if bare else []
    return Layout(rows, stage, named, epoch, clock, onset, duration, end, doubtful)


def _doubtful(table: Table, rows: Sequence[Row]) -> list[Row]:
    """The neighbours of `rows` that only their length made into a title or a footer."""
    if parse_number(rows[0][0]) is not None:
        return []
    before = [row for row in table if row.line < rows[0].line][-1:]
    after = [row for row in table if row.line > rows[-1].line][:1]
    return [row for row in before + after if not re.search(_TITLE_WORDS, " ".join(row.cells), re.I)]


def _body(table: Table, legend: Legend) -> tuple[Row | None, list[Row]]:
    """The header, and the rows below it without titles, footers and repeated headers."""
    judge = _Judge(table, legend)
    header = judge.header()
    if header is not None:
        names = [heading(cell) for cell in header.cells]
        table = [
            row
            for row in table
            if row.line > header.line
            and (row[0] != header[0] or list(map(heading, row.cells)) != names)
        ]
    start = 0 if header and judge.width == 1 else _leading(table, judge.is_prose)
    rows = table[start : len(table) - _leading(table[::-1], judge.is_prose)]
    # pandas writes this above a series with no name.
    return header, rows[1:] if len(rows) > 2 and rows[0].cells == ("", "0") else rows


class _Judge:
    """Tells the rows of scores from the others, by what most rows of the table look like."""

    def __init__(self, table: Table, legend: Legend) -> None:
        self.table, self.legend = table, legend
        sample = table[:: len(table) // 256 + 1]
        self.width = sorted(len(_filled(row)) for row in sample)[len(sample) // 2]
        self.data_first = 2 * sum(self.is_value(_filled(row)[0]) for row in sample) > len(sample)

        self.numeric = 2 * sum(parse_number(row[0]) is not None for row in sample) > len(sample)

    def is_value(self, cell: str) -> bool:
        return any(read(cell) is not None for read in (self.legend.code, parse_number, parse_clock))

    def is_data(self, row: Row) -> bool:
        return any(map(self.is_value, row.cells))

    def is_prose(self, row: Row) -> bool:
        cells = _filled(row)
        if not self.is_data(row):
            heads_numbers = self.numeric and not re.fullmatch(_NO_VALUE, cells[0], re.I)
            return self.width > 1 or heads_numbers or _reads_as_title(" ".join(cells))
        if self.is_value(cells[0]):
            return False
        # Such as "Subject:, 12".
        return (self.data_first or len(cells) != self.width) and _reads_as_title(cells[0])

    def header(self) -> Row | None:
        rows = self.table[:40]
        places = [place for place, row in enumerate(rows) if self._names_columns(row)]
        if not places:
            return None
        # A title may hold a heading's word too, but is narrower or has no data right below it.
        place = max(
            places,
            key=lambda at: (
                len(_filled(rows[at])) >= self.width,
                any(map(self.is_data, self.table[at + 1 : at + 2])),
            ),
        )
        above = sum(self.is_data(row) and not self.is_prose(row) for row in rows[:place])
        if len(_filled(rows[place])) == 1:
            # A lone word below stages is an unknown label, and must not cost the epochs above it.
            staged = sum(self._is_stage(row) for row in rows[:place])
            if staged > (column_named(rows[place], _STAGE) is not None):
                return rows[places[0]] if places[0] == 0 else None
        return rows[place] if above < 8 else None

    def _is_stage(self, row: Row) -> bool:
        return self.legend.code(row[0]) is not None or bool(re.fullmatch(r"-?\d(\.0*)?", row[0]))

    def _names_columns(self, row: Row) -> bool:
        named = any(heading(cell) in _HEADINGS for cell in row.cells)
        numeric = any(parse_number(cell) is not None for cell in row.cells)
        # YASA has a column of probabilities under each stage's name.
        return named and not numeric and (not self.is_data(row) or len(row.cells) > 4)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _leading(rows: Sequence[Row], test: Callable[[Row], bool]) -> int:
    return next((place for place, row in enumerate(rows) if not test(row)), len(rows))


def _reads_as_title(text: str) -> bool:
    if says_stage(text):
        return False
    return len(text.split()) > 2 or len(text) > 16 or bool(re.search(_TITLE_WORDS, text, re.I))


def _stage_column(
    header: Row | None, rows: Sequence[Row], legend: Legend, numbers: list[int], rising: list[int]
) -> int:
    if (named := column_named(header, _STAGE)) is not None:
        return named
    sample = rows[:: len(rows) // 2048 + 1]
    columns = range(max(len(row.cells) for row in sample))
    clocks = columns_of(rows, parse_clock)
    texts = [column for column in columns if column not in numbers and column not in clocks]
    known = {c: sum(legend.code(row[c]) is not None for row in sample) for c in texts}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    if (named := column_named(header, (*_LABEL, "value"))) is not None:
        return named
    timed = {column_named(header, names) for names in (_EPOCH, _ONSET, _DURATION, _END)}
    others = [c for c in columns if c not in {*rising, *clocks, *timed}]
    # After a time or a count, a column that is constant is a duration.
    varied = [c for c in others if len({row[c] for row in sample}) > 1 or not (rising or clocks)]
    return next(iter(varied or others[-1:] or columns[-1:]))


def _values(rows: Sequence[Row], column: int) -> list[float]:
    return [number for row in rows if (number := parse_number(row[column])) is not None]


def _rises(rows: Sequence[Row], column: int) -> bool:
    """Whether a column could count rows or time: stages repeat, and go down as well as up."""
    values = _values(rows, column)
    distinct = len(set(values))
    in_order = all(before <= after for before, after in pairwise(values))
    return distinct > 16 or (
        in_order and (distinct == len(values) > 1 or max(values, default=0) > 9)
    )


def _counts(rows: Sequence[Row], column: int) -> bool:
    """Whether a rising column numbers epochs, and not seconds."""
    values = sorted(set(_values(rows, column)))
    return all(value % 1 == 0 for value in values) and any(b - a == 1 for a, b in pairwise(values))


def _timing(header: Row | None, names: Sequence[str], numbers: Sequence[int]) -> Timing | None:
    for name in names:
        for unit, seconds in _UNITS.items():
            column = column_named(header, (name + unit, f"{name}in{unit}"))
            if column is not None and column in numbers:
                return Timing(column, seconds)
    return None


def _refuse_epochs_across(rows: Sequence[Row], legend: Legend, file: object) -> None:
    """A few columns of stages may be a few scorers. Many are epochs, written along the lines."""
    staged = columns_of(rows, re.compile(r"-?\d").fullmatch)
    staged += columns_of(rows, legend.code)
    if len(set(staged)) > (7 if len(rows) > 1 else 2):
        raise FormatError(f"{file}: it has many stages on a line; put each epoch on its own line")


def _refuse_broken_clocks(rows: Sequence[Row], file: object) -> None:
    """Without its times, a list of changes would pass for a list of epochs."""
    for column in columns_of(rows, re.compile(r".*\d:\d\d").match):
        row = next(row for row in rows if parse_clock(row[column]) is None)
        raise FormatError(f"{file}, line {row.line}: {why_no_clock(row[column])}")
