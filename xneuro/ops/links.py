"""Keeping row numbers, such as `position_index`, right when their group gets new samples."""

from collections.abc import Callable, Hashable
from functools import partial
from posixpath import dirname, join

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.clock import GAP_PERIODS, Clock
from xneuro.core.index import clock_of
from xneuro.core.roles import role_of
from xneuro.ops.ranges import Positions

_Mend = Callable[[xr.Dataset, Hashable, xr.Dataset, xr.Dataset], xr.Dataset]
"""Takes a group, the name of its row numbers, and their group before and after the change."""


def follow_new_rows(before: xr.DataTree, after: xr.DataTree) -> xr.DataTree:
    """`after`, with row numbers that point at the nearest sample of each resampled group."""
    return _mend_row_numbers(before, after, _renumber)


def drop_stale_rows(before: xr.DataTree, after: xr.DataTree) -> xr.DataTree:
    """`after`, without row numbers into groups whose rows are now epochs or spectra."""
    return _mend_row_numbers(before, after, lambda group, name, old, new: group.drop_vars(name))


def _mend_row_numbers(before: xr.DataTree, after: xr.DataTree, mend: _Mend) -> xr.DataTree:
    old = {path: node.to_dataset() for path, node in before.subtree_with_keys}
    new = {path: node.to_dataset() for path, node in after.subtree_with_keys}
    for path, group in new.items():
        for name in list(group.variables):
            sibling = role_of(group.variables[name]).rows_of
            if sibling is None:
                continue
            target = join(dirname(path), sibling)
            if target in old and _has_new_rows(old[target], new[target]):
                new[path] = mend(new[path], name, old[target], new[target])
    return xr.DataTree.from_dict(new, name=after.name)


def _has_new_rows(old: xr.Dataset, new: xr.Dataset) -> bool:
    if "time" not in old.dims:
        return False
    return "time" not in new.dims or not clock_of(old).equals(clock_of(new))


def _renumber(group: xr.Dataset, name: Hashable, old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    rows = group.variables[name]
    own_time = group.variables.get("time")
    if own_time is None or own_time.dims != rows.dims:
        own_time = xr.Variable((), np.nan)
    renumbered = xr.apply_ufunc(
        partial(_nearest_rows, clock_of(old), clock_of(new)),
        rows,
        own_time.to_base_variable(),
        dask="parallelized",
        output_dtypes=[np.int64],
    )
    renumbered.attrs = dict(rows.attrs)
    if name in group.coords:
        return group.assign_coords({name: renumbered})
    return group.assign({name: renumbered})


def _nearest_rows(
    old: Clock, new: Clock, rows: Positions, own_time: NDArray[np.float64]
) -> Positions:
    """The row of `new` that is nearest to each row of `old`, or -1 if none is near."""
    if not old.size or not new.size:
        return np.full(rows.shape, -1)
    valid = (rows >= 0) & (rows < old.size)
    seconds = old.times(np.where(valid, rows, 0))
    # A spike's own time places it more exactly than its old frame does.
    within_its_row = np.abs(own_time - seconds) <= GAP_PERIODS / old.rate
    seconds = np.where(within_its_row, own_time, seconds)

    later = np.minimum(new.searchsorted(seconds), new.size - 1)
    earlier = np.maximum(later - 1, 0)
    earlier_is_nearer = seconds - new.times(earlier) < new.times(later) - seconds
    nearest = np.where(earlier_is_nearer, earlier, later)
    is_near = np.abs(new.times(nearest) - seconds) <= GAP_PERIODS / old.rate + 1 / new.rate
    return np.where(valid & is_near, nearest, -1)
