"""From the LEDs' good points to a smooth track, and how the animal moves along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.interpolation import Knots, interpolate, join_knots
from xneuro.ops._shared.tasks import Deferred, Rows
from xneuro.ops.position.jumps import Filtered, Neighbours, WithNeighbours
from xneuro.ops.position.passes import LedTotals, Passes

COLUMNS: dict[str, int | slice] = {
    "xy": slice(0, 2),
    "direction": 2,
    "heading": 3,
    "speed": 4,
    "acceleration": 5,
}
"""Where each result is in a table of `find_motion`."""

_COLUMN_COUNT = 6

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class MotionSettings:
    """The arguments of `process_position` that decide the track."""

    rate: float
    pixels_per_metre: float
    smoothing: int
    """The length of the box-car over each LED, in frames."""
    acceleration_smoothing: int
    """The length of the box-car over the acceleration, in frames."""
    in_cm: bool


class MotionBlocks(NamedTuple):
    """The results for each block."""

    tables: list[Deferred]
    """A row for each frame, with `COLUMNS`."""
    swapped: list[Deferred]
    jumpy: list[Deferred]


def find_motion(
    passes: Passes,
    filtered: Sequence[WithNeighbours],
    bearings: Deferred,
    clock: Clock,
    settings: MotionSettings,
) -> MotionBlocks:
    """Interpolate, smooth and differentiate the filtered LEDs."""
    tasks = passes.tasks
    interpolated = [tasks.call(_interpolate_block, *item) for item in filtered]
    points = [tasks.call(getitem, block, 0) for block in interpolated]
    swapped = [tasks.call(getitem, block, 1) for block in interpolated]
    jumpy = [tasks.call(getitem, block, 2) for block in interpolated]

    # Acceleration is a difference of differences, and the last frame repeats the one before.
    frames_before = (settings.smoothing - 1) // 2 + settings.acceleration_smoothing
    frames_after = settings.smoothing // 2 + 2
    stretches = clock.stretches()
    rows = Rows(points, passes.frames.edges)
    tables = []
    for block, start, stop in rows:
        low = max(start - frames_before, 0)
        high = min(stop + frames_after, clock.size)
        window = block
        if high > low:
            window = tasks.window(rows, low, high)
        inside = slice(stretches.searchsorted(low, "right"), stretches.searchsorted(high))
        breaks = stretches[inside] - low
        wanted = slice(start - low, stop - low)
        table = tasks.call(_motion_table, window, breaks, wanted, passes.totals, bearings, settings)
        tables.append(table)
    return MotionBlocks(tables, swapped, jumpy)


def require_at_most_two(totals: LedTotals, names: Sequence[str]) -> LedTotals:
    """`totals`, unless too many LEDs were seen. That is not known before the frames are read."""
    seen = [name for name, was_seen in zip(names, totals.seen, strict=True) if was_seen]
    if len(seen) > 2:
        raise ValueError(f"{len(seen)} LEDs were tracked. Choose one or two of {seen} with leds=.")
    return totals


def count_leds(totals: LedTotals) -> NDArray[np.int64]:
    """How many LEDs were seen."""
    return np.array(totals.seen.sum(), np.int64)


def _interpolate_block(
    block: Filtered, before: Neighbours, after: Neighbours
) -> tuple[Floats, Any, Any]:
    """Each LED at every frame, as (time, led, space), and the block's two masks."""
    points = np.empty((len(block.good), 2, len(block.numbers)))
    for led, good in enumerate(block.good):
        _interpolate_led(block.numbers, good, before[led], after[led], points[led])
    return points.transpose(2, 0, 1), block.swapped, block.jumpy


def _interpolate_led(
    numbers: NDArray[np.int64], good: Knots, before: Knots | None, after: Knots | None, out: Floats
) -> None:
    """Write one LED at these frames into `out`, as (space, time). NaN with no good point."""
    good_rows = good.places - numbers[:1]
    has_gaps = len(good_rows) > 0 and numbers[-1] - numbers[0] >= len(numbers)
    if has_gaps:
        good_rows = np.searchsorted(numbers, good.places)
    is_missing = np.ones(len(numbers), bool)
    is_missing[good_rows] = False

    known = join_knots([part for part in (before, good, after) if part is not None])
    between = interpolate(known, numbers[is_missing])
    for axis in range(2):
        out[axis][good_rows] = good.values[:, axis]
        out[axis][is_missing] = between[:, axis]


def _motion_table(
    window: Floats,
    breaks: NDArray[np.int64],
    wanted: slice,
    totals: LedTotals,
    bearings: Floats,
    settings: MotionSettings,
) -> Floats:
    """The `wanted` rows of the results for `window`. A new stretch begins at each of `breaks`."""
    table = np.full((_COLUMN_COUNT, len(window)), np.nan)
    # After interpolation, an LED is NaN either everywhere or nowhere.
    is_absent = np.isnan(window[:1, :, 0]).all(axis=0)
    leds = np.flatnonzero(~is_absent)
    if len(leds):
        points = window.transpose(1, 2, 0)[leds]
        weights = totals.weight[leds]
        bearing = bearings[leds[0]]
        for start, stop in pairwise([0, *breaks.tolist(), len(window)]):
            stretch = points[..., start:stop]
            _describe_stretch(stretch, weights, bearing, settings, table[:, start:stop])
    return table[:, wanted].T


def _describe_stretch(
    points: Floats, weights: Floats, bearing: float, settings: MotionSettings, out: Floats
) -> None:
    """Write the results for one unbroken stretch of (led, space, time) into `out`."""
    width = settings.smoothing
    margins = ((width - 1) // 2, width // 2)
    leds = _box_car(np.pad(points, [(0, 0), (0, 0), margins], "edge"), width)
    xy = leds[0]
    if len(leds) == 2:
        xy = (weights[0] * leds[0] + weights[1] * leds[1]) / weights.sum()
    if settings.in_cm:
        out[COLUMNS["xy"]] = xy / settings.pixels_per_metre * 100
    else:
        out[COLUMNS["xy"]] = xy

    if xy.shape[1] > 1:
        _describe_movement(xy, settings, out)
    if len(leds) == 2:
        out[COLUMNS["direction"]] = _angle(leds[0] - leds[1], bearing)
    else:
        out[COLUMNS["direction"]] = out[COLUMNS["heading"]]


def _describe_movement(xy: Floats, settings: MotionSettings, out: Floats) -> None:
    """Write the heading, speed and acceleration of a track in pixels into `out`."""
    step = _steps(xy)
    out[COLUMNS["heading"]] = _angle(step)

    dx, dy = step
    to_cm_per_second = 100 * settings.rate / settings.pixels_per_metre
    speed = np.sqrt(dx * dx + dy * dy) * to_cm_per_second
    out[COLUMNS["speed"]] = speed

    width = settings.acceleration_smoothing
    acceleration = _steps(speed) * settings.rate
    out[COLUMNS["acceleration"]] = _box_car(np.pad(acceleration, (width - 1, 0)), width)


def _box_car(values: Floats, width: int) -> Floats:
    """The mean of each `width` successive values along the last axis.

    Every mean is added up in the same order, from sums of 1, 2, 4... values. A running sum would
    make its last bits depend on where the block starts.
    """
    size = values.shape[-1] - width + 1
    total = np.zeros((*values.shape[:-1], size))
    sums = values
    done = 0
    for power in range(width.bit_length()):
        span = 2**power
        if span > 1:
            half = span // 2
            sums = sums[..., :-half] + sums[..., half:]
        if width & span:
            total += sums[..., done : done + size]
            done += span
    total /= width
    return total


def _steps(values: Floats) -> Floats:
    """The change to the next frame. The last frame repeats the one before."""
    steps = np.diff(values)
    return np.concatenate([steps, steps[..., -1:]], axis=-1)


def _angle(vector: Floats, bearing: float = 0.0) -> Floats:
    """Degrees anticlockwise from +x, from 0 to under 360. The camera's y grows downward."""
    degrees = np.degrees(np.arctan2(-vector[1], vector[0])) - bearing % 360
    degrees -= 360 * np.floor(degrees / 360)
    degrees[degrees == 360] = 0
    return degrees
