"""Ways in which a store could come to hold other values than it was given, or be lost."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from tests.store.samples import signal
from xneuro.store import finished, target
from xneuro.store.target import Target
from xneuro.synthetic import axona_trial


@pytest.fixture
def store(tmp_path, small_shards):
    with dask.config.set(scheduler="synchronous"):
        yield tmp_path / "a.zarr"


def table(values):
    return xr.Dataset({"values": ("row", values)})


def write_but_do_not_publish(obj, store, **options):
    def fail(*arguments):
        raise OSError("the power is off")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xneuro.store.writing.publish", fail)
        with pytest.raises(OSError, match="power"):
            xneuro.to_zarr(obj, store, **options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda chunk: chunk[:-1], r"shape \(99,\)"),
        (lambda chunk: np.tile(chunk, 2), r"shape \(200,\)"),
        (lambda chunk: chunk / 2, "cannot hold the float64"),
        (lambda chunk: np.ma.masked_equal(chunk, 3), "cannot hold the float64"),
    ],
)
def test_a_chunk_that_is_not_as_declared_is_refused(store, function, message):
    values = da.arange(200, chunks=100).map_blocks(function, meta=np.empty(0, int))
    with pytest.raises(ValueError, match=message):
        xneuro.to_zarr(table(values), store)


def test_masked_values_are_stored_as_nan(store):
    xneuro.to_zarr(table(da.ma.masked_equal(da.arange(3.0), 1)), store)
    np.testing.assert_array_equal(xneuro.open_dataset(store)["values"], [0, np.nan, 2])


@pytest.mark.parametrize("whole_first", [True, False])
def test_a_write_does_not_resume_from_the_shards_of_an_overlapping_one(store, whole_first):
    wanted = da.arange(800, chunks=100)
    other = da.where(wanted == 450, -1, wanted)

    def arguments(values, whole):
        if whole:
            return xr.DataTree.from_dict({"part": table(values)}), store
        return table(values), store / "part"

    xneuro.to_zarr(*arguments(wanted * 0, True))
    write_but_do_not_publish(*arguments(wanted, whole_first), overwrite=True)
    write_but_do_not_publish(*arguments(other, not whole_first), overwrite=True)
    xneuro.to_zarr(*arguments(wanted, whole_first), overwrite=True)
    assert_identical(xneuro.open_dataset(store, group="part"), table(wanted))


def test_an_emptied_shard_is_written_again_although_another_array_cannot_be_packed(store):
    dataset = signal(0.5).load().assign(values=("row", da.arange(800, chunks=100)))
    dataset["signal"][0] = 0.123
    write_but_do_not_publish(dataset, store)
    # This is the state of a write that stopped before it came to the signal.
    folder = Target.at(store, None)
    folder.remove(folder.listing("signal"))
    mark = store / ".xneuro-unfinished"
    assert '["signal"]' in mark.read_text()
    mark.write_text(mark.read_text().replace('["signal"]', "[]"))
    (store / "values/c/3").write_bytes(b"")

    xneuro.to_zarr(dataset, store)
    assert_identical(xneuro.open_dataset(store), dataset)


@pytest.mark.parametrize("as_array", [np.asarray, lambda values: da.from_array(values, 3000)])
def test_one_other_value_anywhere_in_a_computed_array_is_other_data(
    tmp_path, monkeypatch, as_array
):
    monkeypatch.setattr(finished, "_WHOLE_BYTES", 8000)
    monkeypatch.setattr(finished, "_WINDOW_BYTES", 80)
    values = np.arange(9000.0)
    xneuro.to_zarr(table(as_array(values)), tmp_path / "a.zarr")
    with pytest.raises(FileExistsError, match="already done"):
        xneuro.to_zarr(table(as_array(values)), tmp_path / "a.zarr")
    values[2000] = np.nan
    with pytest.raises(FileExistsError, match="other data"):
        xneuro.to_zarr(table(as_array(values)), tmp_path / "a.zarr")


def test_a_converted_recording_is_not_read_whole_to_find_it_done(tmp_path, monkeypatch):
    source = axona_trial(tmp_path, seconds=2)
    xneuro.convert(source, tmp_path / "a.zarr", group="eeg")
    monkeypatch.setattr(finished, "_WHOLE_BYTES", 1000)
    monkeypatch.setattr(finished, "_WINDOW_BYTES", 80)
    monkeypatch.delattr(finished, "_same_chunk")
    for chunks in (None, {}):
        with pytest.raises(FileExistsError, match="already done"):
            xneuro.convert(source, tmp_path / "a.zarr", group="eeg", chunks=chunks)


def test_new_files_reach_the_disk_before_the_old_ones_are_deleted(store, monkeypatch):
    xneuro.to_zarr(table(da.arange(200, chunks=100)), store)
    flushed = []

    def flush(path):
        assert (store / "values/c/0").exists()
        flushed.append(path.removeprefix(f"{store.resolve().as_posix()}/"))

    monkeypatch.setattr(target, "flush_to_disk", flush)
    xneuro.to_zarr(table(da.arange(1, 201, chunks=100)), store, overwrite=True)
    assert {"values", "values/0", "values/1"} <= set(flushed)
    assert flushed[-2].startswith("zarr.json")
    assert not (store / "values/c").exists()
