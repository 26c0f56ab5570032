"""Calls on blocks that run at once on numpy arrays, and become a graph on dask arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray

Later = Any
"""A value, or on dask input the task that will give it."""


@dataclass(frozen=True)
class Rows:
    """An array as blocks along its first axis."""

    blocks: Sequence[Later]
    edges: NDArray[np.int64]

    def __iter__(self) -> Iterator[tuple[Later, int, int]]:
        for block, (start, stop) in zip(self.blocks, pairwise(self.edges.tolist()), strict=True):
            yield block, start, stop


class Tasks:
    """The calls of one operation, which may have several inputs and several results.

    `settings` must hold all that decides the results besides the inputs, since the tasks are named
    after both.
    """

    def __init__(self, label: str, inputs: Sequence[Any], *settings: Any) -> None:
        self._inputs: list[Any] = [array for array in inputs if isinstance(array, da.Array)]
        self._name = f"{label}-{tokenize(inputs, settings)}" if self._inputs else label
        self._graph: dict[Any, Any] = {}

    def call(self, function: Callable[..., Any], *arguments: Any) -> Later:
        """An argument may be an earlier call's result, or a list of them."""
        if not self._inputs:
            return function(*arguments)
        key = (self._name, len(self._graph))
        self._graph[key] = Task(key, function, *map(_argument, arguments))
        return TaskRef(key)

    def window(self, rows: Rows, start: int, stop: int) -> Later:
        """Some rows, however many blocks they lie in. There must be at least one."""
        first, last = np.searchsorted(rows.edges, [start, stop - 1], "right") - 1
        parts = []
        for index in range(first, last + 1):
            low, high = rows.edges[index : index + 2].tolist()
            block = rows.blocks[index]
            if start > low or stop < high:
                block = self.call(_part, block, max(start - low, 0), stop - low)
            parts.append(block)
        return parts[0] if len(parts) == 1 else self.call(np.concatenate, parts)

    def array(
        self, label: str, blocks: Sequence[Later], chunks: Sequence[Sequence[int]], dtype: DTypeLike
    ) -> Any:
        """The array of `blocks`, which are in C order. Add no call after asking for one."""
        if not self._inputs:
            return np.asarray(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), dtype)
        name = f"{label}-{tokenize(self._name)}"
        keys = [(name, *place) for place in np.ndindex(*map(len, chunks))]
        ends = {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
        graph = HighLevelGraph.from_collections(self._name, self._graph, self._inputs)
        graph = HighLevelGraph(
            {**graph.layers, name: MaterializedLayer(ends)},
            {**graph.dependencies, name: {self._name}},
        )
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(graph, name, tuple(map(tuple, chunks)), meta=meta)


def chunks_of(array: Any) -> tuple[tuple[int, ...], ...]:
    """A numpy array counts as one block."""
    return array.chunks if isinstance(array, da.Array) else tuple((size,) for size in array.shape)


def lanes_of(array: Any) -> list[Rows]:
    """The blocks along the first axis, for each block of the other axes in C order."""
    chunks = chunks_of(array)
    edges = np.r_[0, np.cumsum(chunks[0], dtype=np.int64)]
    if not isinstance(array, da.Array):
        return [Rows([array], edges)]
    return [
        Rows([TaskRef((array.name, row, *lane)) for row in range(len(chunks[0]))], edges)
        for lane in np.ndindex(*map(len, chunks[1:]))
    ]


def positions_in(starts: NDArray[np.int64], stops: NDArray[np.int64]) -> NDArray[np.int64]:
    """Every position of some ranges."""
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)


def ranges_within(
    starts: NDArray[np.int64], stops: NDArray[np.int64], low: int, high: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The parts of rising, disjoint ranges between `low` and `high`, counted from `low`."""
    part = slice(np.searchsorted(stops, low, "right"), np.searchsorted(starts, high))
    return np.maximum(starts[part], low) - low, np.minimum(stops[part], high) - low


def _argument(value: Any) -> Any:
    if isinstance(value, list):
        return List(*map(_argument, value))
    return value if isinstance(value, TaskRef) else DataNode(None, value)


def _part(block: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    part = block[start:stop]
    # A view of a few rows would keep the whole block in memory.
    return part.copy() if 2 * len(part) < len(block) else part
