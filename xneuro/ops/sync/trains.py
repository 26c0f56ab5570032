"""Two trains of pulse times, and the searches in them that pairing needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.intervals import Intervals
from xneuro.core.time.masks import true_runs
from xneuro.ops.sync.trace import Floats, Positions

MAD_TO_SD = 1.4826
"""A median absolute deviation times this is the standard deviation of normal noise."""

_PAUSE_INTERVALS = 8
"""A train has paused when it has no pulse for this many of its usual intervals."""


class Seed(NamedTuple):
    """The two times of one pulse. All other pairs are found from it."""

    source: float
    target: float


@dataclass(frozen=True)
class Trains:
    """The pulse times of two devices, and how far their clocks may disagree."""

    source: Floats
    target: Floats
    tolerance: float
    """The seconds by which the two times of one pulse may differ."""
    drift: float
    """The greatest difference between the clocks' rates, as a fraction."""
    source_recorded: Intervals | None = None
    """When the source was recording, if that is known."""

    def swapped(self) -> "Trains":
        """The same trains, with the target as the source."""
        return Trains(self.target, self.source, self.tolerance, self.drift)

    def reversed(self) -> "Trains":
        """The same trains with time negated, so that a forward search runs backward."""
        return Trains(-self.source[::-1], -self.target[::-1], self.tolerance, self.drift)

    def period(self) -> float | None:
        """The period of the pulses, or None if their intervals are irregular."""
        return period_of(self.target) or period_of(self.source)


def nearest(times: Floats, wanted: Floats | float) -> Positions:
    """The position in increasing `times` of the one closest to each of `wanted`."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    before_is_closer = np.abs(times[before] - wanted) <= np.abs(times[after] - wanted)
    return np.where(before_is_closer, before, after)


def distance(times: Floats, wanted: Floats | float) -> Floats:
    """The seconds from each of `wanted` to the closest of increasing `times`."""
    return np.abs(times[nearest(times, wanted)] - wanted)


def usual_interval(times: Floats) -> float:
    """The median of the seconds between successive pulses."""
    return float(np.median(np.diff(times)))


def after_pauses(times: Floats, interval: float) -> Positions:
    """The position of each pulse that follows a pause, in a train with that usual interval."""
    return np.flatnonzero(np.diff(times) > _PAUSE_INTERVALS * interval) + 1


def true_slices(mask: NDArray[np.bool_]) -> list[slice]:
    """A slice for each run of True."""
    return [slice(start, stop) for start, stop in true_runs(mask).tolist()]


def period_of(times: Floats) -> float | None:
    """The period of a train, if most intervals are that or a small multiple of it."""
    intervals = np.sort(np.diff(times))
    # For each interval, the number of intervals that are up to 1% longer.
    similar = np.searchsorted(intervals, intervals * 1.01) - np.arange(len(intervals))
    commonest = int(np.argmax(similar))
    if similar[commonest] < 2:
        return None
    period = float(intervals[commonest + similar[commonest] // 2])
    multiples = intervals / period
    is_whole = np.abs(multiples - np.rint(multiples)) < 0.01
    is_small = (multiples > 0.5) & (multiples < 4.5)
    if np.mean(is_whole & is_small) < 0.5:
        return None
    return period


class Votes(NamedTuple):
    """Shifts in seconds, and how many pulses each of them puts on a target pulse."""

    shifts: Floats
    counts: Positions

    def winner(self) -> tuple[float, int]:
        """The shift with most votes, and its count. The smallest shift wins a tie."""
        if not len(self.shifts):
            return 0.0, 0
        best = np.lexsort((np.abs(self.shifts), -self.counts))[0]
        return float(self.shifts[best]), int(self.counts[best])


def vote_on_shifts(trains: Trains, expected: Floats, reach: float) -> Votes:
    """Try each shift of up to `reach` seconds that puts an `expected` time on a target pulse."""
    starts = np.searchsorted(trains.target, expected - reach)
    stops = np.searchsorted(trains.target, expected + reach)
    shifts_by_pulse = [
        trains.target[start:stop] - time
        for start, stop, time in zip(starts, stops, expected, strict=True)
    ]
    shifts = np.sort(np.concatenate(shifts_by_pulse))
    first = np.searchsorted(shifts, shifts - trains.tolerance)
    stop = np.searchsorted(shifts, shifts + trains.tolerance)
    medians = shifts[(first + stop - 1) // 2]
    return Votes(medians, stop - first)
