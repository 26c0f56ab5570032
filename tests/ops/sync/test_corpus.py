import shutil
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus

pytestmark = needs_corpus
FOLDER, SYNC = CORPUS / "enobio", expected("enobio").get("sync", {})
REFERENCE = FOLDER / "made/pulses_Dr_Ch25.mat"
WINDOWS = pytest.mark.parametrize(
    ("window", "key"), [(50, "window_50_movmean"), (49, "window_49_movingmean")]
)


def trial(name):
    return xneuro.open_dataset(next((FOLDER / "easy").glob(f"*_EEG_{name}.easy")))


def zero_of(obj):
    return round(datetime.fromisoformat(obj.start_time).timestamp() * 1000)


def anchor_of(right):
    return (right["tEEGBase_ms"] - right["file_limits_ms"][0][0]) / 1000, right["tSMRBase_s"]


@WINDOWS
def test_zeeg_pulses(window, key):
    for name, right in SYNC[key]["pulses"].items():
        pulses = xneuro.find_pulses(trial(name), "zeeg", channel="Ch7", window=window)
        assert_allclose(pulses * 1000, np.subtract(right["times_ms"], zero_of(pulses)), 0, 1e-6)


@WINDOWS
def test_zeeg_fit_and_windows(window, key):
    right = SYNC[key]
    click = (SYNC["anchor_click_sample_1based"] - 1) / 500
    eeg, clock_map = xneuro.sync_enobio(
        FOLDER / "easy",
        REFERENCE,
        tag="_v2",
        method="zeeg",
        anchor=(click, right["tSMRBase_s"]),
        pulse_options={"window": window},
    )
    zero = right["file_limits_ms"][0][0]
    assert clock_map.slope / 1000 == pytest.approx(right["K_s_per_ms"], rel=1e-13)
    knot = clock_map.source_knots[0], clock_map.target_knots[0]
    assert_allclose(knot, anchor_of(right), 0, 1e-9)
    after = clock_map.source_times > knot[0]
    assert_allclose(clock_map.target_times[after], np.unique(right["matched_smr_s_excluding_base"]))
    matched = np.unique(right["matched_eeg_ms_excluding_base"]) - zero
    assert_allclose(clock_map.source_times[after] * 1000, matched, 0, 1e-6)
    for fetch in right["getEEGData_columns_1_and_7"]:
        found = eeg.signal.sel(time=slice(*fetch["window_s"]), channel=["Ch1", "Ch7"])
        assert len(found) == fetch["n"]
        if fetch["n"]:
            assert_allclose(found.time[[0, -1]], [fetch["t_first_s"], fetch["t_last_s"]], 0, 1e-9)
            assert found.sum("time").values.tolist() == fetch["sums_nV"]


@pytest.mark.parametrize("period", [None, 1])
def test_the_comb_finds_every_pulse(period):
    for name, right in SYNC["window_50_movmean"]["pulses"].items():
        eeg = trial(name)
        pulses = xneuro.find_pulses(eeg, channel="Ch7", period=period).values
        known = (np.array(right["times_ms"]) - zero_of(eeg)) / 1000
        step = SYNC["window_50_movmean"]["eeg_step_ms"] / 1000
        assert_allclose(pulses, np.arange(known[0] % step, eeg.time[-1], step), 0, 0.004)
        assert np.abs(pulses[:, None] - known).min(axis=0).max() < 0.002


def test_the_comb_finds_nothing_in_plain_eeg():
    for path in (FOLDER / "easy").glob("2026*.easy"):
        eeg = xneuro.open_dataset(path).load()
        found = [xneuro.find_pulses(eeg.isel(channel=n), period=1).size for n in range(8)]
        assert found == [0] * 8


def test_real_files_without_a_burst_need_a_hint(tmp_path):
    for path in (FOLDER / "easy").glob("*_EEG_Trial_*"):
        shutil.copy(path, tmp_path)
    with pytest.raises(ValueError, match="periodic"):
        xneuro.sync_enobio(tmp_path, REFERENCE)
    source, target = anchor_of(SYNC["window_50_movmean"])
    _, clock_map = xneuro.sync_enobio(tmp_path, REFERENCE, offset=target - source + 0.3)
    assert clock_map.forward(source) == pytest.approx(target, abs=0.0015)
