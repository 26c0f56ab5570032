"""Which of a MAT file's variables danalyzer saved, and what kind of thing that is."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xneuro.core.files.reading import File
from xneuro.core.model.recording import Contents
from xneuro.formats.danalyzer import artifacts, stages
from xneuro.parsers.matlab import Node, open_mat
from xneuro.parsers.scoring.labels import Legend

SCORE_VECTORS = ("sleepstages", "stages", "mrk")
"""The names of bare vectors that are known to hold danalyzer's codes."""


def identify_struct(name: str, fields: Collection[str]) -> str | None:
    """Return the group that a struct with this name and these fields holds, or None."""
    fields = set(fields)
    if {"data", "hdr"} <= fields:
        if name == "psg" or "chans" in fields:
            return "signals"
        return None
    if "stages" in fields and (fields & {"hdr", "win", "recStart"} or name == "sleepstages"):
        return "hypnogram"
    marks = {field.lower() for field in fields} & set(artifacts.FIELDS)
    has_usual_name = name in ("ar", "rejinfo")
    if len(marks) > 1 or (marks and has_usual_name):
        return "artifacts"
    return None


def guess_struct(fields: Collection[str]) -> str | None:
    """Return the group of a struct that is known to be danalyzer's, whatever its name."""
    for name in ("psg", "sleepstages", "ar"):
        group = identify_struct(name, fields)
        if group is not None:
            return group
    return None


@dataclass(frozen=True)
class ScoreOptions:
    """The options that the sleep engines share."""

    identifying: bool
    legend: Legend
    epoch_length: float | None
    scorer: str | int | None = None
    start: float | None = None

    def hypnogram(
        self, value: Any, file: File, start: float | None = None, *, foreign: bool = False
    ) -> Contents:
        """Describe loaded scores. A `foreign` vector may have another program's codes."""
        legend = self.legend
        if not legend.given and not foreign:
            legend = Legend("danalyzer")
        return stages.describe(
            value, file, legend, self.epoch_length, identifying=self.identifying, start=start
        )


@dataclass(frozen=True)
class SavedStruct:
    """A struct in a file. Without a name, its fields are the file's variables."""

    file: File
    name: str

    @contextmanager
    def members(self) -> Iterator[Mapping[str, Node]]:
        """Open the file, and give the struct's fields by name."""
        with open_mat(self.file) as variables:
            if self.name:
                yield variables[self.name].members()
            else:
                yield variables
