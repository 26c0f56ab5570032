"""The files of a store: what other programs leave there, and what filesystems get wrong."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from xarray.testing import assert_identical

import xneuro
from tests.support.clouds import Azure
from xneuro.core.files import disk
from xneuro.store.target import Target


def numbers(start=0):
    return xr.Dataset({"values": ("row", np.arange(start, start + 10))})


@pytest.mark.parametrize("name", ["._zarr.json", "._.xneuro-lock", "Thumbs.db", "Desktop.ini"])
def test_files_of_the_operating_system_are_ignored(tmp_path, name):
    store = tmp_path / "a.zarr"
    store.mkdir()
    (store / name).write_bytes(b"\0")
    xneuro.to_zarr(numbers(), store)
    for folder in (store, store / "values"):
        (folder / name).write_bytes(b"\0")
    assert_identical(xneuro.open_dataset(store), numbers())

    xneuro.to_zarr(numbers(5), store, overwrite=True)
    assert_identical(xneuro.open_dataset(store), numbers(5))
    assert os.listdir(tmp_path) == ["a.zarr"]


def refuse_renames(monkeypatch, times, winerror=5):
    """Make `os.replace` fail as on Windows, and return the list of its calls."""
    replace, calls = os.replace, []

    def refusing(source, destination):
        calls.append(destination)
        if calls.count(destination) <= times:
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = winerror
            raise error
        replace(source, destination)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(disk, "_RENAME_DELAYS", (0, 0, 0))
    return calls


def test_a_rename_that_windows_refuses_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, times=2)
    xneuro.to_zarr(numbers(), tmp_path / "a.zarr")
    assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), numbers())


@pytest.mark.parametrize(("winerror", "tries"), [(32, 4), (None, 1)])
def test_a_rename_that_stays_refused_fails_cleanly(tmp_path, monkeypatch, winerror, tries):
    calls = refuse_renames(monkeypatch, times=99, winerror=winerror)
    with pytest.raises(PermissionError):
        Target.at(tmp_path, None).put("key", b"1")
    assert len(calls) == tries
    assert os.listdir(tmp_path) == []


def test_only_one_of_several_writers_creates_a_file(tmp_path, monkeypatch):
    # This is what a test before the opening sees when another writer is just behind it.
    monkeypatch.setattr(LocalFileSystem, "exists", lambda *args, **kwargs: False)
    target, start = Target(LocalFileSystem(), str(tmp_path)), threading.Barrier(4)

    def create(number):
        start.wait()
        return target.create("key", b"%d" % number)

    with ThreadPoolExecutor(4) as pool:
        created = list(pool.map(create, range(4)))
    assert created.count(True) == 1
    assert target.get("key") == b"%d" % created.index(True)


def test_a_full_disk_leaves_no_empty_file(tmp_path, monkeypatch):
    def open_on_full_disk(path, mode):
        def write(content):
            raise OSError(errno.ENOSPC, "No space left on device")

        stream = open(path, mode)  # noqa: SIM115
        stream.write = write
        return stream

    monkeypatch.setattr(disk, "open", open_on_full_disk, raising=False)
    with pytest.raises(OSError, match="No space left"):
        Target.at(tmp_path, None).create("key", b"1")
    assert os.listdir(tmp_path) == []


def test_a_store_is_replaced_on_azure_whose_copies_end_late():
    store = Azure.folder() + "/a.zarr"
    xneuro.to_zarr(numbers(), store)
    xneuro.to_zarr(numbers(5), store, overwrite=True)
    assert_identical(xneuro.open_dataset(store), numbers(5))
