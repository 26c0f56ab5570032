"""Putting a recording on a regular grid, with made-up samples in its gaps."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model import roles
from xneuro.core.model.row_numbers import renumber_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import EAGER_SAMPLES, TimeIndex, clock_of
from xneuro.ops._shared.containers import Container, apply_to_samples, map_groups
from xneuro.ops._shared.filled_rows import note_recorded_rows
from xneuro.ops._shared.gapped_groups import groups_that_can_have_gaps
from xneuro.ops._shared.inputs import Timed, checked_number, map_time_variables, mask_missing
from xneuro.ops._shared.ranges import positions_in
from xneuro.ops.fill_gaps.grid import Grid, grid_of, too_many_samples
from xneuro.ops.fill_gaps.spreading import fill_variable, mark_new_samples

METHODS = ("nan", "zero", "previous", "linear")

_FREE_GROWTH = 4
"""A filled recording may always be this many times as long. Past that, the two limits hold."""
_MOST_ADDED_BYTES = 2**30
_MOST_CHUNKS = 2**15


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
        longest = checked_number("max_gap", max_gap, positive=False)
    if longest < 0:
        raise ValueError(f"max_gap must not be negative, but is {max_gap!r}")
    arguments = {"method": method, "max_gap": max_gap}
    if not isinstance(obj, xr.DataTree):
        fill = partial(_fill, method=method, longest=longest)
        return apply_to_samples(obj, fill, "fill_gaps", arguments)

    groups = groups_that_can_have_gaps(obj, "fill_gaps")
    filled = {path: fill_gaps(group, method, max_gap) for path, group in groups.items()}
    tree = map_groups(obj, lambda group, path: filled.get(path, group), "fill_gaps", arguments)
    return renumber_rows(obj, tree)


def _fill(samples: Timed, method: str, longest: float) -> Timed:
    """`samples` with its gaps of up to `longest` seconds filled."""
    clock = clock_of(samples)
    if not clock.increasing:
        raise ValueError("time repeats or runs backwards. Select a part in which it increases.")
    if method in ("nan", "linear"):
        samples = mask_missing(samples)
    grid = grid_of(clock, longest)
    result = _spread_over_grid(samples, clock, grid, method)
    return _with_recorded_labels(result, samples, clock, grid)


def _spread_over_grid(obj: Timed, clock: Clock, grid: Grid, method: str) -> Timed:
    """`obj` with every variable along time spread over `grid`, and the new samples marked."""
    along_time = _variables_along_time(obj)
    chunked = [variable for variable in along_time.values() if variable.chunks]
    edges = _chunk_edges(chunked or list(along_time.values()), clock.size, grid.clock.size)

    def fill(variable: xr.Variable, channel_roles: list[roles.Role], how: str) -> xr.Variable:
        if chunked and not variable.chunks:
            variable = variable.chunk({"time": chunked[0].chunksizes["time"]})
        return fill_variable(variable, channel_roles, grid, edges, how)

    def fill_coordinate(variable: xr.Variable) -> xr.Variable:
        return fill(variable, [roles.role_of(variable)], method)

    def fill_values(variable: xr.Variable) -> xr.Variable:
        return fill(variable, _channel_roles(obj, variable), method)

    unmarked = obj.drop_vars("filled", errors="ignore")
    result = map_time_variables(unmarked, fill_values, grid.clock, fill_coordinate)
    is_new = mark_new_samples(grid, edges, chunked)
    if "filled" in along_time:
        was_filled = fill(along_time["filled"], [roles.MEASUREMENT], "zero")
        is_new = was_filled.astype(bool) | is_new
    elif len(grid.starts) > 1:
        note_recorded_rows(is_new, grid.clock, grid.starts, grid.stops)
    result.coords["filled"] = is_new
    return result


def _variables_along_time(obj: xr.Dataset | xr.DataArray) -> dict[Any, xr.Variable]:
    """The values and coordinates that run along time, without `time` itself."""
    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name="<values>")
    found = {name: variable for name, variable in obj.variables.items() if "time" in variable.dims}
    del found["time"]
    return found


def _channel_roles(obj: xr.Dataset | xr.DataArray, variable: xr.Variable) -> list[roles.Role]:
    """The role of each channel of `variable`, which is one of the variables of `obj`."""
    marks = {}
    for name in (roles.ROLE, "unit"):
        mark = obj.coords.variables.get(name)
        if mark is not None and set(mark.dims) <= set(variable.dims) - {"time"}:
            marks[name] = mark
    return roles.channel_roles(xr.DataArray(variable, marks))


def _with_recorded_labels(result: Timed, original: Timed, clock: Clock, grid: Grid) -> Timed:
    """`result` with the exact times of `original`. An inferred clock gives them only rounded."""
    if grid.moved or isinstance(original.xindexes.get("time"), TimeIndex):
        return result
    if grid.clock.size > max(EAGER_SAMPLES, _FREE_GROWTH * clock.size):
        return result
    time = original.coords.variables["time"]
    if np.array_equal(clock.times(), time.values):
        return result
    labels = grid.clock.times()
    labels[positions_in(grid.starts, grid.stops)] = time.values
    return result.assign_coords(time=("time", labels, time.attrs))


def _chunk_edges(variables: list[xr.Variable], recorded: int, size: int) -> list[int]:
    """The edges of equal chunks for `size` rows, of which `recorded` were recorded.

    They are as long as the input's chunks, unless that would make very many of them.
    """
    row_bytes = [variable.nbytes // max(recorded, 1) for variable in variables] or [1]
    added = size - recorded
    grows_much = size > _FREE_GROWTH * recorded
    if not variables or not variables[0].chunks:
        if grows_much and added * sum(row_bytes) > _MOST_ADDED_BYTES:
            raise too_many_samples(added, "To fill them lazily, chunk the data first.")
        return [0, size]

    old_chunks = variables[0].chunksizes["time"]
    rows = CHUNK_BYTES // max(*row_bytes, 8)
    if len(old_chunks) > 1:
        rows = min(rows, size // (_FREE_GROWTH * len(old_chunks)))
    rows = max(rows, *old_chunks, 1)
    if grows_much and size / rows > _MOST_CHUNKS:
        raise too_many_samples(added)
    return [*range(0, max(size, 1), rows), size]
