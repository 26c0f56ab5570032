"""Fitting one clock to another."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.time.intervals import stated_intervals
from xneuro.ops.sync.clock_map import ClockMap, map_between_knots
from xneuro.ops.sync.following import Pairs, Step
from xneuro.ops.sync.pairing import pair_pulses
from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import MAD_TO_SD, Trains, after_pauses, nearest, usual_interval

_PAIRS_PER_PIECE = 20
_DEFAULT_TOLERANCE = 0.02

Knots = tuple[Floats, Floats]
"""The corners of a map: their source times and their target times."""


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
    themselves. A periodic train needs a burst that both saw, an `anchor` or an `offset`.

    Parameters
    ----------
    source_times, target_times
        Pulse times in seconds: arrays, results of `find_pulses`, or events datasets. Of events
        whose `value` alternates between 0 and 1, the rising edges are taken.
    method
        `"line"` is a least-squares line without the outliers. `"piecewise"` follows a clock that
        wanders or steps, with a knot every 20 pairs and on each side of a pause. `"two_point"`
        is zeeg's line through the anchor (or else the first pair) and the last pair.
    anchor
        One moment, such as one pulse, as `(source time, target time)` in seconds.
    offset
        Target time minus source time in seconds, at the first pulses that both saw. Like `anchor`,
        it must be right to half the interval between pulses.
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
        If the pairing is ambiguous, or a run of periodic pulses has no partners. A wrong pairing
        of periodic pulses has perfect residuals, so it is never guessed.

    Examples
    --------
    >>> import xneuro
    >>> clock_map = xneuro.fit_clock_map([0, 1, 2, 3], [10, 11, 12, 13], anchor=(0, 10))
    >>> float(clock_map.forward(2.5))
    12.5
    """
    if method not in ("line", "piecewise", "two_point"):
        raise ValueError(f"method must be 'line', 'piecewise' or 'two_point', not {method!r}")
    anchor = _check_hint(anchor, offset)
    source = times_of(source_times, "source")
    target = times_of(target_times, "target")
    if tolerance is None:
        interval = min(usual_interval(source), usual_interval(target))
        tolerance = min(_DEFAULT_TOLERANCE, interval / 10)
    if not (0 < tolerance < np.inf and 0 < max_drift < 1e6):
        raise ValueError("tolerance and max_drift must be positive, and max_drift under 1e6")

    recorded = None
    if isinstance(source_times, xr.DataArray | xr.Dataset):
        recorded = stated_intervals(source_times)
    trains = Trains(source, target, tolerance, max_drift / 1e6, recorded)
    pairs = pair_pulses(trains, anchor, offset)
    if method == "two_point":
        knots = _fit_two_points(pairs, from_seed=anchor is not None)
        if pairs.steps:
            _warn_of_departure(pairs.target - map_between_knots(pairs.source, *knots), method)
    else:
        pairs, knots = _fit_without_outliers(pairs, method, tolerance)
    return ClockMap(
        *knots,
        source_times=pairs.source,
        target_times=pairs.target,
        method=method,
        unmatched_source=len(source) - len(pairs.source),
        unmatched_target=len(target) - len(pairs.target),
        source_start_time=getattr(source_times, "attrs", {}).get("start_time"),
        target_start_time=getattr(target_times, "attrs", {}).get("start_time"),
    )


def _check_hint(anchor: Any, offset: float | None) -> tuple[float, float] | None:
    """Refuse an impossible anchor or offset, and return the anchor as two floats."""
    if anchor is not None and offset is not None:
        raise ValueError("Give anchor or offset, not both.")
    if offset is not None and not np.isfinite(offset):
        raise ValueError(f"offset cannot be {offset}. Give a finite number of seconds.")
    if anchor is None:
        return None
    if np.shape(anchor) != (2,) or not np.all(np.isfinite(np.asarray(anchor, float))):
        raise ValueError(f"anchor must be (source time, target time), not {anchor!r}")
    return float(anchor[0]), float(anchor[1])


def times_of(pulses: Any, side: str) -> Floats:
    """The distinct times, in order, of an array of seconds or of events. `side` names them."""
    if isinstance(pulses, xr.DataTree):
        pulses = pulses.to_dataset()
    if isinstance(pulses, xr.Dataset):
        pulses = _event_times(pulses, side)
    times = np.asarray(pulses)
    if times.ndim != 1 or times.dtype.kind not in "fiu" or not np.all(np.isfinite(times)):
        raise ValueError(f"The {side} times must be finite seconds, along one dimension.")
    times = np.unique(times.astype(np.float64))
    if len(times) < 2:
        raise ValueError(f"A fit needs two pulses or more, but the {side} has {len(times)}.")
    return times


def _event_times(events: xr.Dataset, side: str) -> Floats:
    """The times of all events, or only of the rising edges if their values alternate."""
    if "time" not in events.variables or "time" in events.dims:
        raise ValueError(
            f"The {side} is not a dataset of events. To get a signal's pulses, use find_pulses."
        )
    times = events["time"].to_numpy()
    if "value" not in events:
        return times
    values = events["value"].to_numpy()
    is_binary = set(values.tolist()) == {0, 1}
    if is_binary and np.mean(np.diff(values) != 0) > 0.9:
        return times[values == 1]
    return times


def _fit_two_points(pairs: Pairs, *, from_seed: bool) -> Knots:
    """The line through the last pair, and the first pair or the one at the seed."""
    last = len(pairs.source) - 1
    base = 0
    if from_seed:
        base = int(nearest(pairs.source, pairs.seed.source))
    if base == last:
        base = 0
    return pairs.source[[base, last]], pairs.target[[base, last]]


def _fit_without_outliers(pairs: Pairs, method: str, tolerance: float) -> tuple[Pairs, Knots]:
    """Fit, drop the outliers and fit again until nothing changes. Return the pairs that stay."""
    source, target = pairs.source, pairs.target
    if method == "line":
        errors = _errors_from_median_line(source, target)
    else:
        errors = target - map_between_knots(source, *_fit_pieces(source, target, pairs.steps))

    is_kept = np.zeros(len(source), bool)
    for _ in range(10):
        noise = MAD_TO_SD * np.median(np.abs(errors))
        is_close = np.abs(errors) <= max(4 * noise, tolerance / 10)
        if np.array_equal(is_close, is_kept):
            break
        is_kept = is_close
        if method == "line":
            knots = _fit_line(source[is_kept], target[is_kept])
        else:
            knots = _fit_pieces(source[is_kept], target[is_kept], pairs.steps)
        errors = target - map_between_knots(source, *knots)

    if _has_departure(errors, tolerance):
        _warn_of_departure(errors, method)
    return pairs._replace(source=source[is_kept], target=target[is_kept]), knots


def _errors_from_median_line(source: Floats, target: Floats) -> Floats:
    """Residuals of a line of medians. Outliers at one end would tilt a least-squares line."""
    half = len(source) // 2
    slopes = (target[-half:] - target[:half]) / (source[-half:] - source[:half])
    errors = (target - target[0]) - np.median(slopes) * (source - source[0])
    return errors - np.median(errors)


def _has_departure(errors: Floats, tolerance: float) -> bool:
    """Whether the clocks leave the fit for a stretch. A lone outlier is just a spurious pulse."""
    if len(errors) < 8:
        return False
    slightly_off = np.convolve(np.abs(errors) > tolerance / 2, np.ones(8), "valid")
    far_off = np.convolve(np.abs(errors) > 2 * tolerance, np.ones(3), "valid")
    return bool(slightly_off.max() >= 7 or far_off.max() == 3)


def _warn_of_departure(errors: Floats, method: str) -> None:
    """Say how far the clocks leave the fit, and what to do about it."""
    advice = "Use the piecewise fit, which follows that."
    if method == "piecewise":
        advice = "Plot the clock map to see where."
    largest = np.abs(errors).max() * 1000
    warn(f"The clocks depart from the fit by up to {largest:.0f} ms for a stretch. {advice}")


def _fit_line(source: Floats, target: Floats) -> Knots:
    """A least-squares line. Only differences are fitted, so Unix times lose no precision."""
    lags = source - source.mean()
    gains = (target - target[0]) - (source - source[0])
    # A gain is how far the target's clock has run ahead since the first pair.
    end_gains = gains.mean() + lags[[0, -1]] * (lags @ gains) / (lags @ lags)
    ends = source[[0, -1]]
    return ends, target[0] + (ends - source[0] + end_gains)


def _fit_pieces(source: Floats, target: Floats, steps: list[Step]) -> Knots:
    """A least-squares broken line, with a knot on each side of every pause and step."""
    from scipy.interpolate import make_lsq_spline

    after_steps = np.searchsorted(source, [step.after for step in steps])
    breaks = np.union1d(after_pauses(source, usual_interval(source)), after_steps)
    places = []
    for part in np.split(np.arange(len(source)), breaks):
        if len(part):
            pieces = max(round(len(part) / _PAIRS_PER_PIECE), 1)
            places.append(np.linspace(part[0], part[-1], pieces + 1).round())
    knot_places = np.unique(np.concatenate(places)).astype(np.intp)
    knots = source[knot_places]

    knot_lags = knots - source[0]
    lags = source - source[0]
    gains = (target - target[0]) - lags
    # A spline of degree 1 needs its first and last knot twice.
    spline_knots = np.r_[0, knot_lags, knot_lags[-1]]
    spline = make_lsq_spline(lags, gains, spline_knots, k=1)
    return knots, target[0] + (knot_lags + spline(knot_lags))
