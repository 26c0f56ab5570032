"""What plain xarray sees in a store, and that we get back what we wrote."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from xarray.testing import assert_identical

import xneuro
from tests.store.samples import VERSION_1, signal
from tests.support.watching import data_warnings
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, time_coordinates
from xneuro.store import layout
from xneuro.store.job import make_job
from xneuro.store.plan import WritePlan


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a.zarr"


def round_trip(obj, store, **options):
    """Check that `obj` comes back whole, and return what plain xarray sees."""
    xneuro.to_zarr(obj, store, **options)
    back = xneuro.open_dataset(store)
    assert_identical(back, obj)
    for name, variable in obj.variables.items():
        assert back[name].dtype == variable.dtype or variable.dtype.kind in "UOT"
    return xr.open_zarr(store)


def stored_type(store):
    return zarr.open_array(store / "signal").dtype


@pytest.mark.parametrize("chunks", [None, {}, {"time": 7}])
def test_one_gain_keeps_the_integers(store, chunks):
    dataset = signal(gain=0.195, offset=3.1, chunks=chunks)
    plain = round_trip(dataset, store)
    assert stored_type(store) == np.int16
    assert_allclose(plain.signal, dataset.signal, rtol=1e-6)
    assert_array_equal(plain.time, dataset.time)
    assert plain.attrs["xneuro_store_version"] == 1


def test_several_gains_give_floats_until_one_channel_is_left(store, tmp_path):
    dataset = signal(gain=[1.5, 2.5])
    assert_array_equal(round_trip(dataset, store).signal, dataset.signal)
    round_trip(dataset.sel(channel=["b"]).isel(time=slice(None, None, -3)), tmp_path / "b.zarr")
    assert (stored_type(store), stored_type(tmp_path / "b.zarr")) == (np.float32, np.int16)


def test_raw_keeps_integers_with_gains(store):
    dataset = signal(gain=[1.5, 2.5], offset=[0, 7]).sel(channel=["b", "a"])
    plain = round_trip(dataset, store, raw=True)
    assert (plain.signal.dtype, plain.gain.values.tolist()) == (np.int16, [2.5, 1.5])
    assert_array_equal(plain.signal * plain.gain + plain.offset, dataset.signal)
    assert_array_equal(xneuro.open_dataset(store, mask_and_scale=False).signal, plain.signal)


@pytest.mark.parametrize("row", [0, -1])
@pytest.mark.parametrize("value", [0.1, np.nan, 1e9])
def test_a_changed_value_is_never_rounded_to_an_integer(store, small_shards, row, value):
    dataset = signal(gain=0.5).load()
    dataset.signal.values[row, 0] = value
    with pytest.warns(xneuro.DataWarning, match="stored as floats"):
        plain = round_trip(dataset, store, raw=True)
    assert_array_equal(plain.signal, dataset.signal)


def test_stored_numbers_are_written_as_they_are(store):
    assert round_trip(signal(gain=0.5, mask_and_scale=False), store).signal.dtype == np.int16


def test_the_common_options_apply_to_a_store(store):
    xneuro.to_zarr(signal(gain=[0.5, 2]), store)
    chosen = xneuro.open_dataset(store, channels="b", units="mV", dtype="f8", drop_variables="time")
    assert_allclose(chosen.signal, signal(gain=[0.5, 2]).signal[:, 1:] / 1000, 1e-6)
    assert (chosen.signal.units, "time" in chosen.coords) == ("mV", False)


@pytest.mark.parametrize("write_time", [False, True])
def test_a_long_time_is_stored_as_runs(store, monkeypatch, write_time):
    monkeypatch.setattr(layout, "LONGEST_TIME", 2**20)
    clock = Clock.regular(30000.0, [2**20, 5], origin=0.25, first=[0, 2**21])
    dataset = xr.Dataset({"signal": ("time", da.ones(clock.size, "i1"))}, time_coordinates(clock))
    with data_warnings() as messages:
        plain = round_trip(dataset, store, write_time=write_time)
    assert ["counts samples" in message for message in messages] == [True] * (not write_time)
    assert ("time" in plain.coords) == write_time
    assert plain.time_runs.values.tolist() == [[0.25, 3e4, 0, 1, 2**20], [0.25, 3e4, 2**21, 1, 5]]
    assert isinstance(xneuro.open_dataset(store).xindexes["time"], TimeIndex)


def test_plain_xarray_has_time_past_the_old_limit():
    clock = Clock.regular(24000.0, 2**28)
    dataset = xr.Dataset({"signal": ("time", da.ones(clock.size, "i1"))}, time_coordinates(clock))
    plan = WritePlan(make_job({"": dataset}, "", None, raw=False, write_time=False), {})
    assert not plan.without_time
    assert_array_equal(plan.bulk["time"].values[-2:], np.arange(2**28 - 2, 2**28) / 24000)


def test_anybodys_dataset(store, small_shards):
    rng = np.random.default_rng(0)
    dataset = xr.Dataset(
        {
            "wide": (("channel", "time"), da.from_array(rng.random((2, 900)), (1, (100, 800)))),
            "flags": ("time", da.from_array(rng.random(900) > 0.5, 64)),
            "zeros": ("time", da.zeros(900, "i2"), {"_FillValue": 5, "scale_factor": 2.0}),
            "complex": ("channel", [1j, 2]),
            "lazy_number": ((), da.ones(3).sum()),
            "word": ((), "µ"),
            "no_words": ("none", np.array([], str)),
            "nothing": (("none", "time"), da.zeros((0, 900))),
            "when": ("channel", pd.to_datetime(["2020-01-01 10:00:00.5", None])),
            "how_long": ("channel", pd.to_timedelta([1, 2], "s")),
            "small_flags": ("channel", [True, False], {"units": "days since 2000-01-01"}),
        },
        {"time": np.sort(rng.random(900)), "channel": ["a", ""], "n": 3, "id": ("channel", [4, 5])},
        {"nested": {"list": [1, 2.5, None]}, "flag": True},
    ).set_xindex("id")
    xneuro.to_zarr(dataset, store)
    assert_identical(xneuro.open_dataset(store), dataset)
    assert_identical(xr.open_dataset(store, engine="xneuro"), dataset)


def test_a_pandas_table_with_missing_text(store):
    table = pd.DataFrame({"note": ["a", None, ""], "none": [None] * 3, "n": [1, 2, 3]})
    xneuro.to_zarr(table.to_xarray(), store)
    assert_identical(xneuro.open_dataset(store), table.to_xarray())


def test_attributes_that_xarray_would_act_on(store):
    dataset = signal(gain=0.5).assign_attrs(coordinates="MNI")
    dataset["signal"].attrs |= {"coordinates": "scalp", "dtype": "bool"}
    dataset["flag"] = ("channel", [True, False], {"dtype": "logical"})
    assert_array_equal(round_trip(dataset, store).signal, dataset.signal)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.stack(both=["time", "channel"]), "reset_index"),
        (lambda ds: ds.signal.groupby_bins("time", 2).mean(), "time_bins"),
        (lambda ds: ds.assign_coords(day=pd.date_range("2020", periods=2, tz="UTC")), "zone"),
        (lambda ds: ds.assign(time_runs=ds.signal), "rename"),
        (lambda ds: ds.rename(signal=1), "rename"),
    ],
)
def test_what_would_not_come_back_is_refused(store, change, message):
    with pytest.raises(ValueError, match=message):
        xneuro.to_zarr(change(signal(gain=0.5)), store)
    assert not store.exists()


@pytest.mark.parametrize("key", ["time_runs/c/0/0", "unit/c/0"])
def test_small_arrays_have_checksums_too(store, key):
    xneuro.to_zarr(signal(gain=0.5), store)
    content = bytearray((store / key).read_bytes())
    content[-6] ^= 1
    (store / key).write_bytes(content)
    with pytest.raises(xneuro.FormatError, match="checksum"):
        xneuro.open_dataset(store)


def test_a_blocks_only_stream_is_its_stores_default_too(store):
    nodes = {"/": xr.Dataset(attrs={"source_format": "tdt"}), "Tick": xr.Dataset({"n": 1})}
    xneuro.to_zarr(xr.DataTree.from_dict(nodes | {"Wav1": signal(gain=0.5)}), store)
    assert_identical(xneuro.open_dataset(store), signal(gain=0.5))


def test_a_nested_tree(store):
    dataset = signal(gain=2.0)
    tree = xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs={"n": 1}),
            "z": dataset,
            "z/mean": dataset.mean("channel"),
            "a": None,
        }
    )
    xneuro.to_zarr(tree, store)
    assert_identical(xneuro.open_datatree(store), tree)
    assert list(xr.open_datatree(store).children) == ["z", "a"]
    assert_identical(xneuro.open_dataset(store, group="z/mean"), tree["z/mean"].to_dataset())


def test_what_plain_xarray_read_can_be_written_again(store, tmp_path):
    xneuro.to_zarr(round_trip(signal(gain=0.5), store), tmp_path / "b.zarr")
    assert_array_equal(xneuro.open_dataset(tmp_path / "b.zarr").signal, signal(gain=0.5).signal)


def test_sharded_with_core_codecs_and_consolidated(store):
    xneuro.to_zarr(signal(gain=0.5).signal, store)
    root = json.loads((store / "zarr.json").read_text())
    (sharding,) = root["consolidated_metadata"]["metadata"]["signal"]["codecs"]
    assert (root["zarr_format"], sharding["name"]) == (3, "sharding_indexed")
    assert [c["name"] for c in sharding["configuration"]["codecs"]] == ["bytes", "blosc", "crc32c"]


@pytest.mark.parametrize("name", ["../up", "zarr.json", ".."])
def test_a_name_never_leads_out_of_the_store(store, name):
    with pytest.raises(ValueError, match="rename"):
        xneuro.to_zarr(xr.Dataset({name: ("x", [1])}), store)


def test_a_name_in_a_store_never_leads_out_of_it(store):
    xneuro.to_zarr(xr.DataTree.from_dict({"part": signal(gain=0.5)}), store)
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"part', '"../part'))
    with pytest.raises(xneuro.FormatError, match="out of the store"):
        xneuro.open_datatree(store)


@pytest.mark.parametrize("damage", ["remove", "cut", "flip"])
def test_a_damaged_store_never_gives_numbers(store, damage):
    xneuro.to_zarr(signal(gain=0.5), store)
    shard = store / "signal/c/0/0"
    content = bytearray(shard.read_bytes())
    content[40] ^= 1
    shard.write_bytes(content[:-9] if damage == "cut" else content)
    if damage == "remove":
        shard.unlink()
    with pytest.raises(xneuro.FormatError, match="signal"):
        xneuro.open_dataset(store).load()


def test_other_stores_and_later_versions(store):
    root = zarr.create_group(store)
    with pytest.raises(xneuro.FormatError, match="engine='zarr'"):
        xneuro.open_dataset(store)
    root.attrs["xneuro_store_version"] = 2
    with pytest.raises(xneuro.FormatError, match="upgrade"):
        xneuro.open_dataset(store)


def test_a_store_of_version_1_still_opens():
    assert_identical(xneuro.open_datatree(Path(__file__).parent / "version_1.zarr"), VERSION_1)
