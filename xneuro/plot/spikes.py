"""Waveforms by cluster."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from xneuro.ops._shared.trees import event_table
from xneuro.plot.canvas import Axes, Figure, Window, readable, text, unit_of, with_unit
from xneuro.plot.marks import raster

_DRAWN = 100
"""The most waveforms of a cluster that are read."""

_MOST_CLUSTERS = 16
_MOST_CHANNELS = 16


def clusters_of(spikes: xr.Dataset) -> NDArray[Any]:
    count = spikes["time"].size
    return np.broadcast_to(spikes["cluster"] if "cluster" in spikes.variables else 0, count)


def with_cluster(spikes: xr.Dataset, cluster: int | None) -> xr.Dataset:
    if cluster is None:
        return spikes
    clusters = clusters_of(spikes)
    if cluster not in clusters:
        known = ", ".join(map(str, np.unique(clusters))) or "none"
        raise ValueError(f"there is no cluster {cluster!r}. The clusters are: {known}")
    return spikes.isel({spikes["time"].dims[0]: clusters == cluster})


def cluster_name(cluster: int) -> str:
    return f"cluster {cluster}" if cluster else "unsorted"


def waveforms(figure: Figure, spikes: xr.Dataset, window: Window) -> None:
    """A column for each cluster and a row for each channel; without waveforms, a raster."""
    spikes = window.cut(spikes)
    clusters = clusters_of(spikes)
    if "waveform" not in spikes or not len(clusters):
        table = (
            event_table(spikes["time"]).assign(cluster=pd.Series(clusters)).sort_values("cluster")
        )
        raster(figure, table.assign(label=table["cluster"].map(cluster_name)), window)
        return
    shape = spikes["waveform"].transpose("spike", "sample", ...)
    # A snip is from one channel, where a tetrode's spike has all four.
    snips = "channel" in spikes.coords and spikes["channel"].dims == ("spike",)
    owners = spikes["channel"].to_numpy() if snips else None
    every = np.asarray(shape[shape.dims[2]]) if shape.ndim > 2 else np.array([""])
    channels, numbers = every if owners is None else np.unique(owners), np.unique(clusters)
    panels = [
        _panels(shape, clusters == number, owners, channels[:_MOST_CHANNELS])
        for number in numbers[:_MOST_CLUSTERS]
    ]
    unit, factor = readable(unit_of(shape), np.concatenate([s for p in panels for _, s in p]))
    grid, (lags, name) = _grid(figure, channels, numbers), _lags(spikes)
    for number, column, contents in zip(numbers, grid.T, panels, strict=False):
        column[0].set_title(cluster_name(number), loc="center")
        for axes, (count, shapes) in zip(column, contents, strict=True):
            _draw(axes, lags, shapes * factor, f"C{(number - 1) % 10}" if number else "0.4")
            if snips or axes is column[0]:
                axes.text(1, 1, f"n={count:,}", transform=axes.transAxes, ha="right", va="top")
    figure.supxlabel(f"{name}; up to {_DRAWN} waveforms in each panel, and their mean", fontsize=9)
    figure.supylabel(with_unit("waveform", unit), fontsize=9)


def _panels(
    waveform: xr.DataArray, members: NDArray[Any], owners: NDArray[Any] | None, channels: Any
) -> list[tuple[int, NDArray[Any]]]:
    """For each channel, how many spikes a cluster has there and some of their waveforms."""
    if owners is None:
        shapes = _some(waveform, members)
        return [(members.sum(), shapes[..., at]) for at in range(len(channels))]
    chosen = [members & (owners == channel) for channel in channels]
    return [(own.sum(), _some(waveform, own)[..., 0]) for own in chosen]


def _grid(figure: Figure, channels: NDArray[Any], clusters: NDArray[Any]) -> Any:
    rows, columns = min(len(channels), _MOST_CHANNELS), min(len(clusters), _MOST_CLUSTERS)
    figure.set_size_inches(max(1.5 + 1.7 * columns, 5), max(1.3 + 1.2 * rows, 3))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, channel in zip(grid[:, 0], channels, strict=False):
        axes.set_ylabel(text(f"channel {channel}" if str(channel).isdigit() else channel))
    if (rows, columns) != (len(channels), len(clusters)):
        figure.suptitle(
            f"{columns} of {len(clusters)} clusters, {rows} of {len(channels)} channels"
        )
    return grid


def _lags(spikes: xr.Dataset) -> tuple[NDArray[Any], str]:
    samples = np.arange(spikes.sizes["sample"])
    if not (rate := spikes.attrs.get("sampling_rate")):
        return samples, "sample"
    return (samples - spikes.attrs.get("trigger_sample", 0)) * 1000 / rate, "time (ms)"


def _some(waveform: xr.DataArray, members: NDArray[np.bool_]) -> NDArray[Any]:
    """Evenly spaced ones of the chosen waveforms, as `(spike, sample, channel)`."""
    rows = np.flatnonzero(members)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _DRAWN)).astype(int)]
    return np.atleast_3d(waveform.variable[rows].to_numpy())


def _draw(axes: Axes, lags: NDArray[Any], shapes: NDArray[Any], colour: str) -> None:
    if len(shapes):
        lines: Any = np.stack(np.broadcast_arrays(lags, shapes), axis=-1)
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.4, alpha=0.2))
        axes.plot(lags, shapes.mean(axis=0), color="black", linewidth=1)
