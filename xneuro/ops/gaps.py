"""Finding the gaps in a recording, and filling them."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core import kinds
from xneuro.core.array import CHUNK_BYTES
from xneuro.core.clock import Clock
from xneuro.core.datasets import build_dataset
from xneuro.core.errors import warn
from xneuro.core.index import EAGER_SAMPLES, TimeIndex, clock_of
from xneuro.ops.grid import Grid, grid_of, is_regular, too_many
from xneuro.ops.inputs import Timed, masked, noted, number, rebuilt, require_samples
from xneuro.ops.interpolation import Knots, interpolate
from xneuro.ops.lanes import float_type
from xneuro.ops.ranges import Ranges, positions_in, ranges_within
from xneuro.ops.selection import Object, over_groups
from xneuro.ops.tasks import Tasks, chunks_of, columns_of

METHODS = ("nan", "zero", "previous", "linear")

# A filled recording may always be four times the size of its input. Past that, these hold.
_MOST_ADDED_BYTES = 2**30
_MOST_CHUNKS = 2**15

_BLANKS = {"b": False, "U": "", "T": "", "O": "", "S": b"", "M": "NaT", "m": "NaT"}


def find_gaps(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> Any:
    """List the places where samples are missing. Only `time` is looked at.

    A gap is a step in `time` of more than one and a half sample periods.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension, or a tree.

    Returns
    -------
    An events dataset with a row for each gap: `time`, when the first missing sample was due;
    `duration`, from then to the next recorded sample; and `missing_samples`. A tree gives a tree
    with such a dataset for each regularly sampled group.
    """
    if isinstance(obj, xr.DataTree):
        groups = {path: node.to_dataset() for path, node in obj.subtree_with_keys}
        found = {path: find_gaps(ds) for path, ds in groups.items() if _is_sampled(ds, path)}
        return xr.DataTree.from_dict(found, name=obj.name)
    require_samples(obj, "find_gaps")
    clock = clock_of(obj)
    position, missing = clock.gaps()
    before = clock.runs[np.searchsorted(clock.edges, position) - 1]
    due = before["origin"] + (before["first"] + before["size"] * before["step"]) / before["rate"]
    duration, whole = clock.times(position) - due, missing / clock.rate
    duration = np.where(
        np.abs(duration - whole) <= 4 * np.spacing(np.abs(due) + whole), whole, duration
    )
    shared = ("source_format", "start_time", "history")
    attrs = {key: obj.attrs[key] for key in shared if key in obj.attrs}
    events = kinds.events(due, "gap", np.nan, duration, {"missing_samples": missing}, attrs)
    return noted(build_dataset(events), "find_gaps")


def fill_gaps(
    obj: Object,
    method: Literal["nan", "zero", "previous", "linear"] = "nan",
    max_gap: float | None = None,
) -> Object:
    """Put a recording on a regular grid, with made-up samples in its gaps.

    Recorded values never change, NaN among them. Recorded times do not change either if they lie on
    one grid. A stretch that starts off the grid of the first sample moves onto it, by at most half
    a period. Where the clock drifts by more than that, all times are kept, and each gap is filled
    on the grid of the stretch before it.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension, or a tree. In a tree, groups that are not
        regularly sampled (spikes, events, hypnograms) pass through.
    method
        What the new samples hold: NaN, zero, the sample before the gap, or the straight line across
        it. `"nan"` and `"linear"` turn integers into floats.
    max_gap
        Gaps that last longer than this many seconds stay gaps.

    Returns
    -------
    The same kind of object, with a coordinate `filled(time)` that is true for the new samples.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    longest = math.inf
    if max_gap is not None and max_gap != math.inf:
        longest = number("max_gap", max_gap, positive=False)
    if longest < 0:
        raise ValueError(f"max_gap must not be negative, but is {max_gap!r}")
    if isinstance(obj, xr.DataTree):
        return over_groups(
            obj,
            lambda ds, path: fill_gaps(ds, method, max_gap) if _is_sampled(ds, path) else ds,
            "fill_gaps",
            method=method,
            max_gap=max_gap,
        )
    require_samples(obj, "fill_gaps")
    clock = clock_of(obj)
    if not clock.increasing:
        raise ValueError("time repeats or runs backwards; select a part in which it increases")
    obj = masked(obj) if method in ("nan", "linear") else obj
    filled = _on_grid(obj, clock, grid_of(clock, longest), method)
    return noted(filled, "fill_gaps", method=method, max_gap=max_gap)


def _is_sampled(group: xr.Dataset, path: str) -> bool:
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
            warn(f"the gaps of group {path!r} are passed over: {error}")
        return False


def _on_grid(obj: Timed, clock: Clock, grid: Grid, method: str) -> Timed:
    time = obj.coords.variables["time"]
    whole = obj.to_dataset(name="<values>") if isinstance(obj, xr.DataArray) else obj
    arrays = [v for name, v in whole.variables.items() if "time" in v.dims and name != "time"]
    chunked = [item for item in arrays if item.chunks]
    edges = _chunk_edges(chunked or arrays, clock.size, grid.clock.size)

    def change(variable: xr.Variable, method: str = method) -> xr.Variable:
        if chunked and not variable.chunks:
            variable = variable.chunk({"time": chunked[0].chunksizes["time"]})
        return _filled(variable, grid, edges, method)

    result = rebuilt(obj.drop_vars("filled", errors="ignore"), change, grid.clock, change)
    flags = _flags(grid, edges, chunked[0].data if chunked else None)
    if "filled" in whole.variables:
        flags = flags | change(whole.variables["filled"], "zero").data.astype(bool)
    result.coords["filled"] = xr.Variable("time", flags)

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


def _flags(grid: Grid, edges: list[int], like: Any) -> Any:
    tasks = Tasks("gap_flags", [like], grid.starts, grid.stops, edges)
    blocks = [
        tasks.call(_is_new, ranges_within(grid.starts, grid.stops, low, high), high - low)
        for low, high in pairwise(edges)
    ]
    return tasks.array("filled", blocks, [np.diff(edges).tolist()], bool)


def _filled(variable: xr.Variable, grid: Grid, edges: list[int], method: str) -> xr.Variable:
    dtype = variable.dtype
    if method == "linear" and "flag_values" in variable.attrs:
        method = "previous"  # Half-way between two codes is no code.
    if dtype.kind in _BLANKS and method != "previous":
        method = "blank"
    elif dtype.kind in "iu" and method in ("nan", "linear"):
        dtype = float_type(dtype)
    if grid.clock.size == variable.sizes["time"]:
        return variable if dtype == variable.dtype else variable.astype(dtype)

    ordered = variable.to_base_variable().transpose("time", ...)
    values = ordered.data
    tasks = Tasks("fill_gaps", [values], grid.starts, grid.stops, edges, method)
    others, columns, blocks = chunks_of(values)[1:], columns_of(values), []
    for size, first, last, ranges in _sources(grid, edges, method in ("previous", "linear")):
        for column in columns:
            rows = np.empty((0, *column.row_shape), dtype)
            if last > first:
                rows = tasks.window(column, first, last)
            blocks.append(tasks.call(_spread, rows, ranges, size, method, dtype))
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
    rows: NDArray[Any], recorded: Ranges, size: int, method: str, dtype: np.dtype[Any]
) -> NDArray[Any]:
    """`size` rows, with `rows` in the `recorded` ranges. The outer ones may lie beyond the ends."""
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
                out[part] = interpolate(knots, part)
        else:
            out[new] = blank
    return out
