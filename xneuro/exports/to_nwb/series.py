"""Samples along `time` as NWB series: voltages, other signals, position and results."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pynwb import TimeSeries
from pynwb.behavior import CompassDirection, Position, SpatialSeries
from pynwb.ecephys import ElectricalSeries

from xneuro.core.model import roles
from xneuro.core.model.kinds import kind_of
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.exports import samples
from xneuro.exports.groups import Group
from xneuro.exports.to_nwb.contents import FileContents, describe_array, describe_group
from xneuro.ops._shared.grid import is_regular
from xneuro.ops._shared.inputs import as_text

UNKNOWN_UNIT = "a.u."

_MOST_DIMS = 4
_TIMES_AT_ONCE = 2**20
_SAME_SECONDS = 1e-9
_SPATIAL_UNITS = {"cm": "centimeters", "m": "meters", "mm": "millimeters", "rad": "radians"}
_CAMERA_FRAME = "The camera's image: x grows to the right, and y grows downward."
_DIRECTION_FRAME = "0 points to the right in the camera's image, and the angle grows anticlockwise."


def add_time_series(contents: FileContents, group: Group) -> None:
    """Add a series for each variable along `time`, and note the gaps and the filled samples."""
    data = group.data
    writer = _SeriesWriter(contents, group)
    names = [name for name in (*data.data_vars, *data.coords) if name not in ("time", "filled")]
    for name in names:
        array = data[name]
        if name not in data.data_vars:
            array = array.drop_vars(["gain", "offset", "unit"], errors="ignore")
        if "time" in array.dims:
            writer.add(array)
        elif name in data.data_vars and array.ndim:
            # A fact about each channel or cluster goes into the description of the series.
            contents.left_out.append(f"the variable {name!r} of {group.name!r}")

    clock = writer.clock
    if _has_one_rate(clock) and ("sampling_rate" in data.attrs or is_regular(clock)):
        between_stretches = intervals.complement(intervals.sampled_intervals(clock))[1:-1]
        contents.mark_invalid(group, between_stretches, "gap")
    filled = samples.filled_runs(data)
    if len(filled):
        contents.mark_invalid(group, samples.runs_in_seconds(filled, clock), "filled")


def scaled_data(
    contents: FileContents,
    array: xr.DataArray,
    to_unit: NDArray[np.float64],
    *,
    channel_gains: bool = False,
) -> dict[str, Any]:
    """The `data` of a series with its scale, such that NWB gives `array * to_unit` back.

    NWB has one offset for a series. Only an `ElectricalSeries` has `channel_gains`. Integers that
    need more than that are stored as floats.
    """
    dim = str(array.dims[0])
    packer = None
    if contents.integers:
        packer = samples.find_packer(array)
    if packer is not None:
        gains = packer.scale.gain * to_unit
        offsets = packer.scale.offset * to_unit
        fits = np.ptp(offsets) == 0 and (channel_gains or np.ptp(gains) == 0)
        if fits and samples.holds_stored_integers(array):
            data = contents.arrays.reserve(samples.as_chunked(array, dim).data)
            return {"data": data, "offset": float(offsets.flat[0]), **_conversion(gains)}
        if fits:
            data = contents.arrays.reserve(samples.lazy_physical(array, dim).data, packer, to_unit)
            return {"data": data, "offset": float(offsets.flat[0]), **_conversion(gains)}

    values = samples.lazy_physical(array, dim).data
    return {"data": contents.arrays.reserve(values), **_conversion(to_unit)}


def _conversion(gains: NDArray[np.float64]) -> dict[str, Any]:
    """NWB's fields for one gain, or for a gain of each channel."""
    if np.ptp(gains) == 0:
        return {"conversion": float(gains.flat[0])}
    return {"channel_conversion": gains.tolist()}


def _has_one_rate(clock: Clock) -> bool:
    try:
        return clock.rate > 0
    except ValueError:
        return False


class _SeriesWriter:
    """Adds the series of one group, which share their times."""

    def __init__(self, contents: FileContents, group: Group) -> None:
        self.clock = clock_of(group.data)
        self._contents = contents
        self._group = group
        self._comments = describe_group(group)
        self._is_position = kind_of(group.data) == "position"
        self._first_series: TimeSeries | None = None

    def add(self, array: xr.DataArray) -> None:
        """Add one variable, as the type of series that suits it."""
        name = array.name
        if array.dtype.kind in "UTO":
            array = _numbered_texts(array)
        if array.dtype.kind not in "biuf" or array.ndim > _MOST_DIMS:
            self._contents.left_out.append(f"the variable {name!r} of {self._group.name!r}")
            return
        if not array.size:
            return

        array = array.transpose("time", ...)
        other_dims = set(array.dims[1:])
        if name == "signal" and other_dims <= {"channel"}:
            self._add_channels(samples.with_channel_dim(array))
        elif name == "led_xy" and other_dims == {"led", "space"}:
            for led in array["led"].to_numpy():
                series = self._spatial_series(array.sel(led=led), _CAMERA_FRAME, led)
                self._contents.file.add_acquisition(series)
        elif name == "xy" and other_dims == {"space"}:
            self._add_behavior(Position, self._spatial_series(array, _CAMERA_FRAME, name))
        elif name in ("direction", "heading") and self._is_position and not other_dims:
            series = self._spatial_series(array, _DIRECTION_FRAME, name)
            self._add_behavior(CompassDirection, series)
        elif "channel" in other_dims:
            self._add_channels(array.transpose(..., "channel"))
        else:
            self._add_time_series(array, self._name_parts(name))

    def _add_channels(self, array: xr.DataArray) -> None:
        """Add the voltages as one series, and the other channels as one for each unit and role."""
        if "channel" not in array.coords:
            array = array.assign_coords(channel=np.arange(array.sizes["channel"]))
        to_volts = samples.volts_per_unit(array)
        is_voltage = np.isfinite(to_volts) & (array.name == "signal" and array.ndim == 2)
        if is_voltage.any():
            self._add_voltages(_select(array, np.flatnonzero(is_voltage)), to_volts[is_voltage])

        meanings = zip(samples.channel_units(array), roles.channel_roles(array), strict=True)
        parts: dict[tuple[str, roles.Role], list[int]] = {}
        for column, meaning in enumerate(meanings):
            if not is_voltage[column]:
                parts.setdefault(meaning, []).append(column)
        for columns in parts.values():
            name_parts = self._name_parts(array.name)
            if is_voltage.any() or len(parts) > 1:
                name_parts.append(as_text(array["channel"])[columns[0]])
            self._add_time_series(_select(array, np.array(columns)), name_parts)

    def _add_voltages(self, array: xr.DataArray, to_volts: NDArray[np.float64]) -> None:
        """Add channels of voltages as one `ElectricalSeries`. `to_volts` has a factor for each."""
        contents = self._contents
        series = self._new_series(
            ElectricalSeries,
            array,
            [],
            electrodes=contents.electrodes.region_of(self._group, array),
            filtering=self._group.data.attrs.get("history"),
            **scaled_data(contents, array, to_volts, channel_gains=True),
        )
        contents.file.add_acquisition(series)

    def _add_time_series(self, array: xr.DataArray, name_parts: list[Any]) -> None:
        """Add a `TimeSeries`, whose channels have one unit."""
        contents = self._contents
        unit = samples.channel_units(array)[0] or UNKNOWN_UNIT
        data = scaled_data(contents, array, np.ones(1))
        series = self._new_series(TimeSeries, array, name_parts, unit=unit, **data)
        is_result = "history" in self._group.data.attrs and "signal" not in self._group.data
        if self._is_position:
            contents.module("behavior").add(series)
        elif is_result:
            contents.module("ecephys").add(series)
        else:
            contents.file.add_acquisition(series)

    def _spatial_series(self, array: xr.DataArray, frame: str, name: Hashable) -> SpatialSeries:
        """Positions stay in their own unit, since some readers ignore NWB's `conversion`."""
        unit = str(array.attrs.get("units", "n.a."))
        return self._new_series(
            SpatialSeries,
            array,
            self._name_parts(name),
            data=self._contents.arrays.reserve(samples.lazy_physical(array).data),
            unit=_SPATIAL_UNITS.get(unit, unit),
            reference_frame=frame,
        )

    def _add_behavior(self, container_type: type, series: SpatialSeries) -> None:
        """Put a series into the `Position` or the `CompassDirection` of the file."""
        module = self._contents.module("behavior")
        if container_type.__name__ not in module.data_interfaces:
            module.add(container_type())
        module[container_type.__name__].add_spatial_series(series)

    def _name_parts(self, variable: Hashable) -> list[Any]:
        """What follows the group's name in the name of a variable's series."""
        if variable in ("signal", self._group.name):
            return []
        return [variable]

    def _new_series(
        self, series_type: type, array: xr.DataArray, name_parts: list[Any], **fields: Any
    ) -> Any:
        """Make a series of `series_type` with this group's name, comments and timing."""
        series = series_type(
            name=self._contents.new_name(self._group, *name_parts),
            description=describe_array(array),
            comments=self._comments,
            **self._timing(),
            **fields,
        )
        if self._first_series is None:
            self._first_series = series
        return series

    def _timing(self) -> dict[str, Any]:
        """A start and a rate where they give the true times, and otherwise every time."""
        clock, shift = self.clock, self._group.shift
        if _has_one_rate(clock) and samples.largest_drift(clock, clock.rate) <= _SAME_SECONDS:
            return {"starting_time": float(clock.times(0)) + shift, "rate": clock.rate}
        if self._first_series is not None:
            return {"timestamps": self._first_series}  # NWB then stores a link.
        positions = da.arange(clock.size, chunks=_TIMES_AT_ONCE, dtype=np.int64)
        times = positions.map_blocks(clock.times, meta=np.empty(0)) + shift
        return {"timestamps": self._contents.arrays.reserve(times)}


def _select(array: xr.DataArray, columns: NDArray[np.intp]) -> xr.DataArray:
    """Some channels of `array`. Selecting all of them would cost dask a copy."""
    if len(columns) == array.sizes["channel"]:
        return array
    return array.isel(channel=columns)


def _numbered_texts(array: xr.DataArray) -> xr.DataArray:
    """Text as codes with a legend, since a series holds only numbers."""
    meanings, codes = np.unique(as_text(array), return_inverse=True)
    numbered = xr.DataArray(codes.reshape(array.shape), array.coords, array.dims, array.name)
    return numbered.assign_attrs(flag_values=range(len(meanings)), flag_meanings=meanings.tolist())
