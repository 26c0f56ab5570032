"""The two private parts of MNE that the export needs. Importing this module imports MNE."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

ReadBlock = Callable[[NDArray[np.intp], int, int], NDArray[np.float64]]
"""Gives some channels from one sample up to another, as `(channel, time)` in MNE's units."""


def set_passband(info: Any, highpass: float, lowpass: float) -> None:
    """Record filters that were applied elsewhere. MNE has no public way to do that."""
    with info._unlock():
        info["highpass"] = highpass
        info["lowpass"] = lowpass


class RawXneuro(mne.io.BaseRaw):
    """A `Raw` that reads its samples from an xarray signal when they are needed."""

    def __init__(self, info: Any, samples: int, read_block: ReadBlock) -> None:
        extras = {"read_block": read_block, "rows": np.arange(info["nchan"])}
        super().__init__(
            info,
            preload=False,
            last_samps=[samples - 1],
            filenames=[None],
            raw_extras=[extras],
            verbose="error",
        )

    def _read_segment_file(
        self, data: Any, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """Fill `data`. MNE calls this on a stand-in that has nothing but `_raw_extras`."""
        extras = self._raw_extras[fi]
        block = extras["read_block"](extras["rows"][idx], int(start), int(stop))
        if mult is None:
            data[:] = block * cals
        else:
            data[:] = mult @ block
