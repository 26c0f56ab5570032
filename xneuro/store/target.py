"""The folder that a store is written to, on any filesystem."""

import json
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeVar

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from xneuro.core.files.disk import flush_to_disk, is_system_file, rename
from xneuro.core.files.reading import base_name
from xneuro.core.files.remote import (
    CONNECTIONS,
    is_s3,
    raising_os_errors,
    read_whole,
    without_secrets,
)
from xneuro.core.files.sources import filesystem_of
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.store.adapter import StoreFileSystem, filesystem_of_store, is_store_object
from xneuro.store.exclusive import create_exclusively
from xneuro.store.layout import LOCK, METADATA, UNFINISHED, join, parent_of

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ROOT_MARKS = {METADATA, ".zgroup"}
_ROOT_FILES = {*_ROOT_MARKS, ".zattrs", ".zmetadata", LOCK, UNFINISHED}
PART = ".xneuro-part"
"""The ending of a temporary file, which does not belong to the store."""

_CHUNK_NAME = re.compile(r"c|(c\.)?\d+(\.\d+)*")


@dataclass(frozen=True)
class Target:
    """A store's folder. Keys are paths relative to it."""

    fs: AbstractFileSystem
    path: str
    private: bool = False
    """Whether only this process is meant to see the folder."""

    @classmethod
    def at(cls, store: Any, storage_options: Mapping[str, Any] | None) -> Self:
        """The folder of a path, a URL or a zarr `Store`."""
        if is_store_object(store):
            if storage_options:
                raise ValueError("storage_options is for URLs. Give a Store its options itself.")
            fs, path = filesystem_of_store(store)
        elif isinstance(store, str | os.PathLike):
            fs, path = filesystem_of(store, storage_options)
        else:
            raise TypeError(
                f"the store must be a path, a URL or a zarr Store, not {type(store).__name__}"
            )
        if isinstance(fs, LocalFileSystem):
            return cls(fs, make_path_posix(os.path.realpath(path)))
        return cls(fs, path.rstrip("/"))

    @classmethod
    def to_write(cls, store: Any, storage_options: Mapping[str, Any] | None) -> Self:
        """As `at`, but refuses a `Store` that cannot be written."""
        if is_store_object(store):
            if store.read_only:
                raise ValueError(f"This {type(store).__name__} is read-only. Give a writable one.")
            if not store.supports_deletes or not store.supports_listing:
                raise ValueError(
                    f"Cannot write to a {type(store).__name__}, because it cannot delete or list "
                    "files. Write to a folder instead."
                )
        return cls.at(store, storage_options)

    @classmethod
    def temporary(cls, path: str) -> Self:
        """A local folder that the workers of a cluster may not share."""
        return replace(cls.at(path, None), private=True)

    def __str__(self) -> str:
        if self.local:
            return self.path
        return without_secrets(self.fs.unstrip_protocol(self.path))

    @property
    def local(self) -> bool:
        """Whether the folder is on this machine's disks."""
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_object_store(self) -> bool:
        """Whether each file is written whole or not at all, and requests are worth overlapping."""
        return bool(self.fs.async_impl)

    @property
    def in_process(self) -> bool:
        """Whether other processes cannot write here."""
        return self.private or (isinstance(self.fs, StoreFileSystem) and self.fs.in_process)

    @property
    def has_transactions(self) -> bool:
        """Whether this is an Icechunk session."""
        return isinstance(self.fs, StoreFileSystem) and self.fs.has_transactions

    def inside(self, folder: str) -> Self:
        """A folder in this one."""
        return replace(self, path=join(self.path, folder))

    def parents(self) -> list[Self]:
        """The folders above this one, nearest first."""
        parents = []
        path = parent_of(self.path)
        while path.strip("/") and not path.endswith(":/"):
            parents.append(replace(self, path=path))
            path = parent_of(path)
        return parents

    def is_absent_from_s3(self) -> bool:
        """A quick test before `state`. Listing a missing folder on S3 would list its parent too."""
        if not is_s3(self.fs):
            return False
        self.fs.invalidate_cache()
        try:
            with raising_os_errors(str(self)):
                self.fs.info(self.path)
        except FileNotFoundError:
            return True
        return False

    def state(self) -> Literal["vacant", "unfinished", "finished", "foreign"]:
        """What is there. Anything `foreign` is not a store, or holds more than one."""
        self.fs.invalidate_cache()
        try:
            with raising_os_errors(str(self)):
                entries = self.fs.ls(self.path, detail=True)
        except FileNotFoundError:
            return "vacant"
        kinds = {entry["name"].rstrip("/"): entry["type"] for entry in entries}
        # The listing of a file is that file alone.
        own_kind = kinds.pop(self.path, None)
        if own_kind == "file" and not kinds and self.fs.isfile(self.path):
            return "foreign"

        names = set()
        for path, kind in kinds.items():
            name = posixpath.basename(path)
            if _is_litter(name, kind):
                continue
            if kind != "directory" and name not in _ROOT_FILES:
                return "foreign"
            names.add(name)
        if _ROOT_MARKS & names:
            return "finished"
        if UNFINISHED in names:
            return "unfinished"
        if names <= {LOCK}:
            return "vacant"
        return "foreign"

    def listing(self, folder: str = "", *, skip_empty: bool = False) -> set[str]:
        """The key of every file in `folder`, except those that an operating system has left."""
        self.fs.invalidate_cache()
        with raising_os_errors(str(self)):
            found = self.fs.find(join(self.path, folder), detail=skip_empty)
        if isinstance(found, dict):
            found = [path for path, info in found.items() if info.get("size") != 0]
        keys = {path[len(self.path) + 1 :] for path in found}
        return {key for key in keys if not is_system_file(posixpath.basename(key))}

    def store_files(self, folder: str) -> set[str]:
        """The keys in `folder` that Zarr or xneuro can have written. Only these may be deleted."""
        return {key for key in self.listing(folder) if _is_store_name(posixpath.basename(key))}

    def folders_in(self, folder: str) -> list[str]:
        """The keys of the folders directly inside `folder`."""
        path = join(self.path, folder)
        self.fs.invalidate_cache(path)
        with raising_os_errors(str(self)):
            entries = self.fs.ls(path, detail=True)
        paths = {entry["name"].rstrip("/") for entry in entries if entry["type"] == "directory"}
        return sorted(join(folder, base_name(inner)) for inner in paths - {path})

    def get_end(self, key: str, size: int) -> bytes:
        """The last `size` bytes of `key`, or all of a shorter file."""
        with raising_os_errors(f"{self}/{key}"):
            try:
                return self.fs.cat_file(f"{self.path}/{key}", start=-size)
            except Exception:
                # Some servers refuse any range of an empty file.
                return self.fs.cat_file(f"{self.path}/{key}")[-size:]

    def get(self, key: str) -> bytes | None:
        """The content of `key`, or None if there is no such file."""
        try:
            with raising_os_errors(str(self)):
                return read_whole(self.fs, f"{self.path}/{key}")
        except FileNotFoundError:
            return None

    def get_json(self, key: str) -> dict[str, Any] | None:
        """The object under `key`: None if there is no such file, and empty if it is unreadable."""
        text = self.get(key)
        if text is None:
            return None
        try:
            content = json.loads(text)
        except ValueError:
            return {}
        return content if isinstance(content, dict) else {}

    def create(self, key: str, content: bytes) -> bool:
        """Write `key` unless it exists, in one step. Returns whether it was written."""
        with raising_os_errors(str(self)):
            return create_exclusively(self.fs, f"{self.path}/{key}", content)

    def put(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Write `key` so that it is whole or absent: if `durable`, even after a power cut."""
        path = f"{self.path}/{key}"
        with raising_os_errors(str(self)):
            if not self.fs.async_impl:
                self.fs.makedirs(posixpath.dirname(path), exist_ok=True)
            if self.fs.async_impl or "memory" in self.fs.protocol:
                self.fs.pipe_file(path, content)  # Object stores write all or nothing.
            else:
                self._write_and_rename(path, content, durable and self.local)

    def _write_and_rename(self, path: str, content: bytes, durable: bool) -> None:
        """Write a temporary file and rename it to `path`. A failure leaves neither."""
        part = f"{path}.{uuid.uuid4().hex}{PART}"
        try:
            self.fs.pipe_file(part, content)
            if durable:
                flush_to_disk(part)
            if self.local:
                rename(part, path)
            else:
                self.fs.mv(part, path)
            if durable:
                flush_to_disk(posixpath.dirname(path))
        except OSError:
            with suppress(OSError):
                self.fs.rm_file(part)
            raise

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """Write small files. No group's metadata is written before everything in the group."""
        for keys in _deepest_first(files):
            self.map_requests(lambda key: self.put(key, files[key]), keys)

    def flush(self, keys: Iterable[str]) -> None:
        """Wait until these files, and the folders above them, would survive a power cut."""
        if not self.local:
            return
        paths = {""}
        for key in keys:
            while key not in paths:
                paths.add(key)
                key = parent_of(key)
        with raising_os_errors(str(self)):
            map_threads(flush_to_disk, [join(self.path, path) for path in paths], REQUESTS)

    def remove(self, keys: Iterable[str]) -> None:
        """Delete files, the root's metadata first, so that no remnant opens as a whole store."""
        for layer in reversed(_deepest_first(keys)):
            self.map_requests(self._remove_one, layer)

    def _remove_one(self, key: str) -> None:
        with suppress(FileNotFoundError), raising_os_errors(str(self)):
            self.fs.rm_file(f"{self.path}/{key}")

    def remove_empty_folders(self, folder: str = "") -> None:
        """Remove the folders in `folder` that hold nothing but files of the operating system."""
        if self.is_object_store:
            return
        top = join(self.path, folder)
        for path, _, names in reversed(list(self.fs.walk(top))):
            if path == top or not all(map(is_system_file, names)):
                continue
            with suppress(OSError):
                for name in names:
                    self.fs.rm_file(f"{path}/{name}")
                self.fs.rmdir(path)

    def map_requests(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> list[_Result]:
        """Make one small request for each item: all at once on a server, in turn on a disk."""
        if self.is_object_store:
            return map_threads(function, items, CONNECTIONS)
        return [function(item) for item in items]


def _is_litter(name: str, kind: str) -> bool:
    """Whether an entry of a folder is a temporary file, or one that the operating system left."""
    return kind != "directory" and (name.endswith(PART) or is_system_file(name))


def _is_store_name(name: str) -> bool:
    """Whether a file is named as metadata, as a chunk or as a temporary file."""
    if name in _ROOT_FILES or name == ".zarray" or name.endswith(PART):
        return True
    return _CHUNK_NAME.fullmatch(name) is not None


def _deepest_first(keys: Iterable[str]) -> list[list[str]]:
    """Chunks, then metadata from the deepest to the root's."""
    layers: dict[float, list[str]] = {}
    for key in keys:
        depth = float("inf")
        if posixpath.basename(key) in (*_ROOT_MARKS, ".zmetadata", ".zarray"):
            depth = key.count("/")
        layers.setdefault(depth, []).append(key)
    return [layers[depth] for depth in sorted(layers, reverse=True)]
