"""Epocs: onsets with values, and the offsets that were recorded or must be inferred."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents

_ICON_ON = 3
_ICON_OFF = 4


@dataclass(frozen=True)
class Epocs:
    """A store's events, in order of time."""

    onset: NDArray[np.float64]
    value: NDArray[np.float64]
    note: NDArray[np.uint32]
    """The number of each event's note, or 0."""
    offset: NDArray[np.float64]
    recorded: NDArray[np.bool_]
    """Whether each offset is in the file. If not, it is the next onset, or infinity."""

    @classmethod
    def of(cls, time: NDArray[np.float64], value: NDArray[Any], note: NDArray[Any]) -> Self:
        """Events that each last until the next one begins. The last one never ends."""
        next_onset = np.r_[time[1:], np.inf]
        return cls(time, value, note, next_onset, recorded=np.zeros(len(time), bool))

    def take(self, rows: NDArray[Any]) -> Self:
        """The events in these rows."""
        columns = [getattr(self, field.name)[rows] for field in fields(self)]
        return type(self)(*columns)

    def _alternate_with(self, ends: NDArray[np.float64]) -> bool:
        """Whether one of `ends` follows each onset, before the next. The last may have none."""
        count = len(ends)
        if len(self.onset) - count not in (0, 1):
            return False
        after_onset = self.onset[:count] <= ends
        before_next = ends <= self.offset[:count]
        return bool(np.all(after_onset & before_next))

    def ended_by(self, offsets: Arrays, where: str) -> "Epocs":
        """These events with the offsets that an offset store recorded."""
        ends = offsets["time"]
        epocs = self
        if ends[0] < self.onset[0]:
            # The line was already high when the block began.
            onset = np.r_[min(0.0, ends[0]), self.onset]
            value = np.r_[self.value[0], self.value]
            epocs = Epocs.of(onset, value, np.r_[0, self.note])

        count = len(epocs.onset)
        alternate = epocs._alternate_with(ends)
        if alternate:
            paired = np.arange(count)
        else:
            paired = np.searchsorted(ends, epocs.onset, "right")
        has_end = paired < len(ends)
        paired = np.minimum(paired, len(ends) - 1)
        recorded = has_end & (ends[paired] <= epocs.offset)
        if not alternate:
            pairs = recorded.sum()
            warn(
                f"{where}: onsets and offsets do not alternate, so an edge was lost. Each onset "
                f"takes the first offset before the next; {count - pairs:,} have none, "
                f"and {len(ends) - pairs:,} offsets are left out."
            )
        takes_offsets_note = recorded & (epocs.note == 0)
        note = np.where(takes_offsets_note, offsets["note"][paired], epocs.note)
        offset = np.where(recorded, ends[paired], epocs.offset)
        return replace(epocs, note=note, offset=offset, recorded=recorded)

    def ended_with(self, primary: "Epocs") -> "Epocs":
        """A secondary store's events, each ending with the primary's event that it belongs to."""
        same_count = len(primary.onset) == len(self.onset)
        if same_count and not np.any(primary.offset < self.onset):
            rows = np.arange(len(self.onset))
        else:
            rows = np.searchsorted(primary.onset, self.onset, "right") - 1
        primary_offset = primary.offset[rows]
        inside = (rows >= 0) & (self.onset <= primary_offset)
        offset = np.where(inside, primary_offset, self.offset)
        recorded = inside & primary.recorded[rows]
        return replace(self, offset=offset, recorded=recorded)

    def from_icon(self, where: str) -> "Epocs":
        """An iCon device writes both edges into one store, as two values."""
        on = self.value == _ICON_ON
        off = self.value == _ICON_OFF
        if not np.all(on | off) or not on.any():
            raise FormatError(
                f"{where}: its values are not an iCon's {_ICON_ON} and {_ICON_OFF}. "
                "Leave it out of icon="
            )
        epocs = Epocs.of(self.onset[on], np.ones(on.sum()), self.note[on])
        if not off.any():
            return epocs
        offsets = {"time": self.onset[off], "note": self.note[off]}
        return epocs.ended_by(offsets, where)

    def by_bit(self, where: str) -> "Epocs":
        """An event for each time that a bit is high, with the bit's number as its value."""
        in_range = (self.value >= -(2**31)) & (self.value < 2**32)
        if not in_range.all() or np.any(self.value % 1):
            raise FormatError(
                f"{where}: its values are not 32-bit whole numbers. Leave it out of bitwise="
            )
        words = self.value.astype(np.int64)
        rises = []
        falls = []
        bits = []
        for bit in range(32):
            is_high = (words >> bit) & 1
            edges = np.flatnonzero(np.diff(is_high, prepend=0, append=0))
            rises.append(edges[0::2])
            falls.append(edges[1::2])
            bits.append(np.full(len(edges) // 2, float(bit)))
        rise_rows = np.concatenate(rises)
        fall_rows = np.concatenate(falls)
        times = np.r_[self.onset, np.inf]  # A bit that stays high never ends.
        offset = times[fall_rows]
        epocs = Epocs(
            onset=times[rise_rows],
            value=np.concatenate(bits),
            note=self.note[rise_rows],
            offset=offset,
            recorded=offset < np.inf,
        )
        return epocs.take(np.argsort(rise_rows, kind="stable"))

    def contents(self, labels: str | Sequence[str] | NDArray[Any]) -> Contents:
        """The events as a group."""
        duration = self.offset - self.onset
        extras = {"offset_recorded": self.recorded}
        return kinds.events(self.onset, labels, self.value, duration, extras)
