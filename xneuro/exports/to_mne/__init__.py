"""Signals as MNE's `Raw`, and epoched signals as its `Epochs`."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.core.model.code_channels import is_checksum
from xneuro.core.model.kinds import kind_of
from xneuro.exports.optional import library
from xneuro.exports.to_mne.annotations import list_events, list_tree_events
from xneuro.exports.to_mne.channels import describe_channels
from xneuro.exports.to_mne.epochs import make_epochs
from xneuro.exports.to_mne.raw import make_raw
from xneuro.ops._shared.containers import is_epoched
from xneuro.ops._shared.inputs import as_text
from xneuro.ops._shared.trees import group_at, main_signals, sibling_groups


def to_mne(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    events: Any = None,
    *,
    group: str | None = None,
    channel_types: str | Mapping[str, str] | None = None,
    preload: bool = True,
) -> Any:
    """Give a signal to MNE, in volts, with channel types, positions, filters and annotations.

    MNE has no gaps, so each is filled with zeros and annotated `BAD_ACQ_SKIP`, which its filters
    and epochs skip. Samples that `fill_gaps` made keep their values and get the same annotation.
    NaN stays NaN, annotated `BAD_NAN`. MNE's time 0 is the first sample.

    Parameters
    ----------
    obj
        A signal, or a tree. A tree brings the events, the hypnogram and the bad channels and epochs
        that lie beside the signal. The signal may be that of an epoched file, or the result of
        `epochs`.
    events
        A dataset of events, or a hypnogram, to use in place of the tree's.
    group
        The signal's group, if a tree has several.
    channel_types
        MNE's type for all channels, or for some by name. Otherwise it comes from the file's own
        type, the channel's name or the format. A trigger channel is `stim`, and any other that is
        not a voltage is `misc`. Neither is converted to volts.
    preload
        If false, the `Raw` reads samples only when MNE asks for them. It then has no `BAD_NAN`
        annotations. Epochs are always read at once.

    Returns
    -------
    mne.io.BaseRaw or mne.EpochsArray or mne.EvokedArray
        A `Raw` for a continuous signal, `Epochs` for an epoched one, and `Evoked` for a mean of
        the result of `epochs`. `meas_date` is taken as UTC if no zone is known.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> eeg = xr.DataArray(np.ones(200), {"time": np.arange(200) / 100}, name="Cz")
    >>> raw = xneuro.to_mne(eeg.assign_attrs(units="mV"), events=[0.5])
    >>> float(raw.get_data()[0, 0]), raw.annotations.onset.tolist()
    (0.001, [0.5])
    """
    library("mne")
    neighbours: dict[str, xr.Dataset] = {}
    if isinstance(obj, xr.DataTree):
        obj, neighbours = _split_tree(obj, group)
    elif group is not None:
        raise ValueError("Only a tree has groups. Leave out group=, or pass the tree.")

    signal = _take_signal(obj)
    bad_channels = _list_bad_channels([obj, *neighbours.values()])
    channels = describe_channels(signal, channel_types, bad_channels)
    if events is None:
        table = list_tree_events(neighbours)
    else:
        table = list_events(events, neighbours)
    if is_epoched(signal) or "trial" in signal.dims:
        return make_epochs(signal, channels, table)
    return make_raw(signal, channels, table, preload=preload)


def _split_tree(tree: xr.DataTree, group: str | None) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """The group of signals, and the groups beside it that are not signals."""
    if group is None and "signal" in tree.data_vars:
        return tree.to_dataset(), {}
    if group is None:
        group = _find_only_signal(tree)
    others = sibling_groups(tree, group)
    neighbours = {name: other for name, other in others.items() if kind_of(other) != "signal"}
    return group_at(tree, group), neighbours


def _find_only_signal(tree: xr.DataTree) -> str:
    """The name of the tree's one group of signals. A group of checksums does not count."""
    names = []
    for name in main_signals(tree):
        channels = as_text(tree[name].coords.get("channel", "")).ravel()
        if not all(map(is_checksum, channels)):
            names.append(name)
    if not names:
        raise ValueError(
            "No group of this tree has a `signal` along time. Pass the variable that you mean, "
            "such as tree[group][name]."
        )
    if len(names) > 1:
        raise ValueError(f"Choose a signal with group=. There are: {', '.join(names)}")
    return names[0]


def _take_signal(obj: Any) -> xr.DataArray:
    """The samples, with a `channel` dimension and with the attributes of their dataset."""
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"to_mne takes a Dataset, a DataArray or a DataTree, not {type(obj).__name__}"
        )
    if not is_epoched(obj) and ("time" not in obj.dims or "time" not in obj.coords):
        raise ValueError("to_mne needs a `time` dimension with a coordinate in seconds")
    if isinstance(obj, xr.Dataset):
        if "signal" not in obj:
            raise ValueError("This dataset has no `signal`. Pass the variable that you mean.")
        obj = obj["signal"].assign_attrs(obj.attrs | obj["signal"].attrs)

    allowed = {"trial", "time", "channel"}
    if is_epoched(obj):
        allowed = {"event", "lag", "channel"}
    if not set(obj.dims) <= allowed or not obj.size:
        raise ValueError(
            f"to_mne needs samples along time and channel, but the sizes are {dict(obj.sizes)}. "
            "Select one position along any other dimension."
        )
    if "channel" in obj.dims:
        return obj
    if "channel" in obj.coords:
        return obj.expand_dims("channel")
    return obj.expand_dims(channel=[str(obj.name or "signal")])


def _list_bad_channels(groups: list[xr.Dataset | xr.DataArray]) -> list[str]:
    """The channels that any of the groups marks as bad."""
    bad: list[str] = []
    for group in groups:
        variables = group.coords if isinstance(group, xr.DataArray) else group
        if "bad_channel" in variables and "channel" in group.coords:
            is_bad = variables["bad_channel"].to_numpy().astype(bool).ravel()
            bad += as_text(group["channel"]).ravel()[is_bad].tolist()
    return bad
