"""When a store is "already done", and when stored shards may be kept."""

import json
import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

import xneuro
from xneuro.core.files.reading import LocalFile
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.store import layout
from xneuro.store.writing import AlreadyWrittenError
from xneuro.synthetic import axona

RELEASED = Path(__file__).parent / "converted_by_0_1_0.zarr"
"""What xneuro 0.1.0 made of `trial()`. That store must never be written again."""


def trial(folder, values=None):
    folder.mkdir(exist_ok=True)
    axona.write_lfp(folder / "rat.eeg", np.arange(-100, 100) if values is None else values)
    return axona.write_set(folder / "rat.set")


def is_done(write):
    with pytest.raises(FileExistsError) as raised:
        write()
    assert isinstance(raised.value, AlreadyWrittenError) == ("already done" in str(raised.value))
    return isinstance(raised.value, AlreadyWrittenError)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a.zarr"


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(("name", "attribute"), [("Bytes", "file"), ("Renamed", "other")])
def test_the_fingerprint_is_pinned_and_holds_no_private_name(tmp_path, store, name, attribute):
    def read(self, start, stop, columns):
        return np.frombuffer(getattr(self, attribute).read(start, stop), "u1")

    path = tmp_path / "bytes"
    path.write_bytes(bytes(range(251)) * 2000)
    file = LocalFile(str(path))
    reader = type(name, (Reader,), {"read": read})([file], [file.size], "u1")
    setattr(reader, attribute, file)
    contents = Contents(
        {"values": Field(("row",), reader)}, {"label": Values((), "µ")}, {"history": "x"}
    )
    xneuro.to_zarr(build_dataset(contents), store)

    record = json.loads((store / "zarr.json").read_text())["attributes"]["xneuro_layout"]
    assert (
        record["fingerprint"] == "8a62435575723cc522b540512de9b184fd61bd74c92689d837096d15d2a40fe4"
    )
    # Later releases compare this one too, so it must never change.
    source = record["variables"]["values"]["source"]
    assert source == "abc9e0ac125b16b039cb3a2e3bff899d2504a6a7dba8042b99371c24bb6af91a"
    assert record["release"] == xneuro.__version__


def test_a_moved_touched_or_linked_source_is_already_done(tmp_path, store):
    xneuro.convert(trial(tmp_path / "here"), store)
    moved = (tmp_path / "here").rename(tmp_path / "there")
    os.utime(moved / "rat.eeg", (0, 0))
    assert is_done(lambda: xneuro.convert(moved / "rat.set", store))
    assert is_done(lambda: xneuro.convert(moved / "rat.set", store, chunks={"time": 7}))
    if os.name == "posix":
        (tmp_path / "link").symlink_to(moved)
        assert is_done(lambda: xneuro.convert(tmp_path / "link/rat.set", store))


@pytest.mark.parametrize("written_by", ["this release", "another release", "0.1.0"])
def test_other_samples_options_or_steps_are_other_data(tmp_path, store, monkeypatch, written_by):
    source = trial(tmp_path / "source")
    if written_by == "0.1.0":
        shutil.copytree(RELEASED, store)
    else:
        xneuro.convert(source, store)
    if written_by == "another release":
        monkeypatch.setattr("xneuro.core.release.running_release", lambda: "99.0")

    assert is_done(lambda: xneuro.convert(source, store))
    for options in ({"raw": True}, {"units": "mV"}, {"dtype": "f8"}, {"group": "eeg"}):
        assert not is_done(lambda: xneuro.convert(source, store, **options))  # noqa: B023
    tree = xneuro.open_datatree(source)
    assert not is_done(lambda: xneuro.to_zarr(tree.assign(copy=tree["eeg"].copy()), store))
    tree.attrs["history"] = "xneuro.fill_gaps(method='nan')"
    assert not is_done(lambda: xneuro.to_zarr(tree, store))
    values = np.arange(-100, 100)
    values[77] = 0
    assert not is_done(lambda: xneuro.convert(trial(tmp_path / "other", values), store))


def test_a_store_of_0_1_0_is_done_although_the_readers_give_more(tmp_path, store):
    shutil.copytree(RELEASED, store)
    tree = xneuro.open_datatree(trial(tmp_path / "source"))
    tree["eeg"].coords["depth"] = ("channel", [1.5])
    tree["eeg"].attrs["new"] = 1
    tree["eeg/signal"].attrs["new"] = 2
    tree["notes"] = xr.Dataset({"label": ("event", ["a"])})
    with pytest.raises(AlreadyWrittenError, match=r"without notes, .*eeg/depth"):
        xneuro.to_zarr(tree, store)


def test_a_store_with_an_emptied_shard_is_not_done(tmp_path, store):
    source = trial(tmp_path / "source")
    xneuro.convert(source, store)
    (store / "eeg/signal/c/0/0").write_bytes(b"")
    assert not is_done(lambda: xneuro.convert(source, store))


STATE = {}


def analysis(block, block_id=None):
    """A user's function, whose result can change although its code does not."""
    STATE["computed"].append(block_id[0])
    if len(set(STATE["computed"])) == STATE["fail at"]:
        raise RuntimeError("a bug")
    return block + (block_id[0] in STATE["wrong in"])


def corrected_analysis(block, block_id=None):
    return block


def analysed(wrong_in=(), fail_at=None):
    STATE.update({"wrong in": wrong_in, "fail at": fail_at, "computed": []})
    values = da.arange(800, chunks=100).map_blocks(analysis, meta=np.empty(0, int))
    return xr.Dataset({"values": ("row", values)})


def fail_halfway(store, wrong_in, **options):
    with pytest.raises(RuntimeError, match="a bug"):
        xneuro.to_zarr(analysed(wrong_in, fail_at=6), store, **options)


def wrong_only_where_no_check_looks(store, **options):
    fail_halfway(store, (), **options)
    stored = sorted(STATE["computed"][:-1])
    shutil.rmtree(store)
    fail_halfway(store, stored[1:-1], **options)


@pytest.mark.usefixtures("small_shards")
class TestResuming:
    def test_other_values_are_refused_and_overwrite_starts_again(self, store):
        fail_halfway(store, range(8))
        with pytest.raises(FileExistsError, match="differ"):
            xneuro.to_zarr(analysed(), store)
        xneuro.to_zarr(analysed(), store, overwrite=True)
        assert_array_equal(xr.open_zarr(store)["values"], np.arange(800))

    def test_overwrite_trusts_no_shard_of_a_users_function(self, store):
        wrong_only_where_no_check_looks(store)
        xneuro.to_zarr(analysed(), store, overwrite=True)
        assert_array_equal(xr.open_zarr(store)["values"], np.arange(800))

    def test_corrected_code_is_noticed(self, store, monkeypatch):
        wrong_only_where_no_check_looks(store)
        monkeypatch.setattr(analysis, "__code__", corrected_analysis.__code__)
        xneuro.to_zarr(analysed(), store)
        assert_array_equal(xr.open_zarr(store)["values"], np.arange(800))

    def test_another_release_keeps_no_shard(self, store, monkeypatch):
        wrong_only_where_no_check_looks(store)
        monkeypatch.setattr("xneuro.core.release.running_release", lambda: "99.0")
        xneuro.to_zarr(analysed(), store)
        assert sorted(STATE["computed"]) == list(range(8))
        assert_array_equal(xr.open_zarr(store)["values"], np.arange(800))

    def test_what_0_1_0_left_unfinished_starts_again(self, store):
        fail_halfway(store, range(8))
        (store / layout.UNFINISHED).write_text('{"fingerprint": "1d62", "floats": []}')
        xneuro.to_zarr(analysed(), store)
        assert_array_equal(xr.open_zarr(store)["values"], np.arange(800))

    def test_a_moved_source_keeps_its_shards(self, tmp_path, store, monkeypatch):
        source = trial(tmp_path / "here", np.arange(1000) % 100)
        with monkeypatch.context() as patch:
            patch.setattr("xneuro.store.writing.publish", lambda *args: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                xneuro.convert(source, store)
        shards = {path: path.stat().st_ino for path in store.glob("eeg/signal/c/*/*")}
        moved = (tmp_path / "here").rename(tmp_path / "there") / "rat.set"
        xneuro.convert(moved, store)
        assert len(shards) == 5
        assert shards == {path: path.stat().st_ino for path in shards}
        assert_identical(xneuro.open_datatree(store), xneuro.open_datatree(moved))
