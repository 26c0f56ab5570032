"""Streams: placing a store's packets in time, and what streams from TEV and SEV have in common.

Each channel of a stream has its own packets. Those that begin at one time make a step. The offsets
of the packets go into a table by step and channel, from which any range of samples can be read.
Where a step does not begin as the one before it ends, `time` has a gap.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.recording import Contents
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.index import Store
from xneuro.formats.tdt.packets import ABSENT, PacketFormat, StreamReader

BANDS = {"SU": 16, "LFP": 0}
"""The vendor's names for the halves of a packed sample, and the lowest bit of each."""

_MOST_CELLS_PER_RECORD = 64
_BATCH = 2**18


@dataclass(frozen=True)
class Stream:
    """A store's stored numbers, from whichever files hold them."""

    reader: Reader
    clock: Clock
    channels: list[int]
    stored: np.dtype[Any]
    """The type in the files. The reader's is wider if it has to give NaN."""

    def band(self, name: str) -> "Stream":
        """One of the two `BANDS` of a stream of packed samples."""
        reader = _BandReader(self.reader, BANDS[name])
        return replace(self, reader=reader, stored=np.dtype(np.int16))

    def contents(self, factor: float | None) -> Contents:
        """The stream as a signal. Dividing by `factor` gives volts, if it is known."""
        gain = 1.0
        unit = ""
        if factor:
            gain = 1 / factor
            unit = "V"
        names = [str(channel) for channel in self.channels]
        coords = kinds.channel_coords(names, unit)
        return kinds.signal(self.reader, self.clock, coords, Scale.of(gain))


class _BandReader(Reader):
    """The 16 bits of each packed sample that begin at bit `shift`."""

    def __init__(self, packed: Reader, shift: int) -> None:
        self.packed = packed
        self.shift = shift
        self.record_rows = packed.record_rows
        self.column_major = packed.column_major
        self.block_bytes = packed.block_bytes
        dtype = "int16"
        if packed.dtype.kind == "f":  # Some samples are missing, and must be NaN.
            dtype = "float32"
        super().__init__(packed.files, packed.shape, dtype, packed.row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        words = self.packed.read(start, stop, columns)
        integers = np.nan_to_num(words).astype(np.int32)
        half = (integers >> self.shift).astype(np.int16)
        if self.dtype.kind == "f":
            return np.where(np.isnan(words), np.float32("nan"), half)
        return half

    def narrowed(self, start: int, stop: int) -> Reader:
        return _BandReader(self.packed.narrowed(start, stop), self.shift)


def tev_stream(store: Store, tev: File | None, origin: str, where: str) -> Stream:
    """The packets of a stream, or snips that are consecutive pieces of sweeps."""
    packet = PacketFormat.of(store, where)
    if not packet.points:
        raise FormatError(f"{where}: its packets hold no samples")
    channels = store.channels()
    times, rows = _find_steps(store, len(channels), packet, where)
    offsets = _build_offset_table(store, rows, len(times), channels, where)
    reader = StreamReader(tev, offsets, packet, origin)
    reader.warn_of_lost_samples(where)
    clock = _build_clock(times, packet, where)
    return Stream(reader, clock, channels.tolist(), packet.dtype)


def require_mostly_filled(rows: int, channels: int, records: int, where: str) -> None:
    """Refuse a table by time and channel that is far larger than the records that fill it."""
    if rows * channels > _MOST_CELLS_PER_RECORD * records:
        raise FormatError(
            f"{where}: its {channels:,} channels have almost no times in common. "
            "The index is damaged"
        )


def _find_steps(
    store: Store, channels: int, packet: PacketFormat, where: str
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """The times at which packets begin, and which of them is each record's."""
    times, rows = np.unique(layout.snapped(store.columns["time"]), return_inverse=True)
    if len(times) * channels > len(store.columns["offset"]):
        # Packets this close cannot follow each other, so they are channels of one step.
        samples_apart = np.diff(times, prepend=-np.inf) * packet.rate
        begins_step = samples_apart > packet.points / 4
        steps = np.cumsum(begins_step) - 1
        step_times = times[begins_step]
        lag = np.max(times - step_times[steps]) * packet.rate
        if lag > 0.5:
            warn(
                f"{where}: its channels' packets begin up to {lag:.1f} samples apart. "
                "They are given the earliest one's time"
            )
        times = step_times
        rows = steps[rows]
    repeats = store.columns.get("repeats", 1)
    return times, np.repeat(rows.astype(np.int32), repeats)


def _build_offset_table(
    store: Store, rows: NDArray[np.int32], count: int, channels: NDArray[np.intp], where: str
) -> NDArray[np.int64]:
    """The offsets by step and channel."""
    require_mostly_filled(count, len(channels), len(rows), where)
    column_of = np.zeros(channels[-1] + 1, np.intp)
    column_of[channels] = np.arange(len(channels))
    table = np.full((count, len(channels)), ABSENT)
    for first in range(0, len(rows), _BATCH):
        part = slice(first, first + _BATCH)
        columns = column_of[store.columns["channel"][part]]
        cells = rows[part] * np.intp(len(channels)) + columns
        table.ravel()[cells] = store.columns["offset"][part]

    absent = table == ABSENT
    lacking = np.count_nonzero(absent)
    if lacking:
        warn(
            f"{where}: its channels are uneven. The index lacks {lacking:,} packets of channel "
            f"{layout.listed(channels[absent.any(axis=0)])}, and their samples are NaN"
        )
    repeated = len(rows) - (table.size - lacking)
    if repeated:
        warn(
            f"{where}: {repeated:,} packets share time and channel with a later one, which is kept"
        )
    return table


def _build_clock(times: NDArray[np.float64], packet: PacketFormat, where: str) -> Clock:
    """The samples' times. Each step is judged alone, so that drift is not taken for a gap."""
    samples = (times - times[0]) * packet.rate
    slips = np.diff(samples) - packet.points
    tolerance = max(0.5, 1.01 * packet.rate / layout.TICK_RATE)
    overlaps = np.count_nonzero(slips < -tolerance)
    if overlaps:
        warn(
            f"{where}: {overlaps:,} packets begin before the previous packet ends. "
            "Each is left at its recorded time, so time does not always increase"
        )
    begins_run = np.r_[True, np.abs(slips) > tolerance]
    run_starts = np.flatnonzero(begins_run)
    sizes = np.diff(run_starts, append=len(times)) * packet.points
    first_samples = np.rint(samples[run_starts])
    clock = Clock.regular(packet.rate, sizes, origin=times[0], first=first_samples)

    first_rows = np.arange(len(times)) * packet.points
    drift = np.abs(clock.times(first_rows) - times)
    rate_rounding = 2.0**-23 * (times - times[0])  # The index holds the rate as a float32.
    allowed_drift = 2 * tolerance / packet.rate + rate_rounding
    if np.any(drift > allowed_drift):
        warn(
            f"{where}: the packets' times differ by up to {drift.max():.3g} s from the stated rate "
            f"of {packet.rate:g} Hz. `time` follows the stated rate."
        )
    return clock
