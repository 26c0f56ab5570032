"""Lazy dates are written and read shard by shard."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from xneuro.core.compat import is_in_memory

pytestmark = pytest.mark.usefixtures("small_shards")


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_lazy_dates_come_back_exactly_and_lazily(tmp_path, unit):
    dates = np.datetime64("2024-01-02T09:30", unit) + np.arange(250) * np.timedelta64(7, unit)
    dates[[0, 130]] = "NaT"
    expected = xr.Dataset({"when": ("row", dates, {"long_name": "date"})})
    store = tmp_path / "a.zarr"
    xneuro.to_zarr(expected.chunk(row=100), store)
    assert len(list((store / "when" / "c").iterdir())) == 3

    found = xneuro.open_dataset(store, chunks=None)
    assert not is_in_memory(found["when"].variable)
    assert found["when"].dtype == dates.dtype
    assert_identical(found, expected)
    assert_identical(xneuro.open_dataset(store, chunks={}).compute(), expected)
    np.testing.assert_array_equal(xr.open_zarr(store)["when"], dates)
    with pytest.raises(FileExistsError, match="already done"):
        xneuro.to_zarr(expected.chunk(row=100), store)


def test_dates_that_are_all_missing(tmp_path):
    expected = xr.Dataset({"when": ("row", da.from_array(np.full(5, "NaT", "M8[us]")))})
    xneuro.to_zarr(expected, tmp_path / "a.zarr")
    assert np.isnat(xneuro.open_dataset(tmp_path / "a.zarr")["when"].values).all()
    assert np.isnat(xr.open_zarr(tmp_path / "a.zarr")["when"].values).all()
