"""A night's signals, scores, events and artefact marks as one tree."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.core.model.attributes import with_history
from xneuro.core.model.stages import checked_epoch_length
from xneuro.core.time.time_zero import share_time_zero
from xneuro.jobs.load_night import joining, placing
from xneuro.jobs.load_night.inputs import Inputs
from xneuro.jobs.load_night.timeline import LANDMARK_ATTRS, Timeline
from xneuro.parsers.scoring.labels import Stages
from xneuro.parsers.scoring.landmarks import LIGHTS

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
    column: str | int | None = None,
    scores_start: Any = None,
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
        has none, every epoch is unstaged. Scores that state their start are placed by it. The
        events in their file, such as arousals, join the night's.
    events
        A table of events with times of day or onsets in seconds, a scoring program's export, a
        `.vmrk` or an EDF+ file. They join the recording's own annotations, and replace the events
        saved in a danalyzer `psg`.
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
    stages, column
        What the scores' labels mean, and which column holds them, as for the `hypnogram` engine.
    scores_start
        Where the file of scores begins, whatever it states: a time of day, or seconds from the
        first sample. With 0, the scores count from the first sample.
    identifying, storage_options
        As for `open_datatree`; they apply to every file.
    **options
        Further options for opening `psg`, such as `channels`, `units` and `chunks`.

    Returns
    -------
    xarray.DataTree
        The groups of signals and `hypnogram`, with `events` and `artifacts` if there are any. Where
        known, `lights_off` and `lights_on` are attributes in seconds, beside `start_clock`.

    Examples
    --------
    >>> import io, xneuro
    >>> scores = io.BytesIO(b"Wake\\nN1\\nN2\\nN2\\n")
    >>> night = xneuro.load_night(None, scores, start="23:00", lights_off="23:00:30")
    >>> night["hypnogram"].stage.values.tolist(), night.attrs["lights_off"]
    ([0, 1, 2, 2], 30.0)
    """
    if psg is None and scores is None:
        raise ValueError("load_night needs signals, scores or both. Pass psg= or scores=")
    if scores is None and (column is not None or scores_start is not None):
        raise ValueError("column and scores_start apply only to a file of scores. Pass scores= too")
    length = checked_epoch_length(epoch_length)
    inputs = Inputs(length, scorer, stages, column, identifying, storage_options)
    recording = inputs.open_recording(psg, options, scored_apart=scores is not None)
    groups = dict(recording.groups)
    own_events = groups.pop("events", None)
    given_scores, scored_events = inputs.open_scores(scores, recording.rate)
    given_events = inputs.open_events(events, recording.rate)
    if given_events is not None and recording.attrs.get("source_format") == "danalyzer":
        own_events = None

    timeline = Timeline.of(recording, start, given_events, own_events, given_scores)
    if given_events is not None:
        given_events = placing.place_events(timeline, given_events)
    if given_scores is None:
        hypnogram = groups.get("hypnogram")
        if hypnogram is None:
            hypnogram = inputs.find_scores_among(own_events, recording.name)
        light_sources = [given_events, own_events, hypnogram]
    else:
        placed = placing.place_scores(timeline, given_scores, scored_events, scores_start)
        hypnogram, scored_events = placed
        light_sources = [given_events, hypnogram, own_events]
    landmarks = timeline.landmarks(light_sources, lights_off=lights_off, lights_on=lights_on)
    if any(part is not None for part in (scores, events, lights_off, lights_on)):
        timeline.check_lights(landmarks)

    groups["hypnogram"] = joining.fit_scores(hypnogram, recording.span, length)
    length = groups["hypnogram"].attrs["epoch_length"]
    if scorer is not None:
        groups["hypnogram"].attrs["scorer"] = str(scorer)
    all_events = joining.join_events(own_events, scored_events, given_events)
    if all_events is not None:
        groups["events"] = joining.covering_the_night(all_events, groups)
    if artifacts is not None:
        marks = inputs.open_artifacts(artifacts, length)
        groups["artifacts"] = joining.fit_marks(marks, recording, groups["hypnogram"])

    settings = {"start": start, "lights_off": lights_off, "lights_on": lights_on, "stages": stages}
    settings |= {"column": column, "scores_start": scores_start, "epoch_length": length}
    given = {name: value for name, value in settings.items() if value is not None}
    attrs = _without_landmarks(recording.attrs) | landmarks | {"epoch_length": length}
    root = xr.Dataset(attrs=with_history(attrs, "load_night", **given))
    return _build_tree(root, groups, landmarks, timeline.start_attrs)


def _build_tree(
    root: xr.Dataset,
    groups: Mapping[str, xr.Dataset],
    landmarks: Mapping[str, Any],
    start_attrs: Mapping[str, Any],
) -> xr.DataTree:
    """Make the tree. Signals get the night's start, and the other groups its lights too."""
    nodes = {"/": root}
    for name, group in groups.items():
        if name.startswith("signals"):
            nodes[name] = _with_landmarks(group, start_attrs)
        else:
            nodes[name] = _with_landmarks(group, landmarks)
    return xr.DataTree.from_dict(nodes)


def _without_landmarks(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in attrs.items() if name not in LANDMARK_ATTRS}


def _with_landmarks(group: xr.Dataset, landmarks: Mapping[str, Any]) -> xr.Dataset:
    """Replace a group's own start and lights by the night's."""
    group = group.copy()
    group.attrs = _without_landmarks(group.attrs) | dict(landmarks)
    if "stage" in group.data_vars:
        # `stage` alone then gives the same statistics as its dataset.
        stage = group.variables["stage"]
        lights = {name: landmarks[name] for name in LIGHTS if name in landmarks}
        stage.attrs = _without_landmarks(stage.attrs) | lights
    return share_time_zero(group)
