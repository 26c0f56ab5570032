"""The only module that touches private parts of xarray, dask, zarr and fsspec.

Each private name is imported where it is used, so a name that a new release removes stops only
what needs it. `tests/core/test_compat.py` tests each assumption by itself.
"""

import operator
import sys
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from importlib import import_module
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from xneuro.core.files import limits
from xneuro.core.time.clock import Clock


def _xarray_class(module: str, name: str) -> Any:
    """A private class of xarray, or `object` if this release does not have it."""
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return object


# xarray: lazy arrays


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether the values are already in memory, so that using them reads and computes nothing."""
    return variable._in_memory


def wrapped_data(variable: xr.Variable) -> Any:
    """The variable's array as xarray holds it. Unlike `.data`, this does not load a lazy array."""
    return variable._data


def source_of(variable: xr.Variable) -> object:
    """The array under xarray's lazy wrappers, down to the first wrapper that selects a part."""
    from xarray.core import indexing

    wrappers = (
        indexing.MemoryCachedArray,
        indexing.CopyOnWriteArray,
        indexing.NumpyIndexingAdapter,
    )
    data: Any = variable._data
    while True:
        if isinstance(data, indexing.LazilyIndexedArray):
            if not all(isinstance(part, slice) and part == slice(None) for part in data.key.tuple):
                return data
        elif not isinstance(data, wrappers):
            return data
        data = data.array


def index_lazily(array: Any) -> Any:
    """Wrap a backend array so that selecting from it reads nothing."""
    return _LazyIndexing(array)


class _LazyIndexing(_xarray_class("xarray.core.indexing", "LazilyIndexedArray")):  # type: ignore[misc]
    """xarray's lazy array, which makes a number for every row to transpose or to select points."""

    __slots__ = ()

    def transpose(self, order: Any) -> Any:
        limits.require_memory_for_times(max(self.shape, default=0))
        return super().transpose(order)

    def _vindex_get(self, indexer: Any) -> Any:
        from xarray.core.indexing import OuterIndexer, VectorizedIndexer

        rows, *others = indexer.tuple
        if isinstance(rows, slice) or not 0 < rows.size < self.shape[0]:
            limits.require_memory_for_times(self.shape[0])
            return super()._vindex_get(indexer)
        # Select the wanted rows first, and then the points among those.
        wanted, among_wanted = np.unique(rows, return_inverse=True)
        selected = self._oindex_get(OuterIndexer((wanted, *[slice(None)] * len(others))))
        points = VectorizedIndexer((among_wanted.reshape(rows.shape), *others))
        return super(_LazyIndexing, selected)._vindex_get(points)


class UnchunkedCoordinate(xr.Variable):
    """A lazy coordinate, such as spike times, that opening with `chunks=` leaves without dask.

    xarray cannot select with dask labels. These are read when they are first used, and kept.
    """

    __slots__ = ()

    def to_base_variable(self) -> Self:
        """A copy of the same class. xarray calls this on every coordinate that has no index."""
        return self.copy(deep=False)

    def chunk(self, *arguments: Any, **options: Any) -> Any:
        """An ordinary lazy variable, which a later call of `chunk` does make a dask array."""
        from xarray.core.indexing import MemoryCachedArray

        variable = super().to_base_variable()
        if variable._in_memory or variable.chunks is not None:
            return variable.chunk(*arguments, **options)
        variable.data = MemoryCachedArray(self._data)
        return variable


def read_outer(
    key: Any, shape: tuple[int, ...], read: Callable[[tuple[Any, ...]], NDArray[Any]]
) -> NDArray[Any]:
    """Answer one of xarray's indexers with `read`, which indexes each axis independently."""
    from xarray.core import indexing

    if isinstance(key, indexing.VectorizedIndexer):
        return indexing.explicit_indexing_adapter(key, shape, indexing.IndexingSupport.OUTER, read)
    return read(key.tuple)


# xarray: a lazy `time` that behaves as a pandas index


class AlignsAsPandasIndex(type):
    """The metaclass of an index that xarray should align with its `PandasIndex`.

    xarray aligns indexes whose `type()` is the same key of a dict. If that changes, aligning the
    two kinds raises `AlignmentError`.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class _Labels(_xarray_class("xarray.core.indexing", "PandasIndexingAdapter")):  # type: ignore[misc]
    """The times of a clock. xarray treats them as it does a lazy `pandas.RangeIndex`."""

    _in_memory = False
    _dtype = np.dtype(np.float64)

    def __init__(self, clock: Clock, chunks: Any = None) -> None:
        self.clock = clock
        self.time_chunks = chunks

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.clock, self.time_chunks)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Labels({self.clock})"

    @property
    def shape(self) -> tuple[int]:
        return (self.clock.size,)

    @property
    def nbytes(self) -> int:
        return 8 * self.clock.size

    @cached_property
    def array(self) -> "pd.Index[float]":
        """All labels. They are kept, because `map_blocks` asks again for every block."""
        times = self.clock.times()
        times.flags.writeable = False
        return pd.Index(times, copy=False)

    @cached_property
    def as_dask(self) -> Any:
        """All labels as a dask array, or None if they should be built in memory instead."""
        if not self.clock.very_long or self.time_chunks is None:
            return None
        if not _writes_chunked_time_at_once():
            return None
        from xneuro.core.time.labels import chunked_labels

        return chunked_labels(self.clock, self.time_chunks)

    def copy(self, deep: bool = True) -> Self:
        return self

    def _index_get(self, indexer: Any, func_name: str) -> Any:
        (key,) = indexer.tuple
        if isinstance(key, slice) and (key.step or 1) > 0:
            # Even a short slice stays lazy, because `map_blocks` puts it into a graph.
            return type(self)(self.clock[key])
        return np.asarray(self.clock.times(self.clock.positions(key)))


class TimeVariable(xr.IndexVariable):
    """The variable of a lazy `time`. Like any index variable, it cannot be changed in place.

    `data` is a dask array if the recording is very long and chunked.
    """

    __slots__ = ()

    @classmethod
    def of(cls, clock: Clock, dim: Hashable) -> Self:
        """The variable that holds the times of `clock`."""
        return cls((dim,), _Labels(clock), fastpath=True)

    @property
    def data(self) -> Any:
        if isinstance(self._data, _Labels) and self._data.as_dask is not None:
            return self._data.as_dask
        return super().data

    @data.setter
    def data(self, data: Any) -> None:
        xr.IndexVariable.data.fset(self, data)  # type: ignore[attr-defined]

    def set_chunks(self, chunks: Any) -> None:
        """Set the chunks that `data` has if the recording is very long. None means no dask."""
        if isinstance(self._data, _Labels) and self._data.time_chunks != chunks:
            self._data = _Labels(self._data.clock, chunks)

    def chunk(self, chunks: Any = None, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        """A copy that remembers the chunks."""
        if isinstance(chunks, Mapping):
            chunks = chunks.get(self.dims[0])
        copied = self.copy(deep=False)
        copied.set_chunks(chunks or getattr(self._data, "time_chunks", None) or "auto")
        return copied

    def load(self, **options: Any) -> Self:
        """Stop using dask. The labels are still built only when they are needed."""
        self.set_chunks(None)
        return self

    def equals(self, other: Any, equiv: Any = None) -> bool:
        """Whether the labels are the same. They are built only if nothing else can tell."""
        other = getattr(other, "variable", other)
        if getattr(other, "sizes", None) != self.sizes:
            return False
        if isinstance(self._data, _Labels) and isinstance(other._data, _Labels):
            return self._data.clock.equals(other._data.clock)
        return super().equals(other, equiv)

    def __dask_tokenize__(self) -> object:
        from dask.tokenize import normalize_token

        if not isinstance(self._data, _Labels):
            return super().__dask_tokenize__()
        return normalize_token((self.dims, self._data.clock, self.attrs))


@cache
def supports_lazy_time() -> bool:
    """Whether `TimeVariable` works with this xarray. If not, every `time` is built in memory."""
    try:
        time = TimeVariable.of(Clock.regular(2.0, 4), "time")
        found = [time.values.tolist(), time[1:3].values.tolist(), time[-1].values.tolist()]
        return found == [[0, 0.5, 1, 1.5], [0.5, 1], 1.5] and isinstance(time._data, _Labels)
    except Exception:
        return False


# xarray: three steps that are wrapped once a very long `time` exists. Each wrapper passes other
# data through unchanged. Without a wrapper, the step builds the labels or raises `MemoryError`.


class Alignment(NamedTuple):
    """What xarray is about to align. `targets` are the indexes that `reindex` asks for."""

    objects: Sequence[Any]
    join: Any
    targets: Mapping[Hashable, xr.Index]
    excluded_dims: Collection[Hashable]
    inexact: bool


def run_before_alignment(select: Callable[[Alignment], Sequence[Any]]) -> None:
    """Let `select` replace the objects of every alignment and `reindex`."""
    aligner = _xarray_class("xarray.structure.alignment", "Aligner")
    if not hasattr(aligner, "align"):
        return
    original = aligner.align

    @wraps(original)
    def align(self: Any, *arguments: Any, **options: Any) -> Any:
        alignment = _describe_alignment(self)
        if alignment is not None:
            self.objects = tuple(select(alignment))
        return original(self, *arguments, **options)

    aligner.align = align


def _describe_alignment(aligner: Any) -> Alignment | None:
    """The settings of xarray's aligner, or None if it no longer holds them as expected."""
    try:
        targets = {
            name: index
            for key, index in aligner.indexes.items()
            for name in aligner.index_vars[key]
        }
        inexact = bool(aligner.reindex_kwargs)
        return Alignment(aligner.objects, aligner.join, targets, aligner.exclude_dims, inexact)
    except (AttributeError, KeyError, TypeError):
        return None


def run_before_interp(select: Callable[[xr.Dataset, Mapping[Any, Any], str], xr.Dataset]) -> None:
    """Let `select(dataset, labels, method)` replace the dataset of every `interp`."""
    original: Any = xr.Dataset.interp

    @wraps(original)
    def interp(
        self: xr.Dataset, coords: Any = None, method: str = "linear", *others: Any, **options: Any
    ) -> Any:
        labels = coords if isinstance(coords, Mapping) else options
        return original(select(self, labels, method), coords, method, *others, **options)

    xr.Dataset.interp = interp  # type: ignore[method-assign, assignment]


@cache
def _writes_chunked_time_at_once() -> bool:
    """Make xarray write a dask `time` even with `compute=False`. False if that cannot be done.

    Later region writes leave out `time`, so a delayed `time` would stay NaN in the store.
    """
    from xneuro.core.time.labels import is_made_from_labels

    writer_class = _xarray_class("xarray.backends.common", "ArrayWriter")
    if not _zarr_is_written_through(writer_class):
        return False
    original = writer_class.add

    @wraps(original)
    def add(self: Any, source: Any, *arguments: Any, **options: Any) -> None:
        if not is_made_from_labels(source):
            original(self, source, *arguments, **options)
            return
        own_writer = writer_class(lock=self.lock)
        original(own_writer, source, *arguments, **options)
        own_writer.sync()

    writer_class.add = add
    return True


def _zarr_is_written_through(writer_class: Any) -> bool:
    """Whether `to_zarr` hands its arrays to `writer_class.add`. A trial write would be slow."""
    try:
        writers = import_module("xarray.backends.writers")
        creates_writer = "ArrayWriter" in writers.to_zarr.__code__.co_names
        calls_add = "add" in xr.backends.ZarrStore.set_variables.__code__.co_names
        return creates_writer and calls_add and writers.ArrayWriter.add is writer_class.add
    except (ImportError, AttributeError):
        return False


# dask


@contextmanager
def without_dask_arrays() -> Iterator[None]:
    """Stop xarray from importing dask, for a short program that makes no dask array.

    xarray imports `dask.array`, and scipy with it, only to ask whether a variable's data is a dask
    array. While that module is not imported, the answer must be no.
    """
    try:
        from xarray.namedarray import pycompat, utils

        known_types = pycompat._cached_duck_array_modules
        is_dask_collection = utils.is_dask_collection
    except (ImportError, AttributeError):
        known_types = None
    if known_types is None or "dask" in known_types or "dask.array" in sys.modules:
        yield
        return

    def ask_if_imported(value: object) -> bool:
        return "dask" in sys.modules and is_dask_collection(value)

    absent: Any = SimpleNamespace(module=None, version=None, type=(), available=False)
    known_types["dask"] = absent
    utils.is_dask_collection = ask_if_imported  # type: ignore[assignment]
    try:
        yield
    finally:
        utils.is_dask_collection = is_dask_collection
        del known_types["dask"]


class CountsAsItsBase(type):
    """The metaclass of a subclass of dask's array that xarray should mix with other dask arrays.

    xarray puts the `type()` of each chunked array into a set, and refuses more than one.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__base__

    def __hash__(cls) -> int:
        return hash(cls.__base__)


def xarray_can_mix(first: Any, second: Any) -> bool:
    """Whether xarray can use these two chunked arrays, of one axis each, in the same step."""
    try:
        xr.Dataset({"first": ("x", first), "second": ("x", second)}).unify_chunks()
    except TypeError:
        return False
    return True


def slicing_function() -> Callable[..., Any]:
    """The function with which dask cuts a chunk from an array.

    dask merges a later slice into a task that calls it, so that only the slice is read.
    """
    try:
        from dask.array.core import getter
    except ImportError:
        return operator.getitem
    return getter


def flatten_lists(nested: list[Any]) -> list[Any]:
    """The items of nested lists, which is how dask arranges the keys or blocks of an array."""
    from dask.core import flatten

    return list(flatten(nested))


def as_task_objects(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """A dask graph with its old-style tuples converted to `Task` objects.

    If dask no longer has the converter, the graph comes back as it is.
    """
    try:
        from dask._task_spec import convert_legacy_graph
    except ImportError:
        return dict(graph)
    return convert_legacy_graph(dict(graph))
