"""A read-only Zarr store that takes a missing chunk for damage, where zarr would give zeros."""

import asyncio
import posixpath
from collections.abc import AsyncIterator, Iterable
from typing import Any

from fsspec import AbstractFileSystem
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from xneuro.core.errors import FormatError
from xneuro.core.remote import read_bytes
from xneuro.store.layout import METADATA


class CheckedStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, fs: AbstractFileSystem, path: str, url: str, root: bytes) -> None:
        """The store of the one group at `path`. `root` is its consolidated metadata."""
        super().__init__(read_only=True)
        self._fs, self._path, self._url, self._root = fs, path, url, root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return self._url

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _read(self, key: str, request: ByteRequest | None) -> bytes | None:
        if key == METADATA:
            return self._root
        # With no start, s3fs would first ask for the size.
        start, end, size = 0, None, None
        if isinstance(request, RangeByteRequest):
            start, end, size = request.start, request.end, request.end - request.start
        elif isinstance(request, OffsetByteRequest):
            start = request.offset
        elif request is not None:
            start, size = -request.suffix, request.suffix
        try:
            content = read_bytes(self._fs, f"{self._path}/{key}", f"{self._url}/{key}", start, end)
        except FileNotFoundError:
            if posixpath.basename(key) == METADATA or posixpath.basename(key).startswith(".z"):
                return None
            raise FormatError(f"{self._url}: {key} is missing; the store is incomplete") from None
        if size is not None and len(content) != size:
            raise FormatError(f"{self._url}: asked for {size} bytes of {key}, got {len(content)}")
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return list(await asyncio.gather(*(self.get(k, prototype, at) for k, at in key_ranges)))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._fs.isfile, f"{self._path}/{key}")

    def _refuse(self, *_: Any) -> Any:
        raise NotImplementedError("this store is read-only, and lists through its metadata")

    async def set(self, key: str, value: Buffer) -> None:
        self._refuse()

    async def delete(self, key: str) -> None:
        self._refuse()

    def list(self) -> AsyncIterator[str]:
        return self._refuse()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._refuse()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._refuse()
