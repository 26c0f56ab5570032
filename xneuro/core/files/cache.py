"""The results of scans, kept in the user's cache folder."""

import hashlib
import os
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

from xneuro.core.files.disk import rename
from xneuro.core.files.reading import File, StreamFile, require_unchanged
from xneuro.core.release import PACKAGE_FOLDER, running_release

Arrays = dict[str, NDArray[Any]]

KEPT_BYTES = 2 * 2**30
"""When the cached scans are larger than this, those unused for longest are deleted."""

_WORTHWHILE_BYTES = 2**20
_WRITING_SECONDS = 3600

# The user may name a folder that holds other files. Only these are ever deleted.
_OUR_NAME = re.compile(r"[0-9a-f]{64}\.(npz|\w+\.part)")


def cache_folder() -> Path:
    """The folder named by `XNEURO_CACHE_DIR`, or else the user's usual cache folder."""
    return Path(os.environ.get("XNEURO_CACHE_DIR") or platformdirs.user_cache_dir("xneuro"))


def cached_scan(kind: str, files: Sequence[File], scan: Callable[[], Arrays]) -> Arrays:
    """The result of `scan()` for this version of `files`, from the cache if it is there.

    `kind` names the scan, and must include every option that changes its result. The version of
    xneuro is added here. A scan must not warn, because it is not run again: it puts what went
    wrong in its result.
    """
    if not _is_worth_caching(files):
        return scan()
    path = _entry_path(kind, files)
    arrays = _load(path)
    if arrays is not None:
        return arrays

    arrays = scan()
    require_unchanged(files)
    with suppress(OSError):
        _save(path, arrays)
        _delete_oldest(path.parent, keep=path.name)
    return arrays


def _is_worth_caching(files: Sequence[File]) -> bool:
    """Whether a scan of `files` is slow, and the files can be recognised again."""
    if any(isinstance(file, StreamFile) for file in files):
        return False
    if not all(file.local for file in files):
        return True
    return sum(file.size for file in files) >= _WORTHWHILE_BYTES


def _entry_path(kind: str, files: Sequence[File]) -> Path:
    """Where the cache keeps this scan of these files."""
    parts = [_code_version(), kind]
    parts += [file.identity for file in files]
    key = "\n".join(parts).encode(errors="surrogateescape")
    return cache_folder() / f"{hashlib.sha256(key).hexdigest()}.npz"


@cache
def _code_version() -> str:
    """Text that changes whenever xneuro does, so that no scan by other code is used.

    Installs from git and edited copies share a version number, so the sizes and times of the
    source files count too. This runs once, when the cache is first used.
    """
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(PACKAGE_FOLDER):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith(".py"):
                with suppress(OSError):
                    status = os.stat(os.path.join(folder, name))
                    digest.update(f"{status.st_size} {status.st_mtime_ns}\n".encode())
    return f"{running_release()} {digest.hexdigest()}"


def _load(path: Path) -> Arrays | None:
    """The arrays of a cache entry, or None if it is missing or damaged."""
    try:
        with path.open("rb") as stream, np.load(stream) as entry:
            arrays = {name: entry[name] for name in entry["_names"].tolist()}
    # A damaged entry can fail in any way. Its checksums make sure that it does fail.
    except Exception:
        return None
    with suppress(OSError):
        os.utime(path)  # Marks it as recently used.
    return arrays


def _save(path: Path, arrays: Arrays) -> None:
    """Write a cache entry so that it is either whole or absent."""
    content: dict[str, Any] = {"_names": np.array(list(arrays), str), **arrays}
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f"{path.stem}.", suffix=".part")
    try:
        with os.fdopen(handle, "wb") as stream:
            np.savez(stream, allow_pickle=False, **content)
        rename(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _delete_oldest(folder: Path, keep: str) -> None:
    """Delete the entries unused for longest, except `keep`, until the rest fit in `KEPT_BYTES`."""
    entries = []
    for name in filter(_OUR_NAME.fullmatch, os.listdir(folder)):
        with suppress(OSError):  # Another process may be deleting too.
            status = os.stat(os.path.join(folder, name))
            entries.append((status.st_mtime, status.st_size, name))

    total = sum(size for _, size, _ in entries)
    for last_used, size, name in sorted(entries):
        if total <= KEPT_BYTES:
            return
        being_written = name.endswith(".part") and time.time() - last_used < _WRITING_SECONDS
        if name != keep and not being_written:
            with suppress(OSError):
                (folder / name).unlink()
            total -= size
