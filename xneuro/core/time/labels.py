"""The labels of a very long `time` as a dask array, so that arithmetic on them stays lazy."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize
from numpy.typing import NDArray

from xneuro.core.files import limits
from xneuro.core.time.clock import Clock

_CHUNK_SAMPLES = 2**22
_NAME_PREFIX = "xneuro_time-"


def chunked_labels(clock: Clock, chunks: Any = None) -> Any:
    """All times of `clock` as a dask array."""
    chunks = (chunks or _CHUNK_SAMPLES,)
    name = _NAME_PREFIX + tokenize(clock, chunks)
    labels = da.from_array(_Times(clock), chunks, name=name, meta=np.empty(0), asarray=False)
    return _guarded(labels)


def is_made_from_labels(array: Any) -> bool:
    """Whether `array` is a dask array that is computed from `chunked_labels` and nothing else."""
    dependencies = getattr(getattr(array, "dask", None), "dependencies", {})
    sources = [name for name, needed in dependencies.items() if not needed]
    return bool(sources) and all(_NAME_PREFIX in str(name) for name in sources)


class _Times:
    """A clock as an array that dask can slice."""

    dtype = np.dtype(np.float64)
    ndim = 1

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.shape = (clock.size,)

    def __getitem__(self, key: Any) -> NDArray[np.float64]:
        if isinstance(key, tuple):
            (key,) = key
        if isinstance(key, slice) and (key.step or 1) > 0:
            return self.clock[key].times()
        return self.clock.times(self.clock.positions(key))


class _GuardedArray(da.Array):
    """A dask array along time that refuses to be computed whole if it would not fit in memory.

    Without this, `assign_coords(time=ds.time - 5)` would compute until memory runs out.
    """

    __slots__ = ()

    def __dask_postcompute__(self) -> Any:
        limits.require_memory_for_times(self.size, self.dtype.itemsize)
        return super().__dask_postcompute__()


def _guarded(array: Any) -> Any:
    """`array` with the memory guard, if it is a one-dimensional dask array."""
    if not isinstance(array, da.Array) or array.ndim != 1:
        return array
    return _GuardedArray(array.dask, array.name, array.chunks, meta=np.empty(0, array.dtype))


def _keep_guard(operator: Callable[..., Any]) -> Callable[..., Any]:
    """A method of dask's array, changed so that its result is guarded too."""

    def method(*arguments: Any, **options: Any) -> Any:
        return _guarded(operator(*arguments, **options))

    return method


_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
for _name in (
    *(f"__{operator}__" for operator in _OPERATORS),
    *(f"__r{operator}__" for operator in _OPERATORS),
    *("__neg__", "__abs__", "__array_ufunc__", "astype", "round"),
):
    setattr(_GuardedArray, _name, _keep_guard(getattr(da.Array, _name)))
