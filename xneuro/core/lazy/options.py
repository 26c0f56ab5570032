"""The options that every engine has."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from xneuro.core.model.scaling import VOLTAGE_UNITS


@dataclass(frozen=True)
class Options:
    """The common options that shape a dataset. `xneuro.open_dataset` describes each."""

    channels: Sequence[str] | None = None
    drop_variables: Collection[str] = ()
    dtype: DTypeLike | None = None
    units: str | None = None
    mask_and_scale: bool = True

    def __post_init__(self) -> None:
        if self.units is not None and self.units not in VOLTAGE_UNITS:
            raise ValueError(f"units must be one of {VOLTAGE_UNITS}, not {self.units!r}")
        scales_to_dtype = self.mask_and_scale and self.dtype is not None
        if scales_to_dtype and np.dtype(self.dtype) not in (np.float32, np.float64):
            raise ValueError(
                f"dtype must be float32 or float64, not {np.dtype(self.dtype)}. "
                "For the stored integers, pass mask_and_scale=False."
            )
        if self.channels is not None and len(set(self.channels)) < len(self.channels):
            raise ValueError(f"channels names a channel twice: {list(self.channels)}")
