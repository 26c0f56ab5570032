"""The second pass over the samples: rounding them to integers and writing the data records."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.exports.streaming import EqualPieces, stream_blocks
from xneuro.exports.to_edf.annotations import AnnotationRecords
from xneuro.exports.to_edf.header import Channel
from xneuro.exports.to_edf.records import PlacedGroup, Records

_VALUES_AT_ONCE = 2**18


def write_records(
    path: str,
    header: bytes,
    records: Records,
    channels: list[list[Channel]],
    annotations: AnnotationRecords,
    sample_bytes: int,
) -> None:
    """Write the file. Each group has its own part of every record, so the order does not matter."""
    part_bytes = [
        signal.per_record * signal.filled.sizes["channel"] * sample_bytes
        for signal in records.signals
    ]
    annotation_bytes = annotations.samples * sample_bytes
    record_bytes = sum(part_bytes) + annotation_bytes
    part_starts = (len(header) + np.cumsum([0, *part_bytes])).tolist()
    lock = threading.Lock()

    with open(path, "wb") as file:

        def part_writer(part: int) -> Callable[[int, Any], None]:
            def write(record: int, content: Any) -> None:
                with lock:
                    file.seek(part_starts[part] + record * record_bytes)
                    file.write(content)

            return write

        file.write(header)
        write_annotations = part_writer(len(part_bytes))
        for record in range(records.count):
            write_annotations(record, annotations.bytes_of(record).ljust(annotation_bytes, b"\0"))

        jobs = []
        for part, signal in enumerate(records.signals):
            writer = _GroupWriter(signal, channels[part], records, sample_bytes, part_writer(part))
            writer.add_padding()
            jobs.append((signal.filled.data, writer.add))
        stream_blocks(jobs)


class _GroupWriter:
    """Turns blocks of one group's physical values into its part of each record."""

    def __init__(
        self,
        signal: PlacedGroup,
        channels: list[Channel],
        records: Records,
        sample_bytes: int,
        write: Callable[[int, Any], None],
    ) -> None:
        self._signal = signal
        self._sample_bytes = sample_bytes
        self._write = write
        self._total = records.count * signal.per_record
        record_values = signal.per_record * len(channels)
        self._rows = max(_VALUES_AT_ONCE // record_values, 1) * signal.per_record
        self._pieces = EqualPieces(self._rows, self._total, self._write_whole_records)

        def column(values: list[float]) -> NDArray[np.float64]:
            return np.array(values, np.float64)[:, None]

        ranges = [channel.range for channel in channels]
        steps = column([limits.step for limits in ranges])
        self._lowest = column([limits.digital_min for limits in ranges])
        self._highest = column([limits.digital_max for limits in ranges])
        self._gain = column([channel.factor for channel in channels]) / steps
        self._zero = (
            self._lowest - column([float(limits.physical_min) for limits in ranges]) / steps
        )

    def add(self, start: int, block: NDArray[Any]) -> None:
        """Take a block of the filled signal."""
        self._pieces.add(self._signal.leading + start, block)

    def add_padding(self) -> None:
        """Take the zeros before the first sample and after the last."""
        signal = self._signal
        for start, stop in ((0, signal.leading), (signal.leading + signal.clock.size, self._total)):
            shape = (stop - start, signal.filled.sizes["channel"])
            self._pieces.add(start, np.broadcast_to(np.zeros((), signal.filled.dtype), shape))

    def _write_whole_records(self, first: int, values: NDArray[Any]) -> None:
        """Convert physical values to stored integers, and write the records from sample `first`."""
        per_record = self._signal.per_record
        by_record = values.reshape(-1, per_record, values.shape[1]).transpose(0, 2, 1)
        digital = np.array(by_record, np.float64, order="C")
        digital[~np.isfinite(digital)] = 0
        digital *= self._gain
        digital += self._zero
        np.clip(np.rint(digital, out=digital), self._lowest, self._highest, out=digital)

        if self._sample_bytes == 2:
            content = digital.astype("<i2")
        else:
            four_bytes = digital.astype("<i4").reshape(len(digital), -1, 1).view(np.uint8)
            content = np.ascontiguousarray(four_bytes[:, :, :3])
        for record, part in enumerate(content, first // per_record):
            self._write(record, part.data)
