"""A batch of small recordings is converted side by side."""

import threading

import numpy as np
import pytest
from xarray.testing import assert_identical

import xneuro
from xneuro.cli import convert_many, main
from xneuro.core.files.sources import locate
from xneuro.jobs.discovery import estimate_sizes, find_recordings
from xneuro.synthetic import axona
from xneuro.synthetic.edf import Signal, write_edf


@pytest.fixture
def archive(tmp_path):
    """Four EDF files. The last is the largest."""
    folder = tmp_path / "archive"
    folder.mkdir()
    for number, size in enumerate([10, 10, 10, 5000]):
        write_edf(folder / f"n{number}.edf", [Signal.of("Cz", np.full(size, number))])
    return folder


def convert(*arguments):
    return main(["convert", *map(str, arguments)])


def assert_converted(archive, out, **options):
    for path in archive.glob("n?.edf"):
        stored = xneuro.open_datatree(f"{out}/{path.stem}.zarr", **options)
        assert_identical(stored, xneuro.open_datatree(path))


def test_small_recordings_go_to_s3_together_and_a_large_one_after(archive, s3, monkeypatch, capsys):
    monkeypatch.setattr(convert_many, "SMALL_BYTES", 5000)
    to_zarr, together = xneuro.to_zarr, threading.Barrier(3, timeout=60)

    def wait_for_the_others(obj, store, **options):
        if "n3" not in store:
            together.wait()
        to_zarr(obj, store, **options)

    monkeypatch.setattr(xneuro, "to_zarr", wait_for_the_others)
    out = s3.folder()
    assert convert(archive, out, *[f"--store-option={k}={v}" for k, v in s3.options.items()]) == 0
    assert "n3.edf: wrote" in capsys.readouterr().out.splitlines()[3]
    assert_converted(archive, out, storage_options=s3.options)


def test_workers_convert_whole_recordings(archive, cluster, monkeypatch, capsys):
    monkeypatch.chdir(archive.parent)
    (archive / "bad.edf").write_bytes(b"0       cut short")
    axona.write_lfp(archive / "no_gains.eeg", np.arange(10))
    flags = ["--scheduler", cluster.scheduler.address]
    monkeypatch.setattr(xneuro, "to_zarr", None)  # Only the workers can write.

    assert convert("archive", "out", *flags) == 1
    out, err = capsys.readouterr()
    assert "5 converted, 0 already done, 1 failed" in out
    assert "wrote out/n0.zarr" in out
    assert err.count("in counts") == 1
    assert "bad.edf" in err
    assert_converted(archive, "out")

    assert convert("archive/n0.edf", "archive/n1.edf", "out", *flags) == 0
    assert "2 already done" in capsys.readouterr().out
    schedulers = cluster.run(lambda: __import__("dask").config.get("scheduler", None))
    assert "synchronous" not in schedulers.values()


def test_workers_that_do_not_share_the_disk_are_noticed(archive, cluster, tmp_path, capsys):
    sources = archive / "n0.edf", archive / "n1.edf"
    out = f"memory://{tmp_path.name}"
    assert convert(*sources, out, "--scheduler", cluster.scheduler.address) == 1
    assert capsys.readouterr().err.count("does not share") == 2


def test_a_recordings_size_includes_its_data_files(tmp_path):
    for name, samples in (("long", 90_000), ("short", 10)):
        axona.write_set(tmp_path / f"{name}.set")
        axona.write_lfp(tmp_path / f"{name}.eeg", np.zeros(samples))
    sources = [source for _, source in find_recordings(locate(tmp_path).folder)]
    long, short = estimate_sizes(sources)
    assert long > 90_000 > short
