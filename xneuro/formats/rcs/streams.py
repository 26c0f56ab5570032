"""The five packet streams, and the codes in their packets."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

TICKS_PER_SECOND = 10_000
TICK_WRAP = 2**16

SENSING_RATES = {0: 250.0, 1: 500.0, 2: 1000.0}
# The nominal 64 Hz is 1.7% too low: a sample takes 153.6 ticks.
ACCELEROMETER_RATES = {code: TICKS_PER_SECOND / 153.6 / 2**code for code in range(5)}

PACKET = np.dtype(
    [
        ("offset", "i8"),
        ("length", "i4"),
        ("tick", "u2"),
        ("seconds", "u4"),
        ("sequence", "u1"),
        ("global_sequence", "u1"),
        ("generated", "i8"),
        ("received", "i8"),
        ("size", "i4"),  # The length of each of the packet's arrays.
        ("rate_code", "u1"),
        ("size_code", "u1"),
        ("keys", "u1"),  # A bit for each key or power band; for a spectrum, its key's number.
        # Where in a time-domain packet each key's values start and stop. All 0 if not known.
        ("values", "u2", (4, 2)),
    ]
)
"""What the index holds of a packet. Its times are those of its last sample."""

Packets = NDArray[np.void]
"""An array of `PACKET`."""


@dataclass(frozen=True)
class Stream:
    """How one stream is logged."""

    name: str
    stem: str
    """The file's name without `.json`."""
    key: str
    """The key under which the file holds its packets."""
    switch: str
    """Its entry in the settings' `StreamState`."""
    arrays: tuple[str, ...]
    """The arrays of a packet, which are of one length."""
    codes: Mapping[str, str]
    """The JSON keys of further columns of the index."""
    sampled: bool = False
    """Whether the arrays run along time. If not, a packet is one row, sent at each FFT interval."""
    required: tuple[str, ...] = ()
    """Further keys without which a packet is of no use."""


TIME_DOMAIN = Stream(
    "time_domain",
    "RawDataTD",
    "TimeDomainData",
    "TimeDomainStreamEnabled",
    ("Value",),
    {"rate_code": "SampleRate"},
    sampled=True,
)
ACCELEROMETER = Stream(
    "accelerometer",
    "RawDataAccel",
    "AccelData",
    "AccelStreamEnabled",
    ("XSamples", "YSamples", "ZSamples"),
    {"rate_code": "SampleRate"},
    sampled=True,
)
POWER = Stream(
    "power",
    "RawDataPower",
    "PowerDomainData",
    "PowerDomainStreamEnabled",
    ("Bands",),
    {"rate_code": "SampleRate", "size_code": "FftSize", "keys": "ValidDataMask"},
)
FFT = Stream(
    "fft",
    "RawDataFFT",
    "FftData",
    "FftStreamEnabled",
    ("FftOutput",),
    {"rate_code": "SampleRate", "size_code": "FftSize", "keys": "Channel"},
)
ADAPTIVE = Stream(
    "adaptive",
    "AdaptiveLog",
    "AdaptiveUpdate",
    "AdaptiveStreamEnabled",
    ("CurrentProgramAmplitudesInMilliamps",),
    {},
    required=("CurrentAdaptiveState", "Ld0Status", "Ld1Status"),
)

STREAMS = (TIME_DOMAIN, ACCELEROMETER, POWER, FFT, ADAPTIVE)


def set_bits(mask: int) -> list[int]:
    """The positions of the bits that are set in a byte."""
    return [bit for bit in range(8) if mask >> bit & 1]
