"""Where a command's dask work runs, and its progress bar."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from xneuro.cli.terminal import dask_progress, progress
from xneuro.core.extras import explain_missing_extra

ShowProgress = Callable[[str], AbstractContextManager[None]]
"""Given a label, a context in which dask's work shows as a progress bar."""

_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# dask has glibc return all freed memory at once, and getting it back then takes half the time.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25}


@dataclass(frozen=True)
class Workers:
    """The workers of a dask cluster, or this process's threads if there is no `client`."""

    client: Any = None

    def show_progress(self, label: str) -> AbstractContextManager[None]:
        """A context in which dask computes on these workers, and shows a progress bar."""
        if self.client is None:
            return dask_progress(label)
        return _cluster_progress(self.client, label)


@contextmanager
def compute_on(scheduler: str | None, workers: int | None) -> Iterator[Workers]:
    """Use a running scheduler, some new worker processes, or else this process's threads."""
    if scheduler is None and workers is None:
        yield Workers()
        return
    if scheduler is not None and workers is not None:
        raise ValueError("--scheduler and --workers cannot be used together. Give one of them.")
    with explain_missing_extra("cluster"):
        from distributed import Client
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(local_cluster(workers))
        client = stack.enter_context(Client(address, timeout=20))
        yield Workers(client)


@contextmanager
def local_cluster(
    workers: int | None, environment: Mapping[str, int] = _KEEP_FREED_MEMORY
) -> Iterator[Any]:
    """Worker processes of one thread each, with `environment` added to what dask gives them."""
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({_WORKER_ENVIRONMENT: dask.config.get(_WORKER_ENVIRONMENT) | environment}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _cluster_progress(client: Any, label: str) -> Iterator[None]:
    """Make dask compute on `client`, and move a progress bar as the results arrive."""
    import dask
    from distributed import as_completed

    from xneuro.core.compat import flatten_lists

    with progress(label) as report:

        def get(graph: Any, keys: Any, **options: Any) -> Any:
            futures = client.get(graph, keys, sync=False, **options)
            waiting = flatten_lists(futures)
            for done, future in enumerate(as_completed(waiting, loop=client.loop), 1):
                if future.status == "error":
                    future.result()
                report(done, len(waiting))
            return client.gather(futures)

        with dask.config.set(scheduler=get):
            yield
