"""Each channel's label, unit and range in an EDF header.

A reader maps the digital range onto the physical one, whose ends have 8 characters each. Samples
are rounded by the ends as they are written, so a reader is never off by more than half a step.
Where a channel came from integers that fit, its range is chosen to give those integers back.
"""

import math
import unicodedata
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.text import unique_names
from xneuro.core.model import roles
from xneuro.core.model.scaling import voltage_exponent
from xneuro.exports import samples
from xneuro.exports.to_edf.header import Channel, Flavour, Range, format_number
from xneuro.exports.to_edf.records import PlacedGroup
from xneuro.exports.to_edf.survey import Survey
from xneuro.ops._shared.inputs import as_text

_LABEL_WIDTH = 16
_UNIT_WIDTH = 8
_SHORT_UNITS = {"device units": "device"}
_SPELLINGS = {"\N{GREEK SMALL LETTER MU}": "u", "\N{DEGREE SIGN}": "deg"}
_LARGEST_WITHOUT_EXPONENT = 1e7
_MOST_ENDS_TRIED = 2**16
_FEWEST_STEPS = 100
"""Calculated values have lost precision if fewer steps span their interquartile range."""


def describe_channels(
    signals: list[PlacedGroup], surveys: list[Survey], flavour: Flavour
) -> list[list[Channel]]:
    """The channels of each group. A warning names those that lose precision."""
    labels = iter(_choose_labels(signals))
    described = []
    coarse = []
    for signal, survey in zip(signals, surveys, strict=True):
        array = signal.recorded
        channels = []
        spreads = survey.spread
        meanings = zip(samples.channel_units(array), roles.channel_roles(array), strict=True)
        for column, (own_unit, role) in enumerate(meanings):
            lowest, highest = _value_range(survey, column)
            unit, factor = _choose_unit(own_unit, max(abs(lowest), abs(highest)))
            limits = None
            if survey.has_steps[column]:
                origin, step = survey.origin[column] * factor, survey.step[column] * factor
                limits = _range_of_steps(lowest * factor, highest * factor, origin, step, flavour)
            label = next(labels)
            if limits is None:
                limits = _full_range(lowest * factor, highest * factor, flavour)
                was_exact = lowest < highest and (survey.has_steps[column] or role == roles.CODE)
                if was_exact or 0 < spreads[column] * factor < _FEWEST_STEPS * limits.step:
                    coarse.append(f"{label} (steps of {limits.step:.3g} {unit}".rstrip() + ")")
            notes = [_fact(signal, name, column) for name in ("transducer", "prefiltering")]
            channels.append(Channel(label, unit, factor, limits, *notes))
        described.append(channels)
    if coarse:
        _warn_of_lost_precision(coarse, flavour)
    return described


def _warn_of_lost_precision(coarse: list[str], flavour: Flavour) -> None:
    names = ", ".join(coarse[:8])
    if len(coarse) > 8:
        names += f" and {len(coarse) - 8} more"
    advice = "Use to_nwb to keep the exact values."
    if flavour.name == "EDF":
        advice = "Write a .bdf file, which has 24 bits, or use to_nwb."
    warn(f"In {8 * flavour.sample_bytes} bits, these channels lose precision: {names}. {advice}")


def _value_range(survey: Survey, column: int) -> tuple[float, float]:
    """The lowest and the highest value of a channel, or zeros if it is all NaN."""
    if survey.lowest[column] > survey.highest[column]:
        return 0.0, 0.0
    return float(survey.lowest[column]), float(survey.highest[column])


def _choose_unit(unit: str, largest: float) -> tuple[str, float]:
    """The unit to write, and the factor that leads to it.

    In volts, 8 characters would leave too few digits. Millivolts stay, as recordings state them.
    """
    exponent = voltage_exponent(unit)
    if exponent is None:
        short = _ascii(_SHORT_UNITS.get(unit, unit))
        if len(short) > _UNIT_WIDTH:
            warn(f"An EDF unit has 8 characters, so {unit!r} is written as {short[:8]!r}.")
        return short[:_UNIT_WIDTH], 1.0
    if exponent != -3 and largest * 10.0 ** (exponent + 6) < _LARGEST_WITHOUT_EXPONENT:
        return "uV", 10.0 ** (exponent + 6)
    return "mV", 10.0 ** (exponent + 3)


def _full_range(lowest: float, highest: float, flavour: Flavour) -> Range:
    """The range that spends every bit on the values. It includes zero if that costs little."""
    width = (highest - lowest) or abs(highest) or 1.0
    if 0 < lowest <= width:
        lowest = 0.0
    if -width <= highest < 0:
        highest = 0.0
    if lowest == highest:
        highest += width
    physical = format_number(lowest, "down"), format_number(highest, "up")
    return Range(*physical, flavour.smallest, flavour.largest)


def _range_of_steps(
    lowest: float, highest: float, origin: float, step: float, flavour: Flavour
) -> Range | None:
    """A range with these very steps, or None if the values span too many of them."""
    first = round((lowest - origin) / step)
    last = round((highest - origin) / step)
    if last - first > flavour.largest - flavour.smallest:
        return None
    if first < flavour.smallest or last > flavour.largest:
        middle = (first + last + 1) // 2
        origin += middle * step
        first -= middle
        last -= middle

    # Any ends outside the values would do. The best are those that 8 characters state exactly.
    first = min(first, flavour.largest - 1)
    last = max(last, first + 1)
    low = _best_end(np.arange(flavour.smallest, first + 1, dtype=np.int32), origin, step)
    high = _best_end(np.arange(flavour.largest, last - 1, -1, dtype=np.int32), origin, step)
    physical = format_number(origin + low * step), format_number(origin + high * step)
    errors = np.array(physical, float) - (origin + np.array([low, high]) * step)
    if np.abs(errors).max() > step / 4:
        return None
    return Range(*physical, low, high)


def _best_end(candidates: NDArray[np.int32], origin: float, step: float) -> int:
    """The digital end whose physical value loses least in 8 characters. Earlier ones win ties."""
    if len(candidates) > _MOST_ENDS_TRIED:
        candidates = np.r_[candidates[:1], candidates[-_MOST_ENDS_TRIED:]]
    values = origin + candidates * step
    whole_digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    decimals = 7 - whole_digits - (values < 0)
    decimals = np.where(decimals < 0, decimals + 1, decimals)  # A whole number needs no point.
    errors = np.abs(np.rint(values * 10**decimals) / 10**decimals - values)
    errors[decimals < 0] = np.inf
    return int(candidates[np.argmin(np.round(errors / step, 6))])


def _choose_labels(signals: list[PlacedGroup]) -> list[str]:
    """A label for every channel that is unique, in ASCII and short enough."""
    pairs = []
    for signal in signals:
        pairs += [
            (signal.group.name, name) for name in as_text(signal.recorded["channel"]).tolist()
        ]
    counts = Counter(name for _, name in pairs)
    wanted = []
    for group, name in pairs:
        if len(signals) > 1 and (counts[name] > 1 or name.isdigit()):
            room = max(_LABEL_WIDTH - len(name) - 1, 1)
            name = f"{group[:room]} {name}"
        wanted.append(name)

    # A reader would take a channel of these names for annotations.
    labels = [_ascii(name).replace("DF Annotations", "DF_Annotations") for name in wanted]
    labels = [label[:_LABEL_WIDTH].strip() for label in labels]
    counts = Counter(labels)
    room = _LABEL_WIDTH - 2 - math.floor(math.log10(len(labels) or 1))
    labels = unique_names(label[:room] if counts[label] > 1 else label for label in labels)

    changes = [f"{old!r} is {new!r}" for old, new in zip(wanted, labels, strict=True) if old != new]
    if changes:
        warn(f"An EDF label has 16 ASCII characters, so in the file {', '.join(changes)}.")
    return labels


def _fact(signal: PlacedGroup, name: str, column: int) -> str:
    """What a recording from EDF says about a channel in one of its text fields."""
    array = signal.recorded
    if name not in array.coords or array[name].dims not in ((), ("channel",)):
        return ""
    return _ascii(np.broadcast_to(as_text(array[name]), array.sizes["channel"])[column])


def _ascii(text: str) -> str:
    """`text` in printable ASCII. Letters lose their accents, and other characters become `_`."""
    letters = []
    for letter in unicodedata.normalize("NFKD", text):
        if " " <= letter <= "~":
            letters.append(letter)
        elif not unicodedata.combining(letter):
            letters.append(_SPELLINGS.get(letter, "_"))
    return "".join(letters)
