"""The clock and its index, against numpy and a plain pandas index."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xneuro.core.time import index
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, clock_of, time_coordinates
from xneuro.core.time.inference import infer_clock

RATES = [12.8, 50.0, 250.0, 1017.2526041666666, 24414.0625, 30000.0]


@st.composite
def clocks(draw, shortest=1):
    rate = draw(st.sampled_from(RATES))
    sizes = np.array(draw(st.lists(st.integers(shortest, 40), min_size=1, max_size=5)))
    holes = draw(st.lists(st.integers(1, 500), min_size=len(sizes), max_size=len(sizes)))
    origin = draw(st.sampled_from([0.0, 0.3945312, 80000.0, -2.5]))
    return Clock.regular(rate, sizes, origin=origin, first=np.cumsum(sizes + holes) - sizes)


bounds = st.none() | st.integers(-220, 220)
slices = st.builds(slice, bounds, bounds, st.none() | st.integers(1, 7))


@pytest.fixture(scope="class")
def always_lazy():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "EAGER_SAMPLES", 0)
        yield


def both(clock):
    values = np.arange(clock.size, dtype=float)
    lazy = xr.DataArray(values, time_coordinates(clock), "time")
    assert isinstance(lazy.xindexes["time"], TimeIndex)
    return lazy, xr.DataArray(values, {"time": clock.times()}, "time")


def assert_same(ours, plain):
    assert ours.dims == plain.dims
    assert_array_equal(ours.values, plain.values)
    assert_array_equal(ours.time.values, plain.time.values)


def labels_near(clock):
    times = clock.times().tolist()
    return st.sampled_from(times) | st.floats(times[0] - 1, times[-1] + 1)


@pytest.mark.usefixtures("always_lazy")
class TestAgainstPandas:
    @settings(max_examples=150)
    @given(clocks(), slices, slices)
    def test_slices_of_slices(self, clock, first, second):
        lazy, plain = both(clock)
        assert_same(lazy[first][second], plain[first][second])

    @given(clocks(), st.data())
    def test_positions_masks_and_reversal(self, clock, data):
        lazy, plain = both(clock)
        places = data.draw(st.lists(st.integers(-clock.size, clock.size - 1), max_size=6))
        for key in (places, -1, np.arange(clock.size) % 3 == 0, slice(None, None, -2)):
            assert_same(lazy.isel(time=key), plain.isel(time=key))

    @settings(max_examples=150)
    @given(clocks(), st.data(), st.sampled_from([None, 2, -1]))
    def test_label_slices(self, clock, data, step):
        lazy, plain = both(clock)
        ends = st.none() | labels_near(clock)
        key = slice(data.draw(ends), data.draw(ends), step)
        assert_same(lazy.sel(time=key), plain.sel(time=key))

    @settings(max_examples=200)
    @given(clocks(), st.data(), st.sampled_from([None, "nearest", "pad", "bfill"]), st.booleans())
    def test_labels(self, clock, data, method, strict):
        lazy, plain = both(clock)
        label = data.draw(labels_near(clock) | st.lists(labels_near(clock), max_size=3))
        options = {"method": method, "tolerance": 0.01 if strict and method else None}
        try:
            wanted = plain.sel(time=label, **options)
        except KeyError:
            with pytest.raises(KeyError):
                lazy.sel(time=label, **options)
        else:
            assert_same(lazy.sel(time=label, **options), wanted)

    @given(clocks(shortest=4), st.sampled_from(["inner", "outer", "left"]), st.integers(1, 2))
    def test_alignment(self, clock, join, step):
        ours, theirs = (xr.align(a[:-1], a[1::step], join=join) for a in both(clock))
        for mine, wanted in zip(ours, theirs, strict=True):
            assert_same(mine, wanted)

    @given(clocks(shortest=2), st.integers(-50, 50))
    def test_concat_roll_and_pickle(self, clock, shift):
        lazy, plain = both(clock)
        assert_same(xr.concat([lazy[:1], lazy[1:]], "time"), plain)
        assert_same(xr.concat([lazy, plain], "time"), xr.concat([plain, plain], "time"))
        assert_same(*(a.roll(time=shift, roll_coords=True) for a in (lazy, plain)))
        assert_same(pickle.loads(pickle.dumps(lazy)), plain)

    def test_two_dimensional_labels(self):
        labels = xr.DataArray([[0.1, 0.2], [0.5, 0.61]], {"event": [7, 8]}, ("event", "lag"))
        ours, plain = (a.sel(time=labels, method="nearest") for a in both(Clock.regular(50, 99)))
        assert_same(ours, plain)
        assert ours.event.values.tolist() == [7, 8]

    def test_nearly_equal_clocks_do_not_add(self):
        early, late = (both(Clock.regular(1, 10, origin=at))[0] for at in (80000.0, 80000.5))
        assert (early + late).size == 0


class TestLongRecording:
    @pytest.fixture
    def day(self):
        clock = Clock.regular(30000.0, [1_296_000_000] * 2, first=[0, 1_296_030_000])
        return xr.DataArray(da.zeros(clock.size, chunks=2**24), time_coordinates(clock), "time")

    def test_time_takes_no_memory(self, day):
        tracemalloc.start()
        repr(day), day._repr_html_(), day + day, day[::2], pickle.dumps(day)
        second = day.sel(time=slice(80000, 80001))
        gaps = clock_of(day).gaps()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 30e6
        assert (second.size, second.time[0], second.time[-1]) == (30001, 80000, 80001)
        assert (gaps.position.tolist(), gaps.missing.tolist()) == ([1_296_000_000], [30000])

    def test_one_label_of_a_chunked_time(self, day):
        time = day.time.variable.chunk(2**24)
        assert (time[30000].values.tolist(), time[-1].compute().shape) == (1.0, ())


@settings(max_examples=60)
@given(
    st.sampled_from(RATES),
    st.sampled_from([0.0, 0.3945312, -2.5, 1.7e9, 1e15]),
    st.integers(1, 3),
    st.sampled_from(["left", "right"]),
)
def test_searchsorted_is_that_of_numpy(rate, origin, step, side):
    # At 1e15 s, rounding gives many samples the same time.
    sizes, firsts = [2000, 1, 3000], [7, 9000, 20_000]
    clock = Clock.regular(rate, sizes, origin=origin, first=firsts)[::step]
    times = clock.times()
    some = times[::11]
    outside = [-np.inf, np.inf, np.nan, -1e308, 1e308, origin + 5000 / rate]
    edges = clock.times(np.r_[clock.edges[:-1], clock.edges[1:] - 1])
    for labels in (some, np.nextafter(some, np.inf), np.nextafter(some, -np.inf), outside, edges):
        assert_array_equal(clock.searchsorted(labels, side), np.searchsorted(times, labels, side))
        few = np.asarray(labels)[:: 1 + len(labels) // 30]
        one_by_one = [clock.search_one(label, side) for label in few.tolist()]
        assert_array_equal(one_by_one, np.searchsorted(times, few, side))
    assert clock.searchsorted(times[5], side) == np.searchsorted(times, times[5], side)


def test_searchsorted_does_not_bisect_ordinary_times(monkeypatch):
    monkeypatch.delattr(Clock, "_search_by_bisection")
    clock = Clock.regular(30000.0, [10**9, 10**9], first=[0, 2 * 10**9])
    found = clock.searchsorted([-1, 1.0, 1.00001, 50_000, 70_000, 1e9])
    assert found.tolist() == [0, 30_000, 30_001, 10**9, 11 * 10**8, 2 * 10**9]


@pytest.mark.parametrize(("periods", "gaps"), [(1.4, 0), (1.5, 0), (1.6, 1), (1.8, 1)])
def test_a_gap_is_a_step_of_over_one_and_a_half_periods(periods, gaps):
    clock = Clock.regular(100, [50, 50], origin=[0, (49 + periods) / 100])
    assert clock.gaps().position.tolist() == [50] * gaps
    assert len(clock.stretches()) == 2 + gaps


@given(clocks(), st.data())
def test_keep_and_take(clock, data):
    mask = np.array(data.draw(st.lists(st.booleans(), min_size=clock.size, max_size=clock.size)))
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    assert_array_equal(clock.keep(edges[::2], edges[1::2]).times(), clock.times()[mask])
    assert_array_equal(clock.take(np.flatnonzero(mask)).times(), clock.times()[mask])


@given(clocks(), slices)
def test_a_short_slice_keeps_its_exact_clock(clock, key):
    part = xr.Dataset(coords=time_coordinates(clock)).isel(time=key)
    assert_array_equal(clock_of(part).times(), clock.times()[key])
    if len(part.time) > 1:
        assert clock_of(part).rate == clock.rate / (key.step or 1)


@settings(max_examples=150)
@given(clocks(shortest=3), st.booleans())
def test_rate_and_gaps_come_back_from_plain_labels(clock, hinted):
    found = infer_clock(clock.times(), clock.rate if hinted else None)
    assert found.rate == pytest.approx(clock.rate, rel=0 if hinted else 1e-5)
    assert_allclose(found.times(), clock.times(), rtol=0, atol=1e-8)
    assert_array_equal(found.gaps(), clock.gaps())


@pytest.mark.parametrize(
    ("times", "rate"),
    [
        (np.linspace(0, 10, 10001), 1000),
        (np.arange(5000) * 0.004 + 1.7e9, 250),
        (np.cumsum(np.full(5000, 0.002)), 500),
        ((np.arange(5000) / 250).astype("f4"), 250),
        (np.round(np.arange(5000) / 256, 3), 256),
        (np.arange(5000) / 50 + np.random.default_rng(0).uniform(0, 0.004, 5000), 50),
        (np.arange(10), 1),
    ],
)
def test_labels_as_people_make_them(times, rate):
    clock = infer_clock(times, rate=7.0)
    assert clock.rate == pytest.approx(rate, rel=1e-4)
    assert clock.stretches().tolist() == [0, len(times)]
    assert_allclose(clock.times(), times, rtol=1e-15, atol=1e-9)


def test_a_stale_rate_attribute_does_not_mislead():
    own = xr.Dataset(coords={"time": np.arange(0, 900, 3) / 300}, attrs={"sampling_rate": 300.0})
    assert clock_of(own).rate == 100
    assert clock_of(own.assign_coords(time=own.time * 2)).rate == 50


def test_shifted_labels_do_not_pass_for_the_old_ones():
    dataset = xr.Dataset(coords=time_coordinates(Clock.regular(10, 20)))
    shifted = dataset.assign_coords(
        time=dataset.time.variable.copy(data=dataset.time.values + 0.03)
    )
    assert_allclose(clock_of(shifted).times(), np.arange(20) / 10 + 0.03)


def test_half_a_period_more_is_no_gap():
    clock = Clock.regular(500, [5, 5, 5], origin=[0, 0.011, 0.023])
    assert (clock.gaps().position.tolist(), clock.gaps().missing.tolist()) == ([10], [1])


@pytest.mark.parametrize(
    ("time", "error"),
    [([0.0, np.nan], ValueError), (np.array(["2020", "2021"], "M8[s]"), TypeError)],
)
def test_time_that_is_not_seconds(time, error):
    with pytest.raises(error, match="time"):
        clock_of(xr.Dataset(coords={"time": time}))


def test_mixed_rates_have_no_rate():
    with pytest.raises(ValueError, match="mixes sampling rates"):
        _ = Clock.regular([100, 200], 5, origin=[0, 1]).rate
