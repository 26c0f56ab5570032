"""A dataset of spikes as one train of times for each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


@dataclass(frozen=True)
class SpikeTrain:
    """The spikes of one cluster."""

    cluster: int
    channel: Any
    """Where each spike has one channel, each channel numbers its clusters afresh. Else None."""
    times: NDArray[np.float64]
    """In seconds, in rising order."""

    @property
    def name(self) -> str:
        """The cluster, after its channel if it has one."""
        if self.channel is None:
            return str(self.cluster)
        return f"{self.channel}_{self.cluster}"


def spike_table(spikes: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    """A row for each spike, and the columns that together tell its cell."""
    table = pd.DataFrame({"time": spikes["time"].to_numpy(), "cluster": 0})
    if "cluster" in spikes.variables:
        table["cluster"] = spikes["cluster"].to_numpy()
    keys = ["cluster"]
    if "channel" in spikes.variables and spikes["channel"].dims == ("spike",):
        table["channel"] = spikes["channel"].to_numpy()
        keys = ["channel", "cluster"]
    return table, keys


def split_into_trains(spikes: xr.Dataset) -> list[SpikeTrain]:
    """The trains in order of channel and cluster. Spikes without a cluster count as cluster 0."""
    table, keys = spike_table(spikes)
    trains = []
    for key, rows in table.dropna(subset="time").groupby(keys):
        labels = dict(zip(keys, key, strict=True))
        times = np.sort(rows["time"].to_numpy(np.float64))
        trains.append(SpikeTrain(labels["cluster"], labels.get("channel"), times))
    return trains
