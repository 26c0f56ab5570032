"""What fsspec's filesystems need before they can be trusted: plain errors, and turns."""

import hashlib
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.implementations.zip import ZipFileSystem

_THREAD_SAFE = (AsyncFileSystem, LocalFileSystem, MemoryFileSystem, ZipFileSystem)
_TURNS: dict[type, AbstractContextManager[object]] = {}

# A password may hold a slash, as Amazon's secrets do. A port, a drive or `::` begins none.
_LOGIN = re.compile(r"://(?:[^/\s]*|[^/\s:@\[]+:(?![:/\\]|\d+/)[^\s@]*)@")
# Past a space the URL may have ended, so only `?key=` is taken for its query.
_QUERY = re.compile(
    r"(\b(?:https?|s3a?|gc?s|az|abfss?)://(?:[^\s?]*|[^\n?]*(?=\?[\w.%-]+=)))\?[^\s'\"]*"
)
_SIGNATURE = re.compile(r"\b(x-amz-[\w-]+|x-goog-[\w-]+|signature|expires)=[^&]*", re.I)


def without_secrets(text: str) -> str:
    """`text` with the login and query of each URL in it removed."""
    return _QUERY.sub(r"\1", _LOGIN.sub("://", text))


def address_digest(fs: AbstractFileSystem, path: str) -> str:
    """What tells apart files that messages name alike: the server, and a URL's query.

    A URL that is signed again still leads to the same file.
    """
    options = fs.storage_options
    parts = [options.get(key) for key in ("endpoint_url", "host", "port", "fo")]
    parts += [(options.get("client_kwargs") or {}).get("endpoint_url"), path]
    address = " ".join(str(part) for part in parts if isinstance(part, str | int))
    address = _SIGNATURE.sub("", _LOGIN.sub("://", address))
    return hashlib.sha256(address.encode(errors="surrogateescape")).hexdigest()


def turn_on(fs: AbstractFileSystem) -> AbstractContextManager[object]:
    """A context to read in. Tar, FTP and others share one cursor, so threads would mix bytes."""
    if isinstance(fs, _THREAD_SAFE):
        return nullcontext()
    return _TURNS.setdefault(type(fs), threading.RLock())


@contextmanager
def plain_errors(url: str) -> Iterator[None]:
    """Turn whatever a filesystem raises into an `OSError` that names `url` and no credential."""
    try:
        yield
    except Exception as error:
        raise _plain(error, url) from None


def http_status(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp, s3fs, gcsfs or adlfs, if it has one."""
    for candidate in (error, error.__cause__):
        for name in ("status", "status_code", "code"):
            status = getattr(candidate, name, None)
            if isinstance(status, int):
                return status
        response = getattr(candidate, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    # gcsfs raises a plain OSError for this status.
    if isinstance(error, OSError) and str(error).startswith("Forbidden: "):
        return 403
    return None


def _plain(error: BaseException, url: str) -> OSError:
    cause = error.__cause__
    status = getattr(cause, "status", None)
    if isinstance(error, FileNotFoundError):
        # fsspec calls a web file missing whatever went wrong. A companion would be left out.
        on_web = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
        if cause is None or not on_web or status in (400, 404, 410):
            detail = f" ({without_secrets(str(cause))})" if cause else ""
            return FileNotFoundError(f"{url}: no such file or folder{detail}")
        error = cause
    denied = isinstance(error, PermissionError) or status in (401, 403)
    kind = PermissionError if denied else OSError
    return kind(f"{url}: {type(error).__name__}: {without_secrets(str(error))}")
