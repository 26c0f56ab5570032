"""Video tracking: from LEDs to the animal's position and movement, with mTint's numbers."""

import math
from collections.abc import Sequence
from operator import getitem
from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.ops.inputs import noted, number
from xneuro.ops.position import jumps, motion, swaps
from xneuro.ops.position.tracking import Position, Tracking
from xneuro.ops.tasks import Later, Tasks, lanes_of

__all__ = ["led_speed_filter", "led_swap_filter", "process_position"]

_UNITS = {"direction": "degrees", "heading": "degrees", "speed": "cm/s", "acceleration": "cm/s^2"}
_LONGEST_BOX_CAR = 2**20
"""In frames: nearly six hours at 50 Hz."""


def led_swap_filter(position: Position, swap_rule: Literal["zero", "skip"] = "zero") -> xr.Dataset:
    """Undo the frames in which the tracker took the big LED for the small one.

    A frame is swapped if each LED lies nearer to where the other just was, and the big LED's pixel
    count is more like the small one's. That takes two LEDs that were both seen, and their pixel
    counts. Any other tracking comes back unchanged.

    Parameters
    ----------
    position
        A dataset with `led_xy(time, led, space)` in pixels and `led_pixels(time, led)`.
    swap_rule
        The distance to an untracked LED. `"zero"` puts that LED at (0, 0), as mTint's `load_trial`
        does. `"skip"` makes the distance 0, as older copies of mTint and scaNpix do.

    Returns
    -------
    The dataset with `led_xy` and `led_pixels` mended, and `swapped(time)`.
    """
    _require_choice("swap_rule", swap_rule, swaps.RULES)
    tracking = Tracking.of(position, "led_swap_filter")
    tasks, frames, census = tracking.start("led_swap_filter", swap_rule)
    found = swaps.find_swaps(tasks, frames, census, tracking.names, swap_rule)
    swapped = xr.Variable("time", tasks.array("swapped", found, [tracking.chunks], bool))
    result = tracking.dataset.assign(swapped=swapped)
    if tracking.pixels is not None and len(tracking.names) == 2:
        for name in ("led_xy", "led_pixels"):
            values = result[name].variable
            result[name] = _where(swapped, values.isel(led=slice(None, None, -1)), values)
    return noted(result, "led_swap_filter", swap_rule=swap_rule)


def led_speed_filter(
    position: Position, max_speed: float = 5, *, pixels_per_metre: float | None = None
) -> xr.Dataset:
    """Reject the points that an LED could not have reached from its last good point.

    Each LED is filtered by itself, and its first tracked point is trusted.

    Parameters
    ----------
    position
        A dataset with `led_xy(time, led, space)` in pixels.
    max_speed
        In metres per second. Infinity rejects nothing.
    pixels_per_metre
        The scale, if it is not the dataset's attribute of that name.

    Returns
    -------
    The dataset with the rejected points of `led_xy` as NaN, `jumpy(time, led)` to mark them, and
    `jumpy_percent`, the percentage of frames rejected for the last LED that was ever seen.
    """
    tracking = Tracking.of(position, "led_speed_filter")
    scale = tracking.scale(pixels_per_metre)
    limit = _limit(max_speed, scale, tracking)
    tasks, frames, census = tracking.start("led_speed_filter", limit)
    unswapped = [None] * len(frames.blocks)
    tracks = [
        jumps.find_jumps(tasks, frames, unswapped, census, led, limit)
        for led in range(len(tracking.names))
    ]
    result = tracking.dataset.assign(_jumpy(tasks, tracking, tracks, census))
    result["led_xy"] = _where(result["jumpy"].variable, np.nan, result["led_xy"].variable)
    result.attrs["pixels_per_metre"] = scale
    return noted(result, "led_speed_filter", max_speed=max_speed, pixels_per_metre=scale)


def process_position(
    position: Position,
    max_speed: float = 5,
    box_car: float = 0.2,
    acceleration_box_car: int = 5,
    swap_rule: Literal["zero", "skip"] = "zero",
    units: Literal["cm", "pixels"] = "cm",
    *,
    leds: str | Sequence[str] | None = None,
    bearing: float | None = None,
    pixels_per_metre: float | None = None,
) -> xr.Dataset:
    """Turn tracked LEDs into the animal's position, direction, speed and acceleration.

    The steps are mTint's: `led_swap_filter`, `led_speed_filter`, linear interpolation through every
    untracked or rejected frame, and a box-car. An LED that was never seen is ignored; with none at
    all the results are NaN. Nothing is smoothed or differenced across a gap in `time`.

    Parameters
    ----------
    position
        A dataset with `led_xy(time, led, space)` in pixels, NaN where untracked, and perhaps
        `led_pixels(time, led)`. A tree stands for its `position` group.
    max_speed
        In metres per second, as for `led_speed_filter`.
    box_car
        The seconds over which each LED is averaged, rounded up to whole frames. 0 does not smooth.
    acceleration_box_car
        The number of frames, up to and including its own, over which acceleration is averaged.
    swap_rule
        As for `led_swap_filter`.
    units
        Of `xy`. Speed and acceleration are always in centimetres.
    leds
        The one or two LEDs to use. Needed if more than two were seen.
    bearing
        Where the first LED sits, in degrees anticlockwise from the animal's nose, if not at the
        dataset's `bearing`. With neither it is in front.
    pixels_per_metre
        The scale, if it is not the dataset's attribute of that name.

    Returns
    -------
    A dataset with these variables. Angles are degrees anticlockwise from +x, and y grows downward.

    - `xy(time, space)`: the LEDs' mean, each weighted by how often it was tracked.
    - `direction`: where the head points. With one LED it equals `heading`.
    - `heading`, `speed`: of the step to the next frame.
    - `acceleration`: the change of speed.
    - `swapped(time)`, `jumpy(time, led)`, `jumpy_percent`: what the two filters found.
    - `n_leds`: how many LEDs were seen.
    """
    _require_choice("swap_rule", swap_rule, swaps.RULES)
    _require_choice("units", units, ("cm", "pixels"))
    tracking = Tracking.of(position, "process_position", leds)
    scale, rate = tracking.scale(pixels_per_metre), tracking.clock.rate
    limit = _limit(max_speed, scale, tracking)
    widths = _widths(box_car, acceleration_box_car, rate)
    names, bearings = tuple(tracking.names), _bearings(tracking, bearing)
    settings = motion.Settings(names, rate, scale, *widths, units == "cm")

    tasks, frames, census = tracking.start(
        "process_position", settings, limit, swap_rule, also=bearings
    )
    swapped = swaps.find_swaps(tasks, frames, census, tracking.names, swap_rule)
    tracks = [
        jumps.find_jumps(tasks, frames, swapped, census, led, limit) for led in range(len(names))
    ]
    (angles,) = lanes_of(bearings)[0].blocks
    tables = motion.find_motion(tasks, frames, tracks, census, angles, tracking.clock, settings)
    columns = {
        name: [tasks.call(getitem, table, (slice(None), column)) for table in tables]
        for name, column in motion.COLUMNS.items()
    }
    seen = tasks.call(motion.count_leds, census, names)
    jumpy = _jumpy(tasks, tracking, tracks, census)

    rows = tracking.chunks
    xy = tasks.array("xy", columns.pop("xy"), [rows, [2]], float)
    variables: dict[str, Any] = {"xy": (("time", "space"), xy, {"units": units})}
    for name, blocks in columns.items():
        variables[name] = "time", tasks.array(name, blocks, [rows], float), {"units": _UNITS[name]}
    variables["swapped"] = "time", tasks.array("swapped", swapped, [rows], bool)
    variables |= jumpy | {"n_leds": ((), tasks.array("n_leds", [seen], [], np.int64))}
    source = tracking.dataset
    attrs = source.attrs | {"sampling_rate": rate, "pixels_per_metre": scale}
    return noted(
        source.drop_vars(source.data_vars).assign(variables).assign_attrs(attrs),
        "process_position",
        max_speed=max_speed,
        box_car=box_car,
        acceleration_box_car=acceleration_box_car,
        swap_rule=swap_rule,
        units=units,
        leds=leds,
        bearing=bearing,
        pixels_per_metre=scale,
    )


def _jumpy(
    tasks: Tasks, tracking: Tracking, tracks: Sequence[Sequence[Later]], census: Later
) -> dict[str, Any]:
    masks = jumps.jumpy_masks(tasks, tracks)
    percent = jumps.jumpy_percent(tasks, masks, census, tracking.clock.size)
    jumpy = tasks.array("jumpy", masks, [tracking.chunks, [len(tracks)]], bool)
    return {
        "jumpy": (("time", "led"), jumpy),
        "jumpy_percent": ((), tasks.array("jumpy_percent", [percent], [], float), {"units": "%"}),
    }


def _where(mask: xr.Variable, replacement: Any, values: xr.Variable) -> xr.Variable:
    changed = values.where(~mask, replacement).transpose(*values.dims)
    return xr.Variable(values.dims, changed.data, values.attrs)


def _require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def _limit(max_speed: float, scale: float, tracking: Tracking) -> float:
    """The greatest speed in pixels per frame."""
    speed = math.inf if max_speed == math.inf else number("max_speed", max_speed)
    return speed * scale / tracking.clock.rate


def _widths(box_car: float, acceleration_box_car: int, rate: float) -> tuple[int, int]:
    # Rounded up in floating point, as mTint does: 0.14 s at 50 Hz is 8 frames.
    smoothing = number("box_car", box_car, positive=False) * rate
    if not 0 <= smoothing <= _LONGEST_BOX_CAR:
        raise ValueError(f"box_car must be from 0 to {_LONGEST_BOX_CAR / rate:g} s, not {box_car}")
    frames = number("acceleration_box_car", acceleration_box_car, positive=False)
    if frames % 1 or not 0 <= frames <= _LONGEST_BOX_CAR:
        raise ValueError(
            f"acceleration_box_car must be a whole number of frames up to {_LONGEST_BOX_CAR}, "
            f"not {acceleration_box_car}"
        )
    return max(math.ceil(smoothing), 1), max(int(frames), 1)


def _bearings(tracking: Tracking, override: float | None) -> Any:
    """For each LED, the bearing to use if it proves to be the first of two. It may be lazy."""
    count, stated = len(tracking.names), tracking.dataset.variables.get("bearing")
    if override is not None or stated is None:
        return np.full(count, number("bearing", override or 0, positive=False))
    stated = stated.set_dims({"led": count})
    if stated.chunks:
        return stated.chunk(-1).data
    if np.isnan(stated.values[:-1]).any():
        warn("the LEDs' bearing is not known, so direction from two LEDs is NaN; pass bearing=")
    return stated.values
