"""Datasets for the channels that are not waves: events, levels, markers and WaveMarks.

A mark is an event with four code bytes. It may also carry text (TextMark), numbers (RealMark) or
a spike's waveform (WaveMark). Native files and MATLAB exports both use these functions.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.core.model.scaling import Scale

_Times = NDArray[np.float64]
_Codes = NDArray[np.uint8]


def _label_code(code: int) -> str:
    """A code as Spike2 shows it: as a printable character, or else in hexadecimal."""
    if 32 <= code < 127:
        return chr(code)
    return f"{code:02X}"


_CODE_LABELS = np.array([_label_code(code) for code in range(256)])


def build_events(time: _Times, attrs: dict[str, Any]) -> Contents:
    """Events that have only a time. Each is labelled with the channel's title."""
    return kinds.events(time, attrs["title"], attrs=attrs)


def build_levels(time: _Times, is_high: NDArray[np.bool_], attrs: dict[str, Any]) -> Contents:
    """The edges of a digital input. `is_high` is the level after each edge."""
    labels = np.where(is_high, "rise", "fall")
    return kinds.events(time, labels, is_high, attrs=attrs)


def build_markers(
    time: _Times, codes: _Codes, attrs: dict[str, Any], texts: Sequence[str] | None = None
) -> Contents:
    """Markers labelled by their first code, or TextMarks labelled by their `texts`."""
    first_codes = codes[:, 0]
    labels: Any = texts
    if texts is None:
        labels = _CODE_LABELS[first_codes]
    contents = kinds.events(time, labels, first_codes, attrs=attrs)
    _add_codes(contents, "event", codes)
    return contents


def build_real_marks(
    time: _Times, codes: _Codes, reals: NDArray[Any], units: str, attrs: dict[str, Any]
) -> Contents:
    """RealMarks. `value` is the first number of each mark, and `reals` has all of them."""
    title = attrs["title"]
    count = reals.shape[1]
    with np.errstate(invalid="ignore"):
        reals = reals.astype(np.float64)

    value: Any = np.nan
    if count:
        value = reals[:, 0]
    label = title.partition("|")[0]
    item_names = unique_names(_split_per_item(title, count))
    item_units = _split_per_item(units, count)

    contents = kinds.events(time, label, value, attrs=attrs)
    contents.variables["reals"] = Values(("event", "item"), reals)
    contents.coords["item"] = Values("item", kinds.strings(item_names))
    contents.coords["item_unit"] = Values("item", kinds.strings(item_units))
    _add_codes(contents, "event", codes)
    return contents


def _split_per_item(text: str, count: int) -> list[str]:
    """The title or the unit of each of a RealMark's `count` numbers.

    Spike2 separates them with `|`, and may put the channel's own first, as in `All|Peak|Zero`.
    A number that has none takes the first of the list.
    """
    parts = [part.strip() for part in text.split("|")]
    default = parts[0]
    if len(parts) > count:
        parts = parts[1:]
    padded = parts + [""] * count
    return [part or default for part in padded[:count]]


def name_traces(name: str, trace_count: int) -> list[str]:
    """The channel names for the traces of a WaveMark: `name`, or `name.1`, `name.2` and so on."""
    if trace_count == 1:
        return [name]
    return [f"{name}.{trace}" for trace in range(1, trace_count + 1)]


def build_wave_marks(
    time: _Times,
    codes: _Codes,
    waveforms: Reader,
    scale: Scale,
    name: str,
    units: str,
    attrs: dict[str, Any],
) -> Contents:
    """WaveMarks as spikes, with the first code as the cluster."""
    trace_names = name_traces(name, waveforms.shape[2])
    coords = kinds.channel_coords(trace_names, units)
    waveform = Field(("spike", "sample", "channel"), waveforms, scale)
    clusters = codes[:, 0]
    contents = kinds.spikes(time, waveform, clusters, coords, attrs)
    _add_codes(contents, "spike", codes)
    return contents


def _add_codes(contents: Contents, dim: str, codes: _Codes) -> None:
    contents.variables["codes"] = Values((dim, "code"), np.array(codes, np.uint8))
