"""Passing dask arrays to a writer block by block, in threads and in any order."""

import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from xneuro.core.files.threads import decoding_threads

Consumer = Callable[[int, NDArray[Any]], None]
"""Takes the position of a block's first row, and the block. Several threads call it at once."""


def stream_blocks(jobs: Iterable[tuple[da.Array, Consumer]]) -> None:
    """Compute each array, and give its consumer every block of whole rows.

    One file cannot be written from several machines, so this uses threads of this process, even
    if a dask cluster is running. A block is dropped once it is consumed, which bounds the memory.
    """
    tasks = []
    for values, consume in jobs:
        if values.npartitions > values.numblocks[0]:
            values = values.rechunk(("auto",) + (-1,) * (values.ndim - 1))
        starts = np.cumsum([0, *values.chunks[0][:-1]]).tolist()
        blocks = zip(starts, values.to_delayed().ravel(), strict=True)
        if _is_held_by_cluster(values):
            for start, block in blocks:
                consume(start, block.compute())
            continue
        task = delayed(consume, traverse=False)
        tasks += [task(start, block) for start, block in blocks]
    dask.compute(*tasks, scheduler="threads", num_workers=decoding_threads())


def _is_held_by_cluster(values: da.Array) -> bool:
    """Whether `values` needs results that were persisted on a cluster, which must send them."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(values))


class EqualPieces:
    """Cuts blocks of any length into pieces of `rows` rows, as a file's layout needs them.

    `write` gets the first row and the values of each piece. Only the last piece can be shorter.
    A piece that lies in several blocks waits here until all of them have come.
    """

    def __init__(self, rows: int, total: int, write: Consumer) -> None:
        self._rows = rows
        self._total = total
        self._write = write
        self._waiting: dict[int, dict[int, NDArray[Any]]] = {}
        self._lock = threading.Lock()

    def add(self, start: int, block: NDArray[Any]) -> None:
        """Write the pieces that this block completes."""
        if not len(block):
            return
        for first in range(start - start % self._rows, start + len(block), self._rows):
            size = min(self._rows, self._total - first)
            low = max(first, start)
            part = block[low - start : first + size - start]
            if len(part) == size:
                self._write(first, part)
                continue
            with self._lock:
                parts = self._waiting.setdefault(first, {})
                parts[low] = part.copy()
                if sum(map(len, parts.values())) < size:
                    continue
                del self._waiting[first]
            self._write(first, np.concatenate([parts[row] for row in sorted(parts)]))
