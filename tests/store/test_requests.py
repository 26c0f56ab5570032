"""How many requests it takes to open and read a store, and which rights."""

import numpy as np
import pytest
import s3fs
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

import xneuro
from tests.store.samples import signal
from tests.support.rounds import InRounds
from tests.support.watching import Counted
from xneuro.store import layout


def test_a_store_of_60_groups_opens_in_few_rounds(tmp_path):
    group = signal(gain=0.5).drop_vars("unit")
    xneuro.to_zarr(xr.DataTree.from_dict({f"g{n}": group for n in range(60)}), tmp_path / "a.zarr")
    tree = xneuro.open_datatree(InRounds.url(tmp_path / "a.zarr"))
    assert len(tree.children) == 60
    assert len(InRounds.rounds) <= 5

    xneuro.open_dataset(Counted.url(tmp_path / "a.zarr"), group="g7")
    assert all("/g7/" in path for path, _ in Counted.reads[1:])


def test_a_whole_array_is_read_as_whole_shards_side_by_side(tmp_path, small_shards):
    xneuro.to_zarr(signal(gain=0.5).isel(time=slice(575)), tmp_path / "a.zarr")
    opened = xneuro.open_dataset(InRounds.url(tmp_path / "a.zarr"))
    InRounds.rounds.clear()
    assert_array_equal(opened.signal, signal(gain=0.5).signal[:575])
    assert sorted(path.partition("signal/")[2] for path in InRounds.rounds[0]) == [
        f"c/{number}/0" for number in range(6)
    ]
    assert len(InRounds.rounds) == 2  # The second checks that the store has not been replaced.


def test_a_window_reads_only_its_own_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_INNER_BYTES", 8000)
    values = np.random.default_rng(0).random(100_000)
    xneuro.to_zarr(xr.Dataset({"values": ("row", values)}), tmp_path / "a.zarr")
    opened = xneuro.open_dataset(Counted.url(tmp_path / "a.zarr"))
    Counted.reset()
    assert_array_equal(opened["values"][10_500:13_500], values[10_500:13_500])
    assert len(Counted.reads) == 2
    assert Counted.bytes_read() < 4 * 8000 + 1000


def test_a_store_opens_on_s3_without_the_right_to_list(s3, monkeypatch):
    store, options = f"{s3.folder()}/a.zarr", {"storage_options": s3.options}
    tree = xr.DataTree.from_dict({"a": signal(gain=0.5), "b": signal(gain=2)})
    xneuro.to_zarr(tree, store, **options)
    call = s3fs.S3FileSystem._call_s3

    async def call_without_listing(self, method, *args, **kwargs):
        if method.startswith("list"):
            raise PermissionError("Access Denied")
        try:
            return await call(self, method, *args, **kwargs)
        except FileNotFoundError:
            raise PermissionError("Forbidden") from None  # S3 does not even say what is missing.

    async def refuse(*args, **kwargs):
        raise PermissionError("Access Denied")

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", call_without_listing)
    monkeypatch.setattr(s3fs.S3FileSystem, "_lsdir", refuse)
    s3.fs.invalidate_cache()
    with pytest.raises(PermissionError):
        s3.fs.ls(store)
    assert_identical(xneuro.open_datatree(store, **options), tree)
