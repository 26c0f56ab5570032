"""A clock recovered from plain time labels."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.clock import GAP_PERIODS, Clock


def infer_clock(times: ArrayLike, rate: float | None = None) -> Clock:
    """The clock that gives `times`, to rounding.

    `rate` is a hint, used only as far as the labels bear it out. Labels with jitter come back as
    many short runs of their mean rate.
    """
    labels = np.asarray(times)
    if labels.dtype.kind not in "fiu":
        raise TypeError(f"time must be in seconds, not of type {labels.dtype}")
    times = labels.astype(np.float64, copy=False)
    if not np.all(np.isfinite(times)):
        raise ValueError("time holds NaN or infinity")
    steps = np.diff(times)
    if not np.any(steps > 0):
        return Clock.regular(rate or 1.0, np.ones(len(times), np.int64), origin=times)
    noise = 4 * float(np.spacing(np.abs(times).max()))
    rate = _rate_of(steps, rate, noise)

    ticks = np.rint(times * rate)
    if np.abs(ticks).max() < 2**53 and np.array_equal(ticks / rate, times):
        heads = np.flatnonzero(np.r_[True, np.diff(ticks) != 1])
        return Clock.regular(rate, np.diff(heads, append=len(times)), first=ticks[heads])
    heads = np.flatnonzero(np.r_[True, np.abs(steps - 1 / rate) > noise + 1e-12 / rate])
    return Clock.regular(rate, np.diff(heads, append=len(times)), origin=times[heads])


def _rate_of(steps: NDArray[np.float64], hint: float | None, noise: float) -> float:
    forward = steps[steps > 0]
    period = _low_median(forward)
    # Where most steps are gaps, the period is among the short ones.
    while len(shorter := forward[forward < period / 1.75]) > len(forward) / 8:
        period = _low_median(shorter)
    if hint and hint > 0 and abs(forward.min() * hint - 1) < 1e-6:
        period = float(forward.min())

    # Labels may be rounded or jittered, so only the mean step tells the rate.
    regular = (steps >= 0) & (steps <= period * GAP_PERIODS)
    noise = max(noise, float(np.ptp(steps[regular])))
    span = float(steps[regular].sum())
    rate = np.count_nonzero(regular) / span
    # Errors within a stretch cancel, so only the two ends of each stretch count.
    slack = noise * np.count_nonzero(np.diff(regular, prepend=False) & regular) / span

    candidates = [hint / max(round(hint / rate), 1)] if hint and hint > 0 else []
    candidates += [float(f"{rate:.{digits}g}") for digits in range(1, 13)]
    return next((c for c in candidates if abs(c / rate - 1) <= min(slack, 1e-3)), rate)


def _low_median(values: NDArray[np.float64]) -> float:
    return float(np.quantile(values, 0.5, method="lower"))
