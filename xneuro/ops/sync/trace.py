"""One channel of a signal, read a piece at a time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.time.clock import GAP_PERIODS
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.inputs import mask_missing

Floats = NDArray[np.float64]
Positions = NDArray[np.intp]

BATCH_SAMPLES = 2**22
_PAUSE_SECONDS = 1.0
"""A longer gap separates two recordings. A shorter one is a few lost packets within one."""


class Trace:
    """The samples and the clock of a one-dimensional signal, which may be lazy."""

    def __init__(self, signal: xr.DataArray) -> None:
        self.clock = clock_of(signal)
        self._variable = mask_missing(signal).variable
        self._cache_start = 0
        self._cache: Floats = np.empty(0)

    def read(self, start: int, stop: int, *, ahead: bool = True) -> Floats:
        """Some samples, with NaN for any that is not finite.

        dask computes a whole chunk for any part of it. With `ahead`, a whole batch is read and
        kept, so that many small reads share that work.
        """
        cache_stop = self._cache_start + len(self._cache)
        if not self._cache_start <= start <= stop <= cache_stop:
            read_stop = stop
            if ahead:
                read_stop = max(stop, start + BATCH_SAMPLES)
            values = np.asarray(self._variable[start:read_stop].values, np.float64)
            self._cache = np.where(np.isfinite(values), values, np.nan)
            self._cache_start = start
        return self._cache[start - self._cache_start : stop - self._cache_start]

    def batches(self) -> Iterator[tuple[int, Floats]]:
        """The first position and the samples of each batch. Batches overlap by one sample."""
        size = self.clock.size
        for start in range(0, size - 1, BATCH_SAMPLES - 1):
            yield start, self.read(start, min(start + BATCH_SAMPLES, size))

    def recordings(self) -> Iterator[tuple[int, int]]:
        """The ranges of samples between pauses."""
        seconds = self.clock.steps
        is_pause = (seconds > _PAUSE_SECONDS) & (seconds * self.clock.rate > GAP_PERIODS)
        runs_backward = seconds < 0
        starts = self.clock.edges[1:-1][is_pause | runs_backward]
        return pairwise([0, *starts.tolist(), self.clock.size])


def subtract_moving_mean(values: Floats, window: int) -> Floats:
    """`values` minus their local mean. The window shrinks at the ends, and NaN is skipped."""
    is_present = ~np.isnan(values)
    if not is_present.any():
        return values
    # Without its large offset, the running sum stays precise.
    centred = values - values[np.argmax(is_present)]
    sums = np.r_[0, np.cumsum(np.nan_to_num(centred))]
    counts = np.r_[0, np.cumsum(is_present)]
    positions = np.arange(len(values))
    starts = np.maximum(positions - window // 2, 0)
    stops = np.minimum(positions + (window + 1) // 2, len(values))
    means = (sums[stops] - sums[starts]) / np.maximum(counts[stops] - counts[starts], 1)
    return centred - means
