"""The threshold method: the rising edges of a two-level signal, such as TTL.

The default threshold is midway between the two levels. These are the signal's extremes, unless a
few artefacts exceed them and the rest of the signal is clearly two-level without them.

Noise makes an edge cross the threshold several times. A crossing is therefore skipped if the
signal was low only briefly before it, and either stayed near the threshold or merely bounced.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.ops.sync.trace import Floats, Positions, Trace
from xneuro.ops.sync.trains import period_of, true_slices, usual_interval

_BLOCKS = 512
_MOST_ARTEFACTS = 5
_ARTEFACT_MARGIN_BLOCKS = 3
_FEWEST_EDGES = 4
_BOUNCE_SAMPLES = 3
_FLICKER_SAMPLES = 10
"""Edges that are closer together than this are the last bit of a converter, not pulses."""
_HUGE_ARTEFACT = 50
"""Steps that are this many times smaller than the signal's range may be quantisation noise."""


class _Extremes(NamedTuple):
    """The lowest and highest value in each block of `block_size` samples."""

    lows: Floats
    highs: Floats
    block_size: int


class _Levels(NamedTuple):
    """A guess at the low and the high value of a two-level signal."""

    low: float
    high: float
    is_clean_block: NDArray[np.bool_]
    """The blocks that the levels were taken from."""

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def height(self) -> float:
        return self.high - self.low


def rising_edges(trace: Trace, threshold: float | None) -> Floats:
    """The time of the first high sample of each pulse."""
    extremes = _block_extremes(trace)
    if np.isnan(extremes.lows).all():
        return np.empty(0)
    if threshold is None:
        edges = _edges_at_best_threshold(trace, extremes)
    else:
        edges = _edges_at(trace, extremes, threshold)
    return _times_outside_gaps(trace, edges)


def code_onsets(trace: Trace) -> Floats:
    """The time of each increase in a channel of codes. A small code counts like a large one."""
    found = [start + _onsets(np.diff(values) > 0) for start, values in trace.batches()]
    onsets = np.concatenate(found)
    if len(onsets) > trace.clock.size / 4:
        # A channel that changes all the time is an analogue recording of the trigger line.
        return rising_edges(trace, None)
    return _times_outside_gaps(trace, onsets)


def _onsets(changes: NDArray[np.bool_]) -> Positions:
    """The later sample of each pair of neighbours that `changes` marks."""
    return np.flatnonzero(changes) + 1


def _times_outside_gaps(trace: Trace, edges: Positions) -> Floats:
    """The times of `edges`, without those that follow a gap: their time is unknown."""
    return trace.clock.times(np.setdiff1d(edges, trace.clock.stretches()))


def _block_extremes(trace: Trace) -> _Extremes:
    """Summarise the signal in one pass. A block that has no values gets NaN."""
    block_size = trace.clock.size // _BLOCKS + 1
    count = (trace.clock.size - 1) // block_size + 1
    lows, highs = np.full(count, np.nan), np.full(count, np.nan)
    for start, values in trace.batches():
        first_block = start // block_size
        last_block = (start + len(values) - 1) // block_size
        blocks = np.arange(first_block, last_block + 1)
        firsts = np.maximum(blocks * block_size - start, 0)
        lows[blocks] = np.fmin(lows[blocks], np.fmin.reduceat(values, firsts))
        highs[blocks] = np.fmax(highs[blocks], np.fmax.reduceat(values, firsts))
    return _Extremes(lows, highs, block_size)


def _edges_at_best_threshold(trace: Trace, extremes: _Extremes) -> Positions:
    """The edges at the middle of the signal's range, or of its range without artefacts."""
    full, *trimmed = _candidate_levels(extremes)
    edges = _edges_at(trace, extremes, full.middle)
    for levels in reversed(trimmed):
        is_tiny = full.height > _HUGE_ARTEFACT * levels.height
        if (is_tiny and len(edges) > 2) or not _is_two_level(trace, levels):
            continue
        trimmed_edges = _edges_at(trace, extremes, levels.middle)
        is_clean = levels.is_clean_block[trimmed_edges // extremes.block_size]
        clean_edges = trimmed_edges[is_clean].astype(np.float64)
        if len(clean_edges) < _FEWEST_EDGES or usual_interval(clean_edges) < _FLICKER_SAMPLES:
            continue
        if not is_tiny or period_of(clean_edges):
            return trimmed_edges
        warn(
            f"The signal runs from {full.low:g} to {full.high:g}, and also has many small steps "
            f"between {levels.low:g} and {levels.high:g}. If those are the pulses, and the large "
            f"values are artefacts, pass threshold={levels.middle:g}."
        )
        break
    return edges


def _candidate_levels(extremes: _Extremes) -> Iterator[_Levels]:
    """The signal's range, then each different range that is left as artefacts are taken out."""
    is_clean = ~np.isnan(extremes.lows)
    latest = _Levels(np.nanmin(extremes.lows), np.nanmax(extremes.highs), is_clean)
    yield latest
    for _ in range(_MOST_ARTEFACTS):
        is_highest = _blocks_of_peak(extremes.highs, is_clean)
        is_lowest = _blocks_of_peak(-extremes.lows, is_clean)
        is_clean = is_clean & ~is_highest & ~is_lowest
        if not is_clean.any():
            return
        levels = _Levels(extremes.lows[is_clean].min(), extremes.highs[is_clean].max(), is_clean)
        if abs(levels.middle - latest.middle) > 0.1 * levels.height > 0:
            latest = levels
            yield levels


def _blocks_of_peak(heights: Floats, is_clean: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the blocks around the highest clean one, as far as they stand out from the usual."""
    halfway = (np.median(heights[is_clean]) + heights[is_clean].max()) / 2
    is_marked = np.zeros(len(heights), bool)
    runs = true_slices(is_clean & (heights > halfway))
    if runs:
        peak = max(runs, key=lambda run: heights[run].max())
        start = max(peak.start - _ARTEFACT_MARGIN_BLOCKS, 0)
        is_marked[start : peak.stop + _ARTEFACT_MARGIN_BLOCKS] = True
    return is_marked


def _is_two_level(trace: Trace, levels: _Levels) -> bool:
    """Whether few samples lie midway between the levels. Most samples of mere noise do."""
    midway = 0
    for _, values in trace.batches():
        midway += int(np.count_nonzero(np.abs(values - levels.middle) < levels.height / 10))
    return midway < 0.08 * trace.clock.size


def _edges_at(trace: Trace, extremes: _Extremes, threshold: float) -> Positions:
    """The positions where the signal rises through `threshold`, one for each noisy edge."""
    lows = extremes.lows[extremes.lows < threshold]
    if not len(lows):
        return np.empty(0, np.intp)
    clearly_low = (np.median(lows) + threshold) / 2
    rises, falls, dips = [], [], []
    for start, values in trace.batches():
        before, after = values[:-1], values[1:]
        rises.append(start + _onsets((before < threshold) & (after >= threshold)))
        falls.append(start + _onsets((before >= threshold) & (after < threshold)))
        dips.append(start + _onsets((before >= clearly_low) & (after < clearly_low)))
    return _without_chatter(np.concatenate(rises), np.concatenate(falls), np.concatenate(dips))


def _without_chatter(rises: Positions, falls: Positions, dips: Positions) -> Positions:
    """Drop the rises that only repeat an edge. `dips` are where the signal gets clearly low."""
    if len(rises) < 2 or not len(falls):
        return rises
    falls_before = np.searchsorted(falls, rises)
    has_fallen = falls_before > 0
    last_fall = np.where(has_fallen, falls[falls_before - 1], 0)
    low_samples = rises - last_fall
    has_dipped = np.searchsorted(dips, rises) > np.searchsorted(dips, last_fall)

    # The usual low spell is weighted by its length, so that much chatter cannot shorten it.
    spells = np.sort(low_samples)
    elapsed = np.cumsum(spells)
    usual_low_samples = spells[np.searchsorted(elapsed, elapsed[-1] / 2)]

    is_shallow = ~has_dipped & (low_samples < usual_low_samples / 4)
    is_bounce = (low_samples <= _BOUNCE_SAMPLES) & (low_samples < usual_low_samples / 25)
    is_chatter = has_fallen & (is_shallow | is_bounce)
    return rises[~is_chatter]
