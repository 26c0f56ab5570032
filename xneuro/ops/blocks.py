"""Dask graphs whose tasks each see some rows of an array, wherever its chunks are cut."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray

Parts = Sequence[NDArray[Any]]
"""Consecutive rows of an array, not yet joined."""

Column = tuple[int, ...]
"""The position of a chunk along the axes after the first."""


class Graph:
    """The tasks of one operation on `values`, whose first axis is time.

    `dask.array.map_overlap` cannot do this job: its blocks learn nothing of the gaps in them, and
    its overlap is limited to one chunk.
    """

    def __init__(self, values: da.Array, operation: str, *settings: object) -> None:
        self.values = values
        self.edges = chunk_edges(values)
        self._operation, self.token = operation, tokenize(values.name, *settings)
        self._tasks: dict[Any, Task] = {}

    def columns(self) -> Iterator[Column]:
        return product(*map(range, self.values.numblocks[1:]))

    def shape(self, column: Column) -> tuple[int, ...]:
        """The shape of one row of the chunks in `column`."""
        return tuple(sizes[at] for sizes, at in zip(self.values.chunks[1:], column, strict=True))

    def chunk(self, index: int, column: Column) -> TaskRef:
        return TaskRef((self.values.name, index, *column))

    def add(
        self, step: str, at: Sequence[int], function: Callable[..., Any], *arguments: Any
    ) -> TaskRef:
        """Add a task. Those of the step `""` are the chunks of the result."""
        key: Any = (self._name(step), *at)
        if key not in self._tasks:
            self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def rows(self, start: int, stop: int, column: Column, source: str | None = None) -> Task:
        """An argument for a task, which arrives as the `Parts` of some rows.

        The few rows wanted of a neighbouring chunk are cut out by a task of their own, so that the
        rest of it is neither kept nor sent to another worker. The other rows come from the array
        named `source`, if that copy of `values` is given.
        """
        edges, arguments = self.edges, []
        for index in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            begin, end = edges[index], edges[index + 1]
            low, high = max(start, begin) - begin, min(stop, end) - begin
            if 4 * (high - low) < min(end - begin, stop - start):
                chunk = self.chunk(index, column)
                cut = self.add("margin", (index, *column, low, high), _copy_rows, chunk, low, high)
                arguments += [cut, 0, high - low]
            else:
                arguments += [TaskRef((source or self.values.name, index, *column)), low, high]
        return Task(None, _parts, *arguments)

    def array(
        self, chunks: Sequence[Sequence[int]], dtype: DTypeLike, *copies: da.Array
    ) -> da.Array:
        """The result, whose leading axes have `chunks` and whose others are those of `values`."""
        sizes = (*(tuple(map(int, axis)) or (0,) for axis in chunks), *self.values.chunks[1:])
        shape = tuple(map(sum, sizes))
        if not prod(shape):
            return da.zeros(shape, dtype=dtype, chunks=sizes)
        name = self._name("")
        sources: list[Any] = [self.values, *copies]
        graph = HighLevelGraph.from_collections(name, self._tasks, sources)
        return da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), dtype))

    def _name(self, step: str) -> str:
        return f"{self._operation}{step and '_'}{step}-{self.token}"


def _copy_rows(chunk: NDArray[Any], low: int, high: int) -> NDArray[Any]:
    return chunk[low:high].copy()


def _parts(*arguments: Any) -> Parts:
    triples = zip(arguments[::3], arguments[1::3], arguments[2::3], strict=True)
    return [chunk[low:high] for chunk, low, high in triples]


def chunk_edges(values: da.Array) -> list[int]:
    return [0, *accumulate(values.chunks[0])]


def coarsened(edges: Sequence[int], least: int) -> list[int]:
    """Some of `edges`, such that no block is under `least` rows unless it is the only one."""
    kept = [edges[0]]
    for edge in edges[1:-1]:
        if min(edge - kept[-1], edges[-1] - edge) >= least:
            kept.append(edge)
    return [*kept, edges[-1]] if edges[-1] > edges[0] else kept


def ranges(counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Every pair `(i, k)` with `k < counts[i]`, as two arrays."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
