"""Markers as the group `events`."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.recording import Contents
from xneuro.core.model.trials import EventTimes
from xneuro.formats.brainvision.markers import Marker, Markers, TrialShape

_CODE = re.compile(r"[A-Za-z]? *(\d{1,15})", re.ASCII)


def describe_events(
    markers: Markers, parts: JoinedParts, trials: TrialShape | None, attrs: dict[str, Any]
) -> Contents:
    """Every marker, in order of time."""
    found = markers.parse_all()
    samples = np.array([marker.sample for marker in found], np.float64)
    labels = [f"{marker.type}/{marker.description}" for marker in found]
    values = [_parse_code(marker.description) for marker in found]
    durations = np.array([marker.size for marker in found], np.float64) / parts.rate
    extras = {
        "type": kinds.strings([marker.type for marker in found]),
        "description": kinds.strings([marker.description for marker in found]),
        "channel_number": np.array([marker.channel for marker in found], np.int32),
        "date": kinds.strings([_format_date(marker) for marker in found]),
    }
    if markers.unread_sections:
        attrs = attrs | {"unread_fields": markers.unread_sections}
    return place_samples(samples, parts, trials).describe(labels, values, durations, extras, attrs)


def place_samples(
    samples: NDArray[np.float64], parts: JoinedParts, trials: TrialShape | None
) -> EventTimes:
    """The times of positions among the stored samples."""
    times = parts.times(samples)
    if trials is None:
        return EventTimes(times)
    numbers = np.floor((samples + 0.5) / trials.length)
    within_trial = (samples - numbers * trials.length - trials.zero) / parts.rate
    numbers = np.nan_to_num(numbers, nan=-1).clip(-(2**53), 2**53)
    return EventTimes(times, numbers.astype(np.int64), within_trial)


def _parse_code(description: str) -> float:
    """The number in a description such as `S  4` or `254`, or NaN."""
    if match := _CODE.fullmatch(description):
        return float(match[1])
    return math.nan


def _format_date(marker: Marker) -> str:
    if marker.date is None:
        return ""
    return marker.date.isoformat()
