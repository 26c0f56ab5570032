"""The groups of a tree in which gaps can be found and filled."""

import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import lag_as_time
from xneuro.ops._shared.grid import is_regular


def groups_that_can_have_gaps(tree: xr.DataTree, operation: str) -> dict[str, xr.Dataset]:
    """The regularly sampled groups, by their path. If there are none, a warning says so."""
    groups = {path: node.to_dataset() for path, node in tree.subtree_with_keys}
    found = {}
    for path, group in groups.items():
        if _can_have_gaps(lag_as_time(group), path):
            found[path] = group

    # A group that states a rate and was skipped has had a warning of its own.
    if not found and not any(map(_states_a_rate, groups.values())):
        warn(
            f"{operation} found no group with regular samples along `time`, so it did nothing. "
            "Pass a signal or a position track."
        )
    return found


def _states_a_rate(group: xr.Dataset) -> bool:
    return "sampling_rate" in group.attrs and "time" in group.dims


def _can_have_gaps(group: xr.Dataset, path: str) -> bool:
    """Whether a group's gaps can be found. One that states a rate and fails gives a warning."""
    time = group.coords.get("time")
    if time is None or time.dims != ("time",) or time.dtype.kind not in "fiu":
        return False
    try:
        clock = clock_of(group)
        if not clock.increasing:
            raise ValueError("time repeats or runs backwards")
        return is_regular(clock) or _states_a_rate(group)
    except ValueError as error:
        if _states_a_rate(group):
            warn(f"The gaps of group {path!r} are skipped: {error}")
        return False
