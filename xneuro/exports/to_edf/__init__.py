"""Signals, events and sleep stages as an EDF+ or BDF+ file.

The samples are read twice. The first pass (`survey.py`) finds each channel's range and the places
of NaN, which the header and the annotations need. The second (`writing.py`) writes the records.
"""

import math
import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.files.output import OutputFile
from xneuro.exports.groups import Exportable, list_groups
from xneuro.exports.to_edf import annotations
from xneuro.exports.to_edf.channels import describe_channels
from xneuro.exports.to_edf.header import FLAVOURS, file_start, header_bytes
from xneuro.exports.to_edf.records import plan_records
from xneuro.exports.to_edf.survey import survey_signals
from xneuro.exports.to_edf.writing import write_records


def to_edf(
    obj: Exportable,
    path: str | os.PathLike[str],
    events: xr.Dataset | xr.DataTree | None = None,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write signals to an EDF+ or BDF+ file, with events and sleep stages as annotations.

    The file is continuous (EDF+C). Each gap is filled with zeros and annotated `BAD_ACQ_SKIP`, and
    NaN becomes zero and is annotated `BAD_NAN`. A `DataWarning` names the channels that lose
    precision, and the groups that EDF cannot hold. The file does not name the patient. If writing
    is interrupted, no file is left at `path`.

    Parameters
    ----------
    obj
        A tree, a dataset or an array. Signals of different rates share one file. Events or a
        hypnogram alone give a file of annotations.
    path
        A path or an fsspec URL that ends in `.edf` for 16 bits, or in `.bdf` for 24 bits.
    events
        More events, or a hypnogram, to annotate with. Their `time` is on the clock of `obj`.
    overwrite
        Replace an existing file.
    storage_options
        Options of the target's filesystem, such as credentials.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(300) / 100
    >>> signal = xr.DataArray(np.sin(time), {"time": time}, attrs={"units": "uV"})
    >>> xneuro.to_edf(signal, "memory://sine.edf", overwrite=True)
    >>> xneuro.open_dataset("memory://sine.edf").sampling_rate
    100.0
    """
    output = OutputFile(path, storage_options, overwrite=overwrite)
    if output.suffix not in FLAVOURS:
        raise ValueError(f"{output.name}: the name must end in .edf (16 bits) or .bdf (24 bits).")
    flavour = FLAVOURS[output.suffix]

    groups, zero = list_groups(obj, "to_edf")
    annotated = [group for group in groups if annotations.can_annotate(group.data)]
    others = [group for group in groups if not annotations.can_annotate(group.data)]
    if events is not None:
        annotated += annotations.groups_of_events(events)
    notes = annotations.list_notes(annotated)
    # A note about the whole recording, such as a bad channel, is at minus infinity.
    first_note = notes["time"][notes["time"] > -math.inf].min()
    records, left_out = plan_records(others, flavour.sample_bytes, first_note)
    if not records.signals and notes.empty:
        raise ValueError(
            "There is nothing that EDF can hold. to_edf needs regular samples along `time`, "
            f"events or a hypnogram. {' '.join(left_out)}".strip()
        )
    if left_out:
        warn(f"EDF cannot hold all of the data, so use to_nwb to keep it. {' '.join(left_out)}")

    surveys = survey_signals(records.signals)
    channels = describe_channels(records.signals, surveys, flavour)
    start = file_start(zero, groups, records.first_time)
    texts = annotations.annotation_records(notes, records, surveys, start, flavour.sample_bytes)
    header = header_bytes(flavour, start, records, channels, texts.samples)
    with output.local_path() as temporary:
        write_records(temporary, header, records, channels, texts, flavour.sample_bytes)
