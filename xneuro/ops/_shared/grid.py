"""Whether the samples of a clock lie on a regular grid."""

import numpy as np

from xneuro.core.time.clock import Clock


def is_regular(clock: Clock) -> bool:
    """Whether nine steps in ten are a whole number of periods, to within a quarter of one."""
    periods = clock.steps * clock.rate
    whole_periods = np.maximum(np.rint(periods), 1)
    uneven_steps = np.count_nonzero(np.abs(periods - whole_periods) > 0.25)
    return bool(uneven_steps <= max(clock.size / 10, 1))
