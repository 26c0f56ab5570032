"""`load_night` with the files of scoring programs: their starts, their events, their options."""

import datetime
import json

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import xneuro
from tests.support.score_files import (
    DOMINO_EVENTS,
    STAGES,
    START,
    WITH_EVENTS,
    WITHOUT_EVENTS,
    epochs,
)
from tests.support.watching import data_warnings
from xneuro.cli import main
from xneuro.synthetic.edf import Signal, write_edf

LATE = [7] * 4 + STAGES


@pytest.fixture
def psg(tmp_path):
    """It starts four epochs before the scores, and ends with them."""
    start = START - datetime.timedelta(minutes=2)
    signals = [Signal.of("C3", np.arange(720))]
    return write_edf(tmp_path / "night.edf", signals, records=720, start=start)


def codes(night):
    return night["hypnogram"].stage.values.tolist()


@pytest.mark.parametrize("name", ["nsrr.xml", "remlogic.txt", "polyman.txt", "noxturnal.csv"])
def test_scores_and_their_events_move_together(psg, name):
    content = WITH_EVENTS[name].encode()
    for night in (xneuro.load_night(psg, content), xneuro.load_night(psg, content, content)):
        assert (codes(night), night["events"].time.values.tolist()) == (LATE, [280])


def test_a_stated_start_places_the_scores_unless_the_user_does(psg):
    numbered = epochs("{e},{c:%I:%M:%S %p},{x}", "Epoch #,Start Time,Sleep Stage")
    for text in (numbered, WITHOUT_EVENTS["wonambi.csv"], WITHOUT_EVENTS["yasa.json"]):
        assert codes(xneuro.load_night(psg, text.encode())) == LATE
    with pytest.warns(xneuro.DataWarning, match="cover 20 epochs"):
        assert codes(xneuro.load_night(psg, numbered.encode(), scores_start=0))[:20] == STAGES
    for start in (120, "23:57"):
        assert codes(xneuro.load_night(psg, epochs("{x}").encode(), scores_start=start)) == LATE


def test_times_that_could_be_read_in_two_ways(psg):
    with data_warnings() as warned:
        night = xneuro.load_night(psg, b"11:57:00,W\n11:57:30,N1\n")
    assert codes(night)[4:6] == [0, 1]
    assert "AM or PM" in warned[0]
    with data_warnings() as warned:
        night = xneuro.load_night(psg, b"00:00:00,W\n00:00:30,N1\n")
    assert codes(night)[:2] == [0, 1]
    assert "elapsed time" in warned[0]


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\n90\tn/a\tLights Off\n600\t0\tLights On\n",
        "Time (s),Event\n90,Lights off\n600,Lights on\n",
        "Name;Start (min)\nLights off;1,5\nLights on;10\n",
        "Elapsed,Event\n00:01:30,Lights off\n00:10:00,Lights on\n",
        "90,Lights off\n600,Lights on\n",
        "24.03.21;23:56:30;Lights off\n25.03.21;00:05:00;Lights on\n",
        "04.03.21;23:56:30;Lights off\n05.03.21;00:05:00;Lights on\n",
        "2021-03-24T23:56:30+01:00,Lights off\n2021-03-25T01:05:00+02:00,Lights on\n",
    ],
)
def test_tables_of_events(psg, text):
    night = xneuro.load_night(psg, events=text.encode())
    assert (night.lights_off, night.lights_on) == (90, 600)


def test_events_keep_their_durations(psg):
    tables = [
        "Time,Duration,Event\n23:59:55.5,12.25,Hypopnea\n",
        "Start Time,Duration (seconds),Event\n23:59:55.5,12.25,Hypopnea\n",
        "End,Start,Name\n00:00:07.75,23:59:55.5,Hypopnea\n",
        "onset,offset,label\n295.5,307.75,Hypopnea\n",
    ]
    for text in (DOMINO_EVENTS, *tables):
        events = xneuro.load_night(psg, events=text.encode())["events"]
        assert (events.time.item(), events.duration.item()) == (295.5, 12.25)


def test_lights_outside_the_recording_warn(psg):
    with pytest.warns(xneuro.DataWarning, match="lights_off is at .* outside the recording"):
        xneuro.load_night(psg, lights_off="11:56")


def test_nrem():
    night = xneuro.load_night(None, b"W\nN1\nN2\nN3\nN4\nR\n")
    assert codes(xneuro.select_stages(night, "nrem")) == [1, 2, 3, 4]


def test_the_scorer_and_notes_are_not_lost_silently(tmp_path):
    header = {"win": 30, "scorer": "AB", "notes": "restless"}
    savemat(tmp_path / "a.mat", {"sleepstages": {"stages": [0, 1, 2], "hdr": header}})
    with pytest.warns(xneuro.DataWarning, match="notes and scorer.*identifying=True"):
        xneuro.write_scores(xneuro.load_night(None, tmp_path / "a.mat"), tmp_path / "b.mat")
    night = xneuro.load_night(None, tmp_path / "a.mat", identifying=True)
    xneuro.write_scores(night, tmp_path / "c.mat")
    saved = loadmat(tmp_path / "c.mat", simplify_cells=True)["sleepstages"]["hdr"]
    assert (saved["scorer"], saved["notes"]) == ("AB", "restless")


def test_the_command(tmp_path, capsys):
    path = tmp_path / "scores.csv"
    path.write_text(epochs("N2,{x}", "Auto,Manual"))
    command = ["sleep", str(path), "--column", "2", "--start", "23:00", "--lights-off", "23:01"]
    assert main(command) == 0
    assert "the lights are not used" in capsys.readouterr().out

    path.write_text(WITH_EVENTS["nsrr.xml"])
    lights = ["--lights-off", "60", "--lights-on", "00:07"]
    assert main(["sleep", str(path), "--definition", "aasm", "--json", *lights]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["TIB"], found["Lat_REM"], found["ArI"]) == (9, 5.5, round(60 / 7, 4))
