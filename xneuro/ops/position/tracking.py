"""A position dataset as the filters see it: blocks of frames, and figures for the whole trial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.grid import is_regular
from xneuro.ops._shared.inputs import masked, number, require_samples, with_true_rate
from xneuro.ops._shared.tasks import Later, Rows, Tasks, chunks_of, columns_of

Position = xr.Dataset | xr.DataArray | xr.DataTree

_HELD_FRAMES = 2**18
"""A longer track in several chunks is read again for each pass. A frame takes 200 bytes to hold."""


class Frames(NamedTuple):
    """One block. Time is the last axis, which keeps each coordinate of each LED contiguous."""

    numbers: NDArray[np.int64]
    """Frame periods since the first frame. They skip over a gap in time."""
    xy: NDArray[np.float64]
    """(led, space, time)"""
    pixels: NDArray[np.float64] | None
    """(led, time)"""
    swapped: NDArray[np.bool_] | None = None
    """Where the swap filter, if it has run, exchanged the LEDs."""

    def last(self) -> "Frames":
        return Frames(self.numbers[-1:].copy(), self.xy[..., -1:].copy(), None)


class Census(NamedTuple):
    """The whole trial's figures for each LED."""

    seen: NDArray[np.bool_]
    weight: NDArray[np.float64]
    """The share of frames in which it is tracked."""
    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    """With `mean`, of its pixel count. NaN if there are no counts."""


@dataclass(frozen=True)
class Survey:
    """An operation's tasks once the first pass, over the whole trial, is among them."""

    tasks: Tasks
    call: Callable[..., Later]
    """`tasks.call` for a block that a later pass needs too, or `tasks.inline` if they are many."""
    xy: Rows
    pixels: Rows | None
    """With `xy`, the blocks as they were given."""
    frames: Rows
    previous: Sequence[Later]
    """For each block, the frame before it or None."""
    census: Later


@dataclass(frozen=True)
class Tracking:
    """The chosen LEDs of a position dataset."""

    dataset: xr.Dataset
    clock: Clock
    xy: Any
    pixels: Any

    @classmethod
    def of(cls, position: Position, operation: str, leds: Any = None) -> "Tracking":
        dataset = _chosen(_dataset_of(position, operation), leds)
        clock = clock_of(dataset)
        if not clock.increasing:
            raise ValueError("time repeats or runs backwards; process one trial at a time")
        if not is_regular(clock):
            warn(f"the frames are unevenly spaced, and are taken to come at {clock.rate:g} Hz")
        arrays = [dataset["led_xy"].variable.transpose("time", "led", "space").data]
        if "led_pixels" in dataset:
            arrays.append(dataset["led_pixels"].variable.transpose("time", "led").data)
        if chunked := [array for array in arrays if isinstance(array, da.Array)]:
            rows = tuple(size for size in chunked[0].chunks[0] if size) or (0,)
            arrays = [da.asarray(array).rechunk((rows, *array.shape[1:])) for array in arrays]
        return cls(dataset, clock, arrays[0], arrays[1] if len(arrays) > 1 else None)

    @property
    def chunks(self) -> tuple[int, ...]:
        return chunks_of(self.xy)[0]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.dataset["led"].values]

    def scale(self, override: float | None) -> float:
        """Pixels per metre."""
        scale = self.dataset.attrs.get("pixels_per_metre") if override is None else override
        if scale is None:
            raise ValueError("the dataset does not state its scale; pass pixels_per_metre=")
        return number("pixels_per_metre", scale)

    def survey(self, label: str, *settings: Any, also: Any = None) -> Survey:
        """Begin an operation. `also` is one more array that its tasks will use."""
        reread = len(self.chunks) > 4 and self.clock.size > _HELD_FRAMES
        inputs = [self.xy, self.pixels, also]
        tasks = Tasks(label, inputs, self.clock, self.names, reread, *settings)
        columns, call = (tasks.afresh, tasks.inline) if reread else (columns_of, tasks.call)
        (xy,), pixels = columns(self.xy), None if self.pixels is None else columns(self.pixels)[0]
        after, missing = self.clock.gaps()
        skipped = np.r_[0, np.cumsum(missing)]
        frames = []
        for at, (block, start, stop) in enumerate(xy):
            low, high = np.searchsorted(after, [start, stop], "right")
            gaps = after[low:high], skipped[low : high + 1]
            frames.append(call(_frames, block, pixels and pixels.blocks[at], start, *gaps))
        tallies = [tasks.call(_tally, block) for block in frames]
        previous = [None, *(tasks.inline(getitem, tally, 1) for tally in tallies[:-1])]
        census = tasks.call(_census, tallies, self.clock.size)
        return Survey(tasks, call, xy, pixels, Rows(frames, xy.edges), previous, census)


def _dataset_of(position: Position, operation: str) -> xr.Dataset:
    if isinstance(position, xr.DataTree):
        inner = position.children.get("position", position)
        position = (position if "led_xy" in position.data_vars else inner).to_dataset()
    require_samples(position, operation)
    if isinstance(position, xr.DataArray):
        shared = {k: v for k, v in position.attrs.items() if k in ("pixels_per_metre", "history")}
        position = position.to_dataset(name="led_xy").assign_attrs(shared)
    if "led_xy" not in position:
        raise ValueError(f"{operation} needs a position dataset, with led_xy(time, led, space)")
    if "led" not in position.dims:
        single = [name for name in ("led_xy", "led_pixels") if name in position]
        position = position.assign({name: position[name].expand_dims("led", 1) for name in single})
    position = with_true_rate(masked(position))
    xy = position["led_xy"]
    if set(xy.dims) != {"time", "led", "space"} or xy.sizes["space"] != 2 or not xy.sizes["led"]:
        raise ValueError(f"led_xy must be (time, led, space) with x and y, not {dict(xy.sizes)}")
    if xy.dtype.kind == "u":
        raise ValueError(
            "led_xy must be NaN where an LED is untracked; open it without mask_and_scale=False"
        )
    if position["space"].values.tolist() == ["y", "x"]:
        position = position.isel(space=[1, 0])
    return position


def _chosen(position: xr.Dataset, leds: Any) -> xr.Dataset:
    if leds is None:
        return position
    names = position["led"].values.tolist()
    wanted = np.ravel(leds).tolist()
    if not 1 <= len(set(wanted)) == len(wanted) <= 2 or not set(wanted) <= set(names):
        raise ValueError(f"leds must name one or two of {names}, not {leds!r}")
    return position.isel(led=[names.index(name) for name in wanted])


def _frames(
    xy: NDArray[Any],
    pixels: NDArray[Any] | None,
    start: int,
    after_gaps: NDArray[np.int64],
    skipped: NDArray[np.int64],
) -> Frames:
    rows = np.arange(start, start + len(xy))
    numbers = rows + np.repeat(skipped, np.diff(np.r_[start, after_gaps, start + len(xy)]))
    points = np.array(xy.transpose(1, 2, 0), np.float64, order="C")
    np.copyto(points, np.nan, where=~np.isfinite(points).all(axis=1, keepdims=True))
    counts = None if pixels is None else np.array(pixels.T, np.float64, order="C")
    return Frames(numbers, points, counts)


def _tally(frames: Frames) -> tuple[NDArray[np.float64], Frames]:
    """Sums for each LED, and the last frame. Sums of whole numbers are exact in any order."""
    tally = np.zeros((5, len(frames.xy)))
    for led, xy in enumerate(frames.xy):
        tally[:2, led] = np.any(np.abs(xy) > 0), np.count_nonzero(~np.isnan(xy[0]))
        if frames.pixels is not None:
            counts = frames.pixels[led][np.isfinite(frames.pixels[led])]
            tally[2:, led] = len(counts), counts.sum(), np.square(counts).sum()
    return tally, frames.last()


def _census(tallies: Sequence[tuple[NDArray[np.float64], Frames]], size: int) -> Census:
    seen, tracked, *sums = np.sum([tally for tally, _ in tallies], axis=0)
    mean, deviation = np.full((2, len(seen)), np.nan)
    for led, row in enumerate(zip(*sums, strict=True)):
        count, total, squares = map(Fraction, row)
        if count > 1 and squares:
            mean[led] = total / count
            deviation[led] = sqrt(max(float((squares - total**2 / count) / (count - 1)), 0))
    return Census(seen > 0, tracked / max(size, 1), mean, deviation)
