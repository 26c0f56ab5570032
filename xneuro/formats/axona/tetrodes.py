"""`.1` to `.32`: the spikes of one tetrode."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.reading import File
from xneuro.core.lazy.array import LazyArray
from xneuro.core.model import kinds, roles
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.formats.axona.channels import describe_channels
from xneuro.formats.axona.clusters import ClusterChoice, load_clusters, read_clusters
from xneuro.formats.axona.header import Header
from xneuro.formats.axona.records import DataFile, spike_record
from xneuro.formats.axona.trial import Trial


def channel_names(number: int) -> list[str]:
    """The four wires of a tetrode, such as `2a` to `2d`."""
    return [f"{number}{letter}" for letter in "abcd"]


class _Waveforms(Reader):
    """The waveforms as `(spike, sample, channel)`."""

    column_major = True

    def __init__(self, wires: RecordReader) -> None:
        self.wires = wires
        samples = wires.dtype["samples"]
        shape = (wires.shape[0], *samples.shape, wires.shape[1])
        super().__init__(wires.files, shape, samples.base, wires.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.wires.read(start, stop, columns)["samples"].swapaxes(1, 2)


class _Times(Reader):
    """The time of each spike in seconds."""

    def __init__(self, wires: RecordReader, timebase: float, wire: int | None) -> None:
        """`wire` is the wire whose ticks to give, or None if all four should have the same."""
        self.wires = wires
        self.timebase = timebase
        self.wire = wire
        super().__init__(wires.files, wires.shape[:1], np.float64, wires.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        ticks = self.wires.read(start, stop, slice(None))["tick"]
        if self.wire is None and _pairs_differ(ticks):
            warn(
                f"{self.files[0]}: wires c and d have other spike times than wires a and b, as "
                "two stereotrodes do. `time` holds only those of a and b. To get both, keep the "
                "trial's .set, with its stereoMask settings, beside this file."
            )
        times: NDArray[np.float64] = ticks[:, self.wire or 0] / self.timebase
        return times


def _pairs_differ(ticks: NDArray[Any]) -> bool:
    """Whether any spike has another tick on wire c than on wire a."""
    return bool(np.any(ticks[:, 0] != ticks[:, 2]))


def _holds_stereotrodes(trial: Trial, wires: RecordReader) -> bool:
    """Whether the file holds two pairs of wires that were triggered separately."""
    masks = (trial.settings or Header()).with_prefix("stereoMask_")
    if not any(masks.numbers(default=0.0)) or not wires.shape[0]:
        return False
    # It is not documented which mask belongs to which file, so the first spikes decide.
    first_spikes = wires.read(0, min(wires.shape[0], 64), slice(None))
    return _pairs_differ(first_spikes["tick"])


def _spike_times(
    data: DataFile, wires: RecordReader, wire: int | None
) -> Reader | NDArray[np.float64]:
    """The seconds of each spike. They are read at once only if their ticks can wrap round."""
    timebase = data.positive("timebase")
    last_tick = data.header.number("duration", default=0.0) * timebase
    if last_tick >= 2**32:
        return _unwrap_ticks(_Times(wires, 1.0, wire)) / timebase
    return _Times(wires, timebase, wire)


def describe(trial: Trial, number: int, choice: ClusterChoice) -> Contents:
    """The spikes of tetrode `number`, with the clusters that `choice` selects."""
    data = DataFile(trial.files[str(number)])
    record = spike_record(data)
    count = data.count(record.itemsize, "num_spikes")
    wires = data.reader(count, record)
    stereo = _holds_stereotrodes(trial, wires)
    if stereo:
        time = _spike_times(data, wires, wire=0)
    else:
        time = _spike_times(data, wires, wire=None)

    first = 4 * (number - 1)
    waveforms = _Waveforms(wires)
    coords, scale = describe_channels(
        trial, data.file, channel_names(number), range(first, first + 4), waveforms.dtype.itemsize
    )
    cluster, cluster_attrs = load_clusters(trial, number, count, choice)
    attrs = {"sampling_rate": data.positive("sample_rate", 48000), "tetrode": number}
    samples_before_trigger = trial.setting("pretrigSamps")
    if 0 <= samples_before_trigger < waveforms.shape[1]:
        attrs["trigger_sample"] = int(samples_before_trigger)
    contents = kinds.spikes(
        time,
        Field(("spike", "sample", "channel"), waveforms, scale),
        cluster,
        coords,
        attrs | cluster_attrs | trial.attrs(data.header),
    )
    if stereo:
        a, b, c, d = channel_names(number)
        warn(
            f"{data.file}: this file holds two stereotrodes. `time` is for wires {a} and {b}. "
            f"For the spikes on wires {c} and {d}, use `second_pair_time`."
        )
        second = _spike_times(data, wires, wire=2)
        marks = kinds.SECONDS | roles.INSTANT.attrs
        if isinstance(second, Reader):
            contents.variables["second_pair_time"] = Field(("spike",), second, attrs=marks)
        else:
            contents.variables["second_pair_time"] = Values("spike", second, marks)
    contents.recorded_seconds = trial.duration(data.header)
    return contents


def describe_clusters(file: File) -> Contents:
    """A cut whose tetrode file is not at hand."""
    cut = read_clusters(file)
    return Contents(
        coords={"cluster": Values("spike", cut.ids)}, attrs=cut.attrs, indexed=["cluster"]
    )


def _unwrap_ticks(ticks: Reader) -> NDArray[np.float64]:
    """The ticks of a trial long enough (12.4 hours) for their 32 bits to wrap round."""
    values = LazyArray(ticks, ticks.dtype)[(slice(None),)]
    wraps = np.diff(values, prepend=0) < -(2**31)
    return values + 2.0**32 * np.cumsum(wraps)
