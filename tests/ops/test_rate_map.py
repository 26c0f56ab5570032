import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from xneuro.core.model import roles
from xneuro.synthetic import axona_trial


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=60)


@pytest.fixture(scope="module")
def trial(path):
    return xneuro.load_trial(path, tetrodes=1, chunks=None)


def check_against_histograms(trial, name, result, min_speed=0):
    """Compare a map that has the default bins and smoothing with numpy's and scipy's."""
    track, spikes = trial["position"].to_dataset().compute(), trial[name].to_dataset()
    yx, is_moving = track.xy.values[:, ::-1], track.speed.values >= min_speed
    edges = [np.r_[axis - 1.25, axis[-1] + 1.25] for axis in (result.y.values, result.x.values)]
    dwell = np.histogramdd(yx[is_moving], edges)[0] / 50
    assert dwell.sum() == pytest.approx(is_moving.sum() / 50)
    np.testing.assert_allclose(result.dwell, dwell)
    for cluster in np.unique(spikes.cluster):
        rows = spikes.position_index.values[spikes.cluster == cluster]
        rows = rows[(rows >= 0) & (rows < len(yx))]
        counts = np.histogramdd(yx[rows[is_moving[rows]]], edges)[0]
        np.testing.assert_array_equal(result.spike_count.sel(cluster=cluster), counts)
        smooth = [gaussian_filter(values, 2, mode="constant") for values in (counts, dwell)]
        rate = smooth[0] / np.where(dwell > 0, smooth[1], np.nan)
        np.testing.assert_allclose(result.rate.sel(cluster=cluster), rate)


@pytest.mark.parametrize("min_speed", [0, 15])
def test_counts_and_dwell_are_smoothed_apart_and_divided(trial, min_speed):
    result = xneuro.rate_map(trial, "tetrode_1", min_speed=min_speed)
    assert result.rate.dims == ("cluster", "y", "x")
    assert (result.rate.units, result.dwell.units, result.x.units) == ("Hz", "s", "cm")
    check_against_histograms(trial, "tetrode_1", result, min_speed)


def test_a_small_map_by_hand():
    xy = [[1, 1], [1, 1], [3, 1], [np.nan, np.nan], [3, 3], [9, 9]]
    track = xr.Dataset({"xy": (("time", "space"), xy)}, {"time": np.arange(6) / 2})
    times = [0.1, 0.6, 0.9, 1.1, 1.2, 1.5, 2.5]
    result = xneuro.rate_map(track, times, bin_size=2, smoothing=0, extent=(0, 6, 0, 4))
    assert (result.x.values.tolist(), result.y.values.tolist()) == ([1, 3, 5], [1, 3])
    assert result.dwell.values.tolist() == [[1, 0.5, 0], [0, 0.5, 0]]
    np.testing.assert_array_equal(result.rate[0], [[2, 6, np.nan], [np.nan, 0, np.nan]])


def test_head_direction_is_smoothed_on_the_circle(trial):
    result = xneuro.rate_map(trial, over="direction")
    assert roles.role_of(result.direction) == roles.angle(360)
    direction, spikes = trial["position"].direction.values, trial["tetrode_1"].dataset
    rows = spikes.position_index.values[spikes.cluster == 1]
    counts, frames = (np.histogram(a, 60, (0, 360))[0] * 1.0 for a in (direction[rows], direction))
    smooth = [gaussian_filter1d(values, 2, mode="wrap") for values in (counts, frames / 50)]
    expected = np.where(frames > 0, smooth[0] / smooth[1], np.nan)
    np.testing.assert_allclose(result.rate.sel(cluster=1), expected)


def test_tuning_to_the_phase_of_a_rhythm():
    time = np.arange(20_000) / 1000
    theta = xneuro.hilbert(xr.DataArray(np.cos(2 * np.pi * 7.3 * time), {"time": time}), 5, 10)
    tuning = xneuro.rate_map(theta.phase, (np.arange(10, 130) + 0.25) / 7.3).rate[0]
    assert np.angle(np.sum(tuning.values * np.exp(1j * tuning.phase.values))) == pytest.approx(
        np.pi / 2, abs=0.02
    )


def test_it_does_not_matter_which_side_was_cut(trial):
    options = {"extent": (0, 100, 0, 100), "smoothing": 0}
    cut = xneuro.discard(trial, (10.01, 40.01))
    expected = xneuro.rate_map(cut, **options)
    assert expected.dwell.sum() == pytest.approx(30, abs=0.021)
    for track, spikes in [(cut, trial), (trial, cut)]:
        result = xneuro.rate_map(track["position"], spikes["tetrode_1"], **options)
        assert abs(result.dwell - expected.dwell).sum() <= 0.021
        assert abs(result.spike_count - expected.spike_count).sum() <= 3


def test_filled_and_resampled_frames_keep_the_time_and_the_spikes(trial):
    cut = xneuro.discard(trial, (10, 40))
    for changed in (xneuro.fill_gaps(cut, "linear"), xneuro.resample(cut, 25)):
        result = xneuro.rate_map(changed)
        assert result.dwell.sum() == pytest.approx(30, abs=0.1)
        assert result.spike_count.sum() == pytest.approx(cut["tetrode_1"].sizes["spike"], abs=3)


def test_an_opened_tree_and_pixels_give_the_same_map(path, trial):
    expected = xneuro.rate_map(trial)
    xr.testing.assert_allclose(xneuro.open_datatree(path).neuro.rate_map("tetrode_1"), expected)
    in_pixels = xneuro.rate_map(xneuro.load_trial(path, tetrodes=1, units="pixels", chunks=None))
    np.testing.assert_allclose(in_pixels.rate, expected.rate)


@pytest.mark.parametrize("over", ["xy", "direction"])
def test_a_map_comes_back_from_zarr(trial, over, tmp_path):
    result = xneuro.rate_map(trial, over=over)
    xneuro.to_zarr(result, tmp_path / "map.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "map.zarr").compute(), result)


def test_an_empty_map_and_another_clock_give_warnings(trial):
    with pytest.warns(xneuro.DataWarning, match="Every rate is NaN"):
        xneuro.rate_map(trial, min_speed=1e4)
    with pytest.warns(xneuro.DataWarning, match="Every rate is 0"):
        xneuro.rate_map(trial, [5000.0, 7000.0])
    other = trial["tetrode_1"].to_dataset().copy(deep=True)
    other.time.attrs["start_time"] = "1999-01-01T00:00:00"
    with pytest.warns(xneuro.DataWarning, match="spikes of the same trial"):
        xneuro.rate_map(trial, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spikes": "tetrode_9"}, "tetrode_9"),
        ({"spikes": "position"}, "needs spikes"),
        ({"over": "place"}, "no variable 'place'"),
        ({"over": "speed"}, "Pass bin_size"),
        ({"over": "swapped", "bin_size": 1}, "holds codes"),
        ({"over": "direction", "bin_size": 7}, "does not divide the circle"),
        ({"bin_size": 1e-4}, "too many"),
        ({"smoothing": -1}, "smoothing must be 0 or more"),
        ({"extent": (0, 100)}, r"extent must be \(x_min"),
    ],
)
def test_bad_arguments_are_named(trial, arguments, message):
    with pytest.raises(ValueError, match=message):
        xneuro.rate_map(trial, **arguments)


@needs_corpus
@pytest.mark.parametrize(
    ("file", "tetrode"), [("ucl_2018c/180306c_famBox.set", 2), ("oslo_2013/DVH_2013103103.set", 3)]
)
def test_maps_of_real_trials_are_numpys(file, tetrode):
    trial = xneuro.load_trial(CORPUS / "axona" / file, tetrodes=tetrode)
    check_against_histograms(trial, f"tetrode_{tetrode}", xneuro.rate_map(trial, min_speed=2), 2)
