"""EDF, EDF+ and BDF files, written from stored numbers."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Annotation = tuple[float, float | None, str]
"""Seconds from the first sample, a duration or None, and the text."""

_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"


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
    width, family = (3, "BDF") if bdf else (2, "EDF")
    reserved = "24BIT" if bdf else ""
    signals = list(signals)
    if annotations is not None or onsets is not None or start.microsecond:
        reserved = f"{family}+{'C' if onsets is None else 'D'}"
        onsets = [n * record_duration for n in range(records)] if onsets is None else onsets
        texts = _annotation_lists(onsets, annotations or (), start.microsecond / 1e6)
        signals.append(annotation_signal(texts, bdf=bdf))
    month = _MONTHS[3 * start.month - 3 : 3 * start.month]
    general = {
        "version": ("\xffBIOSEMI" if bdf else "0", 8),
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
    header = [_field(fields.pop(name, value), size) for name, (value, size) in general.items()]
    if fields:
        raise TypeError(f"the header has no field {next(iter(fields))!r}")
    rows = [_signal_fields(signal, records) for signal in signals]
    header += [field for column in zip(*rows, strict=True) for field in column]
    stored = "<i4" if bdf else "<i2"
    samples = np.hstack([signal.digital.reshape(records, -1).astype(stored) for signal in signals])
    with path.open("wb") as file:
        file.write(b"".join(header))
        np.ascontiguousarray(samples[..., None].view(np.uint8)[..., :width]).tofile(file)
    return path


def annotation_signal(texts: Sequence[bytes], *, bdf: bool = False) -> Signal:
    """An annotation signal that holds exactly these bytes in each record."""
    width, family = (3, "BDF") if bdf else (2, "EDF")
    size = -(-max(map(len, texts)) // width) * width + width
    padded = np.array(texts, f"S{size}").view(np.uint8).reshape(-1, width)
    digital = padded.astype(np.int32) @ 256 ** np.arange(width)
    limit = 2 ** (8 * width - 1)
    return Signal(f"{family} Annotations", digital, "", (-1, 1), (-limit, limit - 1))


def _annotation_lists(
    onsets: Sequence[float], annotations: Iterable[Annotation], shift: float
) -> list[bytes]:
    def seconds(value: float, signed: bool = True) -> str:
        return np.format_float_positional(value, 7, trim="-", sign=signed)

    lists = [[f"{seconds(onset + shift)}\x14\x14\x00"] for onset in onsets]
    starts = np.asarray(onsets)
    for onset, duration, text in annotations:
        length = "" if duration is None else f"\x15{seconds(duration, signed=False)}"
        record = max(int(np.searchsorted(starts, onset, "right")) - 1, 0)
        lists[record].append(f"{seconds(onset + shift)}{length}\x14{text}\x14\x00")
    return ["".join(parts).encode() for parts in lists]


def _signal_fields(signal: Signal, records: int) -> list[bytes]:
    return [
        _field(signal.label, 16),
        _field(signal.transducer, 80),
        _field(signal.unit, 8),
        *(_field(limit, 8) for limit in (*signal.physical_range, *signal.digital_range)),
        _field(signal.prefiltering, 80),
        _field(signal.digital.size // records, 8),
        _field("", 32),
    ]


def _field(value: object, size: int) -> bytes:
    text = (f"{value:.8g}" if isinstance(value, float) else str(value)).encode("latin-1")
    if len(text) > size:
        raise ValueError(f"{value!r} does not fit a header field of {size} characters")
    return text.ljust(size)
