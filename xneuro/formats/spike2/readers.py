"""Lazy readers for the samples, events and marks of a native file."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader
from xneuro.formats.spike2.son64_blocks import DATA_HEAD
from xneuro.formats.spike2.spans import SPAN, SpanReader, SpanRequest, first_rows, select_spans
from xneuro.formats.spike2.waves import Wave

_TICK_AND_CODES = np.dtype([("tick", "i8"), ("codes", "u1", (4,))])


def pieces_to_spans(pieces: NDArray[np.void]) -> NDArray[np.void]:
    """Give the pieces of one channel consecutive rows."""
    spans = np.empty(len(pieces), SPAN)
    spans["row"] = first_rows(pieces["count"])
    spans["count"] = pieces["count"]
    spans["source"] = pieces["offset"]
    spans["flag"] = pieces["flag"]
    return spans


class NativeWaveReader(SpanReader):
    """Waves whose spans start at byte positions. The `storage` of each is its sample type."""

    def __init__(self, file: File, waves: Sequence[Wave], rows: int) -> None:
        spans = [wave.spans for wave in waves]
        self.sample_types = [wave.storage for wave in waves]
        super().__init__([file], spans, rows, self.sample_types)

    def _fetch(self, requests: list[SpanRequest]) -> list[NDArray[Any]]:
        """Read the samples, and check the head of each block whose length was inferred."""
        starts = []
        stops = []
        unchecked = []
        for column, span, first, count in requests:
            _, span_length, source, length_is_inferred = span
            sample_bytes = self.sample_types[column].itemsize
            start = source + first * sample_bytes
            starts.append(start)
            stops.append(start + count * sample_bytes)
            if length_is_inferred:
                unchecked.append((source, span_length))

        # A block's head lies just before its samples, so both come in one request.
        for source, _ in unchecked:
            starts.append(source - DATA_HEAD.itemsize)
            stops.append(source)
        parts = self.files[0].read_ranges(np.array(starts), np.array(stops))

        heads = parts[len(requests) :]
        for (source, span_length), head in zip(unchecked, heads, strict=True):
            self._check_block_head(head, source, span_length)

        samples = []
        for (column, _, _, _), part in zip(requests, parts, strict=False):
            samples.append(np.frombuffer(part, self.sample_types[column]))
        return samples

    def _check_block_head(self, data: Any, source: int, expected_samples: int) -> None:
        """Raise unless the block holds the single, full run that the index suggested."""
        head = np.frombuffer(data, DATA_HEAD)[0]
        if head["count"] != 1 or head["samples"] != expected_samples:
            raise FormatError(
                f"{self.files[0]}: near byte {source:,} there is a pause or damage that the "
                "index does not show. Open a local copy, in which every block is checked"
            )


class ItemReader(Reader):
    """The events or marks of one channel: whole records, or only one `field` of each."""

    def __init__(
        self, file: File, pieces: NDArray[np.void], item: np.dtype[Any], field: str | None = None
    ) -> None:
        self.spans = pieces_to_spans(pieces)
        self.item = item
        self.field = field
        row_type = item
        if field is not None:
            row_type = item[field]
        shape = (pieces["count"].sum(), *row_type.shape)
        super().__init__([file], shape, row_type.base, item.itemsize)

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.spans = select_spans(self.spans, start, stop)
        return part

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        spans = select_spans(self.spans, start, stop)
        first_items = np.clip(start - spans["row"], 0, spans["count"])
        stop_items = np.clip(stop - spans["row"], 0, spans["count"])
        first_bytes = spans["source"] + first_items * self.item.itemsize
        stop_bytes = spans["source"] + stop_items * self.item.itemsize

        parts = self.files[0].read_ranges(first_bytes, stop_bytes)
        items = np.frombuffer(b"".join(parts), self.item)
        if self.field is not None:
            items = items[self.field]
        return items[..., columns]


class TickAndCodesReader(Reader):
    """The tick and the codes of each WaveMark. The waveforms are not kept in memory."""

    def __init__(self, items: ItemReader) -> None:
        self.items = items
        super().__init__(items.files, items.shape, _TICK_AND_CODES, items.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        items = self.items.read(start, stop, columns)
        return items[["tick", "codes"]]
