"""EDF, EDF+ and BDF files, written from stored numbers."""

import datetime
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Annotation = tuple[float, float | None, str]
"""Seconds from the first sample, a duration or None, and the text."""

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class _Family(NamedTuple):
    """What differs between EDF and BDF."""

    name: str
    version: str
    reserved: str
    sample_bytes: int
    dtype: str


def _choose_family(bdf: bool) -> _Family:
    if bdf:
        return _Family("BDF", "\xffBIOSEMI", "24BIT", 3, "<i4")
    return _Family("EDF", "0", "", 2, "<i2")


@dataclass(frozen=True)
class Signal:
    """One signal. Its rate follows from its length and the number of records."""

    label: str
    digital: NDArray[np.integer[Any]]
    unit: str = "uV"
    physical_range: tuple[float | str, float | str] = (-500, 500)
    digital_range: tuple[int, int] = (-32768, 32767)
    transducer: str = ""
    prefiltering: str = ""

    @classmethod
    def of(cls, label: str, values: ArrayLike, unit: str = "uV", limit: float = 500) -> "Signal":
        """Physical values, rounded to 16 bits between `-limit` and `limit`."""
        steps = np.rint(np.clip(np.asarray(values) / limit, -1, 1) * 32767).astype(np.int16)
        return cls(label, steps, unit, (-limit, limit), (-32767, 32767))


def write_edf(
    path: Path,
    signals: Sequence[Signal] = (),
    *,
    records: int = 1,
    record_duration: float = 1,
    annotations: Iterable[Annotation] | None = None,
    onsets: Sequence[float] | None = None,
    start: datetime.datetime = datetime.datetime(2021, 3, 4, 22, 30),
    bdf: bool = False,
    **fields: object,
) -> Path:
    """Write a file of `records` records, among which each signal is divided equally.

    It is EDF+C if there are `annotations` or `start` has a fraction of a second, and EDF+D if
    `onsets` gives each record's seconds from the first. A hypnogram has only annotations, and a
    `record_duration` of 0. `fields` replace header fields, such as `patient` or `record_count`.
    """
    family = _choose_family(bdf)
    reserved = family.reserved
    signals = list(signals)
    if annotations is not None or onsets is not None or start.microsecond:
        reserved = f"{family.name}+D"
        if onsets is None:
            reserved = f"{family.name}+C"
            onsets = [record * record_duration for record in range(records)]
        texts = _encode_annotations(onsets, annotations or (), start.microsecond / 1e6)
        signals.append(annotation_signal(texts, bdf=bdf))
    month = _MONTHS[start.month - 1]
    general = {
        "version": (family.version, 8),
        "patient": ("X X X X", 80),
        "recording": (f"Startdate {start:%d}-{month}-{start.year} X X X", 80),
        "date": (f"{start:%d.%m.%y}", 8),
        "time": (f"{start:%H.%M.%S}", 8),
        "header_bytes": (256 * (len(signals) + 1), 8),
        "reserved": (reserved, 44),
        "record_count": (records, 8),
        "duration": (record_duration, 8),
        "signal_count": (len(signals), 4),
    }
    if unknown := [name for name in fields if name not in general]:
        raise TypeError(f"the header has no field {unknown[0]!r}")
    header = [
        _encode_field(fields.get(name, value), size) for name, (value, size) in general.items()
    ]
    # The header has one field of all signals, then the next field.
    for same_field in zip(
        *(_encode_signal_fields(signal, records) for signal in signals), strict=True
    ):
        header += same_field

    by_record = [signal.digital.reshape(records, -1).astype(family.dtype) for signal in signals]
    sample_bytes = np.hstack(by_record)[..., None].view(np.uint8)[..., : family.sample_bytes]
    with path.open("wb") as file:
        file.write(b"".join(header))
        np.ascontiguousarray(sample_bytes).tofile(file)
    return path


def annotation_signal(texts: Sequence[bytes], *, bdf: bool = False) -> Signal:
    """An annotation signal that holds exactly these bytes in each record."""
    family = _choose_family(bdf)
    width = family.sample_bytes
    samples_per_record = math.ceil(max(map(len, texts)) / width) + 1
    padded = np.array(texts, f"S{samples_per_record * width}")
    sample_bytes = padded.view(np.uint8).reshape(-1, width)
    digital = sample_bytes.astype(np.int32) @ 256 ** np.arange(width)
    limit = 2 ** (8 * width - 1)
    return Signal(f"{family.name} Annotations", digital, "", (-1, 1), (-limit, limit - 1))


def _encode_annotations(
    onsets: Sequence[float], annotations: Iterable[Annotation], shift: float
) -> list[bytes]:
    """The annotation bytes of each record: its stamp, then the annotations that begin in it."""

    def seconds(value: float, signed: bool = True) -> str:
        return np.format_float_positional(value, 7, trim="-", sign=signed)

    lists = [[f"{seconds(onset + shift)}\x14\x14\x00"] for onset in onsets]
    starts = np.asarray(onsets)
    for onset, duration, text in annotations:
        timing = seconds(onset + shift)
        if duration is not None:
            timing += f"\x15{seconds(duration, signed=False)}"
        record = max(int(np.searchsorted(starts, onset, "right")) - 1, 0)
        lists[record].append(f"{timing}\x14{text}\x14\x00")
    return ["".join(parts).encode() for parts in lists]


def _encode_signal_fields(signal: Signal, records: int) -> list[bytes]:
    return [
        _encode_field(signal.label, 16),
        _encode_field(signal.transducer, 80),
        _encode_field(signal.unit, 8),
        *(_encode_field(limit, 8) for limit in (*signal.physical_range, *signal.digital_range)),
        _encode_field(signal.prefiltering, 80),
        _encode_field(signal.digital.size // records, 8),
        _encode_field("", 32),
    ]


def _encode_field(value: object, size: int) -> bytes:
    """A value as text, padded with blanks to `size` bytes."""
    if isinstance(value, float):
        value = f"{value:.8g}"
    text = str(value).encode("latin-1")
    if len(text) > size:
        raise ValueError(f"{value!r} does not fit a header field of {size} characters")
    return text.ljust(size)
