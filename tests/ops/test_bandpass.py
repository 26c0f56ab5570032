import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import xneuro
from tests.ops.signals import CHUNKS, HOLES, SIZES, finite_runs, noise, stretches
from xneuro.ops._shared import recursion
from xneuro.synthetic import axona_trial


def by_scipy(values, sizes, sections):
    out = np.full(values.shape, np.nan)
    for start, stop in stretches(sizes):
        for lane, into in zip(values[start:stop].T, out[start:stop].T, strict=True):
            for low, high in finite_runs(lane):
                try:
                    into[low:high] = signal.sosfiltfilt(sections, lane[low:high])
                except ValueError:
                    padding = high - low - 1
                    into[low:high] = signal.sosfiltfilt(sections, lane[low:high], padlen=padding)
    return out


BANDS = [
    (1, 20, 4, [1, 20], "bandpass"),
    (0.1, None, 3, 0.1, "highpass"),
    (None, 0.2, 4, 0.2, "lowpass"),
    (None, 25, 1, 25, "lowpass"),
    (9.9, 10.1, 6, [9.9, 10.1], "bandpass"),
]


@pytest.mark.filterwarnings("ignore:Edge effects")
@given(SIZES, HOLES, CHUNKS, st.sampled_from(BANDS))
def test_each_piece_is_filtered_as_by_scipy(sizes, holes, chunk, band):
    low, high, order, *design = band
    data = noise(sizes, holes=holes)
    expected = by_scipy(
        data.signal.values, sizes, signal.butter(order, *design, fs=100, output="sos")
    )
    for source in (data, data.chunk(time=chunk), data.chunk(time=chunk, channel=1)):
        result = xneuro.bandpass(source, low, high, order=order)
        assert result.chunks == source.chunks
        np.testing.assert_allclose(result.signal, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("edge", [-29, -28, -27, -1, 0, 1, 27, 28, 29])
def test_a_piece_may_end_anywhere_near_the_edge_of_a_chunk(edge):
    sizes = [1024 + edge, 9, 1500]
    data = noise(sizes, holes=[(0, 512 + edge, 1), (1, 1536 + edge, 1), (1, 1541, 1)])
    expected = by_scipy(
        data.signal.values, sizes, signal.butter(4, [2, 9], "band", fs=100, output="sos")
    )
    result = xneuro.bandpass(data.chunk(time=512), 2, 9)
    np.testing.assert_allclose(result.signal, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("held", [2**40, 0], ids=["held", "read again"])
def test_chunks_far_shorter_than_the_reach_change_nothing(monkeypatch, held):
    monkeypatch.setattr(recursion, "_HELD_BYTES", held)
    monkeypatch.setattr(recursion, "CHUNK_BYTES", 2**14)
    data = noise([90_000], rate=1000.0, holes=[(1, 70_000, 2)])
    sections = signal.butter(4, [0.2, 40], "bandpass", fs=1000, output="sos")
    result = xneuro.bandpass(data.chunk(time=700), 0.2, 40)
    expected = by_scipy(data.signal.values, [90_000], sections)
    np.testing.assert_allclose(result.signal, expected, rtol=0, atol=1e-8)


def test_chunks_of_single_samples_change_nothing():
    data = noise([90, 30])
    result = xneuro.bandpass(data.chunk(time=1), 5, 20)
    xr.testing.assert_identical(result.compute(), xneuro.bandpass(data, 5, 20))


def test_float32_is_filtered_in_float64():
    data = noise([20_000], rate=30_000.0, dtype="float32") + np.float32(1000)
    sections = signal.butter(4, [5, 300], "bandpass", fs=30_000, output="sos")
    result = xneuro.bandpass(data.chunk(time=3000), 5, 300).signal
    assert result.dtype == np.float32
    expected = signal.sosfiltfilt(sections, data.signal.values.astype(float), axis=0)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-6)


def test_infinity_is_missing_too():
    data = noise([300])
    data.signal[100, 0] = np.inf
    missing = xneuro.bandpass(data, 1, 20).signal.isnull()
    assert np.argwhere(missing.values).tolist() == [[100, 0]]


def test_the_rate_of_a_strided_selection_is_its_own():
    data = noise([3000]).isel(time=slice(1, None, 2))
    expected = signal.sosfiltfilt(signal.butter(4, 10, fs=50, output="sos"), data.signal, axis=0)
    np.testing.assert_allclose(xneuro.bandpass(data, high=10).signal, expected, rtol=0, atol=1e-9)


def test_stored_numbers_still_scale_to_the_filtered_values():
    stored = (noise([500]) * 100).astype("int16")
    stored = stored.assign_coords(gain=("channel", [2.0, 3.0]), offset=("channel", [70.0, -5.0]))
    for band in [(1, 20), (None, 20)]:
        result = xneuro.bandpass(stored, *band)
        values = (stored.signal * stored.gain + stored.offset).drop_vars(["gain", "offset"])
        scaled = result.signal * result.gain + result.offset
        np.testing.assert_allclose(scaled, xneuro.bandpass(values, *band), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "low, high or both"),
        ({"low": 20, "high": 10}, "low must be below high"),
        ({"high": 50}, "half the sampling rate, 50 Hz"),
        ({"low": 0}, "low must be a positive number"),
        ({"low": "1"}, "low must be a positive number"),
        ({"high": np.nan}, "high must be a positive number"),
        ({"low": 1e-9}, "resample first"),
        ({"low": 1, "order": 2.5}, "order must be a whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        xneuro.bandpass(noise([100]), **arguments)


def test_any_source_can_be_read_again(monkeypatch, tmp_path, cluster):
    lfp = xneuro.open_dataset(axona_trial(tmp_path, seconds=12), group="eeg", chunks={"time": 600})
    xneuro.to_zarr(lfp, tmp_path / "lfp.zarr")
    stored = xneuro.open_dataset(tmp_path / "lfp.zarr", chunks={"time": 600})
    gated = xneuro.bandpass(lfp[["signal"]] * 2, high=40)
    kept = lfp.signal.copy(data=cluster.persist(lfp.signal.data))
    monkeypatch.setattr(recursion, "_HELD_BYTES", 0)
    for source in (lfp.signal, stored.signal, gated.signal, kept):
        expected = xneuro.bandpass(source.compute(scheduler=cluster), 1)
        result = xneuro.bandpass(source, 1).compute(scheduler=cluster)
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-10)


def test_stretches_too_short_to_settle_give_a_warning():
    lossy = noise([50] * 10)
    for edges in ((1, 20), (1, None), (None, 1)):
        with pytest.warns(xneuro.DataWarning, match="Edge effects.* 100% .* under 2 s"):
            xneuro.bandpass(lossy, *edges)
    xneuro.bandpass(lossy, 10, 20)
    xneuro.bandpass(noise([50, 900]), 1, 20)


def test_stretches_between_nan_give_a_warning_too():
    lossy = noise([50] * 10).chunk()
    with pytest.warns(xneuro.DataWarning, match="Edge effects.* 100% "):
        xneuro.bandpass(xneuro.fill_gaps(lossy), 1, 20)
    xneuro.bandpass(xneuro.fill_gaps(lossy, "linear"), 1, 20)

    sparse = noise([400])
    sparse.signal[::2, 1] = np.nan
    with pytest.warns(xneuro.DataWarning, match="stand alone between NaN"):
        xneuro.bandpass(sparse, 1, 20)
