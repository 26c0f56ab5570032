import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from xneuro.ops.sync import trace
from xneuro.synthetic.enobio import pulse_channel, pulse_train

TIMES = np.arange(35_000) / 500


def signal(values, times=TIMES):
    return xr.DataArray(values, {"time": times}, "time")


def noisy(pulses, times=TIMES):
    return signal(pulse_channel(times, pulses, np.random.default_rng(0)), times)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_comb_finds_the_train_and_its_burst(sign):
    train = pulse_train(69)
    assert_allclose(xneuro.find_pulses(sign * noisy(train)), train, 0, 0.0025)


@pytest.mark.parametrize("period", [0.2003, 0.5, 2.987])
def test_the_comb_finds_any_period(period):
    train = np.arange(0.11, 69.9, period)
    assert_allclose(xneuro.find_pulses(noisy(train)), train, 0, 0.0025)


def test_the_comb_sees_through_mains_hum():
    train = np.arange(0.7, 69.5, 0.99854)
    values = np.random.default_rng(0).normal(0, 0.05, len(TIMES)) + np.sin(2 * np.pi * 60 * TIMES)
    values += np.exp(-0.5 * ((TIMES[:, None] - train) / 0.0015) ** 2).sum(axis=1)
    assert_allclose(xneuro.find_pulses(signal(values)), train, 0, 0.001)


def test_the_comb_crosses_gaps_and_nan():
    train = np.arange(0.5, 69.9, 0.9987)
    data = noisy(train)
    data[10_100:10_200] = np.nan
    data = data.drop_isel(time=np.r_[3000:3101, 20_000:24_000])
    wanted = train[(train < 40) | (train > 48)]
    assert_allclose(xneuro.find_pulses(data), wanted, 0, 0.0025)


@pytest.mark.parametrize("method", ["comb", "threshold", "zeeg"])
@pytest.mark.parametrize("values", [[], [1.0], np.ones(3000), np.full(3000, np.nan)], ids=len)
def test_a_blank_signal_has_no_pulses(method, values):
    assert xneuro.find_pulses(signal(values, TIMES[: len(values)]), method).size == 0


def test_interference_alone_has_no_train():
    assert xneuro.find_pulses(noisy(np.empty(0))).size == 0


def test_flat_pulses_are_timed_at_their_middles():
    values = (np.arange(len(TIMES)) % 500 // 5 == 50) + np.random.default_rng(0).normal(
        0, 0.02, 35_000
    )
    assert_allclose(xneuro.find_pulses(signal(values)), np.arange(0.504, 70), 0, 0.0005)


def test_wide_pulses_are_not_timed_silently():
    with pytest.warns(xneuro.DataWarning, match="threshold"):
        xneuro.find_pulses(signal((TIMES + 0.5) % 1 < 0.04))


@pytest.mark.parametrize("method", ["comb", "threshold", "zeeg"])
def test_chunks_do_not_matter(method):
    data = noisy(pulse_train(69))
    lazy = data.expand_dims(channel=["a"]).chunk(time=3333).to_dataset(name="signal")
    assert_array_equal(xneuro.find_pulses(lazy, method), xneuro.find_pulses(data, method))


def test_rising_edges(monkeypatch):
    monkeypatch.setattr(trace, "BATCH_SAMPLES", 4)
    values = [5, 0, 0, 5, 5, 0, 2, 0, 5, 0, np.nan, 5, 0, 5, 0, 5]
    data = signal(values, np.r_[:13, 20:23])
    assert xneuro.find_pulses(data, "threshold").values.tolist() == [3, 8, 22]
    assert xneuro.find_pulses(data, "threshold", threshold=1).values.tolist() == [3, 6, 8, 22]


def test_pulses_round_trip_through_zarr(tmp_path):
    pulses = xneuro.find_pulses(noisy(pulse_train(69))).to_dataset()
    xneuro.to_zarr(pulses, tmp_path / "a.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), pulses)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "select one along 'channel'"),
        ({"channel": "c"}, "no channel 'c'"),
        ({"method": "peaks"}, "method must be"),
        ({"threshold": 1}, "not an option"),
        ({"period": 0}, "period cannot"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xneuro.find_pulses(signal(TIMES).expand_dims(channel=["a", "b"]), **options)
