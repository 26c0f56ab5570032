"""What a plot says about itself, and whether sizes can be read from it."""

import edfio
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text

import xneuro
from xneuro.cli import main
from xneuro.plot import plot
from xneuro.plot.labels import source_name
from xneuro.synthetic import axona_trial

TIME = np.arange(1000) / 100
WAVE = np.sin(2 * np.pi * TIME)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), "rat7", seconds=4)


def signal(columns, units):
    coords = {"time": TIME, "channel": list("abcd")[: len(units)], "unit": ("channel", units)}
    return xr.Dataset({"signal": (("time", "channel"), np.transpose(columns))}, coords)


def all_text(figure):
    return " | ".join(item.get_text().replace("\n", " ") for item in figure.findobj(Text))


def heights(figure, start=0):
    return [np.ptp(line.get_ydata()[start:]) for line in figure.axes[-1].lines]


def test_voltages_share_a_scale_and_other_units_do_not():
    figure = plot(signal([36 * WAVE, 10 * WAVE, 0.018 * WAVE, WAVE], ["uV", "uV", "mV", "%"]))
    np.testing.assert_allclose(heights(figure), np.array([1, 1 / 3.6, 0.5, 1]) * 0.88)


def test_one_huge_channel_does_not_flatten_the_others():
    figure = plot(signal([WAVE, 2 * WAVE, 500 * WAVE], ["uV"] * 3))
    np.testing.assert_allclose(heights(figure), [0.44, 0.88, 0.88])
    assert "-500 to 500 uV (own scale)" in all_text(figure)


def test_a_transient_is_clipped_and_its_size_is_stated():
    figure = plot(signal([np.r_[np.full(30, 900), WAVE[30:]]], ["uV"]))
    assert heights(figure, start=30) == pytest.approx([0.88])
    assert "-1 to 900 uV clipped to 2.3 uV" in all_text(figure)


def test_a_train_of_pulses_is_not_clipped():
    assert "clipped" not in all_text(plot(signal([WAVE + 900 * (TIME % 2 < 0.05)], ["uV"])))


def test_constant_variables_are_listed_instead_of_drawn():
    variables = {f"c{number}": ("time", np.full(1000, 7)) for number in range(13)}
    figure = plot(xr.Dataset({"varies": ("time", WAVE), **variables}, {"time": TIME}))
    assert len(figure.axes[-1].lines) == 1
    assert "13 constant traces. c0, c1," in all_text(figure)
    assert "c12 = 7" in all_text(figure)


def test_amplitude_spectra_are_in_decibels():
    coords = {"time": [0.0, 1], "frequency": [1.0, 2]}
    spectra = xr.DataArray([[1, 10], [100, 0.1]], coords, attrs={"units": "mV"})
    image = plot(spectra).axes[0].collections[0].get_array()
    np.testing.assert_allclose(image[:, ::2].T, [[0, 20], [40, -20]])


def test_the_title_names_the_recording(trial):
    tree = xneuro.open_datatree(trial)
    assert plot(tree, group="eeg").get_suptitle() == "rat7.set"
    assert plot(tree["eeg"].signal).get_suptitle().startswith("rat7.set")
    assert plot(xneuro.load_trial(trial)).get_suptitle() == "rat7.set"
    assert plot(2 * tree["eeg"].signal).get_suptitle().startswith("axona recording of 20")
    assert source_name("https://host/a/night.edf?token=a/b") == "night.edf"


def test_the_other_signals_are_named():
    tree = xr.DataTree.from_dict({name: signal([WAVE], ["V"]) for name in ("Wav1", "LFP1", "EMG1")})
    assert "2 more groups of signals (LFP1, EMG1)" in all_text(plot(tree))
    assert "more groups" not in all_text(plot(tree, group="Wav1"))


def test_a_trial_without_tracking_shows_its_signal(trial):
    tree = xneuro.open_datatree(trial, groups=["position", "eeg"])
    tree["position"]["led_xy"] = tree["position"]["led_xy"] * np.nan
    assert "eeg2" in all_text(plot(tree))
    assert "never tracked" in all_text(plot(tree, group="position"))


def test_the_command_draws_the_path_in_centimetres(trial, tmp_path):
    assert main(["plot", str(trial), "-o", str(tmp_path / "path.svg")]) == 0
    assert "<!-- x (cm) -->" in (tmp_path / "path.svg").read_text()


def test_stages_among_annotations_are_a_hypnogram(tmp_path):
    notes = [(0, 60, "Sleep stage W"), (60, 30, "Sleep stage 2"), (70, 5, "Arousal")]
    annotations = [edfio.EdfAnnotation(*note) for note in notes]
    edfio.Edf([], annotations=annotations).write(tmp_path / "scores.edf")
    stages, events = plot(xneuro.open_datatree(tmp_path / "scores.edf")).axes
    names = [label.get_text() for label in stages.get_yticklabels()]
    assert [names[int(row)] for row in stages.lines[0].get_ydata()[::2]] == ["wake", "wake", "N2"]
    assert [label.get_text() for label in events.get_yticklabels()] == ["Arousal (n=1)"]
