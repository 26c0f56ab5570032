"""Running a few calls side by side."""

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

_RUNS_PER_THREAD = 8


def decoding_threads() -> int:
    """How many threads should decode. Off the main thread, dask already keeps the cores busy."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@cache
def _keep_freed_memory() -> None:
    """Spare each block the page faults of getting its temporary arrays from the system anew.

    glibc keeps up to twice the largest block that was ever freed. This one is never touched.
    """
    np.empty(24 * 2**20, np.uint8)


def map_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int | None = None
) -> list[_Result]:
    """`list(map(function, items))` on a pool that ends with the call."""
    _keep_freed_memory()
    items = list(items)
    threads = min(threads or decoding_threads(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads, thread_name_prefix="xneuro")
    try:
        # A thread takes a run of neighbours. Taking turns costs more in waiting for Python's lock,
        # and for the same new pages of memory, than the second thread gains.
        size = -(-len(items) // (_RUNS_PER_THREAD * threads))
        runs = (items[at : at + size] for at in range(0, len(items), size))
        return [*chain.from_iterable(pool.map(lambda run: list(map(function, run)), runs))]
    finally:
        pool.shutdown(cancel_futures=True)


def map_stream(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`map_threads` for items that are too large to hold: each thread fetches its next one."""
    _keep_freed_memory()
    numbered, turn = enumerate(items), threading.Lock()
    results: dict[int, _Result] = {}
    stopped = threading.Event()

    def work(_: object) -> None:
        try:
            while not stopped.is_set():
                with turn:
                    following = next(numbered, None)
                if following is None:
                    return
                results[following[0]] = function(following[1])
        finally:
            stopped.set()

    helpers = decoding_threads() - 1
    # This thread works too, so an interrupt reaches it and stops the others.
    with ThreadPoolExecutor(max(helpers, 1), thread_name_prefix="xneuro") as pool:
        others = pool.map(work, range(helpers))
        work(None)
        list(others)
    return [results[number] for number in range(len(results))]
