"""`ar`: the channels, epochs and segments that were marked as bad."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.model import kinds, roles
from xneuro.core.model.recording import Contents, Values, Variable
from xneuro.formats.danalyzer.stages import field_of
from xneuro.parsers.scoring.scores import cut_or_pad
from xneuro.parsers.tables.rows import Table, heading, parse_number

FIELDS = ("badchans", "badepochs", "badsegments")

_HEADINGS = {"badchannellist": "badchans", "badepochlist": "badepochs"}
_TRUTH = {"true": 1.0, "false": 0.0}
_SEGMENT_COLUMNS = {
    "epoch": {"long_name": "the epoch in which it was marked, from 1"},
    "stage": {"long_name": "that epoch's stage"},
    "kind": {"long_name": "the kind of mark, 1 to 3"},
    "start": kinds.SECONDS | roles.INSTANT.attrs,
    "end": kinds.SECONDS | roles.INSTANT.attrs,
    "duration": kinds.SECONDS,
    "start_sample": {},
    "end_sample": {},
    "duration_samples": {},
}


def is_export(table: Table) -> bool:
    """Whether the table is the text export of artefact marks."""
    return any(heading(row[0]) in _HEADINGS for row in table[:8])


def from_export(table: Table, file: object) -> dict[str, NDArray[np.float64]]:
    """The fields in the text export: a heading, then a flag on each line."""
    flags: dict[str, list[float]] = {}
    current = None
    for row in table:
        if heading(row[0]) in _HEADINGS:
            current = flags.setdefault(_HEADINGS[heading(row[0])], [])
        elif current is not None:
            cells = [_TRUTH.get(cell.lower(), parse_number(cell)) for cell in row.cells]
            if cells[0] is None or any(cells[1:]):
                raise FormatError(
                    f"{file}, line {row.line}: {row[0]!r} should be one 0 or 1. Write one flag on "
                    "each line"
                )
            current.append(cells[0])
    return {name: np.array(values) for name, values in flags.items()}


def describe(
    saved: Mapping[str, Any],
    file: object,
    epoch_length: float,
    channels: Sequence[str] | None = None,
    epochs: int | None = None,
) -> Contents:
    """The marks, fitted to the `channels` and `epochs` of any signals around them."""
    bad_channel = _read_flags(saved, "badchans", file)
    bad_epoch = _read_flags(saved, "badepochs", file)
    coords: dict[str, Variable] = {}
    if channels is not None and epochs is not None:
        bad_channel = fitted_flags(bad_channel, len(channels), file, "channels")
        bad_epoch = fitted_flags(bad_epoch, epochs, file, "epochs")
        coords["channel"] = Values("channel", kinds.strings(channels))
    coords["time"] = Values("epoch", np.arange(len(bad_epoch)) * epoch_length, kinds.SECONDS)
    variables: dict[str, Variable] = {
        "bad_channel": Values("channel", bad_channel),
        "bad_epoch": Values("epoch", bad_epoch),
    }
    segments = _read_segments(saved, file)
    for column, (name, attrs) in enumerate(_SEGMENT_COLUMNS.items()):
        variables[f"segment_{name}"] = Values("segment", segments[:, column], attrs)
    return Contents(variables, coords, {"epoch_length": epoch_length})


def fitted_flags(flags: NDArray[Any], count: int, file: object, unit: str) -> NDArray[np.bool_]:
    """A flag for each of `count` channels or epochs. No flags at all mean that none is bad."""
    if not len(flags):
        return np.zeros(count, bool)
    return cut_or_pad(flags, count, 0, f"{file}: the artefact marks", unit)


def _read_numbers(saved: Mapping[str, Any], name: str, file: object) -> NDArray[np.float64]:
    """Read a field as an array. A missing field is an empty one."""
    value = field_of(saved, name)
    if value is None:
        return np.empty(0)
    try:
        return np.atleast_1d(np.asarray(value, np.float64))
    except (TypeError, ValueError):
        raise FormatError(
            f"{file}: {name} should be numbers. Correct it in MATLAB and save the file again"
        ) from None


def _read_flags(saved: Mapping[str, Any], name: str, file: object) -> NDArray[np.bool_]:
    """Read a field that has a 0 or a 1 for each channel or epoch."""
    values = _read_numbers(saved, name, file)
    if values.size != max(values.shape) or not np.isin(values, (0, 1)).all():
        raise FormatError(
            f"{file}: {name} should be a 0 or a 1 for each channel or epoch, not a list of "
            "numbers. Correct it in MATLAB and save the file again"
        )
    return values.ravel() == 1


def _read_segments(saved: Mapping[str, Any], file: object) -> NDArray[np.float64]:
    """Read `badsegments` as a row for each segment, with its start before its end."""
    rows = _read_numbers(saved, "badsegments", file)
    width = len(_SEGMENT_COLUMNS)
    if rows.size not in (0, width) and rows.shape[1:] != (width,):
        raise FormatError(f"{file}: badsegments has the shape {rows.shape}, not {width} columns")
    rows = rows.reshape(-1, width).copy()
    # A segment is two mouse clicks, in either order.
    start, end, duration, start_sample, end_sample, duration_samples = range(3, width)
    backward = rows[:, end] < rows[:, start]
    for first, second in ((start, end), (start_sample, end_sample)):
        firsts = rows[backward, first]
        rows[backward, first] = rows[backward, second]
        rows[backward, second] = firsts
    lengths = [duration, duration_samples]
    rows[:, lengths] = np.abs(rows[:, lengths])
    return rows
