"""Spikes as a SpikeInterface sorting, and back.

A sorting counts samples within each segment, and not seconds. Both directions go through the
signal's clock, since dividing by the rate would ignore its start, its gaps and its drift.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from xneuro.core.errors import warn
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model.attributes import with_history
from xneuro.core.model.kinds import SECONDS
from xneuro.core.model.recording import Contents, Values, Variable
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs
from xneuro.exports import samples
from xneuro.exports.spike_trains import split_into_trains
from xneuro.exports.to_spikeinterface.recordings import SignalRecording, signal_of

# SpikeInterface itself takes rates for equal if they differ by less than 0.1 Hz.
_SAME_RATE = 0.1


def as_sorting(spikes: xr.Dataset, recording: BaseRecording | None, unsorted: bool) -> NumpySorting:
    """The clusters of `spikes` as units."""
    trains = [train for train in split_into_trains(spikes) if unsorted or train.cluster != 0]
    if not trains and spikes["time"].size:
        warn(
            "None of these spikes is sorted, so there is no unit. To keep them, use unsorted=True."
        )

    if recording is None:
        clock = _clock_from_zero(spikes)
        edges = np.array([0, clock.size])
    else:
        clock = clock_of(_find_signal(recording))
        edges = _segment_edges(recording.get_num_segments(), clock)

    segments: list[dict[Any, NDArray[np.int64]]] = [{} for _ in edges[1:]]
    outside = 0
    for train in trains:
        rows = _nearest_rows(clock, train.times)
        outside += len(train.times) - len(rows)
        unit = int(train.cluster) if train.channel is None else train.name
        for segment, (start, stop) in zip(segments, pairwise(edges), strict=True):
            low, high = np.searchsorted(rows, [start, stop])
            segment[unit] = rows[low:high] - start
    if outside:
        warn(
            f"{outside:,} spikes lie where the recording has no samples, or before 0 s, so the "
            "sorting leaves them out. Crop the spikes as you cropped the signal."
        )

    sorting = NumpySorting.from_unit_dict(segments, clock.rate)
    # `from_unit_dict` forgets the last segments if they have no spikes.
    sorting = NumpySorting(sorting.to_spike_vector(), clock.rate, sorting.unit_ids, len(segments))
    if recording is not None:
        sorting.register_recording(recording)
    return sorting


def _clock_from_zero(spikes: xr.Dataset) -> Clock:
    """A clock at the spikes' own rate, from 0 s to past the last spike."""
    rate = spikes.attrs.get("sampling_rate")
    if not rate:
        raise ValueError(
            "A sorting counts samples, but these spikes have no sampling_rate. "
            "Pass recording=, or set spikes.attrs['sampling_rate'] in Hz."
        )
    last = np.fmax.reduce(spikes["time"].to_numpy(), initial=0.0)
    return Clock.regular(rate, math.ceil(last * rate) + 2)


def _nearest_rows(clock: Clock, times: NDArray[np.float64]) -> NDArray[np.int64]:
    """The sample nearest to each time. A time with no sample within one period is left out."""
    after = np.minimum(clock.searchsorted(times), clock.size - 1)
    before = np.maximum(after - 1, 0)
    is_nearer_before = times - clock.times(before) < clock.times(after) - times
    rows = np.where(is_nearer_before, before, after)
    return rows[np.abs(clock.times(rows) - times) < 0.999 / clock.rate]


def as_spikes(sorting: BaseSorting, recording: BaseRecording | xr.Dataset) -> xr.Dataset:
    """The spikes of all units, on the clock of the signal that was sorted."""
    if not isinstance(sorting, BaseSorting):
        raise TypeError(f"Expected a SpikeInterface sorting, not {type(sorting).__name__}.")
    signal = _find_signal(recording)
    clock = clock_of(signal)
    edges = _segment_edges(sorting.get_num_segments(), clock)
    _require_same_samples(sorting, clock)

    vector = sorting.to_spike_vector()
    frames, segments = vector["sample_index"], vector["segment_index"]
    if np.any((frames < 0) | (frames >= np.diff(edges)[segments])):
        raise ValueError(
            "Some spikes lie outside the samples of this recording. Pass the one that was sorted."
        )
    rows = edges[segments] + frames
    order = np.argsort(rows, kind="stable")
    units = vector["unit_index"][order]

    filled = samples.runs_in_seconds(samples.filled_runs(signal), clock).round(9)
    recorded = intervals.subtract(intervals.sampled_intervals(clock), intervals.merged(filled))
    time_attrs = SECONDS | intervals.interval_attrs(recorded)
    coords: dict[str, Variable] = {
        "time": Values("spike", clock.times(rows[order]), time_attrs),
        "cluster": Values("spike", (units + 1).astype(np.int32)),
        "unit_id": Values("spike", np.asarray(sorting.unit_ids)[units]),
    }
    attrs = time_zero_attrs(signal.attrs) | {"sampling_rate": clock.rate}
    attrs["history"] = signal.attrs.get("history")
    attrs = with_history(attrs, "from_spikeinterface")
    return share_time_zero(build_dataset(Contents({}, coords, attrs, indexed=["cluster"])))


def _segment_edges(segments: int, clock: Clock) -> NDArray[np.int64]:
    """The first row of each segment, and the number of rows."""
    stretches = clock.stretches()
    if segments == len(stretches) - 1:
        return stretches
    if segments == 1:
        return np.array([0, clock.size])
    raise ValueError(
        f"There are {segments} segments, but the signal has {len(stretches) - 1} unbroken "
        "stretches. Pass the recording that was sorted."
    )


def _require_same_samples(sorting: BaseSorting, clock: Clock) -> None:
    """Refuse a sorting of a part of the signal, or of a resampled one."""
    is_same = abs(sorting.sampling_frequency - clock.rate) <= _SAME_RATE
    if sorting.has_recording():
        is_same = is_same and sorting.get_total_samples() == clock.size
    if not is_same:
        raise ValueError(
            "The sorting has another rate or length than this recording, so its times cannot be "
            "found. Crop or resample with xneuro before to_spikeinterface, and sort that recording."
        )


def _find_signal(recording: BaseRecording | xr.Dataset) -> xr.DataArray:
    """Our signal behind a recording, which SpikeInterface may have filtered or concatenated."""
    if isinstance(recording, xr.Dataset):
        return signal_of(recording)
    if not isinstance(recording, BaseRecording):
        raise TypeError(f"Expected a recording or a signal, not {type(recording).__name__}.")

    source = recording
    while source is not None and not isinstance(source, SignalRecording):
        joined = getattr(source, "recording_list", [])
        source = joined[0] if len(joined) == 1 else source.get_parent()
    if source is None or source.get_total_samples() != recording.get_total_samples():
        raise ValueError(
            "This recording does not have the samples of one from to_spikeinterface, so their "
            "times are unknown. Crop or resample with xneuro first, and pass what "
            "to_spikeinterface returned."
        )
    return signal_of(source.dataset)
