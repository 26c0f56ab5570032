"""One pair of pulses that are certainly the same pulse, from which the rest can be followed.

A periodic train fits equally well at every shift by whole periods, and so does its pattern of
missed pulses or its length. Only pulses that break the period count as evidence.
"""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.ops.sync.trace import Floats

_FALSE_ALARM = 1e-3
"""The most that chance may be expected to give a match that is accepted."""
_WINDOW = 24
_MOST_TRIES = 200


class Seed(NamedTuple):
    source: float
    target: float


@dataclass(frozen=True)
class Trains:
    source: Floats
    target: Floats
    tolerance: float
    drift: float
    """The greatest difference of the clocks' rates, as a share."""

    def swapped(self) -> "Trains":
        return Trains(self.target, self.source, self.tolerance, self.drift)


def nearest(times: Floats, wanted: Floats) -> NDArray[np.intp]:
    """The position in rising `times` of the one closest to each of `wanted`."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(times[before] - wanted) <= np.abs(times[after] - wanted), before, after)


def distance(times: Floats, wanted: Floats) -> Floats:
    return np.abs(times[nearest(times, wanted)] - wanted)


def period_of(times: Floats) -> float | None:
    """The period, if most intervals are that or a small multiple of it."""
    intervals = np.sort(np.diff(times))
    alike = np.searchsorted(intervals, intervals * 1.01) - np.arange(len(intervals))
    first = int(np.argmax(alike))
    period = float(intervals[first + alike[first] // 2])
    multiples = intervals / period
    whole = (np.abs(multiples - np.rint(multiples)) < 0.01) & (multiples > 0.5) & (multiples < 4.5)
    return period if alike[first] > 1 and whole.mean() >= 0.5 else None


def find_seed(trains: Trains) -> Seed | None:
    """The pair that the trains themselves single out, if they do."""
    if period := period_of(trains.target) or period_of(trains.source):
        return _from_burst(trains, period)
    if len(trains.source) <= len(trains.target):
        return _from_intervals(trains)
    seed = _from_intervals(trains.swapped())
    return seed and Seed(seed.target, seed.source)


def _split(times: Floats, period: float, tolerance: float) -> tuple[Floats, Floats]:
    """The pulses that keep the period, and the others."""
    neighbours = times[:, None] + period * np.array([-3, -2, -1, 1, 2, 3])
    regular = (distance(times, neighbours) < tolerance).sum(axis=1) > 1
    return times[regular], times[~regular]


def _from_burst(trains: Trains, period: float) -> Seed | None:
    source_comb, source_odd = _split(trains.source, period, trains.tolerance)
    target_comb, target_odd = _split(trains.target, period, trains.tolerance)
    if min(len(source_comb), len(target_comb), len(source_odd), len(target_odd)) < 2:
        return None
    groups = np.split(target_odd, np.flatnonzero(np.diff(target_odd) > 1.5 * period) + 1)
    bursts = [group[:12] for group in groups if len(group) > 1][:_MOST_TRIES]
    seeds = []
    for burst in bursts:
        tolerance = min(trains.tolerance, np.diff(burst).min() / 2)
        offsets = (burst[:, None] - source_odd).ravel()
        hits = (distance(source_odd, burst - offsets[:, None]) < tolerance).sum(axis=1)
        for offset, count in zip(offsets[hits > 1], hits[hits > 1].tolist(), strict=True):
            start = burst[0] - offset
            before = np.searchsorted(source_comb, start), np.searchsorted(target_comb, burst[0])
            # Only a few shifts put the opening of one train at the opening of the other.
            shifts = 8 if max(before) < 3 else len(source_comb) * len(bursts)
            around = np.count_nonzero(np.abs(source_odd - start) < 3 * period) - count
            density = max((len(source_odd) - count + 1) / len(source_comb), around / 6) / period
            chance = shifts * comb(len(burst), count) * (2 * tolerance * density) ** count
            following = source_comb[np.argsort(np.abs(source_comb - start))[:5]]
            slack = trains.tolerance + trains.drift * np.abs(following - start)
            agree = distance(target_comb, following + offset) < np.minimum(slack, period / 10)
            if chance < _FALSE_ALARM and agree.mean() > 0.5:
                pulse = following[agree][0]
                seeds.append(Seed(pulse, float(target_comb[nearest(target_comb, pulse + offset)])))
    if not seeds:
        return None
    sources, targets = np.transpose(seeds)
    shifts_apart = np.abs(targets - sources - (targets[0] - sources[0]))
    agreed = shifts_apart < period / 2 + trains.drift * np.abs(sources - sources[0])
    return seeds[0] if agreed.all() else None


def _from_intervals(trains: Trains) -> Seed | None:
    """Slide a few successive source pulses along the target, until one place clearly wins."""
    source, target = trains.source, trains.target
    rate = 1 / np.median(np.diff(target))
    tries = int(np.clip(2e6 / len(target), 32, _MOST_TRIES))
    heads = np.unique(np.linspace(0, max(len(source) - 8, 2), tries).astype(int))
    for head in np.random.default_rng(0).permutation(heads[heads < len(source) - 2]):
        lags = source[head + 1 : head + _WINDOW] - source[head]
        slack = trains.tolerance + trains.drift * lags
        # Over a long pause the clocks may drift too far for a coincidence to mean anything.
        lags, slack = (part[slack * rate < 0.2] for part in (lags, slack))
        if len(lags) < 2:
            continue
        hits = sum(distance(target, target + lag) < s for lag, s in zip(lags, slack, strict=True))
        if np.max(hits) < len(lags) / 2:
            continue
        best = np.argsort(-np.asarray(hits), kind="stable")[:16]
        misses = np.array([_misses(target, target[place], lags, slack) for place in best])
        close = misses < slack
        noise = float(np.median(misses[0][close[0]])) if close[0].any() else trains.tolerance
        # Intervals that vary only slightly are told apart by how very close the true match is.
        tight = min(max(6 * noise, trains.tolerance / 20), trains.tolerance)
        counts = (misses < tight).sum(axis=1)
        count, rival = int(counts[0]), counts[1:].max(initial=0)
        chance = comb(len(lags), count) * (2 * tight * rate) ** (count - 1) * 2 * slack[-1] * rate
        lead = count >= max(len(lags) / 2, 3) and rival <= max(0.6 * count, 2)
        if lead and chance * len(target) * len(heads) < _FALSE_ALARM:
            return Seed(float(source[head]), target[best[0]])
    return None


def _misses(target: Floats, start: float, lags: Floats, slack: Floats) -> Floats:
    """How far each of `start + lags` lies from a target pulse, once drift is allowed for."""
    errors = target[nearest(target, start + lags)] - start - lags
    close = np.abs(errors) < slack
    if np.count_nonzero(close) < 3:
        return np.abs(errors)
    early, late = np.triu_indices(int(close.sum()), 1)
    x, y = lags[close], errors[close]
    errors = errors - np.median((y[late] - y[early]) / (x[late] - x[early])) * lags
    return np.abs(errors - np.median(errors[close]))
