"""Events, levels, markers and WaveMarks as datasets, whichever container they came from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Field
from xneuro.core.model.scaling import Scale

_Times = NDArray[np.float64]
_Codes = NDArray[np.uint8]

# Spike2 shows a code as its character if it has one, and otherwise in hexadecimal.
_CODE_LABELS = np.array([chr(code) if 32 <= code < 127 else f"{code:02X}" for code in range(256)])


def events(time: _Times, attrs: dict[str, Any]) -> Contents:
    return kinds.events(time, attrs["title"], attrs=attrs)


def levels(time: _Times, high: NDArray[np.bool_], attrs: dict[str, Any]) -> Contents:
    """`high` is the level after each edge."""
    return kinds.events(time, np.where(high, "rise", "fall"), high, attrs=attrs)


def markers(
    time: _Times, codes: _Codes, attrs: dict[str, Any], texts: Sequence[str] | None = None
) -> Contents:
    labels = _CODE_LABELS[codes[:, 0]] if texts is None else texts
    return _with_codes(kinds.events(time, labels, codes[:, 0], attrs=attrs), "event", codes)


def real_marks(
    time: _Times, codes: _Codes, reals: NDArray[Any], units: str, attrs: dict[str, Any]
) -> Contents:
    """`value` is the first of each mark's numbers, and `reals` has them all."""
    count, title = reals.shape[1], attrs["title"]
    with np.errstate(invalid="ignore"):
        reals = reals.astype(np.float64)
    first = reals[:, 0] if count else np.nan
    contents = kinds.events(time, title.partition("|")[0], first, attrs=attrs)
    contents.variables["reals"] = (("event", "item"), reals)
    contents.coords["item"] = ("item", kinds.strings(unique_names(_each(title, count))))
    contents.coords["item_unit"] = ("item", kinds.strings(_each(units, count)))
    return _with_codes(contents, "event", codes)


def _each(text: str, count: int) -> list[str]:
    """The title or unit of each number. They are listed with `|`, perhaps after the channel's."""
    parts = [part.strip() for part in text.split("|")]
    own = parts[1:] if len(parts) > count else parts
    return [own[n] if n < len(own) and own[n] else parts[0] for n in range(count)]


def trace_names(name: str, traces: int) -> list[str]:
    return [name] if traces == 1 else [f"{name}.{trace}" for trace in range(1, traces + 1)]


def wave_marks(
    time: _Times,
    codes: _Codes,
    waveforms: Reader,
    scale: Scale,
    name: str,
    units: str,
    attrs: dict[str, Any],
) -> Contents:
    coords = kinds.channel_coords(trace_names(name, waveforms.shape[2]), units)
    waveform = Field(("spike", "sample", "channel"), waveforms, scale)
    return _with_codes(kinds.spikes(time, waveform, codes[:, 0], coords, attrs), "spike", codes)


def _with_codes(contents: Contents, dim: str, codes: _Codes) -> Contents:
    contents.variables["codes"] = ((dim, "code"), np.array(codes, np.uint8))
    return contents
