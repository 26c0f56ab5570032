"""Resampling measurements with a windowed sinc, which also filters against aliasing.

Each new sample is a weighted sum of the old ones near it. Long runs of evenly spaced samples go
through scipy's polyphase filter, and the others through a sparse matrix. The plan chooses between
the two, so that not even the rounding depends on the chunks.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import upfirdn
from scipy.sparse import csr_array
from scipy.special import i0

from xneuro.ops._shared.lanes import BATCH, finite_runs, from_lanes, to_lanes
from xneuro.ops._shared.ranges import Positions, positions_in
from xneuro.ops._shared.tasks import Parts
from xneuro.ops.resample.blocks import Block
from xneuro.ops.resample.plan import LOBES, Places, Plan

_KAISER_BETA = 5.0  # As in `scipy.signal.resample_poly`.


def resample_block(parts: Parts, block: Block) -> NDArray[Any]:
    """The new samples of a block. Nothing crosses a gap or a NaN."""
    lanes = to_lanes(parts)
    plan = block.plan
    places = block.places(block.new)
    finite_pieces = list(finite_runs(lanes, block.old_edges[1:-1]))
    missing = ~np.isfinite(lanes)
    lanes[missing] = 0

    out = np.empty((len(lanes), len(block.new)), lanes.dtype)
    done = 0
    for some, step in plan.repeating(block.new):
        between = slice(done, some.start)
        out[:, between] = _sum_by_matrix(lanes, plan, places.pick(between))
        out[:, some] = _sum_by_polyphase(lanes, plan, places.pick(some), step)
        done = some.stop
    out[:, done:] = _sum_by_matrix(lanes, plan, places.pick(slice(done, None)))
    for lane, start, stop in finite_pieces:
        _redo_ends(out, lanes, plan, places, (lane, start, stop))
    if missing.any():
        out[missing[:, places.rows]] = np.nan
    return from_lanes(out, parts)


def _offsets(plan: Plan) -> Positions:
    """The old rows that affect a new sample, counted from the one at or before it."""
    return np.arange(1 - plan.reach, plan.reach + 1)


def _weights(plan: Plan, phases: Positions) -> NDArray[np.float64]:
    """For each phase, the weight of the old sample at each offset."""
    rows_away = _offsets(plan) - phases[:, None] / plan.phase_count
    periods_away = rows_away / max(plan.ratio, 1)
    fraction_of_width = periods_away / LOBES
    half_circle = np.sqrt(np.maximum(1 - fraction_of_width**2, 0))
    window = i0(_KAISER_BETA * half_circle)
    weights = np.sinc(periods_away) * window
    # `np.sinc` is not exactly zero at whole numbers, and an unchanged rate must change nothing.
    at_a_zero = (periods_away == np.rint(periods_away)) & (periods_away != 0)
    outside_window = np.abs(periods_away) >= LOBES
    weights[at_a_zero | outside_window] = 0
    # Weights that add up to one at every phase keep a constant constant.
    return weights / weights.sum(axis=1, keepdims=True)


def _sum_by_polyphase(lanes: NDArray[Any], plan: Plan, places: Places, step: int) -> NDArray[Any]:
    """The weighted sums for new samples that are `step` phases apart."""
    unit = math.gcd(step, plan.phase_count)
    up = plan.phase_count // unit
    down = step // unit
    first_phase, remainder = divmod(int(places.phases[0]), unit)
    phases = np.arange(up) * unit + remainder
    # A convolution takes the weights in reverse, and `upfirdn` takes the phases interleaved.
    reversed_weights = _weights(plan, phases)[:, ::-1]
    taps = reversed_weights.T.ravel()

    first_row = max(int(places.rows[0]) - plan.reach, 0)
    stop_row = places.rows[-1] + plan.reach + 1
    lanes = lanes[:, first_row:stop_row]
    centre = (int(places.rows[0]) - first_row + plan.reach) * up + first_phase
    # Leading zeros delay the filter, so that one of its outputs is the first new sample.
    delay = -centre % down
    taps = np.r_[np.zeros(delay), taps]
    first = (centre + delay) // down

    out = np.empty((len(lanes), len(places.rows)), lanes.dtype)
    batch = max(BATCH // lanes.shape[1], 1)
    for low in range(0, len(lanes), batch):
        some = slice(low, low + batch)
        filtered = upfirdn(taps, lanes[some].astype(np.float64), up, down)
        out[some] = filtered[:, first : first + out.shape[1]]
    return out


def _sum_by_matrix(lanes: NDArray[Any], plan: Plan, places: Places) -> NDArray[Any]:
    """The weighted sums for new samples at any places."""
    phases, phase_of = np.unique(places.phases, return_inverse=True)
    weights = _weights(plan, phases)
    offsets = _offsets(plan)
    out = np.empty((len(lanes), len(places.rows)), lanes.dtype)
    batch = max(BATCH // 8 // len(offsets), 1)
    for low in range(0, out.shape[1], batch):
        some = slice(low, low + batch)
        columns = np.clip(places.rows[some, None] + offsets, 0, lanes.shape[1] - 1)
        first = columns[0, 0]
        stop = columns[-1, -1] + 1
        row_starts = np.arange(len(columns) + 1) * len(offsets)
        values = weights[phase_of[some]].ravel()
        indices = (columns - first).ravel()
        matrix = csr_array((values, indices, row_starts), shape=(len(columns), stop - first))
        old_samples = lanes[:, first:stop].T.astype(np.float64, order="C")
        out[:, some] = (matrix @ old_samples).T
    return out


def _redo_ends(
    out: NDArray[Any],
    lanes: NDArray[Any],
    plan: Plan,
    places: Places,
    finite_pieces: tuple[Positions, Positions, Positions],
) -> None:
    """Redo the new samples that reach beyond their piece, with its end values repeated outwards."""
    lane, start, stop = finite_pieces
    head_stop = np.minimum(start + plan.reach - 1, stop)
    tail_start = np.maximum(stop - plan.reach, head_stop)
    firsts: Any = np.searchsorted(places.rows, np.r_[start, tail_start])
    stops: Any = np.searchsorted(places.rows, np.r_[head_stop, stop])
    new = positions_in(firsts, stops)
    piece_of_end = np.tile(np.arange(len(lane)), 2)
    piece = np.repeat(piece_of_end, stops - firsts)

    phases, phase_of = np.unique(places.phases[new], return_inverse=True)
    weights = _weights(plan, phases)
    offsets = _offsets(plan)
    batch = max(BATCH // 8 // len(offsets), 1)
    for low in range(0, len(new), batch):
        some = slice(low, low + batch)
        owner = piece[some, None]
        nearby_rows = places.rows[new[some], None] + offsets
        rows = np.clip(nearby_rows, start[owner], stop[owner] - 1)
        terms = lanes[lane[owner], rows] * weights[phase_of[some]]
        out[lane[piece[some]], new[some]] = terms.sum(axis=1)
