"""Everyday xarray on a long recording gives what it gives on the same dataset in memory."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro.core.time import index
from xneuro.core.time.index import TimeIndex
from xneuro.synthetic import axona_trial

# The threshold is lowered, so that 4 s at 4800 Hz count as long and half a second as short.
LONG = 2**13

OPENERS = {
    "no dask": lambda path, group: xr.open_dataset(path, engine="axona", group=group),
    "xarray": lambda path, group: xr.open_dataset(path, engine="axona", group=group, chunks={}),
    "xneuro": lambda path, group: xneuro.open_dataset(path, group=group),
}


def window(x):
    return x.sel(time=slice(1, 1.5))


def position():
    return xr.DataArray(np.arange(200.0), {"time": np.arange(200) / 50}, name="position")


def stages():
    return xr.DataArray([0, 1, 2], {"time": [0, 1, 3]})


def mapped(x):
    x = x.chunk(time=5000)
    return x.map_blocks(lambda block: block * block.time.astype("f4"), template=x)


SIGNAL_IDIOMS = {
    "last time": lambda x: xr.DataArray(x.time[-1].item()),
    "mask": lambda x: x[x.time < 3],
    "where": lambda x: x.where(x.time > 3),
    "where drop": lambda x: x.where(x.time > 3, drop=True),
    "groupby": lambda x: x.groupby((x.time // 2).rename("epoch")).max(),
    "groupby_bins": lambda x: x.groupby_bins("time", [0, 1, 3]).max(),
    "idxmax": lambda x: x.idxmax("time"),
    "differentiate": lambda x: x.differentiate("time"),
    "coarsen": lambda x: x.coarsen(time=48).max(),
    "long minus window": lambda x: x - window(x),
    "window minus long": lambda x: window(x) - x,
    "either side of the threshold": lambda x: x[: LONG + 50] - x[100:LONG],
    "overlapping slices": lambda x: x[10:] - x[:-10],
    "outer join": lambda x: xr.align(window(x), x[6000:], join="outer")[0],
    "three-way join": lambda x: xr.align(x[:-9], window(x), x[5000:])[0],
    "reindex": lambda x: x.reindex(time=[0.5, 0.50001, 9]),
    "reindex_like": lambda x: x.reindex_like(position(), method="nearest"),
    "stages to samples": lambda x: stages().reindex_like(x, method="ffill"),
    "merge": lambda x: xr.merge([x, position()], join="outer", compat="override").position,
    "interp": lambda x: x.astype("f8").interp(time=[0.50001, 3.3]),
    "interp_like": lambda x: position().interp_like(x),
    "concat": lambda x: xr.concat([x[:100], x[100:]], "time") - x,
    "shift time": lambda x: window(x.assign_coords(time=x.time - 1)),
    "rename": lambda x: x.rename(time="t").sel(t=slice(1, 2)),
    "reverse": lambda x: x[::-1],
    "epochs": lambda x: x.sel(time=xr.DataArray([[1, 1.1], [3, 2.2]]), method="nearest"),
    "map_blocks": mapped,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)) - window(x),
}

SPIKE_IDIOMS = {
    "first time": lambda spikes: xr.DataArray(spikes.time[0].item()),
    "where drop": lambda spikes: spikes.waveform.where(spikes.time < 2, drop=True),
    "mask": lambda spikes: spikes.waveform[spikes.time < 2],
    "groupby": lambda spikes: spikes.waveform.groupby((spikes.time // 2).rename("bin")).max(),
}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "EAGER_SAMPLES", LONG)
        yield axona_trial(tmp_path_factory.mktemp("idioms"), seconds=4)


@pytest.fixture(scope="module", params=OPENERS)
def open_group(request, trial):
    return lambda group: OPENERS[request.param](trial, group)


@pytest.fixture(scope="module")
def lfp(open_group):
    signal = open_group("egf").signal.isel(channel=0, drop=True)
    assert isinstance(signal.xindexes["time"], TimeIndex)
    return signal


def in_memory(array):
    """The same values and labels, with nothing of xneuro's left."""
    coords = {name: (item.dims, np.array(item)) for name, item in array.coords.items()}
    return xr.DataArray(np.array(array), coords, array.dims, array.name)


@pytest.mark.parametrize("name", SIGNAL_IDIOMS)
def test_signal(lfp, name):
    found = SIGNAL_IDIOMS[name](lfp.copy())
    wanted = SIGNAL_IDIOMS[name](in_memory(lfp.copy()))
    assert wanted.size
    xr.testing.assert_allclose(found.compute(), wanted.compute(), rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", SPIKE_IDIOMS)
def test_spikes(open_group, name):
    found = SPIKE_IDIOMS[name](open_group("tetrode_1"))
    wanted = SPIKE_IDIOMS[name](in_memory(open_group("tetrode_1").waveform).to_dataset())
    assert wanted.size
    xr.testing.assert_equal(found.compute(), wanted)


def test_time_cannot_be_changed_behind_its_index(open_group):
    dataset = open_group("egf").load()
    with pytest.raises(ValueError, match="assign_coords"):
        dataset.time.values = dataset.time.values + 5
    with pytest.raises(ValueError, match="read-only"):
        dataset.time.values[0] = 5
    with pytest.raises(TypeError, match="cannot be modified"):
        dataset.time[0] = 5


def test_a_template_store_has_its_times(lfp, tmp_path):
    dataset = lfp.chunk(time=4800).to_dataset()
    dataset.to_zarr(tmp_path, compute=False, consolidated=False)
    dataset.isel(time=slice(4800)).to_zarr(
        tmp_path, region={"time": slice(4800)}, consolidated=False
    )
    stored = xr.open_zarr(tmp_path, consolidated=False)
    np.testing.assert_array_equal(stored.time, lfp.time)
    np.testing.assert_array_equal(stored.signal[:4800], lfp[:4800])
