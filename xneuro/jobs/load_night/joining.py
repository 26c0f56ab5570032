"""Fitting scores and marks to the signals, and merging lists of events."""

from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.model.stages import UNSTAGED, USUAL_EPOCH
from xneuro.core.time.intervals import merged, sampled_in_any, with_intervals
from xneuro.formats.danalyzer.artifacts import fitted_flags
from xneuro.jobs.load_night.inputs import Signals
from xneuro.ops._shared.removal import epoch_edges
from xneuro.ops.sleep.scored import read_epochs
from xneuro.parsers.scoring.scores import cut_or_pad, epochs_in, scores


def fit_scores(
    hypnogram: xr.Dataset | None, span: float | None, epoch_length: float | None
) -> xr.Dataset:
    """Cut or pad the scores to the `span` of the signals, in seconds, with a warning.

    The epochs keep the scores' own grid. Without scores, every epoch is unstaged.
    """
    if hypnogram is None:
        attrs = {}
    else:
        attrs = dict(hypnogram.attrs)
    if hypnogram is None or not hypnogram["stage"].size:
        length = attrs.get("epoch_length") or epoch_length or USUAL_EPOCH
        count = epochs_in(span or 0, length, "the night")
        return build_dataset(scores(np.full(count, UNSTAGED), length, attrs))
    night = read_epochs(hypnogram)
    length = night.epoch_length
    if span is None:
        return build_dataset(scores(night.codes, length, attrs, night.first))

    late = int(np.floor(night.first / length + 1e-6))
    first = max(round(night.first - late * length, 7), 0.0)
    count = epochs_in(span - first, length, "the night")
    advice = "If that is wrong, pass scores_start="
    if late < 0:
        warn(f"the scores begin {-late} epochs before the signals, so those are left out. {advice}")
    elif late > 0 and late + len(night.codes) > count:
        warn(f"the scores begin {late} epochs after the signals, and end after them. {advice}")
    unstaged_before = np.full(np.clip(late, 0, count), UNSTAGED, np.int8)
    too_early = max(-late, 0)
    codes = np.r_[unstaged_before, night.codes[too_early:]]
    codes = cut_or_pad(codes, count, UNSTAGED, "the scores", "epochs")
    return build_dataset(scores(codes, length, attrs, first))


def fit_marks(marks: xr.Dataset, recording: Signals, hypnogram: xr.Dataset) -> xr.Dataset:
    """Fit artefact marks to the recording: a flag for each opened channel and for each epoch."""
    name = marks.encoding.get("source", "artifacts")
    length = hypnogram.attrs["epoch_length"]
    count = hypnogram.sizes["epoch"]
    if recording.span is not None:
        count = epochs_in(recording.span, length, name)
    result = marks.drop_dims("epoch").assign_attrs(epoch_length=length)
    bad_epoch = fitted_flags(marks["bad_epoch"].values, count, name, "epochs")
    result["bad_epoch"] = ("epoch", bad_epoch)
    result.coords["time"] = ("epoch", np.arange(count) * length, kinds.SECONDS)
    if recording.span is None or "bad_channel" not in marks:
        return result

    flags = marks["bad_channel"].to_numpy()
    if "channel" in marks.coords:
        bad = marks["channel"].values[flags]
    else:
        names = np.array(recording.channels_in_file())
        bad = names[fitted_flags(flags, len(names), name, "channels")]
    channels = kinds.strings(recording.channels)
    result = result.drop_dims("channel").assign_coords(channel=channels)
    return result.assign(bad_channel=("channel", np.isin(channels, bad)))


def join_events(*lists: xr.Dataset | None) -> xr.Dataset | None:
    """All the lists that there are, as one. An event that several have is kept once."""
    present = [events for events in lists if events is not None]
    if not present:
        return None
    return reduce(_join_two, present)


def _join_two(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """Both lists in order of time. Of an event that both have, the `later` list's row is kept."""
    repeated = set(_event_keys(later))
    is_new = np.array([key not in repeated for key in _event_keys(earlier)], bool)
    earlier = earlier.isel(event=is_new)
    if not earlier.sizes["event"]:
        return later
    parts = (later, earlier)
    columns: dict[Hashable, xr.Variable] = {}
    for part in parts:
        for name, column in part.variables.items():
            if column.dims == ("event",):
                columns[name] = column
    times = np.r_[later["time"].values, earlier["time"].values]
    order = np.argsort(times, kind="stable")
    variables = {}
    for name, like in columns.items():
        values = np.concatenate([_column_or_blanks(part, name, like) for part in parts])
        variables[name] = ("event", values[order], like.attrs)
    return xr.Dataset(variables, attrs=earlier.attrs).set_coords(["time", "label"])


def covering_the_night(events: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """`events`, stating that they cover the time of the signals or, without any, of the scores."""
    recorded = sampled_in_any(groups.values())
    if not len(recorded):
        recorded = merged(np.column_stack(epoch_edges(groups["hypnogram"])))
    return with_intervals(events, recorded)


def _event_keys(events: xr.Dataset) -> list[tuple[float, str]]:
    """The time and label of each event, by which it is recognised in another list."""
    times = events["time"].values.round(3).tolist()
    return list(zip(times, events["label"].values.tolist(), strict=True))


def _column_or_blanks(part: xr.Dataset, name: Any, like: xr.Variable) -> NDArray[Any]:
    """A column of events. If the list lacks it, NaN or empty text stands in."""
    if name in part.variables:
        return part[name].to_numpy()
    if like.dtype.kind in "fiub":
        blank: float | str = np.nan
    else:
        blank = ""
    return np.full(part.sizes["event"], blank)
