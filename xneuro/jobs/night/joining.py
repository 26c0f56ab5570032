"""Fitting scores and marks to the signals, and merging lists of events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core import kinds
from xneuro.core.datasets import build_dataset
from xneuro.core.errors import warn
from xneuro.core.intervals import merged, sampled_in_any, with_intervals
from xneuro.core.stages import UNSTAGED, USUAL_EPOCH
from xneuro.formats.danalyzer.artifacts import fitted_flags
from xneuro.formats.scoring.scores import epochs_in, fitted, scores
from xneuro.jobs.night.inputs import Signals
from xneuro.ops.selection import epoch_edges
from xneuro.ops.sleep.scored import scored


def fitted_scores(
    hypnogram: xr.Dataset | None, span: float | None, epoch_length: float | None
) -> xr.Dataset:
    """An epoch for each that begins within the signals, on the scores' own grid."""
    if hypnogram is None or not hypnogram["stage"].size:
        attrs = {} if hypnogram is None else hypnogram.attrs
        length = attrs.get("epoch_length") or epoch_length or USUAL_EPOCH
        count = epochs_in(span or 0, length, "the night")
        return build_dataset(scores(np.full(count, UNSTAGED), length, attrs))
    night = scored(hypnogram)
    codes, first, length = night.codes, night.first, night.epoch_length
    if span is not None:
        late = int(np.floor(first / length + 1e-6))
        first = max(round(first - late * length, 7), 0.0)
        count = epochs_in(span - first, length, "the night")
        if late:
            side, action = ("after", "are unstaged") if late > 0 else ("before", "are left out")
            warn(f"the scores begin {abs(late)} epochs {side} the signals; those epochs {action}")
        lead = np.full(min(max(late, 0), count), UNSTAGED, np.int8)
        codes = fitted(np.r_[lead, codes[max(-late, 0) :]], count, UNSTAGED, "the scores", "epochs")
    return build_dataset(scores(codes, length, dict(hypnogram.attrs), first))


def fitted_marks(marks: xr.Dataset, recording: Signals, hypnogram: xr.Dataset) -> xr.Dataset:
    """A flag for each channel that was opened, and for each epoch from the first sample."""
    name, length = marks.encoding.get("source", "artifacts"), hypnogram.attrs["epoch_length"]
    span = recording.span
    count = hypnogram.sizes["epoch"] if span is None else epochs_in(span, length, name)
    result = marks.drop_dims("epoch").assign_attrs(epoch_length=length)
    result["bad_epoch"] = ("epoch", fitted_flags(marks["bad_epoch"].values, count, name, "epochs"))
    result.coords["time"] = ("epoch", np.arange(count) * length, kinds.SECONDS)
    if span is None or "bad_channel" not in marks:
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


def joined_events(own: xr.Dataset | None, given: xr.Dataset | None) -> xr.Dataset | None:
    """Both lists in order of time. An event that both have is kept once."""
    if own is None or given is None:
        return given if own is None else own
    repeated = set(_keys(given))
    own = own.isel(event=np.array([key not in repeated for key in _keys(own)], bool))
    if not own.sizes["event"]:
        return given
    parts = (given, own)
    columns = {
        name: v for part in parts for name, v in part.variables.items() if v.dims == ("event",)
    }
    order = np.argsort(np.r_[given["time"].values, own["time"].values], kind="stable")
    variables = {
        name: ("event", np.concatenate([_column(p, name, like) for p in parts])[order], like.attrs)
        for name, like in columns.items()
    }
    return xr.Dataset(variables, attrs=own.attrs).set_coords(["time", "label"])


def covering_the_night(events: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """`events`, stating that they cover the time of the signals or, without any, of the scores."""
    recorded = sampled_in_any(groups.values())
    if not len(recorded):
        recorded = merged(np.column_stack(epoch_edges(groups["hypnogram"])))
    return with_intervals(events, recorded)


def _keys(events: xr.Dataset) -> list[tuple[float, str]]:
    times = events["time"].values.round(3).tolist()
    return list(zip(times, events["label"].values.tolist(), strict=True))


def _column(part: xr.Dataset, name: Any, like: xr.Variable) -> NDArray[Any]:
    if name in part.variables:
        return part[name].to_numpy()
    return np.full(part.sizes["event"], np.nan if like.dtype.kind in "fiub" else "")
