"""Arousals, apnoeas and hypopnoeas per hour of sleep, counted as the AASM's manual does."""

import re

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.stages import N1, REM
from xneuro.ops.sleep.scored import Scored

# Noxturnal abbreviates apnoea as "A.".
_KINDS = re.compile(
    r"(?P<arousal>arous|micro.?[eé]veil|microdespertar|risveglio)"
    r"|(?P<hypopnoea>popn)"
    r"|(?P<apnoea>apn[eoé]|^a\. ?(?:obs|mix|cen))"
)
_NOT_COUNTED = re.compile(r"\brera\b|effort.related|^(no|non|not)\b|without arous")


def classify_event(label: str) -> str | None:
    """Return "arousal", "apnoea" or "hypopnoea" for an event's label, or None.

    The first of these words decides: "Hypopnea with arousal" is a hypopnoea.
    """
    text = label[:200].casefold().replace("_", " ")
    kind = _KINDS.search(text)
    if kind is None:
        return None
    excluded = _NOT_COUNTED.search(text)
    if excluded and (kind.lastgroup == "arousal" or excluded.start() == 0):
        return None
    return kind.lastgroup


def count_events(events: xr.Dataset, in_bed: Scored) -> dict[str, int]:
    """Count each kind of event that the night has, within the epochs in bed.

    An arousal counts in any epoch. An apnoea or a hypopnoea counts if it begins or ends in sleep.
    """
    labels = [str(label) for label in events["label"].to_numpy()]
    kind_by_label = {label: classify_event(label) for label in set(labels)}
    kinds = np.array([kind_by_label[label] or "" for label in labels], str)
    onsets = events["time"].to_numpy()
    ends = onsets
    if "duration" in events:
        # An event that ends on an epoch's edge does not reach into the next epoch.
        durations = np.nan_to_num(events["duration"].to_numpy())
        ends = onsets + np.maximum(durations - 1e-6, 0)

    every_epoch = np.ones(len(in_bed.codes), bool)
    asleep = (in_bed.codes >= N1) & (in_bed.codes <= REM)
    in_sleep = _falls_in(onsets, in_bed, asleep) | _falls_in(ends, in_bed, asleep)
    counts = {}
    if "arousal" in kinds:
        counted = (kinds == "arousal") & _falls_in(onsets, in_bed, every_epoch)
        counts["arousal"] = int(counted.sum())
    if "apnoea" in kinds or "hypopnoea" in kinds:
        counts["apnoea"] = int(np.sum((kinds == "apnoea") & in_sleep))
        counts["hypopnoea"] = int(np.sum((kinds == "hypopnoea") & in_sleep))
    return counts


def _falls_in(
    times: NDArray[np.float64], night: Scored, chosen: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Mark the times that lie within one of the `chosen` epochs."""
    padded = np.r_[False, chosen, False]
    return padded[np.searchsorted(night.edges, times, side="right")]
