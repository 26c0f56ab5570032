import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from xneuro.cli import main
from xneuro.synthetic import spike2
from xneuro.synthetic.enobio import enobio_experiment, pulse_train


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return enobio_experiment(tmp_path_factory.mktemp("experiment"), trials=1)


def assert_true(clock_map, seconds, offset=0.4, drift_ppm=50):
    times = np.array([0, seconds])
    assert_allclose(clock_map(times), offset + times * (1 + drift_ppm / 1e6), 0, 0.001)


def test_81_files_are_recovered_from_the_burst_alone(tmp_path):
    enobio_experiment(tmp_path, trials=79, seconds=10, offset=-2.3, drift_ppm=-80, missed=0.15)
    eeg, clock_map = xneuro.sync_enobio(tmp_path, tmp_path / "demo.smr")
    assert eeg.sizes["time"] == 81 * 5000
    assert_true(clock_map, 81 * 33, -2.3, -80)


def test_without_the_burst_it_refuses_until_given_an_anchor(tmp_path):
    enobio_experiment(tmp_path, trials=1, burst=False)
    with pytest.raises(ValueError, match="anchor"):
        xneuro.sync_enobio(tmp_path, tmp_path / "demo.smr")
    assert_true(xneuro.sync_enobio(tmp_path, tmp_path / "demo.smr", anchor=(1.7, 2.15))[1], 100)


def test_a_window_across_files(folder):
    eeg, clock_map = xneuro.sync_enobio(folder, folder / "demo.smr", channels="Ch2", units="uV")
    window = eeg.signal.sel(time=slice(19, 44))
    own = xneuro.open_dataset(folder, tag="", channels="Ch2", units="uV").signal
    assert_array_equal(window, own.sel(time=slice(*clock_map.inverse([19, 44]))))
    assert np.diff(window.time).max() == pytest.approx(23, abs=0.01)


def test_every_kind_of_reference(folder, tmp_path):
    ticks = np.rint(pulse_train(130) * 1e5).astype(np.int64)
    wave = np.zeros(130_000, np.int16)
    wave[np.rint(ticks / 100).astype(int)] = 9000
    channels = [
        spike2.Wave(1, "TTL", [(0, wave)], 100),
        spike2.Level(3, "Sync", np.column_stack([ticks, ticks + 900]).ravel()),
        spike2.Marks(4, "Rises", ticks),
    ]
    path = spike2.write_export(tmp_path / "a.mat", channels)
    for channel in (None, "Sync", 4, "TTL"):
        assert_true(xneuro.sync_enobio(folder, path, reference_channel=channel)[1], 100)
    assert_true(xneuro.sync_enobio(folder, ticks / 1e5, eeg_channel="Ch7")[1], 100)
    with pytest.raises(ValueError, match=r"ch3 \(Sync\)"):
        xneuro.sync_enobio(folder, path, reference_channel=9)


@pytest.mark.parametrize(("channel", "message"), [(2, "no train"), (9, "from 1 to 8")])
def test_the_wrong_eeg_channel(folder, channel, message):
    with pytest.raises(ValueError, match=message):
        xneuro.sync_enobio(folder, folder / "demo.smr", eeg_channel=channel)


def test_the_command_saves_and_reports(folder, tmp_path, capsys):
    command = ["sync", str(folder), str(folder / "demo.smr"), "--anchor", "1.7", "2.15", "-o"]
    assert main([*command, str(tmp_path / "map.json")]) == 0
    clock_map = xneuro.ClockMap.load(tmp_path / "map.json")
    assert_true(clock_map, 100)
    assert f"{clock_map.drift_ppm:+.2f} ppm" in capsys.readouterr().out
    assert main([*command, str(folder / "demo.smr")]) == 1
    assert "not replaced" in capsys.readouterr().err
