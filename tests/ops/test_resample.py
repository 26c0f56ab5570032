import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

import xneuro
from tests.ops.signals import CHUNKS, HOLES, SIZES, finite_runs, gappy_clock, noise, on_clock
from xneuro.core.time.clock import Clock

RATIOS = st.sampled_from([(1, 2), (1, 25), (3, 1), (2, 5), (7, 4), (1, 1)])


def by_scipy(data, up, down):
    """One channel. Each piece is spread over the whole grid, resampled, and cut out again."""
    ticks = np.rint(data.time.values * 100).astype(int)
    lane = np.full(ticks[-1] + 1, np.nan)
    lane[ticks] = data.values
    out = np.full(-(-len(lane) * up // down), np.nan)
    held = np.arange(len(out)) * down // up
    gain = resample_poly(np.ones(len(lane)), up, down, padtype="edge")
    for low, high in finite_runs(lane):
        spread = np.pad(lane[low:high], (low, len(lane) - high), "edge")
        own = (low <= held) & (held < high)
        out[own] = (resample_poly(spread, up, down, padtype="edge") / gain)[own]
    recorded = np.flatnonzero(np.isin(held, ticks))
    return recorded, out[recorded]


@given(SIZES, HOLES, CHUNKS, RATIOS)
def test_each_piece_is_as_by_scipy_with_a_gain_of_one(sizes, holes, chunk, ratio):
    data, rate = noise(sizes, holes=holes), 100 * ratio[0] / ratio[1]
    result = xneuro.resample(data, rate)
    for channel in range(2):
        ticks, values = by_scipy(data.signal[:, channel], *ratio)
        np.testing.assert_allclose(result.signal[:, channel], values, rtol=0, atol=1e-12)
        np.testing.assert_array_equal(result.time, ticks / rate)
    assert result.sampling_rate == rate
    chunked = xneuro.resample(data.chunk(time=chunk, channel=1), rate)
    np.testing.assert_array_equal(chunked.signal, result.signal)


@pytest.mark.parametrize(("old", "new"), [(500, 256), (250, 1000), (500.003, 250), (100, 314.159)])
def test_a_constant_stays_constant(old, new):
    data = on_clock(np.full((3000, 1), 30_000.0), gappy_clock([1200, 1800], old))
    np.testing.assert_allclose(xneuro.resample(data, new).signal, 30_000, rtol=1e-14)


def test_an_unchanged_rate_changes_nothing():
    data = noise([700, 30], holes=[(0, 5, 1)])
    xr.testing.assert_equal(xneuro.resample(data, 100), data)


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
    assert result.sampling_rate == new
    np.testing.assert_allclose(np.diff(result.time), 1 / result.sampling_rate, rtol=1e-9)
    np.testing.assert_allclose(result.signal, np.sin(2 * np.pi * 7 * result.time), atol=3e-3)


@pytest.mark.parametrize("rate", [30, 100, 400])
def test_corrections_of_the_clock_are_followed_and_leave_an_even_grid(rate):
    clock = Clock.regular(100.0, [301, 200, 150], origin=[0, 0.004, -0.001], first=[0, 301, 501])
    result = xneuro.resample(on_clock(clock.times()[:, None], clock), rate)
    np.testing.assert_array_equal(result.time, np.arange(np.ceil(6.509 * rate)) / rate)
    inner = result.sel(time=slice(0.5, 6))
    np.testing.assert_allclose(inner.signal[:, 0], inner.time, rtol=0, atol=2e-3)


def test_sessions_with_different_drifts_share_their_lags():
    lags = []
    for rate in (499.99, 500.0256):
        session = on_clock(np.ones((5000, 1)), Clock.regular(rate, 5000, origin=rate / 400))
        lags.append(xneuro.epochs(xneuro.resample(session, 250), [3, 5], 0.2, 0.5).lag)
    np.testing.assert_array_equal(*lags)


def test_short_gaps_do_not_shorten_a_signal():
    data = noise([401, 333, 502, 250, 514], rate=1000.0, gap=2)
    filled = xneuro.fill_gaps(xneuro.resample(data, 250))
    np.testing.assert_array_equal(filled.time, np.arange(502) / 250)


@pytest.mark.parametrize("own_labels", [False, True])
def test_a_signal_takes_the_times_of_another(own_labels):
    fast = Clock.regular(4800.0, 48_000, first=1)
    slow = Clock.regular([250.0, 250.01], [1000, 2000], origin=[-1.0013, 4.0007])
    model = on_clock(np.sin(20 * slow.times())[:, None], slow)
    if own_labels:
        model = model.assign_coords(time=np.round(slow.times(), 9))
    data = on_clock(np.sin(20 * fast.times())[:, None], fast).chunk(time=5000)
    result = xneuro.resample(data, like=model)
    np.testing.assert_array_equal(result.time, model.time.sel(time=slice(0, 10.0002)))
    assert abs(result - model).signal.sel(time=slice(0.1, 9.9)).max() < 1e-3


def test_an_unsuitable_model_is_named():
    data = noise([100])
    with pytest.warns(xneuro.DataWarning, match="is empty"):
        result = xneuro.resample(data, like=data.assign_coords(time=data.time + 50))
    assert not result.sizes["time"]
    with pytest.raises(ValueError, match="Pass only one"):
        xneuro.resample(data, 50, like=data)
    with pytest.raises(ValueError, match="must be a signal"):
        xneuro.resample(data, like=data.isel(time=0))


def test_the_lags_of_epochs_include_zero():
    windows = xneuro.epochs(noise([1000]), [3, 5], 0.13, 0.5)
    np.testing.assert_array_equal(xneuro.resample(windows, 20).lag, np.arange(-2, 11) / 20)


def with_triggers(status, rate=1000.0):
    values = np.c_[np.ones(len(status)), status, np.ones(len(status))]
    data = on_clock(values, Clock.regular(rate, len(status)))
    return data.assign_coords(unit=("channel", ["uV", "Boolean", "uV"]))


@pytest.mark.parametrize("rate", [100, 77.7, 1000, 2500])
@pytest.mark.parametrize("chunk", [512, 777, -1])
def test_no_pulse_is_lost_or_joined_to_another(rate, chunk):
    status = np.zeros(6000)
    starts = np.arange(57, 5900, 151)
    status[starts] = status[starts + 3] = 1 + np.arange(len(starts))
    status[-1] = 99
    result = xneuro.resample(with_triggers(status).chunk(time=chunk), rate).signal.compute()
    new = result.values[:, 1]
    onsets = np.flatnonzero((np.diff(new) != 0) & (new[1:] != 0)) + 1
    np.testing.assert_array_equal(new[onsets], status[status != 0])
    delay = result.time.values[onsets[:-1:2]] - starts / 1000
    assert np.all((delay > -1e-9) & (delay < 1 / rate))
    np.testing.assert_allclose(result[:, [0, 2]], 1)


def test_codes_that_change_too_fast_are_held_with_a_warning():
    with pytest.warns(xneuro.DataWarning, match="lost some of its changes"):
        result = xneuro.resample(with_triggers(np.arange(2000.0)), 100)
    np.testing.assert_array_equal(result.signal[:, 1], np.arange(0, 2000, 10))


def test_coordinates_take_the_earlier_value_and_no_filled_sample_loses_its_mark():
    coords = {"row": ("time", np.arange(1507)), "filled": ("time", np.arange(1507) % 100 == 1)}
    result = xneuro.resample(noise([1500, 7], gap=40).assign_coords(coords).chunk(time=600), 40)
    rows = np.r_[np.arange(600) * 5 // 2, 1500, 1502, 1505]
    np.testing.assert_array_equal(result.row, rows)
    np.testing.assert_array_equal(result.filled, rows % 100 == 0)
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
