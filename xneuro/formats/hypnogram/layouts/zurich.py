"""The Zurich `.vis` file: an offset, then an epoch and its stage wherever something changes.

The stage `e` marks the last epoch, which takes the stage before it. Remarks follow the table.
"""

import re

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.sources import Source
from xneuro.core.model.stages import N4, WAKE
from xneuro.formats.hypnogram.model import Entries, Request
from xneuro.parsers.tables.rows import Table, parse_number

NAME = "a Zurich .vis file"

_EPOCH_LENGTH = 20.0
_ROW = re.compile(r"(\d{1,7}) (\w)(?: |$)", re.A)
_MEANINGS = {code: code for code in range(WAKE, N4 + 1)}


def recognises(table: Table, source: Source) -> bool:
    """Whether a file named `.vis` begins with an offset and a row of scores."""
    if source.file is None or source.file.suffix != ".vis" or len(table) < 2:
        return False
    return parse_number(table[0].text) is not None and _ROW.match(table[1].text) is not None


def read(table: Table, request: Request) -> Entries:
    """Read the rows up to the one marked `e`."""
    file = request.file
    if parse_number(table[0].text) != 0:
        warn(
            f"{file}: its offset of {table[0].text} is not applied. "
            "To move the scores, pass scores_start= to load_night"
        )
    epochs: list[int] = []
    labels: list[str] = []
    for row in table[1:]:
        match = _ROW.match(row.text)
        if match is None or int(match[1]) < max([1, *epochs[-1:]]):
            raise FormatError(
                f"{file}, line {row.line}: expected a later epoch and its stage. Correct or remove "
                "this line"
            )
        epochs.append(int(match[1]))
        if match[2].lower() == "e":
            break
        labels.append(match[2])
    else:
        warn(f"{file}: no row marks the last epoch with 'e'. The file may be incomplete")

    length = request.epoch_length or _EPOCH_LENGTH
    onsets = (np.array(epochs[: len(labels)]) - 1) * length
    durations = np.diff(onsets, append=epochs[-1] * length)
    is_stage = np.ones(len(labels), bool)
    return Entries(labels, onsets, durations, is_stage, epoch_length=length, meanings=_MEANINGS)
