"""Files that store the parts of a recording end to end, and mark where they were joined."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock


class JoinedParts(NamedTuple):
    """Turns the number of a stored sample into its time."""

    rate: float
    firsts: NDArray[np.int64]
    """The first sample of each part."""
    delays: NDArray[np.float64]
    """The seconds that were left out before each part, in all."""
    origin: float = 0.0
    first_tick: int = 0
    """The first sample is at `origin + first_tick / rate`."""

    @classmethod
    def unbroken(cls, rate: float, origin: float = 0.0, first_tick: int = 0) -> Self:
        """One part, so that time counts the stored samples."""
        return cls(rate, np.zeros(1, np.int64), np.zeros(1), origin, first_tick)

    def clock(self, size: int) -> Clock:
        """The times of `size` stored samples."""
        sizes = np.diff(np.minimum(self.firsts, size), append=size)
        origins = self.origin + self.delays
        return Clock.regular(self.rate, sizes, origin=origins, first=self.first_tick + self.firsts)

    def times(self, samples: NDArray[np.float64]) -> NDArray[np.float64]:
        """The times of positions among the stored samples, which may have fractions."""
        parts = np.searchsorted(self.firsts[1:], samples, "right")
        return self.origin + self.delays[parts] + (self.first_tick + samples) / self.rate
