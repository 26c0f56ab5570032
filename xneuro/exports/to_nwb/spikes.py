"""Spikes in an NWB file: their waveforms, and a row of the units table for each cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from hdmf.common import DynamicTableRegion, VectorData
from numpy.typing import NDArray
from pynwb.ecephys import SpikeEventSeries
from pynwb.misc import Units

from xneuro.core.time import intervals
from xneuro.exports import samples
from xneuro.exports.groups import Group
from xneuro.exports.spike_trains import SpikeTrain, split_into_trains
from xneuro.exports.to_nwb.contents import FileContents, describe_array, describe_group
from xneuro.exports.to_nwb.series import scaled_data
from xneuro.exports.to_nwb.tables import add_result_tables, ragged_column

_AXONA_TICK = 1 / 96_000


@dataclass(frozen=True)
class Unit:
    """One row of the units table. Its times count from the start of the file."""

    group: Group
    train: SpikeTrain
    observed: intervals.Intervals
    electrodes: list[int]


def list_units(contents: FileContents, group: Group, beside: list[xr.Dataset]) -> list[Unit]:
    """The clusters of a group of spikes."""
    recorded = intervals.recorded_intervals(group.data, beside)
    units = []
    for train in split_into_trains(group.data):
        # NWB does not allow a spike outside the time in which its unit was observed.
        observed = samples.covering_intervals(recorded, train.times) + group.shift
        shifted = replace(train, times=train.times + group.shift)
        units.append(Unit(group, shifted, observed, _electrode_rows(contents, group, train)))
    return units


def _electrode_rows(contents: FileContents, group: Group, train: SpikeTrain) -> list[int]:
    """The electrodes on which a cluster was recorded, if the spikes name them."""
    if train.channel is not None:
        channels = xr.DataArray([0], {"channel": [train.channel]})
    elif "channel" in group.data.dims and "channel" in group.data.coords:
        channels = group.data["channel"]
    else:
        return []
    return contents.electrodes.rows_of(group, channels)


def add_units_table(contents: FileContents, units: list[Unit]) -> None:
    """Add the units of all groups as one table."""
    if not units:
        return
    names = [f"{unit.group.name}_{unit.train.name}" for unit in units]
    clusters = [unit.train.cluster for unit in units]
    columns = [
        VectorData(name="unit_name", description="The group and the cluster.", data=names),
        VectorData(
            name="source_group",
            description="The group of spikes that the unit belongs to.",
            data=[unit.group.name for unit in units],
        ),
        VectorData(name="cluster", description="The number of the cluster.", data=clusters),
        VectorData(
            name="sorted",
            description="False for cluster 0, which holds the unsorted spikes and is not a neuron.",
            data=[cluster != 0 for cluster in clusters],
        ),
        *ragged_column("spike_times", "In seconds.", [unit.train.times for unit in units]),
        *ragged_column(
            "obs_intervals", "When the recording ran.", [unit.observed for unit in units]
        ),
    ]
    if any(unit.electrodes for unit in units):
        rows = [np.array(unit.electrodes, np.int64) for unit in units]
        table = contents.file.electrodes
        columns += ragged_column("electrodes", "Its wires.", rows, DynamicTableRegion, table=table)

    ticks = [_tick_seconds(unit.group.data) for unit in units]
    contents.file.units = Units(
        name="units",
        description="A row for each cluster of each group of spikes.",
        id=np.arange(len(units)),
        columns=columns,
        resolution=min(filter(None, ticks), default=None),
    )


def _tick_seconds(spikes: xr.Dataset) -> float | None:
    """The smallest possible step between spike times, if it is known."""
    if spikes.attrs.get("source_format") == "axona":
        return _AXONA_TICK
    if spikes.attrs.get("sampling_rate"):
        return 1 / float(spikes.attrs["sampling_rate"])
    return None


def add_waveforms(contents: FileContents, group: Group) -> None:
    """Add the waveforms as series, and whatever else each spike has as a table."""
    data = group.data
    if "waveform" in data and _is_voltage(data["waveform"]):
        waveforms = data["waveform"]
        if "channel" in waveforms.coords and waveforms["channel"].dims == ("spike",):
            channels = waveforms["channel"].to_numpy()
            for channel in np.unique(channels).tolist():
                own = waveforms.isel(spike=channels == channel).drop_vars("channel")
                _add_series(contents, group, own.assign_coords(channel=channel), [channel])
        else:
            _add_series(contents, group, waveforms, [])
        data = data.drop_vars(["waveform", "gain", "offset"], errors="ignore")

    # NWB's own type for waveforms is always in volts, so those of another unit stay in this table.
    in_units_table = ("time", "cluster", "channel", "unit_id", "position_index")
    others = [name for name in data.variables if name not in in_units_table]
    if any("spike" in data[name].dims for name in others):
        add_result_tables(contents, replace(group, data=data), "spike")


def _is_voltage(waveforms: xr.DataArray) -> bool:
    """Whether waveforms suit a `SpikeEventSeries`, which has one unit for all channels."""
    to_volts = samples.volts_per_unit(waveforms)
    has_known_dims = set(waveforms.dims) - {"channel"} == {"spike", "sample"}
    return bool(has_known_dims and waveforms.size and np.ptp(to_volts) == 0)


def _add_series(
    contents: FileContents, group: Group, waveforms: xr.DataArray, name_parts: list[Any]
) -> None:
    """Add spike waveforms to the file's acquisition, as one `SpikeEventSeries` in volts."""
    waveforms = samples.with_channel_dim(waveforms.transpose("spike", ...))
    if "channel" not in waveforms.coords:
        waveforms = waveforms.assign_coords(channel=np.arange(waveforms.sizes["channel"]))
    times: NDArray[np.float64] = waveforms["time"].to_numpy() + group.shift
    to_volts = samples.volts_per_unit(waveforms)[:1]
    in_nwb_order = samples.as_chunked(waveforms, "spike").transpose("spike", "channel", "sample")
    series = SpikeEventSeries(
        name=contents.new_name(group, *name_parts),
        description=describe_array(in_nwb_order),
        comments=describe_group(group),
        timestamps=times,
        electrodes=contents.electrodes.region_of(group, waveforms),
        **scaled_data(contents, in_nwb_order, to_volts),
    )
    contents.file.add_acquisition(series)
