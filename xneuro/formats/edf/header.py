"""The fixed-width header, and where it says that the records lie."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.reading import File
from xneuro.core.model.micro_sign import repair_micro_sign

_BLOCK = 256
_GENERAL_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_bytes": 8,
    "reserved": 44,
    "record_count": 8,
    "record_duration": 8,
    "signal_count": 4,
}
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "physical_dimension": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples_per_record": 8,
    "reserved": 32,
}
_BDF_VERSION = "\xffBIOSEMI"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_THREE_NUMBERS = re.compile(r"(\d\d?)\D+(\d\d?)\D+(\d\d?)", re.ASCII)
_HARMLESS_TAIL = 256


@dataclass(frozen=True)
class Signal:
    """One signal's header fields, and its place in a record."""

    fields: dict[str, str]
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


class Header:
    """What a file says of itself, checked against its size."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file = file
        self.encoding = encoding
        self.fields = _general_fields(file, encoding)
        if file.size < _BLOCK:
            cause = "ends inside its header" if file.size else "is empty"
            raise FormatError(f"{file}: the file {cause}")
        if self.fields["version"] not in ("0", _BDF_VERSION) and not _has_true_size(self.fields):
            raise FormatError(f"{file}: this is no EDF or BDF file; it has neither's first 8 bytes")
        signal_fields = self._read_signal_fields()
        counts = [self._count_samples(fields) for fields in signal_fields]
        self.sample_bytes = self._find_sample_bytes(counts)
        self.signals: list[Signal] = []
        offset = 0
        for fields, count in zip(signal_fields, counts, strict=True):
            self.signals.append(Signal(fields, offset, count))
            offset += self.sample_bytes * count
        self.record_bytes = self.sample_bytes * sum(signal.samples for signal in self.signals)
        if not self.record_bytes:
            raise FormatError(f"{file}: the header gives no signal any samples")
        self.data_start = self._data_start()
        self.records = self._records()
        self.annotation_signals = [s for s in self.signals if s.holds_annotations and s.samples]

    @property
    def family(self) -> str:
        return "bdf" if self.sample_bytes == 3 else "edf"

    @property
    def discontinuous(self) -> bool:
        return self.fields["reserved"][:5].upper() in ("EDF+D", "BDF+D")

    @property
    def duration(self) -> Fraction | None:
        """A record's seconds, if that is a positive number."""
        seconds = number(self.fields["record_duration"])
        return seconds if seconds is not None and 1e-9 < seconds < 1e9 else None

    def start(self, first_onset: float) -> datetime.datetime | None:
        """The wall time of the first sample."""
        date, time = self._date(), _THREE_NUMBERS.fullmatch(self.fields["time"])
        if date and time:
            hour, minute, second = map(int, time.groups())
            with suppress(ValueError, OverflowError):
                stated = datetime.datetime.combine(date, datetime.time(hour, minute, second))
                return stated + datetime.timedelta(seconds=first_onset)
        warn(
            f"{self.file}: the start, {self.fields['date']!r} at {self.fields['time']!r}, is no "
            "possible time, so there is no start_time"
        )
        return None

    def attrs(self, identifying: bool) -> dict[str, Any]:
        """The general fields. Plain EDF has free text where EDF+ has names, so both go whole."""
        hidden = () if identifying else ("patient", "recording")
        shown = {name: text for name, text in self.fields.items() if name not in hidden}
        return shown | {"version": self.fields["version"].lstrip("\xff")}

    def _read_signal_fields(self) -> list[dict[str, str]]:
        count = self._count(self.fields["signal_count"], "the number of signals")
        size = _BLOCK * (count + 1)
        if self.file.size < size:
            raise FormatError(
                f"{self.file}: the file ends inside its header, after {self.file.size:,} of "
                f"{size:,} bytes; it is cut short"
            )
        data = self.file.read(_BLOCK, size)
        labels = TextDecoder(self.encoding, "latin-1")
        signals = _split(data, _SIGNAL_FIELDS, count, self.encoding, labels)
        labels.warn_of_guesses(self.file, accept_western=self.encoding is None)
        for fields in signals:
            unit = fields["physical_dimension"]
            fields["physical_dimension"] = repair_micro_sign(unit, self.encoding)
        return signals

    def _count_samples(self, fields: dict[str, str]) -> int:
        what = f"the number of samples in a record of {fields['label']!r}"
        return self._count(fields["samples_per_record"], what)

    def _find_sample_bytes(self, counts: list[int]) -> int:
        """2 for EDF and 3 for BDF. If the version does not say which, the file's size does."""
        version = self.fields["version"]
        if version == _BDF_VERSION:
            return 3
        samples = (number(self.fields["record_count"]) or 0) * sum(counts)
        body_bytes = self.file.size - _BLOCK * (len(counts) + 1)
        fits_edf = samples > 0 and body_bytes == 2 * samples
        fits_bdf = samples > 0 and body_bytes == 3 * samples
        says_bdf = self.fields["reserved"].upper().startswith(("24BIT", "BDF+"))
        if version == "0" and not (says_bdf and fits_bdf):
            return 2

        says_bdf |= "BIOSEMI" in version.upper()
        is_bdf = fits_bdf or (says_bdf and not fits_edf)
        family, sample_bytes = ("BDF", 3) if is_bdf else ("EDF", 2)
        warn(
            f"{self.file}: the version field is {version!r}, which is not that of {family}. The "
            f"rest of the header fits {family}, so the file is read as {family}."
        )
        return sample_bytes

    def _count(self, text: str, what: str) -> int:
        count = number(text)
        if count is None or count.denominator != 1 or not 0 <= count < 10**8:
            raise FormatError(f"{self.file}: {what} is {text!r}; the header is damaged")
        return int(count)

    def _data_start(self) -> int:
        """Where the records begin. A longer header is believed if the file's size bears it out."""
        size, stated = _BLOCK * (len(self.signals) + 1), number(self.fields["header_bytes"])
        if stated == size:
            return size
        body = (number(self.fields["record_count"]) or 0) * self.record_bytes
        if stated is not None and stated > size and body > 0 and stated + body == self.file.size:
            return int(stated)
        warn(
            f"{self.file}: the header gives its size as {self.fields['header_bytes']!r}, but "
            f"{len(self.signals)} signals make it {size}, which is used"
        )
        return size

    def _records(self) -> int:
        present, spare = divmod(self.file.size - self.data_start, self.record_bytes)
        stated = self.fields["record_count"]
        if number(stated) != present or spare > _HARMLESS_TAIL:
            rest = f"; the last {spare:,} bytes make no whole record" if spare else ""
            warn(
                f"{self.file}: the header gives the number of records as {stated!r} and the file "
                f"holds {present}, which are read{rest}"
            )
        return present

    def _date(self) -> datetime.date | None:
        """EDF+'s date, which has all of the year, or else the one that every file has."""
        short = full = None
        if match := _THREE_NUMBERS.fullmatch(self.fields["date"]):
            day, month, year = map(int, match.groups())
            with suppress(ValueError):
                short = datetime.date(year + (1900 if year >= 85 else 2000), month, day)
        if match := re.match(r"STARTDATE +(\d\d?)-(\w+)-(\d{4})", self.fields["recording"].upper()):
            with suppress(ValueError):
                full = datetime.date(int(match[3]), _MONTHS.index(match[2]) + 1, int(match[1]))
        if short and full and (short.month, short.day) != (full.month, full.day):
            warn(f"{self.file}: the header has two dates, {short} and {full}; {full} is used")
        return full or short


def _has_true_size(fields: dict[str, str]) -> bool:
    """Whether the header's stated size is the one that its number of signals gives."""
    count = number(fields["signal_count"])
    return count is not None and number(fields["header_bytes"]) == _BLOCK * (count + 1)


def has_signature(file: File) -> bool:
    """Whether `file` begins as EDF or BDF. A text file can begin with `0` and blanks too."""
    fields = _general_fields(file)
    sized = _has_true_size(fields)
    dated = re.fullmatch(r"(\d\d\.\d\d\.\d\d){2}", fields["date"] + fields["time"]) is not None
    if fields["version"] == "0":
        return sized or dated
    return fields["version"] == _BDF_VERSION or (sized and dated)


def number(text: str) -> Fraction | None:
    """The exact value of a numeric field. Some writers use their locale's decimal comma."""
    text = text.replace(",", ".")
    return Fraction(text) if _NUMBER.fullmatch(text) and abs(float(text)) < 1e100 else None


def _general_fields(file: File, encoding: str | None = None) -> dict[str, str]:
    (fields,) = _split(file.head(_BLOCK), _GENERAL_FIELDS, 1, encoding)
    return fields


def _split(
    data: bytes,
    widths: dict[str, int],
    count: int,
    encoding: str | None,
    labels: TextDecoder | None = None,
) -> list[dict[str, str]]:
    """The fields of `count` items. The file has one field of all items, then the next field."""
    items: list[dict[str, str]] = [{} for _ in range(count)]
    free_text = TextDecoder(encoding, "latin-1")
    decoders = {"version": TextDecoder("latin-1", "latin-1"), "label": labels or free_text}
    place = 0
    for name, width in widths.items():
        decoder = decoders.get(name, free_text)
        for item in items:
            # C programs end the text with a NUL, and may leave anything after it.
            text = data[place : place + width].lstrip(b"\0 ").partition(b"\0")[0].strip()
            item[name] = text.decode() if text.isascii() else decoder.decode(text)
            place += width
    return items
