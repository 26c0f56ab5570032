"""Removing intervals of time from any container. `crop`, `discard` and `select_stages` use it."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.row_numbers import renumber_rows
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex
from xneuro.core.time.intervals import Intervals, merged
from xneuro.core.time.masks import true_runs
from xneuro.ops._shared.containers import Container, map_groups
from xneuro.ops._shared.inputs import Timed, add_history, refresh_sampling_rate
from xneuro.ops._shared.keeping import keep_ranges
from xneuro.ops._shared.ranges import Ranges
from xneuro.ops._shared.trees import epoch_length, sibling_groups
from xneuro.ops._shared.trial_events import has_trial_times, is_from_trials


def remove_intervals(
    obj: Container, removed: Intervals, operation: str, arguments: Mapping[str, Any], *, advice: str
) -> Container:
    """`obj` without some increasing, disjoint intervals, and with the call in its `history`.

    `advice` ends the warning that is given if nothing is left.
    """
    before = datasets_in(obj, operation)

    def cut(group: Timed, neighbours: Iterable[xr.Dataset] = ()) -> Timed:
        if not _has_rows_in_time(group):
            return group.copy(deep=False)
        time = group.coords["time"].variable
        if time.ndim > 1 or time.dtype.kind not in "fiu":
            raise ValueError(f"{operation} needs a `time` in seconds along one dimension")
        timed = group
        if has_trial_times(group):
            neighbours = list(neighbours)
            if any(map(is_from_trials, neighbours)):
                timed = group.assign_coords(time=group["trial_time"].variable)
        starts, stops = _remaining_rows(timed, removed)
        result = keep_ranges(refresh_sampling_rate(group), starts, stops, time.dims[0])
        if intervals.has_point_times(group) and timed is group:
            result = _with_remaining_intervals(result, group, removed, neighbours)
        return add_history(result, operation, **arguments)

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


def epoch_edges(scores: xr.Dataset | xr.DataArray) -> tuple[NDArray[Any], NDArray[Any]]:
    """When each scored epoch starts and stops.

    An epoch stops where the next one starts, even if `retime` has stretched the clock a little.
    """
    starts = scores["time"].to_numpy().astype(np.float64)
    length = epoch_length(xr.Dataset(coords={"time": ("epoch", starts)}, attrs=scores.attrs))
    following = np.append(starts[1:], np.nan)[: len(starts)]
    adjoins = np.abs(following - starts - length) < 0.01 * length
    return starts, np.where(adjoins, following, starts + length)


def _has_rows_in_time(group: xr.Dataset | xr.DataArray) -> bool:
    return "time" in group.coords and group.coords["time"].ndim > 0


def _neighbours(tree: xr.DataTree, path: str) -> Iterable[xr.Dataset]:
    """The groups on the same clock as `path`. They are looked up only if they are needed."""
    yield from sibling_groups(tree, path).values()


def _with_remaining_intervals(
    result: Timed, whole: Timed, removed: Intervals, neighbours: Iterable[xr.Dataset]
) -> Timed:
    """Cut spikes or events, with the time in which `whole` was recorded less the `removed`."""
    recorded = intervals.stated_intervals(whole)
    if recorded is None:
        recorded = intervals.recorded_intervals(whole, neighbours)
    # Callers move a bound by a hair to settle which side a sample on it belongs to.
    rounded = merged(np.round(removed, 6))
    return intervals.with_intervals(result, intervals.subtract(recorded, rounded))


def _warn_if_emptied(
    before: list[xr.Dataset | xr.DataArray],
    after: list[xr.Dataset | xr.DataArray],
    operation: str,
    advice: str,
) -> None:
    """Warn if no sample is left or, where there were no samples, no spike, event or epoch."""
    pairs = []
    for whole, cut in zip(before, after, strict=True):
        if _has_rows_in_time(whole) and whole["time"].size:
            pairs.append((whole["time"].variable, cut["time"].variable))
    sampled = [(whole, cut) for whole, cut in pairs if whole.dims == ("time",)]
    if not pairs or any(cut.size for _, cut in sampled or pairs):
        return

    if sampled:
        times = np.concatenate([whole[[0, -1]].to_numpy() for whole, _ in sampled])
    else:
        times = np.concatenate([whole.to_numpy() for whole, _ in pairs])
    first = np.fmin.reduce(times)
    last = np.fmax.reduce(times)
    warn(f"{operation} left nothing. The input's time runs from {first:g} to {last:g} s. {advice}")


def _remaining_rows(obj: xr.Dataset | xr.DataArray, removed: Intervals) -> Ranges:
    """The ranges of the rows that stay."""
    index = obj.xindexes.get("time")
    if isinstance(index, TimeIndex):
        return _rows_outside(index.clock, removed)
    time = obj.coords["time"]
    if time.dims == ("epoch",):
        stays = ~_covered_epochs(obj, removed)
    else:
        stays = ~intervals.contains(removed, time.to_numpy())
    starts, stops = true_runs(stays).T
    return starts, stops


def _covered_epochs(scores: xr.Dataset | xr.DataArray, removed: Intervals) -> NDArray[np.bool_]:
    """Whether each scored epoch lies wholly inside one interval."""
    starts, stops = epoch_edges(scores)
    bounds = removed.ravel()
    bounds_before_start = np.searchsorted(bounds, starts + intervals.RESOLUTION, "right")
    bounds_before_stop = np.searchsorted(bounds, stops - intervals.RESOLUTION, "right")
    starts_inside = bounds_before_start % 2 == 1
    return np.asarray(starts_inside & (bounds_before_start == bounds_before_stop))


def _rows_outside(clock: Clock, removed: Intervals) -> Ranges:
    """The ranges of the samples that lie outside the intervals."""
    parts = [0, clock.size]
    if not clock.increasing:
        # Recordings that were joined end to end may each start from zero.
        parts = clock.stretches().tolist()
    edges_by_part = []
    for start, stop in pairwise(parts):
        inner_edges = start + clock[start:stop].searchsorted(removed.ravel())
        edges_by_part.append(np.r_[start, inner_edges, stop])
    edges = np.concatenate(edges_by_part)
    return edges[::2], edges[1::2]
