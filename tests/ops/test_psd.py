import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import xneuro
from tests.ops.signals import CHUNKS, HOLES, SIZES, noise, on_clock, stretches
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import nothing_computed
from xneuro.core.time.clock import Clock


def by_loops(lane, sizes, rate, width, step):
    """The mean periodogram of the complete windows, and the fraction of samples in them."""
    used, windows = np.zeros(len(lane), bool), []
    for start, stop in stretches(sizes):
        for at in range(start, stop - width + 1, step):
            if np.isfinite(lane[at : at + width]).all():
                used[at : at + width] = True
                windows.append(lane[at : at + width])
    if not windows:
        return np.full(width // 2 + 1, np.nan), 0
    return signal.periodogram(windows, rate, "hann")[1].mean(axis=0), used.mean()


def lossy_sine():
    """A sine of power 2 at 22.5 Hz, in packets of 0.1 s of which 23% are lost."""
    packets = np.flatnonzero(np.random.default_rng(0).random(600) > 0.23)
    clock = Clock.regular(250.0, np.full(len(packets), 25), first=25 * packets)
    return on_clock(2 * np.sin(2 * np.pi * 22.5 * clock.times())[:, None], clock)


@pytest.mark.filterwarnings("ignore:The spectrum")
@settings(max_examples=20)
@given(SIZES, HOLES, CHUNKS, st.sampled_from([(100, 0.5, 50), (33, 0, 33), (40, 0.8, 8)]))
def test_the_spectrum_is_the_mean_over_all_complete_windows(sizes, holes, chunk, windows):
    width, overlap, step = windows
    data = noise(sizes, holes=holes)
    expected = [by_loops(lane, sizes, 100, width, step) for lane in data.signal.values.T]
    for source in (data, data.chunk(time=chunk, channel=1)):
        result = xneuro.psd(source, width / 100, overlap=overlap).compute()
        np.testing.assert_allclose(result.power.T, [power for power, _ in expected], rtol=1e-9)
        np.testing.assert_allclose(result.fraction_used, [used for _, used in expected])


def test_the_defaults_are_scipys_with_a_window_of_four_seconds():
    data = noise([2000])
    frequency, power = signal.welch(data.signal.values, 100, nperseg=400, axis=0)
    result = xneuro.psd(data)
    assert result.power.dims == ("frequency", "channel")
    assert (result.window_length, result.power.units) == (4, "uV^2/Hz")
    np.testing.assert_allclose(result.frequency, frequency)
    np.testing.assert_allclose(result.power, power, rtol=1e-9)

    band = xneuro.psd(data.signal.chunk(), low=10, high=20, decibels=True)
    assert (band.name, band.units) == ("power", "dB re 1 uV^2/Hz")
    np.testing.assert_allclose(band, 10 * np.log10(power[40:81]))
    assert band.fraction_used.values.tolist() == [1, 1]


def test_a_sine_keeps_its_power_when_packets_are_lost():
    with nothing_computed():
        result = xneuro.psd(lossy_sine().chunk(time=4000))
    assert result.window_length == pytest.approx(0.5, abs=0.005)
    assert 0.5 <= result.fraction_used.compute() < 0.7
    np.testing.assert_allclose(result.power.integrate("frequency"), 2, rtol=0.005)


def test_a_window_that_does_not_fit_gives_a_warning():
    with pytest.warns(xneuro.DataWarning, match="The spectrum is NaN: a window lasts 10 s"):
        xneuro.psd(lossy_sine().chunk(), 10)
    with pytest.warns(xneuro.DataWarning, match=r"uses only \d+\.\d% of the samples: a window"):
        xneuro.psd(lossy_sine().chunk(), 1)


@pytest.mark.parametrize(("method", "message"), [("nan", "hold a NaN"), ("linear", "too low")])
def test_a_window_that_needs_the_filled_samples_gives_a_warning(method, message):
    for source in (lossy_sine(), lossy_sine().signal.chunk(time=4000)):
        with pytest.warns(xneuro.DataWarning, match=f"{message}.*before fill_gaps"):
            xneuro.psd(xneuro.fill_gaps(source, method), 4).compute()


@pytest.mark.parametrize("method", ["nan", "zero", "linear"])
def test_filled_samples_are_skipped_as_gaps_are(method):
    def move_and_cut(data):
        return xneuro.crop(xneuro.retime(data, xneuro.ClockMap([0, 1], [7, 8])), 10, 60)

    expected = xneuro.psd(move_and_cut(lossy_sine().signal))
    assert expected.integrate("frequency").item() == pytest.approx(2, rel=0.03)
    for source in (lossy_sine().signal, lossy_sine().signal.chunk(time=4001)):
        filled = xneuro.fill_gaps(source, method)
        move_and_cut(filled)  # This must not change `filled`.
        with nothing_computed():
            xneuro.psd(move_and_cut(filled.chunk()))
        xr.testing.assert_allclose(xneuro.psd(move_and_cut(filled)), expected)


def test_a_few_filled_samples_give_no_warning():
    result = xneuro.psd(xneuro.fill_gaps(noise([300, 499], gap=1), "linear"), 8)
    assert result.fraction_used.values.tolist() == [1, 1]


def test_each_epoch_has_its_own_spectrum():
    cut = xneuro.epochs(noise([900]).chunk(), [2, 5, 8.9], 1, 1)
    result = xneuro.psd(cut)
    assert result.power.dims == ("event", "frequency", "channel")
    assert result.time.values.tolist() == [2, 5, 8.9]
    expected = signal.welch(cut.signal.values[1], 100, nperseg=200, axis=0)[1]
    np.testing.assert_allclose(result.power[1], expected, rtol=1e-9)
    assert result.fraction_used[2].values.tolist() == [0, 0]


def test_stored_numbers_give_physical_power():
    stored = (noise([800]) * 100).astype("int16")
    stored = stored.assign_coords(gain=("channel", [2.0, 3.0]), offset=("channel", [1.0, 0]))
    expected = signal.welch(stored.signal.values * [2.0, 3], 100, nperseg=400, axis=0)[1]
    np.testing.assert_allclose(xneuro.psd(stored).power, expected, rtol=1e-5)


@pytest.mark.parametrize(("rate", "seconds"), [(0.5, 32), (30_000, 2)])
def test_the_default_window_suits_very_low_and_very_high_rates(rate, seconds):
    data = noise([int(2 * seconds * rate)], rate=rate, channels=1).chunk()
    assert xneuro.psd(data).window_length == seconds


@needs_corpus
@pytest.mark.filterwarnings("ignore::xneuro.DataWarning:")
def test_real_packet_loss_leaves_a_spectrum_and_a_sines_power():
    lossy = xneuro.open_dataset(CORPUS / "rcs/lossy_2ch", dtype="float64").signal
    time, rate = lossy.time.values, 1 / np.median(np.diff(lossy.time))
    result = xneuro.psd(lossy).compute()
    width = round(result.window_length * rate)
    sizes = np.diff([0, *np.flatnonzero(np.diff(time) > 1.501 / rate) + 1, len(time)])
    power, used = by_loops(lossy.values[:, 0], sizes, rate, width, width - width // 2)
    np.testing.assert_allclose(result[:, 0], power, rtol=1e-3)
    assert result.fraction_used[0] == pytest.approx(used)
    assert used >= 0.5

    sine = xr.zeros_like(lossy[:, 0]) + np.sin(2 * np.pi * 22.5 * lossy.time)
    assert xneuro.psd(sine).integrate("frequency").values == pytest.approx(0.5, rel=0.03)
