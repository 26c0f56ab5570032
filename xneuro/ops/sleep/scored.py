"""The scores in a night, a hypnogram or its `stage`, as an array of codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.stages import MOST_EPOCHS, UNSTAGED, USUAL_EPOCH, checked_epoch_length

Hypnogram = xr.DataTree | xr.Dataset | xr.DataArray


@dataclass(frozen=True)
class Scored:
    """An unbroken sequence of epochs."""

    codes: NDArray[np.int8]
    first: float
    """The time at which the first epoch begins."""
    epoch_length: float
    attrs: Mapping[Any, Any]

    @property
    def edges(self) -> NDArray[np.float64]:
        """The start of each epoch, and the end of the last, in seconds."""
        return self.first + np.arange(len(self.codes) + 1) * self.epoch_length


def read_epochs(hypnogram: Hypnogram) -> Scored:
    """The epochs of `hypnogram`. Those that were cut from its middle count as unstaged."""
    if isinstance(hypnogram, xr.DataTree):
        hypnogram = hypnogram.children.get("hypnogram", hypnogram).to_dataset()
    stage = _find_stage(hypnogram)
    codes = _read_codes(stage)

    length = checked_epoch_length((stage.attrs | hypnogram.attrs).get("epoch_length"))
    if "time" not in stage.coords:
        return Scored(codes.astype(np.int8), 0.0, length or USUAL_EPOCH, hypnogram.attrs)
    times = stage.coords["time"].to_numpy()
    if times.dtype.kind not in "fiu" or times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError("a hypnogram's `time` must be the start of each epoch in seconds")
    steps = np.diff(times)
    if length is None:
        length = float(min(steps, default=USUAL_EPOCH))
    if np.any(steps < max(length, 1e-9) / 2):
        raise ValueError(
            "the hypnogram's epochs overlap or are out of order. Sort them by time, and check the "
            "attribute epoch_length"
        )
    epochs_per_step = np.rint(steps / length)
    places = np.r_[0, np.cumsum(epochs_per_step)]
    if places[-1] >= MOST_EPOCHS:
        raise ValueError(
            f"the hypnogram spans more than {MOST_EPOCHS:,} epochs. Check that its `time` is in "
            "seconds"
        )
    filled = np.full(int(places[-1]) + 1, UNSTAGED, np.int8)
    filled[places.astype(np.int64)] = codes
    return Scored(filled, float(times[0]), length, hypnogram.attrs)


def _find_stage(hypnogram: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The array of stage codes in a hypnogram. Raises `ValueError` if it has none."""
    stage: object = hypnogram
    if isinstance(hypnogram, xr.Dataset):
        stage = hypnogram.get("stage")
    if not isinstance(stage, xr.DataArray) or stage.ndim != 1:
        raise ValueError(
            "this needs a hypnogram: a dataset with `stage(epoch)`, or a night that has one. "
            "Open scores with engine='hypnogram'"
        )
    return stage


def _read_codes(stage: xr.DataArray) -> np.ndarray:
    """The stage codes. NaN, which `where` leaves, counts as unstaged."""
    codes = stage.to_numpy()
    if not len(codes):
        raise ValueError("the hypnogram has no epochs")
    if codes.dtype.kind == "f":
        codes = np.where(np.isnan(codes), UNSTAGED, codes)
    if codes.dtype.kind not in "fiu" or not np.isin(codes, range(UNSTAGED + 1)).all():
        raise ValueError("stages must be codes: 0 wake, 1-4 N1-N4, 5 REM, 6 movement, 7 unstaged")
    return codes
