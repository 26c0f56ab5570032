"""A dask array whose tasks are made only when dask asks for them.

A day of wideband signal has 30,000 chunks, and a filter needs several tasks for each. Making them
all takes seconds, and is wasted if the user then looks at one minute. Before dask computes, it
tells each layer of the graph which blocks it needs. The layer here plans only those blocks.

A block may be planned many times, in any order. So each call that a planner adds says where it
belongs, and the same work always has the same key.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, GraphNode, TaskRef
from dask.tokenize import tokenize
from numpy.typing import DTypeLike

from xneuro.ops._shared.tasks import Deferred, Rows, Tasks, columns_of


class Column(NamedTuple):
    """One column of the source's chunks, as a planner gets it."""

    tasks: Tasks
    number: int
    rows: Rows
    rows_again: Rows
    """With `rereads`, a copy of `rows` that each task reads for itself. Otherwise `rows`."""

    def call(
        self, place: tuple[Any, ...], function: Callable[..., Any], *arguments: Any
    ) -> Deferred:
        """Add a task. `place` tells it apart from this column's other calls of `function`."""
        return self.tasks.call(function, *arguments, at=(self.number, *place))

    def find(self, place: tuple[Any, ...], function: Callable[..., Any]) -> Deferred | None:
        """The result of such a call, if it has been added already."""
        key = self.tasks.key_of(function, (self.number, *place))
        return TaskRef(key) if key in self.tasks.graph else None


Planner = Callable[[Column, int], Deferred]
"""Adds the tasks for the block with this number along the first axis, and returns the last one.

It must be possible to pickle it.
"""


def array_on_demand(
    label: str,
    source: da.Array,
    planner: Planner,
    settings: Any,
    leading_chunks: Sequence[Sequence[int]],
    dtype: DTypeLike,
    *,
    rereads: bool = False,
) -> da.Array:
    """An array made from `source`, in which new axes take the place of the first one.

    `leading_chunks` are the chunks of the new axes. Only the first of them may have several.
    `settings` must hold all that decides the result besides `source`, since the tasks are named
    after both. For `rereads`, see `Column.rows_again`.
    """
    leading = [tuple(sizes) or (0,) for sizes in leading_chunks]
    chunks = (*leading, *source.chunks[1:])
    shape = tuple(sum(sizes) for sizes in chunks)
    if 0 in shape:
        return da.zeros(shape, dtype=dtype, chunks=chunks)

    block_counts = tuple(len(sizes) for sizes in chunks)
    layer = _OnDemandLayer(label, source, planner, tokenize(settings), block_counts, rereads)
    sources: list[Any] = [source]
    graph = HighLevelGraph.from_collections(layer.name, layer, sources)
    if rereads:
        # dask may fuse away any layer that is not declared as needed.
        needs = {**graph.dependencies, layer.name: set(source.dask.layers)}
        graph = HighLevelGraph(graph.layers, needs)
    return da.Array(graph, layer.name, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _OnDemandLayer(Layer):
    """The tasks of one array. All of them are made only if something lists them."""

    has_legacy_tasks = False

    def __init__(
        self,
        label: str,
        source: da.Array,
        planner: Planner,
        settings_token: str,
        block_counts: tuple[int, ...],
        rereads: bool,
    ) -> None:
        super().__init__()
        self._label = label
        self._source = source
        self._planner = planner
        self._settings_token = settings_token
        self._block_counts = block_counts
        self._rereads = rereads
        self._token = self._new_tasks().token
        self.name = f"{label}-{self._token}"

    def __getitem__(self, key: Any) -> GraphNode:
        if not self._owns(key):
            raise KeyError(key)
        return self._all_tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all_tasks)

    def __len__(self) -> int:
        return len(self._all_tasks)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_all_tasks"}

    def is_materialized(self) -> bool:
        return "_all_tasks" in vars(self)

    def get_output_keys(self) -> set[Any]:
        return set(self._output_keys())

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, set[Any]]]:
        """A layer with only the tasks that `keys` need, and what each of those tasks needs."""
        wanted = [key for key in keys if self._owns(key)]
        if any(key[0] != self.name for key in wanted):
            # A later filter that reads its input again refers to the steps inside this layer.
            return super().cull(keys, all_hlg_keys)
        graph = self._plan(sorted(wanted))
        needs = {key: set(task.dependencies) for key, task in graph.items()}
        return MaterializedLayer(graph, annotations=self.annotations), needs

    @cached_property
    def _all_tasks(self) -> dict[Any, GraphNode]:
        return self._plan(self._output_keys())

    def _owns(self, key: Any) -> bool:
        return isinstance(key, tuple) and str(key[0]).endswith(self._token)

    def _output_keys(self) -> Iterator[Any]:
        return product([self.name], *map(range, self._block_counts))

    def _new_tasks(self) -> Tasks:
        return Tasks(self._label, [self._source], self._settings_token)

    def _plan(self, keys: Iterable[Any]) -> dict[Any, GraphNode]:
        """The tasks for some blocks of the result."""
        tasks = self._new_tasks()
        rows = columns_of(self._source)
        rows_again = tasks.columns_to_reread(self._source) if self._rereads else rows
        columns = {
            place: Column(tasks, number, rows[number], rows_again[number])
            for number, place in enumerate(np.ndindex(*self._block_counts[1:]))
        }
        outputs = {}
        for key in keys:
            last_step = self._planner(columns[key[2:]], int(key[1]))
            outputs[key] = Alias(key, last_step.key)
        return {**tasks.graph, **outputs}
