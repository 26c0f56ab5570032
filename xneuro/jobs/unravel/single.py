"""The table of one stream, and the columns and attributes that every table has."""

import datetime
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.core.time.time_zero import time_zero_attrs
from xneuro.ops._shared.tasks import Tasks, edges_of
from xneuro.ops.fill_gaps import fill_gaps

PACKET_COLUMNS = ("systemTick", "timestamp", "dataTypeSequence")


def tabulate_stream(parts: list[xr.Dataset], gap_rows: bool) -> xr.Dataset:
    """A row for each sample of the successive parts of one stream."""
    attrs = describe_loss(parts)
    if gap_rows:
        parts = [fill_gaps(part) for part in parts]

    channels = sorted({str(name) for part in parts for name in part.channel.values})
    pieces = [_make_columns(part, number, channels) for number, part in enumerate(parts, 1)]
    columns = {}
    for name in pieces[0]:
        columns[name] = da.concatenate([piece[name] for piece in pieces])
    clock = Clock.concat(clock_of(part) for part in parts)
    wall_time = make_wall_time(clock, attrs.get("start_time"), columns["part"])

    variables = {"wall_time": xr.Variable("time", wall_time)}
    for name, values in columns.items():
        if name in channels:
            variables[name] = xr.Variable("time", values, parts[0].signal.attrs)
        else:
            variables[name] = xr.Variable("time", values, roles.CODE.attrs)
    return xr.Dataset(variables, time_coordinates(clock), attrs)


def describe_loss(parts: Sequence[xr.Dataset]) -> dict[str, Any]:
    """A table's attributes: its time zero, and the gaps within the parts of a stream."""
    missing_samples = 0
    durations = []
    for part in parts:
        clock = clock_of(part)
        missing = clock.gaps().missing
        missing_samples += int(missing.sum())
        durations.append(missing / clock.rate)
    seconds = np.concatenate(durations)
    median = 0.0
    if len(seconds):
        median = float(np.median(seconds))
    return time_zero_attrs(parts[0].attrs) | {
        "gap_count": len(seconds),
        "missing_samples": missing_samples,
        "gap_total": float(seconds.sum()),
        "gap_median": median,
        "gap_longest": float(seconds.max(initial=0)),
    }


def make_wall_time(clock: Clock, start_time: str | None, like: da.Array) -> da.Array:
    """The date and time of each row in UTC, in the chunks of `like`."""
    zero: np.datetime64[Any] = np.datetime64("NaT", "us")
    if start_time is not None:
        start = datetime.datetime.fromisoformat(start_time).astimezone(datetime.UTC)
        zero = np.datetime64(start.replace(tzinfo=None), "us")
    tasks = Tasks("wall_time", [like], clock, str(zero))
    blocks = [
        tasks.call(_to_dates, clock[low:high], zero) for low, high in pairwise(edges_of(like))
    ]
    return tasks.array("dates", blocks, like.chunks, zero.dtype)


def _to_dates(clock: Clock, zero: np.datetime64) -> NDArray[Any]:
    """The date of each sample, to the microsecond. `zero` is the date of time 0."""
    microseconds = np.rint(clock.times() * 1e6)
    return zero + microseconds.astype("m8[us]")


def _make_columns(part: xr.Dataset, number: int, channels: list[str]) -> Mapping[str, da.Array]:
    """The columns of one part. A channel that it lacks is NaN."""
    signal = part.signal.data
    own_channels = part.channel.values.tolist()

    def repeat(value: float) -> da.Array:
        return da.full(len(signal), value, chunks=signal.chunks[:1])

    columns = {}
    for name in channels:
        if name in own_channels:
            columns[name] = signal[:, own_channels.index(name)]
        else:
            columns[name] = repeat(np.nan)
    for name in PACKET_COLUMNS:
        columns[name] = part[name].data
    columns["sampling_rate"] = repeat(clock_of(part).rate)
    columns["part"] = repeat(number)
    return columns
