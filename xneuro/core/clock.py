"""The times of a recording's samples, as a short table of regular runs."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core import limits

RUN = np.dtype([("origin", "f8"), ("rate", "f8"), ("first", "i8"), ("step", "i8"), ("size", "i8")])
"""Sample `j` of a run is at `origin + (first + j * step) / rate`."""

GAP_PERIODS = 1.501
"""A longer step is a gap. Some devices correct their clocks by exactly half a period."""

_SAME_RATE = 1e-2
_BLOCK = 2**13
"""The temporary arrays of more times than this would be mapped afresh for every block."""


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
        filled = runs[runs["size"] > 0]
        # An empty clock keeps one run, and with it its rate.
        self.runs = _joined(filled) if len(filled) else runs[:1].copy()
        self.edges: NDArray[np.int64] = np.r_[0, np.cumsum(self.runs["size"])]
        self.size = int(self.edges[-1])

    @classmethod
    def regular(
        cls, rate: ArrayLike, size: ArrayLike, *, origin: ArrayLike = 0.0, first: ArrayLike = 0
    ) -> Self:
        """Runs of `size` samples from `origin + first / rate`: one, or one per array element.

        Runs on one sample grid should share `origin` and differ in `first`, which keeps them exact.
        """
        columns = np.broadcast_arrays(*map(np.atleast_1d, (origin, rate, first, 1, size)))
        runs = np.zeros(max(len(columns[0]), 1), RUN)
        runs["rate"], runs["step"] = np.ravel(rate)[0] if np.size(rate) else 1.0, 1
        for name, column in zip(RUN.names or (), columns, strict=True):
            runs[name][: len(column)] = column
        if not np.all(np.isfinite(runs["origin"]) & np.isfinite(runs["rate"]) & (runs["rate"] > 0)):
            raise ValueError("a clock needs a positive rate and a finite origin")
        return cls(runs)

    @classmethod
    def concat(cls, clocks: Iterable["Clock"]) -> Self:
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
            return self._in_blocks(len(flat), flat.__getitem__).reshape(positions.shape)
        run = self._run_of(positions)
        origin, rate = self.runs["origin"][run], self.runs["rate"][run]
        # Dividing hits whole milliseconds exactly; multiplying by the period does not.
        return origin + self._ticks(positions, run) / rate

    def searchsorted(
        self, times: ArrayLike, side: Literal["left", "right"] = "left"
    ) -> NDArray[np.int64]:
        """What `np.searchsorted(self.times(), times, side)` gives, for an increasing clock."""
        times = np.asarray(times, np.float64)
        if self.size <= times.size * self.size.bit_length():
            return np.asarray(np.searchsorted(self.times(), times, side))
        low, high = np.zeros(times.shape, np.int64), np.full(times.shape, self.size)
        for _ in range(self.size.bit_length()):
            middle = (low + high) // 2
            found = self.times(np.minimum(middle, self.size - 1))
            later = (low < high) & ~(found >= times if side == "left" else found > times)
            low, high = np.where(later, middle + 1, low), np.where(later, high, middle)
        return low

    def __getitem__(self, key: slice) -> Self:
        """The clock of a forward slice."""
        wanted = range(self.size)[key]
        if wanted.step < 0:
            raise ValueError("a clock cannot be reversed")
        ends = [wanted.start, max(wanted.start, wanted.stop)]
        low, high = np.searchsorted(self.edges[1:-1], ends, "right")
        runs, edges = self.runs[low : high + 1].copy(), self.edges[low : high + 2]
        before = np.clip(-((wanted.start - edges) // wanted.step), 0, len(wanted))
        runs["first"] += (wanted.start + before[:-1] * wanted.step - edges[:-1]) * runs["step"]
        runs["step"] *= wanted.step
        runs["size"] = np.diff(before)
        return type(self)(runs)

    def keep(self, starts: ArrayLike, stops: ArrayLike, step: int = 1) -> Self:
        """The clock of the samples in some rising, disjoint ranges of positions."""
        starts, stops = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
        starts, stops = starts[starts < stops], stops[starts < stops]
        if not len(starts):
            return self[:0]
        # Cut the ranges at the edges of runs: each piece then lies in one range and one run.
        cuts = np.unique(np.concatenate([starts, stops, self.edges]))
        owner = np.searchsorted(starts, cuts[:-1], "right") - 1
        inside = (owner >= 0) & (cuts[:-1] < stops[owner])
        begin, end, owner = cuts[:-1][inside], cuts[1:][inside], owner[inside]
        run = np.broadcast_to(self._run_of(begin), begin.shape)
        begin = begin + (starts[owner] - begin) % step
        runs = self.runs[run]
        runs["first"] = self._ticks(begin, run)
        runs["step"] *= step
        runs["size"] = np.maximum(-((begin - end) // step), 0)
        return type(self)(runs)

    def take(self, positions: NDArray[np.int64]) -> Self:
        """The clock of some rising positions. Their smallest spacing counts as the stride."""
        steps = np.diff(positions)
        stride = int(steps.min()) if len(steps) else 1
        breaks = steps != stride
        ends = positions[np.r_[breaks, True]] + 1 if len(positions) else positions
        return self.keep(positions[np.r_[True, breaks][: len(positions)]], ends, stride)

    @cached_property
    def rate(self) -> float:
        """Samples per second. Raises `ValueError` if the runs have no rate in common."""
        rates = self.runs["rate"] / self.runs["step"]
        if rates.max() > rates.min() * (1 + _SAME_RATE):
            raise ValueError(
                f"time mixes sampling rates, from {rates.min():g} to {rates.max():g} Hz; "
                "select a part that has one rate"
            )
        return float(rates[np.argmax(self.runs["size"])])

    @cached_property
    def increasing(self) -> bool:
        return bool(np.all(self.steps > 0))

    def gaps(self) -> Gaps:
        """The places where at least one sample is missing."""
        periods = self.steps * self.rate
        found = periods > GAP_PERIODS
        return Gaps(self.edges[1:-1][found], np.rint(periods[found]).astype(np.int64) - 1)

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
        corners = np.r_[self.edges[:-1], self.edges[1:] - 1, other.edges[:-1], other.edges[1:] - 1]
        blocks = (np.arange(at, min(at + _BLOCK, self.size)) for at in range(0, self.size, _BLOCK))
        return np.array_equal(self.times(corners), other.times(corners)) and all(
            np.array_equal(self.times(block), other.times(block)) for block in blocks
        )

    @cached_property
    def steps(self) -> NDArray[np.float64]:
        """The seconds from each run's last sample to the next run's first."""
        return self.times(self.edges[1:-1]) - self.times(self.edges[1:-1] - 1)

    def _all_times(self) -> NDArray[np.float64]:
        # xarray asks for these in passing, even just to find that two lengths differ.
        if 8 * self.size > limits.memory_bytes() / 2:
            raise MemoryError(
                f"all {self.size:,} times would take {8 * self.size / 1e9:.0f} GB. Select a part "
                "first: long.sel(time=slice(a, b)), or long.sel(time=short.time) to align"
            )
        return self._in_blocks(self.size, lambda part: np.arange(part.start, part.stop))

    def _in_blocks(self, size: int, positions: Callable[[slice], ArrayLike]) -> NDArray[np.float64]:
        """Many times, without the temporary arrays of their size that one formula would make."""
        times = np.empty(size)
        for at in range(0, size, _BLOCK):
            part = slice(at, min(at + _BLOCK, size))
            times[part] = self.times(positions(part))
        return times

    def _run_of(self, positions: NDArray[np.int64]) -> Any:
        if len(self.runs) == 1:
            return 0
        return np.searchsorted(self.edges[1:-1], positions, "right")

    def _ticks(self, positions: NDArray[np.int64], run: Any) -> NDArray[np.int64]:
        return self.runs["first"][run] + (positions - self.edges[run]) * self.runs["step"][run]


def _joined(runs: NDArray[np.void]) -> NDArray[np.void]:
    """`runs`, with each that merely continues the one before folded into it."""
    before, after = runs[:-1], runs[1:]
    continues = before["first"] + before["size"] * before["step"] == after["first"]
    for name in ("origin", "rate", "step"):
        continues &= before[name] == after[name]
    heads = np.flatnonzero(np.r_[True, ~continues])
    joined = runs[heads]
    joined["size"] = np.add.reduceat(runs["size"], heads)
    return joined
