"""The animal's path, and where a cell fired."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops.position import process_position
from xneuro.plot.canvas import ACCENT, FAINT, Axes, Figure, Window, text, unit_of, with_unit
from xneuro.plot.envelope import extent

_MOST_POINTS = 200_000


def path(
    figure: Figure, position: xr.Dataset, spikes: NDArray[Any] | None, whose: str, window: Window
) -> None:
    """The LEDs as tracked, beside the filtered path. `spikes` are times, and `whose` names them."""
    position = window.cut(_with_path(position))
    clock = clock_of(position)
    extent(clock)
    names = [name for name in ("led_xy", "xy") if name in position]
    figure.set_size_inches(5.2 * len(names), 5.2)
    units = [unit_of(position[name]) for name in names]
    shared = len(set(units)) == 1
    panels = figure.subplots(1, len(names), sharex=shared, sharey=shared, squeeze=False)[0]
    for axes, name, unit in zip(panels, names, units, strict=True):
        (_tracked if name == "led_xy" else _filtered)(axes, position[name], clock)
        axes.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit))
        axes.set_aspect("equal")
        axes.yaxis.set_inverted(True)  # As the camera sees it.
    if spikes is not None:
        places = position[names[-1]].isel(led=0, missing_dims="ignore")
        x, y = _places_at(places, clock, spikes).T
        panels[-1].plot(x, y, ".", color=ACCENT, markersize=4 if len(x) < 2000 else 1.5)
        panels[-1].set_title(f"{whose}: {len(x):,} spikes", loc="right", color=ACCENT)


def _with_path(position: xr.Dataset) -> xr.Dataset:
    if "xy" in position or _count_tracked_leds(position) > 2:
        return position  # One path cannot be made from more than two LEDs.
    try:
        return position.assign(xy=process_position(position, units="pixels")["xy"].variable)
    except ValueError as error:
        warn(f"only the raw path is drawn, since process_position refuses: {error}")
        return position


def _count_tracked_leds(position: xr.Dataset) -> int:
    """How many LEDs were ever seen. Nothing is read if there are at most two."""
    if position.sizes.get("led", 1) <= 2:
        return position.sizes.get("led", 1)
    return int(position["led_xy"].notnull().any(["time", "space"]).sum())


def _points(places: xr.DataArray, clock: Clock) -> NDArray[Any]:
    """`(point, ..., space)`, thinned if need be, and broken at gaps."""
    step = -(-clock.size // _MOST_POINTS)
    points = places.variable.transpose("time", ..., "space")[::step].to_numpy().astype(float)
    return np.insert(points, -(-clock.stretches()[1:-1] // step), np.nan, axis=0)


def _tracked(axes: Axes, leds: xr.DataArray, clock: Clock) -> None:
    names = np.ravel(leds["led"] if "led" in leds.coords or "led" in leds.dims else "")
    points = _points(leds, clock)
    seen = {
        f"LED {text(name)}": axes.plot(*led.T, linewidth=0.4, alpha=0.7)[0]
        for name, led in zip(names, points.reshape(len(points), -1, 2).swapaxes(0, 1), strict=True)
        if np.isfinite(led).any()
    }
    axes.set_title("raw" if seen else "raw: never tracked")
    if len(seen) > 1:
        where: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        legend = axes.legend(seen.values(), seen, ncols=len(seen), frameon=False, **where)
        for line in legend.get_lines():
            line.set_linewidth(2)


def _filtered(axes: Axes, places: xr.DataArray, clock: Clock) -> None:
    axes.plot(*_points(places, clock).T, color=FAINT, linewidth=0.6)
    axes.set_title("filtered")


def _places_at(places: xr.DataArray, clock: Clock, times: NDArray[Any]) -> NDArray[Any]:
    """The place in the nearest frame, for each time that has a frame within one period."""
    rows = np.minimum(clock.searchsorted(times - 0.5 / clock.rate), clock.size - 1)
    rows = rows[np.abs(clock.times(rows) - times) <= 1 / clock.rate]
    return places.variable.transpose("time", "space")[rows].to_numpy()
