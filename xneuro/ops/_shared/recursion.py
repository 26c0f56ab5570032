"""A recursive filter run forwards and backwards over chunks, as if they were one array.

A recursive filter remembers its past in a few numbers, its state. Overlapping the chunks would
need margins as long as that memory lasts, which for a low edge on a wideband recording is
gigabytes. Handing the state from chunk to chunk would make each chunk wait for all before it.

But the filter is linear. The state that leaves a block is the state that its own samples cause,
plus a known matrix times the state that entered. Those two make a `Carry`, and the carries of
neighbouring blocks can be joined without their samples. So there are three steps:

1. Each block gives the carry that it would send forwards if nothing came before it.
2. Joining these gives the true forward state. With it, each block gives its backward carry.
3. Joining those gives the true backward state. With both states, each block is filtered.

A state dies away after `reach` samples, and stops at a gap or a NaN. So only the blocks within
reach are joined, and a window of the result reads only the chunks near it.

This module plans the tasks. `filter_passes.py` has what each task does.
"""

import math
from bisect import bisect_right
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.ops._shared.filter_passes import (
    Block,
    Recursion,
    filter_block,
    join_carries,
    send_back,
    send_forward,
)
from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.on_demand import Column, array_on_demand
from xneuro.ops._shared.ranges import Positions, merge_short_blocks
from xneuro.ops._shared.tasks import Deferred, Rows, edges_of

_FAN_IN = 16
"""The most carries that one task joins. More are joined in several levels."""

_HELD_BYTES = 4 * CHUNK_BYTES
_SHORTEST_BLOCK = 512


def filter_both_ways(values: da.Array, recursion: Recursion, stretches: Positions) -> da.Array:
    """`sosfiltfilt` of each piece of `values` that has no NaN and lies in one stretch."""
    row_bytes = max(int(values.itemsize * math.prod(values.chunksize[1:])), 1)
    fewest_rows = min(recursion.reach // _FAN_IN, CHUNK_BYTES // row_bytes // 2)
    edges = merge_short_blocks(edges_of(values), max(fewest_rows, _SHORTEST_BLOCK))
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

    def plan_chunk(self, column: Column, chunk: int) -> Deferred:
        """One chunk of the result."""
        start, stop = column.rows.edges[chunk : chunk + 2]
        block = min(bisect_right(self._edges, start) - 1, self._last_block)
        filtered = self._filtered(column, block)
        block_start, block_stop = self._edges[block : block + 2]
        if (start, stop) == (block_start, block_stop):
            return filtered
        own_rows = slice(start - block_start, stop - block_start)
        return column.call((chunk,), _cut_rows, filtered, own_rows)

    def _filtered(self, column: Column, block: int) -> Deferred:
        """Step 3: the filtered samples of a block."""
        if known := column.find((block,), filter_block):
            return known
        start, stop = self._edges[block : block + 2]
        samples = self._samples(column, start, stop, column.rows_again)
        states = self._from_earlier(column, block), self._from_later(column, block)
        return column.call((block,), filter_block, self._recursion, *samples, *states)

    def _from_earlier(self, column: Column, block: int) -> Deferred | None:
        """The carry with which the forward pass enters a block."""
        if block == 0:
            return None
        return self._joined(column, "forward", self._levels, block - 1)

    def _from_later(self, column: Column, block: int) -> Deferred | None:
        """The carry with which the backward pass enters a block."""
        if block == self._last_block:
            return None
        return self._joined(column, "backward", self._levels, self._last_block - block - 1)

    def _joined(self, column: Column, direction: str, level: int, position: int) -> Deferred:
        """The carry of `fan_in ** level` blocks, up to the one at `position` in the pass."""
        if level == 0 and direction == "forward":
            return self._sent_forward(column, position)
        if level == 0:
            return self._sent_back(column, self._last_block - position)
        place = direction, level, position
        if known := column.find(place, join_carries):
            return known
        stride = self._fan_in ** (level - 1)
        first = max(position - stride * (self._fan_in - 1), position % stride)
        positions = range(first, position + 1, stride)
        carries = [self._joined(column, direction, level - 1, at) for at in positions]
        return column.call(place, join_carries, *carries)

    def _sent_forward(self, column: Column, block: int) -> Deferred:
        """Step 1. Only the samples within reach of the block's end matter."""
        if known := column.find((block,), send_forward):
            return known
        start, stop = self._edges[block : block + 2]
        start = max(start, stop - self._recursion.reach)
        samples = self._samples(column, start, stop, column.rows)
        return column.call((block,), send_forward, self._recursion, *samples)

    def _sent_back(self, column: Column, block: int) -> Deferred:
        """Step 2. Only the samples within reach of the block's start matter."""
        if known := column.find((block,), send_back):
            return known
        start, stop = self._edges[block : block + 2]
        stop = min(stop, start + self._recursion.reach)
        samples = self._samples(column, start, stop, column.rows_again)
        earlier = self._from_earlier(column, block)
        return column.call((block,), send_back, self._recursion, *samples, earlier)

    def _samples(
        self, column: Column, start: int, stop: int, source: Rows
    ) -> tuple[Deferred, Block]:
        """Some rows, with the margin that padding needs, and where they lie within that."""
        margin = self._recursion.padding + 1
        low = max(start - margin, 0)
        high = min(stop + margin, self._edges[-1])
        first, last = self._stretches.searchsorted((low, high))
        block = Block(start - low, stop - low, self._stretches[first:last] - low)
        return column.tasks.parts(column.rows, low, high, source), block


def _cut_rows(values: NDArray[Any], rows: slice) -> NDArray[Any]:
    return values[rows]
