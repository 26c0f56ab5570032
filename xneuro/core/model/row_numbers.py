"""Keeping row numbers right, such as `position_index`, when the rows that they count change."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial, wraps
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model import roles

POSITION_INDEX = "position_index"
"""The coordinate that holds each spike's row in the `position` group beside its own."""

NO_ROW = -1

_SAME_RATE = 0.01
_HALF_A_PERIOD = 0.501

_Times = NDArray[np.float64]


def renumber_rows(before: xr.DataTree, after: xr.DataTree) -> xr.DataTree:
    """`after`, with its row numbers moved to the rows of its own groups.

    Call this on the result of any operation that adds, removes or resamples rows of a tree. The
    row numbers in `after` must still count the rows of `before`, and both must be on one clock.
    Row numbers that are dask arrays stay so.
    """
    result = after.copy()
    for path, name, counted in list(_stale_row_numbers(before, after)):
        node: Any = result[path]
        group = node.to_dataset(inherit=False)
        old_times = _times_of(before, counted)
        new_times = _times_of(after, counted)
        if old_times is None or new_times is None:
            warn(
                f"{name} is removed from {path!r}, because the times of {counted!r} no longer "
                "increase along one dimension. Select rows by time instead: "
                "sel(time=spikes.time, method='nearest')."
            )
            node.dataset = group.drop_vars(name)
            continue
        rows = _renumber_variable(group, name, old_times, new_times)
        if name in group.coords:
            node.dataset = group.assign_coords({name: rows})
        else:
            node.dataset = group.assign({name: rows})
    return result


def drop_stale_rows(before: xr.DataTree, after: xr.DataTree) -> xr.DataTree:
    """`after`, without the row numbers into groups whose rows have become epochs or spectra."""
    result = after.copy()
    for path, name, _ in list(_stale_row_numbers(before, after)):
        node: Any = result[path]
        node.dataset = node.to_dataset(inherit=False).drop_vars(name)
    return result


@cache
def guard_tree_selection() -> None:
    """From now on, `DataTree.sel` and `isel` keep row numbers right, and warn of uncut spikes.

    xarray selects only in the groups that have a `time` dimension, and it offers no hook by which
    the other groups could learn of that. So the two methods are wrapped, once a dataset with row
    numbers has been made. For a tree without row numbers they do what they did before.
    """
    for method in ("sel", "isel"):
        setattr(xr.DataTree, method, _with_renumbering(getattr(xr.DataTree, method)))


def _with_renumbering(select: Callable[..., xr.DataTree]) -> Callable[..., xr.DataTree]:
    """Wrap `DataTree.sel` or `isel`, so that it renumbers rows and warns when it cuts a group."""

    @wraps(select)
    def select_and_renumber(self: xr.DataTree, *args: Any, **kwargs: Any) -> xr.DataTree:
        selected = select(self, *args, **kwargs)
        stale = next(_stale_row_numbers(self, selected), None)
        if stale is None:
            return selected
        _, name, counted = stale
        warn(
            f"Selecting along time in a tree cuts {counted!r} but keeps every spike. {name} is "
            f"renumbered, and is {NO_ROW} for the spikes whose row is gone. "
            "To cut the spikes too, use xneuro.crop(tree, start, stop)."
        )
        return renumber_rows(self, selected)

    return select_and_renumber


def _stale_row_numbers(
    before: xr.DataTree, after: xr.DataTree
) -> Iterator[tuple[str, Hashable, str]]:
    """The group, the name and the counted group of each row number whose rows have changed."""
    for path, node in after.subtree_with_keys:
        for name, variable in node.variables.items():
            rows_of = roles.role_of(variable).rows_of
            if name == POSITION_INDEX:
                rows_of = rows_of or "position"
            if rows_of is None or path == ".":
                continue
            parent, slash, _ = path.rpartition("/")
            counted = f"{parent}{slash}{rows_of}"
            old, new = _time_variable(before, counted), _time_variable(after, counted)
            if old is not None and new is not None and not old.equals(new):
                yield path, name, counted


def _time_variable(tree: xr.DataTree, path: str) -> xr.Variable | None:
    """The `time` of a group, or None if there is no such group. A group without one gives NaN."""
    try:
        coords = tree[path].coords
    except KeyError:
        return None
    if "time" not in coords:
        return xr.Variable((), np.nan)
    return coords["time"].variable


def _times_of(tree: xr.DataTree, path: str) -> _Times | None:
    """The times of a group's rows, or None unless they increase along one dimension."""
    times = np.asarray(_time_variable(tree, path), np.float64)
    if times.ndim != 1 or not np.all(np.diff(times) > 0):
        return None
    return times


def _renumber_variable(group: xr.Dataset, name: Hashable, old: _Times, new: _Times) -> xr.Variable:
    """One variable of row numbers, for rows whose times were `old` and are now `new`."""
    rows = group.variables[name].to_base_variable()
    old_period = _period(old, default=0.0)
    new_period = _period(new, default=old_period)
    resampled = abs(new_period - old_period) > _SAME_RATE * old_period
    has_own_times = "time" in group.coords and group["time"].dims == rows.dims

    if resampled and has_own_times:
        find = partial(_nearest_to_spikes, new, new_period)
        source = group.variables["time"].to_base_variable()
        if rows.chunks is not None:
            source = source.chunk(rows.chunksizes)
    else:
        find = partial(_follow_rows, _row_lookup(old, new, new_period), len(new))
        source = rows
    found = xr.apply_ufunc(find, source, dask="parallelized", output_dtypes=[np.int64])
    return xr.Variable(rows.dims, found.data, rows.attrs)


def _period(times: _Times, default: float) -> float:
    """The usual step between rows, whatever gaps there are."""
    if len(times) < 2:
        return default
    return float(np.quantile(np.diff(times), 0.25, method="lower"))


def _nearest_rows(row_times: _Times, times: _Times, tolerance: float) -> NDArray[np.int64]:
    """The row nearest to each time, or `NO_ROW` if none is within `tolerance` seconds."""
    if not len(row_times):
        return np.full(np.shape(times), NO_ROW)
    midpoints = (row_times[:-1] + row_times[1:]) / 2
    nearest = np.searchsorted(midpoints, times)
    is_near = np.abs(row_times[nearest] - times) <= tolerance
    return np.where(is_near, nearest, NO_ROW)


def _nearest_to_spikes(row_times: _Times, period: float, times: _Times) -> NDArray[np.int64]:
    """The row nearest to each spike. A spike long after the last row points past the end."""
    rows = _nearest_rows(row_times, times, 2 * _HALF_A_PERIOD * period)
    is_late = (rows == NO_ROW) & (times > row_times.max(initial=-np.inf))
    return np.where(is_late, len(row_times), rows)


def _row_lookup(old: _Times, new: _Times, period: float) -> NDArray[np.int64]:
    """The new number of each old row. `fill_gaps` may have moved it by half a period."""
    lookup = _nearest_rows(new, old, _HALF_A_PERIOD * period)
    # A spike takes the frame that follows it. If a cut starts between the two, the frame before
    # is as near.
    follows_directly = np.diff(old) <= 3 * _HALF_A_PERIOD * period
    takes_previous = (lookup[1:] == NO_ROW) & follows_directly
    lookup[1:] = np.where(takes_previous, lookup[:-1], lookup[1:])
    return lookup


def _follow_rows(lookup: NDArray[np.int64], size: int, rows: NDArray[Any]) -> NDArray[np.int64]:
    """`rows` through `lookup`. Those that pointed past the end still do, by as much."""
    rows = np.nan_to_num(rows, nan=NO_ROW).astype(np.int64)  # `where` leaves NaN.
    old_size = len(lookup)
    inside = np.append(lookup, NO_ROW)[np.clip(rows, NO_ROW, old_size)]
    return np.where(rows >= old_size, rows - old_size + size, inside)
