"""Adding a group to a store, and names that some disks cannot hold."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

import xneuro
from tests.store.samples import VERSION_1, signal
from xneuro.store.writing import AlreadyWrittenError

FIRST = xr.DataTree.from_dict({"signals": signal(gain=0.5)})


@pytest.fixture
def store(tmp_path):
    xneuro.to_zarr(FIRST, tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def test_groups_are_added_from_the_store_itself(store):
    opened = xneuro.open_dataset(store)
    xneuro.to_zarr(opened * 2, store, group="double")
    (opened.signal * 3).neuro.to_zarr(store, group="/more/triple/")

    assert_identical(xneuro.open_dataset(store), signal(gain=0.5))
    assert_identical(xneuro.open_dataset(store, group="double"), opened * 2)
    assert_array_equal(xr.open_zarr(store, group="more/triple").signal, opened.signal * 3)
    groups = {"/", "/signals", "/double", "/more", "/more/triple"}
    assert set(xneuro.open_datatree(store).groups) == groups
    assert set(xr.open_datatree(store, engine="zarr").groups) == groups
    with pytest.raises(AlreadyWrittenError):
        xneuro.to_zarr(FIRST, store)
    with pytest.raises(AlreadyWrittenError, match="'double'"):
        xneuro.to_zarr(opened * 2, store, group="double")
    with pytest.raises(FileExistsError, match="other data"):
        xneuro.to_zarr(opened * 4, store, group="double")


def test_a_group_is_replaced_by_a_function_of_itself(store):
    xneuro.to_zarr(xr.DataTree.from_dict({"inner": signal(gain=1)}), store, group="other")
    kept = xneuro.open_dataset(store, group="other/inner")
    first = xneuro.open_dataset(store)
    for _ in range(2):
        xneuro.to_zarr(xneuro.open_dataset(store) * 2, store, group="signals", overwrite=True)
    assert_array_equal(xr.open_zarr(store, group="signals").signal, signal(gain=2).signal)
    assert_identical(kept.compute(), signal(gain=1))
    with pytest.raises(xneuro.FormatError, match="changed"):
        first.compute()
    xneuro.to_zarr(signal(gain=1), store, group="other", overwrite=True)
    assert not (store / "other/inner").exists()


def test_a_path_inside_a_store_is_that_group(store):
    xneuro.to_zarr(signal(gain=5), store / "signals", overwrite=True)
    xneuro.to_zarr(signal(gain=7), store / "more", group="deep")
    assert_identical(xneuro.open_dataset(store, group="signals"), signal(gain=5))
    assert_identical(xneuro.open_dataset(store / "signals"), signal(gain=5))
    assert_array_equal(xr.open_zarr(store, group="signals").signal, signal(gain=5).signal)
    assert_array_equal(xr.open_zarr(store, group="more/deep").signal, signal(gain=7).signal)


def test_a_path_inside_a_store_on_s3(s3):
    store, options = f"{s3.folder()}/a.zarr", {"storage_options": s3.options}
    xneuro.to_zarr(FIRST, store, **options)
    xneuro.to_zarr(signal(gain=5), f"{store}/signals", overwrite=True, **options)
    assert_identical(xneuro.open_dataset(store, **options), signal(gain=5))


def test_a_group_can_be_the_first_thing_in_a_store(tmp_path):
    xneuro.to_zarr(signal(gain=2), tmp_path / "new.zarr", group="a/b")
    assert_identical(xneuro.open_dataset(tmp_path / "new.zarr"), signal(gain=2))


def test_a_store_of_version_1_grows(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "version_1.zarr", tmp_path / "old.zarr")
    xneuro.to_zarr(signal(gain=2), store, group="new")
    assert_identical(xneuro.open_datatree(store), VERSION_1.assign(new=xr.DataTree(signal(gain=2))))


def test_what_would_harm_the_store_is_refused(store):
    (store / "notes").mkdir()
    (store / "notes/day.txt").write_text("mine")
    before = sorted(store.rglob("*"))
    with pytest.raises(FileExistsError, match="never replaced"):
        xneuro.to_zarr(signal(gain=1), store, group="notes", overwrite=True)
    for group in ("signals/short", "signals/signal", "signals/signal/x"):
        with pytest.raises(ValueError, match="would not open"):
            xneuro.to_zarr(signal(gain=1).isel(time=[0]), store, group=group, overwrite=True)
    with pytest.raises(ValueError, match="rename"):
        xneuro.to_zarr(signal(gain=1), store, group="../up")
    assert sorted(store.rglob("*")) == before


def test_no_group_is_added_to_an_unfinished_store(store):
    (store / "zarr.json").rename(store / ".xneuro-unfinished")
    for place, group in ((store, "theta"), (store / "theta", None)):
        with pytest.raises(FileExistsError, match="unfinished"):
            xneuro.to_zarr(signal(gain=1), place, group=group, overwrite=True)


def assert_any_disk_can_hold(store):
    paths = [path.relative_to(store).as_posix() for path in store.rglob("*")]
    assert len({path.casefold() for path in paths}) == len(paths)
    refused = r'[<>:"\\|?*]|[. ](/|$)|(^|/)(aux|nul|com1)(\.|/|$)'
    assert not [path for path in paths if re.search(refused, path, re.IGNORECASE)]


@pytest.mark.parametrize("raw", [False, True])
def test_awkward_names_are_stored_safely_and_come_back(tmp_path, raw):
    names = ["Time", "a:b", "a_b", "aux", "NUL.txt", "end.", "Zarr.JSON", "Time_Runs", "é" * 200]
    dataset = signal(gain=0.5).assign_coords(Channel=[3, 4, 5], Gain=("channel", [1, 2]))
    dataset = dataset.assign({name: ("Channel", np.arange(3) + n) for n, name in enumerate(names)})
    dataset["Signal"] = dataset.signal.chunk() + 1
    groups = {"Wav1": dataset, "wav1": signal(gain=2), "com1/b\\c": signal(gain=3)}
    tree = xr.DataTree.from_dict({"/": xr.Dataset({"WAV1": 1}), **groups})
    store = tmp_path / "a.zarr"
    xneuro.to_zarr(tree, store, raw=raw)
    assert_identical(xneuro.open_datatree(store), tree)
    assert_array_equal(xr.open_zarr(store, group="Wav1_2").time, dataset.time)

    for gain in (4, 5):
        xneuro.to_zarr(signal(gain=gain), store, group="wAV1", overwrite=True)
    assert_identical(xneuro.open_dataset(store, group="wAV1"), signal(gain=5))
    assert_identical(xneuro.open_dataset(store, group="wav1"), signal(gain=2))
    assert_any_disk_can_hold(store)
