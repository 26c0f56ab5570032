"""A signal as a SpikeInterface recording.

Sorters and worker processes rebuild a recording from its class and its `_kwargs`. So the names of
these classes and of their arguments are saved in users' folders, and must stay as they are.
"""

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from xneuro.api import open_dataset
from xneuro.core.errors import no_data_warnings, warn
from xneuro.core.files.sources import is_url
from xneuro.core.model import roles
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.exports import samples
from xneuro.ops._shared.inputs import as_text, to_physical

OPENING: dict[str, Any] = {"chunks": None, "mask_and_scale": False}
"""Sorters read many short windows. Through dask, each would cost ten times as much."""

_MICROVOLTS = 1e6
# The geometry of a tetrode is not recorded. These are nominal, in micrometres.
_WIRE_POSITIONS = np.array([[10.0, 0.0], [0.0, 10.0], [-10.0, 0.0], [0.0, -10.0]])
_TETRODE_SPACING = 300.0
_NOT_PROPERTIES = ("channel", "unit", "role", "gain", "offset", "group", "location")


def signal_of(data: xr.Dataset) -> xr.DataArray:
    """The samples as `(time, channel)`, with the dataset's attributes."""
    names = ["signal"] if "signal" in data else list(map(str, data.data_vars))
    if len(names) != 1 or set(data[names[0]].dims) - {"channel"} != {"time"}:
        raise ValueError(
            "SpikeInterface needs spikes, or a signal along time and channel, but this has the "
            f"dimensions {dict(data.sizes)}. Pass another group or variable."
        )
    signal = data[names[0]]
    if not signal.size:
        raise ValueError("The signal has no samples. Select a time in which it has some.")
    if not clock_of(data).increasing:
        raise ValueError("The time repeats or runs backwards. Select a part in which it increases.")
    return samples.with_channel_dim(signal.assign_attrs(data.attrs | signal.attrs))


def _usable_channels(signal: xr.DataArray) -> NDArray[np.bool_]:
    """The voltages, or all measurements if no unit is known. A sorter would sort a trigger too."""
    is_voltage = np.isfinite(samples.volts_per_unit(signal))
    if is_voltage.any():
        return is_voltage
    return roles.is_role(signal, roles.MEASUREMENT).to_numpy()


def warn_of_doubts(data: xr.Dataset) -> None:
    """Warn about whatever SpikeInterface will not see rightly."""
    signal = signal_of(data)
    is_usable = _usable_channels(signal)
    if not is_usable.any():
        raise ValueError("The signal has only codes or angles, and SpikeInterface needs voltages.")
    if not is_usable.all():
        names = ", ".join(as_text(signal["channel"])[~is_usable])
        warn(f"These channels are not voltages, so the recording leaves them out: {names}.")
    if np.isnan(samples.volts_per_unit(signal)).all():
        warn(
            "The unit of this signal is not a known voltage, so SpikeInterface cannot give "
            "microvolts, and return_in_uV=True may return the values unchanged. For TDT, open the "
            "block with scale=. Otherwise set signal.attrs['units']."
        )
    if any(clock.very_long and _drifts(clock) for clock in _segment_clocks(clock_of(signal))):
        warn(
            "This clock drifts, and the signal is too long to list every time, so the times in "
            "SpikeInterface are slightly off. from_spikeinterface gives the true times of spikes."
        )


def _segment_clocks(clock: Clock) -> list[Clock]:
    return [clock[start:stop] for start, stop in pairwise(clock.stretches().tolist())]


def _drifts(clock: Clock) -> bool:
    return samples.largest_drift(clock, clock.rate) > 0.5 / clock.rate


class SignalRecording(BaseRecording):
    """Serves the stored integers with their gains, or else microvolts as float32.

    Some sorters round their input to integers, which would turn values in volts into zeros.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.dataset = data
        signal = signal_of(data)
        is_usable = _usable_channels(signal)
        if not is_usable.all():
            signal = signal.isel(channel=is_usable)
        to_microvolts = samples.volts_per_unit(signal) * _MICROVOLTS
        factors = np.nan_to_num(to_microvolts, nan=1.0)

        has_unit = bool(np.isfinite(to_microvolts).all())
        if has_unit and samples.holds_stored_integers(signal):
            reader = _Reader(signal.variable, None)
            gains = signal["gain"].to_numpy() * factors
            offsets = signal["offset"].to_numpy() * factors
        else:
            if "gain" in signal.coords or "missing_value" in signal.attrs:
                signal = to_physical(samples.as_chunked(signal))
            reader = _Reader(signal.variable, factors)
            gains, offsets = np.ones(len(factors)), np.zeros(len(factors))

        clock = clock_of(signal)
        super().__init__(clock.rate, as_text(signal["channel"]).tolist(), reader.dtype)
        for first_row, own_clock in zip(clock.stretches(), _segment_clocks(clock), strict=False):
            self.add_recording_segment(_Segment(reader, int(first_row), own_clock, clock.rate))
        if has_unit:
            self.set_channel_gains(gains)
            self.set_channel_offsets(offsets)
        self._describe(signal, clock)

    def _describe(self, signal: xr.DataArray, clock: Clock) -> None:
        """Pass on the tetrodes, the facts about each channel, and the filled samples."""
        if "tetrode" in signal.coords:
            self.set_probegroup(_tetrode_probes(signal))
        for name, coordinate in signal.coords.items():
            is_fact = coordinate.dims == ("channel",) and coordinate.dtype.kind in "biufU"
            if is_fact and name not in _NOT_PROPERTIES:
                self.set_property(str(name), coordinate.to_numpy())
        filled = samples.filled_runs(signal)
        if len(filled):
            self.annotate(filled_intervals=samples.runs_in_seconds(filled, clock).tolist())
        self.annotate(is_filtered="xneuro.bandpass(" in signal.attrs.get("history", ""))


class DatasetRecording(SignalRecording):
    """A recording of a dataset. It can be pickled, but not saved as JSON."""

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset)
        self._serializability["json"] = False
        self._kwargs = {"dataset": dataset}


class FileRecording(SignalRecording):
    """A recording of a path or URL, which can be saved as JSON.

    `storage_options` may hold credentials. They reach worker processes, but no saved file.
    """

    def __init__(
        self,
        file_path: str | os.PathLike[str],
        options: Mapping[str, Any],
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        path = os.fspath(file_path)
        if not is_url(path):
            path = os.path.abspath(os.path.expanduser(path))
        with no_data_warnings():  # `to_spikeinterface` has given them once.
            data = open_dataset(path, storage_options=storage_options, **{**OPENING, **options})
        super().__init__(data)
        self._storage_options = storage_options
        self._kwargs = {"file_path": path, "options": dict(options)}

    def __reduce__(self) -> tuple[Any, ...]:
        description = self.to_dict()
        description["kwargs"] = {**description["kwargs"], "storage_options": self._storage_options}
        return self.from_dict, (description,)


class _Reader:
    """Reads windows of a signal. With `factors`, it scales them and gives float32."""

    def __init__(self, variable: xr.Variable, factors: NDArray[np.float64] | None) -> None:
        self._variable = variable
        self._factors = factors
        self.dtype = np.dtype(np.float32)
        if factors is None:
            self.dtype = variable.dtype.newbyteorder("=")

    def read(self, start: int, stop: int, channels: Any) -> NDArray[Any]:
        # SpikeInterface runs its own workers, so dask must not start more.
        values = self._variable[start:stop, channels].compute(scheduler="synchronous").to_numpy()
        if self._factors is not None:
            values = values * self._factors[channels]
        return np.array(values, self.dtype, order="C")


class _Segment(BaseRecordingSegment):
    """One unbroken stretch."""

    def __init__(self, reader: _Reader, first_row: int, clock: Clock, rate: float) -> None:
        if _drifts(clock) and not clock.very_long:
            super().__init__(time_vector=clock.times())
        else:
            super().__init__(sampling_frequency=rate, t_start=float(clock.times(0)))
        self._reader = reader
        self._rows = range(first_row, first_row + clock.size)

    def get_num_samples(self) -> int:
        return len(self._rows)

    def get_traces(
        self,
        start_frame: int | None = None,
        end_frame: int | None = None,
        channel_indices: Any = None,
    ) -> NDArray[Any]:
        rows = self._rows[start_frame:end_frame]
        if channel_indices is None:
            channel_indices = slice(None)
        return self._reader.read(rows.start, rows.stop, channel_indices)


def _tetrode_probes(signal: xr.DataArray) -> ProbeGroup:
    """A probe for each tetrode, far enough apart that sorters treat them separately."""
    tetrodes = np.broadcast_to(signal["tetrode"], signal.sizes["channel"])
    probes = ProbeGroup()
    for number, tetrode in enumerate(np.unique(tetrodes)):
        columns = np.flatnonzero(tetrodes == tetrode)
        wires = np.arange(len(columns))
        positions = _WIRE_POSITIONS[wires % 4] * (1 + wires[:, None] // 4)
        probe = Probe(ndim=2, si_units="um", name=f"tetrode_{tetrode}")
        probe.set_contacts(positions, shapes="circle", shape_params={"radius": 6})
        probe.move([number * _TETRODE_SPACING, 0])
        probe.set_device_channel_indices(columns)
        probes.add_probe(probe)
    return probes
