"""Keeping some ranges of rows, without reading them and without building a long `time`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.compat import is_in_memory
from xneuro.core.lazy.chunking import chunk_dataset
from xneuro.core.time.index import TimeIndex
from xneuro.ops._shared.inputs import Timed, map_time_variables
from xneuro.ops._shared.ranges import Positions, positions_in, ranges_within
from xneuro.ops._shared.tasks import Tasks, columns_of

_MOST_POSITIONS = 2**24
"""Without dask, a lazy selection holds each position that it keeps. Past this many we use dask."""


def keep_ranges(obj: Timed, starts: ArrayLike, stops: ArrayLike, dim: Hashable = "time") -> Timed:
    """The rows in some increasing, disjoint ranges of positions along `dim`.

    There is at most one task for each chunk.
    """
    if isinstance(obj, xr.DataArray):
        name = "<values>"
        kept = keep_ranges(obj.to_dataset(name=name), starts, stops, dim)
        return kept[name].rename(obj.name)

    starts = np.clip(np.asarray(starts, np.int64), 0, obj.sizes[dim])
    stops = np.clip(np.asarray(stops, np.int64), 0, obj.sizes[dim])
    has_rows = starts < stops
    starts, stops = starts[has_rows], stops[has_rows]

    index = obj.xindexes.get("time")
    if dim == "time" and isinstance(index, TimeIndex):
        return _keep_on_clock(obj, index, starts, stops)
    return _keep_along(obj, dim, starts, stops)


def _keep_on_clock(
    dataset: xr.Dataset, index: TimeIndex, starts: Positions, stops: Positions
) -> xr.Dataset:
    """`keep_ranges` along a long `time`, which stays lazy."""
    has_many_positions = len(starts) > 1 and np.sum(stops - starts) > _MOST_POSITIONS
    if has_many_positions and _is_lazy_without_dask(dataset):
        dataset = chunk_dataset(dataset, {})

    def keep(variable: xr.Variable) -> xr.Variable:
        return _keep_in_variable(variable, "time", starts, stops)

    return map_time_variables(dataset, keep, index.clock.keep(starts, stops), keep)


def _is_lazy_without_dask(dataset: xr.Dataset) -> bool:
    others = [variable for name, variable in dataset.variables.items() if name != "time"]
    return any(not is_in_memory(variable) and variable.chunks is None for variable in others)


def _keep_along(
    dataset: xr.Dataset, dim: Hashable, starts: Positions, stops: Positions
) -> xr.Dataset:
    """`keep_ranges` along any dimension. xarray selects from the variables that are not chunked."""
    chunked = {}
    for name, variable in dataset.variables.items():
        if variable.chunks and dim in variable.dims and name not in dataset.xindexes:
            chunked[name] = _keep_in_variable(variable, dim, starts, stops)
    rest = dataset.drop_vars(chunked)
    if dim in rest.dims:
        rest = rest.isel({dim: _as_index(starts, stops)})

    variables = {**rest.variables, **chunked}
    coords = xr.Coordinates({name: variables[name] for name in dataset.coords}, dict(rest.xindexes))
    data = {name: variables[name] for name in dataset.data_vars}
    return xr.Dataset(data, coords, dataset.attrs)


def _keep_in_variable(
    variable: xr.Variable, dim: Hashable, starts: Positions, stops: Positions
) -> xr.Variable:
    """Keep some ranges of positions along `dim`. With dask, each chunk needs one task at most."""
    if variable.chunks is None or len(starts) <= 1:
        return variable.isel({dim: _as_index(starts, stops)})
    ordered = variable.transpose(dim, ...)
    values = ordered.data
    tasks = Tasks("keep", [values], starts, stops)
    columns = columns_of(values)
    blocks = []
    sizes = []
    for number, (_, low, high) in enumerate(columns[0]):
        own_starts, own_stops = ranges_within(starts, stops, low, high)
        size = int(np.sum(own_stops - own_starts))
        if not size:
            continue
        sizes.append(size)
        for column in columns:
            blocks.append(tasks.call(_take, column.blocks[number], own_starts, own_stops))
    kept = tasks.array("kept", blocks, (sizes, *values.chunks[1:]), values.dtype)
    result = xr.Variable(ordered.dims, kept, variable.attrs, variable.encoding)
    return result.transpose(*variable.dims)


def _as_index(starts: Positions, stops: Positions) -> slice | Positions:
    """The positions of some ranges. One range is a slice, which selects without copying."""
    if len(starts) > 1:
        return positions_in(starts, stops)
    if len(starts) == 1:
        return slice(int(starts[0]), int(stops[0]))
    return slice(0, 0)


def _take(block: NDArray[Any], starts: Positions, stops: Positions) -> NDArray[Any]:
    return block[_as_index(starts, stops)]
