"""The pulses that the MATLAB package zeeg finds, to the last digit."""

import numpy as np
import xarray as xr

from xneuro.core.time.masks import true_runs
from xneuro.ops.sync.trace import BATCH_SAMPLES, Floats, Positions, Trace, subtract_moving_mean


def zeeg_pulses(trace: Trace, period: float, window: int) -> Floats:
    """The pulse times of each recording, after a moving mean of `window` samples is removed."""
    rate = trace.clock.rate
    least_spacing = round(0.98 * period * rate)
    times = []
    for start, stop in trace.recordings():
        # The method is meant for files of some seconds, so a very long one counts as several.
        for first in range(start, stop, BATCH_SAMPLES):
            values = trace.read(first, min(first + BATCH_SAMPLES, stop))
            centres = _pulse_centres(subtract_moving_mean(values, window), least_spacing)
            rounded = np.floor(centres + 0.5).astype(np.int64)
            times.append(trace.clock.times(first + rounded) + (centres - rounded) / rate)
    return np.concatenate(times)


def _pulse_centres(detrended: Floats, least_spacing: int) -> Floats:
    """The middles of the runs above the lowest threshold that keeps them far enough apart."""
    top, bottom = np.fmax.reduce(detrended), np.fmin.reduce(detrended)
    kept = np.empty(0)
    for step in range(101):
        threshold = top - step * ((top - bottom) / 100)
        is_above = detrended > threshold
        starts, stops = true_runs(is_above).T
        centres = (starts + stops - 1) / 2
        if np.any(np.diff(centres) < least_spacing):
            break
        kept = centres
    return kept


def pulses_per_recording(signal: xr.DataArray, times: Floats) -> Positions:
    """For each pulse, how many pulses there are between the same two pauses of `signal`."""
    trace = Trace(signal)
    starts = trace.clock.times([start for start, _ in trace.recordings()])
    recording = np.searchsorted(starts[1:], times, "right")
    return np.bincount(recording, minlength=1)[recording]
