"""The settings of the RC+S's own FFT, which its reader writes and `rcs_band_power` reads."""

from collections.abc import Iterable, Mapping
from typing import Any

FFT_SIZES = {0: 64, 1: 256, 3: 1024}
"""The size for each code in the device's files."""

HANN_PERCENTS = {2: 100, 22: 50, 42: 25}
"""For each code, the percentage of the window that is tapered."""

SIZE = "device_fft_size"
WINDOW = "device_fft_window"
INTERVAL = "device_fft_interval"
BAND_FORMATION = "device_band_formation"
FFT_ATTRS = (SIZE, WINDOW, INTERVAL, BAND_FORMATION)
"""Attributes of the time-domain signal. One whose setting changed is a list of its values."""


def decode_fft_config(config: Any) -> dict[str, float]:
    """The attributes for one `fftConfig` of DeviceSettings.json. Unknown values are left out."""
    if not isinstance(config, Mapping):
        return {}
    codes: dict[str, Any] = {
        name: code for name, code in config.items() if isinstance(code, int | float)
    }
    attrs: dict[str, float] = {}
    if codes.get("size") in FFT_SIZES:
        attrs[SIZE] = FFT_SIZES[codes["size"]]
    if codes.get("windowLoad") in HANN_PERCENTS:
        attrs[WINDOW] = HANN_PERCENTS[codes["windowLoad"]]
    if 0 < codes.get("interval", 0) < 2**16:
        attrs[INTERVAL] = codes["interval"] / 1000
    if codes.get("bandFormationConfig") in range(16):
        attrs[BAND_FORMATION] = int(codes["bandFormationConfig"])
    return attrs


def merge_fft_attrs(successive: Iterable[Mapping[Any, Any]]) -> dict[str, Any]:
    """The FFT attributes of a signal that is made of successive pieces with these attributes."""
    seen: dict[str, list[float]] = {}
    for attrs in successive:
        for name in FFT_ATTRS:
            values = attrs.get(name, [])
            if not isinstance(values, list):
                values = [values]
            seen[name] = list(dict.fromkeys([*seen.get(name, []), *values]))

    merged: dict[str, Any] = {}
    for name, values in seen.items():
        if len(values) == 1:
            merged[name] = values[0]
        elif values:
            merged[name] = values
    return merged
