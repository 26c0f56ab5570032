"""The electrodes table of an NWB file: a row for each channel that records a voltage."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from hdmf.common import DynamicTableRegion
from numpy.typing import NDArray
from pynwb import NWBFile
from pynwb.ecephys import ElectrodeGroup

from xneuro.exports.groups import Group, safe_name
from xneuro.ops._shared.inputs import as_text

_WIRES_PER_TETRODE = 4
_NOT_COLUMNS = ("channel", "unit", "role", "gain", "offset", "file_label")
# NWB gives these names a meaning of its own. Its x, y and z are not a head's coordinates.
_RESERVED_COLUMNS = (
    *("x", "y", "z", "rel_x", "rel_y", "rel_z", "imp", "filtering", "reference"),
    *("location", "group", "group_name", "channel_name"),
)
TABLE_ATTRIBUTES = ("id", "name", "description", "columns", "colnames", "parent", "fields")
"""The names that no table can give to a column."""


def storable_texts(values: Any) -> NDArray[Any]:
    """Text as HDF5 takes it: of any length, and without NUL characters."""
    values = np.asarray(values, object)
    cleaned = [str(text).replace("\x00", " ") for text in values.ravel()]
    return np.array(cleaned, object).reshape(values.shape)


class Electrodes:
    """Adds rows to the electrodes table. A tetrode's raw signal and waveforms share their rows."""

    def __init__(self, file: NWBFile, location: str | Mapping[str, str]) -> None:
        self._file = file
        self._location = location
        self._rows: dict[tuple[str, str], int] = {}
        self._facts: dict[str, dict[int, Any]] = {}
        self._names: set[str] = set()

    def rows_of(self, group: Group, array: xr.DataArray) -> list[int]:
        """The row of each channel of `array`. Rows that do not exist yet are added."""
        channels = storable_texts(as_text(array["channel"])).tolist()
        rows = []
        for channel, bundle in zip(channels, _bundle_names(group, array), strict=True):
            if (bundle, channel) not in self._rows:
                self._add_row(group, bundle, channel)
            rows.append(self._rows[bundle, channel])

        for name, coordinate in array.coords.items():
            is_fact = coordinate.dims == ("channel",) and coordinate.dtype.kind in "biufUTO"
            if is_fact and name not in _NOT_COLUMNS:
                values = coordinate.to_numpy().tolist()
                self._facts.setdefault(str(name), {}).update(zip(rows, values, strict=True))
        return rows

    def region_of(self, group: Group, array: xr.DataArray) -> DynamicTableRegion:
        """The channels of `array`, as a series refers to them."""
        rows = self.rows_of(group, array)
        return self._file.create_electrode_table_region(rows, f"The channels of {group.name}.")

    def finish(self) -> None:
        """Add a column for each fact that the recording states about its channels."""
        if isinstance(self._location, Mapping):
            unknown = [name for name in self._location if name not in self._names]
            if unknown:
                raise ValueError(
                    f"location names {unknown[0]!r}, which is not a channel, group or tetrode with "
                    f"voltages. Use these: {', '.join(sorted(self._names))}."
                )
        for name, by_row in self._facts.items():
            column = _as_column(by_row, len(self._rows))
            if column is None:
                continue
            heading = safe_name(name)
            if heading in (*_RESERVED_COLUMNS, *TABLE_ATTRIBUTES):
                heading = f"source_{heading}"
            description = f"The channel's {name}, as the recording states it."
            self._file.add_electrode_column(heading, description, data=column)

    def _add_row(self, group: Group, bundle: str, channel: str) -> None:
        """Add a channel to the electrodes table, and remember its row number."""
        if not self._rows:
            self._file.add_electrode_column("channel_name", "The channel's name in the recording.")
        self._names.update([channel, bundle, group.name])
        self._file.add_electrode(
            group=self._electrode_group(group, bundle),
            location=self._location_of(channel, bundle, group.name),
            channel_name=channel,
        )
        self._rows[bundle, channel] = len(self._rows)

    def _electrode_group(self, group: Group, bundle: str) -> ElectrodeGroup:
        """The electrode group of that name, with a device that is named after the format."""
        file = self._file
        if bundle not in file.electrode_groups:
            device = safe_name(group.data.attrs.get("source_format") or "device")
            if device not in file.devices:
                file.create_device(name=device, description="The recording system.")
            file.create_electrode_group(
                name=bundle,
                description=f"The electrodes of {bundle}.",
                location=self._location_of(bundle, group.name),
                device=file.devices[device],
            )
        return file.electrode_groups[bundle]

    def _location_of(self, *names: str) -> str:
        """The brain area that the user gave for the first of these names."""
        if isinstance(self._location, str):
            return self._location
        return next((self._location[name] for name in names if name in self._location), "unknown")


def _bundle_names(group: Group, array: xr.DataArray) -> list[str]:
    """The electrode group of each channel: its tetrode in Axona, and otherwise its own group."""
    count = array.sizes["channel"]
    if group.data.attrs.get("source_format") != "axona" or "recording_channel" not in array.coords:
        return [group.name] * count
    prefix = safe_name(f"{group.parent}_").lstrip("_")
    names = []
    for wire in np.broadcast_to(array["recording_channel"], count).tolist():
        if wire >= 0:
            names.append(f"{prefix}tetrode_{int(wire) // _WIRES_PER_TETRODE + 1}")
        else:
            names.append(group.name)
    return names


def _as_column(by_row: Mapping[int, Any], rows: int) -> list[Any] | None:
    """A value for every row, or None if no row has one. NaN or empty text stands for unknown."""
    if any(isinstance(value, str) for value in by_row.values()):
        words = storable_texts([by_row.get(row, "") for row in range(rows)]).tolist()
        return words if any(words) else None
    numbers = np.array([by_row.get(row, np.nan) for row in range(rows)])
    if numbers.dtype == object or np.isnan(numbers).all():
        return None
    return numbers.tolist()
