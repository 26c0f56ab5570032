"""zarr `Store` objects as source and as target."""

import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, ZipStore

import xneuro
from tests.store import samples
from xneuro.store.writing import AlreadyWrittenError

pytestmark = pytest.mark.usefixtures("small_shards")


def signal(gain):
    """Two shards of each array, the second one partly filled."""
    return samples.signal(gain).isel(time=slice(150))


TREE = xr.DataTree.from_dict({"signals": signal(gain=0.5).assign_attrs(cutoff=np.nan)})


def icechunk_repository():
    icechunk = pytest.importorskip("icechunk")
    return icechunk.Repository.create(icechunk.in_memory_storage())


@pytest.fixture(params=["memory", "local", "fsspec", "obstore", "obstore on disk", "icechunk"])
def store(request, tmp_path):
    if request.param == "memory":
        return MemoryStore()
    if request.param == "local":
        return LocalStore(tmp_path / "a.zarr")
    if request.param == "fsspec":
        s3 = request.getfixturevalue("s3")
        return FsspecStore.from_url(f"{s3.folder()}/a.zarr", s3.options)
    if request.param == "icechunk":
        return icechunk_repository().writable_session("main").store
    stores = pytest.importorskip("obstore.store")
    if request.param == "obstore":
        return ObjectStore(stores.MemoryStore())
    return ObjectStore(stores.LocalStore(tmp_path))


def test_write_grow_replace_and_read(store):
    xneuro.to_zarr(TREE, store)
    assert_identical(xneuro.open_datatree(store), TREE)
    with pytest.raises(AlreadyWrittenError):
        xneuro.to_zarr(TREE, store)

    opened = xneuro.open_dataset(store)
    xneuro.to_zarr(opened * 2, store, group="theta")
    xneuro.to_zarr(
        xneuro.open_dataset(store, group="theta") + opened, store, group="theta", overwrite=True
    )
    assert_array_equal(xr.open_zarr(store, group="theta").signal, signal(gain=1.5).signal)

    xneuro.to_zarr(opened, store, overwrite=True)
    assert_identical(xneuro.open_datatree(store), xr.DataTree(TREE["signals"].to_dataset()))
    assert_array_equal(xr.open_zarr(store).signal, signal(gain=0.5).signal)
    with pytest.raises(xneuro.FormatError, match="changed"):
        opened.compute()


def test_a_failure_leaves_the_store_as_it_was(store):
    def fail(block, block_id=None):
        return block + 1 // (block_id[0] - 2)

    values = da.arange(800, chunks=100).map_blocks(fail, meta=np.empty(0, int))
    xneuro.to_zarr(TREE, store)
    for group in ("new", "signals", None):
        with dask.config.set(scheduler="synchronous"), pytest.raises(ZeroDivisionError):
            xneuro.to_zarr(xr.Dataset({"v": ("row", values)}), store, group=group, overwrite=True)
    assert_identical(xneuro.open_datatree(store), TREE)


@pytest.mark.parametrize("store", ["memory", "obstore on disk", "icechunk"], indirect=True)
def test_a_cluster_loses_no_shard(store, cluster):
    with dask.config.set(scheduler=cluster):
        xneuro.to_zarr(TREE, store)
    assert_identical(xneuro.open_datatree(store), TREE)


def test_an_icechunk_commit_keeps_each_version():
    repository = icechunk_repository()
    changed = signal(gain=2).load()
    changed.signal.values[-1] = 0.1
    versions = {}
    for dataset in (changed, signal(gain=1)):
        session = repository.writable_session("main")
        xneuro.to_zarr(dataset, session.store, overwrite=True)
        versions[session.commit("write")] = dataset
    for snapshot, dataset in versions.items():
        store = repository.readonly_session(snapshot_id=snapshot).store
        assert_identical(xneuro.open_dataset(store), dataset)
    with pytest.raises(ValueError, match="read-only"):
        xneuro.to_zarr(changed, store)


def test_two_stores_in_memory_are_not_confused():
    stores = MemoryStore(), MemoryStore()
    for number, store in enumerate(stores):
        xneuro.to_zarr(xr.Dataset({"v": ("row", da.full(5, number))}), store)
    first, second = map(xneuro.open_dataset, stores)
    assert (second - first).v.values.tolist() == [1] * 5


def test_a_zip_is_a_source_but_not_a_target(tmp_path):
    xneuro.to_zarr(TREE, tmp_path / "a.zarr")
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a.zarr")
    with ZipStore(archive, mode="r") as store:
        assert_identical(xneuro.open_datatree(store), TREE)
    with pytest.raises(ValueError, match="cannot delete"):
        xneuro.to_zarr(TREE, ZipStore(tmp_path / "b.zip", mode="w"))
