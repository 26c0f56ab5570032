"""What a recording has to show. No samples are read here."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.model.stages import UNSTAGED
from xneuro.core.time.index import clock_of
from xneuro.core.time.intervals import stated_intervals
from xneuro.ops._shared.trees import artifact_tables, epoch_length, event_table, groups_of
from xneuro.plot.annotations import split_stages
from xneuro.plot.labels import (
    as_dataset,
    recording_name,
    short_text,
    trace_variables,
    with_titled_labels,
)
from xneuro.viewer.marks import MarkRow, event_rows, gap_row, spike_rows
from xneuro.viewer.signals import ShownSignal


@dataclass
class ViewerContents:
    """All that the page can ask for. It names a trace or a row by its index in these lists."""

    title: str
    start_time: str | None = None
    signals: list[ShownSignal] = field(default_factory=list)
    rows: list[MarkRow] = field(default_factory=list)
    scores: xr.Dataset | None = None
    times: list[float] = field(default_factory=list)
    """The first and the last time of each group that is sampled or scored."""
    notes: list[str] = field(default_factory=list)


def find_contents(obj: Any, title: str | None = None) -> ViewerContents:
    """Sort the groups of a tree, a dataset or an array into traces, rows of marks and scores."""
    contents = ViewerContents(title or recording_name(obj) or "xneuro")
    tables = []
    for name, group in _groups_on_one_clock(obj, contents).items():
        kind = kind_of(group)
        if "time" in group.dims:
            _add_signals(contents, name, group)
        elif kind == "spikes" or "spike" in group.dims:
            _add_spikes(contents, name, group)
        elif kind == "hypnogram":
            _add_scores(contents, group)
        else:
            tables += _event_tables(contents, name, group)
    if tables:
        events = pd.concat(tables, ignore_index=True)
        contents.rows = event_rows(events) + contents.rows
        ends = events["time"] + events["duration"].where(np.isfinite(events["duration"]), 0)
        if len(events):
            _include_events(contents, events["time"].min(), ends.max())
    if not contents.times:
        raise ValueError("There is nothing to view: no samples, events, spikes or sleep stages.")
    return contents


def describe(contents: ViewerContents) -> dict[str, Any]:
    """What the page needs before it can ask for a view."""
    traces = [trace for signal in contents.signals for trace in _describe_traces(signal)]
    first_samples = [float(signal.parts[0][1].times(0)) for signal in contents.signals]
    return {
        "firstSample": min(first_samples, default=min(contents.times)),
        "title": contents.title,
        "start": min(contents.times),
        "stop": max(contents.times),
        "wallZero": _wall_zero(contents.start_time),
        "traces": traces,
        "rows": [{"kind": row.kind, "group": row.group, "name": row.name} for row in contents.rows],
        "scores": _describe_scores(contents.scores),
        "notes": contents.notes,
    }


def _groups_on_one_clock(obj: Any, contents: ViewerContents) -> dict[str, xr.Dataset]:
    """The groups that have times, and count them from the same zero as the first such group."""
    if isinstance(obj, xr.DataArray):
        obj = as_dataset(obj)
    if isinstance(obj, xr.Dataset):
        groups = {".": obj}
    elif isinstance(obj, xr.DataTree):
        groups = groups_of(obj)
    else:
        raise TypeError(f"Cannot view a {type(obj).__name__}. Pass a dataset, an array or a tree.")

    shown, left_out = {}, []
    for path, group in groups.items():
        name = "" if path == "." else short_text(path, 60)
        if "lag" in group.dims:
            group = _epochs_as_signal(group)
        if "time" not in group.variables or group["time"].ndim != 1 or not group["time"].size:
            continue
        start_time = group.attrs.get("start_time")
        contents.start_time = contents.start_time or start_time
        if start_time in (None, contents.start_time):
            shown[name] = group
        else:
            left_out.append(name)
    if left_out:
        contents.notes.append(
            "These groups are not shown, because their time counts from another start: "
            f"{short_text(', '.join(left_out), 200)}. View them separately."
        )
    return shown


def _epochs_as_signal(epochs: xr.Dataset) -> xr.Dataset:
    """The result of `epochs` with `lag` as its time, which has no time of day."""
    windows = epochs.drop_vars("time", errors="ignore").rename(lag="time")
    return windows.assign_attrs(start_time=None)


def _add_signals(contents: ViewerContents, name: str, group: xr.Dataset) -> None:
    """Add a group's traces to what the viewer shows, with their time span and a row of gaps."""
    clock = clock_of(group)
    can_filter = kind_of(group) != "position" and "frequency" not in group.dims
    arrays = [group[variable] for variable in trace_variables(group) if group[variable].size]
    signals = [ShownSignal(name, array, clock, can_filter) for array in arrays]
    if not signals:
        return
    contents.signals += signals
    clocks = [part for _, part in signals[0].parts]
    for part in clocks:
        first, last = part.times([0, part.size - 1]).tolist()
        contents.times += [first, last + 1 / part.rate]
    gaps = gap_row(name, clocks)
    if gaps is not None:
        contents.rows.append(gaps)


def _add_spikes(contents: ViewerContents, name: str, spikes: xr.Dataset) -> None:
    contents.rows += spike_rows(name, spikes)
    known = stated_intervals(spikes)
    if known is None or not known.size or not np.isfinite(known).all():
        known = spikes["time"].to_numpy()
    contents.times += [float(np.nanmin(known)), float(np.nanmax(known))]


def _add_scores(contents: ViewerContents, scores: xr.Dataset) -> None:
    if contents.scores is not None and (scores["stage"] == UNSTAGED).all():
        return
    contents.scores = scores
    starts = scores["time"].to_numpy()
    contents.times += [float(starts.min()), float(starts.max()) + epoch_length(scores)]


def _event_tables(contents: ViewerContents, name: str, group: xr.Dataset) -> list[pd.DataFrame]:
    """A group's events or artefact marks. Annotated stages become the scores, if there are none."""
    scores, events = split_stages(group)
    if scores is not None and contents.scores is None:
        _add_scores(contents, scores)
    tables = artifact_tables(events) or [event_table(with_titled_labels(events))]
    return [table.assign(group=name or "events") for table in tables if len(table)]


def _include_events(contents: ViewerContents, first: float, last: float) -> None:
    """Extend the time axis to the events, unless they lie long before the recording.

    A device's log can go back for months, and the recording would be a dot in the overview.
    """
    if not contents.times:
        contents.times += [float(first), float(last) + 1]
        return
    start, stop = min(contents.times), max(contents.times)
    earliest = start - (stop - start)
    contents.times += [float(time) for time in (first, last) if time > earliest]


def _describe_traces(signal: ShownSignal) -> list[dict[str, Any]]:
    """What the page needs to know of each trace. Voltages get a `factor` that gives volts."""
    rate = max(part.rate for _, part in signal.parts)
    traces = []
    for label in signal.labels:
        exponent = voltage_exponent(label.unit)
        traces.append(
            {
                "group": signal.group,
                "variable": short_text(signal.name),
                "name": label.name,
                "unit": short_text(label.unit, 16) if exponent is None else "V",
                "factor": 10.0 ** (exponent or 0),
                "role": label.role.kind,
                "period": label.role.period,
                "rate": rate,
                "isMain": signal.can_filter or signal.name in ("xy", "led_xy", "speed"),
            }
        )
    return traces


def _describe_scores(scores: xr.Dataset | None) -> dict[str, Any] | None:
    """The bouts as `[start, stop, stage]`, with the grid of epochs."""
    if scores is None or (scores["stage"] == UNSTAGED).all():
        return None
    length = epoch_length(scores)
    bouts: list[list[Any]] = []
    for start, code in zip(scores["time"].values.tolist(), scores["stage"].values, strict=True):
        stage = STAGES[int(code) if code in range(len(STAGES)) else UNSTAGED]
        if bouts and bouts[-1][2] == stage and abs(start - bouts[-1][1]) < length / 2:
            bouts[-1][1] = start + length
        else:
            bouts.append([start, start + length, stage])
    return {"first": bouts[0][0], "epochLength": length, "bouts": bouts}


def _wall_zero(start_time: str | None) -> float | None:
    """The recording's own local time at 0 s, as seconds from 1970 with the zone ignored."""
    try:
        start = datetime.fromisoformat(str(start_time))
    except ValueError:
        return None
    return (start.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
