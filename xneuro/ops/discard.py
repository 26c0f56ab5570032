"""Leaving out stretches of time."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.compat import is_in_memory
from xneuro.core.errors import warn
from xneuro.core.lazy.chunking import chunk_dataset
from xneuro.core.model.row_numbers import renumber_rows
from xneuro.core.time import intervals as time_intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex
from xneuro.core.time.intervals import Intervals, merged
from xneuro.ops._shared.containers import Container, map_groups
from xneuro.ops._shared.inputs import Timed, noted, rebuilt, with_true_rate
from xneuro.ops._shared.ranges import Ranges, positions_in, ranges_within
from xneuro.ops._shared.tasks import Tasks, columns_of
from xneuro.ops._shared.trees import beside, epoch_length

_MOST_POSITIONS = 2**24
"""Without dask a lazy selection holds each position that it keeps. Past this many we use dask."""


def discard(obj: Container, intervals: Any) -> Container:
    """Leave out some stretches of time. The times of what remains do not shift.

    A sample or a spike goes if its `time` lies in an interval, and an event if its onset does. An
    epoch of a hypnogram goes only if the intervals cover all of it. No sample is read. Times of
    spikes that are still in their file are read, since they decide the result's length.

    Parameters
    ----------
    obj
        A dataset, an array, a tree or one of its nodes. Whatever has no `time` passes through. The
        result of `epochs` loses the epochs whose event lies in an interval.
    intervals
        `(start, end)` in seconds, or many such pairs, in any order; they may overlap. The start is
        discarded and the end is kept. `None` leaves an end open. An events dataset stands for the
        intervals from each `time` over its `duration`.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object. In a signal each interval becomes a gap. Spikes and events note
        the time that remains, and in a tree `position_index` is renumbered. If nothing is left,
        there is a `DataWarning`.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 8], {"time": [0.0, 1, 2, 3]})
    >>> xneuro.discard(signal, (1, 3)).time.values
    array([0., 3.])
    """
    bounds = intervals_of(intervals)
    advice = "The intervals are the seconds to remove. To keep an interval, use crop."
    return remove_intervals(obj, merged(bounds), "discard", {"intervals": bounds}, advice=advice)


def remove_intervals(
    obj: Container, removed: Intervals, operation: str, arguments: Mapping[str, Any], *, advice: str
) -> Container:
    """`obj` without some rising, disjoint intervals, and with the call in its `history`.

    `advice` ends the warning that is given if nothing is left.
    """
    before = datasets_in(obj, operation)

    def cut(group: Timed, neighbours: Iterable[xr.Dataset] = ()) -> Timed:
        if not _has_rows_in_time(group):
            return group.copy(deep=False)
        time = group.coords["time"].variable
        if time.ndim > 1 or time.dtype.kind not in "fiu":
            raise ValueError(f"{operation} needs a `time` in seconds along one dimension")
        starts, stops = _remaining_rows(group, removed)
        result = keep_ranges(with_true_rate(group), starts, stops, time.dims[0])
        if time_intervals.has_point_times(group):
            result = _with_remaining_intervals(result, group, removed, neighbours)
        return noted(result, operation, **arguments)

    if isinstance(obj, xr.DataTree):

        def cut_group(group: xr.Dataset, path: str) -> xr.Dataset:
            return cut(group, _neighbours(obj, path))

        result = renumber_rows(obj, map_groups(obj, cut_group, operation, arguments))
    else:
        result = cut(obj)
    _warn_if_emptied(before, datasets_in(result, operation), operation, advice)
    return result


def datasets_in(obj: object, operation: str) -> list[xr.Dataset | xr.DataArray]:
    """Each group of a tree, or else the dataset or the array itself."""
    if isinstance(obj, xr.DataTree):
        return [node.to_dataset() for node in obj.subtree]
    if isinstance(obj, xr.Dataset | xr.DataArray):
        return [obj]
    raise TypeError(
        f"{operation} takes a Dataset, a DataArray or a DataTree, not {type(obj).__name__}"
    )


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


def _has_rows_in_time(group: xr.Dataset | xr.DataArray) -> bool:
    return "time" in group.coords and group.coords["time"].ndim > 0


def _neighbours(tree: xr.DataTree, path: str) -> Iterable[xr.Dataset]:
    """The groups on the same clock as `path`. They are looked up only if they are needed."""
    yield from beside(tree, path).values()


def _with_remaining_intervals(
    result: Timed, whole: Timed, removed: Intervals, neighbours: Iterable[xr.Dataset]
) -> Timed:
    """Cut spikes or events, with the time in which `whole` was recorded less the `removed`."""
    recorded = time_intervals.stated_intervals(whole)
    if recorded is None:
        recorded = time_intervals.recorded_intervals(whole, neighbours)
    # Callers move a bound by a hair to settle which side a sample on it belongs to.
    rounded = merged(np.round(removed, 6))
    return time_intervals.with_intervals(result, time_intervals.subtract(recorded, rounded))


def _warn_if_emptied(
    before: list[xr.Dataset | xr.DataArray],
    after: list[xr.Dataset | xr.DataArray],
    operation: str,
    advice: str,
) -> None:
    """Warn if no sample is left or, where there were no samples, no spike, event or epoch."""
    filled = [
        (whole["time"].variable, cut["time"].variable)
        for whole, cut in zip(before, after, strict=True)
        if _has_rows_in_time(whole) and whole["time"].size
    ]
    sampled = [(whole, cut) for whole, cut in filled if whole.dims == ("time",)]
    judged = sampled or filled
    if not judged or any(cut.size for _, cut in judged):
        return
    ends = [whole[[0, -1]].to_numpy() if sampled else whole.to_numpy() for whole, _ in judged]
    times = np.concatenate(ends)
    first, last = np.fmin.reduce(times), np.fmax.reduce(times)
    warn(f"{operation} left nothing. The input's time runs from {first:g} to {last:g} s. {advice}")


def _remaining_rows(obj: xr.Dataset | xr.DataArray, removed: Intervals) -> Ranges:
    """The ranges of the rows that stay."""
    index = obj.xindexes.get("time")
    if isinstance(index, TimeIndex):
        return _outside_on(index.clock, removed)
    time = obj.coords["time"]
    if time.dims == ("epoch",):
        stays = ~_covered_epochs(obj, removed)
    else:
        stays = ~time_intervals.contains(removed, time.to_numpy())
    edges = np.flatnonzero(np.diff(stays, prepend=False, append=False))
    return edges[::2], edges[1::2]


def epoch_edges(scores: xr.Dataset | xr.DataArray) -> tuple[NDArray[Any], NDArray[Any]]:
    """When each scored epoch starts and stops.

    An epoch stops where the next one starts, even if `retime` has stretched the clock a little.
    """
    starts = scores["time"].to_numpy().astype(np.float64)
    length = epoch_length(xr.Dataset(coords={"time": ("epoch", starts)}, attrs=scores.attrs))
    following = np.append(starts[1:], np.nan)[: len(starts)]
    adjoins = np.abs(following - starts - length) < 0.01 * length
    return starts, np.where(adjoins, following, starts + length)


def _covered_epochs(scores: xr.Dataset | xr.DataArray, removed: Intervals) -> NDArray[np.bool_]:
    """Whether each scored epoch lies wholly inside one interval."""
    starts, stops = epoch_edges(scores)
    bounds = removed.ravel()
    bounds_before_start = np.searchsorted(bounds, starts + time_intervals.RESOLUTION, "right")
    bounds_before_stop = np.searchsorted(bounds, stops - time_intervals.RESOLUTION, "right")
    starts_inside = bounds_before_start % 2 == 1
    return np.asarray(starts_inside & (bounds_before_start == bounds_before_stop))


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
        unread = any(not is_in_memory(item) and item.chunks is None for item in others)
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
