"""Checked byte ranges of one file, wherever it lies."""

import io
import os
import posixpath
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import numpy as np
from fsspec import AbstractFileSystem
from numpy.typing import ArrayLike, NDArray

from xneuro.core import limits
from xneuro.core.errors import FormatError
from xneuro.core.remote import address_digest, plain_errors, turn_on
from xneuro.core.threads import REQUESTS, map_threads

Range = tuple[int, int]

# What filesystems call the thing that changes with a file's content, best first.
_VERSION_KEYS = ("ETag", "etag", "CRC", "generation", "mtime", "Last-Modified", "created")


def base_name(path: str) -> str:
    """The last part of a path or URL."""
    if path.startswith(("http://", "https://")):
        return unquote(posixpath.basename(urlsplit(path).path.rstrip("/")))
    return posixpath.basename(path.rstrip("/"))


class File(ABC):
    """A file as it was when first seen. It is picklable and holds no handle between reads."""

    name: str
    local: bool = False
    """Whether small reads are cheap."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The length in bytes."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """Text that differs between files, and between versions of one file."""

    @abstractmethod
    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        """The bytes of some ranges, none of them empty."""

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if the file has changed since it was first seen."""

    @property
    def request_cost(self) -> int:
        """How many unwanted bytes it is cheaper to read through than to ask again."""
        return 2**14 if self.local else 2**18

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        """The extension in lower case, with its dot."""
        return posixpath.splitext(self.name)[1].lower()

    def __repr__(self) -> str:
        return str(self)

    def __dask_tokenize__(self) -> str:
        return self.identity

    def read(self, start: int, stop: int) -> bytes:
        """Exactly the bytes from `start` to `stop`, or a `FormatError`."""
        return self._checked([(int(start), int(stop))])[0]

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or fewer if the file is shorter."""
        return self.read(0, min(size, self.size))

    def read_all(self, limit: int = limits.SIDE_FILE_BYTES) -> bytes:
        """The whole of a header or side file."""
        limits.require_at_most(self.size, limit, "the size in bytes", self)
        return self.read(0, self.size)

    def read_ranges(self, starts: ArrayLike, stops: ArrayLike) -> list[memoryview]:
        """The bytes of each range, in the order given. Near neighbours share a request."""
        first, last = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
        spans, owners, places = self._merged(first, last)
        views = [memoryview(span) for span in spans]
        pieces = zip(owners.tolist(), places.tolist(), (last - first).tolist(), strict=True)
        return [views[owner][place : place + size] for owner, place, size in pieces]

    def gather(self, offsets: ArrayLike, size: int) -> NDArray[np.uint8]:
        """`size` bytes from each offset, along a new last axis, with no loop over offsets."""
        offsets = np.asarray(offsets, np.int64)
        if not offsets.size or not size:
            return np.empty((*offsets.shape, size), np.uint8)
        spans, owners, places = self._merged(offsets.ravel(), offsets.ravel() + size)
        bases = np.cumsum([0, *map(len, spans)])
        windows = np.ndarray((bases[-1] - size + 1, size), np.uint8, b"".join(spans), 0, (1, 1))
        return windows[(bases[owners] + places).reshape(offsets.shape)]

    def open(self, buffer_size: int = 2**16) -> IO[bytes]:
        """A seekable stream of checked reads, for libraries such as gzip and h5py."""
        return io.BufferedReader(_Stream(self), buffer_size)

    def _merged(
        self, starts: NDArray[np.int64], stops: NDArray[np.int64]
    ) -> tuple[list[bytes], NDArray[np.int64], NDArray[np.int64]]:
        """Fetch ranges as merged spans. Returns the spans, and each range's span and place."""
        if not starts.size:
            return [], starts, starts
        self._require_inside(int(starts.min()), int(stops.max()))
        if np.any(stops < starts):
            raise FormatError(f"{self}: a block has a negative length; the file is damaged")
        order = np.argsort(starts, kind="stable")
        first, reach = starts[order], np.maximum.accumulate(stops[order])
        apart = np.ones(len(first) + 1, bool)
        np.greater(first[1:], reach[:-1] + self.request_cost, out=apart[1:-1])
        span_starts, span_stops = first[apart[:-1]], reach[apart[1:]]
        owners = np.empty_like(starts)
        owners[order] = apart[:-1].cumsum() - 1
        spans = self._checked(list(zip(span_starts.tolist(), span_stops.tolist(), strict=True)))
        return spans, owners, starts - span_starts[owners]

    def _require_inside(self, start: int, stop: int) -> None:
        if not 0 <= start <= stop <= self.size:
            raise FormatError(
                f"{self}: bytes {start:,} to {stop:,} are needed, but the file has "
                f"{self.size:,}; it is cut short or damaged"
            )

    def _checked(self, ranges: Sequence[Range]) -> list[bytes]:
        for start, stop in ranges:
            self._require_inside(start, stop)
        # Some filesystems answer an empty range with the whole file.
        wanted = [(start, stop) for start, stop in ranges if start < stop]
        fetched = iter(self._fetch(wanted) if wanted else ())
        parts = [next(fetched) if start < stop else b"" for start, stop in ranges]
        for (start, stop), part in zip(ranges, parts, strict=True):
            if len(part) != stop - start:
                self.require_unchanged()
                cause = (
                    "the transfer was cut short"
                    if len(part) < stop - start
                    else "the server ignores range requests, so put 'simplecache::' before the URL"
                )
                raise FormatError(
                    f"{self}: asked for {stop - start:,} bytes and got {len(part):,}; {cause}"
                )
        return parts

    def _changed(self) -> FormatError:
        return FormatError(f"{self}: the file has changed since it was opened; open it again")


class LocalFile(File):
    """A file on this machine's disks."""

    local = True

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = os.path.basename(path)

    def __str__(self) -> str:
        return self.path

    @cached_property
    def _state(self) -> tuple[int, int]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    @property
    def size(self) -> int:
        return self._state[0]

    @property
    def identity(self) -> str:
        return f"{self.path} {self._state}"

    def require_unchanged(self) -> None:
        self._fetch([])

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        parts = []
        with open(self.path, "rb") as stream:
            for start, stop in ranges:
                stream.seek(start)
                parts.append(stream.read(stop - start))
            status = os.fstat(stream.fileno())
        if (status.st_size, status.st_mtime_ns) != self._state:
            raise self._changed()
        return parts


class RemoteFile(File):
    """A file on any other fsspec filesystem."""

    def __init__(
        self, fs: AbstractFileSystem, path: str, url: str, info: Mapping[str, Any] | None = None
    ) -> None:
        self.fs, self.path, self.url = fs, path, url
        self.name = base_name(path)
        # An HTTP listing has names alone, so sizes are asked for when first needed.
        if info is not None and info.get("size") is not None:
            self._state = self._state_of(info)

    def __str__(self) -> str:
        return self.url

    @cached_property
    def _state(self) -> tuple[int, str]:
        return self._state_of(self._info())

    @property
    def size(self) -> int:
        return self._state[0]

    @property
    def identity(self) -> str:
        # With no version to go by, no two openings may pass for the same content.
        version = self._state[1] or self.__dict__.setdefault("_nonce", uuid.uuid4().hex)
        return f"{self.url} {address_digest(self.fs, self.path)} {self.size} {version}"

    def require_unchanged(self) -> None:
        state = self._state
        self.fs.invalidate_cache(self.path)
        if self._state_of(self._info()) != state:
            raise self._changed()

    def _info(self) -> Mapping[str, Any]:
        with turn_on(self.fs), plain_errors(self.url):
            return self.fs.info(self.path)

    def _state_of(self, info: Mapping[str, Any]) -> tuple[int, str]:
        if info.get("size") is None:
            raise FormatError(
                f"{self}: the server does not state the size; put 'simplecache::' before the URL"
            )
        version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
        # The memory filesystem lists a number where its `info` gives a datetime.
        return int(info["size"]), str(getattr(version, "timestamp", lambda: version)())

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        def fetch(span: Range) -> bytes:
            with turn_on(self.fs), plain_errors(self.url):
                return self.fs.cat_file(self.path, start=span[0], end=span[1])

        return map_threads(fetch, ranges, REQUESTS if self.fs.async_impl else 1)


class StreamFile(File):
    """A caller's seekable file object. It stays theirs to close."""

    local = True
    _lock = threading.Lock()

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        name = getattr(stream, "name", "")
        self.name = os.path.basename(name) if isinstance(name, str) else ""
        self._identity = uuid.uuid4().hex
        with self._borrowed():
            stream.seek(0, os.SEEK_END)
            self._size = stream.tell()

    def __str__(self) -> str:
        return self.name or "the file object"

    @property
    def size(self) -> int:
        return self._size

    @property
    def identity(self) -> str:
        return self._identity

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        with self._lock:
            position = self._stream.tell()
            try:
                yield
            finally:
                self._stream.seek(position)

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        parts = []
        with self._borrowed():
            for start, stop in ranges:
                self._stream.seek(start)
                parts.append(self._stream.read(stop - start))
        return parts


class _Stream(io.RawIOBase):
    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def readall(self) -> bytes:
        return self._next(self._file.size)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._next(len(view))
        view[: len(data)] = data
        return len(data)

    def _next(self, size: int) -> bytes:
        start = min(self._position, self._file.size)
        data = self._file.read(start, min(start + size, self._file.size))
        self._position += len(data)
        return data


def require_unchanged(files: Iterable[File]) -> None:
    """Raise if any of `files` differs from what was opened. Local files check on every read."""
    remote = [file for file in files if not file.local]
    map_threads(lambda file: file.require_unchanged(), remote, REQUESTS)
