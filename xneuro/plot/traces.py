"""Stacked traces."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model import roles
from xneuro.core.time.index import clock_of
from xneuro.plot import marks
from xneuro.plot.canvas import ACCENT, INK, Axes, Figure, label_rows, set_time_axis, stack_panels
from xneuro.plot.envelope import Floats, line_points, time_span
from xneuro.plot.heading import add_note
from xneuro.plot.labels import (
    TraceLabel,
    label_traces,
    readable_unit,
    short_text,
    trace_variables,
)
from xneuro.plot.scales import RowScale, range_without_transient, row_scales, scale_group

_MOST_TRACES = 64
_UNCROWDED_TRACES = 12
_ROW_FILL = 0.88
"""The fraction of its row that a trace may take."""

_GAP_COLOUR = "C1"
_EVENT_COLOURS = ["C3", "C2", "C0", "C4", "C9", "C6", "C5", "C8"]
_MOST_EVENT_LINES = 40
"""Up to this many events get a line across the traces too."""


class _Trace(NamedTuple):
    """The points of one row."""

    variable: Hashable
    label: TraceLabel
    times: Floats
    values: Floats

    @property
    def extremes(self) -> Floats:
        """The minimum and the maximum, which are NaN if there are no values."""
        return np.array([np.fmin.reduce(self.values), np.fmax.reduce(self.values)])


def draw_traces(figure: Figure, data: xr.Dataset, events: pd.DataFrame) -> None:
    """Draw every channel on a row of its own, under a strip of gaps and events."""
    clock = clock_of(data)
    span = time_span(clock)
    gaps = marks.gap_marks(clock)
    event_rows = marks.event_rows(events, span, len(_EVENT_COLOURS))
    event_colours = _EVENT_COLOURS[: len(event_rows)]

    strip, strip_colours = event_rows, event_colours
    if len(gaps.time):
        strip = {f"gaps (n={len(gaps.time):,})": gaps, **event_rows}
        strip_colours = [_GAP_COLOUR, *event_colours]

    heights_above = [marks.ROW_HEIGHT * len(strip)] if strip else []
    panels = _draw_stack(figure, data, heights_above)
    axes = panels[-1]
    marks.shade_gaps(axes, gaps, span)
    if strip:
        marks.draw_rows(panels[0], strip, span, strip_colours)
        panels[0].spines[:].set_visible(False)
        panels[0].tick_params(axis="x", length=0)
    if sum(len(row.time) for row in event_rows.values()) <= _MOST_EVENT_LINES:
        across = axes.get_xaxis_transform()
        for row, colour in zip(event_rows.values(), event_colours, strict=True):
            axes.vlines(row.time, 0, 1, colour, transform=across, linewidth=0.7, alpha=0.6)
    set_time_axis(axes, *span)


def draw_means(figure: Figure, data: xr.Dataset, over: str, along: str) -> None:
    """Draw the mean of windows around events, or of a file's trials."""
    per_window = [name for name, coordinate in data.coords.items() if over in coordinate.dims]
    if along != "time" and "time" in data.coords:
        per_window.append("time")  # One selected window still has the time of its event.
    windows = data.drop_vars(per_window)[_require_variables(data, along)]
    means = {name: _mean_by_role(array, over) for name, array in windows.items()}
    mean = xr.Dataset(means, attrs=data.attrs)
    if along != "time":
        mean = mean.rename({along: "time"})

    (axes,) = _draw_stack(figure, mean, [], clip_transients=False)
    if over in data.dims:
        axes.set_title(f"mean of {data.sizes[over]:,} {over}s", loc="right")
    axes.axvline(0, color="C3", linewidth=0.7)
    set_time_axis(axes, *time_span(clock_of(mean)), along)


def draw_line(axes: Axes, times: Floats, values: Floats) -> None:
    """Draw a line, with a dot for each value that has no neighbour to be joined to."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(times, values, color=INK, linewidth=0.6)
    if alone.any():
        axes.plot(times[alone], values[alone], ".", color=INK, markersize=3)


def _mean_by_role(array: xr.DataArray, over: str) -> xr.DataArray:
    """The mean of measurements, the circular mean of angles, and the maximum of codes."""
    if over not in array.dims:
        return array
    mean = array.mean(over, keep_attrs=True)
    for role in set(roles.channel_roles(array)):
        if role == roles.CODE:
            summary = array.max(over)
        elif role.period is not None:
            summary = _circular_mean(array, over, role.period)
        else:
            continue
        mean = mean.where(~roles.is_role(array, role), summary)
    return mean


def _circular_mean(angles: xr.DataArray, over: str, period: float) -> xr.DataArray:
    """The mean direction. It is negative only if some of the angles are."""
    radians: Any = angles * (2 * np.pi / period)
    direction: Any = np.arctan2(np.sin(radians).mean(over), np.cos(radians).mean(over))
    signed = direction * (period / (2 * np.pi))
    return signed.where((angles < 0).any(), signed % period)


def _require_variables(data: xr.Dataset, along: str = "time") -> list[Any]:
    names = trace_variables(data, along)
    if not names:
        raise ValueError(f"There is nothing to draw, because no variable has numbers on `{along}`.")
    return names


def _read_traces(data: xr.Dataset) -> list[_Trace]:
    """Read the first `_MOST_TRACES` traces."""
    clock = clock_of(data)
    traces: list[_Trace] = []
    for name in _require_variables(data):
        room = _MOST_TRACES - len(traces)
        array = data[name].transpose("time", ...)
        if array.ndim == 2:
            array = array[:, :room]
        if not room or 0 in array.shape[1:]:
            continue
        times, values = line_points(array.variable, clock)
        for label, trace_values in zip(label_traces(array), values.T[:room], strict=False):
            traces.append(_Trace(name, label, times, trace_values))
    if not traces:
        raise ValueError("There are no channels to draw. Select at least one.")
    return traces


def _draw_stack(
    figure: Figure, data: xr.Dataset, heights_above: list[float], clip_transients: bool = True
) -> list[Axes]:
    """Draw the traces below some empty panels, and return all the panels."""
    read = _read_traces(data)
    traces, constant = _split_off_constant(read)
    height = float(np.clip(0.55 * len(traces), 2.5, 11))
    panels = stack_panels(figure, [*heights_above, height])
    axes = panels[-1]

    ranges: list[Any] = [trace.extremes for trace in traces]
    for row, trace in enumerate(traces):
        if clip_transients and trace.label.role == roles.MEASUREMENT:
            ranges[row] = range_without_transient(trace.values)
    groups = [scale_group(trace.label, trace.variable) for trace in traces]
    scales = row_scales(ranges, groups)
    range_texts = [_draw_row(axes, row, traces[row], scales[row]) for row in range(len(traces))]
    label_rows(axes, [trace.label.name for trace in traces])
    _label_ranges(axes, range_texts)

    total = sum(data[name].size for name in trace_variables(data)) // data.sizes["time"]
    if len(read) < total:
        panels[0].set_title(f"the first {len(read)} of {total:,} traces")
    if constant:
        _note_constant(figure, constant)
    return panels


def _draw_row(axes: Axes, row: int, trace: _Trace, scale: RowScale) -> str:
    """Draw one trace, and return the text that stands beside it."""
    times, values = _points_by_role(trace)
    offsets = _ROW_FILL * (values - scale.centre) / scale.height
    draw_line(axes, times, row - np.clip(offsets, -0.5, 0.5))

    lines = [_range_text(trace)]
    clipped = np.abs(offsets) > 0.5
    if clipped.any():
        edges = row - 0.49 * np.sign(offsets[clipped])
        axes.scatter(times[clipped], edges, s=4, color=ACCENT, linewidths=0, zorder=3)
        unit, factor = readable_unit(trace.label.unit, scale.height)
        row_height = _rounded(scale.height * factor / _ROW_FILL, 2)
        lines.append(f"clipped to {row_height} {short_text(unit, 16)}")
    if scale.is_outsized:
        lines[-1] += " (own scale)"
    return "\n".join(lines)


def _split_off_constant(traces: list[_Trace]) -> tuple[list[_Trace], list[_Trace]]:
    """The traces to draw, and the constant ones that would crowd them out.

    A flat channel of a signal is always drawn, because it shows a fault.
    """
    varying, constant = [], []
    for trace in traces:
        low, high = trace.extremes
        if low < high or trace.variable == "signal":
            varying.append(trace)
        else:
            constant.append(trace)
    if len(traces) <= _UNCROWDED_TRACES or not varying:
        return traces, []
    return varying, constant


def _note_constant(figure: Figure, traces: list[_Trace]) -> None:
    """List the constant traces below the plot, those of one value together."""
    names_by_value: dict[str, list[str]] = {}
    for trace in traces:
        names_by_value.setdefault(_range_text(trace), []).append(trace.label.name)
    lists = [f"{', '.join(names)} = {value}" for value, names in names_by_value.items()]
    add_note(figure, f"Not drawn: {len(traces)} constant traces. {'; '.join(lists)}")


def _points_by_role(trace: _Trace) -> tuple[Floats, Floats]:
    """The points to join. A code moves in steps, and an angle is broken where it wraps."""
    role = trace.label.role
    if role == roles.CODE:
        return np.repeat(trace.times, 2)[1:], np.repeat(trace.values, 2)[:-1]
    if role.period is None:
        return trace.times, trace.values
    jumps = np.abs(np.diff(trace.values)) > role.period / 2
    # The two extremes of one column of a long signal share a time, and stay joined.
    wraps = np.flatnonzero(jumps & (np.diff(trace.times) > 0)) + 1
    return np.insert(trace.times, wraps, np.nan), np.insert(trace.values, wraps, np.nan)


def _label_ranges(axes: Axes, ranges: list[str]) -> None:
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(ranges)), ranges, color="0.35", fontsize=8)
    right.tick_params(length=0, pad=8)
    right.spines[:].set_visible(False)


def _range_text(trace: _Trace) -> str:
    """A trace's range in words, such as `-20 to 30 uV`."""
    unit, factor = readable_unit(trace.label.unit, trace.extremes)
    low, high = trace.extremes * factor
    if np.isnan(low):
        return "no values"
    if low == high:
        numbers = _rounded(low, 6)
    else:
        # A small signal on a large offset needs more digits to show its range.
        offset_digits = np.log10(abs(low) / (high - low) + 1)
        digits = 3 + int(np.clip(offset_digits, 0, 6))
        numbers = f"{_rounded(low, digits)} to {_rounded(high, digits)}"
    return f"{numbers} {short_text(unit, 16)}".rstrip()


def _rounded(value: float, digits: int) -> str:
    """A number with this many significant digits, such as `12300` and not `1.23e+04`."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.9g}"
