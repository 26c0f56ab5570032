"""`events.tsv`: a row for each event, with any columns of the experimenter's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.core.model.trials import EventTimes, name_event_column
from xneuro.parsers.tables.bids import Tsv, read_tsv
from xneuro.parsers.tables.rows import parse_number

PlaceOnsets = Callable[[NDArray[np.float64]], EventTimes]

_LABEL_COLUMNS = ("trial_type", "event_type", "stim_type", "type", "value")
"""An event's label is the first of these cells that is filled."""


def describe_events(file: File, place_onsets: PlaceOnsets) -> Contents:
    """The events of a sidecar, in the order of its rows."""
    table = read_tsv(file)
    if not table.has_column("onset"):
        raise FormatError(
            f"{file}: this table has no column 'onset'. Repair it, or pass bids=False"
        )
    onsets = _parse_seconds(table, "onset", file)
    durations = _parse_seconds(table, "duration", file)
    candidates = zip(*map(table.column, _LABEL_COLUMNS), strict=True)
    labels = [next(filter(None, cells), "") for cells in candidates]
    values = _parse_numbers(table.column("value"))

    extras: dict[str, Any] = {}
    unread = []
    for name in filter(None, table.header.cells):
        column = _parse_column(table.column(name))
        is_given_already = name == "value" and column.dtype.kind == "f"
        if name.lower() in ("onset", "duration") or is_given_already:
            continue
        if "/" in name:
            unread.append(name)
        else:
            extras[name_event_column(name)] = column
    attrs: dict[str, Any] = {"sidecar": file.name}
    if unread:
        attrs["unread_fields"] = unread
    return place_onsets(onsets).describe(labels, values, durations, extras, attrs)


def _parse_numbers(cells: list[str]) -> NDArray[np.float64]:
    """The numbers in some cells, with NaN for any other."""
    return np.array(list(map(parse_number, cells)), np.float64)


def _list_non_numbers(cells: list[str], numbers: NDArray[np.float64]) -> list[str]:
    """The cells that hold something other than a number or NaN."""
    unparsed = [cells[row] for row in np.flatnonzero(np.isnan(numbers))]
    return [cell for cell in unparsed if cell.lower() not in ("", "nan")]


def _parse_seconds(table: Tsv, name: str, file: File) -> NDArray[np.float64]:
    """A column that must hold seconds."""
    cells = table.column(name)
    seconds = _parse_numbers(cells)
    if wrong := _list_non_numbers(cells, seconds):
        warn(
            f"{file}: {len(wrong)} cells in the column {name!r} are not seconds, such as "
            f"{wrong[0]!r}. They are read as NaN."
        )
    return seconds


def _parse_column(cells: list[str]) -> NDArray[Any]:
    """A column as numbers if it holds nothing else, or else as text."""
    numbers = _parse_numbers(cells)
    if _list_non_numbers(cells, numbers):
        return kinds.strings(cells)
    return numbers
