"""The files that are lists of records, stamped by the PC."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.formats.rcs.session import could_be_ours

Record = dict[str, Any]

ONSET = ("Event", "UnixOnsetTime")
OFFSET = ("Event", "UnixOffsetTime")

_LOGGED = ("RecordInfo", "HostUnixTime")
_BARE_INFINITY = re.compile(r'("\s*:\s*-?|[\[,]\s*-?)INF(?=\s*[,\]}])')
_NOT_A_SEPARATOR = re.compile(r"[^\s,]")
_RECORD_START = re.compile(r'\{\s*"RecordInfo"')
# Unlike stricter parsers, this one accepts the bare NaN that the settings hold.
_DECODER = json.JSONDecoder(strict=False)


class Log(NamedTuple):
    """Records in the order of time, and what is wrong with their file."""

    records: list[Record]
    faults: list[str]


def entry(value: Any, *path: str | int) -> Any:
    """What lies at a path of keys and positions, or None."""
    for step in path:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and step < len(value):
            value = value[step]
        else:
            return None
    return value


def number(value: Any, *path: str | int) -> float:
    """The number at a path, or NaN."""
    found = entry(value, *path)
    if isinstance(found, int | float) and abs(found) < 2**63:
        return float(found)
    return math.nan


def decoded(codes: Mapping[Any, float], value: Any, *path: str | int) -> float:
    """What the code at a path stands for, or NaN."""
    return float(codes.get(number(value, *path), math.nan))


def unix_ms(record: Record, *path: str) -> float:
    """The PC's stamp at a path, even if a script has rewritten it in seconds."""
    stamp = number(record, *path)
    if _is_in_seconds(stamp):
        return stamp * 1000
    return stamp


def _is_in_seconds(stamp: float) -> bool:
    # As seconds these are the years 2001 to 2286. As milliseconds they are all early in 1970.
    return 1e9 <= stamp < 1e10


def host_time(record: Record) -> float:
    """When a record was logged, in Unix milliseconds."""
    return unix_ms(record, *_LOGGED)


def apply_change(state: Record, change: Record) -> Record:
    """`state` after a record, which holds only what changed. Neither is altered."""
    merged = dict(state)
    for key, value in change.items():
        if isinstance(value, dict) and isinstance(state.get(key), dict):
            merged[key] = apply_change(state[key], value)
        elif value is not None:
            merged[key] = value
    return merged


def read_log(file: File, extract: Callable[[Record], Record] = dict) -> Log:
    """The whole records of a log, each cut down by `extract` as soon as it is parsed."""
    text = decode_text(file.read_all())
    if not could_be_ours(text[:4096]) and '"RecordInfo"' not in text:
        raise FormatError(f"{file}: this is not a log of an RC+S session")
    if "INF" in text:
        text = _BARE_INFINITY.sub(r"\1Infinity", text)

    records = []
    is_damaged = False
    has_seconds = False
    for record in _parse_records(text):
        if record is None:
            is_damaged = True
            continue
        stamps = [number(record, *path) for path in (_LOGGED, ONSET, OFFSET)]
        has_seconds |= any(map(_is_in_seconds, stamps))
        records.append(extract(record))

    faults = []
    if is_damaged:
        faults.append(
            f"{file}: the file is cut off or damaged. Its {len(records):,} whole records are kept."
        )
    if has_seconds:
        faults.append(
            f"{file}: some times are in Unix seconds, not milliseconds. They are converted, but "
            "may have lost their fractions."
        )
    return Log(sorted(records, key=host_time), faults)


def cached_log(kind: str, file: File, extract: Callable[[Record], Record]) -> Log:
    """`read_log` through the cache. `extract` must keep nothing that identifies a person."""
    found = cached_scan(kind, [file], partial(_read_log_as_arrays, file, extract))
    return Log(*json.loads(found["log"].tobytes()))


def _read_log_as_arrays(file: File, extract: Callable[[Record], Record]) -> Arrays:
    text = json.dumps(read_log(file, extract))
    return {"log": np.frombuffer(text.encode(), np.uint8)}


def _parse_records(text: str) -> Iterator[Record | None]:
    """Each record, and None for each stretch of damage."""
    text = text.strip().rstrip("\x1a")
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    elif not text or text.startswith("["):
        yield None
        text = text[1:]
    # A parser's error costs as much as the text before it, so each record is parsed alone.
    starts = (found.start() for found in _RECORD_START.finditer(text))
    for start, stop in pairwise(chain([0], starts, [len(text)])):
        yield from _parse_until_damage(text[start:stop])


def _parse_until_damage(text: str) -> Iterator[Record | None]:
    """The records of a stretch. It has several if a tool has sorted their keys."""
    at = 0
    while start := _NOT_A_SEPARATOR.search(text, at):
        try:
            record, at = _DECODER.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            yield None
            return
        is_valid = math.isfinite(host_time(record)) and _is_shallow(record)
        yield record if is_valid else None


def _is_shallow(record: Record) -> bool:
    """Whether objects nest no deeper than the limit, so that records can be merged and stored."""
    level: list[Any] = [record]
    for _ in range(limits.NESTING):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
        if not level:
            return True
    return False
