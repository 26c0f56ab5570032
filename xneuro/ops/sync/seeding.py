"""Finding a seed: one pulse that is certainly the same pulse in both trains.

A periodic train fits equally well at every shift by whole periods, and so does its pattern of
missed pulses or its length. Only pulses that break the period, a burst, count as evidence.
A train with random intervals is its own evidence.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import Seed, Trains, distance, nearest, usual_interval

_FALSE_ALARM = 1e-3
"""A match is accepted only if its probability by chance is lower than this."""
_PATTERN_PULSES = 24
_BURST_PULSES = 12
_MOST_TRIES = 200
_SILENT_PERIODS = 2.5


class BurstMatch(NamedTuple):
    """A burst of the source that looks like a burst of the target."""

    source_burst: Floats
    target_burst: Floats
    seed: Seed
    """A periodic pulse next to the burst."""


class _SplitTrain(NamedTuple):
    """The pulses of a periodic train, apart from its bursts and spurious pulses."""

    regular: Floats
    """The pulses that keep the period."""
    irregular: Floats


def match_bursts(trains: Trains, period: float) -> list[BurstMatch]:
    """Every match of a source burst with a target burst, anywhere in two periodic trains."""
    source = _split_by_period(trains.source, period, trains.tolerance)
    target = _split_by_period(trains.target, period, trains.tolerance)
    if min(len(part) for part in (*source, *target)) < 2:
        return []
    bursts = _group_into_bursts(target.irregular, period)
    matches = []
    for burst in bursts:
        tolerance = min(trains.tolerance, np.diff(burst).min() / 2)
        offsets = (burst[:, None] - source.irregular).ravel()
        is_seen = distance(source.irregular, burst - offsets[:, None]) < tolerance
        for place in np.flatnonzero(is_seen.sum(axis=1) > 1):
            offset = offsets[place]
            seen = burst[is_seen[place]]
            start = burst[0] - offset
            tries = len(source.regular) * len(bursts)
            if _opens_train(source, start) and _opens_train(target, burst[0]):
                # Only a few shifts put the opening of one train at the opening of the other.
                tries = 8
            elif _follows_silence(source, start, period) and _opens_train(target, burst[0]):
                restarts = np.count_nonzero(np.diff(source.regular) > _SILENT_PERIODS * period)
                tries = min(tries, 2 * int(restarts) + 8)
            hit_chance = 2 * tolerance * _irregular_rate(source, start, len(seen), period)
            chance = tries * comb(len(burst), len(seen)) * hit_chance ** len(seen)
            if chance >= _FALSE_ALARM:
                continue
            seed = _seed_beside_burst(trains, source.regular, target.regular, start, offset, period)
            if seed is not None:
                matches.append(BurstMatch(seen - offset, seen, seed))
    return matches


def _split_by_period(times: Floats, period: float, tolerance: float) -> _SplitTrain:
    """Separate the pulses that have two neighbours at whole periods from the others."""
    neighbours = times[:, None] + period * np.array([-3, -2, -1, 1, 2, 3])
    has_neighbour = distance(times, neighbours) < tolerance
    is_regular = has_neighbour.sum(axis=1) > 1
    return _SplitTrain(times[is_regular], times[~is_regular])


def _group_into_bursts(irregular: Floats, period: float) -> list[Floats]:
    """The groups of two or more irregular pulses that lie close together."""
    group_starts = np.flatnonzero(np.diff(irregular) > 1.5 * period) + 1
    groups = np.split(irregular, group_starts)
    bursts = [group[:_BURST_PULSES] for group in groups if len(group) > 1]
    return bursts[:_MOST_TRIES]


def _opens_train(train: _SplitTrain, time: float) -> bool:
    """Whether hardly any periodic pulse comes before `time`."""
    return bool(np.searchsorted(train.regular, time) < 3)


def _follows_silence(train: _SplitTrain, time: float, period: float) -> bool:
    """Whether the periodic pulses had stopped before `time`, as they do before a restart."""
    is_just_before = (train.regular < time) & (train.regular > time - _SILENT_PERIODS * period)
    return not is_just_before.any()


def _irregular_rate(train: _SplitTrain, start: float, burst_size: int, period: float) -> float:
    """Spurious pulses per second: in the whole train or around a burst, whichever is more."""
    overall = (len(train.irregular) - burst_size + 1) / len(train.regular)
    nearby = np.count_nonzero(np.abs(train.irregular - start) < 3 * period) - burst_size
    return float(max(overall, nearby / 6) / period)


def _seed_beside_burst(
    trains: Trains, source: Floats, target: Floats, start: float, offset: float, period: float
) -> Seed | None:
    """A pair of periodic pulses by the burst at `start`, if `offset` suits most of those too."""
    nearest_first = np.argsort(np.abs(source - start))
    closest = source[nearest_first[:5]]
    # After a restart, the pulses before the burst belong to the abandoned train.
    following = source[source > start][:5]
    for pulses in (closest, following):
        slack = trains.tolerance + trains.drift * np.abs(pulses - start)
        agrees = distance(target, pulses + offset) < np.minimum(slack, period / 10)
        if np.count_nonzero(agrees) > max(len(pulses) / 2, 1):
            pulse = pulses[agrees][0]
            partner = target[nearest(target, pulse + offset)]
            return Seed(float(pulse), float(partner))
    return None


def match_intervals(trains: Trains) -> Seed | None:
    """The seed of two trains with random intervals, if one alignment clearly wins."""
    if len(trains.source) <= len(trains.target):
        return _slide_along_target(trains)
    seed = _slide_along_target(trains.swapped())
    if seed is None:
        return None
    return Seed(seed.target, seed.source)


def _slide_along_target(trains: Trains) -> Seed | None:
    """Try short patterns of successive source pulses, until one has a clear place in the target."""
    source, target = trains.source, trains.target
    rate = 1 / usual_interval(target)
    tries = int(np.clip(2e6 / len(target), 32, _MOST_TRIES))
    last_head = max(len(source) - 8, 2)
    heads = np.unique(np.linspace(0, last_head, tries).astype(int))
    usable_heads = heads[heads < len(source) - 2]
    for head in np.random.default_rng(0).permutation(usable_heads):
        lags = source[head + 1 : head + _PATTERN_PULSES] - source[head]
        # Over a long pause the clocks may drift too far for a coincidence to mean anything.
        slack = trains.tolerance + trains.drift * lags
        lags = lags[slack * rate < 0.2]
        if len(lags) < 2:
            continue
        partner, chance = _best_place(trains, lags, rate)
        if chance * len(target) * len(heads) < _FALSE_ALARM:
            return Seed(float(source[head]), partner)
    return None


def _best_place(trains: Trains, lags: Floats, rate: float) -> tuple[float, float]:
    """The target pulse that is best followed by others at `lags`, and the chance of such a fit.

    The chance is 1 if the best place has no clear lead over the next best.
    """
    target = trains.target
    slack = trains.tolerance + trains.drift * lags
    hits = np.zeros(len(target), np.intp)
    for lag, allowed in zip(lags, slack, strict=True):
        hits += distance(target, target + lag) < allowed
    if hits.max() < len(lags) / 2:
        return np.nan, 1.0

    most_hits_first = np.argsort(-hits, kind="stable")
    places = target[most_hits_first[:16]]
    errors = np.array([_errors_without_drift(target, place, lags, slack) for place in places])
    hit_errors = errors[0][errors[0] < slack]
    noise = trains.tolerance
    if len(hit_errors):
        noise = float(np.median(hit_errors))

    # Intervals that vary only slightly are told apart by how very close the true match is.
    tight = float(np.clip(6 * noise, trains.tolerance / 20, trains.tolerance))
    counts = (errors < tight).sum(axis=1)
    count = int(counts[0])
    rival = counts[1:].max(initial=0)
    if count < max(len(lags) / 2, 3) or rival > max(0.6 * count, 2):
        return np.nan, 1.0
    first_hit_chance = 2 * slack[-1] * rate
    other_hits_chance = (2 * tight * rate) ** (count - 1)
    return float(places[0]), comb(len(lags), count) * first_hit_chance * other_hits_chance


def _errors_without_drift(target: Floats, start: float, lags: Floats, slack: Floats) -> Floats:
    """How far each of `start + lags` lies from a target pulse, once drift is allowed for."""
    errors = target[nearest(target, start + lags)] - start - lags
    is_close = np.abs(errors) < slack
    if np.count_nonzero(is_close) < 3:
        return np.abs(errors)
    close_lags = lags[is_close]
    close_errors = errors[is_close]
    # The drift is the median slope over all pairs (Theil-Sen), which a few outliers cannot move.
    early, late = np.triu_indices(len(close_lags), 1)
    slopes = (close_errors[late] - close_errors[early]) / (close_lags[late] - close_lags[early])
    errors = errors - np.median(slopes) * lags
    return np.abs(errors - np.median(errors[is_close]))
