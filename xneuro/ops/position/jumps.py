"""Frames in which an LED seems to move faster than the animal can: reflections, mostly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.ops.interpolation import Knots
from xneuro.ops.position.tracking import Census, Frames
from xneuro.ops.tasks import Later, Rows, Tasks, positions_in

_SHORT_JUMP = 32
"""Jumps of up to this many frames are followed all at once, and longer ones one by one."""


class Track(NamedTuple):
    """One LED in one block, after the filter."""

    good: Knots
    jumpy: NDArray[np.bool_]


def find_jumps(
    tasks: Tasks, frames: Rows, swaps: Sequence[Later], census: Later, led: int, limit: float
) -> list[Later]:
    """A `Track` for each block. `limit` is in pixels per frame.

    Each point is judged against the last good one, which may lie any number of blocks back.
    """
    tracks: list[Later] = []
    anchor = None
    for block, swapped in zip(frames.blocks, swaps, strict=True):
        if tracks:
            anchor = tasks.call(_anchor, tracks[-1], anchor)
        tracks.append(tasks.call(_track, block, swapped, census, led, anchor, limit))
    return tracks


def jumpy_masks(tasks: Tasks, tracks: Sequence[Sequence[Later]]) -> list[Later]:
    """For each block a (time, led) mask, from each LED's tracks."""
    return [tasks.call(_mask, list(block)) for block in zip(*tracks, strict=True)]


def jumpy_percent(tasks: Tasks, masks: Sequence[Later], census: Later, size: int) -> Later:
    """The share of frames that were rejected, of the last LED that was seen."""
    return tasks.call(_percent, [tasks.call(np.sum, mask, 0) for mask in masks], census, size)


def _mask(tracks: Sequence[Track]) -> NDArray[np.bool_]:
    return np.column_stack([track.jumpy for track in tracks])


def _percent(counts: Sequence[NDArray[np.int64]], census: Census, size: int) -> NDArray[np.float64]:
    seen = np.sum(counts, axis=0)[census.seen]
    return np.array(100 * seen[-1] / size if len(seen) else np.nan)


def _anchor(track: Track, earlier: Knots | None) -> Knots | None:
    return track.good.pick(slice(-1, None)) if len(track.good.places) else earlier


def _track(
    frames: Frames,
    swapped: NDArray[np.bool_] | None,
    census: Census,
    led: int,
    anchor: Knots | None,
    limit: float,
) -> Track:
    xy = frames.xy[led]
    if swapped is not None and swapped.any():
        xy = np.where(swapped, frames.xy[1 - led], xy)
    tracked = np.flatnonzero(~np.isnan(xy[0]) & census.seen[led])
    points = [frames.numbers[tracked], xy[0][tracked], xy[1][tracked]]
    if anchor is not None:
        known = (anchor.places, *anchor.values.T)
        points = [np.concatenate(pair) for pair in zip(known, points, strict=True)]
    rejected = _rejected(points, limit)[len(points[0]) - len(tracked) :]
    jumpy = np.zeros(xy.shape[1], bool)
    jumpy[tracked[rejected]] = True
    good = tracked[~rejected]
    return Track(Knots(frames.numbers[good], xy.take(good, axis=1).T), jumpy)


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
