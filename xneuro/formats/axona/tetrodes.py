"""`.1` to `.32`: the spikes of one tetrode."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.lazy.array import LazyArray
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.core.model.recording import Contents, Field
from xneuro.formats.axona.clusters import ClusterChoice, clusters_of, read_clusters
from xneuro.formats.axona.records import DataFile, spike_record
from xneuro.formats.axona.trial import Trial


def channel_names(number: int) -> list[str]:
    return [f"{number}{letter}" for letter in "abcd"]


class _Waveforms(Reader):
    column_major = True

    def __init__(self, wires: RecordReader) -> None:
        self.wires = wires
        samples = wires.dtype["samples"]
        shape = (wires.shape[0], *samples.shape, wires.shape[1])
        super().__init__(wires.files, shape, samples.base, wires.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.wires.read(start, stop, columns)["samples"].swapaxes(1, 2)


class _Times(Reader):
    def __init__(self, wires: RecordReader, timebase: float) -> None:
        self.wires, self.timebase = wires, timebase
        super().__init__(wires.files, wires.shape[:1], np.float64, wires.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self.wires.read(start, stop, slice(0, 1))["tick"][:, 0] / self.timebase


def describe(trial: Trial, number: int, choice: ClusterChoice) -> Contents:
    data = DataFile(trial.files[str(number)])
    record = spike_record(data)
    count = data.count(record.itemsize, "num_spikes")
    wires, timebase = data.reader(count, record), data.positive("timebase")

    time: Reader | NDArray[np.float64] = _Times(wires, timebase)
    if data.header.number("duration", default=0.0) * timebase >= 2**32:
        time = _unwrapped(_Times(wires, 1.0)) / timebase

    first = 4 * (number - 1)
    waveforms = _Waveforms(wires)
    coords, scale = trial.electrodes(
        data.file, channel_names(number), range(first, first + 4), waveforms.dtype.itemsize
    )
    cluster, cluster_attrs = clusters_of(trial, number, count, choice)
    attrs = {"sampling_rate": data.positive("sample_rate", 48000), "tetrode": number}
    if 0 <= (before := trial.setting("pretrigSamps")) < waveforms.shape[1]:
        attrs["trigger_sample"] = int(before)
    contents = kinds.spikes(
        time,
        Field(("spike", "sample", "channel"), waveforms, scale),
        cluster,
        coords,
        attrs | cluster_attrs | trial.attrs(data.header),
    )
    contents.recorded_seconds = trial.duration(data.header)
    return contents


def describe_clusters(file: File) -> Contents:
    """A cut whose tetrode file is not at hand."""
    cut = read_clusters(file)
    return Contents(coords={"cluster": ("spike", cut.ids)}, attrs=cut.attrs, indexed=["cluster"])


def _unwrapped(ticks: Reader) -> NDArray[np.float64]:
    """The ticks of a trial long enough (12.4 hours) for their 32 bits to wrap round."""
    values = LazyArray(ticks, ticks.dtype)[(slice(None),)]
    return values + 2.0**32 * np.cumsum(np.diff(values, prepend=0) < -(2**31))
