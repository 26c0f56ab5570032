"""Finding the points at which an LED seems to move faster than the animal can: mostly reflections.

Each point is judged against the last good one, which is a loop over frames in mTint. Here it is
done with arrays. While points are good, the last good one is simply the one before. So only a step
that is too fast can start a jump. The end of each possible jump is found as if it did start. Then
one walk over these few candidates drops those that lie inside an earlier jump.

The last good point may lie any number of blocks back, so each block hands it on to the next.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.ops._shared.interpolation import Knots
from xneuro.ops._shared.ranges import positions_in
from xneuro.ops._shared.tasks import Deferred
from xneuro.ops.position.passes import Frames, LedTotals, Passes
from xneuro.ops.position.tracking import Tracking

_SHORT_JUMP = 32
"""Jumps of up to this many frames are followed all at once, and longer ones one by one."""

_FIRST = slice(1)
_LAST = slice(-1, None)

Neighbours = Sequence[Knots | None]
"""For each LED, its nearest good point on one side of a block."""


class Filtered(NamedTuple):
    """One block after the filter."""

    numbers: NDArray[np.int64]
    good: Sequence[Knots]
    """Each LED's points that passed."""
    jumpy: NDArray[np.bool_]
    """(time, led)"""
    swapped: NDArray[np.bool_] | None


class WithNeighbours(NamedTuple):
    """A `Filtered` block, with its `Neighbours` on both sides."""

    block: Deferred
    before: Deferred
    after: Deferred


def reject_jumps(
    passes: Passes, frames: Sequence[Deferred], leds: int, limit: float
) -> list[WithNeighbours]:
    """Filter each block of `frames`. `limit` is the highest speed, in pixels per frame."""
    tasks = passes.tasks
    no_neighbours = (None,) * leds
    blocks = []
    ends: list[Deferred] = []
    before: list[Deferred] = [no_neighbours]
    for block in frames:
        if ends:
            before.append(tasks.call(_nearest_points, ends[-1], before[-1], _LAST))
        filtered = passes.call(_filter_block, block, passes.totals, before[-1], limit)
        blocks.append(filtered)
        ends.append(tasks.call(_end_points, filtered))

    after: list[Deferred] = [no_neighbours]
    for next_ends in reversed(ends[1:]):
        after.append(tasks.call(_nearest_points, next_ends, after[-1], _FIRST))
    after.reverse()
    return [WithNeighbours(*items) for items in zip(blocks, before, after, strict=True)]


def jumpy_percent(passes: Passes, masks: Sequence[Deferred]) -> Deferred:
    """The percentage of frames that were rejected, of the last LED that was seen."""
    counts = [passes.tasks.call(np.sum, mask, 0) for mask in masks]
    return passes.tasks.call(_percent, counts, passes.totals, passes.frames.edges[-1])


def jumpy_variables(
    tracking: Tracking, passes: Passes, masks: Sequence[Deferred], percent: Deferred
) -> dict[str, Any]:
    """The variables `jumpy` and `jumpy_percent` of a result."""
    chunks = [tracking.chunks, [len(tracking.names)]]
    jumpy = passes.tasks.array("jumpy", masks, chunks, bool)
    percent = passes.tasks.array("jumpy_percent", [percent], [], float)
    return {"jumpy": (("time", "led"), jumpy), "jumpy_percent": ((), percent, {"units": "%"})}


def _percent(
    counts: Sequence[NDArray[np.int64]], totals: LedTotals, frames: int
) -> NDArray[np.float64]:
    rejected = np.sum(counts, axis=0)[totals.seen]
    if not len(rejected):
        return np.array(np.nan)
    return np.array(100 * rejected[-1] / frames)


def _end_points(block: Filtered) -> list[Knots]:
    """The first and last good point of each LED, if it has any."""
    ends = []
    for knots in block.good:
        if len(knots.places):
            knots = knots.pick([0, -1])
        ends.append(knots)
    return ends


def _nearest_points(near: Sequence[Knots], far: Neighbours, end: slice) -> Neighbours:
    """For each LED, one end of the neighbouring block's good points, or else the one beyond it."""
    nearest: list[Knots | None] = []
    for own, beyond in zip(near, far, strict=True):
        if len(own.places):
            nearest.append(own.pick(end))
        else:
            nearest.append(beyond)
    return nearest


def _filter_block(frames: Frames, totals: LedTotals, before: Neighbours, limit: float) -> Filtered:
    good = []
    jumpy = []
    for led, last_good in enumerate(before):
        knots, mask = _filter_led(frames, led, bool(totals.seen[led]), last_good, limit)
        good.append(knots)
        jumpy.append(mask)
    return Filtered(frames.numbers, good, np.column_stack(jumpy), frames.swapped)


def _filter_led(
    frames: Frames, led: int, was_seen: bool, last_good: Knots | None, limit: float
) -> tuple[Knots, NDArray[np.bool_]]:
    """The good points of one LED in a block, and whether each frame was rejected."""
    xy = frames.xy[led]
    tracked = np.flatnonzero(~np.isnan(xy[0]) & was_seen)
    points = _Points(frames.numbers[tracked], xy[0][tracked], xy[1][tracked], limit)
    if last_good is None:
        rejected = _find_rejected(points)
    else:
        rejected = _find_rejected(points.after(last_good))[1:]

    jumpy = np.zeros(xy.shape[1], bool)
    jumpy[tracked[rejected]] = True
    good = tracked[~rejected]
    return Knots(frames.numbers[good], xy.take(good, axis=1).T), jumpy


class _Points(NamedTuple):
    """The tracked points of one LED, and the speed limit in pixels per frame."""

    frame: NDArray[np.int64]
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    limit: float

    def after(self, earlier: Knots) -> "_Points":
        """These points, with an earlier one in front."""
        frame = np.concatenate([earlier.places, self.frame])
        x = np.concatenate([earlier.values[:, 0], self.x])
        y = np.concatenate([earlier.values[:, 1], self.y])
        return _Points(frame, x, y, self.limit)

    def too_fast(self, origin: Any, point: Any) -> NDArray[np.bool_]:
        """Whether going from `origin` to `point` breaks the limit. Both index the points."""
        dx = self.x[point] - self.x[origin]
        dy = self.y[point] - self.y[origin]
        frames_squared = np.square(self.frame[point] - self.frame[origin], dtype=float)
        return np.asarray((dx * dx + dy * dy) / frames_squared > self.limit**2)


def _find_rejected(points: _Points) -> NDArray[np.bool_]:
    """Which points are too far from the last good one. The first point is good."""
    size = len(points.frame)
    starts = np.flatnonzero(points.too_fast(slice(-1), slice(1, None))) + 1
    ends = starts + 1
    unfinished = np.arange(len(starts))
    for _ in range(_SHORT_JUMP):
        unfinished = unfinished[ends[unfinished] < size]
        unfinished = unfinished[points.too_fast(starts[unfinished] - 1, ends[unfinished])]
        ends[unfinished] += 1
        if not len(unfinished):
            break

    long_jumps = set(unfinished.tolist())
    next_jump = np.searchsorted(starts, ends, "right").tolist()
    real_jumps = []
    jump = 0
    while jump < len(starts):
        real_jumps.append(jump)
        if jump in long_jumps:
            ends[jump] = _end_of_long_jump(points, int(starts[jump]), int(ends[jump]))
            next_jump[jump] = int(starts.searchsorted(ends[jump], "right"))
        jump = next_jump[jump]

    rejected = np.zeros(size, bool)
    rejected[positions_in(starts[real_jumps], ends[real_jumps])] = True
    return rejected


def _end_of_long_jump(points: _Points, start: int, end: int) -> int:
    """The first good point of a jump that lasts at least to `end`. Ever larger parts are tried."""
    size = len(points.frame)
    while end < size:
        ahead = slice(end, end + 4 * (end - start))
        too_fast = points.too_fast(start - 1, ahead)
        if not too_fast.all():
            return end + int(too_fast.argmin())
        end += len(too_fast)
    return size
