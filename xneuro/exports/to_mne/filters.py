"""The passband that MNE shows as `highpass` and `lowpass`."""

import math
import re
from collections.abc import Mapping
from typing import Any

_NUMBER = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?|[.,]\d+)"
_SETTING = r"\b{}F?\s*[:=]?\s*" + _NUMBER + r"\s*(khz|s\b)?"
_BANDPASS_CALL = re.compile(r"xneuro\.bandpass\(low=([\d.e+-]+|None), high=([\d.e+-]+|None)")


def find_passband(
    prefiltering: list[str], attrs: Mapping[Any, Any], rate: float
) -> tuple[float, float]:
    """The high-pass and low-pass frequencies in Hz, from the file and from `history`."""
    highpasses = [_read_cutoff(text, "HP") for text in prefiltering]
    lowpasses = [_read_cutoff(text, "LP") for text in prefiltering]
    nyquist = rate / 2
    # Where channels differ, MNE's readers keep the widest band of BrainVision files, and the
    # narrowest band of EDF files.
    if attrs.get("source_format") == "brainvision":
        highpass = min(highpasses, default=0.0)
        lowpass = max((cutoff or nyquist for cutoff in lowpasses), default=nyquist)
    else:
        highpass = max(highpasses, default=0.0)
        lowpass = min(filter(None, lowpasses), default=nyquist)
    if highpass > lowpass:
        highpass, lowpass = 0.0, nyquist

    history = str(attrs.get("history", ""))
    for low, high in _BANDPASS_CALL.findall(history):
        if low != "None":
            highpass = max(highpass, float(low))
        if high != "None":
            lowpass = min(lowpass, float(high))
    if "xneuro.resample(" in history:
        lowpass = min(lowpass, nyquist)
    return highpass, lowpass


def _read_cutoff(text: str, kind: str) -> float:
    """The frequency of the filter `HP` or `LP` in text such as `HP:0.1Hz LP:75Hz`, or 0."""
    match = re.search(_SETTING.format(kind), text, re.IGNORECASE)
    if match is None:
        return 0.0
    value = float(match[1].replace(",", "."))
    unit = (match[2] or "").lower()
    if unit == "khz":
        return value * 1000
    if unit == "s" and value:
        return 1 / (math.tau * value)  # This is a time constant.
    return value
