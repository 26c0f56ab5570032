"""Reading rows out of the packets that hold them."""

import copy
import re
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader
from xneuro.formats.rcs.decimals import Offsets, parse_arrays
from xneuro.formats.rcs.outline import Outline

SPAN = np.dtype(
    [("offset", "i8"), ("length", "i4"), ("values", "u2", (4, 2)), ("rows", "i4"), ("stop", "i8")]
)
"""A packet's bytes, its number of rows, and the row after its last.

Where the rows of two packets overlap, they belong to the earlier one.
"""

Spans = NDArray[np.void]

_KEY = re.compile(rb'"Key"\s*:\s*([-+.\deE]+)')
_VALUES = re.compile(rb'"Value"\s*:\s*\[([^\]]*)\]')


class _IndexReader(Reader):
    """A reader over a table with an entry for each packet, in the order of the rows."""

    table: NDArray[np.void]

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.table = self._select_entries(start, stop)
        return part

    def _select_entries(self, start: int, stop: int) -> NDArray[np.void]:
        """The entries of the packets that hold these rows."""
        # Unlike `bisect`, numpy would first copy the whole column.
        stops = self.table["stop"]
        return self.table[bisect_right(stops, start) : bisect_right(stops, stop - 1) + 1]


def _count_wanted_rows(entries: NDArray[np.void], start: int, stop: int) -> NDArray[np.int64]:
    """How many of the rows from `start` to `stop` each packet gives."""
    return np.diff(np.minimum(entries["stop"], stop), prepend=start)


class HeaderReader(_IndexReader):
    """A number from each packet's header, on every row of the packet."""

    def __init__(self, spans: Spans, values: NDArray[Any]) -> None:
        self.table = np.empty(len(spans), [("stop", "i8"), ("value", values.dtype)])
        self.table["stop"] = spans["stop"]
        self.table["value"] = values
        super().__init__([], (spans["stop"][-1],), np.int64)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        entries = self._select_entries(start, stop)
        return np.repeat(entries["value"], _count_wanted_rows(entries, start, stop))


class PacketReader(_IndexReader):
    """Values that are parsed out of packets. A damaged packet gives NaN and a warning."""

    def __init__(
        self, file: File, spans: Spans, row_shape: Sequence[int], dtype: DTypeLike = np.float64
    ) -> None:
        self.table = spans
        rows = int(spans["stop"][-1])
        row_bytes = float(spans["length"].sum()) / rows
        super().__init__([file], (rows, *row_shape), dtype, row_bytes)

    @abstractmethod
    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        """All rows of the packets between `edges`. Raises `ValueError` if one is damaged."""

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        spans = self._select_entries(start, stop)
        damaged: list[int] = []
        values = self._salvage(self._fetch(spans), spans, columns, damaged)
        if damaged:
            blank = "false" if self.dtype == bool else "NaN"
            warn(
                f"{self.files[0]}: the values of {len(damaged):,} packets are damaged, and are "
                f"given as {blank}. The first is at byte {damaged[0]:,}."
            )

        # A row of the recording plus its packet's shift is a row of `values`.
        shifts = np.cumsum(spans["rows"]) - spans["stop"]
        if shifts[0] == shifts[-1]:
            return values[start + shifts[0] : stop + shifts[0]]
        row_shifts = np.repeat(shifts, _count_wanted_rows(spans, start, stop))
        return values[np.arange(start, stop) + row_shifts]

    def _fetch(self, spans: Spans) -> bytes:
        """The text of some packets, end to end."""
        starts = spans["offset"]
        stops = starts + spans["length"]
        is_apart = starts[1:] != stops[:-1]
        if not is_apart.any():
            return self.files[0].read(starts[0], stops[-1])
        run_starts = starts[np.r_[True, is_apart]]
        run_stops = stops[np.r_[is_apart, True]]
        return b"".join(self.files[0].read_ranges(run_starts, run_stops))

    def _salvage(
        self, text: bytes, spans: Spans, columns: Columns, damaged: list[int]
    ) -> NDArray[Any]:
        """The packets' rows. Damaged packets are found by halving, and added to `damaged`."""
        edges = np.append(0, np.cumsum(spans["length"]))
        try:
            return self._decode(text, edges, spans, columns)
        except ValueError:
            if len(spans) == 1:
                damaged.append(int(spans["offset"][0]))
                blank = False if self.dtype == bool else np.nan
                return np.full((spans["rows"][0], *self.shape[1:]), blank)[..., columns]
        half = len(spans) // 2
        first = self._salvage(text[: edges[half]], spans[:half], columns, damaged)
        second = self._salvage(text[edges[half] :], spans[half:], columns, damaged)
        return np.concatenate([first, second])


def find_packet_fields(outline: Outline, edges: Offsets, *path: str) -> Offsets:
    """Each packet's field at the end of a path of keys. Raises `ValueError` if one has none."""
    fields = edges[:-1]
    for key in path:
        candidates = np.append(outline.find_fields(key), edges[-1])
        fields = candidates[np.searchsorted(candidates, fields)]
        if np.any(fields >= edges[1:]):
            raise ValueError(f"a packet has no {key}")
    return fields


def read_vectors(outline: Outline, fields: Offsets, size: int) -> NDArray[np.float64]:
    """A row for each field, whose value is an array of `size` numbers."""
    return outline.read_arrays(fields, np.full(len(fields), size)).reshape(-1, size)


class TimeDomainReader(PacketReader):
    """The channels with these `keys`. The index says where their values are."""

    column_major = True

    def __init__(self, file: File, spans: Spans, keys: Sequence[int]) -> None:
        self.keys = tuple(keys)
        super().__init__(file, spans, [len(keys)])

    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        keys = np.array(self.keys)[columns]
        bounds = spans["values"][:, keys] + edges[:-1, None, None]
        # The index lacks the bounds in those packets that the scan had to parse.
        for i in np.flatnonzero(spans["values"][:, keys[0], 0] == 0):
            packet = text[edges[i] : edges[i + 1]]
            bounds[i] = edges[i] + self._find_value_bounds(packet)[columns]
        starts, stops = bounds.T.reshape(2, -1)
        values = parse_arrays(text, starts, stops, np.tile(spans["rows"], len(keys)))
        return values.reshape(len(keys), -1).T

    def _find_value_bounds(self, packet: bytes) -> Offsets:
        """Where each key's values start and stop."""
        keys = [float(key) for key in _KEY.findall(packet)]
        bounds = [found.span(1) for found in _VALUES.finditer(packet)]
        if sorted(keys) != list(self.keys) or len(bounds) != len(keys):
            raise ValueError("a packet has the wrong keys")
        return np.array(bounds)[np.argsort(keys)]


class AccelerometerReader(PacketReader):
    """The three axes."""

    column_major = True

    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        outline = Outline(text)
        by_axis = [find_packet_fields(outline, edges, f"{axis}Samples") for axis in "XYZ"]
        fields = np.array(by_axis)[columns]
        values = outline.read_arrays(fields.ravel(), np.tile(spans["rows"], len(fields)))
        return values.reshape(len(fields), -1).T


class SpectrumReader(PacketReader):
    """One spectrum from each packet."""

    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        outline = Outline(text)
        fields = find_packet_fields(outline, edges, "FftOutput")
        return read_vectors(outline, fields, self.shape[1])[:, columns]


class PowerReader(PacketReader):
    """Some of the eight bands, each NaN while it is off."""

    def __init__(self, file: File, spans: Spans, bands: Sequence[int]) -> None:
        self.bands = tuple(bands)
        super().__init__(file, spans, [len(bands)])

    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        outline = Outline(text)
        bands = np.array(self.bands)[columns]
        values = read_vectors(outline, find_packet_fields(outline, edges, "Bands"), 8)
        masks = outline.read_scalars(find_packet_fields(outline, edges, "ValidDataMask"))
        is_on = masks.astype(np.int64)[:, None] >> bands & 1
        return np.where(is_on, values[:, bands], np.nan)
