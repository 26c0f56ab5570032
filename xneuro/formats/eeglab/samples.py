"""The samples: inside the `.set`, in a `.fdt`, or in the transposed `.dat` of old versions."""

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.readers import Reader, RecordReader
from xneuro.core.model.recording import Contents, Values
from xneuro.core.model.trials import Trials
from xneuro.formats.eeglab.header import EeglabHeader
from xneuro.parsers.matlab.arrays import ContiguousReader

_SUFFIXES = (".fdt", ".dat")
_VALUE_BYTES = 4


def describe(
    header: EeglabHeader, parts: JoinedParts, folder: Folder, named: File | None
) -> Contents:
    """The group `signals`. `named` is the `.fdt`, if that is what the user opened."""
    reader = header.data
    if isinstance(reader, str):
        reader = _make_file_reader(header, _find_data_file(header, reader, folder, named))
    elif named is not None:
        warn(f"{named}: {header.file.name} holds its own samples, so those are read instead.")

    coords = dict(header.channels)
    if header.trials > 1:
        if len(reader.shape) == 2:
            reader = Trials(reader, header.points)
        coords["trial"] = Values("trial", np.arange(reader.shape[0]))
    return kinds.signal(reader, parts.clock(reader.shape[-2]), coords, attrs=header.attrs)


def _find_data_file(header: EeglabHeader, stated: str, folder: Folder, named: File | None) -> File:
    """The file with the `stated` name, or else the one that has the name of the `.set`."""
    if stated.lower().endswith(_SUFFIXES):
        found = folder.find(stated)
        if found is not None and (named is None or named.name == found.name):
            return found

    stem = header.file.stem
    file = named or folder.find(f"{stem}.fdt")
    if file is None and stated.lower().endswith(".dat"):
        file = folder.find(f"{stem}.dat")
    if file is None:
        raise FormatError(
            f"{header.file}: the samples are in {stated or 'another file'!r}, and neither that nor "
            f"{stem}.fdt is beside it. Put the data file into the same folder"
        )
    warn(f"{header.file}: it says that its samples are in {stated!r}. {file.name} is read instead.")
    return file


def _make_file_reader(header: EeglabHeader, file: File) -> Reader:
    """A reader of a `.fdt` or `.dat`, as `(time, channel)` with the trials end to end."""
    channels = len(header.channel_names)
    rows = _count_rows(header, file)
    if file.suffix == ".dat":
        return ContiguousReader(file, 0, "<f4", (channels, rows), (1, 0))
    return RecordReader(file, 0, rows, ("<f4", (channels,)))


def _count_rows(header: EeglabHeader, file: File) -> int:
    """How many samples can be read. Only a `.fdt` that is cut short may differ from the header."""
    channels = len(header.channel_names)
    stated_rows = header.points * header.trials
    row_bytes = _VALUE_BYTES * channels
    stated_bytes = row_bytes * stated_rows
    if file.size == stated_bytes:
        return stated_rows

    fault = (
        f"{file}: there are {file.size:,} bytes, but the {channels} channels and {stated_rows:,} "
        f"samples of {header.file.name} take {stated_bytes:,}"
    )
    # With another number of channels, every sample but the first would be misplaced.
    fits_other_channels = file.size % (_VALUE_BYTES * stated_rows) == 0
    has_possible_size = row_bytes <= file.size < stated_bytes + _VALUE_BYTES
    if fits_other_channels or file.suffix == ".dat" or not has_possible_size:
        raise FormatError(f"{fault}. The file is damaged, or belongs to another dataset")
    rows = file.size // row_bytes
    if header.trials > 1:
        rows -= rows % header.points
    if not rows:
        raise FormatError(f"{fault}. It does not hold one whole trial")
    warn(f"{fault}. The first {rows:,} samples are read.")
    return rows
