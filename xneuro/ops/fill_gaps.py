"""Finding the gaps in a recording, and filling them."""

import math
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds, roles
from xneuro.core.model.row_numbers import renumber_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import EAGER_SAMPLES, TimeIndex, clock_of
from xneuro.ops._shared.containers import Container, apply_to_samples, lag_as_time, map_groups
from xneuro.ops._shared.filling import fill_variable, mark_new_samples
from xneuro.ops._shared.grid import Grid, grid_of, is_regular, too_many
from xneuro.ops._shared.inputs import Timed, masked, noted, number, rebuilt, require_samples
from xneuro.ops._shared.ranges import positions_in

METHODS = ("nan", "zero", "previous", "linear")

# A filled recording may always be four times the size of its input. Past that, these hold.
_MOST_ADDED_BYTES = 2**30
_MOST_CHUNKS = 2**15


def find_gaps(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> Any:
    """List the places where samples are missing. Only `time` is looked at.

    A gap is a step in `time` of more than one and a half sample periods.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension, the result of `epochs`, a tree or a node.

    Returns
    -------
    Dataset or DataTree
        An events dataset with a row for each gap: `time`, when the first missing sample was due;
        `duration`, the seconds from then to the next recorded sample; and `missing_samples`. A
        tree gives a tree with such a dataset for each regularly sampled group.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 10], {"time": [0.0, 1, 2, 5]})
    >>> xneuro.find_gaps(signal).missing_samples.values
    array([2])
    """
    if isinstance(obj, xr.DataTree):
        groups = _sampled_groups(obj, "find_gaps")
        found = {path: find_gaps(group) for path, group in groups.items()}
        return xr.DataTree.from_dict(found, name=obj.name)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        obj = lag_as_time(cast(Any, obj))
    require_samples(obj, "find_gaps")
    clock = clock_of(obj)
    position, missing = clock.gaps()
    before = clock.runs[np.searchsorted(clock.edges, position) - 1]
    next_tick = before["first"] + before["size"] * before["step"]
    due = before["origin"] + next_tick / before["rate"]
    measured = clock.times(position) - due
    whole_periods = missing / clock.rate
    rounding = 4 * np.spacing(np.abs(due) + whole_periods)
    duration = np.where(np.abs(measured - whole_periods) <= rounding, whole_periods, measured)
    shared = ("source_format", "start_time", "history")
    attrs = {key: obj.attrs[key] for key in shared if key in obj.attrs}
    events = kinds.events(due, "gap", np.nan, duration, {"missing_samples": missing}, attrs)
    return noted(build_dataset(events), "find_gaps")


def fill_gaps(
    obj: Container,
    method: Literal["nan", "zero", "previous", "linear"] = "nan",
    max_gap: float | None = None,
) -> Container:
    """Put a recording on a regular grid, with made-up samples in its gaps.

    Recorded values never change, NaN among them. Recorded times do not change either if they lie on
    one grid. A stretch that starts off the grid of the first sample moves onto it, by at most half
    a period. Where the clock drifts by more than that, all times are kept, and each gap is filled
    on the grid of the stretch before it.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension, the result of `epochs`, a tree or a node.
        In a tree, spikes, events and hypnograms pass through, and `position_index` is renumbered.
    method
        What the new samples hold: NaN, zero, the sample before the gap, or the straight line across
        it. `"nan"` and `"linear"` turn integers into floats. Codes, such as a trigger channel, get
        NaN or else keep their last value. The line between two angles takes the shorter way round.
    max_gap
        Gaps that last longer than this many seconds stay gaps.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with a coordinate `filled(time)` that is true for the new samples.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 10], {"time": [0.0, 1, 2, 5]})
    >>> xneuro.fill_gaps(signal, "linear").values
    array([ 5.,  6.,  7.,  8.,  9., 10.])
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    longest = math.inf
    if max_gap is not None and max_gap != math.inf:
        longest = number("max_gap", max_gap, positive=False)
    if longest < 0:
        raise ValueError(f"max_gap must not be negative, but is {max_gap!r}")
    arguments = {"method": method, "max_gap": max_gap}
    if not isinstance(obj, xr.DataTree):
        fill = partial(_fill, method=method, longest=longest)
        return apply_to_samples(obj, fill, "fill_gaps", arguments)

    groups = _sampled_groups(obj, "fill_gaps")
    filled = {path: fill_gaps(group, method, max_gap) for path, group in groups.items()}
    tree = map_groups(obj, lambda group, path: filled.get(path, group), "fill_gaps", arguments)
    return renumber_rows(obj, tree)


def _fill(samples: Timed, method: str, longest: float) -> Timed:
    """`samples` with its gaps of up to `longest` seconds filled."""
    clock = clock_of(samples)
    if not clock.increasing:
        raise ValueError("time repeats or runs backwards; select a part in which it increases")
    if method in ("nan", "linear"):
        samples = masked(samples)
    return _on_grid(samples, clock, grid_of(clock, longest), method)


def _sampled_groups(tree: xr.DataTree, operation: str) -> dict[str, xr.Dataset]:
    """The groups that can have gaps, by their path. If there are none, a warning says so."""
    groups = {path: node.to_dataset() for path, node in tree.subtree_with_keys}
    sampled = {
        path: group for path, group in groups.items() if _is_sampled(lag_as_time(group), path)
    }
    # A group that states a rate and was skipped has had a warning of its own.
    states_rate = any("sampling_rate" in g.attrs and "time" in g.dims for g in groups.values())
    if not sampled and not states_rate:
        warn(
            f"{operation} found no group with regular samples along `time`, so it did nothing. "
            "Pass a signal or a position track."
        )
    return sampled


def _is_sampled(group: xr.Dataset, path: str) -> bool:
    """Whether a group's gaps can be told. One that states a rate and fails gives a warning."""
    time = group.coords.get("time")
    if time is None or time.dims != ("time",) or time.dtype.kind not in "fiu":
        return False
    stated = "sampling_rate" in group.attrs
    try:
        clock = clock_of(group)
        if not clock.increasing:
            raise ValueError("time repeats or runs backwards")
        return is_regular(clock) or stated
    except ValueError as error:
        if stated:
            warn(f"the gaps of group {path!r} are skipped: {error}")
        return False


def _on_grid(obj: Timed, clock: Clock, grid: Grid, method: str) -> Timed:
    """`obj` with every variable along time spread over `grid`, and the new samples marked."""
    time = obj.coords.variables["time"]
    whole = obj.to_dataset(name="<values>") if isinstance(obj, xr.DataArray) else obj
    arrays = [v for name, v in whole.variables.items() if "time" in v.dims and name != "time"]
    chunked = [item for item in arrays if item.chunks]
    edges = _chunk_edges(chunked or arrays, clock.size, grid.clock.size)

    channel_marks: dict[Any, xr.Variable] = {
        name: coordinate.variable
        for name, coordinate in obj.coords.items()
        if name in (roles.ROLE, "unit") and "time" not in coordinate.dims
    }

    def fill_coordinate(variable: xr.Variable) -> xr.Variable:
        return fill(variable, [roles.role_of(variable)], method)

    def fill_values(variable: xr.Variable) -> xr.Variable:
        marks = {n: mark for n, mark in channel_marks.items() if {*mark.dims} <= {*variable.dims}}
        return fill(variable, roles.channel_roles(xr.DataArray(variable, marks)), method)

    def fill(variable: xr.Variable, channel_roles: list[roles.Role], how: str) -> xr.Variable:
        if chunked and not variable.chunks:
            variable = variable.chunk({"time": chunked[0].chunksizes["time"]})
        return fill_variable(variable, channel_roles, grid, edges, how)

    result = rebuilt(
        obj.drop_vars("filled", errors="ignore"), fill_values, grid.clock, fill_coordinate
    )
    is_new = mark_new_samples(grid, edges, chunked)
    if "filled" in whole.variables and "time" in whole.variables["filled"].dims:
        was_filled = fill(whole.variables["filled"], [roles.MEASUREMENT], "zero")
        is_new = was_filled.astype(bool) | is_new
    result.coords["filled"] = is_new

    # A clock that was inferred from plain labels gives them back only to rounding.
    plain = not isinstance(obj.xindexes.get("time"), TimeIndex) and not grid.moved
    short = grid.clock.size <= max(EAGER_SAMPLES, 4 * clock.size)
    if plain and short and not np.array_equal(clock.times(), time.values):
        labels = grid.clock.times()
        labels[positions_in(grid.starts, grid.stops)] = time.values
        result = result.assign_coords(time=("time", labels, time.attrs))
    return result


def _chunk_edges(arrays: list[xr.Variable], recorded: int, size: int) -> list[int]:
    """Equal chunks, as long as the input's unless that would make very many of them."""
    row_bytes = [item.nbytes // max(recorded, 1) for item in arrays] or [1]
    if not arrays or not arrays[0].chunks:
        if size > 4 * recorded and (size - recorded) * sum(row_bytes) > _MOST_ADDED_BYTES:
            raise too_many(size - recorded, ", or chunk the data to fill them lazily")
        return [0, size]
    sizes = arrays[0].chunksizes["time"]
    roomy = CHUNK_BYTES // max(*row_bytes, 8)
    rows = max(*sizes, 1, roomy if len(sizes) == 1 else min(roomy, size // (4 * len(sizes))))
    if size > 4 * recorded and size / rows > _MOST_CHUNKS:
        raise too_many(size - recorded)
    return [*range(0, max(size, 1), rows), size]
