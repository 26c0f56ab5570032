"""Placing packets by the device's own clock: the tick method.

Each packet has the time of its last sample twice: as a tick, in 0.1 ms that wrap every 6.5536 s,
and as a timestamp in whole seconds. The samples are locked to the ticks.

1. `unwrap` joins the ticks into one count. The timestamps tell how often they wrapped.
2. `sort_packets` puts late packets in their place, and drops repeated ones.
3. `place_samples` finds the gaps of the time domain. Let a packet's lead be its tick, in samples,
   minus the number of samples received so far. The lead stays within a band about one sample wide,
   and jumps when samples are lost. One step between two packets would misjudge a third of all gaps
   by a sample. So a gap's length is how far the middle of the band moves, over 50 packets on each
   side.
4. `place_slots` does the same job for the other streams, which send packets at a fixed period.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.formats.rcs.streams import TICK_WRAP, TICKS_PER_SECOND, Packets

Integers = NDArray[np.int64]

# The ticks run this much slower than the timestamps, which matters across a gap of hours.
_TICKS_PER_TIMESTAMP = TICKS_PER_SECOND * (1 - 50e-6)
_TICKS_PER_MS = TICKS_PER_SECOND // 1000
_COUNTER_WRAP = 256

_WILD_SECONDS = 60
"""A timestamp that is further than this from the arrival times is wrong."""

_JITTER_SAMPLES = 2.5
"""A larger change in the lead is a gap."""

_BAND_PACKETS = 50

_RESTART_TICKS = 8000
"""Restarting a stream takes longer than this."""


def steps_of(column: NDArray[Any]) -> Integers:
    """The differences of a column, which may be negative even if its type is unsigned."""
    return np.subtract(column[1:], column[:-1], dtype=np.int64)


def unwrap(packets: Packets) -> Integers:
    """The 16-bit ticks as one count."""
    tick_steps = steps_of(packets["tick"]) % TICK_WRAP
    arrival_steps = steps_of(packets["received"]) / 1000
    second_steps = _repair_timestamp_steps(packets, arrival_steps)
    wraps = np.rint((second_steps * _TICKS_PER_TIMESTAMP - tick_steps) / TICK_WRAP).astype(np.int64)

    # The timestamps' clock can be set by hand. Counter, tick and arrival together overrule it.
    follows_closely = (steps_of(packets["sequence"]) - 1) % _COUNTER_WRAP < 8
    follows_closely &= np.abs(arrival_steps) < 5
    follows_closely &= np.abs(tick_steps / TICKS_PER_SECOND - arrival_steps) < 2
    wraps[follows_closely] = 0
    return np.cumsum(np.append(int(packets["tick"][0]), tick_steps + TICK_WRAP * wraps))


def _repair_timestamp_steps(packets: Packets, arrival_steps: NDArray[Any]) -> NDArray[np.float64]:
    """The steps of the timestamps. A single wild one jumps away and back, unlike the arrivals."""
    steps = steps_of(packets["seconds"]).astype(np.float64)
    excess = steps - arrival_steps
    is_wild = (np.abs(steps) > _WILD_SECONDS) & (np.abs(excess) > _WILD_SECONDS)
    comes_back = np.abs(excess[:-1] + excess[1:]) < _WILD_SECONDS
    spikes = np.flatnonzero(is_wild[:-1] & is_wild[1:] & comes_back)
    steps[spikes + 1] += excess[spikes]
    steps[spikes] = arrival_steps[spikes]
    return steps


def sort_packets(packets: Packets, ticks: Integers) -> NDArray[np.intp]:
    """The positions of the packets in the order of time, without later copies."""
    if np.all(np.diff(ticks) > 0):
        return np.arange(len(ticks))
    identity = ticks << 16 | packets["sequence"].astype(np.int64) << 8 | packets["global_sequence"]
    _, firsts = np.unique(identity, return_index=True)
    firsts.sort()
    return firsts[np.argsort(ticks[firsts], kind="stable")]


def find_wrap_offset(
    packets: Packets, ticks: Integers, other: Packets, other_ticks: Integers
) -> int:
    """The ticks to add to one stream's count to make it the other's. The arrival times tell."""
    other_arrivals = np.maximum.accumulate(other["received"])
    other_lead = other_ticks - other["received"] * _TICKS_PER_MS
    expected = np.interp(packets["received"], other_arrivals, other_lead)
    expected += packets["received"] * _TICKS_PER_MS
    wraps = round(float(np.median(expected - ticks)) / TICK_WRAP)
    return wraps * TICK_WRAP


def find_restarts(packets: Packets, ticks: Integers) -> NDArray[np.bool_]:
    """Which steps are pauses that end on a fresh counter, which loss cannot explain."""
    steps = np.diff(ticks)
    is_restart = (steps > _RESTART_TICKS) & (packets["sequence"][1:] <= 1)
    if is_restart.any():
        would_be_sent = steps / max(float(np.median(steps)), 1)
        half = _COUNTER_WRAP // 2
        mismatch = (_count_sent(packets) - would_be_sent + half) % _COUNTER_WRAP - half
        is_restart &= np.abs(mismatch) > 2 + would_be_sent / 10
    return is_restart


def estimate_interval(packets: Packets, ticks: Integers) -> float:
    """The milliseconds between packets, judging by their ticks. NaN if they cannot tell."""
    steps = np.diff(ticks)
    sent = _count_sent(packets)
    is_usable = (sent > 0) & (steps > 0)
    if not is_usable.any():
        return math.nan
    rough = np.quantile(steps[is_usable] / sent[is_usable], 0.5, method="lower")
    is_regular = np.abs(steps - sent * rough) < max(rough, 1000)
    total_sent = sent[is_regular].sum()
    mean = max(float(steps[is_regular].sum() / total_sent) / _TICKS_PER_MS, 1)

    # Jitter cancels along a run, so only the ends of runs make the mean uncertain.
    runs = np.count_nonzero(np.diff(is_regular, prepend=False) & is_regular)
    uncertainty = min(50 * runs / total_sent, mean / 10)
    for digits in (-2, -1, 0):
        if abs(round(mean, digits) - mean) <= uncertainty:
            return round(mean, digits)
    return mean


def place_samples(ticks: Integers, sizes: Integers, rate: float) -> tuple[Integers, Integers]:
    """The index of each packet's first sample, and how many samples too many came before it."""
    received = np.cumsum(sizes)
    lead = (ticks - ticks[0]) * rate / TICKS_PER_SECOND - received

    # Lost samples cannot come back, so a lead that returns at once is one packet's wrong tick.
    is_wrong = np.abs(lead[1:-1] - lead[:-2]) > _JITTER_SAMPLES
    is_wrong &= np.abs(lead[2:] - lead[:-2]) <= _JITTER_SAMPLES
    lead[1:-1][is_wrong] = lead[:-2][is_wrong]

    moves = _measure_jumps(lead)
    missing_so_far = np.cumsum(np.maximum(moves, 0))
    return received - sizes + missing_so_far, np.maximum(-moves, 0)


def _measure_jumps(lead: NDArray[np.float64]) -> Integers:
    """By how many samples the band of the lead moves at each packet. Mostly that is 0."""
    jumps = (np.flatnonzero(np.abs(np.diff(lead)) > _JITTER_SAMPLES) + 1).tolist()
    previous_jumps = [0, *jumps]
    next_jumps = [*jumps[1:], len(lead)]

    moves = np.zeros(len(lead), np.int64)
    inserted = 0
    before: list[float] = []  # With the earlier gaps taken off, so it reaches across them.
    for previous, jump, following in zip(previous_jumps, jumps, next_jumps, strict=False):
        before += (lead[max(previous, jump - _BAND_PACKETS) : jump] - inserted).tolist()
        del before[:-_BAND_PACKETS]
        after = lead[jump : min(following, jump + _BAND_PACKETS)].tolist()
        moved = (min(after) + max(after) - min(before) - max(before)) / 2 - inserted
        missing = math.floor(moved + 0.5)
        moves[jump] = missing
        if missing < 0:
            before = []
        else:
            inserted += missing
    return moves


def place_slots(packets: Packets, ticks: Integers, period: float) -> Integers:
    """The slot of each packet of a stream that sends one every `period` ticks."""
    by_ticks = np.diff(ticks) / period
    sent = _count_sent(packets)
    by_counter = sent + _COUNTER_WRAP * np.rint((by_ticks - sent) / _COUNTER_WRAP)
    # Ticks jitter by more than half a short period, so the counter decides where it fits.
    steps = np.where(np.abs(by_ticks - by_counter) < 0.85, by_counter, np.rint(by_ticks))
    slots = np.cumsum(np.append(0, steps.astype(np.int64)))

    # Now and then a packet carries the next one's tick. It belongs in the slot before.
    order = np.arange(len(slots))
    empty_slots_before = np.minimum.accumulate((slots - order)[::-1])[::-1]
    slots = empty_slots_before + order
    return slots - slots[0]


def fit_slope(x: NDArray[Any], y: NDArray[Any]) -> float:
    """The slope between the medians of the first and the last third, which ignores outliers."""
    third = max(len(x) // 3, 1)
    run = float(np.median(x[-third:]) - np.median(x[:third]))
    if not run:
        return 0.0
    return float(np.median(y[-third:]) - np.median(y[:third])) / run


def _count_sent(packets: Packets) -> Integers:
    """How far the stream's 8-bit counter moves from each packet to the next."""
    return steps_of(packets["sequence"]) % _COUNTER_WRAP
