"""When the recording ran travels with spikes and events."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneuro
from xneuro import synthetic
from xneuro.core.time import intervals
from xneuro.core.time.intervals import recorded_intervals, stated_intervals

SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 8)), max_size=5)


def from_spans(spans):
    pairs = np.array([(start, start + length) for start, length in spans], float)
    return intervals.merged(pairs.reshape(-1, 2))


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return synthetic.axona_trial(tmp_path_factory.mktemp("trial"), seconds=20)


@given(SPANS, SPANS)
def test_arithmetic_agrees_with_counting_seconds(kept, removed):
    def seconds_of(spans):
        return {second for start, length in spans for second in range(start, start + length)}

    wanted = sorted(seconds_of(kept) - seconds_of(removed))
    remaining = intervals.subtract(from_spans(kept), from_spans(removed))
    assert np.flatnonzero(intervals.contains(remaining, np.arange(40))).tolist() == wanted
    assert intervals.total_seconds(remaining) == len(wanted)
    in_each_second = np.diff(intervals.seconds_before(remaining, np.arange(41)))
    assert np.flatnonzero(in_each_second).tolist() == wanted


def test_they_follow_cuts_selections_retiming_and_a_store(trial, tmp_path):
    spikes = xneuro.open_dataset(trial, group="tetrode_1")
    assert stated_intervals(spikes).tolist() == [[0, 20]]
    cut = xneuro.discard(xneuro.crop(spikes, 2), (5, 8))
    assert stated_intervals(cut.sel(cluster=1).waveform).tolist() == [[2, 5], [8, 20]]
    assert stated_intervals(spikes).tolist() == [[0, 20]]

    moved = xneuro.retime(cut, xneuro.ClockMap([0, 20], [100, 120]))
    xneuro.to_zarr(moved, tmp_path / "moved.zarr")
    stored = xneuro.open_dataset(tmp_path / "moved.zarr")
    assert recorded_intervals(stored).tolist() == [[102, 105], [108, 120]]


@pytest.mark.parametrize(
    "write", [synthetic.axona_trial, synthetic.tdt_block, synthetic.rcs_session]
)
def test_engines_state_them(write, tmp_path):
    tree = xneuro.open_datatree(write(tmp_path, seconds=10))
    groups = [node.to_dataset() for node in tree.subtree]
    listed = [group for group in groups if intervals.has_point_times(group)]
    assert listed
    for group in listed:
        np.testing.assert_allclose(stated_intervals(group), [[0, 10]], atol=0.3)


def test_events_between_files_have_the_signals_gaps(tmp_path):
    folder = synthetic.enobio_experiment(tmp_path, trials=1)
    events = xneuro.open_dataset(folder, engine="enobio", group="events")
    eeg = xneuro.open_dataset(folder, engine="enobio")
    recorded = stated_intervals(events)
    assert len(recorded) == xneuro.find_gaps(eeg).sizes["event"] + 1 > 1
    assert intervals.total_seconds(recorded) == pytest.approx(eeg.sizes["time"] / 500)


def test_a_users_spikes_take_them_from_the_signal_beside_them():
    spikes = xr.Dataset(coords={"time": ("spike", [1.0, 4.0])})
    signal = xr.Dataset({"signal": ("time", np.zeros(10))}, {"time": np.arange(10.0)})
    tree = xneuro.discard(xr.DataTree.from_dict({"spikes": spikes, "eeg": signal}), (2, 3))
    assert stated_intervals(tree["spikes"].dataset).tolist() == [[0, 2], [3, 10]]
    np.testing.assert_allclose(recorded_intervals(spikes), [[0, 4]], atol=1e-5)


def test_spikes_that_were_shifted_by_hand_give_a_warning(trial):
    spikes = xneuro.open_dataset(trial, group="tetrode_1").compute()
    shifted = spikes.assign_coords(time=spikes.time.copy(data=spikes.time.values + 15))
    with pytest.warns(xneuro.DataWarning, match="outside the time in which the recording ran"):
        assert recorded_intervals(shifted)[-1, 1] > 34


def test_spikes_that_were_selected_by_time_give_a_warning():
    spikes = xr.Dataset(coords={"time": ("spike", np.arange(1000) / 10)})
    spikes = intervals.with_intervals(spikes, [(0, 100)])
    assert recorded_intervals(xneuro.crop(spikes, 0, 30)).tolist() == [[0, 30]]
    with pytest.warns(xneuro.DataWarning, match="count all 100 s.*xneuro.crop"):
        recorded_intervals(spikes.sel(time=slice(0, 30)))


def test_pynapple_rates_count_only_the_time_that_remains(trial):
    pytest.importorskip("pynapple")
    tree = xneuro.discard(xneuro.load_trial(trial), [(0, 10), (12, 17)])
    spikes = tree["tetrode_1"].to_dataset()
    for units in (xneuro.to_pynapple(tree)["tetrode_1"], xneuro.to_pynapple(spikes)):
        assert units.time_support.values.tolist() == [[10, 12], [17, 20]]
        assert units.rates.sum() == pytest.approx(spikes.sizes["spike"] / 5)


def test_pynapple_keeps_events_from_outside_the_recording():
    pytest.importorskip("pynapple")
    events = xr.Dataset({"label": ("event", ["a"] * 3)}, {"time": ("event", [-5.0, 1, 10])})
    group = xneuro.to_pynapple(intervals.with_intervals(events, [(0, 10)]))
    assert group[0].t.tolist() == [-5, 1, 10]


def test_pynapple_says_that_it_cannot_mark_filled_samples():
    pytest.importorskip("pynapple")
    signal = xr.DataArray([5.0, 6, 7, 10], {"time": [0.0, 1, 2, 5]})
    assert len(xneuro.to_pynapple(xneuro.fill_gaps(signal))) == 6
    with pytest.warns(xneuro.DataWarning, match="2 samples were made up"):
        xneuro.to_pynapple(xneuro.fill_gaps(signal, "linear"))
