"""Resampling values that must not be interpolated: triggers, states, flags and labels."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.tasks import Parts
from xneuro.ops.resample.blocks import CONTEXT, Block

_LONGEST_DELAY = (CONTEXT - 4) // 3
"""How many new samples a code may wait for its turn. A task must see three such delays back."""


def hold(parts: Parts, block: Block) -> NDArray[Any]:
    """The old value at or before each new time."""
    values = np.concatenate(parts)
    rows = block.places(block.new).rows
    return values[rows]


def keep_true(parts: Parts, block: Block) -> NDArray[np.bool_]:
    """True for each new sample whose period holds an old flag that is true."""
    flags = np.concatenate(parts)
    out = np.zeros((len(block.around), *flags.shape[1:]), bool)
    for new, old, rows in _stretches(block, len(flags)):
        out[new] = np.logical_or.reduceat(flags[old], rows, axis=0)
        before_first_sample = flags[old][: rows[0]]
        out[new.start] |= before_first_sample.any(axis=0)
    return out[_own_part(block)]


def keep_pulses(parts: Parts, block: Block) -> NDArray[Any]:
    """Like `hold`, but a value that lies between two new times still gets a sample."""
    codes = np.concatenate(parts)
    lanes = codes.reshape(len(codes), -1)
    out = np.empty((len(block.around), lanes.shape[1]), codes.dtype)
    crowded = np.zeros(len(block.around), bool)
    for new, old, rows in _stretches(block, len(codes)):
        for lane in range(lanes.shape[1]):
            out[new, lane], too_fast = _place_codes(lanes[old, lane], rows)
            crowded[new] |= too_fast

    own = _own_part(block)
    if crowded[own].any():
        warn(
            "A trigger, state or flag changes faster than the new rate can show, so resample "
            "lost some of its changes. Use a higher rate, or leave out that channel or variable."
        )
    return out[own].reshape(len(block.new), *codes.shape[1:])


def _own_part(block: Block) -> slice:
    """Where the block's own samples are among those with their context."""
    return slice(block.new.start - block.around.start, block.new.stop - block.around.start)


def _stretches(block: Block, row_count: int) -> Iterator[tuple[slice, slice, Positions]]:
    """For each stretch without a gap: its new samples, its old rows, and the row of each sample."""
    places = block.places(block.around)
    own = _own_part(block)
    after_gaps = np.flatnonzero(np.diff(places.stretches)) + 1
    edges = np.r_[0, after_gaps, len(places.rows)]
    old_edges = np.clip(block.old_edges, 0, row_count)
    period = math.ceil(block.plan.ratio)
    for start, stop in pairwise(edges.tolist()):
        if stop <= own.start or start >= own.stop:
            continue
        rows = np.clip(places.rows[start:stop], 0, row_count - 1)
        stretch = np.searchsorted(old_edges, rows[0], "right") - 1
        low = max(rows[0] - period + 1, old_edges[stretch])
        high = min(rows[-1] + period, old_edges[stretch + 1])
        yield slice(start, stop), slice(low, high), rows - low


def _place_codes(codes: NDArray[Any], rows: Positions) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The code for each new sample, and where there were too many codes to show them all.

    Each run of equal codes starts at the first new sample that is not before it. If the run
    before it needs that sample, it waits for the next.
    """
    is_nan = codes != codes
    stays_nan = is_nan[1:] & is_nan[:-1]
    changes = (codes[1:] != codes[:-1]) & ~stays_nan
    run_starts = np.r_[0, np.flatnonzero(changes) + 1]
    due = np.minimum(np.searchsorted(rows, run_starts), len(rows) - 1)
    slots = due.copy()
    for delay in range(1, _LONGEST_DELAY + 1):
        slots[delay:] = np.maximum(slots[delay:], due[:-delay] + delay)
    run_of_sample = np.searchsorted(slots, np.arange(len(rows)), "right") - 1
    shown = run_starts[run_of_sample]

    # Where runs share a slot even so, delays would only add error.
    crowded = np.zeros(len(rows), bool)
    shared = slots[1:][np.diff(slots) == 0]
    for distance in range(-_LONGEST_DELAY, _LONGEST_DELAY + 1):
        nearby = np.clip(shared + distance, 0, len(rows) - 1)
        crowded[nearby] = True
    return codes[np.where(crowded, rows, shown)], crowded
