"""Each layout of scores, as programs write it and as people save it again."""

import datetime

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import xneuro
from tests.support.watching import data_warnings
from xneuro.core.files.sources import locate
from xneuro.formats import danalyzer, hypnogram
from xneuro.parsers.tables.clocks import parse_clock
from xneuro.synthetic import sleep
from xneuro.synthetic.edf import write_edf

STAGES = [0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 2, 2, 5, 5, 5, 0, 0, 0]
NAMES = [{0: "W", 5: "R"}.get(stage, f"N{stage}") for stage in STAGES]
CHANGES = [n for n, stage in enumerate(STAGES) if not n or stage != STAGES[n - 1]]
BOUTS = list(zip(CHANGES, np.diff(CHANGES, append=len(STAGES)).tolist(), strict=True))
MIDNIGHT = datetime.datetime(2021, 3, 4, 23, 57)


def lines(template, header=None, step=30):
    rows = [
        template.format(
            x=name, code=code, n=n, e=n + 1, t=step * n, c=sleep.clock_at(step * n, MIDNIGHT)
        )
        for n, (name, code) in enumerate(zip(NAMES, STAGES, strict=True))
    ]
    return "\n".join([header, *rows] if header else rows) + "\n"


def bouts(template, header):
    rows = [template.format(x=NAMES[n], t=30 * n, d=30 * k, end=30 * (n + k)) for n, k in BOUTS]
    return "\n".join([header, *rows]) + "\n"


def codes(scores):
    return scores.stage.values.tolist()


LAYOUTS = {
    "luna": lines("{x}"),
    "quoted": lines('"{x}"'),
    "long labels": lines("Sleep stage {x}"),
    "headed codes": lines("{code}", "Schlafstadium"),
    "subject first": lines("subject7,{e},{x}", "ID,E,STAGE"),
    "dashed log": lines("{e},{c},Stage \N{EN DASH} {x}") + "21,00:07:00,Stage - No Stage",
    "headed": lines("{x}", "Stage"),
    "yasa": lines("{n},{x}", "Epoch,Stage"),
    "yasa with probabilities": lines("{n},{x},0.1,0.2,0.3,0.1,0.3", "Epoch,Stage,N1,N2,N3,R,W"),
    "pandas": lines("{n},{x}", ",0"),
    "numbered": lines("{e} {x}"),
    "numbered codes": lines("{e}\t{code}"),
    "flagged codes": lines("{code} 0"),
    "floats": lines("{code}.000000e+00"),
    "onsets": lines("{t:<8} Stage {x}", "latency  type"),
    "onsets with one blank": lines("{t} Sleep stage {x}", "onset stage"),
    "milliseconds": lines("{t}000;{x}", "Time (ms);Stage"),
    "clock times": lines("{c}; {x}"),
    "dates": lines("04.03.2021 {c};{x}", "Time;Stage"),
    "bids": bouts("{t}\t{d}\tn/a\t{x}", "onset\tduration\tsample\ttrial_type")
    + "35\t3\tn/a\tarousal",
    "luna annotations": bouts("{x}\t.\t{t}\t{end}", "class\tinstance\tstart\tstop"),
    "bouts with no header": bouts("{t},{d},{x}", ""),
}

BARE_NUMBERS = ("headed codes", "numbered codes", "flagged codes", "floats")

RESAVED = {
    "as it is": lambda text: text,
    "utf-16 and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "bom and lower case": lambda text: text.lower().encode("utf-8-sig"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n", 5),
    "title": lambda text: f"Nuit de Chloé, exported on Monday\n\n{text}".encode("cp1252"),
    "total": lambda text: f"```\n{text}\nTotal\n```",
    "each line in one cell": lambda text: "".join(
        f'"{line.replace(chr(9), ";")}",\n' for line in text.replace('"', "").splitlines()
    ),
    "comment": lambda text: f"# 30 s epochs\n{text}",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_however_saved(read, layout):
    for way, resave in RESAVED.items():
        with data_warnings() as warned:
            scores = read(resave(LAYOUTS[layout]), engine="xneuro")
        assert len(warned) == (layout in BARE_NUMBERS), way
        assert codes(scores) == STAGES, way
        assert scores.time.values.tolist() == list(range(0, 600, 30)), way
    assert scores.stage.dtype == np.int8


def test_lunas_labels(read):
    known = {"Wake|0": 0, "NREM4": 4, "Stage 1 sleep|1": 1, "REM sleep|5": 5, "S2": 2, "MVT": 6}
    known |= {"M": 6, "?": 7, "L": 7, "Unscored": 7, "No Stage": 7, "Stage3": 3, "unstaged": 7}
    assert codes(read("\n".join(known), "a.eannot", engine=None)) == list(known.values())


@pytest.mark.parametrize("layout", ["luna", "yasa", "onsets", "clock times"])
@pytest.mark.parametrize("place", [0, 7, 19])
def test_an_unknown_label_costs_only_its_epoch(read, layout, place):
    rows = LAYOUTS[layout].splitlines()
    row = place - len(STAGES)
    rows[row] = rows[row].removesuffix(NAMES[place]) + "Zz"
    with pytest.warns(xneuro.DataWarning, match="Zz"):
        assert codes(read("\n".join(rows))) == [*STAGES[:place], 7, *STAGES[place + 1 :]]


@pytest.mark.parametrize("layout", ["yasa", "onsets", "clock times"])
def test_a_lost_row_shifts_nothing(read, layout):
    rows = LAYOUTS[layout].splitlines()
    del rows[-13]
    with pytest.warns(xneuro.DataWarning, match="no row"):
        assert codes(read("\n".join(rows))) == [*STAGES[:7], 7, *STAGES[8:]]


def test_bare_numbers(read):
    for text in ("0\n2\n4\n", "0\n4\n5\n", "1\n2\n5\n", "0\n2\n-1\n", "0\n2\n9\n"):
        with pytest.raises(xneuro.FormatError, match=r"stages='danalyzer'.*stages='yasa'"):
            read(text)
    assert codes(read("0\n4\n-1\n-2\n", stages="yasa")) == [0, 5, 6, 7]
    assert codes(read("0\n4\n5\n", stages="danalyzer")) == [0, 4, 5]
    assert codes(read("1\n2.0\n1\n", stages={1: "wake", "2": 5})) == [0, 5, 0]


def test_own_labels(read):
    text = "Wach\nleicht\nTIEF\nREM\n"
    with pytest.raises(xneuro.FormatError, match="stages="):
        read(text)
    assert codes(read(text, stages={"wach": 0, "Leicht": "N2", "tief": "n3"})) == [0, 2, 3, 5]
    for stages in ("aasm", {"wach": "asleep"}, [0, 1]):
        with pytest.raises(ValueError, match="stage"):
            read(text, stages=stages)


def test_epoch_length(read):
    assert read(lines("{x}"), epoch_length=20).time[1] == 20
    for template in ("{t},{x}", "{c},{x}", "{e},{c},{x}"):
        scores = read(lines(template, step=20))
        assert (scores.epoch_length, codes(scores)) == (20, STAGES)
    assert codes(read(LAYOUTS["bids"], epoch_length=15)) == np.repeat(STAGES, 2).tolist()
    with pytest.raises(ValueError, match="epoch_length"):
        read(lines("{x}"), epoch_length=0)
    with pytest.raises(xneuro.FormatError, match="in seconds"):
        read(lines("{t}00,{x}", "latency,type"))


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx"])
@pytest.mark.parametrize("length", [30, 20])
def test_twin(tmp_path, name, length):
    stages = [7, 7, *np.repeat(STAGES, 5), 6, 4]
    rows = [row for row in sleep.twin_rows(stages, length) if row[0] > 1 or "Stage" not in row[2]]
    if name.endswith("xlsx"):
        rows = [(n, datetime.time.fromisoformat(clock.strip()), text) for n, clock, text in rows]
    scores = xneuro.open_dataset(sleep.write_rows(tmp_path / name, rows))
    assert (codes(scores), scores.epoch_length) == (stages, length)
    assert scores.start_clock == "23:30:00.000"
    assert (scores.lights_off, scores.lights_on) == (35.25, len(stages) * length - 10.5)


def test_twin_times_that_a_spreadsheet_spoilt(tmp_path):
    rows = [(n, clock[4:-1], text) for n, clock, text in sleep.twin_rows(STAGES)]
    with pytest.warns(xneuro.DataWarning, match="lost its hours"):
        scores = xneuro.open_dataset(sleep.write_rows(tmp_path / "log.csv", rows))
    assert codes(scores) == STAGES


def test_edf_annotations(tmp_path):
    notes = [(30 * n + 60, 30 * k, f"Sleep stage {NAMES[n][-1]}") for n, k in BOUTS]
    notes += [(75.5, None, "Lights off"), (200, 2, "REM"), (720, 30, "Movement time")]
    path = write_edf(tmp_path / "a.edf", annotations=notes, record_duration=0)
    scores = xr.open_dataset(path, engine="hypnogram")
    assert codes(scores) == [7, 7, *STAGES, 7, 7, 6]
    assert (scores.start_time, scores.lights_off) == ("2021-03-04T22:30:00", 75.5)

    write_edf(path, annotations=[(17, 60, "N2"), (77, 30, "N3")], record_duration=0)
    assert xr.open_dataset(path, engine="hypnogram").time.values.tolist() == [17, 47, 77]
    write_edf(path, annotations=[(1, None, "S1")], record_duration=0)
    with pytest.raises(xneuro.FormatError, match="none of its annotations"):
        xr.open_dataset(path, engine="hypnogram")


def test_a_marker_for_each_epoch(read):
    marks = [f"Mk{n + 2}=Comment,{name},{3000 * n + 1},1,0" for n, name in enumerate(NAMES)]
    head = ["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]"]
    text = "\n".join([*head, "Mk1=Stimulus,S  1,1,1,0", *marks, ""])
    assert codes(read(text, "a.vmrk", sampling_rate=100)) == STAGES


def test_hume_and_bare_vectors(tmp_path):
    path = tmp_path / "a.mat"
    days = {"recStart": 736330 + 23.5 / 24, "lightsOFF": 736331.0, "lightsON": 736331.25}
    savemat(path, {"stageData": {"stages": np.uint8([0, 4, 5]), "win": 20, **days}})
    scores = xr.open_dataset(path, engine="hypnogram")
    assert (codes(scores), scores.epoch_length) == ([0, 4, 5], 20)
    assert (scores.lights_off, scores.lights_on) == (1800, 6.5 * 3600)

    savemat(path, {"mrk": np.int16([-1, 0, 4, 5])})
    assert codes(xr.open_dataset(path)) == [7, 0, 4, 5]
    savemat(path, {"hypno": [0, 2, 4]})
    with pytest.raises(xneuro.FormatError, match="ambiguous"):
        xr.open_dataset(path)
    assert codes(xr.open_dataset(path, stages="yasa")) == [0, 2, 5]


@pytest.mark.parametrize(
    "text",
    [
        "name,age\nAda,36\nBo,41\n",
        "patient,stage\n1,2\n2,3\n3,1\n4,4\n",
        "\n".join(map(str, range(40))),
        "0\n1\n" * 30,
        "W\nR\nW\nW\nR\n",
        "10:00:01,server started\n10:00:05,request\n",
        "Time,Event\n10:00:01,door\n",
        "x,y,z\n" + "0,2,1.5\n" * 30,
        "\n\n",
    ],
)
def test_other_text_is_not_claimed(text):
    source = locate(text.encode())
    assert not hypnogram.recognises(source)
    assert not danalyzer.recognises(source)


def test_refusals_name_the_cause(read):
    cases = {
        b"\xd0\xcf\x11\xe0" + bytes(600): r"save it as \.xlsx",
        b"PK\x03\x04" + bytes(600): "damaged",
        b"57:00.0,W\n57:30.0,N1\n": "lost its hours",
        b"1,23:00:00,Stage - W\n99999999999,23:01:00,Stage - N1\n": "limit",
        b"Time,Stage\n44259.9979,W\n44259.9983,W\n44259.9986,N1\n": "spreadsheet's dates",
        b"Epoch,Stage\n#DIV/0!,W\n1,W\n2,N1\n": "line 2",
        b"W,W,N1,N2\n": "its own line",
        b"0 0 1 2 2 2 3 3 2 5\n" * 3: "its own line",
        b"onset,duration,stage\n0,1e300,W\n": "too large for a time",
    }
    for content, cause in cases.items():
        with pytest.raises(xneuro.FormatError, match=cause):
            read(content)


@pytest.mark.parametrize(
    "text",
    [
        "23:05:07.5",
        "23:05:07,500",
        "23:05:07:500",
        "11:05:07.5 PM",
        "11:05:07.5p.m.",
        "23.05.07.50",
        "23h05m07.5s",
        "2021-03-04T23:05:07.5+01:00",
        "3/4/2021 11:05:07.5 pm",
        "04-Mar-2021 23:05:07.500",
    ],
)
def test_spellings_of_a_time(text):
    assert parse_clock(text) == 23 * 3600 + 307.5


def test_edges_of_the_dial():
    times = ("12:00 AM", "12:00:01 pm", "24:00:00", "0:05", "13:35.5", "10:61:00", "13:00 pm", "5")
    assert list(map(parse_clock, times)) == [0, 43201, 0, 300, None, None, None, None]


@pytest.mark.parametrize("word", ["event", "END", "time", "Stage"])
def test_an_unknown_label_that_could_be_a_heading_costs_no_other_epoch(read, word):
    with pytest.warns(xneuro.DataWarning, match=word):
        assert codes(read(f"W\nN1\n{word}\nN2\n")) == [0, 1, 7, 2]
    with pytest.warns(xneuro.DataWarning, match=word):
        assert codes(read(f"0\n1\n{word}\n4\n", stages="yasa")) == [0, 1, 7, 5]


def test_a_title_that_could_be_an_epoch_warns(read):
    for text in ("leads came off\nW\nN1\n", "W\nN1\nleads came off\n"):
        with pytest.warns(xneuro.DataWarning, match="taken for a remark"):
            assert codes(read(text)) == [0, 1]
        assert 7 in codes(read(text, stages={"leads came off": "unstaged"}))


def test_lunas_extension_vouches_for_short_labels(read):
    assert codes(read("W\nR\n", "A.EANNOT", engine="xneuro")) == [0, 5]


def test_a_long_label_is_judged_quickly(read):
    with pytest.warns(xneuro.DataWarning, match="remark"):
        assert codes(read("W\nN1\nstage" + "_" * 100_000 + "!a!\n")) == [0, 1]
