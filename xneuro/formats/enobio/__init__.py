"""Neuroelectrics Enobio and Starstim: `.easy`, `.easy.gz` and `.nedf`, alone or as a folder."""

import datetime
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model.recording import Recording
from xneuro.formats.enobio import easy, joining, names, nedf
from xneuro.formats.enobio.part import Part

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    files = [source.file] if source.file else names.recordings(source.folder)[:8]
    return any(nedf.recognises(file) or easy.recognises(file) for file in files)


def describe(source: Source, *, identifying: bool = False, tag: str | None = None) -> Recording:
    if source.file is None:
        files = names.recordings(source.folder)
        if not files:
            raise FormatError(f"{source}: the folder has no .easy, .easy.gz or .nedf file")
        chosen = files if tag is None else names.experiment(files, tag)
        if not chosen:
            raise FormatError(
                f"{source}: no file is named like *{tag}_EEG_Trial_*.easy; "
                "without tag= all the files are opened"
            )
        parts = joining.in_time_order(_readable(chosen, source.folder, identifying))
    elif tag is not None:
        raise ValueError(f"{source}: tag= selects among a folder's files; name the folder")
    else:
        parts = [_open(source.file, source.folder, identifying)]
    for part in parts:
        for fault in part.faults:
            warn(fault)

    attrs: dict[str, Any] = {"source_format": "enobio"}
    if zero := parts[0].start:
        start = datetime.datetime.fromtimestamp(0, datetime.UTC)
        attrs["start_time"] = (start + datetime.timedelta(milliseconds=zero)).isoformat()
    if parts[0].header:
        attrs["header"] = parts[0].header
    main = "eeg" if any("eeg" in part.signals for part in parts) else "stimulation"
    return Recording(joining.groups(parts), attrs, main=main)


def _open(file: File, folder: Folder, identifying: bool) -> Part:
    if not file.size:
        raise FormatError(f"{file}: the file is empty")
    # The name is trusted first, since a look at each file of a remote folder is a request.
    named_text = file.name.lower().endswith(names.TEXT_ENDINGS)
    if file.suffix == ".nedf" or (not named_text and nedf.recognises(file)):
        return nedf.open_part(file, identifying)
    if file.suffix == ".info":
        raise FormatError(f"{file}: a .info holds no samples; open the .easy of the same name")
    return easy.open_part(file, folder, identifying)


def _readable(files: list[File], folder: Folder, identifying: bool) -> list[Part]:
    """The files that open. The others are left out with a warning."""

    def attempt(file: File) -> Part | FormatError:
        try:
            return _open(file, folder, identifying)
        except FormatError as error:
            return error

    large = any(file.size > 2**24 for file in files if file.local)
    threads = REQUESTS if not files[0].local else 1 if large else None
    results = map_threads(attempt, files, threads)
    parts = [result for result in results if isinstance(result, Part)]
    for result in results:
        if isinstance(result, FormatError):
            if not parts:
                raise result
            warn(f"{result}. This file is left out")
    return parts
