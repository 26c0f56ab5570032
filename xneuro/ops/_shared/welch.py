"""Welch's estimate of the spectrum of many epochs, block by block."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft

from xneuro.ops._shared.lanes import BATCH, float_type, spans, to_lanes
from xneuro.ops._shared.ranges import Positions, Ranges, numbered
from xneuro.ops._shared.tasks import Later, Parts, Tasks, columns_of, edges_of

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Welch:
    """The settings of the estimate. Lengths are in samples."""

    rate: float
    length: int
    width: int
    step: int
    points: int
    bins: range
    decibels: bool
    as_danalyzer: bool

    def map(self, values: da.Array, starts: Positions, stops: Positions) -> da.Array:
        """The spectra of the epochs from `starts` to `stops`: `(epoch, frequency, ...)`."""
        tasks = Tasks("spectrogram", [values], repr(self), starts, stops)
        # A spectrum can be longer than the samples it comes from, if gaps are many.
        most = max(max(values.chunks[0]) // len(self.bins), 16)
        sizes, blocks = _map_epochs(tasks, values, (starts, stops), most, _spectra, self)
        chunks = sizes, [len(self.bins)], *values.chunks[1:]
        return tasks.array("spectrogram", blocks, chunks, float_type(values.dtype))

    def periodograms(self, windows: _Floats, taper: _Floats) -> _Floats:
        """The one-sided density of each row. `windows` is overwritten."""
        if not self.as_danalyzer:
            windows -= windows.mean(axis=-1, keepdims=True)
        windows *= taper
        spectra = rfft(windows, self.points)[..., self.bins.start : self.bins.stop]
        sides = np.where(np.arange(self.bins.start, self.bins.stop) % (self.points // 2), 2, 1)
        return (spectra.real**2 + spectra.imag**2) * (sides / (self.rate * np.sum(taper**2)))


def _spectra(welch: Welch, parts: Parts, starts: Positions, stops: Positions) -> NDArray[Any]:
    """The mean over the complete windows of each epoch, or NaN where it has none."""
    lanes = to_lanes(parts)
    sizes = np.full(len(starts), welch.length) if welch.as_danalyzer else stops - starts
    epoch, index = numbered(np.maximum((sizes - welch.width) // welch.step + 1, 0))
    begins = starts[epoch] + index * welch.step
    recorded = stops[epoch] - begins
    out = np.empty((len(starts), len(welch.bins), len(lanes)), lanes.dtype)
    batch, taper = max(BATCH // 4 // welch.points, 1), np.hamming(welch.width)
    for at, lane in enumerate(lanes):
        padded = np.r_[lane, np.zeros(welch.length * welch.as_danalyzer, lane.dtype)][None]
        total, count = np.zeros(out.shape[:2]), np.zeros(len(starts))
        for some in (slice(low, low + batch) for low in range(0, len(begins), batch)):
            windows = spans(padded, welch.width)[0, begins[some]].astype(float)
            if welch.as_danalyzer:
                windows[np.arange(welch.width) >= recorded[some, None]] = 0
            finite = np.isfinite(windows).all(axis=1)
            windows[~finite] = 0
            owners, heads = np.unique(epoch[some], return_index=True)
            total[owners] += np.add.reduceat(welch.periodograms(windows, taper), heads)
            count[owners] += np.add.reduceat(finite, heads, dtype=float)
        with np.errstate(invalid="ignore"):
            total /= count[:, None]
        out[..., at] = in_decibels(total) if welch.decibels else total
    return out.reshape(*out.shape[:2], *parts[0].shape[1:])


def in_decibels(power: NDArray[Any]) -> NDArray[Any]:
    """`10 * log10(power)`. Where the power is zero, the result is -inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


def any_in_epochs(flags: da.Array, starts: Positions, stops: Positions) -> da.Array:
    """Whether any flag is true in each epoch."""
    tasks = Tasks("epoch_flags", [flags], starts, stops)
    sizes, blocks = _map_epochs(tasks, flags, (starts, stops), max(len(starts), 1), _any_true)
    return tasks.array("epoch_flags", blocks, (sizes, *flags.chunks[1:]), bool)


def _any_true(parts: Parts, starts: Positions, stops: Positions) -> NDArray[np.bool_]:
    flags = np.concatenate(parts)
    return np.stack([flags[low:high].any(axis=0) for low, high in zip(starts, stops, strict=True)])


def _map_epochs(
    tasks: Tasks,
    values: da.Array,
    epochs: Ranges,
    most: int,
    function: Callable[..., Any],
    *settings: Any,
) -> tuple[list[int], list[Later]]:
    """Call `function(*settings, parts, starts, stops)` on up to `most` epochs of one chunk.

    Returns the number of epochs in each block, and the blocks.
    """
    starts, stops = epochs
    chunks = pairwise(np.searchsorted(starts, edges_of(values)).tolist())
    edges = [*(at for first, last in chunks for at in range(first, last, most)), len(starts)]
    columns, blocks = columns_of(values), []
    for first, last in pairwise(edges):
        low, high = int(starts[first]), int(stops[last - 1])
        own = starts[first:last] - low, stops[first:last] - low
        for rows in columns:
            blocks.append(tasks.call(function, *settings, tasks.parts(rows, low, high), *own))
    return np.diff(edges).tolist(), blocks
