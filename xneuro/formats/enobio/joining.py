"""The groups of one or more files, joined along time."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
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
    """The parts by their first timestamps, which are truer than the stamps in their names."""
    ordered: list[Part] = []
    for part in sorted(parts, key=lambda part: part.start):
        if not part.start and len(parts) > 1:
            warn(f"{part.file}: the start is unknown, so this file is left out")
            continue
        last = ordered[-1] if ordered else None
        if last and (last.start, last.milliseconds) == (part.start, part.milliseconds):
            warn(f"{part.file}: this covers the same time as {last.file.name}, and is left out")
            continue
        if last and (overlap := last.start + last.milliseconds - part.start) >= 0:
            fault = f"{part.file}: this begins {overlap / 1000:g} s before {last.file.name} ends"
            if overlap > _SLIGHT_OVERLAP:
                raise FormatError(f"{fault}; open them one by one, or choose with tag=")
            warn(f"{fault}, so time does not rise throughout")
        ordered.append(part)
    return ordered or parts[:1]


class _Joined(Reader):
    """Readers end to end. Each that has a scale here gives scaled values."""

    def __init__(self, readers: Sequence[Reader], scales: Sequence[Scale | None]) -> None:
        self.readers, self.scales = tuple(readers), tuple(scales)
        self.edges = np.cumsum([0, *(reader.shape[0] for reader in readers)])
        super().__init__(
            [file for reader in readers for file in reader.files],
            (self.edges[-1], readers[0].shape[1]),
            np.float64 if any(scales) else np.result_type(*{one.dtype for one in readers}),
            max(reader.row_bytes for reader in readers),
        )
        self.block_bytes = max(reader.block_bytes for reader in readers)

    def _pieces(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """Each reader that has some of these rows, and its own numbers for them."""
        first, last = np.searchsorted(self.edges, [start, stop - 1], "right").tolist()
        edges = self.edges.tolist()
        return [
            (n, max(start - edges[n], 0), min(stop, edges[n + 1]) - edges[n])
            for n in range(first - 1, last)
        ]

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        def read_piece(piece: tuple[int, int, int]) -> NDArray[Any]:
            stored = self.readers[piece[0]].read(*piece[1:], columns)
            if (scale := self.scales[piece[0]]) is None:
                return stored
            values = np.empty(stored.shape)
            scale.decoder(values.dtype)(stored, values)
            return values

        threads = 1 if self.files[0].local else REQUESTS
        return np.concatenate(map_threads(read_piece, self._pieces(start, stop), threads))

    def narrowed(self, start: int, stop: int) -> Self:
        part, pieces = copy(self), self._pieces(start, stop)
        first, last = pieces[0][0], pieces[-1][0] + 1
        part.readers = tuple(self.readers[n].narrowed(low, high) for n, low, high in pieces)
        part.scales, part.edges = self.scales[first:last], self.edges[first : last + 1].copy()
        part.files = tuple(file for reader in part.readers for file in reader.files)
        return part


def groups(parts: Sequence[Part]) -> dict[str, Group | Family]:
    zero = parts[0].start
    found: dict[str, Group | Family] = {}
    for kind in dict.fromkeys(kind for part in parts for kind in part.signals):
        spells = _spells([part for part in parts if kind in part.signals], kind)
        for name, (names, members) in zip(in_order(kind, len(spells)), spells, strict=True):
            found[name] = Group(partial(_signal, members, kind, names, zero), unique_names(names))
    found["events"] = Family(partial(_events, parts, zero), has_channels=False)
    return found


def _spells(parts: Sequence[Part], kind: str) -> list[tuple[Sequence[str], list[Part]]]:
    """Successive parts with one rate and montage. A part with no `.info` fits any montage."""
    spells: list[tuple[Sequence[str], list[Part]]] = []
    for part in parts:
        signal = part.signals[kind]
        if spells:
            names, members = spells[-1]
            unnamed = channel_names({}, len(names))
            alike = len(names) == len(signal.names) and (
                names == signal.names or unnamed in (names, signal.names)
            )
            if alike and members[0].signals[kind].runs["step"][0] == signal.runs["step"][0]:
                members.append(part)
                spells[-1] = (signal.names if names == unnamed else names, members)
                continue
        spells.append((signal.names, [part]))
    return spells


def _signal(parts: Sequence[Part], kind: str, names: Sequence[str], zero: int) -> Contents:
    signals = [part.signals[kind] for part in parts]
    runs = np.concatenate([signal.runs for signal in signals])
    runs["first"] += np.repeat([p.start - zero for p in parts], [len(s.runs) for s in signals])
    reader, scale = _reader(signals)
    attrs: dict[str, Any] = {"header": parts[0].header} if parts[0].header else {}
    if len(signals) > 1:
        attrs["samples_per_file"] = [signal.reader.shape[0] for signal in signals]
    channels = kinds.channel_coords(names, signals[0].unit)
    return kinds.signal(reader, Clock(runs), channels, scale, attrs)


def _reader(signals: Sequence[Signal]) -> tuple[Reader, Scale | None]:
    readers, scales = [s.reader for s in signals], [s.scale for s in signals]
    if len(signals) == 1:
        return readers[0], scales[0]
    if all(scales):
        return _Joined(readers, [None] * len(readers)), scales[0]
    return _Joined(readers, scales), None


def _events(parts: Sequence[Part], zero: int) -> dict[str, Group]:
    threads = 1 if parts[0].file.local else REQUESTS
    times, values, labels = [], [], []
    for part, found in zip(parts, map_threads(lambda p: p.markers(), parts, threads), strict=True):
        times.append((found.milliseconds + (part.start - zero)) / 1000)
        values.append(found.codes)
        labels += [part.trigger_names.get(code) or f"{code:.15g}" for code in values[-1].tolist()]
    describe = partial(kinds.events, np.concatenate(times), labels, np.concatenate(values))
    return {"events": Group(describe, listed=bool(labels))}
