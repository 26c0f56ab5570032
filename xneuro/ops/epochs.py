"""Windows of a signal around events."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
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
from xneuro.ops._shared.inputs import Timed, along_time, masked, number, rebuilt, with_true_rate
from xneuro.ops._shared.lanes import alike, float_type
from xneuro.ops._shared.ranges import Positions, numbered
from xneuro.ops._shared.tasks import Later, Rows, Tasks, columns_of, edges_of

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
    The same kind of object, with the dimensions `event` and `lag` (seconds) in place of `time`, and
    the given times as `time(event)`. It is lazy if `obj` has dask arrays. Integers become floats,
    flags are false where nothing was recorded, and text along time is left out.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> signal = xr.DataArray(np.arange(100.0), {"time": np.arange(100) / 10})
    >>> xneuro.epochs(signal, [2, 5], before=0.1, after=0.2).values.tolist()
    [[19.0, 20.0, 21.0, 22.0], [49.0, 50.0, 51.0, 52.0]]
    """
    seconds, columns = _events(times)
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
    if taken := [name for name in ("event", "lag") if name in samples.dims]:
        raise ValueError(f"epochs adds the dimension {taken[0]!r}; rename the one that is there")
    clock = clock_of(samples)
    if not clock.increasing:
        raise ValueError("epochs needs times that increase; select a part in which they do")
    lags = _lags(before, after, clock.rate)
    segments = _segments(clock, seconds, lags)
    if clock.size and not len(segments.size):
        _warn_of_no_samples(clock, seconds)
    cutter = _Cutter.of(segments, len(seconds), len(lags), _row_bytes(samples))

    def change(variable: xr.Variable) -> xr.Variable | None:
        if variable.dtype.kind not in "fiucb":
            return None
        return along_time(variable, cutter.cut, ("event", "lag"))

    used = {*samples.coords, *samples.dims}
    used.update(samples.data_vars if isinstance(samples, xr.Dataset) else [samples.name])
    coords = {
        "lag": xr.Variable("lag", np.arange(lags.start, lags.stop) / clock.rate, SECONDS),
        "time": xr.Variable("event", seconds, SECONDS),
        **{f"event_{name}" if name in used else name: column for name, column in columns.items()},
    }
    return rebuilt(with_true_rate(masked(samples)), change, xr.Coordinates(coords), change)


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


def _events(times: Any) -> tuple[NDArray[np.float64], dict[Any, xr.Variable]]:
    """The times, and whatever else is known of each event."""
    columns = {}
    if isinstance(times, xr.DataTree):
        times = times.to_dataset()
    if isinstance(times, xr.Dataset) and "time" not in times.variables:
        raise ValueError("times is a dataset with no `time`")
    if isinstance(times, xr.Dataset | xr.DataArray):
        known = times.variables if isinstance(times, xr.Dataset) else times.coords.variables
        times = times["time"] if isinstance(times, xr.Dataset) else times
        columns = {
            name: xr.Variable("event", column.data, column.attrs)
            for name, column in known.items()
            if column.ndim == 1 and column.dims == times.dims and name not in ("time", "lag")
        }
    seconds = np.atleast_1d(np.asarray(times))
    if seconds.ndim != 1 or (seconds.size and seconds.dtype.kind not in "fiu"):
        raise ValueError(
            f"times must be a list of seconds, not {seconds.dtype} of shape {seconds.shape}"
        )
    return seconds.astype(np.float64), columns


def _lags(before: float, after: float, rate: float) -> range:
    first = math.ceil(-number("before", before, positive=False) * rate - _SLACK)
    last = math.floor(number("after", after, positive=False) * rate + _SLACK)
    if last < first or (before < 0 and before + after <= 0):
        raise ValueError(
            f"before={before} and after={after} leave no window; "
            "before counts backwards, so one second on each side is before=1, after=1"
        )
    if last - first >= _MOST_LAGS:
        raise ValueError(f"a window of {before + after:g} s is too long; give seconds, not samples")
    return range(first, last + 1)


def _row_bytes(obj: xr.Dataset | xr.DataArray) -> int:
    """The size of one sample of the widest variable. All share its chunks, as xarray wants."""
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.data_vars.values()
    sizes = [
        math.prod(array.shape) // max(array.sizes["time"], 1) * max(array.dtype.itemsize, 4)
        for array in arrays
        if "time" in array.dims
    ]
    return max([*sizes, 1])


class _Segments(NamedTuple):
    """Runs of rows to copy. The target counts through all windows, one after the other."""

    source: Positions
    target: Positions
    size: Positions

    def split(self, starts: Positions, edges: Positions) -> tuple["_Segments", Positions]:
        """These cut where `starts`, the source or the target, passes an edge; and their blocks."""
        first = np.searchsorted(edges, starts, "right") - 1
        which, within = numbered(np.searchsorted(edges, starts + self.size) - first)
        block, starts = first[which] + within, starts[which]
        low = np.maximum(edges[block] - starts, 0)
        high = np.minimum(edges[block + 1] - starts, self.size[which])
        return _Segments(self.source[which] + low, self.target[which] + low, high - low), block


def _segments(clock: Clock, seconds: NDArray[np.float64], lags: range) -> _Segments:
    """A segment for each stretch that each window touches."""
    edges, rate = clock.stretches(), clock.rate
    events = np.flatnonzero(np.isfinite(seconds) & (clock.size > 0))
    begins, ends = clock.times(edges[:-1]), clock.times(np.maximum(edges[1:] - 1, 0))
    first = np.searchsorted(ends, seconds[events] + (lags.start - 1) / rate)
    which, within = numbered(np.searchsorted(begins, seconds[events] + lags.stop / rate) - first)
    event, stretch = events[which], first[which] + within
    start, stop = edges[stretch], edges[stretch + 1]
    # Lag 0 as this stretch counts it, which lies outside it if the event does.
    near = np.clip(clock.searchsorted(seconds[event]), start, stop - 1)
    away = np.floor((seconds[event] - clock.times(near)) * rate + 0.5 + _SLACK).astype(np.int64)
    origin = near + away + lags.start
    low, high = np.maximum(origin, start), np.minimum(origin + len(lags), stop)
    columns = low, event * len(lags) + low - origin, high - low
    return _Segments(*(column[low < high] for column in columns))


@dataclass(frozen=True)
class _Cutter:
    """Cuts windows in two steps, so that no task needs more than one chunk of the signal."""

    segments: _Segments
    event_chunks: tuple[int, ...]
    lag_chunks: tuple[int, ...]

    @classmethod
    def of(cls, segments: _Segments, events: int, lags: int, row_bytes: int) -> "_Cutter":
        rows = max(CHUNK_BYTES // row_bytes, 1)
        chunks = da.core.normalize_chunks((max(rows // lags, 1), rows), (events, lags))
        return cls(segments, *chunks)

    def cut(self, values: da.Array) -> da.Array:
        tasks = Tasks("epochs", [values], *self.segments, self.event_chunks, self.lag_chunks)
        dtype = values.dtype if values.dtype.kind == "b" else float_type(values.dtype)
        shapes = [(events, lags) for events in self.event_chunks for lags in self.lag_chunks]
        edges = np.r_[0, np.cumsum(np.prod(shapes, axis=1))]
        segments, _ = self.segments.split(self.segments.target, edges)
        source_edges = np.array(edges_of(values))
        segments, chunk = segments.split(segments.source, source_edges)
        block = np.searchsorted(edges, segments.target, "right") - 1
        table = np.c_[
            segments.source - source_edges[chunk],
            segments.target - edges[block],
            segments.size,
        ]
        sources: list[list[tuple[int, Positions]]] = [[] for _ in shapes]
        for group in alike(chunk, block):
            sources[block[group[0]]].append((int(chunk[group[0]]), table[group]))
        columns, blocks = columns_of(values), []
        for shape, wanted in zip(shapes, sources, strict=True):
            for rows in columns:
                taken = [_taken(tasks, rows, *source) for source in wanted]
                blocks.append(tasks.call(_assemble, shape, rows.row_shape, dtype, *taken))
        chunks = self.event_chunks, self.lag_chunks, *values.chunks[1:]
        return tasks.array("epochs", blocks, chunks, dtype)


def _taken(tasks: Tasks, rows: Rows, source: int, table: Positions) -> Later:
    low, high = int(table[:, 0].min()), int((table[:, 0] + table[:, 2]).max())
    # dask hands a plain slice on to the reader, which then reads only these rows of the chunk.
    key = (slice(low, high), *[slice(None)] * len(rows.row_shape))
    return tasks.call(_take, tasks.call(getitem, rows.blocks[source], key), table - (low, 0, 0))


def _take(chunk: NDArray[Any], table: Positions) -> tuple[Positions, NDArray[Any]]:
    return table, np.concatenate([chunk[at : at + count] for at, _, count in table.tolist()])


def _assemble(
    shape: tuple[int, int],
    row: tuple[int, ...],
    dtype: np.dtype[Any],
    *taken: tuple[Positions, NDArray[Any]],
) -> NDArray[Any]:
    out = np.full((math.prod(shape), *row), False if dtype.kind == "b" else np.nan, dtype)
    for table, rows in taken:
        spans = pairwise([0, *np.cumsum(table[:, 2]).tolist()])
        for at, (low, high) in zip(table[:, 1].tolist(), spans, strict=True):
            out[at : at + high - low] = rows[low:high]
    return out.reshape(*shape, *row)
