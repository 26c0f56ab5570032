"""Spectrograms, as an image for each channel."""

from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.time.index import clock_of
from xneuro.plot.canvas import Axes, Figure, Span, set_time_axis, stack_panels
from xneuro.plot.envelope import COLUMNS, Floats, envelope, require_some_samples
from xneuro.plot.labels import short_text, unit_of, with_unit

_MOST_PANELS = 8
_MOST_FREQUENCIES = 1024

# A few artefacts would otherwise take up the whole colour scale.
_COLOUR_PERCENTILES = (2, 99.5)


def draw_spectrogram(figure: Figure, power: xr.DataArray) -> None:
    """Draw a spectrogram by itself."""
    panels, span = draw_spectrogram_panels(figure, power, [])
    set_time_axis(panels[-1], *span)


def draw_spectrogram_panels(
    figure: Figure, power: xr.DataArray, heights_above: list[float]
) -> tuple[list[Axes], Span]:
    """Draw a panel for each channel, below some empty panels. Return all panels and the span."""
    if power.ndim > 3:
        raise ValueError(
            "This spectrogram has too many dimensions to draw. Select a part that has `time`, "
            "`frequency` and at most one more."
        )
    power = power.transpose("time", "frequency", ...)
    total = 1
    if power.ndim == 3:
        total = power.shape[2]
        power = power[..., :_MOST_PANELS]
    step = ceil(power.sizes["frequency"] / _MOST_FREQUENCIES)
    if step > 1:
        bands: Any = power.coarsen(frequency=step, boundary="trim")
        power = bands.max(keep_attrs=True)
    edges, values = _image_columns(power)

    count = values.shape[2]
    height = max(3 / count, 1.4)
    panels = stack_panels(figure, heights_above + [height] * count)
    images = panels[len(heights_above) :]
    for index, axes in enumerate(images):
        channel = power[..., index] if power.ndim == 3 else power
        _draw_image(figure, axes, edges, values[..., index], channel)
    if count < total:
        images[0].set_title(f"the first {count} of {total} channels", loc="right")
    return panels, (edges[0], edges[-1])


def _image_columns(power: xr.DataArray) -> tuple[Floats, Floats]:
    """The edges in time, and `(column, frequency, channel)` values that are NaN in each gap."""
    clock = clock_of(power)
    require_some_samples(clock)
    if clock.size > COLUMNS or not clock.increasing:
        edges, _, values = envelope(power.variable, clock)
    else:
        # Every second column is the pause before the next epoch, which often has no width.
        starts = clock.times()
        length = power.attrs.get("epoch_length", 1 / clock.rate)
        if "step" in power.attrs:
            # Sliding spectra are labelled with their centres.
            length = min(power.attrs["step"], power.attrs.get("epoch_length", np.inf))
            starts = starts - length / 2
        next_starts = np.r_[starts[1:], np.inf]
        ends = starts + length
        edges = np.c_[starts, np.minimum(ends, next_starts)].ravel()
        values = np.full((2 * clock.size - 1, *power.shape[1:]), np.nan)
        values[::2] = power.variable.to_numpy()
    return edges, values.reshape(len(edges) - 1, power.sizes["frequency"], -1)


def _in_decibels(values: Floats, channel: xr.DataArray) -> tuple[Floats, str]:
    """Power, or the amplitude of a voltage, in decibels. Other values stay as they are."""
    unit = unit_of(channel)
    is_amplitude = voltage_exponent(unit) is not None and not np.any(values < 0)
    is_power = channel.name == "power" and not unit.startswith("dB")
    if not is_amplitude and not is_power:
        return values, unit
    per_decade = 20 if is_amplitude else 10
    # Zero gets the lowest colour, since a blank cell would look like a gap.
    smallest = values[values > 0].min(initial=np.inf)
    decibels = per_decade * np.log10(np.maximum(values, smallest))
    if not unit:
        return decibels, "dB"
    return decibels, f"dB re 1 {unit}"


def _draw_image(
    figure: Figure, axes: Axes, edges: Floats, values: Floats, channel: xr.DataArray
) -> None:
    """Draw one channel's spectrogram in decibels. `edges` are the bounds of its time columns."""
    values, unit = _in_decibels(values, channel)
    finite = values[np.isfinite(values)]
    limits: Any = (0, 1)
    if finite.size:
        limits = np.percentile(finite, _COLOUR_PERCENTILES)

    frequency = channel["frequency"].to_numpy()
    half_step = np.diff(frequency[:2]).sum() / 2 or 0.5
    frequency_edges = np.r_[frequency - half_step, frequency[-1] + half_step]

    mesh = axes.pcolormesh(edges, frequency_edges, values.T, clim=limits, rasterized=True)
    figure.colorbar(mesh, ax=axes, pad=0.01, aspect=14, label=short_text(unit or channel.name))
    axes.set_ylabel(with_unit("frequency", channel["frequency"].attrs.get("units", "")))
    if "channel" in channel.coords:
        axes.set_title(short_text(channel["channel"].to_numpy().item()))
