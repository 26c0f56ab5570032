"""A compressed variable as a file with random access.

A zlib stream can only be read from its start. So a large one is inflated once into the user's
cache folder, where every thread and process of the machine finds it.
"""

import atexit
import hashlib
import os
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import IO

from xneuro.core.files import limits
from xneuro.core.files.cache import cache_folder
from xneuro.core.files.disk import rename
from xneuro.core.files.reading import File, Range, StreamFile
from xneuro.parsers.matlab.nodes import damage_error

IN_MEMORY_BYTES = 2**19
"""A variable of up to this size is not worth a file."""

KEPT_BYTES = 2**33
"""Past this total, the inflated copies that have gone unused the longest are deleted."""

BEST_RATIO = 1032
"""No zlib stream inflates to more than this many times its size."""

_BLOCK = 2**16
_CHECKSUM_BYTES = 4
_ZLIB_INPUT_BYTES = 2**14
_IN_USE_SECONDS = 60
_FOLDER_LOCK = threading.Lock()
_LOCKS = [threading.Lock() for _ in range(32)]


class InflatedFile(File):
    """The `size` bytes that a range of `source` inflates to. It pickles without them."""

    local = True

    def __init__(self, source: File, start: int, stop: int, size: int) -> None:
        limits.require_at_most(size, limits.INFLATED_BYTES, "a variable's inflated size", source)
        if size > BEST_RATIO * (stop - start):
            raise damage_error(source, f"{stop - start:,} bytes cannot inflate to {size:,}")
        self.source = source
        self.start = start
        self.stop = stop
        self._size = size
        self.name = source.name

    def __str__(self) -> str:
        return str(self.source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InflatedFile) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    @property
    def size(self) -> int:
        return self._size

    @property
    def identity(self) -> str:
        return f"{self.source.identity} inflated from {self.start}"

    def blocks(self) -> Iterator[bytes]:
        """The content in blocks of one size. zlib's checksum is tested after the last."""
        stream = zlib.decompressobj()
        pending = b""
        done = 0
        for compressed in self._read_compressed():
            try:
                pending += stream.decompress(compressed)
            except zlib.error as error:
                raise damage_error(self, f"a variable cannot be decompressed ({error})") from None
            if done + len(pending) > self.size + 8:
                raise damage_error(self, "a variable inflates to more than its stated size")

            ready = len(pending) - len(pending) % _BLOCK
            for start in range(0, ready, _BLOCK):
                yield pending[start : start + _BLOCK]
            pending = pending[ready:]
            done += ready

        if not stream.eof or done + len(pending) < self.size:
            raise damage_error(self, "a compressed variable ends early")
        self.source.require_unchanged()
        yield pending

    def _read_compressed(self) -> Iterator[memoryview]:
        """The stream in small parts, because zlib copies its unused input on every call."""
        request_bytes = 2**23
        if self.source.local:
            request_bytes = 2**16
        for start in range(self.start, self.stop, request_bytes):
            stop = min(start + request_bytes, self.stop)
            fetched = memoryview(self.source.read(start, stop))
            for position in range(0, len(fetched), _ZLIB_INPUT_BYTES):
                yield fetched[position : position + _ZLIB_INPUT_BYTES]

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        """Read inflated ranges: from memory if the data is small, else from a copy on disk."""
        if self.source.local:
            self.source.require_unchanged()
        if self.size <= IN_MEMORY_BYTES:
            content = _inflate_in_memory(self)
            return [content[start:stop] for start, stop in ranges]
        name = hashlib.sha256(self.identity.encode(errors="surrogateescape")).hexdigest()
        # Nothing can find the copy of a file object again, so it goes when the process ends.
        if not isinstance(self.source, StreamFile) and name not in _UNCACHED:
            try:
                return self._read_or_make_copy(cache_folder() / "inflated" / name, ranges)
            except _UnwritableFolder:
                _UNCACHED.add(name)
        # `cache` alone would let two threads make a folder each.
        with _FOLDER_LOCK:
            folder = Path(_private_folder().name)
        return self._read_or_make_copy(folder / name, ranges)

    def _read_or_make_copy(self, path: Path, ranges: Sequence[Range]) -> list[bytes]:
        """Read ranges from the copy at `path`. Write it first if it is missing or damaged."""
        with suppress(OSError):
            return _read_copy(path, ranges)
        with _lock_copy(path):
            # Another thread or process may have made the copy while this one waited.
            with suppress(OSError):
                return _read_copy(path, ranges)
            _write_copy(path, self.blocks())
            _evict(path.parent)
            return _read_copy(path, ranges)


class _UnwritableFolder(OSError):
    """The fault lies with the folder of copies, and not with the recording."""


_UNCACHED: set[str] = set()
"""The copies that the cache folder could not take."""


@lru_cache(128)
def _inflate_in_memory(file: InflatedFile) -> bytes:
    return b"".join(file.blocks())


@cache
def _private_folder() -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory(prefix="xneuro-", ignore_cleanup_errors=True)
    atexit.register(folder.cleanup)
    return folder


@contextmanager
def _blaming_folder(path: Path) -> Iterator[None]:
    """Report an `OSError` inside the block as a fault of the folder that holds `path`."""
    try:
        yield
    except OSError as error:
        raise _UnwritableFolder(
            f"{path.parent}: a compressed MAT variable cannot be inflated here ({error}). "
            "Set XNEURO_CACHE_DIR to a folder with enough free space"
        ) from None


@contextmanager
def _lock_copy(path: Path) -> Iterator[None]:
    """Make other threads and processes wait for this copy. Without locks, each makes its own."""
    with _LOCKS[hash(path) % len(_LOCKS)]:
        with _blaming_folder(path):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            lock = path.with_suffix(".lock").open("wb")
        with lock:
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _write_copy(path: Path, blocks: Iterator[bytes]) -> None:
    """Write each block after its checksum, so that a damaged copy is noticed where it is read."""
    with _blaming_folder(path):
        handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(handle, "wb", buffering=0) as stream:
            for number, block in enumerate(blocks):
                with _blaming_folder(path):
                    _write_all(stream, _checksum(block, number) + block)
        with _blaming_folder(path):
            rename(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _write_all(stream: IO[bytes], data: bytes) -> None:
    while data:
        data = data[stream.write(data) :]


def _checksum(block: bytes, number: int) -> bytes:
    return zlib.crc32(block, number + 1).to_bytes(_CHECKSUM_BYTES, "little")


def _read_copy(path: Path, ranges: Sequence[Range]) -> list[bytes]:
    """Read from an inflated copy. Raises `OSError` if it is missing or damaged."""
    with path.open("rb") as stream:
        parts = [_read_checked_range(stream, start, stop) for start, stop in ranges]
    # The modification time tells `_evict` when the copy was last used.
    with suppress(OSError):
        os.utime(path)
    return parts


def _read_checked_range(stream: IO[bytes], start: int, stop: int) -> bytes:
    """Read a range of an inflated copy. Raises `OSError` if a block fails its checksum."""
    first_block = start // _BLOCK
    last_block = (stop - 1) // _BLOCK
    stream.seek(first_block * (_CHECKSUM_BYTES + _BLOCK))
    pieces = []
    for number in range(first_block, last_block + 1):
        checksum = stream.read(_CHECKSUM_BYTES)
        block = stream.read(_BLOCK)
        if checksum != _checksum(block, number):
            raise OSError(f"{stream.name}: the inflated copy is damaged")
        block_start = number * _BLOCK
        skipped = max(start - block_start, 0)
        pieces.append(block[skipped : stop - block_start])
    return b"".join(pieces)


def _evict(folder: Path) -> None:
    """Delete the copies beyond `KEPT_BYTES`, but none that was used in the last minute."""
    with suppress(OSError):
        copies = {path: path.stat() for path in folder.iterdir() if path.suffix != ".lock"}
        newest_first = sorted(copies, key=lambda path: -copies[path].st_mtime)
        total = 0
        for path in newest_first:
            total += copies[path].st_size
            idle_seconds = time.time() - copies[path].st_mtime
            if total > KEPT_BYTES and idle_seconds > _IN_USE_SECONDS:
                path.unlink()
                path.with_suffix(".lock").unlink(missing_ok=True)
