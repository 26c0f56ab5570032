import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

import xneuro
from tests.ops.signals import CHUNKS, HOLES, SIZES, finite_runs, noise, on_clock, stretches
from xneuro.core.clock import Clock
from xneuro.core.index import clock_of

RATIOS = st.sampled_from([(1, 2), (1, 25), (3, 1), (2, 5), (7, 4), (1, 1)])


def by_scipy(lane, up, down):
    """One stretch of one channel. Each piece is spread over all of it, and cut out again."""
    out = np.full(-(-len(lane) * up // down), np.nan)
    held = np.arange(len(out)) * down // up
    for low, high in finite_runs(lane):
        spread = np.pad(lane[low:high], (low, len(lane) - high), "edge")
        own = (low <= held) & (held < high)
        out[own] = resample_poly(spread, up, down, padtype="edge")[own]
    return out


@given(SIZES, HOLES, CHUNKS, RATIOS)
def test_each_stretch_is_resampled_as_by_scipy(sizes, holes, chunk, ratio):
    data, rate = noise(sizes, holes=holes), 100 * ratio[0] / ratio[1]
    values = data.signal.values
    parts = [
        np.transpose([by_scipy(lane, *ratio) for lane in values[start:stop].T])
        for start, stop in stretches(sizes)
    ]
    starts = data.time.values[[start for start, _ in stretches(sizes)]]
    times = [start + np.arange(len(part)) / rate for start, part in zip(starts, parts, strict=True)]
    for source in (data, data.chunk(time=chunk, channel=1)):
        result = xneuro.resample(source, rate)
        np.testing.assert_allclose(result.signal, np.concatenate(parts), rtol=0, atol=1e-12)
        np.testing.assert_allclose(result.time, np.concatenate(times), rtol=0, atol=1e-12)
        assert result.sampling_rate == rate


def test_round_times_stay_round():
    result = xneuro.resample(noise([4000], rate=1000.0).sel(time=slice(1, None)), 250)
    np.testing.assert_array_equal(result.time, np.arange(250, 1000) / 250)


@pytest.mark.parametrize(
    ("old", "new"), [(24414.0625, 1000), (1017.2526245117188, 100), (500.003, 250)]
)
def test_a_sine_is_at_its_true_times_whatever_the_ratio(old, new):
    clock = Clock.regular(old, 60_000, origin=3.3)
    data = on_clock(np.sin(2 * np.pi * 7 * clock.times())[:, None], clock).chunk(time=7000)
    result = xneuro.resample(data, new).isel(time=slice(20, -20), channel=0)
    assert result.sampling_rate == pytest.approx(new, rel=8e-6)
    np.testing.assert_allclose(np.diff(result.time), 1 / result.sampling_rate, rtol=1e-9)
    np.testing.assert_allclose(result.signal, np.sin(2 * np.pi * 7 * result.time), atol=3e-3)


@pytest.mark.parametrize("rate", [30, 100, 400])
def test_corrections_of_the_clock_are_followed_and_make_no_gap(rate):
    clock = Clock.regular(100.0, [301, 200, 150], origin=[0, 0.004, -0.001], first=[0, 301, 501])
    result = xneuro.resample(on_clock(np.ones((651, 1)), clock), rate)
    position = np.arange(result.sizes["time"]) * 100 / rate
    expected = np.interp(position, np.arange(652), np.r_[clock.times(), 6.509])
    np.testing.assert_allclose(result.time, expected, rtol=0, atol=1e-12)
    assert not len(clock_of(result).gaps().position)


def test_flags_and_coordinates_take_the_earlier_value():
    data = noise([1500, 7]).assign(filled=("time", np.arange(1507) % 3 == 0))
    result = xneuro.resample(data.assign_coords(row=("time", np.arange(1507))).chunk(time=600), 40)
    rows = np.r_[np.arange(600) * 5 // 2, 1500, 1502, 1505]
    np.testing.assert_array_equal(result.row, rows)
    np.testing.assert_array_equal(result.filled, rows % 3 == 0)
    assert result.chunks["time"] == result.signal.chunks[0]


def test_a_higher_rate_makes_more_chunks_not_longer_ones():
    result = xneuro.resample(noise([60_000]).chunk(time=20_000), 1000)
    assert max(result.chunks["time"]) == 20_000


@pytest.mark.parametrize(
    ("rate", "message"), [(0, "positive"), (None, "positive"), (1e9, "two steps")]
)
def test_a_bad_rate_is_refused(rate, message):
    with pytest.raises(ValueError, match=message):
        xneuro.resample(noise([100]), rate)
