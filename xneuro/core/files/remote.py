"""Requests to fsspec's filesystems: retries, thread safety, and errors without credentials."""

import hashlib
import random
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.implementations.zip import ZipFileSystem

_Result = TypeVar("_Result")

RETRY_DELAYS: tuple[float, ...] = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
"""The longest pause in seconds before each new try, unless the server asks for a longer one."""


def _count_connections() -> int:
    """256, or fewer where a process may open only few files, as on macOS."""
    if sys.platform == "win32":
        return 256
    import resource

    open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if open_files == resource.RLIM_INFINITY:
        return 256
    return min(max(open_files // 4, 10), 256)


CONNECTIONS = _count_connections()
"""How many small requests may be in flight at once."""

_RETRY_SECONDS = 60
"""No new try starts later than this after the first."""

_MISSING = (400, 404, 410)
_DENIED = (401, 403)
_BUSY = (408, 429)
_RANGE_NOT_SATISFIABLE = 416
_NOT_IMPLEMENTED = 501

_THREAD_SAFE = (AsyncFileSystem, LocalFileSystem, MemoryFileSystem, ZipFileSystem)
_LOCKS: dict[type, AbstractContextManager[object]] = {}

# A password may hold a slash, as Amazon's secrets do. A port, a drive or `::` is not a password.
_LOGIN = re.compile(r"://(?:[^/\s]*|[^/\s:@\[]+:(?![:/\\]|\d+/)[^\s@]*)@")
# After a space the URL may have ended, so there only `?key=` counts as its query.
_QUERY = re.compile(
    r"(\b(?:https?|s3a?|gc?s|az|abfss?)://(?:[^\s?]*|[^\n?]*(?=\?[\w.%-]+=)))\?[^\s'\"]*"
)
_SIGNATURE = re.compile(r"\b(x-amz-[\w-]+|x-goog-[\w-]+|signature|expires)=[^&]*", re.I)


class RefusedError(OSError):
    """A web server has answered that it will not serve a request, so trying again is useless."""


def is_web(path: str) -> bool:
    """Whether `path` is an HTTP or HTTPS address."""
    return path.startswith(("http://", "https://"))


def without_secrets(text: str) -> str:
    """`text` with the login and query of each URL in it removed."""
    without_logins = _LOGIN.sub("://", text)
    return _QUERY.sub(r"\1", without_logins)


def address_digest(fs: AbstractFileSystem, path: str) -> str:
    """A hash of a file's full address, including its server and its URL's query.

    Messages leave those out, so two files can have one name. The signature of a signed URL is not
    included, because a URL that is signed again still leads to the same file.
    """
    options = fs.storage_options
    client_options = options.get("client_kwargs") or {}
    parts = [options.get(key) for key in ("endpoint_url", "host", "port", "fo")]
    parts += [client_options.get("endpoint_url"), path]
    address = " ".join(str(part) for part in parts if isinstance(part, str | int))
    address = _LOGIN.sub("://", address)
    address = _SIGNATURE.sub("", address)
    return hashlib.sha256(address.encode(errors="surrogateescape")).hexdigest()


def forget_listings(fs: AbstractFileSystem, path: str) -> None:
    """Make the next look at `path` ask the server, and not a listing that fsspec has cached."""
    fs.invalidate_cache(path)
    # adlfs would keep the parent's listing, and answer from that.
    parent = path.rstrip("/").rpartition("/")[0]
    if parent:
        fs.invalidate_cache(parent)


def is_s3(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is s3fs."""
    return "s3" in fs.protocol and hasattr(fs, "config_kwargs")


def allow_many_connections(fs: AbstractFileSystem) -> None:
    """Raise S3's limit of 10 connections, unless the user has set one or `fs` is connected."""
    if is_s3(fs):
        fs.config_kwargs = {"max_pool_connections": CONNECTIONS, **fs.config_kwargs}


def read_whole(fs: AbstractFileSystem, path: str) -> bytes:
    """The content of a file, in one request."""
    if not is_s3(fs):
        return fs.cat_file(path)
    try:
        return fs.cat_file(path, start=0)  # With no start, s3fs would first ask for the size.
    except OSError as error:
        if http_status(error) == _RANGE_NOT_SATISFIABLE:
            return b""
        raise


def lock_of(fs: AbstractFileSystem) -> AbstractContextManager[object]:
    """The lock to hold while using `fs`. Tar, FTP and others would mix the bytes of threads."""
    if isinstance(fs, _THREAD_SAFE):
        return nullcontext()
    return _LOCKS.setdefault(type(fs), threading.RLock())


def request(fs: AbstractFileSystem, url: str, call: Callable[[], _Result]) -> _Result:
    """Make one reading call to `fs`, with its lock, retries and errors that name `url`."""

    def call_with_lock() -> _Result:
        with lock_of(fs):
            return call()

    return with_retries(url, call_with_lock)


def read_bytes(
    fs: AbstractFileSystem, path: str, url: str, start: int = 0, end: int | None = None
) -> bytes:
    """Read a range of a file. A negative `start` counts from the end.

    A web server that sends too few bytes is asked again. The caller must still check the length.
    """
    expected = max(-start, 0)
    if end is not None:
        expected = end - start

    def read() -> bytes:
        with lock_of(fs):
            return fs.cat_file(path, start=start, end=end)

    def is_whole(content: bytes) -> bool:
        return len(content) >= expected or not is_web(path)

    return with_retries(url, read, is_whole)


def with_retries(
    url: str,
    call: Callable[[], _Result],
    is_whole: Callable[[_Result], bool] = lambda result: True,
) -> _Result:
    """Call `call`, and call it again after a pause if a web server fails for a moment.

    Only HTTP is retried here: the libraries for S3, Google Cloud and Azure retry by themselves.
    The last try's result is returned even if `is_whole` rejects it, and its error is raised as
    `raising_os_errors` would raise it.
    """
    deadline = time.monotonic() + _RETRY_SECONDS
    with raising_os_errors(url):
        for delay in RETRY_DELAYS:
            # Threads that failed together should not all come back together.
            pause = delay * random.SystemRandom().uniform(0.5, 1)
            try:
                result = call()
            except Exception as error:
                failure = _web_failure(error)
                if failure is None or not _is_temporary(failure):
                    raise
                pause = max(pause, _requested_pause(failure))
                if time.monotonic() + pause > deadline:
                    raise
            else:
                if is_whole(result) or time.monotonic() + pause > deadline:
                    return result
            time.sleep(pause)
        return call()


def _web_failure(error: BaseException) -> BaseException | None:
    """The error of the HTTP client or the timeout behind `error`, if there is one."""
    # fsspec reports every failure to get a web file's size as FileNotFoundError.
    if isinstance(error, FileNotFoundError) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, TimeoutError) or type(error).__module__.startswith("aiohttp"):
        return error
    return None


def _is_temporary(failure: BaseException) -> bool:
    """Whether a failed HTTP request may succeed if it is sent again."""
    if isinstance(failure, TimeoutError):
        return True
    aiohttp = sys.modules["aiohttp"]
    if isinstance(failure, aiohttp.ClientResponseError):
        server_failed = failure.status >= 500 and failure.status != _NOT_IMPLEMENTED
        return server_failed or failure.status in _BUSY
    if isinstance(failure, aiohttp.ClientConnectorError):
        # A wrong host name, port or certificate stays wrong.
        return isinstance(failure.os_error, ConnectionResetError)
    return isinstance(failure, aiohttp.ClientConnectionError | aiohttp.ClientPayloadError)


def _requested_pause(failure: BaseException) -> float:
    """The seconds that the server's Retry-After header asks for, or else 0."""
    headers = getattr(failure, "headers", None) or {}
    seconds = headers.get("Retry-After", "")
    if not seconds.isdecimal():
        return 0.0
    return float(seconds)


@contextmanager
def raising_os_errors(url: str) -> Iterator[None]:
    """Turn whatever a filesystem raises into an `OSError` that names `url` and no credential."""
    try:
        yield
    except Exception as error:
        raise _as_os_error(error, url) from None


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


def _as_os_error(error: BaseException, url: str) -> OSError:
    """The `OSError` of the right kind for a filesystem's error."""
    status = http_status(error)
    failure = _web_failure(error)
    # A file is missing only if the server says so. Otherwise a sidecar file would be skipped.
    if isinstance(error, FileNotFoundError) and (failure is None or status in _MISSING):
        message = f"{url}: no such file or folder"
        if error.__cause__ is not None:
            message += f" ({without_secrets(str(error.__cause__))})"
        return FileNotFoundError(message)

    error = failure or error
    message = f"{url}: {type(error).__name__}: {without_secrets(str(error))}"
    if isinstance(error, PermissionError) or status in _DENIED:
        return PermissionError(message)
    if failure is not None and _is_temporary(failure):
        return OSError(f"{message}. The server or the connection keeps failing. Try again later.")
    if failure is not None and status is not None:
        return RefusedError(message)
    return OSError(message)
