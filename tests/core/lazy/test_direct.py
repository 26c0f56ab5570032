"""Reading a freshly opened dask array without dask gives what dask gives."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from hypothesis.strategies import data

from tests.support.watching import nothing_computed
from xneuro.core.compat import xarray_can_mix
from xneuro.core.lazy.array import LazyArray
from xneuro.core.lazy.direct import DirectArray, with_direct_reads
from xneuro.core.model.readers import MemoryReader

VALUES = np.arange(23 * 3 * 4.0).reshape(23, 3, 4)


def opened():
    source = LazyArray(MemoryReader(VALUES), VALUES.dtype)
    meta = np.empty((0, 0, 0))
    array = da.from_array(source, (5, -1, -1), meta=meta, asarray=False, name=False)
    return with_direct_reads(array, source)


@given(data())
def test_slices_of_slices_equal_numpy(data):
    array, expected = opened(), VALUES
    for _ in range(2):
        key = data.draw(basic_indices(expected.shape, allow_newaxis=True))
        array, expected = array[key], np.asarray(expected[key])
    np.testing.assert_array_equal(np.asarray(array), expected, strict=True)


def test_values_start_no_task(monkeypatch):
    monkeypatch.setattr(da.Array, "compute", None)
    np.testing.assert_array_equal(np.asarray(opened()[3:20][::-2, 1]), VALUES[3:20][::-2, 1])


def test_compute_joins_the_chunks():
    np.testing.assert_array_equal(opened()[2:, 1].compute(), VALUES[2:, 1])
    np.testing.assert_array_equal(dask.compute(opened())[0], VALUES)


def test_a_chosen_scheduler_and_callbacks_are_used():
    with nothing_computed(), pytest.raises(AssertionError, match="asked to compute"):
        np.asarray(opened())
    finished = []
    with Callback(finish=lambda *_: finished.append(True)):
        np.asarray(opened())
    assert finished == [True]


def test_assignment_is_seen():
    array = opened()
    array[4] = -1
    assert np.asarray(array)[4].max() == np.asarray(array[4]).max() == -1


def test_it_mixes_with_other_dask_arrays():
    array, ones = opened(), da.ones(VALUES.shape)
    np.testing.assert_array_equal(ones + array, VALUES + 1)
    np.testing.assert_array_equal(np.where(ones < array, ones, array), np.minimum(VALUES, 1))
    np.testing.assert_array_equal(np.concatenate([ones, array])[23:], VALUES)
    np.testing.assert_array_equal(array[[4, 1]], VALUES[[4, 1]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array[2:])), VALUES[2:])
    np.testing.assert_array_equal(array.persist()[2:], VALUES[2:])


def test_xarray_mixes_it_with_other_dask_arrays():
    signal = xr.DataArray(opened(), dims=["time", "channel", "sample"])
    assert isinstance(signal.data, DirectArray), "xarray no longer accepts the subclass"
    both = xr.Dataset({"signal": signal, "twice": signal * 2})
    np.testing.assert_array_equal(both.compute().twice, 2 * VALUES)
    np.testing.assert_array_equal(signal.where(both.twice >= 0), VALUES)


def test_the_check_tells_whether_xarray_refuses_a_subclass():
    class Foreign(da.Array):
        pass

    ordinary = da.ones(2)
    foreign = Foreign(ordinary.dask, ordinary.name, ((2,),), float)
    both = xr.Dataset({"ordinary": ("x", ordinary), "foreign": ("x", foreign)})
    # xarray 2026.9 refuses this subclass, and 2026.12 accepts it.
    if xarray_can_mix(ordinary, foreign):
        np.testing.assert_array_equal(both.compute().foreign, [1, 1])
    else:
        with pytest.raises(TypeError):
            both.compute()
