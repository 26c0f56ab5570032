"""`.inp` and `.stm`: digital lines, key presses and stimulator pulses."""

from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.formats.axona.records import DataFile
from xneuro.formats.axona.trial import Trial

_INPUT = np.dtype([("tick", ">u4"), ("kind", "u1"), ("value", ">u2")])
_PULSE = np.dtype([("tick", ">u4")])


def describe_inputs(trial: Trial) -> Contents:
    """The events of the `.inp`: changes of the digital lines, and key presses."""
    data = DataFile(trial.files["inp"])
    data.one_of("bytes_per_sample", (_INPUT.itemsize,), _INPUT.itemsize)
    records = _read_without_padding(data, _INPUT, "kind")
    # dacqUSB does not count every kind of record, so only a shortfall is a fault.
    stated = data.stated("num_inp_samples") or 0
    if stated > len(records):
        warn(f"{data.file}: num_inp_samples is {stated}, but there are {len(records)} records")
    contents = kinds.events(
        records["tick"] / data.positive("timebase"),
        label=records["kind"].astype(np.uint32).view("U1"),
        value=records["value"],
        attrs=trial.attrs(data.header),
    )
    contents.recorded_seconds = trial.duration(data.header)
    return contents


def describe_stimulation(trial: Trial) -> Contents:
    """The events of the `.stm`: one for each pulse of the stimulator."""
    data = DataFile(trial.files["stm"])
    records = _read_without_padding(data, _PULSE, "tick")
    stated = data.stated("num_stm_samples")
    if stated is not None and stated != len(records):
        warn(f"{data.file}: num_stm_samples is {stated}, but there are {len(records)} records")
    contents = kinds.events(
        records["tick"] / data.positive("timebase"),
        label="pulse",
        duration=trial.setting("stim_pwidth") / 1e6,
        attrs=trial.attrs(data.header),
    )
    contents.recorded_seconds = trial.duration(data.header)
    return contents


def _read_without_padding(data: DataFile, record: np.dtype[Any], field: str) -> Any:
    """The records, less any run of them at the end whose `field` is zero."""
    data.one_of("bytes_per_timestamp", (4,), 4)
    records = data.records(data.count(record.itemsize), record)
    if field == "tick" and len(records) == 1:
        return records  # A lone pulse can be at tick 0.
    count = len(np.trim_zeros(records[field], "b"))
    if count < len(records):
        warn(f"{data.file}: {len(records) - count} records of zeros at the end are left out")
    return records[:count]
