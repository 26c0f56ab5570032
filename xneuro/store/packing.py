"""Storing values as the integers that they came from, where that is exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.lazy.datasets import PACKING, Packing
from xneuro.core.model.scaling import Scale

_VALUES_AT_ONCE = 2**18
"""So many values, and their temporary arrays, stay in the CPU's cache."""


@dataclass(frozen=True)
class Packer:
    """Turns physical values back into a file's integers: `value = integer * gain + offset`."""

    dtype: np.dtype[Any]
    scale: Scale

    @property
    def has_one_gain(self) -> bool:
        """Whether one gain and one offset serve all channels."""
        return self.scale.gain.ndim == 0

    def pack(self, values: NDArray[Any]) -> NDArray[Any] | None:
        """The integers that give exactly `values` again, or None if there are none."""
        gain = self.scale.gain.astype(values.dtype)
        offset = self.scale.offset.astype(values.dtype)
        decode = self.scale.decoder(values.dtype)
        integers = np.empty(values.shape, self.dtype)
        rows = max(_VALUES_AT_ONCE // values[0].size, 1)

        for start in range(0, len(values), rows):
            original = values[start : start + rows]
            packed = integers[start : start + rows]
            shifted = original
            # NaN and values out of range give wrong integers, which the comparison finds.
            with np.errstate(all="ignore"):
                if offset.any():
                    shifted = original - offset
                buffer = shifted / gain
                packed[...] = np.rint(buffer, out=buffer)
            decode(packed, buffer)
            if not np.array_equal(buffer, original):
                return None
        return integers


def packer_for(variable: xr.Variable, dataset: xr.Dataset) -> Packer | None:
    """How a variable might be packed. Only `Packer.pack` can tell whether its values allow it."""
    packing = variable.encoding.get(PACKING)
    if not isinstance(packing, Packing) or packing.scale.missing is not None:
        return None
    if variable.dtype not in (np.float32, np.float64):
        return None
    if variable.ndim == 0 or variable.size == 0:
        return None
    scale = _scale_of_remaining_channels(packing, dataset)
    if scale is None:
        return None

    gain, offset = np.broadcast_arrays(scale.gain, scale.offset)
    if np.ptp(gain) == 0 and np.ptp(offset) == 0:
        return Packer(packing.dtype, Scale.of(gain.flat[0], offset.flat[0]))
    channels_are_last = variable.ndim > 1 and variable.dims[-1] == "channel"
    if not channels_are_last or gain.shape != variable.shape[-1:]:
        return None
    return Packer(packing.dtype, Scale.of(gain.copy(), offset.copy()))


def _scale_of_remaining_channels(packing: Packing, dataset: xr.Dataset) -> Scale | None:
    """The gains of the channels that `dataset` has now, or None if one of them is unknown."""
    scale = packing.scale
    varies_by_channel = scale.gain.ndim > 0 or scale.offset.ndim > 0
    if not varies_by_channel or "channel" not in dataset.coords:
        return scale
    columns = {name: column for column, name in enumerate(packing.channels)}
    names = [str(name) for name in np.ravel(dataset.coords["channel"].values)]
    if any(name not in columns for name in names):
        return None
    return scale[[columns[name] for name in names]]
