"""Arithmetic on many ranges of positions at once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Positions = NDArray[np.int64]

Ranges = tuple[Positions, Positions]
"""The starts and the stops of increasing, disjoint ranges of positions."""


def positions_in(starts: Positions, stops: Positions) -> Positions:
    """Every position of some ranges."""
    sizes = stops - starts
    skipped_before = stops - np.cumsum(sizes)
    return np.arange(sizes.sum()) + np.repeat(skipped_before, sizes)


def enumerate_counts(counts: Positions) -> tuple[Positions, Positions]:
    """Every pair `(i, k)` with `k < counts[i]`, as two arrays."""
    owners = np.repeat(np.arange(len(counts)), counts)
    numbers = positions_in(np.zeros_like(counts), counts)
    return owners, numbers


def ranges_within(starts: Positions, stops: Positions, low: int, high: int) -> Ranges:
    """The parts of increasing, disjoint ranges between `low` and `high`, counted from `low`."""
    part = slice(np.searchsorted(stops, low, "right"), np.searchsorted(starts, high))
    return np.maximum(starts[part], low) - low, np.minimum(stops[part], high) - low


def merge_short_blocks(edges: Sequence[int], least: int) -> list[int]:
    """Some of `edges`, such that no block is under `least` rows unless it is the only one."""
    kept = [edges[0]]
    for edge in edges[1:-1]:
        if min(edge - kept[-1], edges[-1] - edge) >= least:
            kept.append(edge)
    if edges[-1] > edges[0]:
        kept.append(edges[-1])
    return kept
