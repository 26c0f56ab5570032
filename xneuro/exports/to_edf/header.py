"""The header of an EDF+ or BDF+ file."""

import datetime
import decimal
from dataclasses import dataclass

from xneuro.core.errors import warn
from xneuro.exports.groups import Group
from xneuro.exports.to_edf.records import Records

_NUMBER_WIDTH = 8
_FIELD_BYTES = 256
_YEARS = range(1985, 2085)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_UNKNOWN_DATE = datetime.date(1985, 1, 1)
_ROUNDINGS = {
    "down": decimal.ROUND_FLOOR,
    "up": decimal.ROUND_CEILING,
    "nearest": decimal.ROUND_HALF_EVEN,
}
# Label, transducer, unit, the two ranges, prefiltering, samples in a record, and a reserved field.
_CHANNEL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


@dataclass(frozen=True)
class Flavour:
    """How EDF and BDF differ."""

    name: str
    version: bytes
    sample_bytes: int

    @property
    def largest(self) -> int:
        return (1 << (8 * self.sample_bytes - 1)) - 1

    @property
    def smallest(self) -> int:
        return -self.largest - 1


FLAVOURS = {".edf": Flavour("EDF", b"0       ", 2), ".bdf": Flavour("BDF", b"\xffBIOSEMI", 3)}


@dataclass(frozen=True)
class Range:
    """A channel's physical ends, as they are written, and the integers that stand for them."""

    physical_min: str
    physical_max: str
    digital_min: int
    digital_max: int

    @property
    def step(self) -> float:
        """The physical size of one digital step."""
        width = float(self.physical_max) - float(self.physical_min)
        return width / (self.digital_max - self.digital_min)


@dataclass(frozen=True)
class Channel:
    """One signal of the file."""

    label: str
    unit: str
    factor: float
    """What turns the recording's values into `unit`."""
    range: Range
    transducer: str = ""
    prefiltering: str = ""


@dataclass(frozen=True)
class Start:
    """When the first record begins. The header holds whole seconds, and annotations the rest."""

    moment: datetime.datetime
    has_date: bool


def file_start(zero: datetime.datetime | None, groups: list[Group], first_time: float) -> Start:
    """The local wall time of `first_time`. Without a date, only the time of day is written."""
    elapsed = datetime.timedelta(seconds=first_time)
    if zero is not None:
        moment = zero.replace(tzinfo=None) + elapsed
        if moment.year not in _YEARS:
            warn(f"EDF holds dates from 1985 to 2084, so the date {moment.date()} is left out.")
        return Start(moment, moment.year in _YEARS)
    clocks = (group.data.attrs.get("start_clock") for group in groups)
    time_of_day = datetime.time.fromisoformat(next(filter(None, clocks), "00:00"))
    return Start(datetime.datetime.combine(_UNKNOWN_DATE, time_of_day) + elapsed, False)


def format_number(value: float, rounding: str = "nearest") -> str:
    """`value` in 8 characters, rounded `up`, `down` or to the `nearest`.

    An exponent is used only where it keeps more digits, since some old readers do not expect one.
    """
    exact = decimal.Decimal(repr(float(value) + 0.0))
    for digits in range(_NUMBER_WIDTH, 0, -1):
        context = decimal.Context(digits, _ROUNDINGS[rounding])
        rounded = context.normalize(exact)
        for text in (f"{rounded:f}", f"{rounded:E}"):
            if len(text) <= _NUMBER_WIDTH:
                return text
    raise AssertionError("One digit and an exponent always fit.")


def header_bytes(
    flavour: Flavour,
    start: Start,
    records: Records,
    channels: list[list[Channel]],
    annotation_samples: int,
) -> bytes:
    """The whole header. Its fields for the patient and the staff say `X`, which means unknown."""
    rows = []
    for signal, own_channels in zip(records.signals, channels, strict=True):
        rows += [_channel_fields(channel, signal.per_record) for channel in own_channels]
    any_range = Range("-1", "1", flavour.smallest, flavour.largest)
    annotations = Channel(f"{flavour.name} Annotations", "", 1.0, any_range)
    rows.append(_channel_fields(annotations, annotation_samples))

    date = _UNKNOWN_DATE
    long_date = "X"
    if start.has_date:
        date = start.moment.date()
        long_date = f"{date:%d}-{_MONTHS[date.month - 1]}-{date:%Y}"
    fields = [
        ("X X X X", 80),
        (f"Startdate {long_date} X X X", 80),
        (f"{date:%d.%m.%y}", 8),
        (f"{start.moment:%H.%M.%S}", 8),
        (str(_FIELD_BYTES * (len(rows) + 1)), 8),
        (f"{flavour.name}+C", 44),
        (str(records.count), 8),
        (f"{records.seconds:f}", 8),
        (str(len(rows)), 4),
    ]
    for position, width in enumerate(_CHANNEL_WIDTHS):
        fields += [(row[position], width) for row in rows]
    for text, width in fields:
        if len(text) > width:
            raise ValueError(
                f"The data is too large for EDF: {text} does not fit its header field. Export a "
                "shorter part, or fewer channels."
            )
    return flavour.version + "".join(text.ljust(width) for text, width in fields).encode("ascii")


def _channel_fields(channel: Channel, per_record: int) -> tuple[str, ...]:
    """The ten header fields of one signal, in the order that EDF stores them."""
    limits = channel.range
    return (
        channel.label,
        channel.transducer[:80],
        channel.unit,
        limits.physical_min,
        limits.physical_max,
        str(limits.digital_min),
        str(limits.digital_max),
        channel.prefiltering[:80],
        str(per_record),
        "",
    )
