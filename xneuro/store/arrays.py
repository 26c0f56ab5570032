"""The lazy arrays of a store."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model.readers import Columns, Reader
from xneuro.store import catalog
from xneuro.store.encoding import ShardCodec
from xneuro.store.fetching import Fetcher, GroupFile, reporting_damage
from xneuro.store.layout import ceil_div


class _StoredReader(Reader):
    """What the two readers of a store share."""

    def __init__(self, group: GroupFile, path: str, variable: xr.Variable) -> None:
        super().__init__([group], variable.shape, variable.dtype)
        self.path = path
        self.record_rows = variable.encoding["chunks"][0]

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """Around a read: report damage, or the more likely cause that the group was replaced."""
        group = self.files[0]
        try:
            with reporting_damage(f"{group}: {self.path}"):
                yield
        except FormatError:
            group.require_unchanged()
            raise
        if group.local:  # The lazy array asks a server once, after all its reads.
            group.require_unchanged()

    def __dask_tokenize__(self) -> object:
        return self.files[0].identity, self.path


class VariableReader(_StoredReader):
    """Any Zarr array, read through xarray and zarr."""

    block_bytes = CHUNK_BYTES

    def __init__(self, group: GroupFile, path: str, variable: xr.Variable) -> None:
        super().__init__(group, path, variable)
        self.variable = variable

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        with self._checking():
            values = self.variable[start:stop].values
        return values[..., columns]


class ShardReader(_StoredReader):
    """An array that xneuro cut into shards along its first axis. A shard takes 1 or 2 requests."""

    def __init__(
        self,
        group: GroupFile,
        path: str,
        variable: xr.Variable,
        node: catalog.Node,
        fetcher: Fetcher,
    ) -> None:
        super().__init__(group, path, variable)
        self.node = node
        self.fetcher = fetcher
        self.codec = ShardCodec.of(node)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        shard_rows = self.codec.shard[0]
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)

        def read_shard(number: int) -> None:
            origin = number * shard_rows
            first, last = max(start, origin), min(stop, origin + shard_rows)
            self._read_rows(number, first - origin, values[first - start : last - start])

        shards = range(start // shard_rows, ceil_div(stop, shard_rows))
        threads = 1 if self.files[0].local else REQUESTS
        with self._checking():
            map_threads(read_shard, shards, threads)
        return values[..., columns]

    def _read_rows(self, shard: int, start: int, out: NDArray[Any]) -> None:
        """Fill `out` with the rows of one shard from its row `start` on."""
        rows = self.record_rows
        stop = start + len(out)
        wanted = range(start // rows, ceil_div(stop, rows))
        contents = self._fetch_chunks(shard, wanted)
        for number in wanted:
            origin = number * rows
            first, last = max(start, origin), min(stop, origin + rows)
            part = out[first - start : last - start]
            if number in contents:
                chunk = self.codec.decode_chunk(contents[number])
                part[...] = chunk[first - origin : last - origin]
            else:
                part[...] = self.codec.fill_value  # zarr leaves out such a chunk when it edits.

    def _fetch_chunks(self, shard: int, wanted: range) -> dict[int, bytes]:
        """The bytes of some chunks of a shard, by their number."""
        place = (shard, *[0] * (len(self.shape) - 1))
        key = catalog.file_key(self.path, self.node, place)
        shard_rows = self.codec.shard[0]
        rows_present = min(shard_rows, self.shape[0] - shard * shard_rows)
        # For half of a shard or more, one request for all of it costs less than two for a part.
        whole = 2 * len(wanted) >= ceil_div(rows_present, self.record_rows)

        if whole:
            content = self.fetcher.read(key)
        else:
            content = self.fetcher.read_end(key, self.codec.index_bytes)
        spans = {at[0]: span for at, span in self.codec.chunk_spans(content).items()}
        spans = {number: spans[number] for number in wanted if number in spans}
        origin = 0
        if spans and not whole:
            origin = min(start for start, _ in spans.values())
            end = max(stop for _, stop in spans.values())
            content = self.fetcher.read(key, origin, end)
        return {n: content[start - origin : stop - origin] for n, (start, stop) in spans.items()}
