"""From the LEDs' good points to a smooth track, and how the animal moves along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from xneuro.core.clock import Clock
from xneuro.ops.interpolation import Knots, interpolate, joined, nearest_outside
from xneuro.ops.position.tracking import Census, Frames
from xneuro.ops.tasks import Later, Rows, Tasks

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
    names: tuple[str, ...]
    rate: float
    pixels_per_metre: float
    smoothing: int
    acceleration_smoothing: int
    """With `smoothing`, the length of a box-car in frames."""
    in_cm: bool


def find_motion(
    tasks: Tasks,
    frames: Rows,
    tracks: Sequence[Sequence[Later]],
    census: Later,
    bearings: Later,
    clock: Clock,
    settings: Settings,
) -> list[Later]:
    """For each block, a table with `COLUMNS`."""
    good = [[tasks.call(attrgetter("good"), track) for track in led] for led in tracks]
    outside = [nearest_outside(tasks, led) for led in good]
    whole = [
        tasks.call(_unbroken, block, [led[at] for led in good], [led[at] for led in outside])
        for at, block in enumerate(frames.blocks)
    ]
    # Acceleration is a difference of differences, and the last frame repeats the one before.
    back = (settings.smoothing - 1) // 2 + settings.acceleration_smoothing
    ahead = settings.smoothing // 2 + 2
    stretches, rows, tables = clock.stretches(), Rows(whole, frames.edges), []
    for block, start, stop in rows:
        low, high = max(start - back, 0), min(stop + ahead, clock.size)
        window = tasks.window(rows, low, high) if high > low else block
        inner = stretches[np.searchsorted(stretches, low, "right") : stretches.searchsorted(high)]
        wanted = slice(start - low, stop - low)
        tables.append(tasks.call(_table, window, inner - low, wanted, census, bearings, settings))
    return tables


def count_leds(census: Census, names: Sequence[str]) -> NDArray[np.int64]:
    """How many LEDs were seen, which must be no more than two."""
    seen = [name for name, was_seen in zip(names, census.seen, strict=True) if was_seen]
    if len(seen) > 2:
        raise ValueError(f"{len(seen)} LEDs were tracked; choose one or two of {seen} with leds=")
    return np.array(len(seen), np.int64)


def _unbroken(
    frames: Frames, good: Sequence[Knots], outside: Sequence[Sequence[Knots | None]]
) -> Floats:
    """Each LED at every frame, as (time, led, space). An LED with no good point at all is NaN."""
    whole = np.empty(frames.xy.shape)
    for xy, knots, (before, after) in zip(whole, good, outside, strict=True):
        missing = np.ones(len(frames.numbers), bool)
        rows = knots.places - frames.numbers[:1]
        if len(rows) and frames.numbers[-1] - frames.numbers[0] >= len(missing):
            rows = np.searchsorted(frames.numbers, knots.places)
        missing[rows] = False
        known = joined([part for part in (before, knots, after) if part is not None])
        between = interpolate(known, frames.numbers[missing])
        for axis in range(2):
            xy[axis][rows], xy[axis][missing] = knots.values[:, axis], between[:, axis]
    return whole.transpose(2, 0, 1)


def _table(
    window: Floats,
    breaks: NDArray[np.int64],
    wanted: slice,
    census: Census,
    bearings: Floats,
    settings: Settings,
) -> Floats:
    count_leds(census, settings.names)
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
