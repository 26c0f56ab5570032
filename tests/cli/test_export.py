import json

import edfio
import h5py
import numpy as np
import pytest

import xneuro
from xneuro.cli import main
from xneuro.synthetic import axona

LAB = """
timezone = "Europe/Oslo"
institution = "Troms\xf8"
subject = {species = "Rattus norvegicus", sex = "M", age = "P90D"}
recordings.rat1.subject.subject_id = "r1"
recordings."rat2/b".subject.subject_id = "r2"
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rat1/a", "rat2/b"):
        stem = tmp_path / "archive" / name
        stem.parent.mkdir(parents=True)
        axona.write_set(stem.with_suffix(".set"))
        axona.write_lfp(stem.with_suffix(".eeg"), np.arange(250) % 100, duration=1)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def text_in(path, name):
    with h5py.File(path) as file:
        return file[name].asstr()[()]


def test_one_file_with_flags(run):
    printed = run("export archive/rat1/a.set a.nwb", 1)
    assert "Pass --timezone" in printed.err
    printed = run("export archive/rat1/a.set a.nwb --timezone +01:00 --subject subject_id=007")
    assert "DANDI" in printed.err
    assert text_in("a.nwb", "general/subject/subject_id") == "007"
    assert "--overwrite" in run("export archive/rat1/a.set a.nwb", 1).err


def test_a_folder_with_a_metadata_file_skips_what_is_done(run, tmp_path):
    (tmp_path / "lab.toml").write_text(LAB, "utf-8-sig")
    printed = run("export archive out --metadata lab.toml")
    assert "2 converted, 0 already done, 0 failed" in printed.out
    assert printed.err == ""
    assert text_in("out/rat1/a.nwb", "general/subject/subject_id") == "r1"
    assert text_in("out/rat2/b.nwb", "general/subject/subject_id") == "r2"
    assert text_in("out/rat2/b.nwb", "general/institution") == "Troms\xf8"
    assert "0 converted, 2 already done" in run("export archive out --metadata lab.toml").out


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.json", json.dumps({"timezone": "UTC", "subject": {"subject_id": "007"}})),
        ("m.yaml", "timezone: UTC\nsubject:\n  subject_id: 007\n"),
    ],
)
def test_json_and_yaml(run, tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-16")
    run(f"export archive/rat1/a.set a.nwb --metadata {name}")
    assert text_in("a.nwb", "general/subject/subject_id") == "007"


def test_edf_never_replaces_a_recording(run):
    run("export archive/rat1/a.set out/ --format edf")
    assert edfio.read_edf("out/a.edf").signals[0].digital[:3].tolist() == [0, 1, 2]
    assert "would replace this recording" in run("export out/a.edf out/a.edf --overwrite", 1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("archive/rat1/a.set a.zarr", "use xneuro convert"),
        ("archive all.nwb", "Give a folder"),
        ("archive/rat1/a.set a.edf --timezone UTC", "only with NWB"),
        ("archive out --start-time 2024-01-01T10:00Z", "several recordings"),
        ("archive out --metadata bad.toml", "not valid TOML"),
        ("archive out --metadata old.toml", "Save the file as UTF-8"),
    ],
)
def test_mistakes_are_one_line(run, tmp_path, line, message):
    (tmp_path / "bad.toml").write_text("timezone: UTC")
    (tmp_path / "old.toml").write_text(LAB, "cp1252")
    (error,) = run(f"export {line}", 1).err.splitlines()
    assert message in error


def test_convert_warns_that_it_writes_zarr(run):
    assert "xneuro export" in run("convert archive/rat1/a.set a.nwb").err
    with pytest.warns(xneuro.DataWarning, match="to_netcdf"):
        xneuro.convert("archive/rat1/a.set", "a.nc")
