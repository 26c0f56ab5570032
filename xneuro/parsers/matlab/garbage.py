"""Keeping Python's garbage collector from deadlocking a remote read by h5py.

h5py holds one global lock while it reads, and a remote read waits for fsspec's I/O thread. If the
garbage collector runs on that thread and frees an h5py object, it waits for the same lock, and
neither thread can go on (https://github.com/h5py/h5py/issues/2019). The traceback of a failed
request leaves exactly such garbage. So the collector is paused while h5py may be reading.
"""

import asyncio
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fsspec.asyn import get_loop, sync


class _Pause:
    """Counts the callers that need the collector paused, and restores it after the last one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._callers = 0
        self._was_enabled = False

    def begin(self) -> bool:
        """Pause the collector. Returns whether this is the first caller."""
        with self._lock:
            self._callers += 1
            if self._callers > 1:
                return False
            self._was_enabled = gc.isenabled()
            gc.disable()
            return True

    def end(self) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0 and self._was_enabled:
                gc.enable()


_PAUSE = _Pause()


@contextmanager
def collector_paused() -> Iterator[None]:
    """Stop automatic garbage collection in all threads until the block ends."""
    first = _PAUSE.begin()
    try:
        if first:
            _wait_for_io_thread()
        yield
    finally:
        _PAUSE.end()


def _wait_for_io_thread() -> None:
    """Let a collection finish that has already started on fsspec's thread."""
    with suppress(NotImplementedError):  # This is that thread.
        sync(get_loop(), asyncio.sleep, 0)
