"""The command line speaks of flags, of our engines, and of what a folder holds."""

import json

import pytest

from xneuro.cli import main
from xneuro.cli.flags import FLAGS, with_flags
from xneuro.synthetic import axona_trial, enobio_experiment


@pytest.fixture
def said(capsys):
    def said(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return said


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("pass max_gap= to leave them", "pass --max-gap to leave them"),
        ("max_gap must be positive", "--max-gap must be positive"),
        ("choose with group=, or use open_datatree. The", "choose with --group. The"),
        ("pass overwrite=True (--overwrite) to", "pass --overwrite to"),
        (
            "use stages='yasa' or stages={0: 'wake', ...}",
            "use --stages yasa or --stages 0=wake,...",
        ),
        ("pass sev_rate=.", "pass --option sev_rate=VALUE."),
        ("keep_pauses=True makes gaps", "--option keep_pauses=True makes gaps"),
        ("header_overrides={'duration': 3}", """--option 'header_overrides={"duration": 3}'"""),
        ("a/group=1/max_gap.edf: no group 'max_gap'", "a/group=1/max_gap.edf: no group 'max_gap'"),
        ("group=1/a.edf and max_gap.edf", "group=1/a.edf and max_gap.edf"),
        ("the line Codepage=x, or size=3", "the line Codepage=x, or size=3"),
    ],
)
def test_keywords_become_flags(message, expected):
    names = ("max_gap", "group", "overwrite", "stages", "option")
    token = FLAGS.set({name: "--" + name.replace("_", "-") for name in names})
    try:
        assert with_flags(message) == expected
        assert with_flags(expected) == expected
    finally:
        FLAGS.reset(token)


def test_each_command_names_its_own_flag(said, tmp_path):
    scores = tmp_path / "scores.txt"
    scores.write_text("0\n1\n2\n3\n4\n")
    assert "--stages yasa" in said("sleep", scores)[1]
    assert "--option stages=yasa" in said("info", scores, "--engine", "hypnogram")[1]
    assert said("info", scores, "--engine=hypnogram", "--option", "stages=yasa")[0] == 0


def test_an_unknown_engine_lists_ours(said, tmp_path):
    status, text = said("info", tmp_path, "--engine", "bdf")
    assert status == 1
    assert "axona, brainvision, danalyzer, edf" in text


def test_info_lists_what_convert_would_find(said, tmp_path):
    assert said("info", tmp_path)[0] == 1
    axona_trial(tmp_path / "day1", "rat", seconds=1)
    axona_trial(tmp_path, "mouse", seconds=1)
    status, text = said("info", tmp_path)
    assert (status, text.split()[-2:]) == (0, ["mouse.set", "day1/rat.set"])
    listed = json.loads(said("info", tmp_path, "--json")[1])
    assert listed["recordings"] == ["mouse.set", "day1/rat.set"]


def test_a_folder_that_is_one_recording_is_described_and_listed(said, tmp_path):
    text = said("info", enobio_experiment(tmp_path, trials=1))[1]
    assert "500 Hz" in text
    assert "  demo.smr" in text
