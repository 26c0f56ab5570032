"""Lines of text as cells, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from xneuro.parsers.tables.clocks import CLOCK

MOST_COLUMNS = 256

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,3})?"
_VALUE = re.compile(rf'(?:"[^"]*"|{CLOCK}|{NUMBER})(?= |$)', re.I)
# Luna's own labels have a bar in them.
_BARRED_LABEL = re.compile(r"^\W*(wake|[a-z]+ (\d )?sleep|unscored|movement)\|\d\W*$", re.I | re.M)
_FULL_TIME = re.compile(r"\d[:.]\d\d[:.]\d\d")
_MOST_LINES_IN_A_CELL = 5
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))


def is_comment(text: str) -> bool:
    """Whether a line or a first cell is a comment.

    A spreadsheet's error, such as `#N/A`, stands for an epoch and is not a comment.
    """
    error = re.match(r"#(N/A\b|NV\b|[A-Z/0]+[!?]|##+(?![# ]))", text)
    return text.startswith(("#", "//", "% ", "```")) and not error


def split_cells(lines: list[str]) -> Iterator[Sequence[str]]:
    """Yield the cells of each line. A comment gives the one cell `#`, and a blank line none."""
    comments = [is_comment(line.strip(' \t"\ufeff')) for line in lines]
    lines = list(lines)
    for number, comment in enumerate(comments):
        if comment:
            lines[number] = ""

    # Excel states the separator on the first line.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[:1]))
    separator: str | None
    if declared:
        lines[0] = ""
        separator = declared[1]
    else:
        separator = _find_separator(lines)

    rows: Iterable[Sequence[str]]
    if separator is None or separator == " ":
        rows = _split_at_blanks([line.replace("\t", "  ").strip() for line in lines])
    else:
        rows = _split_at_separator(lines, separator)
    for comment, cells in zip(comments, rows, strict=True):
        if comment:
            yield ["#"]
        else:
            yield cells


def _split_at_separator(lines: list[str], separator: str) -> Iterator[Sequence[str]]:
    """Yield the cells of each line. A quoted cell may run over a few lines."""
    pending: list[str] = []
    for number, line in enumerate(lines, 1):
        pending.append(line)
        joined = " ".join(pending)
        quote_is_open = joined.count('"') % 2 == 1
        # One stray quote must not swallow the rows after it.
        if quote_is_open and len(pending) < _MOST_LINES_IN_A_CELL and number < len(lines):
            continue
        if len(pending) > 1 and _is_one_row(pending, separator):
            pending = [joined] + [""] * (len(pending) - 1)
        for text in pending:
            yield next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        pending = []


def _is_one_row(lines: Sequence[str], separator: str) -> bool:
    """Whether the first line opens a quoted cell that the last one closes."""
    edge = re.escape(separator)
    opens = re.search(rf'(^|{edge}) *"[^"]*$', lines[0])
    closes = re.match(rf'[^"]*" *({edge}|$)', lines[-1])
    return bool(opens and closes)


def _find_separator(lines: Sequence[str]) -> str | None:
    """Return the separator that most lines have, or None if blanks separate the columns."""
    # A tab at the end of a line separates nothing, so the lines are stripped.
    filled = [line.strip() for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"', "x", line) for line in filled[:500]]
    if not sample:
        return None
    # Commas come late, since they are also decimal marks.
    for separator in "\t;|,":
        if separator == "|" and _BARRED_LABEL.search("\n".join(sample)):
            continue
        if 2 * sum(separator in line for line in sample) >= len(sample):
            return separator
    # A short table of times may have fewer lines than the preamble above it.
    for separator in "\t;":
        if sample[-1].count(separator) >= 2 and _FULL_TIME.search(sample[-1]):
            return separator
    return None


def _split_at_blanks(lines: list[str]) -> list[list[str]]:
    """Split columns that have blanks between them, where labels have blanks in them too."""
    filled = [line for line in lines if line]
    if not filled:
        return [[] for _ in lines]
    aligned = 2 * sum("  " in line for line in filled) > len(filled)
    rows = []
    for line in lines:
        if aligned:
            parts = re.split(" {2,}", line)
        else:
            parts = [line]
        cells = []
        for part in parts:
            cells += _split_values(_strip_padding(part))
        rows.append(cells)

    widths = Counter(len(row) for row in rows if row)
    usual_width = max(widths, key=widths.__getitem__, default=0)
    for number, row in enumerate(rows):
        # A header has no values to split at, but it has a word for each column.
        if len(row) == 1 and len(row[0].split()) == usual_width:
            rows[number] = row[0].split()
    return rows


def _strip_padding(text: str) -> str:
    """Remove the separators that a spreadsheet leaves after a single cell."""
    words = text.translate(INVISIBLE).split()
    return " ".join(words).rstrip(",; ")


def _split_values(text: str) -> list[str]:
    """Return the numbers, times and quoted cells at the start of `text`, then the rest as one."""
    cells: list[str] = []
    while len(cells) < MOST_COLUMNS and (match := _VALUE.match(text)):
        cells.append(match[0])
        text = text[match.end() + 1 :]
    stage_first = re.fullmatch(rf"(w|wake|n[1-4]|r|rem|mt|\?)((?: {NUMBER})+)", text, re.I)
    if stage_first:
        return [*cells, stage_first[1], *stage_first[2].split()]
    if text:
        cells.append(text)
    return cells
