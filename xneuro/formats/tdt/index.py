"""`.tsq`: one pass over the index, for all stores.

The index has a 40-byte record for each packet or event, with all stores mixed. It is read in slabs,
in parallel. Within a slab the records are sorted by store, and only the fields that each kind of
store needs are kept, as columns. The slabs' columns are then joined.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.threads import map_threads
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.layout import MARK, OFFSET, ONSET, RECORD, SCALAR, SNIP, STREAM

MOST_STORES = 2**10

_LONGEST_SECONDS = 1e8
_SMALLEST_CACHED_BYTES = 2**23
"""A smaller local index takes longer to put in the cache than to scan again."""
_SLAB_RECORDS = 2**16
_REMOTE_SLAB_RECORDS = 2**18
_REMOTE_SLABS_AT_ONCE = 4
_KEPT_FIELDS = {
    ONSET: ("value", "note"),
    OFFSET: ("onset_store", "note"),
    SCALAR: ("channel", "value", "note"),
    STREAM: ("channel", "offset"),
    SNIP: ("channel", "offset", "sort_code"),
    MARK: ("offset",),
}
_Key = tuple[int, int]
"""A store's name, as a number, and its kind."""


@dataclass(frozen=True)
class Store:
    """The records of one name and kind, in the file's order, as a column for each field.

    `time` is in seconds from the start mark, and not yet snapped. A stream has one `time` for each
    stretch of records that share it, and their number in `repeats`. Streams and snips have the
    sizes, formats and rates that occur in `layouts`; snips have their place in the TSQ in `number`.
    """

    name: str
    kind: int
    columns: Arrays

    def in_time_order(self) -> Arrays:
        """The columns that have a row for each record, with snapped times."""
        time = layout.snapped(self.columns["time"])
        order: slice | NDArray[np.intp] = slice(None)
        if not np.all(time[1:] >= time[:-1]):
            order = np.argsort(time, kind="stable")
        columns = self.columns | {"time": time}
        return {name: column[order] for name, column in columns.items() if name != "layouts"}

    def channels(self) -> NDArray[np.intp]:
        """The numbers of the channels that have any record, in increasing order."""
        seen = np.zeros(2**16, bool)
        seen[self.columns["channel"]] = True
        return np.flatnonzero(seen)


@dataclass(frozen=True)
class Index:
    """What a TSQ holds."""

    start: float
    """The Unix time of the start mark."""
    duration: float | None
    tev_bytes: int | None
    """The length that the TEV should state in its first bytes."""
    stores: list[Store]


def find_store(stores: list[Store], kind: int, name: str | None) -> Store | None:
    """The store of that kind whose name, without its padding, is `name`."""
    for store in stores:
        if store.kind == kind and layout.unpadded(store.name) == name:
            return store
    return None


def start_mark(file: File) -> float | None:
    """The Unix time at which the block began, or None if `file` is not a TSQ."""
    head = file.head(2 * RECORD.itemsize)
    if len(head) < 2 * RECORD.itemsize:
        return None
    mark = np.frombuffer(head, RECORD)[1]
    if mark["type"] != MARK or mark["name"] != layout.START_MARK:
        return None
    return float(mark["time"])


def read_index(file: File) -> Index:
    """Scan a TSQ, or take the scan from the cache."""
    start = start_mark(file)
    if not file.size:
        raise FormatError(f"{file}: this is not a TDT index: it is empty")
    if start is None:
        raise FormatError(f"{file}: this is not a TDT index: it has no start mark")
    if not 0 <= start < 2**35:
        raise FormatError(f"{file}: the file is damaged: its start time, {start}, is not a date")
    if file.local and file.size < _SMALLEST_CACHED_BYTES:
        arrays = _scan(file, start)
    else:
        arrays = dict(cached_scan("tdt index", [file], partial(_scan, file, start)))
    dropped = int(arrays.pop("dropped"))
    if dropped:
        warn(f"{file}: {dropped:,} records are blank, invalid or of no known kind and are left out")

    columns: dict[_Key, Arrays] = defaultdict(dict)
    for label, column in arrays.items():
        name, kind, field = label.split()
        columns[int(name), int(kind)][field] = column
    columns.pop((layout.START_MARK, MARK), None)
    stop = columns.pop((layout.STOP_MARK, MARK), None)
    stores = [Store(layout.store_name(name), kind, own) for (name, kind), own in columns.items()]
    if stop is None:
        warn(
            f"{file}: there is no stop mark, so the block did not end cleanly or the file is cut "
            "short. Everything in the index is read, but the stop time is not known"
        )
        return Index(start, None, None, stores)
    extra = file.size % RECORD.itemsize
    if extra:
        warn(f"{file}: the last {extra} bytes are not a whole record and are left out")
    duration = float(stop["time"][-1])
    tev_bytes = int(stop["offset"][-1]) + RECORD.itemsize
    return Index(start, duration, tev_bytes, stores)


def _scan(file: File, start: float) -> Arrays:
    """Every store's columns, under the names `<name> <kind> <field>`, and the count `dropped`."""
    count = file.size // RECORD.itemsize
    slab_records = _SLAB_RECORDS
    threads = None
    if not file.local:
        slab_records = _REMOTE_SLAB_RECORDS
        threads = _REMOTE_SLABS_AT_ONCE

    def scan_from(first: int) -> tuple[dict[_Key, Arrays], int]:
        return _scan_slab(file, start, first, min(first + slab_records, count))

    # Record 0 only states the file's size.
    slabs = map_threads(scan_from, range(1, count, slab_records), threads)
    dropped = count - 1
    pieces_by_store: dict[_Key, list[Arrays]] = defaultdict(list)
    for stores, kept in slabs:
        dropped -= kept
        for key, columns in stores.items():
            pieces_by_store[key].append(columns)
    limits.require_at_most(len(pieces_by_store), MOST_STORES, "the number of stores", file)

    arrays = {"dropped": np.array(dropped)}
    for (name, kind), pieces in pieces_by_store.items():
        for field in list(pieces[0]):
            # `pop` frees each piece once it is joined, so the index is never in memory twice.
            joined = np.concatenate([piece.pop(field) for piece in pieces])
            arrays[f"{name} {kind} {field}"] = joined
    return arrays


def _scan_slab(file: File, start: float, first: int, last: int) -> tuple[dict[_Key, Arrays], int]:
    """The columns of each store among some records, and how many records they come from."""
    data = file.read(first * RECORD.itemsize, last * RECORD.itemsize)
    records = np.frombuffer(data, RECORD)
    keys = _store_keys(records, start)

    # Rows of integers are copied many times as fast as structures are.
    words = np.frombuffer(data, np.int64).reshape(len(records), -1)
    stores = {}
    kept = 0
    for key, places in _group_by_key(keys, file):
        name, kind = divmod(key, 2**16)
        if name and kind in _KEPT_FIELDS:
            own_words = words.take(places, axis=0)
            own_records = own_words.view(RECORD)[:, 0]
            stores[name, kind] = _extract_columns(own_records, kind, start, first + places)
            kept += len(places)
    return stores, kept


def _group_by_key(keys: NDArray[np.int64], file: File) -> list[tuple[int, NDArray[np.intp]]]:
    """Each distinct key with its places, in the order in which the keys first occur."""
    run_starts = _find_run_starts(keys)
    run_lengths = np.diff(run_starts, append=len(keys))
    group_of_run, distinct = pd.factorize(keys[run_starts])
    limits.require_at_most(len(distinct) - 1, MOST_STORES, "the number of stores", file)

    # numpy sorts 16-bit numbers in linear time.
    group_of_key = np.repeat(group_of_run.astype(np.uint16), run_lengths)
    order = np.argsort(group_of_key, kind="stable")
    group_stops = np.cumsum(np.bincount(group_of_key))
    places = np.split(order, group_stops[:-1])
    return list(zip(distinct.tolist(), places, strict=True))


def _store_keys(records: NDArray[np.void], start: float) -> NDArray[np.int64]:
    """Each record's name and kind in one number, which is 0 for an invalid record."""
    names = records["name"].astype(np.int64)
    types = records["type"].copy()
    kinds = types & layout.KIND_BITS
    is_named_mark = (kinds == MARK) & (names > layout.STOP_MARK)
    kinds[is_named_mark] = ONSET
    with np.errstate(invalid="ignore"):
        has_valid_time = np.abs(records["time"] - start) < _LONGEST_SECONDS
    is_valid = has_valid_time & (types < 2**16)
    keys = (names << 16) | kinds
    return keys * is_valid


def _extract_columns(
    records: NDArray[np.void], kind: int, start: float, numbers: NDArray[Any]
) -> Arrays:
    """The columns that `Store` describes. `numbers` are the records' places in the TSQ."""
    columns = {field: records[field].copy() for field in _KEPT_FIELDS[kind]}
    columns["time"] = records["time"] - start
    if kind in (STREAM, SNIP):
        columns["layouts"] = _find_packet_layouts(records)
    if kind == SNIP:
        columns["number"] = numbers
    if kind == STREAM:
        heads = _find_run_starts(columns["time"])
        columns["repeats"] = np.diff(heads, append=len(records)).astype(np.int32)
        columns["time"] = columns["time"][heads]
    return columns


def _find_packet_layouts(records: NDArray[np.void]) -> NDArray[np.int64]:
    """A row for each combination of size, format, rate and SEV flag that occurs."""
    # `note` holds the bits of the rate. As bits, a rate of NaN equals itself.
    fields = [records[name] for name in ("size", "format", "note", "type")]
    unlike_first = np.any([field != field[0] for field in fields], axis=0)
    rows = np.r_[0, np.flatnonzero(unlike_first)]
    layouts = np.array([field[rows] for field in fields], np.int64).T
    layouts[:, -1] &= layout.IN_SEV
    if len(rows) == 1:
        return layouts
    return np.unique(layouts, axis=0)


def _find_run_starts(values: NDArray[Any]) -> NDArray[np.intp]:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
