"""Finding synchronisation pulses in a signal."""

from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.attributes import with_history
from xneuro.core.kinds import SECONDS
from xneuro.ops.sync.trace import BATCH_SAMPLES, Floats, Trace, less_moving_mean

PULSE_TIME = "pulse_time"

_OPTIONS = {"comb": ("period", "width"), "threshold": ("threshold",), "zeeg": ("period", "window")}


def find_pulses(
    signal: xr.DataArray | xr.Dataset,
    method: Literal["comb", "threshold", "zeeg"] = "comb",
    *,
    channel: str | None = None,
    period: float | None = None,
    width: float | None = None,
    threshold: float | None = None,
    window: int | None = None,
) -> xr.DataArray:
    """Find the times of the synchronisation pulses in one channel.

    The search is computed at once. A lazy signal is read a piece at a time.

    Parameters
    ----------
    signal
        An array along `time`, or a dataset with a `signal`.
    method
        `"comb"` finds a periodic train of brief pulses, of either sign, amid drift and
        interference, and gives each pulse's centre. It includes a burst that opens the train.
        `"threshold"` gives the first high sample of each rising edge of a clean signal.
        `"zeeg"` lowers a threshold on the detrended signal until two pulses come too close, and
        gives the times that the MATLAB package of that name gives.
    channel
        The channel's name, if `signal` has several.
    period
        Seconds between pulses, to within 2%. `"comb"` finds one of 0.1 to 10 s by itself;
        `"zeeg"` takes 1 s.
    width
        For `"comb"`: about how many seconds a pulse lasts. The default, 0.004, serves up to 0.01.
    threshold
        For `"threshold"`: the level, in the signal's unit. By default, midway between the extremes.
    window
        For `"zeeg"`: the samples in the moving mean. The default is 50; 49 gives what zeeg gives
        on MATLAB before R2016a.

    Returns
    -------
    xarray.DataArray
        The times in seconds, along `event`. They are its `time` coordinate too.
    """
    if method not in _OPTIONS:
        raise ValueError(f"method must be 'comb', 'threshold' or 'zeeg', not {method!r}")
    options = {"period": period, "width": width, "threshold": threshold, "window": window}
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in _OPTIONS[method]:
            raise ValueError(f"{name} is not an option of method {method!r}")
        if not np.isfinite(value) or (name != "threshold" and value <= 0):
            raise ValueError(f"{name} cannot be {value}")

    trace = Trace(_one_channel(signal, channel))
    if trace.clock.size < 2:
        times = np.empty(0)
    elif method == "comb":
        from xneuro.ops.sync.comb import comb_pulses

        times = comb_pulses(trace, period, width or 0.004)
    elif method == "threshold":
        times = _rising_edges(trace, threshold)
    else:
        times = _zeeg_pulses(trace, period or 1.0, int(window or 50))
    kept = {key: signal.attrs[key] for key in ("start_time", "history") if key in signal.attrs}
    attrs = with_history(kept | SECONDS, "find_pulses", method=method, channel=channel, **given)
    coords = {"time": ("event", times.copy(), dict(SECONDS))}
    return xr.DataArray(times, coords, "event", PULSE_TIME, attrs)


def _one_channel(signal: xr.DataArray | xr.Dataset, channel: str | None) -> xr.DataArray:
    if isinstance(signal, xr.Dataset) and "signal" in signal:
        signal = signal["signal"].assign_attrs(signal.attrs)
    if not isinstance(signal, xr.DataArray) or "time" not in signal.dims:
        raise ValueError("this needs an array along `time`, or a dataset with such a `signal`")
    if channel is not None:
        names = np.atleast_1d(signal["channel"]).tolist() if "channel" in signal.coords else []
        if channel not in names:
            raise ValueError(f"there is no channel {channel!r}. The channels are: {names}")
        signal = signal.isel(channel=names.index(channel), missing_dims="ignore")
    if others := [dim for dim, size in signal.sizes.items() if dim != "time" and size != 1]:
        raise ValueError(f"pulses are found in one channel; select one along {others[0]!r}")
    return signal.isel({dim: 0 for dim in signal.dims if dim != "time"})


def _rising_edges(trace: Trace, threshold: float | None) -> Floats:
    size = trace.clock.size
    batches = [(at, min(at + BATCH_SAMPLES, size)) for at in range(0, size - 1, BATCH_SAMPLES - 1)]
    if threshold is None:
        pieces = (trace.read(*batch) for batch in batches)
        extremes = np.array([(np.fmin.reduce(piece), np.fmax.reduce(piece)) for piece in pieces])
        threshold = (np.fmin.reduce(extremes[:, 0]) + np.fmax.reduce(extremes[:, 1])) / 2
    edges = []
    for start, stop in batches:
        values = trace.read(start, stop)
        rises = (values[:-1] < threshold) & (values[1:] >= threshold)
        edges.append(start + 1 + np.flatnonzero(rises))
    # An edge that fell in a gap has no known time.
    return trace.clock.times(np.setdiff1d(np.concatenate(edges), trace.clock.stretches()))


def _zeeg_pulses(trace: Trace, period: float, window: int) -> Floats:
    rate, times = trace.clock.rate, []
    spacing = round(0.98 * period * rate)
    for start, stop in trace.recordings():
        # The method is meant for files of some seconds, so a very long one counts as several.
        for first in range(start, stop, BATCH_SAMPLES):
            values = trace.read(first, min(first + BATCH_SAMPLES, stop))
            centres = _zeeg_centres(less_moving_mean(values, window), spacing)
            nearest = np.floor(centres + 0.5).astype(np.int64)
            times.append(trace.clock.times(first + nearest) + (centres - nearest) / rate)
    return np.concatenate(times)


def _zeeg_centres(detrended: Floats, spacing: int) -> Floats:
    """The middles of the runs above the lowest threshold that keeps them `spacing` apart."""
    top, bottom = np.fmax.reduce(detrended), np.fmin.reduce(detrended)
    kept = np.empty(0)
    for step in range(101):
        above = detrended > top - step * ((top - bottom) / 100)
        changes = np.flatnonzero(np.diff(above, prepend=False, append=False))
        centres = (changes[0::2] + changes[1::2] - 1) / 2
        if np.any(np.diff(centres) < spacing):
            break
        kept = centres
    return kept


def pulses_per_recording(signal: xr.Dataset, times: Floats) -> NDArray[np.intp]:
    """For each pulse, how many there are between the same two pauses."""
    trace = Trace(signal["signal"])
    starts = trace.clock.times([start for start, _ in trace.recordings()])
    owner = np.searchsorted(starts[1:], times, "right")
    return np.bincount(owner, minlength=1)[owner]
