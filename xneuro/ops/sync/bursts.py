"""Telling bursts from artefacts, among the tall peaks that lie off the period of a train."""

import numpy as np

from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import distance

_LARGEST_BURST = 12


def select_bursts(peaks: Floats, train: Floats, period: float, precision: float) -> Floats:
    """The `peaks` that belong to a burst.

    A burst is two or more peaks where the periodic `train` starts or restarts. Elsewhere, it is a
    group of peaks that is evenly spaced, or is spaced like the burst that opens the train. Two
    intervals count as equal if they differ by less than `precision` seconds.
    """
    if len(peaks) < 2 or not len(train):
        return np.empty(0)
    opening = _burst_before(train[0], peaks, period)
    bursts = [opening]
    for time in _restarts(train, period, precision):
        bursts.append(_burst_before(time, peaks, period))

    opening_intervals = np.sort(np.diff(opening))
    group_starts = np.flatnonzero(np.diff(peaks) > 0.75 * period) + 1
    for group in np.split(peaks, group_starts):
        intervals = np.diff(group)
        if not 2 <= len(group) <= _LARGEST_BURST:
            continue
        is_even = len(group) > 2 and np.ptp(intervals) < precision
        is_like_opening = (
            len(opening) > 1 and distance(opening_intervals, intervals).min() < precision
        )
        if is_even or is_like_opening:
            bursts.append(group)
    return np.unique(np.concatenate(bursts))


def _burst_before(first_pulse: float, peaks: Floats, period: float) -> Floats:
    """The peaks that lead up to the first pulse of a train, if there are two or more."""
    near = peaks[(peaks > first_pulse - 5 * period) & (peaks < first_pulse + period)]
    if len(near) < 2:
        return np.empty(0)
    return near


def _restarts(train: Floats, period: float, precision: float) -> Floats:
    """The pulses that are out of phase with the pulse before them."""
    intervals = np.diff(train)
    phase_errors = np.abs(intervals - period * np.rint(intervals / period))
    # The period is not exact, so the error grows over a pause.
    allowed = 2 * precision + 5e-4 * intervals
    return train[1:][phase_errors > allowed]
