"""A channel as a list of steps: the runs of samples that have one code.

One pass collects the runs of equal values. If the values change nearly all the time, or are not
codes for another reason, the channel is analogue. Its steps are then the high and low runs between
the edges that `find_pulses` finds, so noise on an edge makes no extra event.

A gap always starts a new step, and a run of NaN is a step of its own.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model.code_channels import TRIGGER_BITS, is_status, keep_low_bits
from xneuro.ops.sync.edges import rising_edges
from xneuro.ops.sync.trace import Floats, Positions, Trace

_MOST_CHANGING = 0.25
"""A channel is analogue if a larger fraction of its samples differ from the one before."""
_FEW_CHANGES = 16
"""So few changes are possible in a channel of codes, however short it is."""
_ROUNDING = 0.25
"""A code that was stored with a scale can be this far from a whole number."""
_MOST_MIDWAY = 0.08
"""A TTL signal spends a smaller fraction of its time midway between its levels."""
_LEVEL_SAMPLES = 2**16


class Steps(NamedTuple):
    """The runs of samples that have one code, in order."""

    starts: Positions
    codes: Floats
    size: int
    """The number of samples in all steps."""

    @property
    def lengths(self) -> Positions:
        """The number of samples in each step."""
        return np.diff(self.starts, append=self.size)


def find_steps(
    samples: xr.DataArray, name: str, *, is_code: bool, threshold: float | None
) -> Steps:
    """The steps of the channel `name`. With a `threshold`, it is always taken as analogue."""
    trace = Trace(samples)
    if trace.clock.size < 2:
        return Steps(np.empty(0, np.intp), np.empty(0), 0)
    if threshold is None:
        steps = _find_code_steps(trace, is_status(name))
        if steps is not None and (is_code or _look_like_codes(steps)):
            return _round_codes(steps, trace)
        _warn_unless_two_level(trace, name)
    return _find_analogue_steps(samples, trace, threshold)


def find_idle_code(steps: Steps) -> float:
    """The code that means "no event".

    An unconnected trigger line reads as high, and adds its bit to every code. The code of those
    bits alone is then the idle one, provided that the channel spends most time there.
    """
    known = ~np.isnan(steps.codes)
    codes, which = np.unique(steps.codes[known], return_inverse=True)
    if not len(codes) or codes[0] <= 0 or codes[-1] > 2**53 or np.any(codes % 1):
        return 0.0
    commonest = codes[np.argmax(np.bincount(which, steps.lengths[known]))]
    always_high = np.bitwise_and.reduce(codes.astype(np.int64))
    if commonest == always_high:
        return float(commonest)
    return 0.0


def _differ(values: Floats) -> np.ndarray:
    """Whether each value differs from the next. NaN equals NaN here."""
    before, after = values[:-1], values[1:]
    return (before != after) & ~(np.isnan(before) & np.isnan(after))


def _merge_equal(starts: Positions, codes: Floats, trace: Trace) -> Steps:
    """The steps, joined where the code stays the same, and divided at each gap."""
    new_starts = np.union1d(starts[1:][_differ(codes)], trace.clock.stretches()[:-1])
    rows = np.searchsorted(starts, new_starts, "right") - 1
    return Steps(new_starts, codes[rows], trace.clock.size)


def _find_code_steps(trace: Trace, has_status_bits: bool) -> Steps | None:
    """The runs of equal values, or None if there are too many of them for codes."""
    starts, codes = [], []
    for first, values in trace.batches():
        if has_status_bits:
            values = keep_low_bits(values, TRIGGER_BITS)
        changes = np.flatnonzero(_differ(values)) + 1
        if len(changes) > max(_MOST_CHANGING * len(values), _FEW_CHANGES) and not has_status_bits:
            return None
        if first == 0:
            changes = np.r_[0, changes]
        starts.append(first + changes)
        codes.append(values[changes])
    return _merge_equal(np.concatenate(starts), np.concatenate(codes), trace)


def _look_like_codes(steps: Steps) -> bool:
    """Whether an unmarked channel holds several whole codes, and no slopes or flicker."""
    codes = np.nan_to_num(steps.codes)
    if np.any(codes % 1) or len(np.unique(codes[codes != 0])) < 2:
        return False
    is_brief = (steps.lengths == 1) & (codes != 0)
    borders_a_code = np.r_[False, codes[:-1] != 0] | np.r_[codes[1:] != 0, False]
    return not np.any(is_brief & borders_a_code)


def _round_codes(steps: Steps, trace: Trace) -> Steps:
    """Whole codes, if the values are only a little off, as after scaling in a 16-bit file."""
    rounded = np.rint(steps.codes) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    is_far = np.abs(steps.codes - rounded) > _ROUNDING
    if is_far.any() or not np.nan_to_num(rounded).any():
        return steps
    return _merge_equal(steps.starts, rounded, trace)


def _warn_unless_two_level(trace: Trace, name: str) -> None:
    """Warn if a sample of the values shows that the channel is not a TTL signal."""
    stride = trace.clock.size // _LEVEL_SAMPLES + 1
    values = np.concatenate([batch[::stride].copy() for _, batch in trace.batches()])
    values = values[~np.isnan(values)]
    if not len(values):
        return
    low, high = values.min(), values.max()
    is_midway = np.abs(values - (low + high) / 2) < (high - low) / 10
    if is_midway.mean() > _MOST_MIDWAY:
        warn(
            f"The channel {name!r} holds neither codes nor two clear levels, so its events may be "
            f"only noise. Its values run from about {low:g} to {high:g}. Check the channel, or "
            "pass threshold=."
        )


def _find_analogue_steps(samples: xr.DataArray, trace: Trace, threshold: float | None) -> Steps:
    """Steps with the code 1 from each rising edge to the next falling edge, and 0 elsewhere."""
    clock = trace.clock
    rises = clock.searchsorted(rising_edges(trace, threshold))
    falling_threshold = None
    if threshold is not None:
        # A sample exactly at the threshold is high.
        falling_threshold = float(np.nextafter(-threshold, np.inf))
    falls = clock.searchsorted(rising_edges(_Inverted(samples), falling_threshold))
    edges = np.r_[rises, falls]
    levels = np.r_[np.ones(len(rises)), np.zeros(len(falls))]

    # An edge also tells the level of the sample before it. After a gap or NaN, the level is
    # unknown until then.
    unknown = np.r_[clock.stretches()[:-1], _find_nan_onsets(trace)]
    starts = np.r_[edges, edges - 1, unknown]
    codes = np.r_[levels, 1 - levels, np.full(len(unknown), np.nan)]
    starts, rows = np.unique(starts, return_index=True)
    return _merge_equal(starts, codes[rows], trace)


def _find_nan_onsets(trace: Trace) -> Positions:
    """The first sample of each run of NaN."""
    onsets = []
    for first, values in trace.batches():
        is_nan = np.isnan(values)
        onsets.append(first + 1 + np.flatnonzero(is_nan[1:] & ~is_nan[:-1]))
    return np.concatenate(onsets)


class _Inverted(Trace):
    """A channel upside down, so that its falling edges rise."""

    def read(self, start: int, stop: int, *, ahead: bool = True) -> Floats:
        return -super().read(start, stop, ahead=ahead)
