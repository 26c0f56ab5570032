"""`channels.tsv`: the type of each channel, and whether it is bad."""

from collections.abc import Sequence

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.recording import Values
from xneuro.parsers.tables.bids import Tsv, find_sidecars, read_tsv

ChannelColumns = dict[str, Values]
"""Coordinates along `channel`, with a row for every channel of the recording."""


def read_channels(source: Source, names: Sequence[str]) -> ChannelColumns:
    """The coordinates `bids_type` and `bad_channel`, as far as the sidecar has them."""
    files = find_sidecars(source, "channels", ".tsv")
    if not files:
        return {}
    table = read_tsv(files[-1])
    rows = match_rows(table, names, files[-1])
    if missing := [name for name, row in zip(names, rows, strict=True) if row is None]:
        warn(
            f"{files[-1]}: {len(missing)} of the recording's channels are not listed, such as "
            f"{missing[0]!r}, so their type and status are unknown. Check the column 'name'."
        )

    columns: ChannelColumns = {}
    types = pick_cells(table, "type", rows)
    if any(types):
        columns["bids_type"] = Values("channel", kinds.strings(types))
    if any(table.column("status")):
        is_bad = [status.lower() == "bad" for status in pick_cells(table, "status", rows)]
        columns["bad_channel"] = Values("channel", np.array(is_bad))
    return columns


def match_rows(table: Tsv, names: Sequence[str], file: File) -> list[int | None]:
    """The row of each channel, by its exact name or else in any letter case."""
    listed = unique_names(table.column("name"))
    if not any(table.column("name")):
        raise FormatError(f"{file}: this table has no column 'name', or no rows")
    exact = {name: row for row, name in enumerate(listed)}
    any_case = {name.casefold(): row for row, name in enumerate(listed) if name not in names}
    return [exact.get(name, any_case.get(name.casefold())) for name in names]


def pick_cells(table: Tsv, column: str, rows: list[int | None]) -> list[str]:
    """A column's cell for each channel. It is empty for a channel that has no row."""
    cells = dict(enumerate(table.column(column)))
    return ["" if row is None else cells[row] for row in rows]
