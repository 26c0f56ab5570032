"""The samples: inside the `.set`, in a `.fdt`, or in the transposed `.dat` of old versions."""

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.readers import Reader, RecordReader
from xneuro.core.model.recording import Contents
from xneuro.core.model.trials import Trials
from xneuro.formats.eeglab.header import Header
from xneuro.parsers.matlab.arrays import ContiguousReader

_SUFFIXES = (".fdt", ".dat")


def describe(header: Header, parts: JoinedParts, folder: Folder, named: File | None) -> Contents:
    """`named` is the `.fdt`, if that is what the user opened."""
    reader = header.data
    if isinstance(reader, str):
        reader = _external(header, _data_file(header, reader, folder, named))
    elif named is not None:
        warn(f"{named}: {header.file.name} holds its own samples, so those are read instead")
    if header.trials > 1 and len(reader.shape) == 2:
        reader = Trials(reader, header.points)
    coords = dict(header.channels)
    if header.trials > 1:
        coords["trial"] = ("trial", np.arange(reader.shape[0]))
    return kinds.signal(reader, parts.clock(reader.shape[-2]), coords, attrs=header.attrs)


def _data_file(header: Header, stated: str, folder: Folder, named: File | None) -> File:
    found = folder.find(stated) if stated.lower().endswith(_SUFFIXES) else None
    if found is not None and (named is None or named.name == found.name):
        return found
    stem = header.file.stem
    file = named or folder.find(f"{stem}.fdt")
    if file is None and stated.lower().endswith(".dat"):
        file = folder.find(f"{stem}.dat")
    if file is None:
        raise FormatError(
            f"{header.file}: the samples are in {stated or 'another file'!r}, and neither that nor "
            f"{stem}.fdt is beside it"
        )
    warn(f"{header.file}: its samples are said to be in {stated!r}. Read {file.name} instead")
    return file


def _external(header: Header, file: File) -> Reader:
    channels, rows = len(header.channel_names), header.points * header.trials
    wanted, row_bytes = 4 * channels * rows, 4 * channels
    fault = (
        f"{file}: there are {file.size:,} bytes, but the {channels} channels and {rows:,} samples "
        f"of {header.file.name} take {wanted:,}"
    )
    if file.size != wanted:
        # With another number of channels, every sample but the first would be misplaced.
        other_channels = file.size % (4 * rows) == 0
        if other_channels or file.suffix == ".dat" or not row_bytes <= file.size < wanted + 4:
            raise FormatError(f"{fault}; the file is damaged, or belongs to another dataset")
        rows = file.size // row_bytes
        if header.trials > 1:
            rows -= rows % header.points
        if not rows:
            raise FormatError(f"{fault}; it does not hold one whole trial")
        warn(f"{fault}. Read {rows:,} samples")
    if file.suffix == ".dat":
        return ContiguousReader(file, 0, "<f4", (channels, rows), (1, 0))
    return RecordReader(file, 0, rows, ("<f4", (channels,)))
