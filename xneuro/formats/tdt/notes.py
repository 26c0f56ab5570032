"""`.tnt` and `Notes.txt`: what was typed during a recording."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model import kinds
from xneuro.formats.tdt import times
from xneuro.formats.tdt.sidecars import read_if_usable, read_lines

_FIELD = re.compile(r"(Experiment|Subject|User|Start|Stop) ?:(.*)", re.I)
_NOTE = re.compile(r"Note-\d+ ?:(.*)", re.I)
_BODY = re.compile(rf"\s*{times.TIME_OF_DAY}\s*(?:\[(?P<button>[^\]]*)\])?(?P<text>.*)", re.S)
_DAY = timedelta(days=1)


class NoteFile:
    """The `.tnt`, whose lines records refer to by number. It is read only if one does."""

    def __init__(self, file: File | None) -> None:
        self.file = file

    @cached_property
    def _texts(self) -> list[str]:
        lines = read_if_usable(read_lines, self.file) or []
        notes = lines[1:]  # The first line states the file's version.
        if notes and not notes[-1]:
            notes.pop()
        return ["", *map(str.strip, notes)]

    def labels(self, numbers: NDArray[Any], where: str) -> NDArray[Any]:
        """The note of each number, or nothing for 0."""
        if self.file is None or not numbers.any():
            return np.full(len(numbers), "")
        known = numbers < len(self._texts)
        # Where no note was taken, the field may hold anything.
        if len(self._texts) > 1 and not known.all():
            warn(f"{where}: {np.sum(~known):,} records refer to notes that {self.file.name} lacks")
        lines = np.where(known, numbers, 0).tolist()
        return kinds.strings([self._texts[line] for line in lines])


@dataclass
class Notes:
    """`Notes.txt`."""

    fields: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    seconds: list[float] | None = None
    """The time of each note, if the file tells when the block began."""


def read_notes(file: File, mark: float | None) -> Notes:
    """Parse `Notes.txt`. `mark` is the block's start as a Unix time, if that is known."""
    fields, bodies = _split_notes(read_lines(file))
    start = times.local_start(fields.get("Start", ""), mark)
    # Without a date, times of day still give the seconds from the start.
    clock = times.time_of_day(fields.get("Start", ""))
    if start is None and clock is not None:
        start = datetime(1970, 1, 1) + clock
    latest = start or datetime(1970, 1, 1)
    day = latest.replace(hour=0, minute=0, second=0)

    labels = []
    moments = []
    for body in bodies:
        parts = _BODY.match(body)
        clock = times.time_of_day(body)
        if parts is None or clock is None:
            raise FormatError(f"{file}: the note {body[:40]!r} does not begin with a time")
        text = parts["text"].strip().removeprefix('"').removesuffix('"')
        if text.startswith("date changed to"):
            later_days = [reading for reading in times.days(text) if reading >= day]
            day = min(later_days, default=day + _DAY)
            continue
        if day + clock < latest - _DAY / 12:
            day += _DAY  # Midnight passed unmarked. A smaller step back is the clock being set.
        latest = day + clock
        button = (parts["button"] or "none").strip()
        if button == "none":
            labels.append(text)
        else:
            labels.append(button)
        moments.append(latest)
    if start is None:
        return Notes(fields, labels)
    return Notes(fields, labels, [(moment - start).total_seconds() for moment in moments])


def _split_notes(lines: list[str]) -> tuple[dict[str, str], list[str]]:
    """The fields, and the text of each note from its time on."""
    fields: dict[str, str] = {}
    notes: list[list[str]] = []
    quoting = False
    for line in map(str.strip, lines):
        if note := _NOTE.match(line):
            notes.append([note[1]])
            closes_quote = line.count('"') > 1 and line.endswith('"')
            quoting = '"' in line and not closes_quote
        elif quoting:
            notes[-1].append(line)
            quoting = not line.endswith('"')
        elif item := _FIELD.match(line):
            fields.setdefault(item[1].title(), item[2].strip())
    return fields, ["\n".join(note) for note in notes]
