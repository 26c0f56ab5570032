"""`load_night`, `select_stages`, `write_scores` and `xneuro sleep`."""

import datetime
import json

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat, savemat
from scipy.signal import welch

import xneuro
from tests.support.watching import data_warnings, nothing_computed
from xneuro.cli import main
from xneuro.core.time.index import TimeIndex
from xneuro.synthetic import sleep
from xneuro.synthetic.edf import Signal, write_edf

START = datetime.datetime(2021, 3, 4, 23, 58)
LABELS = "W W N1 N2 N2 N3 N3 N2 R R"
STAGES = [0, 0, 1, 2, 2, 3, 3, 2, 5, 5]


def write_psg(path, **options):
    """295 s: nine whole epochs and a short one. The slow channel comes between the fast ones."""
    rates = {"C3": 10, "SpO2": 1, "C4": 10}
    signals = [Signal.of(name, np.arange(295 * rate) % 400) for name, rate in rates.items()]
    return write_edf(path, signals, records=295, **{"start": START} | options)


@pytest.fixture
def psg(tmp_path):
    return write_psg(tmp_path / "night.edf")


@pytest.fixture
def text(tmp_path):
    def write(words=LABELS, name="scores.txt"):
        (tmp_path / name).write_text("\n".join(words.split(";" if ";" in words else " ")))
        return tmp_path / name

    return write


@pytest.fixture
def night(psg, text, tmp_path):
    marks = {"badchans": [0, 0, 1], "badepochs": np.arange(10) == 4, "badsegments": []}
    savemat(tmp_path / "ar.mat", {"ar": marks})
    events = text("23:58:35.5,Lights out;00:00:10,Arousal;00:02:30,Lights on", "events.csv")
    with nothing_computed():
        return xneuro.load_night(psg, text(), events, tmp_path / "ar.mat", scorer="AB")


def codes(night):
    return night["hypnogram"].stage.values.tolist()


def test_one_tree_on_one_clock(night, tmp_path):
    assert set(night) == {"signals_10hz", "signals_1hz", "hypnogram", "events", "artifacts"}
    assert night["signals_10hz"].signal.chunks
    assert codes(night) == STAGES
    assert night["events"].time.values.tolist() == [35.5, 130, 270]
    assert (night.lights_off, night.lights_on, night.lights_on_clock) == (35.5, 270, "00:02:30.000")
    assert {node.start_time for node in night.subtree} == {START.isoformat()}
    bad = night["artifacts"].bad_channel
    assert bad.channel.values[bad.values].tolist() == ["C4"]
    for n, tree in enumerate((night, xneuro.select_stages(night, "N2"))):
        xneuro.to_zarr(tree, tmp_path / f"{n}.zarr")
        xr.testing.assert_identical(xneuro.open_datatree(tmp_path / f"{n}.zarr"), tree)


def test_marks_follow_the_files_channels_whichever_are_opened(night, psg, tmp_path):
    some = xneuro.load_night(psg, artifacts=tmp_path / "ar.mat", channels=["C4"])
    assert some["artifacts"].bad_channel.values.tolist() == [True]
    again = xneuro.load_night(night, night, night, night)
    xr.testing.assert_equal(again, night)


def test_lengths_are_fitted(psg, text):
    assert codes(xneuro.load_night(psg)) == [7] * 10
    with pytest.warns(xneuro.DataWarning, match="cover 3 epochs.*unstaged"):
        assert codes(xneuro.load_night(psg, text("W N1 N2"))) == [0, 1, 2, *[7] * 7]
    with pytest.warns(xneuro.DataWarning, match="cover 12 epochs.*left out"):
        assert codes(xneuro.load_night(psg, text(f"{LABELS} W W"))) == STAGES
    assert len(codes(xneuro.load_night(psg, epoch_length=20))) == 15


@pytest.mark.parametrize(
    ("seconds", "stages", "first"),
    [
        (60, "7700222277", 0),
        (-60, "2222777777", 0),
        (40, "7002222777", 10),
        (-1e8 + 35200, "0022227777", 0),
    ],
)
def test_a_hypnogram_file_is_aligned_by_its_start(psg, tmp_path, seconds, stages, first):
    notes = [(0, 60, "Sleep stage W"), (60, 120, "Sleep stage 2")]
    start = START + datetime.timedelta(seconds=seconds)
    path = write_edf(tmp_path / "h.edf", annotations=notes, record_duration=0, start=start)
    with data_warnings() as warned:
        night = xneuro.load_night(psg, path)
    assert warned
    assert ("".join(map(str, codes(night))), night["hypnogram"].time[0]) == (stages, first)


def test_a_recordings_own_annotations(tmp_path, text):
    notes = [(0, 240, "Sleep stage W"), (240, 60, "Sleep stage R"), (12, None, "LIGHTS-OFF")]
    psg = write_psg(tmp_path / "a.edf", annotations=notes)
    night = xneuro.load_night(psg, events=text("23:58:12,LIGHTS-OFF;23:59:00,Cough", "e.csv"))
    assert (codes(night), night.lights_off) == ([0] * 8 + [5] * 2, 12)
    assert night["events"].time.values.tolist() == [0, 12, 60, 240]
    np.testing.assert_array_equal(night["events"].duration, [240, np.nan, np.nan, 60])


def test_markers_with_no_header_count_the_recordings_samples(psg, text):
    markers = "Brain Vision Data Exchange Marker File, Version 1.0;[Marker Infos];"
    markers += "Mk1=New Segment,,1,1,0,20210304235800000000;Mk2=Comment,lights out,251,1,0;"
    assert xneuro.load_night(psg, events=text(markers, "other.vmrk")).lights_off == 25


def test_the_user_has_the_last_word(psg, text):
    events = text("23:59:00,Lights off;00:01:00,Lights on", "e.csv")
    night = xneuro.load_night(psg, events=events, start="23:58:30", lights_on=200)
    assert (night.lights_off, night.lights_on) == (30, 200)
    assert night["signals_1hz"].start_time == "2021-03-04T23:58:30"
    night = xneuro.load_night(psg, lights_off="11:57 pm", lights_on=datetime.time(0, 1))
    assert (night.lights_off, night.lights_on) == (-60, 180)
    with pytest.warns(xneuro.DataWarning, match="not after"):
        xneuro.load_night(psg, lights_off=100, lights_on=50)


def test_starts_that_disagree(psg, text, tmp_path):
    events = text("23:58:20,Start recording;23:59:00,Lights off", "e.csv")
    with pytest.warns(xneuro.DataWarning, match="23:58:00.000 is used"):
        assert xneuro.load_night(psg, events=events).lights_off == 60
    anonymous = write_psg(tmp_path / "b.edf", start=datetime.datetime(1985, 1, 1))
    assert xneuro.load_night(anonymous, events=events).lights_off == 40
    log = sleep.write_rows(tmp_path / "log.csv", sleep.twin_rows(STAGES))
    with pytest.warns(xneuro.DataWarning, match="scores begin at 23:30"):
        assert codes(xneuro.load_night(psg, log)) == STAGES
    with pytest.warns(xneuro.DataWarning, match="start is not known"):
        xneuro.load_night(None, text(), text("23:59:00,Lights off;", "f.csv"))


def test_bad_arguments(psg, text, night, tmp_path):
    hypnogram = write_edf(tmp_path / "h.edf", annotations=[(0, 30, "W")], record_duration=0)
    cases = {
        "signals, scores or both": lambda: xneuro.load_night(None),
        "no continuous signals": lambda: xneuro.load_night(hypnogram),
        "time of day": lambda: xneuro.load_night(psg, start="late"),
        "pass start=": lambda: xneuro.load_night(None, text(), lights_off="23:00"),
        "no sleep stage": lambda: xneuro.select_stages(night, ["N5"]),
        "is empty": lambda: xneuro.select_stages(night, []),
        "needs a hypnogram, or": lambda: xneuro.select_stages(xr.Dataset(), "N2"),
        "must end in": lambda: xneuro.write_scores(night, psg),
        "labels are for text": lambda: xneuro.write_scores(night, "a.mat", labels={}),
    }
    for cause, call in cases.items():
        with pytest.raises(ValueError, match=cause):
            call()


def test_select_stages(night):
    with nothing_computed():
        chosen = xneuro.select_stages(night, ["N2", 5])
    assert chosen["hypnogram"].time.values.tolist() == [90, 210, 240, 270]
    signals = night["signals_10hz"].to_dataset()
    xr.testing.assert_equal(
        chosen["signals_10hz"].to_dataset(), signals.isel(time=np.r_[900:1200, 2100:2950])
    )
    assert chosen["events"].label.values.tolist() == ["Lights on"]
    with pytest.warns(xneuro.DataWarning, match="no clean epoch of N4"):
        assert xneuro.select_stages(night, "N4")["signals_1hz"].sizes["time"] == 0
    xr.testing.assert_equal(xneuro.select_stages(night.compute(), ["n2", "R"]), chosen)


def test_a_simulated_night(tmp_path):
    path = sleep.sleep_night(tmp_path, hours=3.5)
    night = xneuro.load_night(path, tmp_path / "night.eannot", tmp_path / "night_events.csv")
    assert isinstance(
        xneuro.select_stages(night, range(1, 6))["signals"].xindexes["time"], TimeIndex
    )
    for stage, hertz in {"wake": 10, "N2": 13, "REM": 6}.items():
        samples = xneuro.select_stages(night, stage)["signals"].signal.sel(channel="C3").values
        frequency, power = welch(samples, 100, nperseg=100)
        assert abs(frequency[4:][power[4:].argmax()] - hertz) <= 1


def test_scores_as_text(night, tmp_path):
    path = tmp_path / "out.txt"
    xneuro.write_scores(night, path)
    assert xneuro.open_dataset(path).stage.values.tolist() == STAGES
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xneuro.write_scores(night, path)
    part = xneuro.select_stages(night, ["N1", "N3"])
    xneuro.write_scores(part, path, labels={"N3": "deep"}, overwrite=True)
    assert path.read_text().split() == ["?", "?", "N1", "?", "?", "deep", "deep"]
    with pytest.warns(xneuro.DataWarning, match="epochs of 20 s"):
        xneuro.write_scores(
            xneuro.open_dataset(path, engine="hypnogram", stages={"deep": 3}, epoch_length=20),
            f"memory://{tmp_path.name}/a.txt",
        )


def test_scores_for_danalyzer(night, tmp_path):
    xneuro.write_scores(night, tmp_path / "out.mat")
    saved = loadmat(tmp_path / "out.mat")["sleepstages"][0, 0]
    header = saved["hdr"][0, 0]
    assert saved["stages"].tolist() == [[stage] for stage in STAGES]
    assert header["onsets"].tolist() == [[300 * n + 1] for n in range(10)]
    assert header["stageTime"].tolist() == [list(range(0, 300, 30))]
    texts = [header[name].item() for name in ("recStart", "lOff", "lOn", "scorer")]
    assert texts == ["23:58:00.000", "23:58:35.500", "00:02:30.000", "AB"]
    back = xneuro.open_dataset(tmp_path / "out.mat")
    xr.testing.assert_equal(back.stage, night["hypnogram"].stage)
    for name in ("epoch_length", "lights_off", "lights_on"):
        assert back.stage.attrs[name] == night["hypnogram"].stage.attrs[name]


def test_the_command(psg, text, capsys):
    assert main(["sleep", str(text()), "--psg", str(psg), "--definition", "danalyzer"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["tst", "4.0", "min", "total", "sleep", "time"] in rows
    assert ["N2", "1.5", "30.0", "37.5"] in rows

    numbers = str(text("0 0 0 2 4 0"))
    assert main(["sleep", numbers]) == 1
    assert "ambiguous" in capsys.readouterr().err
    lights = ["--start", "23:00", "--lights-off", "23:01", "--in-bed"]
    assert main(["sleep", numbers, "--stages", "0=wake,2=2,4=REM", "--json", *lights]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["TIB"], figures["REM"], figures["SOL_5min"]) == (2, 0.5, None)


def test_scores_with_times_of_day_are_placed_by_them(psg, text):
    with data_warnings():
        night = xneuro.load_night(psg, text("23:59:30,W;00:00:00,N1;00:00:30,N2"))
    assert codes(night) == [7, 7, 7, 0, 1, 2, 7, 7, 7, 7]
    with pytest.warns(xneuro.DataWarning, match="no event falls within"):
        xneuro.load_night(psg, events=text("03:00:00,Cough;", "e.csv"))


def test_an_rcs_session_with_spectra(tmp_path, text):
    session = xneuro.synthetic.rcs_session(tmp_path, seconds=3, packet_loss=0)
    recorded = xneuro.open_datatree(session)
    night = xneuro.load_night(session, text("W N2"), epoch_length=2)
    assert codes(night) == [0, 2]
    assert "frequency" in night["fft"].dims
    xr.testing.assert_equal(night["fft"].to_dataset(), recorded["fft"].to_dataset())
