"""Plots of datasets. Internal: use `.neuro.plot()` instead."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xneuro.ops.sync.clock_map import ClockMap


def plot(
    obj: Any,
    *,
    group: str | None = None,
    channels: str | int | Iterable[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    events: Any = None,
    spikes: Any = None,
    cluster: int | None = None,
    pulses: Any = None,
    clock_map: ClockMap | None = None,
) -> Figure:
    """Draw the plot that suits a dataset, an array or a tree.

    A signal gives stacked traces with its gaps and events; a long one is read a chunk at a time and
    drawn as the envelope of its extremes. Tracking gives the raw and the filtered path, spikes give
    waveforms by cluster, and a night gives its hypnogram over a spectrogram. Events, hypnograms,
    found pulses, epochs, spectra and rate maps each have a plot too.

    Parameters
    ----------
    obj
        What to draw.
    group
        The group of a tree to draw. By default: a scored night, the path, or the main signal.
    channels
        The names of the channels to draw.
    start, stop
        The seconds to draw. Only those are read.
    events
        Events or times to mark on traces. In a tree the default is the events beside the signal;
        a group's name chooses among them, and `[]` marks none.
    spikes
        Spikes or times to draw on a path. In a tree, the name of a group will do.
    cluster
        The one cluster to draw, on a path, as waveforms or as a rate map.
    pulses
        Pulse times to number on one channel of a signal, or `True` for what `find_pulses` finds.
    clock_map
        Draw this fit and its residuals, in place of the pulses or the signal that it came from.

    Returns
    -------
    matplotlib.figure.Figure
        A pyplot figure, to show, save or change.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> from matplotlib import pyplot
    >>> time = np.arange(500) / 250
    >>> figure = xr.DataArray(np.sin(50 * time), {"time": time}).neuro.plot(stop=1)
    >>> figure.axes[0].get_xlabel()
    'time (s)'
    >>> pyplot.close(figure)
    """
    from xneuro.plot.canvas import new_figure
    from xneuro.plot.objects import draw_object
    from xneuro.plot.request import PlotRequest, parse_channels, parse_window

    if pulses is False:
        pulses = None
    if clock_map is not None:
        obj = clock_map
    window = parse_window(start, stop)
    request = PlotRequest(window, parse_channels(channels), events, spikes, cluster, pulses)
    with new_figure() as figure:
        draw_object(figure, obj, group, request)
    return figure
