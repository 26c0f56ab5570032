"""Pulse trains whose true map is known."""

import numpy as np

OFFSET, SLOPE = -0.4, 1 + 40e-6


def truth(source):
    return OFFSET + SLOPE * np.asarray(source)


def random_train(seconds, rng, low=0.5, high=1.5):
    times = np.cumsum(rng.uniform(low, high, int(seconds / low)))
    return times[times < seconds]


def seen(target, rng, *, missed=0.1, spurious=0.03, noise=0.0007, burst=True):
    """What a device sees that records 20 s in every 43."""
    kept = rng.random(len(target)) >= missed
    kept[:3] = burst
    source = (target[kept] - OFFSET) / SLOPE + rng.normal(0, noise, kept.sum())
    source = np.r_[source, rng.uniform(0, source[-1], int(spurious * len(target)))]
    return np.sort(source[source % 43 < 20])


def spoiled(target, rng):
    """The target's own record, with pulses missed and added."""
    kept = rng.random(len(target)) > 0.05
    kept[:3] = True
    return np.sort(np.r_[target[kept], rng.uniform(0, target[-1], len(target) // 30)])
