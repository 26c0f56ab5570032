"""`retime` moves every instant of every container, and doubts a map that does not fit."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import nothing_computed
from xneuro import ClockMap, DataWarning, retime, synthetic
from xneuro.core.model import roles
from xneuro.core.time.intervals import recorded_intervals

SHIFT = ClockMap([0, 1], [100, 101])


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder = synthetic.enobio_experiment(tmp_path_factory.mktemp("experiment"), trials=1)
    eeg, clock_map = xneuro.sync_enobio(folder, folder / "demo.smr")
    return folder, eeg, clock_map


@pytest.mark.parametrize("fitted_from_array", [True, False])
def test_one_file_of_a_folder_in_every_container(experiment, fitted_from_array):
    folder, _, _ = experiment
    whole = xneuro.open_dataset(folder, tag="")
    pulses = xneuro.find_pulses(whole.signal if fitted_from_array else whole, channel="Ch7")
    clock_map = xneuro.fit_clock_map(pulses, xneuro.open_dataset(folder / "demo.smr", group="ch25"))
    tree = xneuro.open_datatree(max(folder.glob("*.easy")))
    last = tree["eeg"].to_dataset()
    windows = xneuro.epochs(last, [0, 5], 0, 1)
    results = [retime(tree, clock_map)["eeg"]]
    for obj in (tree["eeg"], last, last.signal, last.signal.mean("channel", keep_attrs=False)):
        results.append(retime(obj, clock_map))
    results += [retime(windows, clock_map), retime(windows.signal, clock_map)]
    assert_allclose([result.time[0] for result in results], 0.4 + 85 * 1.00005, 0, 0.001)
    assert_array_equal(results[-1].lag, windows.lag)


def test_a_map_applied_twice_warns(experiment, tmp_path):
    _, eeg, clock_map = experiment
    xneuro.to_zarr(eeg, tmp_path / "a.zarr")
    stored = xneuro.open_dataset(tmp_path / "a.zarr")
    windows = xneuro.epochs(eeg, [5], 0, 1)
    for obj in (eeg, eeg.signal, stored.signal, xneuro.bandpass(eeg, 1, 9).signal, windows.signal):
        with pytest.warns(DataWarning, match="already retimed"):
            retime(obj, ClockMap.from_json(clock_map.to_json()))
    back = retime(eeg, clock_map.inverted())
    assert_allclose(retime(back, clock_map).time, eeg.time, 0, 1e-9)


def test_a_second_map_counts_from_the_first_ones_target(experiment):
    _, eeg, _ = experiment
    onward = ClockMap([0, 1], [100, 101], source_start_time="2023-11-14T22:00:00+00:00")
    assert_allclose(retime(eeg.signal, onward).time, eeg.time + 100)


def test_data_far_outside_the_pulses_warns(experiment):
    folder, _, clock_map = experiment
    own = xneuro.open_dataset(folder, tag="")
    with pytest.warns(DataWarning, match="far outside"):
        retime(own.assign_attrs(start_time="2023-11-15T22:13:20+00:00"), clock_map)
    with pytest.warns(DataWarning, match="far outside"):
        retime(xr.Dataset(coords={"time": ("event", [1.0, np.nan, 5000.0])}), clock_map)


def test_aligned_time_moves(tmp_path):
    tree = xneuro.open_datatree(synthetic.rcs_session(tmp_path, seconds=10))
    before = tree["stimulation"].aligned_time
    assert_allclose(retime(tree, SHIFT)["stimulation"].aligned_time, before + 100)
    assert_allclose(retime(before, SHIFT), before + 100)


def test_instants_in_variables_coordinates_channels_and_attributes():
    instant = roles.INSTANT.attrs
    marks = roles.channel_marks([roles.MEASUREMENT, roles.INSTANT])
    before = xr.Dataset(
        {
            "segment_start": ("segment", [1, 2], instant),
            "duration": ("segment", [3.0, 4.0], {"units": "s"}),
            "signal": (("segment", "channel"), [[1.0, 2.0], [3.0, np.nan]]),
        },
        {"onset": ("onset", [5.0], instant), **marks},
        {"lights_off": 7.0, "trial_start": 8, "start_clock": "00:01:00.250"},
    ).chunk()
    with nothing_computed():
        after = retime(before, SHIFT)
    assert_array_equal(after.segment_start, [101, 102])
    assert_array_equal(after.duration, [3, 4])
    assert_array_equal(after.signal, [[1, 102], [3, np.nan]])
    assert after.sel(onset=105).onset == 105
    assert (after.lights_off, after.trial_start, after.start_clock) == (107, 108, "23:59:20.250")


def test_the_intervals_that_spikes_cover_move(tmp_path):
    trial = xneuro.load_trial(synthetic.axona_trial(tmp_path, seconds=10))
    spikes = retime(xneuro.discard(trial, (2, 5)), SHIFT)["tetrode_1"].to_dataset()
    assert_allclose(recorded_intervals(spikes), [[100, 102], [105, 110]])


def test_a_night_keeps_its_stages(tmp_path):
    edf = synthetic.sleep_night(tmp_path, hours=0.1)
    night = xneuro.load_night(edf, edf.with_suffix(".eannot"))
    stage = int(night["hypnogram"].stage[5])
    before = xneuro.select_stages(night, stage)["signals"]
    after = xneuro.select_stages(retime(night, SHIFT), stage)["signals"]
    assert_allclose(after.time, before.time + 100)


def test_found_pulses_move_in_a_dataset_too():
    pulses = xneuro.find_pulses(xr.DataArray([0, 5, 0], {"time": [0, 1, 2]}, "time"), "threshold")
    assert retime(pulses, SHIFT).item() == retime(pulses.to_dataset(), SHIFT).pulse_time == 101
