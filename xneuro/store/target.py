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

from xneuro.core.remote import plain_errors, without_secrets
from xneuro.core.sources import filesystem_of
from xneuro.core.threads import REQUESTS, map_threads
from xneuro.store.layout import LOCK, METADATA, UNFINISHED

_ROOT_MARKS = {METADATA, ".zgroup"}
_ROOT_FILES = {*_ROOT_MARKS, ".zattrs", ".zmetadata", ".DS_Store", LOCK, UNFINISHED}
_PART = ".xneuro-part"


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
        names = {posixpath.basename(n): kind for n, kind in names.items() if not n.endswith(_PART)}
        if any(kind != "directory" and name not in _ROOT_FILES for name, kind in names.items()):
            return "foreign"
        if _ROOT_MARKS & set(names):
            return "finished"
        if UNFINISHED in names:
            return "unfinished"
        return "vacant" if set(names) <= {LOCK, ".DS_Store"} else "foreign"

    def listing(self) -> set[str]:
        """The key of every file."""
        self.fs.invalidate_cache()
        with plain_errors(str(self)):
            return {path[len(self.path) + 1 :] for path in self.fs.find(self.path)}

    def get_json(self, key: str) -> dict[str, Any] | None:
        """The object under `key`: None if there is no such file, and empty if it is unreadable."""
        try:
            with plain_errors(str(self)):
                content = json.loads(self.fs.cat_file(f"{self.path}/{key}"))
        except FileNotFoundError:
            return None
        except ValueError:
            return {}
        return content if isinstance(content, dict) else {}

    def create(self, key: str, content: bytes) -> bool:
        """Write `key` unless it exists, in one step. Returns whether it was written."""
        with plain_errors(str(self)):
            if not self.fs.async_impl:
                self.fs.makedirs(self.path, exist_ok=True)
            try:
                self.fs.pipe_file(f"{self.path}/{key}", content, mode="create")
            except FileExistsError:
                return False
        return True

    def put(self, key: str, content: bytes) -> None:
        """Write `key` so that it is either whole or absent."""
        path = f"{self.path}/{key}"
        with plain_errors(str(self)):
            if not self.fs.async_impl:
                self.fs.makedirs(posixpath.dirname(path), exist_ok=True)
            if self.fs.async_impl or "memory" in self.fs.protocol:
                self.fs.pipe_file(path, content)  # Object stores write all or nothing.
            else:
                part = f"{path}.{uuid.uuid4().hex}{_PART}"
                self.fs.pipe_file(part, content)
                (os.replace if self.local else self.fs.mv)(part, path)

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Write a store's small files. No group opens before everything in it is there."""
        for keys in _deepest_first(files):
            self._each(lambda key: self.put(key, files[key]), keys)

    def copy_from(self, other: "Target", keys: Iterable[str]) -> None:
        def copy(key: str) -> None:
            with plain_errors(str(self)):
                self.fs.cp_file(f"{other.path}/{key}", f"{self.path}/{key}")

        for layer in _deepest_first(keys):
            self._each(copy, layer)

    def remove(self, keys: Iterable[str]) -> None:
        """Delete files, the root's metadata first, so that no remnant opens as a whole store."""

        def remove(key: str) -> None:
            with suppress(FileNotFoundError), plain_errors(str(self)):
                self.fs.rm_file(f"{self.path}/{key}")

        for layer in reversed(_deepest_first(keys)):
            self._each(remove, layer)

    def remove_parts(self) -> None:
        """Delete what a killed writer left half written."""
        self.remove(key for key in self.listing() if key.endswith(_PART))

    def clear(self) -> None:
        """Delete everything but the lock and the mark of an unfinished store."""
        self.remove(self.listing() - {LOCK, UNFINISHED})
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

    def _each(self, action: Any, keys: Iterable[str]) -> None:
        map_threads(action, keys, REQUESTS if self.fs.async_impl else 1)


def _deepest_first(keys: Iterable[str]) -> list[list[str]]:
    """Chunks, then metadata from the deepest to the root's."""
    layers: dict[float, list[str]] = {}
    for key in keys:
        metadata = posixpath.basename(key) in (*_ROOT_MARKS, ".zmetadata", ".zarray")
        layers.setdefault(key.count("/") if metadata else float("inf"), []).append(key)
    return [layers[depth] for depth in sorted(layers, reverse=True)]
