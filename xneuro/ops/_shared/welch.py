"""Welch's estimate of a spectrum: the mean of the periodograms of overlapping windows.

A window counts only if it lies within one stretch and holds no NaN. `psd` and `spectrogram` differ
in which windows they average. This module has the windows, and the form of the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.signal import get_window

from xneuro.core.model.roles import ROLE, without_marks
from xneuro.ops._shared.by_role import only_quantities, unit_vectors, without_filled
from xneuro.ops._shared.containers import UnsuitableGroupError
from xneuro.ops._shared.inputs import Timed, checked_number, to_physical
from xneuro.ops._shared.lanes import BATCH, require_numbers, sliding_windows
from xneuro.ops._shared.ranges import Positions

_LONGEST_WINDOW = 2**26

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Welch:
    """The windows of an estimate. Lengths are in samples."""

    rate: float
    width: int
    step: int
    """From the start of one window to the start of the next."""
    points: int
    """The length of the Fourier transform. A shorter window is padded with zeros."""
    bins: range
    """The frequencies to keep, as positions in the Fourier transform."""
    taper: Literal["hann", "symmetric hamming"]
    removes_mean: bool = True

    def frequency_coordinate(self) -> xr.Variable:
        """The frequencies of the result."""
        frequencies = np.array(self.bins) * self.rate / self.points
        return xr.Variable("frequency", frequencies, {"units": "Hz"})

    def count_windows(self, sizes: Positions) -> Positions:
        """How many complete windows fit into ranges of these sizes."""
        return np.maximum((sizes - self.width) // self.step + 1, 0)

    def make_taper(self) -> _Floats:
        """The weight of each sample of a window."""
        if self.taper == "hann":
            return get_window("hann", self.width)
        return np.hamming(self.width)

    def sum_periodograms(
        self,
        lane: NDArray[Any],
        taper: _Floats,
        begins: Positions,
        groups: Positions,
        totals: _Floats,
        recorded: Positions | None = None,
    ) -> NDArray[np.bool_]:
        """Add the one-sided density of each window of one channel to `totals[group]`.

        The windows start at `begins`, and their `groups` increase. With `recorded`, only so many
        samples of each window are used, and the rest is zero. Returns whether each window counted.
        """
        counted = np.empty(len(begins), bool)
        batch_size = max(BATCH // 4 // self.points, 1)
        for first in range(0, len(begins), batch_size):
            batch = slice(first, first + batch_size)
            windows = sliding_windows(lane[None], self.width)[0, begins[batch]].astype(float)
            if recorded is not None:
                windows[np.arange(self.width) >= recorded[batch, None]] = 0
            counted[batch] = np.isfinite(windows).all(axis=1)
            windows[~counted[batch]] = 0

            present, group_starts = np.unique(groups[batch], return_index=True)
            squares = np.add.reduceat(self._squared_spectra(windows, taper), group_starts)
            totals[present] += squares * self._density_factors(taper)
        return counted

    def _squared_spectra(self, windows: _Floats, taper: _Floats) -> _Floats:
        """The squared magnitude of each row's Fourier transform. `windows` is overwritten."""
        if self.removes_mean:
            windows -= windows.mean(axis=-1, keepdims=True)
        windows *= taper
        spectra = rfft(windows, self.points)[..., self.bins.start : self.bins.stop]
        return spectra.real**2 + spectra.imag**2

    def _density_factors(self, taper: _Floats) -> _Floats:
        """What turns squared magnitudes into a one-sided density."""
        bins = np.arange(self.bins.start, self.bins.stop)
        has_negative_twin = (bins > 0) & (2 * bins < self.points)
        return np.where(has_negative_twin, 2, 1) / (self.rate * np.sum(taper**2))


def window_step(width: int, overlap: float, rate: float) -> int:
    """The samples from one window to the next. Refuses a width or an overlap that cannot work."""
    if not 0 <= checked_number("overlap", overlap, positive=False) < 1:
        raise ValueError(f"overlap is a fraction, from 0 to below 1, not {overlap}.")
    if not 2 <= width <= _LONGEST_WINDOW:
        raise UnsuitableGroupError(
            f"The window has {width:,} samples at {rate:g} Hz, but it needs from 2 to "
            f"{_LONGEST_WINDOW:,}. Pass another window_length, in seconds."
        )
    return width - math.floor(width * overlap)


def frequency_bins(rate: float, points: int, low: float | None, high: float | None) -> range:
    """The frequencies from `low` to `high`, as positions in a Fourier transform of `points`."""
    frequencies = np.arange(points // 2 + 1) * rate / points
    first, stop = 0, len(frequencies)
    if low is not None:
        first = int(frequencies.searchsorted(checked_number("low", low, positive=False)))
    if high is not None:
        stop = int(frequencies.searchsorted(checked_number("high", high), "right"))
    if first >= stop:
        raise UnsuitableGroupError(
            f"The spectrum runs from 0 to {rate / 2:g} Hz in steps of {rate / points:g} Hz, so no "
            f"frequency lies between low={low} and high={high}. Pass a wider band."
        )
    return range(first, stop)


def values_with_a_spectrum(samples: Timed, operation: str) -> Timed:
    """The measurements and angles of `samples`, in physical values."""
    require_numbers(samples, operation)
    if "frequency" in samples.dims:
        raise UnsuitableGroupError(
            f"{operation} adds the dimension 'frequency', and this data has one already. "
            "Pass a signal, or rename that dimension."
        )
    return to_physical(only_quantities(without_filled(samples), operation))


def power_of_angles(
    angles: da.Array, estimate: Callable[[da.Array], da.Array], period: float
) -> da.Array:
    """The power of the unit vectors. For small movements it equals the unwrapped angle's power."""
    cosine, sine = unit_vectors(angles, period)
    units_per_radian = period / math.tau
    return (estimate(cosine) + estimate(sine)) * units_per_radian**2


def in_decibels(power: NDArray[Any]) -> NDArray[Any]:
    """`10 * log10(power)`. Where the power is zero, the result is -inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


def density_attrs(attrs: dict[Any, Any], decibels: bool) -> dict[Any, Any]:
    """The attributes for the spectrum of a variable that has `attrs`."""
    result = without_marks(attrs)
    unit = _density_unit(attrs.get("units", ""), decibels)
    if unit:
        result["units"] = unit
    return result


def label_as_power(result: Timed, decibels: bool) -> Timed:
    """`result` with the name and the `unit` of a density, and without the marks of a signal."""
    result = result.drop_vars(ROLE, errors="ignore")
    result.attrs.pop("sampling_rate", None)
    if "unit" in result.coords and result.coords["unit"].dtype.kind in "UOT":
        result = result.assign_coords(unit=_density_units(result.coords["unit"].variable, decibels))
    if isinstance(result, xr.DataArray):
        return result.rename("power") if result.name == "signal" else result
    if "signal" in result and "power" not in result:
        return result.rename_vars(signal="power")
    return result


def _density_units(units: xr.Variable, decibels: bool) -> xr.Variable:
    """`_density_unit` for each channel. The labels may be a dask array."""
    dtype = np.dtype(object)
    if units.dtype.kind == "U":
        characters = units.dtype.itemsize // 4
        dtype = np.dtype(f"U{characters + len('dB re 1 ()^2/Hz') + 1}")
    relabel = np.vectorize(lambda unit: _density_unit(str(unit), decibels), [object])
    relabelled = xr.apply_ufunc(relabel, units, dask="parallelized", output_dtypes=[object])
    return relabelled.astype(dtype)


def _density_unit(unit: str, decibels: bool) -> str:
    if not unit:
        return "dB" if decibels else ""
    if not unit.isalpha():
        unit = f"({unit})"
    if decibels:
        return f"dB re 1 {unit}^2/Hz"
    return f"{unit}^2/Hz"
