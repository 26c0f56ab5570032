"""Firing rate by place, by head direction, or by any other variable of a track."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from xneuro.core.errors import warn
from xneuro.core.model.attributes import with_history
from xneuro.core.time.index import clock_of
from xneuro.core.time.time_zero import time_zero_attrs
from xneuro.ops._shared.inputs import checked_number
from xneuro.ops._shared.spike_trains import read_spike_trains
from xneuro.ops.rate_map.bins import Bins, default_sizes, make_bins
from xneuro.ops.rate_map.frames import find_spikes, find_track, frames_of_spikes, recorded_frames

_MOST_VALUES = 2**27


def rate_map(
    trial: xr.DataTree | xr.Dataset | xr.DataArray,
    spikes: str | xr.DataTree | xr.Dataset | xr.DataArray | None = None,
    *,
    over: str = "xy",
    bin_size: float | None = None,
    smoothing: float | None = None,
    min_speed: float = 0.0,
    extent: Sequence[float] | None = None,
) -> xr.Dataset:
    """Give each cluster's firing rate in each bin of place or of head direction.

    Spikes and seconds are counted in each bin, smoothed apart, and then divided. A bin that was
    never visited is NaN. Each spike counts in the frame that its `position_index` names. Without
    one, or if it no longer fits the track, the frame is found from the spike's time.

    Only frames in which the spikes were being recorded count, so the rates are right after `crop`
    and `discard`. Frames without a position are left out with their spikes.

    Parameters
    ----------
    trial
        A tree with a `position` group, as `load_trial` gives, or that group by itself. Tracking
        that has only `led_xy` goes through `process_position` first. An array along `time` is
        itself the variable to map.
    spikes
        The name of a group of spikes in `trial`, or the spikes themselves. It can be left out if
        the trial has only one such group.
    over
        The variable of the track to map. `"direction"` gives tuning to head direction. An angle is
        binned and smoothed on the circle.
    bin_size
        The side of a bin, in the variable's unit. The default is 2.5 cm or 6 degrees.
    smoothing
        The standard deviation of a Gaussian, in the variable's unit. The default is 5 cm or 12
        degrees, and two bins for other units. 0 turns smoothing off.
    min_speed
        Leave out the frames in which `speed` is below this, in cm/s, with their spikes.
    extent
        `(x_min, x_max, y_min, y_max)`, or `(min, max)` for a single variable. The bins start at
        the minimum, and frames outside are left out. By default the bins lie at multiples of
        `bin_size` and cover the whole track. Give it to compare trials bin by bin.

    Returns
    -------
    Dataset
        `rate(cluster, y, x)` in Hz, and before smoothing `spike_count(cluster, y, x)` and
        `dwell(y, x)` in seconds. The coordinates are the centres of the bins. For a single
        variable, its name takes the place of `y, x`. The result is computed at once.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> trial = xneuro.load_trial(xneuro.synthetic.axona_trial(tempfile.mkdtemp(), seconds=20))
    >>> xneuro.rate_map(trial, "tetrode_1", min_speed=2.5).rate.dims
    ('cluster', 'y', 'x')
    >>> xneuro.rate_map(trial, "tetrode_1", over="direction").sizes["direction"]
    60
    """
    track, over = find_track(trial, over)
    spike_group, spikes_name = find_spikes(trial, spikes)
    _warn_if_clocks_differ(track, spike_group)
    bin_size, smoothing = _choose_sizes(track, over, bin_size, smoothing)
    min_speed = _not_negative("min_speed", min_speed)

    bins, frame_bins = make_bins(track[over], bin_size, extent)
    is_used = (frame_bins >= 0) & _is_fast_enough(track, min_speed)
    is_used &= recorded_frames(track, spike_group)
    trains = read_spike_trains(spike_group)
    frames = frames_of_spikes(track, spike_group, trains.times)
    _warn_if_empty(is_used, frames)
    if max(len(trains.clusters), 1) * bins.count > _MOST_VALUES:
        raise ValueError(
            f"bin_size={bin_size:g} gives {bins.count:,} bins for each cluster, which is too many. "
            "Pass a larger bin_size or a smaller extent."
        )

    frame_counts = np.bincount(frame_bins[is_used], minlength=bins.count)
    dwell = frame_counts.reshape(bins.shape) / clock_of(track).rate
    used_bins = np.where(is_used, frame_bins, -1)
    # A spike without a frame has the row -1, which is the entry that is appended here.
    spike_bins = np.append(used_bins, -1)[frames]
    cells = trains.owners * bins.count + spike_bins
    counts = np.bincount(cells[spike_bins >= 0], minlength=len(trains.clusters) * bins.count)
    counts = counts.reshape(len(trains.clusters), *bins.shape)

    rate = _compute_rates(counts, dwell, bins, smoothing)

    dims = tuple(bins.coords)
    variables = {
        "rate": (("cluster", *dims), rate, {"units": "Hz"}),
        "dwell": (dims, dwell, {"units": "s"}),
        "spike_count": (("cluster", *dims), counts),
    }
    settings = {"bin_size": bin_size, "smoothing": smoothing, "min_speed": min_speed}
    attrs = time_zero_attrs(track.attrs) | settings | {"history": track.attrs.get("history", "")}
    attrs = with_history(
        attrs, "rate_map", spikes=spikes_name, over=over, **settings, extent=extent
    )
    return xr.Dataset(variables, {"cluster": trains.clusters, **bins.coords}, attrs)


def _choose_sizes(
    track: xr.Dataset, over: str, bin_size: float | None, smoothing: float | None
) -> tuple[float, float]:
    """`bin_size` and `smoothing`, checked and with their defaults filled in."""
    defaults = default_sizes(track, over)
    if defaults is None:
        if bin_size is None:
            raise ValueError(
                f"xneuro has no default bin size for {over!r}. Pass bin_size, in its unit."
            )
        defaults = bin_size, 2 * checked_number("bin_size", bin_size)
    if bin_size is None:
        bin_size = defaults[0]
    if smoothing is None:
        smoothing = defaults[1]
    return checked_number("bin_size", bin_size), _not_negative("smoothing", smoothing)


def _not_negative(name: str, value: Any) -> float:
    checked = checked_number(name, value, positive=False)
    if checked < 0:
        raise ValueError(f"{name} must be 0 or more, not {value!r}.")
    return checked


def _is_fast_enough(track: xr.Dataset, min_speed: float) -> NDArray[np.bool_]:
    """Whether the animal moved at `min_speed` or faster in each frame."""
    if not min_speed:
        return np.ones(track.sizes["time"], bool)
    if "speed" not in track.variables:
        raise ValueError(
            "min_speed needs the variable `speed`. Pass the whole track, as process_position "
            "gives it, and choose the variable to map with `over`."
        )
    return track["speed"].to_numpy() >= min_speed


def _compute_rates(
    counts: NDArray[Any], dwell: NDArray[np.float64], bins: Bins, smoothing: float
) -> NDArray[np.float64]:
    """Smoothed counts over smoothed dwell time, and NaN in the bins that were never visited."""
    is_visited = dwell > 0
    counts = counts.astype(np.float64)
    if smoothing:
        sigma = smoothing / bins.size
        mode = "constant"  # Beyond the edge of an arena there are neither spikes nor seconds.
        if bins.is_circle:
            mode = "wrap"
        radius = min(int(4 * sigma + 0.5), 4 * max(bins.shape))
        map_axes = tuple(range(1, counts.ndim))
        counts = gaussian_filter(counts, sigma, mode=mode, radius=radius, axes=map_axes)
        dwell = gaussian_filter(dwell, sigma, mode=mode, radius=radius)
    rates = np.full(counts.shape, np.nan)
    return np.divide(counts, dwell, out=rates, where=is_visited)


def _warn_if_clocks_differ(track: xr.Dataset, spikes: xr.Dataset) -> None:
    track_start = track["time"].attrs.get("start_time")
    spikes_start = spikes["time"].attrs.get("start_time")
    if track_start and spikes_start and track_start != spikes_start:
        warn(
            f"The track counts its time from {track_start} and the spikes from {spikes_start}, so "
            "spikes may be put in the wrong places. Pass spikes of the same trial, or put both on "
            "one clock with retime."
        )


def _warn_if_empty(is_used: NDArray[np.bool_], frames: NDArray[np.int64]) -> None:
    """Warn if no frame of the track counts, or if no spike falls on a frame."""
    if not is_used.any():
        warn(
            "Every rate is NaN, because no frame of the track counts. Check that the animal was "
            "tracked while the spikes were recorded, and check min_speed and extent."
        )
    elif len(frames) and np.all(frames < 0):
        warn(
            "Every rate is 0, because no spike falls within the time of the track. "
            "Check that both are in seconds and on the same clock."
        )
