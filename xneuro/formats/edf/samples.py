"""The samples of signals that share a rate, and their scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.roles import CODE_UNIT
from xneuro.core.model.scaling import Scale, voltage_exponent
from xneuro.formats.edf.header import Header, Signal, number

_LARGE_RECORD = 2**18
_UNSCALED = (1.0, 0.0)
_SMALLEST_AMPLIFIER_RANGE = 2**16
_RANGE_FIELDS = ("physical_min", "physical_max", "digital_min", "digital_max")


class Samples(Reader):
    """Each record holds a stretch of one signal, then the same stretch of the next."""

    column_major = True

    def __init__(self, header: Header, signals: Sequence[Signal]) -> None:
        self.record_rows = signals[0].samples
        self.data_start, self.record_bytes = header.data_start, header.record_bytes
        self.width = header.sample_bytes
        self.offsets = np.array([signal.offset for signal in signals], np.int64)
        shape = (header.records * self.record_rows, len(signals))
        dtype = np.int16 if self.width == 2 else np.int32
        super().__init__([header.file], shape, dtype, self.record_bytes / self.record_rows)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        first, last = start // self.record_rows, -(-stop // self.record_rows)
        skipped = first * self.record_rows
        read = self._in_pieces if self.record_bytes > _LARGE_RECORD else self._in_records
        block = read(range(first, last), start - skipped, stop - skipped, self.offsets[columns])
        return (block if self.width == 2 else block >> 8).T

    def _in_records(
        self, records: range, start: int, stop: int, offsets: NDArray[np.int64]
    ) -> NDArray[Any]:
        """Rows `start` to `stop` of some records, from one range of the file."""
        low, spread = int(offsets.min()), int(np.ptp(offsets))
        begin = self.data_start + records.start * self.record_bytes + low
        size = (len(records) - 1) * self.record_bytes + spread + self.record_rows * self.width
        data = self.files[0].read(begin - self._lead, begin + size)
        shape = (spread // self.width + 1, len(records), self.record_rows)
        every_offset = self._view(data, shape, (self.width, self.record_bytes, self.width))
        return every_offset[(offsets - low) // self.width].reshape(len(offsets), -1)[:, start:stop]

    def _in_pieces(
        self, records: range, start: int, stop: int, offsets: NDArray[np.int64]
    ) -> NDArray[Any]:
        """The same from a range for each signal and record: a record may be the whole file."""
        edges = np.arange(len(records)) * self.record_rows
        bases = self.data_start + np.array(records, np.int64) * self.record_bytes + offsets[:, None]
        starts, stops = (
            (bases + self.width * np.clip(row - edges, 0, self.record_rows)).ravel()
            for row in (start, stop)
        )
        data = b"".join([bytes(self._lead), *self.files[0].read_ranges(starts, stops)])
        rows = stop - start
        return self._view(data, (len(offsets), rows), (rows * self.width, self.width))

    @property
    def _lead(self) -> int:
        """A 24-bit sample is read with the byte before it; shifting that out extends the sign."""
        return self.dtype.itemsize - self.width

    def _view(self, data: bytes, shape: tuple[int, ...], strides: tuple[int, ...]) -> NDArray[Any]:
        return np.ndarray(shape, self.dtype.newbyteorder("<"), data, strides=strides)


def calibration(header: Header, signals: Sequence[Signal]) -> tuple[Scale, list[str]]:
    """The signals' scale, and the unit that it gives each of them."""
    gains, offsets, units, unscaled = [], [], [], []
    for signal in signals:
        unit, line = signal.fields["physical_dimension"], _line(signal)
        if header.family == "bdf" and signal.label.lower() == "status":
            line = _status_line(header, signal)
            if voltage_exponent(unit) is not None:
                unit = ""
        elif line is None:
            unit, line = "", (1.0, 0.0)
            unscaled.append(repr(signal.label))
        gains.append(line[0])
        offsets.append(line[1])
        units.append(unit)
    if unscaled:
        warn(
            f"{header.file}: the physical or digital range of {', '.join(unscaled)} is empty or "
            "no number, so the values are the stored integers, with no unit"
        )
    return Scale.of(gains, offsets), units


def _status_line(header: Header, signal: Signal) -> tuple[float, float]:
    """The scale of a BDF's `Status`, or none if it is BioSemi's bit field.

    A bit field takes all 24 bits. Its physical range is often false, copied from the EEG channels,
    and is then symmetric. Exporters that really scale their codes write another range.
    """
    line = _line(signal)
    if line is None or line == _UNSCALED:
        return _UNSCALED
    low, high, digital_low, digital_high = (number(signal.fields[n]) or 0 for n in _RANGE_FIELDS)
    if abs(digital_high - digital_low) < 2**24 - 2:
        return line
    is_boolean = signal.fields["physical_dimension"].lower() == CODE_UNIT
    is_symmetric = abs(low + high) <= abs(high - low) / 100
    if not is_symmetric and not (is_boolean and high <= 1):
        return line
    if not is_boolean and abs(high) < _SMALLEST_AMPLIFIER_RANGE:
        warn(
            f"{header.file}: Status is read as BioSemi's bit field, so its physical range of "
            f"{float(low):g} to {float(high):g} is ignored. If that range is true, multiply the "
            f"values by {line[0]:.9g} and add {line[1]:.9g}."
        )
    return _UNSCALED


def _line(signal: Signal) -> tuple[float, float] | None:
    """The gain and offset that map the digital range onto the physical one."""
    limits = [value for name in _RANGE_FIELDS if (value := number(signal.fields[name])) is not None]
    if len(limits) < len(_RANGE_FIELDS):
        return None
    low, high, digital_low, digital_high = limits
    if low == high or abs(digital_high - digital_low) < 1e-100:
        return None
    gain = (high - low) / (digital_high - digital_low)
    return float(gain), float(low - digital_low * gain)
