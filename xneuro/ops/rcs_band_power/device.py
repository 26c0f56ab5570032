"""The RC+S's own calculation of band power, and its settings.

The device works in whole numbers, and its rounding matters for weak signals. For each window:

1. Turn millivolts back into the converter's counts.
2. Subtract the mean, taper with a periodic Hann window, and pad with zeros to the FFT size.
3. A bin's amplitude is 4 / size times the magnitude of the transform, rounded down.
4. The power is the sum of the band's squared amplitudes, times 255 / 128, rounded down.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import rcs_fft, roles
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.time.clock import Clock
from xneuro.ops._shared.containers import (
    UnsuitableGroupError,
    warn_about_group,
)
from xneuro.ops._shared.inputs import Timed

_DEVICE_RATES = (250.0, 500.0, 1000.0)
WINDOW_SAMPLES = {64: 62, 256: 250, 1024: 1000}
_COUNTS_PER_AMPLIFIED_MILLIVOLT = 48644.8683623726 / 1200
_FULL_TRIM = 255

# These are the settings with which the result was compared with a device.
_CHECKED_GAIN = 250
_CHECKED = {rcs_fft.SIZE: 256, rcs_fft.WINDOW: 100, rcs_fft.BAND_FORMATION: 8}
_FIRST_CHECKED_BIN = 2
_USUAL_INTERVAL = 0.1


@dataclass(frozen=True)
class Request:
    """The arguments of `rcs_band_power`."""

    low: float
    high: float
    times: NDArray[np.float64] | None
    fft_size: int | None
    window: int | None
    interval: float | None
    gain_trim: float | None


@dataclass(frozen=True)
class DeviceFft:
    """The device's calculation, with all of its settings decided."""

    size: int
    hann_percent: float
    band_formation: int
    first_bin: int
    last_bin: int

    def compute_power(self, counts: NDArray[Any]) -> NDArray[np.float64]:
        """The power of windows whose samples run along the last axis."""
        counts = np.rint(np.where(np.isfinite(counts), counts, np.nan))
        counts -= counts.mean(axis=-1, keepdims=True)
        spectra = np.fft.rfft(counts * self._make_taper(), self.size)
        band = spectra[..., self.first_bin : self.last_bin + 1]
        amplitudes = np.floor(4 * np.abs(band) / self.size)
        factor = 255 / 128 * 2.0 ** (8 - self.band_formation)
        return np.floor(factor * np.sum(amplitudes**2, axis=-1))

    def _make_taper(self) -> NDArray[np.float64]:
        """A periodic Hann window. Below 100%, its two halves have a flat top between them."""
        width = WINDOW_SAMPLES[self.size]
        from_nearer_end = np.minimum(np.arange(width), width - np.arange(width))
        ramp = np.minimum(from_nearer_end / (width * self.hann_percent / 200), 1)
        return (1 - np.cos(np.pi * ramp)) / 2


def find_device_rate(clock: Clock) -> float:
    """The device's nominal rate. After `retime`, the clock's own differs a little from it."""
    for rate in _DEVICE_RATES:
        if math.isclose(clock.rate, rate, rel_tol=0.01):
            return rate
    raise UnsuitableGroupError(
        f"The RC+S samples at 250, 500 or 1000 Hz, but this signal has {clock.rate:g} Hz. "
        "Pass the time domain as it was recorded."
    )


def millivolts_per_unit(array: xr.DataArray) -> xr.Variable:
    """The factor for each channel. It is NaN for all that is not a measured voltage.

    A measurement without a unit is taken to be in millivolts, as the device's files are.
    """
    units = xr.Variable((), array.attrs.get("units", ""))
    if "unit" in array.coords:
        units = _load_coordinate(array, "unit")
    exponents = [voltage_exponent(str(unit) or "mV") for unit in units.values.ravel()]
    factors = 10.0 ** (np.array(exponents, float) + 3)
    is_measured = roles.is_role(array, roles.MEASUREMENT) & (array.dtype.kind in "fiu")
    return xr.Variable(units.dims, factors.reshape(units.shape)).where(is_measured)


def to_counts(samples: Timed, gain_trim: float | None) -> Timed:
    """The voltages of `samples` in the converter's counts, not yet rounded."""
    arrays = {samples.name: samples} if isinstance(samples, xr.DataArray) else dict(samples)
    counts = {}
    for name, array in arrays.items():
        if "time" not in array.dims or "frequency" in array.dims:
            continue
        factors = millivolts_per_unit(array)
        if factors.isnull().all():
            continue
        if factors.isnull().any():
            is_voltage = factors.notnull().values
            array, factors = array.isel(channel=is_voltage), factors[is_voltage]
        factors = factors * _amplification(array, gain_trim) * _COUNTS_PER_AMPLIFIED_MILLIVOLT
        values = array.variable.astype(np.float64) * factors
        counts[name] = array.copy(deep=False, data=values.transpose(*array.dims).data)
    if not counts:
        raise UnsuitableGroupError(
            "rcs_band_power found no voltage along `time`. Pass the time_domain group of a session."
        )
    if isinstance(samples, xr.DataArray):
        return counts[samples.name]
    return xr.Dataset(counts, attrs=samples.attrs)


def _load_coordinate(array: xr.DataArray, name: str) -> xr.Variable:
    """A fact about each channel, without starting a dask job. It is NaN if it is not stated."""
    coordinate = array.coords.variables.get(name, xr.Variable((), np.nan))
    return xr.Variable(coordinate.dims, roles.load_labels(coordinate))


def _amplification(array: xr.DataArray, gain_trim: float | None) -> xr.Variable:
    """The true gain of each channel's amplifier."""
    trim = _load_coordinate(array, "gain_trim")
    if gain_trim is not None:
        trim = xr.Variable((), gain_trim)
    if trim.isnull().any():
        warn_about_group(
            f"The amplifier's calibration is not known, so {_FULL_TRIM} is assumed. The power may "
            "be about 20% too high. Keep DeviceSettings.json with the session, or pass gain_trim=."
        )
    gain = _load_coordinate(array, "amplifier_gain").fillna(_CHECKED_GAIN)
    if (gain != _CHECKED_GAIN).any():
        _warn_unchecked([f"an amplifier gain other than {_CHECKED_GAIN}"])
    return gain * trim.fillna(_FULL_TRIM) / _FULL_TRIM


def decide_settings(samples: xr.Dataset | xr.DataArray, request: Request) -> dict[str, Any]:
    """Each FFT setting: as it was asked for, or else as the session has it."""
    # Stores from the first release have the settings only in `header`.
    sensing = samples.attrs.get("header", {}).get("SensingConfig") or {}
    stated: dict[Any, Any] = rcs_fft.decode_fft_config(sensing.get("fftConfig"))
    stated |= samples.attrs
    if isinstance(samples, xr.Dataset) and "signal" in samples:
        stated |= samples["signal"].attrs

    options: dict[str, tuple[str, float | None]] = {
        rcs_fft.SIZE: ("fft_size", request.fft_size),
        rcs_fft.WINDOW: ("window", request.window),
        rcs_fft.BAND_FORMATION: ("bandFormationConfig", None),
    }
    if request.times is None:
        options[rcs_fft.INTERVAL] = ("interval", request.interval)

    settings: dict[str, Any] = _CHECKED | {rcs_fft.INTERVAL: _USUAL_INTERVAL}
    assumed = []
    for name, (option, given) in options.items():
        if given is not None:
            settings[name] = given
        elif name in stated:
            settings[name] = _first_value(option, stated[name])
        elif name != rcs_fft.BAND_FORMATION:
            assumed.append(f"{option}={settings[name]}")
    if assumed:
        warn_about_group(
            f"The device's FFT settings are not known, so these are assumed: {', '.join(assumed)}. "
            "Keep DeviceSettings.json with the session, or pass these options."
        )
    return settings


def _first_value(option: str, stated: Any) -> Any:
    """A setting's value at the start, with a warning if it changed later."""
    values = np.ravel(stated).tolist()
    if len(values) > 1:
        warn_about_group(
            f"The device's {option} changed during this recording: it was {values}. The first "
            "value is used throughout, so later power may differ from the device's."
        )
    return values[0]


def plan_fft(settings: dict[str, Any], request: Request, rate: float) -> DeviceFft:
    """Find the band's bins, and warn of what was never compared with a device."""
    size = int(settings[rcs_fft.SIZE])
    bin_width = rate / size
    first_bin = max(math.ceil(request.low / bin_width - 1e-6), 0)
    last_bin = min(math.floor(request.high / bin_width + 1e-6), size // 2 - 1)
    if first_bin > last_bin or request.high > rate / 2:
        raise UnsuitableGroupError(
            f"The device cannot measure a band from {request.low:g} to {request.high:g} Hz. "
            f"Choose a band below {rate / 2:g} Hz that holds a multiple of {bin_width:g} Hz."
        )
    unchecked = []
    for name, checked in _CHECKED.items():
        if settings[name] != checked:
            unchecked.append(f"{name}={settings[name]}")
    if first_bin < _FIRST_CHECKED_BIN:
        unchecked.append("a band that holds one of the two lowest bins")
    if unchecked:
        _warn_unchecked(unchecked)
    window, band_formation = settings[rcs_fft.WINDOW], settings[rcs_fft.BAND_FORMATION]
    return DeviceFft(size, window, band_formation, first_bin, last_bin)


def _warn_unchecked(settings: list[str]) -> None:
    warn_about_group(
        f"rcs_band_power was never checked against a device with {', '.join(settings)}. "
        "Compare the result with the session's own power stream before you rely on it."
    )
