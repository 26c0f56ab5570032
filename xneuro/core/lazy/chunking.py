"""Dask arrays over lazy ones, named by their source's content and light to send to workers."""

from collections.abc import Hashable, Mapping
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.task_spec import DataNode, Task
from dask.tokenize import tokenize

from xneuro.core.compat import (
    TimeVariable,
    UnchunkedCoordinate,
    is_in_memory,
    slicing_function,
    source_of,
)
from xneuro.core.lazy.array import LazyArray, XarrayAdapter
from xneuro.core.lazy.direct import with_direct_reads

PREFERRED: dict[str, Any] = {}
"""The `chunks` that follow the format."""

_Sizes = dict[Hashable, tuple[int, ...]]
"""The chunk sizes along each dimension."""


def chunk_dataset(dataset: xr.Dataset, chunks: Any) -> xr.Dataset:
    """A freshly opened dataset with dask arrays for its lazy variables.

    xarray would name the arrays after the path that was opened, so a cluster could serve stale
    results for a rewritten file. It would also hand each worker the whole packet index.
    """
    dataset = dataset.copy()
    lazy = {}
    for name, variable in dataset.variables.items():
        if name in dataset.xindexes:
            continue
        source = source_of(variable)
        if isinstance(source, np.ndarray):
            variable.data = source
        elif not is_in_memory(variable):
            lazy[name] = variable

    # The largest variable decides what "auto" means, so that all variables agree.
    sizes: _Sizes = {}
    for variable in sorted(lazy.values(), key=lambda variable: -variable.nbytes):
        sizes = _chunk_sizes(variable, chunks, sizes) | sizes

    for name, variable in lazy.items():
        if isinstance(variable, UnchunkedCoordinate) and name in dataset.coords:
            continue
        own_sizes = {dim: sizes[dim] for dim in variable.dims}
        source = source_of(variable)
        if isinstance(source, XarrayAdapter):
            array = _dask_array(source.values, tuple(own_sizes.values()), str(name))
            variable.data = with_direct_reads(array, source.values)
        else:
            variable.data = xr.Variable(variable.dims, variable).chunk(own_sizes).data
    if "time" in sizes:
        chunk_time(dataset, sizes["time"])
    return dataset


def chunk_time(obj: xr.Dataset | xr.DataArray, sizes: tuple[int, ...]) -> None:
    """Give a very long `time` these chunks, in place, so that arithmetic on it stays lazy."""
    time = obj.coords.variables.get("time")
    if isinstance(time, TimeVariable):
        time.set_chunks(sizes)


def _chunk_sizes(variable: xr.Variable, chunks: Any, decided: _Sizes) -> _Sizes:
    """The chunks of `variable`: those already decided, else those asked for, else the format's."""
    if not variable.size:
        return {dim: decided.get(dim, (size,)) for dim, size in variable.sizes.items()}
    if not isinstance(chunks, Mapping):
        chunks = dict.fromkeys(variable.dims, chunks)
    stored = variable.encoding.get("preferred_chunks", {})
    preferred = {dim: stored.get(dim, size) for dim, size in variable.sizes.items()}
    wanted = tuple(decided.get(dim) or chunks.get(dim) or preferred[dim] for dim in variable.dims)
    sizes = normalize_chunks(
        wanted, variable.shape, dtype=variable.dtype, previous_chunks=tuple(preferred.values())
    )
    return dict(zip(variable.dims, sizes, strict=True))


def _dask_array(array: LazyArray, chunks: tuple[tuple[int, ...], ...], label: str) -> da.Array:
    """A dask array in which each task holds only its own part of the reader's index."""
    name = f"open_{label}-{tokenize(array, chunks)}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    one_chunk = not array.shape[0] or len(chunks[0]) == 1
    if one_chunk or array.narrowed(0, 1) is array:
        return da.from_array(array, chunks, name=name, meta=meta, asarray=False)

    graph = {}
    keys = product([name], *(range(len(sizes)) for sizes in chunks))
    getter = slicing_function()
    for key, slices in zip(keys, product(*map(_slices_of, chunks)), strict=True):
        rows = slices[0]
        part = DataNode(None, array.narrowed(rows.start, rows.stop))
        graph[key] = Task(key, getter, part, slices)
    return da.Array(graph, name, chunks, meta=meta)


def _slices_of(sizes: tuple[int, ...]) -> list[slice]:
    """The slice of each chunk along one axis."""
    edges = accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]
