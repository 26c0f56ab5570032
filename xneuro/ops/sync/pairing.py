"""Pairing the pulses of two trains: which pulse of the source is which pulse of the target.

1. Find a seed, one pair that is certain (`seeding`). Random intervals give it by their pattern.
   A periodic train needs a burst that both devices saw, or the user's anchor or offset.
2. Follow both trains outward from the seed, through missed pulses, pauses, drift and small steps
   of a clock (`following`).
3. Look for faults (`faults`). A periodic train that is paired whole periods off has perfect
   residuals, so the evidence is in what was left over: a burst or a run of pulses with no partner.

After a false start there are several bursts, and so several seeds. Each is followed, and a pairing
is accepted only if it is the one without a fault. After a large step of a clock, random intervals
are seeded again. A periodic train is refused, because it tells the step only up to whole periods.
"""

from dataclasses import replace

import numpy as np

from xneuro.core.errors import warn
from xneuro.ops.sync import faults
from xneuro.ops.sync.following import Pairs, Step, follow_from_seed
from xneuro.ops.sync.seeding import BurstMatch, match_bursts, match_intervals
from xneuro.ops.sync.trace import Floats
from xneuro.ops.sync.trains import Seed, Trains, distance, nearest, usual_interval, vote_on_shifts

_HINT_PULSES = 16
_MOST_ALIGNMENTS = 16
_MOST_RESEEDS = 16
_MARGIN_PULSES = 10

_ASK_FOR_HINT = (
    "Give anchor=(source time, target time) of one pulse, or an offset= (target minus source) "
    "that is right to half the interval between pulses."
)


def pair_pulses(trains: Trains, anchor: tuple[float, float] | None, offset: float | None) -> Pairs:
    """Pair two trains, with the user's anchor or offset if there is one.

    Raises `ValueError` if the pairing is uncertain.
    """
    period = trains.period()
    if period is None:
        return _pair_random_trains(trains, anchor, offset)

    matches = match_bursts(trains, period)
    has_hint = anchor is not None or offset is not None
    if has_hint:
        pairs = follow_from_seed(trains, _seed_from_hint(trains, anchor, offset))
    else:
        pairs = _pair_by_bursts(trains, matches, period)
        faults.check_no_false_start(trains, pairs, period)
        if trains.source_recorded is not None:
            faults.warn_if_opening_breaks_off(trains, pairs, trains.source_recorded)
    faults.check_periodic_pairs(trains, pairs, period)
    faults.check_enough_pairs(trains, pairs)
    if has_hint:
        # A burst whose pulses have another phase belongs to a false start, and proves nothing.
        seeds = [match.seed for match in matches if _is_in_phase(trains, pairs, match.seed, period)]
        _warn_if_hint_is_contradicted(trains, pairs, seeds, anchor)
    return pairs


def _pair_by_bursts(trains: Trains, matches: list[BurstMatch], period: float) -> Pairs:
    """Follow each alignment that the bursts allow, and return the only one without a fault."""
    if not matches:
        raise ValueError(
            "The pulses are periodic, so every shift by whole periods fits equally well, and no "
            f"burst was found in both trains. {_ASK_FOR_HINT}"
        )
    seeds: list[Seed] = []
    for match in matches:
        if not any(_is_same_alignment(match.seed, seed, period, trains.drift) for seed in seeds):
            seeds.append(match.seed)
    if len(seeds) == 1:
        return follow_from_seed(trains, seeds[0])

    if len(seeds) <= _MOST_ALIGNMENTS:
        candidates = [follow_from_seed(trains, seed) for seed in seeds]
        faultless = [pairs for pairs in candidates if _is_faultless(trains, pairs, matches, period)]
        if len(faultless) == 1:
            return faultless[0]
    raise ValueError(
        "The pulses are periodic and have several bursts, as after a false start. It is not "
        f"clear which bursts belong together. {_ASK_FOR_HINT}"
    )


def _is_same_alignment(first: Seed, second: Seed, period: float, drift: float) -> bool:
    """Whether two seeds number the pulses of a periodic train alike."""
    source_lag = second.source - first.source
    target_lag = second.target - first.target
    return abs(target_lag - source_lag) < period / 2 + drift * abs(source_lag)


def _is_in_phase(trains: Trains, pairs: Pairs, seed: Seed, period: float) -> bool:
    """Whether a seed differs from a pairing by whole periods only."""
    error = seed.target - float(pairs.predict(np.array(seed.source)))
    unpaired_seconds = float(distance(pairs.source, seed.source))
    allowed = trains.tolerance + trains.drift * (abs(error) + unpaired_seconds)
    return abs(error - period * round(error / period)) <= allowed


def _is_faultless(trains: Trains, pairs: Pairs, matches: list[BurstMatch], period: float) -> bool:
    """Whether a pairing needs no step of a clock, and leaves no burst or run unexplained."""
    if pairs.steps or any(faults.find_shifted_runs(trains, pairs, period)):
        return False
    swapped = pairs.swapped()
    for match in matches:
        if faults.is_burst_unanswered(match.source_burst, pairs, trains.target, trains.tolerance):
            return False
        if faults.is_burst_unanswered(match.target_burst, swapped, trains.source, trains.tolerance):
            return False
    return True


def _pair_random_trains(
    trains: Trains, anchor: tuple[float, float] | None, offset: float | None
) -> Pairs:
    """Pair trains that have no period. Their own pattern overrules an offset, but not an anchor."""
    own_seed = match_intervals(trains)
    if own_seed is not None and anchor is None:
        seed = own_seed
    elif anchor is not None or offset is not None:
        seed = _seed_from_hint(trains, anchor, offset)
    else:
        raise ValueError(
            f"No alignment of the two trains stands out from the others. {_ASK_FOR_HINT}"
        )
    pairs = follow_from_seed(trains, seed)
    for _ in range(_MOST_RESEEDS):
        mended = _pair_lost_pulses(trains, pairs)
        if mended is None:
            break
        pairs = mended
    faults.check_enough_pairs(trains, pairs)
    _warn_of_lost_pulses(trains, pairs)
    if own_seed is not None and anchor is not None:
        _warn_if_hint_is_contradicted(trains, pairs, [own_seed], anchor)
    return pairs


def _pair_lost_pulses(trains: Trains, pairs: Pairs) -> Pairs | None:
    """Seed again among the pulses that were lost after a large step. None if that adds nothing."""
    for stretch in faults.find_lost_stretches(trains, pairs):
        seed = match_intervals(replace(trains, source=trains.source[stretch]))
        if seed is None:
            continue
        with_margin = slice(max(stretch.start - _MARGIN_PULSES, 0), stretch.stop + _MARGIN_PULSES)
        found = follow_from_seed(replace(trains, source=trains.source[with_margin]), seed)
        merged = _merge_pairings(trains, pairs, found)
        if np.all(np.diff(merged.target) > 0) and len(merged.source) > len(pairs.source):
            return merged
    return None


def _merge_pairings(trains: Trains, first: Pairs, second: Pairs) -> Pairs:
    """Join the pairings of both sides of a step, without the pairs that arose by chance."""
    rows = np.r_[_supported_pairs(trains, first), _supported_pairs(trains, second)]
    # Where both pairings claim a pulse, the pair that agrees better with its neighbours wins.
    rows = rows[np.argsort(rows[:, 2])]
    source, best_claims = np.unique(rows[:, 0], return_index=True)
    target = rows[best_claims, 1]
    jumps = np.diff(target - source)
    explained = 2 * trains.tolerance + trains.drift * np.diff(source)
    before_steps = np.flatnonzero(np.abs(jumps) > explained)
    steps = [Step(source[place], source[place + 1], jumps[place]) for place in before_steps]
    return Pairs(source, target, first.seed, steps)


def _supported_pairs(trains: Trains, pairs: Pairs) -> Floats:
    """The pairs in or beside a well-paired stretch, as rows of source, target and error."""
    offsets = pairs.target - pairs.source
    errors = np.abs(offsets - _running_median(offsets, 9))
    is_paired = np.isin(trains.source, pairs.source)
    window = np.ones(6)
    starts_full_window = np.convolve(is_paired, window, "valid") >= 5
    is_in_full_window = np.convolve(starts_full_window, window) > 0
    is_supported = np.convolve(is_in_full_window, np.ones(7), "same") > 0
    rows = np.c_[pairs.source, pairs.target, errors]
    return rows[is_supported[is_paired]]


def _running_median(values: Floats, width: int) -> Floats:
    """The median of the `width` values around each one, with the ends mirrored.

    scipy's `median_filter` gives wrong values for an array that is much shorter than the window,
    and in scipy 1.15.0 it can crash the process.
    """
    if len(values) == 0:
        return values
    padded = np.pad(values, width // 2, mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, width)
    return np.median(windows, axis=1)


def _warn_of_lost_pulses(trains: Trains, pairs: Pairs) -> None:
    """Warn if a stretch of the source has pulses but no pairs, so that its time is unchecked."""
    stretches = faults.find_lost_stretches(trains, pairs)
    if stretches:
        lost = trains.source[stretches[0]]
        warn(
            f"Between {lost[0]:.1f} and {lost[-1]:.1f} s of the source, a run of pulses has no "
            "partners. If they are not noise, a clock was reset and the map is wrong there. "
            "Check these pulses, or fit them separately."
        )


def _seed_from_hint(
    trains: Trains, anchor: tuple[float, float] | None, offset: float | None
) -> Seed:
    """The pair at the anchor, or the first pair at the offset. Either may be inexact."""
    source, target = trains.source, trains.target
    reach = usual_interval(target) / 2
    rough_offset = offset or 0.0
    if anchor is not None:
        rough_offset = anchor[1] - anchor[0]
    expected = source + rough_offset
    shared = source[(expected > target[0] - reach) & (expected < target[-1] + reach)]
    if len(shared):
        centre = shared[0]
        if anchor is not None:
            centre = anchor[0]
        lags = np.abs(shared - centre)
        closest = np.argsort(lags)[:_HINT_PULSES]
        drift_free_span = max(trains.tolerance / trains.drift, 4 * reach)
        is_near = lags[closest] <= lags.min() + drift_free_span
        block = shared[closest[is_near]]
        shift, count = vote_on_shifts(trains, block + rough_offset, reach).winner()
        if count:
            expected = block + (rough_offset + shift)
            first = np.argmax(distance(target, expected) <= trains.tolerance)
            partner = target[nearest(target, expected[first])]
            return Seed(float(block[first]), float(partner))
    raise ValueError(
        f"With that {_hint_name(anchor)}, no pulses of the two trains come near each other. Check "
        f"it: the source's pulses run from {source[0]:.3f} to {source[-1]:.3f} s, and the "
        f"target's from {target[0]:.3f} to {target[-1]:.3f} s."
    )


def _warn_if_hint_is_contradicted(
    trains: Trains, pairs: Pairs, own_seeds: list[Seed], anchor: tuple[float, float] | None
) -> None:
    """Warn if the pulses' own pattern gives seeds, and the user's hint agrees with none."""
    if not own_seeds:
        return
    source, target = np.transpose(own_seeds)
    errors = target - pairs.predict(source)
    allowed = 5 * trains.tolerance + trains.drift * distance(pairs.source, source)
    if np.all(np.abs(errors) > allowed):
        name = _hint_name(anchor)
        warn(
            f"The {name} was followed, but the pulses' own pattern puts the target "
            f"{errors[0]:+.3f} s from it. Check the {name}, or leave it out."
        )


def _hint_name(anchor: tuple[float, float] | None) -> str:
    """What to call the user's hint in a message."""
    if anchor is None:
        return "offset"
    return "anchor"
