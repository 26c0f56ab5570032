"""A signal as an MNE `Raw`."""

import datetime
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.model.code_channels import is_state, is_trigger
from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.exports.optional import library
from xneuro.ops._shared.inputs import physical, require_samples, texts
from xneuro.ops._shared.trees import (
    artifact_tables,
    beside,
    epoch_length,
    event_table,
    group_at,
    main_signals,
)
from xneuro.ops.fill_gaps import fill_gaps

_TYPES_BY_NAME = {
    "eog": r"EOG|^[LR]OC\b|^E[12]\W[AM][12]$",
    "emg": r"EMG|^chin",
    "ecg": r"E[CK]G",
    "resp": r"^(resp|thor|abd|airflow|flow|nasal)",
}
_TYPES_BY_FORMAT = {"axona": "seeg", "tdt": "seeg", "rcs": "dbs"}
_IN_VOLTS = ("eeg", "seeg", "ecog", "dbs", "eog", "emg", "ecg", "resp", "bio")

_MOST_PADDING = 2**27
"""How many values may be made up for gaps, if they also outnumber the recorded ones tenfold."""

_ROUNDING = 1e-6


def to_mne(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    events: Any = None,
    *,
    group: str | None = None,
    channel_types: str | Mapping[str, str] | None = None,
) -> Any:
    """Read a signal into an MNE `Raw`, in volts, with channel types and annotations.

    MNE has no gaps, so each is filled with zeros and annotated `BAD_ACQ_SKIP`, which its filters
    and epochs skip. Samples that `fill_gaps` made keep their values and get the same annotation.
    NaN stays NaN, annotated `BAD_NAN`. MNE's time 0 is the first sample.

    Parameters
    ----------
    obj
        A signal, or a tree. A tree brings the events, the hypnogram and the bad channels and epochs
        that lie beside the signal. Every sample is read, so select what is needed first.
    events
        A dataset of events, or a hypnogram, to annotate with in place of the tree's.
    group
        The signal's group, if a tree has several.
    channel_types
        MNE's type for all channels, or for some by name. Otherwise it comes from the file's own
        type, the channel's name or the format. A trigger channel is `stim`, and any other that is
        not a voltage is `misc`. Both keep their values.

    Returns
    -------
    mne.io.RawArray
        Its `meas_date` is the wall time of the first sample, taken as UTC if no zone is known.
    """
    mne = library("mne")
    notes = _notes([] if events is None else events)
    bad: list[str] = []
    if isinstance(obj, xr.DataTree):
        group = _only_signal(obj) if group is None else group
        for other in beside(obj, group).values():
            if events is None and kind_of(other) in ("events", "hypnogram"):
                notes = pd.concat([notes, _notes(other)])
            notes, bad = pd.concat([notes, *artifact_tables(other)]), bad + _bad_channels(other)
        obj = group_at(obj, group)
    elif group is not None:
        raise ValueError("only a tree has groups to name")

    signal = _signal_of(obj)
    names, units = texts(signal["channel"]).tolist(), _units_of(signal)
    types = _channel_types(signal, names, units, channel_types)
    filled = _without_gaps(signal)
    clock = clock_of(filled)
    values = filled.variable.astype(np.float64).to_numpy()
    values *= _to_volts(names, units, types)[:, None]

    info = mne.create_info(names, clock.rate, types)
    info["bads"] = [name for name in bad if name in names]
    raw = mne.io.RawArray(values, info, verbose="error")
    raw.set_meas_date(_wall_time(signal.attrs.get("start_time"), float(clock.times(0))))
    flaws = {"BAD_ACQ_SKIP": filled["filled"].to_numpy(), "BAD_NAN": np.isnan(values).any(axis=0)}
    raw.set_annotations(_annotations(mne, notes, clock, flaws))
    return raw


def _only_signal(tree: xr.DataTree) -> str:
    names = main_signals(tree)
    if len(names) != 1:
        raise ValueError(f"choose a signal with group=. There are: {', '.join(names) or 'none'}")
    return names[0]


def _signal_of(obj: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The physical values as `(channel, time)`, with the dataset's attributes too."""
    require_samples(obj, "to_mne")
    if isinstance(obj, xr.Dataset):
        if "signal" not in obj:
            raise ValueError("to_mne needs a `signal`; pass the variable that is meant")
        obj = obj["signal"].assign_attrs(obj.attrs | obj["signal"].attrs)
    signal = physical(obj)
    if signal.ndim == 1:
        signal = signal.expand_dims(
            "channel" if "channel" in signal.coords else {"channel": [str(signal.name or "signal")]}
        )
    if set(signal.dims) != {"time", "channel"} or not signal.size:
        raise ValueError(f"to_mne needs samples along time and channel, not {dict(signal.sizes)}")
    return signal.transpose("channel", "time")


def _units_of(signal: xr.DataArray) -> list[str]:
    """The unit of each channel. A code has none, whatever its file states."""
    units = signal.attrs.get("units") or signal.coords.get("unit", "")
    return np.where(roles.is_role(signal, roles.CODE), "", texts(units)).tolist()


def _channel_types(
    signal: xr.DataArray, names: list[str], units: list[str], given: str | Mapping[str, str] | None
) -> list[str]:
    given = dict.fromkeys(names, given) if isinstance(given, str) else given or {}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"there is no channel {unknown[0]!r}. The channels are: {', '.join(names)}"
        )
    stated = np.broadcast_to(texts(signal.coords.get("type", "")), len(names))
    usual = _TYPES_BY_FORMAT.get(signal.attrs.get("source_format", ""), "eeg")

    def guess(name: str, unit: str, own: str, role: roles.Role) -> str:
        if is_trigger(name, own) or (role == roles.CODE and not is_state(name)):
            return "stim"
        if own == "misc" or role != roles.MEASUREMENT or voltage_exponent(unit) is None:
            return "misc"
        named = (k for k, text in _TYPES_BY_NAME.items() if re.search(text, name, re.IGNORECASE))
        return own if own in _IN_VOLTS else next(named, usual)

    own_types = np.char.lower(stated).tolist()
    rows = zip(names, units, own_types, roles.channel_roles(signal), strict=True)
    return [given.get(name) or guess(name, unit, own, role) for name, unit, own, role in rows]


def _to_volts(names: list[str], units: list[str], types: list[str]) -> NDArray[np.float64]:
    powers = [
        0 if kind == "stim" else voltage_exponent(u) for u, kind in zip(units, types, strict=True)
    ]
    rows = zip(names, powers, types, strict=True)
    if unsure := [name for name, power, kind in rows if power is None and kind in _IN_VOLTS]:
        warn(f"the unit of {', '.join(unsure)} is no known voltage; MNE takes the values as volts")
    return 10.0 ** np.array([power or 0 for power in powers])


def _without_gaps(signal: xr.DataArray) -> xr.DataArray:
    padding = int(clock_of(signal).gaps().missing.sum()) * signal.sizes["channel"]
    if padding > max(_MOST_PADDING, 10 * signal.size):
        raise ValueError(
            f"MNE has no gaps, and these would take {padding * 8 / 1e9:,.1f} GB of zeros; "
            "hand over a part at a time, with sel(time=slice(a, b))"
        )
    unneeded = [name for name in signal.coords if name not in (*signal.dims, "filled")]
    return fill_gaps(signal.drop_vars(unneeded), "zero")


def _wall_time(start_time: str | None, seconds: float) -> datetime.datetime | None:
    if not start_time:
        return None
    start = datetime.datetime.fromisoformat(start_time)
    start = start.replace(tzinfo=start.tzinfo or datetime.UTC).astimezone(datetime.UTC)
    return start + datetime.timedelta(seconds=seconds)


def _notes(events: Any) -> pd.DataFrame:
    """A row for each event, or for each epoch of a hypnogram."""
    events = events.to_dataset() if isinstance(events, xr.DataTree) and events.is_leaf else events
    if isinstance(events, xr.Dataset) and kind_of(events) == "hypnogram":
        label = events["stage"].dims, np.take(STAGES, events["stage"].to_numpy())
        events = events.assign(
            label=label, duration=xr.full_like(events["time"], epoch_length(events))
        )
    return event_table(events)


def _bad_channels(marks: xr.Dataset) -> list[str]:
    if "bad_channel" not in marks or "channel" not in marks.coords:
        return []
    return texts(marks["channel"])[marks["bad_channel"].to_numpy().astype(bool)].tolist()


def _annotations(
    mne: ModuleType, notes: pd.DataFrame, clock: Clock, flaws: Mapping[str, NDArray[np.bool_]]
) -> Any:
    """Annotations for the `notes`, and for each run of samples that has one of the `flaws`."""

    def position(times: Any) -> Any:
        """Seconds as MNE counts them, which is by samples even where the clock drifts."""
        near = np.minimum(clock.searchsorted(times), clock.size - 1)
        return near / clock.rate + (times - clock.times(near))

    onset, end = position(notes["time"].to_numpy()), clock.size / clock.rate
    stop = onset + np.nan_to_num(notes["duration"].to_numpy(float)).clip(
        0, end - onset.min(initial=0)
    )
    inside = (onset < end) & ((onset > -_ROUNDING) | (stop > _ROUNDING))
    onset, stop, notes = onset[inside].clip(0), stop[inside].clip(0, end), notes[inside]
    values = notes["value"].to_numpy(float).tolist()
    labels = [
        label or ("event" if np.isnan(value) else f"{value:.12g}")
        for label, value in zip(notes["label"], values, strict=True)
    ]
    extras = [{} if np.isnan(value) else {"value": value} for value in values]
    annotations = mne.Annotations(onset, stop - onset, labels, extras=extras)
    for label, is_flawed in flaws.items():
        changes = np.flatnonzero(np.diff(is_flawed, prepend=False, append=False))
        low, high = changes[::2], changes[1::2]
        annotations += mne.Annotations(
            low / clock.rate, (high - low) / clock.rate, [label] * len(low)
        )
    return annotations
