"""How tall each trace is drawn.

Measurements of one unit share a scale, so that their sizes can be compared. Two things would then
flatten everything else, and are treated apart:

- A transient. The trace is cut into 20 blocks, and the 2 that reach farthest from its median are
  set aside. If that makes its range 10 times smaller, the scale follows the other blocks.
- A trace that is 10 times larger than the median trace of its unit. It gets its own scale.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from xneuro.core.model import roles
from xneuro.core.model.scaling import voltage_exponent
from xneuro.plot.envelope import Floats
from xneuro.plot.labels import STORED, TraceLabel

_BLOCKS = 20
_TRANSIENT_BLOCKS = 2
_FEWEST_POINTS = 200
_FLATTENING_RATIO = 10


class RowScale(NamedTuple):
    """The values that fit into a trace's row, in the trace's own unit."""

    centre: float
    height: float
    is_outsized: bool = False
    """Whether the trace is too large to share the scale of its unit."""


def range_without_transient(values: Floats) -> tuple[float, float]:
    """The minimum and the maximum, leaving out a brief excursion that dwarfs the rest."""
    known = values[np.isfinite(values)]
    if not known.size:
        return np.nan, np.nan
    if known.size < _FEWEST_POINTS:
        return known.min(), known.max()

    median = np.median(known)
    blocks = np.array_split(known, _BLOCKS)
    blocks.sort(key=lambda block: np.abs(block - median).max())
    calm = np.concatenate(blocks[:-_TRANSIENT_BLOCKS])
    if 0 < np.ptp(calm) < np.ptp(known) / _FLATTENING_RATIO:
        return calm.min(), calm.max()
    return known.min(), known.max()


def scale_group(label: TraceLabel, variable: Hashable) -> tuple[Hashable, float]:
    """What a trace has in common with those that it can be compared with.

    Also returns the factor that converts its values to the unit of that group.
    """
    if label.role != roles.MEASUREMENT or label.unit == STORED:
        return (variable, label.name), 1.0
    exponent = voltage_exponent(label.unit)
    if exponent is not None:
        return "V", 10.0**exponent
    return label.unit or (variable,), 1.0


def row_scales(
    ranges: Sequence[Sequence[float]], groups: Sequence[tuple[Hashable, float]]
) -> list[RowScale]:
    """The scale of each row, given each trace's range and its `scale_group`."""
    factors = np.array([factor for _, factor in groups])
    heights = np.ptp(np.array(ranges), axis=1) * factors

    scales = []
    for row, (group, factor) in enumerate(groups):
        centre = float(np.mean(ranges[row]))
        peers = heights[[other == group for other, _ in groups]]
        peers = peers[peers > 0]
        if not peers.size:
            scales.append(RowScale(centre, 1.0))
            continue
        largest_shared = _FLATTENING_RATIO * np.median(peers)
        if heights[row] > largest_shared:
            scales.append(RowScale(centre, heights[row] / factor, is_outsized=True))
        else:
            scales.append(RowScale(centre, peers[peers <= largest_shared].max() / factor))
    return scales
