"""Grouping waves, each with its own rate, start and pauses, onto shared time axes.

A run is a part of a wave that has no pause. The waves are taken in order of their start. Each
joins the first axis that fits it, or starts a new one. An axis fits if the wave has the same rate,
starts at most one sample later, and has the same pauses.

The same pauses need not give runs of the same length. The channels take turns at one converter,
and a pause can fall between two turns. So a run may begin or end one sample apart from that of the
axis's first wave. The axis then covers both, and the shorter run is padded with NaN.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Group, Values, by_rate, in_order
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.spike2.spans import first_rows

_ROUNDING = 1e-9
"""The fraction of a sample by which two times may differ and still count as equal."""


@dataclass(frozen=True)
class Wave:
    """A regularly sampled channel, from a native file or an export."""

    name: str
    number: int
    title: str
    units: str
    comment: str
    gain: float
    offset: float
    rate: float
    step: float
    """The ticks between samples. An export has no ticks, so it uses seconds."""
    ticks: NDArray[np.float64]
    """The time at which each of `spans` begins."""
    spans: NDArray[np.void]
    """Where the samples are stored. The rows are set when the wave joins a group."""
    storage: Any
    """What the group's reader needs in order to decode the spans."""


MakeReader = Callable[[Sequence[Wave], int], Reader]
"""Makes the reader of a group from its waves and its number of rows."""


class _Runs:
    """The start and the length of each run of a wave."""

    def __init__(self, wave: Wave) -> None:
        self.wave = wave
        counts = wave.spans["count"]
        follows_pause = np.diff(wave.ticks) != counts[:-1] * wave.step
        self.span_starts_run = np.r_[True, follows_pause]
        self.starts = wave.ticks[self.span_starts_run]
        self.lengths = np.add.reduceat(counts, np.flatnonzero(self.span_starts_run))


class _TimeAxis:
    """The time axis that some waves share.

    `low` and `high` are the bounds of each of its runs, and `shifts` are the starts of each
    member's runs. All count samples from the start of the same run in the first wave.
    """

    def __init__(self, first: _Runs) -> None:
        no_shifts = np.zeros(len(first.lengths), np.int64)
        self.first = first
        self.step = first.wave.step
        self.members = [first]
        self.shifts = [no_shifts]
        self.low = no_shifts
        self.high = first.lengths

    def try_to_add(self, runs: _Runs) -> bool:
        """Add a wave if it shares this axis's rate, start and pauses. Returns whether it does."""
        shifts = self._measure_shifts(runs)
        if shifts is None:
            return False

        ends = shifts + runs.lengths
        end_differences = np.abs(ends - self.first.lengths)
        # Only the last run may end at any time.
        if np.any(end_differences[:-1] > 1):
            return False

        low = np.minimum(self.low, shifts)
        high = np.maximum(self.high, ends)
        first_ticks = self.first.starts + low * self.step
        last_ticks = self.first.starts + (high - 1) * self.step
        runs_would_overlap = first_ticks[1:] <= last_ticks[:-1]
        if np.any(runs_would_overlap):
            return False

        self.members.append(runs)
        self.shifts.append(shifts)
        self.low = low
        self.high = high
        return True

    def _measure_shifts(self, runs: _Runs) -> NDArray[np.int64] | None:
        """How many samples (-1, 0 or 1) later each run starts than ours. None if not so near."""
        ours = self.first.starts
        theirs = runs.starts
        if runs.wave.step != self.step or len(theirs) != len(ours):
            return None
        delay = theirs[0] - ours[0]
        if delay > self.step * (1 + _ROUNDING):
            return None

        our_elapsed = ours - ours[0]
        their_elapsed = theirs - theirs[0]
        shifts = (their_elapsed - our_elapsed) / self.step
        whole_shifts = np.rint(shifts)
        too_far = np.abs(shifts) > 1
        between_samples = np.abs(shifts - whole_shifts) > _ROUNDING
        if np.any(too_far | between_samples):
            return None
        return whole_shifts.astype(np.int64)

    def place_waves(self) -> list[Wave]:
        """The member waves, with the row of each span set."""
        axis_rows = first_rows(self.high - self.low)
        placed = []
        for runs, shifts in zip(self.members, self.shifts, strict=True):
            run_rows = axis_rows + shifts - self.low
            padding_before_run = run_rows - first_rows(runs.lengths)
            run_of_span = np.cumsum(runs.span_starts_run) - 1

            spans = runs.wave.spans.copy()
            spans["row"] = first_rows(spans["count"]) + padding_before_run[run_of_span]
            placed.append(replace(runs.wave, spans=spans))
        return placed

    def make_clock(self, rate: float, ticks_per_second: float) -> Clock:
        """The times of the axis's rows."""
        starts = self.first.starts
        # Counting whole samples apart from the remainder keeps times on the sample grid exact.
        if float(self.step).is_integer():
            whole_samples = np.floor(starts / self.step)
        else:
            whole_samples = 0 * starts
        remainder = starts - whole_samples * self.step
        return Clock.regular(
            rate,
            self.high - self.low,
            origin=remainder / ticks_per_second,
            first=whole_samples.astype(np.int64) + self.low,
        )


def group_waves(
    waves: Sequence[Wave],
    ticks_per_second: float,
    make_reader: MakeReader,
    attrs: dict[str, Any],
) -> dict[str, Group]:
    """The group `signals`, or several groups named by rate and then by order of start.

    Waves that have no samples are left out.
    """
    filled = [wave for wave in waves if len(wave.spans)]
    if not filled:
        return {}
    names = unique_names(wave.name for wave in filled)
    renamed = [replace(wave, name=name) for wave, name in zip(filled, names, strict=True)]
    axes_by_rate = _find_axes(renamed)

    groups = {}
    for rate, stem in by_rate("signals", list(axes_by_rate)).items():
        axes = axes_by_rate[rate]
        group_names = in_order(stem, len(axes))
        for group_name, axis in zip(group_names, axes, strict=True):
            members = axis.place_waves()
            members.sort(key=lambda wave: names.index(wave.name))
            build = partial(_build_signal, axis, members, ticks_per_second, make_reader, attrs)
            groups[group_name] = Group(build, [wave.name for wave in members])
    return groups


def _find_axes(waves: Sequence[Wave]) -> dict[float, list[_TimeAxis]]:
    """The time axes of each sampling rate, in order of their start."""
    axes_by_rate: dict[float, list[_TimeAxis]] = {wave.rate: [] for wave in waves}
    all_runs = [_Runs(wave) for wave in waves]
    all_runs.sort(key=lambda runs: runs.starts[0])
    for runs in all_runs:
        axes = axes_by_rate[runs.wave.rate]
        for axis in axes:
            if axis.try_to_add(runs):
                break
        else:
            axes.append(_TimeAxis(runs))
    return axes_by_rate


def _build_signal(
    axis: _TimeAxis,
    waves: list[Wave],
    ticks_per_second: float,
    make_reader: MakeReader,
    attrs: dict[str, Any],
) -> Contents:
    """Describe the waveform channels of one time axis as one signal.

    A channel may start a little after the axis does. Its `time_offset` gives that in seconds.
    """
    clock = axis.make_clock(waves[0].rate, ticks_per_second)
    coords = kinds.channel_coords(
        [wave.name for wave in waves],
        [wave.units for wave in waves],
        number=[wave.number for wave in waves],
        title=[wave.title for wave in waves],
        comment=[wave.comment for wave in waves],
    )
    first_ticks = np.array([wave.ticks[0] for wave in waves])
    delays = first_ticks - axis.first.starts[0]
    coords["time_offset"] = Values("channel", delays / ticks_per_second, kinds.SECONDS)

    gains = [wave.gain for wave in waves]
    offsets = [wave.offset for wave in waves]
    reader = make_reader(waves, len(clock))
    return kinds.signal(reader, clock, coords, Scale.of(gains, offsets), attrs)
