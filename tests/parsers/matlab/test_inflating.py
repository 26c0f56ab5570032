import os
import pickle
import struct
import zlib

import dask
import numpy as np
import pytest

import xneuro
from tests.support.watching import Counted
from xneuro.core.files import limits
from xneuro.core.files.sources import locate
from xneuro.parsers.matlab import inflating, open_mat
from xneuro.synthetic.eeglab import write_set
from xneuro.synthetic.matlab import write_mat

SAMPLES = np.random.default_rng(0).normal(size=(100_000, 3)).astype(np.float32)


@pytest.fixture
def path(tmp_path, cache_folder):
    (tmp_path / "data").mkdir()
    return write_set(
        tmp_path / "data/a.set", SAMPLES, 100, storage="embedded", version="7", flat=True
    )


def copies(cache_folder):
    return [path for path in cache_folder.glob("inflated/*") if not path.suffix]


def test_inflated_once_for_all_chunks(path, cache_folder):
    lazy = xneuro.open_dataset(Counted.url(path), chunks={"time": 5000})
    assert not copies(cache_folder)
    np.testing.assert_array_equal(lazy.signal, SAMPLES)
    assert Counted.bytes_read() < 1.2 * path.stat().st_size
    assert len(pickle.dumps(lazy.signal.data)) < 20_000
    assert len(copies(cache_folder)) == 1
    assert list(path.parent.iterdir()) == [path]


def test_worker_processes_share_one_copy(path, cluster):
    def count_inflations(log):
        from xneuro.parsers.matlab import inflating

        write = inflating.__dict__.setdefault("_unwatched", inflating._write_copy)

        def logged(*arguments):
            with open(log, "a") as stream:
                stream.write("x")
            write(*arguments)

        inflating._write_copy = logged if log else write

    cluster.run(count_inflations, path.parent.parent / "log")
    try:
        with dask.config.set(scheduler=cluster):
            values = xneuro.open_dataset(path, chunks={"time": 5000}).signal.values
    finally:
        cluster.run(count_inflations, None)
    np.testing.assert_array_equal(values, SAMPLES)
    assert (path.parent.parent / "log").read_text() == "x"


@pytest.mark.parametrize("spoil", [lambda data: data[:70_000], lambda data: bytes(len(data))])
def test_a_spoilt_copy_is_made_again(path, cache_folder, spoil):
    lazy = xneuro.open_dataset(path).signal
    lazy.compute()
    (copy,) = copies(cache_folder)
    copy.write_bytes(spoil(copy.read_bytes()))
    np.testing.assert_array_equal(lazy, SAMPLES)


def test_an_unwritable_cache_costs_nothing(path, cache_folder):
    cache_folder.write_text("a file where the folder should be")
    lazy = xneuro.open_dataset(Counted.url(path), chunks={"time": 5000})
    np.testing.assert_array_equal(lazy.signal, SAMPLES)
    assert Counted.bytes_read() < 1.2 * path.stat().st_size


def test_old_copies_are_deleted(path, cache_folder, monkeypatch):
    xneuro.open_dataset(path).load()
    (old,) = copies(cache_folder)
    monkeypatch.setattr(inflating, "KEPT_BYTES", 1)
    for touched in (old, path):
        os.utime(touched, (0, 0))
    xneuro.open_dataset(path).load()
    assert not old.exists()
    assert len(copies(cache_folder)) == 1


def test_a_changed_source_is_noticed(path):
    lazy = xneuro.open_dataset(path).signal
    lazy.compute()
    os.utime(path, (0, 0))
    with pytest.raises(xneuro.FormatError, match="changed"):
        lazy.compute()


def test_a_flipped_bit_is_never_data(path, cache_folder):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(xneuro.FormatError, match="damaged"):
        xneuro.open_dataset(path).signal[:10].compute()
    assert not copies(cache_folder)


def test_inflated_size_is_limited(path, monkeypatch):
    monkeypatch.setattr(limits, "INFLATED_BYTES", 10**6)
    with pytest.raises(xneuro.FormatError, match="inflated size"):
        xneuro.open_dataset(path, engine="eeglab")


def test_a_stream_longer_than_stated_is_refused(tmp_path):
    plain = write_mat(tmp_path / "a.mat", {"x": 1}).read_bytes()
    stream = zlib.compress(plain[128:] + bytes(10**7))
    file = locate(plain[:128] + struct.pack("<II", 15, len(stream)) + stream).file
    with open_mat(file) as variables, pytest.raises(xneuro.FormatError, match="more than"):
        variables["x"].load()
