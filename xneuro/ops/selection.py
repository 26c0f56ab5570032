"""Leaving out stretches of time."""

from collections.abc import Callable, Hashable
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.attributes import with_history
from xneuro.core.chunking import chunk_dataset
from xneuro.core.clock import Clock
from xneuro.core.index import TimeIndex
from xneuro.ops.inputs import Timed, noted, rebuilt, with_true_rate
from xneuro.ops.ranges import Ranges, positions_in, ranges_within
from xneuro.ops.tasks import Tasks, columns_of

Object = TypeVar("Object", xr.Dataset, xr.DataArray, xr.DataTree)

POSITION_INDEX = "position_index"
"""A coordinate that holds rows of the `position` group beside its own."""

_MOST_POSITIONS = 2**24
"""Without dask a lazy selection holds each position that it keeps. Past this many we use dask."""


def discard(obj: Object, intervals: Any) -> Object:
    """Leave out some stretches of time. The times of what remains do not shift.

    A row goes if its `time` lies in an interval: a sample, a spike, an event by its onset, or an
    epoch of a hypnogram by its start. No sample is read. Times of spikes that are still in their
    file are read, since they decide the result's length.

    Parameters
    ----------
    obj
        A dataset, an array or a tree. Whatever has no `time` passes through. In a tree, each
        spike's `position_index` is renumbered to the rows that remain.
    intervals
        `(start, end)` in seconds, or many such pairs, in any order; they may overlap. The start is
        discarded and the end is kept. `None` leaves an end open. An events dataset stands for the
        intervals from each `time` over its `duration`.

    Returns
    -------
    The same kind of object. In a signal each interval becomes a gap.
    """
    bounds = intervals_of(intervals)
    return without(obj, merged(bounds), "discard", intervals=bounds)


def without(obj: Object, bounds: NDArray[np.float64], operation: str, **arguments: Any) -> Object:
    """`discard` for rising, disjoint `bounds`, under the name that `history` should show."""
    kept: dict[str, tuple[Ranges, int]] = {}

    def change(group: Timed, path: str = "") -> Timed:
        if "time" not in group.coords or not group.coords["time"].ndim:
            return group.copy(deep=False)
        time = group.coords["time"].variable
        if time.ndim > 1 or time.dtype.kind not in "fiu":
            raise ValueError(f"{operation} needs a `time` in seconds along one dimension")
        kept[path] = _outside(group, bounds), time.size
        result = keep_ranges(with_true_rate(group), *kept[path][0], time.dims[0])
        return noted(result, operation, **arguments)

    if not isinstance(obj, xr.DataTree):
        if not isinstance(obj, xr.Dataset | xr.DataArray):
            raise TypeError(f"expected a Dataset, DataArray or DataTree, not {type(obj).__name__}")
        return change(obj)
    tree = over_groups(obj, change, operation, **arguments)
    for path, node in tree.subtree_with_keys:
        track = f"{path[: path.rfind('/') + 1]}position"
        if POSITION_INDEX in node.coords and track in kept:
            node.coords[POSITION_INDEX] = xr.apply_ufunc(
                partial(_renumbered, *kept[track]),
                node.coords[POSITION_INDEX].variable,
                dask="parallelized",
                output_dtypes=[np.int64],
                keep_attrs=True,
            )
    return tree


def over_groups(
    tree: xr.DataTree,
    change: Callable[[xr.Dataset, str], xr.Dataset],
    operation: str,
    /,
    **arguments: Any,
) -> xr.DataTree:
    """`tree` with `change(dataset, path)` for each group, and the call in the root's `history`."""
    groups = {path: change(node.to_dataset(), path) for path, node in tree.subtree_with_keys}
    if groups["."].attrs.get("history") == tree.attrs.get("history"):
        groups["."] = groups["."].assign_attrs(with_history(tree.attrs, operation, **arguments))
    return xr.DataTree.from_dict(groups, name=tree.name)


def intervals_of(intervals: Any) -> NDArray[np.float64]:
    """A row of start and end for each interval that a user gave."""
    if isinstance(intervals, xr.Dataset | xr.DataTree):
        if "time" not in intervals.variables or "duration" not in intervals.variables:
            raise ValueError("a dataset of intervals needs `time` and `duration`")
        start, duration = (np.ravel(intervals[name]) for name in ("time", "duration"))
        # Their sum may be rounded up, past the first sample that should stay.
        intervals = np.c_[start, start + np.where(duration > 2e-9, duration - 1e-9, duration)]
    elif not hasattr(intervals, "shape") and np.iterable(intervals):
        intervals = list(intervals)
    try:
        table = np.asarray(intervals)
        if table.dtype.kind not in "fiuO" or (table.size and table.shape[-1:] != (2,)):
            raise ValueError
        table = table.reshape(-1, 2)
        if table.dtype == object:
            table = np.where(np.equal(table, np.array(None)), [-np.inf, np.inf], table)
        bounds = table.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"intervals must be (start, end) pairs, not {intervals!r}") from None
    if len(bad := bounds[~(bounds[:, 0] <= bounds[:, 1])]):
        raise ValueError(f"an interval must not end before it starts, or be NaN: {bad[0].tolist()}")
    return bounds


def merged(bounds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same stretches of time in rising order, joined where they touch or overlap."""
    bounds = bounds[bounds[:, 0] < bounds[:, 1]]
    if not len(bounds):
        return bounds
    starts, ends = bounds[np.argsort(bounds[:, 0])].T
    ends = np.maximum.accumulate(ends)
    apart = starts[1:] > ends[:-1]
    return np.c_[starts[np.r_[True, apart]], ends[np.r_[apart, True]]]


def keep_ranges(obj: Timed, starts: ArrayLike, stops: ArrayLike, dim: Hashable = "time") -> Timed:
    """The rows in some rising, disjoint ranges of positions along `dim`.

    Nothing is read and a long `time` is not built. There is at most one task for each chunk.
    """
    if isinstance(obj, xr.DataArray):
        name = "<values>"
        return keep_ranges(obj.to_dataset(name=name), starts, stops, dim)[name].rename(obj.name)
    starts, stops = (np.clip(np.asarray(e, np.int64), 0, obj.sizes[dim]) for e in (starts, stops))
    ranges = starts[starts < stops], stops[starts < stops]

    def change(variable: xr.Variable) -> xr.Variable:
        return _kept(variable, dim, *ranges)

    if dim == "time" and isinstance(index := obj.xindexes.get("time"), TimeIndex):
        others = [item for name, item in obj.variables.items() if name != "time"]
        unread = any(not item._in_memory and item.chunks is None for item in others)
        if unread and len(ranges[0]) > 1 and np.sum(ranges[1] - ranges[0]) > _MOST_POSITIONS:
            obj = chunk_dataset(obj, {})
        return rebuilt(obj, change, index.clock.keep(*ranges), change)

    chunked = {
        name: change(variable)
        for name, variable in obj.variables.items()
        if variable.chunks and dim in variable.dims and name not in obj.xindexes
    }
    rest = obj.drop_vars(chunked)
    if dim in rest.dims:
        rest = rest.isel({dim: _indexer(*ranges)})
    variables = {**rest.variables, **chunked}
    coords = xr.Coordinates({name: variables[name] for name in obj.coords}, dict(rest.xindexes))
    return xr.Dataset({name: variables[name] for name in obj.data_vars}, coords, obj.attrs)


def _outside(obj: xr.Dataset | xr.DataArray, bounds: NDArray[np.float64]) -> Ranges:
    """The rows whose time is in no interval."""
    if isinstance(index := obj.xindexes.get("time"), TimeIndex):
        return _outside_on(index.clock, bounds)
    times = obj.coords["time"].to_numpy()
    # An odd number of bounds at or before a time puts it inside an interval.
    outside = (np.searchsorted(bounds.ravel(), times, "right") % 2 == 0) | np.isnan(times)
    edges = np.flatnonzero(np.diff(outside, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _outside_on(clock: Clock, bounds: NDArray[np.float64]) -> Ranges:
    # Recordings that were joined end to end may each start from zero.
    parts = [0, clock.size] if clock.increasing else clock.stretches().tolist()
    edges = np.concatenate(
        [
            np.r_[start, start + clock[start:stop].searchsorted(bounds.ravel()), stop]
            for start, stop in pairwise(parts)
        ]
    )
    return edges[::2], edges[1::2]


def _indexer(starts: NDArray[np.int64], stops: NDArray[np.int64]) -> slice | NDArray[np.int64]:
    if len(starts) > 1:
        return positions_in(starts, stops)
    return slice(int(starts[0]), int(stops[0])) if len(starts) else slice(0, 0)


def _kept(
    variable: xr.Variable, dim: Hashable, starts: NDArray[np.int64], stops: NDArray[np.int64]
) -> xr.Variable:
    if variable.chunks is None or len(starts) <= 1:
        return variable.isel({dim: _indexer(starts, stops)})
    values = variable.transpose(dim, ...).data
    tasks = Tasks("keep", [values], starts, stops)
    columns = columns_of(values)
    blocks, sizes = [], []
    for row, (_, low, high) in enumerate(columns[0]):
        ranges = ranges_within(starts, stops, low, high)
        if size := int(np.sum(ranges[1] - ranges[0])):
            blocks += [tasks.call(_take, rows.blocks[row], *ranges) for rows in columns]
            sizes.append(size)
    kept = tasks.array("kept", blocks, (sizes, *values.chunks[1:]), values.dtype)
    dims = (dim, *(other for other in variable.dims if other != dim))
    return xr.Variable(dims, kept, variable.attrs, variable.encoding).transpose(*variable.dims)


def _take(block: NDArray[Any], starts: NDArray[np.int64], stops: NDArray[np.int64]) -> NDArray[Any]:
    return block[_indexer(starts, stops)]


def _renumbered(kept: Ranges, size: int, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where some of `size` rows are once only `kept` remain; -1 if they are gone."""
    remaining = positions_in(*kept)
    lookup = np.full(size + 1, -1)
    lookup[remaining] = np.arange(len(remaining))
    # A spike takes the frame that follows it. If an interval starts between the two, the frame
    # before is as near.
    lookup[1:size] = np.where(lookup[1:size] < 0, lookup[: max(size - 1, 0)], lookup[1:size])
    inside = lookup[np.clip(rows, -1, size)]
    return np.where(rows >= size, rows - size + len(remaining), inside)
