"""A writer dies at each of its writes in turn. Readers find the old store or the new one."""

import random
from contextlib import suppress
from itertools import count

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from zarr.storage import MemoryStore

import xneuro
from tests.store.samples import signal
from xneuro.store.layout import LOCK
from xneuro.store.target import Target


class Killed(BaseException):
    pass


def recording(gain):
    """Three shards of integers, which mean something else under each gain."""
    dataset = signal(gain=gain, chunks={})[["signal"]].drop_vars(["time", "unit"])
    return dataset.isel(time=slice(int(gain), int(gain) + 250))


def tree(**gains):
    return xr.DataTree.from_dict({name: recording(gain) for name, gain in gains.items()})


# What is there before, what is written with which options, and what is there after.
CASES = {
    "conversion": (None, tree(a=1), {}, tree(a=1)),
    "added group": (tree(a=1), recording(2), {"group": "b"}, tree(a=1, b=2)),
    "replaced group": (tree(a=1), recording(2), {"group": "a", "overwrite": True}, tree(a=2)),
    "replacement": (tree(a=1), tree(a=2), {"overwrite": True}, tree(a=2)),
}


def write_and_die(store, obj, options, fatal, monkeypatch):
    """Write until the put or delete number `fatal`. Returns whether the writer lived to the end."""
    writes = count()

    def mortal(method):
        def call(*args, **options):
            if next(writes) >= fatal:  # A dead writer does not clean up either.
                raise Killed
            method(*args, **options)

        return call

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(Target, "put", mortal(Target.put))
        patch.setattr(Target, "_remove_one", mortal(Target._remove_one))
        xneuro.to_zarr(obj, store, **options)
        return True
    Target.at(store, None).remove([LOCK])  # as the next writer would, some minutes later
    return False


def values_of(tree):
    return {name: node["signal"].values.tolist() for name, node in tree.children.items()}


def seen_in(store):
    """The values that both xneuro and plain xarray read, or None if both refuse."""
    try:
        ours = values_of(xr.open_datatree(store, engine="xneuro"))
    except (xneuro.FormatError, FileNotFoundError):
        with pytest.raises((FileNotFoundError, ValueError)):
            xr.open_datatree(store, engine="zarr")
        return None
    assert values_of(xr.open_datatree(store, engine="zarr")) == ours
    return ours


@pytest.mark.usefixtures("small_shards")
@pytest.mark.parametrize("case", CASES)
def test_a_kill_at_any_write_leaves_the_old_store_or_the_new(case, tmp_path, monkeypatch):
    before, obj, options, after = CASES[case]
    old, new = before and values_of(before), values_of(after)
    choices = random.Random(17)
    outcomes = []
    template = {}
    if before is not None:
        xneuro.to_zarr(before, MemoryStore(template))

    for fatal in count():
        store = choices.choice([tmp_path / f"{fatal}.zarr", MemoryStore()])
        target = Target.at(store, None)
        target.put_all({key: buffer.to_bytes() for key, buffer in template.items()})
        with dask.config.set(scheduler="synchronous"):
            if write_and_die(store, obj, options, fatal, monkeypatch):
                break
            outcomes.append(seen_in(store))
            assert outcomes[-1] in (old, new)
            if outcomes[-1] == old or options.get("overwrite"):
                xneuro.to_zarr(obj, store, **options)
                assert not [key for key in target.listing() if "xneuro" in key]
                assert values_of(xr.open_datatree(store, engine="xneuro")) == new

    assert seen_in(store) == new
    assert outcomes.count(old) > 6
    assert outcomes[-1] == new


def test_what_a_killed_replacement_left_never_reaches_another(tmp_path, monkeypatch, small_shards):
    store = tmp_path / "a.zarr"
    xneuro.to_zarr(tree(a=1), store)
    write_and_die(store, tree(a=2, b=2), {"overwrite": True}, 16, monkeypatch)
    other = xr.Dataset({"signal": ("row", np.arange(10_000))})
    xneuro.to_zarr(xr.DataTree.from_dict({"a": other}), store, overwrite=True)
    assert_array_equal(xr.open_zarr(store / "a", consolidated=False).signal, other.signal)
    assert sorted(path.name for path in store.iterdir()) == ["a", "zarr.json"]
