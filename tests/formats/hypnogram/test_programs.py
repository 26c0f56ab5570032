"""The layouts of known programs."""

import json
import random
import re

import fsspec
import pytest

import xneuro
from tests.support.score_files import (
    DOMINO_EVENTS,
    STAGES,
    WITH_EVENTS,
    WITHOUT_EVENTS,
    epochs,
)
from tests.support.watching import data_warnings
from xneuro.core.files.sources import locate
from xneuro.formats import hypnogram
from xneuro.parsers.tables import bids

FILES = WITH_EVENTS | WITHOUT_EVENTS


def codes(scores):
    return scores.stage.values.tolist()


@pytest.mark.parametrize("name", FILES)
def test_each_layout_is_detected_and_read(read, name):
    for content in (FILES[name], FILES[name].replace("\n", "\r\n").encode("utf-16")):
        scores = read(content, name, engine="xneuro")
        assert (codes(scores), scores.epoch_length, scores.time[0]) == (STAGES, 30, 0)
    states_a_start = re.search("23.57.00", FILES[name])
    assert scores.attrs.get("start_clock") == ("23:57:00.000" if states_a_start else None)


@pytest.mark.parametrize("name", WITH_EVENTS)
def test_events_are_a_group_of_their_own(read, name):
    events = read(FILES[name], name, group="events")
    assert events.label.values.tolist() == ["Arousal"]
    assert (events.time.item(), events.duration.item()) == (160, 12)


@pytest.mark.parametrize("name", [*FILES, "domino_events.txt"])
def test_damaged_files_give_only_our_errors(tmp_path, name):
    chance = random.Random(name)
    content = FILES.get(name, DOMINO_EVENTS).encode()
    insertions = [b"", b"-", b"9" * 12, b"1e308", b"\n", b",", b"\t", b'"', b"\xff", b"null"]
    for _ in range(12):
        place = chance.randrange(len(content))
        rest = content[place + chance.choice([0, 1, 5, 40, len(content)]) :]
        (tmp_path / name).write_bytes(content[:place] + chance.choice(insertions) + rest)
        source = locate(tmp_path / name)
        hypnogram.recognises(source)
        for parse in (hypnogram.describe, hypnogram.read_events):
            refusal = None
            with data_warnings():
                try:
                    parse(source)
                except xneuro.FormatError as error:
                    refusal = str(error)
            assert refusal is None or name in refusal


def test_xml_that_is_refused(read):
    cases = {
        '<!DOCTYPE a [<!ENTITY b "c">]><CMPStudyConfig>&b;</CMPStudyConfig>': "entities",
        "<CMPStudyConfig><SleepStages>": "damaged",
        "<html></html>": "root is <html>",
        FILES["nsrr.xml"].replace(">160<", ">soon<"): "Start",
    }
    for content, cause in cases.items():
        with pytest.raises(xneuro.FormatError, match=cause):
            read(content)


def test_profusions_other_codes_and_another_epoch_length(read):
    text = FILES["profusion.xml"].replace(">3<", ">4<", 1).replace(">3<", ">6<", 1)
    assert codes(read(text.replace(">3<", ">9<")))[9:12] == [4, 6, 7]
    assert codes(read(FILES["profusion.xml"], epoch_length=15))[::2] == STAGES


def test_a_list_of_codes(read):
    with pytest.raises(xneuro.FormatError, match="stages="):
        read("[\n0,\n2,\n4\n]")
    assert codes(read("[0, 2, 4, null]", stages="yasa")) == [0, 2, 5, 7]
    with pytest.raises(xneuro.FormatError, match="only 2 stages"):
        read('{"values": ["WAKE", "SLEEP"], "n_stages": 2, "freq": "1min"}')
    assert read('{"values": ["WAKE", "N1"], "freq": "1min"}').epoch_length == 60


def test_visbrains_description_gives_the_codes_and_the_rate(read, tmp_path):
    (tmp_path / "scores_description.txt").write_text("time 1.0\nW 0\nN1 1\nREM 4\nArt -1\n")
    scores = read("0\n1\n4\n-1\n", engine="xneuro")
    assert (codes(scores), scores.epoch_length) == ([0, 1, 5, 6], 1)


def test_zurich(read):
    scores = read("0\n1 0   Track 1\n2 0 B\n3 4\n5 r\n6 e\n0\n\n 47 22\n", "a.vis")
    assert (codes(scores), scores.epoch_length) == ([0, 0, 4, 4, 5, 5], 20)


def test_noxturnal_in_an_unknown_language_keeps_its_epochs(read):
    with pytest.warns(xneuro.DataWarning, match="Bdenie"):
        scores = read(FILES["noxturnal.csv"].replace("Éveil", "Bdenie"))
    assert codes(scores) == [stage or 7 for stage in STAGES]


def test_noxturnals_columns_in_another_order(read):
    rows = [row.split(",") for row in FILES["noxturnal.csv"].splitlines()]
    text = "\n".join(",".join([f"id{n}", *row[3::-1]]) for n, row in enumerate(rows))
    scores = read(text)
    assert (codes(scores), scores.start_clock) == (STAGES, "23:57:00.000")


def test_a_stage_is_not_lost_without_a_warning(read):
    with pytest.warns(xneuro.DataWarning, match="Bdenie"):
        scores = read(FILES["polyman.txt"].replace("Sleep stage W", "Bdenie"))
    assert codes(scores) == [stage or 7 for stage in STAGES]
    with pytest.warns(xneuro.DataWarning, match="has no start"):
        read(FILES["luna.annot"].replace("\t0\t", "\t\t"), "a.annot")


def test_domino_events_are_not_scores(read):
    with pytest.raises(xneuro.FormatError, match=r"list of events.*events="):
        read(DOMINO_EVENTS)


BIDS_NAME = "sub-1/ses-1/eeg/sub-1_ses-1_task-sleep_events.tsv"
LEVELS = {"0": "Wake", "1": "REM sleep", "2": {"Description": "N1 (drowsy)"}, "3": "N2", "5": "N3"}
BY_LEVELS = [{1: 5, 2: 1, 3: 2, 5: 3}.get(stage, stage) for stage in STAGES]


def sidecar(levels):
    return json.dumps({"staging": {"Levels": levels}})


def test_bids_levels_are_inherited(read, tmp_path):
    table = epochs("{t}\t0\t{k}\n", "onset\tduration\tstaging")
    (tmp_path / "task-sleep_events.json").write_text(sidecar(LEVELS))
    (tmp_path / "task-other_events.json").write_text(sidecar(LEVELS | {"0": "N3"}))
    assert codes(read(table, BIDS_NAME, engine="xneuro")) == BY_LEVELS
    assert codes(read(table, BIDS_NAME, stages="danalyzer")) == STAGES

    (tmp_path / "sub-1/sub-1_events.json").write_text(sidecar(LEVELS | {"0": "Unscored"}))
    assert codes(read(table, BIDS_NAME)) == [stage or 7 for stage in BY_LEVELS]
    (tmp_path / "sub-1/sub-1_events.json").write_text("{")
    with pytest.raises(xneuro.FormatError, match=r"sub-1_events\.json"):
        read(table, BIDS_NAME)


def test_the_sidecars_of_a_recording_on_another_filesystem(tmp_path):
    root = f"memory://{tmp_path.name}"
    files = {BIDS_NAME: "onset\ttrial_type\n1\tn/a\n", "task-sleep_events.tsv": "onset\n"}
    files[BIDS_NAME.replace("events.tsv", "eeg.edf")] = "0"
    for name, text in files.items():
        fsspec.filesystem("memory").pipe_file(f"{root}/{name}", text.encode())
    found = bids.find_sidecars(locate(f"{root}/{name}"), "events", ".tsv")
    assert [file.name[:5] for file in found] == ["task-", "sub-1"]
    table = bids.read_tsv(found[-1])
    assert (table.column("onset"), table.column("trial_type")) == (["1"], [""])
