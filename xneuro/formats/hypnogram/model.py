"""What every layout is given, and what it returns."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Contents
from xneuro.parsers.scoring.labels import Legend
from xneuro.parsers.tables.clocks import DAY
from xneuro.parsers.tables.timestamps import ClockTimes

Seconds = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Request:
    """A file of scores, and the user's options."""

    source: Source
    legend: Legend = field(default_factory=lambda: Legend(None))
    epoch_length: float | None = None
    column: str | int | None = None
    scorer: str | int | None = None

    @property
    def file(self) -> File:
        return self.source.require_file("a file of scores")

    def refuse_column(self, layout: str) -> None:
        """Refuse `column=` for a layout that has no choice of columns."""
        if self.column is not None:
            raise FormatError(f"{self.file}: {layout} has no columns to choose. Leave out column=")


@dataclass(frozen=True)
class Start:
    """The time of day at a file's time zero."""

    clock: float | None = None
    moment: datetime.datetime | None = None
    """The same with its date."""
    from_rows: bool = False
    """Whether the file states no start, and this is only the time of day of one of its rows."""

    @classmethod
    def at(cls, times: ClockTimes, seconds: float, *, from_rows: bool = True) -> "Start":
        """The start that lies some seconds after the first row of a column of times."""
        moment = times.first_moment
        if moment is not None:
            moment += datetime.timedelta(seconds=seconds)
        return cls((times.first_clock + seconds) % DAY, moment, from_rows)


@dataclass(frozen=True)
class Entries:
    """A file's stages and events, each with its time. `spans` lays them onto epochs."""

    labels: Sequence[str]
    onsets: Seconds
    durations: Seconds
    """NaN where the file gives none."""
    is_stage: Mask | None = None
    """Which entries are stages, if the layout says so. Otherwise labels and times decide."""
    is_event: Mask | None = None
    """Entries that are known to be events, where `is_stage` is not known."""
    channels: Sequence[str] | None = None
    start: Start = Start()
    epoch_length: float | None = None
    """The length that the file states."""
    length_is_assumed: bool = False
    """Whether `epoch_length` is only the usual one, because the file has no times."""
    meanings: Mapping[Any, int] = field(default_factory=dict)
    """The stages that the layout's own labels stand for."""

    @classmethod
    def of_epochs(cls, labels: Sequence[str], length: float, **others: Any) -> "Entries":
        """The entries of a list with a label for each epoch."""
        onsets = np.arange(len(labels), dtype=np.float64) * length
        durations = np.full(len(labels), float(length))
        is_stage = np.ones(len(labels), bool)
        return cls(labels, onsets, durations, is_stage, epoch_length=length, **others)

    @classmethod
    def of_items(cls, items: Sequence["Item"], **others: Any) -> "Entries":
        """The entries of a layout that says of each item whether it is a stage."""
        return cls(
            [item.label for item in items],
            np.array([item.onset for item in items], np.float64),
            np.array([item.duration for item in items], np.float64),
            np.array([item.is_stage for item in items], bool),
            channels=[item.channel for item in items],
            **others,
        )


@dataclass(frozen=True)
class Item:
    """One stage or event."""

    label: str
    onset: float
    duration: float
    is_stage: bool
    channel: str = ""


@dataclass(frozen=True)
class Scoring:
    """The groups of a file of scores."""

    hypnogram: Contents
    events: Contents | None = None
