"""Windows of a signal around events.

The windows are thought of as one long array, one after the other. Filling it is a list of copies,
each of some consecutive samples: one copy for each stretch that a window touches. The copies are
then split at the edges of the signal's chunks and of the result's. One task takes what is wanted
from a chunk of the signal, and another puts a chunk of the result together. So no task needs more
than one chunk of the signal, whatever the order of the events.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.chunk import getitem
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model.kinds import SECONDS
from xneuro.core.model.row_numbers import drop_stale_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import Container, apply_to_samples, warn_about_group
from xneuro.ops._shared.inputs import (
    Timed,
    apply_along_time,
    checked_number,
    map_time_variables,
    mask_missing,
    refresh_sampling_rate,
)
from xneuro.ops._shared.lanes import float_type, group_equal
from xneuro.ops._shared.ranges import Positions, enumerate_counts
from xneuro.ops._shared.removal import datasets_in
from xneuro.ops._shared.tasks import Deferred, Rows, Tasks, columns_of, edges_of
from xneuro.ops._shared.trial_events import on_axis_of, warn_if_used_in_every_trial

_MOST_LAGS = 2**27
# A time that is meant to be a whole or half number of samples may be a little off in binary.
_SLACK = 1e-6


def epochs(
    obj: Container,
    times: ArrayLike | xr.Dataset | xr.DataArray | xr.DataTree,
    before: float,
    after: float,
) -> Container:
    """Cut a window around each of some times.

    Lag 0 is the sample nearest to the time, the later one in a tie. Nothing is interpolated.
    Samples beyond a gap are at their true lags, and lags at which nothing was recorded are NaN. If
    nothing was recorded in any window, there is a warning.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, or a tree. In a tree, every
        regularly sampled group is cut, and the other groups pass through.
    times
        Seconds, in any order; or a dataset of events or spikes, whose `time` is used and whose
        other columns become coordinates. They are read at once, though no sample is.
    before, after
        The seconds before and after each time. Both ends are included. `before` counts backwards:
        a negative one starts the window after the event, and gives a warning.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with the dimensions `event` and `lag` (seconds) in place of `time`,
        and the given times as `time(event)`. It is lazy if `obj` has dask arrays. Integers become
        floats, flags are false where nothing was recorded, and text along time is left out.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> signal = xr.DataArray(np.arange(100.0), {"time": np.arange(100) / 10})
    >>> xneuro.epochs(signal, [2, 5], before=0.1, after=0.2).values.tolist()
    [[19.0, 20.0, 21.0, 22.0], [49.0, 50.0, 51.0, 52.0]]
    """
    if isinstance(times, xr.DataTree):
        times = times.to_dataset()
    if isinstance(times, xr.Dataset | xr.DataArray):
        groups = datasets_in(obj, "epochs")
        times = _on_axis_of_trials(times, groups)
    seconds, columns = _read_events(times)
    change = partial(_cut_windows, seconds=seconds, columns=columns, before=before, after=after)
    arguments = {"times": seconds, "before": before, "after": after}
    result = apply_to_samples(obj, change, "epochs", arguments, signals_only=False)
    if before < 0:
        warn(
            f"before={before:g} starts each window {-before:g} s AFTER its event. To start before "
            f"the event, pass before={-before:g}. If you want a late window, pass before=0 and "
            f"then select .sel(lag=slice({-before:g}, None))."
        )
    if isinstance(obj, xr.DataTree):
        return drop_stale_rows(obj, result)
    return result


def _cut_windows(
    samples: Timed,
    seconds: NDArray[np.float64],
    columns: dict[Any, xr.Variable],
    before: float,
    after: float,
) -> Timed:
    """Cut one dataset or array into a window around each of `seconds`, along `event` and `lag`.

    `columns` are the events' own variables, which become coordinates.
    """
    for name in ("event", "lag"):
        if name in samples.dims:
            raise ValueError(
                f"epochs adds the dimension {name!r}, and this data has one already. "
                "Pass the uncut signal, or rename that dimension."
            )
    clock = clock_of(samples)
    if not clock.increasing:
        raise ValueError("epochs needs times that increase. Select a part in which they do.")
    lags = _lag_range(before, after, clock.rate)
    copies = _find_copies(clock, seconds, lags)
    if clock.size and not len(copies.size):
        _warn_of_no_samples(clock, seconds)
    cutter = _Cutter.of(copies, len(seconds), len(lags), _row_bytes(samples))

    def cut_variable(variable: xr.Variable) -> xr.Variable | None:
        if variable.dtype.kind not in "fiucb":
            return None
        return apply_along_time(variable, cutter.cut, ("event", "lag"))

    coords = {
        "lag": xr.Variable("lag", np.arange(lags.start, lags.stop) / clock.rate, SECONDS),
        "time": xr.Variable("event", seconds, SECONDS),
        **_with_free_names(columns, samples),
    }
    values = refresh_sampling_rate(mask_missing(samples))
    return map_time_variables(values, cut_variable, xr.Coordinates(coords), cut_variable)


def _with_free_names(
    columns: dict[Any, xr.Variable], samples: xr.Dataset | xr.DataArray
) -> dict[Any, xr.Variable]:
    """The events' columns, with `event_` before each name that the samples use too."""
    taken = {*samples.coords, *samples.dims}
    if isinstance(samples, xr.Dataset):
        taken.update(samples.data_vars)
    else:
        taken.add(samples.name)
    renamed = {}
    for name, column in columns.items():
        if name in taken:
            name = f"event_{name}"
        renamed[name] = column
    return renamed


def _warn_of_no_samples(clock: Clock, seconds: NDArray[np.float64]) -> None:
    """Say why no window holds a sample."""
    known = seconds[np.isfinite(seconds)]
    if not len(known):
        warn_about_group(
            "The epochs hold no data, because `times` holds no time. Check how you selected them."
        )
        return
    first, last = clock.times([0, clock.size - 1])
    warn_about_group(
        f"Every epoch is NaN: the times run from {known.min():g} to {known.max():g} s, and all "
        f"windows lie in gaps or outside the recording, which runs from {first:g} to {last:g} s. "
        "Give the times in seconds, on the clock of this recording."
    )


def _on_axis_of_trials(
    events: xr.Dataset | xr.DataArray, groups: list[xr.Dataset | xr.DataArray]
) -> xr.Dataset | xr.DataArray:
    """The events of an epoched file, at their times within the trials of `groups`."""
    advice = "To keep only its own trial, select result.sel(trial=result.event_trial)."
    if isinstance(events, xr.Dataset):
        warn_if_used_in_every_trial(events, groups, advice)
        return on_axis_of(events, groups)
    if events.name == "time" and "time" in events.coords:
        return on_axis_of(events, groups).coords["time"]
    return events


def _read_events(times: Any) -> tuple[NDArray[np.float64], dict[Any, xr.Variable]]:
    """The times in seconds, and whatever else is known of each event."""
    columns = {}
    if isinstance(times, xr.Dataset):
        if "time" not in times.variables:
            raise ValueError("`times` is a dataset with no `time`. Pass events, spikes or seconds.")
        columns = _columns_along(times.variables, times["time"].dims)
        times = times["time"]
    elif isinstance(times, xr.DataArray):
        columns = _columns_along(times.coords.variables, times.dims)

    seconds = np.atleast_1d(np.asarray(times))
    if seconds.ndim != 1 or (seconds.size and seconds.dtype.kind not in "fiu"):
        raise ValueError(
            f"`times` must be a list of seconds, not {seconds.dtype} of shape {seconds.shape}."
        )
    return seconds.astype(np.float64), columns


def _columns_along(variables: Mapping[Any, xr.Variable], dims: Any) -> dict[Any, xr.Variable]:
    """The variables that have a value for each event, along the dimension `event`."""
    return {
        name: xr.Variable("event", column.data, column.attrs)
        for name, column in variables.items()
        if column.ndim == 1 and column.dims == dims and name not in ("time", "lag")
    }


def _lag_range(before: float, after: float, rate: float) -> range:
    """The lags of a window, in samples."""
    first = math.ceil(-checked_number("before", before, positive=False) * rate - _SLACK)
    last = math.floor(checked_number("after", after, positive=False) * rate + _SLACK)
    if last < first or (before < 0 and before + after <= 0):
        raise ValueError(
            f"before={before} and after={after} leave no window. Note that before counts "
            "backwards: for one second on each side, pass before=1, after=1."
        )
    if last - first >= _MOST_LAGS:
        raise ValueError(
            f"A window of {before + after:g} s is too long. Give seconds, not samples."
        )
    return range(first, last + 1)


def _row_bytes(obj: xr.Dataset | xr.DataArray) -> int:
    """The size of one sample of the widest variable. All share its chunks, as xarray wants."""
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.data_vars.values()
    widest = 1
    for array in arrays:
        if "time" in array.dims:
            values_in_row = math.prod(array.shape) // max(array.sizes["time"], 1)
            # Small integers become float32.
            widest = max(widest, values_in_row * max(array.dtype.itemsize, 4))
    return widest


class _Copies(NamedTuple):
    """Runs of rows to copy. The target counts through all windows, one after the other."""

    source: Positions
    target: Positions
    size: Positions

    def split(self, starts: Positions, edges: Positions) -> tuple["_Copies", Positions]:
        """Split the copies where `starts`, their source or their target, passes one of `edges`.

        Also returns the block between the edges in which each new copy lies.
        """
        first_block = np.searchsorted(edges, starts, "right") - 1
        blocks_touched = np.searchsorted(edges, starts + self.size) - first_block
        copy, part = enumerate_counts(blocks_touched)
        block = first_block[copy] + part
        low = np.maximum(edges[block] - starts[copy], 0)
        high = np.minimum(edges[block + 1] - starts[copy], self.size[copy])
        return _Copies(self.source[copy] + low, self.target[copy] + low, high - low), block


def _find_copies(clock: Clock, seconds: NDArray[np.float64], lags: range) -> _Copies:
    """A copy for each stretch that each window touches."""
    edges = clock.stretches()
    event, stretch = _pair_events_with_stretches(clock, seconds, lags)
    start, stop = edges[stretch], edges[stretch + 1]

    # The row of lag 0 as this stretch counts it. It lies outside the stretch if the event does.
    nearby_row = np.clip(clock.searchsorted(seconds[event]), start, stop - 1)
    periods_away = (seconds[event] - clock.times(nearby_row)) * clock.rate
    event_row = nearby_row + np.floor(periods_away + 0.5 + _SLACK).astype(np.int64)

    window_start = event_row + lags.start
    low = np.maximum(window_start, start)
    high = np.minimum(window_start + len(lags), stop)
    target = event * len(lags) + low - window_start
    has_rows = low < high
    return _Copies(low[has_rows], target[has_rows], (high - low)[has_rows])


def _pair_events_with_stretches(
    clock: Clock, seconds: NDArray[np.float64], lags: range
) -> tuple[Positions, Positions]:
    """Each event with each stretch that comes within one sample of its window."""
    edges = clock.stretches()
    stretch_begins = clock.times(edges[:-1])
    stretch_ends = clock.times(np.maximum(edges[1:] - 1, 0))
    events = np.flatnonzero(np.isfinite(seconds) & (clock.size > 0))
    first = np.searchsorted(stretch_ends, seconds[events] + (lags.start - 1) / clock.rate)
    stop = np.searchsorted(stretch_begins, seconds[events] + lags.stop / clock.rate)
    which, within = enumerate_counts(stop - first)
    return events[which], first[which] + within


_Table = Positions
"""A row for each copy: its start in a chunk of the signal, its start in the result, its size."""


@dataclass(frozen=True)
class _Cutter:
    """Cuts the same windows out of each variable."""

    copies: _Copies
    event_chunks: tuple[int, ...]
    lag_chunks: tuple[int, ...]

    @classmethod
    def of(cls, copies: _Copies, events: int, lags: int, row_bytes: int) -> "_Cutter":
        """A cutter whose chunks hold whole windows, unless one window is larger than a chunk."""
        rows = max(CHUNK_BYTES // row_bytes, 1)
        events_in_chunk = max(rows // lags, 1)
        chunks = da.core.normalize_chunks((events_in_chunk, rows), (events, lags))
        return cls(copies, *chunks)

    def cut(self, values: da.Array) -> da.Array:
        """The windows of `values`, as `(event, lag, ...)`."""
        tasks = Tasks("epochs", [values], *self.copies, self.event_chunks, self.lag_chunks)
        dtype = values.dtype if values.dtype.kind == "b" else float_type(values.dtype)
        shapes = list(product(self.event_chunks, self.lag_chunks))
        sources = self._sources_of_blocks(shapes, np.array(edges_of(values)))
        columns = columns_of(values)

        blocks = []
        for shape, own_sources in zip(shapes, sources, strict=True):
            for rows in columns:
                taken = [_plan_take(tasks, rows, chunk, table) for chunk, table in own_sources]
                blocks.append(tasks.call(_assemble, shape, rows.row_shape, dtype, *taken))
        chunks = self.event_chunks, self.lag_chunks, *values.chunks[1:]
        return tasks.array("epochs", blocks, chunks, dtype)

    def _sources_of_blocks(
        self, shapes: list[tuple[int, int]], source_edges: Positions
    ) -> list[list[tuple[int, _Table]]]:
        """For each block of the result, the chunks that it needs and what it copies from them."""
        target_edges = np.r_[0, np.cumsum(np.prod(shapes, axis=1))]
        copies, _ = self.copies.split(self.copies.target, target_edges)
        copies, chunk = copies.split(copies.source, source_edges)
        block = np.searchsorted(target_edges, copies.target, "right") - 1
        start_in_chunk = copies.source - source_edges[chunk]
        start_in_block = copies.target - target_edges[block]
        table = np.c_[start_in_chunk, start_in_block, copies.size]

        sources: list[list[tuple[int, _Table]]] = [[] for _ in shapes]
        for group in group_equal(chunk, block):
            first = group[0]
            sources[block[first]].append((int(chunk[first]), table[group]))
        return sources


def _plan_take(tasks: Tasks, rows: Rows, chunk: int, table: _Table) -> Deferred:
    """Add the tasks that take the rows in `table` from one chunk."""
    starts, _, sizes = table.T
    low = int(starts.min())
    high = int((starts + sizes).max())
    # dask hands a plain slice on to the reader, which then reads only these rows of the chunk.
    key = (slice(low, high), *[slice(None)] * len(rows.row_shape))
    needed_rows = tasks.call(getitem, rows.blocks[chunk], key)
    return tasks.call(_take, needed_rows, table - (low, 0, 0))


def _take(chunk: NDArray[Any], table: _Table) -> tuple[_Table, NDArray[Any]]:
    """The table, and the rows of its copies end to end."""
    runs = [chunk[start : start + size] for start, _, size in table.tolist()]
    return table, np.concatenate(runs)


def _assemble(
    shape: tuple[int, int],
    row_shape: tuple[int, ...],
    dtype: np.dtype[Any],
    *taken: tuple[_Table, NDArray[Any]],
) -> NDArray[Any]:
    """One block of the result. Lags to which nothing is copied are NaN, or false for flags."""
    missing = False if dtype.kind == "b" else np.nan
    block = np.full((math.prod(shape), *row_shape), missing, dtype)
    for table, rows in taken:
        done = 0
        for _, target, size in table.tolist():
            block[target : target + size] = rows[done : done + size]
            done += size
    return block.reshape(*shape, *row_shape)
