"""When a recording ran: the intervals that its spikes and events cover.

A signal shows this by its own samples. Spikes and events cannot, because a silent cell looks like
a stopped recording. So their `time` coordinate has the attribute `recorded_intervals`, a flat list
`[start, stop, start, stop, ...]` in seconds. There it follows selections, arrays and stores.

Ask `recorded_intervals(obj)` before you turn a count into a rate:

    seconds = total_seconds(recorded_intervals(spikes))
    seconds_in_each_bin = np.diff(seconds_before(recorded_intervals(spikes), bin_edges))
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of

Intervals = NDArray[np.float64]
"""A row of start and stop for each interval, in seconds. The start is inside; the stop is not."""

_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)

RECORDED = "recorded_intervals"
"""The name of the attribute of `time`."""

POINT_DIMS = (("spike",), ("event",))
"""The dimensions of `time` in spikes and in events."""

RESOLUTION = 1e-6
"""A shorter interval, in seconds, is only rounding."""

# A header may round the duration to whole seconds, so a few spikes can lie just outside it.
_SLACK_SECONDS = 1.0
_MOST_OUTSIDE = 0.01

# So many spikes do not leave this fraction of a recording empty at its ends by chance.
_MANY_SPIKES = 100
_MOST_SILENT = 0.25


def recorded_intervals(
    obj: xr.Dataset | xr.DataArray, beside: Iterable[xr.Dataset] = ()
) -> Intervals:
    """The sorted, disjoint intervals in which `obj` was being recorded.

    For samples these are the unbroken stretches. Spikes and events state theirs. If they do not,
    as in a dataset that a user made, the samples in the groups `beside` them decide. Failing that,
    the recording is taken to run from 0 s to the last spike or event.
    """
    if "time" in obj.dims:
        return sampled_intervals(clock_of(obj))

    stated = stated_intervals(obj)
    if stated is not None and not _warn_if_spikes_outside(obj, stated):
        _warn_if_cut_short(obj, stated)
        return stated
    if stated is None:
        sampled = sampled_in_any(beside)
        if len(sampled):
            return sampled

    times = obj.coords["time"].to_numpy()
    times = times[np.isfinite(times)]
    return np.array([[times.min(initial=0), times.max(initial=0) + RESOLUTION]], np.float64)


def stated_intervals(obj: xr.Dataset | xr.DataArray) -> Intervals | None:
    """The intervals in the attribute, or None if there is none. No spike time is read."""
    if "time" not in obj.coords:
        return None
    stated = obj.coords["time"].attrs.get(RECORDED)
    if stated is None:
        return None
    if np.size(stated) % 2:
        raise ValueError(
            f"time.attrs[{RECORDED!r}] must list starts and stops in pairs, but it is {stated!r}."
        )
    return merged(np.asarray(stated, np.float64).reshape(-1, 2))


def with_intervals(obj: _Data, intervals: ArrayLike) -> _Data:
    """A copy of spikes or events that states these intervals."""
    result = obj.copy(deep=False)
    time = result.coords.variables["time"]
    time.attrs = {**time.attrs, **interval_attrs(intervals)}
    return result


def interval_attrs(intervals: ArrayLike) -> dict[str, list[float]]:
    """The attribute that states some intervals. It is flat, so that netCDF can hold it too."""
    return {RECORDED: np.asarray(intervals, np.float64).ravel().tolist()}


def map_interval_attrs(
    attrs: Mapping[Any, Any], convert: Callable[[NDArray[np.float64]], ArrayLike]
) -> dict[Any, Any]:
    """The attributes of a `time` whose seconds are put on another clock by `convert`."""
    if RECORDED not in attrs:
        return dict(attrs)
    seconds = np.asarray(attrs[RECORDED], np.float64)
    return {**attrs, **interval_attrs(convert(seconds))}


def has_point_times(obj: xr.Dataset | xr.DataArray) -> bool:
    """Whether `obj` lists spikes or events, unlike samples, scores and the result of `epochs`."""
    return "time" in obj.coords and obj.coords["time"].dims in POINT_DIMS and "lag" not in obj.dims


def sampled_intervals(clock: Clock) -> Intervals:
    """The unbroken stretches of a clock. Each sample counts for one period."""
    if not clock.size:
        return np.empty((0, 2))
    edges = clock.stretches()
    starts = clock.times(edges[:-1])
    stops = clock.times(edges[1:] - 1) + 1 / clock.rate
    stretches: Intervals = np.c_[starts, stops]
    return merged(stretches.round(9))


def merged(intervals: Intervals) -> Intervals:
    """The same stretches of time in order, joined where they touch or overlap."""
    intervals = intervals[intervals[:, 0] < intervals[:, 1]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    apart = starts[1:] > stops[:-1]
    return np.c_[starts[np.r_[True, apart]], stops[np.r_[apart, True]]]


def complement(intervals: Intervals) -> Intervals:
    """All the time that is outside some sorted, disjoint intervals."""
    edges = np.r_[-np.inf, intervals.ravel(), np.inf]
    return merged(edges.reshape(-1, 2))


def subtract(intervals: Intervals, removed: Intervals) -> Intervals:
    """What remains of `intervals` without `removed`. Both are sorted and disjoint."""
    outside = merged(np.concatenate([complement(intervals), removed]))
    remaining = complement(outside)
    return remaining[remaining[:, 1] - remaining[:, 0] >= RESOLUTION / 2]


def contains(intervals: Intervals, times: ArrayLike) -> NDArray[np.bool_]:
    """Whether each time is inside one of some sorted, disjoint intervals. NaN is not."""
    # An odd number of bounds at or before a time puts it inside an interval.
    bounds_before = np.searchsorted(intervals.ravel(), times, "right")
    return np.asarray(bounds_before % 2 == 1)


def total_seconds(intervals: Intervals) -> float:
    """The summed length of disjoint intervals."""
    return float(np.sum(intervals[:, 1] - intervals[:, 0]))


def seconds_before(intervals: Intervals, times: ArrayLike) -> NDArray[np.float64]:
    """How many seconds of some finite, sorted, disjoint intervals lie before each time."""
    if not len(intervals):
        return np.zeros(np.shape(times))
    lengths = intervals[:, 1] - intervals[:, 0]
    at_stops = np.cumsum(lengths)
    at_bounds = np.c_[at_stops - lengths, at_stops].ravel()
    return np.asarray(np.interp(np.asarray(times, np.float64), intervals.ravel(), at_bounds))


def sampled_in_any(groups: Iterable[xr.Dataset]) -> Intervals:
    """The time that has samples in at least one group."""
    found = [np.empty((0, 2))]
    for group in groups:
        if "time" not in group.dims or "trial" in group.dims:
            continue
        try:
            found.append(sampled_intervals(clock_of(group)))
        except ValueError:
            continue  # Its times have no one rate, so they do not show the gaps.
    return merged(np.concatenate(found))


def _warn_if_spikes_outside(obj: xr.Dataset | xr.DataArray, stated: Intervals) -> bool:
    """Whether many spikes lie outside their stated intervals. If so, a warning says it.

    Events are not checked, since notes and logs are also written while nothing is recorded.
    """
    time = obj.coords["time"]
    if time.dims != ("spike",):
        return False
    times = time.to_numpy()
    widened = merged(stated + np.array([-_SLACK_SECONDS, _SLACK_SECONDS]))
    outside = np.count_nonzero(~contains(widened, times) & np.isfinite(times))
    if outside <= max(_MOST_OUTSIDE * len(times), 1):
        return False
    warn(
        f"{outside:,} of {len(times):,} spikes lie outside the time in which the recording ran, "
        "perhaps because they were shifted or joined. Rates now count from 0 s to the last spike. "
        f"To correct this, set time.attrs[{RECORDED!r}] = [start, stop, ...] in seconds."
    )
    return True


def _warn_if_cut_short(obj: xr.Dataset | xr.DataArray, stated: Intervals) -> None:
    """Warn if spikes look selected by time. xarray's `sel` does not shorten their intervals."""
    time = obj.coords["time"]
    if time.dims != ("spike",) or time.size < _MANY_SPIKES:
        return
    times = time.to_numpy()
    first, last = np.fmin.reduce(times), np.fmax.reduce(times)
    before_first, before_last = seconds_before(stated, [first, last])
    total = total_seconds(stated)
    if before_last - before_first < (1 - _MOST_SILENT) * total:
        warn(
            f"These spikes lie between {first:g} and {last:g} s, but their rates count all "
            f"{total:g} s in which the recording ran. If you selected them by time, use "
            "xneuro.crop instead. If the cells were really silent, the rates are right."
        )
