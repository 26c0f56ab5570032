"""Which plot a dataset gets.

To add a plot, write a function that draws it, describe it in a `Plot`, and return that from
`choose_plot`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xneuro.core.model.kinds import kind_of
from xneuro.ops._shared.inputs import mask_missing
from xneuro.ops._shared.trees import artifact_tables, event_table
from xneuro.ops._shared.trial_events import on_axis_of
from xneuro.ops.sync.find_pulses import find_pulses
from xneuro.plot import analyses, marks, paths, sleep, spectra, spikes, sync, traces
from xneuro.plot.annotations import split_stages
from xneuro.plot.canvas import Figure
from xneuro.plot.labels import cluster_name, short_text
from xneuro.plot.request import PlotRequest, select_channels


class Plot(NamedTuple):
    """One kind of plot."""

    name: str
    """Ends the sentence "This is a plot of ..."."""
    draw: Callable[[Figure, xr.Dataset, PlotRequest], None]
    options: tuple[str, ...] = ()
    """The options that it takes, besides `start` and `stop`."""


def draw_dataset(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    """Draw the plot that suits a dataset."""
    plot = choose_plot(data, request)
    request.allow_only(plot.options, plot.name)
    selected = select_channels(data, request.channels)
    plot.draw(figure, mask_missing(selected), request)


def choose_plot(data: xr.Dataset, request: PlotRequest) -> Plot:
    """Choose by the dataset's variables and dimensions."""
    kind = kind_of(data)
    if analyses.is_spectrum(data):
        return SPECTRUM
    if analyses.is_rate_map(data):
        return RATE_MAPS
    if {"lag", "frequency"} <= set(data.dims):
        return EVENT_SPECTROGRAM
    if "time" not in data.variables and "lag" not in data.dims:
        raise ValueError("xneuro has no plot for this data, because it has no `time`.")
    if "lag" in data.dims or (kind == "signal" and "trial" in data.dims):
        return MEANS
    if {"time", "frequency"} <= set(data.dims):
        return SPECTROGRAM
    if kind == "position" and "space" in data.dims:
        return PATH
    if "time" in data.dims:
        return TRACES if request.pulses is None else PULSES
    return _choose_plot_of_points(data)


def _choose_plot_of_points(data: xr.Dataset) -> Plot:
    """Choose for data whose `time` is not a dimension: spikes, scores and events."""
    kind = kind_of(data)
    if not data["time"].ndim:
        raise ValueError("Cannot plot a single time. Select with a list or a slice.")
    if kind == "spikes" or "spike" in data.dims:
        return WAVEFORMS
    if kind == "hypnogram":
        return HYPNOGRAM
    return EVENTS


def main_array(data: xr.Dataset, name: str) -> xr.DataArray:
    """The variable `name`, or else the largest, with the dataset's rate and epoch length."""
    if name in data:
        array = data[name]
    else:
        array = max(data.values(), key=lambda variable: variable.size)
    timing = [key for key in ("sampling_rate", "epoch_length") if key in data.attrs]
    return array.assign_attrs({key: data.attrs[key] for key in timing})


def _draw_traces(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    events = [] if request.events is None else request.events
    if isinstance(events, xr.Dataset):
        events = on_axis_of(events, [data])
    traces.draw_traces(figure, request.window.crop(data), event_table(events))


def _draw_pulses(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    signal = main_array(data, "signal")
    pulses = request.pulses
    if pulses is True:
        pulses = find_pulses(signal)
    times = event_table(pulses)["time"].to_numpy()
    sync.draw_pulse_channel(figure, signal, times, request.window)


def _draw_means(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    if "lag" in data.dims:
        traces.draw_means(figure, data.sel(lag=slice(*request.window)), "event", "lag")
    else:
        traces.draw_means(figure, request.window.crop(data), "trial", "time")


def _draw_spectrogram(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    spectra.draw_spectrogram(figure, request.window.crop(main_array(data, "power")))


def _draw_path(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    """Draw the animal's path, with the spikes of the request on it if there are any."""
    cell: Any = request.spikes
    if isinstance(cell, xr.DataTree):
        cell = cell.to_dataset()
    cell_name = short_text(request.cell_group)
    if request.cluster is not None:
        if not isinstance(cell, xr.Dataset):
            raise ValueError("cluster needs spikes. Pass the dataset that has it as spikes=.")
        cell = spikes.select_cluster(cell, request.cluster)
        cell_name = f"{cell_name} {cluster_name(request.cluster)}".strip()

    times = None
    if cell is not None:
        times = event_table(cell)["time"].to_numpy()
    paths.draw_path(figure, data, times, cell_name or "all", request.window)


def _draw_waveforms(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    spikes.draw_waveforms(figure, spikes.select_cluster(data, request.cluster), request.window)


def _draw_hypnogram(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    sleep.draw_hypnogram(figure, data, event_table([]), request.window)


def _draw_events(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    scores, other_events = split_stages(data)
    if scores is not None:
        sleep.draw_hypnogram(figure, scores, event_table(other_events), request.window)
        return
    tables = artifact_tables(data) or [event_table(data)]
    marks.draw_raster(figure, pd.concat(tables, ignore_index=True), request.window)


TRACES = Plot("traces", _draw_traces, ("channels", "events"))
PULSES = Plot("pulses on a channel", _draw_pulses, ("channels", "pulses"))
MEANS = Plot("a mean of windows", _draw_means, ("channels",))
SPECTROGRAM = Plot("a spectrogram", _draw_spectrogram, ("channels",))
EVENT_SPECTROGRAM = Plot("a spectrogram", analyses.draw_event_spectrogram, ("channels",))
SPECTRUM = Plot("a spectrum", analyses.draw_spectrum, ("channels",))
RATE_MAPS = Plot("a rate map", analyses.draw_rate_maps, ("cluster",))
PATH = Plot("a path", _draw_path, ("spikes", "cluster"))
WAVEFORMS = Plot("waveforms", _draw_waveforms, ("channels", "cluster"))
HYPNOGRAM = Plot("a hypnogram", _draw_hypnogram)
EVENTS = Plot("events", _draw_events)
