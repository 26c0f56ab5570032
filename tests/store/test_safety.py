"""Unfinished stores, resuming, replacing and rival writers: on disk, and on S3."""

import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from tests.store.samples import signal
from xneuro.store.layout import LOCK, UNFINISHED
from xneuro.store.target import Target
from xneuro.synthetic import axona

pytestmark = pytest.mark.usefixtures("small_shards")

COMPUTED = []
FAULTS = {}


def block(values, block_id=None):
    COMPUTED.append(block_id[0])
    FAULTS.get(block_id[0], lambda: None)()
    return values


def fail():
    raise OSError("the disk is gone")


def tree(start=0):
    """Eight shards, whose computing is logged and can be made to fail."""
    values = da.arange(start, start + 800, chunks=100).map_blocks(block, meta=np.empty(0, int))
    return xr.DataTree.from_dict({"part": xr.Dataset({"values": ("row", values)})})


@dataclass
class Place:
    url: str
    options: dict = field(default_factory=dict)

    def write(self, obj, **options):
        COMPUTED.clear()
        with dask.config.set(scheduler="synchronous"):
            xneuro.to_zarr(obj, self.url, storage_options=self.options, **options)

    def fail_to_write(self, obj, **options):
        FAULTS[5] = fail
        with pytest.raises(OSError, match="disk is gone"):
            self.write(obj, **options)
        FAULTS.clear()

    def read(self):
        return xneuro.open_datatree(self.url, storage_options=self.options)

    @property
    def target(self):
        return Target.at(self.url, self.options)


@pytest.fixture(params=["disk", "s3", "memory"])
def place(request, tmp_path):
    FAULTS.clear()
    if request.param == "s3":
        s3 = request.getfixturevalue("s3")
        return Place(f"{s3.folder()}/a.zarr", s3.options)
    return Place(f"{'memory://' * (request.param == 'memory')}{tmp_path}/a.zarr")


def test_an_unfinished_store_does_not_open_and_resumes(place):
    place.fail_to_write(tree())
    done = {int(key.rpartition("/")[2]) for key in place.target.listing() if "/c/" in key}
    assert 0 < len(done) < 8
    with pytest.raises(xneuro.FormatError, match="unfinished"):
        place.read()
    for group in (None, "part"):
        with pytest.raises((FileNotFoundError, KeyError, ValueError)):
            xr.open_zarr(
                place.url, group, consolidated=False, storage_options=place.options or None
            )

    with pytest.raises(FileExistsError, match="another source"):
        place.write(tree(1))
    place.write(tree())
    checked = {min(done), max(done)}
    assert set(COMPUTED) == set(range(8)) - done | checked
    assert_identical(place.read(), tree())
    assert not [key for key in place.target.listing() if "xneuro" in key]


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-7], lambda old: bytes(len(old))]
)
def test_a_shard_that_a_power_cut_spoiled_is_written_again(place, damage):
    place.fail_to_write(tree())
    keys = sorted(key for key in place.target.listing() if "/c/" in key)
    key = keys[len(keys) // 2]
    place.target.put(key, damage(place.target.get(key)))
    place.write(tree())
    assert_identical(place.read(), tree())


def test_starting_again_keeps_no_old_shard(place):
    place.fail_to_write(tree())
    place.write(tree(1), overwrite=True)
    assert_identical(place.read(), tree(1))


def test_replacing_needs_overwrite_and_a_failure_keeps_the_old_store(place):
    old = xr.DataTree(signal(gain=0.5))
    place.write(old)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        place.write(tree())
    place.fail_to_write(tree(), overwrite=True)
    assert_identical(place.read(), old)
    place.write(tree(), overwrite=True)
    assert_identical(place.read(), tree())
    assert not [key for key in place.target.listing() if "signal" in key or "xneuro" in key]


def test_a_store_can_be_replaced_by_a_function_of_itself(place):
    place.write(tree())
    before = place.read()
    place.write(before + 1, overwrite=True)
    assert_identical(place.read(), tree(1))
    with pytest.raises(xneuro.FormatError, match="changed"):
        before.compute()


@pytest.mark.parametrize("keys", [["notes.txt"], ["day/trial.set"], ["zarr.json", "trial.set"]])
def test_a_folder_that_is_not_a_store_is_never_touched(place, keys):
    for key in keys:
        place.target.put(key, b"{}")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        place.write(tree(), overwrite=True)
    assert place.target.listing() == set(keys)
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        Place(f"{place.url}/{keys[0]}", place.options).write(tree(), overwrite=True)


@pytest.mark.parametrize("finished", [True, False])
def test_replacing_a_store_keeps_the_users_files_in_its_folders(place, finished):
    if finished:
        place.write(tree())
    else:
        place.target.put(UNFINISHED, b"{}")
    own_files = {"notes/day 1.txt": b"notes", "raw/trial.1": b"spikes", "old/c/plot.png": b"plot"}
    place.target.put_all({**own_files, "old/c/0": b"a chunk"})
    place.write(tree(1), overwrite=True)
    assert_identical(place.read(), tree(1))
    assert {key: place.target.get(key) for key in own_files} == own_files
    assert place.target.get("old/c/0") is None


def test_an_open_group_notices_that_its_store_was_deleted_and_grew_again(place):
    place.write(tree())
    second = tree(1)
    second["part"].attrs["day"] = 2
    opened = xneuro.open_datatree(place.url, storage_options=place.options)
    place.target.remove(place.target.listing())
    place.target.remove_empty_folders()
    place.write(second)
    place.write(xr.Dataset({"count": 3}), group="added")
    with pytest.raises(xneuro.FormatError, match="changed"):
        opened.compute()


def test_a_second_writer_is_refused(place):
    started, finish = threading.Event(), threading.Event()
    FAULTS[3] = lambda: (started.set(), finish.wait(30))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(xneuro.to_zarr, tree(), place.url, storage_options=place.options)
        assert started.wait(30)
        with pytest.raises(FileExistsError, match="another process"):
            xneuro.to_zarr(tree(1), place.url, overwrite=True, storage_options=place.options)
        finish.set()
        first.result()
    assert_identical(place.read(), tree())


def test_a_displaced_writer_stops_and_a_stale_lock_is_taken_over(place):
    rival = {"nonce": "other", "host": "elsewhere", "time": time.time() - 600}
    FAULTS[3] = lambda: place.target.put(LOCK, json.dumps(rival).encode())
    with pytest.raises(FileExistsError, match="taken over"):
        place.write(tree())
    assert "part/values/c/3" not in place.target.listing()
    FAULTS.clear()
    place.write(tree())
    assert_identical(place.read(), tree())


@pytest.mark.filterwarnings("ignore:The specified chunks separate")
@pytest.mark.parametrize("opener", [xr.open_dataset, xneuro.open_dataset])
def test_a_changed_companion_is_another_source(tmp_path, opener):
    place = Place(str(tmp_path / "a.zarr"))
    settings = axona.write_set(tmp_path / "rat.set")

    def lfp():
        opened = opener(settings, engine="axona", chunks={"time": 100})
        return opened.signal.copy(data=opened.signal.data.map_blocks(block, dtype="f4"))

    axona.write_lfp(tmp_path / "rat.eeg", np.zeros(800))
    place.fail_to_write(lfp())
    axona.write_lfp(tmp_path / "rat.eeg", np.ones(800))
    with pytest.raises(FileExistsError, match="another source"):
        place.write(lfp())


KILLED = """
import os, signal, sys, dask, xneuro
from xneuro.store import layout, target
layout._INNER_BYTES, layout.CHUNK_BYTES = 200, 800
put, written = target.Target.put, []
def watched(self, key, content, **options):
    if "signal/c/" in key:
        written.append(key)
        if len(written) == 5:
            os.kill(os.getpid(), signal.SIGKILL)
    put(self, key, content, **options)
target.Target.put = watched
with dask.config.set(scheduler="synchronous"):
    xneuro.convert(sys.argv[1], sys.argv[2])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_after_sigkill_a_rerun_writes_only_what_is_missing(tmp_path):
    axona.write_set(tmp_path / "rat.set")
    source, store = axona.write_lfp(tmp_path / "rat.egf", np.arange(2000)), tmp_path / "a.zarr"
    assert subprocess.run([sys.executable, "-c", KILLED, source, store]).returncode == -9
    with pytest.raises(xneuro.FormatError, match="unfinished"):
        xr.open_datatree(store, engine="xneuro")
    with pytest.raises(FileNotFoundError):
        xr.open_datatree(store, engine="zarr")

    with patch.object(Target, "put", autospec=True, side_effect=Target.put) as put:
        xneuro.convert(source, store)
    assert sum("signal/c/" in call.args[1] for call in put.call_args_list) == 6
    assert_identical(xneuro.open_datatree(store), xneuro.open_datatree(source))


def test_workers_that_do_not_share_the_store_are_noticed(tmp_path, cluster):
    dataset = xr.Dataset({"values": ("row", da.arange(5))})
    with dask.config.set(scheduler=cluster), pytest.raises(OSError, match="share"):
        xneuro.to_zarr(dataset, f"memory://{tmp_path}")
