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
    """The Unix time at which the block began, or None if `file` is no TSQ."""
    head = file.head(2 * RECORD.itemsize)
    if len(head) < 2 * RECORD.itemsize:
        return None
    mark = np.frombuffer(head, RECORD)[1]
    found = mark["type"] == MARK and mark["name"] == layout.START_MARK
    return float(mark["time"]) if found else None


def read_index(file: File) -> Index:
    """Scan a TSQ, or take the scan from the cache."""
    start = start_mark(file)
    if start is None:
        cause = "it has no start mark" if file.size else "it is empty"
        raise FormatError(f"{file}: this is not a TDT index: {cause}")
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
    step = _SLAB_RECORDS if file.local else _REMOTE_SLAB_RECORDS
    slabs = map_threads(
        lambda first: _scan_slab(file, start, first, min(first + step, count)),
        range(1, count, step),
        None if file.local else _REMOTE_SLABS_AT_ONCE,
    )
    arrays = {"dropped": np.array(count - 1 - sum(kept for _, kept in slabs))}
    keys = dict.fromkeys(key for stores, _ in slabs for key in stores)
    limits.require_at_most(len(keys), MOST_STORES, "the number of stores", file)
    for name, kind in keys:
        pieces = [stores.pop((name, kind)) for stores, _ in slabs if (name, kind) in stores]
        for field in list(pieces[0]):
            arrays[f"{name} {kind} {field}"] = np.concatenate([part.pop(field) for part in pieces])
    return arrays


def _scan_slab(file: File, start: float, first: int, last: int) -> tuple[dict[_Key, Arrays], int]:
    """The columns of each store among some records, and how many records they come from."""
    data = file.read(first * RECORD.itemsize, last * RECORD.itemsize)
    records = np.frombuffer(data, RECORD)
    keys = _store_keys(records, start)
    heads = _find_run_starts(keys)
    distinct, owners = np.unique(keys[heads], return_inverse=True)
    limits.require_at_most(len(distinct) - 1, MOST_STORES, "the number of stores", file)
    # numpy sorts 16-bit numbers in linear time.
    owners = np.repeat(owners.astype(np.uint16), np.diff(heads, append=len(keys)))
    by_store = np.argsort(owners, kind="stable")
    places = np.split(by_store, np.cumsum(np.bincount(owners))[:-1])
    in_file_order = sorted(zip(distinct.tolist(), places, strict=True), key=lambda pair: pair[1][0])

    # Rows of plain words are copied many times as fast as structures are.
    words = np.frombuffer(data, np.int64).reshape(len(records), -1)
    stores, kept = {}, 0
    for key, place in in_file_order:
        name, kind = divmod(key, 2**16)
        if name and kind in _KEPT_FIELDS:
            own = words.take(place, 0).view(RECORD)[:, 0]
            stores[name, kind] = _extract_columns(own, kind, start, first + place)
            kept += len(place)
    return stores, kept


def _store_keys(records: NDArray[np.void], start: float) -> NDArray[np.int64]:
    """Each record's name and kind in one number, which is 0 for an invalid record."""
    names = records["name"].astype(np.int64)
    types = records["type"].copy()
    kinds = types & layout.KIND_BITS
    kinds[(kinds == MARK) & (names > layout.STOP_MARK)] = ONSET
    with np.errstate(invalid="ignore"):
        valid = (types < 2**16) & (np.abs(records["time"] - start) < _LONGEST_SECONDS)
    return (names << 16 | kinds) * valid


def _extract_columns(
    records: NDArray[np.void], kind: int, start: float, numbers: NDArray[Any]
) -> Arrays:
    """The columns that `Store` describes. `numbers` are the records' places in the TSQ."""
    columns = {field: records[field].copy() for field in _KEPT_FIELDS[kind]}
    columns["time"] = records["time"] - start
    if kind in (STREAM, SNIP):
        # Rates are compared as bits, so that NaN equals itself.
        fields = records["size"], records["format"], records["note"], records["type"]
        changes = np.flatnonzero(np.any([field != field[0] for field in fields], axis=0))
        layouts = np.array([field[np.r_[0, changes]] for field in fields], np.int64).T
        layouts[:, -1] &= layout.IN_SEV
        columns["layouts"] = np.unique(layouts, axis=0) if len(changes) else layouts
    if kind == SNIP:
        columns["number"] = numbers
    if kind == STREAM:
        heads = _find_run_starts(columns["time"])
        columns["repeats"] = np.diff(heads, append=len(records)).astype(np.int32)
        columns["time"] = columns["time"][heads]
    return columns


def _find_run_starts(values: NDArray[Any]) -> NDArray[np.intp]:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
