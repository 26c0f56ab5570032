"""Calls on blocks that run at once on numpy arrays, and become a graph on dask arrays.

`dask.array.map_overlap` cannot do this job: its blocks learn nothing of the gaps in them, and its
overlap is limited to one chunk.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, GraphNode, List, Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray

from xneuro.core.compat import as_task_objects

Deferred = Any
"""A value, or on dask input the task that will give it."""

Parts = Sequence[NDArray[Any]]
"""Consecutive rows of an array, not yet joined."""

_MOST_SHARERS = 4
"""What more chunks than this are made from is computed once, even if they are made afresh."""


@dataclass(frozen=True)
class Rows:
    """An array as blocks along its first axis."""

    blocks: Sequence[Deferred]
    edges: Sequence[int]
    row_shape: tuple[int, ...] = ()

    def __iter__(self) -> Iterator[tuple[Deferred, int, int]]:
        for block, (start, stop) in zip(self.blocks, pairwise(self.edges), strict=True):
            yield block, start, stop


class Tasks:
    """The calls of one operation, which may have several inputs and several results.

    `settings` must hold all that decides the results besides the inputs, since the tasks are named
    after both.
    """

    def __init__(self, label: str, inputs: Sequence[Any], *settings: Any) -> None:
        self._inputs: list[Any] = [array for array in inputs if isinstance(array, da.Array)]
        self._label, self.token = label, tokenize(label, inputs, settings) if self._inputs else ""
        self.graph: dict[Any, Task] = {}
        self._margins: dict[Any, Deferred] = {}
        self._deep_layers: set[str] = set()

    def call(
        self, function: Callable[..., Any], *arguments: Any, at: tuple[Any, ...] | None = None
    ) -> Deferred:
        """An argument may be an earlier call's result, or a list of them.

        The task is numbered in the order of the calls, unless `at` gives it a place of its own.
        """
        if not self._inputs:
            return function(*arguments)
        key = self.key_of(function, at or (len(self.graph),))
        self.graph[key] = Task(key, function, *map(_argument, arguments))
        return TaskRef(key)

    def key_of(self, function: Callable[..., Any], at: tuple[Any, ...]) -> tuple[Any, ...]:
        """The key of a call. The distributed scheduler tells kinds of task apart by its name."""
        step = getattr(function, "__name__", "step").strip("_")
        return f"{self._label}_{step}-{self.token}", *at

    def inline(self, function: Callable[..., Any], *arguments: Any) -> Deferred:
        """A call whose result is never held: each task that is given it makes the call itself."""
        if not self._inputs:
            return function(*arguments)
        return Task(None, function, *map(_argument, arguments))

    def columns_to_reread(self, array: da.Array) -> list[Rows]:
        """`columns_of(array)`, with blocks that each task reads or computes for itself.

        A chunk that two passes share stays in memory between them. With a copy of the graph for
        each pass, idle threads would still read ahead of a pass that has to wait.
        """
        columns = columns_of(array)
        graph = as_task_objects(array.dask)
        own = _own_tasks(graph, [block.key for rows in columns for block in rows.blocks])
        self._deep_layers.update(array.dask.layers)

        def remade(block: TaskRef) -> Deferred:
            return GraphNode.fuse(*own[block.key]) if own[block.key] else block

        return [replace(rows, blocks=list(map(remade, rows.blocks))) for rows in columns]

    def parts(self, rows: Rows, start: int, stop: int, bulk: Rows | None = None) -> Deferred:
        """The `Parts` of some rows, however many blocks they lie in.

        The few rows wanted of a neighbouring block are cut out by a task of their own, so that the
        rest of it is neither kept nor sent to another worker. The other rows come from `bulk`, if
        that copy of `rows` is given.
        """
        parts = []
        for at in range(bisect_right(rows.edges, start) - 1, bisect_left(rows.edges, stop)):
            begin, end = rows.edges[at : at + 2]
            low, high = max(start, begin) - begin, min(stop, end) - begin
            if self._inputs and 4 * (high - low) < min(end - begin, stop - start):
                margin = *rows.blocks[at].key, int(low), int(high)
                if margin not in self._margins:
                    self._margins[margin] = self.call(
                        _margin, rows.blocks[at], low, high, at=margin
                    )
                parts.append(self._margins[margin])
            else:
                block, whole = (bulk or rows).blocks[at], high - low == end - begin
                parts.append(block if whole else self.inline(_view, block, low, high))
        return parts

    def window(self, rows: Rows, start: int, stop: int) -> Deferred:
        """`parts` as one array. There must be at least one row."""
        parts = self.parts(rows, start, stop)
        return parts[0] if len(parts) == 1 else self.inline(np.concatenate, parts)

    def array(
        self,
        label: str,
        blocks: Sequence[Deferred],
        chunks: Sequence[Sequence[int]],
        dtype: DTypeLike,
    ) -> Any:
        """The array of `blocks`, which are in C order. Add no call after asking for one."""
        if not self._inputs:
            return np.asarray(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), dtype)
        sizes = tuple(tuple(map(int, axis)) or (0,) for axis in chunks)
        if not prod(shape := tuple(map(sum, sizes))):
            return da.zeros(shape, dtype=dtype, chunks=sizes)
        layer, name = f"{self._label}_steps-{self.token}", f"{label}-{self.token}"
        keys = [(name, *place) for place in np.ndindex(*map(len, sizes))]
        ends = {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
        graph = HighLevelGraph.from_collections(layer, self.graph, self._inputs)
        # dask may fuse away any layer that is not declared as needed.
        needs = {layer: graph.dependencies[layer] | self._deep_layers, name: {layer}}
        graph = HighLevelGraph(
            {**graph.layers, name: MaterializedLayer(ends)}, {**graph.dependencies, **needs}
        )
        return da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), dtype))


def chunks_of(array: Any) -> tuple[tuple[int, ...], ...]:
    """A numpy array counts as one block."""
    return array.chunks if isinstance(array, da.Array) else tuple((size,) for size in array.shape)


def edges_of(array: Any) -> list[int]:
    """Where the first axis is cut into blocks, with both its ends."""
    return [0, *accumulate(chunks_of(array)[0])]


def columns_of(array: Any) -> list[Rows]:
    """The blocks along the first axis, for each block of the other axes in C order."""
    (rows, *others), edges = chunks_of(array), edges_of(array)
    if not isinstance(array, da.Array):
        return [Rows([array], edges, array.shape[1:])]
    return [
        Rows([TaskRef((array.name, row, *column)) for row in range(len(rows))], edges, shape)
        for column, shape in zip(np.ndindex(*map(len, others)), product(*others), strict=True)
    ]


def _own_tasks(graph: Mapping[Any, GraphNode], ends: Sequence[Any]) -> dict[Any, list[GraphNode]]:
    """For each of `ends`, the tasks that it is made from and that few of the others need."""
    needed_by: dict[Any, set[Any]] = {}
    waiting = [(end, end) for end in ends]
    while waiting:
        key, end = waiting.pop()
        if not isinstance(graph.get(key), Task | Alias):
            continue
        sharers = needed_by.setdefault(key, set())
        if end not in sharers and len(sharers) <= _MOST_SHARERS:
            sharers.add(end)
            waiting += [(source, end) for source in graph[key].dependencies]
    own: dict[Any, list[GraphNode]] = {end: [] for end in ends}
    for key, sharers in needed_by.items():
        for end in sharers if len(sharers) <= _MOST_SHARERS else ():
            own[end].append(graph[key].substitute({}, key=key))
    return own


def _argument(value: Any) -> Any:
    return List(*map(_argument, value)) if isinstance(value, list) else value


def _view(block: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    return block[start:stop]


def _margin(block: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    # A view would keep the whole block in memory.
    return block[start:stop].copy()
