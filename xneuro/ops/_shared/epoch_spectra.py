"""Welch's spectrum of each of many epochs. A task takes the epochs that start in one chunk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.ops._shared.lanes import float_type, to_lanes
from xneuro.ops._shared.on_demand import Column, array_on_demand
from xneuro.ops._shared.ranges import Positions, Ranges, enumerate_counts
from xneuro.ops._shared.tasks import Deferred, Parts, edges_of
from xneuro.ops._shared.welch import Welch, in_decibels

_FEWEST_EPOCHS = 16

_MANY_WINDOWS = 20
"""If none of so many windows counts though most samples are numbers, the window is too long."""


@dataclass(frozen=True)
class EpochSpectra:
    """How the spectrum of an epoch is estimated."""

    welch: Welch
    decibels: bool
    padded_size: int | None
    """A shorter epoch is padded with zeros to so many samples. With None it stays short."""
    warns_of_nan: bool = False
    """Whether a task warns if NaN values spoil all its windows. A lazy call cannot know that."""

    def estimate(self, values: da.Array, epochs: Ranges) -> da.Array:
        """The spectra of `values` as `(epoch, frequency, ...)`."""
        frequencies = len(self.welch.bins)
        # With many gaps or a short step, the spectra are larger than the samples they come from.
        most_epochs = max(max(values.chunks[0]) // frequencies, _FEWEST_EPOCHS)
        edges = _block_edges(values, epochs, most_epochs)
        planner = partial(_plan_block, self._spectra, epochs, edges)
        chunks = np.diff(edges).tolist(), [frequencies]
        settings = repr(self), epochs
        dtype = float_type(values.dtype)
        return array_on_demand("spectrogram", values, planner, settings, chunks, dtype)

    def _spectra(self, parts: Parts, starts: Positions, stops: Positions) -> NDArray[Any]:
        """The mean over the complete windows of each epoch, or NaN where it has none."""
        welch = self.welch
        lanes = to_lanes(parts)
        sizes = stops - starts
        if self.padded_size:
            sizes = np.full(len(starts), self.padded_size)
        epoch, window = enumerate_counts(welch.count_windows(sizes))
        begins = starts[epoch] + window * welch.step
        recorded = stops[epoch] - begins if self.padded_size else None

        taper = welch.make_taper()
        spectra = np.empty((len(starts), len(welch.bins), len(lanes)), lanes.dtype)
        for channel, lane in enumerate(lanes):
            if self.padded_size:
                lane = np.pad(lane, (0, self.padded_size))
            power = np.zeros(spectra.shape[:2])
            counted = welch.sum_periodograms(lane, taper, begins, epoch, power, recorded)
            counts = np.bincount(epoch[counted], minlength=len(starts))
            with np.errstate(invalid="ignore"):
                power /= counts[:, None]
            spectra[..., channel] = in_decibels(power) if self.decibels else power
        if self.warns_of_nan and len(begins) >= _MANY_WINDOWS:
            _warn_if_spoiled(welch, lanes, spectra)
        return spectra.reshape(*spectra.shape[:2], *parts[0].shape[1:])


def _warn_if_spoiled(welch: Welch, lanes: NDArray[Any], spectra: NDArray[Any]) -> None:
    if np.isnan(spectra[:, 0]).all() and np.isfinite(lanes).mean() > 0.5:
        warn(
            f"Many spectra are NaN, because every window of {welch.width / welch.rate:g} s in a "
            "long part of the signal holds a NaN. Pass a shorter window_length."
        )


def any_in_epochs(flags: da.Array, epochs: Ranges) -> da.Array:
    """Whether any flag is true in each epoch."""
    edges = _block_edges(flags, epochs, max(len(epochs[0]), 1))
    planner = partial(_plan_block, _any_true, epochs, edges)
    return array_on_demand("epoch_flags", flags, planner, epochs, [np.diff(edges).tolist()], bool)


def _any_true(parts: Parts, starts: Positions, stops: Positions) -> NDArray[np.bool_]:
    flags = np.concatenate(parts)
    return np.stack([flags[low:high].any(axis=0) for low, high in zip(starts, stops, strict=True)])


def _block_edges(values: da.Array, epochs: Ranges, most_epochs: int) -> list[int]:
    """The first epoch of each block of the result, and then the number of epochs."""
    starts, _ = epochs
    first_in_chunk = np.searchsorted(starts, edges_of(values)).tolist()
    edges: list[int] = []
    for first, last in pairwise(first_in_chunk):
        edges += range(first, last, most_epochs)
    return [*edges, len(starts)]


def _plan_block(
    function: Callable[..., Any], epochs: Ranges, edges: list[int], column: Column, block: int
) -> Deferred:
    """Call `function(parts, starts, stops)` on the epochs of one block."""
    own = slice(edges[block], edges[block + 1])
    starts, stops = epochs[0][own], epochs[1][own]
    low, high = int(starts[0]), int(stops[-1])
    parts = column.tasks.parts(column.rows, low, high)
    return column.call((block,), function, parts, starts - low, stops - low)
