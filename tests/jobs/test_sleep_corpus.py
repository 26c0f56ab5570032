"""The sleep engines, statistics and nights against the corpus's answers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import data_warnings
from xneuro.core.files.sources import locate
from xneuro.formats.danalyzer import recognises as is_danalyzers
from xneuro.formats.hypnogram import recognises as is_scores
from xneuro.parsers.matlab import objects, open_mat

pytestmark = needs_corpus

FOLDER, ANSWERS = CORPUS / "sleep", expected("sleep")
RECOGNISERS = (is_danalyzers, is_scores)


def having(key, folder=""):
    return [name for name, entry in ANSWERS.items() if key in entry and name.startswith(folder)]


def hypnogram(name, **options):
    stages = "yasa" if name.startswith("scores/data_full") else None
    options = {"engine": "hypnogram", "stages": stages} | options
    if "basictype" in name:
        with pytest.warns(xneuro.DataWarning, match="5 as REM, 8 as movement"):
            return xr.open_dataset(FOLDER / name, **options)
    return xr.open_dataset(FOLDER / name, **options)


def digits(scores):
    return "".join(map(str, scores["stage"].values))


def nan_for_none(value):
    return np.array(value, float)


SCORED = having("stages", ("edf", "made", "scores"))


@pytest.mark.parametrize("name", SCORED)
def test_stages(name):
    answer, scores = ANSWERS[name], hypnogram(name, identifying=True)
    assert digits(scores) == answer["stages"]
    np.testing.assert_array_equal(scores.time, np.arange(scores.sizes["epoch"]) * 30.0)
    clocks = {"recStart": "start_clock", "lOff": "lights_off_clock", "lOn": "lights_on_clock"}
    for key in answer.keys() & clocks.keys():
        assert scores.attrs[clocks[key]] == answer[key]
    for key in answer.keys() & {"srate", "win", "notes", "scorer"}:
        assert scores.attrs["header"][key] == answer[key]
    if not name.endswith(".edf"):
        assert digits(hypnogram(name, engine="xneuro")) == answer["stages"]


@pytest.mark.parametrize("name", [*having("onsets"), *having("onsets_first_last")])
def test_scores_are_written_as_danalyzer_has_them(name, tmp_path):
    answer = ANSWERS[name]
    xneuro.write_scores(hypnogram(name, identifying=True), tmp_path / "a.mat")
    saved = loadmat(tmp_path / "a.mat", simplify_cells=True)["sleepstages"]
    assert "".join(f"{code:g}" for code in saved["stages"]) == answer["stages"]
    for key in ("srate", "win", "recStart", "lOff", "lOn", "notes", "scorer"):
        assert (saved["hdr"][key] if np.size(saved["hdr"][key]) else "") == answer[key]
    onsets, seconds = saved["hdr"]["onsets"], saved["hdr"]["stageTime"]
    if "onsets" in answer:
        # Scores that come from Hume count minutes.
        assert [onsets.tolist(), (seconds / 60).tolist()] == [answer["onsets"], answer["stageTime"]]
    else:
        assert onsets[[0, 1, -1]].tolist() == answer["onsets_first_last"]
        assert seconds[[0, 1, -1]].tolist() == answer["stageTime_first_last"]


def test_a_bare_four_is_not_guessed():
    with pytest.raises(xneuro.FormatError, match="stages='yasa'"):
        hypnogram("scores/data_full_6hrs_100Hz_hypno_30s.txt", stages=None)


@pytest.mark.parametrize("name", having("yasa_statistics"))
def test_statistics(name):
    answer, scores = ANSWERS[name], hypnogram(name)
    found = xneuro.sleep_statistics(scores)
    figures = {key: float(item) for key, item in found.data_vars.items() if not item.ndim}
    assert figures == pytest.approx(answer["yasa_statistics"], abs=1e-9)
    assert found.from_stage.values.tolist() == answer["yasa_transition_order"]
    assert found.transitions.values.tolist() == answer["yasa_transition_counts"]

    for case in answer["danalyzer_statistics"]:
        start, off, on = (case[key] or None for key in ("recStart", "lOff", "lOn"))
        night = xneuro.load_night(None, scores, start=start, lights_off=off, lights_on=on)
        found = xneuro.sleep_statistics(night, "danalyzer", onset_rule=case["rule"])
        assert case.keys() - found.keys() == {"recStart", "lOff", "lOn", "rule"}
        for key in found:
            np.testing.assert_allclose(found[key], nan_for_none(case[key]), rtol=1e-9)


@pytest.mark.parametrize("name", having("n_samples", "made"))
def test_signals(name):
    answer, signals = ANSWERS[name], xneuro.open_dataset(FOLDER / name)
    values = signals.signal.values.astype(float)
    assert signals.channel.values.tolist() == answer["labels"]
    assert (signals.sampling_rate, signals.start_time) == (answer["rate_hz"], answer["start"])
    assert len(values) == answer["n_samples"]
    rows = {"first": values[0], "middle": values[len(values) // 2], "last": values[-1]}
    for key, found in (rows | {"sum": values.sum(0), "abs_sum": abs(values).sum(0)}).items():
        np.testing.assert_allclose(found, answer[key], rtol=1e-9)


@pytest.mark.parametrize("name", having("events", "made"))
def test_events(name):
    answer, events = ANSWERS[name]["events"], xneuro.open_dataset(FOLDER / name, group="events")
    assert events.label.values.tolist() == answer["Event"]
    assert events.clock_time.values.tolist() == answer["Clock_Time"]
    assert events.time.values.tolist() == [0, *answer["Seconds"][1:]]
    if "sample" in events:
        assert events["sample"].values.tolist() == [0, *answer["Samples"][1:]]


@pytest.mark.parametrize("name", having("badchans"))
def test_artifacts(name):
    answer, marks = ANSWERS[name], xr.open_dataset(FOLDER / name)
    assert marks.bad_channel.values.tolist() == answer["badchans"]
    assert marks.bad_epoch.values.tolist() == answer["badepochs"]
    segments = marks.drop_dims(["channel", "epoch"]).to_dataarray().T
    np.testing.assert_allclose(segments, np.reshape(answer["badsegments"], (-1, 9)))


def as_json(cell):
    if isinstance(cell, pd.Timestamp | pd.Timedelta):
        return cell.isoformat() if isinstance(cell, pd.Timestamp) else cell.total_seconds()
    cell = objects.from_matio(cell)
    return None if cell != cell else cell


@pytest.mark.parametrize("name", having("table_numeric"))
def test_tables_saved_by_matlab(name):
    answer = ANSWERS[name]
    with open_mat(locate(FOLDER / name).file) as variables:
        tables = {key: objects.load(variables[key]) for key in answer.keys() - {"tool"}}
    for key, table in tables.items():
        assert {c: list(map(as_json, table[c])) for c in table} == answer[key]
    with pytest.raises(xneuro.FormatError):
        xneuro.open_dataset(FOLDER / name)
    with pytest.raises(xneuro.FormatError):
        xr.open_dataset(FOLDER / name, engine="danalyzer")


def test_a_saved_night_equals_its_parts():
    whole = xneuro.load_night(FOLDER / "made/psg_with_events_v7.mat")
    parts = ("psg_v73.mat", "sleepstages_from_hume.mat", "events_2col.csv", "ar.mat")
    joined = xneuro.load_night(*(FOLDER / "made" / name for name in parts))
    for group in ("signals", "hypnogram", "artifacts"):
        xr.testing.assert_equal(whole[group], joined[group])
    seconds = ANSWERS["made/events_2col.csv"]["events"]["Seconds"]
    for night in (whole, joined):
        assert (night.lights_off, night.lights_on) == (seconds[1], seconds[3])


def test_a_longer_hypnogram_is_cut():
    with pytest.warns(xneuro.DataWarning, match="left out"):
        night = xneuro.load_night(
            FOLDER / "edf/short_psg.edf", FOLDER / "edf/SC4001EC-Hypnogram.edf"
        )
    assert digits(night["hypnogram"]) == ANSWERS["edf/SC4001EC-Hypnogram.edf"]["stages"][:10]


def test_events_and_lights_come_from_markers():
    name = "scores/eeg_file_test.vmrk"
    with data_warnings():
        night = xneuro.load_night(FOLDER / "edf/example1_sleep_rec.edf", events=FOLDER / name)
    events = night["events"]
    found = set(zip(events.time.values, events.duration.values, events.label.values, strict=True))
    assert found >= set(map(tuple, ANSWERS[name]["markers"]))
    (time,) = (marker[0] for marker in ANSWERS[name]["markers"] if "lights out" in marker[2])
    assert night.lights_off == pytest.approx(time)


def test_no_other_file_is_claimed():
    ours = tuple(str(FOLDER / part) for part in ("made", "scores"))
    others = [
        path for path in FOLDER.rglob("*") if path.is_file() and not str(path).startswith(ours)
    ]
    claimed = [p for p in others for claims in RECOGNISERS if claims(locate(p))]
    assert claimed == []
