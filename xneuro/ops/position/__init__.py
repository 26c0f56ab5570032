"""Video tracking: from LEDs to the animal's position and movement, with mTint's numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter, getitem
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.time.time_zero import share_time_zero
from xneuro.ops._shared.inputs import noted, number
from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.tasks import Later, Rows, columns_of
from xneuro.ops.position import jumps, motion, swaps
from xneuro.ops.position.tracking import Position, Survey, Tracking

__all__ = ["led_speed_filter", "led_swap_filter", "process_position"]

_DEGREES = {"units": "degrees", **roles.angle(360).attrs}
_ATTRS = {
    "direction": _DEGREES,
    "heading": _DEGREES,
    "speed": {"units": "cm/s"},
    "acceleration": {"units": "cm/s^2"},
}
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
    The dataset with `led_xy` and `led_pixels` corrected, and `swapped(time)`.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> folder = tempfile.TemporaryDirectory()
    >>> position = xneuro.open_dataset(axona_trial(folder.name, seconds=2), group="position")
    >>> xneuro.led_swap_filter(position).swapped.shape
    (100,)
    >>> folder.cleanup()
    """
    _require_choice("swap_rule", swap_rule, swaps.RULES)
    tracking = Tracking.of(position, "led_swap_filter")
    survey = tracking.survey("led_swap_filter", swap_rule)
    tasks, changes = survey.tasks, {}
    found = swaps.find_swaps(survey, tracking.names, swap_rule)
    masks = [tasks.call(attrgetter("swapped"), block) for block in found]
    if survey.pixels is not None and len(tracking.names) == 2:
        changes = {"led_xy": survey.xy, "led_pixels": survey.pixels}
    result = _changed(tracking, survey, _exchanged, masks, changes)
    result["swapped"] = "time", tasks.array("swapped", masks, [tracking.chunks], bool)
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

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> folder = tempfile.TemporaryDirectory()
    >>> position = xneuro.open_dataset(axona_trial(folder.name, seconds=2), group="position")
    >>> xneuro.led_speed_filter(position, max_speed=2).jumpy.dims
    ('time', 'led')
    >>> folder.cleanup()
    """
    tracking = Tracking.of(position, "led_speed_filter")
    scale = tracking.scale(pixels_per_metre)
    limit = _limit(max_speed, scale, tracking)
    survey = tracking.survey("led_speed_filter", limit)
    filtered = jumps.find_jumps(survey, survey.frames.blocks, len(tracking.names), limit)
    masks = [survey.tasks.call(attrgetter("jumpy"), block) for block, _, _ in filtered]
    percent = jumps.jumpy_percent(survey, masks)
    result = _changed(tracking, survey, _blanked, masks, {"led_xy": survey.xy})
    result = result.assign(_jumpy(survey, tracking, masks, percent))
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

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> folder = tempfile.TemporaryDirectory()
    >>> position = xneuro.open_dataset(axona_trial(folder.name, seconds=2), group="position")
    >>> xneuro.process_position(position).speed.units
    'cm/s'
    >>> folder.cleanup()
    """
    _require_choice("swap_rule", swap_rule, swaps.RULES)
    _require_choice("units", units, ("cm", "pixels"))
    tracking = Tracking.of(position, "process_position", leds)
    scale, rate = tracking.scale(pixels_per_metre), tracking.clock.rate
    limit = _limit(max_speed, scale, tracking)
    widths = _widths(box_car, acceleration_box_car, rate)
    names, bearings = tuple(tracking.names), _bearings(tracking, bearing)
    settings = motion.Settings(rate, scale, *widths, units == "cm")

    survey = tracking.survey("process_position", settings, limit, swap_rule, also=bearings)
    tasks = survey.tasks
    survey = replace(survey, census=tasks.call(motion.at_most_two, survey.census, names))
    unswapped = swaps.find_swaps(survey, tracking.names, swap_rule)
    filtered = jumps.find_jumps(survey, unswapped, len(names), limit)
    (angles,) = columns_of(bearings)[0].blocks
    tables, swapped, masks = motion.find_motion(survey, filtered, angles, tracking.clock, settings)
    columns = {
        name: [tasks.call(getitem, table, (slice(None), column)) for table in tables]
        for name, column in motion.COLUMNS.items()
    }
    seen = tasks.call(motion.count_leds, survey.census)
    jumpy = _jumpy(survey, tracking, masks, jumps.jumpy_percent(survey, masks))

    rows = tracking.chunks
    xy = tasks.array("xy", columns.pop("xy"), [rows, [2]], float)
    variables: dict[str, Any] = {"xy": (("time", "space"), xy, {"units": units})}
    for name, blocks in columns.items():
        variables[name] = "time", tasks.array(name, blocks, [rows], float), _ATTRS[name]
    variables["swapped"] = "time", tasks.array("swapped", swapped, [rows], bool)
    variables |= jumpy | {"n_leds": ((), tasks.array("n_leds", [seen], [], np.int64))}
    source = tracking.dataset
    attrs = source.attrs | {"sampling_rate": rate, "pixels_per_metre": scale}
    track = source.drop_vars(source.data_vars).assign(variables).assign_attrs(attrs)
    return noted(
        share_time_zero(track),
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
    survey: Survey, tracking: Tracking, masks: Sequence[Later], percent: Later
) -> dict[str, Any]:
    tasks = survey.tasks
    jumpy = tasks.array("jumpy", masks, [tracking.chunks, [len(tracking.names)]], bool)
    return {
        "jumpy": (("time", "led"), jumpy),
        "jumpy_percent": ((), tasks.array("jumpy_percent", [percent], [], float), {"units": "%"}),
    }


def _changed(
    tracking: Tracking,
    survey: Survey,
    change: Callable[[Any, Any], Any],
    masks: Sequence[Later],
    variables: Mapping[str, Rows],
) -> xr.Dataset:
    """The dataset with `change(block, mask)` for the blocks of some variables."""
    blocks = {
        name: [survey.tasks.call(change, *pair) for pair in zip(rows.blocks, masks, strict=True)]
        for name, rows in variables.items()
    }
    result = tracking.dataset.copy()
    for name, rows in variables.items():
        old, chunks = result[name].variable, [tracking.chunks, *([size] for size in rows.row_shape)]
        dtype = float_type(old.dtype) if change is _blanked else old.dtype
        values = survey.tasks.array(name, blocks[name], chunks, dtype)
        new = xr.Variable(("time", "led", "space")[: old.ndim], values, old.attrs)
        result[name] = new.transpose(*old.dims)
    return result


def _exchanged(block: NDArray[Any], swapped: NDArray[np.bool_]) -> NDArray[Any]:
    return np.where(swapped, block[:, ::-1].T, block.T).T


def _blanked(block: NDArray[Any], jumpy: NDArray[np.bool_]) -> NDArray[Any]:
    return np.where(jumpy[..., None], np.nan, block.astype(float_type(block.dtype), copy=False))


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
