"""Selecting spikes by cluster and events by label."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.synthetic import axona_trial


@pytest.fixture
def events():
    labels = ["rise", "fall", "note", "rise", "fall"]
    return build_dataset(kinds.events([1, 1.5, 2, 3, 3.25], labels, value=[1, 0, 7, 1, 0]))


def test_several_clusters_keep_their_order_in_time(tmp_path):
    spikes = xneuro.open_dataset(axona_trial(tmp_path, seconds=20), group="tetrode_1")
    wanted = spikes.isel(spike=np.isin(spikes.cluster, [1, 2]))
    assert len(np.unique(wanted.cluster)) == 2
    with pytest.raises(KeyError, match="No spike has the cluster 99"):
        spikes.sel(cluster=[1, 99])
    xr.testing.assert_identical(spikes.sel(cluster=[2, 1]), wanted)
    xr.testing.assert_identical(spikes.waveform.sel(cluster=np.array([1, 2])), wanted.waveform)
    assert xneuro.crop(spikes, 5).sel(cluster=[1, 2]).sizes["spike"] == (wanted.time >= 5).sum()


def test_events_by_label(events, tmp_path):
    xneuro.to_zarr(events, tmp_path / "events.zarr")
    stored = xneuro.open_dataset(tmp_path / "events.zarr")
    joined = xr.concat([events.isel(event=[0, 1]), events.isel(event=[2, 3, 4])], "event")
    for given in (events, stored, joined, pickle.loads(pickle.dumps(events))):
        assert given.sel(label="rise").time.values.tolist() == [1, 3]
        assert given.sel(label="note").time == 2


def test_events_still_behave_as_a_table(events):
    lengths = events.sel(label="fall").time - events.sel(label="rise").time
    assert lengths.values.tolist() == [0.5, 0.25]
    assert (events.time[1:] - events.time[:-1]).values.tolist() == [0.5, 0.5, 1, 0.25]
    assert events.where(events.label == "note", drop=True).value.values.tolist() == [7]
    assert events.value.groupby("label").sum().sel(label="rise") == 2
    assert events.to_dataframe()["label"].tolist() == events.label.values.tolist()
    assert events.sortby("value").label.values.tolist()[-1] == "note"


def test_spikes_still_align_with_those_that_have_a_default_index(tmp_path):
    spikes = xneuro.open_dataset(axona_trial(tmp_path, seconds=5), group="tetrode_1").compute()
    plain = spikes.drop_indexes("cluster").set_xindex("cluster")
    assert not (spikes.time - plain.time).any()
    assert xr.concat([spikes, plain], "spike").sizes["spike"] == 2 * spikes.sizes["spike"]
    xr.testing.assert_equal(spikes, plain)
