"""Finding a recording's three files from any one, even after they were renamed."""

import posixpath
from collections.abc import Iterator
from itertools import islice

from xneuro.core.errors import FormatError, no_data_warnings, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.formats.brainvision.header import COMMON
from xneuro.formats.brainvision.sections import Sections, kind_of

DATA_SUFFIXES = (".eeg", ".dat", ".seg")
HEADER_SUFFIXES = (".vhdr", ".ahdr")
MARKER_SUFFIXES = (".vmrk", ".amrk")

_SUFFIXES = {"DataFile": DATA_SUFFIXES, "MarkerFile": MARKER_SUFFIXES}
_HEADERS_SEARCHED = 64


def companion(header: Sections, folder: Folder, key: str) -> File | None:
    """The header's `DataFile` or `MarkerFile`, with a warning if there is any doubt of it."""
    name = header.text(COMMON, key)
    named, namesake = _candidates(header, folder, key)
    if named and namesake and named.name != namesake.name and named.suffix == namesake.suffix:
        warn(
            f"{header.file}: {key} is {name!r}, which is read, although {namesake.name} has the "
            f"header's own name; if the files were copied and renamed, correct {key}"
        )
    if name and not named and namesake:
        warn(f"{header.file}: there is no {key} {name!r}; {namesake.name} is read instead")
    return named or namesake


def header_of(file: File, folder: Folder, key: str, encoding: str | None = None) -> File | None:
    """The header whose `key` leads to `file`. One of the same name is tried first."""
    for candidate in _headers(file, folder):
        try:
            with no_data_warnings():
                header = Sections(candidate, "header", encoding)
            named, namesake = _candidates(header, folder, key)
        except FormatError:
            continue
        if file.name in [found.name for found in (named, namesake) if found]:
            return candidate
    return None


def _headers(file: File, folder: Folder) -> Iterator[File]:
    yield from filter(None, (folder.find(file.stem + suffix) for suffix in HEADER_SUFFIXES))
    others = (f for f in folder.files() if f.suffix in HEADER_SUFFIXES and f.stem != file.stem)
    yield from (f for f in islice(others, _HEADERS_SEARCHED) if kind_of(f) == "header")


def _candidates(header: Sections, folder: Folder, key: str) -> tuple[File | None, File | None]:
    """The file that the header names, and the one that has the header's own stem."""
    stem = header.file.stem
    name = header.text(COMMON, key).strip('"').replace("$b", stem)
    # Any bytes pass for samples, the header's own too.
    if key == "DataFile" and name.lower().endswith((*HEADER_SUFFIXES, *MARKER_SUFFIXES)):
        name = ""
    named = folder.find(name) if name else None
    if named and named.stem == stem:
        return named, named
    suffixes = dict.fromkeys(filter(None, (posixpath.splitext(name)[1], *_SUFFIXES[key])))
    return named, next(filter(None, (folder.find(stem + suffix) for suffix in suffixes)), None)
