"""Hypnograms and spectrograms, apart or one over the other."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model import roles
from xneuro.core.model.kinds import STAGES
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.trees import epoch_length
from xneuro.ops.spectrogram import spectrogram
from xneuro.plot.canvas import (
    ACCENT,
    FAINT,
    INK,
    Axes,
    Figure,
    Window,
    named_rows,
    stacked,
    text,
    time_axis,
    unit_of,
    with_unit,
)
from xneuro.plot.envelope import COLUMNS, Floats, envelope, extent

_ROWS = ("unstaged", "movement", "wake", "REM", "N1", "N2", "N3", "N4")
_RARE = ("unstaged", "movement", "N4")
_COLOURS = {"REM": ACCENT, "unstaged": FAINT, "movement": FAINT}

_SLEEP_BAND = (0.3, 30.0)
_EEG = re.compile(r"EEG|^(Fp|[FCPO])[1-4z]", re.IGNORECASE)
_MOST_PANELS = 8
_MOST_FREQUENCIES = 1024


def hypnogram(figure: Figure, scores: xr.Dataset, window: Window) -> None:
    (axes,) = stacked(figure, [2.2])
    time_axis(axes, *_draw_stages(axes, scores, window))


def night(figure: Figure, scores: xr.Dataset, signal: xr.DataArray, window: Window) -> None:
    """The hypnogram over the spectrogram of each channel of `signal`."""
    low, high = _SLEEP_BAND
    power = spectrogram(signal, epoch_length(scores), low=low, high=high, decibels=True)
    panels, span = _draw_spectra(figure, window.cut(power), [1.8])
    scored = _draw_stages(panels[0], scores, window)
    time_axis(panels[-1], min(span[0], scored[0]), max(span[1], scored[1]))


def spectra(figure: Figure, power: xr.DataArray) -> None:
    panels, span = _draw_spectra(figure, power, [])
    time_axis(panels[-1], *span)


def likely_eeg(signals: dict[str, xr.Dataset]) -> tuple[str, list[str] | None]:
    """The group and channel that look most like scalp EEG, or else the first."""
    places = [
        (group, str(name))
        for group, dataset in signals.items()
        for name in _measured_channels(dataset)
    ]
    if not places:
        return next(iter(signals)), None
    group, name = next((place for place in places if _EEG.search(place[1])), places[0])
    return group, [name]


def _measured_channels(dataset: xr.Dataset) -> list[str]:
    """The names of the channels that have a spectrum, which leaves out triggers."""
    if "channel" not in dataset.coords or "signal" not in dataset:
        return []
    measured = roles.is_role(dataset["signal"], roles.MEASUREMENT)
    names: list[str] = np.ravel(dataset["channel"])[np.ravel(measured)].tolist()
    return names


def _draw_stages(axes: Axes, scores: xr.Dataset, window: Window) -> tuple[float, float]:
    length = epoch_length(scores)
    scores = Window(window.start - length, window.stop).cut(scores)
    starts, codes = scores["time"].to_numpy(), scores["stage"].to_numpy()
    if not len(starts):
        raise ValueError("there are no epochs to draw; check start and stop")
    names = [name for name in _ROWS if name not in _RARE or STAGES.index(name) in codes]
    level = np.full(len(codes), np.nan)
    for row, name in enumerate(names):
        own = codes == STAGES.index(name)
        level[own] = row
        axes.hlines(level[own], starts[own], starts[own] + length, _COLOURS.get(name, INK), lw=3)
    breaks = 2 * (np.flatnonzero(np.diff(starts) > 1.5 * length) + 1)
    corners = np.c_[starts, starts + length].ravel(), np.repeat(level, 2)
    axes.plot(*(np.insert(side, breaks, np.nan) for side in corners), color=INK, linewidth=0.5)
    named_rows(axes, names)
    span = max(starts[0], window.start), min(starts[-1] + length, window.stop)
    for name, side in (("lights_off", "left"), ("lights_on", "right")):
        moment = scores.attrs.get(name)
        if isinstance(moment, int | float) and span[0] <= moment <= span[1]:
            axes.axvline(moment, color="C1", linestyle="--", linewidth=0.8)
            above = axes.get_xaxis_transform()
            axes.text(moment, 1.02, name.replace("_", " "), transform=above, ha=side, color="C1")
    return span


def _draw_spectra(
    figure: Figure, power: xr.DataArray, above: list[float]
) -> tuple[list[Axes], tuple[float, float]]:
    """A panel for each channel, below panels of the heights `above`."""
    if power.ndim > 3:
        raise ValueError("a spectrogram to draw has `time`, `frequency` and one more dimension")
    power = power.transpose("time", "frequency", ...)
    total = power.shape[2] if power.ndim == 3 else 1
    power = power[..., :_MOST_PANELS] if power.ndim == 3 else power
    if (step := -(-power.sizes["frequency"] // _MOST_FREQUENCIES)) > 1:
        power = power.coarsen(frequency=step, boundary="trim").max(keep_attrs=True)  # type: ignore[attr-defined]
    edges, values = _columns(power)

    count = values.shape[2]
    panels = stacked(figure, above + [max(3 / count, 1.4)] * count)
    for at, axes in enumerate(panels[len(above) :]):
        lane = power[..., at] if power.ndim == 3 else power
        _draw_image(figure, axes, edges, values[..., at], lane)
    if count < total:
        panels[len(above)].set_title(f"the first {count} of {total} channels", loc="right")
    return panels, (edges[0], edges[-1])


def _columns(power: xr.DataArray) -> tuple[Floats, Floats]:
    """The edges in time, and `(column, frequency, lane)` values that are NaN in each gap."""
    clock = clock_of(power)
    extent(clock)
    if clock.size > COLUMNS or not clock.increasing:
        edges, _, values = envelope(power.variable, clock)
    else:
        starts = clock.times()
        ends = starts + power.attrs.get("epoch_length", 1 / clock.rate)
        edges = np.c_[starts, np.minimum(ends, np.r_[starts[1:], np.inf])].ravel()
        values = np.full((2 * clock.size - 1, *power.shape[1:]), np.nan)
        values[::2] = power.variable.to_numpy()
    return edges, values.reshape(len(edges) - 1, power.sizes["frequency"], -1)


def _draw_image(
    figure: Figure, axes: Axes, edges: Floats, values: Floats, lane: xr.DataArray
) -> None:
    frequency, unit = lane["frequency"].to_numpy(), unit_of(lane)
    if lane.name == "power" and not unit.startswith("dB"):
        unit = f"dB re 1 {unit}" if unit else "dB"
        values = 10 * np.log10(np.where(values > 0, values, np.nan))
    half = np.diff(frequency[:2]).sum() / 2 or 0.5
    finite = values[np.isfinite(values)]
    # A few artefacts would otherwise take up the whole scale.
    limits: Any = np.percentile(finite, [2, 99.5]) if finite.size else (0, 1)
    heights = np.r_[frequency - half, frequency[-1] + half]
    mesh = axes.pcolormesh(edges, heights, values.T, clim=limits, rasterized=True)
    figure.colorbar(mesh, ax=axes, pad=0.01, aspect=14, label=text(unit or lane.name))
    axes.set_ylabel(with_unit("frequency", lane["frequency"].attrs.get("units", "")))
    if "channel" in lane.coords:
        axes.set_title(text(lane["channel"].to_numpy().item()))
