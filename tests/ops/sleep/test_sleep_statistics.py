import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.watching import data_warnings
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.ops.sleep.event_indices import classify_event
from xneuro.parsers.scoring.scores import scores


def hypnogram(digits, length=60, **attrs):
    return build_dataset(scores([int(digit) for digit in digits], length, attrs))


def figures(result, names):
    return [float(result[name]) for name in names.split()]


def test_yasa():
    found = xneuro.sleep_statistics(hypnogram("7001022344650500"))
    assert figures(found, "TIB SPT WASO TST SOL SOL_5min Lat_REM") == [16, 11, 2, 8, 3, 5, 11]
    assert figures(found, "SE SME SFI N3 ART UNS %REM") == [50, 72.7273, 22.5, 3, 1, 1, 25]
    assert found.transitions.sel(from_stage="N3", to_stage="N3") == 2
    assert found.transition_probability.sel(from_stage="REM", to_stage="WAKE") == 1


def test_a_night_without_sleep():
    found = xneuro.sleep_statistics(hypnogram("000"))
    assert figures(found, "SPT TST SE WAKE") == [0, 0, 0, 3]
    assert np.isnan(figures(found, "WASO SME SFI SOL Lat_REM %N1")).all()
    assert "ART" not in found
    for digits in ("000", "777"):
        found = xneuro.sleep_statistics(hypnogram(digits), "danalyzer")
        assert np.isnan(figures(found, "sol waso")).all()


@pytest.mark.parametrize(("rule", "sol", "waso"), [(1, 2, 4), (2, 9, 3), (3, 21, 2), (4, 7, 3)])
def test_danalyzers_onset_rules(rule, sol, waso):
    night = hypnogram("77" + "06110" + "12220" + "2" * 11 + "00" + "7")
    found = xneuro.sleep_statistics(night, "danalyzer", onset_rule=rule)
    assert figures(found, "tib tst sol waso") == [23, 17, sol, waso]
    assert found.stageMinTST.values.tolist() == [0, 3, 14, 0, 0, 0, 0]


@pytest.mark.parametrize(("seconds", "tib"), [(-5, 6), (30, 6), (30.1, 5), (90, 5), (1e4, 0)])
def test_lights_off_goes_to_the_nearest_edge(seconds, tib):
    night = hypnogram("000122", lights_off=seconds)
    for given in (night, night.stage, xr.DataTree.from_dict({"hypnogram": night})):
        assert xneuro.sleep_statistics(given, "danalyzer").tib == tib
    assert xneuro.sleep_statistics(hypnogram("000122"), "danalyzer", lights_off=seconds).tib == tib
    with data_warnings() as warned:
        assert xneuro.sleep_statistics(night).TIB == 6
    assert len(warned) == (seconds >= 60)


def test_selections_and_plain_arrays():
    night = hypnogram("00122250")
    assert xneuro.sleep_statistics(night.sel(time=slice(60, 400))).SOL == 1
    holed = xneuro.sleep_statistics(xneuro.discard(night, (180, 300)))
    assert figures(holed, "TIB TST UNS") == [8, 3, 2]
    assert xneuro.sleep_statistics(night.where(night.stage != 2)).UNS == 3
    assert xneuro.sleep_statistics(xr.DataArray([0, 2, 2, 5])).TST == 1.5
    xr.testing.assert_identical(*map(xneuro.sleep_statistics, (night, night.chunk(3))))


@pytest.mark.parametrize("definition", ["yasa", "danalyzer"])
def test_round_trip(tmp_path, definition):
    found = xneuro.sleep_statistics(hypnogram("0012"), definition)
    xneuro.to_zarr(found, tmp_path / "a.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), found)


def test_bad_arguments():
    night = hypnogram("012")
    cases = [
        ((night, "luna"), {}, "definition"),
        ((night, "danalyzer"), {"lights_on": 60}, "aasm"),
        ((night,), {"lights_off": 60}, "aasm"),
        ((night, "aasm"), {"lights_off": 70, "lights_on": 80}, "No epoch"),
        ((night, "danalyzer"), {"onset_rule": 5}, "onset_rule"),
        ((night, "danalyzer"), {"lights_off": "23:00"}, "seconds"),
        ((night,), {"onset_rule": 2}, "danalyzer"),
        ((xr.Dataset(),), {}, "hypnogram"),
        ((xr.DataArray([0, -1]),), {}, "codes"),
        ((night.isel(epoch=[1, 0]),), {}, "order"),
        ((night.isel(epoch=[]),), {}, "no epochs"),
    ]
    for arguments, keywords, cause in cases:
        with pytest.raises(ValueError, match=cause):
            xneuro.sleep_statistics(*arguments, **keywords)


@pytest.mark.parametrize(("digits", "awakenings"), [("002222", 0), ("222200", 1), ("02260220", 1)])
def test_fragmentation_counts_steps_from_sleep_to_wake(digits, awakenings):
    assert awakenings / (4 / 60) == xneuro.sleep_statistics(hypnogram(digits)).SFI


def test_yasas_stages_and_transitions():
    found = xneuro.sleep_statistics(hypnogram("7700011222234555556"))
    assert figures(found, "UNS WAKE N1 N2 N3 REM ART") == [2, 3, 2, 4, 2, 5, 1]
    assert figures(found, "%N1 %N2 %N3 %REM") == [15.3846, 30.7692, 15.3846, 38.4615]
    assert found.from_stage.values.tolist() == ["UNS", "ART", "WAKE", "N1", "N2", "N3", "REM"]
    assert found.transitions.sel(from_stage="N2").values.tolist() == [0, 0, 0, 0, 3, 1, 0]
    assert found.transition_probability.sel(from_stage="N2", to_stage="N3") == 0.25


def test_five_minutes_of_sleep_are_ten_short_epochs():
    night = hypnogram("0" + "2" * 9 + "0" + "2" * 10, length=30)
    assert figures(xneuro.sleep_statistics(night), "SOL SOL_5min") == [0.5, 5.5]


def test_danalyzers_stages():
    clocks = {"lights_off_clock": "23:00:00.250", "lights_on_clock": "23:10:00.000"}
    found = xneuro.sleep_statistics(hypnogram("0012275466", **clocks), "danalyzer")
    assert figures(found, "tib tst se") == [10, 5, 50]
    assert found.stageMinTIB.values.tolist() == [2, 1, 2, 0, 1, 1, 2]
    assert found.stagePerTIB.values.tolist() == [20, 10, 20, 0, 10, 10, 20]
    assert found.stagePerTST.values.tolist() == [0, 20, 40, 0, 20, 20, 0]
    assert (found.lOff, found.lOn) == ("23:00:00", "23:10:00")


def test_aasm_counts_between_the_lights():
    night = hypnogram("20" + "0012025500" + "02", lights_off=125, lights_on=715)
    for given in (night, night.stage):
        found = xneuro.sleep_statistics(given, "aasm")
        assert figures(found, "TIB TST SE SOL Lat_REM WASO") == [10, 5, 50, 2, 4, 3]
    assert "AHI" not in found
    assert xneuro.sleep_statistics(night, "aasm", lights_off=180, lights_on=600).TIB == 7
    with pytest.warns(xneuro.DataWarning, match="ignores the lights.*'aasm'"):
        assert xneuro.sleep_statistics(night).TIB == 14
    assert xneuro.sleep_statistics(night.sel(time=slice(125, 715))).TIB == 9


def test_aasm_says_when_the_lights_are_missing_or_unscored():
    with pytest.warns(xneuro.DataWarning, match="no lights_on"):
        assert xneuro.sleep_statistics(hypnogram("0022", lights_off=60), "aasm").TIB == 3
    with pytest.warns(xneuro.DataWarning, match="6.0 min .* no scores"):
        xneuro.sleep_statistics(hypnogram("0022", lights_off=0, lights_on=600), "aasm")


def test_aasms_indices():
    rows = [
        (10, 5, "Arousal"),  # before lights off
        (70, 5, "Arousal"),
        (130, 5, "ASDA arousal"),
        (65, 20, "Hypopnea"),  # all in wake
        (110, 20, "Hypopnea"),  # ends in sleep
        (200, 20, "Hypopnoea"),
        (290, 20, "Obstructive Apnea"),  # begins in sleep
        (210, 20, "SpO2 desaturation"),
    ]
    times, durations, labels = zip(*rows, strict=True)
    events = build_dataset(kinds.events(times, labels, duration=durations))
    scored = hypnogram("002220", lights_off=60, lights_on=360)
    night = xr.DataTree.from_dict({"hypnogram": scored, "events": events})
    for given in (night, night["hypnogram"]):
        assert figures(xneuro.sleep_statistics(given, "aasm"), "ArI AI HI AHI") == [40, 20, 40, 60]


def test_the_labels_of_events():
    kinds_of_labels = {
        "arousal": ["Arousal ()", "Micro-éveil", "AROUSAL-RESP", "Arousal (Apnea)"],
        "apnoea": ["APNEA-CENTRAL", "A. Obstructive", "Mixed apnoea", "Apnée centrale"],
        "hypopnoea": ["Hypopnée", "Obstructive Hypopnea", "Hypopnea without arousal"],
        None: ["RERA", "Respiratory effort related arousal", "Désat", "PLM without arousal"],
    }
    for kind, labels in kinds_of_labels.items():
        assert [classify_event(label) for label in labels] == [kind] * len(labels)
