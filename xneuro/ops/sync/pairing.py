"""Pairing two trains of pulses, outward from one known pair."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.ops.sync.seeding import Seed, Trains, distance, find_seed, nearest, period_of
from xneuro.ops.sync.trace import Floats

_BLOCK = 32
_MEMORY = 512
"""The rate is taken from this many of the latest pairs, so that it can follow a wandering clock."""

_WAY_OUT = (
    "Give anchor=(source time, target time) of one pulse, or an offset= (target minus source) "
    "that is right to half the interval between pulses"
)


class Pairs(NamedTuple):
    source: Floats
    target: Floats
    seed: Seed


def pair_pulses(trains: Trains, anchor: tuple[float, float] | None, offset: float | None) -> Pairs:
    evident = find_seed(trains)
    periodic = period_of(trains.target) or period_of(trains.source)
    if anchor is None and offset is None:
        if evident is None:
            raise ValueError(
                "the pulses are periodic, so every shift by whole periods fits as well, and no "
                f"opening burst stands out in both trains. {_WAY_OUT}"
                if periodic
                else f"no one alignment of the two trains stands out from the others. {_WAY_OUT}"
            )
        return _followed(trains, evident)
    if anchor is None and evident and not periodic:
        return _followed(trains, evident)

    seed = _near_hint(trains, anchor, offset)
    pairs = _followed(trains, seed)
    if evident:
        at = nearest(pairs.source, np.asarray(evident.source))
        apart = evident.source - pairs.source[at]
        error = pairs.target[at] + apart - evident.target
        if abs(error) > 5 * trains.tolerance + trains.drift * abs(apart):
            warn(
                f"the {'anchor' if anchor else 'offset'} was followed, but the pulses' own "
                f"pattern puts the target {-error:+.3f} s from it"
            )
    return pairs


def _near_hint(trains: Trains, anchor: tuple[float, float] | None, offset: float | None) -> Seed:
    source, target = trains.source, trains.target
    reach = float(np.median(np.diff(target))) / 2
    shift = anchor[1] - anchor[0] if anchor else offset or 0.0
    seen = source[(source + shift > target[0] - reach) & (source + shift < target[-1] + reach)]
    if len(seen):
        lags = np.abs(seen - (anchor[0] if anchor else seen[0]))
        order = np.argsort(lags)[: _BLOCK // 2]
        span = max(trains.tolerance / trains.drift, 4 * reach)
        block = seen[order[lags[order] <= lags[order[0]] + span]]
        shifts, votes = _votes(target, block + shift, reach, trains.tolerance)
        if len(shifts):
            best = shift + shifts[np.lexsort((np.abs(shifts), -votes))[0]]
            pulse = block[distance(target, block + best) <= trains.tolerance][0]
            return Seed(pulse, float(target[nearest(target, pulse + best)]))
    raise ValueError(
        f"with that {'anchor' if anchor else 'offset'} no pulses of the two trains come near each "
        f"other. The source's run from {source[0]:.3f} to {source[-1]:.3f} s, and the target's "
        f"from {target[0]:.3f} to {target[-1]:.3f} s"
    )


def _votes(
    target: Floats, expected: Floats, reach: float, tolerance: float
) -> tuple[Floats, NDArray[np.intp]]:
    """Each shift within `reach` that puts a pulse on a target pulse, and how many it puts there."""
    low, high = np.searchsorted(target, [expected - reach, expected + reach])
    shifts = np.sort(
        np.concatenate([target[a:b] - t for a, b, t in zip(low, high, expected, strict=True)])
    )
    ends = np.searchsorted(shifts, [shifts - tolerance, shifts + tolerance])
    return shifts[(ends[0] + ends[1] - 1) // 2], ends[1] - ends[0]


def _followed(trains: Trains, seed: Seed) -> Pairs:
    """All pairs: forward from the seed, then backward with what that taught of the rate."""
    source, target = trains.source, trains.target
    later = _Follower(trains, [seed.source], [seed.target]).follow(source[source > seed.source])
    mirrored = Trains(-source[::-1], -target[::-1], trains.tolerance, trains.drift)
    follower = _Follower(mirrored, *((-part[::-1]).tolist() for part in later))
    x, y = (-part[::-1] for part in follower.follow(-source[source < seed.source][::-1]))

    # Each device may have been off while the other recorded, so only the stretch of both counts.
    slack = trains.tolerance
    first, last = y[0] - x[0], y[-1] - x[-1]
    shared = min(
        np.count_nonzero(
            (source + first > target[0] - slack) & (source + last < target[-1] + slack)
        ),
        np.count_nonzero(
            (target > source[0] + first - slack) & (target < source[-1] + last + slack)
        ),
    )
    if len(x) < max(2, 0.3 * shared):
        raise ValueError(
            f"only {len(x)} of {shared} pulses pair up within {trains.tolerance:g} s. The trains "
            "are not the same one, the anchor is wrong, or tolerance= or max_drift= is too small"
        )
    if len(x) < 0.6 * shared:
        warn(f"only {len(x)} of {shared} pulses pair up; check the fit's residuals and its span")
    return Pairs(x, y, seed)


class _Follower:
    """Extends some pairs forward in time, a block of pulses at a time."""

    def __init__(self, trains: Trains, source: list[float], target: list[float]) -> None:
        self.trains, self.source, self.target = trains, source, target
        self.interval = float(np.median(np.diff(trains.target)))
        self.step = 0.0
        self.steady = list(target)
        """The targets with the steps of either clock taken out, which would bias the rate."""

    def follow(self, pulses: Floats) -> tuple[Floats, Floats]:
        tolerance, done = self.trains.tolerance, 0
        while done < len(pulses):
            slope, doubt, source, target = self._trend()
            block = pulses[done : done + _BLOCK]
            # A block ends before a pause, and before the doubt about the rate could blur it.
            joined = np.cumsum(np.diff(block, prepend=block[0]) > 8 * self.interval) == 0
            block = block[joined & ((block - block[0]) * doubt <= tolerance)]
            done += len(block)
            expected = target + slope * (block - source)
            if expected[0] > self.trains.target[-1] + self.interval:
                break
            self._take(block, expected, tolerance + doubt * (block[-1] - source))
        return np.array(self.source), np.array(self.target)

    def _trend(self) -> tuple[float, float, float, float]:
        """The rate, how far off it may be, and the latest pair with its noise averaged out."""
        x, y = np.array(self.source[-_MEMORY:]), np.array(self.steady[-_MEMORY:])
        lags, gains = x - x.mean(), (y - y[-1]) - (x - x[-1])
        gains -= gains.mean()
        noise = self.trains.tolerance / 4
        if len(x) >= 8:
            noise = max(np.std(gains - lags * (lags @ gains) / (lags @ lags)), noise / 100)
        weight = lags @ lags + (4 * noise / self.trains.drift) ** 2
        slope = 1 + (lags @ gains) / weight
        target = np.median(y[-5:] + slope * (x[-1] - x[-5:])) + self.step
        # Crystals wander by a few parts per million with the temperature.
        return slope, 4 * noise / np.sqrt(weight) + 5e-6, x[-1], target

    def _take(self, block: Floats, expected: Floats, reach: float) -> None:
        target, tolerance = self.trains.target, self.trains.tolerance
        shift = self._shift(block, expected, reach)
        if shift is None:
            return
        places = nearest(target, expected + shift)
        errors = np.abs(target[places] - expected - shift)
        # Where two pulses claim one, the closer has it.
        order = np.argsort(errors, kind="stable")
        order = order[(errors[order] <= tolerance) & (target[places[order]] > self.target[-1])]
        kept = order[np.unique(places[order], return_index=True)[1]]
        if len(kept) and abs(shift) > reach:
            self.step += shift
        self.source += block[kept].tolist()
        self.target += target[places[kept]].tolist()
        self.steady += (target[places[kept]] - self.step).tolist()

    def _shift(self, block: Floats, expected: Floats, reach: float) -> float | None:
        """How far the block's partners lie from where they were expected, if it has any."""
        tolerance = self.trains.tolerance
        # A device that stamps each file from a computer's clock steps between files.
        widest = max(reach, self.interval / 4 if len(block) >= 5 else 0)
        shifts, votes = _votes(self.trains.target, expected, widest, tolerance)
        if not len(shifts):
            return None
        best = np.lexsort((np.abs(shifts), -votes))[0]
        if reach < self.interval / 4 and abs(shifts[best]) <= reach:
            lone = votes[best] == 1 and len(block) > 1
            return 0.0 if lone else float(shifts[best])
        if votes[best] < max(3, 0.5 * len(block)):
            return 0.0 if reach <= 2 * tolerance else None
        rivals = (np.abs(shifts - shifts[best]) > 3 * tolerance) & (votes > 0.7 * votes[best])
        if rivals.any() or (reach > self.interval / 2 and period_of(self.trains.target)):
            raise ValueError(
                f"the pulses cannot be counted across the pause between {abs(self.source[-1]):.1f} "
                f"and {abs(block[0]):.1f} s of the source, where the clocks may have drifted by "
                f"{reach:.2f} s. Fit each side by itself, with an anchor of its own"
            )
        return float(shifts[best])
