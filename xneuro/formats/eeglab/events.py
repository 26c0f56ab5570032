"""`event`: a struct array with a type, a latency in samples, and any fields of the user's."""

import re
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.recording import Contents
from xneuro.core.model.trials import EventTimes, name_event_column
from xneuro.formats.eeglab.fields import open_fields
from xneuro.formats.eeglab.header import EeglabHeader
from xneuro.parsers.matlab import Opaque, PagedFile, as_number, as_text, mat_version

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?", re.ASCII)
_BOUNDARY_TYPES = ("boundary", "-99")
"""EEGLAB writes -99 where all types are numbers."""

Columns = dict[str, list[Any]]


class EventTable:
    """The field `event`. It is loaded once, although both the cuts and the events need it."""

    def __init__(self, pages: PagedFile) -> None:
        self.pages = pages

    @cached_property
    def columns(self) -> Columns:
        """A list of values for each field of the events."""
        with open_fields(self.pages) as fields:
            columns = fields["event"].columns()
            count = fields["event"].size
        if "latency" not in columns:
            raise FormatError(f"{self.pages}: the events have no latency")
        if count == 1:
            return _spread_arrays(columns)
        return columns

    def may_have_boundaries(self) -> bool:
        """A quick check for v7.3 files, in which each value is slow to load."""
        if mat_version(self.pages) != "7.3":
            return True
        with open_fields(self.pages) as fields:
            types = fields["event"].columns(["type"]).get("type", [])
        # A single struct may hold arrays of many events.
        return len(types) == 1 or any(map(is_boundary, types))


def describe(table: EventTable, header: EeglabHeader, parts: JoinedParts) -> Contents:
    """The group of events."""
    pages = table.pages
    columns = dict(table.columns)
    latencies = parse_numbers(columns["latency"])
    is_unknown = ~np.isfinite(latencies)
    if is_unknown.any():
        warn(f"{pages}: {is_unknown.sum()} events have no latency, so their time is NaN.")
        latencies[is_unknown] = np.nan
    types = columns.pop("type", [""] * len(latencies))
    if any(isinstance(value, Opaque) for value in types):
        warn(
            f"{pages}: some event types are MATLAB objects, so their labels are empty. Save them "
            "as char in MATLAB."
        )
    labels = [as_text(value) for value in types]
    codes = {label: float(label) for label in set(labels) if _NUMBER.fullmatch(label)}
    values = [codes.get(label, np.nan) for label in labels]
    duration_samples = parse_numbers(columns.pop("duration", [None]))

    extras, unread = _convert_own_fields(columns)
    attrs = {}
    if unread:
        attrs["unread_fields"] = unread
    with np.errstate(over="ignore", invalid="ignore"):
        epochs = parse_numbers(columns.get("epoch", [None]))
        times = place_samples(latencies - 1, header, parts, epochs)
        durations = duration_samples / header.rate
    return times.describe(labels, values, durations, extras, attrs)


def place_samples(
    samples: NDArray[np.float64], header: EeglabHeader, parts: JoinedParts, epochs: Any = np.nan
) -> EventTimes:
    """The times of positions among the stored samples. `epochs` are stated trials, from 1."""
    if header.trials == 1:
        return EventTimes(parts.times(samples))
    by_position = np.clip(np.floor((samples + 0.5) / header.points), 0, header.trials - 1)
    is_stated = (epochs >= 1) & (epochs <= header.trials)
    trials = np.where(is_stated, epochs - 1, by_position)
    trials = np.nan_to_num(trials, nan=-1).astype(np.int64)
    within_trial = parts.times(samples - trials * float(header.points))
    return EventTimes(within_trial, trials, within_trial.copy())


def is_boundary(event_type: Any) -> bool:
    """Whether an event's type marks a cut."""
    if type(event_type) is not str:
        event_type = as_text(event_type)
    return event_type.strip().lower() in _BOUNDARY_TYPES


def parse_numbers(values: list[Any]) -> NDArray[np.float64]:
    """The number in each value, or NaN."""
    # Nearly all values are floats already, and a call for each would be slow.
    return np.array([value if type(value) is float else as_number(value) for value in values])


def _spread_arrays(columns: Columns) -> Columns:
    """The events of exporters that write one struct of arrays, and not an array of structs."""
    fields = {}
    for name, (only,) in columns.items():
        fields[name] = only
        if isinstance(only, np.ndarray):
            fields[name] = only.ravel().tolist()
    if not isinstance(fields["latency"], list) or len(fields["latency"]) < 2:
        return columns

    count = len(fields["latency"])
    for name, values in fields.items():
        if not isinstance(values, list) or len(values) != count:
            fields[name] = [values] * count
    return fields


def _convert_own_fields(columns: Columns) -> tuple[dict[str, Any], list[str]]:
    """The fields that hold a number or a text for each event, and the names of the others."""
    extras: dict[str, Any] = {}
    unread = []
    for field, values in sorted(columns.items()):
        name = name_event_column(field)
        filled = [value for value in values if not _is_empty(value)]
        if not all(isinstance(value, str | int | float) for value in filled) or "/" in name:
            unread.append(field)
        elif any(isinstance(value, str) for value in filled):
            extras[name] = kinds.strings([as_text(value) for value in values])
        elif filled:
            extras[name] = parse_numbers(values)
    return extras, unread


def _is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.size
    return value in ("", [])
