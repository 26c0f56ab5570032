"""Past 2^25 samples, small results take little memory and large ones stay lazy or are refused."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.model.readers import MemoryReader
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates


@pytest.fixture
def little_memory(monkeypatch):
    """A machine of 2 GB. The test fails if it allocates over 300 MB."""
    monkeypatch.setattr("xneuro.core.files.limits.memory_bytes", lambda: 2e9)
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


@pytest.fixture
def day(little_memory):
    """A day at 30 kHz with a gap of 1 s. Every value is 3."""
    clock = Clock.regular(30000.0, [1_296_000_000] * 2, first=[0, 1_296_030_000])
    values = da.full(clock.size, 3, dtype=np.int16, chunks=2**22)
    return xr.DataArray(values, time_coordinates(clock), "time").chunk()


def test_concatenating_along_time_is_refused_before_it_takes_the_memory(day):
    with pytest.raises(MemoryError, match="Select a part"):
        xr.concat([day, day], "time")


def test_a_window_aligns_from_either_side(day):
    short = xr.DataArray(np.int16([1, 2]), {"time": [5.0, 6.0]})
    assert (day - short).values.tolist() == [2, 1]
    assert (short - day).values.tolist() == [-2, -1]
    assert (day - short).dtype == np.int16
    assert short.to_dataset(name="short").assign(day=day).day.values.tolist() == [3, 3]


def test_reindex_and_interp_at_a_few_times(day):
    assert day.reindex(time=[5.0, 80000.0]).values.tolist() == [3, 3]
    assert_array_equal(day.reindex(time=[5.0, 43200.5]), [3, np.nan])
    assert_array_equal(day.interp(time=[5.00001, 80000.00001, 9e4]), [3, 3, np.nan])


def test_overlapping_slices_and_new_dimensions_stay_lazy(day):
    difference = day[30_000:] - day[:-30_000]
    assert (difference.size, difference.time[0].item()) == (day.size - 60_000, 1)
    assert xr.concat([day, pickle.loads(pickle.dumps(day))], "copy").shape == (2, day.size)


def test_arithmetic_on_time_stays_lazy(day):
    assert day.where(day.time > 5).size == (day * np.sin(day.time)).size == day.size
    assert (day.time > 1)[29_999:30_002].values.tolist() == [False, False, True]
    assert (day.time - 5)[-1].values == day.time[-1].item() - 5


@pytest.mark.parametrize(
    "step",
    [
        lambda day: day.time.values,
        lambda day: day[::-1],
        lambda day: day.assign_coords(time=(day.time - 5) * 1000),
        lambda day: day.interp(time=[5.0], method="cubic"),
        lambda day: xr.align(day[1:], day[:-1], join="outer"),
    ],
)
def test_what_needs_every_label_is_refused(day, step):
    with pytest.raises(MemoryError, match="Select a part"):
        step(day)


def test_without_dask(little_memory):
    stored = np.broadcast_to(np.int16([1, 2]), (2**31, 2))
    channels = kinds.channel_coords(["a", "b"], "uV")
    contents = kinds.signal(MemoryReader(stored), Clock.regular(30000, len(stored)), channels)
    signal = build_dataset(contents).signal
    epochs = signal.sel(time=xr.DataArray([[5, 6], [70000, 5]]))
    assert_array_equal(epochs, np.broadcast_to([1, 2], (2, 2, 2)))
    for step in (signal.transpose, signal.mean):
        with pytest.raises(MemoryError, match="Select a part"):
            step()


@pytest.fixture(scope="class")
def low_thresholds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xneuro.core.time.index.EAGER_SAMPLES", 20)
        patch.setattr("xneuro.core.time.clock.VERY_LONG_SAMPLES", 40)
        yield


def lazy_and_plain():
    clock = Clock.regular(4.0, [100, 100], first=[0, 120])
    values = np.arange(200) ** 2
    lazy = xr.DataArray(values, time_coordinates(clock), "time")
    return lazy, xr.DataArray(values, {"time": clock.times()}, "time")


def assert_same(ours, plain):
    assert (ours.dtype, ours.time.dtype) == (plain.dtype, plain.time.dtype)
    assert_array_equal(ours.time, plain.time)
    assert_allclose(ours, plain, rtol=1e-12)


few_times = st.lists(st.integers(-20, 460).map(lambda n: n / 8), max_size=6, unique=True)
joins = st.sampled_from(["inner", "left", "right", "outer"])
methods = st.sampled_from([None, "nearest", "ffill", "bfill"])
parts = st.builds(slice, st.integers(0, 150), st.integers(50, 200), st.integers(1, 2))


@pytest.mark.usefixtures("low_thresholds")
class TestSelectingFirstChangesNothing:
    @given(few_times, joins, st.sampled_from([1, -1]))
    def test_align_with_a_short_array(self, times, join, order):
        short = xr.DataArray(np.arange(len(times)), {"time": np.array(times, float)})
        ours, plain = (xr.align(*[long, short][::order], join=join) for long in lazy_and_plain())
        for pair in zip(ours, plain, strict=True):
            assert_same(*pair)

    @given(parts, parts, joins)
    def test_align_two_parts(self, first, second, join):
        ours, plain = (xr.align(x[first], x[second], join=join) for x in lazy_and_plain())
        for pair in zip(ours, plain, strict=True):
            assert_same(*pair)

    @given(few_times, parts, parts, methods)
    def test_reindex(self, times, first, second, method):
        both = lazy_and_plain()
        assert_same(*(x.reindex(time=np.array(times, float), method=method) for x in both))
        assert_same(*(x[first].reindex_like(x[second], method=method) for x in both))

    @given(few_times.filter(len), st.sampled_from(["linear", "nearest", "cubic"]))
    def test_interp(self, times, method):
        options = {"method": method, "kwargs": {"fill_value": "extrapolate"}}
        assert_same(*(x.interp(time=times, **options) for x in lazy_and_plain()))

    def test_an_exact_join_still_fails(self):
        lazy, _ = lazy_and_plain()
        with pytest.raises(xr.AlignmentError):
            xr.align(lazy, lazy[5:], join="exact")

    def test_time_is_dask_only_while_the_data_is(self):
        lazy, _ = lazy_and_plain()
        assert isinstance(lazy.chunk(time=50).time.data, da.Array)
        assert isinstance(lazy.chunk(time=50).compute().time.data, np.ndarray)
        assert isinstance(lazy.time.data, np.ndarray)

    @pytest.mark.parametrize("encoding", [{}, {"time": {"dtype": "f4"}}])
    def test_a_template_store_has_its_times_and_no_values(self, tmp_path, encoding):
        lazy, plain = lazy_and_plain()
        dataset = lazy.chunk(time=50).to_dataset(name="x")
        dataset["x"] = dataset.x.where(dataset.time > 5)
        dataset.chunk().to_zarr(tmp_path, compute=False, consolidated=False, encoding=encoding)
        stored = xr.open_zarr(tmp_path, consolidated=False)
        assert_array_equal(stored.time, plain.time)
        assert stored.x.isnull().all()
