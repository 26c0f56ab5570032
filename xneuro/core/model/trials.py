"""Epoched files, whose trials are stored end to end."""

from typing import Any

from numpy.typing import NDArray

from xneuro.core.model.readers import Columns, Reader


class Trials(Reader):
    """`(trial, time, channel)` from another reader's rows. A last, partial trial is left out."""

    def __init__(self, samples: Reader, length: int) -> None:
        self.samples = samples
        rows, channels = samples.shape
        shape = (rows // length, length, channels)
        super().__init__(samples.files, shape, samples.dtype, samples.row_bytes * length)
        self.block_bytes = samples.block_bytes

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        length = self.shape[1]
        return self.samples.read(start * length, stop * length, columns).reshape(
            stop - start, length, -1
        )

    def narrowed(self, start: int, stop: int) -> Reader:
        part = self.samples.narrowed(start * self.shape[1], stop * self.shape[1])
        return self if part is self.samples else Trials(part, self.shape[1])
