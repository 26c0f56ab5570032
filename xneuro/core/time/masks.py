"""The stretches of samples for which a condition holds."""

import numpy as np
from numpy.typing import NDArray


def true_runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """A row of first position and stop position for each run of true values."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return changes.reshape(-1, 2)
