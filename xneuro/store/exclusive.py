"""Creating a file only if it does not exist, so that only one of several writers succeeds.

Disks and most object stores can do this in one step. Elsewhere the file is written and, after a
pause, read back: the writer whose content is still there has won.
"""

import errno
import os
import posixpath
import threading
import time

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xneuro.core.files.disk import create_new
from xneuro.core.files.remote import http_status, read_whole

_BAD_REQUEST = 400
_CONFLICT = 409
_PRECONDITION_FAILED = 412
_NOT_IMPLEMENTED = 501

_RETRY_DELAYS = (0.1, 0.3, 1.0, 2.0)
_SETTLE_SECONDS = 1.0

# fsspec's mode="create" tests and then opens, unless the filesystem has a better way.
_ONE_THREAD = threading.Lock()


def create_exclusively(fs: AbstractFileSystem, path: str, content: bytes) -> bool:
    """Write `path` unless it exists, and return whether this call wrote it.

    `content` must be unique to the caller, because that is how it recognises its own file.
    """
    if fs.async_impl:
        return _create_object(fs, path, content)

    folder = posixpath.dirname(path)
    try:
        if isinstance(fs, LocalFileSystem):
            os.makedirs(folder, exist_ok=True)
            create_new(path, content)
        else:
            with _ONE_THREAD:
                fs.makedirs(folder, exist_ok=True)
                fs.pipe_file(path, content, mode="create")
    except FileExistsError:
        return False
    return True


def _create_object(fs: AbstractFileSystem, path: str, content: bytes) -> bool:
    """Create an object with a conditional write, and try again while the outcome is open."""
    # Some servers ignore the condition, and would overwrite the object.
    if _read(fs, path) is not None:
        return False

    delays = list(_RETRY_DELAYS)
    while True:
        try:
            fs.pipe_file(path, content, mode="create")
            return True
        except Exception as error:
            if _lacks_conditional_writes(error):
                return _write_and_read_back(fs, path, content)
            # The write may have arrived although its reply did not. The client then sends it
            # again, and is told that the object exists.
            found = _read(fs, path)
            if found is not None:
                return found == content
            if not delays or not _is_conflict(error):
                raise
        time.sleep(delays.pop(0))


def _write_and_read_back(fs: AbstractFileSystem, path: str, content: bytes) -> bool:
    """Create an object on a server without conditional writes. The last writer wins."""
    if _read(fs, path) is not None:
        return False
    fs.pipe_file(path, content)
    time.sleep(_SETTLE_SECONDS)
    return _read(fs, path) == content


def _read(fs: AbstractFileSystem, path: str) -> bytes | None:
    """The content of a file, or None if it does not exist."""
    try:
        return read_whole(fs, path)
    except FileNotFoundError:
        return None


def _is_conflict(error: Exception) -> bool:
    """Whether a write failed because someone else was creating or deleting the same object."""
    if isinstance(error, FileExistsError):
        return True
    return http_status(error) in (_CONFLICT, _PRECONDITION_FAILED)


def _lacks_conditional_writes(error: Exception) -> bool:
    """Whether a write failed because the server or its library does not know the condition."""
    if isinstance(error, NotImplementedError) or http_status(error) == _NOT_IMPLEMENTED:
        return True
    if getattr(error, "errno", None) == errno.ENOSYS:
        return True
    return http_status(error) == _BAD_REQUEST and "if-none-match" in str(error).lower()
