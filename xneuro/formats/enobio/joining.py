"""The groups of one or more files, joined along time."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.text import unique_names
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.recording import Contents, Family, Group, in_order
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.enobio.part import Part, Signal, channel_names

_SLIGHT_OVERLAP = 1000
"""Milliseconds by which a corrected clock may make one file reach into the next."""


def in_time_order(parts: list[Part]) -> list[Part]:
    """The parts by their first timestamps, and without second copies."""
    ordered: list[Part] = []
    for part in sorted(parts, key=lambda part: part.start):
        if not part.start and len(parts) > 1:
            warn(f"{part.file}: the start is unknown, so this file is left out.")
            continue
        if ordered:
            last = ordered[-1]
            if (last.start, last.milliseconds) == (part.start, part.milliseconds):
                warn(
                    f"{part.file}: this covers the same time as {last.file.name}, and is left out."
                )
                continue
            _check_overlap(last, part)
        ordered.append(part)
    return ordered or parts[:1]


def _check_overlap(earlier: Part, later: Part) -> None:
    """Warn of a slight overlap in time, and refuse a larger one."""
    overlap = earlier.start + earlier.milliseconds - later.start
    if overlap < 0:
        return
    fault = f"{later.file}: this begins {overlap / 1000:g} s before {earlier.file.name} ends"
    if overlap > _SLIGHT_OVERLAP:
        raise FormatError(f"{fault}. Open the files one by one, or choose some with tag=")
    warn(f"{fault}, so `time` does not always increase.")


def _count_threads(file: File) -> int:
    """How many files like this one to read at once. Only remote files gain from several."""
    if file.local:
        return 1
    return REQUESTS


class _JoinedReader(Reader):
    """Readers end to end. Each that has a scale here gives scaled values."""

    def __init__(self, readers: Sequence[Reader], scales: Sequence[Scale | None]) -> None:
        self.readers = tuple(readers)
        self.scales = tuple(scales)
        lengths = [reader.shape[0] for reader in readers]
        self.edges = np.cumsum([0, *lengths])
        self.block_bytes = max(reader.block_bytes for reader in readers)

        dtype = np.result_type(*{reader.dtype for reader in readers})
        if any(scales):
            dtype = np.dtype(np.float64)
        files = [file for reader in readers for file in reader.files]
        shape = (self.edges[-1], readers[0].shape[1])
        row_bytes = max(reader.row_bytes for reader in readers)
        super().__init__(files, shape, dtype, row_bytes)

    def _split_rows(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """Each reader that has some of these rows, and its own numbers for them."""
        first, last = np.searchsorted(self.edges, [start, stop - 1], "right").tolist()
        pieces = []
        for number in range(first - 1, last):
            begin, end = self.edges[number : number + 2].tolist()
            own_start = max(start - begin, 0)
            own_stop = min(stop, end) - begin
            pieces.append((number, own_start, own_stop))
        return pieces

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        def read_piece(piece: tuple[int, int, int]) -> NDArray[Any]:
            number, low, high = piece
            stored = self.readers[number].read(low, high, columns)
            scale = self.scales[number]
            if scale is None:
                return stored
            values = np.empty(stored.shape)
            decode = scale.decoder(values.dtype)
            decode(stored, values)
            return values

        pieces = self._split_rows(start, stop)
        blocks = map_threads(read_piece, pieces, _count_threads(self.files[0]))
        return np.concatenate(blocks)

    def narrowed(self, start: int, stop: int) -> Self:
        pieces = self._split_rows(start, stop)
        numbers = [number for number, _, _ in pieces]
        first = numbers[0]
        end = numbers[-1] + 1
        readers = [self.readers[number].narrowed(low, high) for number, low, high in pieces]

        part = copy(self)
        part.readers = tuple(readers)
        part.scales = self.scales[first:end]
        part.edges = self.edges[first : end + 1].copy()
        part.files = tuple(file for reader in readers for file in reader.files)
        return part


def groups(parts: Sequence[Part]) -> dict[str, Group | Family]:
    """The signals and the events of parts that are in order of time."""
    zero = parts[0].start
    found: dict[str, Group | Family] = {}
    for kind in dict.fromkeys(kind for part in parts for kind in part.signals):
        with_signal = [part for part in parts if kind in part.signals]
        series = _split_by_montage(with_signal, kind)
        group_names = in_order(kind, len(series))
        for name, (channels, members) in zip(group_names, series, strict=True):
            describe = partial(_describe_signal, members, kind, channels, zero)
            found[name] = Group(describe, unique_names(channels))
    found["events"] = Family(partial(_find_events, parts, zero), has_channels=False)
    return found


def _split_by_montage(parts: Sequence[Part], kind: str) -> list[tuple[Sequence[str], list[Part]]]:
    """Each series of successive parts with one rate and montage, and its channel names."""
    series: list[tuple[Sequence[str], list[Part]]] = []
    for part in parts:
        signal = part.signals[kind]
        if series:
            names, members = series[-1]
            shared = _shared_montage(names, signal.names)
            same_rate = members[0].signals[kind].period == signal.period
            if shared is not None and same_rate:
                members.append(part)
                series[-1] = (shared, members)
                continue
        series.append((signal.names, [part]))
    return series


def _shared_montage(first: Sequence[str], second: Sequence[str]) -> Sequence[str] | None:
    """The channel names of two parts, if they agree. A part with no `.info` fits any montage."""
    if len(first) != len(second):
        return None
    unnamed = channel_names({}, len(first))
    if first == unnamed:
        return second
    if second in (first, unnamed):
        return first
    return None


def _describe_signal(parts: Sequence[Part], kind: str, names: Sequence[str], zero: int) -> Contents:
    """One kind of signal of several parts. Time counts from the Unix millisecond `zero`."""
    signals = [part.signals[kind] for part in parts]
    runs = np.concatenate([signal.runs for signal in signals])
    starts = [part.start - zero for part in parts]
    run_counts = [len(signal.runs) for signal in signals]
    runs["first"] += np.repeat(starts, run_counts)
    reader, scale = _join_readers(signals)
    attrs: dict[str, Any] = {}
    if parts[0].header:
        attrs["header"] = parts[0].header
    if len(signals) > 1:
        attrs["samples_per_file"] = [signal.reader.shape[0] for signal in signals]
    channels = kinds.channel_coords(names, signals[0].unit)
    return kinds.signal(reader, Clock(runs), channels, scale, attrs)


def _join_readers(signals: Sequence[Signal]) -> tuple[Reader, Scale | None]:
    """One reader of all the signals, and the scale that is still to be applied."""
    readers = [signal.reader for signal in signals]
    scales = [signal.scale for signal in signals]
    if len(signals) == 1:
        return readers[0], scales[0]
    if all(scales):
        return _JoinedReader(readers, [None] * len(readers)), scales[0]
    return _JoinedReader(readers, scales), None


def _find_events(parts: Sequence[Part], zero: int) -> dict[str, Group]:
    """The markers of all parts as one group, which is in the tree only if it has any."""
    markers_by_part = map_threads(lambda part: part.markers(), parts, _count_threads(parts[0].file))
    times = []
    codes = []
    labels = []
    for part, markers in zip(parts, markers_by_part, strict=True):
        milliseconds = markers.milliseconds + (part.start - zero)
        times.append(milliseconds / 1000)
        codes.append(markers.codes)
        for code in markers.codes.tolist():
            labels.append(part.trigger_names.get(code) or f"{code:.15g}")
    describe = partial(kinds.events, np.concatenate(times), labels, np.concatenate(codes))
    return {"events": Group(describe, listed=bool(labels))}
