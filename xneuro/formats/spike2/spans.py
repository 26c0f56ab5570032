"""Reading a group of waves, each of which is stored in many separate spans."""

import copy
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns, Reader

SPAN = np.dtype(
    [
        ("row", "i8"),
        ("count", "i8"),
        ("source", "i8"),
        ("flag", "?"),
    ]
)
"""`count` rows of one column, from `row` on, that are stored one after another.

`source` is where they begin: a byte position in a native file, or an array index in an export.
`flag` is that of `model.PIECE`.
"""

SpanRequest = tuple[int, tuple[int, int, int, bool], int, int]
"""A column, one of its spans, the first wanted sample in that span, and the number of samples."""

_BLOCK_BYTES_PER_COLUMN = 2**17


class SpanReader(Reader):
    """A signal with a table of spans for each column. Rows that no span covers are NaN."""

    column_major = True

    def __init__(
        self,
        files: Iterable[File],
        spans: Sequence[NDArray[np.void]],
        rows: int,
        sample_types: Iterable[Any],
    ) -> None:
        self.spans = list(spans)
        self.has_missing_rows = [bool(table["count"].sum() < rows) for table in spans]
        types = list(set(sample_types))
        if any(self.has_missing_rows):
            types.append(np.float32)
        super().__init__(files, (rows, len(spans)), np.result_type(*types))
        self.block_bytes = max(Reader.block_bytes, _BLOCK_BYTES_PER_COLUMN * len(spans))

    @abstractmethod
    def _fetch(self, requests: list[SpanRequest]) -> list[NDArray[Any]]:
        """The stored samples for each request."""

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.spans = [select_spans(table, start, stop) for table in self.spans]
        return part

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        all_columns = np.arange(len(self.spans))
        chosen = all_columns[columns].tolist()
        block = np.empty((len(chosen), stop - start), self.dtype)

        requests = []
        targets = []
        for column, values in zip(chosen, block, strict=True):
            if self.has_missing_rows[column]:
                values[:] = np.nan
            spans = select_spans(self.spans[column], start, stop)
            for span in spans.tolist():
                row, count, _, _ = span
                low = max(row, start)
                high = min(row + count, stop)
                if low < high:
                    requests.append((column, span, low - row, high - low))
                    targets.append(values[low - start : high - start])

        with np.errstate(invalid="ignore"):
            fetched = self._fetch(requests)
            for target, samples in zip(targets, fetched, strict=True):
                target[:] = samples
        return block.T


def select_spans(spans: NDArray[np.void], start: int, stop: int) -> NDArray[np.void]:
    """The spans that may hold some of the rows from `start` to `stop`."""
    # np.searchsorted would copy this strided column for every search.
    rows: Any = spans["row"]
    first = bisect_left(rows, start + 1) - 1
    end = bisect_left(rows, stop)
    return spans[max(first, 0) : end]


def first_rows(counts: NDArray[Any]) -> NDArray[Any]:
    """The row at which each part begins, if parts of these lengths follow each other."""
    return np.cumsum(counts) - counts
