"""Rows out of the packets that hold them."""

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
from xneuro.formats.rcs.decimals import parse_arrays
from xneuro.formats.rcs.outline import Outline, Places

SPAN = np.dtype(
    [("offset", "i8"), ("length", "i4"), ("values", "u2", (4, 2)), ("rows", "i4"), ("stop", "i8")]
)
"""A packet's bytes, its rows, and the row after its last. Rows that overlap are the earlier's."""

_KEY = re.compile(rb'"Key"\s*:\s*([-+.\deE]+)')
_VALUES = re.compile(rb'"Value"\s*:\s*\[([^\]]*)\]')


class _IndexReader(Reader):
    """A reader over a table with an entry for each packet, in the order of the rows."""

    table: NDArray[np.void]

    def _entries(self, start: int, stop: int) -> slice:
        # Plain bisection: numpy would first copy the whole column.
        stops = self.table["stop"]
        return slice(bisect_right(stops, start), bisect_right(stops, stop - 1) + 1)

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.table = self.table[self._entries(start, stop)]
        return part

    @staticmethod
    def _shares(table: NDArray[np.void], start: int, stop: int) -> NDArray[np.int64]:
        """How many of the wanted rows each packet gives."""
        return np.diff(np.minimum(table["stop"], stop), prepend=start)


class HeaderReader(_IndexReader):
    """A number from each packet's header, on every row of the packet."""

    def __init__(self, spans: NDArray[np.void], values: NDArray[Any]) -> None:
        self.table = np.empty(len(spans), [("stop", "i8"), ("value", values.dtype)])
        self.table["stop"], self.table["value"] = spans["stop"], values
        super().__init__([], (spans["stop"][-1],), np.int64)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        table = self.table[self._entries(start, stop)]
        return np.repeat(table["value"], self._shares(table, start, stop))


class PacketReader(_IndexReader):
    """Values that are parsed out of packets."""

    def __init__(
        self, file: File, spans: NDArray[np.void], row: Sequence[int], dtype: DTypeLike = np.float64
    ) -> None:
        self.table = spans
        rows = int(spans["stop"][-1])
        super().__init__([file], (rows, *row), dtype, float(spans["length"].sum()) / rows)

    @abstractmethod
    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        """All rows of the packets between `edges`. Raises `ValueError` if one is damaged."""

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        spans = self.table[self._entries(start, stop)]
        damaged: list[int] = []
        values = self._salvage(self._fetch(spans), spans, columns, damaged)
        if damaged:
            warn(
                f"{self.files[0]}: the values of {len(damaged):,} packets are damaged and are "
                f"given as {'false' if self.dtype == bool else 'NaN'}, "
                f"the first at byte {damaged[0]:,}"
            )
        # Where in `values` each packet's row 0 of the recording would lie.
        shifts = np.cumsum(spans["rows"]) - spans["stop"]
        if shifts[0] == shifts[-1]:
            return values[start + shifts[0] : stop + shifts[0]]
        return values[np.arange(start, stop) + np.repeat(shifts, self._shares(spans, start, stop))]

    def _fetch(self, spans: NDArray[np.void]) -> bytes:
        starts, stops = spans["offset"], spans["offset"] + spans["length"]
        apart = starts[1:] != stops[:-1]
        if not apart.any():
            return self.files[0].read(starts[0], stops[-1])
        ranges = starts[np.r_[True, apart]], stops[np.r_[apart, True]]
        return b"".join(self.files[0].read_ranges(*ranges))

    def _salvage(
        self, text: bytes, spans: NDArray[np.void], columns: Columns, damaged: list[int]
    ) -> NDArray[Any]:
        """The packets' rows. Halving finds the damaged ones, whose offsets are noted."""
        edges = np.append(0, np.cumsum(spans["length"]))
        try:
            return self._decode(text, edges, spans, columns)
        except ValueError:
            if len(spans) == 1:
                damaged.append(int(spans["offset"][0]))
                shape = (spans["rows"][0], *self.shape[1:])
                return np.full(shape, self.dtype != bool and np.nan, self.dtype)[..., columns]
        half = len(spans) // 2
        halves = (text[: edges[half]], spans[:half]), (text[edges[half] :], spans[half:])
        return np.concatenate([self._salvage(*part, columns, damaged) for part in halves])


def fields_at(outline: Outline, edges: Places, *path: str) -> Places:
    """Each packet's field at the end of a path of keys."""
    fields = edges[:-1]
    for key in path:
        candidates = np.append(outline.fields(key), edges[-1])
        fields = candidates[np.searchsorted(candidates, fields)]
        if np.any(fields >= edges[1:]):
            raise ValueError(f"a packet has no {key}")
    return fields


def vectors_at(outline: Outline, fields: Places, size: int) -> NDArray[np.float64]:
    return outline.arrays(fields, np.full(len(fields), size)).reshape(-1, size)


class TimeDomainReader(PacketReader):
    column_major = True

    def __init__(self, file: File, spans: NDArray[np.void], keys: Sequence[int]) -> None:
        self.keys = tuple(keys)
        super().__init__(file, spans, [len(keys)])

    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        keys = np.array(self.keys)[columns]
        bounds = spans["values"][:, keys] + edges[:-1, None, None]
        # The scan notes where the values are, but not in the packets that it had to parse.
        for i in np.flatnonzero(spans["values"][:, keys[0], 0] == 0):
            bounds[i] = edges[i] + self._find(text[edges[i] : edges[i + 1]])[columns]
        starts, stops = bounds.T.reshape(2, -1)
        values = parse_arrays(text, starts, stops, np.tile(spans["rows"], len(keys)))
        return values.reshape(len(keys), -1).T

    def _find(self, packet: bytes) -> Places:
        """Where each key's values start and stop."""
        keys = [float(key) for key in _KEY.findall(packet)]
        bounds = [found.span(1) for found in _VALUES.finditer(packet)]
        if sorted(keys) != list(self.keys) or len(bounds) != len(keys):
            raise ValueError("a packet has the wrong keys")
        return np.array(bounds)[np.argsort(keys)]


class AccelerometerReader(PacketReader):
    column_major = True

    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        outline = Outline(text)
        fields = np.array([fields_at(outline, edges, f"{axis}Samples") for axis in "XYZ"])[columns]
        values = outline.arrays(fields.ravel(), np.tile(spans["rows"], len(fields)))
        return values.reshape(len(fields), -1).T


class SpectrumReader(PacketReader):
    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        outline = Outline(text)
        fields = fields_at(outline, edges, "FftOutput")
        return vectors_at(outline, fields, self.shape[1])[:, columns]


class PowerReader(PacketReader):
    """Some of the eight bands, each NaN while it is off."""

    def __init__(self, file: File, spans: NDArray[np.void], bands: Sequence[int]) -> None:
        self.bands = tuple(bands)
        super().__init__(file, spans, [len(bands)])

    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        outline, bands = Outline(text), np.array(self.bands)[columns]
        values = vectors_at(outline, fields_at(outline, edges, "Bands"), 8)[:, bands]
        masks = outline.scalars(fields_at(outline, edges, "ValidDataMask")).astype(np.int64)
        return np.where(masks[:, None] >> bands & 1, values, np.nan)
