"""The folder that a store is written to, on any filesystem."""

import json
import os
import posixpath
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xneuro.core.disk import is_system_file, rename
from xneuro.core.remote import plain_errors, without_secrets
from xneuro.core.sources import filesystem_of
from xneuro.core.threads import REQUESTS, map_threads
from xneuro.store.exclusive import create_exclusively
from xneuro.store.layout import LOCK, METADATA, UNFINISHED

_ROOT_MARKS = {METADATA, ".zgroup"}
_ROOT_FILES = {*_ROOT_MARKS, ".zattrs", ".zmetadata", LOCK, UNFINISHED}
PART = ".xneuro-part"
"""The ending of a temporary file, which does not belong to the store."""

# These have finished a copy when `cp_file` returns. adlfs has only started it.
_COPY_ON_SERVER = {"s3", "gcs", "memory"}
# Other copies pass through this process, and each holds a shard in memory.
_COPIES_IN_MEMORY = 4


@dataclass(frozen=True)
class Target:
    fs: AbstractFileSystem
    path: str

    @classmethod
    def at(cls, store: Any, storage_options: Mapping[str, Any] | None) -> Self:
        if not isinstance(store, str | os.PathLike):
            raise TypeError(f"the store must be a path or a URL, not {type(store).__name__}")
        fs, path = filesystem_of(store, storage_options)
        local = isinstance(fs, LocalFileSystem)
        return cls(fs, fs._strip_protocol(os.path.realpath(path)) if local else path.rstrip("/"))

    def __str__(self) -> str:
        return self.path if self.local else without_secrets(self.fs.unstrip_protocol(self.path))

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def beside(self, ending: str) -> Self:
        return replace(self, path=self.path + ending)

    def state(self) -> Literal["vacant", "unfinished", "finished", "foreign"]:
        """What is there. Anything `foreign` is not a store, or holds more than one."""
        self.fs.invalidate_cache()
        try:
            with plain_errors(str(self)):
                entries = self.fs.ls(self.path, detail=True)
        except FileNotFoundError:
            return "vacant"
        names = {entry["name"].rstrip("/"): entry["type"] for entry in entries}
        if names.pop(self.path, None) == "file" and not names and self.fs.isfile(self.path):
            return "foreign"
        names = {posixpath.basename(path): kind for path, kind in names.items()}
        names = {name: kind for name, kind in names.items() if not _is_litter(name, kind)}
        if any(kind != "directory" and name not in _ROOT_FILES for name, kind in names.items()):
            return "foreign"
        if _ROOT_MARKS & set(names):
            return "finished"
        if UNFINISHED in names:
            return "unfinished"
        return "vacant" if set(names) <= {LOCK} else "foreign"

    def listing(self) -> set[str]:
        """The key of every file, except those that an operating system has left."""
        return {key for key in self._all_keys() if not is_system_file(posixpath.basename(key))}

    def _all_keys(self) -> set[str]:
        self.fs.invalidate_cache()
        with plain_errors(str(self)):
            return {path[len(self.path) + 1 :] for path in self.fs.find(self.path)}

    def get(self, key: str) -> bytes | None:
        """The content of `key`, or None if there is no such file."""
        try:
            with plain_errors(str(self)):
                return self.fs.cat_file(f"{self.path}/{key}")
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
        with plain_errors(str(self)):
            return create_exclusively(self.fs, f"{self.path}/{key}", content)

    def put(self, key: str, content: bytes) -> None:
        """Write `key` so that it is either whole or absent."""
        path = f"{self.path}/{key}"
        with plain_errors(str(self)):
            if not self.fs.async_impl:
                self.fs.makedirs(posixpath.dirname(path), exist_ok=True)
            if self.fs.async_impl or "memory" in self.fs.protocol:
                self.fs.pipe_file(path, content)  # Object stores write all or nothing.
            else:
                self._write_and_rename(path, content)

    def _write_and_rename(self, path: str, content: bytes) -> None:
        """Write a temporary file and rename it to `path`. A failure leaves neither."""
        part = f"{path}.{uuid.uuid4().hex}{PART}"
        try:
            self.fs.pipe_file(part, content)
            if self.local:
                rename(part, path)
            else:
                self.fs.mv(part, path)
        except OSError:
            with suppress(OSError):
                self.fs.rm_file(part)
            raise

    def rename_to(self, other: "Target") -> None:
        """Rename this local folder. `other` must not exist."""
        rename(self.path, other.path)

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Write a store's small files. No group opens before everything in it is there."""
        for keys in _deepest_first(files):
            self._each(lambda key: self.put(key, files[key]), keys)

    def copy_from(self, other: "Target", keys: Iterable[str]) -> None:
        """Copy files from a folder on the same filesystem. Each is whole when this returns."""

        def copy_on_server(key: str) -> None:
            with plain_errors(str(self)):
                self.fs.cp_file(f"{other.path}/{key}", f"{self.path}/{key}")

        def copy_through_memory(key: str) -> None:
            with plain_errors(f"{other}/{key}"):
                content = other.fs.cat_file(f"{other.path}/{key}")
            self.put(key, content)

        protocols = self.fs.protocol
        if isinstance(protocols, str):
            protocols = [protocols]
        for layer in _deepest_first(keys):
            if _COPY_ON_SERVER.intersection(protocols):
                self._each(copy_on_server, layer)
            else:
                self._each(copy_through_memory, layer, _COPIES_IN_MEMORY)

    def remove(self, keys: Iterable[str]) -> None:
        """Delete files, the root's metadata first, so that no remnant opens as a whole store."""

        def remove(key: str) -> None:
            with suppress(FileNotFoundError), plain_errors(str(self)):
                self.fs.rm_file(f"{self.path}/{key}")

        for layer in reversed(_deepest_first(keys)):
            self._each(remove, layer)

    def remove_parts(self) -> None:
        """Delete what a killed writer left half written."""
        self.remove(key for key in self.listing() if key.endswith(PART))

    def clear(self) -> None:
        """Delete everything but the lock and the mark of an unfinished store."""
        self.remove(self._all_keys() - {LOCK, UNFINISHED})
        self._prune()

    def delete(self) -> None:
        self.put(UNFINISHED, b"{}")
        self.clear()
        self.remove([UNFINISHED, LOCK])
        self._prune()

    def _prune(self) -> None:
        """Remove empty folders, where the filesystem has real ones."""
        if not self.fs.async_impl:
            for folder, _, _ in reversed(list(self.fs.walk(self.path))):
                with suppress(OSError):
                    self.fs.rmdir(folder)

    def _each(self, action: Any, keys: Iterable[str], threads: int = REQUESTS) -> None:
        map_threads(action, keys, threads if self.fs.async_impl else 1)


def _is_litter(name: str, kind: str) -> bool:
    """Whether an entry of a folder is a temporary file, or one that the operating system left."""
    return kind != "directory" and (name.endswith(PART) or is_system_file(name))


def _deepest_first(keys: Iterable[str]) -> list[list[str]]:
    """Chunks, then metadata from the deepest to the root's."""
    layers: dict[float, list[str]] = {}
    for key in keys:
        metadata = posixpath.basename(key) in (*_ROOT_MARKS, ".zmetadata", ".zarray")
        layers.setdefault(key.count("/") if metadata else float("inf"), []).append(key)
    return [layers[depth] for depth in sorted(layers, reverse=True)]
