"""From tracked LEDs to the animal's position, direction, speed and acceleration."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import getitem
from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.time.time_zero import share_time_zero
from xneuro.ops._shared.inputs import add_history, checked_number
from xneuro.ops._shared.tasks import columns_of
from xneuro.ops.position import jumps, motion, swaps
from xneuro.ops.position.passes import Passes, begin_passes
from xneuro.ops.position.tracking import Position, Tracking, require_choice

_DEGREES = {"units": "degrees", **roles.angle(360).attrs}
_ATTRS = {
    "direction": _DEGREES,
    "heading": _DEGREES,
    "speed": {"units": "cm/s"},
    "acceleration": {"units": "cm/s^2"},
}
_LONGEST_BOX_CAR = 2**20
"""In frames: nearly six hours at 50 Hz."""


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
        `led_pixels(time, led)`. A tree stands for its group with tracking.
    max_speed
        In metres per second, as for `led_speed_filter`. Note that `speed` is in cm/s.
    box_car
        In seconds: each LED is averaged over this time, rounded up to whole frames.
        0 turns smoothing off.
    acceleration_box_car
        In frames, unlike `box_car`: acceleration is averaged over this many frames, up to and
        including its own.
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
        The camera's pixels in one metre. By default the dataset's attribute of that name.

    Returns
    -------
    Dataset
        A dataset with these variables. Angles are degrees anticlockwise from +x, and y grows
        downward.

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
    require_choice("swap_rule", swap_rule, swaps.RULES)
    require_choice("units", units, ("cm", "pixels"))
    tracking = Tracking.of(position, "process_position", leds)
    rate = tracking.clock.rate
    scale = tracking.pixels_per_metre(pixels_per_metre)
    limit = tracking.pixels_per_frame(max_speed, scale)
    settings = motion.MotionSettings(
        rate=rate,
        pixels_per_metre=scale,
        smoothing=_smoothing_frames(box_car, rate),
        acceleration_smoothing=_acceleration_frames(acceleration_box_car),
        in_cm=units == "cm",
    )
    bearings = _bearings(tracking, bearing)

    passes = begin_passes(tracking, "process_position", settings, limit, swap_rule, also=bearings)
    totals = passes.tasks.call(motion.require_at_most_two, passes.totals, tuple(tracking.names))
    passes = replace(passes, totals=totals)
    unswapped = swaps.undo_swaps(passes, tracking.names, swap_rule)
    filtered = jumps.reject_jumps(passes, unswapped, len(tracking.names), limit)
    (bearings_block,) = columns_of(bearings)[0].blocks
    blocks = motion.find_motion(passes, filtered, bearings_block, tracking.clock, settings)

    source = tracking.dataset
    track = source.drop_vars(source.data_vars)
    track = track.assign(_variables(tracking, passes, blocks, units))
    track = track.assign_attrs(sampling_rate=rate, pixels_per_metre=scale)
    return add_history(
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


def _variables(
    tracking: Tracking, passes: Passes, blocks: motion.MotionBlocks, units: str
) -> dict[str, Any]:
    """The variables of the result. All tasks must be added before the first array is made."""
    tasks = passes.tasks
    columns = {}
    for name, column in motion.COLUMNS.items():
        key = (slice(None), column)
        columns[name] = [tasks.call(getitem, table, key) for table in blocks.tables]
    led_count = tasks.call(motion.count_leds, passes.totals)
    percent = jumps.jumpy_percent(passes, blocks.jumpy)

    rows = tracking.chunks
    xy = tasks.array("xy", columns.pop("xy"), [rows, [2]], float)
    variables: dict[str, Any] = {"xy": (("time", "space"), xy, {"units": units})}
    for name, column_blocks in columns.items():
        variables[name] = "time", tasks.array(name, column_blocks, [rows], float), _ATTRS[name]
    variables["swapped"] = "time", tasks.array("swapped", blocks.swapped, [rows], bool)
    variables |= jumps.jumpy_variables(tracking, passes, blocks.jumpy, percent)
    variables["n_leds"] = (), tasks.array("n_leds", [led_count], [], np.int64)
    return variables


def _smoothing_frames(box_car: float, rate: float) -> int:
    """The frames in `box_car` seconds. As in mTint, 0.14 s at 50 Hz is rounded up to 8 frames."""
    frames = checked_number("box_car", box_car, positive=False) * rate
    if not 0 <= frames <= _LONGEST_BOX_CAR:
        raise ValueError(f"box_car must be from 0 to {_LONGEST_BOX_CAR / rate:g} s, not {box_car}")
    return max(math.ceil(frames), 1)


def _acceleration_frames(acceleration_box_car: int) -> int:
    frames = checked_number("acceleration_box_car", acceleration_box_car, positive=False)
    if not frames.is_integer() or not 0 <= frames <= _LONGEST_BOX_CAR:
        raise ValueError(
            f"acceleration_box_car must be a whole number of frames up to {_LONGEST_BOX_CAR}, "
            f"not {acceleration_box_car}"
        )
    return max(int(frames), 1)


def _bearings(tracking: Tracking, override: float | None) -> Any:
    """For each LED, the bearing to use if it proves to be the first of two. It may be lazy."""
    count = len(tracking.names)
    stated = tracking.dataset.variables.get("bearing")
    if override is not None or stated is None:
        return np.full(count, checked_number("bearing", override or 0, positive=False))
    stated = stated.set_dims({"led": count})
    if stated.chunks:
        return stated.chunk(-1).data
    if np.isnan(stated.values[:-1]).any():
        warn(
            "The bearing of the LEDs is not known, so the direction from two LEDs is NaN. "
            "To get it, pass bearing=."
        )
    return stated.values
