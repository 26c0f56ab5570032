"""Frames in which the tracker took one LED for the other."""

import numpy as np
from numpy.typing import NDArray

from xneuro.ops._shared.tasks import Later
from xneuro.ops.position.tracking import Census, Frames, Survey

RULES = ("zero", "skip")

_MARGIN = 5
"""By how many pixels an LED must lie nearer to the other's last place than to its own."""


def find_swaps(survey: Survey, names: list[str], rule: str) -> list[Later]:
    """Each block's `Frames` with the swaps undone.

    Every test is on the frames as recorded, so no block waits for another.
    """
    big = int(names == ["small", "big"])
    return [
        survey.call(_unswapped, block, last, survey.census, big, rule)
        for block, last in zip(survey.frames.blocks, survey.previous, strict=True)
    ]


def _unswapped(frames: Frames, last: Frames | None, census: Census, big: int, rule: str) -> Frames:
    swapped = _swapped(frames, last, census, big, rule)
    xy = np.where(swapped, frames.xy[::-1], frames.xy) if swapped.any() else frames.xy
    return Frames(frames.numbers, xy, None, swapped)


def _swapped(
    frames: Frames, last: Frames | None, census: Census, big: int, rule: str
) -> NDArray[np.bool_]:
    swapped = np.zeros(len(frames.numbers), bool)
    if frames.pixels is None or census.seen.tolist() != [True, True] or not len(swapped):
        return swapped
    small, count = 1 - big, frames.pixels[big]
    with np.errstate(divide="ignore", invalid="ignore"):
        shrunk = (census.mean[big] - count) / census.deviation[big] > (
            count - census.mean[small]
        ) / census.deviation[small]
    last = last or frames.last()
    follows = np.diff(frames.numbers, prepend=last.numbers) == 1
    suspects = np.flatnonzero(shrunk & follows)
    now, before = frames.xy[..., suspects], frames.xy[..., suspects - 1]
    before[..., suspects == 0] = last.xy
    hidden = np.isnan(now[small, 0])
    if rule == "zero":
        now, before = np.nan_to_num(now), np.nan_to_num(before)

    def distance(led: int, earlier: int) -> NDArray[np.float64]:
        return np.nan_to_num(np.sqrt(np.square(now[led] - before[earlier]).sum(axis=0)))

    def crossed(led: int, other: int) -> NDArray[np.bool_]:
        return distance(led, other) < distance(led, led) - _MARGIN

    swapped[suspects] = crossed(big, small) & (hidden | crossed(small, big))
    return swapped
