"""Annotation signals: the stamp that begins each record, and the events.

In each record, an annotation signal holds lists, and a NUL ends each list. A list is an onset,
perhaps 0x15 and a duration, and then texts. The byte 0x14 ends the onset or duration, and each
text. The first text of a record's first list is empty, and that list's onset is the record's stamp.
"""

import math
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.threads import map_threads
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.formats.edf.header import EdfHeader

_END = b"\x14"
_SECONDS = rb"(?:\d{1,15}(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d\d?)?"
_TIMING = re.compile(rb" *([+-]?%b) *(?:\x15 *(?:\+?(%b))? *)?" % (_SECONDS, _SECONDS))
_STAMP = re.compile(_TIMING.pattern + rb"\x14[\x14\x00]")
_STAMP_BYTES = 64
_STAMPS_AT_ONCE = 256
_LOCAL_BLOCK_BYTES = 2**22
_EXACT = Context(prec=40)


class _Annotation(NamedTuple):
    """One EDF+ annotation, with its exact onset in seconds and its text not yet decoded."""

    onset: Decimal
    duration: float
    text: bytes


def read_stamps(header: EdfHeader, records: NDArray[np.int64]) -> list[Decimal | None]:
    """The stamp of each record, in seconds from the header's start. None where there is none."""
    signal = header.annotation_signals[0]
    size = min(signal.samples * header.sample_bytes, _STAMP_BYTES)
    offsets = header.data_start + records * header.record_bytes + signal.offset
    stamps: list[Decimal | None] = []
    # Near ranges are fetched with all that lies between them, so one call could load the file.
    for first in range(0, len(offsets), _STAMPS_AT_ONCE):
        for row in header.file.gather(offsets[first : first + _STAMPS_AT_ONCE], size):
            match = _STAMP.match(row.tobytes())
            stamps.append(_parse_decimal(match[1]) if match else None)
    return stamps


def seconds_after(onset: Decimal, zero: Decimal) -> float:
    """The difference, rounded once, so that 1.89 after 0.7 is 1.19."""
    return float(_EXACT.subtract(onset, zero))


def read_events(header: EdfHeader, zero: Decimal, attrs: dict[str, Any]) -> tuple[Contents, int]:
    """All annotations in order of time, and their number. This reads through the whole file."""
    found = cached_scan("edf-annotations", [header.file], lambda: _scan(header, zero))
    if damaged := int(found["damaged"]):
        warn(f"{header.file}: {damaged} annotation lists are damaged and are left out.")
    texts = found["texts"].tobytes().split(_END)[:-1]
    order = np.argsort(found["time"], kind="stable")
    decoder = TextDecoder(header.encoding, "latin-1")
    labels = [decoder.decode(texts[place]) for place in order]
    decoder.warn_of_guesses(header.file)
    events = kinds.events(
        found["time"][order], labels, duration=found["duration"][order], attrs=attrs
    )
    return events, len(order)


def _scan(header: EdfHeader, zero: Decimal) -> Arrays:
    """The annotations of all records, as arrays that the cache can keep."""
    block_bytes = CHUNK_BYTES
    if header.file.local:
        block_bytes = _LOCAL_BLOCK_BYTES
    step = max(block_bytes // header.record_bytes, 1)
    records = range(header.records)
    blocks = [records[first : first + step] for first in records[::step]]
    parts = map_threads(lambda block: list(_parse_block(header, block)), blocks)
    found = [item for part in parts for item in part if item is not None]
    return {
        "time": np.array([seconds_after(item.onset, zero) for item in found], np.float64),
        "duration": np.array([item.duration for item in found], np.float64),
        "texts": np.frombuffer(b"".join(item.text + _END for item in found), np.uint8),
        "damaged": np.array(sum(map(len, parts)) - len(found)),
    }


def _parse_block(header: EdfHeader, records: range) -> Iterator[_Annotation | None]:
    """The annotations of some records, with a None for each damaged list."""
    signals = header.annotation_signals
    first_byte = signals[0].offset
    size = signals[-1].offset + header.sample_bytes * signals[-1].samples - first_byte
    record_starts = header.data_start + np.array(records, np.int64) * header.record_bytes
    block = header.file.gather(record_starts + first_byte, size)

    texts = []
    for signal in signals:
        start = signal.offset - first_byte
        texts.append(block[:, start : start + header.sample_bytes * signal.samples])
    needs_parsing = np.stack([_holds_more_than_a_stamp(rows) for rows in texts], axis=1)
    for record, column in np.argwhere(needs_parsing).tolist():
        lists = texts[column][record].tobytes().rstrip(b"\0").split(b"\0")
        for place, data in enumerate(filter(bytes.strip, lists)):
            yield from _parse_list(data, is_first=place == 0)


def _holds_more_than_a_stamp(rows: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Which rows need parsing. Most hold only a stamp: a number and two end marks."""
    used = np.count_nonzero(rows, axis=1)
    is_end = rows == _END[0]
    has_two_ends = np.count_nonzero(is_end, axis=1) == 2
    ends_come_last = (is_end.argmax(axis=1) == used - 2) & is_end[np.arange(len(rows)), used - 1]
    return (used > 0) & ~(has_two_ends & ends_come_last)


def _parse_list(data: bytes, is_first: bool) -> Iterator[_Annotation | None]:
    """The annotations of one list. The first list of a record may begin with its stamp."""
    head, *texts = data.split(_END)
    timing = _TIMING.fullmatch(head)
    if timing is None or not texts:
        yield None
        return
    if texts.pop().strip():
        yield None  # The last text has no end mark, so it may be cut.

    has_stamp = is_first and texts[:1] == [b""]
    if has_stamp:
        texts = texts[1:]
    # Nihon Kohden leaves out the NUL between lists, so the next onset looks like a text. That
    # shows directly after the stamp.
    lists_run_on = has_stamp
    for place, text in enumerate(texts):
        next_timing = None
        if lists_run_on and place < len(texts) - 1 and text[:1] in b"+-":
            next_timing = _TIMING.fullmatch(text)
        if next_timing is not None:
            timing = next_timing
            continue
        if place == 0:
            lists_run_on = False
        duration = math.nan
        if timing[2]:
            duration = float(_parse_decimal(timing[2]))
        yield _Annotation(_parse_decimal(timing[1]), duration, text)


def _parse_decimal(text: bytes) -> Decimal:
    return Decimal(text.replace(b",", b".").decode())
