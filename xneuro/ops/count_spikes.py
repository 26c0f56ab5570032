"""Spikes as a regular signal: their number in each bin of time."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.lazy.chunking import chunk_time
from xneuro.core.model.kinds import SECONDS
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs
from xneuro.ops._shared.containers import Container, map_groups
from xneuro.ops._shared.inputs import add_history, checked_number
from xneuro.ops._shared.ranges import Positions, Ranges
from xneuro.ops._shared.spike_trains import SpikeTrains, read_spike_trains, spike_dataset
from xneuro.ops._shared.trees import sibling_groups

_ROUNDING = 1e-9
"""A spike this many seconds before the edge of a bin is on that edge."""

_MOST_MISSING = 1e-3
"""A bin is whole if no more than this fraction of it is missing at one end."""

_MOST_LEFT_OUT = 0.05
_MOST_BINS = 2**36
_COUNT = np.dtype(np.int32)


def count_spikes(spikes: Container, bin_width: float) -> Container:
    """Count the spikes of each cluster in bins of time.

    A bin in which a cell was silent holds 0. There are no bins where nothing was recorded, as
    after `discard` or `crop`: that time is a gap, as in any signal. A bin that was only partly
    recorded is left out too, with its spikes, so every count covers the same time. If that drops
    more than 5% of the recording, there is a warning.

    The bins lie on one grid, which starts where the recording does. A bin includes its start and
    not its end. `epochs` of the result gives a peri-stimulus time histogram (PSTH).

    Parameters
    ----------
    spikes
        A dataset or an array of spikes, or a tree. In a tree each group of spikes is counted, and
        the other groups pass through. Events can be counted too, by themselves. The times and
        clusters are read at once, but no waveform is.
    bin_width
        The seconds in each bin.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with `spike_count(time, cluster)`. `time` is the centre of each
        bin. Spikes without clusters are cluster 0. Divide by `bin_width` for a rate in Hz. The
        counts are lazy if `spikes` has dask arrays, or if they take more than 32 MB.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> coords = {"time": ("spike", [0.1, 0.2, 2.5]), "cluster": ("spike", [1, 1, 2])}
    >>> counts = xneuro.count_spikes(xr.Dataset(coords=coords), 1).spike_count
    >>> counts.time.values.tolist(), counts.sel(cluster=1).values.tolist()
    ([0.5, 1.5, 2.5], [2, 0, 0])
    """
    bin_width = checked_number("bin_width", bin_width)
    if isinstance(spikes, xr.DataTree):
        return _count_in_tree(spikes, bin_width)
    if isinstance(spikes, xr.Dataset):
        return _count(spikes, bin_width)
    if isinstance(spikes, xr.DataArray):
        counts = _count(spikes, bin_width)
        return counts["spike_count"].assign_attrs(counts.attrs)
    raise TypeError(
        f"count_spikes takes a Dataset, a DataArray or a DataTree, not {type(spikes).__name__}. "
        'For plain times, pass xr.DataArray(times, dims="spike").'
    )


def _count_in_tree(tree: xr.DataTree, bin_width: float) -> xr.DataTree:
    """Replace each group of spikes in a tree by its counts. The other groups stay as they are."""
    paths = [
        path
        for path, node in tree.subtree_with_keys
        if "time" in node.variables and node.variables["time"].dims == ("spike",)
    ]
    if not paths and tree.children:
        raise ValueError(
            "count_spikes found no group of spike times in this tree. Pass a tree or a dataset "
            "with spikes."
        )

    def count_group(group: xr.Dataset, path: str) -> xr.Dataset:
        if path not in (paths or ["."]):
            return group
        return _count(group, bin_width, sibling_groups(tree, path).values())

    return map_groups(tree, count_group, "count_spikes", {"bin_width": bin_width})


def _count(
    source: xr.Dataset | xr.DataArray, bin_width: float, neighbours: Iterable[xr.Dataset] = ()
) -> xr.Dataset:
    """Count one group's spikes in the whole bins that fit into the time that was recorded.

    If the spikes do not state that time, the samples in the `neighbours` groups give it.
    """
    spikes = spike_dataset(source, "count_spikes")
    trains = read_spike_trains(spikes)
    recorded = intervals.recorded_intervals(spikes, neighbours)
    origin = float(recorded[0, 0]) if len(recorded) else 0.0
    starts, stops = _whole_bins(recorded - origin, bin_width)
    if intervals.stated_intervals(spikes) is None and _ends_at_last_spike(recorded, trains.times):
        # When the recording stopped is not known, so the last spike gets a bin too.
        last_bin = math.floor((np.nanmax(trains.times) - origin + _ROUNDING) / bin_width)
        starts, stops = np.array([0]), np.array([last_bin + 1])
    clock = Clock.regular(
        1 / bin_width, stops - starts, origin=origin + bin_width / 2, first=starts
    )
    _warn_if_much_is_left_out(intervals.total_seconds(recorded), clock.size, bin_width)

    grid_bins = np.floor((trains.times - origin + _ROUNDING) / bin_width)
    rows = _rows_of_bins(grid_bins, (starts, stops))
    counts = _count_rows(rows, trains, clock.size, lazy=_has_dask_arrays(source))

    coords = time_coordinates(clock, SECONDS)
    result = xr.Dataset({"spike_count": (("time", "cluster"), counts)}, coords)
    result = result.assign_coords(cluster=trains.clusters)
    zero = time_zero_attrs(spikes["time"].attrs)
    result.attrs = zero | spikes.attrs | {"sampling_rate": 1 / bin_width, "bin_width": bin_width}
    result = share_time_zero(result)
    if isinstance(counts, da.Array):
        chunk_time(result, counts.chunks[0])
    return add_history(result, "count_spikes", bin_width=bin_width)


def _has_dask_arrays(source: xr.Dataset | xr.DataArray) -> bool:
    if isinstance(source, xr.DataArray):
        return source.chunks is not None
    return any(variable.chunks is not None for variable in source.variables.values())


def _whole_bins(recorded: intervals.Intervals, bin_width: float) -> Ranges:
    """The ranges of the bins that lie wholly inside intervals. Bin 0 starts at 0 s."""
    in_bins = recorded / bin_width
    if in_bins.max(initial=0) > _MOST_BINS:
        raise ValueError(
            f"bin_width={bin_width:g} gives {in_bins.max():.3g} bins, which is too many. "
            "Give the width in seconds."
        )
    starts = np.ceil(in_bins[:, 0] - _MOST_MISSING).astype(np.int64)
    stops = np.floor(in_bins[:, 1] + _MOST_MISSING).astype(np.int64)
    has_bins = starts < stops
    return starts[has_bins], stops[has_bins]


def _ends_at_last_spike(recorded: intervals.Intervals, times: NDArray[np.float64]) -> bool:
    """Whether `recorded` is only the guess that is made for spikes that state no intervals."""
    last_spike = np.fmax.reduce(times, initial=-np.inf)
    return len(recorded) == 1 and abs(recorded[0, 1] - last_spike) < 2 * intervals.RESOLUTION


def _warn_if_much_is_left_out(recorded_seconds: float, bins: int, bin_width: float) -> None:
    left_out = recorded_seconds - bins * bin_width
    if left_out > _MOST_LEFT_OUT * recorded_seconds + 2 * intervals.RESOLUTION:
        warn(
            f"count_spikes left out {left_out:g} of the {recorded_seconds:g} recorded seconds, "
            f"with their spikes, because they do not fill a whole bin of {bin_width:g} s. "
            "Pass a smaller bin_width, in seconds."
        )


def _rows_of_bins(grid_bins: NDArray[np.float64], kept: Ranges) -> Positions:
    """The row of the result for each bin of the grid, or -1 for a bin that is not kept."""
    starts, stops = kept
    sizes = stops - starts
    first_rows = np.cumsum(sizes) - sizes
    is_kept = intervals.contains(np.c_[starts, stops], grid_bins)
    stretch = np.searchsorted(starts, grid_bins[is_kept], "right") - 1
    rows = np.full(len(grid_bins), -1)
    rows[is_kept] = first_rows[stretch] + grid_bins[is_kept] - starts[stretch]
    return rows


def _count_rows(rows: Positions, trains: SpikeTrains, size: int, lazy: bool) -> Any:
    """The counts as `(row, cluster)`. A lazy result holds the spikes, and not the many zeros."""
    clusters = len(trains.clusters)
    has_row = rows >= 0
    cells = rows[has_row] * clusters + trains.owners[has_row]
    chunk_rows = max(CHUNK_BYTES // (_COUNT.itemsize * max(clusters, 1)), 1)
    if size <= chunk_rows and not lazy:
        return _count_cells(cells, (size, clusters))

    cells.sort()
    edges = [*range(0, max(size, 1), chunk_rows), size]
    count_later = dask.delayed(_count_cells, pure=True)
    chunks = []
    for start, stop in pairwise(edges):
        first, last = cells.searchsorted([start * clusters, stop * clusters])
        shape = stop - start, clusters
        counts = count_later(cells[first:last] - start * clusters, shape)
        chunks.append(da.from_delayed(counts, shape, _COUNT))
    return da.concatenate(chunks)


def _count_cells(cells: Positions, shape: tuple[int, int]) -> NDArray[np.int32]:
    """How often each cell of a table occurs. Cells are numbered row by row."""
    counts = np.zeros(math.prod(shape), _COUNT)
    np.add.at(counts, cells, _COUNT.type(1))
    return counts.reshape(shape)
