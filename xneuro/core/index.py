"""The xarray index over a clock, and the way between clocks and xarray objects."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing
from xarray.indexes import CoordinateTransform, CoordinateTransformIndex, PandasIndex

from xneuro.core.clock import Clock
from xneuro.core.inference import infer_clock

EAGER_SAMPLES = 2**20
"""Up to this length `time` is an ordinary pandas index, which all of xarray can work with."""

_HINT = "xneuro_clock"


class _ClockTransform(CoordinateTransform):
    def __init__(self, clock: Clock, name: Hashable, dim: str) -> None:
        super().__init__([name], {dim: clock.size})
        self.clock = clock

    def forward(self, dim_positions: dict[str, Any]) -> dict[Hashable, Any]:
        positions = np.asarray(dim_positions[self.dims[0]])
        if positions.size and positions.min() < 0:
            positions = np.where(positions < 0, positions + self.clock.size, positions)
        return {self.coord_names[0]: self.clock.times(positions)}

    def generate_coords(self, dims: tuple[str, ...] | None = None) -> dict[Hashable, Any]:
        return {self.coord_names[0]: self.clock.times()}

    def equals(self, other: CoordinateTransform, **kwargs: Any) -> bool:
        return isinstance(other, _ClockTransform) and self.clock.equals(other.clock)


class _Labels(indexing.CoordinateTransformIndexingAdapter):
    """xarray's own adapter keeps the axis when dask asks it for a single label."""

    def _oindex_get(self, indexer: indexing.ExplicitIndexer) -> Any:
        (key,) = indexing.expanded_indexer(indexer.tuple, 1)
        if isinstance(key, slice) and (key.step or 1) > 0:
            return self._transform.clock[key].times()  # type: ignore[attr-defined]
        labels = super()._oindex_get(indexing.OuterIndexer((key,)))
        return labels.reshape(()) if isinstance(key, int) else labels

    def __getitem__(self, indexer: indexing.ExplicitIndexer) -> Any:
        return self._oindex_get(indexer)


class TimeIndex(CoordinateTransformIndex):
    """An index of times that are computed when asked for. It selects as a pandas index does."""

    transform: _ClockTransform
    coord_dtype = np.dtype(np.float64)

    @classmethod
    def of(cls, clock: Clock, name: Hashable = "time", dim: str = "time") -> xr.Index:
        """The index for `clock`: this class if it is long, a pandas index otherwise."""
        if clock.size > EAGER_SAMPLES:
            return cls(_ClockTransform(clock, name, dim))
        return PandasIndex(pd.Index(clock.times(), name=name, copy=False), dim)

    @property
    def clock(self) -> Clock:
        return self.transform.clock

    @property
    def dim(self) -> str:
        return self.transform.dims[0]

    @property
    def name(self) -> Hashable:
        return self.transform.coord_names[0]

    @property
    def index(self) -> "pd.Index[float]":
        """With `dim` and `coord_dtype`, this lets a `PandasIndex` concatenate and join with us."""
        return self.to_pandas_index()

    def to_pandas_index(self) -> "pd.Index[float]":
        return pd.Index(self.clock.times(), name=self.name, copy=False)

    def _eager(self) -> PandasIndex:
        return PandasIndex(self.to_pandas_index(), self.dim)

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        created = xr.Variable(self.dim, _Labels(self.transform, self.name))
        if variables and (old := variables.get(self.name)) is not None:
            created.attrs, created.encoding = old.attrs, old.encoding
        return {self.name: created}

    def isel(self, indexers: Mapping[Any, Any]) -> xr.Index | None:
        key = indexers[self.dim]
        if isinstance(key, slice):
            if (key.step or 1) > 0:
                return self.of(self.clock[key], self.name, self.dim)
            key = np.arange(*key.indices(self.clock.size))
        if np.ndim(key) != 1 or getattr(key, "dims", (self.dim,)) != (self.dim,):
            return None
        key = np.asarray(key)
        positions = np.flatnonzero(key) if key.dtype == bool else key.astype(np.int64)
        if np.any((positions < -self.clock.size) | (positions >= self.clock.size)):
            raise IndexError(f"a position is out of bounds for {self.clock.size} samples")
        labels = self.transform.forward({self.dim: positions})[self.name]
        return PandasIndex(pd.Index(labels, name=self.name), self.dim)

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        label = labels[self.name]
        if not self.clock.increasing:
            return self._eager().sel(labels, method, tolerance)
        if isinstance(label, slice):
            if method is not None or tolerance is not None:
                raise NotImplementedError("cannot use `method` or `tolerance` with a slice")
            return xr.IndexSelResult({self.dim: self._slice_of(label)})
        values = np.asarray(label)
        found: Any = values
        if values.dtype != bool:
            found = self._positions_of(values.astype(np.float64), method, tolerance)
            if np.any(found < 0):
                hint = "" if method else "; try method='nearest'"
                raise KeyError(f"not all values found in index {self.name!r}{hint}")
        if not found.ndim:
            found = int(found)
        elif isinstance(label, xr.DataArray):
            others = {name: c.variable for name, c in label.coords.items() if name != self.name}
            found = xr.DataArray(found, dims=label.dims, coords=others)
        elif isinstance(label, xr.Variable):
            found = xr.Variable(label.dims, found)
        return xr.IndexSelResult({self.dim: found})

    def _slice_of(self, labels: slice) -> slice:
        backward = (labels.step or 1) < 0
        early, late = (labels.stop, labels.start) if backward else (labels.start, labels.stop)
        low = 0 if early is None else int(self.clock.searchsorted(float(early), "left"))
        high = self.clock.size
        if late is not None:
            high = int(self.clock.searchsorted(float(late), "right"))
        if low >= high:
            return slice(0, 0)
        if backward:
            return slice(high - 1, low - 1 if low else None, labels.step)
        return slice(low, high, labels.step)

    def _positions_of(
        self, times: NDArray[np.float64], method: str | None, tolerance: Any
    ) -> NDArray[np.int64]:
        """Where each label is, or -1."""
        clock = self.clock

        def distance(positions: NDArray[np.int64]) -> NDArray[np.float64]:
            seconds = np.abs(clock.times(np.clip(positions, 0, clock.size - 1)) - times)
            return np.where((positions < 0) | (positions >= clock.size), np.nan, seconds)

        if method in (None, "backfill", "bfill"):
            found = clock.searchsorted(times, "left")
        elif method in ("pad", "ffill"):
            found = clock.searchsorted(times, "right") - 1
        elif method == "nearest":
            after = np.minimum(clock.searchsorted(times, "left"), clock.size - 1)
            found = np.where(distance(after - 1) < distance(after), after - 1, after)
        else:
            raise ValueError(f"method must be 'pad', 'backfill' or 'nearest', not {method!r}")
        limit = 0 if method is None else np.inf if tolerance is None else tolerance
        return np.where(distance(found) <= limit, found, -1)

    @classmethod
    def concat(
        cls,
        indexes: Sequence[Any],
        dim: Hashable,
        positions: Iterable[Iterable[int]] | None = None,
    ) -> Any:
        if positions is None and all(isinstance(index, cls) for index in indexes):
            clock = Clock.concat(index.clock for index in indexes)
            return cls.of(clock, indexes[0].name, indexes[0].dim)
        return PandasIndex.concat(indexes, dim, positions)

    def _within(self, other: "TimeIndex") -> slice:
        return self._slice_of(slice(*other.clock.times([0, other.clock.size - 1])))

    def join(self, other: Any, how: str = "inner") -> Any:
        if how == "inner" and self.clock.increasing and other.clock.increasing:
            shared = self.clock[self._within(other)]
            if shared.equals(other.clock[other._within(self)]):
                return self.of(shared, self.name, self.dim)
        return self._eager().join(other, how)

    def reindex_like(self, other: Any, method: Any = None, tolerance: Any = None) -> Any:
        if not self.clock.increasing:
            return self._eager().reindex_like(other, method, tolerance)
        if isinstance(other, TimeIndex):
            span = self._within(other)
            if self.clock[span].equals(other.clock):
                return {self.dim: np.arange(span.start, span.stop)}
        return {self.dim: self._positions_of(other.index.to_numpy(), method, tolerance)}

    def roll(self, shifts: Mapping[Any, int]) -> Any:
        cut = -shifts[self.dim] % self.clock.size
        return self.of(Clock.concat([self.clock[cut:], self.clock[:cut]]), self.name, self.dim)

    def _repr_inline_(self, max_width: int) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"TimeIndex(size={self.clock.size}, runs={len(self.clock.runs)})"


def time_coordinates(clock: Clock, attrs: Mapping[str, Any] | None = None) -> xr.Coordinates:
    """The `time` coordinate of `clock`, with its index."""
    index = TimeIndex.of(clock)
    variables = index.create_variables()
    variables["time"].attrs = {"units": "s"} if attrs is None else dict(attrs)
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
    labels, rate = time.to_numpy(), obj.attrs.get("sampling_rate")
    parent = time.encoding.get(_HINT)
    if isinstance(parent, Clock) and parent.increasing and labels.dtype == np.float64:
        if (clock := _selection_of(parent, labels)) is not None:
            return clock
        rate = float(parent.runs["rate"][0])
    return infer_clock(labels, rate if isinstance(rate, int | float) else None)


def _selection_of(parent: Clock, labels: NDArray[np.float64]) -> Clock | None:
    """The clock of `labels`, if they are some of `parent`'s in order."""
    if not len(labels):
        return parent[:0]
    span = parent[int(parent.searchsorted(labels[0])) : int(parent.searchsorted(labels[-1])) + 1]
    if span.size == len(labels):
        return span if np.array_equal(span.times(), labels) else None
    positions = span.searchsorted(labels)
    rising = np.all(np.diff(positions) > 0) and positions[-1] < span.size
    return span.take(positions) if rising and np.all(span.times(positions) == labels) else None
