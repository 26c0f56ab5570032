"""Placing packets by the device's own clock."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.formats.rcs.streams import TICK_WRAP, TICKS_PER_SECOND

Integers = NDArray[np.int64]

# The ticks run this much slower than the timestamps, which matters across a gap of hours.
_TICKS_PER_TIMESTAMP = TICKS_PER_SECOND * (1 - 50e-6)
_WILD_SECONDS = 60
_JITTER_SAMPLES = 2.5
_WINDOW = 50
_RESTART_TICKS = 8000


def steps_of(column: NDArray[Any]) -> Integers:
    return np.subtract(column[1:], column[:-1], dtype=np.int64)


def unwrap(packets: NDArray[np.void]) -> Integers:
    """The 16-bit ticks as one count. The timestamps tell how often they wrapped."""
    ticks = steps_of(packets["tick"]) % TICK_WRAP
    arrival = steps_of(packets["received"]) / 1000
    seconds = steps_of(packets["seconds"]).astype(np.float64)
    # A single wild timestamp jumps away and back, while the arrival times do not.
    wild = (np.abs(seconds) > _WILD_SECONDS) & (np.abs(seconds - arrival) > _WILD_SECONDS)
    across = np.abs(seconds[:-1] + seconds[1:] - arrival[:-1] - arrival[1:]) < _WILD_SECONDS
    spikes = np.flatnonzero(wild[:-1] & wild[1:] & across)
    seconds[spikes + 1] += seconds[spikes] - arrival[spikes]
    seconds[spikes] = arrival[spikes]
    # The timestamps' clock is set by hand. Counter, tick and arrival together outvote it.
    counted = (steps_of(packets["sequence"]) - 1) % 256 < 8
    reset = counted & (np.abs(ticks / TICKS_PER_SECOND - arrival) < 2) & (np.abs(arrival) < 5)
    wraps = np.rint((seconds * _TICKS_PER_TIMESTAMP - ticks) / TICK_WRAP).astype(np.int64)
    wraps[reset] = 0
    return np.cumsum(np.append(int(packets["tick"][0]), ticks + TICK_WRAP * wraps))


def in_order(packets: NDArray[np.void], ticks: Integers) -> NDArray[np.intp]:
    """The packets by time, without later copies."""
    if np.all(np.diff(ticks) > 0):
        return np.arange(len(ticks))
    identity = ticks << 16 | packets["sequence"].astype(np.int64) << 8 | packets["global_sequence"]
    firsts = np.sort(np.unique(identity, return_index=True)[1])
    return firsts[np.argsort(ticks[firsts], kind="stable")]


def wraps_apart(
    packets: NDArray[np.void], ticks: Integers, other: NDArray[np.void], other_ticks: Integers
) -> int:
    """The ticks to add to one stream's count to make it the other's. Arrival times tell."""
    per_millisecond = TICKS_PER_SECOND // 1000
    arrivals = np.maximum.accumulate(other["received"])
    lead = other_ticks - other["received"] * per_millisecond
    expected = np.interp(packets["received"], arrivals, lead)
    expected += packets["received"] * per_millisecond
    return round(float(np.median(expected - ticks)) / TICK_WRAP) * TICK_WRAP


def restarts(packets: NDArray[np.void], ticks: Integers) -> NDArray[np.bool_]:
    """Which steps are pauses that end on a fresh counter, which loss cannot explain."""
    steps, counted = np.diff(ticks), steps_of(packets["sequence"]) % 256
    fresh = (steps > _RESTART_TICKS) & (packets["sequence"][1:] <= 1)
    if fresh.any():
        sent = steps / max(float(np.median(steps)), 1)
        fresh &= np.abs((counted - sent + 128) % 256 - 128) > 2 + sent / 10
    return fresh


def interval_of(packets: NDArray[np.void], ticks: Integers) -> float:
    """The milliseconds between packets, judging by their ticks. NaN if they cannot tell."""
    steps, counted = np.diff(ticks), steps_of(packets["sequence"]) % 256
    usable = (counted > 0) & (steps > 0)
    if not usable.any():
        return math.nan
    rough = np.quantile(steps[usable] / counted[usable], 0.5, method="lower")
    near = np.abs(steps - counted * rough) < max(rough, 1000)
    mean = max(float(steps[near].sum() / counted[near].sum()) / 10, 1)
    # Jitter cancels along a run, so only the ends of runs blur the mean.
    runs = np.count_nonzero(np.diff(near, prepend=False) & near)
    slack = min(50 * runs / counted[near].sum(), mean / 10)
    rounded = (round(mean, digits) for digits in (-2, -1, 0))
    return next((value for value in rounded if abs(value - mean) <= slack), mean)


def place_samples(ticks: Integers, sizes: Integers, rate: float) -> tuple[Integers, Integers]:
    """The index of each time-domain packet's first sample, and the samples too many before each.

    A tick is good to about one sample, so one step misjudges a third of all gaps. But the ticks'
    lead over the sample count keeps to a narrow band, and a gap is how far that band moves.
    """
    received = np.cumsum(sizes)
    lead = (ticks - ticks[0]) * rate / TICKS_PER_SECOND - received
    # Samples cannot come back, so a lead that returns at once is one packet's wrong tick.
    astray = np.abs(lead[1:-1] - lead[:-2]) > _JITTER_SAMPLES
    astray &= np.abs(lead[2:] - lead[:-2]) <= _JITTER_SAMPLES
    lead[1:-1][astray] = lead[:-2][astray]
    jumps = (np.flatnonzero(np.abs(np.diff(lead)) > _JITTER_SAMPLES) + 1).tolist()

    moves = np.zeros(len(ticks), np.int64)
    recent: list[float] = []
    inserted = 0
    for begin, jump, end in zip([0, *jumps], jumps, [*jumps[1:], len(lead)], strict=False):
        recent += (lead[max(begin, jump - _WINDOW) : jump] - inserted).tolist()
        del recent[:-_WINDOW]
        after = lead[jump : min(end, jump + _WINDOW)].tolist()
        moved = (min(after) + max(after) - min(recent) - max(recent)) / 2 - inserted
        moves[jump] = missing = math.floor(moved + 0.5)
        if missing < 0:
            recent = []
        inserted += max(missing, 0)
    return received - sizes + np.cumsum(np.maximum(moves, 0)), np.maximum(-moves, 0)


def place_slots(packets: NDArray[np.void], ticks: Integers, period: float) -> Integers:
    """The slot of each packet of a stream that sends one every `period` ticks."""
    elapsed = np.diff(ticks) / period
    counted = steps_of(packets["sequence"]) % 256
    counted = counted + 256 * np.rint((elapsed - counted) / 256)
    # Ticks jitter by more than half a short period, so the counter decides where it fits.
    steps = np.where(np.abs(elapsed - counted) < 0.85, counted, np.rint(elapsed))
    slots = np.cumsum(np.append(0, steps.astype(np.int64)))
    # Now and then a packet carries the next one's tick. It belongs in the slot before.
    order = np.arange(len(slots))
    slots = np.minimum.accumulate((slots - order)[::-1])[::-1] + order
    return slots - slots[0]


def trend(x: NDArray[Any], y: NDArray[Any]) -> float:
    """The slope between the medians of the first and the last third, which outliers leave alone."""
    third = max(len(x) // 3, 1)
    run = float(np.median(x[-third:]) - np.median(x[:third]))
    return float(np.median(y[-third:]) - np.median(y[:third])) / run if run else 0.0
