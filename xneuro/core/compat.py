"""The only module that touches private parts of xarray, dask, zarr and fsspec.

Each private name is imported where it is used, so a name that a new release removes stops only
what needs it. `tests/core/test_compat.py` tests each assumption by itself.
"""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr
from numpy.typing import NDArray

# xarray: lazy arrays


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether the values are already in memory, so that using them reads and computes nothing."""
    return variable._in_memory


def wrapped_data(variable: xr.Variable) -> Any:
    """The variable's array as xarray holds it. Unlike `.data`, this does not load a lazy array."""
    return variable._data


def source_of(variable: xr.Variable) -> object:
    """The array under xarray's lazy wrappers, down to the first wrapper that selects a part."""
    from xarray.core import indexing

    plain = (indexing.MemoryCachedArray, indexing.CopyOnWriteArray, indexing.NumpyIndexingAdapter)
    data: Any = variable._data
    while True:
        if isinstance(data, indexing.LazilyIndexedArray):
            if not all(isinstance(part, slice) and part == slice(None) for part in data.key.tuple):
                return data
        elif not isinstance(data, plain):
            return data
        data = data.array


def index_lazily(array: Any) -> Any:
    """Wrap a backend array so that selecting from it reads nothing."""
    from xarray.core.indexing import LazilyIndexedArray

    return LazilyIndexedArray(array)


def read_outer(
    key: Any, shape: tuple[int, ...], read: Callable[[tuple[Any, ...]], NDArray[Any]]
) -> NDArray[Any]:
    """Answer one of xarray's indexers with `read`, which indexes each axis independently."""
    from xarray.core import indexing

    if isinstance(key, indexing.VectorizedIndexer):
        return indexing.explicit_indexing_adapter(key, shape, indexing.IndexingSupport.OUTER, read)
    return read(key.tuple)


# dask


def as_task_objects(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """A dask graph with its old-style tuples converted to `Task` objects.

    If dask no longer has the converter, the graph comes back as it is.
    """
    try:
        from dask._task_spec import convert_legacy_graph
    except ImportError:
        return dict(graph)
    return convert_legacy_graph(dict(graph))
