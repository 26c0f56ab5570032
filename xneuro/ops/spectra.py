"""Power spectra, epoch by epoch."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.fft import rfft

from xneuro.core.clock import Clock
from xneuro.core.index import clock_of
from xneuro.core.kinds import SECONDS
from xneuro.ops.inputs import Timed, along_time, noted, number, physical, rebuilt, require_samples
from xneuro.ops.lanes import (
    BATCH,
    float_type,
    is_numeric,
    require_numbers,
    spans,
    to_lanes,
)
from xneuro.ops.ranges import Positions, numbered
from xneuro.ops.tasks import Parts, Tasks, columns_of, edges_of

_DANALYZER_BAND = (0.05, 20.0)
_LONGEST_WINDOW = 2**26

_Floats = NDArray[np.float64]


def spectrogram(
    obj: Timed,
    epoch_length: float = 30.0,
    window_length: float | None = None,
    *,
    overlap: float = 0.5,
    low: float | None = None,
    high: float | None = None,
    decibels: bool | None = None,
    preset: Literal["danalyzer"] | None = None,
) -> Timed:
    """Estimate the power spectral density of each epoch, by Welch's method.

    Each unbroken stretch is cut into epochs from its first sample. An epoch's spectrum is the mean
    over its windows, each with its mean removed, tapered with a symmetric Hamming window and padded
    to a power of two (at least 256). Only windows that are complete and hold no NaN count, channel
    by channel; an epoch with no such window is NaN.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds. Every numeric data variable along
        time gets a spectrogram; whatever else runs along time is left out.
    epoch_length
        The seconds for each spectrum.
    window_length
        The seconds in each window: 5 by default, or the whole of a shorter epoch.
    overlap
        The share of each window that the next one covers too.
    low, high
        The lowest and highest frequency to keep, in Hz. By default all are kept.
    decibels
        Give `10 * log10` of the density. No power is then minus infinity.
    preset
        `"danalyzer"` gives that program's spectrogram: from 0.05 to 20 Hz and in decibels unless
        asked otherwise, with no mean removed, and with the short last epoch of a stretch padded
        with zeros, which understates its power.

    Returns
    -------
    Dataset or DataArray
        With the dimensions `time` (each epoch's start) and `frequency`, lazy if `obj` has dask
        arrays. `signal` is renamed `power`, and is in its unit squared per Hz.
    """
    require_samples(obj, "spectrogram")
    require_numbers(obj, "spectrogram")
    if preset not in (None, "danalyzer"):
        raise ValueError(f"preset must be 'danalyzer' or None, not {preset!r}")
    if preset:
        low = _DANALYZER_BAND[0] if low is None else low
        high = _DANALYZER_BAND[1] if high is None else high
    decibels = bool(preset) if decibels is None else bool(decibels)
    epoch_length = number("epoch_length", epoch_length)
    window_length = min(5.0, epoch_length) if window_length is None else window_length

    clock = clock_of(obj)
    width, step = _windows(clock.rate, epoch_length, window_length, overlap)
    points = max(256, 1 << (width - 1).bit_length())
    bins = _bins(clock.rate, points, low, high)
    length = max(math.floor(epoch_length * clock.rate + 1e-6), width)
    welch = _Welch(clock.rate, length, width, step, points, bins, decibels, bool(preset))
    starts, stops = _epochs(clock, epoch_length, length)

    def change(variable: xr.Variable) -> xr.Variable | None:
        if not is_numeric(variable):
            return None
        power = along_time(variable, lambda x: welch.map(x, starts, stops), ("time", "frequency"))
        unit = _density_unit(variable.attrs.get("units", ""), decibels)
        power.attrs = power.attrs | ({"units": unit} if unit else {})
        return power

    coords = {
        "time": ("time", clock.times(starts), obj.coords["time"].attrs or SECONDS),
        "frequency": ("frequency", np.array(bins) * clock.rate / points, {"units": "Hz"}),
    }
    result = _as_power(rebuilt(physical(obj), change, xr.Coordinates(coords)), decibels)
    result.attrs.pop("sampling_rate", None)
    result.attrs["epoch_length"] = epoch_length
    settings = {"overlap": overlap, "low": low, "high": high, "decibels": decibels}
    lengths = {"epoch_length": epoch_length, "window_length": window_length}
    return noted(result, "spectrogram", **lengths, **settings, preset=preset)


def _windows(rate: float, epoch: float, window: float, overlap: float) -> tuple[int, int]:
    """The samples in a window, and from each window to the next."""
    if number("window_length", window) > epoch:
        raise ValueError(f"window_length ({window} s) is longer than epoch_length ({epoch} s)")
    if not 0 <= number("overlap", overlap, positive=False) < 1:
        raise ValueError(f"overlap is a share, from 0 to below 1, not {overlap}")
    width = math.floor(window * rate + 1e-6)
    if not 2 <= width <= _LONGEST_WINDOW:
        raise ValueError(
            f"a window of {window} s has {width:,} samples at {rate:g} Hz; "
            f"it needs from 2 to {_LONGEST_WINDOW:,}"
        )
    return width, width - math.floor(width * overlap)


def _bins(rate: float, points: int, low: float | None, high: float | None) -> range:
    frequencies = np.arange(points // 2 + 1) * rate / points
    lowest = 0.0 if low is None else number("low", low, positive=False)
    highest = rate if high is None else number("high", high)
    bins = range(frequencies.searchsorted(lowest), frequencies.searchsorted(highest, "right"))
    if not bins:
        raise ValueError(
            f"no frequency lies between low={low} and high={high}; "
            f"they run from 0 to {rate / 2:g} Hz in steps of {rate / points:g}"
        )
    return bins


def _epochs(clock: Clock, seconds: float, length: int) -> tuple[Positions, Positions]:
    """The first sample of each epoch and the one past its last."""
    edges, spacing = clock.stretches(), seconds * clock.rate
    stretch, index = numbered(np.ceil(np.diff(edges) / spacing).astype(np.int64))
    # Rounding each start, rather than the length, keeps the epochs in step with a hypnogram's.
    starts, ends = edges[stretch] + np.rint(index * spacing).astype(np.int64), edges[stretch + 1]
    return starts[starts < ends], np.minimum(starts + length, ends)[starts < ends]


def _density_unit(unit: str, decibels: bool) -> str:
    density = f"{unit}^2/Hz" if unit.isalpha() else f"({unit})^2/Hz"
    if decibels:
        return f"dB re 1 {density}" if unit else "dB"
    return density if unit else ""


def _as_power(result: Timed, decibels: bool) -> Timed:
    """`result` with the name and the `unit` of a density."""
    if "unit" in result.coords and result.coords["unit"].dtype.kind in "UOT":
        unit = result.coords["unit"].variable
        dtype = np.dtype(f"U{unit.dtype.itemsize // 4 + 16}" if unit.dtype.kind == "U" else object)
        relabel = np.vectorize(lambda one: _density_unit(str(one), decibels), [object])
        units = xr.apply_ufunc(relabel, unit, dask="parallelized", output_dtypes=[object])
        result = result.assign_coords(unit=units.astype(dtype))
    if isinstance(result, xr.DataArray):
        return result.rename("power") if result.name == "signal" else result
    renamed = "signal" in result and "power" not in result
    return result.rename_vars(signal="power") if renamed else result


@dataclass(frozen=True)
class _Welch:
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
        """The spectra of all epochs, in a block for each chunk in which some start."""
        tasks = Tasks("spectrogram", [values], repr(self), starts, stops)
        # A spectrum can be longer than the samples it comes from, if gaps are many.
        most = max(max(values.chunks[0]) // len(self.bins), 16)
        chunks = pairwise(np.searchsorted(starts, edges_of(values)).tolist())
        edges = [*(at for first, last in chunks for at in range(first, last, most)), len(starts)]
        columns, blocks = columns_of(values), []
        for first, last in pairwise(edges):
            low, high = int(starts[first]), int(stops[last - 1])
            epochs = starts[first:last] - low, stops[first:last] - low
            for rows in columns:
                blocks.append(tasks.call(_spectra, self, tasks.parts(rows, low, high), *epochs))
        sizes = np.diff(edges).tolist(), [len(self.bins)], *values.chunks[1:]
        return tasks.array("spectrogram", blocks, sizes, float_type(values.dtype))

    def periodograms(self, windows: _Floats, taper: _Floats) -> _Floats:
        """The one-sided density of each row. `windows` is overwritten."""
        if not self.as_danalyzer:
            windows -= windows.mean(axis=-1, keepdims=True)
        windows *= taper
        spectra = rfft(windows, self.points)[..., self.bins.start : self.bins.stop]
        sides = np.where(np.arange(self.bins.start, self.bins.stop) % (self.points // 2), 2, 1)
        return (spectra.real**2 + spectra.imag**2) * (sides / (self.rate * np.sum(taper**2)))


def _spectra(welch: _Welch, parts: Parts, starts: Positions, stops: Positions) -> NDArray[Any]:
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
        with np.errstate(divide="ignore", invalid="ignore"):
            total /= count[:, None]
            out[..., at] = 10 * np.log10(total) if welch.decibels else total
    return out.reshape(*out.shape[:2], *parts[0].shape[1:])
