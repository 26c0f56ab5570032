"""One variable along `time`, from which the viewer reads ranges of rows."""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import no_data_warnings
from xneuro.core.time.clock import Clock
from xneuro.ops._shared.inputs import to_physical
from xneuro.plot.labels import label_traces

_SAME_RATE = 0.004
_MOST_KEPT_BYTES = 2**27


class ShownSignal:
    """The traces of one variable, in physical values.

    Attributes
    ----------
    labels
        The name, unit and role of each trace.
    parts
        The first row and the clock of each part that has one rate and never steps back in time.
        Nearly every signal is one part.
    row_bytes
        What one row costs. All channels count, since most files store them side by side.
    """

    def __init__(self, group: str, array: xr.DataArray, clock: Clock, can_filter: bool) -> None:
        self.group = group
        self.name = array.name
        self.can_filter = can_filter
        self.parts = _split_clock(clock)
        self._filled = array.coords.variables.get("filled")
        if self._filled is not None and self._filled.dims != ("time",):
            self._filled = None

        along_time = [name for name, coord in array.coords.items() if "time" in coord.dims]
        self._array = array.drop_vars(along_time)
        self.labels = label_traces(to_physical(self._array.isel(time=slice(0, 0)).compute()))
        self.row_bytes = len(self.labels) * max(array.dtype.itemsize, 4)
        self._kept: tuple[int, NDArray[Any]] = (0, np.empty((0, 0)))

    @property
    def is_calculated(self) -> bool:
        """Whether reading any row calculates its whole chunk, as after a lazy `bandpass`."""
        if self._array.chunks is None:
            return False
        # dask hands a slice down to the reader only if nothing stands between them.
        return not self._array.data.name.startswith("open_")

    def read(self, start: int, stop: int, traces: list[int]) -> NDArray[Any]:
        """The values of some rows, as `(row, trace)`."""
        if self.is_calculated:
            return self._read_whole_chunks(start, stop)[:, traces]
        rows = self._array.isel(time=slice(start, stop))
        if len(traces) == len(self.labels):
            return _physical_values(rows)
        if rows.ndim == 2:
            (channel_dim,) = set(rows.dims) - {"time"}
            return _physical_values(rows.isel({channel_dim: traces}))
        return _physical_values(rows)[:, traces]

    def read_filled(self, start: int, stop: int) -> NDArray[np.bool_] | None:
        """Which of some rows `fill_gaps` has added, or None if the signal was never filled."""
        if self._filled is None:
            return None
        return self._filled[start:stop].to_numpy().astype(bool)

    def _read_whole_chunks(self, start: int, stop: int) -> NDArray[Any]:
        """Calculate the chunks that hold some rows, and keep them for the next page."""
        first, values = self._kept
        if start < first or stop > first + len(values):
            edges = np.cumsum([0, *self._array.chunksizes["time"]])
            first = int(edges[edges <= start][-1])
            last = int(edges[edges >= stop][0])
            if (last - first) * self.row_bytes > _MOST_KEPT_BYTES:
                first, last = start, stop
            values = _physical_values(self._array.isel(time=slice(first, last)))
            self._kept = first, values
        return values[start - first : stop - first]


def _physical_values(rows: xr.DataArray) -> NDArray[Any]:
    """Read some rows as floats, with all dimensions but `time` flattened."""
    loaded = rows.copy(deep=False, data=rows.to_numpy())
    with no_data_warnings():  # Any doubt about the scaling was reported when the viewer opened.
        values = to_physical(loaded).variable.transpose("time", ...).to_numpy()
    values = values.reshape(len(values), prod(values.shape[1:]))
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def _split_clock(clock: Clock) -> list[tuple[int, Clock]]:
    """Cut a clock where it steps back or changes its rate."""
    log_rates = np.log(clock.runs["rate"] / clock.runs["step"])
    breaks = clock.steps <= 0
    if np.ptp(log_rates) > 2 * _SAME_RATE:
        breaks |= np.diff(np.round(log_rates / _SAME_RATE)) != 0
    edges = [0, *clock.edges[1:-1][breaks].tolist(), clock.size]
    return [(start, clock[start:stop]) for start, stop in pairwise(edges)]
