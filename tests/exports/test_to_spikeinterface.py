import pickle

import numpy as np
import pytest
import spikeinterface as si
import xarray as xr

import xneuro
from tests.support.exporting import make_signal
from xneuro.core.time.intervals import recorded_intervals
from xneuro.synthetic import axona, axona_trial

WITH_GAP = np.r_[100:200, 500:600] / 1000


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    axona.write_set(folder / "rat.set")
    counts = np.random.default_rng(0).integers(-9000, 9000, (600, 64))
    axona.bin_packets(counts).tofile(folder / "rat.bin")
    return folder / "rat.bin"


def test_a_path_gives_integers_gains_and_tetrodes_and_survives_json(raw, tmp_path):
    channels = ["1a", "1b", "1c", "1d", "3a", "3b"]
    recording = xneuro.to_spikeinterface(raw, channels=channels)
    recording.dump(tmp_path / "recording.json")
    wanted = xneuro.open_dataset(raw, channels=channels, units="uV").signal
    for copy in (
        recording,
        si.load(tmp_path / "recording.json"),
        pickle.loads(pickle.dumps(recording)),
    ):
        assert copy.get_traces().dtype == np.int16
        assert copy.get_channel_groups().tolist() == [0, 0, 0, 0, 1, 1]
        traces = copy.get_traces(
            start_frame=7, end_frame=90, channel_ids=["3b", "1a"], return_in_uV=True
        )
        np.testing.assert_allclose(traces, wanted[7:90, [5, 0]], 1e-6)


def test_a_filtered_signal_is_in_microvolts_and_survives_pickling(raw):
    filtered = xneuro.bandpass(xneuro.open_dataset(raw, channels=["1a", "1b"]), 600, 6000)
    recording = pickle.loads(pickle.dumps(filtered.neuro.to_spikeinterface()))
    assert recording.is_filtered()
    assert not recording.check_serializability("json")
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), filtered.signal * 1e6, 1e-5)


def test_credentials_reach_workers_but_no_file(raw, tmp_path, s3):
    s3.fs.put([str(raw), str(raw.with_suffix(".set"))], ["lab/si/rat.bin", "lab/si/rat.set"])
    recording = xneuro.to_spikeinterface("s3://lab/si/rat.bin", storage_options=s3.options)
    assert pickle.loads(pickle.dumps(recording)).get_traces().shape == (600, 64)
    for name in ("a.json", "a.pickle"):
        recording.dump(tmp_path / name)
        assert b"dummy-secret" not in (tmp_path / name).read_bytes()


def test_each_stretch_is_a_segment_with_its_true_times():
    data = make_signal(WITH_GAP)
    recording = xneuro.to_spikeinterface(data)
    np.testing.assert_allclose(np.r_[recording.get_times(0), recording.get_times(1)], WITH_GAP)
    np.testing.assert_allclose(recording.get_traces(1, 10, 20), data.signal[110:120], 1e-6)


def test_other_channels_and_unknown_units_are_named():
    with pytest.warns(xneuro.DataWarning, match="leaves them out: c1"):
        assert (
            xneuro.to_spikeinterface(make_signal(WITH_GAP, units=["mV", "%"])).get_num_channels()
            == 1
        )
    with pytest.warns(xneuro.DataWarning, match="scale="):
        assert not xneuro.to_spikeinterface(
            make_signal(WITH_GAP, units=[""])
        ).has_scaleable_traces()


def test_a_sorting_comes_back_through_the_clock():
    recording = xneuro.to_spikeinterface(make_signal(WITH_GAP))
    by_segment = si.NumpySorting.from_unit_dict(
        [{0: np.array([50]), 7: np.array([10])}, {0: np.array([20]), 7: np.array([], int)}], 1000.0
    )
    joined = si.NumpySorting.from_unit_dict({0: np.array([50, 120]), 7: np.array([10])}, 1000.0)
    for sorting, source in (
        (by_segment, recording),
        (joined, si.concatenate_recordings([recording])),
    ):
        spikes = xneuro.from_spikeinterface(sorting, source)
        assert spikes.time.values.tolist() == [0.11, 0.15, 0.52]
        assert spikes.sel(cluster=1).unit_id.values.tolist() == [0, 0]
        assert recorded_intervals(spikes).tolist() == [[0.1, 0.2], [0.5, 0.6]]
        assert spikes.start_time == "2024-01-02T09:30:00"

    again = xneuro.to_spikeinterface(spikes, recording=recording)
    assert again.get_unit_spike_train(1, segment_index=1).tolist() == [20]
    assert again.get_unit_spike_train(1, segment_index=1, return_times=True) == pytest.approx(
        [0.52]
    )


def test_filled_samples_are_marked_and_do_not_count_as_recorded():
    recording = xneuro.to_spikeinterface(xneuro.fill_gaps(make_signal(WITH_GAP), "zero"))
    np.testing.assert_allclose(recording.get_annotation("filled_intervals"), [[0.2, 0.5]])
    sorting = si.NumpySorting.from_unit_dict({1: np.array([420])}, 1000.0)
    spikes = xneuro.from_spikeinterface(sorting, recording)
    assert spikes.time.values.tolist() == [0.52]
    assert recorded_intervals(spikes).tolist() == [[0.1, 0.2], [0.5, 0.6]]


def test_a_sorting_of_other_samples_is_refused():
    recording = xneuro.to_spikeinterface(make_signal(np.arange(200) / 1000))
    part = recording.frame_slice(100, 200)
    sorting = si.NumpySorting.from_unit_dict({1: np.array([20])}, 1000.0)
    with pytest.raises(ValueError, match="does not have the samples"):
        xneuro.from_spikeinterface(sorting, part)
    sorting.register_recording(part)
    with pytest.raises(ValueError, match="another rate or length"):
        xneuro.from_spikeinterface(sorting, recording)
    with pytest.raises(ValueError, match="outside the samples"):
        xneuro.from_spikeinterface(
            si.NumpySorting.from_unit_dict({1: np.array([200])}, 1e3), recording
        )


def test_spikes_are_a_sorting_without_cluster_zero(tmp_path):
    tree = xneuro.open_datatree(axona_trial(tmp_path, seconds=10))
    spikes = tree["tetrode_1"].to_dataset()
    sorting = pickle.loads(pickle.dumps(xneuro.to_spikeinterface(tree, group="tetrode_1")))
    assert sorting.unit_ids.tolist() == sorted(set(spikes.cluster.values) - {0})
    unit = sorting.unit_ids[0]
    wanted = spikes.time.values[spikes.cluster.values == unit]
    np.testing.assert_allclose(sorting.get_unit_spike_train(unit) / 48000, wanted, 0, 0.51 / 48000)
    assert 0 in xneuro.to_spikeinterface(spikes, unsorted=True).unit_ids


def test_spikes_outside_the_recording_are_counted():
    coords = {"time": ("spike", [0.15, 0.3]), "cluster": ("spike", [1, 1])}
    recording = xneuro.to_spikeinterface(make_signal(WITH_GAP))
    with pytest.warns(xneuro.DataWarning, match="1 spikes lie where the recording has no samples"):
        sorting = xneuro.to_spikeinterface(xr.Dataset(coords=coords), recording=recording)
    assert sorting.count_total_num_spikes() == 1


def test_the_recording_of_spikes_may_be_the_signal_itself():
    spikes = xr.Dataset(coords={"time": ("spike", [0.15, 0.52]), "cluster": ("spike", [1, 1])})
    sorting = xneuro.to_spikeinterface(spikes, recording=make_signal(WITH_GAP))
    assert sorting.get_unit_spike_train(1, segment_index=1).tolist() == [20]
