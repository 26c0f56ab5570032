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

_ICON_ON, _ICON_OFF = 3, 4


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
        return cls(time, value, note, np.r_[time[1:], np.inf], np.zeros(len(time), bool))

    def take(self, rows: NDArray[Any]) -> Self:
        """The events in these rows."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def ended_by(self, offsets: Arrays, where: str) -> "Epocs":
        """These events with the offsets that an offset store recorded."""
        ends = offsets["time"]
        epocs = self
        if ends[0] < self.onset[0]:
            # The line was already high when the block began.
            onset = np.r_[min(0.0, ends[0]), self.onset]
            epocs = Epocs.of(onset, np.r_[self.value[0], self.value], np.r_[0, self.note])
        count = len(epocs.onset)
        paired = np.arange(count)
        alternate = len(ends) in (count - 1, count) and np.all(
            (epocs.onset[: len(ends)] <= ends) & (ends <= epocs.offset[: len(ends)])
        )
        if not alternate:
            paired = np.searchsorted(ends, epocs.onset, "right")
        nearest = np.minimum(paired, len(ends) - 1)
        recorded = (paired < len(ends)) & (ends[nearest] <= epocs.offset)
        if not alternate:
            warn(
                f"{where}: onsets and offsets do not alternate, so an edge was lost. Each onset "
                f"takes the first offset before the next; {count - recorded.sum():,} have none, "
                f"and {len(ends) - recorded.sum():,} offsets are left out"
            )
        note = np.where(recorded & (epocs.note == 0), offsets["note"][nearest], epocs.note)
        offset = np.where(recorded, ends[nearest], epocs.offset)
        return replace(epocs, note=note, offset=offset, recorded=recorded)

    def ended_with(self, primary: "Epocs") -> "Epocs":
        """A secondary store's events, each ending with the primary's event that it belongs to."""
        rows = np.arange(len(self.onset))
        if len(primary.onset) != len(rows) or np.any(primary.offset < self.onset):
            rows = np.searchsorted(primary.onset, self.onset, "right") - 1
        inside = (rows >= 0) & (self.onset <= primary.offset[rows])
        offset = np.where(inside, primary.offset[rows], self.offset)
        return replace(self, offset=offset, recorded=inside & primary.recorded[rows])

    def from_icon(self, where: str) -> "Epocs":
        """An iCon device writes both edges into one store, as two values."""
        on, off = self.value == _ICON_ON, self.value == _ICON_OFF
        if not np.all(on | off) or not on.any():
            raise FormatError(
                f"{where}: its values are not an iCon's {_ICON_ON} and {_ICON_OFF}. "
                "Leave it out of icon="
            )
        epocs = Epocs.of(self.onset[on], np.ones(on.sum()), self.note[on])
        offsets = {"time": self.onset[off], "note": self.note[off]}
        return epocs.ended_by(offsets, where) if off.any() else epocs

    def by_bit(self, where: str) -> "Epocs":
        """An event for each time that a bit is high, with the bit's number as its value."""
        if not np.all((self.value >= -(2**31)) & (self.value < 2**32)) or np.any(self.value % 1):
            raise FormatError(
                f"{where}: its values are not 32-bit whole numbers. Leave it out of bitwise="
            )
        words = self.value.astype(np.int64)
        ends = np.r_[self.onset, np.inf]
        rises, falls, bits = [], [], []
        for bit in range(32):
            is_high = (words >> bit) & 1
            edges = np.flatnonzero(np.diff(is_high, prepend=0, append=0))
            rises.append(edges[0::2])
            falls.append(edges[1::2])
            bits.append(np.full(len(edges) // 2, float(bit)))
        rise = np.concatenate(rises)
        offset = ends[np.concatenate(falls)]
        epocs = Epocs(ends[rise], np.concatenate(bits), self.note[rise], offset, offset < np.inf)
        return epocs.take(np.argsort(rise, kind="stable"))

    def contents(self, labels: str | Sequence[str] | NDArray[Any]) -> Contents:
        """The events as a group."""
        duration = self.offset - self.onset
        extras = {"offset_recorded": self.recorded}
        return kinds.events(self.onset, labels, self.value, duration, extras)
