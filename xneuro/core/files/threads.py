"""Running calls in parallel threads."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain
from typing import TypeVar

import numpy as np

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

REQUESTS = 16
"""How many remote requests are in flight at once."""

_DEFAULT_THREAD_LIMIT = 8
_BATCHES_PER_THREAD = 8


def decoding_threads() -> int:
    """How many threads should decode: one for each core, up to `XNEURO_THREADS`."""
    limit = _thread_limit()
    # Outside the main thread, dask already keeps the cores busy.
    if threading.current_thread() is not threading.main_thread():
        return 1
    return min(_usable_cores(), limit)


def _thread_limit() -> int:
    """The most decoding threads that the user allows."""
    setting = os.environ.get("XNEURO_THREADS", "").strip()
    if not setting:
        return _DEFAULT_THREAD_LIMIT
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(
            f"The environment variable XNEURO_THREADS is {setting!r}. "
            "Set it to a whole number of at least 1, or remove it."
        )
    return int(setting)


def _usable_cores() -> int:
    """How many cores this process may run on. A batch system may allow fewer than there are."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _keep_freed_memory() -> None:
    """Make glibc keep freed memory, so that each block's temporary arrays cost no page faults.

    glibc keeps up to twice the largest allocation that was ever freed. This one is never touched.
    Without it, reading an Axona `.bin` takes about six times as many page faults.
    """
    np.empty(24 * 2**20, np.uint8)


def map_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int | None = None
) -> list[_Result]:
    """`list(map(function, items))` in parallel, by default with `decoding_threads()` threads."""
    _keep_freed_memory()
    items = list(items)
    threads = min(threads or decoding_threads(), len(items))
    if threads <= 1:
        return [function(item) for item in items]

    def map_batch(batch: list[_Item]) -> list[_Result]:
        return [function(item) for item in batch]

    # Each thread takes a batch of neighbouring items. If threads alternated, they would lose more
    # time waiting for the GIL, and for the same new pages of memory, than they gain.
    batch_size = math.ceil(len(items) / (_BATCHES_PER_THREAD * threads))
    batches = [items[start : start + batch_size] for start in range(0, len(items), batch_size)]
    pool = ThreadPoolExecutor(threads, thread_name_prefix="xneuro")
    try:
        return list(chain.from_iterable(pool.map(map_batch, batches)))
    finally:
        pool.shutdown(cancel_futures=True)


def map_stream(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`map_threads` for items that do not all fit in memory: each thread fetches its next one."""
    _keep_freed_memory()
    numbered_items = enumerate(items)
    fetching = threading.Lock()
    stopped = threading.Event()
    results: dict[int, _Result] = {}

    def work() -> None:
        try:
            while not stopped.is_set():
                with fetching:
                    following = next(numbered_items, None)
                if following is None:
                    return
                number, item = following
                results[number] = function(item)
        finally:
            stopped.set()

    extra_threads = decoding_threads() - 1
    with ThreadPoolExecutor(max(extra_threads, 1), thread_name_prefix="xneuro") as pool:
        futures = [pool.submit(work) for _ in range(extra_threads)]
        # This thread works too, so an interrupt reaches it and stops the others.
        work()
        for future in futures:
            future.result()
    return [results[number] for number in range(len(results))]
