"""Which files make a block, and which folders a tank."""

import re
from functools import cached_property

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.formats.tdt import sev
from xneuro.formats.tdt.index import start_mark
from xneuro.formats.tdt.layout import listed
from xneuro.formats.tdt.sidecars import TBK_MAGIC

_SUFFIXES = (".tsq", ".tev", ".Tbk", ".tnt", ".tin")
_TEXTS = ("StoresListing.txt", "Notes.txt")
_MEMBER = re.compile(r"(\.(tsq|tev|sev|tbk|tdx|tnt|tin)|(^storeslisting|^notes|_log)\.txt)$", re.I)
_TELLING = (".tsq", ".sev", ".tbk", ".tev")
_FILES_TO_SNIFF, _FOLDERS_TO_SNIFF = 4, 64


def is_tdt(source: Source) -> bool:
    if source.file is None:
        near = source.folder.folders()[:_FOLDERS_TO_SNIFF]
        return any(_shows_block(folder.files()) for folder in [source.folder, *near])
    if _has_signature(source.file):
        return True
    # The other files of a block have no signature of their own.
    return bool(_MEMBER.search(source.file.name)) and _shows_block(_listing(source))


def is_block(folder: Folder) -> bool:
    return any(file.suffix in _TELLING for file in folder.files())


def blocks_in(tank: Folder) -> dict[str, Folder]:
    """A tank's blocks by group name, in the order in which they were recorded."""
    folders = tank.folders()
    starts = map_threads(_start_of_block, folders, REQUESTS)
    found = [(start, at) for at, start in enumerate(starts) if start is not None]
    blocks: dict[str, Folder] = {}
    for _, at in sorted(found):
        # An object store allows names that would lead out of a Zarr store.
        name = re.sub(r"\\|^\.{0,2}$|^zarr\.json$", "_", folders[at].name)
        while name in blocks:
            name += "_"
        blocks[name] = folders[at]
    return blocks


def _start_of_block(folder: Folder) -> float | None:
    """None for a folder that is no block, and infinity if the start is not known."""
    if not is_block(folder):
        return None
    tsq = next((file for file in folder.files() if file.suffix == ".tsq"), None)
    try:
        start = start_mark(tsq) if tsq else None
    except PermissionError:
        start = None
    return start if start is not None and start >= 0 else float("inf")


def _has_signature(file: File) -> bool:
    if start_mark(file) is not None or sev.is_sev(file):
        return True
    return file.suffix == ".tbk" and file.head(len(TBK_MAGIC)) == TBK_MAGIC


def _shows_block(files: list[File]) -> bool:
    return any(
        _has_signature(file)
        for suffix in _TELLING[:-1]
        for file in [file for file in files if file.suffix == suffix][:_FILES_TO_SNIFF]
    )


def _listing(source: Source) -> list[File]:
    named = source.file
    if named is None:
        return source.folder.files()
    likely = [*(named.stem + suffix for suffix in _SUFFIXES), *_TEXTS]
    return [named, *(file for file in source.folder.files(likely) if file.name != named.name)]


class BlockFiles:
    """The files of one block. People rename folders, so nothing goes by the folder's name."""

    def __init__(self, source: Source) -> None:
        self.source, self.all = source, _listing(source)
        named = source.file
        indexes = self._with(".tsq")
        self._shared = len(indexes) > 1
        """Whether the folder holds several blocks, which only the files' names tell apart."""
        if named is not None and named.suffix not in _TELLING and start_mark(named) is not None:
            indexes, self._shared = [named], bool(indexes)
        elif self._shared:
            own = [tsq for tsq in indexes if named and _belongs(named, tsq)]
            if not own:
                raise FormatError(
                    f"{source.folder}: there are several TSQ files "
                    f"({listed(tsq.name for tsq in indexes)}); name the one to open"
                )
            indexes = [max(own, key=lambda tsq: len(tsq.stem))]
        self.tsq = indexes[0] if indexes else None
        if named is not None and named.suffix == ".sev" and not source.folder.can_be_listed:
            warn(
                f"{named}: its folder cannot be listed, so any SEV files of other channels or "
                "hours were not found. To open them too, allow listing or download the folder."
            )

    def _with(self, suffix: str) -> list[File]:
        return [file for file in self.all if file.suffix == suffix]

    def companion(self, suffix: str) -> File | None:
        """The file with the TSQ's stem, or else the folder's only one of that kind."""
        files = self._with(suffix)
        stem = self.tsq.stem.casefold() if self.tsq else None
        only = files[0] if len(files) == 1 and not self._shared else None
        return next((file for file in files if file.stem.casefold() == stem), only)

    def text(self, name: str) -> File | None:
        """A side file with a fixed name. Among several blocks there is no telling whose it is."""
        found = (file for file in self.all if file.name.casefold() == name.casefold())
        return None if self._shared else next(found, None)

    def tev(self, stated_bytes: int | None) -> File | None:
        file = self.companion(".tev")
        renamed = file and self.tsq and file.stem.casefold() != self.tsq.stem.casefold()
        if file and renamed and int.from_bytes(file.head(8), "little") != stated_bytes:
            warn(f"{file}: neither its name nor its length is the TSQ's; it may be another block's")
        return file

    @cached_property
    def sevs(self) -> list[File]:
        files, named = self._with(".sev"), self.source.file
        if named is not None and named.suffix != ".sev" and sev.is_sev(named):
            files.insert(0, named)
        if self._shared and self.tsq is not None:
            rivals = [tsq for tsq in self._with(".tsq") if len(tsq.stem) > len(self.tsq.stem)]
            own = [file for file in files if _belongs(file, self.tsq)]
            return [file for file in own if not any(_belongs(file, tsq) for tsq in rivals)]
        return files

    def of_one_recording(self, files: list[sev.SevFile]) -> list[sev.SevFile]:
        """A store's files, less those of other recordings that were copied into the folder."""
        if len({(found.channel, found.hour) for found in files}) == len(files):
            return files
        named, tsq = self.source.file, self.tsq
        prefix = sev.prefix_of(named) if named else None
        return (
            [found for found in files if sev.prefix_of(found.file) == prefix]
            or [found for found in files if tsq and _belongs(found.file, tsq)]
            or files
        )


def _belongs(file: File, tsq: File) -> bool:
    stem, own = tsq.stem.casefold(), file.stem.casefold()
    return own == stem or (file.suffix == ".sev" and own.startswith(f"{stem}_"))
