"""The large arrays of an NWB file, compressed in parallel.

HDF5 compresses in one thread. So each dask task makes finished chunks itself, exactly as HDF5's
shuffle and gzip filters would, and HDF5 only stores the bytes. Any HDF5 library reads the result.
"""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray
from pynwb import H5DataIO

from xneuro.exports.streaming import Consumer, EqualPieces, stream_blocks
from xneuro.store.packing import Packer

_CHUNK_BYTES = 2**20
_LEVEL = 1
_FILTERS = {"compression": "gzip", "compression_opts": _LEVEL, "shuffle": True}


@dataclass
class _Array:
    """An empty place in the file, and the values that are to fill it."""

    place: H5DataIO
    values: da.Array
    packer: Packer | None
    to_unit: NDArray[np.float64] | float
    """The factor from `values` to the unit of the series."""
    cannot_be_packed: bool = False


class LargeArrays:
    """Reserves places for arrays while the file is built, and fills them once it is on disk."""

    def __init__(self) -> None:
        self._arrays: list[_Array] = []

    def reserve(
        self,
        values: da.Array,
        packer: Packer | None = None,
        to_unit: NDArray[np.float64] | float = 1.0,
    ) -> H5DataIO:
        """What pynwb takes in place of `values`.

        With a `packer`, the file holds its integers. If they turn out not to give the same values,
        it holds `values * to_unit` instead, with no further scale.
        """
        if values.dtype == bool:
            values = values.astype(np.uint8)
        dtype = values.dtype if packer is None else packer.dtype
        dtype = dtype.newbyteorder("=")
        chunks = _chunk_shape(values.shape, dtype)
        place = H5DataIO(shape=values.shape, dtype=dtype, chunks=chunks, **_FILTERS)
        self._arrays.append(_Array(place, values, packer, to_unit))
        return place

    def fill(self) -> None:
        """Write all values. pynwb must have written the file, and must still have it open."""
        stream_blocks(
            (array.values, _chunk_writer(array.place.dataset, array)) for array in self._arrays
        )
        second_tries = []
        for array in self._arrays:
            if array.cannot_be_packed:
                floats = (array.values * array.to_unit).astype(array.values.dtype)
                dataset = _replace_with_floats(array.place.dataset, floats.dtype)
                array.packer = None
                array.cannot_be_packed = False
                second_tries.append((floats, _chunk_writer(dataset, array)))
        stream_blocks(second_tries)


def _chunk_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    """Chunks of whole rows, since a reader usually wants all channels of a short time."""
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    rows = max(_CHUNK_BYTES // row_bytes, 1)
    return (min(rows, shape[0]), *shape[1:])


def _chunk_writer(dataset: h5py.Dataset, array: _Array) -> Consumer:
    """What writes blocks of `array` into `dataset`."""
    shape, dtype, identifier = dataset.chunks, dataset.dtype, dataset.id
    other_offsets = (0,) * (len(shape) - 1)

    def write_chunk(first: int, values: NDArray[Any]) -> None:
        if array.cannot_be_packed:
            return
        if array.packer is not None:
            integers = array.packer.pack(values)
            if integers is None:
                array.cannot_be_packed = True
                return
            values = integers
        identifier.write_direct_chunk((first, *other_offsets), _compress(values, shape, dtype))

    return EqualPieces(shape[0], len(dataset), write_chunk).add


def _compress(values: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    """One chunk as HDF5 stores it: padded to its full shape, shuffled and deflated."""
    value_bytes = np.ascontiguousarray(values, dtype).reshape(-1, 1).view(np.uint8)
    # Shuffling puts the first byte of every value first, then every second byte, and so on.
    shuffled = np.zeros((dtype.itemsize, math.prod(shape)), np.uint8)
    for position in range(dtype.itemsize):
        shuffled[position, : values.size] = value_bytes[:, position]
    return isal_zlib.compress(shuffled.data, _LEVEL)


def _replace_with_floats(integers: h5py.Dataset, dtype: np.dtype[Any]) -> h5py.Dataset:
    """An empty dataset of floats in place of a series' integers, whose scale is removed."""
    series, shape, attrs = integers.parent, integers.shape, dict(integers.attrs)
    del series["data"]
    chunks = _chunk_shape(shape, dtype)
    floats = series.create_dataset("data", shape, dtype, chunks=chunks, **_FILTERS)
    floats.attrs.update(attrs | {"conversion": 1.0, "offset": 0.0})
    series.pop("channel_conversion", None)
    return floats
