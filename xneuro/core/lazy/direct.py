"""A dask array of a file's own values, which can skip dask when it is read straight into memory.

dask would read each chunk into an array of its own, and then copy all chunks into the result. That
copy takes as long as the read. For a short window, preparing the tasks takes longer than the read.
So `.values` on such an array, or on a slice of it, asks the `LazyArray` directly. Any other step
gives an ordinary dask array, and a scheduler that the user chose is always used.
"""

from functools import cache
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from numpy.typing import NDArray

from xneuro.core.compat import CountsAsItsBase, flatten_lists, xarray_can_mix
from xneuro.core.lazy.array import LazyArray

_Selection = tuple[range | int, ...]
"""The positions along each axis of a `LazyArray`. An integer removes its axis."""

_SCHEDULER_SETTINGS = ("scheduler", "pool", "num_workers")


class DirectArray(da.Array, metaclass=CountsAsItsBase):
    """A dask array that knows which part of a `LazyArray` it shows."""

    _source: LazyArray
    _selection: _Selection
    _original_name: str

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        if result is self or not self._is_unchanged():
            return result
        selection = _select_within(self._selection, key)
        if selection is None:
            return result
        return with_direct_reads(result, self._source, selection)

    def __array__(self, dtype: Any = None, copy: bool | None = None, **options: Any) -> Any:
        if not self._is_unchanged() or _user_controls_dask():
            return super().__array__(dtype, copy, **options)
        key = tuple(_as_key(positions) for positions in self._selection)
        return np.asarray(self._source[key], dtype)

    def __dask_postcompute__(self) -> Any:
        has_row_chunks_only = self.ndim > 0 and 1 < self.numblocks[0] == self.npartitions
        if has_row_chunks_only:
            return _join_rows, ()
        return super().__dask_postcompute__()

    def _is_unchanged(self) -> bool:
        """False after `array[key] = value`, which gives a dask array a new name."""
        return getattr(self, "_original_name", None) == self.name


def with_direct_reads(
    array: da.Array, source: LazyArray, selection: _Selection | None = None
) -> da.Array:
    """`array`, whose values are a `selection` of `source`, or by default all of it."""
    if not _xarray_accepts_direct_arrays():
        return array
    if selection is None:
        selection = tuple(range(size) for size in source.shape)
    meta = np.empty((0,) * array.ndim, array.dtype)
    direct = DirectArray(array.dask, array.name, array.chunks, meta=meta)
    direct._source = source
    direct._selection = selection
    direct._original_name = array.name
    return direct


def reads_directly(array: object) -> bool:
    """Whether a dask array holds a file's own values, with nothing computed from them."""
    return isinstance(array, DirectArray) and array._is_unchanged()


@cache
def _xarray_accepts_direct_arrays() -> bool:
    """Whether this xarray treats a `DirectArray` as any dask array. If not, none is made."""
    ordinary = da.from_array(np.zeros(1), name=False)
    direct = DirectArray(ordinary.dask, ordinary.name, ordinary.chunks, ordinary.dtype)
    return xarray_can_mix(ordinary, direct)


def _user_controls_dask() -> bool:
    """Whether there is a cluster, a chosen scheduler, or a callback such as a progress bar."""
    has_setting = any(dask.config.get(name, None) for name in _SCHEDULER_SETTINGS)
    return has_setting or bool(Callback.active)


def _select_within(selection: _Selection, key: Any) -> _Selection | None:
    """`selection` after indexing by `key`, or None if `key` is more than slices and integers."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if parts and parts[-1] is Ellipsis:
        parts.pop()
    if not all(map(_is_slice_or_integer, parts)):
        return None

    result = []
    for positions in selection:
        if isinstance(positions, range) and parts:
            result.append(positions[parts.pop(0)])
        else:
            result.append(positions)
    return tuple(result)


def _is_slice_or_integer(part: Any) -> bool:
    if isinstance(part, slice):
        bounds = (part.start, part.stop, part.step)
        return all(bound is None or _is_integer(bound) for bound in bounds)
    return _is_integer(part)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _as_key(positions: range | int) -> slice | int:
    """The index that selects `positions`."""
    if not isinstance(positions, range):
        return positions
    if not positions:
        return slice(0, 0)
    # A backward range can stop at -1, which in a slice would count from the end.
    stop = positions.stop if positions.stop >= 0 else None
    return slice(positions.start, stop, positions.step)


def _join_rows(nested_blocks: list[Any]) -> NDArray[Any]:
    """Join blocks along the first axis. Unlike dask, this keeps their order in memory."""
    return np.concatenate(flatten_lists(nested_blocks))
