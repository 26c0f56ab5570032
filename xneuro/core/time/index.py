"""The xarray index over a clock, and conversion between clocks and xarray objects."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from xneuro.core import compat
from xneuro.core.files import limits
from xneuro.core.time.clock import Clock
from xneuro.core.time.inference import infer_clock
from xneuro.core.time.lookup import find_positions, find_slice, find_span
from xneuro.core.time.preselection import enable_preselection

EAGER_SAMPLES = 2**20
"""Up to this length, `time` has an ordinary pandas index."""

_HINT = "xneuro_clock"


class TimeIndex(xr.Index, metaclass=compat.AlignsAsPandasIndex):
    """An index of times that are computed on demand. It selects and aligns as a pandas index.

    With `index`, `dim` and `coord_dtype`, a `PandasIndex` can join and concatenate with it.
    """

    coord_dtype = np.dtype(np.float64)

    def __init__(self, clock: Clock, name: Hashable = "time", dim: Hashable = "time") -> None:
        self.clock = clock
        self.name = name
        self.dim = dim
        if clock.very_long:
            enable_preselection()

    @classmethod
    def of(cls, clock: Clock, name: Hashable = "time", dim: Hashable = "time") -> xr.Index:
        """The index for `clock`: this class if the clock is long, otherwise a pandas index."""
        if clock.size > EAGER_SAMPLES and compat.supports_lazy_time():
            return cls(clock, name, dim)
        return _pandas_index(clock.times(), name, dim)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.clock, self.name, self.dim)

    def __repr__(self) -> str:
        return f"TimeIndex(size={self.clock.size}, runs={len(self.clock.runs)})"

    def _repr_inline_(self, max_width: int) -> str:
        return repr(self)

    @property
    def index(self) -> "pd.Index[float]":
        """All labels, built in memory."""
        return self.to_pandas_index()

    def to_pandas_index(self) -> "pd.Index[float]":
        """All labels, built in memory."""
        return pd.Index(self.clock.times(), name=self.name, copy=False)

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        """The coordinate, with the attributes and encoding of its namesake in `variables`."""
        created = compat.TimeVariable.of(self.clock, self.dim)
        if variables and self.name in variables:
            created.attrs = variables[self.name].attrs
            created.encoding = variables[self.name].encoding
        return {self.name: created}

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        """Whether both indexes have the same labels along the same dimension."""
        if not isinstance(other, TimeIndex | PandasIndex) or self.dim != other.dim:
            return False
        if isinstance(other, TimeIndex):
            return self.clock.equals(other.clock)
        return len(other.index) == self.clock.size and self.index.equals(other.index)

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Any:
        """The same index under a new name or dimension."""
        name = name_dict.get(self.name, self.name)
        dim = dims_dict.get(self.dim, self.dim)
        if (name, dim) == (self.name, self.dim):
            return self
        return type(self)(self.clock, name, dim)

    def isel(self, indexers: Mapping[Any, Any]) -> xr.Index | None:
        """The index of a selection by position, or None if the dimension does not survive it."""
        key = indexers[self.dim]
        if isinstance(key, slice):
            if (key.step or 1) > 0:
                return self.of(self.clock[key], self.name, self.dim)
        elif np.ndim(key) != 1 or getattr(key, "dims", (self.dim,)) != (self.dim,):
            return None
        labels = self.clock.times(self.clock.positions(key))
        return _pandas_index(labels, self.name, self.dim)

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        """The positions of a selection by label."""
        label = labels[self.name]
        if not self.clock.increasing:
            return self._in_memory_index().sel(labels, method, tolerance)
        if isinstance(label, slice):
            if method is not None or tolerance is not None:
                raise NotImplementedError("cannot use `method` or `tolerance` with a slice")
            return xr.IndexSelResult({self.dim: find_slice(self.clock, label)})

        found: Any = np.asarray(label)
        if found.dtype != bool:
            found = self._require_positions(found, method, tolerance)
        if not found.ndim:
            found = int(found)
        elif isinstance(label, xr.DataArray):
            coords = label.coords.variables
            others = {name: coords[name] for name in coords if name != self.name}
            found = xr.DataArray(found, dims=label.dims, coords=others)
        elif isinstance(label, xr.Variable):
            found = xr.Variable(label.dims, found)
        return xr.IndexSelResult({self.dim: found})

    def _require_positions(
        self, labels: NDArray[Any], method: Any, tolerance: Any
    ) -> NDArray[np.int64]:
        """The position of each label. Raises `KeyError` if a label is not found."""
        if method is None and not labels.ndim:
            tolerance = None  # pandas ignores it for a single exact label.
        found = find_positions(self.clock, labels.astype(np.float64), method, tolerance)
        if np.any(found < 0):
            message = f"not all values found in index {self.name!r}"
            if not method:
                message += ". To take the closest sample, pass method='nearest'"
            raise KeyError(message)
        return found

    @classmethod
    def concat(
        cls,
        indexes: Sequence[Any],
        dim: Hashable,
        positions: Iterable[Iterable[int]] | None = None,
    ) -> Any:
        """The indexes end to end. The result is lazy if they all are."""
        if positions is None and all(isinstance(index, cls) for index in indexes):
            clock = Clock.concat(index.clock for index in indexes)
            return cls.of(clock, indexes[0].name, indexes[0].dim)
        return PandasIndex.concat(indexes, dim, positions)

    def join(self: Any, other: Any, how: str = "inner") -> Any:
        """The labels that both indexes have ("inner"), or that either has ("outer").

        xarray calls this on the class, so `self` can be a `PandasIndex` too.
        """
        if isinstance(self, TimeIndex) and isinstance(other, TimeIndex):
            clock = _joined_clock(self.clock, other.clock, how)
            if clock is not None:
                return self.of(clock, self.name, self.dim)
        if isinstance(self, TimeIndex):
            return self._in_memory_index().join(other, how)
        return self.join(other, how)

    def reindex_like(self, other: Any, method: Any = None, tolerance: Any = None) -> Any:
        """The position of each label of `other` in this index, or -1."""
        if not self.clock.increasing or other.coord_dtype.kind not in "fiu":
            return self._in_memory_index().reindex_like(other, method, tolerance)
        # xarray goes on to make an array with one number for each of our samples.
        limits.require_memory_for_times(self.clock.size)
        if isinstance(other, TimeIndex):
            span = find_span(self.clock, other.clock)
            if self.clock[span].equals(other.clock):
                return {self.dim: np.arange(span.start, span.stop)}
        labels = other.index.to_numpy(np.float64)
        return {self.dim: find_positions(self.clock, labels, method, tolerance)}

    def roll(self, shifts: Mapping[Any, int]) -> Any:
        """The index with its last labels moved to the front."""
        cut = -shifts[self.dim] % self.clock.size
        rolled = Clock.concat([self.clock[cut:], self.clock[:cut]])
        return self.of(rolled, self.name, self.dim)

    def _in_memory_index(self) -> PandasIndex:
        """The same labels in a pandas index, for the cases that a clock cannot answer."""
        return _pandas_index(self.clock.times(), self.name, self.dim)


def _pandas_index(labels: NDArray[np.float64], name: Hashable, dim: Hashable) -> PandasIndex:
    """xarray's ordinary index over `labels`, which are not copied."""
    index = pd.Index(labels, labels.dtype, copy=False, name=name)
    return PandasIndex(index, dim, labels.dtype, fastpath=True)


def _joined_clock(left: Clock, right: Clock, how: str) -> Clock | None:
    """The join of two clocks, or None if it takes their labels to find it."""
    if how != "inner" or not left.increasing or not right.increasing:
        return None
    shared = left[find_span(left, right)]
    if shared.equals(right[find_span(right, left)]):
        return shared
    return None


def time_coordinates(clock: Clock, attrs: Mapping[str, Any] | None = None) -> xr.Coordinates:
    """The `time` coordinate of `clock`, with its index."""
    if attrs is None:
        attrs = {"units": "s"}
    index = TimeIndex.of(clock)
    variables = index.create_variables()
    variables["time"].attrs = dict(attrs)
    # A short slice has plain labels. With the clock they came from, its runs stay exact.
    variables["time"].encoding = {_HINT: clock}
    return xr.Coordinates(variables, {"time": index})


def clock_of(obj: xr.Dataset | xr.DataArray) -> Clock:
    """The clock of any object with a `time` dimension in seconds. A lazy `time` is not built."""
    if "time" not in obj.coords or obj.coords["time"].dims != ("time",):
        raise ValueError("this needs a `time` dimension with a coordinate in seconds")
    index = obj.xindexes.get("time")
    if isinstance(index, TimeIndex):
        return index.clock

    time = obj.coords["time"].variable
    labels = time.to_numpy()
    rate = obj.attrs.get("sampling_rate")
    parent = time.encoding.get(_HINT)
    if isinstance(parent, Clock) and parent.increasing and labels.dtype == np.float64:
        clock = _selection_of(parent, labels)
        if clock is not None:
            return clock
        rate = float(parent.runs["rate"][0])
    if not isinstance(rate, int | float):
        rate = None
    return infer_clock(labels, rate)


def _selection_of(parent: Clock, labels: NDArray[np.float64]) -> Clock | None:
    """The clock of `labels`, if they are some of the times of `parent`, in order."""
    if not len(labels):
        return parent[:0]
    first, last = parent.searchsorted(labels[[0, -1]])
    span = parent[int(first) : int(last) + 1]
    if span.size == len(labels):
        if np.array_equal(span.times(), labels):
            return span
        return None

    positions = span.searchsorted(labels)
    in_order = np.all(np.diff(positions) > 0) and positions[-1] < span.size
    if in_order and np.all(span.times(positions) == labels):
        return span.take(positions)
    return None
