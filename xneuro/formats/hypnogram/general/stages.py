"""Which column of a table holds the stages, and which others could."""

import re
from collections.abc import Collection, Sequence
from numbers import Integral

from xneuro.core.errors import FormatError
from xneuro.core.model.stages import MOVEMENT
from xneuro.formats.hypnogram.general.body import Body
from xneuro.formats.hypnogram.general.times import increases
from xneuro.parsers.scoring.labels import Legend
from xneuro.parsers.tables.headings import USUAL_HEADINGS, columns_headed, content_of
from xneuro.parsers.tables.rows import (
    Row,
    column_named,
    columns_of,
    heading,
    parse_number,
    sample_rows,
)

_SMALL_INTEGER = re.compile(r"-?\d(\.0*)?")
_SAMPLE_SIZE = 2048
_MOST_SCORERS = 7
_SCORER = re.compile(r"manual|auto|scor|rater|expert|consensus|pred|truth|human", re.I)
_NOT_STAGES = re.compile(r"posi|posture|body|arous|artefact|artifact|quality|light|cycle", re.I)


def checked_column(column: object) -> str | int | None:
    """Check the `column` option."""
    if column is None or isinstance(column, str):
        return column
    if isinstance(column, Integral) and not isinstance(column, bool) and int(column) >= 1:
        return int(column)
    raise ValueError(f"column must be a heading, or a number from 1, not {column!r}")


def find_chosen_column(body: Body, choice: str | int, file: object) -> int:
    """The column that the user chose, by its heading or by its number from 1."""
    headings: tuple[str, ...] = ()
    if body.header:
        headings = body.header.cells
    if isinstance(choice, str):
        if choice in headings:
            return headings.index(choice)
        column = column_named(body.header, [heading(choice)])
        if column is not None:
            return column
    if str(choice).isdecimal():
        column = int(choice) - 1 - body.rows[0].margin
        if 0 <= column < body.width:
            return column
    names = ", ".join(body.name_of(column) for column in range(body.width))
    raise FormatError(f"{file}: there is no column {choice!r}. Pass column= as one of: {names}")


def find_stage_column(body: Body, legend: Legend, clocks: Collection[int], file: object) -> int:
    """The column that most likely holds the stages."""
    sample = sample_rows(body.rows, _SAMPLE_SIZE)
    numeric = columns_of(body.rows, parse_number)
    texts = [column for column in range(body.width) if column not in (*numeric, *clocks)]
    evidence = {column: _count_stages(sample, column, legend) for column in texts}
    if body.header is None:
        _refuse_epochs_across(body.rows, legend, file)

    named = column_named(body.header, USUAL_HEADINGS["stage"])
    if named is not None:
        return named
    best = max(evidence, key=evidence.__getitem__, default=None)
    if best is not None and evidence[best][0]:
        return best
    for column in columns_headed(body.header, "stage"):
        if not increases(body.rows, column) and column not in clocks:
            return column
    # Labels such as L and R may be body positions, so a column of codes comes before them.
    has_codes = any(
        _looks_like_codes(sample, column) and not _is_headed_otherwise(body, column)
        for column in numeric
    )
    has_labels = best is not None and evidence[best][1] and not _is_headed_otherwise(body, best)
    if best is not None and has_labels and not has_codes:
        return best
    named = column_named(body.header, (*USUAL_HEADINGS["label"], "value"))
    if named is not None:
        return named
    return _choose_by_elimination(body, sample, numeric, clocks)


def find_rivals(body: Body, stage: int, legend: Legend) -> list[int]:
    """The other columns that could be the stages, and would give other scores."""
    sample = sample_rows(body.rows, _SAMPLE_SIZE)
    headed = columns_headed(body.header, "stage")
    # A column of numbers with no telling heading is a rival only if the chosen one is a guess too.
    stage_words, _ = _count_stages(sample, stage, legend)
    stage_is_numeric = stage in columns_of(sample, parse_number)
    stage_is_a_guess = stage not in headed and not stage_words and stage_is_numeric
    rivals = []
    for column in range(body.width):
        if column == stage or _says_the_same(sample, stage, column, legend):
            continue
        is_numeric = column in columns_of(sample, parse_number)
        if is_numeric:
            open_to_it = stage_is_a_guess and not _is_headed_otherwise(body, column)
            is_named = column in headed or _names_a_scorer(body, column)
            could_be = (is_named or open_to_it) and _looks_like_codes(sample, column)
        else:
            words, _ = _count_stages(sample, column, legend)
            could_be = words > len(sample) / 4
        if could_be:
            rivals.append(column)
    return rivals


def _count_stages(rows: Sequence[Row], column: int, legend: Legend) -> tuple[int, int]:
    """Count the cells that are wake or sleep, and those that are any known label.

    A column of body positions has L and R too, so R counts only beside other stages.
    """
    labels = [row[column] for row in rows]
    codes = {label: legend.code(label) for label in set(labels)}
    known = {label for label, code in codes.items() if code is not None}
    telling = {label for label, code in codes.items() if code is not None and code < MOVEMENT}
    if {label.lower() for label in telling} == {"r"}:
        telling = set()
    return sum(label in telling for label in labels), sum(label in known for label in labels)


def _is_headed_otherwise(body: Body, column: int) -> bool:
    """Whether a column's heading says that it holds something other than stages."""
    if body.header is None:
        return False
    text = body.header[column]
    return content_of(text) not in (None, "stage", "label") or bool(_NOT_STAGES.search(text))


def _names_a_scorer(body: Body, column: int) -> bool:
    """Whether a column's heading is like "Manual" or "Scorer 2"."""
    if body.header is None or _is_headed_otherwise(body, column):
        return False
    return _SCORER.search(body.header[column]) is not None


def _looks_like_codes(rows: Sequence[Row], column: int) -> bool:
    """Whether a column holds a few small integers, more than flags do."""
    values = {row[column] for row in rows} - {"", "n/a"}
    small = all(_SMALL_INTEGER.fullmatch(value) for value in values)
    return small and len(values) > 2 and not increases(rows, column)


def _says_the_same(rows: Sequence[Row], first: int, second: int, legend: Legend) -> bool:
    """Whether two columns give the same stages, perhaps one as words and one as numbers."""
    pairs = {(row[first], row[second]) for row in rows}
    codes = [(legend.code(one), legend.code(other)) for one, other in pairs]
    both_known = [(one, other) for one, other in codes if one is not None and other is not None]
    if both_known:
        return all(one == other for one, other in both_known)
    if all(parse_number(cell) is not None for pair in pairs for cell in pair):
        return all(parse_number(one) == parse_number(other) for one, other in pairs)
    return len(pairs) == len({one for one, _ in pairs})


def _choose_by_elimination(
    body: Body, sample: Sequence[Row], numeric: Collection[int], clocks: Collection[int]
) -> int:
    """The first column that is not a time, a count or a constant."""
    timed = [column for column in numeric if increases(body.rows, column)] + list(clocks)
    others = [column for column in range(body.width) if column not in timed]
    others = [column for column in others if not _is_headed_otherwise(body, column)]
    if not others:
        return body.width - 1
    if not timed and body.header is None and others[0] in numeric:
        return others[0]
    # After a time or a count, a column that is constant is a duration.
    varied = [column for column in others if len({row[column] for row in sample}) > 1]
    small = [column for column in varied if _looks_like_codes(sample, column)]
    return (small or varied or others[-1:])[0]


def _refuse_epochs_across(rows: Sequence[Row], legend: Legend, file: object) -> None:
    """Refuse a table whose epochs are written along its lines, and not down a column.

    A few columns of stages are accepted, since they may be those of a few scorers.
    """
    staged = set(columns_of(rows, legend.code))
    if legend.given:
        staged -= set(columns_of(rows, parse_number))
    # Beside a column of stage names, digits are other measures.
    if not staged:
        staged = set(columns_of(rows, re.compile(r"-?\d").fullmatch))
    if len(rows) > 1:
        most = _MOST_SCORERS
    else:
        most = 2
    if len(staged) > most:
        raise FormatError(
            f"{file}: it has many stages on a line. Put each epoch on its own line, "
            "or choose one column with column="
        )
