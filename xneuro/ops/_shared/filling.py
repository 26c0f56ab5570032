"""Spreading one variable over a grid that has room for the samples of its gaps."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.ops._shared.grid import Grid
from xneuro.ops._shared.interpolation import Knots, interpolate
from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.ranges import Ranges, ranges_within
from xneuro.ops._shared.tasks import Tasks, chunks_of, columns_of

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
    result = _filled(variable, first_role, grid, edges, method)
    if method in ("nan", "previous"):
        return result
    for role in other_roles:
        has_other_role = xr.Variable("channel", [found != role for found in channel_roles])
        result = result.where(has_other_role, _filled(variable, role, grid, edges, method))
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


def _filled(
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
        return variable if dtype == variable.dtype else variable.astype(dtype)

    ordered = variable.to_base_variable().transpose("time", ...)
    values = ordered.data
    tasks = Tasks("fill_gaps", [values], grid.starts, grid.stops, edges, method, role.period)
    others, columns, blocks = chunks_of(values)[1:], columns_of(values), []
    for size, first, last, ranges in _sources(grid, edges, method in ("previous", "linear")):
        for column in columns:
            rows = np.empty((0, *column.row_shape), dtype)
            if last > first:
                rows = tasks.window(column, first, last)
            blocks.append(tasks.call(_spread, rows, ranges, size, method, dtype, role.period))
    values = tasks.array("gapless", blocks, (np.diff(edges).tolist(), *others), dtype)
    return xr.Variable(ordered.dims, values, variable.attrs).transpose(*variable.dims)


def _sources(grid: Grid, edges: list[int], reach: bool) -> Iterator[tuple[int, int, int, Ranges]]:
    """For each chunk: its length, the recorded rows that it needs, and where on it they lie.

    With `reach`, a chunk that starts or ends in a gap needs the row beyond, however far away.
    """
    counted = np.r_[0, np.cumsum(grid.stops - grid.starts)]
    for low, high in pairwise(edges):
        start, stop = low, high
        early, late = np.searchsorted(grid.starts, [low, high - 1], "right") - 1
        if reach:
            start = min(low, int(grid.stops[early]) - 1)
            stop = high if high <= grid.stops[late] else int(grid.starts[late + 1]) + 1
        starts, stops = ranges_within(grid.starts, grid.stops, start, stop)
        first = int(counted[early] + min(start, grid.stops[early]) - grid.starts[early])
        last = first + int(np.sum(stops - starts))
        yield high - low, first, last, (starts + (start - low), stops + (start - low))


def _is_new(recorded: Ranges, size: int) -> NDArray[np.bool_]:
    edges = np.clip(np.r_[0, np.column_stack(recorded).ravel(), size], 0, size)
    return np.repeat(np.arange(len(edges) - 1) % 2 == 0, np.diff(edges))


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
    starts, stops = recorded
    blank = np.array(_BLANKS.get(dtype.kind, np.nan if method == "nan" else 0)).astype(dtype)
    if not len(rows):
        return np.full((size, *rows.shape[1:]), blank, dtype)
    # Repeating the row before each gap moves whole rows, which is faster than scattering them.
    lasts = np.cumsum(stops - starts) - 1
    counts = np.ones(len(rows), np.intp)
    counts[lasts] = np.diff(np.clip([stops - 1, np.r_[starts[1:], size]], 0, size), axis=0)[0]
    counts[0] += max(starts[0], 0)
    out = np.repeat(rows.astype(dtype, copy=False), counts, axis=0)
    if method != "previous":
        new = np.flatnonzero(_is_new(recorded, size))
        if method == "linear":
            places = np.column_stack([stops[:-1] - 1, starts[1:]]).ravel()
            knots = Knots(places, rows[np.column_stack([lasts[:-1], lasts[:-1] + 1]).ravel()])
            # In parts, so that the working copies in float64 stay in the processor's cache.
            for part in np.array_split(new, 1 + len(new) * out[0].size // 2**16):
                out[part] = _line_across(knots, part, period)
        else:
            out[new] = blank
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
