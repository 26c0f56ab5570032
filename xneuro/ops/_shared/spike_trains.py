"""The times and clusters of spikes, as `count_spikes` and `rate_map` read them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.intervals import has_point_times
from xneuro.core.time.time_zero import time_zero_attrs
from xneuro.ops._shared.ranges import Positions


class SpikeTrains(NamedTuple):
    """The spikes of some clusters."""

    times: NDArray[np.float64]
    clusters: NDArray[Any]
    """The distinct clusters, in order. Spikes without clusters are all in cluster 0."""
    owners: Positions
    """For each spike, its place in `clusters`."""


def spike_dataset(spikes: xr.Dataset | xr.DataArray, operation: str) -> xr.Dataset:
    """Spikes or events as a dataset with a `time` coordinate. Anything else is refused."""
    if isinstance(spikes, xr.DataArray):
        attrs = spikes.coords["time"].attrs if "time" in spikes.coords else {}
        history = {name: value for name, value in spikes.attrs.items() if name == "history"}
        is_times = "time" not in spikes.coords and spikes.ndim == 1
        if is_times:
            spikes = xr.Dataset(coords={"time": ("spike", spikes.data, spikes.attrs)})
        else:
            spikes = spikes.coords.to_dataset().assign_attrs(time_zero_attrs(attrs) | history)
    if "time" in spikes.data_vars:
        spikes = spikes.set_coords("time")
    if not has_point_times(spikes) or spikes["time"].dtype.kind not in "fiu":
        raise ValueError(
            f"{operation} needs spikes: a `time` in seconds along the dimension `spike`. "
            'Pass a group such as trial["tetrode_1"].'
        )
    return spikes


def read_spike_trains(spikes: xr.Dataset) -> SpikeTrains:
    """Read the times and the clusters. No waveform is read."""
    times = spikes["time"].to_numpy().astype(np.float64)
    if "cluster" not in spikes.variables:
        return SpikeTrains(times, np.zeros(1, np.int32), np.zeros(len(times), np.int64))
    labels = np.broadcast_to(spikes["cluster"].to_numpy(), times.shape)
    clusters, owners = np.unique(labels, return_inverse=True)
    trains = SpikeTrains(times, clusters, owners)
    _warn_if_channels_share_clusters(spikes, trains)
    return trains


def _warn_if_channels_share_clusters(spikes: xr.Dataset, trains: SpikeTrains) -> None:
    """Snips are sorted channel by channel, so one number can stand for several cells."""
    channel = spikes.variables.get("channel")
    if channel is None or channel.dims != spikes["time"].dims:
        return
    channels, places = np.unique(channel.to_numpy(), return_inverse=True)
    is_present = np.zeros((len(trains.clusters), len(channels)), bool)
    is_present[trains.owners, places] = True
    is_shared = (is_present.sum(axis=1) > 1) & (trains.clusters != 0)
    if is_shared.any():
        warn(
            f"Cluster {trains.clusters[is_shared][0]} has spikes on several channels, and they are "
            "counted together. If each channel was sorted by itself, these are different cells: "
            f"select one channel first, as in spikes.sel(channel={channels.tolist()[0]!r})."
        )
