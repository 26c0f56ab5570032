"""Reading byte ranges of a local file, a remote file or a file object, with checks."""

import copy
import io
import os
import posixpath
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import numpy as np
from fsspec import AbstractFileSystem
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.remote import address_digest, forget_listings, is_web, read_bytes, request
from xneuro.core.files.streams import RangeStream
from xneuro.core.files.threads import REQUESTS, map_threads

Range = tuple[int, int]

# What filesystems call the thing that changes with a file's content, best first.
_VERSION_KEYS = ("ETag", "etag", "CRC", "generation", "mtime", "Last-Modified", "created")


def base_name(path: str) -> str:
    """The last part of a path or URL."""
    if is_web(path):
        quoted = posixpath.basename(urlsplit(path).path.rstrip("/"))
        return unquote(quoted)
    return posixpath.basename(path.rstrip("/"))


def pick_spans(data: bytes, offsets: NDArray[np.int64], size: int) -> NDArray[np.uint8]:
    """`size` bytes from each offset in `data`, along a new last axis."""
    # Row i of this view is the `size` bytes from byte i on. Nothing is copied.
    shape = (len(data) - size + 1, size)
    windows = np.ndarray(shape, np.uint8, buffer=data, strides=(1, 1))
    return windows[offsets]


class File(ABC):
    """A file as it was when first seen. It is picklable and holds no handle between reads."""

    name: str
    local: bool = False
    """Whether small reads are cheap."""
    _shown_path: str | None = None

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
        if self.local:
            return 2**14
        return 2**18

    @property
    def stem(self) -> str:
        """The name without its extension."""
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        """The extension in lower case, with its dot."""
        return posixpath.splitext(self.name)[1].lower()

    def __repr__(self) -> str:
        return str(self)

    def __dask_tokenize__(self) -> str:
        return self.identity

    def shown_as(self, path: str) -> "File":
        """The same file, with another path in messages. Its own path may identify someone."""
        renamed = copy.copy(self)
        renamed._shown_path = path
        return renamed

    def read(self, start: int, stop: int) -> bytes:
        """Exactly the bytes from `start` to `stop`, or a `FormatError`."""
        return self._read_checked([(int(start), int(stop))])[0]

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or fewer if the file is shorter."""
        return self.read(0, min(size, self.size))

    def read_all(self, limit: int = limits.SIDE_FILE_BYTES) -> bytes:
        """The whole of a header or sidecar file."""
        limits.require_at_most(self.size, limit, "the size in bytes", self)
        return self.read(0, self.size)

    def read_ranges(self, starts: ArrayLike, stops: ArrayLike) -> list[memoryview]:
        """The bytes of each range, in the order given. Near neighbours share a request."""
        starts = np.asarray(starts, np.int64)
        stops = np.asarray(stops, np.int64)
        spans, owners, places = self._read_merged(starts, stops)
        views = [memoryview(span) for span in spans]
        sizes = stops - starts
        pieces = zip(owners.tolist(), places.tolist(), sizes.tolist(), strict=True)
        return [views[owner][place : place + size] for owner, place, size in pieces]

    def gather(self, offsets: ArrayLike, size: int) -> NDArray[np.uint8]:
        """`size` bytes from each offset, along a new last axis, with no loop over offsets."""
        offsets = np.asarray(offsets, np.int64)
        if not offsets.size or not size:
            return np.empty((*offsets.shape, size), np.uint8)
        starts = offsets.ravel()
        spans, owners, places = self._read_merged(starts, starts + size)
        joined = b"".join(spans)
        span_offsets = np.cumsum([0, *map(len, spans)])
        joined_offsets = span_offsets[owners] + places
        return pick_spans(joined, joined_offsets.reshape(offsets.shape), size)

    def open(self, buffer_size: int = 2**16) -> IO[bytes]:
        """A seekable stream of checked reads, for libraries such as gzip and h5py."""
        return io.BufferedReader(RangeStream(self.read, self.size), buffer_size)

    def _read_merged(
        self, starts: NDArray[np.int64], stops: NDArray[np.int64]
    ) -> tuple[list[bytes], NDArray[np.int64], NDArray[np.int64]]:
        """Read ranges, merging near neighbours into spans that take one request each.

        Returns the bytes of the spans, the span that holds each range, and its offset there.
        """
        if not starts.size:
            return [], starts, starts
        self._require_inside(int(starts.min()), int(stops.max()))
        if np.any(stops < starts):
            raise FormatError(f"{self}: a block has a negative length. The file is damaged.")

        order = np.argsort(starts, kind="stable")
        sorted_starts = starts[order]
        furthest_stops = np.maximum.accumulate(stops[order])
        # Element i says whether one span ends and another begins just before sorted range i.
        boundary = np.ones(len(starts) + 1, bool)
        boundary[1:-1] = sorted_starts[1:] > furthest_stops[:-1] + self.request_cost
        span_starts = sorted_starts[boundary[:-1]]
        span_stops = furthest_stops[boundary[1:]]

        owners = np.empty_like(starts)
        owners[order] = boundary[:-1].cumsum() - 1
        span_ranges = list(zip(span_starts.tolist(), span_stops.tolist(), strict=True))
        return self._read_checked(span_ranges), owners, starts - span_starts[owners]

    def _require_inside(self, start: int, stop: int) -> None:
        if not 0 <= start <= stop <= self.size:
            raise FormatError(
                f"{self}: bytes {start:,} to {stop:,} are needed, but the file has "
                f"{self.size:,}. It is cut short or damaged."
            )

    def _read_checked(self, ranges: Sequence[Range]) -> list[bytes]:
        """The bytes of each range. Raises unless every range arrives with its exact length."""
        for start, stop in ranges:
            self._require_inside(start, stop)
        # Some filesystems answer an empty range with the whole file.
        wanted = [(start, stop) for start, stop in ranges if start < stop]
        if not wanted:
            return [b""] * len(ranges)
        fetched = iter(self._fetch(wanted))
        parts = [next(fetched) if start < stop else b"" for start, stop in ranges]
        for (start, stop), part in zip(ranges, parts, strict=True):
            if len(part) != stop - start:
                self.require_unchanged()
                raise self._wrong_length(stop - start, len(part))
        return parts

    def _wrong_length(self, wanted: int, received: int) -> FormatError:
        if received < wanted:
            advice = "The transfer was cut short. Try again."
        else:
            advice = "The server ignores range requests. Put 'simplecache::' before the URL."
        return FormatError(f"{self}: asked for {wanted:,} bytes and got {received:,}. {advice}")

    def _changed(self) -> FormatError:
        return FormatError(f"{self}: the file has changed since it was opened. Open it again.")


class LocalFile(File):
    """A file on this machine's disks."""

    local = True

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = os.path.basename(path)

    def __str__(self) -> str:
        return self._shown_path or self.path

    @cached_property
    def _state(self) -> tuple[int, int]:
        """The size and the time of change, when the file was first seen."""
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
        self.fs = fs
        self.path = path
        self.url = url
        self.name = base_name(path)
        # An HTTP listing has names alone, so sizes are asked for when first needed.
        self._known_state: tuple[int, str] | None = None
        if info is not None and info.get("size") is not None:
            self._known_state = self._state_of(info)

    def __str__(self) -> str:
        return self._shown_path or self.url

    # On Python 3.11, `cached_property` would let only one thread at a time ask the server.
    @property
    def _state(self) -> tuple[int, str]:
        """The size and the version, when the file was first seen."""
        if self._known_state is None:
            self._learn_state()
        assert self._known_state is not None
        return self._known_state

    def _learn_state(self) -> None:
        self._known_state = self._state_of(self._info())

    @property
    def size(self) -> int:
        return self._state[0]

    @property
    def identity(self) -> str:
        size, version = self._state
        if not version:
            # The file may change unnoticed, so each opening counts as different content.
            version = self.__dict__.setdefault("_nonce", uuid.uuid4().hex)
        return f"{self.url} {address_digest(self.fs, self.path)} {size} {version}"

    def require_unchanged(self) -> None:
        state = self._state
        forget_listings(self.fs, self.path)
        if self._state_of(self._info()) != state:
            raise self._changed()

    def _info(self) -> Mapping[str, Any]:
        return request(self.fs, str(self), lambda: self.fs.info(self.path))

    def _state_of(self, info: Mapping[str, Any]) -> tuple[int, str]:
        if info.get("size") is None:
            raise FormatError(
                f"{self}: the server does not state the size. Put 'simplecache::' before the URL."
            )
        version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
        # The memory filesystem lists a number where its `info` gives a datetime.
        if isinstance(version, datetime):
            version = version.timestamp()
        return int(info["size"]), str(version)

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        def fetch(span: Range) -> bytes:
            return read_bytes(self.fs, self.path, str(self), *span)

        if not self.fs.async_impl:
            return map_threads(fetch, ranges, 1)
        return map_threads(fetch, ranges, REQUESTS)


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
        """Use the caller's stream in one thread at a time, and restore its position after."""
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


def require_unchanged(files: Iterable[File]) -> None:
    """Raise if any of `files` differs from what was opened. Local files check on every read."""
    remote = [file for file in files if not file.local]
    map_threads(lambda file: file.require_unchanged(), remote, REQUESTS)
