"""The garbage collector must not run on fsspec's thread while h5py waits for that thread."""

import gc

import numpy as np
import pytest
from h5py._objects import phil

import xneuro
from tests.support.clouds import Azure
from xneuro.parsers.matlab.garbage import collector_paused
from xneuro.synthetic import eeglab


@pytest.mark.parametrize("failing", [False, True])
def test_nothing_is_collected_while_h5py_waits_for_a_request(tmp_path, monkeypatch, failing):
    # A small file is fetched whole before h5py starts, and h5py then makes no request.
    samples = np.random.default_rng(0).normal(size=(400_000, 2)).astype("f4")
    path = eeglab.write_set(tmp_path / "a.set", samples, 100, storage="embedded", version="7.3")
    url = f"{Azure.folder()}/a.set"
    Azure.upload(url, path.read_bytes())
    cat_file, could_collect = Azure._cat_file, []

    async def watched(fs, *args, **kwargs):
        if phil.acquire(blocking=False):
            phil.release()
        else:
            could_collect.append(gc.isenabled())
            if failing:
                raise ConnectionResetError
        return await cat_file(fs, *args, **kwargs)

    monkeypatch.setattr(Azure, "_cat_file", watched)
    options = {"engine": "eeglab", "storage_options": {"skip_instance_cache": True}}
    if failing:
        with pytest.raises(OSError, match="ConnectionReset"):
            xneuro.open_dataset(url, **options)
    else:
        assert xneuro.open_dataset(url, **options).identical(xneuro.open_dataset(path))
    assert set(could_collect) == {False}
    assert gc.isenabled()


def test_the_collector_is_left_as_it_was_found():
    with collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()

    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
