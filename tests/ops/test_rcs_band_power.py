import json

import numpy as np
import pytest
import xarray as xr
from scipy.signal import periodogram
from scipy.signal.windows import tukey

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import nothing_computed
from xneuro.formats.rcs.streams import TIME_DOMAIN
from xneuro.synthetic import rcs

COUNTS_PER_MILLIVOLT = 250 * 230 / 255 * 48644.8683623726 / 1200
COUNTS = np.random.default_rng(0).integers(-300, 300, (2000, 2)) + 5000


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """4 s at 500 Hz, without the samples 1000 to 1049."""
    folder = tmp_path_factory.mktemp("rcs")
    packets = rcs.time_domain_packets(COUNTS / COUNTS_PER_MILLIVOLT)
    rcs.write_stream(folder, TIME_DOMAIN, packets[:20] + packets[21:])
    rcs.write_settings(folder, rcs.sensing(0))
    return folder


@pytest.fixture(scope="module")
def lfp(session):
    return xr.open_dataset(session).load()


def by_scipy(last, bins, size=256, width=250, tapered=1.0):
    taper = tukey(width, tapered, sym=False)
    samples = COUNTS[last - width + 1 : last + 1].astype(float)
    options = {"nfft": size, "scaling": "spectrum", "return_onesided": False, "axis": 0}
    magnitudes = np.sqrt(periodogram(samples, window=taper, **options)[1]) * taper.sum()
    return np.floor(255 / 128 * np.sum(np.floor(4 * magnitudes[bins] / size) ** 2, axis=0))


def test_a_window_every_interval_and_nan_at_the_gap(lfp):
    result = xneuro.rcs_band_power(lfp, 18, 26)
    lasts = np.arange(249, 2000, 50)
    wanted = np.array([by_scipy(last, slice(10, 14)) for last in lasts])
    wanted[(lasts >= 1000) & (lasts - 249 < 1050)] = np.nan
    np.testing.assert_array_equal(result.power, wanted)
    np.testing.assert_allclose(result.time, lasts / 500)
    assert (result.low_frequency, result.high_frequency) == (9.5 * 500 / 256, 13.5 * 500 / 256)
    assert (result.sampling_rate, result.power.units) == (10, "device units")


@pytest.mark.parametrize("options", [{"chunks": {"time": 97, "channel": 1}}, {"units": "uV"}])
def test_chunks_units_and_arrays_change_nothing(session, lfp, options):
    signal = xneuro.open_dataset(session, **options).signal
    with nothing_computed():
        power = xneuro.rcs_band_power(signal, 18, 26)
    xr.testing.assert_equal(power, xneuro.rcs_band_power(lfp, 18, 26).power)


def test_times_in_any_order(lfp):
    power = xneuro.rcs_band_power(lfp, 18, 26, [3.0004, 0.1, 1.2, 2.05, 99]).power
    np.testing.assert_array_equal(power[[0, 2]], [by_scipy(n, slice(10, 14)) for n in (1500, 600)])
    assert power[[1, 3, 4]].isnull().all()


def test_unchecked_settings_warn(lfp):
    with pytest.warns(xneuro.DataWarning, match="never checked.*size=64.*window=50"):
        result = xneuro.rcs_band_power(lfp, 15, 32, fft_size=64, window=50, interval=0.5)
    np.testing.assert_array_equal(result.power[1], by_scipy(311, slice(2, 5), 64, 62, 0.5))
    with pytest.warns(xneuro.DataWarning, match="two lowest bins"):
        xneuro.rcs_band_power(lfp, 0, 8)


def test_unknown_and_changed_settings_warn(lfp, tmp_path):
    with pytest.warns(xneuro.DataWarning, match="calibration"):
        xneuro.rcs_band_power(lfp.drop_vars("gain_trim"), 18, 26)
    with pytest.warns(xneuro.DataWarning, match="assumed: fft_size=256"):
        xneuro.rcs_band_power(lfp.signal.drop_attrs(), 18, 26)
    packets = rcs.time_domain_packets(COUNTS) + rcs.time_domain_packets(COUNTS, start=6)
    rcs.write_stream(tmp_path, TIME_DOMAIN, packets)
    rcs.write_settings(tmp_path, rcs.sensing(0) + rcs.sensing(6, size=3))
    with pytest.warns(xneuro.DataWarning, match=r"fft_size changed.*\[256, 1024\]"):
        xneuro.rcs_band_power(xr.open_dataset(tmp_path), 18, 26)


def test_the_header_alone_gives_the_settings(lfp):
    as_first_stored = lfp.assign(signal=lfp.signal.drop_attrs(deep=False))
    assert xneuro.rcs_band_power(as_first_stored, 18, 26).sizes["time"] == 36


def test_filled_windows_are_marked(lfp):
    xneuro.rcs_band_power(xneuro.fill_gaps(lfp.signal, "nan"), 18, 26)
    with nothing_computed():
        result = xneuro.rcs_band_power(xneuro.fill_gaps(lfp.chunk(), "linear"), 18, 26)
    with pytest.warns(xneuro.DataWarning, match="samples that fill_gaps made up"):
        result = result.compute()
    assert result.power.notnull().all()
    broken = xneuro.rcs_band_power(lfp, 18, 26).power[:, 0].isnull()
    np.testing.assert_array_equal(result.filled, broken)


def test_other_groups_pass_through(tmp_path):
    tree = xneuro.open_datatree(rcs.rcs_session(tmp_path, seconds=1, packet_loss=0))
    result = tree.neuro.rcs_band_power(18, 26)
    assert list(result["time_domain"]) == ["power"]
    for name in ("accelerometer", "power", "fft"):
        assert result[name].identical(tree[name])
        with pytest.raises(ValueError, match=r"time.domain"):
            xneuro.rcs_band_power(tree[name].dataset, 18, 26)


@pytest.mark.parametrize("band", [(26, 18), (20, 21), (200, 300)])
def test_a_band_without_bins_is_refused(lfp, band):
    with pytest.raises(ValueError, match="cannot measure"):
        xneuro.rcs_band_power(lfp, *band)


def test_too_few_samples_warn(lfp):
    with pytest.warns(xneuro.DataWarning, match="no window"):
        assert xneuro.rcs_band_power(lfp.isel(time=slice(100)), 18, 26).sizes["time"] == 0


@needs_corpus
@pytest.mark.parametrize("name", ["bench_sine", "bench_250hz", "bench_1000hz"])
def test_real_sessions(name):
    case = json.loads((CORPUS / "rcs" / "power_expected.json").read_text())["recordings"][name]
    tree = xneuro.open_datatree(CORPUS / "rcs" / name, chunks={"time": 5000})
    lfp = tree["time_domain"].to_dataset()
    for band, wanted in case["bands"].items():
        streamed = tree["power"].to_dataset().sel(channel=band)
        times = float(lfp.time[0]) + np.array(wanted["last_sample"]) / case["rate"]
        found = xneuro.rcs_band_power(lfp, streamed.low_frequency, streamed.high_frequency, times)
        power = found.power.sel(channel=f"key{int(streamed.key)}")
        np.testing.assert_array_equal(power, wanted["model"])


def test_a_resampled_signal_gives_a_warning(lfp):
    with pytest.warns(xneuro.DataWarning, match="was resampled"):
        xneuro.rcs_band_power(xneuro.resample(lfp, 250), 18, 26)
