"""Stages that come with their own times, laid onto a grid of epochs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.core.model.stages import MOST_EPOCHS, UNSTAGED, USUAL_EPOCH
from xneuro.formats.hypnogram import sorting
from xneuro.formats.hypnogram.model import Entries, Mask, Scoring, Seconds, Start
from xneuro.formats.hypnogram.sorting import UNKNOWN
from xneuro.parsers.scoring.event_tables import LONGEST_TIME
from xneuro.parsers.scoring.labels import Legend, list_labels, says_stage, warn_of_unknown
from xneuro.parsers.scoring.landmarks import find_landmarks, landmark_attrs
from xneuro.parsers.scoring.scores import scores

USUAL_LENGTHS = (USUAL_EPOCH, 20.0, 15.0, 10.0, 5.0, 4.0, 2.0, 1.0)
LONGEST_EPOCH = 300.0
_SLACK = 0.02
"""The fraction of an epoch by which a time may miss the grid, as rounded times do."""


@dataclass(frozen=True)
class _Spans:
    """Some of a file's entries, in order of time."""

    rows: NDArray[np.intp]
    """Their places among all entries."""
    codes: NDArray[np.int8]
    onsets: Seconds
    durations: Seconds

    def select(self, mask: Mask) -> "_Spans":
        return _Spans(self.rows[mask], self.codes[mask], self.onsets[mask], self.durations[mask])


def build_scoring(
    entries: Entries, legend: Legend, epoch_length: float | None, file: object
) -> Scoring:
    """Make a hypnogram of the entries that are stages, and events of the others."""
    legend = legend.with_defaults(entries.meanings)
    _check_times(entries, file)
    spans = _candidate_stages(entries, legend, file)
    sure = sorting.find_sure_stages(entries, legend)[spans.rows]
    known = spans.select(spans.codes != UNKNOWN)
    if entries.is_stage is None:
        known = _without_stray_markers(known, sure[spans.codes != UNKNOWN], file)
    step = _usual_step(known)
    length = epoch_length or entries.epoch_length or _infer_length(known, step, file)
    if entries.is_stage is None:
        spans = spans.select(_could_be_epochs(spans, sure, length))

    first = _grid_start(float(spans.onsets[0]), length)
    begins = (spans.onsets - first) / length
    ends = _find_ends(spans, begins, step, length)
    _warn_if_off_grid(begins, ends, length, file)
    labels = [entries.labels[row] for row in spans.rows]
    stage = _fill_epochs(spans.codes, begins, ends, labels, file, complete=step is not None)

    is_event = np.ones(len(entries.labels), bool)
    is_event[spans.rows] = False
    hypnogram = scores(stage, length, _time_attrs(entries), first)
    return Scoring(hypnogram, build_events(entries, is_event))


def build_events(entries: Entries, chosen: Mask) -> Contents | None:
    """Make an `events` group of the chosen entries, or return None if there are none."""
    if not chosen.any():
        return None
    order = np.argsort(entries.onsets, kind="stable")
    rows = order[chosen[order]].tolist()
    extras = {}
    if entries.channels is not None and any(entries.channels[row] for row in rows):
        extras["channel_name"] = kinds.strings([entries.channels[row] for row in rows])
    return kinds.events(
        entries.onsets[rows],
        [entries.labels[row] for row in rows],
        duration=entries.durations[rows],
        extras=extras,
        attrs=_time_attrs(entries),
    )


def annotation_entries(
    labels: Sequence[str], onsets: Seconds, durations: Seconds, legend: Legend, start: Start
) -> Entries:
    """The entries of free annotations, among which only unmistakable labels are stages."""
    # BrainVision puts a marker's type in front.
    names = {label: label.rpartition("/")[2] for label in set(labels)}
    names |= {label: label for label in names if legend.code(label) is not None}
    stages = {name for name in names.values() if legend.code(name, among_notes=True) is not None}
    if not legend.given and any(map(says_stage, stages)):
        # Beside "Sleep stage R", a bare "REM" marks an eye movement.
        stages = {name for name in stages if says_stage(name) or name.lower() == "movement time"}
    if stages:
        stages |= set(filter(says_stage, names.values()))
    is_event = np.array([names[label] not in stages for label in labels], bool)
    shown = [names[label] if names[label] in stages else label for label in labels]
    return Entries(shown, onsets, durations, is_event=is_event, start=start)


def has_stages(entries: Entries) -> bool:
    """Whether any of the entries from `annotation_entries` is a stage."""
    return entries.is_event is not None and not entries.is_event.all()


def fits_grid(seconds: Seconds, length: float) -> Mask:
    """Mark the times that are a whole number of epochs."""
    epochs = seconds / length
    return np.abs(epochs - np.rint(epochs)) <= _SLACK


def events_refusal(labels: Sequence[str], file: object) -> FormatError:
    """The error for a list of events that was opened as scores."""
    return FormatError(
        f"{file}: this is a list of events ({list_labels(labels)}), not sleep stages. Pass it to "
        "load_night as events=. If they are stages, say which with stages={label: stage, ...}"
    )


def _check_times(entries: Entries, file: object) -> None:
    """Refuse an empty list, and times that cannot be seconds within a recording."""
    if not len(entries.labels):
        raise FormatError(
            f"{file}: there are no sleep stages in it. Check that this is the file of scores"
        )
    longest = float(np.nanmax(np.abs(entries.durations), initial=0))
    reach = float(np.abs(entries.onsets).max()) + longest
    if not reach < LONGEST_TIME:
        raise FormatError(
            f"{file}: {reach:g} s is too large for a time. Give times in seconds from the start"
        )


def _time_attrs(entries: Entries) -> dict[str, Any]:
    """The attributes for the start and the lights."""
    start = entries.start
    attrs = landmark_attrs(start.clock, find_landmarks(entries.labels, entries.onsets))
    if start.moment is not None:
        attrs["start_time"] = start.moment.isoformat()
    if start.from_rows:
        attrs["timed_by"] = "clock"
    return attrs


def _candidate_stages(entries: Entries, legend: Legend, file: object) -> _Spans:
    """The entries that are not clearly events. At least one has a known stage."""
    labels = list(entries.labels)
    order = np.argsort(entries.onsets, kind="stable")
    codes = sorting.label_codes(labels, legend)
    durations = entries.durations
    if entries.is_stage is None:
        durations = sorting.stated_durations(durations)
    spans = _Spans(order, codes[order], entries.onsets[order], durations[order])
    spans = spans.select(~sorting.find_event_rows(entries, legend)[order])

    known = spans.codes != UNKNOWN
    if entries.is_stage is not None and len(spans.rows):
        if not known.any():
            # This raises the error that lists the unknown labels.
            legend.codes([labels[row] for row in spans.rows], file)
        return spans
    # A few artefact marks among other events do not make a hypnogram.
    is_sure = sorting.find_sure_stages(entries, legend)[spans.rows]
    is_hypnogram = known.any() and (is_sure.any() or _is_unbroken(spans.select(known), len(labels)))
    if not is_hypnogram:
        raise events_refusal(labels, file)
    return spans


def _is_unbroken(spans: _Spans, entry_count: int) -> bool:
    """Whether the spans are most of the file's entries, and follow each other evenly."""
    steps = np.diff(spans.onsets)
    abutting = np.abs(steps - spans.durations[:-1]) < 1
    even = np.abs(steps - steps[:1]) < 1
    are_most_entries = 2 * len(spans.rows) > entry_count
    return are_most_entries and bool(np.all(abutting | even))


def _without_stray_markers(known: _Spans, sure: Mask, file: object) -> _Spans:
    """Leave out markers such as "Artefact" that miss the epochs of the `sure` stages."""
    doubtful = ~sure & np.isnan(known.durations)
    if not doubtful.any() or sure.sum() < 3:
        return known
    stages = known.select(sure)
    length = _infer_length(stages, _usual_step(stages), file)
    on_grid = fits_grid(known.onsets - stages.onsets[0], length)
    return known.select(on_grid | ~doubtful)


def _usual_step(known: _Spans) -> float | None:
    """The seconds between rows if each epoch has a row. None if only changes of stage have one."""
    repeats = int(np.count_nonzero(np.diff(known.codes) == 0))
    steps = np.diff(np.unique(known.onsets))
    if 4 * repeats < len(known.codes) or not len(steps):
        return None
    median_step = float(np.quantile(steps, 0.5, method="lower"))
    return round(median_step, 1) or None


def _infer_length(known: _Spans, step: float | None, file: object) -> float:
    """Infer the epoch length: the step between rows, or a usual length that the times fit."""
    steps = np.diff(known.onsets)
    if len(steps) > 1 and 0 < np.median(steps) < 0.2:
        raise FormatError(
            f"{file}: the rows are too close together to be seconds apart. If their times are a "
            "spreadsheet's dates, format that column as hh:mm:ss and save it again"
        )
    # The last epoch may be short.
    durations = known.durations[:-1]
    lengths = np.r_[steps, durations[~np.isnan(durations)]]
    if step is not None and np.mean(fits_grid(lengths, step)) >= 0.9:
        if step > LONGEST_EPOCH:
            raise FormatError(
                f"{file}: the rows are {step:g} apart, which is too long for an epoch. Give their "
                "times in seconds, or pass epoch_length= if they are in seconds"
            )
        return step
    if not len(lengths):
        return USUAL_EPOCH
    for length in USUAL_LENGTHS:
        # Most times fit a short epoch by chance, so all of them have to.
        if length >= 10:
            needed = 0.9
        else:
            needed = 1
        if np.mean(fits_grid(lengths, length)) >= needed:
            return length
    return USUAL_EPOCH


def _could_be_epochs(spans: _Spans, sure: Mask, length: float) -> Mask:
    """Mark the `sure` stages, and the other spans that lie exactly where an epoch is missing."""
    if not sure.any():
        sure = spans.codes != UNKNOWN
    first = _grid_start(float(spans.onsets[sure][0]), length)
    begins = (spans.onsets - first) / length
    on_grid = fits_grid(begins, 1.0) & (begins > -0.5)
    free = ~np.isin(np.rint(begins), np.rint(begins[sure]))
    whole = np.isnan(spans.durations) | fits_grid(spans.durations, length)
    # The last epoch may be short.
    whole[-1] |= spans.codes[-1] != UNKNOWN
    return sure | (on_grid & free & whole)


def _grid_start(onset: float, length: float) -> float:
    """When the first epoch begins: the grid runs through `onset`, and back to about zero."""
    if onset < 0:
        return onset
    phase = round(onset % length, 6)
    if min(phase, length - phase) < 0.011:
        return 0.0
    return phase


def _find_ends(spans: _Spans, begins: Seconds, step: float | None, length: float) -> Seconds:
    """The end of each span, in epochs. Without a duration it lasts a step, or up to the next."""
    if step is None:
        unstated = np.r_[begins[1:], begins[-1] + 1]
    else:
        unstated = begins + step / length
    stated = begins + spans.durations / length
    return np.where(np.isnan(spans.durations), unstated, stated)


def _warn_if_off_grid(begins: Seconds, ends: Seconds, length: float, file: object) -> None:
    """Warn of stages that begin or end within an epoch. Only the last may end so."""
    off_grid = ~fits_grid(begins, 1.0)
    off_grid[:-1] |= ~fits_grid(ends[:-1], 1.0)
    if off_grid.any():
        warn(
            f"{file}: {off_grid.sum()} stages do not begin or end with an epoch of {length:g} s. "
            "Each epoch takes the stage at its middle. If the epochs differ, pass epoch_length="
        )


def _fill_epochs(
    codes: NDArray[np.int8],
    begins: Seconds,
    ends: Seconds,
    labels: Sequence[str],
    file: object,
    *,
    complete: bool,
) -> NDArray[np.int8]:
    """Each epoch's code. `complete` says that every epoch should have had a row."""
    limits.require_at_most(int(min(ends.max(), 2**62)), MOST_EPOCHS, "the number of epochs", file)
    starts = np.ceil(begins - 0.5).astype(np.int64)
    stops = np.maximum(np.ceil(ends - 0.5), 0).astype(np.int64)
    stops[-1] = max(stops[-1], starts[-1] + 1)
    limits.require_at_most(int(stops.max()), MOST_EPOCHS, "the number of epochs", file)
    covered = int(np.maximum(stops - starts, 0).sum())
    limits.require_at_most(covered, 64 * MOST_EPOCHS, "the overlap", file)

    stage = np.full(stops.max(), UNKNOWN, np.int8)
    clashes = 0
    for row in np.flatnonzero(codes != UNKNOWN).tolist():
        epochs = stage[starts[row] : stops[row]]
        clashes += int(np.count_nonzero((epochs != UNKNOWN) & (epochs != codes[row])))
        epochs[:] = codes[row]
    if clashes:
        warn(
            f"{file}: {clashes} epochs are given two stages. The later row is used. Check the file "
            "for rows that overlap"
        )

    unknown = []
    for row in np.flatnonzero(codes == UNKNOWN).tolist():
        epochs = stage[starts[row] : stops[row]]
        if np.any(epochs == UNKNOWN):
            unknown.append(labels[row])
            epochs[epochs == UNKNOWN] = UNSTAGED
    warn_of_unknown(unknown, file)

    missing = np.count_nonzero(stage[starts[0] :] == UNKNOWN)
    if complete and missing:
        warn(f"{file}: {missing} epochs have no row, and are read as unstaged")
    stage[stage == UNKNOWN] = UNSTAGED
    return stage
