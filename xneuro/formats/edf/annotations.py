"""Annotation signals: the stamp that begins each record, and the events."""

import math
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.threads import map_threads
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents
from xneuro.formats.edf.header import Header

_END = b"\x14"
_SECONDS = rb"(?:\d{1,15}(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d\d?)?"
_TIMING = re.compile(rb" *([+-]?%b) *(?:\x15 *(?:\+?(%b))? *)?" % (_SECONDS, _SECONDS))
_STAMP = re.compile(_TIMING.pattern + rb"\x14[\x14\x00]")
_STAMP_BYTES = 64
_STAMPS_AT_ONCE = 256
_EXACT = Context(prec=40)

_Annotation = tuple[Decimal, float, bytes]


def record_onsets(header: Header, records: NDArray[np.int64]) -> list[Decimal | None]:
    """The stamp of each record, in seconds from the header's start. None where there is none."""
    signal = header.annotation_signals[0]
    size = min(signal.samples * header.sample_bytes, _STAMP_BYTES)
    offsets = header.data_start + records * header.record_bytes + signal.offset
    # Near ranges are fetched with all that lies between them, so one call could load the file.
    stamps = [
        _STAMP.match(row.tobytes())
        for at in range(0, len(offsets), _STAMPS_AT_ONCE)
        for row in header.file.gather(offsets[at : at + _STAMPS_AT_ONCE], size)
    ]
    return [_decimal(stamp[1]) if stamp else None for stamp in stamps]


def seconds_after(onset: Decimal, zero: Decimal) -> float:
    """The difference, rounded once, so that 1.89 after 0.7 is 1.19."""
    return float(_EXACT.subtract(onset, zero))


def read_events(header: Header, zero: Decimal, attrs: dict[str, Any]) -> tuple[Contents, int]:
    """All annotations in order of time, and their number. This passes over the whole file."""
    found = cached_scan("edf-annotations", [header.file], lambda: _scan(header, zero))
    if damaged := int(found["damaged"]):
        warn(f"{header.file}: {damaged} annotation lists are damaged and are left out")
    texts = found["texts"].tobytes().split(_END)[:-1]
    order = np.argsort(found["time"], kind="stable")
    decoder = TextDecoder(header.encoding, "latin-1")
    labels = [decoder.decode(texts[place]) for place in order]
    decoder.warn_of_guesses(header.file)
    durations = found["duration"][order]
    return kinds.events(found["time"][order], labels, duration=durations, attrs=attrs), len(order)


def _scan(header: Header, zero: Decimal) -> Arrays:
    step = max((2**22 if header.file.local else CHUNK_BYTES) // header.record_bytes, 1)
    blocks = [range(at, min(at + step, header.records)) for at in range(0, header.records, step)]
    parts = map_threads(lambda block: list(_parse_block(header, block)), blocks)
    found = [item for part in parts for item in part if item is not None]
    return {
        "time": np.array([seconds_after(onset, zero) for onset, _, _ in found], np.float64),
        "duration": np.array([duration for _, duration, _ in found], np.float64),
        "texts": np.frombuffer(b"".join(text + _END for _, _, text in found), np.uint8),
        "damaged": np.array(sum(map(len, parts)) - len(found)),
    }


def _parse_block(header: Header, records: range) -> Iterator[_Annotation | None]:
    """The annotations of some records, with a None for each damaged list."""
    signals, width = header.annotation_signals, header.sample_bytes
    low, high = signals[0].offset, signals[-1].offset + width * signals[-1].samples
    starts = header.data_start + np.array(records, np.int64) * header.record_bytes
    block = header.file.gather(starts + low, high - low)
    texts = [block[:, s.offset - low : s.offset - low + width * s.samples] for s in signals]
    wanted = np.stack([_holds_more_than_a_stamp(rows) for rows in texts], axis=1)
    for record, signal in np.argwhere(wanted).tolist():
        lists = filter(bytes.strip, texts[signal][record].tobytes().rstrip(b"\0").split(b"\0"))
        for place, data in enumerate(lists):
            yield from _parse_list(data, leading=not place)


def _holds_more_than_a_stamp(rows: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Which rows need parsing. Most records of a night have nothing to say."""
    used, ends = np.count_nonzero(rows, axis=1), rows == _END[0]
    stamp_alone = (np.count_nonzero(ends, axis=1) == 2) & (ends.argmax(axis=1) == used - 2)
    stamp_alone &= ends[np.arange(len(rows)), used - 1]
    return (used > 0) & ~stamp_alone


def _parse_list(data: bytes, leading: bool) -> Iterator[_Annotation | None]:
    """The annotations of one time-stamped list. A `leading` one may be its record's stamp."""
    head, *texts = data.split(_END)
    timing = _TIMING.fullmatch(head)
    if timing is None or not texts:
        yield None
        return
    if texts.pop().strip():
        yield None  # The last text has no end mark, so it may be cut.
    stamped = leading and texts[:1] == [b""]
    run_on = False
    for place, text in enumerate(texts):
        if stamped and not place:
            continue
        # Nihon Kohden leaves out the NUL between lists, so the next onset looks like a text.
        may_be_onset = stamped and (place == 1 or run_on) and place < len(texts) - 1
        if may_be_onset and text[:1] in b"+-" and (following := _TIMING.fullmatch(text)):
            timing, run_on = following, True
        else:
            yield _decimal(timing[1]), float(_decimal(timing[2])) if timing[2] else math.nan, text


def _decimal(text: bytes) -> Decimal:
    return Decimal(text.replace(b",", b".").decode())
