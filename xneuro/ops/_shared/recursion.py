"""A recursive filter run forwards and backwards over blocks, as if they were one array.

Overlapping the blocks would need margins as long as the filter rings, which for a low edge on a
wideband recording is gigabytes. But the filter is linear, so all that a block needs to know of the
others is the state in which each pass arrives, and that is a sum of one small term per block:

1. each block gives the state that it would send forwards if nothing came before it;
2. with the forward states summed, each block gives the state that it would send backwards;
3. with those summed too, each block is filtered.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt, sosfilt_zi

from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.ops._shared.lanes import alike, float_type, from_lanes, pieces, spans, to_lanes
from xneuro.ops._shared.on_demand import Column, array_on_demand
from xneuro.ops._shared.ranges import Positions, coarsened
from xneuro.ops._shared.tasks import Later, Parts, Rows, edges_of

_FORGOTTEN = 1e-12
"""The share of a sample's effect that is left at the end of the filter's reach."""

_FAN_IN = 16
_HELD_BYTES = 4 * CHUNK_BYTES
_SHORTEST_BLOCK = 512

_Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Recursion:
    """A filter in second-order sections."""

    sections: _Floats
    steady: _Floats
    """The state after a constant input of 1, as `(section, 1, 2)`."""
    padding: int
    """How many samples are mirrored at each end of a piece, as `sosfiltfilt` has it."""
    reach: int
    """After this many samples the filter has forgotten."""
    basis: _Floats
    """A matrix for each section, its own inverse, that turns scipy's state into a carry's.

    For poles near 1 the two elements of scipy's state all but cancel (near -1, they agree), and
    what matters is the remainder. A carry holds that remainder itself, and so keeps its digits.
    """

    @classmethod
    def of(cls, sections: _Floats) -> Self:
        poles = np.concatenate([np.roots(section[3:]) for section in sections])
        decay = math.log(max(np.abs(poles).max(), 0.5))
        first_order = min(np.sum(sections[:, 2] == 0), np.sum(sections[:, 5] == 0))
        padding = 3 * int(2 * len(sections) + 1 - first_order)
        reach = math.ceil(math.log(_FORGOTTEN) / decay) + padding
        basis = np.array([[[1, np.sign(section[4])], [0, -1]] for section in sections])
        return cls(sections, sosfilt_zi(sections)[:, None], padding, reach, basis)


class _Carry(NamedTuple):
    """What one pass over some blocks does to the filter's state."""

    state: _Floats
    """The state that leaves them if none enters, as `(section, lane, 2)`."""
    unbroken: NDArray[np.bool_]
    """The lanes in which an entering state reaches the other side."""
    transition: _Floats
    """What becomes of an entering state there, as a matrix."""

    def then(self, later: "_Carry") -> "_Carry":
        passed = np.einsum("slk,sktj->tlj", self.state, later.transition)
        return _Carry(
            later.state + passed * later.unbroken[:, None],
            self.unbroken & later.unbroken,
            np.tensordot(self.transition, later.transition),
        )


class _Block(NamedTuple):
    """Where a block lies within the rows that its task is given."""

    start: int
    stop: int
    breaks: Positions


def filter_both_ways(values: da.Array, recursion: Recursion, stretches: Positions) -> da.Array:
    """`sosfiltfilt` of each piece of `values` that has no NaN and lies in one stretch."""
    row_bytes = max(int(values.itemsize * math.prod(values.chunksize[1:])), 1)
    fewest_rows = min(recursion.reach // _FAN_IN, CHUNK_BYTES // row_bytes // 2)
    edges = coarsened(edges_of(values), max(fewest_rows, _SHORTEST_BLOCK))
    # Between the steps a chunk waits for all those within reach. If they are too many to hold,
    # each step reads its own copy.
    waiting_bytes = min(recursion.reach, len(values)) * row_bytes
    rereads = waiting_bytes > _HELD_BYTES and len(edges) > 4

    planner = _Planner(recursion, stretches, edges)
    settings = recursion.sections, stretches, np.array(edges), rereads
    dtype = float_type(values.dtype)
    return array_on_demand(
        "filter", values, planner.plan_chunk, settings, values.chunks[:1], dtype, rereads=rereads
    )


class _Planner:
    """Adds the tasks of the three steps. A block is one chunk, or several short ones."""

    def __init__(self, recursion: Recursion, stretches: Positions, edges: list[int]) -> None:
        self._recursion = recursion
        self._stretches = stretches
        self._edges = edges
        self._last_block = len(edges) - 2

        starts = np.array(edges[:-1])
        blocks_in_reach = starts.searchsorted(starts + recursion.reach) - np.arange(len(starts))
        depth = int(blocks_in_reach.max(initial=1))
        self._levels = math.ceil(math.log(depth, _FAN_IN))
        self._fan_in = math.ceil(depth ** (1 / max(self._levels, 1)))

    def plan_chunk(self, column: Column, chunk: int) -> Later:
        """One chunk of the result."""
        start, stop = column.rows.edges[chunk : chunk + 2]
        block = min(bisect_right(self._edges, start) - 1, self._last_block)
        filtered = self._filtered(column, block)
        block_start, block_stop = self._edges[block : block + 2]
        if (start, stop) == (block_start, block_stop):
            return filtered
        own_rows = slice(start - block_start, stop - block_start)
        return column.call((chunk,), _cut_rows, filtered, own_rows)

    def _filtered(self, column: Column, block: int) -> Later:
        """Step 3: the filtered samples of a block."""
        if known := column.find((block,), _filter):
            return known
        start, stop = self._edges[block : block + 2]
        samples = self._samples(column, start, stop, column.rows_again)
        states = self._from_earlier(column, block), self._from_later(column, block)
        return column.call((block,), _filter, self._recursion, *samples, *states)

    def _from_earlier(self, column: Column, block: int) -> Later | None:
        """The carry with which the forward pass enters a block."""
        if block == 0:
            return None
        return self._joined(column, "forward", self._levels, block - 1)

    def _from_later(self, column: Column, block: int) -> Later | None:
        """The carry with which the backward pass enters a block."""
        if block == self._last_block:
            return None
        return self._joined(column, "backward", self._levels, self._last_block - block - 1)

    def _joined(self, column: Column, direction: str, level: int, position: int) -> Later:
        """The carry of `fan_in ** level` blocks, up to the one at `position` in the pass."""
        if level == 0 and direction == "forward":
            return self._sent_forward(column, position)
        if level == 0:
            return self._sent_back(column, self._last_block - position)
        place = direction, level, position
        if known := column.find(place, _join):
            return known
        stride = self._fan_in ** (level - 1)
        first = max(position - stride * (self._fan_in - 1), position % stride)
        positions = range(first, position + 1, stride)
        carries = [self._joined(column, direction, level - 1, at) for at in positions]
        return column.call(place, _join, *carries)

    def _sent_forward(self, column: Column, block: int) -> Later:
        """Step 1. Only the samples within reach of the block's end matter."""
        if known := column.find((block,), _send_forward):
            return known
        start, stop = self._edges[block : block + 2]
        start = max(start, stop - self._recursion.reach)
        samples = self._samples(column, start, stop, column.rows)
        return column.call((block,), _send_forward, self._recursion, *samples)

    def _sent_back(self, column: Column, block: int) -> Later:
        """Step 2. Only the samples within reach of the block's start matter."""
        if known := column.find((block,), _send_back):
            return known
        start, stop = self._edges[block : block + 2]
        stop = min(stop, start + self._recursion.reach)
        samples = self._samples(column, start, stop, column.rows_again)
        earlier = self._from_earlier(column, block)
        return column.call((block,), _send_back, self._recursion, *samples, earlier)

    def _samples(self, column: Column, start: int, stop: int, source: Rows) -> tuple[Later, _Block]:
        """Some rows, with the margin that padding needs, and where they lie within that."""
        margin = self._recursion.padding + 1
        low = max(start - margin, 0)
        high = min(stop + margin, self._edges[-1])
        first, last = self._stretches.searchsorted((low, high))
        block = _Block(start - low, stop - low, self._stretches[first:last] - low)
        return column.tasks.parts(column.rows, low, high, source), block


def _cut_rows(values: NDArray[Any], rows: slice) -> NDArray[Any]:
    return values[rows]


def _join(*carries: _Carry) -> _Carry:
    return reduce(_Carry.then, carries)


def _send_forward(recursion: Recursion, parts: Parts, block: _Block) -> _Carry:
    sweep = _Sweep(recursion, parts, block)
    for lane, start, length in sweep.groups(crossing=block.stop):
        sweep.forward(lane, start, length)
    return sweep.carry(sweep.forward_state)


def _send_back(recursion: Recursion, parts: Parts, block: _Block, earlier: _Carry) -> _Carry:
    sweep = _Sweep(recursion, parts, block, earlier)
    for lane, start, length in sweep.groups(crossing=block.start):
        sweep.both_ways(lane, start, length)
    return sweep.carry(sweep.backward_state)


def _filter(
    recursion: Recursion, parts: Parts, block: _Block, earlier: _Carry | None, later: _Carry | None
) -> NDArray[Any]:
    sweep = _Sweep(recursion, parts, block, earlier, later)
    out = np.full((len(sweep.lanes), block.stop - block.start), np.nan, sweep.lanes.dtype)
    for lane, start, length in sweep.groups():
        filtered = sweep.both_ways(lane, start, length)
        spans(out, filtered.shape[1])[lane, np.maximum(start - block.start, 0)] = filtered
    return from_lanes(out, parts)


class _Sweep:
    """The passes over one block, a group of like pieces at a time."""

    def __init__(
        self,
        recursion: Recursion,
        parts: Parts,
        block: _Block,
        earlier: _Carry | None = None,
        later: _Carry | None = None,
    ) -> None:
        self.recursion, self.block, self.lanes = recursion, block, to_lanes(parts)
        rest = np.zeros((len(recursion.sections), len(self.lanes), 2))
        self._earlier = rest if earlier is None else earlier.state @ recursion.basis
        self._later = rest if later is None else later.state @ recursion.basis
        self.forward_state, self.backward_state = rest.copy(), rest.copy()
        self._unbroken = np.zeros(len(self.lanes), bool)

    def groups(self, crossing: int | None = None) -> Iterator[tuple[Positions, Positions, int]]:
        """The lanes, starts and length of the pieces in the block, or those `crossing` an edge."""
        low, high = self.block[:2] if crossing is None else (crossing, crossing)
        for found in pieces(self.lanes, self.block.breaks):
            lane, start, stop = np.compress((found[1] < high) & (found[2] > low), found, axis=1)
            before, after = self.block.start - start, stop - self.block.stop
            self._unbroken[lane[(before > 0) & (after > 0)]] = True
            for group in alike(stop - start, before.clip(0), after.clip(0)):
                yield lane[group], start[group], int(stop[group[0]] - start[group[0]])

    def forward(self, lane: Positions, start: Positions, length: int) -> _Floats:
        """The forward pass, over the mirrored padding too at each end that lies in the block."""
        before, after, padding = self._ends(start, length)
        piece = spans(self.lanes, length)[lane, start]
        head, tail = piece[:, : padding + 1].astype(float), piece[:, -padding - 1 :].astype(float)
        extended = np.concatenate(
            [
                (2 * head[:, :1] - head[:, :0:-1])[:, : 0 if before else None],
                piece[:, before : length - after],
                (2 * tail[:, -1:] - tail[:, -2::-1])[:, : 0 if after else None],
            ],
            axis=1,
        )
        state = self._earlier[:, lane] if before else self.recursion.steady * extended[:, :1]
        passed, state = sosfilt(self.recursion.sections, extended, zi=state)
        if after:
            self.forward_state[:, lane] = state
        return passed

    def both_ways(self, lane: Positions, start: Positions, length: int) -> _Floats:
        """The filtered values of the pieces, as far as they lie in the block."""
        before, after, padding = self._ends(start, length)
        passed = self.forward(lane, start, length)[:, ::-1]
        state = self._later[:, lane] if after else self.recursion.steady * passed[:, :1]
        passed, state = sosfilt(self.recursion.sections, passed, zi=state)
        if before:
            self.backward_state[:, lane] = state
        return passed[:, 0 if after else padding :][:, : length - before - after][:, ::-1]

    def carry(self, state: _Floats) -> _Carry:
        size = self.block.stop - self.block.start
        return _Carry(
            state @ self.recursion.basis, self._unbroken, _transition(self.recursion, size)
        )

    def _ends(self, start: Positions, length: int) -> tuple[int, int, int]:
        """How many samples of the pieces lie before the block and after it, and their padding."""
        before, after = self.block.start - start[0], start[0] + length - self.block.stop
        return max(before, 0), max(after, 0), min(self.recursion.padding, length - 1)


@lru_cache(maxsize=16)
def _transition(recursion: Recursion, size: int) -> _Floats:
    """What `size` samples of silence make of each element of the state.

    A power of the one-step matrix would be quicker, but loses most digits for poles close to 1.
    """
    count = len(recursion.sections)
    if size >= recursion.reach:
        return np.zeros((count, 2, count, 2))
    state = np.eye(2 * count).reshape(2 * count, count, 2).swapaxes(0, 1) @ recursion.basis
    for done in range(0, size, 2**14):
        silence = np.zeros((2 * count, min(size - done, 2**14)))
        _, state = sosfilt(recursion.sections, silence, zi=state)
    return (state @ recursion.basis).swapaxes(0, 1).reshape(count, 2, count, 2)
