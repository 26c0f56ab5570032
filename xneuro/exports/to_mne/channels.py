"""MNE's view of the channels: their types, units, positions and filters."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.model.code_channels import (
    TRIGGER_BITS,
    is_status,
    is_trigger,
    keep_low_bits,
    may_hold_triggers,
)
from xneuro.core.model.electrodes import HEAD_AXES
from xneuro.core.model.scaling import voltage_exponent
from xneuro.exports.optional import library
from xneuro.exports.to_mne.filters import find_passband
from xneuro.ops._shared.inputs import as_text

_TYPES_BY_NAME = {
    "eog": r"EOG|^[LR]OC\b|^E[12]\W[AM][12]$",
    "emg": r"EMG|^chin",
    "ecg": r"E[CK]G",
    "resp": r"^(resp|thor|abd|airflow|flow|nasal)",
}
_TYPES_BY_FORMAT = {"axona": "seeg", "tdt": "seeg", "rcs": "dbs"}
_VOLTAGE_TYPES = ("eeg", "seeg", "ecog", "dbs", "eog", "emg", "ecg", "bio")
_STATED_TYPES = {
    **{name: name for name in (*_VOLTAGE_TYPES, "resp", "gsr", "misc")},
    **dict.fromkeys(("heog", "veog"), "eog"),
    **dict.fromkeys(("temp", "temperature"), "temperature"),
    **dict.fromkeys(("audio", "eyegaze", "pupil", "ppg", "sysclock", "other"), "misc"),
    **dict.fromkeys(("adc", "dac", "pd"), "misc"),
    "ekg": "ecg",
}
"""MNE's type for each type that EEGLAB or BIDS can state, in lower case."""

_TYPES_IN_A_MONTAGE = ("eeg", "seeg", "ecog", "dbs")
_GARBLED_VOLTAGE = re.compile(r"[^a-zA-Z/]{1,4}V")
_STATUS_BITS = TRIGGER_BITS + 1
"""MNE's own reader also keeps the bit with which BioSemi marks a new epoch."""
_CODE_ROUNDING = 0.1


@dataclass(frozen=True)
class Channels:
    """What MNE is told about each channel of a signal."""

    names: list[str]
    types: list[str]
    factors: NDArray[np.float64]
    """What turns each channel's values into MNE's unit."""
    bad: list[str]

    def convert(self, values: NDArray[Any], rows: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """A copy in MNE's units. The last two axes are channel (all, or `rows`) and time."""
        if rows is None:
            rows = np.arange(len(self.names))
        converted = np.multiply(values, self.factors[rows, None], dtype=np.float64, order="C")
        for place, row in enumerate(rows):
            if self.types[row] == "stim":
                converted[..., place, :] = _clean_codes(converted[..., place, :], self.names[row])
        return converted


def describe_channels(
    signal: xr.DataArray, given_types: str | Mapping[str, str] | None, bad: list[str]
) -> Channels:
    """Decide the type of each channel and how to convert its values."""
    names = as_text(signal["channel"]).tolist()
    units = _list_units(signal)
    types = _choose_types(signal, names, units, given_types)
    factors = _find_factors(names, units, types)
    return Channels(names, types, factors, [name for name in names if name in bad])


def make_info(signal: xr.DataArray, channels: Channels, rate: float, seconds: float) -> Any:
    """MNE's `Info`. `seconds` is the time of the sample that MNE counts as the first."""
    from xneuro.exports.to_mne.compat import set_passband

    info = library("mne").create_info(channels.names, rate, channels.types)
    info["bads"] = channels.bad
    info["line_freq"] = signal.attrs.get("line_frequency")
    info.set_meas_date(_find_wall_time(signal.attrs.get("start_time"), seconds))
    prefiltering = _list_texts(signal, "prefiltering")
    settings = [
        text for text, kind in zip(prefiltering, channels.types, strict=True) if kind != "stim"
    ]
    set_passband(info, *find_passband(settings, signal.attrs, rate))
    _set_positions(info, signal, channels)
    return info


def _list_texts(signal: xr.DataArray, name: str) -> list[str]:
    """A coordinate's text for each channel. It is empty if there is no such coordinate."""
    return np.broadcast_to(as_text(signal.coords.get(name, "")), signal.sizes["channel"]).tolist()


def _list_units(signal: xr.DataArray) -> list[str]:
    """The unit of each channel. A code has none, whatever its file states."""
    units = signal.attrs.get("units") or signal.coords.get("unit", "")
    return np.where(roles.is_role(signal, roles.CODE), "", as_text(units)).tolist()


def _choose_types(
    signal: xr.DataArray, names: list[str], units: list[str], given: str | Mapping[str, str] | None
) -> list[str]:
    """MNE's type for each channel: the one that the user gave, or else the most likely."""
    if isinstance(given, str):
        given = dict.fromkeys(names, given)
    given = given or {}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"There is no channel {unknown[0]!r}. The channels are: {', '.join(names)}"
        )
    usual = _TYPES_BY_FORMAT.get(signal.attrs.get("source_format", ""), "eeg")
    own_types = _list_texts(signal, "type")
    bids_types = _list_texts(signal, "bids_type")
    channel_roles = roles.channel_roles(signal)

    types = []
    for row, name in enumerate(names):
        stated = (bids_types[row] or own_types[row]).lower()
        guess = _guess_type(name, units[row], stated, channel_roles[row])
        types.append(given.get(name) or guess or usual)
    return types


def _guess_type(name: str, unit: str, stated: str, role: roles.Role) -> str | None:
    """The type that a channel's description implies. None means an ordinary electrode."""
    if is_trigger(name, stated) or may_hold_triggers(name, role):
        return "stim"
    if role != roles.MEASUREMENT:
        return "misc"
    if stated in _STATED_TYPES:
        return _STATED_TYPES[stated]
    if voltage_exponent(unit) is None:
        return "misc"
    for kind, pattern in _TYPES_BY_NAME.items():
        if re.search(pattern, name, re.IGNORECASE):
            return kind
    return None


def _find_factors(names: list[str], units: list[str], types: list[str]) -> NDArray[np.float64]:
    """The factor from each channel's unit to volts. It is 1 for what is not a voltage."""
    factors = np.ones(len(names))
    doubtful = []
    for row, (name, unit, kind) in enumerate(zip(names, units, types, strict=True)):
        if kind == "stim":
            continue
        exponent = voltage_exponent(unit)
        if exponent is not None:
            factors[row] = 10.0**exponent
        elif kind in _VOLTAGE_TYPES or _GARBLED_VOLTAGE.fullmatch(unit):
            doubtful.append(f"{name} ({unit!r})")
    if doubtful:
        warn(
            f"xneuro does not know the unit of {', '.join(doubtful)} as a voltage, so MNE gets "
            "the values as they are, and not in volts. Correct the `unit` coordinate first."
        )
    return factors


def _clean_codes(codes: NDArray[np.float64], name: str) -> NDArray[np.float64]:
    """Trigger codes as MNE needs them. It cuts off fractions, so 2.999 would be the code 2."""
    if is_status(name):
        return keep_low_bits(codes, _STATUS_BITS)
    rounded = np.rint(codes)
    is_nearly_whole = (np.abs(codes - rounded) < _CODE_ROUNDING) & (rounded != 0)
    return np.where(is_nearly_whole, rounded, codes)


def _find_wall_time(start_time: str | None, seconds: float) -> datetime.datetime | None:
    """The time of day in UTC, some seconds after `start_time`."""
    if not start_time:
        return None
    start = datetime.datetime.fromisoformat(start_time)
    start = start.replace(tzinfo=start.tzinfo or datetime.UTC).astimezone(datetime.UTC)
    return start + datetime.timedelta(seconds=seconds)


def _set_positions(info: Any, signal: xr.DataArray, channels: Channels) -> None:
    """Give `info` a montage, if any electrode has a known position."""
    if not all(axis in signal.coords for axis in HEAD_AXES):
        return
    positions = np.column_stack([signal[axis].to_numpy() for axis in HEAD_AXES])
    known_rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    electrodes = {
        channels.names[row]: positions[row]
        for row in known_rows
        if channels.types[row] in _TYPES_IN_A_MONTAGE
    }
    if electrodes:
        montage = library("mne").channels.make_dig_montage(electrodes, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    # A montage leaves out the other types, such as EOG.
    for row in known_rows:
        info["chs"][row]["loc"][:3] = positions[row]
