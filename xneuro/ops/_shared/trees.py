"""Finding the groups of a recording that go together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model.kinds import kind_of
from xneuro.core.model.main_group import likely_main_groups
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.ops._shared.inputs import as_text
from xneuro.ops._shared.trial_events import has_trial_times, on_axis_of


def groups_of(tree: xr.DataTree, kind: str | None = None) -> dict[str, xr.Dataset]:
    """The groups that hold anything, or those of one kind, by their path within `tree`.

    The events of an epoched file are on the time axis of the trials beside them.
    """
    found = {path: node.to_dataset() for path, node in tree.subtree_with_keys if node.variables}
    for path, group in found.items():
        if has_trial_times(group):
            parent = path.rpartition("/")[0]
            beside = [other for name, other in found.items() if name.rpartition("/")[0] == parent]
            found[path] = on_axis_of(group, beside)
    return {path: group for path, group in found.items() if kind in (None, kind_of(group))}


def group_at(tree: xr.DataTree, path: str) -> xr.Dataset:
    """The group at `path`, or an error that lists the groups."""
    groups = groups_of(tree)
    if path.strip("/") not in groups:
        raise ValueError(f"there is no group {path!r}. The groups are: {', '.join(groups)}")
    return groups[path.strip("/")]


def sibling_groups(tree: xr.DataTree, path: str, kind: str | None = None) -> dict[str, xr.Dataset]:
    """The groups, of any kind or of one, that share a parent and so a clock with `path`."""
    parent = path.strip("/").rpartition("/")[0]
    groups = groups_of(tree, kind)
    return {name: group for name, group in groups.items() if name.rpartition("/")[0] == parent}


def main_signals(tree: xr.DataTree, channels: list[str] | None = None) -> list[str]:
    """The groups of signals that a user who names none may mean."""
    groups = groups_of(tree, "signal")
    if channels:
        holders = [
            name
            for name, group in groups.items()
            if set(channels) <= set(as_text(group.coords.get("channel", ())).ravel())
        ]
        if not holders:
            raise ValueError(f"No single group of signals has the channels {', '.join(channels)}")
        groups = {name: groups[name] for name in holders}
    return likely_main_groups(groups, tree.attrs)


def epoch_length(scores: xr.Dataset) -> float:
    """The seconds in each epoch of a hypnogram or of artefact marks."""
    if scores.attrs.get("epoch_length"):
        return float(scores.attrs["epoch_length"])
    if scores["time"].size < 2:
        return USUAL_EPOCH
    return float(np.diff(scores["time"]).min())


def event_table(events: Any) -> pd.DataFrame:
    """`time`, `duration`, `label` and `value` of a dataset of events, of several, or of times."""
    if isinstance(events, xr.DataTree):
        events = groups_of(events, "events")
    if isinstance(events, Mapping) and not isinstance(events, xr.Dataset):
        tables = [event_table(group).assign(group=name) for name, group in events.items()]
        return pd.concat(tables or [event_table([]).assign(group="")], ignore_index=True)
    if not isinstance(events, xr.Dataset):
        events = xr.Dataset({"time": ("event", np.ravel(events).astype(float))})
    if "time" not in events.variables:
        raise ValueError("events must be seconds, or a dataset with a `time`")
    defaults = {"time": np.nan, "duration": np.nan, "label": "", "value": np.nan}
    given = {
        name: np.ravel(events.variables[name]) for name in defaults if name in events.variables
    }
    table = pd.DataFrame(defaults | given)
    return table[np.isfinite(table["time"])].astype({"label": str})


def artifact_tables(marks: xr.Dataset) -> list[pd.DataFrame]:
    """The bad epochs and the bad segments as tables of events, if `marks` has any."""
    tables = []
    if "bad_epoch" in marks:
        starts = marks["time"].to_numpy()[marks["bad_epoch"].to_numpy().astype(bool)]
        tables.append(event_table(starts).assign(duration=epoch_length(marks), label="BAD_EPOCH"))
    if "segment_start" in marks:
        starts, stops = marks["segment_start"].to_numpy(), marks["segment_end"].to_numpy()
        table = event_table(np.minimum(starts, stops))
        tables.append(table.assign(duration=pd.Series(abs(stops - starts)), label="BAD_SEGMENT"))
    return tables
