"""Checks of a pairing. A wrong pairing can have perfect residuals, so these look elsewhere."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.intervals import Intervals, contains
from xneuro.ops.sync.following import Pairs
from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import (
    Trains,
    after_pauses,
    distance,
    nearest,
    true_slices,
    usual_interval,
    vote_on_shifts,
)

_SHORTEST_RUN = 3
"""Fewer unpaired pulses than this can keep the period by chance."""
_RUN_PIECE = 16
_FALSE_START_PULSES = 30
_SILENT_PULSES = 6
_LOST_WINDOW = 10
_LOST_AT_AN_END = 5
_SMALL_STEP = 0.1
"""A step of up to this fraction of the period is taken to be just what it seems."""


class ShiftedRun(NamedTuple):
    """Successive periodic source pulses that all miss the target's pulses by one shift."""

    start: float
    shift: float


def find_shifted_runs(trains: Trains, pairs: Pairs, period: float) -> Iterator[ShiftedRun]:
    """The runs of unpaired source pulses that are part of the train, and not just noise."""
    is_unpaired = ~np.isin(trains.source, pairs.source)
    for run in true_slices(is_unpaired):
        pulses = trains.source[run]
        if len(pulses) < _SHORTEST_RUN:
            continue
        # Short pieces, because drift changes the shift along a run.
        for piece in np.array_split(pulses, max(len(pulses) // _RUN_PIECE, 1)):
            expected = pairs.predict(piece)
            votes = vote_on_shifts(trains, expected, period / 2 + trains.tolerance)
            shift, _ = votes.winner()
            is_hit = distance(trains.target, expected + shift) <= trains.tolerance
            # A cluster of spurious pulses by one target pulse counts once.
            partners = nearest(trains.target, expected[is_hit] + shift)
            hits = len(np.unique(partners))
            is_near_target = distance(trains.target, expected) < period
            if hits >= max(_SHORTEST_RUN, np.count_nonzero(is_near_target) / 2):
                yield ShiftedRun(float(piece[0]), shift)


def find_lost_stretches(trains: Trains, pairs: Pairs) -> list[slice]:
    """The stretches of the source where both trains have pulses, but hardly any pair up."""
    from scipy.special import bdtr

    expected = pairs.predict(trains.source)
    has_target_near = distance(trains.target, expected) < usual_interval(trains.target)
    shared = np.flatnonzero(has_target_near)
    is_paired = np.isin(trains.source[shared], pairs.source)
    is_suspect = _mark_sparse_pairs(is_paired)
    # The fraction of pulses that pair up elsewhere. Adding 1 and 2 keeps it away from 0 and 1.
    paired_elsewhere = np.count_nonzero(is_paired & ~is_suspect)
    usual_fraction = (paired_elsewhere + 1) / (np.sum(~is_suspect) + 2)

    stretches = []
    for run in true_slices(is_suspect):
        # A cluster of spurious pulses lies by only one or two target pulses.
        neighbours = len(np.unique(nearest(trains.target, expected[shared[run]])))
        # Missed pulses leave some sparse stretches by chance, and more in a long train.
        tries = len(shared)
        if run.start == 0 or run.stop == len(shared):
            tries = 2
        paired = np.count_nonzero(is_paired[run])
        chance = tries * bdtr(paired, len(shared[run]), usual_fraction)
        if neighbours >= 4 and chance < 0.01:
            stretches.append(slice(shared[run.start], shared[run.stop - 1] + 1))
    return stretches


def _mark_sparse_pairs(is_paired: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark each window with no more pairs than chance gives, and unpaired ends of the train."""
    is_sparse = np.zeros(len(is_paired), bool)
    if len(is_paired) < _LOST_WINDOW:
        return is_sparse
    window = np.ones(_LOST_WINDOW)
    starts_sparse_window = np.convolve(is_paired, window, "valid") <= 2
    is_sparse |= np.convolve(starts_sparse_window, window) > 0
    for end in (slice(_LOST_AT_AN_END), slice(-_LOST_AT_AN_END, None)):
        is_sparse[end] |= np.count_nonzero(is_paired[end]) <= 1
    return is_sparse


def is_burst_unanswered(burst: Floats, pairs: Pairs, target: Floats, tolerance: float) -> bool:
    """Whether the target lacks a burst of the source, although it was recording pulses then."""
    expected = pairs.predict(burst)
    if np.count_nonzero(distance(target, expected) <= tolerance) >= 2:
        return False
    reach = 3 * usual_interval(target)
    has_earlier = np.any((target < expected[0]) & (target > expected[0] - reach))
    has_later = np.any((target > expected[-1]) & (target < expected[-1] + reach))
    return bool(has_earlier and has_later)


def check_enough_pairs(trains: Trains, pairs: Pairs) -> None:
    """Refuse, or warn, if few pulses pair up during the time that both devices recorded."""
    shared = min(
        _count_within_target(trains, pairs),
        _count_within_target(trains.swapped(), pairs.swapped()),
    )
    paired = len(pairs.source)
    if paired < max(2, 0.3 * shared):
        raise ValueError(
            f"Only {paired} of {shared} pulses pair up within {trains.tolerance:g} s. Check that "
            "both devices recorded the same train and that any anchor is right, or increase "
            "tolerance= or max_drift=."
        )
    if paired < 0.6 * shared:
        warn(
            f"Only {paired} of {shared} pulses pair up. Check the map's residuals, and that its "
            "source_times cover the recording."
        )


def _count_within_target(trains: Trains, pairs: Pairs) -> int:
    """How many source pulses fall between the target's first pulse and its last."""
    expected = pairs.predict(trains.source)
    first = trains.target[0] - trains.tolerance
    last = trains.target[-1] + trains.tolerance
    return int(np.count_nonzero((expected > first) & (expected < last)))


def check_periodic_pairs(trains: Trains, pairs: Pairs, period: float) -> None:
    """Refuse, or warn, if a periodic train jumps so far that its pulses may be miscounted."""
    runs = list(find_shifted_runs(trains, pairs, period))
    if runs:
        large_runs = [run for run in runs if abs(run.shift) > _SMALL_STEP * period]
        run = (large_runs or runs)[0]
        message = (
            f"From {run.start:.1f} s of the source, a run of pulses has no partners: they miss "
            f"the target's pulses by {run.shift:+.3f} s, plus an unknown number of periods. A "
            "clock was reset, or the pulses were restarted. Fit the pulses on each side of the "
            "jump separately, each with its own anchor=(source time, target time)."
        )
        if large_runs:
            raise ValueError(message)
        warn(message)
    large_steps = [step for step in pairs.steps if abs(step.size) > _SMALL_STEP * period]
    if large_steps:
        step = large_steps[0]
        warn(
            f"The pulses jump by {step.size:+.3f} s between {step.before:.1f} and "
            f"{step.after:.1f} s of the source. This was taken as a step of one clock. If the "
            "step was larger, or the pulses were restarted, one side is wrong by whole periods. "
            "Check a known event on each side, or fit each side with its own anchor."
        )


def check_no_false_start(trains: Trains, pairs: Pairs, period: float) -> None:
    """Refuse, or warn, if the pulses after the burst stop and later go on at another phase.

    The burst may then open an abandoned train, while the burst of the real one was not recorded.
    """
    later_steps = [step for step in pairs.steps if step.before >= pairs.seed.source]
    if not later_steps:
        return
    step = later_steps[0]
    opening = pairs.source[(pairs.source >= pairs.seed.source) & (pairs.source <= step.before)]
    if len(after_pauses(opening, period)) or step.after - step.before < 2 * period:
        return
    message = (
        f"The source's pulses stop at {step.before:.1f} s, after their burst, and go on at "
        f"{step.after:.1f} s with a phase that differs by {step.size:+.3f} s. The burst may belong "
        "to a false start. Give anchor=(source time, target time) of one later pulse."
    )
    rest = pairs.source[pairs.source >= step.after]
    stretch_sizes = [len(part) for part in np.split(rest, after_pauses(rest, period))]
    stops_early = len(opening) < min(0.6 * np.median(stretch_sizes), _FALSE_START_PULSES)
    if stops_early and abs(step.size) > 2 * trains.tolerance:
        raise ValueError(message)
    warn(message)


def warn_if_opening_breaks_off(trains: Trains, pairs: Pairs, recorded: Intervals) -> None:
    """Warn if the source, though still recording, stops seeing pulses soon after the burst.

    This shows a false start even if the real train happens to have the abandoned one's phase.
    """
    opening = pairs.target[pairs.target >= pairs.seed.target][:_FALSE_START_PULSES]
    places = np.searchsorted(trains.target, opening)
    breaks = np.flatnonzero(np.diff(places) > _SILENT_PULSES)
    if not len(breaks):
        return
    last_seen = places[breaks[0]]
    times = pairs.swapped().predict(trains.target[last_seen : last_seen + _SILENT_PULSES + 1])
    if contains(recorded, times).all():
        warn(
            f"The source sees no pulses after {times[0]:.1f} s, soon after their burst, although "
            "the target goes on. If the burst belongs to a false start, the map is wrong by whole "
            "periods. Give anchor=(source time, target time) of one later pulse."
        )
