import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import nothing_computed
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, clock_of, time_coordinates
from xneuro.ops.fill_gaps import METHODS
from xneuro.synthetic.axona import axona_trial


def signal(time, values=None):
    coords = time_coordinates(time) if isinstance(time, Clock) else {"time": time}
    values = np.random.default_rng(0).normal(size=(len(time), 2)) if values is None else values
    return xr.Dataset({"signal": (("time", "channel"), values, {"units": "mV"})}, coords)


@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9)), min_size=1, max_size=6),
    st.sampled_from(METHODS),
    st.sampled_from([1, 2, 5, 100]),
    st.sampled_from([None, 0, 10]),
)
def test_filling_is_xarrays_reindexing_in_any_chunks(runs, method, chunk, longest):
    skips, sizes = np.array(runs).T
    first = np.cumsum(skips + sizes) - sizes
    recorded = signal(Clock.regular(250, sizes, origin=0.1, first=first))
    max_gap = None if longest is None else longest / 250
    bridged = np.where(skips[1:] <= (np.inf if longest is None else longest), skips[1:], 0)
    times = Clock.regular(250, sizes + np.r_[bridged, 0], origin=0.1, first=first).times()
    options = {"zero": {"fill_value": 0}, "previous": {"method": "ffill"}}.get(method, {})
    wanted = recorded.reindex(time=times, **options)
    if method == "linear":
        wanted = wanted.interpolate_na("time")

    filled = xneuro.fill_gaps(recorded, method, max_gap)
    assert filled.signal.chunks is None
    assert_array_equal(filled.time, times)
    assert_allclose(filled.signal, wanted.signal, atol=1e-11)
    xr.testing.assert_equal(filled.isel(time=~filled.filled).drop_vars("filled"), recorded)
    with nothing_computed():
        lazy = xneuro.fill_gaps(recorded.chunk(time=chunk, channel=1), method, max_gap)
    assert lazy.chunks
    xr.testing.assert_identical(lazy.compute(scheduler="sync"), filled)


def test_finding_gaps():
    recorded = signal(np.r_[0:10, 13:20, 21:40] / 250)
    with nothing_computed():
        gaps = xneuro.find_gaps(recorded.chunk(time=7).signal)
    assert gaps.time.dims == ("event",)
    assert gaps.time.values.tolist() == [10 / 250, 20 / 250]
    assert gaps.duration.values.tolist() == [3 / 250, 1 / 250]
    assert gaps.missing_samples.values.tolist() == [3, 1]
    assert xneuro.find_gaps(recorded.isel(time=slice(0, 10, 3))).sizes["event"] == 0
    filled = xneuro.fill_gaps(recorded)
    assert xneuro.find_gaps(filled).sizes["event"] == 0
    xr.testing.assert_equal(xneuro.discard(filled, gaps).drop_vars("filled"), recorded)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", [0, 1, 5])
def test_nothing_to_fill(size, chunked):
    recorded = signal(Clock.regular(10, size))
    filled = xneuro.fill_gaps(recorded.chunk() if chunked else recorded, "linear")
    xr.testing.assert_equal(filled.drop_vars("filled"), recorded)
    assert not filled.filled.any()
    assert xneuro.find_gaps(recorded).sizes["event"] == 0


@pytest.mark.parametrize(
    "time",
    [
        (17.3 + np.arange(300) * (1 / 3000))[np.r_[0:100, 150:300]],
        Clock.regular(3000, [100, 150], origin=[17.3, 17.35]),
    ],
)
def test_times_on_one_grid_keep_every_bit(time):
    recorded = signal(time)
    filled = xneuro.fill_gaps(recorded)
    assert_array_equal(filled.time[~filled.filled], recorded.time)
    assert_allclose(filled.time, 17.3 + np.arange(300) / 3000, rtol=1e-13)


def test_stretches_off_the_grid_move_by_half_a_period_at_most():
    recorded = signal(Clock.regular(10, [5] * 40, origin=np.arange(40) * 1.037))
    filled = xneuro.fill_gaps(recorded)
    assert_array_equal(filled.time, np.arange(filled.sizes["time"]) / 10)
    assert_allclose(filled.time[~filled.filled], recorded.time, atol=0.0501)
    assert_array_equal(filled.signal[~filled.filled], recorded.signal)


def test_a_gap_that_stays_starts_a_new_grid():
    recorded = signal(Clock.regular(10, [2, 2, 2], origin=[0, 5.03, 5.34]))
    filled = xneuro.fill_gaps(recorded, max_gap=1)
    assert_allclose(filled.time, [0, 0.1, 5.03, 5.13, 5.23, 5.33, 5.43])


def test_a_drifting_clock_keeps_its_times():
    recorded = signal(Clock.regular(10, [9] * 5, origin=[0, 0.94, 1.88, 2.82, 4.02]))
    filled = xneuro.fill_gaps(recorded)
    assert_array_equal(filled.time[~filled.filled], recorded.time)
    assert_allclose(filled.time[filled.filled], [3.72, 3.82, 3.92])


def test_each_type_of_variable():
    recorded = xr.Dataset(
        {
            "counts": (("channel", "time"), np.array([[1, 2, 6]], np.int16)),
            "lost": ("time", np.array([1, np.nan, 3], np.float32)),
            "code": ("time", [1, 1, 3], {"flag_values": [1, 3]}),
            "note": ("time", ["a", "b", "c"]),
            "on": ("time", [True] * 3),
            "weight": ("channel", [7]),
        },
        {"time": [0.0, 1, 3], "wall": ("time", np.array([0, 1, 3], "M8[s]"))},
    )
    filled = xneuro.fill_gaps(recorded, "linear")
    new = filled.isel(time=2)
    assert filled.counts.values.tolist() == [[1, 2, 4, 6]]
    assert_array_equal(filled.lost, [1, np.nan, np.nan, 3])
    assert (new.code, new.note, new.on, new.weight) == (1, "", False, 7)
    assert np.isnat(new.wall)
    assert filled.counts.dtype == filled.lost.dtype == np.float32
    assert xneuro.fill_gaps(recorded, "zero").counts.dtype == np.int16
    assert xneuro.fill_gaps(recorded, "previous").note.values.tolist() == list("abbc")
    partly = recorded.assign(counts=recorded.counts.chunk(time=2))
    xr.testing.assert_identical(xneuro.fill_gaps(partly, "linear").compute(), filled)
    xr.testing.assert_equal(xneuro.fill_gaps(recorded.counts, "linear"), filled.counts)


def test_filling_twice_remembers_both():
    once = xneuro.fill_gaps(signal(np.r_[0:3, 4:6, 9:11] * 1.0).chunk(time=3), "linear", 1)
    twice = xneuro.fill_gaps(once)
    assert np.flatnonzero(twice.filled).tolist() == [3, 6, 7, 8]
    assert twice.attrs["history"].splitlines()[1] == "xneuro.fill_gaps(method='nan', max_gap=None)"


def test_the_graph_does_not_grow_with_the_number_of_gaps():
    clock = Clock.regular(1000, np.full(150_000, 570), first=np.arange(150_000) * 720)
    recorded = signal(clock, da.ones((clock.size, 4), np.float32, chunks=(2**20, 4)))
    with nothing_computed():
        filled = xneuro.fill_gaps(recorded, "linear")
        assert xneuro.find_gaps(recorded).missing_samples.sum() == 150 * 149_999
    assert len(filled.signal.data.dask) < 10 * recorded.signal.data.npartitions
    assert isinstance(filled.xindexes["time"], TimeIndex)
    assert len(clock_of(filled).runs) == 1
    assert filled.sel(time=slice(72_000, 72_071.9995)).filled.sum() == 15_000


def test_a_chunk_inside_a_huge_gap_is_small_and_reads_nothing():
    recorded = signal(Clock.regular(1000, [2, 2], first=[0, 10**9 + 1]), np.c_[[0.0, 0, 1e9, 0]])
    line = xneuro.fill_gaps(recorded.chunk(time=2), "linear")
    assert max(line.chunksizes["time"]) <= 2**22
    assert_allclose(line.signal.sel(time=500_000.001), 5e8)
    unreadable = recorded.signal.chunk().copy(
        data=da.ones((4, 1)).map_blocks(pytest.fail, meta=np.ones((0, 0)))
    )
    assert xneuro.fill_gaps(unreadable).sel(time=500_000).isnull()


@pytest.mark.parametrize(("seconds", "chunked"), [(1e7, False), (2e9, True), (1e300, True)])
def test_an_absurd_gap_is_refused(seconds, chunked):
    recorded = signal(Clock.regular(1000, [5, 1], origin=[0, seconds]))
    recorded = recorded.chunk() if chunked else recorded
    with pytest.raises(ValueError, match="max_gap"):
        xneuro.fill_gaps(recorded)
    assert xneuro.fill_gaps(recorded, max_gap=60).sizes["time"] == 6


def test_a_tree_and_its_store(tmp_path):
    whole = xneuro.open_datatree(axona_trial(tmp_path, seconds=4), groups=["eeg", "pos*", "*_1"])
    tree = xneuro.discard(whole, (1, 2))
    tree["notes"] = signal(np.cumsum(np.random.default_rng(0).exponential(size=99)))
    with nothing_computed():
        filled = xneuro.fill_gaps(tree, "previous")
    for name in ("tetrode_1", "notes"):
        xr.testing.assert_identical(filled[name].dataset, tree[name].dataset)
    for name in ("eeg", "position"):
        assert_array_equal(filled[name].time, whole[name].time)
    gaps = xneuro.find_gaps(tree).children
    assert {name: int(gaps[name].missing_samples[0]) for name in gaps} == {
        "eeg": 250,
        "position": 50,
    }
    xneuro.to_zarr(filled, tmp_path / "filled.zarr")
    xr.testing.assert_identical(xneuro.open_datatree(tmp_path / "filled.zarr"), filled)


def test_time_that_runs_backwards():
    recorded = signal(Clock.regular(10, [5, 5])).assign_attrs(sampling_rate=10)
    with pytest.raises(ValueError, match="backwards"):
        xneuro.fill_gaps(recorded)
    with pytest.warns(xneuro.DataWarning, match="'eeg'.*backwards"):
        xneuro.fill_gaps(xr.DataTree.from_dict({"eeg": recorded}))


@pytest.mark.parametrize(
    ("name", "value"), [("method", "cubic"), ("max_gap", -1), ("max_gap", np.nan), ("max_gap", "1")]
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=name):
        xneuro.fill_gaps(signal(Clock.regular(10, 5)), **{name: value})
