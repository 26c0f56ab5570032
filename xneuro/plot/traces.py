"""Stacked traces."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model import roles
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.inputs import texts
from xneuro.plot import marks
from xneuro.plot.canvas import (
    INK,
    Axes,
    Figure,
    named_rows,
    readable,
    stacked,
    text,
    time_axis,
    unit_of,
)
from xneuro.plot.envelope import Floats, extent, outline

_MOST_TRACES = 64
_MOST_EVENT_ROWS = 8
_MOST_LINES = 40
"""Up to this many events get a line across the traces too."""


class _Trace(NamedTuple):
    name: str
    unit: str
    times: Floats
    values: Floats
    role: roles.Role


def traces(figure: Figure, data: xr.Dataset, events: pd.DataFrame) -> None:
    """Every channel on a row of its own, under a strip of gaps and events."""
    clock = clock_of(data)
    span, gaps = extent(clock), marks.gaps_of(clock)
    rows = marks.event_rows(events, span, _MOST_EVENT_ROWS)
    colours = [f"C{number}" for number in (3, 2, 0, 4, 9, 6, 5, 8)][: len(rows)]
    strip = ({f"gaps (n={len(gaps.time):,})": gaps} if len(gaps.time) else {}) | rows

    axes = _draw(figure, data, [marks.ROW_HEIGHT * len(strip)] if strip else [])
    marks.shade(axes[-1], gaps, span)
    if strip:
        marks.draw_rows(axes[0], strip, span, ["C1"] * (len(strip) - len(rows)) + colours)
        axes[0].spines[:].set_visible(False)
        axes[0].tick_params(axis="x", length=0)
    if sum(len(row.time) for row in rows.values()) <= _MOST_LINES:
        across = axes[-1].get_xaxis_transform()
        for row, colour in zip(rows.values(), colours, strict=True):
            axes[-1].vlines(row.time, 0, 1, colour, transform=across, linewidth=0.7, alpha=0.6)
    time_axis(axes[-1], *span)


def averages(figure: Figure, data: xr.Dataset, over: str, along: str) -> None:
    """The mean of windows around events, or of a file's trials."""
    columns = [name for name, item in data.coords.items() if over in item.dims]
    windows = data.drop_vars(columns)[_drawable(data, along)]
    mean = xr.Dataset({name: _mean(array, over) for name, array in windows.items()})
    mean.attrs = data.attrs
    if along != "time":
        mean = mean.rename({along: "time"})
    (axes,) = _draw(figure, mean, [], comparable=True)
    axes.set_title(f"mean of {data.sizes[over]:,} {over}s", loc="right")
    axes.axvline(0, color="C3", linewidth=0.7)
    time_axis(axes, *extent(clock_of(mean)), along)


def _mean(array: xr.DataArray, over: str) -> xr.DataArray:
    """The mean of measurements, the circular mean of angles, and the largest of codes."""
    if over not in array.dims:
        return array
    mean = array.mean(over, keep_attrs=True)
    for role in set(roles.channel_roles(array)):
        if role == roles.CODE:
            summary = array.max(over)
        elif role.period is not None:
            radians = array * (2 * np.pi / role.period)
            direction: Any = np.arctan2(np.sin(radians).mean(over), np.cos(radians).mean(over))
            summary = direction * (role.period / (2 * np.pi))
            summary = summary.where((array < 0).any(), summary % role.period)
        else:
            continue
        mean = mean.where(~roles.is_role(array, role), summary)
    return mean


def _drawable(data: xr.Dataset, along: str = "time") -> list[Any]:
    names = [n for n, item in data.items() if along in item.dims and item.dtype.kind in "fiub"]
    if not names:
        raise ValueError(f"there is nothing to draw: no variable of numbers runs along `{along}`")
    return ["signal"] if "signal" in names else names


def _draw(
    figure: Figure, data: xr.Dataset, above: list[float], comparable: bool = False
) -> list[Axes]:
    """Draw the traces below panels of the heights `above`, and return all the panels.

    Each fills its row, unless those of one unit are to be `comparable`.
    """
    if not (shown := list(_traces(data))):
        raise ValueError("there are no channels to draw")
    panels = stacked(figure, [*above, float(np.clip(0.55 * len(shown), 2.5, 11))])
    axes = panels[-1]
    ends = np.array([(np.fmin.reduce(t.values), np.fmax.reduce(t.values)) for t in shown])
    for row, trace in enumerate(shown):
        peers = [other.unit == trace.unit for other in shown] if comparable else [row]
        scale = np.fmax.reduce(np.diff(ends[peers]), None) or 1
        times, values = _line_of(trace)
        draw_line(axes, times, row - 0.88 * (values - ends[row].mean()) / scale)
    ranges = [_range_text(pair, trace.unit) for pair, trace in zip(ends, shown, strict=True)]
    named_rows(axes, [trace.name for trace in shown])
    scales = axes.secondary_yaxis("right")
    scales.set_yticks(range(len(shown)), ranges, color="0.35", fontsize=8)
    scales.tick_params(length=0, pad=8)
    scales.spines[:].set_visible(False)
    total = sum(data[name].size for name in _drawable(data)) // data.sizes["time"]
    if len(shown) < total:
        panels[0].set_title(f"the first {len(shown)} of {total:,} traces")
    return panels


def _line_of(trace: _Trace) -> tuple[Floats, Floats]:
    """The points to join. A code moves in steps, and an angle is broken where it wraps."""
    if trace.role == roles.CODE:
        return np.repeat(trace.times, 2)[1:], np.repeat(trace.values, 2)[:-1]
    if trace.role.period is None:
        return trace.times, trace.values
    jumps = np.abs(np.diff(trace.values)) > trace.role.period / 2
    # The two extremes of one column of a long signal share a time, and stay joined.
    wraps = np.flatnonzero(jumps & (np.diff(trace.times) > 0)) + 1
    return np.insert(trace.times, wraps, np.nan), np.insert(trace.values, wraps, np.nan)


def draw_line(axes: Axes, times: Floats, values: Floats) -> None:
    """A line, with a dot for each value that has no neighbour to be joined to."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(times, values, color=INK, linewidth=0.6)
    if alone.any():
        axes.plot(times[alone], values[alone], ".", color=INK, markersize=3)


def _range_text(ends: Floats, unit: str) -> str:
    unit, factor = readable(unit, ends)
    low, high = ends * factor
    if np.isnan(low):
        return "no values"
    # A small signal on a large offset needs more digits to show its range.
    digits = 3 + int(np.clip(np.log10(abs(low) / (high - low) + 1), 0, 6)) if low < high else 6
    texts = (f"{float(f'{end:.{digits}g}'):.9g}" for end in dict.fromkeys([low, high]))
    return f"{' to '.join(texts)} {text(unit, 16)}".rstrip()


def _traces(data: xr.Dataset) -> Iterator[_Trace]:
    clock, room, names = clock_of(data), _MOST_TRACES, _drawable(data)
    for name in names:
        array = data[name].transpose("time", ...)
        if array.ndim == 2:
            array = array[:, :room]
        if not room or not np.prod(array.shape[1:]):
            continue
        times, values = outline(array.variable, clock)
        places = product(*(np.asarray(array[dim]).tolist() for dim in array.dims[1:]))
        own = [] if name == "signal" and array.ndim > 1 else [_name_of(array)]
        lanes = zip(places, _units(array), _roles(array), values.T[:room], strict=False)
        for place, unit, role, lane in lanes:
            label = text(" ".join(map(str, [*own, *place])))
            shown_unit = "" if role == roles.CODE else unit
            yield _Trace(label, shown_unit, times, lane, role)
        room -= min(values.shape[1], room)


def _name_of(array: xr.DataArray) -> object:
    channel = array.coords.get("channel")
    lone = array.name == "signal" and channel is not None and not channel.ndim
    return array.coords["channel"].to_numpy().item() if lone else array.name


def _roles(array: xr.DataArray) -> list[roles.Role]:
    """The role of each lane."""
    by_channel = roles.channel_roles(array)
    row = array.variable[0]
    if "channel" not in row.dims:
        return by_channel * row.size
    channels = xr.Variable("channel", np.arange(len(by_channel))).set_dims(row.sizes)
    return [by_channel[channel] for channel in channels.values.ravel()]


def _units(array: xr.DataArray) -> list[str]:
    """The unit of each lane."""
    row = array.variable[0]
    if unit_of(array) or "unit" not in array.coords or array.name != "signal":
        return [unit_of(array)] * row.size
    return texts(array.coords["unit"].variable.set_dims(row.sizes)).ravel().tolist()
