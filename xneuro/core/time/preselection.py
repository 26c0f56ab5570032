"""Select the needed part of a very long recording before xarray aligns or interpolates it.

xarray spends 8 bytes or more on every sample in these steps, even when the result is small. The
selection never changes a result: it leaves out only samples that the step would not use.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from xneuro.core import compat
from xneuro.core.files import limits
from xneuro.core.time.clock import Clock
from xneuro.core.time.lookup import find_neighbours, find_span

_LOCAL_METHODS = ("linear", "nearest")
"""The interpolations that use only the samples on each side of a time."""


@cache
def enable_preselection() -> None:
    """Add the selection to xarray. Objects without a very long `time` pass through unchanged."""
    compat.run_before_alignment(_select_for_alignment)
    compat.run_before_interp(_select_for_interp)


def _select_for_alignment(alignment: compat.Alignment) -> list[Any]:
    """The objects of an alignment, without the samples that cannot be in its result."""
    _require_memory_to_concatenate(alignment)
    if alignment.join in ("exact", "override"):
        return list(alignment.objects)
    selected = []
    for obj in alignment.objects:
        for name, dim, clock in list(_very_long_clocks(obj, alignment.excluded_dims)):
            key = _positions_needed(clock, _limiting_indexes(alignment, name), alignment.inexact)
            if key is not None:
                obj = obj.isel({dim: key})
        selected.append(obj)
    return selected


def _require_memory_to_concatenate(alignment: compat.Alignment) -> None:
    """Raise `MemoryError` before `xr.concat` along time takes most of the memory.

    It first aligns the other dimensions, and then makes an array with a byte for each sample.
    """
    sizes = []
    for obj in alignment.objects:
        for _, dim, clock in _very_long_clocks(obj):
            if dim in alignment.excluded_dims:
                sizes.append(clock.size)
    if len(sizes) > 1:
        limits.require_memory_for_times(sum(sizes), itemsize=1)


def _select_for_interp(dataset: xr.Dataset, labels: Mapping[Any, Any], method: str) -> xr.Dataset:
    """The samples of `dataset` that interpolation at `labels` uses."""
    if method not in _LOCAL_METHODS:
        return dataset
    for name, dim, clock in list(_very_long_clocks(dataset)):
        if name in labels and _are_few_numbers(labels[name], clock):
            times = np.asarray(labels[name], np.float64)
            dataset = dataset.isel({dim: find_neighbours(clock, times)})
    return dataset


def _very_long_clocks(
    obj: Any, excluded_dims: Collection[Hashable] = ()
) -> Iterator[tuple[Hashable, Hashable, Clock]]:
    """The name, dimension and clock of each very long, increasing index of `obj`."""
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return
    indexes = obj.xindexes
    for name, index in indexes.items():
        clock = _clock_of_index(index)
        if clock is None or not clock.very_long or not clock.increasing:
            continue
        (dim,) = indexes.variables[name].dims
        indexes_on_dim = sum(dim in variable.dims for variable in indexes.variables.values())
        if dim not in excluded_dims and indexes_on_dim == 1:
            yield name, dim, clock


def _limiting_indexes(alignment: compat.Alignment, name: Hashable) -> list[xr.Index]:
    """Indexes that each hold every label that the aligned coordinate `name` will have."""
    if name in alignment.targets:
        return [alignment.targets[name]]
    indexes = [obj.xindexes[name] for obj in alignment.objects if name in obj.xindexes]
    if alignment.join == "inner":
        return indexes
    if alignment.join == "left":
        return indexes[:1]
    if alignment.join == "right":
        return indexes[-1:]
    return []


def _positions_needed(clock: Clock, limits: Sequence[xr.Index], inexact: bool) -> Any:
    """The positions of `clock` that can match labels in all `limits`, or None if all can."""
    start, stop = 0, clock.size
    for index in limits:
        if isinstance(index, PandasIndex) and _are_few_numbers(index.index, clock):
            return find_neighbours(clock, index.index.to_numpy(np.float64))
        other = _clock_of_index(index)
        if other is not None and other.increasing and not inexact:
            span = find_span(clock, other)
            start, stop = max(start, span.start), min(stop, span.stop)
    if stop - start == clock.size:
        return None
    return slice(start, max(start, stop))


def _are_few_numbers(labels: Any, clock: Clock) -> bool:
    """Whether `labels` are numbers, and so few that selecting around them saves memory."""
    if not hasattr(labels, "dtype"):
        labels = np.asarray(labels)
    numeric = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "fiu"
    return numeric and 8 * labels.size <= clock.size


def _clock_of_index(index: xr.Index) -> Clock | None:
    """The clock of a `TimeIndex`, or None for any other index."""
    clock = getattr(index, "clock", None)
    if isinstance(clock, Clock):
        return clock
    return None
