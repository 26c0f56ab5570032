"""A clock recovered from plain time labels."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.time.clock import GAP_PERIODS, Clock


def infer_clock(times: ArrayLike, rate: float | None = None) -> Clock:
    """The clock that gives `times`, to rounding.

    `rate` is a hint, used only if the labels agree with it. Labels with jitter come back as
    many short runs of their mean rate.
    """
    labels = np.asarray(times)
    if labels.dtype.kind not in "fiu":
        raise TypeError(f"time must be in seconds, not of type {labels.dtype}")
    times = labels.astype(np.float64, copy=False)
    if not np.all(np.isfinite(times)):
        raise ValueError("time holds NaN or infinity. Select the samples whose times are finite")
    steps = np.diff(times)
    if not np.any(steps > 0):
        return Clock.regular(rate or 1.0, np.ones(len(times), np.int64), origin=times)
    noise = 4 * float(np.spacing(np.abs(times).max()))
    rate = _estimate_rate(steps, rate, noise)

    ticks = np.rint(times * rate)
    on_one_grid = np.abs(ticks).max() < 2**53 and np.array_equal(ticks / rate, times)
    if on_one_grid:
        starts, sizes = _split_into_runs(np.diff(ticks) != 1)
        return Clock.regular(rate, sizes, first=ticks[starts])
    allowed_error = noise + 1e-12 / rate
    starts, sizes = _split_into_runs(np.abs(steps - 1 / rate) > allowed_error)
    return Clock.regular(rate, sizes, origin=times[starts])


def _split_into_runs(breaks: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The start and size of each run. `breaks` marks the steps that begin a new run."""
    starts = np.flatnonzero(np.r_[True, breaks])
    return starts, np.diff(starts, append=len(breaks) + 1)


def _estimate_rate(steps: NDArray[np.float64], hint: float | None, noise: float) -> float:
    """The simplest sampling rate that agrees with the steps between labels, given their noise."""
    if hint is not None and not hint > 0:
        hint = None
    period = _typical_period(steps[steps > 0], hint)

    # Labels may be rounded or jittered, so only the mean step tells the rate.
    regular = (steps >= 0) & (steps <= period * GAP_PERIODS)
    noise = max(noise, float(np.ptp(steps[regular])))
    span = float(steps[regular].sum())
    mean_rate = float(np.count_nonzero(regular) / span)

    # Errors within a stretch cancel, so only the two ends of each stretch count.
    stretches = np.count_nonzero(np.diff(regular, prepend=False) & regular)
    tolerance = min(noise * stretches / span, 1e-3)

    candidates = [float(f"{mean_rate:.{digits}g}") for digits in range(1, 13)]
    if hint is not None:
        stride = max(round(hint / mean_rate), 1)
        candidates.insert(0, hint / stride)
    for candidate in candidates:
        if abs(candidate / mean_rate - 1) <= tolerance:
            return candidate
    return mean_rate


def _typical_period(steps: NDArray[np.float64], hint: float | None) -> float:
    """The step between neighbouring samples, among positive steps that may include gaps."""
    shortest = float(steps.min())
    if hint is not None and abs(shortest * hint - 1) < 1e-6:
        return shortest
    period = _low_median(steps)
    # Where most steps are gaps, the period is among the short ones.
    while True:
        shorter = steps[steps < period / 1.75]
        if len(shorter) <= len(steps) / 8:
            return period
        period = _low_median(shorter)


def _low_median(values: NDArray[np.float64]) -> float:
    """The median, or the lower of the two middle values."""
    return float(np.quantile(values, 0.5, method="lower"))
