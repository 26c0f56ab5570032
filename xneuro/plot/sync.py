"""Synchronisation: the pulses that were found, and the fit between two clocks."""

import numpy as np
import xarray as xr

from xneuro.core.time.index import clock_of
from xneuro.ops.sync.clock_map import ClockMap
from xneuro.plot import marks
from xneuro.plot.canvas import (
    ACCENT,
    INK,
    Axes,
    Figure,
    Window,
    readable,
    stacked,
    text,
    time_axis,
    unit_of,
    with_unit,
)
from xneuro.plot.envelope import Floats, extent, outline
from xneuro.plot.traces import draw_line

_LABELS = 50
"""How many upright labels fit across the picture."""


def fit(figure: Figure, clock_map: ClockMap, window: Window) -> None:
    """The offset between the clocks with the fitted map, over each pair's residual."""
    source, knots = clock_map.source_times, clock_map.source_knots
    first, last = min([knots[0], *source[:1]]), max([knots[-1], *source[-1:]])
    shown, corners = window.holds(source), np.unique(np.r_[first, knots, last])
    above, below = stacked(figure, [2.6, 2])
    # Against the source's time any fit looks perfect, so the difference is drawn.
    base = round(float(clock_map.forward(first) - first), 3)
    offsets = (clock_map.target_times - source - base) * 1000
    above.plot(source[shown], offsets[shown], ".", color=INK, markersize=4, label="pulse pairs")
    fitted = (clock_map.forward(corners) - corners - base) * 1000
    above.plot(corners, fitted, color=ACCENT, linewidth=1, label=f"{text(clock_map.method)} fit")
    above.set_ylabel(f"target - source (ms from {base:.3f} s)")
    above.set_title(
        f"drift {clock_map.drift_ppm:+.2f} ppm; {len(source):,} pairs; unmatched: "
        f"{clock_map.unmatched_source} source, {clock_map.unmatched_target} target"
    )
    above.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)

    residuals = clock_map.residuals * 1000
    below.axhline(0, color=ACCENT, linewidth=1)
    below.plot(source[shown], residuals[shown], ".", color=INK, markersize=4)
    below.set_ylabel("residual (ms)")
    if len(source):
        rms, worst = np.sqrt(np.mean(residuals**2)), np.abs(residuals).max()
        below.set_title(f"rms {rms:.3f} ms; largest {worst:.3f} ms")
    time_axis(below, *window.around(first, last), "source time")


def pulse_channel(figure: Figure, signal: xr.DataArray, pulses: Floats, window: Window) -> None:
    """One channel, with each pulse's number and time."""
    signal = window.cut(signal)
    if signal.size != signal.sizes["time"]:
        raise ValueError("pulses are drawn on one channel; choose it with channels=")
    clock = clock_of(signal)
    times, values = outline(signal.variable, clock)
    span, (axes,) = extent(clock), stacked(figure, [3.6])
    unit, factor = readable(unit_of(signal), values)
    draw_line(axes, times, values[:, 0] * factor)
    marks.shade(axes, marks.gaps_of(clock), span)
    name = np.ravel(signal["channel"])[0] if "channel" in signal.coords else signal.name
    axes.set_ylabel(with_unit(name or "signal", unit))
    _number(axes, pulses, span)


def pulse_train(figure: Figure, pulses: Floats, window: Window) -> None:
    """Numbered pulses with the interval before each, in which a burst or a miss stands out."""
    (axes,) = stacked(figure, [3])
    shown = window.holds(pulses[1:])
    axes.plot(pulses[1:][shown], np.diff(pulses)[shown], ".", color=INK)
    if shown.any():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.set_ylim(np.array(axes.get_ylim()) * (0.3, 3))
    axes.set_ylabel("since the pulse before (s)")
    first, last = (pulses.min(), pulses.max()) if len(pulses) else (0, 1)
    _number(axes, pulses, window.around(first, last))


def _number(axes: Axes, pulses: Floats, span: tuple[float, float]) -> None:
    """Mark the pulses, and label as many as fit. A number is a position in `pulses`."""
    numbers = np.flatnonzero(Window(*span).holds(pulses))
    labelled: list[int] = []
    for number in numbers.tolist():
        if not labelled or pulses[number] - pulses[labelled[-1]] >= (span[1] - span[0]) / _LABELS:
            labelled.append(number)
    across = axes.get_xaxis_transform()
    every = marks.Marks(pulses[numbers], np.zeros(len(numbers))).moments(span)
    axes.vlines(every, 0.97, 1, ACCENT, transform=across, linewidth=0.8)
    axes.vlines(
        pulses[labelled], 0, 1, ACCENT, transform=across, linewidth=0.5, alpha=0.4, zorder=1
    )
    for number in labelled:
        label = f"{number}: {pulses[number]:.3f} s"
        axes.text(
            pulses[number],
            1.01,
            label,
            transform=across,
            rotation=90,
            ha="center",
            va="bottom",
            size=8,
            color=ACCENT,
        )
    time_axis(axes, *span)
    if len(labelled) < len(numbers):
        note = f"{len(labelled)} of {len(numbers):,} pulses are numbered; zoom with start and stop"
        axes.set_xlabel(f"{axes.get_xlabel()}\n{note}")
    elif not labelled:
        axes.set_title("no pulses")
