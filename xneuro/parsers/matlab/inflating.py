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
from xneuro.parsers.matlab.nodes import damaged

IN_MEMORY_BYTES = 2**19
"""A variable of up to this size is not worth a file."""

KEPT_BYTES = 2**33
"""Past this total, the inflated copies that have gone unused the longest are deleted."""

BEST_RATIO = 1032
"""No zlib stream inflates to more than this many times its size."""

_BLOCK = 2**16
_CHECKSUM = 4
_IN_USE_SECONDS = 60
_FOLDER_LOCK = threading.Lock()
_LOCKS = [threading.Lock() for _ in range(32)]


class InflatedFile(File):
    """The `size` bytes that a range of `source` inflates to. It pickles without them."""

    local = True

    def __init__(self, source: File, start: int, stop: int, size: int) -> None:
        limits.require_at_most(size, limits.INFLATED_BYTES, "a variable's inflated size", source)
        if size > BEST_RATIO * (stop - start):
            raise damaged(source, f"{stop - start:,} bytes cannot inflate to {size:,}")
        self.source, self.start, self.stop, self._size = source, start, stop, size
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
        stream, pending, done = zlib.decompressobj(), b"", 0
        step = 2**16 if self.source.local else 2**23
        for at in range(self.start, self.stop, step):
            fetched = memoryview(self.source.read(at, min(at + step, self.stop)))
            # zlib copies its unused input on every call, so it gets little at a time.
            for inner in range(0, len(fetched), 2**14):
                try:
                    pending += stream.decompress(fetched[inner : inner + 2**14])
                except zlib.error as error:
                    raise damaged(self, f"a variable does not inflate ({error})") from None
                if done + len(pending) > self.size + 8:
                    raise damaged(self, "a variable inflates to more than its stated size")
                whole = len(pending) - len(pending) % _BLOCK
                yield from (pending[place : place + _BLOCK] for place in range(0, whole, _BLOCK))
                pending, done = pending[whole:], done + whole
        if not stream.eof or done + len(pending) < self.size:
            raise damaged(self, "a compressed variable ends early")
        self.source.require_unchanged()
        yield pending

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        if self.source.local:
            self.source.require_unchanged()
        if self.size <= IN_MEMORY_BYTES:
            content = _in_memory(self)
            return [content[start:stop] for start, stop in ranges]
        name = hashlib.sha256(self.identity.encode(errors="surrogateescape")).hexdigest()
        # Nothing can find the copy of a file object again, so it goes when the process ends.
        if not isinstance(self.source, StreamFile) and name not in _UNCACHED:
            try:
                return self._from_copy(cache_folder() / "inflated" / name, ranges)
            except _Unwritable:
                _UNCACHED.add(name)
        # `cache` alone would let two threads make a folder each.
        with _FOLDER_LOCK:
            folder = Path(_private_folder().name)
        return self._from_copy(folder / name, ranges)

    def _from_copy(self, path: Path, ranges: Sequence[Range]) -> list[bytes]:
        with suppress(OSError):
            return _read_copy(path, ranges)
        with _one_at_a_time(path):
            with suppress(OSError):
                return _read_copy(path, ranges)
            _write_copy(path, self.blocks())
            _evict(path.parent)
            return _read_copy(path, ranges)


class _Unwritable(OSError):
    """The fault lies with the folder of copies, and not with the recording."""


_UNCACHED: set[str] = set()
"""The copies that the cache folder could not take."""


@lru_cache(128)
def _in_memory(file: InflatedFile) -> bytes:
    return b"".join(file.blocks())


@cache
def _private_folder() -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory(prefix="xneuro-", ignore_cleanup_errors=True)
    atexit.register(folder.cleanup)
    return folder


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _Unwritable(
            f"{path.parent}: a compressed MAT variable cannot be inflated here ({error}); "
            "set XNEURO_CACHE_DIR to a folder with room"
        ) from None


@contextmanager
def _one_at_a_time(path: Path) -> Iterator[None]:
    """Make other threads and processes wait for this copy. Without locks, each makes its own."""
    with _LOCKS[hash(path) % len(_LOCKS)]:
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            lock = path.with_suffix(".lock").open("wb")
        with lock:
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _write_copy(path: Path, blocks: Iterator[bytes]) -> None:
    """Write each block after its checksum, so that a spoilt copy is noticed where it is read."""
    with _writing(path):
        handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(handle, "wb", buffering=0) as stream:
            for number, block in enumerate(blocks):
                with _writing(path):
                    _write_all(stream, _checksum(block, number) + block)
        with _writing(path):
            rename(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _write_all(stream: IO[bytes], data: bytes) -> None:
    while data:
        data = data[stream.write(data) :]


def _checksum(block: bytes, number: int) -> bytes:
    return zlib.crc32(block, number + 1).to_bytes(_CHECKSUM, "little")


def _read_copy(path: Path, ranges: Sequence[Range]) -> list[bytes]:
    parts = []
    with path.open("rb") as stream:
        for start, stop in ranges:
            stream.seek(start // _BLOCK * (_CHECKSUM + _BLOCK))
            pieces = []
            for number in range(start // _BLOCK, (stop - 1) // _BLOCK + 1):
                checksum, block = stream.read(_CHECKSUM), stream.read(_BLOCK)
                if checksum != _checksum(block, number):
                    raise OSError(f"{path}: the inflated copy is spoilt")
                pieces.append(block[max(start - number * _BLOCK, 0) : stop - number * _BLOCK])
            parts.append(b"".join(pieces))
    with suppress(OSError):
        os.utime(path)
    return parts


def _evict(folder: Path) -> None:
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir() if path.suffix != ".lock"]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > KEPT_BYTES and status.st_mtime < time.time() - _IN_USE_SECONDS:
                path.unlink()
                path.with_suffix(".lock").unlink(missing_ok=True)
