import numpy as np
import pytest
from matplotlib import pyplot

import xneuro
from tests.ops.signals import noise
from xneuro.synthetic import axona_trial


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    path = axona_trial(tmp_path_factory.mktemp("trial"), seconds=20)
    return xneuro.load_trial(path, tetrodes=1, chunks=None)


def test_a_spectrum_has_a_line_for_each_channel_and_names_its_windows():
    result = xneuro.psd(noise([500, 300]).chunk())
    (axes,) = result.neuro.plot().axes
    assert [line.get_label() for line in axes.lines] == ["c0", "c1"]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), result.power[:, 1])
    assert axes.get_title("left") == "windows of 4 s, 50% of the samples used"
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "power (uV^2/Hz)")
    with pytest.raises(ValueError, match="start and stop do not apply"):
        result.neuro.plot(start=1)


def test_the_spectra_of_epochs_are_averaged():
    power = xneuro.psd(xneuro.epochs(noise([900]), [2, 5], 1, 1), decibels=True).power
    (axes,) = power.neuro.plot(channels="c1").axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), power[..., 1].mean("event"))
    assert axes.get_yscale() == "linear"


def test_sliding_spectra_are_drawn_around_their_centres():
    data = noise([900], channels=1)
    assert xneuro.spectrogram(data, 2, step=0.5).neuro.plot().axes[0].get_xlim() == (0.75, 8.25)
    locked = xneuro.spectrogram(xneuro.epochs(data, [2, 5], 1, 1), 0.5, step=0.1)
    axes = locked.neuro.plot().axes[0]
    assert axes.get_xlabel() == "lag (s)"
    assert axes.get_xlim() == pytest.approx((-0.8, 0.8))


def test_each_cluster_has_its_map(trial):
    maps = xneuro.rate_map(trial)
    assert len(maps.neuro.plot().axes) == maps.sizes["cluster"]
    rate = maps.rate.sel(cluster=1)
    for figure in (maps.neuro.plot(cluster=1), rate.neuro.plot()):
        (axes,) = figure.axes
        np.testing.assert_array_equal(axes.collections[0].get_array().filled(np.nan), rate)
        assert axes.get_title("left") == f"cluster 1: peak {float(rate.max()):.3g} Hz"
        assert axes.yaxis_inverted()


def test_tuning_is_a_curve(trial):
    tuning = xneuro.rate_map(trial, over="direction").rate.sel(cluster=1)
    (axes,) = tuning.neuro.plot().axes
    assert axes.name == "polar"
    np.testing.assert_allclose(axes.lines[0].get_xdata()[:-1], np.radians(tuning.direction))
    (axes,) = xneuro.rate_map(trial, over="speed", bin_size=5).neuro.plot(cluster=1).axes
    assert axes.get_xlabel() == "speed (cm/s)"


def test_counts_and_phases_are_traces(trial):
    counts = xneuro.count_spikes(trial["tetrode_1"].to_dataset(), 0.1)
    assert counts.neuro.plot().axes[-1].get_xlabel() == "time (s)"
    assert xneuro.epochs(counts, [5, 9], 1, 1).neuro.plot().axes[-1].get_xlabel() == "lag (s)"
    labels = xneuro.hilbert(noise([300]), 6, 10).neuro.plot().axes[-1].get_yticklabels()
    assert [label.get_text().split()[0] for label in labels] == ["phase"] * 2 + ["envelope"] * 2
