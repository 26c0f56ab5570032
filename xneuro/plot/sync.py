"""Synchronisation: the pulses that were found, and the fit between two clocks."""

from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.time.index import clock_of
from xneuro.ops.sync.clock_map import ClockMap
from xneuro.plot import marks
from xneuro.plot.canvas import (
    ACCENT,
    INK,
    LEGEND_ABOVE,
    Axes,
    Figure,
    Span,
    Window,
    set_time_axis,
    stack_panels,
)
from xneuro.plot.envelope import Floats, line_points, time_span
from xneuro.plot.labels import readable_unit, short_text, unit_of, with_unit
from xneuro.plot.traces import draw_line

_MOST_LABELS = 50
"""How many upright labels fit across the plot."""

_LABEL_STYLE: Any = {"rotation": 90, "ha": "center", "va": "bottom", "size": 8, "color": ACCENT}


def draw_fit(figure: Figure, clock_map: ClockMap, window: Window) -> None:
    """Draw the offset between the clocks with the fitted map, over each pair's residual."""
    source = clock_map.source_times
    knots = clock_map.source_knots
    first = min([knots[0], *source[:1]])
    last = max([knots[-1], *source[-1:]])
    shown = window.contains(source)
    above, below = stack_panels(figure, [2.6, 2])

    # Against the source's time any fit looks perfect, so the difference is drawn.
    first_offset = round(float(clock_map.forward(first) - first), 3)
    offsets = (clock_map.target_times - source - first_offset) * 1000
    corners = np.unique(np.r_[first, knots, last])
    fitted = (clock_map.forward(corners) - corners - first_offset) * 1000
    method = short_text(clock_map.method)
    above.plot(source[shown], offsets[shown], ".", color=INK, markersize=4, label="pulse pairs")
    above.plot(corners, fitted, color=ACCENT, linewidth=1, label=f"{method} fit")
    above.set_ylabel(f"target - source (ms from {first_offset:.3f} s)")
    above.set_title(
        f"drift {clock_map.drift_ppm:+.2f} ppm; {len(source):,} pairs; unmatched: "
        f"{clock_map.unmatched_source} source, {clock_map.unmatched_target} target"
    )
    above.legend(ncols=2, **LEGEND_ABOVE)

    residuals = clock_map.residuals * 1000
    below.axhline(0, color=ACCENT, linewidth=1)
    below.plot(source[shown], residuals[shown], ".", color=INK, markersize=4)
    below.set_ylabel("residual (ms)")
    if len(source):
        rms = np.sqrt(np.mean(residuals**2))
        below.set_title(f"rms {rms:.3f} ms; largest {np.abs(residuals).max():.3f} ms")
    set_time_axis(below, *window.padded_span(first, last), "source time")


def draw_pulse_channel(
    figure: Figure, signal: xr.DataArray, pulses: Floats, window: Window
) -> None:
    """Draw one channel, with each pulse's number and time."""
    signal = window.crop(signal)
    if signal.size != signal.sizes["time"]:
        raise ValueError("Pulses are drawn on one channel. Choose it with channels=.")
    clock = clock_of(signal)
    times, values = line_points(signal.variable, clock)
    unit, factor = readable_unit(unit_of(signal), values)
    name = signal.name
    if "channel" in signal.coords:
        name = np.ravel(signal["channel"])[0]

    span = time_span(clock)
    (axes,) = stack_panels(figure, [3.6])
    draw_line(axes, times, values[:, 0] * factor)
    marks.shade_gaps(axes, marks.gap_marks(clock), span)
    axes.set_ylabel(with_unit(name or "signal", unit))
    _number_pulses(axes, pulses, span)


def draw_pulse_train(figure: Figure, pulses: Floats, window: Window) -> None:
    """Draw the interval before each pulse, so that a burst or a missed pulse stands out."""
    (axes,) = stack_panels(figure, [3])
    shown = window.contains(pulses[1:])
    axes.plot(pulses[1:][shown], np.diff(pulses)[shown], ".", color=INK)
    if shown.any():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom * 0.3, top * 3)
    axes.set_ylabel("since the pulse before (s)")

    span = window.padded_span(0, 1)
    if len(pulses):
        span = window.padded_span(pulses.min(), pulses.max())
    _number_pulses(axes, pulses, span)


def _number_pulses(axes: Axes, pulses: Floats, span: Span) -> None:
    """Mark the pulses, and label as many as fit. A number is an index into `pulses`."""
    numbers = np.flatnonzero(Window(*span).contains(pulses))
    label_seconds = (span[1] - span[0]) / _MOST_LABELS
    labelled: list[int] = []
    for number in numbers.tolist():
        if not labelled or pulses[number] - pulses[labelled[-1]] >= label_seconds:
            labelled.append(number)

    across = axes.get_xaxis_transform()
    ticks = marks.Marks(pulses[numbers], np.zeros(len(numbers))).ticks(span)
    axes.vlines(ticks, 0.97, 1, ACCENT, transform=across, linewidth=0.8)
    axes.vlines(
        pulses[labelled], 0, 1, ACCENT, transform=across, linewidth=0.5, alpha=0.4, zorder=1
    )
    for number in labelled:
        label = f"{number}: {pulses[number]:.3f} s"
        axes.text(pulses[number], 1.01, label, transform=across, **_LABEL_STYLE)

    set_time_axis(axes, *span)
    if len(labelled) < len(numbers):
        note = f"{len(labelled)} of {len(numbers):,} pulses are numbered; zoom with start and stop"
        axes.set_xlabel(f"{axes.get_xlabel()}\n{note}")
    elif not labelled:
        axes.set_title("no pulses")
