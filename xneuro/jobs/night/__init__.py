"""A night's signals, scores, events and artefact marks as one tree."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.core.attributes import with_history
from xneuro.core.stages import checked_epoch_length
from xneuro.core.time_zero import share_time_zero
from xneuro.formats.scoring.labels import Stages
from xneuro.jobs.night import joining
from xneuro.jobs.night.inputs import Inputs
from xneuro.jobs.night.timeline import LANDMARK_ATTRS, Timeline

__all__ = ["load_night"]


def load_night(
    psg: Any,
    scores: Any = None,
    events: Any = None,
    artifacts: Any = None,
    *,
    start: Any = None,
    lights_off: Any = None,
    lights_on: Any = None,
    epoch_length: float | None = None,
    scorer: str | int | None = None,
    stages: Stages = None,
    identifying: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Join a night's files in one lazy tree, whose time counts from the first sample.

    Scores and artefact marks that are longer or shorter than the signals are cut or padded, with
    a `DataWarning`. Each of the four parts may be a path, a URL, a file object, or already open.

    Parameters
    ----------
    psg
        The signals: EDF, EEGLAB, BrainVision or danalyzer. With `None`, the scores set the length.
    scores
        Anything that the `hypnogram` engine reads. By default, the scores inside `psg`; where it
        has none, every epoch is unstaged.
    events
        A table of events, a `.vmrk` or an EDF+ file. They join the recording's own annotations,
        and replace the events saved in a danalyzer `psg`.
    artifacts
        danalyzer's `ar` file, or its text export.
    start
        The time of day of the first sample, such as `"22:30:05"`, or a `datetime`. By default it
        comes from the recording's header, the events or the scores.
    lights_off, lights_on
        Times of day, or seconds from the start. By default they come from the events or scores.
    epoch_length
        In seconds. By default the scores' own, or else 30.
    scorer
        Who scored the night, to keep as an attribute. Among several sets of scores in a danalyzer
        `psg` it chooses one, by initials or as `"s2"`.
    stages
        What the scores' labels mean, as for the `hypnogram` engine.
    identifying, storage_options
        As for `open_datatree`; they apply to every file.
    **options
        Further options for opening `psg`, such as `channels`, `units` and `chunks`.

    Returns
    -------
    xarray.DataTree
        The groups of signals and `hypnogram`, with `events` and `artifacts` if there are any. Where
        known, `lights_off` and `lights_on` are attributes in seconds, beside `start_clock`.
    """
    if psg is None and scores is None:
        raise ValueError("load_night needs signals, scores or both")
    inputs = Inputs(
        checked_epoch_length(epoch_length), scorer, stages, identifying, storage_options
    )
    recording = inputs.recording(psg, options, scored_apart=scores is not None)
    groups = dict(recording.groups)
    own_events = groups.pop("events", None)
    given_scores = None if scores is None else inputs.scores(scores, recording.rate)
    given_events = None if events is None else inputs.events(events, recording.rate)
    if given_events is not None and recording.attrs.get("source_format") == "danalyzer":
        own_events = None

    timeline = Timeline.of(recording, start, given_events, own_events, given_scores)
    hypnogram = groups.get("hypnogram")
    if given_scores is not None:
        hypnogram = timeline.place_scores(given_scores)
    elif hypnogram is None:
        hypnogram = inputs.scores_among(own_events, recording.name)
    given_events = None if given_events is None else timeline.place_events(given_events)
    lit = (
        [given_events, own_events, hypnogram]
        if scores is None
        else [given_events, hypnogram, own_events]
    )
    landmarks = timeline.attrs(lit, lights_off=lights_off, lights_on=lights_on)

    groups["hypnogram"] = joining.fitted_scores(hypnogram, recording.span, inputs.epoch_length)
    length = groups["hypnogram"].attrs["epoch_length"]
    if scorer is not None:
        groups["hypnogram"].attrs["scorer"] = str(scorer)
    if (joined := joining.joined_events(own_events, given_events)) is not None:
        groups["events"] = joining.covering_the_night(joined, groups)
    if artifacts is not None:
        marks = inputs.artifacts(artifacts, length)
        groups["artifacts"] = joining.fitted_marks(marks, recording, groups["hypnogram"])

    for name, group in groups.items():
        shared = landmarks if not name.startswith("signals") else timeline.start_attrs
        groups[name] = _with_landmarks(group, shared)
    settings = {"start": start, "lights_off": lights_off, "lights_on": lights_on, "stages": stages}
    given = {name: value for name, value in settings.items() if value is not None}
    attrs = {key: value for key, value in recording.attrs.items() if key not in LANDMARK_ATTRS}
    attrs |= landmarks | {"epoch_length": length}
    root = xr.Dataset(attrs=with_history(attrs, "load_night", **given, epoch_length=length))
    return xr.DataTree.from_dict({"/": root, **groups})


def _with_landmarks(group: xr.Dataset, landmarks: Mapping[str, Any]) -> xr.Dataset:
    group = group.copy()
    group.attrs = {k: v for k, v in group.attrs.items() if k not in LANDMARK_ATTRS} | dict(
        landmarks
    )
    if "stage" in group.data_vars:
        attrs = group.variables["stage"].attrs
        attrs.pop("lights_off", None)
        attrs |= {name: value for name, value in landmarks.items() if name == "lights_off"}
    return share_time_zero(group)
