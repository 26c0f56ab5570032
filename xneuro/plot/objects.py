"""From the object that the user passed to the data that is drawn. In a tree, which group."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.model.kinds import kind_of
from xneuro.ops._shared.trees import event_table, group_at, groups_of, main_signals, sibling_groups
from xneuro.ops.sync.clock_map import ClockMap
from xneuro.ops.sync.find_pulses import PULSE_TIME
from xneuro.plot import choice, marks, paths, sleep, sync
from xneuro.plot.canvas import Figure
from xneuro.plot.heading import add_heading, add_note
from xneuro.plot.labels import as_dataset, recording_name, short_text, with_titled_labels
from xneuro.plot.request import PlotRequest, select_channels


def draw_object(figure: Figure, obj: Any, group: str | None, request: PlotRequest) -> None:
    """Draw a tree, a dataset, an array or a clock map."""
    group_name = ""
    if isinstance(obj, xr.DataTree):
        group_name = _draw_tree(figure, obj, group, request)
    elif group is not None or isinstance(request.events, str) or isinstance(request.spikes, str):
        raise ValueError("Only a tree has groups. Pass the data itself instead of a group's name.")
    else:
        _draw_single(figure, obj, request)
    add_heading(figure, [recording_name(obj), short_text(group_name, 60)])


def _draw_single(figure: Figure, obj: Any, request: PlotRequest) -> None:
    """Draw anything but a tree: a clock map, a pulse train, an array or a dataset."""
    if isinstance(obj, ClockMap):
        request.allow_only((), "a clock map")
        sync.draw_fit(figure, obj, request.window)
    elif isinstance(obj, xr.DataArray) and obj.name == PULSE_TIME:
        request.allow_only((), "a pulse train")
        sync.draw_pulse_train(figure, np.ravel(obj), request.window)
    elif isinstance(obj, xr.DataArray):
        choice.draw_dataset(figure, as_dataset(obj), request)
    elif isinstance(obj, xr.Dataset):
        choice.draw_dataset(figure, obj, request)
    else:
        raise TypeError(f"Cannot plot a {type(obj).__name__}. Pass a dataset, an array or a tree.")


def _draw_tree(figure: Figure, tree: xr.DataTree, group: str | None, request: PlotRequest) -> str:
    """Draw a night or one group. Return that group's name, if it has one."""
    if group is None and _is_night(tree, request):
        _draw_night(figure, tree, request)
        return ""
    if group is None and _has_only_events(tree):
        request.allow_only((), "events")
        marks.draw_raster(figure, event_table(_events_beside(tree, "")), request.window)
        return ""
    was_named = group is not None
    if group is None:
        group = _default_group(tree, request)
    data = with_titled_labels(group_at(tree, group))
    choice.draw_dataset(figure, data, _with_groups_resolved(request, tree, group))
    if not was_named:
        note_other_signals(figure, tree, group)
    return "" if group == "." else group


def note_other_signals(figure: Figure, tree: xr.DataTree, drawn: str) -> None:
    """Below a plot of one group of signals, list the other groups of signals."""
    signals = groups_of(tree, "signal")
    others = [short_text(name) for name in signals if name != drawn]
    if drawn not in signals or not others:
        return
    count = (
        f"{len(others)} more groups of signals" if len(others) > 1 else "1 more group of signals"
    )
    add_note(figure, f"Not drawn: {count} ({', '.join(others)}). Choose one with the group option.")


def _with_groups_resolved(request: PlotRequest, tree: xr.DataTree, group: str) -> PlotRequest:
    """The request with datasets as its `events` and `spikes`, where names or defaults stood."""
    data = group_at(tree, group)
    events = request.events
    if isinstance(events, str):
        events = with_titled_labels(group_at(tree, events))
    elif events is None and choice.choose_plot(data, request) is choice.TRACES:
        events = _events_beside(tree, group)
    request = replace(request, events=events)

    spikes = request.spikes
    if kind_of(data) == "position" and spikes is None and request.cluster is not None:
        spikes = _only_spike_group(tree, group)
    if isinstance(spikes, str):
        return replace(request, spikes=group_at(tree, spikes), cell_group=spikes)
    return request


def _events_beside(tree: xr.DataTree, group: str) -> dict[str, xr.Dataset]:
    siblings = sibling_groups(tree, group, "events")
    return {name: with_titled_labels(events) for name, events in siblings.items()}


def _has_only_events(tree: xr.DataTree) -> bool:
    """Whether the tree has several groups, and all of them are events."""
    count = len(sibling_groups(tree, "", "events"))
    return count > 1 and count == len(groups_of(tree))


def _is_night(tree: xr.DataTree, request: PlotRequest) -> bool:
    """Whether the tree has scores beside signals, and nothing asks for traces."""
    scored = list(groups_of(tree, "hypnogram"))
    if not scored or request.events is not None or request.pulses is not None:
        return False
    return bool(sibling_groups(tree, scored[0], "signal"))


def _draw_night(figure: Figure, tree: xr.DataTree, request: PlotRequest) -> None:
    """Draw a night's hypnogram with its EEG: the channels asked for, or else scalp EEG."""
    request.allow_only(("channels",), "a night")
    path, scores = next(iter(groups_of(tree, "hypnogram").items()))
    channels = request.channels
    if channels:
        group = main_signals(tree, channels)[0]
    else:
        group, channels = sleep.find_scalp_eeg(sibling_groups(tree, path, "signal"))
    eeg = select_channels(group_at(tree, group), channels)
    sleep.draw_night(figure, scores, choice.main_array(eeg, "signal"), request.window)


def _default_group(tree: xr.DataTree, request: PlotRequest) -> str:
    """The first that the tree has of: tracking, the main signal, spikes, scores, anything."""
    candidates: list[str] = []
    signal_options = (request.channels, request.events, request.pulses)
    if all(option is None for option in signal_options):
        wants_path = request.spikes is not None or request.cluster is not None
        tracks = groups_of(tree, "position").items()
        candidates += [name for name, track in tracks if wants_path or paths.is_tracked(track)]
    if request.cluster is None and groups_of(tree, "signal"):
        candidates += main_signals(tree, request.channels)
    for kind in ("spikes", "hypnogram", None):
        candidates += groups_of(tree, kind)
    if not candidates:
        raise ValueError("There is nothing to draw, because the tree is empty.")
    return candidates[0]


def _only_spike_group(tree: xr.DataTree, group: str) -> str:
    names = list(sibling_groups(tree, group, "spikes"))
    if len(names) != 1:
        known = ", ".join(names) or "none"
        raise ValueError(f"Use spikes= to say which group has the cluster. The groups are: {known}")
    return names[0]
