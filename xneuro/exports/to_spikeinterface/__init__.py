"""Signals and spikes for SpikeInterface, and a sorter's result as our spikes."""

import os
from typing import Any

import xarray as xr

from xneuro.api import open_dataset
from xneuro.core.extras import require_extra
from xneuro.exports.groups import as_dataset
from xneuro.ops._shared.trees import group_at, groups_of, main_signals


def to_spikeinterface(
    obj: Any,
    *,
    group: str | None = None,
    recording: Any = None,
    unsorted: bool = False,
    **open_options: Any,
) -> Any:
    """Give a signal to SpikeInterface as a lazy recording, or spikes as a sorting.

    Parameters
    ----------
    obj
        A path or a URL, a dataset, an array or a tree. A path is best for sorting: it gives the
        stored integers without dask, and a recording that can be saved as JSON. Any other
        recording can be pickled.
    group
        The group of a tree or of a path. In a tree the default is `raw`, or else the main signal.
    recording
        For spikes: the recording that they belong to, from this function, or its signal. The
        sorting then counts in its segments and samples. Otherwise it counts from 0 s at the spikes'
        `sampling_rate`.
    unsorted
        For spikes: include cluster 0, which holds the spikes that belong to no cell.
    **open_options
        For a path: options of `open_dataset`, such as `channels`.

    Returns
    -------
    spikeinterface.BaseRecording or spikeinterface.BaseSorting
        A recording has a segment for each unbroken stretch, gains to microvolts, and for Axona a
        channel group for each tetrode. Channels that are not voltages are left out.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.r_[0:100, 500:600] / 1000
    >>> signal = xr.DataArray(np.ones(200), {"time": time}, attrs={"units": "mV"})
    >>> recording = xneuro.to_spikeinterface(signal)
    >>> recording.get_num_segments()
    2
    >>> recording.get_traces(segment_index=1, end_frame=1, return_in_uV=True).tolist()
    [[1000.0]]
    """
    require_extra("spikeinterface", "spikeinterface", "probeinterface")
    from xneuro.exports.to_spikeinterface import recordings, sortings

    is_opened = isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree)
    if is_opened and open_options:
        raise TypeError(
            f"{next(iter(open_options))}= is not an argument of to_spikeinterface. Options for "
            "opening apply only if you pass a path."
        )
    if is_opened:
        data = _choose_dataset(obj, group)
    else:
        if group is not None:
            open_options["group"] = group
        data = open_dataset(obj, **(recordings.OPENING | open_options))

    if "time" in data.variables and data["time"].dims == ("spike",):
        if isinstance(recording, xr.Dataset | xr.DataArray | xr.DataTree):
            recording = recordings.DatasetRecording(_choose_dataset(recording, None))
        return sortings.as_sorting(data, recording, unsorted)
    if recording is not None or unsorted:
        raise ValueError(
            "recording= and unsorted= apply only to spikes, and this is a signal. Leave them out."
        )
    recordings.warn_of_doubts(data)
    if not isinstance(obj, str | os.PathLike):
        return recordings.DatasetRecording(data)
    storage_options = open_options.pop("storage_options", None)
    return recordings.FileRecording(obj, open_options, storage_options)


def from_spikeinterface(sorting: Any, recording: Any) -> xr.Dataset:
    """Turn a sorter's result into a dataset of spikes, with the recording's true times.

    Parameters
    ----------
    sorting
        A SpikeInterface sorting. It has the segments of `recording`, or one segment for all of
        them, as after `concatenate_recordings`.
    recording
        What `to_spikeinterface` returned, or the signal that was given to it. A recording that
        SpikeInterface has filtered or split by channel serves too.

    Returns
    -------
    Dataset
        Along `spike`, in order of time: `time` in seconds, `cluster`, and the sorter's own
        `unit_id`. Clusters count from 1 in the order of the units, since 0 means unsorted. The
        spikes know when the recording ran, so that rates leave out gaps and filled samples.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> from spikeinterface import NumpySorting
    >>> time = np.r_[0:100, 500:600] / 1000
    >>> signal = xr.DataArray(np.ones(200), {"time": time}, attrs={"units": "mV"})
    >>> sorting = NumpySorting.from_unit_dict({"a": np.array([50, 150])}, 1000.0)
    >>> xneuro.from_spikeinterface(sorting, signal).time.values.tolist()
    [0.05, 0.55]
    """
    require_extra("spikeinterface", "spikeinterface", "probeinterface")
    from xneuro.exports.to_spikeinterface import sortings

    if isinstance(recording, xr.Dataset | xr.DataArray | xr.DataTree):
        recording = _choose_dataset(recording, None)
    return sortings.as_spikes(sorting, recording)


def _choose_dataset(obj: xr.Dataset | xr.DataArray | xr.DataTree, group: str | None) -> xr.Dataset:
    """The dataset that the user means."""
    if not isinstance(obj, xr.DataTree):
        if group is not None:
            raise ValueError("group= applies only to a tree or a path. Leave it out.")
        return as_dataset(obj) if isinstance(obj, xr.DataArray) else obj
    if group is not None:
        return group_at(obj, group)

    groups = groups_of(obj)
    if "raw" in groups:
        return groups["raw"]
    candidates = main_signals(obj) or list(groups)
    if len(candidates) != 1:
        raise ValueError(f"Choose a group with group=. The groups are: {', '.join(groups)}.")
    return groups[candidates[0]]
