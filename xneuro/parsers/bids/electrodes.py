"""`electrodes.tsv` and `coordsystem.json`: where each electrode was."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.electrodes import NOSE_DIRECTIONS, head_coords
from xneuro.core.model.recording import Values
from xneuro.parsers.bids.channels import ChannelColumns, match_rows, pick_cells
from xneuro.parsers.tables.bids import find_sidecars, read_metadata, read_tsv
from xneuro.parsers.tables.rows import parse_number

_NOSE_BY_SYSTEM = {
    **dict.fromkeys(("captrak", "elektaneuromag", "neuromagelektamegin", "chietiitab"), "+Y"),
    **dict.fromkeys(("eeglab", "eeglab-hj", "ctf", "4dbti", "kityokogawa"), "+X"),
}
"""The coordinate systems that are centred in the head, in lower case."""

_UNNAMED_SYSTEMS = ("", "n/a", "other", "unknown", "ras", "als", "ars")
_PREFIXES = {"eeg": "EEG", "ieeg": "iEEG", "emg": "EMG"}
_FRONT_NAME = re.compile(r"(Fp|AF|F)(z|\d+)", re.IGNORECASE)
_BACK_NAME = re.compile(r"(O|PO|P)(z|\d+)", re.IGNORECASE)
_LEAST_ALIGNMENT = 0.9
"""The cosine between an axis and the line from the back electrodes to the front ones."""


def read_electrodes(source: Source, names: Sequence[str], suffix: str) -> ChannelColumns:
    """`bids_x`, `bids_y` and `bids_z`, and the head's frame too if the system allows that.

    Of several systems, the first that is centred in the head is used.
    """
    files = find_sidecars(source, "electrodes", ".tsv", free_keys=("space",))
    # A later file of the same space is a nearer one.
    by_space = {_space_of(file): file for file in files}
    first: ChannelColumns = {}
    for file in by_space.values():
        columns = _read_space(source, file, names, suffix)
        if "head_x" in columns:
            return columns
        first = first or columns
    return first


def _space_of(file: File) -> str:
    match = re.search(r"(?:^|_)space-([^_]+)", file.name)
    if match is None:
        return ""
    return match[1]


def _read_space(source: Source, file: File, names: Sequence[str], suffix: str) -> ChannelColumns:
    """The positions in one file. It is empty if no channel has one."""
    table = read_tsv(file)
    rows = match_rows(table, names, file)
    numbers = [list(map(parse_number, pick_cells(table, axis, rows))) for axis in "xyz"]
    positions = np.array(numbers, np.float64).T
    if np.isnan(positions).all():
        return {}

    metadata = read_metadata(replace(source, file=file), "coordsystem")
    prefix = _PREFIXES[suffix]
    system = str(metadata.get(f"{prefix}CoordinateSystem", _space_of(file)))
    attrs: dict[str, Any] = {"coordinate_system": system}
    unit = str(metadata.get(f"{prefix}CoordinateUnits", "n/a"))
    if unit != "n/a":
        attrs["units"] = unit
    columns: ChannelColumns = {
        f"bids_{axis}": Values("channel", values, attrs)
        for axis, values in zip("xyz", positions.T, strict=True)
    }

    nose = _NOSE_BY_SYSTEM.get(system.lower())
    if system.lower() in _UNNAMED_SYSTEMS:
        nose = _find_nose(names, positions)
    if nose is None or suffix != "eeg":
        return columns
    # The stated unit is often wrong, for example "mm" for a unit sphere. The head's size is not.
    return columns | head_coords(positions, nose)


def _find_nose(names: Sequence[str], positions: NDArray[np.float64]) -> str | None:
    """The direction of the nose, if electrodes with 10-20 names show it clearly."""
    is_known = np.asarray(np.isfinite(positions).all(axis=1))
    is_front = is_known & [_FRONT_NAME.fullmatch(name) is not None for name in names]
    is_back = is_known & [_BACK_NAME.fullmatch(name) is not None for name in names]
    if not is_front.any() or not is_back.any():
        return None
    forward = positions[is_front].mean(axis=0) - positions[is_back].mean(axis=0)
    for nose, direction in NOSE_DIRECTIONS.items():
        if forward[:2] @ direction > _LEAST_ALIGNMENT * np.linalg.norm(forward):
            return nose
    return None
