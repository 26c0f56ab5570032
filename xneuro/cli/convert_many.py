"""Converting many recordings with all workers.

A large recording keeps all workers busy by itself, so those are converted one after the other.
A small one spends its time in Python and in waiting for servers. So small recordings are converted
side by side: each as a whole on one worker, and in several threads if a server is involved.
"""

import contextvars
import hashlib
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import dask

from xneuro.cli.batch import Outcome, try_to_write, write_in_turn
from xneuro.cli.cluster import Workers
from xneuro.cli.terminal import complain
from xneuro.core.errors import DataWarning
from xneuro.core.files.sources import LocalFolder, Source, is_url
from xneuro.jobs.discovery import estimate_sizes
from xneuro.store.layout import METADATA
from xneuro.store.target import Target
from xneuro.store.writing import AlreadyWrittenError

SMALL_BYTES = 2**25
"""A recording is small if its files have at most this size together."""
_THREADS = 8
"""How many small recordings one process converts at once, if it has to wait for a server."""

Write = Callable[[Any, str], None]
"""Converts a source into the store at a path or URL."""


def convert_many(
    outputs: dict[str, Any], write: Write, store_options: Any, workers: Workers
) -> Iterator[Outcome]:
    """Write each store of `outputs` from its source. Gives the outcomes as they come."""
    small = {}
    if workers.client is not None:
        small = _select_small(outputs)
        yield from _convert_on_cluster(small, write, store_options, workers.client)
    elif _involves_a_server(outputs):
        small = _select_small(outputs)
        yield from _convert_in_threads(small, write)
    others = {store: source for store, source in outputs.items() if store not in small}
    yield from write_in_turn(others, write, workers.show_progress, AlreadyWrittenError)


def _involves_a_server(outputs: dict[str, Any]) -> bool:
    for store, source in outputs.items():
        if is_url(store):
            return True
        if isinstance(source, Source) and not isinstance(source.folder, LocalFolder):
            return True
    return False


def _select_small(outputs: dict[str, Any]) -> dict[str, Source]:
    found = {store: source for store, source in outputs.items() if isinstance(source, Source)}
    sizes = estimate_sizes(list(found.values()))
    small = {}
    for (store, source), size in zip(found.items(), sizes, strict=True):
        if size is not None and size <= SMALL_BYTES:
            small[store] = source
    return small


def _convert_in_threads(outputs: dict[str, Source], write: Write) -> Iterator[Outcome]:
    """Convert several recordings at once in this process. Yield each outcome when it is known."""
    pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="xneuro-batch")
    try:
        futures = []
        for store, source in outputs.items():
            context = contextvars.copy_context()  # It lets messages name the command's flags.
            convert = partial(try_to_write, write, source, store, AlreadyWrittenError)
            futures.append(pool.submit(context.run, convert))
        for future in as_completed(futures):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _convert_on_cluster(
    outputs: dict[str, Source], write: Write, store_options: Any, client: Any
) -> Iterator[Outcome]:
    """Convert the recordings on a dask cluster. Yield each outcome when it is known.

    The workers' warnings are printed here. A store counts as written only if this machine sees the
    same root metadata as the worker did.
    """
    import distributed

    stores = list(outputs)
    per_task = 1
    if _involves_a_server(outputs):
        worker_threads = max(sum(client.nthreads().values()), 1)
        per_task = min(_THREADS, math.ceil(len(stores) / worker_threads))

    stores_of = {}
    for start in range(0, len(stores), per_task):
        part = {_make_absolute(store): store for store in stores[start : start + per_task]}
        sources = {absolute: outputs[store] for absolute, store in part.items()}
        stores_of[client.submit(_WorkerTask(sources, write, store_options), pure=False)] = part

    for future in distributed.as_completed(list(stores_of), loop=client.loop):
        part = stores_of.pop(future)
        try:
            results, messages = future.result()
        except Exception as error:  # For example, the task has killed several workers.
            yield from (Outcome(store, "failed", repr(error)) for store in part.values())
            continue
        for message in messages:
            complain("warning", message)
        for outcome, root_hash in results:
            store = part[outcome.target]
            if outcome.kind == "failed" or root_hash == _hash_root(store, store_options):
                yield outcome._replace(target=store)
            else:
                yield Outcome(store, "failed", _NOT_SHARED)


_NOT_SHARED = (
    "A worker wrote the store on a filesystem that this machine does not share. "
    "Use a location that every worker can reach."
)


def _make_absolute(store: str) -> str:
    """A worker may have another working folder."""
    if is_url(store):
        return store
    return os.path.abspath(os.path.expanduser(store))


def _hash_root(store: str, store_options: Any) -> str:
    """A hash of a store's metadata as this machine sees it. A server needs no such check."""
    with suppress(OSError):
        target = Target.at(store, store_options)
        if not target.is_object_store:
            return hashlib.sha256(target.get(METADATA) or b"").hexdigest()
    return ""


class _WorkerTask:
    """Converts some recordings on a worker."""

    def __init__(self, outputs: dict[str, Source], write: Write, store_options: Any) -> None:
        self.outputs = outputs
        self.write = write
        self.store_options = store_options

    def __call__(self) -> tuple[list[tuple[Outcome, str]], list[str]]:
        """Each outcome with the hash of its store, and the warnings to print."""
        with _WORKER_SETTINGS.applied():
            outcomes = list(_convert_in_threads(self.outputs, self.write))
        hashes = [_hash_root(outcome.target, self.store_options) for outcome in outcomes]
        return list(zip(outcomes, hashes, strict=True)), _WORKER_SETTINGS.take_warnings()


class _WorkerSettings:
    """Makes a worker compute by itself and collect its warnings, while it converts recordings.

    Both settings hold for the whole process. So the first task applies them, and the last one
    restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks = 0
        self._restore = ExitStack()
        self._caught: list[warnings.WarningMessage] = []

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Run dask without threads and record warnings, until the last such task ends."""
        with self._lock:
            if not self._tasks:
                self._restore.enter_context(dask.config.set(scheduler="synchronous"))
                earlier = self._caught
                self._caught = self._restore.enter_context(warnings.catch_warnings(record=True))
                self._caught += earlier
                warnings.simplefilter("always", DataWarning)
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._restore.close()

    def take_warnings(self) -> list[str]:
        """The different messages that were collected since the last call."""
        with self._lock:
            count = len(self._caught)
            messages = [str(warning.message) for warning in self._caught[:count]]
            del self._caught[:count]
        return list(dict.fromkeys(messages))


_WORKER_SETTINGS = _WorkerSettings()
