"""From stored integers to physical values: the digital range maps onto the physical one."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from xneuro.core.errors import warn
from xneuro.core.model.roles import CODE_UNIT
from xneuro.core.model.scaling import Scale, voltage_exponent
from xneuro.formats.edf.fields import parse_fraction
from xneuro.formats.edf.header import EdfHeader, Signal

_UNSCALED = (1.0, 0.0)
_SMALLEST_AMPLIFIER_RANGE = 2**16
_ALL_24_BITS = 2**24 - 2
"""The span of a digital range that takes all 24 bits. A symmetric one leaves out one number."""


class _Ranges(NamedTuple):
    """A signal's ranges, under the names of their header fields."""

    physical_min: Fraction
    physical_max: Fraction
    digital_min: Fraction
    digital_max: Fraction

    @property
    def physical_span(self) -> Fraction:
        return self.physical_max - self.physical_min

    @property
    def digital_span(self) -> Fraction:
        return self.digital_max - self.digital_min

    @property
    def gain_and_offset(self) -> tuple[float, float]:
        gain = self.physical_span / self.digital_span
        return float(gain), float(self.physical_min - self.digital_min * gain)


def find_scale(header: EdfHeader, signals: Sequence[Signal]) -> tuple[Scale, list[str]]:
    """The signals' scale, and the unit that it gives each of them."""
    gains, offsets, units, unscaled = [], [], [], []
    for signal in signals:
        unit = signal.fields["physical_dimension"]
        ranges = _parse_ranges(signal)
        if header.family == "BDF" and signal.label.lower() == "status":
            gain, offset = _scale_status(header, ranges, unit)
            if voltage_exponent(unit) is not None:
                unit = ""
        elif ranges is None:
            gain, offset = _UNSCALED
            unit = ""
            unscaled.append(repr(signal.label))
        else:
            gain, offset = ranges.gain_and_offset
        gains.append(gain)
        offsets.append(offset)
        units.append(unit)
    if unscaled:
        warn(
            f"{header.file}: the physical or digital range of {', '.join(unscaled)} is empty or "
            "cannot be read, so the values are the stored integers, with no unit."
        )
    return Scale.of(gains, offsets), units


def _parse_ranges(signal: Signal) -> _Ranges | None:
    """The signal's ranges, or None if one is empty or cannot be read."""
    parsed = [parse_fraction(signal.fields[name]) for name in _Ranges._fields]
    limits = [limit for limit in parsed if limit is not None]
    if len(limits) < len(parsed):
        return None
    ranges = _Ranges(*limits)
    if not ranges.physical_span or abs(ranges.digital_span) < 1e-100:
        return None
    return ranges


def _scale_status(header: EdfHeader, ranges: _Ranges | None, unit: str) -> tuple[float, float]:
    """The gain and offset of a BDF's `Status`. BioSemi's bit field is not scaled.

    A bit field takes all 24 bits. Its physical range is often false, copied from the EEG channels,
    and is then symmetric. Exporters that really scale their codes write another range.
    """
    if ranges is None:
        return _UNSCALED
    gain, offset = ranges.gain_and_offset
    if (gain, offset) == _UNSCALED or abs(ranges.digital_span) < _ALL_24_BITS:
        return gain, offset
    low, high = float(ranges.physical_min), float(ranges.physical_max)
    is_boolean = unit.lower() == CODE_UNIT
    is_symmetric = abs(low + high) <= abs(high - low) / 100
    if not is_symmetric and not (is_boolean and high <= 1):
        return gain, offset
    if not is_boolean and abs(high) < _SMALLEST_AMPLIFIER_RANGE:
        warn(
            f"{header.file}: Status is read as BioSemi's bit field, so its physical range of "
            f"{low:g} to {high:g} is ignored. If that range is true, multiply the values by "
            f"{gain:.9g} and add {offset:.9g}."
        )
    return _UNSCALED
