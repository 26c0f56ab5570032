"""Events, scores and artefact marks as one table, and that table as MNE's `Annotations`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.time.clock import Clock
from xneuro.core.time.masks import true_runs
from xneuro.exports.optional import library
from xneuro.ops._shared.trees import artifact_tables, epoch_length, event_table

NEW_SEGMENT = "New Segment/"
"""BrainVision begins every recording, and every trial, with this marker."""

_ROUNDING = 1e-6
_SAME_TIME = 0.002
"""Seconds within which a sidecar file repeats an event. Its onsets are often rounded."""


def list_events(events: Any, neighbours: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """A table of the events that the user gave, and of the artefacts marked in the tree."""
    return _join_tables([_tabulate(events)], neighbours)


def list_tree_events(neighbours: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """A table of all events, sleep stages and artefacts in the groups beside a signal."""
    tables = {
        name.rpartition("/")[2]: _tabulate(group)
        for name, group in neighbours.items()
        if kind_of(group) in ("events", "hypnogram")
    }
    if "bids_events" in tables and "events" in tables:
        tables["bids_events"] = _drop_repeated(tables["bids_events"], tables["events"])
    return _join_tables(list(tables.values()), neighbours)


def _join_tables(tables: list[pd.DataFrame], neighbours: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """One table of `tables` and the marked artefacts. An event without a label gets one."""
    for group in neighbours.values():
        tables = tables + artifact_tables(group)
    filled = [table for table in tables if len(table)] or [event_table([])]
    table = pd.concat(filled, ignore_index=True)
    labels = map(name_event, table["label"], table["value"].to_numpy(float))
    return table.assign(label=list(labels))


def name_event(label: str, value: float) -> str:
    """An event's label, or else its value as text."""
    if label:
        return label
    if np.isnan(value):
        return "event"
    return f"{value:.12g}"


def _tabulate(events: Any) -> pd.DataFrame:
    """A row for each event, or for each epoch of a hypnogram.

    The events of an epoched file have a `trial`, and their `time` is that within the trial.
    """
    if isinstance(events, xr.DataTree) and events.is_leaf:
        events = events.to_dataset()
    if not isinstance(events, xr.Dataset):
        return event_table(events)
    if kind_of(events) == "hypnogram":
        label = events["stage"].dims, np.take(STAGES, events["stage"].to_numpy())
        duration = xr.full_like(events["time"], epoch_length(events))
        return event_table(events.assign(label=label, duration=duration))

    table = event_table(events)
    is_epoched_file = "trial_time" in events.variables or _is_from_eeglab(events)
    if "trial" not in events.variables or not is_epoched_file:
        return table
    within_trial = events.variables.get("trial_time", events.variables["time"])
    trials = np.ravel(events["trial"])
    return table.assign(time=np.ravel(within_trial)[table.index], trial=trials[table.index])


def _is_from_eeglab(events: xr.Dataset) -> bool:
    """Whether `time` counts within each trial. Early stores of EEGLAB files lack `trial_time`."""
    return events.attrs.get("source_format") == "eeglab"


def _drop_repeated(sidecar: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """The sidecar's events, without those that the file has under the same label and time."""
    is_repeated = pd.Series(False, sidecar.index)
    for label, rows in sidecar.groupby("label"):
        own_times = np.sort(own["time"][own["label"] == label])
        first = np.searchsorted(own_times, rows["time"] - _SAME_TIME)
        last = np.searchsorted(own_times, rows["time"] + _SAME_TIME)
        is_repeated[rows.index] = last > first
    return sidecar[~is_repeated]


def select_own_trial(events: pd.DataFrame, signal: xr.DataArray) -> pd.DataFrame:
    """For one trial of an epoched file, only the events of that trial."""
    if "trial" not in events:
        return events
    has_no_trial = events["trial"].isna()
    if "trial" in signal.coords:
        return events[has_no_trial | (events["trial"] == signal["trial"].to_numpy().item())]
    if events["trial"].nunique() <= 1:
        return events
    warn(
        "The events belong to several trials, and the signal does not say which trial it is, so "
        "they are left out. Select the signal with isel(trial=n), or pass one trial's events."
    )
    return events[has_no_trial]


def annotate_events(events: pd.DataFrame, clock: Clock, channel_names: list[str]) -> Any:
    """Annotations for the events that lie within an unbroken clock, or at its very end."""
    end = clock.size / clock.rate
    onsets = _count_from_first_sample(events["time"].to_numpy(float), clock)
    longest = end - onsets.min(initial=0)
    stops = onsets + np.nan_to_num(events["duration"].to_numpy(float)).clip(0, longest)
    # Some BrainVision files put their first marker one sample before the first sample.
    touches_start = (stops > -_ROUNDING) & (onsets > -1 / clock.rate - _ROUNDING)
    is_inside = (onsets < end + _ROUNDING) & (touches_start | (stops > _ROUNDING))
    # MNE's reader leaves this marker out. It would change the numbers that MNE gives to events.
    opens_recording = (events["label"] == NEW_SEGMENT).to_numpy() & (onsets < _ROUNDING)

    wanted = is_inside & ~opens_recording
    onsets = onsets[wanted].clip(0, end)
    durations = stops[wanted].clip(0, end) - onsets
    rows = _bind_to_channels(events[wanted].assign(time=onsets, duration=durations), channel_names)
    extras = [_describe_value(value) for value in rows["value"].to_numpy(float).tolist()]
    return library("mne").Annotations(
        rows["time"].to_numpy(),
        rows["duration"].to_numpy(),
        rows["label"].tolist(),
        ch_names=rows["channels"].tolist(),
        extras=extras,
    )


def annotate_runs(is_flawed: NDArray[np.bool_], label: str, rate: float) -> Any:
    """An annotation for each run of flawed samples."""
    starts, stops = true_runs(is_flawed).T
    return library("mne").Annotations(starts / rate, (stops - starts) / rate, [label] * len(starts))


def _count_from_first_sample(times: NDArray[np.float64], clock: Clock) -> NDArray[np.float64]:
    """Seconds as MNE counts them, which is by samples even where the clock drifts."""
    nearest = np.minimum(clock.searchsorted(times), clock.size - 1)
    return nearest / clock.rate + (times - clock.times(nearest))


def _describe_value(value: float) -> dict[str, float]:
    if np.isnan(value):
        return {}
    return {"value": value}


def _bind_to_channels(events: pd.DataFrame, channel_names: list[str]) -> pd.DataFrame:
    """Turn EDF+'s `label@@channel` into `label` and `channels`.

    EDF+ repeats an annotation for each of its channels. Those rows become one.
    """
    kept_rows, labels = [], []
    channels: list[list[str]] = []
    channels_by_event: dict[tuple[float, float, str], list[str]] = {}
    columns = zip(events["time"], events["duration"], events["label"], strict=True)
    for row, (onset, duration, text) in enumerate(columns):
        label, separator, channel = text.rpartition("@@")
        bound: list[str] = []
        if separator and channel in channel_names:
            bound = channels_by_event.setdefault((onset, duration, label), [])
            bound.append(channel)
        else:
            label = text
        if len(bound) <= 1:
            kept_rows.append(row)
            labels.append(label)
            channels.append(bound)
    kept = events.iloc[kept_rows]
    return kept.assign(label=labels, channels=pd.Series(channels, kept.index, object))
