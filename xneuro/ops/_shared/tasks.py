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
"""A task that more blocks than this depend on runs only once, even if the blocks are reread."""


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
        self._label = label
        self.token = ""
        if self._inputs:
            self.token = tokenize(label, inputs, settings)
        self.graph: dict[Any, Task] = {}
        self._margins: dict[Any, Deferred] = {}
        self._deep_layers: set[str] = set()

    def call(
        self, function: Callable[..., Any], *arguments: Any, at: tuple[Any, ...] | None = None
    ) -> Deferred:
        """Add a call of `function`. An argument may be an earlier result, or a list of them.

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

        def as_inline_task(block: TaskRef) -> Deferred:
            if own[block.key]:
                return GraphNode.fuse(*own[block.key])
            return block

        return [replace(rows, blocks=list(map(as_inline_task, rows.blocks))) for rows in columns]

    def parts(self, rows: Rows, start: int, stop: int, bulk: Rows | None = None) -> Deferred:
        """The `Parts` of some rows, however many blocks they lie in.

        The few rows wanted of a neighbouring block are cut out by a task of their own, so that the
        rest of it is neither kept nor sent to another worker. The other rows come from `bulk`, if
        that copy of `rows` is given.
        """
        parts = []
        first_block = bisect_right(rows.edges, start) - 1
        for number in range(first_block, bisect_left(rows.edges, stop)):
            begin, end = rows.edges[number : number + 2]
            low = max(start, begin) - begin
            high = min(stop, end) - begin
            is_margin = 4 * (high - low) < min(end - begin, stop - start)
            block = (bulk or rows).blocks[number]
            if self._inputs and is_margin:
                parts.append(self._cut_margin(rows.blocks[number], low, high))
            elif high - low == end - begin:
                parts.append(block)
            else:
                parts.append(self.inline(_view, block, low, high))
        return parts

    def _cut_margin(self, block: Deferred, start: int, stop: int) -> Deferred:
        """A copy of a few rows of `block`. Calls that want the same rows share one task."""
        place = (*block.key, int(start), int(stop))
        if place not in self._margins:
            self._margins[place] = self.call(_margin, block, start, stop, at=place)
        return self._margins[place]

    def window(self, rows: Rows, start: int, stop: int) -> Deferred:
        """`parts` as one array. There must be at least one row."""
        parts = self.parts(rows, start, stop)
        if len(parts) == 1:
            return parts[0]
        return self.inline(np.concatenate, parts)

    def array(
        self,
        label: str,
        blocks: Sequence[Deferred],
        chunks: Sequence[Sequence[int]],
        dtype: DTypeLike,
    ) -> Any:
        """The array of `blocks`, which are in C order. Add no call after asking for one."""
        if not self._inputs:
            if len(blocks) == 1:
                return np.asarray(blocks[0], dtype)
            return np.asarray(np.concatenate(blocks), dtype)

        sizes = tuple(tuple(map(int, axis)) or (0,) for axis in chunks)
        shape = tuple(map(sum, sizes))
        if not prod(shape):
            return da.zeros(shape, dtype=dtype, chunks=sizes)
        name = f"{label}-{self.token}"
        keys = [(name, *place) for place in np.ndindex(*map(len, sizes))]
        outputs = {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
        meta = np.empty((0,) * len(sizes), dtype)
        return da.Array(self._graph_with(name, outputs), name, sizes, meta=meta)

    def _graph_with(self, name: str, outputs: Mapping[Any, Alias]) -> HighLevelGraph:
        """The graph of the inputs, of all calls, and of a last layer `name` with `outputs`."""
        steps = f"{self._label}_steps-{self.token}"
        graph = HighLevelGraph.from_collections(steps, self.graph, self._inputs)
        layers = {**graph.layers, name: MaterializedLayer(outputs)}
        dependencies = {**graph.dependencies, name: {steps}}
        # dask may fuse away any layer that is not declared as needed.
        dependencies[steps] = dependencies[steps] | self._deep_layers
        return HighLevelGraph(layers, dependencies)


def chunks_of(array: Any) -> tuple[tuple[int, ...], ...]:
    """The chunks of a dask array. A numpy array counts as one block."""
    if isinstance(array, da.Array):
        return array.chunks
    return tuple((size,) for size in array.shape)


def edges_of(array: Any) -> list[int]:
    """Where the first axis is cut into blocks, with both its ends."""
    return [0, *accumulate(chunks_of(array)[0])]


def columns_of(array: Any) -> list[Rows]:
    """The blocks along the first axis, for each block of the other axes in C order."""
    edges = edges_of(array)
    if not isinstance(array, da.Array):
        return [Rows([array], edges, array.shape[1:])]
    row_blocks, *other_blocks = array.numblocks
    row_shapes = product(*array.chunks[1:])
    columns = []
    for place, row_shape in zip(np.ndindex(*other_blocks), row_shapes, strict=True):
        blocks = [TaskRef((array.name, row, *place)) for row in range(row_blocks)]
        columns.append(Rows(blocks, edges, row_shape))
    return columns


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
        if len(sharers) > _MOST_SHARERS:
            continue
        for end in sharers:
            own[end].append(graph[key].substitute({}, key=key))
    return own


def _argument(value: Any) -> Any:
    """`value` as a task's argument. dask looks for references only inside its own lists."""
    if isinstance(value, list):
        return List(*map(_argument, value))
    return value


def _view(block: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    return block[start:stop]


def _margin(block: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    # A view would keep the whole block in memory.
    return block[start:stop].copy()
