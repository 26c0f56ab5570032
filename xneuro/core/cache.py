"""The results of scans, kept in the user's cache folder."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

from xneuro.core.files import File, StreamFile, require_unchanged

Arrays = dict[str, NDArray[Any]]

_WORTHWHILE_BYTES = 2**20


def cache_folder() -> Path:
    return Path(os.environ.get("XNEURO_CACHE_DIR") or platformdirs.user_cache_dir("xneuro"))


def cached_scan(kind: str, files: Sequence[File], scan: Callable[[], Arrays]) -> Arrays:
    """What `scan()` gives for this version of `files`, scanning only if it is not cached.

    `kind` names the scan and its version: change it whenever the result would differ. A scan must
    not warn, since it is not run again: it puts what went wrong in its result.
    """
    cheap = all(file.local for file in files) and sum(f.size for f in files) < _WORTHWHILE_BYTES
    if cheap or any(isinstance(file, StreamFile) for file in files):
        return scan()
    key = "\n".join([kind, *(file.identity for file in files)]).encode(errors="surrogateescape")
    path = cache_folder() / f"{hashlib.sha256(key).hexdigest()}.npz"
    # A damaged entry can fail in any way; its checksums make sure that it does fail.
    with suppress(Exception), path.open("rb") as stream, np.load(stream) as entry:
        return {name: entry[name] for name in entry["_names"].tolist()}
    arrays = scan()
    require_unchanged(files)
    with suppress(OSError):
        _save(path, {"_names": np.array(list(arrays), str), **arrays})
    return arrays


def _save(path: Path, arrays: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(handle, "wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
