"""`gain` and `offset` are applied exactly once, by the user or by us."""

import numpy as np
import pytest

import xneuro
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.lazy.options import Options
from xneuro.core.model import kinds
from xneuro.core.model.readers import MemoryReader
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock

RESULTS = {
    "spectrogram": lambda signal: xneuro.spectrogram(signal, 1).values,
    "to_mne": lambda signal: xneuro.to_mne(signal).get_data(),
    "to_pynapple": lambda signal: xneuro.to_pynapple(signal).values,
}
STEPS = {
    "none": lambda signal: signal,
    "bandpass": lambda signal: xneuro.bandpass(signal, 5, 20),
    "lowpass": lambda signal: xneuro.bandpass(signal, None, 20),
    "resample": lambda signal: xneuro.resample(signal, 50),
    "fill_gaps": lambda signal: xneuro.fill_gaps(xneuro.discard(signal, (1, 1.1)), "linear"),
}


def opened(dtype=np.int16, **options):
    numbers = np.random.default_rng(0).integers(-999, 999, (400, 2)).astype(dtype)
    channels = kinds.channel_coords(["a", "b"], "uV")
    scale = Scale.of([0.25, 3], [7, -2])
    contents = kinds.signal(MemoryReader(numbers), Clock.regular(100.0, 400), channels, scale)
    return build_dataset(contents, Options(**options))


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore:.*made up by fill_gaps")
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("result", RESULTS)
def test_stored_and_hand_scaled_values_give_the_physical_result(result, step, dtype):
    result, step = RESULTS[result], STEPS[step]
    stored = opened(dtype, mask_and_scale=False)
    by_hand = stored.signal * stored.gain + stored.offset
    expected = result(step(opened(dtype).signal))
    assert_close(result(step(stored.signal)), expected)
    assert_close(result(step(by_hand)), expected)


def test_a_dataset_whose_signal_was_scaled_by_hand():
    stored = opened(mask_and_scale=False)
    by_hand = stored.assign(signal=stored.signal * stored.gain + stored.offset)
    assert_close(xneuro.to_pynapple(by_hand).values, opened().signal.values)


@pytest.mark.parametrize("step", ["none", "bandpass"])
def test_a_warning_where_it_cannot_be_known(step):
    stored = opened(mask_and_scale=False)
    unclear = STEPS[step](stored.signal * stored.gain.values)
    with pytest.warns(xneuro.DataWarning, match="already scaled"):
        xneuro.spectrogram(unclear, 1)
