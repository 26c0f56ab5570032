"""Waves, each with its own rate, start and pauses, gathered into groups of one time axis."""

import copy
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.recording import Contents, Group, by_rate, in_order
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock

SPAN = np.dtype([("row", "i8"), ("count", "i8"), ("source", "i8"), ("flag", "?")])
"""Rows of one column that are stored back to back, from the place `source`."""


@dataclass(frozen=True)
class Wave:
    name: str
    number: int
    title: str
    units: str
    comment: str
    gain: float
    offset: float
    rate: float
    step: float
    """The ticks between samples. An export has no ticks, and counts seconds."""
    ticks: NDArray[np.float64]
    """When each of `spans` begins."""
    spans: NDArray[np.void]
    """Their rows are settled by the group."""
    storage: Any
    """What the group's reader needs in order to decode the spans."""


class SpanReader(Reader):
    """Columns that are each a table of spans. Rows that no span covers are NaN."""

    column_major = True

    def __init__(
        self, files: Iterable[File], waves: Sequence[Wave], rows: int, types: Iterable[Any]
    ) -> None:
        self.spans = [wave.spans for wave in waves]
        self.storage = [wave.storage for wave in waves]
        self.padded = [bool(spans["count"].sum() < rows) for spans in self.spans]
        dtype = np.result_type(*set(types), *([np.float32] if any(self.padded) else []))
        super().__init__(files, (rows, len(waves)), dtype)
        self.block_bytes = max(Reader.block_bytes, 2**17 * len(waves))

    @abstractmethod
    def _fetch(self, wanted: list[tuple[int, Any, int, int]]) -> list[NDArray[Any]]:
        """The samples for each `(column, span, first sample in it, count)`."""

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.spans = [overlapping(spans, start, stop) for spans in self.spans]
        return part

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        chosen = np.arange(len(self.spans))[columns].tolist()
        block = np.empty((len(chosen), stop - start), self.dtype)
        wanted, targets = [], []
        for place, column in enumerate(chosen):
            if self.padded[column]:
                block[place] = np.nan
            for span in overlapping(self.spans[column], start, stop).tolist():
                low, high = max(span[0], start), min(span[0] + span[1], stop)
                if low < high:
                    wanted.append((column, span, low - span[0], high - low))
                    targets.append(block[place, low - start : high - start])
        with np.errstate(invalid="ignore"):
            for target, samples in zip(targets, self._fetch(wanted), strict=True):
                target[:] = samples
        return block.T


def overlapping(spans: NDArray[np.void], start: int, stop: int) -> NDArray[np.void]:
    """The spans that may hold some of these rows."""
    # numpy would copy the strided column for every search.
    rows: Any = spans["row"]
    return spans[max(bisect_left(rows, start + 1) - 1, 0) : bisect_left(rows, stop)]


class _Runs:
    """A wave's unbroken runs."""

    def __init__(self, wave: Wave) -> None:
        self.wave, counts = wave, wave.spans["count"]
        self.heads = np.r_[True, np.diff(wave.ticks) != counts[:-1] * wave.step]
        self.starts = wave.ticks[self.heads]
        self.sizes = np.add.reduceat(counts, np.flatnonzero(self.heads))


class _Axis:
    """The time axis of the waves that have joined the earliest one.

    After a pause, a wave may begin or end a sample apart from the others: they share one converter,
    and the pause can fall between their turns.
    """

    def __init__(self, first: _Runs) -> None:
        self.members, self.shifts = [first], [np.zeros(len(first.sizes), np.int64)]
        self.first, self.step = first, first.wave.step
        self.low, self.high = self.shifts[0], first.sizes

    def admits(self, runs: _Runs) -> bool:
        """Take `runs` in, if it shares the rate and the pauses."""
        ours, step = self.first.starts, self.step
        same = runs.wave.step == step and len(runs.starts) == len(ours)
        if not same or runs.starts[0] - ours[0] > step * (1 + 1e-9):
            return False
        shifts = ((runs.starts - runs.starts[0]) - (ours - ours[0])) / step
        if np.any((np.abs(shifts) > 1) | (np.abs(shifts - np.rint(shifts)) > 1e-9)):
            return False
        shifts = np.rint(shifts).astype(np.int64)
        ends = shifts + runs.sizes
        low, high = np.minimum(self.low, shifts), np.maximum(self.high, ends)
        overlap = (ours + low * step)[1:] <= (ours + (high - 1) * step)[:-1]
        if np.any(np.abs(ends - self.first.sizes)[:-1] > 1) or np.any(overlap):
            return False
        self.members.append(runs)
        self.shifts.append(shifts)
        self.low, self.high = low, high
        return True

    def waves(self) -> list[Wave]:
        """The members, with each span at its row."""
        run_rows = np.cumsum(np.r_[0, self.high - self.low])[:-1]
        placed = []
        for runs, shifts in zip(self.members, self.shifts, strict=True):
            spans = runs.wave.spans.copy()
            padding = run_rows + shifts - self.low - np.cumsum(np.r_[0, runs.sizes])[:-1]
            spans["row"] = np.cumsum(spans["count"]) - spans["count"]
            spans["row"] += padding[np.cumsum(runs.heads) - 1]
            placed.append(replace(runs.wave, spans=spans))
        return placed


def groups(
    waves: Sequence[Wave],
    ticks_per_second: float,
    reader: Callable[[Sequence[Wave], int], Reader],
    attrs: dict[str, Any],
) -> dict[str, Group]:
    """`signals`, or its parts by rate and then by start. Waves with no samples are in none."""
    filled = [wave for wave in waves if len(wave.spans)]
    names = unique_names(wave.name for wave in filled)
    axes: dict[float, list[_Axis]] = {wave.rate: [] for wave in filled}
    named = [replace(wave, name=name) for wave, name in zip(filled, names, strict=True)]
    for runs in sorted(map(_Runs, named), key=lambda runs: runs.starts[0]):
        if not any(axis.admits(runs) for axis in axes[runs.wave.rate]):
            axes[runs.wave.rate].append(_Axis(runs))
    found = {}
    for rate, stem in by_rate("signals", list(axes)).items() if axes else ():
        for name, axis in zip(in_order(stem, len(axes[rate])), axes[rate], strict=True):
            members = sorted(axis.waves(), key=lambda wave: names.index(wave.name))
            describe = partial(_describe, axis, members, ticks_per_second, reader, attrs)
            found[name] = Group(describe, [wave.name for wave in members])
    return found


def _describe(
    axis: _Axis,
    waves: list[Wave],
    ticks_per_second: float,
    reader: Callable[[Sequence[Wave], int], Reader],
    attrs: dict[str, Any],
) -> Contents:
    starts = axis.first.starts
    # Whole samples go into `first`, which keeps the times of on-grid runs exact.
    whole = np.floor(starts / axis.step) if float(axis.step).is_integer() else 0 * starts
    origin = (starts - whole * axis.step) / ticks_per_second
    first = whole.astype(np.int64) + axis.low
    clock = Clock.regular(waves[0].rate, axis.high - axis.low, origin=origin, first=first)
    coords = kinds.channel_coords(
        [wave.name for wave in waves],
        [wave.units for wave in waves],
        number=[wave.number for wave in waves],
        title=[wave.title for wave in waves],
        comment=[wave.comment for wave in waves],
    )
    offsets = np.array([wave.ticks[0] - starts[0] for wave in waves]) / ticks_per_second
    coords["time_offset"] = ("channel", offsets, kinds.SECONDS)
    scale = Scale.of([wave.gain for wave in waves], [wave.offset for wave in waves])
    return kinds.signal(reader(waves, len(clock)), clock, coords, scale, attrs)
