"""`demo`, `info` and `convert`, and what all commands share."""

import json
import os
import select
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from xneuro.cli import main
from xneuro.synthetic import axona, axona_trial


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("cli"), "rat", seconds=6)


def small(folder, name="rat", value=1):
    folder.mkdir(parents=True, exist_ok=True)
    axona.write_lfp(folder / f"{name}.eeg", np.full(10, value))
    return axona.write_set(folder / f"{name}.set")


@pytest.fixture
def lossy(tmp_path):
    numbers = np.r_[0:10, 20:30, 130:140]
    axona.bin_packets(np.ones((90, 64)), numbers).tofile(tmp_path / "lossy.bin")
    return axona.write_set(tmp_path / "lossy.set")


def test_demo(run, tmp_path):
    out, err = run("demo", tmp_path / "demo")
    assert ("simulated" in out, "cm/s" in out, err) == (True, True, "")
    assert "\n\n2. Opening" in out
    assert "\\n" not in out.replace(str(tmp_path / "demo"), "")
    assert "speed" in xr.open_zarr(tmp_path / "demo" / "trial.zarr", group="position")
    assert "empty folder" in run("demo", tmp_path / "demo", status=1)[1]


@pytest.mark.parametrize("name", ["demo", "info", "convert", "plot", "unravel", "sync", "sleep"])
def test_help_has_examples(run, name):
    assert "Examples:" in run(name, "--help")[0]


def test_info(run, trial):
    lines = run("info", trial)[0].splitlines()
    assert lines[0].endswith("axona, started 2024-01-02T09:30:00")
    assert " ".join(lines[2].split()) == (
        "eeg signal 1,500 samples 250 Hz 6 s 12 kB 2 channels (V): eeg, eeg2"
    )
    groups = json.loads(run("info", trial, "--json")[0])["groups"]
    clusters = xneuro.open_dataset(trial, group="tetrode_1").cluster.values
    assert groups["tetrode_1"]["clusters"]["0"] == (clusters == 0).sum()


def test_info_shows_loss_and_warns_in_one_line(run, lossy):
    out, err = run("info", lossy)
    assert "2 gaps, 78.6% lost" in out
    assert (err.count("\n"), err.startswith("xneuro: warning:")) == (1, True)


def test_text_from_a_recording_stays_text(run, tmp_path):
    label = "\x1b[2J[bold]x"
    events = xr.Dataset({"label": ("event", [label])}, {"time": ("event", [1.0])})
    xneuro.to_zarr(events, tmp_path / "a.zarr")
    assert "\\x1b[2J[bold]x" in run("info", tmp_path / "a.zarr")[0]


@pytest.mark.parametrize("arguments", [["info"], ["convert", "out.zarr"], ["sleep"]])
@pytest.mark.parametrize("content", [None, b"", b"\x00\x01 no recording"])
def test_bad_input_is_one_line(run, tmp_path, monkeypatch, arguments, content):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / "bad.set").write_bytes(content)
    out, err = run(arguments[0], "bad.set", *arguments[1:], status=1)
    assert (out, err.count("\n"), "bad.set" in err) == ("", 1, True)
    assert not (tmp_path / "out.zarr").exists()


def test_convert_one(run, trial, tmp_path):
    store, flags = tmp_path / "a.zarr", ["--group", "eeg", "--option", "units=uV"]
    run("convert", trial, store, *flags)
    assert_identical(
        xneuro.open_dataset(store), xneuro.open_dataset(trial, group="eeg", units="uV")
    )
    assert "already done" in run("convert", trial, store, *flags, status=1)[1]
    run("convert", trial, store, *flags, "--overwrite", "--raw")
    assert xr.open_zarr(store).signal.dtype == np.int8


def test_convert_with_the_processed_track(run, trial, tmp_path):
    run("convert", trial, tmp_path / "a.zarr", "--process-position")
    stored = xneuro.open_dataset(tmp_path / "a.zarr", group="position")
    wanted = xneuro.process_position(xneuro.open_dataset(trial, group="position"))
    assert_identical(stored.speed, wanted.speed)
    assert "led_xy" in stored
    _, err = run("convert", small(tmp_path), tmp_path / "b.zarr", "--process-position")
    assert "no position" in err


def test_convert_filling_gaps(run, lossy, tmp_path):
    run("convert", lossy, tmp_path / "a.zarr", "--fill-gaps", "nan", "--max-gap", "0.001")
    stored = xr.open_zarr(tmp_path / "a.zarr", group="raw")
    assert (stored.sizes["time"], stored.filled.sum()) == (120, 30)


def test_convert_a_folder_carries_on_and_skips_what_is_done(run, tmp_path):
    archive, out = tmp_path / "archive", tmp_path / "out"
    small(archive / "day1"), small(archive / "day2", value=2)
    (archive / "day1" / "bad.edf").write_bytes(b"0       cut short")
    (archive / "notes.txt").write_text("not a recording")
    printed, err = run("convert", archive, out, status=1)
    assert "2 converted, 0 already done, 1 failed" in printed
    assert "bad.edf" in err
    assert xneuro.open_dataset(out / "day2" / "rat.zarr", mask_and_scale=False).signal.max() == 2
    (archive / "day1" / "bad.edf").unlink()
    small(archive, "new")
    assert "1 converted, 2 already done, 0 failed" in run("convert", archive, out)[0]


def test_a_folder_with_no_recording_does_not_stop_the_others(run, tmp_path):
    (tmp_path / "bare").mkdir()
    printed, err = run("convert", tmp_path / "bare", small(tmp_path), tmp_path / "out", status=1)
    assert "1 converted, 0 already done, 1 failed" in printed
    assert "bare" in err


def test_sources_of_one_name_get_stores_of_their_own(run, tmp_path):
    sources = small(tmp_path / "a"), small(tmp_path / "b"), tmp_path / "absent.set"
    run("convert", *sources, tmp_path / "out", status=1)
    stores = sorted(p.relative_to(tmp_path / "out").as_posix() for p in tmp_path.rglob("*.zarr"))
    assert stores == ["a/rat.set.zarr", "b/rat.set.zarr"]


def test_convert_on_a_scheduler_to_s3(run, tmp_path, s3, cluster):
    source, store = small(tmp_path), f"{s3.folder()}/a.zarr"
    flags = [f"--storage-option={key}={value}" for key, value in s3.options.items()]
    run("convert", s3.upload(tmp_path), store, "--scheduler", cluster.scheduler.address, *flags)
    assert_identical(
        xneuro.open_datatree(store, storage_options=s3.options), xneuro.open_datatree(source)
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("flags", [[], ["--workers", "2"]])
def test_the_installed_command_shows_progress_on_a_terminal(tmp_path, flags):
    command = shutil.which("xneuro", path=os.path.dirname(sys.executable))
    ours, theirs = os.openpty()
    arguments = [command, "convert", small(tmp_path), "a.zarr", *flags]
    environment = os.environ | {"TERM": "xterm", "LC_ALL": "C.UTF-8"}
    process = subprocess.Popen(arguments, stderr=theirs, cwd=tmp_path, env=environment)
    # A terminal holds little. If nobody read it, a slow run would block for ever.
    output = b""
    while process.poll() is None or select.select([ours], [], [], 0)[0]:
        if select.select([ours], [], [], 0.1)[0]:
            output += os.read(ours, 2**16)
    os.close(ours), os.close(theirs)
    assert process.returncode == 0
    shown = output.decode(errors="replace")
    assert "a.zarr" in shown
    assert "━" in shown
    assert xneuro.open_dataset(tmp_path / "a.zarr").sizes["time"] == 10
