"""An NWB file while it is being built, and the text that describes its arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pynwb import NWBFile, ProcessingModule

from xneuro.core.model import roles
from xneuro.core.model.attributes import json_safe
from xneuro.core.time.intervals import Intervals
from xneuro.exports.groups import Group, safe_name
from xneuro.exports.to_nwb.arrays import LargeArrays
from xneuro.exports.to_nwb.electrodes import Electrodes

_MODULES = {
    "behavior": "Position and movement.",
    "ecephys": "Results that were calculated from the recording, and its epochs.",
}
_MOST_LABELS = 4096


class FileContents:
    """The file, and everything that the writers of its groups share."""

    def __init__(
        self, file: NWBFile, groups: list[Group], location: str | Mapping[str, str], integers: bool
    ) -> None:
        self.file = file
        self.integers = integers
        self.arrays = LargeArrays()
        self.electrodes = Electrodes(file, location)
        self.left_out: list[str] = []
        self.invalid_times: dict[tuple[float, float], list[str]] = {}
        self._group_names = {group.name for group in groups}
        self._used_names: set[str] = set()

    def new_name(self, group: Group, *parts: object) -> str:
        """A name for an object of `group`, which no other object has."""
        name = safe_name("_".join([group.name, *map(str, parts)]))
        while name in self._used_names or name in self._group_names - {group.name}:
            name += "_"
        self._used_names.add(name)
        return name

    def module(self, name: str) -> ProcessingModule:
        """The processing module `behavior` or `ecephys`."""
        if name not in self.file.processing:
            self.file.create_processing_module(name, _MODULES[name])
        return self.file.processing[name]

    def mark_invalid(self, group: Group, intervals: Intervals, reason: str) -> None:
        """Note some times of `group` that an analysis should leave out."""
        for start, stop in (intervals + group.shift).tolist():
            if start < stop:
                tags = self.invalid_times.setdefault((start, stop), [])
                tags += [tag for tag in (reason, group.name) if tag not in tags]


def describe_array(array: xr.DataArray) -> str:
    """What NWB has no field for, as JSON: the dimensions, their labels, the unit and the role."""
    facts: dict[str, Any] = {"variable": str(array.name), "dims": list(map(str, array.dims))}
    facts |= roles.role_of(array).attrs
    for name in ("long_name", "units", "flag_values", "flag_masks", "flag_meanings"):
        if name in array.attrs:
            facts[name] = array.attrs[name]
    for name, coordinate in array.coords.variables.items():
        is_label = array.dims[0] not in coordinate.dims and name not in ("gain", "offset")
        if is_label and coordinate.size <= _MOST_LABELS and coordinate.dtype.kind in "biufUTO":
            facts.setdefault(str(name), coordinate.to_numpy())
    return json.dumps(json_safe(facts))


def describe_group(group: Group) -> str:
    """How a group was made, and its numeric settings. Other text could name people."""
    settings = {
        str(name): value
        for name, value in group.data.attrs.items()
        if isinstance(value, int | float | np.number)
    }
    for name, value in roles.instant_attrs(settings).items():
        settings[name] = value + group.shift
    for array in group.data.data_vars.values():
        if array.ndim == 0 and array.dtype.kind in "biuf":
            settings[str(array.name)] = array.to_numpy().item()

    lines = [f"The group {group.name}, exported by xneuro."]
    if settings:
        lines.append(json.dumps(json_safe(settings)))
    if group.data.attrs.get("history"):
        lines.append(str(group.data.attrs["history"]))
    return "\n".join(lines)
