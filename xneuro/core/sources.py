"""From what a user names to a file and the folder that holds its companions."""

import errno
import io
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote

import fsspec
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xneuro.core.errors import FormatError
from xneuro.core.files import File, LocalFile, RemoteFile, StreamFile, base_name
from xneuro.core.remote import plain_errors, without_secrets
from xneuro.core.threads import REQUESTS, map_threads

_Listing = tuple[dict[str, File], dict[str, "Folder"]]


class Folder(ABC):
    """A folder, listed once and only when needed."""

    name: str
    fs: AbstractFileSystem
    path: str

    @abstractmethod
    def _list(self) -> _Listing | None:
        """The files and subfolders by name, or None where nothing can be listed."""

    def _probe(self, name: str) -> File | None:
        """The file of that name, in a folder that cannot be listed."""
        return None

    @cached_property
    def _listing(self) -> _Listing | None:
        return self._list()

    def files(self, likely: Iterable[str] = ()) -> list[File]:
        """The files, by name. A web server may list nothing: `likely` names are then tried."""
        if self._listing is None:
            return [file for file in map_threads(self._probe, sorted(likely), REQUESTS) if file]
        # macOS leaves a `._name` beside each file that it copies to a foreign disk.
        return [file for name, file in sorted(self._listing[0].items()) if name[:2] != "._"]

    def folders(self) -> list["Folder"]:
        """The subfolders, by name."""
        return [folder for _, folder in sorted(self._listing[1].items())] if self._listing else []

    def find(self, name: str) -> File | None:
        """The file of that name, in that letter case or else in any.

        Only the last part of a path counts, so a name taken from a file cannot lead elsewhere.
        """
        name = re.split(r"[/\\]", name)[-1]
        if self._listing is None:
            return self._probe(name) if name.strip(".") else None
        files = self._listing[0]
        folded = name.casefold()
        return files.get(name) or next((files[n] for n in files if n.casefold() == folded), None)

    def subfolder(self, name: str) -> "Folder | None":
        """The subfolder of that name, in any letter case."""
        return next((f for f in self.folders() if f.name.casefold() == name.casefold()), None)


class LocalFolder(Folder):
    def __init__(self, path: str) -> None:
        self.fs, self.path = LocalFileSystem(), path
        self.name = os.path.basename(path)

    def __str__(self) -> str:
        return self.path

    def _list(self) -> _Listing | None:
        try:
            with os.scandir(self.path) as scan:
                entries = list(scan)
        except PermissionError:
            return None
        return (
            {entry.name: LocalFile(entry.path) for entry in entries if entry.is_file()},
            {entry.name: LocalFolder(entry.path) for entry in entries if entry.is_dir()},
        )

    def _probe(self, name: str) -> File | None:
        path = os.path.join(self.path, name)
        return LocalFile(path) if os.path.isfile(path) else None


class RemoteFolder(Folder):
    def __init__(self, fs: AbstractFileSystem, path: str, container: str = "") -> None:
        self.fs, self.path, self._container = fs, path.rstrip("/"), container
        self.name = base_name(path)

    def __str__(self) -> str:
        return self.url_of(self.path)

    def url_of(self, path: str) -> str:
        """How messages and identities name a path on this filesystem."""
        return without_secrets(self.fs.unstrip_protocol(path)) + self._container

    def _list(self) -> _Listing | None:
        self.fs.invalidate_cache(self.path)
        web = _is_web(self.path)
        try:
            with plain_errors(str(self)):
                entries = self.fs.ls(self.path + "/" if web else self.path, detail=True)
        except OSError as error:
            if web or isinstance(error, FileNotFoundError | PermissionError):
                return None
            raise
        files: dict[str, File] = {}
        folders: dict[str, Folder] = {}
        for info in entries:
            path = info["name"].rstrip("/")
            if path == self.path or (web and "?" in path):
                continue
            if info["type"] == "directory":
                folders[base_name(path)] = RemoteFolder(self.fs, path, self._container)
            else:
                files[base_name(path)] = RemoteFile(self.fs, path, self.url_of(path), info)
        return (files, folders) if files or folders else None

    def _probe(self, name: str) -> File | None:
        path = f"{self.path}/{quote(name) if _is_web(self.path) else name}"
        try:
            with plain_errors(self.url_of(path)):
                info = self.fs.info(path)
        except (FileNotFoundError, PermissionError):
            return None
        found = info["type"] == "file"
        return RemoteFile(self.fs, path, self.url_of(path), info) if found else None


class _NoFolder(Folder):
    name = ""

    def __str__(self) -> str:
        return "no folder"

    def _list(self) -> _Listing:
        return {}, {}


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
            raise FormatError(f"{self}: this is a folder; name {expected} in it")
        return self.file


def locate(source: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    """Find a path, URL or file object. Raises `FileNotFoundError` if nothing is there."""
    if isinstance(source, Source):
        return source
    if isinstance(getattr(source, "fs", None), AbstractFileSystem) and hasattr(source, "path"):
        return _on_filesystem(source.fs, source.path)
    if isinstance(source, str | os.PathLike):
        url = os.fspath(source)
        _, separator, container = url.partition("::") if is_url(url) else ("", "", "")
        fs, path = filesystem_of(url, storage_options)
        return _on_filesystem(fs, path, separator + without_secrets(container))
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    if not hasattr(source, "read") or not hasattr(source, "seek"):
        raise TypeError(f"expected a path, a URL or a file object, not {type(source).__name__}")
    if isinstance(source, io.TextIOBase):
        raise TypeError("the file object is in text mode; open it with mode 'rb'")
    if on_disk := _path_of(source):
        return _on_disk(on_disk)
    return Source(StreamFile(source), _NoFolder())


def is_url(text: str) -> bool:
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
    try:
        return fsspec.url_to_fs(url, **(storage_options or {}))
    except ImportError as error:
        raise ImportError(
            f"{without_secrets(url)}: {error}. For S3 and HTTP, install xneuro's 'cloud' extra"
        ) from error
    except Exception:
        # An archive is opened here, and its errors quote the whole URL.
        with plain_errors(without_secrets(url)):
            raise


def _path_of(stream: Any) -> str | None:
    """The path of an ordinary open file: it outlives the handle, and reaches other processes."""
    raw = getattr(stream, "raw", stream)
    if not isinstance(raw, io.FileIO) or not isinstance(raw.name, str):
        return None
    same = os.path.exists(raw.name) and os.path.samestat(os.stat(raw.name), os.fstat(raw.fileno()))
    return os.path.abspath(raw.name) if same else None


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _on_disk(path: str) -> Source:
    try:
        mode = os.stat(path).st_mode
    except NotADirectoryError:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from None
    if stat.S_ISDIR(mode):
        return Source(None, LocalFolder(path))
    if not stat.S_ISREG(mode):
        raise FormatError(f"{path}: this is a pipe or a device; save its content to a file first")
    return Source(LocalFile(path), LocalFolder(os.path.dirname(path)))


def _on_filesystem(fs: AbstractFileSystem, path: str, container: str = "") -> Source:
    if isinstance(fs, LocalFileSystem):
        return _on_disk(os.path.abspath(path))
    folder = RemoteFolder(fs, path, container)
    if not path.strip("/"):
        return Source(None, folder)
    fs.invalidate_cache(path)
    try:
        with plain_errors(str(folder)):
            info = fs.info(path)
    except (FileNotFoundError, PermissionError):
        # A web server that lists nothing denies that a store's folder exists.
        if _is_web(path) and folder.find("zarr.json"):
            return Source(None, folder)
        raise
    # To a web server a folder is just another page.
    if info["type"] == "directory" or info.get("mimetype") == "text/html":
        return Source(None, folder)
    parent = (path.partition("?")[0] if _is_web(path) else path).rpartition("/")[0]
    return Source(RemoteFile(fs, path, str(folder), info), RemoteFolder(fs, parent, container))
