"""Events, spike times and gaps as rows of ticks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from xneuro.core.time.clock import Clock
from xneuro.plot.canvas import (
    GAP,
    Axes,
    Figure,
    Span,
    Window,
    label_rows,
    set_time_axis,
    stack_panels,
)
from xneuro.plot.envelope import COLUMNS, Floats, column_of
from xneuro.plot.labels import short_text

ROW_HEIGHT = 0.2
"""The inches for each row of a strip of events."""

_MOST_ROWS = 40
_MANY_TICKS = 200


class Marks(NamedTuple):
    """The marks of one row. A mark with a positive duration is an interval."""

    time: Floats
    duration: Floats

    def ticks(self, span: Span) -> Floats:
        """The times of the marks, but only one for each column of the plot."""
        _, first_in_column = np.unique(column_of(self.time, span), return_index=True)
        return self.time[first_in_column]

    def bars(self, span: Span) -> list[tuple[float, float]]:
        """The start and the duration of each interval that is long enough to be seen."""
        column_seconds = (span[1] - span[0]) / COLUMNS
        wide = np.isfinite(self.duration) & (self.duration > column_seconds)
        return list(zip(self.time[wide], self.duration[wide], strict=True))


def gap_marks(clock: Clock) -> Marks:
    """Each gap, from the sample before it to the sample after it."""
    after = clock.gaps().position
    start = clock.times(after - 1)
    return Marks(start, clock.times(after) - start)


def shade_gaps(axes: Axes, gaps: Marks, span: Span) -> None:
    """Shade the gaps over the whole height of a panel."""
    across = axes.get_xaxis_transform()
    axes.broken_barh(gaps.bars(span), (0, 1), transform=across, color=GAP, linewidth=0, zorder=0)


def event_rows(table: pd.DataFrame, span: Span, most: int) -> dict[str, Marks]:
    """A row for each of the most common labels within `span`, and one for the rest."""
    ends = table["time"] + table["duration"].fillna(0)
    table = table[(ends >= span[0]) & (table["time"] <= span[1])]

    labels = table["label"]
    labels = labels.where(labels != "", table.get("group", "events"))
    counts = labels.value_counts()
    if len(counts) > most:
        common = counts.index[: most - 1]
        labels = labels.where(labels.isin(common), "other labels")

    rows = {}
    for label, events in table.groupby(labels.to_numpy(), sort=False):
        name = f"{short_text(label)} (n={len(events):,})"
        rows[name] = Marks(events["time"].to_numpy(float), events["duration"].to_numpy(float))
    return rows


def draw_rows(axes: Axes, rows: Mapping[str, Marks], span: Span, colours: list[str]) -> None:
    """Draw each row's ticks and intervals, with its name beside it."""
    for row, (marks, colour) in enumerate(zip(rows.values(), colours, strict=True)):
        top = row - 0.35
        axes.broken_barh(marks.bars(span), (top, 0.7), color=colour, alpha=0.35, linewidth=0)
        ticks = marks.ticks(span)
        width = 1 if len(ticks) < _MANY_TICKS else 0.4
        axes.vlines(ticks, top, top + 0.7, colour, linewidth=width)
    label_rows(axes, list(rows))


def draw_raster(figure: Figure, table: pd.DataFrame, window: Window) -> None:
    """Draw events without a signal."""
    first, last = 0.0, 1.0
    if len(table):
        durations = table["duration"].where(np.isfinite(table["duration"]), 0)
        first = table["time"].min()
        last = (table["time"] + durations).max()
    span = window.padded_span(first, last)
    rows = event_rows(table, span, _MOST_ROWS)

    (axes,) = stack_panels(figure, [max(0.3 * len(rows), 1)])
    draw_rows(axes, rows, span, [f"C{row % 10}" for row in range(len(rows))])
    set_time_axis(axes, *span)
    if not rows:
        axes.set_title("no events")
