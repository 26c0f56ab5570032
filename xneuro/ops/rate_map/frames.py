"""Finding the track and the spikes of a trial, and the frame of each spike."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.kinds import kind_of
from xneuro.core.model.row_numbers import NO_ROW, POSITION_INDEX
from xneuro.core.time import intervals
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import single_group
from xneuro.ops._shared.inputs import to_physical
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.spike_trains import spike_dataset
from xneuro.ops._shared.trees import group_at, groups_of
from xneuro.ops.position.process_position import process_position

_ROUNDING = 1e-9


def find_track(trial: Any, over: str) -> tuple[xr.Dataset, str]:
    """The variable to map and `speed`, in memory, and the name of that variable."""
    if isinstance(trial, xr.DataTree) and trial.children:
        trial = _only_track(trial, over)
    track = single_group(trial, "rate_map")
    if isinstance(track, xr.DataArray):
        over = str(track.name or "value")
        track = track.to_dataset(name=over).assign_attrs(track.attrs)
    if "time" not in track.dims or "time" not in track.coords:
        raise ValueError("rate_map needs a track with a `time` dimension in seconds.")
    if "led_xy" in track and "xy" not in track and over not in track:
        track = process_position(track)
    if over not in track.data_vars:
        names = ", ".join(map(str, track.data_vars))
        raise ValueError(f"The track has no variable {over!r}. Set `over` to one of: {names}.")
    if not clock_of(track).increasing:
        raise ValueError("rate_map needs times that increase. Select a part in which they do.")
    # `xy` stays, since it shows that the samples are the frames of a camera.
    needed = [name for name in track.data_vars if name in (over, "speed", "xy")]
    return to_physical(track[needed]).compute(), over


def _only_track(tree: xr.DataTree, over: str) -> xr.Dataset:
    """The tree's one position group, or else its one group that has the variable `over`."""
    tracks = groups_of(tree, "position")
    if not tracks:
        tracks = {path: group for path, group in groups_of(tree).items() if over in group}
    if len(tracks) != 1:
        raise ValueError(
            f"rate_map needs one position track, but this tree has {len(tracks)}. "
            "Pass the track itself, as in rate_map(position, spikes)."
        )
    (track,) = tracks.values()
    return track


def find_spikes(trial: Any, spikes: Any) -> tuple[xr.Dataset, str | None]:
    """The spikes that the caller means, and the name of their group if it is known."""
    if isinstance(spikes, xr.Dataset | xr.DataArray):
        return spike_dataset(spikes, "rate_map"), None
    if isinstance(spikes, xr.DataTree):
        return spike_dataset(spikes.to_dataset(), "rate_map"), spikes.name
    if spikes is not None and not isinstance(spikes, str):
        if np.ndim(spikes) != 1:
            raise TypeError(
                f'`spikes` must be spikes, their times, or a name such as "tetrode_1", '
                f"not {spikes!r}."
            )
        times = xr.DataArray(np.asarray(spikes), dims="spike")
        return spike_dataset(times, "rate_map"), None

    if not isinstance(trial, xr.DataTree):
        raise ValueError("A track by itself has no spikes. Pass them as the second argument.")
    if spikes is None:
        names = [path for path, group in groups_of(trial).items() if "spike" in group.dims]
        if len(names) != 1:
            raise ValueError(
                "Say which spikes to map, as the second argument. "
                f"The groups of spikes are: {', '.join(names) or 'none'}."
            )
        spikes = names[0]
    return spike_dataset(group_at(trial, spikes), "rate_map"), spikes


def recorded_frames(track: xr.Dataset, spikes: xr.Dataset) -> NDArray[np.bool_]:
    """Whether spikes were being recorded during each frame."""
    clock = clock_of(track)
    recorded = intervals.recorded_intervals(spikes, [track])
    times = clock.times()
    # A frame may be labelled with the end of its period, which an interval does not include.
    half_a_period_before = times - 0.5 / clock.rate
    return intervals.contains(recorded, times) | intervals.contains(recorded, half_a_period_before)


def frames_of_spikes(
    track: xr.Dataset, spikes: xr.Dataset, spike_times: NDArray[np.float64]
) -> Positions:
    """The row of the track for each spike, or `NO_ROW`."""
    clock = clock_of(track)
    if not clock.size:
        return np.full(len(spike_times), NO_ROW)
    frame_times = clock.times()
    period = 1 / clock.rate

    # In Axona's tracking a spike belongs to the frame that follows it. Otherwise to the nearest.
    is_axona_track = track.attrs.get("source_format") == "axona" and kind_of(track) == "position"
    frame_ends = frame_times
    if not is_axona_track:
        frame_ends = frame_times + period / 2
    rows = np.searchsorted(frame_ends, spike_times - _ROUNDING).clip(max=clock.size - 1)
    until_end = frame_ends[rows] - spike_times
    # Within a stretch each frame begins where the one before it ends, even if they are uneven.
    follows_gap = np.isin(rows, clock.stretches())
    is_in_gap = follows_gap & (until_end >= period - _ROUNDING)
    is_before_end = until_end >= -_ROUNDING
    rows = np.where(is_before_end & ~is_in_gap, rows, NO_ROW)
    if POSITION_INDEX not in spikes.variables:
        return rows

    # The stated rows are stale if the track was cut by itself. Their times show that.
    stated = np.nan_to_num(spikes[POSITION_INDEX].to_numpy(), nan=NO_ROW).astype(np.int64)
    exists = (stated >= 0) & (stated < clock.size)
    stated_times = frame_times[np.where(exists, stated, 0)]
    is_near = np.abs(stated_times - spike_times) <= period + _ROUNDING
    return np.where(exists & is_near, stated, rows)
