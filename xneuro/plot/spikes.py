"""Waveforms by cluster."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from xneuro.ops._shared.trees import event_table
from xneuro.plot.canvas import Axes, Figure, Window
from xneuro.plot.heading import add_note
from xneuro.plot.labels import cluster_name, readable_unit, short_text, unit_of, with_unit
from xneuro.plot.marks import draw_raster

_MOST_WAVEFORMS = 100
"""The most waveforms that are read for one panel."""

_MOST_CLUSTERS = 16
_MOST_CHANNELS = 16


class _Panel(NamedTuple):
    """How many spikes a cluster has on one channel, and some of them as `(spike, sample)`."""

    spike_count: int
    waveforms: NDArray[Any]


def clusters_of(spikes: xr.Dataset) -> NDArray[Any]:
    """The cluster of each spike. Spikes without clusters are all in cluster 0."""
    return np.broadcast_to(spikes.variables.get("cluster", 0), spikes["time"].size)


def select_cluster(spikes: xr.Dataset, cluster: int | None) -> xr.Dataset:
    """The spikes of one cluster, or all of them for None."""
    if cluster is None:
        return spikes
    clusters = clusters_of(spikes)
    if cluster not in clusters:
        known = ", ".join(map(str, np.unique(clusters))) or "none"
        raise ValueError(f"There is no cluster {cluster!r}. The clusters are: {known}")
    return spikes.isel({spikes["time"].dims[0]: clusters == cluster})


def draw_waveforms(figure: Figure, spikes: xr.Dataset, window: Window) -> None:
    """Draw a column for each cluster and a row for each channel. Without waveforms, a raster."""
    spikes = window.crop(spikes)
    clusters = clusters_of(spikes)
    if "waveform" not in spikes or not len(clusters):
        table = event_table(spikes["time"]).assign(cluster=pd.Series(clusters))
        table = table.sort_values("cluster")
        draw_raster(figure, table.assign(label=table["cluster"].map(cluster_name)), window)
        return

    waveform = spikes["waveform"].transpose("spike", "sample", ...)
    channels = _channel_names(waveform)
    numbers = np.unique(clusters)
    columns = [
        _read_panels(waveform, clusters == number, channels[:_MOST_CHANNELS])
        for number in numbers[:_MOST_CLUSTERS]
    ]
    all_read = np.concatenate([panel.waveforms for column in columns for panel in column])
    unit, factor = readable_unit(unit_of(waveform), all_read)

    grid = _make_grid(figure, channels, numbers)
    lags, lag_name = _lag_axis(spikes)
    for number, column_axes, column in zip(numbers, grid.T, columns, strict=False):
        column_axes[0].set_title(cluster_name(number), loc="center")
        for axes, panel in zip(column_axes, column, strict=True):
            _draw_panel(axes, lags, panel.waveforms * factor, _cluster_colour(number))
            if _are_snips(waveform) or axes is column_axes[0]:
                count = f"n={panel.spike_count:,}"
                axes.text(1, 1, count, transform=axes.transAxes, ha="right", va="top")
    caption = f"{lag_name}; up to {_MOST_WAVEFORMS} waveforms in each panel, and their mean"
    add_note(figure, caption)
    figure.supylabel(with_unit("waveform", unit), fontsize=9)


def _are_snips(waveform: xr.DataArray) -> bool:
    """Whether each spike is from one channel. A tetrode's spike has all four."""
    return "channel" in waveform.coords and waveform["channel"].dims == ("spike",)


def _channel_names(waveform: xr.DataArray) -> NDArray[Any]:
    if _are_snips(waveform):
        return np.unique(waveform["channel"])
    if waveform.ndim > 2:
        return np.asarray(waveform[waveform.dims[2]])
    return np.array([""])


def _cluster_colour(cluster: int) -> str:
    if not cluster:
        return "0.4"
    return f"C{(cluster - 1) % 10}"


def _read_panels(waveform: xr.DataArray, in_cluster: NDArray[Any], channels: Any) -> list[_Panel]:
    """Read one cluster's panel for each channel."""
    if not _are_snips(waveform):
        some = _read_some(waveform, in_cluster)
        return [_Panel(in_cluster.sum(), some[..., index]) for index in range(len(channels))]

    panels = []
    spike_channels = waveform["channel"].to_numpy()
    for channel in channels:
        chosen = in_cluster & (spike_channels == channel)
        panels.append(_Panel(chosen.sum(), _read_some(waveform, chosen)[..., 0]))
    return panels


def _read_some(waveform: xr.DataArray, chosen: NDArray[np.bool_]) -> NDArray[Any]:
    """Read evenly spaced ones of the chosen waveforms, as `(spike, sample, channel)`."""
    rows = np.flatnonzero(chosen)
    count = min(len(rows), _MOST_WAVEFORMS)
    evenly_spaced = np.linspace(0, len(rows) - 1, count).astype(int)
    return np.atleast_3d(waveform.variable[rows[evenly_spaced]].to_numpy())


def _make_grid(figure: Figure, channels: NDArray[Any], clusters: NDArray[Any]) -> Any:
    """Add the empty panels, as `(channel, cluster)`."""
    rows = min(len(channels), _MOST_CHANNELS)
    columns = min(len(clusters), _MOST_CLUSTERS)
    figure.set_size_inches(max(1.5 + 1.7 * columns, 5), max(1.3 + 1.2 * rows, 3))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, channel in zip(grid[:, 0], channels, strict=False):
        name = str(channel)
        if name.isdigit():
            name = f"channel {name}"
        axes.set_ylabel(short_text(name))
    if rows < len(channels) or columns < len(clusters):
        shown = f"{columns} of {len(clusters)} clusters, {rows} of {len(channels)} channels"
        add_note(figure, shown)
    return grid


def _lag_axis(spikes: xr.Dataset) -> tuple[NDArray[Any], str]:
    """The x value of each sample of a waveform, and the label of that axis."""
    samples = np.arange(spikes.sizes["sample"])
    rate = spikes.attrs.get("sampling_rate")
    if not rate:
        return samples, "sample"
    after_trigger = samples - spikes.attrs.get("trigger_sample", 0)
    return after_trigger * 1000 / rate, "time (ms)"


def _draw_panel(axes: Axes, lags: NDArray[Any], waveforms: NDArray[Any], colour: str) -> None:
    if not len(waveforms):
        return
    lines: Any = np.stack(np.broadcast_arrays(lags, waveforms), axis=-1)
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.4, alpha=0.2))
    axes.plot(lags, waveforms.mean(axis=0), color="black", linewidth=1)
