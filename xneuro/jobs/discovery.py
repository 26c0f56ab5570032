"""Finding the recordings in a folder tree."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from xneuro.backends import RcsBackend, TdtBackend
from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder, LocalFolder, Source
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.detection import recognise
from xneuro.store import reading

# The one file that stands for a recording. Its sidecar files have the same stem.
_MAIN_FILE = re.compile(r"\.(set|edf|bdf|[va]hdr|easy|easy\.gz|nedf|smrx?|eannot)$", re.I)
# These count only if we recognise their content, and no main file has their stem.
_OTHER_FILE = re.compile(r"(?<!\.clu)\.(mat|rec|pos|bin|ee?g\d*|egf\d*|\d{1,2})$", re.I)
_FOLDER_MARKS = re.compile(f"{RcsBackend.folder_marks}|{TdtBackend.folder_marks}", re.I)
_SELF_CONTAINED = (".edf", ".bdf", ".nedf", ".easy", ".smr", ".smrx", ".mat")
_DEEPEST = 32


def is_recognised(source: Source) -> bool:
    """Whether an engine reads `source`, or might read it if the file could be accessed."""
    try:
        engine = recognise(source)
        if engine is RcsBackend and source.file is None:
            return _is_one_session(source.folder)
        return engine is not None
    except FormatError:
        return False
    except OSError:
        return True  # Its conversion will say what is wrong, and the others go on.


def is_folder_of_sessions(folder: Folder, allow_others: bool = False) -> bool:
    """Whether `folder` has RC+S sessions below it, and unless allowed, no other recordings."""
    has_session = False
    for _, source in find_recordings(folder):
        if source.file is None and any(map(_is_rcs_name, source.folder.files())):
            has_session = True
        elif not allow_others:
            return False
    return has_session and not _is_one_session(folder)


def _is_rcs_name(file: File) -> bool:
    return re.search(RcsBackend.file_names, file.name, re.I) is not None


def _is_one_session(folder: Folder) -> bool:
    """A folder of RC+S sessions opens as a tree too, but the commands take each session alone."""
    from xneuro.formats.rcs.session import is_session_folder

    return is_session_folder(folder)


def is_one_recording(source: Source) -> bool:
    """Whether `source` is a file, a store, or a folder that a device wrote as one recording."""
    if source.file is not None or reading.recognises(source):
        return True
    return any(_FOLDER_MARKS.search(file.name) for file in source.folder.files())


def find_recordings(folder: Folder, above: tuple[str, ...] = ()) -> Iterator[tuple[str, Source]]:
    """Each recording under `folder`, with its path from there. Stores are skipped."""
    for file in _find_main_files(folder):
        yield "/".join([*above, file.name]), Source(file, folder)
    if len(above) >= _DEEPEST:
        return

    subfolders = [inner for inner in folder.folders() if not inner.name.startswith(".")]
    if not isinstance(folder, LocalFolder):
        map_threads(Folder.files, subfolders, REQUESTS)  # Each folder keeps its listing.
    for inner in subfolders:
        source = Source(None, inner)
        path = (*above, inner.name)
        if reading.recognises(source):
            continue
        if is_one_recording(source):
            yield "/".join(path), source
        else:
            yield from find_recordings(inner, path)


def _find_main_files(folder: Folder) -> list[File]:
    """One file for each recording that lies directly in `folder`."""
    files = folder.files()
    main_files = []
    for file in files:
        is_empty_copy = file.name.endswith("_edfFiltered.easy")  # Enobio's software leaves these.
        if _MAIN_FILE.search(file.name) and not is_empty_copy:
            main_files.append(file)

    stems = {file.stem.casefold() for file in main_files}
    for file in files:
        if file.stem.casefold() in stems or not _OTHER_FILE.search(file.name):
            continue
        if is_recognised(Source(file, folder)):
            stems.add(file.stem.casefold())
            main_files.append(file)
    return main_files


def estimate_sizes(sources: Sequence[Source]) -> list[int | None]:
    """The bytes in each recording's files, judged by their names. None where that is unknown."""
    by_stem: dict[str, dict[str, list[File]]] = {}

    def find_files(source: Source) -> list[File]:
        if source.file is None:
            if reading.recognises(source):
                return []
            folders = [source.folder, *source.folder.folders()]
            return [file for folder in folders for file in folder.files()]
        if source.file.suffix in _SELF_CONTAINED:
            return [source.file]
        folder_name = str(source.folder)
        if folder_name not in by_stem:
            by_stem[folder_name] = _group_by_stem(source.folder.files())
        return by_stem[folder_name].get(source.file.stem.casefold(), [])

    def estimate(source: Source) -> int | None:
        with suppress(OSError, FormatError):  # The conversion will report it.
            if files := find_files(source):
                return sum(file.size for file in files)
        return None

    return map_threads(estimate, sources, REQUESTS)


def _group_by_stem(files: list[File]) -> dict[str, list[File]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.stem.casefold()].append(file)
    return groups
