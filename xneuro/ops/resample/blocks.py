"""Cutting the new samples into blocks, each made by one task from the old rows near it."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xneuro.ops._shared.ranges import Positions, merge_short_blocks
from xneuro.ops._shared.tasks import Parts, Tasks, columns_of, edges_of
from xneuro.ops.resample.plan import Places, Plan

CONTEXT = 16
"""A task has the old rows of this many new samples beyond each end of its block."""

_SHORTEST_BLOCK = 512
_ALWAYS_SHORT_ENOUGH = 2**14


class Block(NamedTuple):
    """The part of the result that one task makes, and where the task's input starts."""

    plan: Plan
    new: range
    """The new samples to make."""
    around: range
    """The same, with their context."""
    first_row: int
    """The old row at which the task's input starts."""

    def places(self, new: range) -> Places:
        """Where some new samples lie, counting rows from the start of the task's input."""
        places = self.plan.locate(np.arange(new.start, new.stop))
        return places._replace(rows=places.rows - self.first_row)

    @property
    def old_edges(self) -> Positions:
        """The edges of the old stretches. The outer two may lie outside the task's input."""
        return self.plan.old_edges - self.first_row


Kernel = Callable[[Parts, Block], NDArray[Any]]
"""Makes the new samples of a block from old rows."""


def map_blocks(plan: Plan, kernel: Kernel, values: da.Array, dtype: np.dtype[Any]) -> da.Array:
    """The lazy array of all new samples of `values`, whose first axis is time."""
    if not plan.size:
        return values[:0].astype(dtype)
    settings = plan.segments, plan.size, plan.ratio, plan.phase_count, plan.old_edges
    tasks = Tasks("resample", [values], kernel.__name__, *settings)

    edges = _block_edges(plan, edges_of(values))
    befores = np.maximum(edges[:-1] - CONTEXT, 0)
    afters = np.minimum(edges[1:] + CONTEXT, plan.size)
    lows, highs = _rows_needed(plan, edges, befores, afters)
    table = np.c_[edges[:-1], edges[1:], befores, afters, lows, highs]

    columns = columns_of(values)
    blocks = []
    for start, stop, before, after, low, high in table.tolist():
        around = range(before, after)
        own_plan = plan.part(around, range(low, high))
        block = Block(own_plan, range(start, stop), around, low)
        for rows in columns:
            blocks.append(tasks.call(kernel, tasks.parts(rows, low, high), block))
    chunks = np.diff(edges).tolist(), *values.chunks[1:]
    return tasks.array("resample", blocks, chunks, dtype)


def _rows_needed(
    plan: Plan, edges: Positions, befores: Positions, afters: Positions
) -> tuple[Positions, Positions]:
    """The range of old rows for each block. Context beyond a gap in the new times is not read."""
    first_rows = plan.locate(edges[:-1]).rows
    last_rows = plan.locate(edges[1:] - 1).rows
    margin = max(plan.reach, math.ceil((CONTEXT + 2) * plan.ratio * 1.5))
    period = math.ceil(plan.ratio)
    context_lows = plan.locate(befores).rows - period
    context_highs = plan.locate(afters - 1).rows + period
    # Take what the filter or the context needs, but no more than the margin.
    lows = np.minimum(first_rows - plan.reach, context_lows)
    highs = np.maximum(last_rows + plan.reach, context_highs)
    lows = np.maximum(lows, first_rows - margin)
    highs = np.minimum(highs, last_rows + margin) + 1
    return np.maximum(lows, 0), np.minimum(highs, plan.old_edges[-1])


def _block_edges(plan: Plan, old_edges: list[int]) -> Positions:
    """A new block for each old one, cut up where a higher rate would make it longer."""
    old_edges = merge_short_blocks(old_edges, max(2 * plan.reach, _SHORTEST_BLOCK))
    longest = max(int(np.diff(old_edges).max()), _ALWAYS_SHORT_ENOUGH)
    inner = plan.near(np.array(old_edges[1:-1], np.int64))
    cuts = []
    for start, stop in pairwise([0, *inner.tolist(), plan.size]):
        count = math.ceil((stop - start) / longest)
        cuts += [start + (stop - start) * part // count for part in range(count)]
    return np.array([*cuts, plan.size])
