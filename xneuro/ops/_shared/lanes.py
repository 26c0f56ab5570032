"""A block of samples as lanes, and the unbroken runs of values in each lane.

A lane is all samples of one channel, next to each other in memory, which is what scipy wants.
"""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.tasks import Parts

BATCH = 2**20
"""How many values are worked on at once. This bounds the float64 copies that scipy makes."""

_TILE = 2**15


def is_numeric(variable: xr.Variable) -> bool:
    """Whether `variable` holds measurements, as opposed to flags, text or dates."""
    if variable.dtype.kind == "c":
        raise ValueError("Complex values are not supported. Pass .real and .imag one at a time.")
    return variable.dtype.kind in "fiu"


def arrays_of(obj: xr.Dataset | xr.DataArray) -> list[xr.DataArray]:
    """The data variables of a dataset, or the array itself."""
    if isinstance(obj, xr.DataArray):
        return [obj]
    return list(obj.data_vars.values())


def require_numbers(obj: xr.Dataset | xr.DataArray, operation: str) -> None:
    """Refuse an object in which the operation would find nothing to work on."""
    if not any("time" in array.dims and is_numeric(array.variable) for array in arrays_of(obj)):
        raise ValueError(f"{operation} needs a variable of numbers along `time`")


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that holds every value of `dtype`, else float64."""
    return np.result_type(dtype, np.float32)


def to_lanes(parts: Parts) -> NDArray[Any]:
    """The rows of `parts` as a new array of floats, `(lane, time)`."""
    count = prod(parts[0].shape[1:])
    lanes = np.empty((count, sum(map(len, parts))), float_type(parts[0].dtype))
    done = 0
    for part in parts:
        # Transposing in tiles that fit the cache is several times as fast.
        step = BATCH
        if part.strides[0] > part.itemsize:
            step = max(_TILE // count, 16)
        for at in range(0, len(part), step):
            tile = part[at : at + step]
            lanes[:, done : done + len(tile)] = tile.reshape(len(tile), count).T
            done += len(tile)
    return lanes


def from_lanes(lanes: NDArray[Any], parts: Parts) -> NDArray[Any]:
    """`lanes` with time first again, and rows shaped as those of `parts`."""
    return lanes.T.reshape(lanes.shape[1], *parts[0].shape[1:])


def finite_runs(lanes: NDArray[Any], breaks: Positions) -> Iterator[tuple[Positions, ...]]:
    """The lane, start and stop of each run of finite values, for a batch of lanes at a time.

    A run also ends before each position in `breaks`.
    """
    size = lanes.shape[1]
    step = max(BATCH // size, 1)
    for first in range(0, len(lanes), step):
        finite = np.isfinite(lanes[first : first + step])
        # Column i says whether sample i continues the run of the sample before it.
        joined = np.zeros((len(finite), size + 1), bool)
        np.logical_and(finite[:, :-1], finite[:, 1:], out=joined[:, 1:-1])
        joined[:, breaks] = False
        lane, start = np.divmod(np.flatnonzero(finite > joined[:, :-1]), size)
        stop = np.flatnonzero(finite > joined[:, 1:]) % size + 1
        yield first + lane, start, stop


def group_equal(*keys: NDArray[Any]) -> list[Positions]:
    """The positions at which all `keys` agree, group by group.

    Pieces of one length go to scipy as one matrix. However broken a block is, there are few
    distinct lengths, since they add up to no more than its size.
    """
    order = np.lexsort(keys)
    if not len(order):
        return []
    differs = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, np.flatnonzero(differs) + 1)


def sliding_windows(lanes: NDArray[Any], length: int) -> NDArray[Any]:
    """A view in which `[lane, start]` is `length` values, to read or to write."""
    return sliding_window_view(lanes, length, axis=1, writeable=True)
