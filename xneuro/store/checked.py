"""One group as a read-only Zarr store, through which xarray decodes the group's arrays."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from xneuro.store.fetching import Fetcher, MissingFileError
from xneuro.store.layout import METADATA, join


class CheckedStore(Store):
    """A store that can take a missing chunk for damage, where zarr would give zeros."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(
        self, fetcher: Fetcher, group: str, metadata: bytes, complete: Collection[str]
    ) -> None:
        """`metadata` is the group's, consolidated. The `complete` arrays must lack no chunk."""
        super().__init__(read_only=True)
        self._fetcher = fetcher
        self._group = group
        self._metadata = metadata
        self._complete = complete

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return join(self._fetcher.url, self._group)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._read, key, byte_range)
        if content is None:
            return None
        return prototype.buffer.from_bytes(content)

    def _read(self, key: str, request: ByteRequest | None) -> bytes | None:
        if key == METADATA:
            return self._metadata
        if key.endswith(METADATA) or key.startswith(".z"):
            return None
        # With no start, s3fs would first ask for the size.
        start, end = 0, None
        if isinstance(request, RangeByteRequest):
            start, end = request.start, request.end
        elif isinstance(request, OffsetByteRequest):
            start = request.offset
        elif request is not None:
            start = -request.suffix
        try:
            return self._fetcher.read(join(self._group, key), start, end)
        except MissingFileError:
            if key.partition("/")[0] in self._complete:
                raise
            return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        requests = [self.get(key, prototype, byte_range) for key, byte_range in key_ranges]
        return list(await asyncio.gather(*requests))

    def _refuse(self) -> Any:
        raise NotImplementedError("this store is read-only, and lists through its metadata")

    async def exists(self, key: str) -> bool:
        return self._refuse()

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
