"""`sleepstages`, and Hume's `stageData`, from which it descends."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.model.recording import Contents
from xneuro.core.model.stages import MOST_EPOCHS, USUAL_EPOCH
from xneuro.parsers.matlab import as_number, as_text, date_vector
from xneuro.parsers.scoring.labels import Legend
from xneuro.parsers.scoring.landmarks import LIGHTS, attrs_from_clocks, landmark_attrs
from xneuro.parsers.scoring.scores import scores
from xneuro.parsers.tables.clocks import DAY, format_clock, parse_clock, why_no_clock
from xneuro.parsers.tables.rows import cell_text

_CLOCK_FIELDS = {
    "start": ("recStart",),
    "lights_off": ("lOff", "lightsOFF"),
    "lights_on": ("lOn", "lightsON"),
}


def field_of(fields: Mapping[str, Any], *names: str) -> Any:
    """The first of these fields that is filled in, in any letter case."""
    folded = {name.lower(): value for name, value in fields.items()}
    for name in names:
        value = folded.get(name.lower())
        if not _is_blank(value):
            return value
    return None


def _is_blank(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.size
    return value is None or (isinstance(value, str | list) and not as_text(value))


def seconds_from_midnight(value: Any, what: str) -> float | None:
    """A clock string, a date vector, a datenum or a datetime, as seconds from midnight."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, np.ndarray) and value.size == 6 and not value.any():
        return None
    days = as_number(value)
    if math.isfinite(days):
        return round(days % 1 * DAY, 3) % DAY
    if isinstance(value, np.ndarray) and value.size in (3, 6):
        hour, minute, second = value.ravel()[-3:].tolist()
        text = f"{hour:g}:{minute:g}:{second:.6f}"
    elif isinstance(value, datetime.datetime | datetime.timedelta):
        text = cell_text(value)
    else:
        text = as_text(value)
    clock = parse_clock(text)
    if clock is None:
        warn(f"{what}: {why_no_clock(text)}. It is left out")
    return clock


def start_attrs(value: Any, file: object) -> dict[str, str]:
    """The attributes of a `psg`'s `recStart`, which may have a date."""
    clock = seconds_from_midnight(value, f"{file}, recStart")
    attrs = {}
    if clock is not None:
        attrs["start_clock"] = format_clock(clock)
    dated: str | None
    if isinstance(value, datetime.datetime):
        dated = value.isoformat()
    else:
        dated = date_vector(value)
    if dated:
        attrs["start_time"] = dated
    return attrs


def header_of(saved: Any) -> Mapping[str, Any]:
    """The settings that were saved with the stages: in `hdr` by danalyzer, beside them by Hume."""
    if not isinstance(saved, dict):
        return {}
    header = dict(saved)
    if isinstance(saved.get("hdr"), dict):
        header |= saved["hdr"]
    return header


def epoch_length_of(saved: Any, asked: float | None, file: object) -> float:
    """The epoch length: the one that the user `asked` for, or else the field `win`, or 30 s."""
    stated = field_of(header_of(saved), "win")
    if stated is None:
        return asked or USUAL_EPOCH
    window = as_number(stated)
    if asked and asked != window:
        warn(f"{file}: it states epochs of {window:g} s, but epoch_length={asked:g} is used")
    if not asked and not 0.1 <= window < 1e6:
        raise FormatError(
            f"{file}: win is {window:g}, which is not an epoch length. Pass epoch_length="
        )
    return asked or window


def describe(
    saved: Any,
    file: object,
    legend: Legend,
    epoch_length: float | None,
    *,
    identifying: bool,
    start: float | None = None,
) -> Contents:
    """The hypnogram of a loaded struct or bare vector. `start` is that of the signals around it."""
    header = header_of(saved)
    stages = saved
    if isinstance(saved, dict):
        stages = saved.get("stages")
    codes = _read_codes(stages, file, legend)
    length = epoch_length_of(saved, epoch_length, file)

    clocks = {}
    for name, fields in _CLOCK_FIELDS.items():
        clock = seconds_from_midnight(field_of(header, *fields), f"{file}, {fields[0]}")
        if clock is not None:
            clocks[name] = clock
    kept = _header_attrs(header, clocks, identifying)

    known = clocks
    if start is not None:
        known = {"start": start} | clocks
    attrs = attrs_from_clocks(known, len(codes) * length)
    if start is not None:
        # Scores count from the first sample, whatever their own header calls that moment.
        attrs = landmark_attrs(start, {name: attrs[name] for name in LIGHTS if name in attrs})
    return scores(codes, length, attrs | {"header": kept})


def _header_attrs(
    header: Mapping[str, Any], clocks: Mapping[str, float], identifying: bool
) -> dict[str, Any]:
    """The fields that are kept in the attribute `header`, under danalyzer's names."""
    kept: dict[str, Any] = {}
    for name, clock in clocks.items():
        kept[_CLOCK_FIELDS[name][0]] = format_clock(clock)
    for name in ("srate", "win"):
        number = as_number(field_of(header, name))
        if math.isfinite(number):
            kept[name] = number
    # Free text about a night may hold a name or a diagnosis.
    private = {name: as_text(field_of(header, name)) for name in ("notes", "scorer")}
    if identifying:
        kept |= private
    elif any(private.values()):
        kept["withheld"] = " ".join(name for name, text in private.items() if text)
    return kept


def _read_codes(stages: Any, file: object, legend: Legend) -> NDArray[np.int8]:
    """The stage codes for a vector of numbers or a cell array of labels."""
    if isinstance(stages, list):
        labels = [as_text(stage) or "?" for stage in stages]
    else:
        values = np.asarray(stages)
        if values.dtype.kind not in "fiu" or values.size not in (0, max(values.shape, default=1)):
            raise FormatError(f"{file}: the stages are not a vector of numbers. Save them as one")
        limits.require_at_most(values.size, MOST_EPOCHS, "the number of epochs", file)
        labels = ["?" if math.isnan(code) else repr(code) for code in values.ravel().tolist()]
    if not labels:
        return np.empty(0, np.int8)
    return legend.with_numbering(labels, file).codes(labels, file)
