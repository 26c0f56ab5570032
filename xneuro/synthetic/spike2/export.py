"""Writing Spike2's MATLAB export."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xneuro.formats.spike2.model import COUNTS_PER_UNIT, Kind
from xneuro.synthetic.matlab import Version, write_mat
from xneuro.synthetic.spike2.channels import Channel, Level, Marks, Wave, levels_after_edges


def write_export(
    path: str | os.PathLike[str],
    channels: Sequence[Channel],
    *,
    tick: float = 1e-5,
    version: Version = "6",
) -> Path:
    """Write a MATLAB export, with variable names such as `data_Ch3`. `tick` is in seconds."""
    variables = {}
    for channel in channels:
        variables[f"data_Ch{channel.number}"] = exported(channel, tick)
    return write_mat(path, variables, version)


def exported(channel: Channel, tick: float = 1e-5) -> dict[str, Any]:
    """The struct that Spike2 exports for a channel. A wave with pauses gets `times`."""
    fields: dict[str, Any] = {"title": channel.title, "comment": "No comment"}
    if not isinstance(channel, Level) and channel.step:
        fields["interval"] = channel.step * tick
        fields["scale"] = channel.scale / COUNTS_PER_UNIT
        fields["offset"] = channel.offset
        fields["units"] = channel.units
    if isinstance(channel, Wave):
        return fields | _wave_fields(channel, tick)

    times = np.asarray(channel.ticks) * tick
    fields["resolution"] = tick
    fields["length"] = len(times)
    fields["times"] = times
    if isinstance(channel, Level):
        fields["level"] = levels_after_edges(channel)
        return fields
    return fields | _mark_fields(channel)


def _wave_fields(wave: Wave, tick: float) -> dict[str, Any]:
    values = np.concatenate([samples for _, samples in wave.runs])
    start_tick, _ = wave.runs[0]
    fields = {"start": start_tick * tick, "length": len(values), "values": values}
    if len(wave.runs) > 1:
        ticks = []
        for first_tick, samples in wave.runs:
            ticks.append(first_tick + wave.step * np.arange(len(samples)))
        fields["times"] = np.concatenate(ticks) * tick
    return fields


def _mark_fields(marks: Marks) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if marks.codes is not None:
        fields["codes"] = marks.codes
    data = marks.data
    if data is None:
        return fields

    if marks.kind is Kind.TextMark:
        fields["items"] = data.itemsize
        fields["text"] = data.astype(str)
        return fields
    if marks.kind is Kind.AdcMark:
        fields["trigger"] = marks.trigger
        fields["traces"] = data.shape[2]
    fields["units"] = marks.units
    fields["items"] = data.shape[1]
    fields["values"] = data
    return fields
