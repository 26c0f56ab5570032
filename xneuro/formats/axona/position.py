"""`.pos`: video tracking. The packets of a `.bin` can carry the same records."""

import difflib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, MemoryReader, Reader
from xneuro.core.model.recording import Contents, Field, Values, Variable
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.axona import raw
from xneuro.formats.axona.header import Header
from xneuro.formats.axona.records import DataFile
from xneuro.formats.axona.trial import Trial

# The frame counter skips, repeats and freezes, so time comes from a record's place instead.
RECORD = np.dtype([("frame", ">u4"), ("words", ">u2", (8,))])

_TWO_SPOTS = ("big", "small")
_FOUR_SPOTS = ("red", "green", "blue", "white")
_LEDS = {"t,x1,y1,x2,y2,numpix1,numpix2": _TWO_SPOTS, "t,x1,y1,x2,y2,x3,y3,x4,y4": _FOUR_SPOTS}
_UNTRACKED = Scale.of(missing=1023)

_USED_KEYS = (
    *("pixels_per_metre", "sample_rate", "duration", "num_pos_samples", "pos_format"),
    *("bytes_per_timestamp", "bytes_per_coord"),
    *(f"{key}_{led}" for key in ("bearing_colour", "lightBearing") for led in range(1, 5)),
)
_OTHER_SPELLINGS = {"pixels_per_meter": "pixels_per_metre"}  # As in mTint's manual.


class _WordReader(Reader):
    """Some of each record's eight words, in the shape that they have in the dataset."""

    def __init__(self, words: Reader, first: int, shape: tuple[int, ...]) -> None:
        self.words = words
        self.first = first
        super().__init__(words.files, (words.shape[0], *shape), words.dtype, words.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        row_shape = self.shape[1:]
        wanted = slice(self.first, self.first + math.prod(row_shape))
        words = self.words.read(start, stop, wanted)
        return words.reshape(-1, *row_shape)[..., columns]


def checked_overrides(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """`header_overrides` in the header's own spelling. A key that has no effect gives a warning."""
    checked = {_OTHER_SPELLINGS.get(key, key): value for key, value in (overrides or {}).items()}
    for key in checked:
        if key in _USED_KEYS:
            continue
        similar = difflib.get_close_matches(str(key), _USED_KEYS, n=1)
        advice = f"The keys that it uses are: {', '.join(_USED_KEYS)}."
        if similar:
            advice = f"Did you mean {similar[0]!r}?"
        warn(
            f"header_overrides has the key {key!r}, which xneuro does not use, so it changes no "
            f"result. {advice}"
        )
    return checked


def describe(trial: Trial, overrides: Mapping[str, Any]) -> Contents:
    """The tracking of the `.pos`, at the camera's regular rate."""
    data = DataFile(trial.files["pos"], overrides)
    layout = data.header.get("pos_format", "").replace(" ", "").lower()
    if layout not in _LEDS:
        raise FormatError(
            f"{data.file}: pos_format is {layout!r}, which is not a known layout. "
            f"Use header_overrides to set it to one of {list(_LEDS)}"
        )
    data.one_of("bytes_per_timestamp", (4,), 4)
    data.one_of("bytes_per_coord", (2,), 2)
    count = data.count(RECORD.itemsize, "num_pos_samples")
    words = data.reader(count, RECORD, "words")
    contents = _describe_leds(trial, words, _LEDS[layout], data.header, overrides)
    contents.clock = Clock.regular(data.positive("sample_rate"), count, first=1)
    contents.attrs["sampling_rate"] = contents.clock.rate
    return contents


def describe_bin(trial: Trial, overrides: Mapping[str, Any]) -> Contents:
    """Every tracking record of the `.bin`, at the time of its packet."""
    times, words = raw.tracking(trial)
    header = trial.settings or Header()
    scale = {"pixels_per_metre": header.get("tracker_pixels_per_metre", "")}
    leds: tuple[str, ...] = _TWO_SPOTS
    if trial.setting("tracked_spots") > 2:
        leds = _FOUR_SPOTS
    header = header.with_overrides({**scale, **overrides})
    contents = _describe_leds(trial, MemoryReader(words), leds, header, overrides)
    contents.coords["time"] = Values("time", times, kinds.SECONDS)
    return contents


def _describe_leds(
    trial: Trial,
    words: Reader,
    leds: tuple[str, ...],
    header: Header,
    overrides: Mapping[str, Any],
) -> Contents:
    """The variables, coordinates and attributes of the tracking, without its time."""
    xy = _WordReader(words, first=0, shape=(len(leds), 2))
    variables: dict[str, Variable] = {}
    variables["led_xy"] = Field(("time", "led", "space"), xy, _UNTRACKED, {"units": "pixels"})
    if leds == _TWO_SPOTS:
        sizes = _WordReader(words, first=4, shape=(2,))
        variables["led_pixels"] = Field(("time", "led"), sizes, _UNTRACKED)

    bearings = [_find_bearing(trial, header, overrides, led + 1) for led in range(len(leds))]
    coords: dict[str, Variable] = {
        "led": Values("led", list(leds)),
        "space": Values("space", ["x", "y"]),
        "bearing": Values("led", bearings, {"units": "degrees"}),
    }
    attrs = trial.attrs(header)
    scale = header.number("pixels_per_metre", default=0.0)
    if 0 < scale < math.inf:
        attrs["pixels_per_metre"] = scale
    elif "pixels_per_metre" in overrides:
        raise ValueError(
            f"pixels_per_metre must be positive, not {overrides['pixels_per_metre']!r}"
        )
    return Contents(variables, coords, attrs)


def _find_bearing(trial: Trial, header: Header, overrides: Mapping[str, Any], led: int) -> float:
    """An LED's angle on the head: from `overrides`, or else the `.set`, or else the `.pos`."""
    set_key = f"lightBearing_{led}"
    pos_key = f"bearing_colour_{led}"
    bearing = trial.setting(set_key)
    if pos_key in overrides or math.isnan(bearing):
        bearing = header.number(pos_key, default=math.nan)
    return Header(overrides).number(set_key, default=bearing)
