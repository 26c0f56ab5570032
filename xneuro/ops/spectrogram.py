"""Power spectra, epoch by epoch."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from xneuro.core.model.kinds import SECONDS
from xneuro.core.model.roles import ROLE, Role, without_marks
from xneuro.core.model.row_numbers import drop_stale_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import (
    carry_filled,
    change_by_role,
    only_quantities,
    unit_vectors,
    without_filled,
)
from xneuro.ops._shared.containers import (
    Container,
    UnsuitableGroupError,
    apply_to_samples,
    is_epoched,
    lag_as_time,
    warn_about_group,
)
from xneuro.ops._shared.inputs import Timed, along_time, number, physical, rebuilt
from xneuro.ops._shared.lanes import float_type, require_numbers
from xneuro.ops._shared.ranges import Positions, Ranges, numbered
from xneuro.ops._shared.welch import Welch, any_in_epochs, in_decibels

_DANALYZER_BAND = (0.05, 20.0)
_USUAL_WINDOW = 5.0
_LONGEST_WINDOW = 2**26


def spectrogram(
    obj: Container,
    epoch_length: float = 30.0,
    window_length: float | None = None,
    *,
    overlap: float = 0.5,
    low: float | None = None,
    high: float | None = None,
    decibels: bool | None = None,
    preset: Literal["danalyzer"] | None = None,
) -> Container:
    """Estimate the power spectral density of each epoch, by Welch's method.

    Each unbroken stretch is cut into epochs from its first sample. An epoch's spectrum is the mean
    over its windows, each with its mean removed, tapered with a symmetric Hamming window and padded
    to a power of two (at least 256). Only windows that are complete and hold no NaN count, channel
    by channel; an epoch with no such window is NaN. If no epoch has one, there is a warning.

    Codes, such as a trigger channel, are left out. The spectrum of an angle is taken on the circle,
    so that a wrap from 360 to 0 degrees adds no power.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree each signal gets a spectrogram, and the other groups pass through.
    epoch_length
        The seconds for each spectrum.
    window_length
        The seconds in each window: 5 by default, or the whole of a shorter epoch. For the result
        of `epochs`, the default is no longer than its lags.
    overlap
        The fraction of each window that the next one covers too.
    low, high
        The lowest and highest frequency to keep, in Hz. By default all are kept.
    decibels
        Give `10 * log10` of the density. Where the power is zero, the result is -inf.
    preset
        `"danalyzer"` gives that program's spectrogram: from 0.05 to 20 Hz and in decibels unless
        asked otherwise, with no mean removed, and with the short last epoch of a stretch padded
        with zeros, which understates its power.

    Returns
    -------
    The same kind of object, with the dimensions `time` (each epoch's start; `lag` for the result of
    `epochs`) and `frequency`. It is lazy if `obj` has dask arrays. `signal` is renamed `power`, and
    is in its unit squared per Hz. An epoch is `filled` if any of its samples was.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(2560) / 256
    >>> signal = xr.DataArray(np.sin(2 * np.pi * 8 * time), {"time": time})
    >>> xneuro.spectrogram(signal, epoch_length=5).idxmax("frequency").values.tolist()
    [8.0, 8.0]
    """
    if preset not in (None, "danalyzer"):
        raise ValueError(f"preset must be 'danalyzer' or None, not {preset!r}")
    if preset and low is None:
        low = _DANALYZER_BAND[0]
    if preset and high is None:
        high = _DANALYZER_BAND[1]
    if decibels is None:
        decibels = bool(preset)
    epoch_length = number("epoch_length", epoch_length)
    if window_length is None:
        window_length = min(_USUAL_WINDOW, epoch_length, _seconds_of_lags(obj))

    settings = _Settings(epoch_length, window_length, overlap, low, high, bool(decibels), preset)
    change = partial(_spectrogram, settings=settings)
    result = apply_to_samples(obj, change, "spectrogram", vars(settings))
    if isinstance(obj, xr.DataTree):
        return drop_stale_rows(obj, result)
    return result


@dataclass(frozen=True)
class _Settings:
    """The arguments of `spectrogram`, with their defaults filled in."""

    epoch_length: float
    window_length: float
    overlap: float
    low: float | None
    high: float | None
    decibels: bool
    preset: str | None

    def at_rate(self, rate: float) -> Welch:
        """The same settings in samples."""
        width, step = _windows(rate, self.epoch_length, self.window_length, self.overlap)
        points = max(256, 1 << (width - 1).bit_length())
        bins = _bins(rate, points, self.low, self.high)
        length = max(math.floor(self.epoch_length * rate + 1e-6), width)
        return Welch(rate, length, width, step, points, bins, self.decibels, bool(self.preset))


def _seconds_of_lags(obj: object) -> float:
    """How long the windows that `epochs` cut are. For other data there is no such limit."""
    groups = [obj]
    if isinstance(obj, xr.DataTree):
        groups = [node.to_dataset() for node in obj.subtree]
    seconds = math.inf
    for group in groups:
        if isinstance(group, xr.Dataset | xr.DataArray) and is_epoched(group):
            clock = clock_of(lag_as_time(group))
            seconds = min(seconds, clock.size / clock.rate)
    return seconds


def _spectrogram(samples: Timed, settings: _Settings) -> Timed:
    require_numbers(samples, "spectrogram")
    if "frequency" in samples.dims:
        raise UnsuitableGroupError(
            "spectrogram adds the dimension 'frequency'. Rename the one that is there."
        )
    clock = clock_of(samples)
    welch = settings.at_rate(clock.rate)
    starts, stops = _epochs(clock, settings.epoch_length, welch.length)

    frequencies = np.array(welch.bins) * clock.rate / welch.points
    coords = {
        "time": ("time", clock.times(starts), samples.coords["time"].attrs or SECONDS),
        "frequency": ("frequency", frequencies, {"units": "Hz"}),
    }
    values = physical(only_quantities(without_filled(samples), "spectrogram"))
    change = change_by_role(values, partial(_power, welch, (starts, stops)))
    result = rebuilt(values, change, xr.Coordinates(coords))
    result = _as_power(result.drop_vars(ROLE, errors="ignore"), settings.decibels)
    _warn_if_no_window(result, welch, stops - starts)

    any_filled = partial(any_in_epochs, starts=starts, stops=stops)
    result = carry_filled(samples, result, partial(along_time, function=any_filled))
    result.attrs.pop("sampling_rate", None)
    result.attrs["epoch_length"] = settings.epoch_length
    return result


def _power(welch: Welch, epochs: Ranges, variable: xr.Variable, role: Role) -> xr.Variable:
    """The spectrogram of one variable, with its unit."""

    def spectra(values: da.Array) -> da.Array:
        if role.period is None:
            return welch.map(values, *epochs)
        return _power_of_angles(welch, epochs, values, role.period)

    power = along_time(variable, spectra, ("time", "frequency"))
    power.attrs = without_marks(variable.attrs)
    if unit := _density_unit(variable.attrs.get("units", ""), welch.decibels):
        power.attrs["units"] = unit
    return power


def _power_of_angles(welch: Welch, epochs: Ranges, angles: da.Array, period: float) -> da.Array:
    """The power of the unit vectors. For small movements it equals the unwrapped angle's power."""
    linear = replace(welch, decibels=False)
    cosine, sine = unit_vectors(angles, period)
    power = (linear.map(cosine, *epochs) + linear.map(sine, *epochs)) * (period / math.tau) ** 2
    if welch.decibels:
        power = power.map_blocks(in_decibels, dtype=power.dtype)
    return power.astype(float_type(angles.dtype))


def _warn_if_no_window(result: Timed, welch: Welch, epoch_sizes: Positions) -> None:
    """Warn if every spectrum is NaN, as far as that is known without computing anything."""
    if not len(epoch_sizes):
        return
    window, longest = welch.width / welch.rate, epoch_sizes.max() / welch.rate
    if longest < window and not welch.as_danalyzer:
        warn_about_group(
            f"Every spectrum is NaN: a window lasts {window:g} s, but the longest stretch without "
            f"a gap lasts {longest:g} s. Pass a shorter window_length, or close short gaps first "
            'with fill_gaps(obj, "linear", max_gap=...).'
        )
        return
    arrays = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    spectra = [array for array in arrays if "frequency" in array.dims]
    if all(array.chunks is None and array.size and array.isnull().all() for array in spectra):
        warn_about_group(
            f"Every spectrum is NaN, because every window of {window:g} s holds a NaN. Pass a "
            'shorter window_length. If fill_gaps made the NaN, use its method "linear".'
        )


def _windows(rate: float, epoch: float, window: float, overlap: float) -> tuple[int, int]:
    """The samples in a window, and from each window to the next."""
    if number("window_length", window) > epoch:
        raise ValueError(f"window_length ({window} s) is longer than epoch_length ({epoch} s)")
    if not 0 <= number("overlap", overlap, positive=False) < 1:
        raise ValueError(f"overlap is a fraction, from 0 to below 1, not {overlap}")
    width = math.floor(window * rate + 1e-6)
    if not 2 <= width <= _LONGEST_WINDOW:
        raise UnsuitableGroupError(
            f"a window of {window} s has {width:,} samples at {rate:g} Hz; "
            f"it needs from 2 to {_LONGEST_WINDOW:,}"
        )
    return width, width - math.floor(width * overlap)


def _bins(rate: float, points: int, low: float | None, high: float | None) -> range:
    """The frequencies to keep, as positions in the Fourier transform."""
    frequencies = np.arange(points // 2 + 1) * rate / points
    lowest = 0.0 if low is None else number("low", low, positive=False)
    highest = rate if high is None else number("high", high)
    bins = range(frequencies.searchsorted(lowest), frequencies.searchsorted(highest, "right"))
    if not bins:
        raise UnsuitableGroupError(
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
