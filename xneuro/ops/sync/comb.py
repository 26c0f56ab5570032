"""A periodic train of pulses that are little taller than the interference around them.

No single pulse need stand out: the period and phase are those at which a whole comb of them does.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from xneuro.core.errors import warn
from xneuro.ops.sync.trace import Floats, Trace, less_moving_mean

_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.1, 10.0
_WINDOW_PERIODS = 24
_OVERLAP_PERIODS = 7
"""More than a burst and the few teeth that one window cannot tell from noise."""
_SAMPLED_WINDOWS = 24
_FALSE_ALARM, _FALSE_TRAIN = 1e-3, 1e-8

Places = NDArray[np.intp]


class _Window(NamedTuple):
    score: Floats
    """The detrended signal, summed over a pulse's width, in robust standard deviations."""
    times: Floats


def comb_pulses(trace: Trace, period: float | None, width: float) -> Floats:
    rate = trace.clock.rate
    span = max(round(width * rate), 1)
    if period is not None and period * rate < 10 * span:
        raise ValueError(f"a period of {period} s is too short for this rate and width")
    found = _period_and_sign(trace, period, span)
    if found is None:
        return np.empty(0)
    samples, sign = found
    times, widths, least_chance = [np.empty(0)], [], 1.0
    for start, stop in _windows(trace, _WINDOW_PERIODS * samples, _OVERLAP_PERIODS * samples):
        window = _scored(trace, start, stop, span)
        score = sign * window.score
        if len(score) < 2 * samples:
            continue
        teeth = _teeth(score, samples, span)
        widths.append(_top_width(score, teeth, span))
        peaks, chance = _peaks(score, teeth, samples, span, opening=len(times) == 1)
        if len(peaks):
            least_chance = min(least_chance, chance)
            places = _refined(score, peaks, widths[-1] if widths[-1] > 1.5 * span else 0)
            new = np.interp(places, np.arange(len(score)), window.times)
            repeated = np.abs(new[:, None] - np.concatenate(times[-2:])) < 4 * span / rate
            times.append(new[~repeated.any(axis=1)])
    if any(widths) and np.median([size for size in widths if size]) > 3 * span:
        warn(
            f"the pulses are much wider than {width} s, so they are missed or loosely timed; "
            "give their width=, or use method='threshold' for their rising edges"
        )
    # The period was chosen to suit these very samples, so some window must be far beyond chance.
    return np.sort(np.concatenate(times)) if least_chance < _FALSE_TRAIN else np.empty(0)


def _windows(trace: Trace, length: float, overlap: float) -> list[tuple[int, int]]:
    """Ranges of about `length` samples that cover each recording."""
    ranges = []
    for start, stop in trace.recordings():
        count = max(round((stop - start - overlap) / (length - overlap)), 1)
        hop = (stop - start - overlap) / count
        ranges += [
            (start + round(n * hop), min(start + round((n + 1) * hop + overlap), stop))
            for n in range(count)
        ]
    return ranges


def _scored(trace: Trace, start: int, stop: int, span: int, *, ahead: bool = True) -> _Window:
    rate, stamps = trace.clock.rate, trace.clock.times(np.arange(start, stop))
    # Short gaps are opened up, so that a period is the same number of places throughout.
    steps = np.maximum(np.rint(np.diff(stamps) * rate - 0.01), 1).astype(np.intp)
    places = np.r_[0, np.cumsum(steps)]
    values = np.full(places[-1] + 1, np.nan)
    values[places] = trace.read(start, stop, ahead=ahead)
    present = ~np.isnan(values)
    detrended = _without_hum(np.nan_to_num(less_moving_mean(values, 25 * span)), rate)
    summed = ndimage.uniform_filter1d(detrended * present, span, mode="constant")
    sizes = np.abs(summed[present]) if present.any() else np.zeros(1)
    scale = max(1.4826 * np.median(sizes), 1e-3 * sizes.max()) or 1.0
    # A sum of an even number of samples is centred between two of them.
    times = np.interp(np.arange(len(values)), places, stamps) - (span + 1) % 2 / 2 / rate
    return _Window(summed / scale, times)


def _without_hum(values: Floats, rate: float) -> Floats:
    """`values` less each lone spectral line. The lines of a pulse train are never alone."""
    size = fft.next_fast_len(len(values), real=True)
    spectrum = fft.rfft(values, size)
    hertz = (np.arange(len(spectrum)) * rate / size).astype(np.intp)
    if size < 2 * rate or rate < 50:
        return values
    tallest = np.maximum.reduceat(np.abs(spectrum), np.flatnonzero(np.diff(hertz, prepend=-1)))
    flanks = np.abs(np.arange(-15, 16)) > 2
    lone = tallest > 3 * ndimage.maximum_filter(tallest, footprint=flanks, mode="constant")
    lone[:15] = False
    if not lone.any():
        return values
    spectrum[ndimage.binary_dilation(lone)[hertz]] = 0
    return fft.irfft(spectrum, size)[: len(values)]


def _excess(score: Floats) -> Floats:
    """How far each place rises above the interference, with artefacts flattened."""
    return np.log1p(np.maximum(score - np.quantile(score, 0.98), 0))


def _period_and_sign(trace: Trace, period: float | None, span: int) -> tuple[float, int] | None:
    """The period in samples, from the autocorrelation of some windows, and the pulses' sign."""
    rate = trace.clock.rate
    bounds = (0.98 * period, 1.02 * period) if period else (_SHORTEST_PERIOD, _LONGEST_PERIOD)
    lags = round(max(12 * (period or 1), 3 * bounds[1]) * rate)
    windows = _windows(trace, 2 * lags, 0)
    lags = min(lags, max(stop - start for start, stop in windows))
    low, high = max(int(bounds[0] * rate) - 1, 10 * span), min(int(bounds[1] * rate) + 2, lags)
    if low >= high:
        return None
    correlation = np.zeros((2, lags))
    chosen = np.unique(np.linspace(0, len(windows) - 1, _SAMPLED_WINDOWS).astype(int))
    for number in chosen:
        ahead = trace.clock.size < 50 * _SAMPLED_WINDOWS * lags
        score = _scored(trace, *windows[number], span, ahead=ahead).score
        excess = np.stack([_excess(score), _excess(-score)])
        size = fft.next_fast_len(len(score) + lags, real=True)
        power = np.abs(fft.rfft(excess - excess.mean(axis=1, keepdims=True), size)) ** 2
        correlation += fft.irfft(power, size)[:, :lags]
    correlation = ndimage.uniform_filter1d(correlation, 2 * (span // 2) + 1)
    side = int(np.argmax(correlation[:, low:high].max(axis=1)))
    searched = correlation[side, low:high]
    if searched.max() <= 0:
        return None
    # Multiples of the period are about as tall as the period itself.
    first = int(np.argmax(searched >= 0.6 * searched.max()))
    coarse = low + first + int(np.argmax(searched[first : first + 12 * span]))
    trials = coarse + np.linspace(-1, 1, 201) * span
    multiples = trials[:, None] * np.arange(1, _WINDOW_PERIODS)
    sums = np.interp(multiples, np.arange(lags), correlation[side], right=0).sum(axis=1)
    return float(trials[np.argmax(sums)]), 1 - 2 * side


def _teeth(score: Floats, period: float, span: int) -> Places:
    """The places of the comb that gathers the most."""
    count = int(len(score) / period) + 1
    periods = period + np.linspace(-2, 2, 17) * span / count
    excess = np.pad(_excess(score), (0, int(2 * period) + 4 * span + 2))
    shapes = np.rint(periods[:, None] * np.arange(count)).astype(np.intp)
    rows = np.lib.stride_tricks.sliding_window_view(excess, int(period) + 1)
    sums = np.array([rows[shape].sum(axis=0) for shape in shapes])
    best, phase = np.unravel_index(np.argmax(sums), sums.shape)
    teeth = shapes[best] + phase
    return teeth[teeth < len(score)]


def _peaks(
    score: Floats, teeth: Places, period: float, span: int, *, opening: bool
) -> tuple[Places, float]:
    """The pulses of one window, and how often chance would give as good a comb."""
    reach = max(round(1.5 * span), 2)
    peaks = _highest_near(score, teeth, reach)
    heights = score[peaks]

    # What a tooth would find where there is no pulse.
    tallest = ndimage.maximum_filter1d(score, 2 * reach + 1)
    between = np.ones(len(score), bool)
    between[_around(score, teeth, 3 * reach)] = False
    usual, rare = np.maximum(np.quantile(tallest[between] if between.any() else 0, [0.9, 0.99]), 1)
    clear = heights > rare
    chance = special.bdtrc(np.count_nonzero(clear) - 1, len(teeth), 0.01) * 2 * period / reach
    if np.count_nonzero(heights > 2 * rare) >= 3:
        chance = 0.0
    if chance > _FALSE_ALARM:
        return np.empty(0, np.intp), chance
    typical = np.median(heights[clear])
    kept = peaks[heights > max(usual, 0.45 * typical)]
    level = max(0.6 * typical, 1.15 * rare)
    if opening and np.any(heights > level):
        tall = np.flatnonzero((score > level) & (score == tallest))
        tall = tall[np.diff(tall, prepend=-reach - 1) > reach]
        first = peaks[heights > level][0]
        burst = tall[between[tall] & (tall > first - 5 * period) & (tall < first + period)]
        kept = np.union1d(kept, burst) if len(burst) > 1 else kept
    return kept[(kept > 0) & (kept < len(score) - 1)], chance


def _refined(score: Floats, peaks: Places, plateau: int) -> Floats:
    """The tops of the parabolas through each peak and its neighbours."""
    if plateau:
        # Noise decides where a flat top is highest, but its mean peaks in the middle.
        score = ndimage.uniform_filter1d(score, plateau | 1)
        peaks = _highest_near(score, peaks, plateau).clip(1, len(score) - 2)
    before, at, after = score[peaks - 1], score[peaks], score[peaks + 1]
    bend = np.minimum(before - 2 * at + after, -1e-12)
    return peaks + np.clip((before - after) / (2 * bend), -0.5, 0.5)


def _top_width(score: Floats, teeth: Places, span: int) -> int:
    """The width of what the teeth have in common, or 0 if that is faint."""
    size = np.abs(np.median(score[_around(score, teeth, 12 * span)], axis=0))
    return int(np.count_nonzero(size > 0.7 * size.max())) if size.max() > 5 else 0


def _around(score: Floats, places: Places, reach: int) -> Places:
    return np.clip(places[:, None] + np.arange(-reach, reach + 1), 0, len(score) - 1)


def _highest_near(score: Floats, places: Places, reach: int) -> Places:
    near = _around(score, places, reach)
    return near[np.arange(len(near)), np.argmax(score[near], axis=1)]
