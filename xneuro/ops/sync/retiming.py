"""Putting a recording on another clock."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xneuro.core.attributes import with_history
from xneuro.core.clock import Clock
from xneuro.core.index import clock_of, time_coordinates
from xneuro.core.intervals import map_interval_attrs
from xneuro.core.time_zero import share_time_zero
from xneuro.ops.sync.clock_map import ClockMap, slopes_of
from xneuro.ops.sync.pulses import PULSE_TIME

_Object = TypeVar("_Object", xr.Dataset, xr.DataArray, xr.DataTree)


def retime(obj: _Object, clock_map: ClockMap) -> _Object:
    """Express a recording's `time` on another device's clock.

    No sample is read, moved or resampled, and a lazy `time` stays lazy. `sampling_rate` becomes
    the samples per second of the new clock, and `start_time` the wall time of its zero, as the
    recording's own device tells it. Other seconds, such as an event's `duration`, are unchanged.

    Parameters
    ----------
    obj
        A dataset, an array or a tree: signals, events, spikes, or anything else with a `time`.
    clock_map
        The map whose source is `obj`'s clock. It may have been fitted to another recording on
        that clock, such as the folder that `obj` is one file of: the difference between their
        `start_time` attributes is allowed for.
    """
    if not isinstance(clock_map, ClockMap):
        raise TypeError(f"clock_map must be a ClockMap, not {type(clock_map).__name__}")
    nodes = list(obj.subtree) if isinstance(obj, xr.DataTree) else [obj]
    if not any("time" in node.coords for node in nodes):
        raise ValueError("this needs a `time` coordinate in seconds")
    clock_map = _from_zero_of(
        next((n.attrs for n in nodes if "start_time" in n.attrs), {}), clock_map
    )
    if not isinstance(obj, xr.DataTree):
        return _retimed(obj, clock_map)
    datasets = {
        path: _retimed(node.to_dataset(inherit=node is obj), clock_map)
        for path, node in obj.subtree_with_keys
    }
    return xr.DataTree.from_dict(datasets, name=obj.name)


def _from_zero_of(attrs: Mapping[Any, Any], clock_map: ClockMap) -> ClockMap:
    """The map for a recording whose zero is not that of the pulses."""
    own, fitted = attrs.get("start_time"), clock_map.source_start_time
    # After a retiming, `start_time` is by the first device's wall clock, and not by this one's.
    if not own or not fitted or own == fitted or "xneuro.retime(" in attrs.get("history", ""):
        return clock_map
    try:
        later = datetime.datetime.fromisoformat(own) - datetime.datetime.fromisoformat(fitted)
    except (TypeError, ValueError):
        raise ValueError(
            f"the clock map counts from {fitted} and this recording from {own}, which cannot be "
            "compared. Is the recording on the map's source clock?"
        ) from None
    return replace(clock_map, source_knots=clock_map.source_knots - later.total_seconds())


def _retimed(obj: Any, clock_map: ClockMap) -> Any:
    attrs = with_history(
        obj.attrs,
        "retime",
        method=clock_map.method,
        offset=clock_map.forward(0),
        drift_ppm=clock_map.drift_ppm,
    )
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        # A `start_time` that cannot be moved would be false, so it is dropped.
        start = datetime.datetime.fromisoformat(attrs.pop("start_time"))
        attrs["start_time"] = (start + datetime.timedelta(seconds=clock_map.inverse(0))).isoformat()
    if "sampling_rate" in attrs:
        attrs["sampling_rate"] /= clock_map.slope

    result = obj.copy(deep=False)
    if "time" in obj.coords:
        time = obj.coords["time"].variable
        if time.dtype.kind not in "fiu":
            raise ValueError(f"time must be in seconds, not of type {time.dtype}")
        if time.dims == ("time",):
            clock = _mapped_clock(clock_of(obj), clock_map)
            result = result.assign_coords(time_coordinates(clock, time.attrs))
            if "sampling_rate" in attrs:
                with suppress(ValueError):  # The pieces of a map may have no rate in common.
                    attrs["sampling_rate"] = clock.rate
        else:
            mapped = clock_map.forward(time)
            time_attrs = map_interval_attrs(time.attrs, clock_map.forward)
            result = result.assign_coords(time=(time.dims, mapped.data, time_attrs))
            if "time" in obj.xindexes and "time" not in result.xindexes:
                result = result.set_xindex("time")
        if isinstance(obj, xr.DataArray) and obj.name in ("time", PULSE_TIME):
            result = result.copy(data=result["time"].data)
    result.attrs = attrs
    return share_time_zero(result)


def _mapped_clock(clock: Clock, clock_map: ClockMap) -> Clock:
    """`clock` with its runs cut at the knots, and each run moved along its piece of the map."""
    knots, images = clock_map.source_knots, clock_map.target_knots
    runs, piece = clock.runs.copy(), np.ones(len(clock.runs), np.intp)
    if len(knots) > 2 and clock.size:
        parts = [clock] if clock.increasing else [Clock(run) for run in clock.runs[:, None]]
        runs = np.concatenate([_cut(part, part.searchsorted(knots)) for part in parts])
        piece = np.searchsorted(knots, runs["origin"] + runs["first"] / runs["rate"], "right")
    slope, base = slopes_of(knots, images)[piece], np.maximum(piece - 1, 0)
    runs["origin"] = images[base] + slope * (runs["origin"] - knots[base])
    runs["rate"] /= slope
    return Clock(runs)


def _cut(clock: Clock, positions: Any) -> Any:
    """The runs of `clock`, with a new one beginning at each position."""
    edges = np.union1d(clock.edges, positions)
    owner = np.searchsorted(clock.edges, edges[:-1], "right") - 1
    runs = clock.runs[owner]
    runs["first"] += (edges[:-1] - clock.edges[owner]) * runs["step"]
    runs["size"] = np.diff(edges)
    return runs
