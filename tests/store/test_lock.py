"""One writer at a time, and no store that stays locked for ever."""

import errno
import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr
from botocore.exceptions import ClientError
from fsspec.implementations.local import LocalFileSystem
from s3fs import S3FileSystem
from s3fs.errors import translate_boto_error
from xarray.testing import assert_identical

import xneuro
from tests.support.clouds import Azure
from xneuro.store import exclusive, lock
from xneuro.store.layout import LOCK
from xneuro.store.lock import hold_lock
from xneuro.store.target import Target


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(lock, "_FILL_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(exclusive, "_RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(exclusive, "_SETTLE_SECONDS", 0)


@pytest.fixture
def disk(tmp_path):
    return Target.at(tmp_path / "a.zarr", None)


@pytest.fixture
def bucket(s3):
    return Target.at(f"{s3.folder()}/a.zarr", s3.options)


@pytest.fixture
def azure():
    return Target.at(f"{Azure.folder()}/a.zarr", None)


@pytest.fixture(params=["disk", "bucket", "azure"])
def target(request):
    return request.getfixturevalue(request.param)


def rival(clock_ahead=0, **fields):
    """The lock of a writer on another machine."""
    holder = {"nonce": "rival", "host": "elsewhere", "pid": 1, "time": time.time() + clock_ahead}
    return json.dumps(holder | fields).encode()


def can_lock(target):
    try:
        with hold_lock(target) as lease:
            assert lease.held
    except FileExistsError as error:
        assert "another process" in str(error)  # noqa: PT017
        return False
    return True


def make_old(disk, key=LOCK):
    os.utime(f"{disk.path}/{key}", (time.time() - 600,) * 2)


@pytest.mark.parametrize("content", [b"", b'{"nonce": "a", "ho', b"\0" * 80, b"[]", b'{"time": 1}'])
def test_an_empty_or_damaged_lock_does_not_block_the_store(disk, content):
    disk.put(LOCK, content)
    wanted = xr.Dataset({"values": ("row", np.arange(3))})
    xneuro.to_zarr(wanted, disk.path)
    assert_identical(xneuro.open_dataset(disk.path), wanted)
    assert disk.get(LOCK) is None


def test_a_lock_that_is_being_filled_is_respected(disk, monkeypatch):
    disk.put(LOCK, b"")
    monkeypatch.setattr(lock.time, "sleep", lambda seconds: disk.put(LOCK, rival()))
    assert not can_lock(disk)


@pytest.mark.parametrize("dead_lock", [False, True])
def test_one_of_many_writers_gets_the_lock(disk, dead_lock):
    start = threading.Barrier(6)

    def enter(stack):
        start.wait()
        try:
            return stack.enter_context(hold_lock(disk))
        except FileExistsError:
            return None

    with ThreadPoolExecutor(6) as pool:
        for _ in range(20):
            if dead_lock:
                disk.put(LOCK, rival())
                make_old(disk)
            with ExitStack() as stack:
                leases = [lease for lease in pool.map(enter, [stack] * 6) if lease]
                assert [lease.held for lease in leases] == [True]
            assert disk.listing() == set()


def test_a_writer_that_died_while_taking_over_does_not_block_the_store(disk):
    for key in (LOCK, lock._TAKEOVER):
        disk.put(key, rival())
    make_old(disk)
    assert not can_lock(disk)
    make_old(disk, lock._TAKEOVER)
    assert can_lock(disk)


def test_a_new_lock_is_respected_and_left_alone(target):
    content = rival()
    target.put(LOCK, content)
    assert not can_lock(target)
    assert (target.listing(), target.get(LOCK)) == ({LOCK}, content)


def test_a_living_writer_whose_clock_is_behind_keeps_the_lock(target, monkeypatch):
    stamp = lock.Lease.stamp
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 20)
    monkeypatch.setattr(
        lock.Lease, "stamp", lambda lease: rival(-3600, nonce=json.loads(stamp(lease))["nonce"])
    )
    with hold_lock(target) as lease:
        assert not can_lock(target)
        assert lease.held


def test_a_dead_writer_whose_clock_was_ahead_loses_the_lock(target, monkeypatch):
    target.put(LOCK, rival(clock_ahead=3600))
    monkeypatch.setattr(lock, "_STALE_SECONDS", 0.01)
    time.sleep(1.05 if "s3" in target.fs.protocol else 0.05)  # S3 counts whole seconds.
    assert can_lock(target)


def test_an_old_lock_that_was_copied_with_its_store_is_taken_over(target):
    target.put(LOCK, rival(clock_ahead=-3600))
    assert can_lock(target)


def test_a_filesystem_without_times_is_watched(disk, monkeypatch):
    monkeypatch.delattr(LocalFileSystem, "modified")
    monkeypatch.setattr(lock, "_STALE_SECONDS", 0.05)
    disk.put(LOCK, rival(clock_ahead=3600))
    assert can_lock(disk)


@pytest.mark.skipif(os.name != "posix", reason="needs signal 0")
def test_a_dead_process_loses_the_lock_at_once_unless_it_is_in_another_container(disk):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        here = {"host": socket.gethostname(), "pid": process.pid}
    disk.put(LOCK, rival(**here, namespace="pid:[1]"))
    assert not can_lock(disk)
    disk.put(LOCK, rival(**here))
    assert can_lock(disk)


def test_a_lock_that_could_not_be_deleted_does_not_block_its_own_process(disk, monkeypatch):
    def fail(*args):
        raise OSError(errno.EIO, "the network is down")

    with monkeypatch.context() as patch, hold_lock(disk):
        patch.setattr(Target, "remove", fail)
    assert disk.listing() == {LOCK}
    assert can_lock(disk)


def s3_error(status, code, message=""):
    """What s3fs raises for this answer."""
    answer = {
        "Error": {"Code": code, "Message": message},
        "ResponseMetadata": {"HTTPStatusCode": status},
    }
    return translate_boto_error(ClientError(answer, "PutObject"))


def answer_conditional_writes(monkeypatch, errors, *, written=False):
    """Raise each of `errors` for one conditional write, which the server may have `written`."""
    call_s3, errors = S3FileSystem._call_s3, list(errors)

    async def call(fs, method, *args, **kwargs):
        if "IfNoneMatch" not in kwargs or not errors:
            return await call_s3(fs, method, *args, **kwargs)
        if written:
            await call_s3(fs, method, *args, **kwargs)
        raise errors.pop()

    monkeypatch.setattr(S3FileSystem, "_call_s3", call)


@pytest.mark.parametrize(
    "error", [FileExistsError(), s3_error(412, "PreconditionFailed"), TimeoutError()]
)
def test_a_writer_whose_reply_was_lost_does_not_refuse_itself(bucket, monkeypatch, error):
    answer_conditional_writes(monkeypatch, [error], written=True)
    assert can_lock(bucket)
    assert bucket.listing() == set()


def test_a_conflict_is_retried_but_not_for_ever(bucket, monkeypatch):
    conflict = s3_error(409, "ConditionalRequestConflict", "conflicting operation")
    answer_conditional_writes(monkeypatch, [conflict] * 3)
    assert can_lock(bucket)
    answer_conditional_writes(monkeypatch, [conflict] * 4)
    with pytest.raises(OSError, match="conflicting operation"):
        can_lock(bucket)


@pytest.mark.parametrize(
    "error",
    [s3_error(501, "NotImplemented"), s3_error(400, "InvalidArgument", "Header If-None-Match")],
)
def test_a_server_without_conditional_writes(bucket, monkeypatch, error):
    answer_conditional_writes(monkeypatch, [error] * 99)
    with hold_lock(bucket) as lease:
        assert not can_lock(bucket)
        assert lease.held

    # Both found no lock, and the rival's write arrived last.
    monkeypatch.setattr(exclusive, "_SETTLE_SECONDS", -1)
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda s: bucket.put(LOCK, rival()) if s < 0 else sleep(s))
    assert not can_lock(bucket)


def test_a_server_that_ignores_the_condition(bucket, monkeypatch):
    call_s3 = S3FileSystem._call_s3

    async def call(fs, method, *args, IfNoneMatch=None, **kwargs):
        return await call_s3(fs, method, *args, **kwargs)

    monkeypatch.setattr(S3FileSystem, "_call_s3", call)
    with hold_lock(bucket) as lease:
        assert not can_lock(bucket)
        assert lease.held
