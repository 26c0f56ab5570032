"""Which picture an object gets."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model.kinds import kind_of
from xneuro.ops._shared.inputs import masked, number
from xneuro.ops._shared.trees import (
    artifact_tables,
    beside,
    event_table,
    group_at,
    groups_of,
    main_signals,
)
from xneuro.ops.sync.clock_map import ClockMap
from xneuro.ops.sync.find_pulses import PULSE_TIME, find_pulses
from xneuro.plot import marks, paths, sleep, spikes, sync, traces
from xneuro.plot.canvas import Figure, Window, text, with_channels

_OWN_OPTIONS = {
    "traces": ("channels", "events"),
    "pulses on a channel": ("channels", "pulses"),
    "a mean of windows": ("channels",),
    "a spectrogram": ("channels",),
    "a night": ("channels",),
    "a path": ("spikes", "cluster"),
    "waveforms": ("channels", "cluster"),
}


@dataclass(frozen=True)
class Request:
    """What the caller asked for, besides the object."""

    window: Window
    channels: list[str] | None
    events: Any
    spikes: Any
    cluster: int | None
    pulses: Any

    @classmethod
    def of(
        cls,
        channels: Any,
        start: Any,
        stop: Any,
        events: Any,
        spikes: Any,
        cluster: Any,
        pulses: Any,
    ) -> Self:
        ends = {"start": start, "stop": stop}
        window = Window(
            **{k: number(k, v, positive=False) for k, v in ends.items() if v is not None}
        )
        if window.start >= window.stop:
            raise ValueError(f"start must be before stop, but they are {start} and {stop}")
        if channels is not None:
            channels = [
                str(name)
                for name in ([channels] if np.isscalar(channels) else np.array(list(channels)))
            ]
        return cls(
            window, channels or None, events, spikes, cluster, None if pulses is False else pulses
        )

    def check(self, picture: str) -> None:
        """Refuse an option that the picture would ignore."""
        for name, value in vars(self).items():
            if value is not None and name not in ("window", *_OWN_OPTIONS.get(picture, ())):
                raise ValueError(f"{name} does not apply to a picture of {picture}")


def draw(figure: Figure, obj: Any, group: str | None, request: Request) -> None:
    if isinstance(obj, xr.DataTree):
        _draw_tree(figure, obj, group, request)
    elif group is not None or isinstance(request.events, str) or isinstance(request.spikes, str):
        raise ValueError("only a tree has groups to name")
    elif isinstance(obj, ClockMap):
        request.check("a clock map")
        sync.fit(figure, obj, request.window)
    elif isinstance(obj, xr.DataArray) and obj.name == PULSE_TIME:
        request.check("a pulse train")
        sync.pulse_train(figure, np.ravel(obj), request.window)
    elif isinstance(obj, xr.DataArray):
        name = "signal" if obj.name is None or obj.name in obj.coords else obj.name
        _draw_dataset(figure, obj.to_dataset(name=name).assign_attrs(obj.attrs), request)
    elif isinstance(obj, xr.Dataset):
        _draw_dataset(figure, obj, request)
    else:
        raise TypeError(f"there is no picture of a {type(obj).__name__}")


def _draw_tree(figure: Figure, tree: xr.DataTree, group: str | None, request: Request) -> None:
    if group is None and _draw_night(figure, tree, request):
        return
    if group is None and _draw_all_events(figure, tree, request):
        return
    group = _default_group(tree, request) if group is None else group
    data = _with_titled_labels(group_at(tree, group))
    if isinstance(request.events, str):
        request = replace(request, events=_with_titled_labels(group_at(tree, request.events)))
    elif request.events is None and _picture_of(data, request) == "traces":
        siblings = beside(tree, group, "events")
        titled = {name: _with_titled_labels(events) for name, events in siblings.items()}
        request = replace(request, events=titled)
    whose = ""
    if kind_of(data) == "position" and request.spikes is None and request.cluster is not None:
        request = replace(request, spikes=_only_spikes(tree, group))
    if isinstance(request.spikes, str):
        whose, request = request.spikes, replace(request, spikes=group_at(tree, request.spikes))
    _draw_dataset(figure, data, request, whose)
    if group != ".":
        figure.suptitle(": ".join(filter(None, [text(group, 60), figure.get_suptitle()])))


def _with_titled_labels(events: xr.Dataset) -> xr.Dataset:
    """Events with their channel's title before each label, so that channels get separate rows.

    Every level channel of Spike2 has the same two labels, `rise` and `fall`.
    """
    title = events.attrs.get("title")
    if not title or kind_of(events) != "events" or events["label"].dims != ("event",):
        return events
    labels = [str(label) for label in events["label"].values]
    titled = [label if label == title else f"{title}: {label}" for label in labels]
    return events.drop_vars("label").assign(label=("event", np.array(titled, object)))


def _draw_all_events(figure: Figure, tree: xr.DataTree, request: Request) -> bool:
    """Draw every group in one picture, if the tree has several and all are events."""
    groups = beside(tree, "", "events")
    if len(groups) < 2 or len(groups) < len(groups_of(tree)):
        return False
    request.check("events")
    titled = {name: _with_titled_labels(events) for name, events in groups.items()}
    marks.raster(figure, event_table(titled), request.window)
    return True


def _draw_night(figure: Figure, tree: xr.DataTree, request: Request) -> bool:
    """Draw a hypnogram over a spectrogram, if the tree has the makings."""
    scored = groups_of(tree, "hypnogram")
    if not scored or request.events is not None or request.pulses is not None:
        return False
    path, scores = next(iter(scored.items()))
    if not (signals := beside(tree, path, "signal")):
        return False
    request.check("a night")
    group, channels = sleep.likely_eeg(signals)
    if request.channels:
        group, channels = main_signals(tree, request.channels)[0], request.channels
    signal = _measured(with_channels(group_at(tree, group), channels), "signal")
    sleep.night(figure, scores, signal, request.window)
    return True


def _default_group(tree: xr.DataTree, request: Request) -> str:
    about_signal = any(v is not None for v in (request.channels, request.events, request.pulses))
    signals = main_signals(tree, request.channels) if groups_of(tree, "signal") else []
    positions = [] if about_signal else list(groups_of(tree, "position"))
    sorted_spikes = list(groups_of(tree, "spikes"))
    preferred = signals + sorted_spikes if request.cluster is None else sorted_spikes
    found = [*positions, *preferred, *groups_of(tree, "hypnogram"), *groups_of(tree)]
    if not found:
        raise ValueError("there is nothing to draw: the tree is empty")
    return found[0]


def _only_spikes(tree: xr.DataTree, group: str) -> str:
    names = list(beside(tree, group, "spikes"))
    if len(names) != 1:
        raise ValueError(f"say whose cluster with spikes; there are: {', '.join(names) or 'none'}")
    return names[0]


def _picture_of(data: xr.Dataset, request: Request) -> str:
    kind = kind_of(data)
    if "time" not in data.variables:
        raise ValueError("there is no picture of this: it has no `time`")
    if "lag" in data.dims or (kind == "signal" and "trial" in data.dims):
        return "a mean of windows"
    if {"time", "frequency"} <= set(data.dims):
        return "a spectrogram"
    if kind == "position" and "space" in data.dims:
        return "a path"
    if "time" in data.dims:
        return "traces" if request.pulses is None else "pulses on a channel"
    if not data["time"].ndim:
        raise ValueError("there is no picture of one moment; select with a list or a slice")
    if kind == "spikes" or "spike" in data.dims:
        return "waveforms"
    return "a hypnogram" if kind == "hypnogram" else "events"


def _draw_dataset(figure: Figure, data: xr.Dataset, request: Request, whose: str = "") -> None:
    picture, window = _picture_of(data, request), request.window
    request.check(picture)
    data = masked(with_channels(data, request.channels))
    match picture:
        case "traces":
            events = event_table([] if request.events is None else request.events)
            traces.traces(figure, window.cut(data), events)
        case "pulses on a channel":
            signal = _measured(data, "signal")
            pulses = find_pulses(signal) if request.pulses is True else request.pulses
            sync.pulse_channel(figure, signal, event_table(pulses)["time"].to_numpy(), window)
        case "a mean of windows" if "lag" in data.dims:
            traces.averages(figure, data.sel(lag=slice(*window)), "event", "lag")
        case "a mean of windows":
            traces.averages(figure, window.cut(data), "trial", "time")
        case "a spectrogram":
            sleep.spectra(figure, window.cut(_measured(data, "power")))
        case "a path":
            paths.path(figure, data, *_spike_times(request, whose), window)
        case "waveforms":
            spikes.waveforms(figure, spikes.with_cluster(data, request.cluster), window)
        case "a hypnogram":
            sleep.hypnogram(figure, data, window)
        case _:
            tables = artifact_tables(data) or [event_table(data)]
            marks.raster(figure, pd.concat(tables, ignore_index=True), window)


def _measured(data: xr.Dataset, name: str) -> xr.DataArray:
    """The variable `name`, or else the largest, with what the dataset says of its times."""
    array = data[name] if name in data else max(data.values(), key=lambda item: item.size)
    timing = {
        key: data.attrs[key] for key in ("sampling_rate", "epoch_length") if key in data.attrs
    }
    return array.assign_attrs(timing)


def _spike_times(request: Request, whose: str) -> tuple[Any, str]:
    source = (
        request.spikes.to_dataset() if isinstance(request.spikes, xr.DataTree) else request.spikes
    )
    if request.cluster is None:
        times = None if source is None else event_table(source)["time"].to_numpy()
        return times, text(whose) or "all"
    if not isinstance(source, xr.Dataset):
        raise ValueError("cluster needs spikes: the dataset that has the cluster")
    times = event_table(spikes.with_cluster(source, request.cluster))["time"].to_numpy()
    return times, f"{text(whose)} {spikes.cluster_name(request.cluster)}".strip()
