import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneuro
from tests.support.watching import nothing_computed
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, clock_of, time_coordinates
from xneuro.ops._shared import keeping
from xneuro.synthetic.axona import axona_trial, write_lfp, write_set


def signal(clock, values=None):
    values = np.arange(2.0 * clock.size).reshape(-1, 2) if values is None else values
    return xr.Dataset({"signal": (("time", "channel"), values)}, time_coordinates(clock))


def outside(times, intervals):
    return np.array([not any(a <= time < b for a, b in intervals) for time in times], bool)


@given(
    st.lists(st.tuples(st.integers(-5, 45), st.integers(0, 15)), max_size=5),
    st.sampled_from([None, 1, 7, 40]),
    st.booleans(),
)
def test_rows_go_if_their_time_is_in_an_interval(spans, chunk, transposed):
    intervals = [(start / 10, (start + length) / 10) for start, length in spans]
    whole = signal(Clock.regular(10, [25, 10], first=[0, 30]))
    whole = whole.assign_coords(number=("time", np.arange(35)))
    whole = whole.transpose("channel", "time") if transposed else whole
    wanted = whole.isel(time=outside(whole.time.values, intervals))
    given = whole if chunk is None else whole.chunk(time=chunk, channel=1)
    with nothing_computed():
        kept, array = xneuro.discard(given, intervals), xneuro.discard(given.signal, intervals)
    assert (kept.signal.chunks is None) == (chunk is None)
    xr.testing.assert_equal(kept, wanted)
    xr.testing.assert_equal(array, wanted.signal)
    assert array.name == "signal"
    assert "xneuro.discard(" in kept.attrs["history"]
    assert not whole.attrs


def test_a_day_stays_lazy_with_a_task_for_each_chunk():
    clock = Clock.regular(30_000, 30_000 * 86_400)
    day = signal(clock, da.zeros((clock.size, 2), chunks=(2**22, 2)))
    starts = np.arange(10_000) * 8.0
    with nothing_computed():
        kept = xneuro.discard(day, np.c_[starts, starts + 1])
    assert isinstance(kept.xindexes["time"], TimeIndex)
    assert kept.sizes["time"] == 30_000 * 76_400
    assert kept.chunksizes["time"] == (kept.time > 5).chunksizes["time"]
    assert len(kept.signal.data.dask) <= 3 * day.signal.data.npartitions
    assert clock_of(kept).times([0, 7 * 30_000]).tolist() == [1, 9]


def test_joined_recordings_each_lose_the_interval():
    clock = Clock.regular(1000, [10**6, 10**6])
    kept = xneuro.discard(signal(clock, da.zeros((clock.size, 2))), (1, 999))
    assert np.array_equal(kept.time, np.tile(np.r_[0:1000, 999_000:1_000_000] / 1000, 2))


def test_a_long_recording_without_dask_is_not_indexed_sample_by_sample(tmp_path, monkeypatch):
    write_set(tmp_path / "a.set")
    path = write_lfp(tmp_path / "a.eeg", np.arange(2**20 + 500) % 100)
    whole = xneuro.open_dataset(path, chunks=None)
    plain = xneuro.discard(whole, (1, 2))
    monkeypatch.setattr(keeping, "_MOST_POSITIONS", 1000)
    chunked = xneuro.discard(whole, (1, 2))
    assert plain.signal.chunks is None
    assert chunked.signal.chunks is not None
    xr.testing.assert_identical(plain.compute(), chunked.compute())


@pytest.mark.parametrize("chunks", [None, {}])
def test_every_group_of_a_tree_and_its_store(tmp_path, chunks):
    tree = xneuro.open_datatree(axona_trial(tmp_path, seconds=8), chunks=chunks)
    tree["notes"] = xr.Dataset({"weight": 400})
    intervals = [(5, 6.5), (1, 2)]
    kept = xneuro.discard(tree, intervals)
    xr.testing.assert_identical(kept["notes"].dataset, tree["notes"].dataset)
    assert kept.attrs["history"] == "xneuro.discard(intervals=[[5.0, 6.5], [1.0, 2.0]])"
    for name in set(tree.children) - {"notes"}:
        whole = tree[name].to_dataset()
        wanted = whole.isel({whole.time.dims[0]: outside(whole.time.values, intervals)})
        xr.testing.assert_equal(kept[name].to_dataset(), wanted)
    assert set(kept["tetrode_1"].to_dataset().sel(cluster=0).cluster.values) == {0}
    xneuro.to_zarr(kept, tmp_path / "kept.zarr")
    xr.testing.assert_identical(xneuro.open_datatree(tmp_path / "kept.zarr"), kept)


def test_a_tree_whose_groups_inherit_time():
    whole = signal(Clock.regular(1, 5))
    kept = xneuro.discard(xr.DataTree.from_dict({"/": whole, "a/b": whole * 2}), (1, 4))
    assert kept["a/b"].signal.values.tolist() == [[0, 2], [16, 18]]
    assert kept.attrs["history"].count("discard") == 1


def test_events_in_any_order_and_hypnograms():
    events = build_dataset(kinds.events([5, np.nan, 1, 3], list("abcd")))
    assert xneuro.discard(events, (3, None)).label.values.tolist() == ["b", "c"]
    night = build_dataset(kinds.hypnogram([0, 1, 2, 3], 30))
    assert xneuro.discard(night, [(None, 1), (45, 90)]).stage.values.tolist() == [0, 1, 3]


def test_events_serve_as_intervals():
    marks = build_dataset(kinds.events([1, 4], duration=[2, 0.5]))
    assert xneuro.discard(signal(Clock.regular(1, 6)), marks).time.values.tolist() == [0, 3, 5]


@pytest.mark.parametrize(
    "intervals", [3, (1, 2, 3), [(2, 1)], [(1, np.nan)], [(1, 2), 3], "12", [("a", "b")], None]
)
def test_bad_intervals_are_refused(intervals):
    with pytest.raises(ValueError, match="interval"):
        xneuro.discard(signal(Clock.regular(1, 6)), intervals)
