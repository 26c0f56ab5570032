"""The times that OpenMind's Analysis-rcs-data gives (`assignTime`), with its known errors.

That tool rejects packets with doubtful stamps, and cuts the rest into chunks without loss. Each
chunk is anchored on the PC's stamp of its first packet, or after a short gap optionally on the
ticks. A sample that is not later than every earlier one is dropped.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.streams import ACCELEROMETER, TICK_WRAP, TICKS_PER_SECOND, Packets
from xneuro.formats.rcs.ticks import Integers, steps_of

_SHORT_GAP_SECONDS = 6


class _Assigned(NamedTuple):
    """The packets that keep a sample. Sample `j` is `(first + j) / rate` s after its anchor."""

    kept: NDArray[np.intp]
    anchor: NDArray[np.float64]
    """Milliseconds after `base`."""
    first: Integers
    dropped: Integers
    """How many of the packet's first samples are dropped."""
    base: float
    """Unix milliseconds."""


def place_parts(parts: list[Part], short_gaps_by_ticks: bool) -> list[tuple[float, Part]]:
    """The parts that keep a row, each with the Unix milliseconds that its times count from."""
    if parts[0].stream is ACCELEROMETER:
        parts = [replace(part, rate=round(part.rate, 3)) for part in parts]
    placed: list[tuple[float, Part]] = []
    for batch in _batch_parts(parts):
        placed += _place_together(batch, short_gaps_by_ticks)
    if not placed:
        raise FormatError(
            f"{parts[0].file}: OpenMind's method rejects every packet, as it does when none has a "
            "PacketGenTime. Use timing='ticks'."
        )
    return placed


def _batch_parts(parts: list[Part]) -> list[list[Part]]:
    """The parts that the tool times together: all, except where the FFT's interval changes."""
    batches = [[parts[0]]]
    for previous, part in pairwise(parts):
        if not part.stream.sampled and part.rate != previous.rate:
            batches.append([])
        batches[-1].append(part)
    return batches


def _place_together(parts: list[Part], short_gaps_by_ticks: bool) -> Iterator[tuple[float, Part]]:
    """Time the packets of several parts as one sequence, then divide them among the parts again.

    Yields the sequence's base time with each part that still has packets.
    """
    counts = [len(part.packets) for part in parts]
    packets = np.concatenate([part.packets for part in parts])
    sizes = np.concatenate([part.rows for part in parts])
    rates = np.repeat([part.rate for part in parts], counts)
    assigned = _assign_times(packets, sizes, rates, short_gaps_by_ticks)
    if assigned is None:
        return

    for part, (start, stop) in zip(parts, pairwise(np.cumsum([0, *counts])), strict=True):
        own = slice(*np.searchsorted(assigned.kept, [start, stop]))
        kept = assigned.kept[own] - start
        if len(kept):
            placed = replace(
                part,
                packets=part.packets[kept],
                ticks=part.ticks[kept],
                origin=assigned.anchor[own] / 1000,
                first=assigned.first[own],
                dropped=assigned.dropped[own],
            )
            yield assigned.base, placed


def _assign_times(
    packets: Packets, sizes: Integers, rates: NDArray[np.float64], short_gaps_by_ticks: bool
) -> _Assigned | None:
    """Place one stream's packets, which are in the file's order. None if all are rejected."""
    kept = np.flatnonzero(~_find_rejected(packets))
    if not len(kept):
        return None
    packets, sizes, rates = packets[kept], sizes[kept], rates[kept]

    # Cut the packets into chunks.
    expected_ticks = sizes / rates * TICKS_PER_SECOND
    tick_steps = np.append(0, steps_of(packets["tick"]) % TICK_WRAP)
    second_steps = np.append(0, steps_of(packets["seconds"]))
    is_new_rate = np.append(True, np.diff(rates) != 0)
    is_head = is_new_rate | (second_steps < 0) | (second_steps > 1)
    is_head[1:] |= steps_of(packets["sequence"]) % 256 != 1
    is_head |= np.abs(expected_ticks - tick_steps) > np.maximum(expected_ticks / 2, 1000)
    heads = np.flatnonzero(is_head)
    chunk_of = np.cumsum(is_head) - 1

    # Anchor the last sample of each chunk's first packet.
    generated = packets["generated"].astype(np.float64)
    tick_errors = expected_ticks - 10 * np.diff(generated, prepend=0)
    corrections = _find_medians(tick_errors[~is_head], chunk_of[~is_head], len(heads))
    anchors = generated[heads] + corrections / 10
    received = np.cumsum(sizes)
    past_anchor = received - received[heads][chunk_of]
    if short_gaps_by_ticks:
        follows_short_gap = (second_steps[heads] < _SHORT_GAP_SECONDS) & ~is_new_rate[heads]
        for chunk in np.flatnonzero(follows_short_gap).tolist():
            head = heads[chunk]
            previous_ms = 1000 * past_anchor[head - 1] / rates[head]
            anchors[chunk] = anchors[chunk - 1] + tick_steps[head] / 10 + previous_ms

    # Move the anchors onto the grid of the highest rate.
    period_ms = 1000 / rates.max()
    base = float(anchors[0])
    anchor = (period_ms * np.floor((anchors - base) / period_ms + 0.5))[chunk_of]

    # Drop the samples that are not later than every earlier one.
    packet_ends = anchor + past_anchor * 1000 / rates
    latest_before = np.append(-np.inf, np.maximum.accumulate(packet_ends)[:-1])
    first = past_anchor - sizes + 1
    overlap = np.floor((latest_before - anchor) * rates / 1000 + 1e-5) + 1 - first
    dropped = np.clip(overlap, 0, sizes).astype(np.int64)
    remains = dropped < sizes
    return _Assigned(kept[remains], anchor[remains], first[remains], dropped[remains], base)


def _find_rejected(packets: Packets) -> NDArray[np.bool_]:
    """Which packets have wild or unknown stamps, are repeated, or go back in time."""
    seconds = packets["seconds"].astype(np.int64)
    generated = packets["generated"]
    rejected = (np.abs(seconds - np.median(seconds)) > 86400) | (generated <= 0)
    rejected[1:] |= (steps_of(packets["sequence"]) == 0) & (steps_of(packets["tick"]) == 0)

    start = int(np.argmax(generated > 0))
    clocks_apart = (seconds[start:] - seconds[start]) - (
        generated[start:] - generated[start]
    ) / 1000
    # The original forgets to add `start` back, and so removes the wrong packets.
    rejected[: len(clocks_apart)] |= np.abs(clocks_apart) > 2

    for before in np.flatnonzero(np.diff(generated) < -500).tolist():
        rejected[before + 1 : before + 3] = True
        is_still_earlier = generated[before + 3 : before + 7] < generated[before]
        rejected[before + 3 : before + 7] |= np.logical_and.accumulate(is_still_earlier)
    return rejected


def _find_medians(values: NDArray[Any], labels: NDArray[Any], count: int) -> NDArray[np.float64]:
    """The median of the values with each label, or 0 where there are none. `labels` is sorted."""
    ranked = np.append(values[np.lexsort((values, labels))], 0)
    edges = np.searchsorted(labels, np.arange(count + 1))
    lower = ranked[(edges[:-1] + edges[1:] - 1) // 2]
    upper = ranked[(edges[:-1] + edges[1:]) // 2]
    return np.where(np.diff(edges) > 0, (lower + upper) / 2, 0)
