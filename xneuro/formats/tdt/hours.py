"""A stream from SEV files: channels side by side, and hours end to end."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model.readers import ColumnReader, Columns, MemoryReader, Reader, RecordReader
from xneuro.core.time.clock import Clock
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.logs import read_log
from xneuro.formats.tdt.sev import SevFile
from xneuro.formats.tdt.sidecars import read_if_usable
from xneuro.formats.tdt.streams import Stream

_ASSUMED_RATE = layout.TICK_RATE / 8
_HEADER_BYTES = layout.SEV_HEADER.itemsize


@dataclass(frozen=True)
class SevSettings:
    """A store's rate and format, as far as they are known."""

    rate: float | None = None
    format: int | None = None


class _HourReader(Reader):
    """The files of successive hours as one array. `parts` has each one's first row."""

    column_major = True

    def __init__(self, hours: Sequence[Reader]) -> None:
        edges = np.cumsum([0, *(hour.shape[0] for hour in hours)]).tolist()
        self.parts = tuple(zip(edges, hours, strict=False))
        self.block_bytes = hours[0].block_bytes
        files = [file for hour in hours for file in hour.files]
        dtype = np.result_type(*{hour.dtype for hour in hours})
        super().__init__(files, (edges[-1], hours[0].shape[1]), dtype)

    def _hours_between(self, start: int, stop: int) -> tuple[tuple[int, Reader], ...]:
        """The hours that have any of these rows, each with its first row."""
        found = []
        for first, hour in self.parts:
            if max(start, first) < min(stop, first + hour.shape[0]):
                found.append((first, hour))
        return tuple(found)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        pieces = []
        for first, hour in self._hours_between(start, stop):
            own_start = max(start - first, 0)
            own_stop = min(stop - first, hour.shape[0])
            pieces.append(hour.read(own_start, own_stop, columns))
        if len(pieces) == 1:
            return pieces[0]
        return np.concatenate(pieces)

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.parts = self._hours_between(start, stop)
        part.files = tuple(file for _, hour in part.parts for file in hour.files)
        return part


def sev_stream(
    files: Sequence[SevFile],
    logs: Mapping[int, File],
    given: SevSettings,
    indexed: SevSettings,
    where: str,
) -> Stream:
    """A store's stream. `given` is from the user's options, and `indexed` from the Tbk or TSQ."""
    rate = _choose_rate(files, given, indexed, where)
    dtype = _choose_dtype(files, given, indexed, where)
    if all(sev.format is None for sev in files) and None in (given.rate, given.format):
        warn(
            f"{where}: its SEV headers are empty, so the samples are taken to be {dtype.name} at "
            f"{rate:.10g} Hz. If that is wrong, pass sev_format= and sev_rate=."
        )
    channels = sorted({sev.channel for sev in files})
    hour_numbers = sorted({sev.hour for sev in files})
    hours: dict[int, dict[int, Reader]] = {hour: {} for hour in hour_numbers}
    for sev in files:
        other = hours[sev.hour].get(sev.channel)
        if other is not None:
            raise FormatError(
                f"{where}: {other.files[0].name} and {sev.file.name} both hold channel "
                f"{sev.channel}. Open a file of the recording that you mean, or move the other"
            )
        rows = (sev.file.size - _HEADER_BYTES) // dtype.itemsize
        hours[sev.hour][sev.channel] = RecordReader(sev.file, _HEADER_BYTES, rows, dtype)

    nothing = MemoryReader(np.empty(0, dtype))
    readers = []
    for by_channel in hours.values():
        columns = [by_channel.get(channel, nothing) for channel in channels]
        readers.append(ColumnReader(columns))
    _warn_of_losses(files, channels, readers, dtype, where)
    sizes = {hour: reader.shape[0] for hour, reader in zip(hours, readers, strict=True)}
    clock = _build_clock(sizes, logs, rate, where)
    if len(readers) == 1:
        return Stream(readers[0], clock, channels, dtype)
    return Stream(_HourReader(readers), clock, channels, dtype)


def _choose_rate(
    files: Sequence[SevFile], given: SevSettings, indexed: SevSettings, where: str
) -> float:
    """The user's rate, or else the block's, or else that of the SEV headers."""
    if given.rate is not None:
        return given.rate
    rates = sorted({sev.rate for sev in files if sev.rate is not None})
    if indexed.rate is not None:
        if len(rates) == 1 and math.isclose(rates[0], indexed.rate, rel_tol=1e-5):
            return rates[0]
        if rates:
            warn(
                f"{where}: its SEV headers give {layout.listed(rates)} Hz, but the block gives "
                f"{indexed.rate:.10g} Hz, which is used. To use another rate, pass sev_rate=."
            )
        return indexed.rate
    if len(rates) == 1:
        return rates[0]
    if all(sev.format is None for sev in files):
        return _ASSUMED_RATE
    raise FormatError(f"{where}: its SEV headers do not agree on a sampling rate. Pass sev_rate=")


def _choose_dtype(
    files: Sequence[SevFile], given: SevSettings, indexed: SevSettings, where: str
) -> np.dtype[Any]:
    """The user's sample type, or else that of the SEV headers, or else the block's."""
    if given.format is not None:
        return layout.sample_type(given.format, where)
    codes = {sev.format for sev in files if sev.format is not None}
    # The header's three bits cannot say that samples are packed.
    if not codes or indexed.format == layout.PACKED:
        return layout.sample_type(indexed.format or 0, where)
    if len(codes) > 1:
        raise FormatError(f"{where}: its SEV headers differ in sample format. Pass sev_format=")
    return layout.sample_type(codes.pop(), where)


def _warn_of_losses(
    files: Sequence[SevFile],
    channels: Sequence[int],
    hours: Sequence[ColumnReader],
    dtype: np.dtype[Any],
    where: str,
) -> None:
    """Warn of channels with no file, of files that are cut short, and of short channels."""
    stated = max(sev.channels for sev in files)
    if len(channels) < stated:
        absent = layout.listed(sorted(set(range(1, stated + 1)) - set(channels)))
        warn(f"{where}: it has {stated} channels, but the SEV files of {absent} are missing")

    cut = []
    for sev in files:
        spare_bytes = (sev.file.size - _HEADER_BYTES) % dtype.itemsize
        if spare_bytes or sev.file.size < sev.stated_bytes:
            cut.append(sev.file.name)
    if cut:
        message = f"{where}: SEV files are cut short ({layout.listed(cut, 2)})"
        if len(hours) > 1:
            message += ", so later hours may begin too early"
        warn(message)

    short = set()
    for hour in hours:
        for channel, reader in zip(channels, hour.channels, strict=True):
            if reader.shape[0] < hour.shape[0]:
                short.add(channel)
    if short:
        warn(
            f"{where}: its channels are uneven; SEV files of channel {layout.listed(sorted(short))}"
            " are short or missing, and the samples that they lack are NaN"
        )


def _build_clock(
    sizes: Mapping[int, int], logs: Mapping[int, File], rate: float, where: str
) -> Clock:
    """The times of each hour's samples: as its log has them, or else following the hour before."""
    runs = []
    end = 0  # The sample after the previous hour's last.
    expected = 0  # The hour that should come next.
    for hour, size in sizes.items():
        log = read_if_usable(read_log, logs.get(hour))
        if log is None:
            end += round((hour - expected) * 3600 * rate)
            firsts = np.array([end])
            lengths = np.array([size])
        else:
            early = max(end - int(log.firsts[0]), 0)
            firsts = log.firsts + early
            lengths = log.sizes(size)
            if early > 1:
                warn(f"{log.file}: it begins before the hour before it ends, and is put after that")
        if hour > expected:
            absent = layout.listed(range(expected, hour))
            message = f"{where}: the SEV files of hour {absent} are missing."
            if log is None:
                message += " Each is taken to last 3600 s, so later times are estimates."
            warn(message)
        runs.append(Clock.regular(rate, lengths, first=firsts))
        end = int(firsts[-1] + lengths[-1])
        expected = hour + 1
    return Clock.concat(runs)
