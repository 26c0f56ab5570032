"""Power spectra, epoch by epoch."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.kinds import SECONDS
from xneuro.core.model.roles import Role
from xneuro.core.model.row_numbers import drop_stale_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import carry_filled, change_by_role
from xneuro.ops._shared.containers import (
    Container,
    UnsuitableGroupError,
    apply_to_samples,
    is_epoched,
    lag_as_time,
    time_is_lag,
    warn_about_group,
)
from xneuro.ops._shared.epoch_spectra import EpochSpectra, any_in_epochs
from xneuro.ops._shared.inputs import Timed, apply_along_time, checked_number, map_time_variables
from xneuro.ops._shared.lanes import float_type
from xneuro.ops._shared.ranges import Positions, Ranges, enumerate_counts
from xneuro.ops._shared.welch import (
    Welch,
    density_attrs,
    frequency_bins,
    in_decibels,
    label_as_power,
    power_of_angles,
    values_with_a_spectrum,
    window_step,
)

_DANALYZER_BAND = (0.05, 20.0)
_USUAL_WINDOW = 5.0
_FEWEST_POINTS = 256

_SLACK = 1e-6
"""A length that is meant to be a whole number of samples may be a little less in binary."""


def spectrogram(
    obj: Container,
    epoch_length: float = 30.0,
    window_length: float | None = None,
    *,
    step: float | None = None,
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
    step
        The seconds from one epoch to the next, for sliding spectra. `time` is then the centre of
        each epoch, and only whole epochs are used, except that a stretch shorter than an epoch
        gives one spectrum. The result of `epochs` is always treated so, by default with a step of
        `epoch_length`.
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
    Dataset, DataArray or DataTree
        The same kind of object, with the dimensions `time` and `frequency`. `time` is each epoch's
        start, or with `step` its centre. For the result of `epochs` it is `lag`, and is the centre.
        The result is lazy if `obj` has dask arrays. `signal` is renamed `power`, and is in its unit
        squared per Hz. An epoch is `filled` if any of its samples was.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(2560) / 256
    >>> signal = xr.DataArray(np.sin(2 * np.pi * 8 * time), {"time": time})
    >>> xneuro.spectrogram(signal, epoch_length=5).idxmax("frequency").values.tolist()
    [8.0, 8.0]
    >>> xneuro.spectrogram(signal, epoch_length=4, step=2).time.values.tolist()
    [2.0, 4.0, 6.0, 8.0]
    """
    if preset not in (None, "danalyzer"):
        raise ValueError(f"preset must be 'danalyzer' or None, not {preset!r}.")
    if preset and low is None:
        low = _DANALYZER_BAND[0]
    if preset and high is None:
        high = _DANALYZER_BAND[1]
    if decibels is None:
        decibels = bool(preset)
    epoch_length = checked_number("epoch_length", epoch_length)
    if step is not None:
        step = checked_number("step", step)
    if window_length is None:
        window_length = min(_USUAL_WINDOW, epoch_length, _seconds_of_lags(obj))
    if checked_number("window_length", window_length) > epoch_length:
        raise ValueError(
            f"window_length ({window_length} s) is longer than epoch_length ({epoch_length} s). "
            "Pass a shorter window or a longer epoch."
        )

    request = _Request(
        epoch_length, window_length, overlap, low, high, bool(decibels), preset, step
    )
    arguments = asdict(request)
    if step is None:
        del arguments["step"]
    result = apply_to_samples(obj, partial(_spectrogram, request=request), "spectrogram", arguments)
    if isinstance(obj, xr.DataTree):
        return drop_stale_rows(obj, result)
    return result


@dataclass(frozen=True)
class _Request:
    """The arguments of `spectrogram`, with their defaults filled in."""

    epoch_length: float
    window_length: float
    overlap: float
    low: float | None
    high: float | None
    decibels: bool
    preset: str | None
    step: float | None

    def epoch_size(self, rate: float) -> int:
        """The samples in a whole epoch."""
        return math.floor(self.epoch_length * rate + _SLACK)

    def estimator(self, rate: float) -> EpochSpectra:
        """The same settings in samples."""
        width = math.floor(self.window_length * rate + _SLACK)
        step = window_step(width, self.overlap, rate)
        next_power_of_two = 1 << (width - 1).bit_length()
        points = max(next_power_of_two, _FEWEST_POINTS)
        bins = frequency_bins(rate, points, self.low, self.high)
        welch = Welch(rate, width, step, points, bins, "symmetric hamming", not self.preset)
        padded_size = self.epoch_size(rate) if self.preset else None
        return EpochSpectra(welch, self.decibels, padded_size)


class _Epochs(NamedTuple):
    """The first sample of each epoch, the one past its last, and the time that labels it."""

    starts: Positions
    stops: Positions
    times: NDArray[np.float64]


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


def _spectrogram(samples: Timed, request: _Request) -> Timed:
    """`spectrogram` for one dataset or array. With a step the epochs slide, else they abut."""
    values = values_with_a_spectrum(samples, "spectrogram")
    clock = clock_of(samples)
    estimator = request.estimator(clock.rate)
    step = request.step
    if step is None and time_is_lag(samples):
        step = request.epoch_length
    if step is None:
        epochs = _consecutive_epochs(clock, request)
    else:
        epochs = _sliding_epochs(clock, request, step, estimator.welch)
    ranges = epochs.starts, epochs.stops

    coords = {
        "time": xr.Variable("time", epochs.times, samples.coords["time"].attrs or SECONDS),
        "frequency": estimator.welch.frequency_coordinate(),
    }
    change = change_by_role(values, partial(_power, estimator, ranges))
    result = label_as_power(
        map_time_variables(values, change, xr.Coordinates(coords)), request.decibels
    )
    _warn_if_no_window(result, estimator, epochs.stops - epochs.starts)

    any_filled = partial(any_in_epochs, epochs=ranges)
    result = carry_filled(samples, result, partial(apply_along_time, function=any_filled))
    result.attrs["epoch_length"] = request.epoch_length
    if step is not None:
        result = _with_step(result, step)
    return result


def _consecutive_epochs(clock: Clock, request: _Request) -> _Epochs:
    """Epochs that cover each stretch, labelled with their starts. The last may be short."""
    edges = clock.stretches()
    spacing = request.epoch_length * clock.rate
    counts = np.ceil(np.diff(edges) / spacing).astype(np.int64)
    stretch, index = enumerate_counts(counts)
    # Rounding each start, rather than the length, keeps the epochs in step with a hypnogram's.
    starts = edges[stretch] + np.rint(index * spacing).astype(np.int64)
    stops = np.minimum(starts + request.epoch_size(clock.rate), edges[stretch + 1])
    has_samples = starts < stops
    starts, stops = starts[has_samples], stops[has_samples]
    return _Epochs(starts, stops, clock.times(starts))


def _sliding_epochs(clock: Clock, request: _Request, step: float, welch: Welch) -> _Epochs:
    """Whole epochs, labelled with their centres. A short stretch is one epoch by itself."""
    spacing = step * clock.rate
    if spacing < 1 - _SLACK:
        raise UnsuitableGroupError(
            f"step={step:g} is shorter than one sample at {clock.rate:g} Hz. "
            f"Pass a step of at least {1 / clock.rate:g} s."
        )
    edges = clock.stretches()
    sizes = np.diff(edges)
    epoch_size = request.epoch_size(clock.rate)
    room = np.maximum(sizes - epoch_size, 0)
    counts = np.floor((room + 0.5 - _SLACK) / spacing).astype(np.int64) + 1
    if request.step is not None and 0 < sizes.max() < epoch_size:
        warn_about_group(
            f"step has no effect: an epoch lasts {request.epoch_length:g} s, but the longest "
            f"unbroken stretch lasts {sizes.max() / clock.rate:g} s, so each stretch gives one "
            "spectrum. Pass a shorter epoch_length."
        )

    stretch, index = enumerate_counts(np.where(sizes > 0, counts, 0))
    exact_offsets = index * spacing
    offsets = np.rint(exact_offsets).astype(np.int64)
    starts = edges[stretch] + offsets
    stops = np.minimum(starts + epoch_size, edges[stretch + 1])

    # The windows may end before the epoch does. The centre is that of the samples that count.
    windows = welch.count_windows(stops - starts)
    used = np.where(windows > 0, welch.width + (windows - 1) * welch.step, stops - starts)
    # Undoing the rounding of the starts makes the times evenly spaced.
    to_centre = used / 2 + (exact_offsets - offsets)
    centres = clock.times(starts) + to_centre / clock.rate
    return _Epochs(starts, stops, centres.round(9) + 0.0)  # Adding 0 turns -0.0 into 0.0.


def _with_step(result: Timed, step: float) -> Timed:
    """Mark each spectrum with `step`, which also says that its times are centres."""
    if isinstance(result, xr.Dataset):
        for variable in result.data_vars.variables.values():
            if "frequency" in variable.dims:
                variable.attrs = {**variable.attrs, "step": step}
    return result.assign_attrs(step=step)


def _power(
    estimator: EpochSpectra, epochs: Ranges, variable: xr.Variable, role: Role
) -> xr.Variable:
    """The spectrogram of one variable, with its unit."""
    estimator = replace(estimator, warns_of_nan=variable.chunks is not None)

    def estimate(values: da.Array) -> da.Array:
        if role.period is None:
            return estimator.estimate(values, epochs)
        linear = replace(estimator, decibels=False)
        power = power_of_angles(values, partial(linear.estimate, epochs=epochs), role.period)
        if estimator.decibels:
            power = power.map_blocks(in_decibels, dtype=power.dtype)
        return power.astype(float_type(values.dtype))

    spectra = apply_along_time(variable, estimate, ("time", "frequency"))
    spectra.attrs = density_attrs(variable.attrs, estimator.decibels)
    return spectra


def _warn_if_no_window(result: Timed, estimator: EpochSpectra, epoch_sizes: Positions) -> None:
    """Warn if every spectrum is NaN, as far as that is known without computing anything."""
    if not len(epoch_sizes):
        return
    welch = estimator.welch
    window = welch.width / welch.rate
    longest = epoch_sizes.max() / welch.rate
    if longest < window and not estimator.padded_size:
        warn_about_group(
            f"Every spectrum is NaN: a window lasts {window:g} s, but the longest stretch without "
            f"a gap lasts {longest:g} s. Pass a shorter window_length, or use psd, which chooses "
            "a window that fits."
        )
        return
    arrays = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    spectra = [array for array in arrays if "frequency" in array.dims]
    if all(array.chunks is None and array.size and array.isnull().all() for array in spectra):
        warn_about_group(
            f"Every spectrum is NaN, because every window of {window:g} s holds a NaN. Pass a "
            'shorter window_length. If fill_gaps made the NaN, use its method "linear".'
        )
