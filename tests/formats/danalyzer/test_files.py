"""danalyzer's scores, events and artefact marks, alone and inside a `psg`."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import xneuro
from tests.support.watching import Counted
from xneuro.synthetic import sleep

EVENTS = [
    (0, "Start recording"),
    (35.5, "Lights off"),
    (1900.25, 'Check, "C3"'),
    (2500, "Lights on"),
]
TWO = [(sleep.clock_at(time), label) for time, label in EVENTS]
SEGMENT = [3, 2, 1, 63.5, 66.0, 2.5, 6350, 6600, 250]


def assert_events(events):
    assert list(zip(events.time.values, events.label.values, strict=True)) == EVENTS
    assert (events.start_clock, events.lights_off, events.lights_on) == ("23:30:00.000", 35.5, 2500)


def saved_night(samples=9000, **fields):
    return sleep.psg(np.random.default_rng(0).normal(size=(2, samples)), ["C3", "C4"], **fields)


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.txt", "\t"), ("a.xlsx", ",")])
def test_event_tables(tmp_path, name, separator):
    four = sleep.event_table(EVENTS)
    layouts = [
        TWO,
        [["Events of the night"], [], ["Time", "Event"], *TWO],
        [(label, clock) for clock, label in TWO],
        [(n, *row) for n, row in enumerate(TWO)],
        [(f"2026-01-01 {clock}", label) for clock, label in TWO],
        [list(four), *four.values.tolist()],
        four.values.tolist(),
        [list(four)[::-1], *four.values[:, ::-1].tolist()],
    ]
    for rows in layouts:
        assert_events(xneuro.open_dataset(sleep.write_rows(tmp_path / name, rows, separator)))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_events_in_matlab(tmp_path, version):
    moments = pd.to_datetime([f"2021-03-04 {clock}" for clock, _ in TWO])
    typed = pd.DataFrame({"Var1": moments, "Var2": pd.Categorical([x for _, x in TWO])})
    lengths = typed.assign(Var1=moments - moments.normalize())
    for name, table in (("events", sleep.event_table(EVENTS)), ("T", typed), ("T", lengths)):
        assert_events(
            xr.open_dataset(sleep.write_mat(tmp_path / "a.mat", version, **{name: table}))
        )
    savemat(tmp_path / "a.mat", {"events": np.array(TWO, object)})
    assert_events(xr.open_dataset(tmp_path / "a.mat"))


def test_seconds_go_before_clock_times(tmp_path):
    def read(rows, **options):
        rows = [("Clock_Time", "Seconds", "Samples", "Event"), *rows]
        return xneuro.open_dataset(sleep.write_rows(tmp_path / "a.csv", rows, ";"), **options)

    assert read([(" ", "0,01", 1, "a"), ("13:35.5", "35,5", 3550, "b")]).time.values.tolist() == [
        0.01,
        35.5,
    ]
    assert read([("23:00:10", 10, "", "a"), ("23:01", "", "", "b")]).time.values.tolist() == [
        10,
        60,
    ]
    with pytest.warns(xneuro.DataWarning, match="disagree"):
        assert read([("23:00:10", 10, "", "a"), ("23:30:00", 20, "", "b")]).time[1] == 20
    assert read([]).sizes["event"] == 0


def test_clock_times_before_the_start_and_over_days(tmp_path):
    def times(rows, **options):
        path = sleep.write_rows(tmp_path / "a.csv", rows)
        return xr.open_dataset(path, engine="danalyzer", **options).time.values.tolist()

    assert times([("23:29", "Impedance"), *TWO[:2]]) == [-60, 0, 35.5]
    assert times(TWO[1:3], start=datetime.time(23, 30)) == [35.5, 1900.25]
    assert times([("2021-03-04 23:00", "a"), ("2021-03-06 01:00", "b")]) == [0, 26 * 3600]
    with pytest.warns(xneuro.DataWarning, match="line 2"):
        assert times([TWO[0], ("later", "Lights off")]) == [0]
    with pytest.raises(xneuro.FormatError, match=r"line 1.*lost its hours"):
        times([(clock[3:-2], label) for clock, label in TWO])


def test_artefact_marks(tmp_path):
    backward = [3, 2, 1, 66.0, 63.5, -2.5, 6600, 6350, -250]
    savemat(tmp_path / "a.mat", {"rejinfo": {"badchans": [0, 1], "badsegments": backward}})
    marks = xr.open_dataset(tmp_path / "a.mat")
    assert marks.bad_channel.values.tolist() == [False, True]
    assert marks.sizes["epoch"] == 0
    assert marks.drop_dims(["channel", "epoch"]).to_dataarray().values.ravel().tolist() == SEGMENT

    (tmp_path / "a.txt").write_text("Bad channel list:\n0\n1\nBad epoch list:\n1\n0\n0\n")
    marks = xneuro.open_dataset(tmp_path / "a.txt", epoch_length=20)
    assert marks.bad_epoch.values.tolist() == [True, False, False]
    assert marks.time.values.tolist() == [0, 20, 40]

    for fields in ({"badepochs": [3, 17]}, {"badsegments": np.ones((2, 4))}, {"badchans": "C3"}):
        savemat(tmp_path / "a.mat", {"ar": fields})
        with pytest.raises(xneuro.FormatError, match=next(iter(fields))):
            xr.open_dataset(tmp_path / "a.mat")


def test_scores_with_odd_fields(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"x": sleep.sleepstages([0, np.nan, 4], win=[], recStart="", lOff="23:31")})
    scores = xr.open_dataset(path, engine="danalyzer")
    assert (scores.stage.values.tolist(), scores.epoch_length) == ([0, 7, 4], 30)
    assert (scores.lights_off_clock, "lights_off" in scores.attrs) == ("23:31:00.000", False)

    savemat(path, {"sleepstages": np.array([0.0, 4])})
    assert xr.open_dataset(path).stage.values.tolist() == [0, 4]
    savemat(path, {"x": sleep.sleepstages([0, 1], lOn="soon")})
    with pytest.warns(xneuro.DataWarning, match="'soon'"):
        xr.open_dataset(path)
    savemat(path, {"x": sleep.sleepstages([0, 1])})
    with pytest.warns(xneuro.DataWarning, match="epochs of 30 s"):
        assert xr.open_dataset(path, epoch_length=20).time[1] == 20


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_several_scorers_and_string_objects(tmp_path, version):
    initials = np.array(["CD"], np.dtypes.StringDType())
    sets = {"s1": sleep.sleepstages([0, 1, 2]), "s2": sleep.sleepstages([0, 2, 2], scorer=initials)}
    saved = saved_night(
        stages=sets | {"spectogram": np.ones((4, 3))}, events=sleep.event_table(EVENTS)
    )
    path = sleep.write_mat(tmp_path / "a.mat", version, psg=saved)
    tree = xr.open_datatree(path)
    assert list(tree) == ["signals", "hypnogram", "hypnogram_s2", "events"]
    assert_events(tree["events"])
    for scorer in ("cd", "s2", 2):
        assert xr.open_dataset(path, engine="hypnogram", scorer=scorer).stage[1] == 2
    assert xneuro.load_night(path, scorer="CD")["hypnogram"].stage[1] == 2
    with pytest.raises(ValueError, match="s1, s2"):
        xneuro.load_night(path, scorer="EF")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_saved_events_are_read_without_the_samples(tmp_path, version):
    saved = saved_night(1_000_000, events=sleep.event_table(EVENTS))
    path = sleep.write_mat(tmp_path / "a.mat", version, compress=False, psg=saved)
    assert_events(xneuro.open_dataset(Counted.url(path), engine="danalyzer", group="events"))
    assert Counted.bytes_read() < path.stat().st_size / 4


def test_marks_inside_are_fitted_to_the_signals(tmp_path):
    savemat(tmp_path / "a.mat", {"psg": saved_night(ar={"badchans": [], "badepochs": [1, 0]})})
    with pytest.warns(xneuro.DataWarning, match="cover 2 epochs"):
        marks = xr.open_dataset(tmp_path / "a.mat", group="artifacts")
    assert marks.bad_epoch.values.tolist() == [True, False, False]
    assert not marks.bad_channel.sel(channel="C4")


def test_a_psg_saved_as_separate_variables(tmp_path):
    saved = saved_night()
    saved["hdr"] |= {"recStart": "22:15:00.5", "samples": 1}
    savemat(tmp_path / "a.mat", saved)
    with pytest.warns(xneuro.DataWarning, match="samples is 1,"):
        signals = xr.open_dataset(tmp_path / "a.mat")
    np.testing.assert_array_equal(signals.signal, saved["data"].T)
    assert (signals.start_clock, "start_time" in signals.attrs) == ("22:15:00.500", False)


def test_a_damaged_table_does_not_crash_the_process(tmp_path):
    path = sleep.write_mat(tmp_path / "a.mat", compress=False, events=sleep.event_table(EVENTS))
    content = path.read_bytes()
    doubles = b"\x09\x00\x00\x00\x20\x00\x00\x00"
    assert doubles in content
    path.write_bytes(content.replace(doubles, b"\xf0" + doubles[1:]))
    with pytest.raises(xneuro.FormatError, match="damaged"):
        xr.open_dataset(path, engine="danalyzer")


def test_letters_of_other_code_pages_and_grouped_digits(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(
        "Exported 10:32\n23:00;Lights off\n23:01;Chloé ".encode() + b"\xe9veill\xe9e\0"
    )
    assert xneuro.open_dataset(path).label[1] == "Chloé éveillée"
    path.write_bytes("23:00;Lights off\n23:01;Кашель".encode("cp1251"))
    with pytest.warns(xneuro.DataWarning, match="save it as UTF-8"):
        xneuro.open_dataset(path)
    path.write_text("Clock_Time;Seconds;Event\n;1.234,5;a\n;12 345;b\n;1,234.5;c")
    assert xneuro.open_dataset(path).time.values.tolist() == [1234.5, 12345, 1234.5]


def test_the_named_engine_takes_any_name_and_missing_fields(tmp_path):
    def read(**variables):
        savemat(tmp_path / "a.mat", variables)
        return xr.open_dataset(tmp_path / "a.mat", engine="danalyzer")

    nothing = np.empty((0, 0))
    assert read(x=np.array([0.0, 4, 5])).stage.values.tolist() == [0, 4, 5]
    assert read(x={"stages": [0.0, 4]}).stage.values.tolist() == [0, 4]
    assert read(x={"badchans": [0, 1]}).bad_channel[1]
    assert read(ar=nothing).sizes["segment"] == read(events=nothing).sizes["event"] == 0
    signals = read(x={"data": np.ones((2, 9)), "hdr": {"srate": 3, "recStart": np.zeros(6)}})
    assert (signals.signal.shape, "start_clock" in signals.attrs) == ((9, 2), False)


def test_no_scores_yet(tmp_path):
    savemat(tmp_path / "psg.mat", {"psg": saved_night()})
    savemat(tmp_path / "a.mat", {"sleepstages": {"stages": [], "hdr": {"win": 45}}})
    night = xneuro.load_night(tmp_path / "psg.mat", tmp_path / "a.mat")
    assert night["hypnogram"].stage.values.tolist() == [7, 7]


def test_notes_and_scorer_are_identifying(tmp_path):
    savemat(tmp_path / "a.mat", {"x": sleep.sleepstages([0], notes="has apnoea", scorer="XYZ")})
    for identifying in (False, True):
        attrs = str(xr.open_dataset(tmp_path / "a.mat", identifying=identifying).attrs)
        assert ("apnoea" in attrs, "XYZ" in attrs) == (identifying, identifying)


def test_a_corrected_start_and_lights_as_durations(tmp_path):
    saved = saved_night()
    saved["hdr"]["recStart"] = [2021, 3, 5, 0, 0, 10]
    savemat(tmp_path / "a.mat", {"psg": saved})
    lights = {"lights_off": np.timedelta64(10**9, "ns"), "lights_on": pd.Timedelta(minutes=1)}
    night = xneuro.load_night(tmp_path / "a.mat", start="23:59:50", **lights)
    assert (night.start_time, night.lights_off, night.lights_on) == ("2021-03-04T23:59:50", 1, 60)


@pytest.mark.parametrize(("count", "cause"), [(2**23 + 8, "epochs"), (2**26 + 8, "size in bytes")])
def test_scores_that_are_far_too_long(tmp_path, count, cause):
    savemat(tmp_path / "a.mat", {"sleepstages": np.zeros(count, np.uint8)})
    with (tmp_path / "a.mat").open("r+b") as stream:
        # The class becomes double, while the stored type stays a byte.
        stream.seek(144)
        stream.write(b"\x06")
    with pytest.raises(xneuro.FormatError, match=f"{cause}.*limit"):
        xr.open_dataset(tmp_path / "a.mat", engine="danalyzer")
