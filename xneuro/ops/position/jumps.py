"""Frames in which an LED seems to move faster than the animal can: reflections, mostly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.ops._shared.interpolation import Knots
from xneuro.ops._shared.ranges import positions_in
from xneuro.ops._shared.tasks import Later
from xneuro.ops.position.tracking import Census, Frames, Survey

_SHORT_JUMP = 32
"""Jumps of up to this many frames are followed all at once, and longer ones one by one."""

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


def find_jumps(
    survey: Survey, frames: Sequence[Later], leds: int, limit: float
) -> list[tuple[Later, Later, Later]]:
    """Each block `Filtered`, with its `Neighbours` before and after. `limit` is in pixels a frame.

    Each point is judged against the last good one, which may lie any number of blocks back.
    """
    tasks, blocks = survey.tasks, []
    ends: list[Later] = []
    before: list[Later] = [(None,) * leds]
    after = before.copy()
    for block in frames:
        if ends:
            before.append(tasks.call(_nearer, ends[-1], before[-1], slice(-1, None)))
        blocks.append(survey.call(_filtered, block, survey.census, before[-1], limit))
        ends.append(tasks.call(_ends, blocks[-1]))
    for late in ends[:0:-1]:
        after.append(tasks.call(_nearer, late, after[-1], slice(1)))
    return list(zip(blocks, before, reversed(after), strict=True))


def jumpy_percent(survey: Survey, masks: Sequence[Later]) -> Later:
    """The share of frames that were rejected, of the last LED that was seen."""
    counts = [survey.tasks.call(np.sum, mask, 0) for mask in masks]
    return survey.tasks.call(_percent, counts, survey.census, survey.frames.edges[-1])


def _percent(counts: Sequence[NDArray[np.int64]], census: Census, size: int) -> NDArray[np.float64]:
    seen = np.sum(counts, axis=0)[census.seen]
    return np.array(100 * seen[-1] / size if len(seen) else np.nan)


def _ends(block: Filtered) -> list[Knots]:
    return [knots.pick([0, -1] if len(knots.places) else slice(0)) for knots in block.good]


def _nearer(near: Sequence[Knots], far: Neighbours, end: slice) -> Neighbours:
    return [a.pick(end) if len(a.places) else b for a, b in zip(near, far, strict=True)]


def _filtered(frames: Frames, census: Census, anchors: Neighbours, limit: float) -> Filtered:
    tracks = [_track(frames, census, led, anchor, limit) for led, anchor in enumerate(anchors)]
    good, jumpy = zip(*tracks, strict=True)
    return Filtered(frames.numbers, good, np.column_stack(jumpy), frames.swapped)


def _track(
    frames: Frames, census: Census, led: int, anchor: Knots | None, limit: float
) -> tuple[Knots, NDArray[np.bool_]]:
    xy = frames.xy[led]
    tracked = np.flatnonzero(~np.isnan(xy[0]) & census.seen[led])
    points = [frames.numbers[tracked], xy[0][tracked], xy[1][tracked]]
    if anchor is not None:
        known = (anchor.places, *anchor.values.T)
        points = [np.concatenate(pair) for pair in zip(known, points, strict=True)]
    rejected = _rejected(points, limit)[len(points[0]) - len(tracked) :]
    jumpy = np.zeros(xy.shape[1], bool)
    jumpy[tracked[rejected]] = True
    good = tracked[~rejected]
    return Knots(frames.numbers[good], xy.take(good, axis=1).T), jumpy


def _rejected(points: Sequence[NDArray[Any]], limit: float) -> NDArray[np.bool_]:
    """Which points are too far from the last good one. The first is good.

    While points are good, the last good one is the one before. So only a step that is too fast can
    start a jump, and where each such jump would end can be found without knowing whether it starts.
    """
    frame, x, y = points
    size = len(frame)

    def too_fast(anchor: Any, point: Any) -> NDArray[np.bool_]:
        dx, dy = x[point] - x[anchor], y[point] - y[anchor]
        return (dx * dx + dy * dy) / np.square(frame[point] - frame[anchor], dtype=float) > limit**2

    def end_of(start: int, end: int) -> int:
        while end < size:
            fast = too_fast(start - 1, slice(end, end + 4 * (end - start)))
            if not fast.all():
                return end + int(fast.argmin())
            end += len(fast)
        return size

    starts = np.flatnonzero(too_fast(slice(-1), slice(1, None))) + 1
    ends, unended = starts + 1, np.arange(len(starts))
    for _ in range(_SHORT_JUMP):
        unended = unended[ends[unended] < size]
        unended = unended[too_fast(starts[unended] - 1, ends[unended])]
        ends[unended] += 1
        if not len(unended):
            break

    following, long = np.searchsorted(starts, ends, "right").tolist(), set(unended.tolist())
    real, jump = [], 0
    while jump < len(starts):
        real.append(jump)
        if jump in long:
            ends[jump] = end_of(int(starts[jump]), int(ends[jump]))
            following[jump] = int(starts.searchsorted(ends[jump], "right"))
        jump = following[jump]
    rejected = np.zeros(size, bool)
    rejected[positions_in(starts[real], ends[real])] = True
    return rejected
