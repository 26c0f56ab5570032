"""An epoched file, or the result of `epochs`, as MNE's `Epochs`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.exports.optional import library
from xneuro.exports.to_mne.annotations import NEW_SEGMENT, name_event
from xneuro.exports.to_mne.channels import Channels, make_info
from xneuro.ops._shared.containers import lag_as_time
from xneuro.ops._shared.inputs import as_text, to_physical

_LAYOUT_MARKERS = (NEW_SEGMENT, "Time 0/")
"""BrainVision's markers that show where each trial lies, and say nothing of its condition."""


def make_epochs(signal: xr.DataArray, channels: Channels, events: pd.DataFrame) -> Any:
    """`Epochs` of a signal along `trial` or `event`. A mean of `epochs` gives an `Evoked`."""
    mne = library("mne")
    samples = lag_as_time(to_physical(signal))
    clock = clock_of(samples)
    if len(clock.stretches()) > 2:
        raise ValueError("MNE's epochs cannot have gaps. Call fill_gaps first.")
    info = make_info(signal, channels, clock.rate, 0.0)
    first_time = float(clock.times(0))
    values = channels.convert(samples.variable.compute().transpose(..., "channel", "time").values)
    if values.ndim == 2:
        return mne.EvokedArray(values, info, first_time, verbose="error")

    if "trial" in signal.dims:
        table, metadata = _describe_trials(signal, events, clock)
    else:
        table, metadata = _describe_windows(signal, clock.rate)
    event_id = _number_conditions(table)
    numbers = table["label"].map(event_id)
    mne_events = np.column_stack([_make_unique(table["sample"]), 0 * numbers, numbers])
    epochs = mne.EpochsArray(
        values, info, mne_events, first_time, event_id, metadata=metadata, verbose="error"
    )
    return _drop_incomplete(epochs, values)


def _describe_trials(
    signal: xr.DataArray, events: pd.DataFrame, clock: Clock
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The label and the sample of each trial of an epoched file, and MNE's metadata.

    As in MNE's reader, the label joins those of all events in the trial, and the sample is that
    of the first. The metadata names the event that is nearest to time 0.
    """
    if "trial" not in events:
        events = events.iloc[:0].assign(trial=0)
    events = events[~events["label"].isin(_LAYOUT_MARKERS)]
    events_by_trial = dict(iter(events.groupby("trial")))

    trials = signal["trial"].to_numpy()
    _warn_if_cropped_without_zero(signal, clock, set(trials.tolist()) - set(events_by_trial))
    labels, locking_labels, first_times = [], [], []
    for trial in trials.tolist():
        own = events_by_trial.get(trial, pd.DataFrame({"label": ["unknown"], "time": [0.0]}))
        labels.append("/".join(own["label"]))
        locking_labels.append(own["label"].iloc[own["time"].abs().argmin()])
        first_times.append(own["time"].iloc[0])

    within = np.floor((np.array(first_times) - clock.times(0)) * clock.rate + 1e-6)
    places = trials if trials.dtype.kind in "iu" else np.arange(len(trials))
    samples = places * clock.size + within.clip(0, clock.size - 1)
    table = pd.DataFrame({"label": labels, "value": np.nan, "sample": samples})
    return table, pd.DataFrame({"trial": trials, "label": locking_labels})


def _warn_if_cropped_without_zero(signal: xr.DataArray, clock: Clock, unnamed: set[Any]) -> None:
    """Warn if `crop` removed time 0, and with it the events that name the conditions."""
    first, last = clock.times([0, clock.size - 1])
    was_cropped = "xneuro.crop(" in signal.attrs.get("history", "")
    if was_cropped and not first <= 0 <= last:
        warn(
            "crop removed time 0 and the events there, which usually name each trial's condition. "
            f"{len(unnamed)} trials now have no event. To keep the conditions, call to_mne "
            "first, and then Epochs.crop."
        )


def _describe_windows(signal: xr.DataArray, rate: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The label, value and sample of each window that `epochs` cut, and MNE's metadata."""
    count = signal.sizes["event"]
    columns = {
        str(name): coordinate.to_numpy()
        for name, coordinate in signal.coords.items()
        if coordinate.dims == ("event",)
    }
    values = columns.get("value", np.full(count, np.nan))
    if values.dtype.kind not in "fiu":
        values = np.full(count, np.nan)
    stated_labels = as_text(columns.get("label", [""] * count)).tolist()
    labels = list(map(name_event, stated_labels, values))
    samples = np.rint(np.nan_to_num(columns.get("time", np.zeros(count))) * rate)
    table = pd.DataFrame({"label": labels, "value": values, "sample": samples})
    return table, pd.DataFrame(columns, index=range(count))


def _number_conditions(table: pd.DataFrame) -> dict[str, int]:
    """MNE's number for each label: its trigger code if each has one, or else 1, 2, 3 and so on."""
    pairs = table[["label", "value"]].drop_duplicates()
    codes = pairs["value"].astype(float)
    are_usable = ((codes % 1 == 0) & (codes >= 0) & (codes < 2**31)).all()
    if are_usable and codes.is_unique and pairs["label"].is_unique:
        return {label: int(code) for label, code in zip(pairs["label"], codes, strict=True)}
    return {label: number for number, label in enumerate(table["label"].unique(), 1)}


def _make_unique(samples: "pd.Series[float]") -> NDArray[np.int64]:
    """Sample numbers, with repeated ones moved on. MNE refuses two epochs at the same sample."""
    numbers = samples.to_numpy().astype(np.int64)
    order = np.argsort(numbers, kind="stable")
    ranks = np.arange(len(numbers))
    numbers[order] = np.maximum.accumulate(numbers[order] - ranks) + ranks
    return numbers


def _drop_incomplete(epochs: Any, values: NDArray[np.float64]) -> Any:
    """Drop the epochs that reach into a gap or past the recording, as MNE does with its own."""
    is_unrecorded = np.asarray(np.isnan(values).all(axis=1))
    is_incomplete = np.asarray(is_unrecorded.any(axis=1))
    if not is_incomplete.any():
        return epochs
    warn(
        f"{is_incomplete.sum()} of {len(values)} epochs reach into a gap or past the recording, "
        "and are dropped. MNE's `drop_log` lists them as NO_DATA."
    )
    return epochs.drop(is_incomplete, reason="NO_DATA", verbose="error")
