"""Changing the sampling rate."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.signal import firwin, upfirdn

from xneuro.core.clock import Clock
from xneuro.core.index import clock_of
from xneuro.ops.inputs import Timed, along_time, masked, noted, number, rebuilt, require_samples
from xneuro.ops.lanes import (
    alike,
    float_type,
    from_lanes,
    is_numeric,
    pieces,
    require_numbers,
    spans,
    to_lanes,
)
from xneuro.ops.ranges import Positions, coarsened, positions_in
from xneuro.ops.tasks import Parts, Tasks, columns_of, edges_of

_LARGEST_TERM = 2**17
"""The filter has 20 taps for each unit of the ratio's larger term."""

_LOBES = 10
_SHORTEST_BLOCK = 512


def resample(obj: Timed, rate: float) -> Timed:
    """Change the sampling rate, with a filter against aliasing.

    Each unbroken stretch is resampled by itself, as `scipy.signal.resample_poly` with
    `padtype="edge"` would do it. It starts at the time of its first sample, and its `n` samples
    become `ceil(n * rate / old_rate)`. Within a stretch, the values on either side of a NaN do not
    affect each other, and a new sample is NaN if the old one at or before its time is.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds. Every numeric data variable along
        time is resampled. Flags, text and coordinates take the value at or before each new time.
    rate
        The new rate in Hz. If its ratio to the old one is no fraction with terms up to 131,072,
        the nearest such fraction is used, which is off by under 8 parts in a million. `time` and
        `sampling_rate` always give the true result.

    Returns
    -------
    Dataset or DataArray
        Lazy if `obj` has dask arrays. float32 and 16-bit integers give float32, wider types
        float64.
    """
    require_samples(obj, "resample")
    require_numbers(obj, "resample")
    clock = clock_of(obj)
    grid = _Grid.of(clock, number("rate", rate))

    def hold(variable: xr.Variable) -> xr.Variable:
        return along_time(variable, lambda values: grid.map(_hold, values, values.dtype))

    def change(variable: xr.Variable) -> xr.Variable:
        if not is_numeric(variable):
            return hold(variable)
        dtype = float_type(variable.dtype)
        return along_time(variable, lambda values: grid.map(_interpolate, values, dtype))

    result = rebuilt(masked(obj), change, grid.clock(clock, float(rate)), hold)
    return noted(result, "resample", rate=rate)


class _Block(NamedTuple):
    """What a task knows. Positions count from its first old row and its first new one."""

    up: int
    down: int
    size: int
    old_starts: Positions
    """Where each stretch starts among the old rows. The first may start before them."""
    new_starts: Positions


@dataclass(frozen=True)
class _Grid:
    """New sample `j` of a stretch lies `j * down / up` old samples after the stretch's start."""

    up: int
    down: int
    old_edges: Positions
    new_edges: Positions

    @classmethod
    def of(cls, clock: Clock, rate: float) -> "_Grid":
        slow, fast = sorted([clock.rate, rate])
        if fast > slow * _LARGEST_TERM:
            raise ValueError(
                f"{clock.rate:g} Hz and {rate:g} Hz are too far apart; resample in two steps"
            )
        small, large = Fraction(slow / fast).limit_denominator(_LARGEST_TERM).as_integer_ratio()
        up, down = (small, large) if rate < clock.rate else (large, small)
        edges = clock.stretches()
        return cls(up, down, edges, np.r_[0, np.cumsum(_ceil(np.diff(edges) * up, down))])

    def new_positions(self, old: Positions) -> Positions:
        """The first new sample at or after each old one."""
        stretch = np.searchsorted(self.old_edges, old, "right") - 1
        return self.new_edges[stretch] + _ceil((old - self.old_edges[stretch]) * self.up, self.down)

    def old_positions(self, new: Positions) -> tuple[Positions, Positions]:
        """The old sample at or before each new one, and the way on from it in steps of `1 / up`."""
        stretch = np.searchsorted(self.new_edges[1:-1], new, "right")
        whole, part = np.divmod((new - self.new_edges[stretch]) * self.down, self.up)
        return self.old_edges[stretch] + whole, part

    def clock(self, old: Clock, wanted: float) -> Clock:
        """The new times, which follow each correction that the old clock makes in a stretch."""
        rate = old.rate * self.up / self.down
        rate = wanted if abs(rate / wanted - 1) < 1e-14 else rate
        if not old.size:
            return Clock.regular(rate, 0)
        starts = self._run_starts(old)
        before, part = self.old_positions(starts)
        runs = old.runs[np.searchsorted(old.edges, before, "right") - 1]
        own_rates = runs["rate"] / runs["step"]
        time, following = old.times(before), old.times(np.minimum(before + 1, old.size - 1))
        period = np.where(np.isin(before + 1, self.old_edges), 1 / own_rates, following - time)
        time += part / self.up * period
        rates = rate * (own_rates / old.rate)
        # Counting from the old origin, where that is possible, keeps round times round.
        first = np.rint((time - runs["origin"]) * rates)
        on_grid = runs["origin"] + first / rates == time
        return Clock.regular(
            rates,
            np.diff(starts, append=self.new_edges[-1]),
            origin=np.where(on_grid, runs["origin"], time),
            first=np.where(on_grid, first, 0),
        )

    def _run_starts(self, old: Clock) -> Positions:
        """A new run starts with each old one, and at each sample that bridges a correction."""
        corrections = np.setdiff1d(old.edges, self.old_edges)
        bridges = positions_in(self.new_positions(corrections - 1), self.new_positions(corrections))
        return np.union1d(self.new_positions(old.edges), bridges)[:-1]

    def map(self, function: Any, values: da.Array, dtype: np.dtype[Any]) -> da.Array:
        """The array of `function(parts, block)` over blocks of new samples."""
        tasks = Tasks("resample", [values], function.__name__, self.up, self.down, self.old_edges)
        margin = _LOBES * max(self.up, self.down) // self.up + 1
        edges = self._block_edges(coarsened(edges_of(values), max(2 * margin, _SHORTEST_BLOCK)))
        lows = np.maximum(self.old_positions(edges[:-1])[0] - margin, 0)
        highs = np.minimum(self.old_positions(edges[1:] - 1)[0] + 1 + margin, len(values))
        firsts = np.searchsorted(self.old_edges, lows, "right") - 1
        lasts = np.searchsorted(self.old_edges, highs)
        table = np.c_[edges[:-1], edges[1:], lows, highs, firsts, lasts].tolist()
        columns, blocks = columns_of(values), []
        for start, stop, low, high, first, last in table:
            starts = self.old_edges[first:last] - low, self.new_edges[first:last] - start
            block = _Block(self.up, self.down, stop - start, *starts)
            for rows in columns:
                blocks.append(tasks.call(function, tasks.parts(rows, low, high), block))
        return tasks.array("resample", blocks, (np.diff(edges).tolist(), *values.chunks[1:]), dtype)

    def _block_edges(self, old: list[int]) -> Positions:
        """New blocks for old ones, cut up where a higher rate would make them longer."""
        longest = max(int(np.diff(old).max(initial=0)), 2**14)
        edges = self.new_positions(np.array(old)).tolist()
        cuts = [
            start + (stop - start) * part // count
            for start, stop in pairwise(edges)
            for count in [_ceil(stop - start, longest)]
            for part in range(count)
        ]
        return np.array([*cuts, edges[-1]])


def _ceil(numerator: Any, denominator: int) -> Any:
    return -(-numerator // denominator)


def _hold(parts: Parts, block: _Block) -> NDArray[Any]:
    new = np.arange(block.size)
    stretch = np.searchsorted(block.new_starts, new, "right") - 1
    old = block.old_starts[stretch] + (new - block.new_starts[stretch]) * block.down // block.up
    return np.concatenate(parts)[old]


def _interpolate(parts: Parts, block: _Block) -> NDArray[Any]:
    lanes, up, down = to_lanes(parts), block.up, block.down
    out = np.full((len(lanes), block.size), np.nan, lanes.dtype)
    for lane, start, stop in pieces(lanes, block.old_starts[1:]):
        stretch = np.searchsorted(block.old_starts, start, "right") - 1
        offset = (start - block.old_starts[stretch]) * up
        # A piece that starts after a NaN need not start on a new sample.
        first, phase = block.new_starts[stretch] + _ceil(offset, down), -offset % down
        count = _ceil((stop - start) * up - phase, down)
        low, high = np.clip(-first, 0, count), np.clip(block.size - first, 0, count)
        for group in alike(stop - start, phase, low, high):
            one = group[0]
            if low[one] < high[one]:
                piece = spans(lanes, stop[one] - start[one])[lane[group], start[group]]
                new = _polyphase(piece, up, down, phase[one])[:, low[one] : high[one]]
                spans(out, new.shape[1])[lane[group], first[group] + low[one]] = new
    return from_lanes(out, parts)


def _polyphase(piece: NDArray[Any], up: int, down: int, phase: int) -> NDArray[Any]:
    """The values of each row at `(phase + k * down) / up` for k from 0, and some to spare."""
    if up == down:
        return piece
    taps = _taps(up, down)
    centre = len(taps) // 2 + phase
    delayed = np.concatenate([np.zeros(-centre % down), taps])
    return upfirdn(delayed, piece.astype(float), up, down, mode="edge")[:, _ceil(centre, down) :]


@lru_cache(maxsize=2)
def _taps(up: int, down: int) -> NDArray[np.float64]:
    """The filter that `resample_poly` designs by default."""
    larger = max(up, down)
    return up * firwin(2 * _LOBES * larger + 1, 1 / larger, window=("kaiser", 5.0))
