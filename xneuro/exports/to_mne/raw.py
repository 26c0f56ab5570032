"""A continuous signal as MNE's `Raw`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.stored_numbers import has_gain
from xneuro.core.time.index import clock_of
from xneuro.exports.optional import library
from xneuro.exports.to_mne.annotations import annotate_events, annotate_runs, select_own_trial
from xneuro.exports.to_mne.channels import Channels, make_info
from xneuro.ops._shared.by_role import FILLED
from xneuro.ops._shared.inputs import time_first, to_physical
from xneuro.ops.fill_gaps import fill_gaps

_MOST_PADDING = 2**27
"""How many values may be made up for gaps, if they also outnumber the recorded ones tenfold."""

_SEARCH_SAMPLES = 2**18


def make_raw(
    signal: xr.DataArray, channels: Channels, events: pd.DataFrame, *, preload: bool
) -> Any:
    """A `Raw` of a signal along `time` and `channel`, annotated with a table of events."""
    from xneuro.exports.to_mne.compat import RawXneuro

    if preload:
        _require_short_gaps(signal)
    filled = _fill_with_zeros(signal)
    clock = clock_of(filled)
    info = make_info(signal, channels, clock.rate, float(clock.times(0)))
    annotations = annotate_events(select_own_trial(events, signal), clock, channels.names)
    if FILLED in filled.coords:
        annotations += annotate_runs(filled[FILLED].to_numpy(), "BAD_ACQ_SKIP", clock.rate)

    read_block = _BlockReader(filled.variable, channels)
    if preload:
        values = read_block(np.arange(len(channels.names)), 0, clock.size)
        raw = library("mne").io.RawArray(values, info, verbose="error")
        has_nan = np.asarray(np.isnan(values).any(axis=0))
        annotations += annotate_runs(has_nan, "BAD_NAN", clock.rate)
    else:
        raw = RawXneuro(info, clock.size, read_block)
    return raw.set_annotations(annotations)


@dataclass(frozen=True)
class _BlockReader:
    """Reads a block of a signal without gaps. It is a class so that a `Raw` can be pickled."""

    samples: xr.Variable
    channels: Channels

    def __call__(self, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[np.float64]:
        values = self._read(rows, start, stop)
        for row, codes in zip(rows, values, strict=True):
            # MNE would take the edges of NaN in a trigger channel for events.
            if self.channels.types[row] == "stim" and np.isnan(codes).any():
                codes[:] = pd.Series(codes).ffill().fillna(self._find_last_code(row, start))
        return values

    def _find_last_code(self, row: np.intp, stop: int) -> float:
        """The last code of a trigger channel before sample `stop` that is not NaN, or else 0."""
        while stop > 0:
            start = max(stop - _SEARCH_SAMPLES, 0)
            codes = self._read(np.array([row]), start, stop)[0]
            known = codes[~np.isnan(codes)]
            if len(known):
                return float(known[-1])
            stop = start
        return 0.0

    def _read(self, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[np.float64]:
        block = self.samples.isel(time=slice(start, stop))
        if not np.array_equal(rows, np.arange(len(self.channels.names))):
            block = block.isel(channel=rows)
        values = block.compute().transpose("channel", "time").to_numpy()
        return self.channels.convert(values, rows)


def _require_short_gaps(signal: xr.DataArray) -> None:
    """Refuse gaps whose zeros would take far more memory than the samples."""
    padding = int(clock_of(signal).gaps().missing.sum()) * signal.sizes["channel"]
    if padding > max(_MOST_PADDING, 10 * signal.size):
        raise ValueError(
            f"MNE cannot hold gaps, and filling these would take {padding * 8 / 1000000000.0:,.1f} "
            "GB of zeros. Convert a part at a time, with sel(time=slice(a, b))."
        )


def _fill_with_zeros(signal: xr.DataArray) -> xr.DataArray:
    """The physical values on an unbroken clock. No sample is read."""
    clock = clock_of(signal)
    is_unbroken = len(clock.runs) == 1
    if is_unbroken and not has_gain(signal):
        # Without dask, MNE's many small reads are much faster.
        return to_physical(signal)
    signal = signal.transpose("time", "channel")
    lazy = to_physical(signal.copy(deep=False, data=time_first(signal.variable)))
    unneeded = [name for name in lazy.coords if name not in (*lazy.dims, FILLED)]
    return fill_gaps(lazy.drop_vars(unneeded), "zero")
