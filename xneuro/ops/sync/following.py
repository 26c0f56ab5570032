"""Following two trains outward from a seed, a block of pulses at a time.

The pairs found so far predict where the partners of the next block lie. The block then votes on
one shift from that prediction. A shift that drift cannot explain is a step of one of the clocks.
"""

from typing import NamedTuple

import numpy as np

from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import (
    Seed,
    Trains,
    after_pauses,
    distance,
    nearest,
    period_of,
    usual_interval,
    vote_on_shifts,
)

_BLOCK_PULSES = 32
_TREND_PAIRS = 512
"""The rate is taken from this many of the latest pairs, so that it can follow a wandering clock."""
_WANDER = 5e-6
"""Crystals wander by a few parts per million with the temperature."""


class Step(NamedTuple):
    """A jump of the target's clock against the source's, between two source times."""

    before: float
    after: float
    size: float


class Pairs(NamedTuple):
    """The times of the paired pulses on each clock, and how they were found."""

    source: Floats
    target: Floats
    seed: Seed
    steps: list[Step]

    def predict(self, source_times: Floats) -> Floats:
        """The target times of some source times, by the pairs around each."""
        return source_times + np.interp(source_times, self.source, self.target - self.source)

    def swapped(self) -> "Pairs":
        """The same pairs with the target as the source, and without the steps."""
        return Pairs(self.target, self.source, Seed(self.seed.target, self.seed.source), [])


class _Trend(NamedTuple):
    """A line through the latest pairs, which predicts where the next partners lie."""

    slope: float
    slope_error: float
    source: float
    target: float
    """With `source`, the latest pair, with its noise averaged out."""


def follow_from_seed(trains: Trains, seed: Seed) -> Pairs:
    """Pair the pulses after the seed, then those before it with the rate that is now known."""
    forward = _Follower(trains, [seed.source], [seed.target])
    forward.follow(trains.source[trains.source > seed.source])

    backward = _Follower(trains.reversed(), _reverse(forward.source), _reverse(forward.target))
    earlier_pulses = trains.source[trains.source < seed.source]
    backward.follow(-earlier_pulses[::-1])

    earlier_steps = [Step(-step.after, -step.before, step.size) for step in backward.steps]
    source = np.array(_reverse(backward.source))
    target = np.array(_reverse(backward.target))
    return Pairs(source, target, seed, sorted(earlier_steps + forward.steps))


def _reverse(times: list[float]) -> list[float]:
    """The times as they are when time runs backward."""
    return [-time for time in reversed(times)]


class _Follower:
    """Extends some pairs forward in time."""

    def __init__(self, trains: Trains, source: list[float], target: list[float]) -> None:
        self.trains = trains
        self.source = source
        self.target = target
        self.interval = usual_interval(trains.target)
        self.steps: list[Step] = []
        self.total_step = 0.0
        self.target_without_steps = list(target)
        """The rate is fitted to these, because a step would bias it."""

    def follow(self, pulses: Floats) -> None:
        """Add the pairs of these source pulses, which all come after the pairs so far."""
        done = 0
        while done < len(pulses):
            trend = self._fit_trend()
            block = self._next_block(pulses[done:], trend)
            expected = trend.target + trend.slope * (block - trend.source)
            if expected[0] > self.trains.target[-1] + self.interval:
                break
            size = self._count_before_step(expected)
            block, expected = block[:size], expected[:size]
            done += size
            reach = self.trains.tolerance + trend.slope_error * (block[-1] - trend.source)
            shift = self._find_shift(block, expected, reach)
            if shift is not None:
                self._add_pairs(block, expected, shift, reach)

    def _fit_trend(self) -> _Trend:
        """Fit a line to the latest pairs. While they are few, its slope stays close to 1."""
        source = np.array(self.source[-_TREND_PAIRS:])
        target = np.array(self.target_without_steps[-_TREND_PAIRS:])
        lags = source - source.mean()
        gains = (target - target[-1]) - (source - source[-1])
        gains -= gains.mean()
        noise = self.trains.tolerance / 4
        if len(source) >= 8:
            residuals = gains - lags * (lags @ gains) / (lags @ lags)
            noise = max(float(np.std(residuals)), noise / 100)
        weight = lags @ lags + (4 * noise / self.trains.drift) ** 2
        slope = 1 + (lags @ gains) / weight
        slope_error = 4 * noise / np.sqrt(weight) + _WANDER
        latest_target = np.median(target[-5:] + slope * (source[-1] - source[-5:]))
        return _Trend(slope, slope_error, source[-1], latest_target + self.total_step)

    def _next_block(self, pulses: Floats, trend: _Trend) -> Floats:
        """The next pulses, up to a pause or to where the error of the slope could blur them."""
        block = pulses[:_BLOCK_PULSES]
        block = np.split(block, after_pauses(block, self.interval))[0]
        blur = (block - block[0]) * trend.slope_error
        return block[blur <= self.trains.tolerance]

    def _count_before_step(self, expected: Floats) -> int:
        """How many pulses of a block to take, so that a step inside it starts the next block."""
        is_close = distance(self.trains.target, expected) <= self.trains.tolerance
        close_twice = np.flatnonzero(is_close[:-1] & is_close[1:])
        if not len(close_twice):
            return len(expected)
        count = int(close_twice[-1]) + 2
        if len(expected) - count < 3:
            return len(expected)
        return count

    def _find_shift(self, block: Floats, expected: Floats, reach: float) -> float | None:
        """How far the block's partners lie from where they were expected, if it has any.

        `reach` is the largest shift that noise and drift can explain.
        """
        tolerance = self.trains.tolerance
        largest_step = self.interval / 4
        searched = reach
        if len(block) >= 5:
            # A device that stamps each file from a computer's clock steps between files.
            searched = max(reach, largest_step)
        votes = vote_on_shifts(self.trains, expected, searched)
        shift, count = votes.winner()
        if count == 0:
            return None

        if abs(shift) <= reach < largest_step:
            if count == 1 and len(block) > 1:
                return 0.0
            return shift
        if count < max(3, 0.5 * len(block)):
            if reach <= 2 * tolerance:
                return 0.0
            return None

        is_rival = (np.abs(votes.shifts - shift) > 3 * tolerance) & (votes.counts > 0.7 * count)
        may_skip_a_period = reach > self.interval / 2 and period_of(self.trains.target)
        if is_rival.any() or may_skip_a_period:
            raise ValueError(
                f"The pulses cannot be counted across the pause between {abs(self.source[-1]):.1f} "
                f"and {abs(block[0]):.1f} s of the source, where the clocks may have drifted by "
                f"{reach:.2f} s. Fit each side separately, with its own anchor."
            )
        return shift

    def _add_pairs(self, block: Floats, expected: Floats, shift: float, reach: float) -> None:
        """Pair each pulse of the block that has a free target pulse at `expected + shift`."""
        partners = self.trains.target[nearest(self.trains.target, expected + shift)]
        errors = np.abs(partners - expected - shift)
        is_usable = (errors <= self.trains.tolerance) & (partners > self.target[-1])
        # Where two pulses claim one partner, the closer one gets it.
        closest_first = np.argsort(errors, kind="stable")
        closest_first = closest_first[is_usable[closest_first]]
        _, first_claims = np.unique(partners[closest_first], return_index=True)
        kept = closest_first[first_claims]
        if not len(kept):
            return
        if abs(shift) > reach:
            self.steps.append(Step(self.source[-1], float(block[kept[0]]), shift))
            self.total_step += shift
        self.source += block[kept].tolist()
        self.target += partners[kept].tolist()
        self.target_without_steps += (partners[kept] - self.total_step).tolist()
