"""A file object over a function that reads byte ranges."""

import io
import os
from collections.abc import Callable
from typing import Any


class RangeStream(io.RawIOBase):
    """A seekable, read-only stream of `size` bytes, which come from `read_range(start, stop)`."""

    def __init__(self, read_range: Callable[[int, int], bytes], size: int) -> None:
        self._read_range = read_range
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = max(0, origins[whence] + offset)
        return self._position

    def readall(self) -> bytes:
        return self._read_next(self._size)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._read_next(len(view))
        view[: len(data)] = data
        return len(data)

    def _read_next(self, count: int) -> bytes:
        """Read up to `count` bytes from the current position, and move past them."""
        start = min(self._position, self._size)
        stop = min(start + count, self._size)
        data = self._read_range(start, stop)
        self._position += len(data)
        return data
