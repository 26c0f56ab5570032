"""The signals of the simulated TDT block: a cortex that answers tones."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Spikes(NamedTuple):
    """Simulated spikes. Each field has a row for each spike."""

    time: NDArray[np.float64]
    waveforms: NDArray[np.float32]
    channel: NDArray[np.int64]
    sort_code: NDArray[np.int64]


def _gaussian(x: NDArray[Any], centre: float, width: float) -> NDArray[np.float64]:
    """A bell curve of height 1, which falls to 1/e at `width` from its centre."""
    distance = (x - centre) / width
    return np.asarray(np.exp(-np.square(distance)))


def simulate_field_potential(
    size: int,
    rate: float,
    tones: NDArray[np.float64],
    strengths: NDArray[np.float64],
    rng: np.random.Generator,
) -> NDArray[np.float32]:
    """Four channels of noise in volts, with a response to each tone."""
    from scipy.signal import lfilter

    lag = np.arange(round(0.3 * rate)) / rate
    response = 0.5 * _gaussian(lag, 0.09, 0.03) - _gaussian(lag, 0.03, 0.01)
    tone_samples = np.rint(tones * rate).astype(int)
    impulses = np.bincount(tone_samples, strengths, size)
    responses = np.convolve(impulses, response)[:size]
    evoked = np.outer(responses, [200e-6, 150e-6, 100e-6, 50e-6])

    white_noise = rng.normal(0, 8e-6, (size, 4))
    background = lfilter([1], [1, -0.97], white_noise, axis=0)
    return (evoked + background).astype(np.float32)


def simulate_units(
    seconds: float,
    tones: NDArray[np.float64],
    strengths: NDArray[np.float64],
    rng: np.random.Generator,
) -> Spikes:
    """Spikes of noise and of two units, of which unit 1 fires after the tones."""
    driven = np.repeat(tones, rng.poisson(16 * strengths))
    driven += 0.015 + rng.gamma(2, 0.01, len(driven))
    spontaneous = rng.uniform(0, seconds, round(30 * seconds))
    time = np.concatenate([driven, spontaneous])
    driven_codes = np.ones(len(driven), int)
    spontaneous_codes = rng.integers(0, 3, len(spontaneous))
    codes = np.concatenate([driven_codes, spontaneous_codes])

    sample = np.arange(30)
    shape = 0.4 * _gaussian(sample, 14, 4) - _gaussian(sample, 8, 1.8)
    height_by_code = np.array([40e-6, 160e-6, 90e-6])
    waveforms = np.outer(height_by_code[codes], shape)
    waveforms += rng.normal(0, 8e-6, waveforms.shape)
    channels = rng.integers(1, 5, len(codes))
    return Spikes(time, waveforms.astype(np.float32), channels, codes)
