"""From what a user names to a file and the folder that holds its sidecar files."""

import errno
import io
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote

import fsspec
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xneuro.core.errors import FormatError
from xneuro.core.files.ahead import SPREAD_SUFFIXES, Neighbours, ReadAheadFile
from xneuro.core.files.reading import File, LocalFile, RemoteFile, StreamFile, base_name
from xneuro.core.files.remote import (
    RefusedError,
    allow_many_connections,
    forget_listings,
    is_web,
    request,
    with_retries,
    without_secrets,
)
from xneuro.core.files.threads import REQUESTS, map_threads


class _Listing(NamedTuple):
    """What a folder holds, by name."""

    files: dict[str, File]
    folders: dict[str, "Folder"]


class Folder(ABC):
    """A folder, listed once and only when needed."""

    name: str
    fs: AbstractFileSystem
    path: str
    _was_listed = False
    _known_listing: _Listing | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A listing can be large, so another process makes its own."""
        return {**vars(self), "_was_listed": False, "_known_listing": None}

    @abstractmethod
    def _list(self) -> _Listing | None:
        """The files and subfolders by name, or None where nothing can be listed."""

    def _probe(self, name: str) -> File | None:
        """The file of that name, in a folder that cannot be listed."""
        return None

    # On Python 3.11, `cached_property` would let only one thread at a time list a folder.
    @property
    def _listing(self) -> _Listing | None:
        if not self._was_listed:
            self._known_listing = self._list()
            self._was_listed = True
        return self._known_listing

    @property
    def can_be_listed(self) -> bool:
        """False if the server or the permissions allow no listing, so files may go unseen."""
        return self._listing is not None

    def files(self, likely: Iterable[str] = ()) -> list[File]:
        """The files, sorted by name. If there is no listing, the `likely` names are tried."""
        if self._listing is None:
            probed = map_threads(self._probe, sorted(likely), REQUESTS)
            return [file for file in probed if file is not None]
        files = self._listing.files
        # macOS leaves a `._name` beside each file that it copies to a foreign disk.
        return [files[name] for name in sorted(files) if not name.startswith("._")]

    def folders(self) -> list["Folder"]:
        """The subfolders, sorted by name."""
        if self._listing is None:
            return []
        folders = self._listing.folders
        return [folders[name] for name in sorted(folders)]

    def find(self, name: str) -> File | None:
        """The file of that name, in that letter case or else in any.

        Only the last part of a path counts, so a name taken from a file cannot lead elsewhere.
        """
        name = re.split(r"[/\\]", name)[-1]
        if self._listing is None:
            if not name.strip("."):
                return None
            return self._probe(name)
        files = self._listing.files
        if name in files:
            return files[name]
        wanted = name.casefold()
        for other_name, file in files.items():
            if other_name.casefold() == wanted:
                return file
        return None

    def subfolder(self, name: str) -> "Folder | None":
        """The subfolder of that name, in any letter case."""
        for folder in self.folders():
            if folder.name.casefold() == name.casefold():
                return folder
        return None


class LocalFolder(Folder):
    """A folder on this machine's disks."""

    def __init__(self, path: str) -> None:
        self.fs = LocalFileSystem()
        self.path = path
        self.name = os.path.basename(path)

    def __str__(self) -> str:
        return self.path

    def _list(self) -> _Listing | None:
        try:
            with os.scandir(self.path) as scan:
                entries = list(scan)
        except PermissionError:
            return None
        return _Listing(
            files={entry.name: LocalFile(entry.path) for entry in entries if entry.is_file()},
            folders={entry.name: LocalFolder(entry.path) for entry in entries if entry.is_dir()},
        )

    def _probe(self, name: str) -> File | None:
        path = os.path.join(self.path, name)
        if not os.path.isfile(path):
            return None
        return LocalFile(path)


class RemoteFolder(Folder):
    """A folder on any other fsspec filesystem. `container` is the `::` part of a chained URL."""

    def __init__(self, fs: AbstractFileSystem, path: str, container: str = "") -> None:
        self.fs = fs
        self.path = path.rstrip("/")
        self.name = base_name(path)
        self._container = container
        self._neighbours = Neighbours()

    def __str__(self) -> str:
        return self.url_of(self.path)

    def url_of(self, path: str) -> str:
        """How messages and identities name a path on this filesystem."""
        return without_secrets(self.fs.unstrip_protocol(path)) + self._container

    def make_file(self, path: str, info: Mapping[str, Any]) -> File:
        """The file at a path in this folder, of which fsspec has given `info`."""
        url = self.url_of(path)
        if self.fs.async_impl:
            return ReadAheadFile(self.fs, path, url, info, self._neighbours)
        return RemoteFile(self.fs, path, url, info)

    def _list(self) -> _Listing | None:
        listing = _Listing({}, {})
        for info in self._entries():
            path = info["name"].rstrip("/")
            # A web server's index page also links to itself, sorted in other ways.
            if path == self.path or (is_web(path) and "?" in path):
                continue
            name = base_name(path)
            if info["type"] == "directory":
                listing.folders[name] = RemoteFolder(self.fs, path, self._container)
            else:
                listing.files[name] = self.make_file(path, info)
        if not listing.files and not listing.folders:
            return None
        files = listing.files.values()
        self._neighbours.set_files(file for file in files if isinstance(file, ReadAheadFile))
        return listing

    def _entries(self) -> list[dict[str, Any]]:
        """fsspec's listing. It is empty if the server refuses, but a failure is an error."""
        path = self.path
        if is_web(path):
            path += "/"
        self.fs.invalidate_cache(path)
        try:
            return request(self.fs, str(self), lambda: self.fs.ls(path, detail=True))
        except (FileNotFoundError, PermissionError, RefusedError):
            return []

    def _probe(self, name: str) -> File | None:
        if is_web(self.path):
            name = quote(name)
        path = f"{self.path}/{name}"
        url = self.url_of(path)
        try:
            info = request(self.fs, url, lambda: self.fs.info(path))
        except (FileNotFoundError, PermissionError):
            return None
        if info["type"] != "file":
            return None
        return self.make_file(path, info)


class _NoFolder(Folder):
    """The empty folder around a file object."""

    name = ""

    def __str__(self) -> str:
        return "no folder"

    def _list(self) -> _Listing:
        return _Listing({}, {})


@dataclass(frozen=True)
class Source:
    """What the user named: a file and the folder around it, or a folder alone."""

    file: File | None
    folder: Folder

    def __str__(self) -> str:
        return str(self.file or self.folder)

    def require_file(self, expected: str) -> File:
        """The named file, for formats that have no meaning for a folder."""
        if self.file is None:
            raise FormatError(f"{self}: this is a folder. Give the path of {expected} in it.")
        return self.file


def locate(source: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    """Find a path, URL or file object. Raises `FileNotFoundError` if nothing is there."""
    if isinstance(source, Source):
        return source
    if isinstance(getattr(source, "fs", None), AbstractFileSystem) and hasattr(source, "path"):
        return _on_filesystem(source.fs, source.path)
    if isinstance(source, str | os.PathLike):
        url = os.fspath(source)
        fs, path = filesystem_of(url, storage_options)
        return _on_filesystem(fs, path, _container_of(url))
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    if not hasattr(source, "read") or not hasattr(source, "seek"):
        raise TypeError(f"expected a path, a URL or a file object, not {type(source).__name__}")
    if isinstance(source, io.TextIOBase):
        raise TypeError("The file object is in text mode. Open it with mode 'rb'.")
    disk_path = _path_of(source)
    if disk_path is not None:
        return _on_disk(disk_path)
    return Source(StreamFile(source), _NoFolder())


def is_url(text: str) -> bool:
    """Whether `text` starts with a protocol, such as `s3://` or `simplecache::`."""
    return re.match(r"[A-Za-z][\w+.-]+(://|::)", text) is not None


def filesystem_of(
    url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> tuple[AbstractFileSystem, str]:
    """The filesystem of a path or URL, and a path on it that means the same in any process."""
    url = os.fspath(url)
    if not is_url(url):
        return LocalFileSystem(), os.path.abspath(os.path.expanduser(url))
    outer, separator, inner = url.rpartition("::")
    if separator and "://" not in inner:
        url = f"{outer}::{os.path.abspath(os.path.expanduser(inner))}"

    def open_filesystem() -> tuple[AbstractFileSystem, str] | ImportError:
        try:
            return fsspec.url_to_fs(url, **(storage_options or {}))
        except ImportError as error:
            return error  # If it were raised, it would become an OSError.

    # An archive is opened here, so this can make requests, whose errors quote the whole URL.
    result = with_retries(without_secrets(url), open_filesystem)
    if isinstance(result, ImportError):
        raise ImportError(
            f"{without_secrets(url)}: {result}. For S3 and HTTP, install xneuro's 'cloud' extra."
        ) from result
    allow_many_connections(result[0])
    return result


def _container_of(url: str) -> str:
    """The part of a chained URL from its first `::` on, without credentials."""
    if not is_url(url):
        return ""
    _, separator, container = url.partition("::")
    return separator + without_secrets(container)


def _path_of(stream: Any) -> str | None:
    """The path of an ordinary open file. Unlike the handle, other processes can use it."""
    raw = getattr(stream, "raw", stream)
    if not isinstance(raw, io.FileIO) or not isinstance(raw.name, str):
        return None
    if not os.path.exists(raw.name):
        return None
    if not os.path.samestat(os.stat(raw.name), os.fstat(raw.fileno())):
        return None
    return os.path.abspath(raw.name)


def _on_disk(path: str) -> Source:
    """The file or folder at an absolute local path."""
    try:
        mode = os.stat(path).st_mode
    except NotADirectoryError:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from None
    if stat.S_ISDIR(mode):
        return Source(None, LocalFolder(path))
    if not stat.S_ISREG(mode):
        raise FormatError(f"{path}: this is a pipe or a device. Save its content to a file first.")
    return Source(LocalFile(path), LocalFolder(os.path.dirname(path)))


def _on_filesystem(fs: AbstractFileSystem, path: str, container: str = "") -> Source:
    """The file or folder at a path of an fsspec filesystem."""
    if isinstance(fs, LocalFileSystem):
        return _on_disk(os.path.abspath(path))
    folder = RemoteFolder(fs, path, container)
    if not path.strip("/"):
        return Source(None, folder)

    forget_listings(fs, path)
    if _is_probably_a_folder(fs, path) and folder.can_be_listed:
        return Source(None, folder)

    without_query = path
    if is_web(path):
        without_query = path.partition("?")[0]
    parent = RemoteFolder(fs, without_query.rpartition("/")[0], container)
    try:
        with ThreadPoolExecutor(1, thread_name_prefix="xneuro") as pool:
            if fs.async_impl and without_query.lower().endswith(SPREAD_SUFFIXES):
                pool.submit(parent.files)  # If this fails, the format lists the folder again.
            info = request(fs, str(folder), lambda: fs.info(path))
    except (FileNotFoundError, PermissionError) as error:
        # Without the right to list, a store's folder cannot be seen, but its files can be read.
        may_be_hidden = is_web(path) or isinstance(error, PermissionError)
        if may_be_hidden and folder.find("zarr.json"):
            return Source(None, folder)
        raise
    # To a web server a folder is just another page.
    if info["type"] == "directory" or info.get("mimetype") == "text/html":
        return Source(None, folder)
    return Source(parent.make_file(path, info), parent)


def _is_probably_a_folder(fs: AbstractFileSystem, path: str) -> bool:
    """Whether to list `path` at once. Asking a server what it is would take two more requests."""
    if not fs.async_impl:
        return False
    if path.endswith(("/", ".zarr")):
        return not is_web(path) or "?" not in path
    # A web server might answer the listing of a file with the whole file.
    return "." not in base_name(path) and not is_web(path)
