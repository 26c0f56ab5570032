"""One writer at a time."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from xneuro.store.layout import LOCK
from xneuro.store.target import Target

_BEAT_SECONDS = 15
_STALE_SECONDS = 120


@dataclass(frozen=True)
class Lease:
    """The right to write to a store. Each task checks it, so a displaced writer stops."""

    target: Target
    nonce: str

    @property
    def held(self) -> bool:
        return (self.target.get_json(LOCK) or {}).get("nonce") == self.nonce

    def require(self) -> None:
        holder = self.target.get_json(LOCK)
        if holder is None:
            raise OSError(
                f"{self.target}: the store's lock is not there. Either it was deleted, or this "
                "worker does not share the filesystem that the store is on"
            )
        if holder.get("nonce") != self.nonce:
            raise FileExistsError(f"{self.target}: another writer has taken over this store")

    def stamp(self) -> bytes:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        return json.dumps({"nonce": self.nonce, **holder}).encode()


@contextmanager
def locked(target: Target) -> Iterator[Lease]:
    """Hold a store's lock, taking it over from a writer that has died."""
    lease = Lease(target, uuid.uuid4().hex)
    if not target.create(LOCK, lease.stamp()):
        holder = target.get_json(LOCK)
        if holder == {}:
            time.sleep(1)  # Its writer may be between creating and filling it.
            holder = target.get_json(LOCK)
        if holder is not None and not _is_alive(holder):
            target.remove([LOCK])
        if not target.create(LOCK, lease.stamp()):
            raise FileExistsError(
                f"{target}: another process is writing this store. If it has died, "
                f"try again in {_STALE_SECONDS} seconds"
            )

    finished = threading.Event()

    def beat() -> None:
        while not finished.wait(_BEAT_SECONDS):
            with suppress(OSError):
                if lease.held:
                    target.put(LOCK, lease.stamp())

    heart = threading.Thread(target=beat, name="xneuro-lock", daemon=True)
    heart.start()
    try:
        yield lease
    finally:
        finished.set()
        heart.join()
        with suppress(OSError):
            if lease.held:
                target.remove([LOCK])


def _is_alive(holder: dict[str, Any]) -> bool:
    beat, pid = holder.get("time"), holder.get("pid")
    if not isinstance(beat, float) or time.time() - beat > _STALE_SECONDS:
        return False
    # On Windows, signal 0 would end the process.
    if os.name == "posix" and holder.get("host") == socket.gethostname() and isinstance(pid, int):
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return True
