"""Which new samples there are, and where each lies among the old ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.ranges import Positions, positions_in

LOBES = 10
"""The filter reaches this many periods of the lower rate to each side."""

_LARGEST_RATIO = 2**17
_PHASES_PER_PERIOD = 2**15
"""A new sample is placed to this fraction of the lower rate's period, or finer."""

_SHORTEST_REPEATING = 1024
_MOST_REPEATING_PHASES = 2048

_SEGMENT = np.dtype(
    [
        ("start", "i8"),  # Its first new sample.
        ("row", "i8"),  # The old sample at or before that one.
        ("phase", "i8"),  # How far the new sample lies after the old one.
        ("step", "f8"),  # The phases from one new sample to the next.
        ("repeats", "?"),  # Whether it is long, and its few phases repeat exactly.
        ("stop_row", "i8"),  # Its new samples all lie before this old one.
        ("stretch", "i8"),  # Segments with the same number have no gap between them.
    ]
)
"""New samples that are evenly spaced among the old ones."""


class Places(NamedTuple):
    """Where some new samples lie: `phases / Plan.phase_count` of a period after the old `rows`."""

    rows: Positions
    phases: Positions
    stretches: Positions

    def pick(self, some: slice) -> "Places":
        """The places of some of these samples."""
        return Places(self.rows[some], self.phases[some], self.stretches[some])


@dataclass(frozen=True)
class Plan:
    """The place of every new sample, as a short table."""

    segments: NDArray[Any]
    size: int
    """The number of new samples."""
    ratio: float
    """Old samples for each new one."""
    phase_count: int
    """The number of parts into which the old period is divided."""
    old_edges: Positions
    """The edges of the old unbroken stretches."""

    @property
    def reach(self) -> int:
        """How many old samples on each side of a new one affect it."""
        return math.ceil(LOBES * max(self.ratio, 1))

    def locate(self, new: Positions) -> Places:
        """The places of some new samples. The result does not depend on which others are asked."""
        segments = self.segments
        which = np.searchsorted(segments["start"], new, "right") - 1
        moved = np.rint((new - segments["start"][which]) * segments["step"][which])
        # A position counts phases from the first old sample.
        position = segments["row"][which] * self.phase_count + segments["phase"][which]
        position += moved.astype(np.int64)
        last_position = segments["stop_row"][which] * self.phase_count - 1
        position = np.minimum(position, last_position)
        rows, phases = np.divmod(position, self.phase_count)
        return Places(rows, phases, segments["stretch"][which])

    def repeating(self, new: range) -> Iterator[tuple[slice, int]]:
        """Each part of `new` whose phases repeat, counted from its start, and the step in it."""
        edges = np.r_[self.segments["start"], new.stop]
        edges = np.clip(edges, new.start, new.stop) - new.start
        for at in np.flatnonzero(self.segments["repeats"] & (np.diff(edges) > 0)):
            yield slice(edges[at], edges[at + 1]), int(self.segments["step"][at])

    def near(self, rows: Positions) -> Positions:
        """About the first new sample at or after each of some old rows."""
        which = np.maximum(np.searchsorted(self.segments["row"], rows, "right") - 1, 0)
        segments = self.segments[which]
        phases = (rows - segments["row"]) * self.phase_count - segments["phase"]
        new = segments["start"] + np.ceil(phases / segments["step"]).astype(np.int64)
        stops = np.r_[self.segments["start"][1:], self.size]
        return np.clip(new, segments["start"], stops[which])

    def part(self, new: range, old: range) -> "Plan":
        """Only what a task needs for the samples `new`, which it makes from the rows `old`."""
        first, stop = np.searchsorted(self.segments["start"], [new[0], new[-1]], "right")
        low, high = np.searchsorted(self.old_edges, [old[0], old[-1]], "right")
        segments = self.segments[first - 1 : stop].copy()
        old_edges = self.old_edges[low - 1 : high + 1].copy()
        return replace(self, segments=segments, old_edges=old_edges)


def regular_grid(old: Clock, rate: float, *, through_zero: bool = False) -> Clock:
    """Times at exactly `rate` that cover `old`. They include its first time, or else zero."""
    if not old.size:
        return Clock.regular(rate, 0)
    _check_ratio(old.rate, rate)
    starts, lasts = old.times(old.edges[:-1]), old.times(old.edges[1:] - 1)
    origin = 0.0
    if not through_zero:
        origin = _roundest_origin(float(starts[0]), float(old.runs["origin"][0]), rate)
    first = math.floor((starts.min() - origin) * rate) - 1
    stop = math.ceil((lasts.max() + 2 / old.rate - origin) * rate) + 1
    return Clock.regular(rate, stop - first, origin=origin, first=first)


def _roundest_origin(start: float, old_origin: float, rate: float) -> float:
    """An origin of the grid through `start`. Counting from zero keeps round times round."""
    for origin in (0.0, old_origin):
        if origin + round((start - origin) * rate) / rate == start:
            return origin
    return start


def _check_ratio(old_rate: float, new_rate: float) -> None:
    if max(old_rate, new_rate) > min(old_rate, new_rate) * _LARGEST_RATIO:
        raise ValueError(
            f"{old_rate:g} Hz and {new_rate:g} Hz are too far apart. Resample in two steps"
        )


def plan_resampling(old: Clock, grid: Clock) -> tuple[Plan, Clock]:
    """The plan, and the new clock: the times of `grid` at which `old` was recording."""
    ratio = old.rate / grid.rate
    old_edges = old.stretches()
    if not old.size or not grid.size:
        return Plan(np.zeros(0, _SEGMENT), 0, ratio, 1, old_edges), grid[:0]
    _check_ratio(old.rate, grid.rate)
    phase_count = _phase_count(ratio)

    spans = _even_spans(old)
    ranges = _grid_ranges(spans, grid, old.rate)
    owner, firsts, sizes = _cut_at_runs(ranges, grid)
    if not len(owner):
        return Plan(np.zeros(0, _SEGMENT), 0, ratio, 1, old_edges), grid[:0]

    run = np.searchsorted(grid.edges, firsts, "right") - 1
    runs = grid.runs[run]
    runs["first"] += (firsts - grid.edges[run]) * runs["step"]
    runs["size"] = sizes
    clock = Clock(runs)

    phases_per_second = phase_count / spans.period[owner]
    offset = np.rint((grid.times(firsts) - spans.begin[owner]) * phases_per_second)
    row_count = spans.stop_row[owner] - spans.row[owner]
    offset = np.clip(offset.astype(np.int64), 0, row_count * phase_count - 1)

    segments = np.zeros(len(owner), _SEGMENT)
    segments["start"] = np.cumsum(sizes) - sizes
    segments["row"] = spans.row[owner] + offset // phase_count
    segments["phase"] = offset % phase_count
    segments["step"] = phases_per_second * runs["step"] / runs["rate"]
    _mark_repeating(segments, sizes, phase_count)
    segments["stop_row"] = spans.stop_row[owner]
    old_stretch = np.searchsorted(old_edges, segments["row"], "right")
    new_stretch = np.searchsorted(clock.stretches(), segments["start"], "right")
    segments["stretch"] = old_stretch + new_stretch
    return Plan(segments, clock.size, ratio, phase_count, old_edges), clock


def _mark_repeating(segments: NDArray[Any], sizes: Positions, phase_count: int) -> None:
    """Mark the segments that suit a polyphase filter, and make their steps whole numbers."""
    whole_steps = np.rint(segments["step"]).astype(np.int64)
    is_whole = np.abs(segments["step"] - whole_steps) * sizes < 0.25
    distinct_phases = phase_count // np.gcd(whole_steps, phase_count)
    is_worth_it = (sizes >= _SHORTEST_REPEATING) & (distinct_phases <= _MOST_REPEATING_PHASES)
    segments["repeats"] = is_whole & is_worth_it
    segments["step"] = np.where(segments["repeats"], whole_steps, segments["step"])


def _phase_count(ratio: float) -> int:
    """Enough phases for any time, and such that a simple ratio hits them exactly."""
    enough = math.ceil(_PHASES_PER_PERIOD / max(ratio, 1))
    fraction = Fraction(ratio).limit_denominator(4 * enough)
    if not math.isclose(fraction, ratio, rel_tol=1e-14):
        return enough
    return fraction.denominator * math.ceil(enough / fraction.denominator)


class _Spans(NamedTuple):
    """Times from `begin` to `end` in which the old rows from `row` on are `period` apart."""

    begin: NDArray[np.float64]
    end: NDArray[np.float64]
    period: NDArray[np.float64]
    row: Positions
    stop_row: Positions


def _even_spans(old: Clock) -> _Spans:
    """Two spans for each run: up to its last sample, and from there to the next run.

    The second follows a correction of the clock. Before a gap, it lasts one period.
    """
    first_rows, stop_rows = old.edges[:-1], old.edges[1:]
    firsts, lasts = old.times(first_rows), old.times(stop_rows - 1)
    periods = old.runs["step"] / old.runs["rate"]
    before_gap = np.isin(stop_rows, old.stretches())
    ends = np.where(before_gap, lasts + periods, np.roll(firsts, -1))
    last_periods = np.where(before_gap, periods, ends - lasts)
    return _Spans(
        begin=np.c_[firsts, lasts].ravel(),
        end=np.c_[lasts, ends].ravel(),
        period=np.c_[periods, last_periods].ravel(),
        row=np.c_[first_rows, stop_rows - 1].ravel(),
        stop_row=np.c_[stop_rows - 1, stop_rows].ravel(),
    )


def _grid_ranges(spans: _Spans, grid: Clock, old_rate: float) -> tuple[Positions, Positions]:
    """The range of the grid's samples in each span."""
    # A new time that differs from an old one only by rounding is at that old sample.
    rounding = 4 * np.spacing(np.abs(spans.end).max())
    slack = 1e-6 / max(old_rate, grid.rate) + rounding
    return grid.searchsorted(spans.begin - slack), grid.searchsorted(spans.end - slack)


def _cut_at_runs(ranges: tuple[Positions, Positions], grid: Clock) -> tuple[Positions, ...]:
    """Cut ranges where a run of `grid` ends. Gives each part's range, first sample and size."""
    (used,) = np.nonzero(ranges[0] < ranges[1])
    starts, stops = ranges[0][used], ranges[1][used]
    first_runs = np.searchsorted(grid.edges, starts, "right") - 1
    stop_runs = np.searchsorted(grid.edges, stops)
    run = positions_in(first_runs, stop_runs)
    which = np.repeat(np.arange(len(used)), stop_runs - first_runs)
    firsts = np.maximum(starts[which], grid.edges[run])
    sizes = np.minimum(stops[which], grid.edges[run + 1]) - firsts
    return used[which], firsts, sizes
