"""The header's fields as text. Each has a fixed width, and is padded with blanks."""

import re
from fractions import Fraction

from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.reading import File
from xneuro.core.model.micro_sign import repair_micro_sign

BLOCK_BYTES = 256
"""The size of the general fields, and of each signal's fields."""

EDF_VERSION = "0"
BDF_VERSION = "\xffBIOSEMI"

_GENERAL_WIDTHS = {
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
_SIGNAL_WIDTHS = {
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
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DATE_AND_TIME = re.compile(r"(\d\d\.\d\d\.\d\d){2}")

Fields = dict[str, str]


def read_general_fields(file: File, encoding: str | None = None) -> Fields:
    """The fields at the start of the file. Those past the end of a short file are empty."""
    free_text = TextDecoder(encoding, "latin-1")
    decoders = dict.fromkeys(_GENERAL_WIDTHS, free_text)
    decoders["version"] = TextDecoder("latin-1", "latin-1")
    (fields,) = _split_fields(file.head(BLOCK_BYTES), _GENERAL_WIDTHS, 1, decoders)
    return fields


def read_signal_fields(file: File, count: int, encoding: str | None) -> list[Fields]:
    """The fields of each of `count` signals."""
    free_text = TextDecoder(encoding, "latin-1")
    decoders = dict.fromkeys(_SIGNAL_WIDTHS, free_text)
    decoders["label"] = TextDecoder(encoding, "latin-1")
    data = file.read(BLOCK_BYTES, BLOCK_BYTES * (count + 1))
    signals = _split_fields(data, _SIGNAL_WIDTHS, count, decoders)
    decoders["label"].warn_of_guesses(file, accept_western=encoding is None)
    for fields in signals:
        fields["physical_dimension"] = repair_micro_sign(fields["physical_dimension"], encoding)
    return signals


def has_signature(file: File) -> bool:
    """Whether `file` begins as EDF or BDF.

    The version alone does not decide. A text file can begin with `0` and blanks too, and some
    writers put other text there.
    """
    fields = read_general_fields(file)
    if fields["version"] == BDF_VERSION:
        return True
    has_date = _DATE_AND_TIME.fullmatch(fields["date"] + fields["time"]) is not None
    if fields["version"] == EDF_VERSION:
        return has_date or states_true_size(fields)
    return has_date and states_true_size(fields)


def states_true_size(fields: Fields) -> bool:
    """Whether the header's stated size is the one that its number of signals gives."""
    count = parse_fraction(fields["signal_count"])
    return count is not None and parse_fraction(fields["header_bytes"]) == BLOCK_BYTES * (count + 1)


def parse_fraction(text: str) -> Fraction | None:
    """The exact value of a numeric field. Some writers use their locale's decimal comma."""
    text = text.replace(",", ".")
    if _NUMBER.fullmatch(text) and abs(float(text)) < 1e100:
        return Fraction(text)
    return None


def _split_fields(
    data: bytes, widths: dict[str, int], count: int, decoders: dict[str, TextDecoder]
) -> list[Fields]:
    """The fields of `count` items. The file has one field of all items, then the next field."""
    items: list[Fields] = [{} for _ in range(count)]
    place = 0
    for name, width in widths.items():
        for item in items:
            padded = data[place : place + width].lstrip(b"\0 ")
            # C programs end the text with a NUL, and may leave anything after it.
            text = padded.partition(b"\0")[0].strip()
            if text.isascii():
                item[name] = text.decode()
            else:
                item[name] = decoders[name].decode(text)
            place += width
    return items
