"""Find time labels in an increasing clock, with the answers that a pandas index gives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock


def find_slice(clock: Clock, labels: slice) -> slice:
    """The positions of a slice of labels. Both ends are included."""
    backward = (labels.step or 1) < 0
    early, late = labels.start, labels.stop
    if backward:
        early, late = late, early

    low, high = 0, clock.size
    if early is not None:
        low = clock.search_one(_as_seconds(early), "left")
    if late is not None:
        high = clock.search_one(_as_seconds(late), "right")

    if low >= high:
        return slice(0, 0)
    if not backward:
        return slice(low, high, labels.step)
    # A stop of -1 would count from the end.
    stop = low - 1 if low else None
    return slice(high - 1, stop, labels.step)


def find_span(clock: Clock, other: Clock) -> slice:
    """The positions from the first time of `other` to its last."""
    first, last = other.times([0, other.size - 1])
    return find_slice(clock, slice(first, last))


def find_positions(
    clock: Clock, times: NDArray[np.float64], method: str | None = None, tolerance: Any = None
) -> NDArray[np.int64]:
    """The position of each time, or -1 if there is none. The options are those of `sel`."""
    if method is None and tolerance is not None:
        raise ValueError("tolerance needs a method: 'pad', 'backfill' or 'nearest'")
    if method in (None, "backfill", "bfill"):
        found = clock.searchsorted(times, "left")
    elif method in ("pad", "ffill"):
        found = clock.searchsorted(times, "right") - 1
    elif method == "nearest":
        after = np.minimum(clock.searchsorted(times, "left"), clock.size - 1)
        before_is_nearer = _distance(clock, after - 1, times) < _distance(clock, after, times)
        found = after - before_is_nearer
    else:
        raise ValueError(f"method must be 'pad', 'backfill' or 'nearest', not {method!r}")

    if method is None:
        tolerance = 0
    elif tolerance is None:
        tolerance = np.inf
    close_enough = _distance(clock, found, times) <= tolerance
    return np.where(close_enough, found, -1)


def find_neighbours(clock: Clock, times: NDArray[np.float64]) -> slice | NDArray[np.int64]:
    """Increasing positions that include the two samples on each side of every time."""
    after = clock.searchsorted(times.ravel())
    around = after[:, np.newaxis] + np.arange(-2, 2)
    positions = np.unique(np.clip(around, 0, clock.size - 1))
    if not len(positions):
        return slice(0, 2)
    start, stop = int(positions[0]), int(positions[-1]) + 1
    # A slice is cheaper to read, unless most of it is not wanted.
    if stop - start <= 2 * len(positions):
        return slice(start, stop)
    return positions


def _distance(
    clock: Clock, positions: NDArray[np.int64], times: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The seconds between each time and the sample at its position; NaN outside the clock."""
    inside = np.clip(positions, 0, clock.size - 1)
    seconds = np.abs(clock.times(inside) - times)
    return np.where(inside == positions, seconds, np.nan)


def _as_seconds(label: Any) -> float:
    """One end of a slice as a number."""
    if isinstance(label, float):
        return float(label)
    if np.ndim(label):
        raise ValueError(f"each end of a slice must be one number, not {label!r}")
    if np.asarray(label).dtype.kind in "Mm":
        raise TypeError(f"time is in seconds, so select with a number instead of {label!r}")
    return float(label)
