"""Neuroelectrics Enobio and Starstim: `.easy`, `.easy.gz` and `.nedf`, alone or as a folder."""

import datetime
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.salvage import open_each
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.threads import REQUESTS
from xneuro.core.model.recording import Recording
from xneuro.formats.enobio import easy, joining, names, nedf
from xneuro.formats.enobio.part import Part

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    """Whether the named file, or one of a folder's first files, has NIC's content."""
    if source.file is None:
        files = names.recordings(source.folder)[:8]
    else:
        files = [source.file]
    return any(nedf.recognises(file) or easy.recognises(file) for file in files)


def describe(source: Source, *, identifying: bool = False, tag: str | None = None) -> Recording:
    """The groups of a file, or of a folder's files. `EnobioBackend` describes the options."""
    if source.file is None:
        parts = _open_folder(source.folder, tag, identifying)
    elif tag is not None:
        raise ValueError(f"{source}: tag= selects among the files of a folder. Open the folder.")
    else:
        parts = [_open_file(source.file, source.folder, identifying)]
    for part in parts:
        for fault in part.faults:
            warn(fault)

    first = parts[0]
    attrs: dict[str, Any] = {"source_format": "enobio"}
    if first.start:
        epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
        start = epoch + datetime.timedelta(milliseconds=first.start)
        attrs["start_time"] = start.isoformat()
    if first.header:
        attrs["header"] = first.header
    main = "stimulation"
    if any("eeg" in part.signals for part in parts):
        main = "eeg"
    return Recording(joining.groups(parts), attrs, main=main)


def _open_file(file: File, folder: Folder, identifying: bool) -> Part:
    """Open a `.nedf` or an `.easy`, which may have been renamed."""
    if not file.size:
        raise FormatError(f"{file}: the file is empty")
    # The name is trusted first, since a look at each file of a remote folder is a request.
    named_text = file.name.lower().endswith(names.TEXT_ENDINGS)
    if file.suffix == ".nedf" or (not named_text and nedf.recognises(file)):
        return nedf.open_part(file, identifying)
    if file.suffix == ".info":
        raise FormatError(f"{file}: a .info holds no samples. Open the .easy of the same name")
    return easy.open_part(file, folder, identifying)


def _open_folder(folder: Folder, tag: str | None, identifying: bool) -> list[Part]:
    """The folder's files that open, in order of time. The others are left out with a warning."""
    files = names.recordings(folder)
    if not files:
        raise FormatError(f"{folder}: the folder has no .easy, .easy.gz or .nedf file")
    if tag is not None:
        files = names.experiment(files, tag)
    if not files:
        raise FormatError(
            f"{folder}: no file is named like *{tag}_EEG_Trial_*.easy. "
            "Leave out tag= to open all the files."
        )

    threads = None
    if not files[0].local:
        threads = REQUESTS
    elif any(file.size > 2**24 for file in files):
        threads = 1  # The scan of a large file uses the threads itself.
    open_file = partial(_open_file, folder=folder, identifying=identifying)
    parts = open_each(files, open_file, "This file is left out.", threads=threads)
    return joining.in_time_order(parts)
