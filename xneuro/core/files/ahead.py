"""Reading the ends of remote files ahead of time, so that a recording opens in few round trips.

A format reads many small headers and trailers, one after the other. On a server each would cost a
round trip. So the first such read fetches the start and the end of that file, and of the files
that probably belong to the same recording, all at once. Later reads are answered from memory.

What is fetched ahead is only a guess. If a guess fails, the file is read later in the usual way.
"""

import bisect
import threading
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from fsspec import AbstractFileSystem

from xneuro.core.files.reading import Range, RemoteFile
from xneuro.core.files.remote import CONNECTIONS
from xneuro.core.files.threads import map_threads

SPREAD_SUFFIXES = (".json", ".sev")
"""The files of a folder with one of these extensions belong together, whatever their names."""

_WHOLE_BYTES = 2**16
"""A file up to this size is fetched whole."""
_HEAD_BYTES = 2**14
_TAIL_BYTES = 2**12
_TAIL_BYTES_BY_SUFFIX = {".mat": 2**16, ".set": 2**16, ".sev": 0}
"""HDF5 often has its directory at the end of a file. A SEV file has only samples there."""

_MOST_RELATED = 127
"""A read fetches ahead for at most this many other files."""

_MEMORY_BYTES = 2**26
"""When more than this has been fetched ahead in one process, the oldest is forgotten."""


class _Memory:
    """Limits the bytes that all files keep together."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: deque[tuple[dict[Range, bytes], Range]] = deque()
        self._size = 0

    def keep(self, pieces: dict[Range, bytes], span: Range, content: bytes) -> None:
        """Add `content` to one file's `pieces`, and make room for it."""
        with self._lock:
            if span in pieces:
                return
            pieces[span] = content
            self._entries.append((pieces, span))
            self._size += len(content)
            while self._size > _MEMORY_BYTES:
                oldest_pieces, oldest_span = self._entries.popleft()
                self._size -= len(oldest_pieces.pop(oldest_span))


_MEMORY = _Memory()


class Neighbours:
    """The files of one folder, as far as it has been listed."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._files: list[ReadAheadFile] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def set_files(self, files: Iterable["ReadAheadFile"]) -> None:
        """Take note of the folder's listing."""
        self._files = sorted(files, key=_folded_name)

    def find_related(self, file: "ReadAheadFile") -> list["ReadAheadFile"]:
        """Some other files that probably belong to the same recording, and are not yet fetched."""
        stem = file.stem.casefold()
        related = self._starting_with(f"{stem}.") + self._starting_with(f"{stem}_")
        if file.suffix in SPREAD_SUFFIXES:
            related += [other for other in self._files if other.suffix == file.suffix]
        others = [other for other in dict.fromkeys(related) if other is not file]
        waiting = [other for other in others if not other.was_read_ahead]
        return waiting[:_MOST_RELATED]

    def _starting_with(self, prefix: str) -> list["ReadAheadFile"]:
        first = bisect.bisect_left(self._files, prefix, key=_folded_name)
        last = bisect.bisect_left(self._files, f"{prefix}\U0010ffff", key=_folded_name)
        return self._files[first:last]


def _folded_name(file: RemoteFile) -> str:
    return file.name.casefold()


class ReadAheadFile(RemoteFile):
    """A file on a server that answers many requests at once."""

    def __init__(
        self,
        fs: AbstractFileSystem,
        path: str,
        url: str,
        info: Mapping[str, Any],
        neighbours: Neighbours,
    ) -> None:
        super().__init__(fs, path, url, info)
        self.was_read_ahead = False
        self._neighbours = neighbours
        self._pieces: dict[Range, bytes] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A task graph carries no bytes of the file."""
        return {**vars(self), "was_read_ahead": False, "_pieces": {}}

    def _learn_state(self) -> None:
        """Ask for the sizes of the related files too, since a web server's listing has none."""
        with self._neighbours.lock:
            if self._known_state is None:
                files = [self, *self._neighbours.find_related(self)]
                if len(files) > 1:
                    map_threads(ReadAheadFile._try_to_learn_state, files, CONNECTIONS)
        if self._known_state is None:
            super()._learn_state()

    def _try_to_learn_state(self) -> None:
        if self._known_state is None:
            with suppress(Exception):
                self._known_state = self._state_of(self.fs.info(self.path))

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        if not self.was_read_ahead and _lies_in(ranges[0], self._ends()[0]):
            self._read_ahead()
        parts = {span: self._from_memory(span) for span in ranges}
        missing = [span for span, part in parts.items() if not part]
        parts.update(zip(missing, super()._fetch(missing), strict=True))
        return [parts[span] for span in ranges]

    def _ends(self) -> list[Range]:
        """The ranges to fetch ahead. The first one begins the file."""
        size = self.size
        if size <= _WHOLE_BYTES:
            return [(0, size)]
        tail_bytes = _TAIL_BYTES_BY_SUFFIX.get(self.suffix, _TAIL_BYTES)
        if not tail_bytes:
            return [(0, _HEAD_BYTES)]
        return [(0, _HEAD_BYTES), (size - tail_bytes, size)]

    def _from_memory(self, span: Range) -> bytes:
        """The bytes of a range, or none if it was not fetched ahead."""
        for piece, content in self._pieces.copy().items():
            if _lies_in(span, piece):
                return content[span[0] - piece[0] : span[1] - piece[0]]
        return b""

    def _read_ahead(self) -> None:
        """Fetch the ends of this file and of its related files."""
        if not self._neighbours.find_related(self):
            self._fetch_ends_of([self])
            return
        with self._neighbours.lock:  # Other threads wait, and then find their files fetched.
            if not self.was_read_ahead:
                self._fetch_ends_of([self, *self._neighbours.find_related(self)])

    def _fetch_ends_of(self, files: list["ReadAheadFile"]) -> None:
        files = [file for file in files if file._known_state is not None]

        def fetch(request: tuple[ReadAheadFile, Range]) -> None:
            file, span = request
            content = b""
            if file is self and span[0] == 0:
                # These bytes are needed now, so this request is retried, and its error is raised.
                (content,) = RemoteFile._fetch(self, [span])
            else:
                with suppress(Exception):
                    content = file.fs.cat_file(file.path, start=span[0], end=span[1])
            if len(content) == span[1] - span[0]:
                _MEMORY.keep(file._pieces, span, content)

        requests = [(file, span) for file in files if file.size for span in file._ends()]
        map_threads(fetch, requests, CONNECTIONS)
        for file in files:
            file.was_read_ahead = True


def _lies_in(inner: Range, outer: Range) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]
