"""The forward and the backward pass of a recursive filter over one block of samples.

`recursion.py` explains how the blocks work together. Here a block is a matrix with one lane for
each channel. A lane falls into pieces at gaps and NaN. Where a piece ends inside the block, it is
padded as `scipy.signal.sosfiltfilt` pads it. Where it runs on into the next block, the filter's
state is handed over instead.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt, sosfilt_zi

from xneuro.core.errors import warn
from xneuro.ops._shared.lanes import finite_runs, from_lanes, group_equal, sliding_windows, to_lanes
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.tasks import Parts

_FORGOTTEN = 1e-12
"""The fraction of a sample's effect that is left at the end of the filter's reach."""

_SILENCE_BATCH = 2**14
_MANY_LONE_SAMPLES = 20

_Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Recursion:
    """A recursive filter in second-order sections."""

    sections: _Floats
    steady: _Floats
    """The state after a constant input of 1, as `(section, 1, 2)`."""
    padding: int
    """How many samples are mirrored at each end of a piece, as `sosfiltfilt` has it."""
    reach: int
    """After this many samples, a sample has no more effect on the result."""
    basis: _Floats
    """A matrix for each section, its own inverse, that turns scipy's state into a carry's.

    For poles near 1 the two elements of scipy's state almost cancel (near -1, they almost agree),
    and only the remainder matters. A carry holds that remainder itself, and so keeps its digits.
    """

    @classmethod
    def of(cls, sections: _Floats) -> Self:
        """The filter with these sections, in scipy's `sos` form."""
        first_order_sections = min(np.sum(sections[:, 2] == 0), np.sum(sections[:, 5] == 0))
        coefficients = int(2 * len(sections) + 1 - first_order_sections)
        padding = 3 * coefficients

        poles = np.concatenate([np.roots(section[3:]) for section in sections])
        slowest_decay = max(np.abs(poles).max(), 0.5)
        reach = math.ceil(math.log(_FORGOTTEN) / math.log(slowest_decay)) + padding

        basis = np.array([[[1, np.sign(section[4])], [0, -1]] for section in sections])
        steady = sosfilt_zi(sections)[:, None]
        return cls(sections, steady, padding, reach, basis)


class Carry(NamedTuple):
    """What one pass over some blocks does to the filter's state."""

    state: _Floats
    """The state that leaves the blocks if none enters, as `(section, lane, 2)`."""
    unbroken: NDArray[np.bool_]
    """The lanes in which an entering state reaches the other side."""
    transition: _Floats
    """What becomes of an entering state there, as a matrix."""

    def followed_by(self, later: "Carry") -> "Carry":
        """The carry of these blocks and then the `later` ones."""
        passed_through = np.einsum("slk,sktj->tlj", self.state, later.transition)
        return Carry(
            later.state + passed_through * later.unbroken[:, None],
            self.unbroken & later.unbroken,
            np.tensordot(self.transition, later.transition),
        )


class Block(NamedTuple):
    """Where a block lies within the rows that its task is given. The other rows are margins."""

    start: int
    stop: int
    breaks: Positions
    """The rows that follow a gap."""


def join_carries(*carries: Carry) -> Carry:
    """One carry for consecutive blocks, which are given in the order of the pass."""
    return reduce(Carry.followed_by, carries)


def send_forward(recursion: Recursion, parts: Parts, block: Block) -> Carry:
    """The state that a block sends to the next one, if nothing comes before it."""
    passes = _Passes(recursion, parts, block)
    for group in passes.find_pieces(crossing=block.stop):
        passes.run_forward(group)
    return passes.make_carry(passes.forward_state)


def send_back(recursion: Recursion, parts: Parts, block: Block, earlier: Carry) -> Carry:
    """The state that a block sends to the one before it, if nothing comes after it."""
    passes = _Passes(recursion, parts, block, earlier)
    for group in passes.find_pieces(crossing=block.start):
        passes.run_both_ways(group)
    return passes.make_carry(passes.backward_state)


def filter_block(
    recursion: Recursion, parts: Parts, block: Block, earlier: Carry | None, later: Carry | None
) -> NDArray[Any]:
    """The filtered samples of a block, given the states that arrive from both sides."""
    passes = _Passes(recursion, parts, block, earlier, later)
    shape = len(passes.lanes), block.stop - block.start
    result = np.full(shape, np.nan, passes.lanes.dtype)
    lone_samples = np.zeros(len(result), np.int64)
    for group in passes.find_pieces():
        if group.length == 1:
            np.add.at(lone_samples, group.lanes, 1)
        filtered = passes.run_both_ways(group)
        starts_in_block = group.starts + group.before - block.start
        sliding_windows(result, filtered.shape[1])[group.lanes, starts_in_block] = filtered
    _warn_if_sparse(result, lone_samples)
    return from_lanes(result, parts)


def _warn_if_sparse(lanes: NDArray[Any], lone_samples: Positions) -> None:
    """Warn if most samples of a lane have no neighbour, as a slow stream's have on a fast grid."""
    for lane in np.flatnonzero(lone_samples >= _MANY_LONE_SAMPLES):
        if 2 * lone_samples[lane] > np.count_nonzero(np.isfinite(lanes[lane])):
            warn(
                "Most samples of a channel stand alone between NaN values or gaps, so its filtered "
                "values have no meaning. If it is a slower stream in a combined table, filter "
                "that stream's own group instead."
            )
            return


class _Pieces(NamedTuple):
    """Pieces that are so alike that scipy can filter them as one matrix."""

    lanes: Positions
    starts: Positions
    length: int
    before: int
    """How many samples of each lie in the margin before the block."""
    after: int
    """How many lie in the margin after it."""


class _Passes:
    """Runs the passes over one block, and collects the states that leave it."""

    def __init__(
        self,
        recursion: Recursion,
        parts: Parts,
        block: Block,
        earlier: Carry | None = None,
        later: Carry | None = None,
    ) -> None:
        self.lanes = to_lanes(parts)
        self._recursion = recursion
        self._block = block
        self._from_earlier = self._entering_state(earlier)
        self._from_later = self._entering_state(later)
        self.forward_state = self._entering_state(None)
        self.backward_state = self._entering_state(None)
        self._unbroken = np.zeros(len(self.lanes), bool)

    def find_pieces(self, crossing: int | None = None) -> Iterator[_Pieces]:
        """The pieces in the block, or only those that are `crossing` one of its edges."""
        low, high = self._block.start, self._block.stop
        if crossing is not None:
            low = high = crossing
        for lanes, starts, stops in finite_runs(self.lanes, self._block.breaks):
            wanted = (starts < high) & (stops > low)
            lanes, starts, stops = lanes[wanted], starts[wanted], stops[wanted]
            lengths = stops - starts
            before = np.maximum(self._block.start - starts, 0)
            after = np.maximum(stops - self._block.stop, 0)
            self._unbroken[lanes[(before > 0) & (after > 0)]] = True
            for group in group_equal(lengths, before, after):
                first = group[0]
                sizes = int(lengths[first]), int(before[first]), int(after[first])
                yield _Pieces(lanes[group], starts[group], *sizes)

    def run_forward(self, group: _Pieces) -> _Floats:
        """The forward pass. It includes the padding at each end that lies in the block."""
        samples = self._padded_samples(group)
        if group.before:
            state = self._from_earlier[:, group.lanes]
        else:
            state = self._recursion.steady * samples[:, :1]
        filtered, state = sosfilt(self._recursion.sections, samples, zi=state)
        if group.after:
            self.forward_state[:, group.lanes] = state
        return filtered

    def run_both_ways(self, group: _Pieces) -> _Floats:
        """The filtered values of the pieces, as far as they lie in the block."""
        reversed_samples = self.run_forward(group)[:, ::-1]
        if group.after:
            state = self._from_later[:, group.lanes]
            padding = 0
        else:
            state = self._recursion.steady * reversed_samples[:, :1]
            padding = self._padding(group)
        filtered, state = sosfilt(self._recursion.sections, reversed_samples, zi=state)
        if group.before:
            self.backward_state[:, group.lanes] = state
        in_block = group.length - group.before - group.after
        return filtered[:, padding : padding + in_block][:, ::-1]

    def make_carry(self, state: _Floats) -> Carry:
        """The carry of this block, for the state that left it."""
        transition = _transition(self._recursion, self._block.stop - self._block.start)
        return Carry(state @ self._recursion.basis, self._unbroken, transition)

    def _entering_state(self, carry: Carry | None) -> _Floats:
        """A carry's state in scipy's form. Without a carry the filter is at rest."""
        if carry is None:
            return np.zeros((len(self._recursion.sections), len(self.lanes), 2))
        return carry.state @ self._recursion.basis

    def _padding(self, group: _Pieces) -> int:
        return min(self._recursion.padding, group.length - 1)

    def _padded_samples(self, group: _Pieces) -> _Floats:
        """The samples in the block, with an odd reflection at each end that is a true end."""
        samples = sliding_windows(self.lanes, group.length)[group.lanes, group.starts]
        padding = self._padding(group)
        parts = [samples[:, group.before : group.length - group.after]]
        if not group.before:
            head = samples[:, : padding + 1].astype(float)
            parts.insert(0, 2 * head[:, :1] - head[:, :0:-1])
        if not group.after:
            tail = samples[:, -padding - 1 :].astype(float)
            parts.append(2 * tail[:, -1:] - tail[:, -2::-1])
        return np.concatenate(parts, axis=1, dtype=np.float64)


@lru_cache(maxsize=16)
def _transition(recursion: Recursion, size: int) -> _Floats:
    """What `size` samples of silence make of each element of the state.

    A power of the one-step matrix would be quicker, but loses most digits for poles close to 1.
    """
    sections = len(recursion.sections)
    if size >= recursion.reach:
        return np.zeros((sections, 2, sections, 2))
    # Each element of the state gets a lane of its own, in which only that element is 1.
    elements = 2 * sections
    unit_states = np.eye(elements).reshape(elements, sections, 2).swapaxes(0, 1)
    state = unit_states @ recursion.basis
    for done in range(0, size, _SILENCE_BATCH):
        silence = np.zeros((elements, min(size - done, _SILENCE_BATCH)))
        _, state = sosfilt(recursion.sections, silence, zi=state)
    state = state @ recursion.basis
    return state.swapaxes(0, 1).reshape(sections, 2, sections, 2)
