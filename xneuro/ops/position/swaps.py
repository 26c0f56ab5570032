"""Finding the frames in which the tracker took one LED for the other."""

import numpy as np
from numpy.typing import NDArray

from xneuro.ops._shared.tasks import Deferred
from xneuro.ops.position.passes import Frames, LedTotals, Passes

RULES = ("zero", "skip")

_MARGIN = 5
"""By how many pixels an LED must lie nearer to the other's last place than to its own."""


def undo_swaps(passes: Passes, names: list[str], rule: str) -> list[Deferred]:
    """Each block's `Frames` with the swaps undone.

    Every test is on the frames as recorded, so no block waits for another.
    """
    big = 0
    if names == ["small", "big"]:
        big = 1
    return [
        passes.call(_undo_in_block, block, previous, passes.totals, big, rule)
        for block, previous in zip(passes.frames.blocks, passes.previous, strict=True)
    ]


def _undo_in_block(
    frames: Frames, previous: Frames | None, totals: LedTotals, big: int, rule: str
) -> Frames:
    swapped = _find_swaps(frames, previous, totals, big, rule)
    xy = frames.xy
    if swapped.any():
        xy = np.where(swapped, xy[::-1], xy)
    return Frames(frames.numbers, xy, None, swapped)


def _find_swaps(
    frames: Frames, previous: Frames | None, totals: LedTotals, big: int, rule: str
) -> NDArray[np.bool_]:
    """Whether each frame is swapped. `big` is the big LED's index."""
    swapped = np.zeros(len(frames.numbers), bool)
    both_seen = totals.seen.tolist() == [True, True]
    if frames.pixels is None or not both_seen or not len(swapped):
        return swapped
    small = 1 - big
    if previous is None:
        previous = frames.last()  # It does not come just before the first frame, so it is not used.

    follows_a_frame = np.diff(frames.numbers, prepend=previous.numbers) == 1
    suspects = np.flatnonzero(_looks_small(frames.pixels[big], totals, big) & follows_a_frame)
    now = frames.xy[..., suspects]
    before = frames.xy[..., suspects - 1]
    before[..., suspects == 0] = previous.xy
    small_is_hidden = np.isnan(now[small, 0])
    if rule == "zero":
        now = np.nan_to_num(now)
        before = np.nan_to_num(before)

    def distance(led: int, earlier_led: int) -> NDArray[np.float64]:
        step = now[led] - before[earlier_led]
        return np.nan_to_num(np.sqrt(np.square(step).sum(axis=0)))

    def is_nearer_to(led: int, other: int) -> NDArray[np.bool_]:
        return distance(led, other) < distance(led, led) - _MARGIN

    swapped[suspects] = is_nearer_to(big, small) & (small_is_hidden | is_nearer_to(small, big))
    return swapped


def _looks_small(pixels: NDArray[np.float64], totals: LedTotals, big: int) -> NDArray[np.bool_]:
    """Whether each pixel count of the big LED is nearer to the small LED's, in deviations."""
    small = 1 - big
    with np.errstate(divide="ignore", invalid="ignore"):
        below_big = (totals.mean[big] - pixels) / totals.deviation[big]
        above_small = (pixels - totals.mean[small]) / totals.deviation[small]
    return np.asarray(below_big > above_small)
