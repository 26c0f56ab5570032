"""Storing values as the integers that they came from, where that is exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.datasets import PACKING, Packing
from xneuro.core.scaling import Scale


@dataclass(frozen=True)
class Packer:
    dtype: np.dtype[Any]
    scale: Scale

    @property
    def shared(self) -> bool:
        """Whether one gain and one offset serve all channels."""
        return not self.scale.gain.ndim

    def pack(self, values: NDArray[Any]) -> NDArray[Any] | None:
        """The integers that give exactly `values` again, or None if there are none."""
        integers = np.empty(values.shape, self.dtype)
        gain, offset = (term.astype(values.dtype) for term in (self.scale.gain, self.scale.offset))
        decode = self.scale.decoder(values.dtype)
        rows = max(2**18 // values[0].size, 1)
        for at in range(0, len(values), rows):
            part, stored = values[at : at + rows], integers[at : at + rows]
            with np.errstate(all="ignore"):
                work = (part - offset if offset.any() else part) / gain
                stored[...] = np.rint(work, out=work)
            decode(stored, work)
            if not np.array_equal(work, part):
                return None
        return integers


def packer_for(variable: xr.Variable, dataset: xr.Dataset) -> Packer | None:
    """How a variable might be packed. Only `Packer.pack` can tell whether its values allow it."""
    packing = variable.encoding.get(PACKING)
    if not isinstance(packing, Packing) or packing.scale.missing is not None:
        return None
    if variable.dtype not in (np.float32, np.float64) or not variable.ndim or not variable.size:
        return None
    scale = packing.scale
    if (scale.gain.ndim or scale.offset.ndim) and "channel" in dataset.coords:
        places = {name: place for place, name in enumerate(packing.channels)}
        names = [str(name) for name in np.ravel(dataset.coords["channel"].values)]
        if not set(names) <= set(places):
            return None
        scale = scale[[places[name] for name in names]]
    gain, offset = (term.copy() for term in np.broadcast_arrays(scale.gain, scale.offset))
    if np.ptp(gain) == 0 and np.ptp(offset) == 0:
        return Packer(packing.dtype, Scale.of(gain.flat[0], offset.flat[0]))
    by_channel = variable.ndim > 1 and variable.dims[-1] == "channel"
    fits = by_channel and gain.shape == variable.shape[-1:]
    return Packer(packing.dtype, Scale.of(gain, offset)) if fits else None
