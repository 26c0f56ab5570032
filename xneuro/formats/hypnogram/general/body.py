"""Which row of a table is its header, and which rows are data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from xneuro.parsers.scoring.labels import Legend, says_stage
from xneuro.parsers.tables.clocks import parse_clock
from xneuro.parsers.tables.headings import USUAL_HEADINGS, content_of
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_named,
    columns_of,
    heading,
    parse_number,
    sample_rows,
)

_HEADINGS = {name for names in USUAL_HEADINGS.values() for name in names}
_HEADINGS |= {"value", "clocktime", "var1"}
_TITLE_WORDS = re.compile(
    r"hypno|scor(?!ed)|stages|staging|subject|patient|participant|night|export|report|epochs|[:=]",
    re.I,
)
_NO_VALUE = re.compile(r"n/?a|nan|none|null|\W.*|\w", re.I)
_HALF_DAY = re.compile(r"[ap]\.?m\.?", re.I)
_MOST_TITLE_ROWS = 40


@dataclass(frozen=True)
class Body:
    """The data of a table, without titles, footers and repeated headers."""

    header: Row | None
    rows: Table
    doubtful: Sequence[Row]
    """Lines around bare labels that were left out, but may be epochs with unknown labels."""
    skipped: Sequence[Row]
    """The lines that were taken for titles and footers."""

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def name_of(self, column: int) -> str:
        """How a message names a column: by its heading, or else by its number from 1."""
        if self.header is not None and self.header[column]:
            return repr(self.header[column][:40])
        return str(column + self.rows[0].margin + 1)


def find_body(table: Table, legend: Legend) -> Body:
    """Find the header and the rows of data. There may be no rows."""
    judge = _RowJudge(table, legend)
    header = judge.find_header()
    rows = table
    if header is not None:
        rows = [row for row in table if row.line > header.line and not _repeats(row, header)]

    titles = 0
    if header is None or judge.width > 1:
        titles = _count_leading(rows, judge.is_prose)
    footers = _count_leading(rows[::-1], judge.is_prose)
    if header is None and titles and judge.could_be_header(rows[titles - 1]):
        header = rows[titles - 1]
    skipped = rows[:titles] + rows[len(rows) - footers :]
    rows = _join_half_days(rows[titles : len(rows) - footers])
    # pandas writes this above a series with no name.
    if len(rows) > 2 and rows[0].cells == ("", "0"):
        rows = rows[1:]

    bare_labels = header is None and rows and all(len(row.cells) == 1 for row in rows)
    doubtful = []
    if bare_labels:
        doubtful = _find_doubtful(table, rows)
    return Body(header, rows, doubtful, skipped)


def _join_half_days(rows: Table) -> Table:
    """Where AM and PM have a column of their own, add them to the times before them."""
    for column in columns_of(rows, _HALF_DAY.fullmatch):
        if column - 1 not in columns_of(rows, parse_clock):
            continue
        joined = []
        for row in rows:
            cells = list(row.cells)
            if _HALF_DAY.fullmatch(row[column]):
                cells[column - 1] += f" {row[column]}"
            joined.append(replace(row, cells=tuple(cells)))
        rows = joined
    return rows


def _repeats(row: Row, header: Row) -> bool:
    """Whether a row is the header again, as on each page of a report."""
    if row[0] != header[0]:
        return False
    return list(map(heading, row.cells)) == list(map(heading, header.cells))


def _find_doubtful(table: Table, rows: Table) -> list[Row]:
    """The neighbours of `rows` that only their length made into a title or a footer."""
    if parse_number(rows[0][0]) is not None:
        return []
    above = [row for row in table if row.line < rows[0].line]
    below = [row for row in table if row.line > rows[-1].line]
    neighbours = above[-1:] + below[:1]
    return [row for row in neighbours if not _TITLE_WORDS.search(row.text)]


def _count_leading(rows: Table, test: Callable[[Row], bool]) -> int:
    """How many rows pass the test before the first that fails it."""
    for place, row in enumerate(rows):
        if not test(row):
            return place
    return len(rows)


def _reads_as_title(text: str) -> bool:
    """Whether text is too long for a label, or has a word that titles have."""
    if says_stage(text):
        return False
    return len(text.split()) > 2 or len(text) > 16 or bool(_TITLE_WORDS.search(text))


class _RowJudge:
    """Tells the rows of data from the others, by what most rows of the table look like."""

    def __init__(self, table: Table, legend: Legend) -> None:
        self.table = table
        self.legend = legend
        sample = sample_rows(table)
        widths = sorted(len(row.filled) for row in sample)
        self.width = widths[len(sample) // 2]
        values_first = sum(self.is_value(row.filled[0]) for row in sample)
        self.begin_with_values = 2 * values_first > len(sample)
        numbers_first = sum(parse_number(row[0]) is not None for row in sample)
        self.begin_with_numbers = 2 * numbers_first > len(sample)

    def is_value(self, cell: str) -> bool:
        """Whether a cell is a stage, a number or a clock time."""
        parsers = (self.legend.code, parse_number, parse_clock)
        return any(parse(cell) is not None for parse in parsers)

    def is_data(self, row: Row) -> bool:
        """Whether any cell of a row is a stage, a number or a clock time."""
        # "No" is a label for an epoch without a stage, but also a heading for numbers.
        if self.width > 1 and heading(row[0]) == "no":
            cells = row.cells[1:]
        else:
            cells = row.cells
        return any(map(self.is_value, cells))

    def is_prose(self, row: Row) -> bool:
        """Whether a row at the top or the bottom is a title or a footer."""
        first = row.filled[0]
        if not self.is_data(row):
            heads_numbers = self.begin_with_numbers and not _NO_VALUE.fullmatch(first)
            return self.width > 1 or heads_numbers or _reads_as_title(row.text)
        if self.is_value(first):
            return False
        # Such as "Subject:, 12".
        unlike_data = self.begin_with_values or len(row.filled) != self.width
        return unlike_data and _reads_as_title(first)

    def could_be_header(self, row: Row) -> bool:
        """Whether a row of unknown words has one for each column."""
        if self.width == 1:
            return self.begin_with_numbers and len(row.cells) == 1
        return len(row.cells) >= self.width and not self.is_data(row)

    def find_header(self) -> Row | None:
        """The row that has known headings, if there is one near the top."""
        rows = self.table[:_MOST_TITLE_ROWS]
        places = [place for place, row in enumerate(rows) if self._names_columns(row)]
        if not places:
            return None
        place = max(places, key=self._rank_as_header)
        if len(rows[place].filled) == 1:
            # A lone word below stages is an unknown label, and must not cost the epochs above it.
            stages_above = sum(self._is_stage(row) for row in rows[:place])
            allowed = int(column_named(rows[place], USUAL_HEADINGS["stage"]) is not None)
            if stages_above > allowed:
                if places[0] == 0:
                    return rows[0]
                return None
        data_above = sum(self.is_data(row) and not self.is_prose(row) for row in rows[:place])
        if data_above >= 8:
            return None
        return rows[place]

    def _rank_as_header(self, place: int) -> tuple[bool, bool]:
        """A title may hold a heading's word too, but is narrower or has no data right below it."""
        wide_enough = len(self.table[place].filled) >= self.width
        data_below = any(map(self.is_data, self.table[place + 1 : place + 2]))
        return wide_enough, data_below

    def _is_stage(self, row: Row) -> bool:
        return self.legend.code(row[0]) is not None or bool(re.fullmatch(r"-?\d(\.0*)?", row[0]))

    def _names_columns(self, row: Row) -> bool:
        """Whether a row has a known heading, and no values."""
        for parse in (parse_number, parse_clock):
            if any(parse(cell) is not None for cell in row.cells):
                return False
        usual = sum(heading(cell) in _HEADINGS for cell in row.cells)
        if self.is_data(row):
            # YASA has a column of probabilities under each stage's name. "stage2" may be a heading.
            return usual > 1 or (usual == 1 and len(row.cells) > 4)
        return usual > 0 or sum(content_of(cell) is not None for cell in row.cells) >= 2
