import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xneuro
from tests.ops.signals import gappy_clock, noise, on_clock
from tests.support.corpus import CORPUS, needs_corpus
from xneuro.core.model import roles


def analytic(result):
    return (result.envelope * np.exp(1j * result.phase)).values


def by_scipy(values, band, rate):
    sections = signal.butter(4, band, "bandpass", fs=rate, output="sos")
    filtered = signal.sosfiltfilt(sections, values, axis=0)
    return signal.hilbert(filtered, 2 * len(values), axis=0)[: len(values)]


@pytest.mark.parametrize("band", [(6, 10), (2, 40), (30, 48)])
def test_away_from_the_ends_it_is_scipys_analytic_signal(band):
    data = noise([6000])
    expected = by_scipy(data.signal.values, band, 100)
    found = analytic(xneuro.hilbert(data, *band))
    np.testing.assert_allclose(found[2000:-2000], expected[2000:-2000], atol=3e-3)


@pytest.mark.parametrize("chunk", [40, 513])
def test_each_piece_stands_alone_whatever_the_chunks(chunk):
    data = noise([700, 3, 600], holes=[(0, 520, 2)])
    result = xneuro.hilbert(data.chunk(time=chunk, channel=1), 6, 10).compute()
    for channel, rows in [(0, slice(520)), (0, slice(522, 700)), (1, slice(703, None))]:
        piece = {"time": rows, "channel": channel}
        alone = xneuro.hilbert(data.signal.isel(piece), 6, 10)
        np.testing.assert_allclose(analytic(result.isel(piece)), analytic(alone), atol=1e-10)
    xr.testing.assert_equal(result.phase.isnull(), data.signal.isnull())


def test_the_phase_is_an_angle_that_is_zero_at_a_peak():
    clock = gappy_clock([1000, 1000], 100.0)
    data = on_clock(np.rint(900 * np.cos(2 * np.pi * 8 * clock.times()))[:, None], clock)
    stored = data.astype("int16").assign_coords(gain=("channel", [2.0]), offset=("channel", [7.0]))
    theta = xneuro.hilbert(stored, 6, 10)
    assert roles.role_of(theta.phase) == roles.angle(2 * np.pi)
    assert (theta.phase.units, theta.envelope.units) == ("rad", "uV")

    slower = xneuro.resample(theta, 70).sel(time=slice(13, 17)).squeeze()
    expected = 1800 * np.exp(2j * np.pi * 8 * slower.time)
    np.testing.assert_allclose(analytic(slower), expected, atol=10)


def test_filled_samples_stay_marked():
    filled = xneuro.fill_gaps(noise([300, 300]), "linear")
    assert int(xneuro.hilbert(filled, 6, 10).filled.sum()) == 37


def test_stretches_of_few_periods_give_a_warning():
    with pytest.warns(xneuro.DataWarning, match="not reliable.*before you cut the epochs"):
        xneuro.hilbert(xneuro.epochs(noise([900]), [4], 0.2, 0.2), 6, 10)


def test_both_edges_are_needed():
    with pytest.raises(ValueError, match="low must be a positive number"):
        xneuro.hilbert(noise([900]), None, 10)


@needs_corpus
def test_theta_of_a_real_lfp_is_scipys():
    path = CORPUS / "axona/oslo_2013/DVH_2013103103.set"
    lfp = xneuro.open_dataset(path, group="eeg", chunks={"time": 30_000})
    expected = by_scipy(lfp.signal.values.astype(float), (6, 10), 250)[1000:-1000]
    found = analytic(xneuro.hilbert(lfp, 6, 10))[1000:-1000]
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).mean())
