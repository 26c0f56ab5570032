"""Lines of text as cells, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from xneuro.formats.scoring.clocks import CLOCK

MOST_COLUMNS = 256

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,3})?"
_VALUE = re.compile(rf'(?:"[^"]*"|{CLOCK}|{NUMBER})(?= |$)', re.I)
# Luna's own labels have a bar in them.
_BARRED_LABEL = re.compile(r"^\W*(wake|[a-z]+ (\d )?sleep|unscored|movement)\|\d\W*$", re.I | re.M)
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))


def is_comment(text: str) -> bool:
    """A spreadsheet's error, such as `#N/A`, takes up an epoch and is no comment."""
    error = re.match(r"#(N/A\b|NV\b|[A-Z/0]+[!?]|##+(?![# ]))", text)
    return text.startswith(("#", "//", "% ", "```")) and not error


def split_cells(lines: list[str]) -> Iterator[Sequence[str]]:
    """The cells of each line. A cell in quotes may run over several."""
    lines = ["" if is_comment(line.strip(' \t"\ufeff')) else line for line in lines]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    if separator in (None, " "):
        yield from _split_at_blanks([line.replace("\t", "  ").strip() for line in lines])
        return
    # One stray quote must not swallow the rows after it.
    pending: list[str] = []
    for line in [*lines, None]:
        pending += [] if line is None else [line]
        text = " ".join(pending)
        if text.count('"') % 2 == 0 or len(pending) > 4 or line is None:
            whole = len(pending) > 1 and _is_one_row(pending, separator)
            parts = [text, *[""] * (len(pending) - 1)] if whole else pending
            for part in parts:
                yield next(csv.reader([part], delimiter=separator, skipinitialspace=True), [])
            pending = []


def _is_one_row(lines: Sequence[str], separator: str) -> bool:
    """Whether the first line opens a quoted cell that the last one closes."""
    edge = re.escape(separator)
    opens = re.search(rf'(^|{edge}) *"[^"]*$', lines[0])
    return bool(opens and re.match(rf'[^"]*" *({edge}|$)', lines[-1]))


def _separator(lines: Sequence[str]) -> str | None:
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines if line.strip()][:500]
    # Commas come late, since they are also decimal marks.
    for separator in "\t;|,":
        if separator == "|" and _BARRED_LABEL.search("\n".join(sample)):
            continue
        # A tab at the end of a line separates nothing.
        if 2 * sum(separator in line.strip() for line in sample) >= max(len(sample), 1):
            return separator
    return None


def _split_at_blanks(lines: list[str]) -> list[list[str]]:
    """Columns with blanks between them, where labels have blanks in them too."""
    filled = [line for line in lines if line]
    aligned = 2 * sum("  " in line for line in filled) > len(filled)
    rows = [
        [
            cell
            for part in (re.split(" {2,}", line) if aligned else [line])
            for cell in _peeled(_unpadded(part))
        ]
        for line in lines
    ]
    width = Counter(len(row) for row in rows if row).most_common(1)[0][0] if filled else 0
    return [
        row[0].split() if width > 1 and len(row) == 1 and len(row[0].split()) == width else row
        for row in rows
    ]


def _unpadded(text: str) -> str:
    """Without the separators that a spreadsheet leaves after a lone cell."""
    return " ".join(text.translate(INVISIBLE).split()).rstrip(",; ")


def _peeled(text: str) -> list[str]:
    """The numbers, times and quoted cells that `text` begins with, and the rest as one cell."""
    cells: list[str] = []
    while len(cells) < MOST_COLUMNS and (match := _VALUE.match(text)):
        cells.append(match[0])
        text = text[match.end() + 1 :]
    if short := re.fullmatch(rf"(w|wake|n[1-4]|r|rem|mt|\?)((?: {NUMBER})+)", text, re.I):
        return [*cells, short[1], *short[2].split()]
    return [*cells, text] if text else cells
