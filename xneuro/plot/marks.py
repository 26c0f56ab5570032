"""Events, spike times and gaps as rows of ticks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from xneuro.core.time.clock import Clock
from xneuro.plot.canvas import GAP, Axes, Figure, Window, named_rows, stacked, text, time_axis
from xneuro.plot.envelope import COLUMNS, Floats, column_of

ROW_HEIGHT = 0.2

_MOST_ROWS = 40


class Marks(NamedTuple):
    """Moments, or stretches where the duration is positive."""

    time: Floats
    duration: Floats

    def moments(self, span: tuple[float, float]) -> Floats:
        """The starts, but only one for each column of the picture."""
        return self.time[np.unique(column_of(self.time, span), return_index=True)[1]]

    def bars(self, span: tuple[float, float]) -> list[tuple[float, float]]:
        """The start and duration of those that are long enough to be seen."""
        wide = np.isfinite(self.duration) & (self.duration > (span[1] - span[0]) / COLUMNS)
        return list(zip(self.time[wide], self.duration[wide], strict=True))


def gaps_of(clock: Clock) -> Marks:
    after = clock.gaps().position
    start = clock.times(after - 1)
    return Marks(start, clock.times(after) - start)


def shade(axes: Axes, gaps: Marks, span: tuple[float, float]) -> None:
    across = axes.get_xaxis_transform()
    axes.broken_barh(gaps.bars(span), (0, 1), transform=across, color=GAP, linewidth=0, zorder=0)


def event_rows(table: pd.DataFrame, span: tuple[float, float], most: int) -> dict[str, Marks]:
    """A row for each of the commonest labels within `span`, and one for the rest."""
    table = table[
        (table["time"] + table["duration"].fillna(0) >= span[0]) & (table["time"] <= span[1])
    ]
    labels = table["label"]
    labels = labels.where(labels != "", table.get("group", "events"))
    counts = labels.value_counts()
    if len(counts) > most:
        labels = labels.where(labels.isin(counts.index[: most - 1]), "other labels")
    return {
        f"{text(label)} (n={len(rows):,})": Marks(*rows[["time", "duration"]].to_numpy(float).T)
        for label, rows in table.groupby(labels.to_numpy(), sort=False)
    }


def draw_rows(
    axes: Axes, rows: Mapping[str, Marks], span: tuple[float, float], colours: list[str]
) -> None:
    for row, (marks, colour) in enumerate(zip(rows.values(), colours, strict=True)):
        axes.broken_barh(marks.bars(span), (row - 0.35, 0.7), color=colour, alpha=0.35, linewidth=0)
        ticks = marks.moments(span)
        axes.vlines(ticks, row - 0.35, row + 0.35, colour, linewidth=1 if len(ticks) < 200 else 0.4)
    named_rows(axes, list(rows))


def raster(figure: Figure, table: pd.DataFrame, window: Window) -> None:
    """Events alone."""
    ends = table["time"] + table["duration"].where(np.isfinite(table["duration"]), 0)
    first, last = (table["time"].min(), ends.max()) if len(table) else (0.0, 1.0)
    span = window.around(first, last)
    rows = event_rows(table, span, _MOST_ROWS)
    (axes,) = stacked(figure, [max(0.3 * len(rows), 1)])
    draw_rows(axes, rows, span, [f"C{row % 10}" for row in range(len(rows))])
    time_axis(axes, *span)
    if not rows:
        axes.set_title("no events")
