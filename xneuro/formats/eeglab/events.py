"""`event`: a struct array with a type, a latency in samples, and any fields of the user's."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.formats.eeglab.header import Header, open_fields
from xneuro.parsers.matlab import Opaque, PagedFile, as_number, as_text

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?", re.ASCII)
# Names that mean something else in our datasets.
_TAKEN = {"label", "value", "time", "event", "trial", "gain", "offset", "unit", "cluster"}
_TAKEN |= set(kinds.MEASURED)


def describe(pages: PagedFile, header: Header) -> Contents:
    with open_fields(pages) as fields:
        columns, count = fields["event"].columns(), fields["event"].size
    if "latency" not in columns:
        raise FormatError(f"{pages}: the events have no latency")
    if count == 1:
        columns = _spread(columns)
    latency = _numbers(columns["latency"])
    if unknown := np.count_nonzero(~np.isfinite(latency)):
        warn(f"{pages}: {unknown} events have no latency; their time is NaN")
        latency[~np.isfinite(latency)] = np.nan
    types = columns.pop("type", [""] * len(latency))
    if any(isinstance(value, Opaque) for value in types):
        warn(
            f"{pages}: some event types are MATLAB objects, which are left empty; save them as char"
        )
    labels = [as_text(value) for value in types]
    values = {label: float(label) if _NUMBER.fullmatch(label) else np.nan for label in set(labels)}
    duration = _numbers(columns.pop("duration", [None]))

    extras, unread = _extras(columns)
    origin, first = header.start
    with np.errstate(over="ignore", invalid="ignore"):
        samples = latency - 1
        if header.trials > 1:
            extras["trial"] = _trial_of(samples, _numbers(columns.get("epoch", [None])), header)
            samples = samples - extras["trial"] * float(header.points)
        time, duration = origin + (first + samples) / header.rate, duration / header.rate
    attrs = {"unread_fields": unread} if unread else {}
    return kinds.events(time, labels, [values[label] for label in labels], duration, extras, attrs)


def _numbers(values: list[Any]) -> NDArray[np.float64]:
    return np.array([value if type(value) is float else as_number(value) for value in values])


def _spread(columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """The events of exporters that write one struct of arrays, and not an array of structs."""
    lists = {
        name: only.ravel().tolist() if isinstance(only, np.ndarray) else only
        for name, (only,) in columns.items()
    }
    if not isinstance(lists["latency"], list) or len(lists["latency"]) < 2:
        return columns
    count = len(lists["latency"])
    return {
        name: values if isinstance(values, list) and len(values) == count else [values] * count
        for name, values in lists.items()
    }


def _trial_of(samples: NDArray[Any], epoch: NDArray[Any], header: Header) -> NDArray[np.int64]:
    """Each event's position along `trial`, or -1. Its own `epoch` decides, where it has one."""
    by_latency = np.clip((samples + 0.5) // header.points, 0, header.trials - 1)
    trial = np.where((epoch >= 1) & (epoch <= header.trials), epoch - 1, by_latency)
    return np.nan_to_num(trial, nan=-1).astype(np.int64)


def _extras(columns: dict[str, list[Any]]) -> tuple[dict[str, Any], list[str]]:
    """The fields that hold a number or a text for each event, and the names of the others."""
    extras: dict[str, Any] = {}
    unread = []
    for field, values in sorted(columns.items()):
        name = f"event_{field}" if field in _TAKEN else field
        filled = [value for value in values if not _is_empty(value)]
        if not all(isinstance(value, str | int | float) for value in filled) or "/" in name:
            unread.append(field)
        elif any(isinstance(value, str) for value in filled):
            extras[name] = kinds.strings([as_text(value) for value in values])
        elif filled:
            extras[name] = _numbers(values)
    return extras, unread


def _is_empty(value: Any) -> bool:
    return not value.size if isinstance(value, np.ndarray) else value in ("", [])
