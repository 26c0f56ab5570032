"""Spreading one variable over a grid that has room for the samples of its gaps."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.ops._shared.interpolation import Knots, interpolate
from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.ranges import Ranges, ranges_within
from xneuro.ops._shared.tasks import Tasks, chunks_of, columns_of
from xneuro.ops.fill_gaps.grid import Grid

_BLANKS = {"b": False, "U": "", "T": "", "O": "", "S": b"", "M": "NaT", "m": "NaT"}


def fill_variable(
    variable: xr.Variable,
    channel_roles: Sequence[roles.Role],
    grid: Grid,
    edges: list[int],
    method: str,
) -> xr.Variable:
    """`variable` on `grid`, in chunks with these `edges`. Each channel is filled as suits its role.

    `channel_roles` has one role for each channel, or one for the whole variable.
    """
    first_role, *other_roles = dict.fromkeys(channel_roles or [roles.MEASUREMENT])
    result = _fill_as_role(variable, first_role, grid, edges, method)
    if method in ("nan", "previous"):
        return result
    for role in other_roles:
        has_other_role = xr.Variable("channel", [found != role for found in channel_roles])
        result = result.where(has_other_role, _fill_as_role(variable, role, grid, edges, method))
    result.attrs = variable.attrs
    return result.transpose(*variable.dims)


def mark_new_samples(grid: Grid, edges: list[int], chunked: Sequence[xr.Variable]) -> xr.Variable:
    """True for each sample of `grid` that was not recorded. It is lazy if anything is `chunked`."""
    like = chunked[0].data if chunked else None
    tasks = Tasks("gap_flags", [like], grid.starts, grid.stops, edges)
    blocks = [
        tasks.call(_is_new, ranges_within(grid.starts, grid.stops, low, high), high - low)
        for low, high in pairwise(edges)
    ]
    return xr.Variable("time", tasks.array("filled", blocks, [np.diff(edges).tolist()], bool))


def _fill_as_role(
    variable: xr.Variable, role: roles.Role, grid: Grid, edges: list[int], method: str
) -> xr.Variable:
    """`variable` on `grid`, with all of its channels taken to have one role."""
    dtype = variable.dtype
    is_discrete = role == roles.CODE or role.kind == roles.ROW_NUMBER
    if dtype.kind in _BLANKS and method != "previous":
        method = "blank"
    elif is_discrete and method in ("zero", "linear"):
        method = "previous"  # Any other number could be a code that never occurred.
    elif dtype.kind in "iu" and method in ("nan", "linear"):
        dtype = float_type(dtype)
    if grid.clock.size == variable.sizes["time"]:
        if dtype == variable.dtype:
            return variable
        return variable.astype(dtype)

    ordered = variable.to_base_variable().transpose("time", ...)
    values = ordered.data
    tasks = Tasks("fill_gaps", [values], grid.starts, grid.stops, edges, method, role.period)
    columns = columns_of(values)
    needs_neighbours = method in ("previous", "linear")
    blocks = []
    for size, first, last, ranges in _plan_chunks(grid, edges, needs_neighbours):
        for column in columns:
            rows = np.empty((0, *column.row_shape), dtype)
            if last > first:
                rows = tasks.window(column, first, last)
            blocks.append(tasks.call(_spread, rows, ranges, size, method, dtype, role.period))
    chunks = (np.diff(edges).tolist(), *chunks_of(values)[1:])
    values = tasks.array("gapless", blocks, chunks, dtype)
    return xr.Variable(ordered.dims, values, variable.attrs).transpose(*variable.dims)


def _plan_chunks(
    grid: Grid, edges: list[int], needs_neighbours: bool
) -> Iterator[tuple[int, int, int, Ranges]]:
    """For each chunk: its length, the recorded rows that it needs, and where on it they lie.

    With `needs_neighbours`, a chunk that starts or ends in a gap also needs the recorded row on
    the other side of that gap, however far away it is.
    """
    rows_before_range = np.r_[0, np.cumsum(grid.stops - grid.starts)]
    for low, high in pairwise(edges):
        start, stop = low, high
        first_range, last_range = np.searchsorted(grid.starts, [low, high - 1], "right") - 1
        if needs_neighbours:
            start = min(low, int(grid.stops[first_range]) - 1)
            if high > grid.stops[last_range]:
                stop = int(grid.starts[last_range + 1]) + 1
        starts, stops = ranges_within(grid.starts, grid.stops, start, stop)
        rows_into_range = min(start, grid.stops[first_range]) - grid.starts[first_range]
        first_row = int(rows_before_range[first_range] + rows_into_range)
        stop_row = first_row + int(np.sum(stops - starts))
        shift = start - low
        yield high - low, first_row, stop_row, (starts + shift, stops + shift)


def _is_new(recorded: Ranges, size: int) -> NDArray[np.bool_]:
    """Whether each of `size` rows lies outside the `recorded` ranges."""
    bounds = np.column_stack(recorded).ravel()
    edges = np.clip(np.r_[0, bounds, size], 0, size)
    is_gap = np.arange(len(edges) - 1) % 2 == 0
    return np.repeat(is_gap, np.diff(edges))


def _spread(
    rows: NDArray[Any],
    recorded: Ranges,
    size: int,
    method: str,
    dtype: np.dtype[Any],
    period: float | None,
) -> NDArray[Any]:
    """`size` rows, with `rows` in the `recorded` ranges. The outer ones may lie beyond the ends.

    `period` is one full turn if the values are angles.
    """
    number = np.nan if method == "nan" else 0
    blank = np.array(_BLANKS.get(dtype.kind, number)).astype(dtype)
    if not len(rows):
        return np.full((size, *rows.shape[1:]), blank, dtype)

    # Repeating the row before each gap moves whole rows, which is faster than scattering them.
    starts, stops = recorded
    last_rows = np.cumsum(stops - starts) - 1
    repeat_from = np.clip(stops - 1, 0, size)
    repeat_to = np.clip(np.r_[starts[1:], size], 0, size)
    repeats = np.ones(len(rows), np.intp)
    repeats[last_rows] = repeat_to - repeat_from
    repeats[0] += max(starts[0], 0)
    out = np.repeat(rows.astype(dtype, copy=False), repeats, axis=0)
    if method == "previous":
        return out

    new = np.flatnonzero(_is_new(recorded, size))
    if method != "linear":
        out[new] = blank
        return out

    places_around_gaps = np.column_stack([stops[:-1] - 1, starts[1:]]).ravel()
    rows_around_gaps = np.column_stack([last_rows[:-1], last_rows[:-1] + 1]).ravel()
    knots = Knots(places_around_gaps, rows[rows_around_gaps])
    # In parts, so that the working copies in float64 stay in the CPU's cache.
    parts = 1 + len(new) * out[0].size // 2**16
    for part in np.array_split(new, parts):
        out[part] = _line_across(knots, part, period)
    return out


def _line_across(knots: Knots, places: NDArray[np.int64], period: float | None) -> NDArray[Any]:
    """The values at `places` inside gaps. `knots` are the rows before and after each gap."""
    if period is None:
        return interpolate(knots, places)
    before = knots.values[0::2].astype(np.float64)
    after = knots.values[1::2].astype(np.float64)
    shorter_turn = (after - before + period / 2) % period - period / 2
    unwrapped = np.stack([before, before + shorter_turn], axis=1).reshape(knots.values.shape)
    angles = interpolate(Knots(knots.places, unwrapped), places)

    # Angles run either from 0 or from minus half a turn. A negative end shows which.
    gap = np.searchsorted(knots.places[0::2], places, "right") - 1
    lowest = np.where(np.minimum(before, after) < 0, -period / 2, 0.0)[gap]
    return np.asarray((angles - lowest) % period + lowest)
