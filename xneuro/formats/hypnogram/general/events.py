"""Rows that are events, in a table that also has a column of stages."""

from collections import Counter
from dataclasses import replace

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.model.stages import MOVEMENT, USUAL_EPOCH
from xneuro.formats.hypnogram.general.layout import ScoreTable, is_wake_or_sleep
from xneuro.formats.hypnogram.model import Entries, Mask, Request
from xneuro.formats.hypnogram.spans import events_refusal, fits_grid
from xneuro.parsers.scoring.labels import Legend, names_sleep_event, says_stage
from xneuro.parsers.scoring.landmarks import landmark
from xneuro.parsers.tables.headings import columns_headed, content_of
from xneuro.parsers.tables.rows import parse_number

_EMPTY = ("", "n/a", "N/A", "NA", "nan", "NaN", ".", "-")


def refuse_detections(entries: Entries, request: Request) -> None:
    """Refuse a list of short events, such as spindles, that gives the stage during each."""
    is_stage = np.array([is_wake_or_sleep(label, request.legend) for label in entries.labels])
    onsets, durations = entries.onsets[is_stage], entries.durations[is_stage]
    # A marker of one sample has no real duration.
    if len(onsets) < 4 or not np.all(durations > 0.1):
        return
    steps = np.diff(np.sort(onsets))
    usual_step = float(np.median(steps))
    are_even = np.mean(np.abs(steps - round(usual_step)) < 0.05) > 0.5
    on_grid = are_even or np.mean(fits_grid(steps, 10.0)) > 0.5
    if not on_grid and np.median(durations) < min(usual_step / 4, 15):
        raise FormatError(
            f"{request.file}: this is a list of events with the stage during each, not sleep "
            "stages: its rows are short and far apart. Pass it to load_night as events="
        )


def mark_events(entries: Entries, layout: ScoreTable, request: Request) -> Entries:
    """Mark the rows that another column names as events. Their stage cell is only context."""
    column = _find_event_column(layout, request.legend)
    if column is None:
        return entries
    notes = np.array([row[column] for row in layout.rows], object)
    labels = np.array(entries.labels, object)
    has_note = ~np.isin(notes, _EMPTY)
    has_stage = ~np.isin(labels, _EMPTY)
    names_stage = np.array([_names_stage(note, request.legend) for note in notes])
    noted = has_note & ~names_stage

    is_event = noted & ~_find_whole_epochs(entries, noted)
    if np.mean(is_event) > 0.7 and noted.all():
        raise events_refusal(notes.tolist(), request.file)
    # Without a stage, the note is the row's label. It is an event if its epoch has another row.
    only_note = has_note & ~has_stage
    stage_onsets = entries.onsets[has_stage & ~is_event]
    is_event |= only_note & np.isin(entries.onsets, stage_onsets)
    labels = np.where(is_event | only_note, notes, labels)
    return replace(entries, labels=labels.tolist(), is_event=is_event)


def _names_stage(note: str, legend: Legend) -> bool:
    """Whether a note is a stage, or only says that its row is one, as "sleep_stage" does."""
    code = legend.code(note)
    if code is not None:
        return code != MOVEMENT or says_stage(note) or legend.defines(note)
    return content_of(note) == "stage" and not names_sleep_event(note)


def _find_event_column(layout: ScoreTable, legend: Legend) -> int | None:
    """A column beside the stages that names events, by its heading or by its words."""
    headed = columns_headed(layout.body.header, "label")
    for column in range(layout.body.width):
        if column == layout.stage or column in layout.times.columns:
            continue
        texts = {row[column] for row in layout.rows}
        if any(names_sleep_event(text) or landmark(text) for text in texts):
            return column
        has_words = any(text and parse_number(text) is None for text in texts)
        if column in headed and has_words:
            return column
    return None


def _find_whole_epochs(entries: Entries, noted: Mask) -> Mask:
    """Mark the rows that begin and end with an epoch, and are the only row to begin there."""
    onsets, durations = entries.onsets, entries.durations
    steps = np.diff(np.unique(onsets)).round(1).tolist()
    lengths = [USUAL_EPOCH, 20.0]
    for step, count in Counter(steps).most_common(1):
        if step > 0 and count > max(len(steps) / 2, 1):
            lengths.append(step)
    # Rows without a note are surely on the grid.
    anchor = onsets[noted.argmin()]
    has_duration = durations > 0.5

    def on_grid(length: float) -> Mask:
        whole = ~has_duration | fits_grid(durations, length)
        # The last epoch may be short.
        whole[-1] = True
        return fits_grid(onsets - anchor, length) & whole

    whole_epochs = max(map(on_grid, lengths), key=np.count_nonzero)
    return whole_epochs & ~np.isin(onsets, onsets[~noted])
