"""Taking the one channel that a search reads out of any container."""

from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model import roles
from xneuro.ops._shared.containers import is_epoched
from xneuro.ops._shared.inputs import as_text
from xneuro.ops._shared.trees import group_at, groups_of, main_signals


def find_signal(obj: Any, channel: str | None, operation: str) -> xr.DataArray:
    """The array of samples in any container, with the attributes of its dataset."""
    if isinstance(obj, xr.DataTree):
        obj = find_signal_group(obj, channel)
    if isinstance(obj, xr.Dataset) and "signal" in obj:
        obj = obj["signal"].assign_attrs(obj.attrs)
    elif isinstance(obj, xr.Dataset) and len(obj.data_vars) == 1:
        (only,) = obj.data_vars.values()
        obj = only.assign_attrs(obj.attrs)
    if not isinstance(obj, xr.DataArray) or not ("time" in obj.dims or is_epoched(obj)):
        raise ValueError(
            f"{operation} needs an array along `time`, or a dataset with such a `signal`."
        )
    return obj


def find_signal_group(tree: xr.DataTree, channel: str | None) -> xr.Dataset:
    """The node's own data, or else the main group of signals that has `channel`."""
    if tree.data_vars or not groups_of(tree, "signal"):
        return tree.to_dataset()
    wanted = None
    if channel is not None:
        wanted = [channel]
    names = main_signals(tree, wanted)
    if len(names) > 1:
        raise ValueError(
            "Several groups may hold the pulses. Give channel=, or pass tree[name] with one of "
            f"these names: {', '.join(names)}"
        )
    return group_at(tree, names[0])


def select_channel(
    signal: xr.DataArray, channel: str | None, *, keep: tuple[str, ...] = ()
) -> xr.DataArray:
    """One channel, along `time`, or for epochs along `event` and `lag`, and along `keep`."""
    if channel is not None:
        names = as_text(signal.coords.get("channel", ())).ravel().tolist()
        if str(channel) not in names:
            raise ValueError(f"There is no channel {channel!r}. The channels are: {names}")
        signal = signal.isel(channel=names.index(str(channel)), missing_dims="ignore")
    kept_dims = ["time", *keep]
    if is_epoched(signal):
        kept_dims = ["event", "lag"]
    other_dims = [dim for dim in signal.dims if dim not in kept_dims]
    for dim in other_dims:
        if signal.sizes[dim] != 1:
            raise ValueError(f"Pulses are found in one channel, so select one along {dim!r}.")
    return signal.isel(dict.fromkeys(other_dims, 0))


def join_epochs(windows: xr.DataArray) -> xr.DataArray:
    """Epochs as one signal with gaps. A mean of epochs has no events, so its times are its lags."""
    attrs = windows.attrs | roles.role_of(windows).attrs
    if "event" not in windows.dims:
        windows = windows.expand_dims("event")
    event_times = np.broadcast_to(windows.coords.get("time", 0.0), windows.sizes["event"])
    order = np.argsort(event_times)
    order = order[np.isfinite(event_times[order])]
    lags = windows["lag"].to_numpy()
    times = event_times[order, None] + lags
    values = windows.transpose("event", "lag").to_numpy()[order]

    # Where windows overlap, the earlier one keeps the samples that they share.
    half_period = np.ptp(lags) / max(len(lags) - 1, 1) / 2
    is_new = np.ones(times.shape, bool)
    is_new[1:] = times[1:] > times[:-1, -1:] + half_period
    return xr.DataArray(values[is_new], {"time": times[is_new]}, "time", attrs=attrs)
