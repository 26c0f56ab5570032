"""From the LEDs' good points to a smooth track, and how the animal moves along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.ops._shared.interpolation import interpolate, joined
from xneuro.ops._shared.tasks import Later, Rows
from xneuro.ops.position.jumps import Filtered, Neighbours
from xneuro.ops.position.tracking import Census, Survey

COLUMNS: dict[str, int | slice] = {
    "xy": slice(0, 2),
    "direction": 2,
    "heading": 3,
    "speed": 4,
    "acceleration": 5,
}
"""Where each result is in a block of `find_motion`."""

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Settings:
    rate: float
    pixels_per_metre: float
    smoothing: int
    acceleration_smoothing: int
    """With `smoothing`, the length of a box-car in frames."""
    in_cm: bool


def find_motion(
    survey: Survey,
    filtered: Sequence[tuple[Later, Later, Later]],
    bearings: Later,
    clock: Clock,
    settings: Settings,
) -> tuple[list[Later], list[Later], list[Later]]:
    """Each block's table with `COLUMNS`, its mask of swaps and its mask of jumps."""
    tasks, census = survey.tasks, survey.census
    mended = [tasks.call(_mended, *block) for block in filtered]
    whole, swapped, jumpy = ([tasks.call(getitem, one, at) for one in mended] for at in range(3))
    # Acceleration is a difference of differences, and the last frame repeats the one before.
    back = (settings.smoothing - 1) // 2 + settings.acceleration_smoothing
    ahead = settings.smoothing // 2 + 2
    stretches, rows, tables = clock.stretches(), Rows(whole, survey.frames.edges), []
    for block, start, stop in rows:
        low, high = max(start - back, 0), min(stop + ahead, clock.size)
        window = tasks.window(rows, low, high) if high > low else block
        inner = stretches[np.searchsorted(stretches, low, "right") : stretches.searchsorted(high)]
        wanted = slice(start - low, stop - low)
        tables.append(tasks.call(_table, window, inner - low, wanted, census, bearings, settings))
    return tables, swapped, jumpy


def at_most_two(census: Census, names: Sequence[str]) -> Census:
    """`census`, unless it saw too many LEDs. Nothing shows that before the frames are read."""
    seen = [name for name, was_seen in zip(names, census.seen, strict=True) if was_seen]
    if len(seen) > 2:
        raise ValueError(f"{len(seen)} LEDs were tracked; choose one or two of {seen} with leds=")
    return census


def count_leds(census: Census) -> NDArray[np.int64]:
    return np.array(census.seen.sum(), np.int64)


def _mended(block: Filtered, before: Neighbours, after: Neighbours) -> tuple[Floats, Any, Any]:
    """Each LED at every frame as (time, led, space), or NaN with no good point; and the masks."""
    numbers = block.numbers
    whole = np.empty((len(block.good), 2, len(numbers)))
    for xy, knots, early, late in zip(whole, block.good, before, after, strict=True):
        missing = np.ones(len(numbers), bool)
        rows = knots.places - numbers[:1]
        if len(rows) and numbers[-1] - numbers[0] >= len(missing):
            rows = np.searchsorted(numbers, knots.places)
        missing[rows] = False
        known = joined([part for part in (early, knots, late) if part is not None])
        between = interpolate(known, numbers[missing])
        for axis in range(2):
            xy[axis][rows], xy[axis][missing] = knots.values[:, axis], between[:, axis]
    return whole.transpose(2, 0, 1), block.swapped, block.jumpy


def _table(
    window: Floats,
    breaks: NDArray[np.int64],
    wanted: slice,
    census: Census,
    bearings: Floats,
    settings: Settings,
) -> Floats:
    table = np.full((6, len(window)), np.nan)
    leds = np.flatnonzero(~np.isnan(window[:1, :, 0]).all(axis=0))
    if len(leds):
        points = window.transpose(1, 2, 0)[leds]
        weights, bearing = census.weight[leds], bearings[leds[0]]
        for start, stop in pairwise([0, *breaks.tolist(), len(window)]):
            _describe(points[..., start:stop], weights, bearing, settings, table[:, start:stop])
    return table[:, wanted].T


def _describe(
    points: Floats, weights: Floats, bearing: float, settings: Settings, out: Floats
) -> None:
    """Write the results for one unbroken stretch of (led, space, time) into `out`."""
    width = settings.smoothing
    leds = _box_car(np.pad(points, [(0, 0), (0, 0), ((width - 1) // 2, width // 2)], "edge"), width)
    xy = leds[0]
    if len(leds) == 2:
        xy = (weights[0] * leds[0] + weights[1] * leds[1]) / weights.sum()
    out[COLUMNS["xy"]] = xy / settings.pixels_per_metre * 100 if settings.in_cm else xy

    if xy.shape[1] > 1:
        dx, dy = step = _steps(xy)
        out[COLUMNS["heading"]] = _angle(step)
        speed = np.sqrt(dx * dx + dy * dy) * (100 * settings.rate / settings.pixels_per_metre)
        width = settings.acceleration_smoothing
        change = np.pad(_steps(speed) * settings.rate, (width - 1, 0))
        out[COLUMNS["speed"]], out[COLUMNS["acceleration"]] = speed, _box_car(change, width)
    facing = _angle(leds[0] - leds[1], bearing) if len(leds) == 2 else out[COLUMNS["heading"]]
    out[COLUMNS["direction"]] = facing


def _box_car(values: Floats, width: int) -> Floats:
    """The mean of each `width` successive values along the last axis.

    Every mean is added up in the same order, from sums of 1, 2, 4... values. A running sum would
    make its last bits depend on where the block starts.
    """
    size = values.shape[-1] - width + 1
    total, done = np.zeros((*values.shape[:-1], size)), 0
    for power in range(width.bit_length()):
        span = 2**power
        if power:
            values = values[..., : -span // 2] + values[..., span // 2 :]
        if width & span:
            total += values[..., done : done + size]
            done += span
    total /= width
    return total


def _steps(values: Floats) -> Floats:
    """The change to the next frame. The last frame repeats the one before."""
    steps = np.diff(values)
    return np.concatenate([steps, steps[..., -1:]], axis=-1)


def _angle(vector: Floats, bearing: float = 0.0) -> Floats:
    """Degrees anticlockwise from +x as the camera sees it, where y grows downward; under 360."""
    degrees = np.degrees(np.arctan2(-vector[1], vector[0])) - bearing % 360
    degrees -= 360 * np.floor(degrees / 360)
    degrees[degrees == 360] = 0
    return degrees
