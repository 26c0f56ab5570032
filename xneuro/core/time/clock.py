"""The times of a recording's samples, as a short table of regular runs."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.files import limits

RUN = np.dtype([("origin", "f8"), ("rate", "f8"), ("first", "i8"), ("step", "i8"), ("size", "i8")])
"""Sample `j` of a run is at `origin + (first + j * step) / rate`."""

GAP_PERIODS = 1.501
"""A longer step is a gap. Some devices correct their clocks by exactly half a period."""

VERY_LONG_SAMPLES = 2**25
"""Up to this length, the times are built whenever xarray asks for them. They take 268 MB."""

_SAME_RATE = 1e-2
_BLOCK = 2**13
"""Times are computed in blocks of this size, so that temporary arrays stay small."""

_Side = Literal["left", "right"]


class Gaps(NamedTuple):
    """Where a clock jumps ahead."""

    position: NDArray[np.int64]
    """The first sample after each gap."""
    missing: NDArray[np.int64]
    """How many samples would fit into each gap."""


class Clock:
    """An immutable sequence of times in seconds.

    Slicing changes only a run's integers, so a sample's time is the same to the last bit in every
    slice that holds it.
    """

    def __init__(self, runs: NDArray[np.void]) -> None:
        if len(runs) == 1:  # The usual case, which must be quick for every window.
            self.runs = runs.copy()
            self.size = int(runs["size"][0])
            self.edges: NDArray[np.int64] = np.array([0, self.size], np.int64)
            return
        filled = runs[runs["size"] > 0]
        if len(filled):
            self.runs = _merge_continuing_runs(filled)
        else:
            # An empty clock keeps one run, and with it its rate.
            self.runs = runs[:1].copy()
        self.edges = np.concatenate([[0], np.cumsum(self.runs["size"])])
        self.size = int(self.edges[-1])

    @classmethod
    def regular(
        cls, rate: ArrayLike, size: ArrayLike, *, origin: ArrayLike = 0.0, first: ArrayLike = 0
    ) -> Self:
        """Runs of `size` samples from `origin + first / rate`: one, or one per array element.

        Runs on one sample grid should share `origin` and differ in `first`, which keeps them exact.
        """
        columns = np.broadcast_arrays(*map(np.atleast_1d, (origin, rate, first, 1, size)))
        count = len(columns[0])
        # With no runs given, one empty run keeps the rate.
        runs = np.zeros(max(count, 1), RUN)
        runs["rate"] = 1.0
        if np.size(rate):
            runs["rate"] = np.ravel(rate)[0]
        runs["step"] = 1
        for name, column in zip(RUN.names or (), columns, strict=True):
            runs[name][:count] = column

        finite = np.isfinite(runs["origin"]) & np.isfinite(runs["rate"])
        if not np.all(finite & (runs["rate"] > 0)):
            raise ValueError("a clock needs a positive rate and a finite origin")
        return cls(runs)

    @classmethod
    def concat(cls, clocks: Iterable["Clock"]) -> Self:
        """The clocks end to end, each with its own times."""
        return cls(np.concatenate([clock.runs for clock in clocks]))

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"Clock({self.size} samples in {len(self.runs)} runs)"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.runs,)

    def __dask_tokenize__(self) -> bytes:
        return self.runs.tobytes()

    def times(self, positions: ArrayLike | None = None) -> NDArray[np.float64]:
        """The times of the samples at `positions` (none negative), or of all samples."""
        if positions is None:
            return self._all_times()
        positions = np.asarray(positions, np.int64)
        if positions.size > _BLOCK:
            flat = positions.ravel()
            return self._times_in_blocks(len(flat), flat.__getitem__).reshape(positions.shape)
        run = self._run_of(positions)
        origin, rate = self.runs["origin"][run], self.runs["rate"][run]
        # Dividing hits whole milliseconds exactly; multiplying by the period does not.
        return origin + self._ticks(positions, run) / rate

    def positions(self, key: Any) -> NDArray[np.int64]:
        """The positions, none negative, that a slice, a mask or some integers select."""
        if isinstance(key, slice):
            wanted = range(self.size)[key]
            limits.require_memory_for_times(len(wanted))
            return np.arange(wanted.start, wanted.stop, wanted.step)
        key = np.asarray(key)
        if key.dtype == bool:
            if key.shape != (self.size,):
                raise IndexError(f"a mask of {key.size} values cannot select from {self.size}")
            return np.flatnonzero(key)
        if key.size and key.dtype.kind not in "iu":
            raise IndexError(f"positions must be integers, not {key.dtype}")
        if np.any((key < -self.size) | (key >= self.size)):
            raise IndexError(f"a position is out of bounds for {self.size} samples")
        positions = key.astype(np.int64)
        return np.where(positions < 0, positions + self.size, positions)

    def searchsorted(self, times: ArrayLike, side: _Side = "left") -> NDArray[np.int64]:
        """What `np.searchsorted(self.times(), times, side)` gives, for an increasing clock."""
        times = np.asarray(times, np.float64)
        if self.size <= max(times.size, _BLOCK // 8):
            return np.asarray(np.searchsorted(self.times(), times, side))
        flat = times.ravel()
        found = np.empty(flat.shape, np.int64)
        for start in range(0, len(flat), _BLOCK):
            part = slice(start, start + _BLOCK)
            found[part] = self._search_by_dividing(flat[part], side)
        return found.reshape(times.shape)

    def search_one(self, time: float, side: _Side = "left") -> int:
        """`searchsorted` for one time. On single numbers, Python is much faster than numpy."""
        run = 0
        if len(self.runs) > 1:
            run = int(self._run_starts[1:].searchsorted(time, side))
        origin, rate, first, step, size = self.runs[run].item()

        def is_passed(row: int) -> bool:
            sample_time = origin + (first + row * step) / rate
            if side == "left":
                return not sample_time >= time
            return not sample_time > time

        low, high = 0, size
        estimate = ((time - origin) * rate - first) / step
        if 1 <= estimate < size - 2:
            near = int(estimate)
            if is_passed(near - 1) and not is_passed(near + 2):
                low, high = near, near + 2
        row = bisect_left(range(size), True, low, high, key=lambda row: not is_passed(row))
        return int(self.edges[run]) + row

    def _search_by_dividing(self, times: NDArray[np.float64], side: _Side) -> NDArray[np.int64]:
        """`searchsorted`, from each time's distance to the start of its run."""
        run = np.searchsorted(self._run_starts[1:], times, side)
        runs = self.runs[run]
        with np.errstate(over="ignore"):
            ticks = (times - runs["origin"]) * runs["rate"]
        nearest = np.rint((ticks - runs["first"]) / runs["step"])
        # `fmin` puts NaN at the end, where numpy sorts it.
        nearest = np.maximum(np.fmin(nearest, runs["size"] - 1), 0)
        nearest = self.edges[run] + nearest.astype(np.int64)

        # The answer is the nearest sample or the one after it. Its neighbours confirm that.
        around = nearest + np.array([[-1], [0], [1]])
        passed = _is_passed(self.times(np.clip(around, 0, self.size - 1)), times, side)
        found = nearest + passed[1]
        too_late = ~passed[0] & (nearest > 0)
        too_early = passed[2] & (nearest < self.size - 1)
        unsure = too_late | too_early
        if unsure.any():
            found[unsure] = self._search_by_bisection(times[unsure], side)
        return found

    def _search_by_bisection(self, times: NDArray[np.float64], side: _Side) -> NDArray[np.int64]:
        """`searchsorted`, for times so large that rounding makes neighbouring samples equal."""
        low = np.zeros(times.shape, np.int64)
        high = np.full(times.shape, self.size)
        for _ in range(self.size.bit_length()):
            middle = (low + high) // 2
            middle_times = self.times(np.minimum(middle, self.size - 1))
            go_later = (low < high) & _is_passed(middle_times, times, side)
            low = np.where(go_later, middle + 1, low)
            high = np.where(go_later, high, middle)
        return low

    def __getitem__(self, key: slice) -> Self:
        """The clock of a forward slice."""
        wanted = range(self.size)[key]
        if wanted.step < 0:
            raise ValueError("a clock cannot be reversed")
        if len(self.runs) == 1 and wanted:
            origin, rate, first, step, _ = self.runs[0].item()
            run = (origin, rate, first + wanted.start * step, step * wanted.step, len(wanted))
            return type(self)(np.array([run], RUN))

        ends = [wanted.start, max(wanted.start, wanted.stop)]
        low, high = np.searchsorted(self.edges[1:-1], ends, "right")
        runs = self.runs[low : high + 1].copy()
        edges = self.edges[low : high + 2]

        wanted_before_edge = _ceil_div(edges - wanted.start, wanted.step)
        wanted_before_edge = np.clip(wanted_before_edge, 0, len(wanted))
        first_wanted = wanted.start + wanted_before_edge[:-1] * wanted.step
        runs["first"] += (first_wanted - edges[:-1]) * runs["step"]
        runs["step"] *= wanted.step
        runs["size"] = np.diff(wanted_before_edge)
        return type(self)(runs)

    def keep(self, starts: ArrayLike, stops: ArrayLike, step: int = 1) -> Self:
        """The clock of the samples in some increasing, disjoint ranges of positions."""
        starts, stops = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
        filled = starts < stops
        starts, stops = starts[filled], stops[filled]
        if not len(starts):
            return self[:0]

        # Cut the ranges at the edges of runs: each piece then lies in one range and one run.
        cuts = np.unique(np.concatenate([starts, stops, self.edges]))
        begin, end = cuts[:-1], cuts[1:]
        owner = np.searchsorted(starts, begin, "right") - 1
        inside = (owner >= 0) & (begin < stops[owner])
        begin, end, owner = begin[inside], end[inside], owner[inside]

        run = np.broadcast_to(self._run_of(begin), begin.shape)
        first_kept = begin + (starts[owner] - begin) % step
        runs = self.runs[run]
        runs["first"] = self._ticks(first_kept, run)
        runs["step"] *= step
        runs["size"] = np.maximum(_ceil_div(end - first_kept, step), 0)
        return type(self)(runs)

    def take(self, positions: NDArray[np.int64]) -> Self:
        """The clock of some increasing positions. Their smallest spacing counts as the stride."""
        if not len(positions):
            return self[:0]
        steps = np.diff(positions)
        stride = 1
        if len(steps):
            stride = int(steps.min())
        breaks = steps != stride
        starts = positions[np.r_[True, breaks]]
        stops = positions[np.r_[breaks, True]] + 1
        return self.keep(starts, stops, stride)

    @property
    def very_long(self) -> bool:
        """Whether the times take so much memory that they should not be built in passing."""
        return self.size > VERY_LONG_SAMPLES

    @cached_property
    def rate(self) -> float:
        """Samples per second. Raises `ValueError` if the runs have no rate in common."""
        rates = self.runs["rate"] / self.runs["step"]
        if rates.max() > rates.min() * (1 + _SAME_RATE):
            raise ValueError(
                f"time mixes sampling rates, from {rates.min():g} to {rates.max():g} Hz. Select a "
                "part that has one rate"
            )
        return float(rates[np.argmax(self.runs["size"])])

    @cached_property
    def increasing(self) -> bool:
        """Whether each run begins after the run before it ends."""
        return bool(np.all(self.steps > 0))

    def gaps(self) -> Gaps:
        """The places where at least one sample is missing."""
        periods = self.steps * self.rate
        found = periods > GAP_PERIODS
        missing = np.rint(periods[found]).astype(np.int64) - 1
        return Gaps(self.edges[1:-1][found], missing)

    def stretches(self) -> NDArray[np.int64]:
        """The edges of the unbroken stretches: 0, the position after each jump, and the size."""
        jumps = (self.steps * self.rate > GAP_PERIODS) | (self.steps < 0)
        return np.r_[0, self.edges[1:-1][jumps], self.size]

    def equals(self, other: "Clock") -> bool:
        """Whether both give the same times, however their runs are written."""
        if self.size != other.size:
            return False
        if not self.size or np.array_equal(self.runs, other.runs):
            return True
        # Clocks that differ nearly always do so at the end of a run, which is quick to check.
        run_ends = np.r_[self.edges[:-1], self.edges[1:] - 1, other.edges[:-1], other.edges[1:] - 1]
        if not np.array_equal(self.times(run_ends), other.times(run_ends)):
            return False
        for start in range(0, self.size, _BLOCK):
            block = np.arange(start, min(start + _BLOCK, self.size))
            if not np.array_equal(self.times(block), other.times(block)):
                return False
        return True

    @cached_property
    def steps(self) -> NDArray[np.float64]:
        """The seconds from each run's last sample to the next run's first."""
        return self.times(self.edges[1:-1]) - self.times(self.edges[1:-1] - 1)

    @cached_property
    def _run_starts(self) -> NDArray[np.float64]:
        """The time of each run's first sample."""
        return self.times(self.edges[:-1])

    def _all_times(self) -> NDArray[np.float64]:
        """Every time. Raises `MemoryError` if they would take too much memory."""
        if self.size > _BLOCK:
            limits.require_memory_for_times(self.size)
        if len(self.runs) == 1:
            origin, rate, first, step, size = self.runs[0].item()
            if abs(first) + abs(size * step) < 2**53:  # Then float64 holds every tick exactly.
                times = np.arange(first, first + size * step, step, dtype=np.float64)
                times /= rate
                times += origin
                return times
        return self._times_in_blocks(self.size, lambda part: np.arange(part.start, part.stop))

    def _times_in_blocks(
        self, size: int, positions_of: Callable[[slice], ArrayLike]
    ) -> NDArray[np.float64]:
        """Many times, without the temporary arrays of their size that one formula would make."""
        times = np.empty(size)
        for start in range(0, size, _BLOCK):
            part = slice(start, min(start + _BLOCK, size))
            times[part] = self.times(positions_of(part))
        return times

    def _run_of(self, positions: NDArray[np.int64]) -> Any:
        """The number of the run that holds each position."""
        if len(self.runs) == 1:
            return 0
        return np.searchsorted(self.edges[1:-1], positions, "right")

    def _ticks(self, positions: NDArray[np.int64], run: Any) -> NDArray[np.int64]:
        """The number of periods from the origin of `run` to each position."""
        within_run = positions - self.edges[run]
        return self.runs["first"][run] + within_run * self.runs["step"][run]


def _is_passed(
    sample_times: NDArray[np.float64], times: NDArray[np.float64], side: _Side
) -> NDArray[np.bool_]:
    """Whether `searchsorted` puts each time after its sample. NaN comes after all samples."""
    if side == "left":
        return ~(sample_times >= times)
    return ~(sample_times > times)


def _ceil_div(numerator: NDArray[np.int64], denominator: int) -> NDArray[np.int64]:
    """Integer division that rounds up."""
    return -(-numerator // denominator)


def _merge_continuing_runs(runs: NDArray[np.void]) -> NDArray[np.void]:
    """`runs`, with each run that only continues the one before it merged into that one."""
    before, after = runs[:-1], runs[1:]
    continues = before["first"] + before["size"] * before["step"] == after["first"]
    for name in ("origin", "rate", "step"):
        continues &= before[name] == after[name]
    heads = np.flatnonzero(np.r_[True, ~continues])
    merged = runs[heads]
    merged["size"] = np.add.reduceat(runs["size"], heads)
    return merged
