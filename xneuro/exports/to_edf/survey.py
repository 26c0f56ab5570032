"""The first pass over the samples: what must be known of them before a header can be written."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.masks import true_runs
from xneuro.exports import samples
from xneuro.exports.streaming import stream_blocks
from xneuro.exports.to_edf.records import PlacedGroup

_VALUES_AT_ONCE = 2**18
_ROWS_FOR_QUARTILES = 1024


class Survey:
    """What the recorded samples of each channel are like. Made-up zeros do not count.

    A channel that came from integers has only the values `origin + k * step`. These are suspected
    from the reader's scale, or else to be the whole numbers, and every sample is checked.
    """

    def __init__(self, signal: PlacedGroup) -> None:
        count = signal.recorded.sizes["channel"]
        self.lowest = np.full(count, np.inf)
        self.highest = np.full(count, -np.inf)
        self.step = np.ones(count)
        self.origin = np.zeros(count)
        self.has_steps = np.ones(count, bool)
        # Whole numbers are exact, but scaling has rounded each value to the precision of its type.
        self._rounding = 0.0
        packer = samples.find_packer(signal.recorded)
        if packer is not None and np.all(packer.scale.gain != 0):
            self.step *= np.abs(packer.scale.gain)
            self.origin += packer.scale.offset
            self._rounding = 4 * float(np.finfo(signal.filled.dtype).eps)
        self._spreads: list[NDArray[np.float64]] = []
        self._nan_runs: list[NDArray[np.int64]] = []
        self._lock = threading.Lock()

    @property
    def nan_runs(self) -> NDArray[np.int64]:
        """The runs of recorded rows in which some channel is NaN or infinite."""
        return samples.join_runs(self._nan_runs)

    @property
    def spread(self) -> NDArray[np.float64]:
        """The usual interquartile range of each channel, which an artefact does not change."""
        return np.median(self._spreads, axis=0)

    def add(self, start: int, block: NDArray[Any]) -> None:
        """Look at a block, in parts that fit the CPU's cache."""
        rows = max(_VALUES_AT_ONCE // block.shape[1], 1)
        for first in range(0, len(block), rows):
            lanes = np.ascontiguousarray(block[first : first + rows].T, np.float64)
            self._add_lanes(start + first, lanes)

    def _add_lanes(self, start: int, lanes: NDArray[np.float64]) -> None:
        """Add a block, with a row for each channel, to the ranges, steps and NaN runs."""
        is_missing = ~np.isfinite(lanes)
        nan_runs = start + true_runs(np.logical_or.reduce(is_missing, axis=0))
        if len(nan_runs):
            lanes = np.where(is_missing, np.nan, lanes)
        lowest = np.fmin.reduce(lanes, axis=1)
        highest = np.fmax.reduce(lanes, axis=1)

        steps = (lanes - self.origin[:, None]) / self.step[:, None]
        steps -= np.rint(steps)
        distance = np.fmax.reduce(np.abs(steps, out=steps), axis=1) * self.step
        magnitude = np.maximum(-lowest, highest) + np.abs(self.origin)
        is_off = distance > self._rounding * magnitude

        # Sorting puts NaN last.
        some = np.sort(lanes[:, :: max(lanes.shape[1] // _ROWS_FOR_QUARTILES, 1)], axis=1)
        known = np.count_nonzero(~np.isnan(some), axis=1)
        quartiles = np.take_along_axis(some, np.c_[known // 4, known * 3 // 4], axis=1)
        spread = np.nan_to_num(quartiles[:, 1] - quartiles[:, 0])

        with self._lock:
            self.lowest = np.fmin(self.lowest, lowest)
            self.highest = np.fmax(self.highest, highest)
            self.has_steps &= ~is_off
            self._spreads.append(spread)
            self._nan_runs.append(nan_runs)


def survey_signals(signals: list[PlacedGroup]) -> list[Survey]:
    """Read all samples once."""
    surveys = [Survey(signal) for signal in signals]
    stream_blocks(
        (samples.lazy_physical(signal.recorded).data, survey.add)
        for signal, survey in zip(signals, surveys, strict=True)
    )
    return surveys
