"""A recursive filter run forwards and backwards over blocks, as if they were one array.

Overlapping the blocks would need margins as long as the filter rings, which for a low edge on a
wideband recording is gigabytes. But the filter is linear, so all that a block needs to know of the
others is the state in which each pass arrives, and that is a sum of one small term per block:

1. each block gives the state that it would send forwards if nothing came before it;
2. with the forward states summed, each block gives the state that it would send backwards;
3. with those summed too, each block is filtered.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt, sosfilt_zi

from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.ops._shared.lanes import alike, float_type, from_lanes, pieces, spans, to_lanes
from xneuro.ops._shared.ranges import Positions, coarsened
from xneuro.ops._shared.tasks import Later, Parts, Rows, Tasks, columns_of, edges_of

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
    least = min(recursion.reach // _FAN_IN, CHUNK_BYTES // row_bytes // 2)
    edges = coarsened(edges_of(values), max(least, _SHORTEST_BLOCK))
    # Between the steps a chunk waits for all those within reach. If they are too many to hold,
    # each step reads its own copy.
    reread = min(recursion.reach, len(values)) * row_bytes > _HELD_BYTES and len(edges) > 4
    tasks = Tasks("bandpass", [values], recursion.sections, stretches, edges, reread)
    columns = columns_of(values)
    planned = [
        _Planner(tasks, recursion, stretches, rows).plan(edges, again)
        for rows, again in zip(columns, tasks.afresh(values) if reread else columns, strict=True)
    ]
    blocks = [block for row in zip(*planned, strict=True) for block in row]
    chunks = np.diff(edges).tolist(), *values.chunks[1:]
    return tasks.array("bandpass", blocks, chunks, float_type(values.dtype)).rechunk(values.chunks)


@dataclass(frozen=True)
class _Planner:
    """Adds the tasks for one column of chunks."""

    tasks: Tasks
    recursion: Recursion
    stretches: Positions
    rows: Rows

    def plan(self, edges: Sequence[int], again: Rows) -> list[Later]:
        """The filtered blocks. The second and third steps take their samples from `again`."""
        blocks, reach = list(pairwise(edges)), self.recursion.reach
        within = np.searchsorted(edges[:-1], np.add(edges[:-1], reach)) - np.arange(len(blocks))
        depth = int(within.max(initial=1))
        sent = [
            self._add(_send_forward, max(start, stop - reach), stop, self.rows)
            for start, stop in blocks[:-1]
        ]
        earlier = [None, *self._summed(sent, depth)]
        sent = [
            self._add(_send_back, start, min(stop, start + reach), again, arriving)
            for (start, stop), arriving in zip(blocks[1:], earlier[1:], strict=True)
        ]
        later = [*self._summed(sent[::-1], depth)[::-1], None]
        return [
            self._add(_filter, start, stop, again, earlier[at], later[at])
            for at, (start, stop) in enumerate(blocks)
        ]

    def _add(self, step: Any, start: int, stop: int, source: Rows, *states: Later) -> Later:
        margin = self.recursion.padding + 1
        low, high = max(start - margin, 0), min(stop + margin, self.rows.edges[-1])
        first, last = self.stretches.searchsorted((low, high))
        block = _Block(start - low, stop - low, self.stretches[first:last] - low)
        parts = self.tasks.parts(self.rows, low, high, source)
        return self.tasks.call(step, self.recursion, parts, block, *states)

    def _summed(self, carries: list[Later], depth: int) -> list[Later]:
        """Each carry joined with those before it, `depth` or a few more in all."""
        levels = math.ceil(math.log(depth, _FAN_IN))
        fan_in = math.ceil(depth ** (1 / max(levels, 1)))
        for stride in (fan_in**level for level in range(levels)):
            carries = [
                self.tasks.call(
                    _join, *carries[max(at - stride * (fan_in - 1), at % stride) : at + 1 : stride]
                )
                for at in range(len(carries))
            ]
        return carries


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
