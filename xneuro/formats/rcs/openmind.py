"""The times that OpenMind's Analysis-rcs-data gives (`assignTime`), faults included."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.formats.rcs.streams import TICK_WRAP, TICKS_PER_SECOND
from xneuro.formats.rcs.ticks import Integers, steps_of


class Assigned(NamedTuple):
    """The packets that keep a sample. Sample `j` is `(first + j) / rate` s after its anchor."""

    kept: NDArray[np.intp]
    anchor: NDArray[np.float64]
    """Milliseconds after `base`."""
    first: Integers
    dropped: Integers
    """How many of the packet's first samples are dropped."""
    base: float
    """Unix milliseconds."""


def assign(
    packets: NDArray[np.void], sizes: Integers, rates: NDArray[np.float64], by_ticks: bool
) -> Assigned | None:
    """Place one stream's packets, which are in the file's order. None if all are rejected."""
    kept = np.flatnonzero(~_rejected(packets))
    if not len(kept):
        return None
    packets, sizes, rates = packets[kept], sizes[kept], rates[kept]
    lasting = sizes / rates * TICKS_PER_SECOND
    elapsed = np.append(0, steps_of(packets["tick"]) % TICK_WRAP)
    seconds = np.append(0, steps_of(packets["seconds"]))
    new_rate = np.append(True, np.diff(rates) != 0)
    breaks = new_rate | (seconds < 0) | (seconds > 1)
    breaks[1:] |= steps_of(packets["sequence"]) % 256 != 1
    breaks |= np.abs(lasting - elapsed) > np.maximum(lasting / 2, 1000)
    heads, chunk = np.flatnonzero(breaks), np.cumsum(breaks) - 1

    generated = packets["generated"].astype(np.float64)
    errors = lasting - 10 * np.diff(generated, prepend=0)
    anchors = generated[heads] + _medians(errors[~breaks], chunk[~breaks], len(heads)) / 10
    received = np.cumsum(sizes)
    past_anchor = received - received[heads][chunk]
    if by_ticks:
        for later in np.flatnonzero((seconds[heads] < 6) & ~new_rate[heads]).tolist():
            head = heads[later]
            before = 1000 * past_anchor[head - 1] / rates[head]
            anchors[later] = anchors[later - 1] + elapsed[head] / 10 + before
    step, base = 1000 / rates.max(), float(anchors[0])
    anchor = (step * np.floor((anchors - base) / step + 0.5))[chunk]

    # A sample that is no later than every earlier one is dropped.
    latest = np.append(-np.inf, np.maximum.accumulate(anchor + past_anchor * 1000 / rates)[:-1])
    first = past_anchor - sizes + 1
    overlap = np.floor((latest - anchor) * rates / 1000 + 1e-5) + 1 - first
    dropped = np.clip(overlap, 0, sizes).astype(np.int64)
    left = dropped < sizes
    return Assigned(kept[left], anchor[left], first[left], dropped[left], base)


def _rejected(packets: NDArray[np.void]) -> NDArray[np.bool_]:
    seconds, generated = packets["seconds"].astype(np.int64), packets["generated"]
    rejected = (np.abs(seconds - np.median(seconds)) > 86400) | (generated <= 0)
    rejected[1:] |= (steps_of(packets["sequence"]) == 0) & (steps_of(packets["tick"]) == 0)
    start = int(np.argmax(generated > 0))
    apart = (seconds[start:] - seconds[start]) - (generated[start:] - generated[start]) / 1000
    # The original forgets to add `start` back, and so removes the wrong packets.
    rejected[: len(apart)] |= np.abs(apart) > 2
    for before in np.flatnonzero(np.diff(generated) < -500).tolist():
        rejected[before + 1 : before + 3] = True
        earlier = generated[before + 3 : before + 7] < generated[before]
        rejected[before + 3 : before + 7] |= np.logical_and.accumulate(earlier)
    return rejected


def _medians(values: NDArray[Any], labels: NDArray[Any], count: int) -> NDArray[np.float64]:
    """The median of the values of each rising label, or 0 where it has none."""
    ranked = np.append(values[np.lexsort((values, labels))], 0)
    edges = np.searchsorted(labels, np.arange(count + 1))
    low, high = (edges[:-1] + edges[1:] - 1) // 2, (edges[:-1] + edges[1:]) // 2
    return np.where(np.diff(edges) > 0, (ranked[low] + ranked[high]) / 2, 0)
