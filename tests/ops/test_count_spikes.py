from importlib import import_module

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import nothing_computed
from xneuro.core.model.kinds import kind_of
from xneuro.core.time.intervals import with_intervals
from xneuro.synthetic import axona_trial


def spikes_at(times, clusters, recorded=None):
    spikes = xr.Dataset(coords={"time": ("spike", times), "cluster": ("spike", clusters)})
    return spikes if recorded is None else with_intervals(spikes, recorded)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    path = axona_trial(tmp_path_factory.mktemp("trial"), seconds=20)
    return xneuro.load_trial(path, tetrodes=1, waveforms=True)


def test_silent_bins_are_zero_and_unrecorded_bins_are_absent():
    spikes = spikes_at([0.3, 0.05, 0.31, 0.75, 1.0, np.nan], [4, 4, 4, 4, 2, 2], [0, 0.4, 0.9, 1.2])
    counts = xneuro.count_spikes(spikes, 0.1).spike_count
    assert counts.dims == ("time", "cluster")
    np.testing.assert_allclose(counts.time, [0.05, 0.15, 0.25, 0.35, 0.95, 1.05, 1.15])
    assert counts.sel(cluster=4).values.tolist() == [1, 0, 0, 2, 0, 0, 0]
    assert counts.sel(cluster=2).values.tolist() == [0, 0, 0, 0, 0, 1, 0]


def test_partly_recorded_bins_are_left_out_with_a_warning():
    spikes = spikes_at([0.5, 1.2, 2.7, 3.5], [1] * 4, [0, 1.5, 2.5, 4])
    with pytest.warns(xneuro.DataWarning, match="left out 1 of the 3 recorded seconds"):
        counts = xneuro.count_spikes(spikes, 1)
    assert counts.spike_count[:, 0].to_series().to_dict() == {0.5: 1, 3.5: 1}


def test_counts_follow_crop_discard_and_retime(trial):
    part = xneuro.discard(xneuro.crop(trial, 2, 18), (5, 9))
    part = xneuro.retime(part, xneuro.ClockMap([0, 20], [100.3, 120.3]))
    result = xneuro.count_spikes(part, 0.5)
    counts, spikes = result["tetrode_1"].to_dataset(), part["tetrode_1"].to_dataset()
    assert counts.sizes["time"] == 24
    assert xneuro.find_gaps(counts).missing_samples.values.tolist() == [8]
    for cluster in counts.cluster.values:
        times = spikes.time.values[spikes.cluster == cluster]
        expected = [np.sum(np.abs(times - centre) < 0.25) for centre in counts.time.values]
        assert counts.spike_count.sel(cluster=cluster).values.tolist() == expected
    assert "xy" in result["position"]


def test_epochs_of_the_counts_give_a_psth():
    events = np.array([2.0, 5.0, 8.0])
    counts = xneuro.count_spikes(spikes_at(events + 0.105, [1] * 3, [0, 10]), 0.01)
    psth = xneuro.epochs(counts, events, 0.2, 0.2).spike_count.mean("event") / counts.bin_width
    assert psth.sel(lag=0.1, method="nearest").item() == psth.sum() == 100


def test_counts_are_a_signal_for_later_steps(trial, tmp_path):
    spikes = trial["tetrode_1"].to_dataset()
    with nothing_computed():
        counts = xneuro.count_spikes(spikes, 0.01)
    assert counts.spike_count.chunks
    assert (kind_of(spikes), kind_of(counts)) == ("spikes", None)
    assert counts.spike_count.start_time == spikes.start_time
    assert counts.spike_count.sum() == spikes.sizes["spike"]
    assert xneuro.crop(counts, 5, 6).sizes["time"] == 100
    assert xneuro.psd(counts.spike_count).dims == ("frequency", "cluster")
    smooth = xneuro.bandpass(counts, high=2).spike_count
    assert smooth.mean().values == pytest.approx(counts.spike_count.mean().values, rel=0.05)
    xneuro.to_zarr(counts, tmp_path / "counts.zarr")
    stored = xneuro.open_dataset(tmp_path / "counts.zarr")
    xr.testing.assert_identical(stored.compute(), counts.compute())


def test_many_bins_are_made_a_chunk_at_a_time(monkeypatch):
    spikes = spikes_at(np.arange(50)[::-1] * 0.73, np.arange(50) % 3)
    whole = xneuro.count_spikes(spikes, 0.5)
    monkeypatch.setattr(import_module("xneuro.ops.count_spikes"), "CHUNK_BYTES", 120)
    chunked = xneuro.count_spikes(spikes, 0.5)
    assert len(chunked.chunks["time"]) == 8
    assert chunked.spike_count.sum() == 50
    xr.testing.assert_identical(chunked.compute(), whole)


def test_one_cluster_plain_times_and_no_spikes(trial):
    cell = trial["tetrode_1"].to_dataset().sel(cluster=1)
    assert xneuro.count_spikes(cell.time, 1).sel(cluster=1).sum() == cell.sizes["spike"]
    assert xneuro.count_spikes(xr.DataArray([0.5, 2.0]), 1).values.tolist() == [[1], [0], [1]]
    none = xneuro.count_spikes(cell.isel(spike=slice(0)), 1)
    assert none.spike_count.shape == (20, 0)


def test_one_cluster_on_several_channels_gives_a_warning():
    snips = spikes_at([0.1, 0.2], [1, 1], [0, 1]).assign_coords(channel=("spike", [3, 4]))
    with pytest.warns(xneuro.DataWarning, match=r"several channels.*sel\(channel=3\)"):
        xneuro.count_spikes(snips, 1)


def test_bad_input_is_named(trial):
    with pytest.raises(ValueError, match="bin_width must be a positive number"):
        xneuro.count_spikes(trial, 0)
    with pytest.raises(ValueError, match="too many"):
        xneuro.count_spikes(trial, 1e-12)
    with pytest.raises(ValueError, match="needs spikes"):
        xneuro.count_spikes(trial["position"], 1)
    with pytest.raises(TypeError, match="For plain times"):
        xneuro.count_spikes([1.0, 2.0], 1)


@needs_corpus
def test_real_spikes_are_counted_as_by_pynapple():
    import pynapple as nap

    path = CORPUS / "axona/oslo_2013/DVH_2013103103.set"
    spikes = xneuro.discard(xneuro.open_dataset(path, group="tetrode_3"), (100, 200))
    counts = xneuro.count_spikes(spikes, 0.25).spike_count
    support = nap.IntervalSet([0, 200], [100, 394])
    for cluster in counts.cluster.values:
        expected = nap.Ts(spikes.time.values[spikes.cluster == cluster]).count(0.25, support)
        np.testing.assert_allclose(counts.time, expected.t)
        np.testing.assert_array_equal(counts.sel(cluster=cluster), expected.d)
