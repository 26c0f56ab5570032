"""The lock that lets only one process write to a store.

The lock is a file in the store. Its holder rewrites it every few seconds (the heartbeat), and
another writer takes it over once the heartbeat has stopped. The clocks of two machines may
differ, so the lock's age is measured with the clock of the storage alone.
"""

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

from xneuro.core.files.remote import raising_os_errors
from xneuro.store.layout import LOCK
from xneuro.store.target import PART, Target

_BEAT_SECONDS = 5
_STALE_SECONDS = 120
# Longer than the heartbeat of every release. The first one beat every 15 seconds.
_WATCH_SECONDS = 20
# How long a writer may take between creating the lock and filling it.
_FILL_SECONDS = 1
_POLL_SECONDS = 1

_TAKEOVER = f"{LOCK}.takeover{PART}"
"""A second lock, held while a dead writer's lock is replaced, so that only one process does it."""

_LEFT_BEHIND: set[str] = set()
"""The nonces of locks that this process no longer uses, but could not delete."""


@dataclass(frozen=True)
class Lease:
    """The right to write to a store. Each task checks it, so a displaced writer stops."""

    target: Target
    nonce: str

    @property
    def held(self) -> bool:
        """Whether the store's lock is still this writer's."""
        holder = self.target.get_json(LOCK) or {}
        return holder.get("nonce") == self.nonce

    def require(self) -> None:
        """Raise unless the store's lock is still this writer's."""
        holder = self.target.get_json(LOCK)
        if holder is None:
            raise OSError(
                f"{self.target}: the store's lock is not there. Either it was deleted, or this "
                "worker does not share the filesystem that the store is on. "
                "Use a location that every worker can reach."
            )
        if holder.get("nonce") != self.nonce:
            raise FileExistsError(
                f"{self.target}: another writer has taken over this store. Wait until it finishes."
            )

    def stamp(self) -> bytes:
        """The content of the lock file, which differs at each heartbeat."""
        holder = {
            "nonce": self.nonce,
            "host": socket.gethostname(),
            "namespace": _process_namespace(),
            "pid": os.getpid(),
            "time": time.time(),
        }
        return json.dumps(holder).encode()


@contextmanager
def hold_lock(target: Target) -> Iterator[Lease]:
    """Hold a store's lock, taking it over from a writer that has died."""
    lease = Lease(target, uuid.uuid4().hex)
    try:
        acquired = target.create(LOCK, lease.stamp()) or _take_over(lease)
    except BaseException:
        _LEFT_BEHIND.add(lease.nonce)  # The lock may have been written all the same.
        raise
    if not acquired:
        raise FileExistsError(
            f"{target}: another process is writing this store. Wait until it finishes. "
            f"If it has died, try again in {_STALE_SECONDS} seconds."
        )
    try:
        with _heartbeat(lease):
            yield lease
    finally:
        _release(lease)


@contextmanager
def _heartbeat(lease: Lease) -> Iterator[None]:
    """Rewrite the lock regularly in the background, to show that its holder is alive."""
    finished = threading.Event()

    def beat() -> None:
        while not finished.wait(_BEAT_SECONDS):
            with suppress(OSError):
                if lease.held:
                    lease.target.put(LOCK, lease.stamp())

    thread = threading.Thread(target=beat, name="xneuro-lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _release(lease: Lease) -> None:
    """Delete the lock, unless another writer has taken it over."""
    try:
        if lease.held:
            lease.target.remove([LOCK])
    except OSError:
        _LEFT_BEHIND.add(lease.nonce)


def _take_over(lease: Lease) -> bool:
    """Replace the lock if its holder has died. Returns whether `lease` now holds it."""
    target = lease.target
    found = target.get(LOCK)
    if found is None:
        return target.create(LOCK, lease.stamp())
    if not _is_abandoned(target, LOCK, found) or not _begin_takeover(lease):
        return False
    try:
        # Another process may have taken over since the first look.
        if target.get(LOCK) == found:
            target.remove([LOCK])
        return target.create(LOCK, lease.stamp())
    finally:
        with suppress(OSError):
            target.remove([_TAKEOVER])


def _begin_takeover(lease: Lease) -> bool:
    """Get the sole right to replace the lock. Returns False if another process has it."""
    target = lease.target
    if target.create(_TAKEOVER, lease.stamp()):
        return True
    found = target.get(_TAKEOVER)
    if found is None or not _is_abandoned(target, _TAKEOVER, found):
        return False
    target.remove([_TAKEOVER])
    return target.create(_TAKEOVER, lease.stamp())


def _is_abandoned(target: Target, key: str, content: bytes) -> bool:
    """Whether the lock file `key`, which holds `content`, has no living holder."""
    holder = _parse_holder(content)
    if holder is None:
        # A full disk or a power cut leaves this. So does a writer that is about to fill it.
        return _has_no_heartbeat(target, key, content, _FILL_SECONDS)
    if holder["nonce"] in _LEFT_BEHIND or _has_died_on_this_machine(holder):
        return True

    age = _age_in_seconds(target, key)
    if age is None:
        return _has_no_heartbeat(target, key, content, _STALE_SECONDS)
    if age > _STALE_SECONDS:
        return True
    # A new file with an old time in it: either it was copied here with the store, or its holder's
    # clock is behind ours. Only a heartbeat can tell.
    if time.time() - holder["time"] > _STALE_SECONDS:
        return _has_no_heartbeat(target, key, content, _WATCH_SECONDS)
    return False


def _parse_holder(content: bytes) -> dict[str, Any] | None:
    """What a lock file says about its holder, or None if it is empty or damaged."""
    try:
        holder = json.loads(content)
    except ValueError:
        return None
    if not isinstance(holder, dict):
        return None
    if not isinstance(holder.get("nonce"), str) or not isinstance(holder.get("time"), int | float):
        return None
    return holder


def _has_no_heartbeat(target: Target, key: str, content: bytes, seconds: float) -> bool:
    """Watch a lock file for up to `seconds`, and return whether nobody rewrote it."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(min(_POLL_SECONDS, seconds))
        latest = target.get(key)
        if latest != content:
            return latest is None
    return True


def _age_in_seconds(target: Target, key: str) -> float | None:
    """How long ago a file was written, or None if the filesystem keeps no times.

    The storage's own "now" is the time that it gives to a new file.
    """
    probe = f"{LOCK}.{uuid.uuid4().hex}{PART}"
    target.create(probe, probe.encode())
    try:
        target.fs.invalidate_cache()
        with raising_os_errors(str(target)):
            try:
                now = target.fs.modified(f"{target.path}/{probe}")
                written = target.fs.modified(f"{target.path}/{key}")
            except NotImplementedError:
                return None
    except FileNotFoundError:
        return 0.0  # Only an active writer deletes these files.
    finally:
        target.remove([probe])
    return float((now - written).total_seconds())


def _has_died_on_this_machine(holder: dict[str, Any]) -> bool:
    """Whether the holder was a process of this machine, which no longer runs."""
    # On Windows, signal 0 would end the process.
    if os.name != "posix" or holder.get("host") != socket.gethostname():
        return False
    # Containers can share a host name, and yet not see each other's processes.
    namespace = _process_namespace()
    if holder.get("namespace", namespace) != namespace:
        return False
    try:
        os.kill(holder["pid"], 0)
    except ProcessLookupError:
        return True
    except (PermissionError, KeyError, TypeError, OverflowError):
        pass
    return False


def _process_namespace() -> str:
    """On Linux, the name of the set of processes that this one can see."""
    try:
        return os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""
