"""Running a few calls side by side."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

REQUESTS = 16
"""How many remote requests are in flight at once."""


def decoding_threads() -> int:
    """How many threads should decode. Off the main thread, dask already keeps the cores busy."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def map_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int | None = None
) -> list[_Result]:
    """`list(map(function, items))` on a pool that ends with the call."""
    items = list(items)
    threads = min(threads or decoding_threads(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads, thread_name_prefix="xneuro")
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
