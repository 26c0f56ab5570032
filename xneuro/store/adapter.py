"""A zarr `Store` object as an fsspec filesystem, so that one reader and one writer serve both."""

import hashlib
import pickle
import sys
import uuid
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.local import LocalFileSystem

from xneuro.store.layout import METADATA, join, name_of


def is_store_object(candidate: object) -> bool:
    """Whether `candidate` is a zarr `Store`. This does not import zarr."""
    module = sys.modules.get("zarr.abc.store")
    return module is not None and isinstance(candidate, module.Store)


def filesystem_of_store(store: Any) -> tuple[AbstractFileSystem, str]:
    """The filesystem that holds a zarr `Store`, and the store's path on it."""
    from zarr.storage import FsspecStore, LocalStore

    if type(store) is LocalStore:
        return LocalFileSystem(), str(store.root)
    if type(store) is FsspecStore:
        return _synchronous(store.fs), store.path
    # Two stores in memory can have equal metadata, and dask must not take one for the other.
    return StoreFileSystem(store), f"{type(store).__name__}-{uuid.uuid4().hex[:12]}"


def _synchronous(fs: AbstractFileSystem) -> AbstractFileSystem:
    """A filesystem like the one inside an `FsspecStore`, which only zarr's event loop may use."""
    if wrapped := getattr(fs, "sync_fs", None):
        return wrapped
    options = {**fs.storage_options, "asynchronous": False}
    return type(fs)(*fs.storage_args, **options)


class StoreFileSystem(AsyncFileSystem):
    """The keys of one zarr `Store`. The first part of each path is a name for the store itself."""

    protocol = "zarr"
    cachable = False

    def __init__(self, store: Any) -> None:
        super().__init__()
        self.store = store

    @property
    def has_transactions(self) -> bool:
        """Whether this is an Icechunk session, whose changes nobody sees until it is committed."""
        return type(self.store).__module__.partition(".")[0] == "icechunk"

    @property
    def in_process(self) -> bool:
        """Whether what another process wrote to its copy of the store would be lost."""
        from zarr.storage import ObjectStore

        if not isinstance(self.store, ObjectStore):
            return True
        try:
            pickle.dumps(self.store)
        except (TypeError, pickle.PicklingError):
            return True
        return False

    async def _open_store(self) -> None:
        """Some stores, such as a zip file, cannot be read until zarr has opened them."""
        from zarr.storage import StorePath

        await StorePath.open(self.store, "")

    async def _cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype

        request: ByteRequest | None = None
        if end is not None:
            request = RangeByteRequest(start or 0, end)
        elif start is not None and start < 0:
            request = SuffixByteRequest(-start)
        await self._open_store()
        try:
            buffer = await self.store.get(_key_of(path), default_buffer_prototype(), request)
        except Exception as error:
            # Icechunk raises its own error for a chunk of an array that no longer exists.
            if self.has_transactions and "node not found" in str(error):
                raise FileNotFoundError(path) from None
            raise
        if buffer is None:
            raise FileNotFoundError(path)
        if request is None:
            return buffer.to_bytes()[start:]
        return buffer.to_bytes()

    async def _pipe_file(
        self, path: str, value: bytes, mode: str = "overwrite", **options: Any
    ) -> None:
        from zarr.buffer import default_buffer_prototype

        buffer = default_buffer_prototype().buffer.from_bytes(value)
        if mode == "overwrite":
            await self.store.set(_key_of(path), buffer)
            return
        await self.store.set_if_not_exists(_key_of(path), buffer)
        if await self._cat_file(path) != value:
            raise FileExistsError(path)

    async def _rm_file(self, path: str, **options: Any) -> None:
        await self.store.delete(_key_of(path))

    async def _info(self, path: str, **options: Any) -> dict[str, Any]:
        if not _key_of(path):
            return {"name": path, "type": "directory", "size": 0}
        content = await self._cat_file(path)
        version = hashlib.sha256(content).hexdigest()
        return {"name": path, "type": "file", "size": len(content), "ETag": version}

    async def _ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        folder = _key_of(path)
        await self._open_store()
        entries = []
        async for listed in self.store.list_dir(folder):
            name = name_of(listed.rstrip("/"))
            is_file = await self._is_key(join(folder, name))
            kind = "file" if is_file else "directory"
            entries.append({"name": join(path, name), "type": kind, "size": None})
        if detail:
            return entries
        return [entry["name"] for entry in entries]

    async def _is_key(self, key: str) -> bool:
        """Whether an entry of a folder is a file."""
        if self.has_transactions or name_of(key) == METADATA:
            return name_of(key) == METADATA  # Icechunk refuses to be asked about other names.
        return await self.store.exists(key)

    async def _find(self, path: str, **options: Any) -> list[str]:
        name, _, folder = path.partition("/")
        prefix = f"{folder}/" if folder else ""
        return [join(name, key) async for key in self.store.list_prefix(prefix)]


def _key_of(path: str) -> str:
    """The store's key for a path on its filesystem."""
    return path.partition("/")[2]
