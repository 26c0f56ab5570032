"""Sleep stages that a recording holds as annotations, as EDF+ files do."""

import xarray as xr

from xneuro.core.errors import FormatError
from xneuro.formats.hypnogram import spans
from xneuro.formats.hypnogram.model import Start
from xneuro.jobs.load_night.inputs import Inputs
from xneuro.parsers.scoring.labels import Legend

_SCORES_AS_THEY_ARE = Inputs(None, None, None, None, False, None)


def split_stages(events: xr.Dataset) -> tuple[xr.Dataset | None, xr.Dataset]:
    """The hypnogram among some events, or None if there is none, and the other events."""
    if not {"label", "duration", "time"} <= set(events.variables) or events["time"].ndim != 1:
        return None, events
    try:
        scores = _SCORES_AS_THEY_ARE.find_scores_among(events, "the annotations")
    except FormatError:  # They do not fit on a grid of epochs, so they are shown as events.
        return None, events
    if scores is None:
        return None, events

    labels = [str(label) for label in events["label"].values]
    onsets = events["time"].to_numpy()
    durations = events["duration"].to_numpy()
    entries = spans.annotation_entries(labels, onsets, durations, Legend(None), Start())
    return scores, events.isel({events["time"].dims[0]: entries.is_event})
