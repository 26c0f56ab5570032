"""The comb method: a periodic train of pulses that are little taller than the interference.

No single pulse has to stand out. The period comes from the autocorrelation of some windows. In
each window, a comb with teeth one period apart is then slid to where it gathers the highest score.
If that beats chance, the peak at each tooth is a pulse. Tall peaks between the teeth are kept if
they form a burst.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from xneuro.core.errors import warn
from xneuro.ops.sync.bursts import select_bursts
from xneuro.ops.sync.scoring import (
    cover_with_windows,
    excess_over_interference,
    highest_near,
    places_around,
    score_window,
)
from xneuro.ops.sync.trace import Floats, Positions, Trace
from xneuro.ops.sync.trains import distance

_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.1, 10.0
_WINDOW_PERIODS = 24
_OVERLAP_PERIODS = 7
"""More than a burst and the few teeth that one window cannot tell from noise."""
_SAMPLED_WINDOWS = 24
_FALSE_ALARM = 1e-3
"""A window has pulses only if chance would give as good a comb less often than this."""
_FALSE_TRAIN = 1e-8
"""The period was chosen to suit these very samples, so one window must be far beyond chance."""


class _Peaks(NamedTuple):
    """What one window holds, as places in its score."""

    pulses: Positions
    tall_pulses: Positions
    """The pulses that the interference could not have made."""
    between_teeth: Positions
    """Equally tall peaks that are off the period."""
    chance: float
    """How often chance would give as good a comb."""


def comb_pulses(trace: Trace, period: float | None, width: float) -> Floats:
    """The centres of the pulses of a periodic train, and of its bursts, in seconds."""
    rate = trace.clock.rate
    span = max(round(width * rate), 1)
    if period is not None and period * rate < 10 * span:
        raise ValueError(
            f"A period of {period} s is too short for pulses of {span / rate:g} s. Give a smaller "
            "width=, or use method='threshold'."
        )
    found = _find_period_and_sign(trace, period, span)
    if found is None:
        return np.empty(0)
    period_samples, sign = found

    pulses, tall_pulses, between_teeth, top_widths = [], [], [], []
    least_chance = 1.0
    length, overlap = _WINDOW_PERIODS * period_samples, _OVERLAP_PERIODS * period_samples
    for start, stop in cover_with_windows(trace, length, overlap):
        score, times = score_window(trace, start, stop, span)
        if len(score) < 2 * period_samples:
            continue
        score = sign * score
        teeth = _place_teeth(score, period_samples, span)
        top_width = _top_width(score, teeth, span)
        top_widths.append(top_width)
        peaks = _find_peaks(score, teeth, period_samples, span)
        if peaks is None:
            continue
        least_chance = min(least_chance, peaks.chance)
        pulses.append(_peak_times(score, times, peaks.pulses, top_width, span))
        tall_pulses.append(_peak_times(score, times, peaks.tall_pulses, top_width, span))
        between_teeth.append(_peak_times(score, times, peaks.between_teeth, top_width, span))

    _warn_if_too_wide(top_widths, span, width)
    if least_chance >= _FALSE_TRAIN:
        return np.empty(0)
    same_peak = 4 * span / rate
    bursts = select_bursts(
        peaks=_join_windows(between_teeth, same_peak),
        train=_join_windows(tall_pulses, same_peak),
        period=period_samples / rate,
        precision=1.5 * span / rate,
    )
    train = _join_windows(pulses, same_peak)
    return np.sort(np.r_[train, _drop_repeats(bursts, train, same_peak)])


def _join_windows(times_by_window: list[Floats], same_peak: float) -> Floats:
    """Join the times of all windows in order. A peak that two windows found is kept once."""
    parts: list[Floats] = [np.empty(0)]
    for times in times_by_window:
        earlier = np.sort(np.concatenate(parts[-2:]))
        parts.append(_drop_repeats(times, earlier, same_peak))
    return np.sort(np.concatenate(parts))


def _drop_repeats(times: Floats, known: Floats, same_peak: float) -> Floats:
    """The `times` that are at least `same_peak` seconds from all `known` ones."""
    if not len(known):
        return times
    return times[distance(known, times) >= same_peak]


def _warn_if_too_wide(top_widths: list[int], span: int, width: float) -> None:
    """Warn if the pulses' measured tops are much wider than the `span` that was searched for."""
    measured = [size for size in top_widths if size]
    if measured and np.median(measured) > 3 * span:
        warn(
            f"The pulses are much wider than {width} s, so they may be missed or timed badly. "
            "Give their width=, or use method='threshold' to find their rising edges."
        )


def _find_period_and_sign(
    trace: Trace, period: float | None, span: int
) -> tuple[float, int] | None:
    """The period in samples, and 1 or -1 for the pulses' sign. None if nothing repeats."""
    rate = trace.clock.rate
    shortest, longest = _SHORTEST_PERIOD, _LONGEST_PERIOD
    if period:
        shortest, longest = 0.98 * period, 1.02 * period
    lag_count = round(max(12 * (period or 1), 3 * longest) * rate)
    windows = cover_with_windows(trace, 2 * lag_count, 0)
    lag_count = min(lag_count, max(stop - start for start, stop in windows))
    low = max(int(shortest * rate) - 1, 10 * span)
    high = min(int(longest * rate) + 2, lag_count)
    if low >= high:
        return None

    upward, downward = _autocorrelations(trace, windows, lag_count, span)
    correlation, sign = upward, 1
    if downward[low:high].max() > upward[low:high].max():
        correlation, sign = downward, -1
    searched = correlation[low:high]
    if searched.max() <= 0:
        return None

    # Multiples of the period are about as tall as the period itself, so take the first tall peak.
    first = int(np.argmax(searched >= 0.6 * searched.max()))
    first_peak = searched[first : first + 12 * span]
    coarse = low + first + int(np.argmax(first_peak))
    trials = coarse + np.linspace(-1, 1, 201) * span
    multiples = trials[:, None] * np.arange(1, _WINDOW_PERIODS)
    at_multiples = np.interp(multiples, np.arange(lag_count), correlation, right=0)
    best = np.argmax(at_multiples.sum(axis=1))
    return float(trials[best]), sign


def _autocorrelations(
    trace: Trace, windows: list[tuple[int, int]], lag_count: int, span: int
) -> Floats:
    """The autocorrelation of upward peaks and that of downward peaks, over some of `windows`."""
    correlation = np.zeros((2, lag_count))
    chosen = np.unique(np.linspace(0, len(windows) - 1, _SAMPLED_WINDOWS).astype(int))
    windows_are_close = trace.clock.size < 50 * _SAMPLED_WINDOWS * lag_count
    for number in chosen:
        start, stop = windows[number]
        score = score_window(trace, start, stop, span, ahead=windows_are_close).score
        excess = np.stack([excess_over_interference(score), excess_over_interference(-score)])
        excess -= excess.mean(axis=1, keepdims=True)
        size = fft.next_fast_len(len(score) + lag_count, real=True)
        power = np.abs(fft.rfft(excess, size)) ** 2
        correlation += fft.irfft(power, size)[:, :lag_count]
    return ndimage.uniform_filter1d(correlation, span | 1)


def _place_teeth(score: Floats, period: float, span: int) -> Positions:
    """The places of the teeth of the comb that gathers the highest score."""
    count = int(len(score) / period) + 1
    periods = period + np.linspace(-2, 2, 17) * span / count
    combs = np.rint(periods[:, None] * np.arange(count)).astype(np.intp)
    padding = int(2 * period) + 4 * span + 2
    excess = np.pad(excess_over_interference(score), (0, padding))
    by_phase = np.lib.stride_tricks.sliding_window_view(excess, int(period) + 1)
    sums = np.array([by_phase[comb].sum(axis=0) for comb in combs])
    best_comb, best_phase = np.unravel_index(np.argmax(sums), sums.shape)
    teeth = combs[best_comb] + best_phase
    return teeth[teeth < len(score)]


def _find_peaks(score: Floats, teeth: Positions, period: float, span: int) -> _Peaks | None:
    """The peaks of one window, or None if its comb is no better than chance."""
    reach = max(round(1.5 * span), 2)
    peaks = highest_near(score, teeth, reach)
    heights = score[peaks]

    # What a tooth would find where there is no pulse.
    local_maximum = ndimage.maximum_filter1d(score, 2 * reach + 1)
    is_between = np.ones(len(score), bool)
    is_between[places_around(score, teeth, 3 * reach)] = False
    usual, rare = 1.0, 1.0
    if is_between.any():
        quantiles = np.quantile(local_maximum[is_between], [0.9, 0.99])
        usual, rare = np.maximum(quantiles, 1)

    is_clear = heights > rare
    phases_tried = 2 * period / reach
    # Without pulses, each tooth is clear with a probability of 1%.
    chance_at_one_phase = special.bdtrc(np.count_nonzero(is_clear) - 1, len(teeth), 0.01)
    chance = phases_tried * chance_at_one_phase
    if np.count_nonzero(heights > 2 * rare) >= 3:
        chance = 0.0
    if chance > _FALSE_ALARM:
        return None

    typical = np.median(heights[is_clear])
    pulses = peaks[heights > max(usual, 0.45 * typical)]
    tall = max(0.6 * typical, 1.15 * rare)
    others = np.flatnonzero((score > tall) & (score == local_maximum))
    # A flat top gives several equal maxima.
    others = others[np.diff(others, prepend=-reach - 1) > reach]
    return _Peaks(pulses, peaks[heights > tall], others[is_between[others]], chance)


def _peak_times(
    score: Floats, times: Floats, peaks: Positions, top_width: int, span: int
) -> Floats:
    """The time of the top of the parabola through each peak and its two neighbours."""
    last = len(score) - 1
    peaks = peaks[(peaks > 0) & (peaks < last)]
    if top_width > 1.5 * span:
        # Noise decides where a flat top is highest, but its mean peaks in the middle.
        score = ndimage.uniform_filter1d(score, top_width | 1)
        peaks = highest_near(score, peaks, top_width).clip(1, last - 1)
    before, at, after = score[peaks - 1], score[peaks], score[peaks + 1]
    curvature = np.minimum(before - 2 * at + after, -1e-12)
    fractions = np.clip((before - after) / (2 * curvature), -0.5, 0.5)
    return np.interp(peaks + fractions, np.arange(len(score)), times)


def _top_width(score: Floats, teeth: Positions, span: int) -> int:
    """The samples in the top of the median pulse, or 0 if that pulse is faint."""
    shapes = score[places_around(score, teeth, 12 * span)]
    median_shape = np.abs(np.median(shapes, axis=0))
    if median_shape.max() <= 5:
        return 0
    return int(np.count_nonzero(median_shape > 0.7 * median_shape.max()))
