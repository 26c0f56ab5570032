"""The passes over a track that all position operations share.

mTint's filters need statistics of the whole trial, such as each LED's mean pixel count. So the
first pass adds those up, block by block, and the later passes use them. A short track stays in
memory between the passes. A long one is read again for each pass, so that memory stays bounded.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.tasks import Deferred, Rows, Tasks, columns_of
from xneuro.ops.position.tracking import Tracking

_HELD_FRAMES = 2**18
"""A longer track in several chunks is read again for each pass. A frame takes 200 bytes to hold."""

_HELD_CHUNKS = 4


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
        """The last frame, as a copy that does not keep the block in memory."""
        return Frames(self.numbers[-1:].copy(), self.xy[..., -1:].copy(), None)


class LedTotals(NamedTuple):
    """The whole trial's statistics for each LED."""

    seen: NDArray[np.bool_]
    weight: NDArray[np.float64]
    """The fraction of the frames in which it is tracked."""
    mean: NDArray[np.float64]
    """The mean of its pixel count. NaN if there are no counts."""
    deviation: NDArray[np.float64]
    """The standard deviation of its pixel count."""


@dataclass(frozen=True)
class Passes:
    """The tasks of an operation, which so far hold the first pass."""

    tasks: Tasks
    call: Callable[..., Deferred]
    """Adds a step whose blocks a later pass needs too. For a long track they are not kept."""
    xy: Rows
    """The blocks of `led_xy` as they were given."""
    pixels: Rows | None
    """The blocks of `led_pixels` as they were given."""
    frames: Rows
    """The blocks as `Frames`."""
    previous: Sequence[Deferred]
    """For each block, the frame before it or None."""
    totals: Deferred
    """The `LedTotals`."""


def begin_passes(tracking: Tracking, label: str, *settings: Any, also: Any = None) -> Passes:
    """Begin an operation with the first pass. `also` is one more array that its tasks will use."""
    clock = tracking.clock
    reread = len(tracking.chunks) > _HELD_CHUNKS and clock.size > _HELD_FRAMES
    inputs = [tracking.xy, tracking.pixels, also]
    tasks = Tasks(label, inputs, clock, tracking.names, reread, *settings)
    blocks_of: Callable[[Any], list[Rows]] = columns_of
    call: Callable[..., Deferred] = tasks.call
    if reread:
        blocks_of = tasks.columns_to_reread
        call = tasks.inline

    (xy,) = blocks_of(tracking.xy)
    pixels = None
    pixel_blocks: Sequence[Deferred] = [None] * len(xy.blocks)
    if tracking.pixels is not None:
        (pixels,) = blocks_of(tracking.pixels)
        pixel_blocks = pixels.blocks

    after_gaps, missing = clock.gaps()
    skipped = np.r_[0, np.cumsum(missing)]
    frames = []
    for (block, start, stop), pixel_block in zip(xy, pixel_blocks, strict=True):
        low, high = np.searchsorted(after_gaps, [start, stop], "right")
        own_gaps = after_gaps[low:high]
        own_skipped = skipped[low : high + 1]
        frames.append(call(_as_frames, block, pixel_block, start, own_gaps, own_skipped))

    summaries = [tasks.call(_summarise_block, block) for block in frames]
    last_frames = [tasks.inline(getitem, summary, 1) for summary in summaries[:-1]]
    totals = tasks.call(_add_up, summaries, clock.size)
    return Passes(tasks, call, xy, pixels, Rows(frames, xy.edges), [None, *last_frames], totals)


def with_changed_blocks(
    tracking: Tracking,
    passes: Passes,
    variables: Mapping[str, Rows],
    change: Callable[[Any, Any], Any],
    masks: Sequence[Deferred],
    *,
    as_float: bool = False,
) -> xr.Dataset:
    """The position dataset, with `change(block, mask)` for the blocks of some variables."""
    changed_blocks = {}
    for name, rows in variables.items():
        pairs = zip(rows.blocks, masks, strict=True)
        changed_blocks[name] = [passes.tasks.call(change, block, mask) for block, mask in pairs]

    result = tracking.dataset.copy()
    for name, rows in variables.items():
        old = result[name].variable
        dtype = old.dtype
        if as_float:
            dtype = float_type(dtype)
        chunks = [tracking.chunks, *([size] for size in rows.row_shape)]
        values = passes.tasks.array(name, changed_blocks[name], chunks, dtype)
        dims = ("time", "led", "space")[: old.ndim]
        result[name] = xr.Variable(dims, values, old.attrs).transpose(*old.dims)
    return result


def _as_frames(
    xy: NDArray[Any],
    pixels: NDArray[Any] | None,
    start: int,
    after_gaps: NDArray[np.int64],
    skipped: NDArray[np.int64],
) -> Frames:
    """The block from row `start`. `skipped` counts the missing frames before each stretch."""
    stop = start + len(xy)
    stretch_sizes = np.diff(np.r_[start, after_gaps, stop])
    numbers = np.arange(start, stop) + np.repeat(skipped, stretch_sizes)

    points = np.array(xy.transpose(1, 2, 0), np.float64, order="C")
    is_tracked = np.isfinite(points).all(axis=1, keepdims=True)
    np.copyto(points, np.nan, where=~is_tracked)
    if pixels is None:
        return Frames(numbers, points, None)
    return Frames(numbers, points, np.array(pixels.T, np.float64, order="C"))


def _summarise_block(frames: Frames) -> tuple[NDArray[np.float64], Frames]:
    """Sums for each LED, and the last frame. Sums of whole numbers are exact in any order."""
    sums = np.zeros((5, len(frames.xy)))
    seen, tracked, pixel_counts, pixel_sums, pixel_squares = sums
    for led, xy in enumerate(frames.xy):
        seen[led] = np.any(np.abs(xy) > 0)
        tracked[led] = np.count_nonzero(~np.isnan(xy[0]))
        if frames.pixels is not None:
            pixels = frames.pixels[led]
            pixels = pixels[np.isfinite(pixels)]
            pixel_counts[led] = len(pixels)
            pixel_sums[led] = pixels.sum()
            pixel_squares[led] = np.square(pixels).sum()
    return sums, frames.last()


def _add_up(summaries: Sequence[tuple[NDArray[np.float64], Frames]], frames: int) -> LedTotals:
    """The statistics of a trial with this many frames, from the summaries of its blocks."""
    totals = np.sum([sums for sums, _ in summaries], axis=0)
    seen, tracked = totals[:2]
    mean = np.full(len(seen), np.nan)
    deviation = np.full(len(seen), np.nan)
    for led, pixel_totals in enumerate(totals[2:].T):
        # With fractions, subtracting the two large terms loses no precision.
        count, total, squares = map(Fraction, pixel_totals)
        if count > 1 and squares:
            mean[led] = total / count
            variance = (squares - total**2 / count) / (count - 1)
            deviation[led] = sqrt(max(float(variance), 0))
    return LedTotals(seen > 0, tracked / max(frames, 1), mean, deviation)
