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


def kind_of(name: str, fields: Collection[str]) -> str | None:
    """The group that a struct with these fields stands for."""
    fields = set(fields)
    if {"data", "hdr"} <= fields:
        return "signals" if name == "psg" or "chans" in fields else None
    if "stages" in fields and (fields & {"hdr", "win", "recStart"} or name == "sleepstages"):
        return "hypnogram"
    marks = {field.lower() for field in fields} & set(artifacts.FIELDS)
    return "artifacts" if len(marks) > (name not in ("ar", "rejinfo")) else None


def likely_kind(fields: Collection[str]) -> str | None:
    """The same, of a struct that is known to be danalyzer's, under any name."""
    return next(
        filter(None, (kind_of(name, fields) for name in ("psg", "sleepstages", "ar"))), None
    )


@dataclass(frozen=True)
class Settings:
    """The options that the sleep engines share."""

    identifying: bool
    legend: Legend
    epoch_length: float | None
    scorer: str | int | None = None
    start: float | None = None

    def hypnogram(
        self, value: Any, file: File, start: float | None = None, *, foreign: bool = False
    ) -> Contents:
        """A `foreign` vector need not have danalyzer's codes."""
        legend = self.legend if self.legend.given or foreign else Legend("danalyzer")
        return stages.describe(
            value, file, legend, self.epoch_length, identifying=self.identifying, start=start
        )


@dataclass(frozen=True)
class Saved:
    """A struct in a file. Without a name, its fields are the file's variables."""

    file: File
    name: str

    @contextmanager
    def members(self) -> Iterator[Mapping[str, Node]]:
        with open_mat(self.file) as variables:
            yield variables[self.name].members() if self.name else variables
