"""What the sidecar files of a BIDS dataset add to a recording.

An engine describes the file first, and then passes its `Recording` through `add_sidecars`. What the
file itself gives keeps its name and its values. A sidecar that cannot be read gives a warning, and
the recording opens without it.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.sources import Source
from xneuro.core.model.code_channels import code_channel_marks
from xneuro.core.model.recording import Contents, Family, Group, Recording, Values
from xneuro.core.model.trials import EventTimes
from xneuro.parsers.bids.channels import ChannelColumns, read_channels
from xneuro.parsers.bids.electrodes import read_electrodes
from xneuro.parsers.bids.events import PlaceOnsets, describe_events
from xneuro.parsers.tables.bids import find_sidecars, read_metadata
from xneuro.parsers.tables.rows import parse_number

_DATA_FILE_STEM = re.compile(r"sub-[^_]+(?:_[^_-]+-[^_]+)*_(eeg|ieeg|emg)")


def add_sidecars(
    recording: Recording,
    source: Source,
    place_onsets: PlaceOnsets = EventTimes,
    *,
    events_are_empty: bool = False,
) -> Recording:
    """`recording` with its sidecars, if its file has a BIDS name.

    `place_onsets` turns the sidecar's seconds from the first stored sample into the file's times.
    `events_are_empty` says that the recording's group `events` has no rows.
    """
    match = source.file and _DATA_FILE_STEM.fullmatch(source.file.stem)
    if not match:
        return recording
    attrs = _read_or_warn(partial(_read_line_frequency, source, match[1]))
    signal_groups = _find_signal_groups(recording)
    names = [name for group in signal_groups.values() for name in group.channels]

    @cache
    def read_columns() -> ChannelColumns:
        channels = _read_or_warn(partial(read_channels, source, names))
        return channels | _read_or_warn(partial(read_electrodes, source, names, match[1]))

    def describe_signals(group: Group) -> Contents:
        rows = [names.index(name) for name in group.channels]
        return _add_columns(group.describe(), read_columns(), rows, attrs)

    groups = dict(recording.groups)
    for name, group in signal_groups.items():
        groups[name] = replace(group, describe=partial(describe_signals, group))
    if event_files := find_sidecars(source, "events", ".tsv"):
        events = Group(partial(describe_events, event_files[-1], place_onsets))
        own_events = groups.get("events")
        if events_are_empty:
            own_events = None
        choose = cache(partial(_name_event_groups, own_events, events))
        for name in ("events", "bids_events"):
            groups[name] = Family(partial(_pick_group, choose, name), has_channels=False)
    return replace(recording, groups=groups, attrs={**recording.attrs, **attrs})


def _read_or_warn(read: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    try:
        return read()
    except FormatError as error:
        warn(f"{str(error).rstrip('.')}. The recording is opened without this sidecar file.")
        return {}


def _read_line_frequency(source: Source, suffix: str) -> dict[str, Any]:
    """The attribute `line_frequency`, if the sidecars state it."""
    stated = read_metadata(source, suffix).get("PowerLineFrequency")
    frequency = parse_number(str(stated))
    if frequency is None or not 0 < frequency < math.inf:
        return {}
    return {"line_frequency": frequency}


def _find_signal_groups(recording: Recording) -> dict[str, Group]:
    """The group `signals`, or its parts if the file has several rates."""
    return {
        name: group
        for name, group in recording.groups.items()
        if isinstance(group, Group) and name.startswith("signals")
    }


def _add_columns(
    contents: Contents, columns: ChannelColumns, rows: list[int], attrs: dict[str, Any]
) -> Contents:
    """A group of signals with some rows of the sidecars' columns as coordinates."""
    added = {name: replace(column, values=column.values[rows]) for name, column in columns.items()}
    coords = contents.coords | added
    if "bids_type" in added:
        # A channel is a code if either the file or the sidecar says so.
        marks = code_channel_marks(coords | {"type": added["bids_type"]})
        own_marks = coords.get("role")
        if marks and isinstance(own_marks, Values):
            is_code = own_marks.values == "code"
            merged = np.where(is_code, own_marks.values, marks["role"].values)
            marks["role"] = Values("channel", merged)
        coords |= marks
    return replace(contents, coords=coords, attrs=contents.attrs | attrs)


def _name_event_groups(own: Group | Family | None, sidecar: Group) -> dict[str, Group]:
    """The sidecar's events are `events` only if the file has none. `bids_events` always opens."""
    if isinstance(own, Family):
        own = own.expand()["events"]
    if isinstance(own, Group) and own.listed:
        return {"events": own, "bids_events": sidecar}
    return {"events": sidecar, "bids_events": replace(sidecar, listed=False)}


def _pick_group(choose: Callable[[], dict[str, Group]], name: str) -> dict[str, Group]:
    return {name: choose()[name]}
