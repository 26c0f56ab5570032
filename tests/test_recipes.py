"""The recipes of docs/how-do-i.md give the right numbers."""

import contextlib

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from tests.ops.signals import noise
from tests.test_documents import ROOT, examples


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The names that the page's examples make."""
    names = {}
    with contextlib.chdir(tmp_path_factory.mktemp("recipes")):
        exec("\n".join(examples(ROOT / "docs" / "how-do-i.md")), names)
        yield names


def test_a_new_reference_leaves_the_trigger_alone(page):
    data = noise([50], channels=3).signal
    data = data.assign_coords(role=("channel", ["measurement", "code", "measurement"]))
    result = page["rereference"](data, data.channel[data.role == "measurement"])
    np.testing.assert_allclose(result[:, 0], (data.values[:, 0] - data.values[:, 2]) / 2)
    xr.testing.assert_identical(result[:, 1], data[:, 1])


def test_the_baseline_is_the_mean_up_to_the_event(page):
    windows = page["windows"].values
    expected = windows - windows[:, :51].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(page["corrected"], expected, atol=1e-9)


def test_band_power_is_the_variance_of_the_band(page):
    sections = signal.butter(8, [6, 10], "bandpass", fs=250, output="sos")
    variance = signal.sosfiltfilt(sections, page["lfp"].values, axis=0).var(axis=0)
    np.testing.assert_allclose(page["theta_power"], variance, rtol=0.1)
    np.testing.assert_allclose(page["theta_over_time"].mean("time"), variance, rtol=0.1)


def test_each_stage_has_the_spectrum_of_its_own_epochs(page):
    epochs = page["eeg"].values[:, 0].reshape(-1, 3000)
    in_n2 = epochs[page["night"]["hypnogram"].stage.values == 2]
    expected = signal.welch(in_n2, 100, nperseg=400)[1].mean(axis=0)
    np.testing.assert_allclose(page["by_stage"].sel(stage="N2")[4:, 0], expected[4:], rtol=0.2)


def test_values_at_events_are_the_nearest_samples(page):
    np.testing.assert_array_equal(page["values"][0], page["lfp"].sel(time=5, method="nearest"))
    phases = page["phases"].compute().dropna("event")
    nearest = page["theta"].phase.compute().sel(time=phases.time.values + 1e-8, method="nearest")
    np.testing.assert_array_equal(phases, nearest)


def test_delta_f_over_f_is_relative_to_the_least_squares_fit(page):
    isosbestic = 80 * page["bleaching"].values
    sensor = 200 * page["bleaching"].values * page["transients"]
    fitted = np.polyval(np.polyfit(isosbestic, sensor, 1), isosbestic)
    np.testing.assert_allclose(page["dff"], sensor / fitted - 1, atol=1e-9)
    assert float(page["dff"].max()) == pytest.approx(0.05, abs=0.002)


def test_an_own_function_crosses_chunks_and_no_gap(page):
    data = noise([200, 100], gap=3).signal
    result = page["map_with_overlap"](data.chunk(time=70), page["moving_rms"], margin=12)
    stretches = data[:200], data[200:]
    means = [(part**2).rolling(time=25, center=True).mean() for part in stretches]
    np.testing.assert_array_equal(result.time, data.time)
    np.testing.assert_allclose(result, np.sqrt(np.concatenate(means)))
