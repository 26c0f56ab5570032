import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from scipy import signal

import xneuro
from tests.ops.signals import CHUNKS, SIZES, noise, stretches
from tests.support.corpus import CORPUS, expected, needs_corpus


def welch(values, width=100, **options):
    taper = signal.windows.hamming(width, sym=True)
    options = {"nfft": 256, "noverlap": width // 2, "axis": 0} | options
    return signal.welch(values, 100, taper, **options)[1]


@pytest.mark.filterwarnings("ignore:Every spectrum is NaN")
@given(SIZES, CHUNKS)
def test_each_epoch_of_each_stretch_is_as_by_scipy(sizes, chunk):
    data = noise(sizes)
    spans = [
        (at, min(at + 400, end)) for at0, end in stretches(sizes) for at in range(at0, end, 400)
    ]
    spectra = [
        welch(data.signal.values[start:stop]) if stop - start >= 100 else np.full((129, 2), np.nan)
        for start, stop in spans
    ]
    for source in (data, data.chunk(time=chunk, channel=1)):
        result = xneuro.spectrogram(source, 4, 1)
        assert result.power.dims == ("time", "frequency", "channel")
        np.testing.assert_array_equal(result.time, data.time[[start for start, _ in spans]])
        np.testing.assert_allclose(result.power, spectra, rtol=1e-9)


def test_windows_with_a_nan_are_left_out_in_their_channel_only():
    data = noise([1200], holes=[(0, 420, 1), (1, 800, 400)])
    values, power = data.signal.values, xneuro.spectrogram(data, 4, 1).power.values
    np.testing.assert_allclose(power[0], welch(values[:400]), rtol=1e-9)
    np.testing.assert_allclose(power[1, :, 0], welch(values[450:800, 0]), rtol=1e-9)
    np.testing.assert_allclose(power[1, :, 1], welch(values[400:800, 1]), rtol=1e-9)
    assert np.isnan(power[2]).all(axis=0).tolist() == [False, True]


def test_a_result_with_no_complete_window_warns():
    lossy = noise([90] * 20)
    with pytest.warns(xneuro.DataWarning, match=r"lasts 0\.9 s\. Pass a shorter window_length"):
        xneuro.spectrogram(lossy.chunk())
    with pytest.warns(xneuro.DataWarning, match="every window of 5 s holds a NaN"):
        xneuro.spectrogram(xneuro.fill_gaps(lossy))
    lazy = xneuro.spectrogram(xneuro.fill_gaps(lossy).chunk(), window_length=1)
    with pytest.warns(xneuro.DataWarning, match="every window of 1 s in a long part"):
        lazy.compute()
    assert xneuro.spectrogram(lossy, window_length=0.5).power.notnull().all()


def test_the_default_window_fits_into_the_lags_of_epochs():
    windows = xneuro.epochs(noise([900]), [2, 5], 0.5, 0.49)
    power = xneuro.spectrogram(windows).power
    assert power.dims == ("event", "lag", "frequency", "channel")
    np.testing.assert_allclose(power[1, 0], welch(windows.signal.values[1]), rtol=1e-9)


def test_an_epoch_with_a_filled_sample_is_marked():
    filled = xneuro.fill_gaps(noise([450, 713]).chunk(time=300), "linear")
    assert xneuro.spectrogram(filled, 4, 1).filled.values.tolist() == [False, True, False]


def test_band_overlap_and_units():
    data = noise([400])
    result = xneuro.spectrogram(data, 4, 1, overlap=0.25, low=12.5, high=25, decibels=True)
    np.testing.assert_array_equal(result.frequency, np.arange(32, 65) * 100 / 256)
    density = welch(data.signal.values, noverlap=25)[32:65]
    np.testing.assert_allclose(result.power[0], 10 * np.log10(density), atol=1e-9)
    assert {result.power.units, *result.unit.values} == {"dB re 1 uV^2/Hz"}
    assert xneuro.spectrogram(data.signal, 4).units == "uV^2/Hz"
    assert "sampling_rate" not in result.attrs


def test_the_preset_pads_each_stretch_with_zeros_and_keeps_the_mean():
    data = noise([3700, 3000])
    data.signal[3700:, 1] = 0
    result = xneuro.spectrogram(data.chunk(time=999), preset="danalyzer").power.values
    padded = np.pad(data.signal.values[3000:3700], [(0, 2300), (0, 0)])
    density = welch(padded, 500, nfft=512, detrend=False)[1:103]
    np.testing.assert_allclose(result[1], 10 * np.log10(density), atol=1e-9)
    assert np.all(result[2, :, 1] == -np.inf)


def test_epochs_do_not_drift_at_an_odd_rate():
    result = xneuro.spectrogram(noise([30_000], rate=100.37), 1)
    np.testing.assert_allclose(result.time, np.arange(299), rtol=0, atol=0.005)


def test_stored_numbers_give_physical_power():
    stored = (noise([400]) * 100).astype("int32")
    stored = stored.assign_coords(gain=("channel", [2.0, 3.0]), offset=("channel", [1.0, 0]))
    result = xneuro.spectrogram(stored, 4, 1)
    np.testing.assert_allclose(result.power[0], welch(stored.signal.values * [2.0, 3.0]), rtol=1e-9)
    assert "gain" not in result.coords


@needs_corpus
def test_the_preset_gives_danalyzers_numbers():
    entries = {name: entry for name, entry in expected("sleep").items() if "spectrogram" in entry}
    assert entries
    for name, entry in entries.items():
        answer = entry["spectrogram"]
        night = xneuro.open_dataset(
            CORPUS / "sleep" / name, channels=[answer["channel"]], dtype="float64"
        )
        result = xneuro.spectrogram(night, preset="danalyzer").power[..., 0]
        with np.load(CORPUS / "sleep" / answer["file"]) as answers:
            np.testing.assert_allclose(result.frequency, answers[answer["freqs_key"]], rtol=1e-12)
            np.testing.assert_allclose(result.T, answers[answer["db_key"]], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"epoch_length": 0}, "epoch_length must be a positive number"),
        ({"epoch_length": 1, "window_length": 2}, "longer than epoch_length"),
        ({"window_length": 0.01}, "has 1 samples"),
        ({"overlap": 50}, "overlap is a fraction"),
        ({"low": 60}, "no frequency lies between"),
        ({"preset": "yasa"}, "preset must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        xneuro.spectrogram(noise([100]), **arguments)


def test_in_a_tree_spectra_pass_through_and_a_warning_names_its_group():
    spectra = xneuro.spectrogram(noise([900]), 1)
    tree = xr.DataTree.from_dict({"fft": spectra, "lossy": noise([90] * 3)})
    with pytest.warns(xneuro.DataWarning, match="group 'lossy': Every spectrum is NaN"):
        xr.testing.assert_identical(xneuro.spectrogram(tree)["fft"], tree["fft"])
    with pytest.raises(ValueError, match="adds the dimension 'frequency'"):
        xneuro.spectrogram(spectra)


def test_sliding_spectra_and_their_times_are_scipys():
    data = noise([1000, 60, 150])
    taper = signal.windows.hamming(100, sym=True)
    _, times, power = signal.spectrogram(data.signal.values[:1000].T, 100, taper, 100, 75, 256)
    for source in (data, data.chunk(time=130)):
        result = xneuro.spectrogram(source, 1, step=0.25)
        np.testing.assert_allclose(result.power[:37], power.T, rtol=1e-9)
        later = [10.37 + 0.3, 11.34 + 0.5, 11.34 + 0.75, 11.34 + 1]
        np.testing.assert_allclose(result.time, [*times, *later])
        assert result.power[37].isnull().all()
        assert result.power.step == 0.25


@pytest.mark.parametrize("arguments", [{"step": 0.025}, {}, {"step": 0.1, "window_length": 0.3}])
def test_a_burst_at_the_event_peaks_at_lag_zero(arguments):
    time = np.arange(2000) / 100
    burst = np.cos(2 * np.pi * 20 * time) * np.exp(-(((time % 10 - 5) / 0.2) ** 2))
    cut = xneuro.epochs(xr.DataArray(burst, {"time": time}), [5, 15], 1, 1)
    power = xneuro.spectrogram(cut, 0.4, **arguments).sum(["event", "frequency"])
    assert abs((power * power.lag).sum() / power.sum()) < 0.011
    np.testing.assert_allclose(np.diff(power.lag), arguments.get("step", 0.4))


def test_a_step_that_cannot_slide_is_named():
    with pytest.warns(xneuro.DataWarning, match="Pass a shorter epoch_length"):
        xneuro.spectrogram(noise([900]), step=1)
    with pytest.raises(ValueError, match="shorter than one sample"):
        xneuro.spectrogram(noise([900]), 1, step=0.001)


@needs_corpus
def test_sliding_spectra_of_a_real_lfp_are_scipys():
    path = CORPUS / "axona/oslo_2013/DVH_2013103103.set"
    lfp = xneuro.open_dataset(path, group="eeg", dtype="float64").signal[:, 0]
    _, times, power = signal.spectrogram(lfp.values, 250, np.hamming(500), 500, 375, 512)
    result = xneuro.spectrogram(lfp, 2, step=0.5)
    np.testing.assert_allclose(result, power.T, rtol=1e-6)
    np.testing.assert_allclose(result.time, times + float(lfp.time[0]))
