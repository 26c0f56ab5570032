"""Polyman's text export of EDF+ annotations, as in PhysioNet's HMC database."""

from dataclasses import replace

import numpy as np

from xneuro.core.files.sources import Source
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.formats.hypnogram.layouts.cells import (
    find_fixed_header,
    required_seconds,
    rows_below_headings,
)
from xneuro.formats.hypnogram.model import Entries, Mask, Request, Start
from xneuro.formats.hypnogram.spans import annotation_entries, fits_grid
from xneuro.parsers.tables.rows import Table, column_values
from xneuro.parsers.tables.timestamps import read_clock_times

NAME = "a Polyman export"

_HEADINGS = ["date", "time", "recordingonset", "duration", "annotation"]
_DATE, _TIME, _ONSET, _DURATION, _ANNOTATION, _CHANNEL = range(6)


def recognises(table: Table, source: Source) -> bool:
    """Whether the table has Polyman's header."""
    return find_fixed_header(table, _HEADINGS) is not None


def read(table: Table, request: Request) -> Entries:
    """Read the rows. Their onsets count from the start of the recording."""
    rows = rows_below_headings(table, _HEADINGS, request.file)
    onsets = required_seconds(rows, _ONSET, request.file)
    durations = column_values(rows, _DURATION)
    first_time = read_clock_times(rows[:1], _TIME, request.file)
    start = Start.at(first_time, -float(onsets[0]), from_rows=False)
    labels = [row[_ANNOTATION] for row in rows]
    entries = annotation_entries(labels, onsets, durations, request.legend, start)
    channels = [row[_CHANNEL] for row in rows]
    return replace(entries, is_event=_without_unknown_epochs(entries), channels=channels)


def _without_unknown_epochs(entries: Entries) -> Mask:
    """Mark the events, but not the rows that follow on from a stage as another stage would.

    Such a row is probably a stage with an unknown label, which must not vanish without a warning.
    """
    assert entries.is_event is not None
    is_stage = ~entries.is_event
    onsets = entries.onsets
    if not is_stage.any():
        return entries.is_event
    like_a_stage = np.isin(entries.durations, entries.durations[is_stage]) & (entries.durations > 1)
    on_grid = fits_grid(onsets - onsets[is_stage][0], USUAL_EPOCH)
    epoch_is_free = ~np.isin(onsets, onsets[is_stage])
    is_unknown_stage = like_a_stage & on_grid & epoch_is_free
    return entries.is_event & ~is_unknown_stage
