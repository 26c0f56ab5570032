"""Telling stages from events, in a list that mixes them.

A label such as "N2" is a stage. "Artefact", "?" and unknown labels may be either: they are events
if they lie on top of a stage, and otherwise they stand for their epochs.
"""

import re

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.stages import MOVEMENT
from xneuro.formats.hypnogram.model import Entries, Mask, Seconds
from xneuro.parsers.scoring.labels import Legend, names_sleep_event, says_stage
from xneuro.parsers.scoring.landmarks import landmark

UNKNOWN = -1
"""The code of a label that has no known meaning."""

_SHORTEST_DURATION = 0.5
"""A marker of one sample is shorter than this, and so states no duration."""
_ROUNDING = 0.6
"""The seconds by which rounded times may overlap."""
_SHORTEST_BOUT = 15.0
"""A label that lasts less than this within another stage is an event, such as an eye movement."""

_MOVEMENT_TIME = re.compile(r"(sleep\W)?(mt|mvt|movement time)", re.I)


def label_codes(labels: list[str], legend: Legend) -> NDArray[np.int8]:
    """The stage code of each label, or `UNKNOWN`."""
    codes = {}
    for label in set(labels):
        code = legend.code(label)
        if code is None:
            codes[label] = UNKNOWN
        else:
            codes[label] = code
    return np.array([codes[label] for label in labels], np.int8)


def stated_durations(durations: Seconds) -> Seconds:
    """The durations, with NaN for those of markers."""
    return np.where(durations > _SHORTEST_DURATION, durations, np.nan)


def find_sure_stages(entries: Entries, legend: Legend) -> Mask:
    """Mark the entries whose labels can only be stages."""

    def is_sure(label: str) -> bool:
        code = legend.code(label)
        if code is None:
            return False
        named = says_stage(label) or _MOVEMENT_TIME.fullmatch(label) is not None
        return code < MOVEMENT or named or legend.defines(label)

    sure = {label for label in set(entries.labels) if is_sure(label)}
    return np.array([label in sure for label in entries.labels], bool)


def find_event_rows(entries: Entries, legend: Legend) -> Mask:
    """Mark the entries that are events, whatever the length of an epoch is."""
    if entries.is_stage is not None:
        return ~entries.is_stage
    events = _find_by_label(entries, legend)
    if entries.is_event is not None:
        events |= entries.is_event
    sure = find_sure_stages(entries, legend) & ~events
    if not sure.any():
        return events

    onsets = entries.onsets
    durations = stated_durations(entries.durations)
    has_duration = ~np.isnan(durations)
    known = label_codes(list(entries.labels), legend) != UNKNOWN
    if np.mean(has_duration[sure]) < 0.5:
        # The stages are markers, so anything that has a duration or the same onset is not one.
        others = has_duration | np.isin(onsets, onsets[sure])
        return events | (others & ~sure)

    ends = onsets + np.nan_to_num(durations)
    nested = _find_nested(onsets, ends, sure)
    sure &= ~nested
    overlapping = _find_overlapping(onsets, ends, sure)
    markers = ~has_duration & ~known
    return events | nested | ((overlapping | markers) & ~sure)


def _find_by_label(entries: Entries, legend: Legend) -> Mask:
    """Mark the lights, the start, and labels such as "Arousal"."""

    def is_event(label: str) -> bool:
        if landmark(label) is not None:
            return True
        return legend.code(label) is None and names_sleep_event(label)

    events = {label for label in set(entries.labels) if is_event(label)}
    return np.array([label in events for label in entries.labels], bool)


def _find_nested(onsets: Seconds, ends: Seconds, stages: Mask) -> Mask:
    """Mark the short `stages` that lie within a longer one."""
    short = stages & (ends - onsets < _SHORTEST_BOUT)
    return short & _find_overlapping(onsets, ends, stages & ~short)


def _find_overlapping(onsets: Seconds, ends: Seconds, stages: Mask) -> Mask:
    """Mark the entries that share time with one of the `stages`."""
    order = np.argsort(onsets[stages])
    stage_onsets = onsets[stages][order]
    latest_end = np.r_[-np.inf, np.maximum.accumulate(ends[stages][order])]
    reach = np.maximum(ends - _ROUNDING, onsets)
    begun = np.searchsorted(stage_onsets, reach, side="right")
    return latest_end[begun] > onsets + _ROUNDING
