"""Deciding what each group becomes in an NWB file."""

from collections.abc import Mapping

import h5py
import xarray as xr
from pynwb import NWBHDF5IO, NWBFile

from xneuro.core.model.kinds import kind_of
from xneuro.exports.groups import Group, has_artifact_marks
from xneuro.exports.to_nwb import series, spikes, tables
from xneuro.exports.to_nwb.contents import FileContents

# A result without a time axis becomes a table. Its rows are the first of these that it has.
_ROW_DIMS = ("cluster", "frequency", "component", "y")


class Builder:
    """Puts groups into an NWB file. No sample is read before `write`."""

    def __init__(
        self, file: NWBFile, groups: list[Group], location: str | Mapping[str, str], integers: bool
    ) -> None:
        self._groups = groups
        self._contents = FileContents(file, groups, location, integers)
        self._units: list[spikes.Unit] = []

    @property
    def left_out(self) -> list[str]:
        """The groups and variables that have no place in the file."""
        return self._contents.left_out

    def add_groups(self) -> None:
        """Place every group, and then add the tables to which several groups contribute."""
        for group in self._groups:
            self._add_group(group)
        spikes.add_units_table(self._contents, self._units)
        tables.add_invalid_times(self._contents)
        self._contents.electrodes.finish()

    def write(self, path: str) -> None:
        """Write the file, samples included."""
        # Given a path, pynwb would warn that the temporary name does not end in .nwb.
        with h5py.File(path, "w") as hdf5, NWBHDF5IO(file=hdf5, mode="w") as writer:
            writer.write(self._contents.file)
            self._contents.arrays.fill()

    def _add_group(self, group: Group) -> None:
        """Add a group as the NWB type that its dimensions suggest, or note that it is left out."""
        contents, data = self._contents, group.data
        time_dims = _time_dims(data)
        if time_dims and data["time"].size == 0 and not has_artifact_marks(data):
            return  # It is empty, so nothing is lost.

        row_dims = [dim for dim in _ROW_DIMS if dim in data.dims]
        if "trial" in data.dims:
            tables.add_result_tables(contents, group, "trial")
        elif "lag" in data.dims:
            tables.add_result_tables(contents, group, str((*time_dims, "lag")[0]))
        elif time_dims == ("time",):
            series.add_time_series(contents, group)
        elif time_dims == ("spike",):
            self._units += spikes.list_units(contents, group, self._beside(group))
            spikes.add_waveforms(contents, group)
        elif time_dims == ("event",):
            tables.add_events(contents, group)
        elif time_dims and kind_of(data) == "hypnogram":
            tables.add_stages(contents, group)
        elif has_artifact_marks(data):
            tables.add_artifacts(contents, group)
        elif row_dims:
            tables.add_result_tables(contents, group, row_dims[0])
        else:
            contents.left_out.append(f"the group {group.name!r}")

    def _beside(self, group: Group) -> list[xr.Dataset]:
        """The datasets of the same recording."""
        return [other.data for other in self._groups if other.parent == group.parent]


def _time_dims(data: xr.Dataset) -> tuple[object, ...]:
    """The dimensions of `time`, or none if there is no `time` in seconds."""
    if "time" not in data.variables or data["time"].dtype.kind not in "fiu":
        return ()
    return data["time"].dims
