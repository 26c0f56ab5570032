"""The options of one call of `plot`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xneuro.ops._shared.inputs import as_text, checked_number
from xneuro.plot.canvas import Window


@dataclass(frozen=True)
class PlotRequest:
    """What the caller asked for, besides the object. An option that was not given is None."""

    window: Window
    channels: list[str] | None
    events: Any
    spikes: Any
    cluster: int | None
    pulses: Any
    cell_group: str = ""
    """The name of the group that `spikes` came from, if it was given by name."""

    def allow_only(self, options: tuple[str, ...], plot_name: str) -> None:
        """Refuse an option that the plot would ignore."""
        for name in ("channels", "events", "spikes", "cluster", "pulses"):
            if getattr(self, name) is not None and name not in options:
                raise ValueError(f"{name} does not apply to a plot of {plot_name}. Leave it out.")


def parse_window(start: Any, stop: Any) -> Window:
    """Check `start` and `stop`. Either may be None."""
    window = Window()
    if start is not None:
        window = window._replace(start=checked_number("start", start, positive=False))
    if stop is not None:
        window = window._replace(stop=checked_number("stop", stop, positive=False))
    if window.start >= window.stop:
        raise ValueError(f"start must be before stop, but they are {start} and {stop}.")
    return window


def parse_channels(channels: Any) -> list[str] | None:
    """One channel or several as a list of names. None stands for all channels."""
    if channels is None:
        return None
    if np.isscalar(channels):
        return [str(channels)]
    return [str(name) for name in np.array(list(channels))] or None


def select_channels(obj: Any, channels: list[str] | None) -> Any:
    """`obj` with only the channels of these names."""
    if channels is None:
        return obj
    labels: Any = []
    if "channel" in obj.coords:
        labels = as_text(obj.coords["channel"]).ravel()
    names = list(dict.fromkeys(labels))
    for name in channels:
        if name not in names:
            known = ", ".join(names) or "none"
            raise ValueError(f"There is no channel {name!r}. The channels are: {known}")

    dims = obj.coords["channel"].dims
    if not dims:
        return obj
    if dims == ("channel",):
        return obj.isel(channel=[names.index(name) for name in channels])
    # Snips have a channel for each spike.
    return obj.isel({dims[0]: np.isin(labels, channels)})
