"""Hypnograms, alone or over a spectrogram."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model import roles
from xneuro.core.model.kinds import STAGES
from xneuro.ops._shared.trees import epoch_length
from xneuro.ops.spectrogram import spectrogram
from xneuro.plot import marks
from xneuro.plot.canvas import (
    ACCENT,
    FAINT,
    INK,
    Axes,
    Figure,
    Span,
    Window,
    label_rows,
    set_time_axis,
    stack_panels,
)
from xneuro.plot.spectra import draw_spectrogram_panels

_ROWS = ("unstaged", "movement", "wake", "REM", "N1", "N2", "N3", "N4")
_OPTIONAL_ROWS = ("unstaged", "movement", "N4")
_COLOURS = {"REM": ACCENT, "unstaged": FAINT, "movement": FAINT}
_MOST_EVENT_ROWS = 8

_SLEEP_BAND = (0.3, 30.0)
_SCALP_EEG = re.compile(r"EEG|^(Fp|[FCPO])[1-4z]", re.IGNORECASE)


def draw_hypnogram(
    figure: Figure, scores: xr.Dataset, events: pd.DataFrame, window: Window
) -> None:
    """Draw the stages, over a strip of the events if there are any."""
    rows = marks.event_rows(events, window, _MOST_EVENT_ROWS)
    heights = [2.2]
    if rows:
        heights.append(marks.ROW_HEIGHT * len(rows))
    panels = stack_panels(figure, heights)
    span = _draw_stages(panels[0], scores, window)
    if rows:
        marks.draw_rows(panels[1], rows, span, [f"C{row}" for row in range(len(rows))])
    set_time_axis(panels[-1], *span)


def draw_night(figure: Figure, scores: xr.Dataset, signal: xr.DataArray, window: Window) -> None:
    """Draw the hypnogram over the spectrogram of each channel of `signal`."""
    low, high = _SLEEP_BAND
    power = spectrogram(signal, epoch_length(scores), low=low, high=high, decibels=True)
    panels, recorded = draw_spectrogram_panels(figure, window.crop(power), [1.8])
    scored = _draw_stages(panels[0], scores, window)
    set_time_axis(panels[-1], min(recorded[0], scored[0]), max(recorded[1], scored[1]))


def find_scalp_eeg(signals: dict[str, xr.Dataset]) -> tuple[str, list[str] | None]:
    """The group and the channel whose name looks like scalp EEG, or else the first."""
    channels = [
        (group, str(name))
        for group, dataset in signals.items()
        for name in _measured_channels(dataset)
    ]
    if not channels:
        return next(iter(signals)), None
    on_scalp = [(group, name) for group, name in channels if _SCALP_EEG.search(name)]
    group, name = (on_scalp or channels)[0]
    return group, [name]


def _measured_channels(dataset: xr.Dataset) -> list[str]:
    """The names of the channels that have a spectrum, which leaves out triggers."""
    if "channel" not in dataset.coords or "signal" not in dataset:
        return []
    measured = roles.is_role(dataset["signal"], roles.MEASUREMENT)
    names: list[str] = np.ravel(dataset["channel"])[np.ravel(measured)].tolist()
    return names


def _draw_stages(axes: Axes, scores: xr.Dataset, window: Window) -> Span:
    """Draw a bar for each epoch and a line that joins them. Return the seconds that they cover."""
    length = epoch_length(scores)
    scores = Window(window.start - length, window.stop).crop(scores)
    starts = scores["time"].to_numpy()
    codes = scores["stage"].to_numpy()
    if not len(starts):
        raise ValueError("There are no epochs to draw. Check start= and stop=.")
    ends = starts + length

    names = [name for name in _ROWS if name not in _OPTIONAL_ROWS or STAGES.index(name) in codes]
    levels = np.full(len(codes), np.nan)
    for row, name in enumerate(names):
        in_stage = codes == STAGES.index(name)
        levels[in_stage] = row
        colour = _COLOURS.get(name, INK)
        axes.hlines(levels[in_stage], starts[in_stage], ends[in_stage], colour, linewidth=3)
    label_rows(axes, names)

    # The line has two points for each epoch, and is broken where epochs are missing.
    after_pause = np.flatnonzero(np.diff(starts) > 1.5 * length) + 1
    x = np.insert(np.c_[starts, ends].ravel(), 2 * after_pause, np.nan)
    y = np.insert(np.repeat(levels, 2), 2 * after_pause, np.nan)
    axes.plot(x, y, color=INK, linewidth=0.5)

    span = max(starts[0], window.start), min(ends[-1], window.stop)
    _draw_lights(axes, scores, span)
    return span


def _draw_lights(axes: Axes, scores: xr.Dataset, span: Span) -> None:
    above = axes.get_xaxis_transform()
    for name, side in (("lights_off", "left"), ("lights_on", "right")):
        time = scores.attrs.get(name)
        if isinstance(time, int | float) and span[0] <= time <= span[1]:
            axes.axvline(time, color="C1", linestyle="--", linewidth=0.8)
            axes.text(time, 1.02, name.replace("_", " "), transform=above, ha=side, color="C1")
