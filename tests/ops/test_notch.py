import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xneuro
from tests.ops.signals import noise
from tests.ops.test_bandpass import by_scipy
from tests.support.corpus import CORPUS, needs_corpus


def sections(lines, width, rate):
    return np.array([np.concatenate(signal.iirnotch(at, at / width, rate)) for at in lines])


@pytest.mark.parametrize(
    ("arguments", "lines"),
    [
        ({"frequency": 50}, [50]),
        ({"frequency": 50, "harmonics": True}, [50, 100, 150]),
        ({"frequency": 60, "harmonics": 2, "width": 3}, [60, 120]),
        ({"frequency": [130, 50]}, [50, 130]),
    ],
)
def test_each_piece_is_filtered_as_by_scipy(arguments, lines):
    sizes = [2100, 5, 1500]
    data = noise(sizes, rate=400.0, holes=[(0, 515, 2)])
    expected = by_scipy(data.signal.values, sizes, sections(lines, arguments.get("width", 1), 400))
    for source in (data, data.chunk(time=512)):
        np.testing.assert_allclose(xneuro.notch(source, **arguments).signal, expected, atol=1e-9)


@pytest.mark.parametrize(("frequency", "gain"), [(50, 0), (49, 0.5), (51, 0.5), (10, 1)])
def test_the_amplitude_is_halved_at_the_edges_of_the_width(frequency, gain):
    time = np.arange(5000) / 500
    sine = xr.DataArray(np.sin(2 * np.pi * frequency * time), {"time": time})
    result = xneuro.notch(sine, 50, width=2)
    np.testing.assert_allclose(result[2000:3000], gain * sine[2000:3000], atol=0.01)


def test_stretches_too_short_for_the_filter_give_a_warning():
    lossy = noise([60] * 9)
    with pytest.warns(xneuro.DataWarning, match="100% of the samples .* under 2 s"):
        xneuro.notch(lossy, 20)
    xneuro.notch(lossy, 20, width=4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": 50}, "half the sampling rate, 50 Hz"),
        ({"frequency": []}, "is empty"),
        ({"frequency": "20"}, "frequency must be a positive number"),
        ({"frequency": 20, "width": 30}, "too wide"),
        ({"frequency": 20, "width": 1e-9}, "too narrow"),
        ({"frequency": 20, "harmonics": [40]}, "pass a list as `frequency`"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        xneuro.notch(noise([300]), **arguments)


@needs_corpus
def test_a_real_lfp_is_filtered_as_by_scipy():
    path = CORPUS / "axona/oslo_2013/DVH_2013103103.set"
    lfp = xneuro.open_dataset(path, group="eeg", dtype="float64", chunks={"time": 30_000}).signal
    expected = signal.filtfilt(*signal.iirnotch(50, 50, 250), lfp.values, axis=0)
    np.testing.assert_allclose(xneuro.notch(lfp, 50), expected, rtol=0, atol=1e-12)
