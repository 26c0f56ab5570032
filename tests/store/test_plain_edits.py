"""A store that plain xarray has copied or changed reads as plain xarray reads it."""

import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from xarray.testing import assert_equal, assert_identical

import xneuro
from tests.store.samples import signal
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata is currently not part",
    "ignore:saving variable .* with floating point data as an integer",
)

CHANGES = {
    "none": lambda ds: ds,
    "shifted": lambda ds: ds.assign_coords(time=ds.time + 100),
    "sliced": lambda ds: ds.isel(time=slice(1, 3)),
    "reversed": lambda ds: ds.isel(time=slice(None, None, -1), channel=[1, 0]),
    "doubled": lambda ds: ds.assign(signal=ds.signal * 2),
    "zeros": lambda ds: ds.assign(signal=ds.signal.copy(data=np.zeros(ds.signal.shape))),
    "renamed": lambda ds: ds.rename(signal="lfp").drop_vars("unit"),
    "added": lambda ds: ds.assign(mean=ds.signal.mean("channel")).assign_coords(rat=1),
}


@pytest.fixture(params=["now", "0.1.0"])
def store(request, tmp_path):
    """A store with a group `integers`."""
    store = tmp_path / "a.zarr"
    if request.param == "0.1.0":
        return shutil.copytree(Path(__file__).parent / "version_1.zarr", store)
    dataset = signal(gain=0.5).assign_coords(note=("channel", ["", ""]))
    xneuro.to_zarr(xr.DataTree.from_dict({"integers": dataset}), store)
    return store


def assert_reads_as_plain(store, group=None):
    plain = xr.open_zarr(store, group=group).drop_vars("time_runs", errors="ignore")
    assert_equal(xneuro.open_dataset(store, group=group), plain)


@pytest.mark.parametrize("change", CHANGES)
def test_a_copy(store, tmp_path, change):
    CHANGES[change](xr.open_zarr(store, group="integers").load()).to_zarr(tmp_path / "b.zarr")
    assert_reads_as_plain(tmp_path / "b.zarr")


@pytest.mark.parametrize("mode", ["a", "r+"])
def test_a_change_in_place(store, mode):
    CHANGES["shifted"](xr.open_zarr(store, group="integers")).to_zarr(
        store, group="integers", mode=mode
    )
    assert xneuro.open_dataset(store, group="integers").time[0] > 100
    assert_reads_as_plain(store, "integers")


def test_added_variables_groups_and_rows(store):
    plain = xr.open_zarr(store, group="integers").load()
    later = plain.assign_coords(time=plain.time + 100)
    later.to_zarr(store, group="integers", append_dim="time")
    xr.Dataset({"depth": ("channel", [0, 0])}).to_zarr(store, group="integers", mode="a")
    xr.Dataset({"when": ("n", np.array(["2020"], "M8[ns]"))}).to_zarr(store, group="x/y", mode="a")
    assert_reads_as_plain(store, "integers")
    assert_reads_as_plain(store, "x/y")
    assert {"/integers", "/x/y"} <= set(xneuro.open_datatree(store).groups)


def test_a_gain_that_zarr_changed(store):
    zarr.open_array(store / "integers/signal").attrs["scale_factor"] = 3.0
    zarr.consolidate_metadata(store)
    assert_reads_as_plain(store, "integers")


@pytest.mark.parametrize("consolidated", [True, False])
def test_xarrays_own_guess_and_our_options(tmp_path, consolidated):
    xneuro.to_zarr(signal(gain=0.5), tmp_path / "a.zarr")
    shifted = CHANGES["shifted"](xr.open_zarr(tmp_path / "a.zarr"))
    shifted.to_zarr(tmp_path / "b.zarr", consolidated=consolidated)
    assert_array_equal(xr.open_dataset(tmp_path / "b.zarr").time, shifted.time)
    chosen = xneuro.open_dataset(tmp_path / "b.zarr", channels="b", units="mV")
    np.testing.assert_allclose(chosen.signal, shifted.signal[:, 1:] / 1000)
    xneuro.to_zarr(chosen, tmp_path / "b.zarr", overwrite=True)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "b.zarr").signal, signal(5e-4).signal[:, 1:])


def test_a_copy_of_raw_integers_still_gives_physical_values(tmp_path):
    dataset = signal(gain=[1.5, 2.5])
    xneuro.to_zarr(dataset, tmp_path / "a.zarr", raw=True)
    xr.open_zarr(tmp_path / "a.zarr").isel(channel=[1]).to_zarr(tmp_path / "b.zarr")
    assert_identical(xneuro.open_dataset(tmp_path / "b.zarr"), dataset.isel(channel=[1]))


def test_a_long_time_that_was_edited_in_the_middle(tmp_path):
    clock = Clock.regular(1000.0, 2**20 + 5)
    dataset = xr.Dataset({"signal": ("time", da.ones(clock.size, "i1"))}, time_coordinates(clock))
    xneuro.to_zarr(dataset, tmp_path / "a.zarr")
    zarr.open_array(tmp_path / "a.zarr/time")[500_000:500_100] += 1e-4
    assert_reads_as_plain(tmp_path / "a.zarr")
