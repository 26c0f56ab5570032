"""One channel, read a piece at a time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.clock import GAP_PERIODS
from xneuro.core.index import clock_of
from xneuro.ops.inputs import masked

Floats = NDArray[np.float64]

BATCH_SAMPLES = 2**22
_PAUSE_SECONDS = 1.0
"""A longer gap parts two recordings. A shorter one is a few lost packets within one."""


class Trace:
    def __init__(self, signal: xr.DataArray) -> None:
        self.clock, self._variable = clock_of(signal), masked(signal).variable
        self._held: tuple[int, Floats] = (0, np.empty(0))

    def read(self, start: int, stop: int, *, ahead: bool = True) -> Floats:
        """Some samples, with NaN for any that is not finite."""
        first, values = self._held
        if not first <= start <= stop <= first + len(values):
            # dask computes a whole chunk for any part of it, so many small reads share one.
            end = max(stop, start + BATCH_SAMPLES) if ahead else stop
            values = np.asarray(self._variable[start:end].values, np.float64)
            first, values = self._held = start, np.where(np.isfinite(values), values, np.nan)
        return values[start - first : stop - first]

    def recordings(self) -> Iterator[tuple[int, int]]:
        """The ranges of samples between pauses."""
        seconds = self.clock.steps
        gap = (seconds > _PAUSE_SECONDS) & (seconds * self.clock.rate > GAP_PERIODS)
        pauses = self.clock.edges[1:-1][gap | (seconds < 0)]
        return pairwise([0, *pauses.tolist(), self.clock.size])


def less_moving_mean(values: Floats, window: int) -> Floats:
    """`values` less their local mean. The window shrinks at the ends, and passes over NaN."""
    present = ~np.isnan(values)
    if not present.any():
        return values
    centred = values - values[np.argmax(present)]
    sums, counts = (np.r_[0, np.cumsum(part)] for part in (np.nan_to_num(centred), present))
    places = np.arange(len(values))
    low = np.maximum(places - window // 2, 0)
    high = np.minimum(places + (window + 1) // 2, len(values))
    return centred - (sums[high] - sums[low]) / np.maximum(counts[high] - counts[low], 1)
