"""Dask arrays over lazy ones, named by their source's content and light to send to workers."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import getter, normalize_chunks, slices_from_chunks
from dask.task_spec import DataNode, Task
from dask.tokenize import tokenize

from xneuro.core.array import LazyArray, XarrayAdapter, source_of
from xneuro.core.index import TimeIndex

PREFERRED: dict[str, Any] = {}
"""The `chunks` that follow the format."""

_BUILDABLE_SAMPLES = 2**25


def chunk_dataset(dataset: xr.Dataset, chunks: Any) -> xr.Dataset:
    """A freshly opened dataset with dask arrays for its lazy variables.

    xarray would name the arrays after the path that was opened, so a cluster could serve stale
    results for a rewritten file. It would also hand each worker the whole packet index.
    """
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if name not in dataset.xindexes and isinstance(values := source_of(variable), np.ndarray):
            variable.data = values
    lazy = [
        name
        for name, variable in dataset.variables.items()
        if name not in dataset.xindexes and not variable._in_memory
    ]
    sizes: dict[Any, tuple[int, ...]] = {}
    # The largest variable settles "auto", so that all of them agree.
    for name in sorted(lazy, key=lambda name: -dataset.variables[name].nbytes):
        variable = dataset.variables[name]
        sizes = dict(zip(variable.dims, _sizes(variable, chunks, sizes), strict=True)) | sizes

    for name in lazy:
        variable = dataset.variables[name]
        own = {dim: sizes[dim] for dim in variable.dims}
        if isinstance(source := source_of(variable), XarrayAdapter):
            variable.data = _dask_array(source.values, tuple(own.values()), str(name))
        else:
            variable.data = variable.chunk(own).data
    if "time" in sizes:
        chunk_time(dataset, sizes["time"])
    return dataset


def chunk_time(obj: xr.Dataset | xr.DataArray, sizes: tuple[int, ...]) -> None:
    """Make a very long `time` a dask array, in place, so that arithmetic on it stays lazy too.

    A shorter one is better built on demand: `idxmax` and `where(drop=True)` refuse dask labels.
    """
    index = obj.xindexes.get("time")
    if isinstance(index, TimeIndex) and index.clock.size > _BUILDABLE_SAMPLES:
        time = obj.coords.variables["time"]
        name = f"time-{tokenize(index.clock, sizes)}"
        time.data = time.chunk({"time": sizes}, from_array_kwargs={"name": name}).data


def _sizes(variable: xr.Variable, chunks: Any, settled: Mapping[Any, Any]) -> tuple[Any, ...]:
    asked = chunks if isinstance(chunks, Mapping) else dict.fromkeys(variable.dims, chunks)
    stored = variable.encoding.get("preferred_chunks", {})
    preferred = tuple(stored.get(dim, max(size, 1)) for dim, size in variable.sizes.items())
    wanted = tuple(
        settled.get(dim) or asked.get(dim) or default
        for dim, default in zip(variable.dims, preferred, strict=True)
    )
    if not variable.size:
        return tuple(settled.get(dim, (size,)) for dim, size in variable.sizes.items())
    return normalize_chunks(wanted, variable.shape, dtype=variable.dtype, previous_chunks=preferred)


def _dask_array(array: LazyArray, chunks: tuple[tuple[int, ...], ...], label: str) -> da.Array:
    name = f"open_{label}-{tokenize(array, chunks)}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    if not array.shape[0] or len(chunks[0]) == 1 or array.narrowed(0, 1) is array:
        return da.from_array(array, chunks, name=name, meta=meta, asarray=False)
    keys = product([name], *(range(len(sizes)) for sizes in chunks))
    graph = {
        key: Task(key, getter, DataNode(None, array.narrowed(at[0].start, at[0].stop)), at)
        for key, at in zip(keys, slices_from_chunks(chunks), strict=True)
    }
    return da.Array(graph, name, chunks, meta=meta)
