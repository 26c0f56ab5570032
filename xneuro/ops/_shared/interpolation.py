"""Linear interpolation that gives the same bits however the samples are cut into blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Knots(NamedTuple):
    """Known rows, at rising whole-numbered places."""

    places: NDArray[np.int64]
    values: NDArray[Any]

    def pick(self, part: Any) -> "Knots":
        """Some of the knots, as a copy that does not keep the rest in memory."""
        return Knots(self.places[part].copy(), self.values[part].copy())


def joined(parts: Sequence[Knots]) -> Knots:
    return Knots(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def interpolate(knots: Knots, places: NDArray[np.int64]) -> NDArray[Any]:
    """The rows at `places`: on the line between two knots, level beyond the last, NaN with none.

    A row depends only on its two knots and its distances from them.
    """
    if not len(knots.places):
        return np.full((len(places), *knots.values.shape[1:]), np.nan)
    following = np.searchsorted(knots.places, places, "right")
    left, right = np.maximum(following - 1, 0), np.minimum(following, len(knots.places) - 1)
    start = knots.places[left]
    share = (places - start) / np.maximum(knots.places[right] - start, 1)
    low, high = (
        knots.values.take(side, axis=0).astype(np.result_type(knots.values, np.float64))
        for side in (left, right)
    )
    with np.errstate(invalid="ignore"):
        return low + (high - low) * share.reshape(-1, *[1] * (low.ndim - 1))
