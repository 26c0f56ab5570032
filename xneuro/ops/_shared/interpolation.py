"""Linear interpolation that gives the same bits however the samples are cut into blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Knots(NamedTuple):
    """Known rows of values, at increasing positions."""

    places: NDArray[np.int64]
    values: NDArray[Any]

    def pick(self, part: Any) -> "Knots":
        """Some of the knots, as a copy that does not keep the rest in memory."""
        return Knots(self.places[part].copy(), self.values[part].copy())


def join_knots(parts: Sequence[Knots]) -> Knots:
    """The knots of all parts, end to end."""
    places = np.concatenate([part.places for part in parts])
    values = np.concatenate([part.values for part in parts])
    return Knots(places, values)


def interpolate(knots: Knots, places: NDArray[np.int64]) -> NDArray[Any]:
    """The rows at `places`, on the line between two knots.

    Beyond the outer knots the line is level, and with no knots it is NaN. A row depends only on
    its two knots and its distances from them.
    """
    if not len(knots.places):
        return np.full((len(places), *knots.values.shape[1:]), np.nan)
    following = np.searchsorted(knots.places, places, "right")
    left = np.maximum(following - 1, 0)
    right = np.minimum(following, len(knots.places) - 1)
    start = knots.places[left]
    fraction = (places - start) / np.maximum(knots.places[right] - start, 1)

    dtype = np.result_type(knots.values, np.float64)
    low = knots.values.take(left, axis=0).astype(dtype)
    high = knots.values.take(right, axis=0).astype(dtype)
    fraction = fraction.reshape(-1, *[1] * (low.ndim - 1))
    with np.errstate(invalid="ignore"):
        return low + (high - low) * fraction
