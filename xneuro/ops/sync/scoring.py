"""Turning a piece of a signal into a score in which brief pulses stand out."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from xneuro.ops.sync.trace import Floats, Positions, Trace, subtract_moving_mean
from xneuro.ops.sync.trains import MAD_TO_SD

_LOWEST_HUM_HERTZ = 15


class ScoredWindow(NamedTuple):
    """A piece of a signal on a regular grid, with zeros where samples are missing."""

    score: Floats
    """The detrended signal, summed over a pulse's width, in robust standard deviations."""
    times: Floats


def cover_with_windows(trace: Trace, length: float, overlap: float) -> list[tuple[int, int]]:
    """Ranges of about `length` samples that cover each recording."""
    ranges = []
    for start, stop in trace.recordings():
        count = max(round((stop - start - overlap) / (length - overlap)), 1)
        hop = (stop - start - overlap) / count
        for number in range(count):
            first = start + round(number * hop)
            end = start + round((number + 1) * hop + overlap)
            ranges.append((first, min(end, stop)))
    return ranges


def score_window(
    trace: Trace, start: int, stop: int, span: int, *, ahead: bool = True
) -> ScoredWindow:
    """Score some samples for pulses that are `span` samples wide."""
    rate = trace.clock.rate
    sample_times = trace.clock.times(np.arange(start, stop))
    # Short gaps are opened up, so that a period is the same number of places throughout.
    steps = np.maximum(np.rint(np.diff(sample_times) * rate - 0.01), 1)
    places = np.r_[0, np.cumsum(steps.astype(np.intp))]
    values = np.full(places[-1] + 1, np.nan)
    values[places] = trace.read(start, stop, ahead=ahead)
    is_present = ~np.isnan(values)

    detrended = np.nan_to_num(subtract_moving_mean(values, 25 * span))
    cleaned = _remove_hum(detrended, rate) * is_present
    summed = ndimage.uniform_filter1d(cleaned, span, mode="constant")

    times = np.interp(np.arange(len(values)), places, sample_times)
    if span % 2 == 0:
        # A sum of an even number of samples is centred between two of them.
        times -= 0.5 / rate
    return ScoredWindow(summed / _noise_scale(summed[is_present]), times)


def _noise_scale(values: Floats) -> float:
    """A robust standard deviation that is never zero, even if there is no noise."""
    sizes = np.abs(values)
    if not sizes.any():
        return 1.0
    return float(max(MAD_TO_SD * np.median(sizes), 1e-3 * sizes.max()))


def _remove_hum(values: Floats, rate: float) -> Floats:
    """Remove each isolated spectral line. The lines of a pulse train are never isolated."""
    size = fft.next_fast_len(len(values), real=True)
    if size < 2 * rate or rate < 50:
        return values
    spectrum = fft.rfft(values, size)
    whole_hertz = (np.arange(len(spectrum)) * rate / size).astype(np.intp)
    band_starts = np.flatnonzero(np.diff(whole_hertz, prepend=-1))
    band_peaks = np.maximum.reduceat(np.abs(spectrum), band_starts)
    flanks = np.abs(np.arange(-15, 16)) > 2
    flank_peaks = ndimage.maximum_filter(band_peaks, footprint=flanks, mode="constant")
    is_hum = band_peaks > 3 * flank_peaks
    is_hum[:_LOWEST_HUM_HERTZ] = False
    if not is_hum.any():
        return values
    spectrum[ndimage.binary_dilation(is_hum)[whole_hertz]] = 0
    return fft.irfft(spectrum, size)[: len(values)]


def excess_over_interference(score: Floats) -> Floats:
    """How far each place is above the interference. The logarithm flattens artefacts."""
    interference = np.quantile(score, 0.98)
    return np.log1p(np.maximum(score - interference, 0))


def places_around(score: Floats, places: Positions, reach: int) -> Positions:
    """A row for each of `places`, with the places up to `reach` away from it."""
    return np.clip(places[:, None] + np.arange(-reach, reach + 1), 0, len(score) - 1)


def highest_near(score: Floats, places: Positions, reach: int) -> Positions:
    """For each of `places`, where the score is highest within `reach` of it."""
    around = places_around(score, places, reach)
    highest = np.argmax(score[around], axis=1)
    return around[np.arange(len(around)), highest]
