"""What the heading of a column says about its content and its unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from xneuro.parsers.tables.clocks import parse_elapsed
from xneuro.parsers.tables.rows import Row, column_values, heading

# The usual headings for each kind of content, best first, as `rows.heading` spells them.
USUAL_HEADINGS = {
    "stage": (
        *("stage", "sleepstage", "stages", "sleepstages"),
        *("hypnogram", "hypno", "score", "scores"),
    ),
    "label": ("trialtype", "description", "label", "annotation", "event", "type", "class", "state"),
    "epoch": ("epoch", "epochs", "epochnumber", "epochno", "epochnr", "epochindex", "index", "e"),
    "onset": ("onset", "latency", "start", "starttime", "time", "elapsed", "seconds", "sec"),
    "duration": ("duration", "dur", "length"),
    "end": ("stop", "end", "endtime"),
}

# Words that give away the content of a longer heading. The first pattern that matches decides.
_KEYWORDS = {
    "sample": r"sample|\bframes?\b|\bpoints?\b",
    "duration": r"\b(dur|duration|length|dauer|durée)\b",
    "stage": r"stag(e|ing)|stadium|\bstade\b|hypno|^sleep$",
    "end epoch": r"\b(end|stop|last) epoch$|^epoch (end|stop)$",
    "epoch": r"^(start |first )?epoch( (num|number|no|nr|id|idx|index))?$",
    "end": r"\b(end|stop|ende|fin)\b",
    "onset": r"\b(onset|start|begin|time|timestamp|elapsed|latency|seconds|secs?|zeit)\b|^t( s)?$",
    "label": r"\b(events?|labels?|annotations?|comments?|notes?|name|text|marker)\b",
    "date": r"\b(date|datum|day)\b",
}

_ELAPSED = re.compile(r"elapsed|\brel(ative|\b)|(from|since).?start|(?<!h:)mm:ss", re.I)

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hours"), 3600.0),
}


@dataclass(frozen=True)
class TimeColumn:
    """A column of onsets, ends or durations."""

    column: int
    unit: float = 1.0
    """The seconds in one of its units."""
    has_colons: bool = False
    """Whether it is written as `h:mm:ss`, and not as a number."""

    def seconds(self, rows: list[Row]) -> NDArray[np.float64]:
        """Its value in each row, or NaN."""
        if self.has_colons:
            return column_values(rows, self.column, parse_elapsed)
        with np.errstate(over="ignore"):
            return column_values(rows, self.column) * self.unit


@lru_cache(maxsize=1024)
def content_of(text: str) -> str | None:
    """What a column with this heading holds: "stage", "onset", "duration" and so on, or None."""
    name = heading(text)
    for content, names in USUAL_HEADINGS.items():
        if name in names:
            return content
    if is_unit_name(text) and len(name) > 1:
        return "onset"
    if len(text) > 64:
        return None
    words = " ".join(_words(text))
    for content, pattern in _KEYWORDS.items():
        if re.search(pattern, words):
            return content
    return None


def is_unit_name(text: str) -> bool:
    """Whether a heading is only the name of a unit of time, such as "Minutes"."""
    # HR is the heart rate.
    return heading(text) in _UNITS.keys() - {"hr"}


def says_elapsed(text: str) -> bool:
    """Whether a heading says that times like `1:05:30` count from the start."""
    return _ELAPSED.search(text) is not None


def stated_unit(text: str) -> float | None:
    """The seconds in the unit that a heading ends with, as in "Onset (ms)", or None."""
    words = _words(text)
    if not words:
        return None
    return _UNITS.get(words[-1])


def columns_headed(header: Row | None, content: str) -> list[int]:
    """The columns whose headings announce this content. The most usual headings come first."""
    if header is None:
        return []
    columns = [column for column, text in enumerate(header.cells) if content_of(text) == content]
    usual = USUAL_HEADINGS.get(content, ())

    def rank(column: int) -> int:
        name = heading(header[column])
        if name in usual:
            return usual.index(name)
        return len(usual)

    return sorted(columns, key=rank)


def usual_time_column(
    header: Row | None, content: str, numeric: Collection[int]
) -> TimeColumn | None:
    """The first of the `numeric` columns with a usual heading for `content`, and perhaps a unit."""
    if header is None:
        return None
    headings = [heading(cell) for cell in header.cells]
    for name in USUAL_HEADINGS[content]:
        for unit, seconds in {"": 1.0, **_UNITS}.items():
            spellings = (name + unit, f"{name}in{unit}")
            for column in numeric:
                if column < len(headings) and headings[column] in spellings:
                    return TimeColumn(column, seconds)
    return None


def time_column(header: Row | None, content: str, numeric: Collection[int]) -> TimeColumn | None:
    """The first of the `numeric` columns whose heading announces `content` in any words."""
    usual = usual_time_column(header, content, numeric)
    if usual is not None or header is None:
        return usual
    for column in columns_headed(header, content):
        if column in numeric:
            return TimeColumn(column, stated_unit(header[column]) or 1.0)
    return None


def _words(text: str) -> list[str]:
    """Split a heading into lower-case words, also where it is written as `StartTime`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+", spaced.casefold())
