"""What the header says about the signals and the records, checked against the file's size."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.formats.edf.fields import (
    BDF_VERSION,
    BLOCK_BYTES,
    EDF_VERSION,
    Fields,
    parse_fraction,
    read_general_fields,
    read_signal_fields,
    states_true_size,
)

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_THREE_NUMBERS = re.compile(r"(\d\d?)\D+(\d\d?)\D+(\d\d?)", re.ASCII)
_FULL_DATE = re.compile(r"STARTDATE +(\d\d?)-(\w+)-(\d{4})")
_FIRST_YEAR = 1985
"""A year of two digits lies in the hundred years from this one."""
_HARMLESS_TAIL_BYTES = 256
_SAMPLE_BYTES = {"EDF": 2, "BDF": 3}


@dataclass(frozen=True)
class Signal:
    """One signal's header fields, and its place in a record."""

    fields: Fields
    number: int
    """Its position in the header, from 1."""
    offset: int
    """Bytes from the start of a record."""
    samples: int
    """Samples in a record."""

    @property
    def label(self) -> str:
        return self.fields["label"]

    @property
    def holds_annotations(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")


class EdfHeader:
    """The header of an EDF or BDF file. Making one reads it, and refuses one that is damaged."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file = file
        self.encoding = encoding
        self.fields = read_general_fields(file, encoding)
        self._require_edf()
        signal_fields = self._read_signal_fields()
        lengths = [self._count_samples(fields) for fields in signal_fields]
        self.family = self._find_family(lengths)
        self.sample_bytes = _SAMPLE_BYTES[self.family]

        self.signals: list[Signal] = []
        self.record_bytes = 0
        for number, (fields, length) in enumerate(zip(signal_fields, lengths, strict=True), 1):
            self.signals.append(Signal(fields, number, self.record_bytes, length))
            self.record_bytes += self.sample_bytes * length
        if not self.record_bytes:
            raise FormatError(f"{file}: the header gives no signal any samples, so it is damaged")
        self.ordinary_signals = [s for s in self.signals if not s.holds_annotations]
        self.annotation_signals = [s for s in self.signals if s.holds_annotations and s.samples]
        self.data_start = self._find_data_start()
        self.records = self._count_records()

    @property
    def discontinuous(self) -> bool:
        """Whether the file is marked as having gaps."""
        return self.fields["reserved"][:5].upper() in ("EDF+D", "BDF+D")

    @property
    def duration(self) -> Fraction | None:
        """A record's seconds, if that is a positive number."""
        seconds = parse_fraction(self.fields["record_duration"])
        if seconds is not None and 1e-9 < seconds < 1e9:
            return seconds
        return None

    def find_start(self, first_stamp: float) -> datetime.datetime | None:
        """The date and time of the first sample, which is `first_stamp` s after the stated one."""
        date = self._find_date()
        time = _THREE_NUMBERS.fullmatch(self.fields["time"])
        if date and time:
            hour, minute, second = map(int, time.groups())
            with suppress(ValueError, OverflowError):
                stated = datetime.datetime.combine(date, datetime.time(hour, minute, second))
                return stated + datetime.timedelta(seconds=first_stamp)
        warn(
            f"{self.file}: the start, {self.fields['date']!r} at {self.fields['time']!r}, is not "
            "a valid date and time, so there is no start_time."
        )
        return None

    def show_fields(self, identifying: bool) -> dict[str, Any]:
        """The general fields for the `header` attribute."""
        shown = self.fields | {"version": self.fields["version"].lstrip("\xff")}
        if not identifying:
            # The first EDF had free text in these fields, so no part of them is safe to show.
            del shown["patient"], shown["recording"]
        return shown

    def _require_edf(self) -> None:
        """Refuse a file that is too short, or has another format."""
        if not self.file.size:
            raise FormatError(f"{self.file}: the file is empty")
        if self.file.size < BLOCK_BYTES:
            raise FormatError(f"{self.file}: the file ends inside its header")
        has_version = self.fields["version"] in (EDF_VERSION, BDF_VERSION)
        if not has_version and not states_true_size(self.fields):
            raise FormatError(f"{self.file}: this file does not begin with an EDF or BDF header")

    def _read_signal_fields(self) -> list[Fields]:
        count = self._parse_count(self.fields["signal_count"], "the number of signals")
        size = BLOCK_BYTES * (count + 1)
        if self.file.size < size:
            raise FormatError(
                f"{self.file}: the file ends inside its header, after {self.file.size:,} of "
                f"{size:,} bytes. Copy or download it again"
            )
        return read_signal_fields(self.file, count, self.encoding)

    def _count_samples(self, fields: Fields) -> int:
        what = f"the number of samples in a record of {fields['label']!r}"
        return self._parse_count(fields["samples_per_record"], what)

    def _parse_count(self, text: str, what: str) -> int:
        count = parse_fraction(text)
        if count is None or count.denominator != 1 or not 0 <= count < 10**8:
            raise FormatError(f"{self.file}: {what} is {text!r}, so the header is damaged")
        return int(count)

    def _find_family(self, lengths: list[int]) -> str:
        """`EDF` or `BDF`. If the version does not say which, the file's size does."""
        version = self.fields["version"]
        if version == BDF_VERSION:
            return "BDF"
        samples = (parse_fraction(self.fields["record_count"]) or 0) * sum(lengths)
        body_bytes = self.file.size - BLOCK_BYTES * (len(lengths) + 1)
        fits_edf = samples > 0 and body_bytes == _SAMPLE_BYTES["EDF"] * samples
        fits_bdf = samples > 0 and body_bytes == _SAMPLE_BYTES["BDF"] * samples
        says_bdf = self.fields["reserved"].upper().startswith(("24BIT", "BDF+"))
        if version == EDF_VERSION and not (says_bdf and fits_bdf):
            return "EDF"

        says_bdf |= "BIOSEMI" in version.upper()
        family = "EDF"
        if fits_bdf or (says_bdf and not fits_edf):
            family = "BDF"
        warn(
            f"{self.file}: the version field is {version!r}, which is not that of {family}. The "
            f"rest of the header fits {family}, so the file is read as {family}."
        )
        return family

    def _find_data_start(self) -> int:
        """Where the records begin. A longer header is believed if the file's size confirms it."""
        size = BLOCK_BYTES * (len(self.signals) + 1)
        stated = parse_fraction(self.fields["header_bytes"])
        if stated == size:
            return size
        body = (parse_fraction(self.fields["record_count"]) or 0) * self.record_bytes
        if stated is not None and stated > size and body > 0 and stated + body == self.file.size:
            return int(stated)
        warn(
            f"{self.file}: the header gives its size as {self.fields['header_bytes']!r}, but "
            f"{len(self.signals)} signals make it {size} bytes. That size is used."
        )
        return size

    def _count_records(self) -> int:
        """The number of whole records in the file, whatever the header states."""
        present, spare = divmod(self.file.size - self.data_start, self.record_bytes)
        stated = self.fields["record_count"]
        if parse_fraction(stated) == present and spare <= _HARMLESS_TAIL_BYTES:
            return present
        message = (
            f"{self.file}: the header gives the number of records as {stated!r}, and the file "
            f"holds {present}, which are read."
        )
        if spare:
            message += f" The last {spare:,} bytes make no whole record and are left out."
        warn(message)
        return present

    def _find_date(self) -> datetime.date | None:
        """EDF+'s date, which has all of the year, or else the one that every file has."""
        short = _parse_short_date(self.fields["date"])
        full = _parse_full_date(self.fields["recording"])
        if short and full and (short.month, short.day) != (full.month, full.day):
            warn(f"{self.file}: the header has two dates, {short} and {full}. {full} is used.")
        return full or short


def _parse_short_date(text: str) -> datetime.date | None:
    """A date such as `04.03.21`."""
    if match := _THREE_NUMBERS.fullmatch(text):
        day, month, short_year = map(int, match.groups())
        year = _FIRST_YEAR + (short_year - _FIRST_YEAR) % 100
        with suppress(ValueError):
            return datetime.date(year, month, day)
    return None


def _parse_full_date(text: str) -> datetime.date | None:
    """The date in a field such as `Startdate 04-MAR-2021 X X X`."""
    if match := _FULL_DATE.match(text.upper()):
        day, month, year = match.groups()
        with suppress(ValueError):
            return datetime.date(int(year), _MONTHS.index(month) + 1, int(day))
    return None
