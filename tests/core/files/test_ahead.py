"""How many round trips it takes to open a recording on a server."""

import pickle

import numpy as np
import pytest
from xarray.testing import assert_identical

import xneuro
from tests.support.rounds import InRounds
from xneuro.core.files import ahead
from xneuro.core.files.sources import locate
from xneuro.synthetic import axona_trial, eeglab, rcs_session, tdt

CONTENT = np.random.default_rng(0).bytes(200_000)


def test_an_axona_tree_opens_without_touching_other_trials(tmp_path):
    trial = axona_trial(tmp_path, "rat1", seconds=8)
    (tmp_path / "rat10.eeg").write_bytes(CONTENT)
    tree = xneuro.open_datatree(InRounds.url(trial))
    assert len(InRounds.rounds) <= 6
    assert not [path for paths in InRounds.rounds for path in paths if "rat10" in path]
    assert list(tree.children) == list(xneuro.open_datatree(trial).children)


@pytest.mark.parametrize("name", ["", "RawDataTD.json"])
def test_an_rcs_group(tmp_path, cache_folder, name):
    rcs_session(tmp_path / "session", seconds=10)
    device = next(tmp_path.rglob("RawDataTD.json")).parent
    xneuro.open_dataset(InRounds.url(device / name))
    assert len(InRounds.rounds) <= 6


def test_the_chunks_of_a_large_mat_array_are_found_together(tmp_path, cache_folder):
    samples = np.random.default_rng(0).random((80_000, 32), "f4")
    path = eeglab.write_set(tmp_path / "a.set", samples, 500, storage="embedded", version="7.3")
    opened = xneuro.open_dataset(InRounds.url(path))
    assert len(InRounds.rounds) <= 6
    np.testing.assert_array_equal(opened.signal[-5:], samples[-5:])


def test_sev_files_whose_listing_has_no_sizes(tmp_path, monkeypatch):
    samples = np.arange(6400, dtype="f4").reshape(100, 64)
    first = tdt.write_sevs(tmp_path / "rat", "Wav1", samples)[0]
    monkeypatch.setattr(InRounds, "lists_sizes", False)
    opened = xneuro.open_dataset(InRounds.url(first))
    assert len(InRounds.rounds) <= 6
    assert_identical(opened, xneuro.open_dataset(first))


@pytest.fixture
def folder(tmp_path, web):
    for name in ("a.one", "a.two"):
        (tmp_path / name).write_bytes(CONTENT)
    return locate(web.url(tmp_path)).folder


def test_any_range_is_right_and_none_is_pickled(folder):
    file = folder.find("a.one")
    edges = [0, 10, 2**14, 2**14 + 1, len(CONTENT) - 2**12 - 1, len(CONTENT) - 5, len(CONTENT)]
    for start in edges:
        for stop in edges[edges.index(start) :]:
            assert file.read(start, stop) == CONTENT[start:stop]
    pickled = pickle.dumps(file)
    assert len(pickled) < 2000
    assert pickle.loads(pickled).head(9) == CONTENT[:9]


@pytest.mark.parametrize("fault", [503, "short"])
def test_a_failed_guess_is_read_again_when_it_is_needed(folder, web, monkeypatch, fault):
    with monkeypatch.context() as patch:
        patch.setattr(web, "fault", lambda method, path: fault if "two" in path else None)
        assert folder.find("a.one").head(5) == CONTENT[:5]
    assert folder.find("a.two").read(0, 2**14) == CONTENT[: 2**14]


def test_the_memory_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(ahead, "_MEMORY_BYTES", 20_000)
    files = folder.files()
    assert [file.head(5) for file in files] == [CONTENT[:5]] * 2
    assert 0 < sum(len(piece) for file in files for piece in file._pieces.values()) <= 20_000


def test_s3_gets_many_connections_unless_the_user_sets_a_limit(s3):
    url = f"{s3.folder()}/a.bin"
    s3.fs.pipe_file(url, b"data")
    cases = [({"read_timeout": 9}, ahead.CONNECTIONS), ({"max_pool_connections": 3}, 3)]
    for config, limit in cases:
        fs = locate(url, s3.options | {"config_kwargs": config}).folder.fs
        assert fs.s3.meta.config.max_pool_connections == limit
