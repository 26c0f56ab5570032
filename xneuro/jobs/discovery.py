"""The recordings in a folder tree."""

import re
from collections.abc import Iterator

from xneuro.backends import RcsBackend, TdtBackend, recognise
from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Folder, Source
from xneuro.store import reading

# The one file that stands for a recording. Any companions share its stem.
_MAIN_FILE = re.compile(r"\.(set|edf|bdf|[va]hdr|easy|easy\.gz|nedf|smrx?|eannot)$", re.I)
# These count only if their content is ours, and no main file has their stem.
_OTHER_FILE = re.compile(r"(?<!\.clu)\.(mat|rec|pos|bin|ee?g\d*|egf\d*|\d{1,2})$", re.I)
_FOLDER_MARKS = re.compile(f"{RcsBackend.folder_marks}|{TdtBackend.folder_marks}", re.I)
_DEEPEST = 32


def is_recognised(source: Source) -> bool:
    try:
        return recognise(source) is not None
    except FormatError:
        return False
    except OSError:
        return True  # It may be one. Its conversion will say what is wrong, and the others go on.


def is_one_recording(source: Source) -> bool:
    """Whether `source` is a file, a store, or a folder that a device wrote as one recording."""
    if source.file is not None or reading.recognises(source):
        return True
    return any(_FOLDER_MARKS.search(file.name) for file in source.folder.files())


def find_recordings(folder: Folder, above: tuple[str, ...] = ()) -> Iterator[tuple[str, Source]]:
    """Each recording under `folder`, with its path from there. Stores are passed over."""
    files = folder.files()
    # NIC leaves empty files beside the real ones.
    main = [
        file
        for file in files
        if _MAIN_FILE.search(file.name) and not file.name.endswith("_edfFiltered.easy")
    ]
    stems = {file.stem.casefold() for file in main}
    for file in files:
        candidate = file.stem.casefold() not in stems and _OTHER_FILE.search(file.name)
        if candidate and is_recognised(Source(file, folder)):
            stems.add(file.stem.casefold())
            main.append(file)
    for file in main:
        yield "/".join([*above, file.name]), Source(file, folder)

    for inner in folder.folders():
        source, path = Source(None, inner), (*above, inner.name)
        if inner.name.startswith(".") or len(path) > _DEEPEST or reading.recognises(source):
            continue
        if is_one_recording(source):
            yield "/".join(path), source
        else:
            yield from find_recordings(inner, path)
