"""Stages that come with their own times, laid onto a grid of epochs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core import limits
from xneuro.core.errors import FormatError, warn
from xneuro.core.recording import Contents
from xneuro.core.stages import MOST_EPOCHS, UNSTAGED, USUAL_EPOCH
from xneuro.formats.scoring.labels import Legend, says_stage, warn_of_unknown
from xneuro.formats.scoring.landmarks import find_landmarks, landmark, landmark_attrs
from xneuro.formats.scoring.scores import scores

Seconds = NDArray[np.float64]

_LENGTHS = (USUAL_EPOCH, 20.0, 15.0, 10.0, 5.0, 4.0, 2.0, 1.0)
_LONGEST_EPOCH = 300.0
_SLACK = 0.02
"""The share of an epoch by which a time may miss the grid, as rounded times do."""


def from_spans(
    file: object,
    labels: Sequence[str],
    onsets: Seconds,
    durations: Seconds,
    legend: Legend,
    epoch_length: float | None,
    attrs: Mapping[str, Any],
) -> Contents:
    """The hypnogram of rows that may have notes among them. A duration may be NaN."""
    order = np.argsort(onsets, kind="stable")
    order = order[[landmark(labels[row]) is None for row in order]]
    names, onsets, durations = np.array(labels, object)[order], onsets[order], durations[order]
    meanings = {name: legend.code(name) for name in set(names)}
    codes = np.array([-1 if meanings[name] is None else meanings[name] for name in names], np.int8)
    known = codes >= 0
    if not known.any():
        legend.codes(labels, file)
        raise FormatError(f"{file}: there are no sleep stages in it")
    reach = float(np.abs(onsets).max() + np.nanmax(np.abs(durations), initial=0))
    if not reach < 1e9:
        raise FormatError(f"{file}: a time of {reach:g} s is no time from the recording's start")
    # A marker that is one sample long states no duration.
    durations = np.where(durations > 0.5, durations, np.nan)

    if len(onsets) > 2 and 0 < np.median(np.diff(onsets)) < 0.2:
        raise FormatError(
            f"{file}: the rows are too close together to be seconds apart; if their times are a "
            "spreadsheet's dates, format that column as hh:mm:ss and save it again"
        )
    per_epoch = _is_per_epoch(codes[known])
    step = _usual_step(onsets[known]) if per_epoch else None
    length = epoch_length or _length_of(onsets[known], durations[known], step, file)
    first = _phase(float(onsets[known][0]), length)
    begins = (onsets - first) / length
    on_grid = np.abs(begins - np.rint(begins)) <= _SLACK
    # A row with an unknown label is an epoch only where an epoch could begin.
    rows = known | (on_grid & (begins > -0.5) & ~np.isin(np.rint(begins), np.rint(begins[known])))
    rows &= known | np.isnan(durations) | _fits(durations, length)
    names, codes, begins, durations = names[rows], codes[rows], begins[rows], durations[rows]

    following = np.r_[begins[1:], begins[-1] + 1]
    unstated = begins + (step or length) / length if per_epoch else following
    ends = np.where(np.isnan(durations), unstated, begins + durations / length)
    if strays := np.count_nonzero(~_fits(begins, 1.0) | ~_fits(np.r_[ends[:-1], 0], 1.0)):
        warn(
            f"{file}: {strays} stages do not begin or end with an epoch of {length:g} s; each "
            "epoch takes the stage at its middle. If the epochs differ, pass epoch_length="
        )
    stage = _painted(codes, begins, ends, names, file, complete=per_epoch and step is not None)
    return scores(stage, length, attrs, first)


def from_annotations(
    file: object,
    labels: Sequence[str],
    onsets: Seconds,
    durations: Seconds,
    legend: Legend,
    epoch_length: float | None,
    start: float | None,
) -> Contents | None:
    """The hypnogram among a recording's annotations or markers, if there is one."""
    # BrainVision puts a marker's type in front.
    names = [name if legend.code(name) is not None else name.rpartition("/")[2] for name in labels]
    chosen = {name for name in set(names) if legend.code(name, among_notes=True) is not None}
    if not chosen:
        return None
    if not legend.given and any(map(says_stage, chosen)):
        # Beside "Sleep stage R", a bare "REM" marks an eye movement.
        chosen = {name for name in chosen if says_stage(name) or name.lower() == "movement time"}
    rows = [row for row, name in enumerate(names) if name in chosen or says_stage(name)]
    attrs = landmark_attrs(start, find_landmarks(labels, onsets))
    stages = [names[row] for row in rows]
    return from_spans(file, stages, onsets[rows], durations[rows], legend, epoch_length, attrs)


def _is_per_epoch(codes: NDArray[np.int8]) -> bool:
    """Whether there is a row for each epoch, and not only for each change of stage."""
    return 4 * int(np.count_nonzero(np.diff(codes) == 0)) >= len(codes)


def _usual_step(onsets: Seconds) -> float | None:
    steps = np.diff(np.unique(onsets))
    return round(float(np.quantile(steps, 0.5, method="lower")), 1) or None if len(steps) else None


def _fits(seconds: Seconds, length: float) -> NDArray[np.bool_]:
    epochs = seconds / length
    return np.abs(epochs - np.rint(epochs)) <= _SLACK


def _length_of(onsets: Seconds, durations: Seconds, step: float | None, file: object) -> float:
    """The epoch length that the times bear out."""
    # The last epoch may be short.
    stated = durations[:-1][~np.isnan(durations[:-1])]
    spans = np.r_[np.diff(onsets), stated]
    if step is not None and np.mean(_fits(spans, step)) >= 0.9:
        if step > _LONGEST_EPOCH:
            raise FormatError(
                f"{file}: the rows are {step:g} apart, which is no epoch in seconds; give their "
                "times in seconds, or pass epoch_length= if these are"
            )
        return step
    if not len(spans):
        return USUAL_EPOCH
    fitting = (n for n in _LENGTHS if np.mean(_fits(spans, n)) >= (0.9 if n >= 10 else 1))
    return next(fitting, USUAL_EPOCH)


def _phase(onset: float, length: float) -> float:
    """When the first epoch begins: the grid runs through `onset`, and back to about zero."""
    if onset < 0:
        return onset
    phase = round(onset % length, 6)
    return 0.0 if min(phase, length - phase) < 0.011 else phase


def _painted(
    codes: NDArray[np.int8],
    begins: Seconds,
    ends: Seconds,
    names: NDArray[Any],
    file: object,
    *,
    complete: bool,
) -> NDArray[np.int8]:
    """Each epoch's code. `complete` says that every epoch should have had a row."""
    starts, stops = np.ceil(np.array([begins, ends]) - 0.5).astype(np.int64)
    stops[-1] = max(stops[-1], starts[-1] + 1)
    limits.require_at_most(int(stops.max()), MOST_EPOCHS, "the number of epochs", file)
    limits.require_at_most(int((stops - starts).sum()), 64 * MOST_EPOCHS, "the overlap", file)
    stage = np.full(stops.max(), -1, np.int8)
    clashes = 0
    for row in np.flatnonzero(codes >= 0):
        epochs = stage[starts[row] : stops[row]]
        clashes += int(np.count_nonzero((epochs >= 0) & (epochs != codes[row])))
        epochs[:] = codes[row]
    if clashes:
        warn(f"{file}: {clashes} epochs are given two stages; the later row stands")

    unknown = [row for row in np.flatnonzero(codes < 0) if np.any(stage[starts[row] :][:1] < 0)]
    warn_of_unknown([names[row] for row in unknown], file)
    for row in unknown:
        epochs = stage[starts[row] : stops[row]]
        epochs[epochs < 0] = UNSTAGED
    if complete and (missing := np.count_nonzero(stage[starts[0] :] < 0)):
        warn(f"{file}: {missing} epochs have no row, and are read as unstaged")
    stage[stage < 0] = UNSTAGED
    return stage
