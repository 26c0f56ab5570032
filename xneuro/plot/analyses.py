"""The results of `psd` and `rate_map`, and spectrograms around events."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model.roles import role_of
from xneuro.ops._shared.containers import lag_as_time
from xneuro.plot.canvas import FAINT, INK, Axes, Figure, Window, set_time_axis
from xneuro.plot.heading import add_note
from xneuro.plot.labels import cluster_name, label_traces, short_text, unit_of, with_unit
from xneuro.plot.request import PlotRequest
from xneuro.plot.spectra import draw_spectrogram_panels

_MOST_LINES = 64
_MOST_NAMED_LINES = 10
_MOST_MAPS = 36
_MAPS_IN_A_ROW = 6
_MAP_INCHES = 2.4


def is_spectrum(data: xr.Dataset) -> bool:
    """Whether `data` has spectra that do not run along time, as `psd` gives."""
    return "frequency" in data.dims and not {"time", "lag"} & set(data.dims)


def is_rate_map(data: xr.Dataset) -> bool:
    """Whether `data` is the result of `rate_map`, or one of its variables."""
    return "time" not in data.variables and bool({"rate", "dwell", "spike_count"} & set(data))


def draw_spectrum(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    """Draw a line for each channel. The spectra of epochs are averaged."""
    _refuse_window(request, "a spectrum")
    data = data.compute()
    power = _mean_over_events(figure, _main_spectrum(data)).transpose("frequency", ...)
    # To be labelled, the lines pose as the traces of a signal.
    as_signal = power.drop_vars("time", errors="ignore").rename(frequency="time")
    labels = label_traces(as_signal.rename("signal"))
    lines = power.to_numpy().reshape(power.sizes["frequency"], -1)
    units = {label.unit for label in labels}

    figure.set_size_inches(8, 4.5)
    axes = figure.subplots()
    for label, line in zip(labels[:_MOST_LINES], lines.T, strict=False):
        name = label.name if len(units) == 1 else with_unit(label.name, label.unit)
        axes.plot(power["frequency"], line, linewidth=1, label=name)
    if not any(unit.startswith("dB") for unit in units) and np.any(lines > 0):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    axes.set_xlabel("frequency (Hz)")
    axes.set_ylabel(with_unit(power.name, units.pop() if len(units) == 1 else ""))
    axes.margins(x=0)
    axes.set_title(_describe_windows(data, power))
    if len(labels) <= _MOST_NAMED_LINES and (power.ndim > 1 or "channel" in power.coords):
        axes.legend(frameon=False)
    if len(labels) > _MOST_LINES:
        axes.set_title(f"the first {_MOST_LINES} of {len(labels)} channels", loc="right")


def draw_event_spectrogram(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    """Draw the mean over events of a spectrogram along `lag`."""
    power = _main_spectrum(data).sel(lag=slice(*request.window))
    mean = lag_as_time(_mean_over_events(figure, power))
    panels, span = draw_spectrogram_panels(figure, mean, [])
    for axes in panels:
        axes.axvline(0, color="white", linewidth=0.8)
    set_time_axis(panels[-1], *span, name="lag")


def draw_rate_maps(figure: Figure, data: xr.Dataset, request: PlotRequest) -> None:
    """Draw a panel for each cluster: an image, a polar curve for an angle, or a plain curve."""
    _refuse_window(request, "a rate map")
    name = next(name for name in ("rate", "spike_count", "dwell") if name in data)
    maps = _maps_by_title(data[name].compute(), request.cluster)
    if len(maps) > _MOST_MAPS:
        add_note(figure, f"Only the first {_MOST_MAPS} of {len(maps)} clusters are drawn.")

    count = min(len(maps), _MOST_MAPS)
    columns = min(count, _MAPS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(_MAP_INCHES * columns + 1, 4.5), _MAP_INCHES * rows + 1)
    for place, (title, values) in enumerate(list(maps.items())[:count], 1):
        period = role_of(values[values.dims[0]]).period
        axes = figure.add_subplot(rows, columns, place, polar=period is not None)
        if values.ndim == 2:
            _draw_image(axes, values)
        elif period is not None:
            _draw_circle(axes, values, period)
        else:
            _draw_curve(axes, values)
        peak = np.fmax.reduce(values.to_numpy(), None, initial=0)
        axes.set_title(f"{title}: peak {peak:.3g} {short_text(unit_of(values))}".strip())


def _refuse_window(request: PlotRequest, plot_name: str) -> None:
    if request.window != Window():
        raise ValueError(
            f"start and stop do not apply to a plot of {plot_name}. Crop the recording first."
        )


def _main_spectrum(data: xr.Dataset) -> xr.DataArray:
    if "power" in data:
        return data["power"]
    return next(array for array in data.values() if "frequency" in array.dims)


def _mean_over_events(figure: Figure, power: xr.DataArray) -> xr.DataArray:
    if "event" not in power.dims:
        return power
    add_note(figure, f"The mean over {power.sizes['event']:,} events.")
    return power.mean("event", keep_attrs=True)


def _describe_windows(data: xr.Dataset, power: xr.DataArray) -> str:
    """The window of a spectrum and the fraction of the data that it used, where they are known."""
    facts = []
    if "window_length" in power.attrs:
        facts.append(f"windows of {float(power.attrs['window_length']):.3g} s")
    if "fraction_used" in data.variables:
        facts.append(f"{float(data['fraction_used'].mean()):.0%} of the samples used")
    return ", ".join(facts)


def _maps_by_title(values: xr.DataArray, cluster: int | None) -> dict[str, xr.DataArray]:
    """The map of each cluster, or of the one that was asked for."""
    if "cluster" in values.coords and "cluster" not in values.dims:
        values = values.expand_dims("cluster")
    map_dims = [dim for dim in values.dims if dim != "cluster"]
    if not values.size or len(map_dims) not in (1, 2):
        raise ValueError(
            "Cannot plot this rate map. It needs a cluster, and bins along 1 or 2 axes."
        )
    if "cluster" not in values.dims:
        return {short_text(values.name): values}

    clusters = values["cluster"].to_numpy().tolist()
    if cluster is not None and cluster not in clusters:
        known = ", ".join(map(str, clusters))
        raise ValueError(f"There is no cluster {cluster!r}. The clusters are: {known}")
    return {
        short_text(cluster_name(number)): values.isel(cluster=index)
        for index, number in enumerate(clusters)
        if cluster in (None, number)
    }


def _draw_image(axes: Axes, values: xr.DataArray) -> None:
    """Colours run from 0 to the peak, and unvisited bins are blank. y grows downward."""
    if set(values.dims) == {"x", "y"}:
        values = values.transpose("y", "x")
    rows, columns = (values[dim] for dim in values.dims)
    peak = np.fmax.reduce(values.to_numpy(), None, initial=0) or 1
    axes.pcolormesh(columns, rows, values, vmin=0, vmax=peak, shading="nearest", rasterized=True)
    axes.set_aspect("equal")
    axes.invert_yaxis()
    axes.set_xlabel(with_unit(columns.name, unit_of(columns)))
    axes.set_ylabel(with_unit(rows.name, unit_of(rows)))


def _draw_circle(axes: Any, values: xr.DataArray, period: float) -> None:
    """Draw rates against an angle on polar axes. `period` is one turn in the angle's unit."""
    angles = values[values.dims[0]]
    radians = angles.to_numpy() * math.tau / period
    rates = values.to_numpy()
    # The curve closes only if its bins go all the way round.
    if len(radians) > 1:
        covered = len(radians) * np.diff(radians)[0]
        if math.isclose(covered, math.tau, rel_tol=1e-3):
            radians = np.append(radians, radians[0] + math.tau)
            rates = np.append(rates, rates[0])
    axes.plot(radians, rates, color=INK)
    axes.set_ylim(bottom=0)
    axes.set_thetagrids([0, 90, 180, 270])
    axes.set_yticklabels([])
    axes.grid(color=FAINT, linewidth=0.4)
    axes.set_xlabel(short_text(angles.name))


def _draw_curve(axes: Axes, values: xr.DataArray) -> None:
    centres = values[values.dims[0]]
    axes.plot(centres, values, color=INK)
    axes.set_ylim(bottom=0)
    axes.set_xlabel(with_unit(centres.name, unit_of(centres)))
    axes.set_ylabel(with_unit(values.name, unit_of(values)))
