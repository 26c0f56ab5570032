"""Events, spikes and gaps, as rows of marks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.time.clock import Clock
from xneuro.core.time.intervals import complement, merged, sampled_intervals
from xneuro.plot.labels import cluster_name, short_text

_MOST_EVENT_ROWS = 12
_MOST_TEXTS = 200
"""With more marks than this in one row of a view, there is no room for their texts."""


class Marks(NamedTuple):
    """The start and the stop of each mark. They are equal for a mark that has no duration."""

    starts: NDArray[np.float64]
    stops: NDArray[np.float64]
    texts: NDArray[Any] | None = None


@dataclass
class MarkRow:
    """One row of the page. Its marks are read when it is first shown."""

    kind: str
    """`event`, `spike` or `gap`."""
    group: str
    name: str
    read: Callable[[], Marks]

    @cached_property
    def marks(self) -> Marks:
        return self.read()

    def in_view(self, start: float, stop: float, columns: int) -> dict[str, Any]:
        """The marks between two times. Of those in one column of pixels, only one is sent."""
        starts, stops, texts = self.marks
        visible = (stops >= start) & (starts <= stop)
        starts, stops = starts[visible], stops[visible]
        column_seconds = (stop - start) / columns

        wide = stops - starts > column_seconds
        bars = merged(np.c_[starts[wide], np.minimum(stops[wide], stop)])
        _, first_in_column = np.unique((starts - start) // column_seconds, return_index=True)
        shown = {"ticks": starts[first_in_column].tolist(), "bars": bars.tolist(), "texts": []}
        if texts is not None and len(starts) <= _MOST_TEXTS:
            shown["texts"] = [short_text(text, 80) for text in texts[visible][first_in_column]]
        return shown


def event_rows(table: pd.DataFrame) -> list[MarkRow]:
    """A row for each of the most common labels, and one row for all the others."""
    labels = table["label"].where(table["label"] != "", table["group"])
    counts = labels.value_counts()
    is_rare = pd.Series(False, labels.index)
    if len(counts) > _MOST_EVENT_ROWS:
        is_rare = ~labels.isin(counts.index[: _MOST_EVENT_ROWS - 1])

    values = table["value"].map("{:.10g}".format).where(table["value"].notna(), "")
    table = table.assign(text=labels.where(is_rare, values))
    names = labels.where(~is_rare, "other events")
    return [
        MarkRow("event", "events", short_text(name), partial(_event_marks, events))
        for name, events in table.groupby(names.to_numpy())
    ]


def _event_marks(events: pd.DataFrame) -> Marks:
    starts = events["time"].to_numpy(float)
    durations = np.fmax(events["duration"].to_numpy(float), 0)
    return Marks(starts, starts + durations, events["text"].to_numpy())


def spike_rows(group: str, spikes: xr.Dataset) -> list[MarkRow]:
    """A row for each cluster. Snips, which are from one channel each, also split by channel."""
    time = spikes["time"].variable
    read_times = cache(time.to_numpy)
    keys = pd.DataFrame({"channel": "", "cluster": 0}, index=range(time.size))
    for name in keys:
        if name in spikes.variables and spikes[name].dims == time.dims:
            keys[name] = spikes[name].to_numpy()
    if "cluster" in spikes.variables and not spikes["cluster"].ndim:
        keys["cluster"] = spikes["cluster"].item()

    def read_marks(members: NDArray[Any]) -> Marks:
        times = read_times()[members]
        return Marks(times, times)

    rows = []
    members_by_key: Any = keys.groupby(["channel", "cluster"]).indices
    for (channel, cluster), members in members_by_key.items():
        name = " ".join(filter(None, [group, str(channel), cluster_name(cluster)]))
        rows.append(MarkRow("spike", group, short_text(name, 48), partial(read_marks, members)))
    return rows


def gap_row(group: str, clocks: list[Clock]) -> MarkRow | None:
    """The pauses between a group's samples, or None if there are none."""
    sampled = merged(np.concatenate([sampled_intervals(clock) for clock in clocks]))
    gaps = complement(sampled)[1:-1]
    if not len(gaps):
        return None
    return MarkRow("gap", group, "gaps", partial(Marks, gaps[:, 0], gaps[:, 1]))
