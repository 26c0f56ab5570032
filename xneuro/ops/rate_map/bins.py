"""The bins of a rate map: squares in an arena, arcs of a circle, or steps along one variable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.ops._shared.ranges import Positions

_BIN_CM = 2.5
_SMOOTHING_CM = 5.0
_BIN_DEGREES = 6.0
_SMOOTHING_DEGREES = 12.0

_UNITS_PER_METRE = {"m": 1.0, "cm": 100.0, "mm": 1000.0}
_MOST_BINS = 2**24

_ROUNDING = 1e-9
"""An extent this close to a whole number of bins has that number."""


@dataclass(frozen=True)
class Bins:
    """A regular grid. Its bins are numbered from 0 in C order."""

    coords: dict[str, xr.Variable]
    """The centres along each dimension of the map."""
    size: float
    is_circle: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(centres.size for centres in self.coords.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)


def default_sizes(track: xr.Dataset, over: str) -> tuple[float, float] | None:
    """The usual bin size and smoothing in the variable's own unit, or None if there are none."""
    period = roles.role_of(track[over]).period
    if period is not None:
        return _BIN_DEGREES * period / 360, _SMOOTHING_DEGREES * period / 360
    unit = track[over].attrs.get("units")
    if unit is None and over == "xy":
        unit = "cm"
    per_metre = _UNITS_PER_METRE.get(unit or "")
    if unit == "pixels":
        per_metre = track.attrs.get("pixels_per_metre")
    if per_metre is None:
        return None
    return _BIN_CM * per_metre / 100, _SMOOTHING_CM * per_metre / 100


def make_bins(
    variable: xr.DataArray, size: float, extent: Sequence[float] | None
) -> tuple[Bins, Positions]:
    """The bins for a variable of a track, and the bin of each frame, or -1 if it has none."""
    axes = _axes_of(variable)
    role = roles.role_of(variable)
    if role.period is not None:
        if extent is not None or len(axes) > 1:
            raise ValueError("An angle is mapped by itself over the whole circle, without extent.")
        limits = [_circle_limits(role.period, size)]
        turn_start = limits[0][0]
        axes = {name: _wrap(values, turn_start, role.period) for name, values in axes.items()}
    elif role != roles.MEASUREMENT:
        raise ValueError(
            f"{variable.name!r} holds codes, times or row numbers, which cannot be binned and "
            "smoothed. Map a measurement or an angle."
        )
    elif extent is None:
        limits = [_limits_of_data(values, size) for values in axes.values()]
    else:
        limits = _given_limits(extent, len(axes))

    counts = [_count_bins(high - low, size) for low, high in limits]
    if math.prod(counts) > _MOST_BINS:
        raise ValueError(
            f"bin_size={size:g} gives {math.prod(counts):,} bins, which is too many. "
            "Pass a larger bin_size or a smaller extent."
        )

    attrs = {}
    if "units" in variable.attrs:
        attrs["units"] = variable.attrs["units"]
    attrs |= role.attrs
    coords = {}
    frame_bins = np.zeros(variable.sizes["time"], np.int64)
    is_inside = np.ones(len(frame_bins), bool)
    for (name, values), (low, high), count in zip(axes.items(), limits, counts, strict=True):
        edges = low + np.arange(count + 1) * size
        centres = edges[:-1] + size / 2
        coords[name] = xr.Variable(name, centres, attrs)
        # As in numpy's histograms, the last bin includes its end.
        bins_on_axis = np.searchsorted(edges[1:-1], values, "right")
        frame_bins = frame_bins * count + bins_on_axis
        is_inside &= (values >= low) & (values <= high)
    frame_bins[~is_inside] = -1
    return Bins(coords, size, is_circle=role.period is not None), frame_bins


def _count_bins(length: float, size: float) -> int:
    """How many bins of this size cover a length. There is at least one."""
    count = math.ceil(length / size - _ROUNDING)
    return max(count, 1)


def _axes_of(variable: xr.DataArray) -> dict[str, NDArray[np.float64]]:
    """The values along each dimension of the map. y comes first, as in an image."""
    single = [dim for dim, size in variable.sizes.items() if size == 1 and dim != "time"]
    variable = variable.squeeze(single)
    if variable.dims == ("time",):
        return {str(variable.name): variable.to_numpy().astype(np.float64)}
    if set(variable.dims) != {"time", "space"} or variable.sizes["space"] != 2:
        raise ValueError(
            f"rate_map needs one value or one (x, y) pair for each time, but {variable.name!r} has "
            f"the dimensions {variable.dims}. Select one channel or one LED first."
        )
    if "space" in variable.coords and variable["space"].to_numpy().tolist() == ["y", "x"]:
        variable = variable.isel(space=[1, 0])
    x, y = variable.transpose("space", "time").to_numpy().astype(np.float64)
    return {"y": y, "x": x}


def _circle_limits(period: float, size: float) -> tuple[float, float]:
    """Radians run from -pi to pi, as a phase does. Other units run from 0 to `period`."""
    count = period / size
    if not math.isclose(count, round(count), rel_tol=1e-6):
        raise ValueError(
            f"bin_size={size:g} does not divide the circle of {period:g} into whole bins. "
            f"Pass a size such as {period:g} / {max(round(count), 1)}."
        )
    start = 0.0
    if math.isclose(period, math.tau, rel_tol=1e-4):
        start = -period / 2
    return start, start + round(count) * size


def _wrap(angles: NDArray[np.float64], start: float, period: float) -> NDArray[np.float64]:
    """The same angles, within the one turn that begins at `start`."""
    with np.errstate(invalid="ignore"):
        return (angles - start) % period + start


def _limits_of_data(values: NDArray[np.float64], size: float) -> tuple[float, float]:
    """The multiples of `size` that lie around all the values."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, size
    lowest = float(finite.min())
    highest = float(finite.max())
    low = math.floor(lowest / size) * size
    high = math.ceil(highest / size) * size
    # Rounding may have put a multiple just inside the values.
    return min(low, lowest), max(high, highest)


def _given_limits(extent: Any, axes: int) -> list[tuple[float, float]]:
    """The limits in `extent`, in the order of the map's dimensions."""
    form = "(min, max)"
    if axes == 2:
        form = "(x_min, x_max, y_min, y_max)"
    problem = f"extent must be {form}, with each minimum below its maximum, not {extent!r}."
    try:
        pairs = np.asarray(extent, np.float64).reshape(axes, 2)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if not np.isfinite(pairs).all() or np.any(pairs[:, 0] >= pairs[:, 1]):
        raise ValueError(problem)
    return [(low, high) for low, high in pairs[::-1].tolist()]
