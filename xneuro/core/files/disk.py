"""Creating and renaming local files safely, on every operating system."""

import errno
import os
import time
from contextlib import suppress

# Windows' codes for "access is denied" and "the file is in use by another process".
_BUSY_ON_WINDOWS = (5, 32, 33)
_RENAME_DELAYS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)

_SYSTEM_FILES = {".ds_store", "thumbs.db", "ehthumbs.db", "desktop.ini", ".directory", "icon\r"}


def is_system_file(name: str) -> bool:
    """Whether an operating system or a file manager leaves files of this name in folders.

    macOS writes a `._name` beside every file on an exFAT disk or a network drive.
    """
    return name.startswith("._") or name.casefold() in _SYSTEM_FILES


def rename(source: str | os.PathLike[str], destination: str | os.PathLike[str]) -> None:
    """Rename a file or folder, replacing any file at `destination`.

    Windows refuses while a virus scanner or an indexer has the file open, so this tries again
    for about four seconds.
    """
    for delay in _RENAME_DELAYS:
        try:
            os.replace(source, destination)
            return
        except OSError as error:
            if getattr(error, "winerror", None) not in _BUSY_ON_WINDOWS:
                raise
        time.sleep(delay)
    os.replace(source, destination)


def flush_to_disk(path: str) -> None:
    """Wait until a file, or the list of a folder's files, would survive a power cut."""
    # Windows flushes only what is open for writing, and cannot open a folder.
    flags = os.O_RDWR if os.name == "nt" else os.O_RDONLY
    try:
        descriptor = os.open(path, flags)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some filesystems cannot do it.
            raise
    finally:
        os.close(descriptor)


def create_new(path: str, content: bytes) -> None:
    """Write a new file, or raise `FileExistsError`. Of several callers, only one succeeds.

    If the content cannot be written, as on a full disk, no empty file is left.
    """
    stream = open(path, "xb")  # noqa: SIM115
    try:
        with stream:
            stream.write(content)
    except BaseException:
        with suppress(OSError):
            os.remove(path)
        raise
