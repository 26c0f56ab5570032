"""The animal's path, and where a cell fired."""

from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.inputs import mask_missing
from xneuro.ops.position.process_position import process_position
from xneuro.plot.canvas import ACCENT, FAINT, LEGEND_ABOVE, Axes, Figure, Window
from xneuro.plot.envelope import require_some_samples
from xneuro.plot.labels import short_text, unit_of, with_unit

_MOST_POINTS = 200_000
_MANY_SPIKES = 2000


def draw_path(
    figure: Figure,
    position: xr.Dataset,
    spike_times: NDArray[Any] | None,
    cell_name: str,
    window: Window,
) -> None:
    """Draw the LEDs as they were tracked, beside the filtered path with a cell's spikes."""
    position = window.crop(_with_filtered_path(position))
    clock = clock_of(position)
    require_some_samples(clock)

    if not is_tracked(position):
        _say_never_tracked(figure)
        return

    names = [name for name in ("led_xy", "xy") if name in position]
    units = [unit_of(position[name]) for name in names]
    same_unit = len(set(units)) == 1
    figure.set_size_inches(5.2 * len(names), 5.2)
    panels = figure.subplots(1, len(names), sharex=same_unit, sharey=same_unit, squeeze=False)[0]

    for axes, name, unit in zip(panels, names, units, strict=True):
        if name == "led_xy":
            _draw_leds(axes, position[name], clock)
        else:
            _draw_filtered(axes, position[name], clock)
        axes.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit))
        axes.set_aspect("equal")
        axes.yaxis.set_inverted(True)  # As the camera sees it.

    if spike_times is not None:
        path = position[names[-1]].isel(led=0, missing_dims="ignore")
        x, y = _positions_at(path, clock, spike_times).T
        size = 4 if len(x) < _MANY_SPIKES else 1.5
        panels[-1].plot(x, y, ".", color=ACCENT, markersize=size)
        panels[-1].set_title(f"{cell_name}: {len(x):,} spikes", loc="right", color=ACCENT)


def is_tracked(position: xr.Dataset) -> bool:
    """Whether any frame has a position."""
    name = "led_xy" if "led_xy" in position else "xy"
    return bool(mask_missing(position[name]).notnull().any())


def _say_never_tracked(figure: Figure) -> None:
    figure.set_size_inches(8, 1.6)
    axes = figure.subplots()
    axes.set_axis_off()
    message = "There is no path to draw: the animal was never tracked in these frames."
    axes.text(0.5, 0.5, message, ha="center", va="center", size=11)


def _with_filtered_path(position: xr.Dataset) -> xr.Dataset:
    """The tracking with `xy`, which is calculated if it is not there yet."""
    if "xy" in position or _count_tracked_leds(position) > 2:
        return position  # One path cannot be made from more than two LEDs.
    try:
        processed = process_position(position)
    except ValueError as error:
        warn(f"Only the raw path is drawn, because process_position failed: {error}")
        return position
    return position.assign(xy=processed["xy"].variable)


def _count_tracked_leds(position: xr.Dataset) -> int:
    """How many LEDs were ever seen. Nothing is read if there are at most two."""
    if position.sizes.get("led", 1) <= 2:
        return position.sizes.get("led", 1)
    return int(position["led_xy"].notnull().any(["time", "space"]).sum())


def _path_points(path: xr.DataArray, clock: Clock) -> NDArray[Any]:
    """The points as `(point, ..., space)`, with NaN at gaps. A very long path is thinned."""
    step = ceil(clock.size / _MOST_POINTS)
    thinned = path.variable.transpose("time", ..., "space")[::step]
    breaks = np.ceil(clock.stretches()[1:-1] / step).astype(int)
    return np.insert(thinned.to_numpy().astype(float), breaks, np.nan, axis=0)


def _draw_leds(axes: Axes, leds: xr.DataArray, clock: Clock) -> None:
    """Draw the raw path of each LED that was ever tracked."""
    names: Any = [""]
    if "led" in leds.coords or "led" in leds.dims:
        names = np.ravel(leds["led"])
    points = _path_points(leds, clock)
    paths = points.reshape(len(points), -1, 2).swapaxes(0, 1)

    lines = {}
    for name, path in zip(names, paths, strict=True):
        if np.isfinite(path).any():
            (line,) = axes.plot(*path.T, linewidth=0.4, alpha=0.7)
            lines[f"LED {short_text(name)}"] = line

    if lines:
        axes.set_title("raw")
    else:
        axes.set_title("raw: never tracked")
    if len(lines) > 1:
        legend = axes.legend(lines.values(), lines, ncols=len(lines), **LEGEND_ABOVE)
        for line in legend.get_lines():
            line.set_linewidth(2)


def _draw_filtered(axes: Axes, path: xr.DataArray, clock: Clock) -> None:
    axes.plot(*_path_points(path, clock).T, color=FAINT, linewidth=0.6)
    axes.set_title("filtered")


def _positions_at(path: xr.DataArray, clock: Clock, times: NDArray[Any]) -> NDArray[Any]:
    """The position in the nearest frame, for each time that has a frame within one period."""
    period = 1 / clock.rate
    nearest = np.minimum(clock.searchsorted(times - period / 2), clock.size - 1)
    is_near = np.abs(clock.times(nearest) - times) <= period
    return path.variable.transpose("time", "space")[nearest[is_near]].to_numpy()
