"""Fitting one clock to another."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.ops.sync.clock_map import ClockMap, interpolate
from xneuro.ops.sync.pairing import pair_pulses
from xneuro.ops.sync.seeding import Trains, nearest
from xneuro.ops.sync.trace import Floats

_PAIRS_PER_PIECE = 20

Knots = tuple[Floats, Floats]


def fit_clock_map(
    source_times: Any,
    target_times: Any,
    method: Literal["line", "piecewise", "two_point"] = "line",
    *,
    anchor: tuple[float, float] | None = None,
    offset: float | None = None,
    tolerance: float | None = None,
    max_drift: float = 1000.0,
) -> ClockMap:
    """Pair the pulses that two devices saw, and fit the map from one's time to the other's.

    Either train may miss pulses, hold spurious ones, and pause. Random intervals match by
    themselves. A periodic train needs an opening burst that both saw, an `anchor` or an `offset`.

    Parameters
    ----------
    source_times, target_times
        Pulse times in seconds: arrays, results of `find_pulses`, or events datasets. Of events
        whose `value` alternates between 0 and 1, the rises are taken.
    method
        `"line"` is a least-squares line without the outliers. `"piecewise"` follows a clock that
        wanders or steps, with a knot every 20 pairs and on each side of a pause. `"two_point"`
        is zeeg's line through the anchor (or else the first pair) and the last pair.
    anchor
        One moment, such as one pulse, as `(source time, target time)`.
    offset
        Target time minus source time, at the first pulses that both saw. Like `anchor`, it must
        be right to half the interval between pulses.
    tolerance
        The seconds by which one pulse's two times may disagree. The default is 0.02, or a tenth
        of the usual interval if that is less.
    max_drift
        The most that the clocks' rates are expected to differ, in parts per million.

    Returns
    -------
    ClockMap
        Its `source_start_time` and `target_start_time` are the inputs' `start_time` attributes.

    Raises
    ------
    ValueError
        If the pairing is ambiguous. A wrong pairing of periodic pulses has perfect residuals, so
        it is never guessed.
    """
    if method not in ("line", "piecewise", "two_point"):
        raise ValueError(f"method must be 'line', 'piecewise' or 'two_point', not {method!r}")
    if anchor is not None and offset is not None:
        raise ValueError("give anchor or offset, not both")
    if anchor is not None:
        if np.shape(anchor) != (2,) or not np.all(np.isfinite(np.asarray(anchor, float))):
            raise ValueError(f"anchor must be (source time, target time), not {anchor!r}")
        anchor = float(anchor[0]), float(anchor[1])
    if offset is not None and not np.isfinite(offset):
        raise ValueError(f"offset cannot be {offset}")
    source, target = times_of(source_times, "source"), times_of(target_times, "target")
    if tolerance is None:
        tolerance = min(0.02, min(float(np.median(np.diff(t))) for t in (source, target)) / 10)
    if not (0 < tolerance < np.inf and 0 < max_drift < 1e6):
        raise ValueError("tolerance and max_drift must be positive, and max_drift under 1e6")

    x, y, seed = pair_pulses(Trains(source, target, tolerance, max_drift / 1e6), anchor, offset)
    if method == "two_point":
        base = int(nearest(x, np.asarray(seed.source))) if anchor else 0
        ends = [base, len(x) - 1 if base < len(x) - 1 else 0]
        knots = np.sort(x[ends]), np.sort(y[ends])
    else:
        x, y, knots = _without_outliers(x, y, _line if method == "line" else _pieces, tolerance)
    starts = (getattr(t, "attrs", {}).get("start_time") for t in (source_times, target_times))
    return ClockMap(*knots, x, y, method, len(source) - len(x), len(target) - len(y), *starts)


def times_of(pulses: Any, side: str) -> Floats:
    """The distinct times, in order, of whatever stands for a train of pulses."""
    if isinstance(pulses, xr.DataTree):
        pulses = pulses.to_dataset()
    if isinstance(pulses, xr.Dataset):
        if "time" not in pulses.variables or "time" in pulses.dims:
            raise ValueError(f"the {side} is not events; find_pulses gives a signal's pulses")
        values = pulses["value"].values if "value" in pulses else np.empty(0)
        level = set(values.tolist()) == {0, 1} and np.mean(np.diff(values) != 0) > 0.9
        pulses = pulses["time"].values[values == 1] if level else pulses["time"].values
    times = np.asarray(pulses)
    if times.ndim != 1 or times.dtype.kind not in "fiu" or not np.all(np.isfinite(times)):
        raise ValueError(f"the {side} times must be finite seconds, along one dimension")
    times = np.unique(times.astype(np.float64))
    if len(times) < 2:
        raise ValueError(f"a fit needs two pulses or more, and the {side} has {len(times)}")
    return times


def _without_outliers(
    x: Floats, y: Floats, fit: Callable[[Floats, Floats], Knots], tolerance: float
) -> tuple[Floats, Floats, Knots]:
    # Medians start the search, since a stretch of outliers at one end tilts a least-squares line.
    half = len(x) // 2
    slope = np.median((y[-half:] - y[:half]) / (x[-half:] - x[:half]))
    errors = (y - y[0]) - slope * (x - x[0])
    errors = errors - np.median(errors) if fit is _line else y - interpolate(x, *fit(x, y))
    kept = np.zeros(len(x), bool)
    for _ in range(10):
        close = np.abs(errors) <= max(4 * 1.4826 * np.median(np.abs(errors)), tolerance / 10)
        if np.array_equal(close, kept):
            break
        kept = close
        knots = fit(x[kept], y[kept])
        errors = y - interpolate(x, *knots)
    # A lone outlier is a spurious pulse, but a row of them is the clock leaving the fit.
    astray = np.abs(errors) > tolerance / 2
    if len(x) >= 8 and np.convolve(astray, np.ones(8), "valid").max() >= 7:
        warn(
            f"the clocks depart from the fit by up to {np.abs(errors).max() * 1000:.0f} ms for a "
            f"stretch{'; the piecewise fit follows that' if fit is _line else ''}"
        )
    return x[kept], y[kept], knots


def _line(x: Floats, y: Floats) -> Knots:
    lags, gains = x - x.mean(), (y - y[0]) - (x - x[0])
    fitted = gains.mean() + lags[[0, -1]] * (lags @ gains) / (lags @ lags)
    return x[[0, -1]], y[0] + (x[[0, -1]] - x[0] + fitted)


def _pieces(x: Floats, y: Floats) -> Knots:
    from scipy.interpolate import make_lsq_spline

    intervals = np.diff(x)
    pauses = np.flatnonzero(intervals > 8 * np.median(intervals)) + 1
    places = [
        np.linspace(part[0], part[-1], max(round(len(part) / _PAIRS_PER_PIECE), 1) + 1).round()
        for part in np.split(np.arange(len(x)), pauses)
    ]
    knots = x[np.unique(np.concatenate(places)).astype(np.intp)]
    lags = knots - x[0]
    spline = make_lsq_spline(x - x[0], (y - y[0]) - (x - x[0]), np.r_[0, lags, lags[-1]], k=1)
    return knots, y[0] + (lags + spline(lags))
