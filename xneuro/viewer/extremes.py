"""The points that the page draws for one signal in one view.

There are three cases, by the number of samples in the view:

- `samples`: there are few, so they are sent as they are.
- `extremes`: the minimum and the maximum of each column of pixels, so that no spike is lost.
- `sampled`: they would exceed the cap on bytes. The view is cut into equal bins, and only a short
  piece from the middle of each bin is read.
"""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.threads import map_threads
from xneuro.core.time.clock import Clock
from xneuro.core.time.masks import true_runs
from xneuro.viewer.filters import DisplayFilter
from xneuro.viewer.signals import ShownSignal

_BINS = 120
_BINS_IF_CALCULATED = 6
"""Fewer, because each piece of a lazy result costs a whole chunk."""

_WIDE_ROW = 8
"""From this many traces on, it is faster to reduce one column of pixels at a time."""

_SHORT_COLUMN = 64
"""Up to this many rows in a column of pixels, it is faster to reduce all columns together."""


@dataclass(frozen=True)
class ViewSpan:
    """The seconds that the page shows, and its width in pixels."""

    start: float
    stop: float
    columns: int


class Points(NamedTuple):
    """What to draw. Except for `samples`, a minimum and a maximum take turns, at the same time."""

    mode: str
    times: NDArray[np.float64]
    values: NDArray[Any]
    """As `(point, trace)`. NaN breaks the line."""
    filled: NDArray[np.float64]
    """The start and the stop of each stretch that `fill_gaps` has added."""
    notes: list[str]


@dataclass(frozen=True)
class Selection:
    """Some traces of one part of a signal. Rows count from the start of that part."""

    signal: ShownSignal
    first_row: int
    clock: Clock
    traces: list[int]

    def rows_in(self, span: ViewSpan) -> tuple[int, int]:
        """The first row in a view, and the row after its last."""
        start, stop = self.clock.searchsorted([span.start, span.stop]).tolist()
        return start, stop

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """The values of some rows, as `(row, trace)`."""
        return self.signal.read(self.first_row + start, self.first_row + stop, self.traces)

    def find_filled(self, start: int, stop: int) -> NDArray[np.float64]:
        """The intervals of filled samples among some rows."""
        filled = self.signal.read_filled(self.first_row + start, self.first_row + stop)
        if filled is None:
            return np.empty((0, 2))
        first_and_last = start + true_runs(filled) - [0, 1]
        # Each interval reaches half a sample beyond its first and its last sample.
        margins = np.array([-0.5, 0.5]) / self.clock.rate
        return self.clock.times(first_and_last) + margins


def read_points(
    selection: Selection, span: ViewSpan, display_filter: DisplayFilter, most_rows: int
) -> Points:
    """Read one view. At most `most_rows` are read for it, and as many for a filter's margins."""
    clock = selection.clock
    start, stop = selection.rows_in(span)
    if stop - start > most_rows:
        return _sample_bins(selection, span, most_rows)

    # One more sample on each side lets the line reach the edges of the page.
    start = max(start - 1, 0)
    stop = min(stop + 1, clock.size)
    values, notes = _read_filtered(selection, start, stop, display_filter, most_rows // 2)
    filled = selection.find_filled(start, stop)
    if stop - start <= 2 * span.columns:
        shown = clock[start:stop]
        breaks = shown.stretches()[1:-1]
        times = shown.times()
        times = np.insert(times, breaks, times[breaks])
        values = np.insert(values, breaks, np.nan, axis=0)
        return Points("samples", times, values, filled, notes)

    edges = np.linspace(span.start, span.stop, span.columns + 1)
    edge_rows = clock.searchsorted(edges) - start
    extremes = column_extremes(values, edge_rows)
    return Points("extremes", _centres_twice(edges), extremes, filled, notes)


def column_extremes(values: NDArray[Any], edges: NDArray[np.int64]) -> NDArray[Any]:
    """The minimum and then the maximum of the rows between each pair of edges, or NaN if none."""
    has_rows = np.diff(edges) > 0
    starts = edges[:-1][has_rows]
    stops = edges[1:][has_rows]
    extremes = np.full((len(has_rows), 2, values.shape[1]), np.nan, values.dtype)
    # `reduceat` goes down one trace at a time, which is slow if long rows are contiguous.
    has_long_rows = values.flags.c_contiguous and values.shape[1] >= _WIDE_ROW
    if has_long_rows and 0 < np.max(stops - starts, initial=0) <= _SHORT_COLUMN:
        extremes[has_rows, 0], extremes[has_rows, 1] = _extremes_by_row(values, starts, stops)
    elif has_long_rows:
        for column, start, stop in zip(np.flatnonzero(has_rows), starts, stops, strict=True):
            np.fmin.reduce(values[start:stop], out=extremes[column, 0])
            np.fmax.reduce(values[start:stop], out=extremes[column, 1])
    else:
        in_view = values[: edges[-1]]
        extremes[has_rows, 0] = np.fmin.reduceat(in_view, starts)
        extremes[has_rows, 1] = np.fmax.reduceat(in_view, starts)
    return extremes.reshape(-1, values.shape[1])


def _extremes_by_row(
    values: NDArray[Any], starts: NDArray[np.int64], stops: NDArray[np.int64]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The minima and maxima of short ranges of rows. Step k takes row k of every range at once."""
    lowest = values[starts]
    highest = lowest.copy()
    for step in range(1, int(np.max(stops - starts))):
        rows = values.take(np.minimum(starts + step, stops - 1), axis=0)
        np.fmin(lowest, rows, out=lowest)
        np.fmax(highest, rows, out=highest)
    return lowest, highest


def _read_filtered(
    selection: Selection, start: int, stop: int, display_filter: DisplayFilter, most_margin: int
) -> tuple[NDArray[Any], list[str]]:
    """Read some rows and filter them. Margins keep the filter's edge effects out of the view."""
    clock = selection.clock
    columns = display_filter.columns_to_filter(selection.signal, selection.traces)
    if not columns:
        return selection.read(start, stop), []
    usable, notes = display_filter.below_nyquist(clock.rate, selection.signal.group)
    margin = ceil(usable.settling_seconds * clock.rate)
    if margin > most_margin:
        margin = most_margin
        notes.append("This filter settles too slowly: the sides of the view have edge effects.")

    first = max(start - margin, 0)
    last = min(stop + margin, clock.size)
    with_margins = clock[first:last]
    if margin and len(with_margins.stretches()) > 2:
        notes.append("Next to a gap, filtered traces have edge effects.")
    values = selection.read(first, last).copy()
    values[:, columns] = usable.apply(values[:, columns], with_margins)
    return values[start - first : stop - first], notes


def _sample_bins(selection: Selection, span: ViewSpan, most_rows: int) -> Points:
    """The extremes of a short piece from each bin."""
    clock = selection.clock
    first, last = clock.times([0, clock.size - 1])
    bins = _BINS
    threads = None
    if selection.signal.is_calculated:
        bins = _BINS_IF_CALCULATED
        threads = 1
    edges = np.linspace(max(span.start, first), min(span.stop, last), bins + 1)
    rows = clock.searchsorted(edges)
    piece_rows = max(most_rows // (4 * bins), 1)  # Scattered reads are slower than one read.
    extremes = np.full((bins, 2, len(selection.traces)), np.nan)
    filled = [np.empty((0, 2))]

    def read_bin(index: int) -> None:
        bin_start, bin_stop = rows[index : index + 2].tolist()
        length = min(piece_rows, bin_stop - bin_start)
        if not length:
            return
        start = (bin_start + bin_stop - length) // 2
        values = selection.read(start, start + length)
        extremes[index, 0] = np.fmin.reduce(values)
        extremes[index, 1] = np.fmax.reduce(values)
        filled.append(selection.find_filled(start, start + length))

    map_threads(read_bin, range(bins), threads)
    values = extremes.reshape(2 * bins, -1)
    return Points("sampled", _centres_twice(edges), values, np.concatenate(filled), [])


def _centres_twice(edges: NDArray[np.float64]) -> NDArray[np.float64]:
    """The centre of each bin, once for its minimum and once for its maximum."""
    centres = (edges[:-1] + edges[1:]) / 2
    return np.repeat(centres, 2)
