"""Finding a recording's three files from any one, even after they were renamed."""

import posixpath
from collections.abc import Iterator
from itertools import islice

from xneuro.core.errors import FormatError, no_data_warnings, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.formats.brainvision.header import COMMON
from xneuro.formats.brainvision.sections import Sections, identify_file

DATA_SUFFIXES = (".eeg", ".dat", ".seg")
HEADER_SUFFIXES = (".vhdr", ".ahdr")
MARKER_SUFFIXES = (".vmrk", ".amrk")

_SUFFIXES = {"DataFile": DATA_SUFFIXES, "MarkerFile": MARKER_SUFFIXES}
_MOST_HEADERS_SEARCHED = 64


def find_named_file(header: Sections, folder: Folder, key: str) -> File | None:
    """The header's `DataFile` or `MarkerFile`, with a warning if there is any doubt about it."""
    name = header.text(COMMON, key)
    named, namesake = _find_candidates(header, folder, key)
    if named and namesake and named.name != namesake.name and named.suffix == namesake.suffix:
        warn(
            f"{header.file}: {key} is {name!r}, which is read, although {namesake.name} has the "
            f"header's own name. If the files were copied and renamed, correct {key}."
        )
    if name and not named and namesake:
        warn(f"{header.file}: the {key} {name!r} was not found. {namesake.name} is read instead.")
    return named or namesake


def header_of(file: File, folder: Folder, key: str, encoding: str | None = None) -> File | None:
    """The header whose `key` leads to `file`."""
    for header_file in _list_headers(file, folder):
        try:
            with no_data_warnings():
                header = Sections(header_file, "header", encoding)
            candidates = _find_candidates(header, folder, key)
        except FormatError:
            continue
        if any(found and found.name == file.name for found in candidates):
            return header_file
    return None


def _list_headers(file: File, folder: Folder) -> Iterator[File]:
    """Yield the headers in the folder, beginning with those that have the name of `file`."""
    for suffix in HEADER_SUFFIXES:
        if namesake := folder.find(file.stem + suffix):
            yield namesake
    others = (f for f in folder.files() if f.suffix in HEADER_SUFFIXES and f.stem != file.stem)
    for other in islice(others, _MOST_HEADERS_SEARCHED):
        if identify_file(other) == "header":
            yield other


def _find_candidates(header: Sections, folder: Folder, key: str) -> tuple[File | None, File | None]:
    """The file that the header names, and the one that has the header's own stem."""
    stem = header.file.stem
    name = header.text(COMMON, key).strip('"').replace("$b", stem)
    # Any bytes can be read as samples, even those of the header itself.
    if key == "DataFile" and name.lower().endswith((*HEADER_SUFFIXES, *MARKER_SUFFIXES)):
        name = ""
    named = None
    if name:
        named = folder.find(name)
    if named and named.stem == stem:
        return named, named

    named_suffix = posixpath.splitext(name)[1]
    for suffix in dict.fromkeys((named_suffix, *_SUFFIXES[key])):
        if suffix and (namesake := folder.find(stem + suffix)):
            return named, namesake
    return named, None
