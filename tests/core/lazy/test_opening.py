"""The lazy array, the choice of groups, and what importing us costs."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xneuro
from xneuro.core.lazy.array import LazyArray
from xneuro.core.lazy.chunking import chunk_dataset
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.lazy.groups import Groups
from xneuro.core.lazy.options import Options
from xneuro.core.model import kinds
from xneuro.core.model.readers import MemoryReader
from xneuro.core.model.recording import Contents, Family, Group, Recording, by_rate
from xneuro.core.model.scaling import Scale, voltage_exponent
from xneuro.core.time.clock import Clock

STORED = np.arange(90 * 3 * 5, dtype=np.int16).reshape(90, 3, 5)


def keys(size):
    position = st.integers(-size, size - 1)
    return (
        st.slices(size) | position | st.lists(position, max_size=5).map(lambda p: np.array(p, int))
    )


@settings(max_examples=200)
@given(st.tuples(keys(90), keys(3), keys(3)), st.integers(1, 2000), st.booleans())
def test_any_key_across_blocks(key, block_bytes, column_major):
    reader = MemoryReader(STORED)
    reader.block_bytes, reader.column_major, reader.record_rows = block_bytes, column_major, 4
    scale, columns = Scale.of([1, 2, 3, 4, 5], [0, 0, 1, 0, 7]), np.array([4, 0, 1])
    wanted = xr.Variable(("a", "b", "c"), (STORED * scale.gain + scale.offset)[..., columns])
    assert_array_equal(LazyArray(reader, np.dtype("f4"), scale, columns)[key], wanted[key].values)


@pytest.mark.parametrize(
    ("stored", "offset", "dtype"),
    [("i2", 0, "f4"), ("i2", 1e7, "f8"), ("i4", 0, "f8"), ("f4", 0, "f4"), ("f8", 0, "f8")],
)
def test_float32_only_where_it_loses_nothing(stored, offset, dtype):
    assert Scale.of(0.1, offset).lossless_dtype(np.dtype(stored)) == dtype


def test_an_offset_costs_small_values_no_digits():
    stored, values = np.arange(4096, dtype="i2"), np.empty(4096, "f4")
    Scale.of(0.1221, -250.03).decoder(values.dtype)(stored, values)
    np.testing.assert_allclose(values, stored * 0.1221 - 250.03, rtol=4e-7)


@pytest.mark.parametrize(
    ("unit", "power"),
    [
        ("µV", -6),
        ("UV", -6),
        (" Volt", 0),
        ("millivolts", -3),
        ("nV", -9),
        ("DegC", None),
        ("", None),
    ],
)
def test_voltage_units(unit, power):
    assert voltage_exponent(unit) == power


def signal(*names, rows=4):
    reader = MemoryReader(np.arange(rows * len(names), dtype="i2").reshape(rows, -1))
    channels = kinds.channel_coords(names, ["uV" if name < "x" else "DegC" for name in names])
    return Group(lambda: kinds.signal(reader, Clock.regular(10, rows), channels), names)


def never():
    raise AssertionError("this group was read")


def broken():
    raise xneuro.FormatError("file: damaged")


class TestGroups:
    def groups(self, main=None, **entries):
        split = {"signals_100hz": signal("a", "b"), "signals_1hz": signal("x")}
        entries = {"signals": Family(lambda: split), **entries}
        return Groups(Recording(entries, {"source_format": "test"}, main=main), "file")

    def test_channels_find_their_group_and_read_no_other(self):
        groups = self.groups(events=Family(never, has_channels=False))
        assert groups.dataset(None, Options(["b", "a"])).channel.values.tolist() == ["b", "a"]
        with pytest.raises(ValueError, match="several groups"):
            groups.dataset(None, Options(["a", "x"]))

    def test_a_split_main_group_must_be_chosen(self):
        with pytest.raises(ValueError, match="signals_100hz, signals_1hz"):
            self.groups("signals").dataset(None, Options())

    def test_globs_and_channels_in_trees(self):
        groups = self.groups(other=Family(never))
        assert list(groups.tree(None, ["sig*_1hz"], Options())) == ["/", "/signals_1hz"]
        assert list(groups.tree(None, ["signals_*"], Options(["a"]))) == ["/", "/signals_100hz"]
        assert len(groups.tree(None, ["signals"], Options())) == 3

    def test_a_subtree_keeps_its_own_root(self):
        block = {"day": Group(lambda: Contents(attrs={"n": 1})), "day/wave": signal("a")}
        groups = self.groups(day=Family(lambda: block), night=Family(never))
        tree = groups.tree("day", None, Options())
        assert (list(tree), tree["/"].attrs["n"]) == (["/", "/wave"], 1)
        assert groups.tree(None, ["day/wave"], Options())["/day"].attrs["n"] == 1

    def test_one_bad_group_does_not_block_the_others(self):
        groups = self.groups(bad=Group(broken))
        with pytest.warns(xneuro.DataWarning, match="damaged. Group 'bad' is left out"):
            assert len(groups.tree(None, None, Options())) == 3
        with pytest.raises(xneuro.FormatError):
            groups.tree(None, ["bad", "signals_1hz"], Options())

    def test_an_error_does_not_say_that_a_group_is_left_out(self, tmp_path):
        damaged = tmp_path / "RawDataTD.json"
        damaged.write_text("not JSON")
        with pytest.raises(xneuro.FormatError, match="RawDataTD") as caught:
            xneuro.open_datatree(damaged, engine="rcs")
        assert "left out" not in str(caught.value)


def test_units_convert_only_voltages():
    mixed = build_dataset(signal("a", "x").describe(), Options(units="mV", dtype="f8"))
    assert (mixed.unit.values.tolist(), mixed.signal.attrs) == (["mV", "DegC"], {})
    assert mixed.signal.values[1].tolist() == [0.002, 3]
    assert build_dataset(signal("a", "x").describe(), Options(["x"])).signal.units == "DegC"


@pytest.mark.parametrize(
    "options",
    [{"dtype": "int16"}, {"units": "kV"}, {"dtype": "int8", "mask_and_scale": False}],
)
def test_options_that_would_lose_values(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        build_dataset(signal("a").describe(), Options(**options))


def test_names_by_rate():
    assert list(by_rate("s", [100.0, 12.8, 100.0]).values()) == ["s_100hz", "s_12.8hz"]
    assert len(set(by_rate("s", [1000.0, 1000.0001]).values())) == 2


def test_an_error_lists_events_without_scanning_for_them():
    events = Family(lambda: pytest.fail("scanned"), has_channels=False)
    groups = Groups(Recording({"a": Group(Contents), "b": Group(Contents), "e": events}, {}), "x")
    for name in (None, "c"):
        with pytest.raises(ValueError, match="groups are: a, b, e"):
            groups.dataset(name, Options())


def test_stored_numbers_say_which_is_missing():
    reader, channels = MemoryReader(STORED[:, 0]), kinds.channel_coords(list("abcde"), "uV")
    contents = kinds.signal(reader, Clock.regular(1.0, 90), channels, Scale.of(missing=3))
    assert build_dataset(contents, Options(mask_and_scale=False)).signal.missing_value == 3
    assert "missing_value" not in build_dataset(contents).signal.attrs


def test_the_time_of_a_night_serves_where_dask_labels_do_not():
    stored = np.zeros((2**20 + 1, 1), np.int8)
    stored[500] = 1
    clock, channels = Clock.regular(100.0, len(stored)), kinds.channel_coords(["a"], "uV")
    dataset = build_dataset(kinds.signal(MemoryReader(stored), clock, channels))
    signal = chunk_dataset(dataset, {}).signal
    assert signal.idxmax("time").values == [5]
    assert signal.where(signal.time < 1, drop=True).shape == (100, 1)


def test_a_task_carries_only_its_rows():
    lazy = chunk_dataset(build_dataset(signal("a", rows=30_000).describe()), {"time": 1000})
    assert max(len(pickle.dumps(task)) for task in dict(lazy.signal.data.dask).values()) < 4000
    assert_array_equal(lazy.signal[2500:7700:3, 0], np.arange(2500, 7700, 3))


def test_other_peoples_files_cost_no_heavy_import(tmp_path):
    (tmp_path / "other.zarr").mkdir()
    for name in ("other.nc", "other.zarr/zarr.json"):
        (tmp_path / name).write_text("{}")
    program = """
import sys, xarray
before = set(sys.modules)
ours = [e for e in xarray.backends.list_engines().values() if "xneuro" in type(e).__module__]
for source in ("other.nc", "other.zarr", "s3://bucket/key.edf", b"bytes", None):
    assert not any(engine.guess_can_open(source) for engine in ours)
heavy = {"dask", "fsspec", "zarr", "scipy", "h5py", "typer", "rich", "matplotlib"}
new = set(sys.modules) - before
print(len(ours), sorted(name for name in new if name in heavy or name.startswith("xneuro")))
"""
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "11 ['xneuro', 'xneuro.accessor', 'xneuro.backends']\n", run.stderr


@pytest.mark.parametrize("name", ["a.set", "a.eeg", "a.bin", "a.mat", "a.edf", "a.1", "a.tsq"])
def test_other_peoples_files_are_not_claimed(tmp_path, name):
    (tmp_path / name).write_bytes(b"something else entirely\n" * 100)
    ours = [e for e in xr.backends.list_engines().values() if "xneuro" in type(e).__module__]
    assert not any(engine.guess_can_open(tmp_path / name) for engine in ours)
    with pytest.raises(xneuro.FormatError, match=name):
        xneuro.open_dataset(tmp_path / name)
