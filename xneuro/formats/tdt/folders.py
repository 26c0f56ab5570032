"""Which files make a block, and which folders a tank."""

import re
from contextlib import suppress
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
_BLOCK_SUFFIXES = (".tsq", ".sev", ".tbk", ".tev")
_FILES_TO_SNIFF = 4
_FOLDERS_TO_SNIFF = 64


def is_tdt(source: Source) -> bool:
    """Whether `source` is a block, a file of one, or a tank, judging by content."""
    if source.file is None:
        near = source.folder.folders()[:_FOLDERS_TO_SNIFF]
        return any(_has_block_file(folder.files()) for folder in [source.folder, *near])
    if _has_signature(source.file):
        return True
    # The other files of a block have no signature of their own.
    return bool(_MEMBER.search(source.file.name)) and _has_block_file(_list_files(source))


def is_block(folder: Folder) -> bool:
    """Whether `folder` holds a block, judging by the names of its files."""
    return any(file.suffix in _BLOCK_SUFFIXES for file in folder.files())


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
    """None for a folder that is not a block, and infinity if the start is not known."""
    if not is_block(folder):
        return None
    tsq = next((file for file in folder.files() if file.suffix == ".tsq"), None)
    start = None
    if tsq is not None:
        with suppress(PermissionError):
            start = start_mark(tsq)
    if start is not None and start >= 0:
        return start
    return float("inf")


def _has_signature(file: File) -> bool:
    """Whether `file` begins as a TSQ, a SEV file or a Tbk does."""
    if start_mark(file) is not None or sev.is_sev(file):
        return True
    return file.suffix == ".tbk" and file.head(len(TBK_MAGIC)) == TBK_MAGIC


def _has_block_file(files: list[File]) -> bool:
    """Whether one of the first few TSQ, SEV or Tbk files has the right signature."""
    for suffix in (".tsq", ".sev", ".tbk"):
        candidates = [file for file in files if file.suffix == suffix]
        if any(map(_has_signature, candidates[:_FILES_TO_SNIFF])):
            return True
    return False


def _list_files(source: Source) -> list[File]:
    """The files of the source's folder, with the named file first."""
    named = source.file
    if named is None:
        return source.folder.files()
    likely = [*(named.stem + suffix for suffix in _SUFFIXES), *_TEXTS]
    others = [file for file in source.folder.files(likely) if file.name != named.name]
    return [named, *others]


class BlockFiles:
    """The files of one block. People rename folders, so nothing goes by the folder's name."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.all = _list_files(source)
        named = source.file
        indexes = self._with_suffix(".tsq")
        self._shared = len(indexes) > 1
        """Whether the folder holds several blocks, which only the files' names tell apart."""
        if named is not None and _is_renamed_tsq(named):
            self._shared = bool(indexes)
            indexes = [named]
        elif self._shared:
            own = [tsq for tsq in indexes if named and _belongs(named, tsq)]
            if not own:
                raise FormatError(
                    f"{source.folder}: there are several TSQ files "
                    f"({listed(tsq.name for tsq in indexes)}). Give the path of the one to open"
                )
            indexes = [max(own, key=lambda tsq: len(tsq.stem))]
        self.tsq = next(iter(indexes), None)
        if named is not None and named.suffix == ".sev" and not source.folder.can_be_listed:
            warn(
                f"{named}: its folder cannot be listed, so any SEV files of other channels or "
                "hours were not found. To open them too, allow listing or download the folder."
            )

    def _with_suffix(self, suffix: str) -> list[File]:
        return [file for file in self.all if file.suffix == suffix]

    def sidecar(self, suffix: str) -> File | None:
        """The file with the TSQ's stem, or else the folder's only one of that kind."""
        files = self._with_suffix(suffix)
        for file in files:
            if self.tsq is not None and file.stem.casefold() == self.tsq.stem.casefold():
                return file
        if len(files) == 1 and not self._shared:
            return files[0]
        return None

    def text(self, name: str) -> File | None:
        """A sidecar file with a fixed name. Among several blocks, its owner is not known."""
        if self._shared:
            return None
        return next((file for file in self.all if file.name.casefold() == name.casefold()), None)

    def tev(self, stated_bytes: int | None) -> File | None:
        """The TEV. `stated_bytes` is the size that the TSQ expects it to state."""
        file = self.sidecar(".tev")
        if file is None or self.tsq is None or file.stem.casefold() == self.tsq.stem.casefold():
            return file
        if int.from_bytes(file.head(8), "little") != stated_bytes:
            warn(
                f"{file}: this file's name and size do not match the .tsq index. "
                "It may belong to another block."
            )
        return file

    @cached_property
    def sevs(self) -> list[File]:
        """The block's SEV files."""
        files = self._with_suffix(".sev")
        named = self.source.file
        if named is not None and named.suffix != ".sev" and sev.is_sev(named):
            files.insert(0, named)
        if self._shared and self.tsq is not None:
            rivals = [
                tsq for tsq in self._with_suffix(".tsq") if len(tsq.stem) > len(self.tsq.stem)
            ]
            own = [file for file in files if _belongs(file, self.tsq)]
            return [file for file in own if not any(_belongs(file, tsq) for tsq in rivals)]
        return files

    def of_one_recording(self, files: list[sev.SevFile]) -> list[sev.SevFile]:
        """A store's files, less those of other recordings that were copied into the folder."""
        if len({(found.channel, found.hour) for found in files}) == len(files):
            return files
        if self.source.file is not None:
            prefix = sev.prefix_of(self.source.file)
            like_named = [found for found in files if sev.prefix_of(found.file) == prefix]
            if like_named:
                return like_named
        like_tsq = [found for found in files if self.tsq and _belongs(found.file, self.tsq)]
        return like_tsq or files


def _is_renamed_tsq(file: File) -> bool:
    """Whether `file` is a TSQ although its extension is not one of TDT's."""
    return file.suffix not in _BLOCK_SUFFIXES and start_mark(file) is not None


def _belongs(file: File, tsq: File) -> bool:
    """Whether the name of `file` says that it is from the same block as `tsq`."""
    block_stem = tsq.stem.casefold()
    file_stem = file.stem.casefold()
    if file_stem == block_stem:
        return True
    return file.suffix == ".sev" and file_stem.startswith(f"{block_stem}_")
