"""`.tev`: gathering the payloads of stream packets and snips."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File, pick_spans
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model.readers import Columns, Reader
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.index import Store

ABSENT = -(2**63)
"""The offset of a packet that has no record."""

MOST_PACKET_BYTES = 2**20


@dataclass(frozen=True)
class PacketFormat:
    """What all packets of a store have in common."""

    format: int
    dtype: np.dtype[Any]
    points: int
    rate: float

    @property
    def bytes(self) -> int:
        return self.points * self.dtype.itemsize

    @classmethod
    def of(cls, store: Store, where: str) -> Self:
        """The format of a store's packets. `where` names the store in an error."""
        layouts = store.columns["layouts"][:, :3]
        if np.any(layouts != layouts[0]):
            raise FormatError(
                f"{where}: its packets differ in size, format or rate. The index is damaged"
            )
        size = 4 * (int(layouts[0, 0]) - layout.HEADER_WORDS)
        code = stated_format(store)
        rate = stated_rate(store)
        dtype = layout.sample_type(code, where)
        limits.require_at_most(size, MOST_PACKET_BYTES, "the size of a packet", where)
        if size < 0 or size % dtype.itemsize:
            raise FormatError(f"{where}: a packet of {size} bytes cannot hold {dtype} samples")
        if rate is None:
            raise FormatError(f"{where}: the index gives it no usable sampling rate")
        return cls(code, dtype, size // dtype.itemsize, rate)


def stated_format(store: Store) -> int:
    """The code of the sample format in the store's first record."""
    return int(store.columns["layouts"][0, 1])


def stated_rate(store: Store) -> float | None:
    """The sampling rate in the store's first record, or None if it is not usable."""
    bits = store.columns["layouts"][0, 2].astype(np.uint32)
    rate = bits.view(np.float32).item()
    if not layout.is_rate(rate):
        return None
    return layout.exact_rate(rate)


def is_in_sev(store: Store) -> bool:
    """Whether the store's records say that its samples are in SEV files."""
    return bool(store.columns["layouts"][:, 3].any())


class _PacketReader(Reader):
    """A reader of the packets in a table of offsets, whose first axis is time."""

    def __init__(
        self,
        tev: File | None,
        offsets: NDArray[np.int64],
        packet: PacketFormat,
        shape: tuple[int, int],
        origin: str,
    ) -> None:
        """`origin` identifies the offsets, which spares hashing them."""
        self.offsets = offsets
        self.packet = packet
        self.origin = origin
        self.first = 0
        """The number of the table's first row."""
        self.last_offset = -packet.bytes
        """The highest offset at which the TEV holds a whole packet."""
        self.reach = packet.bytes
        """Packets up to this far apart are read in one request, with what lies between them."""
        files = []
        if tev is not None:
            files = [tev]
            self.last_offset += tev.size
            self.reach += tev.request_cost
        self.whole = not packet.bytes or 0 <= offsets.min() <= offsets.max() <= self.last_offset
        """Whether the TEV holds every packet, so that no sample is NaN."""

        dtype = packet.dtype
        if not self.whole:
            dtype = np.promote_types(dtype, np.float32)
        row_bytes = self._estimate_packet_cost() * offsets.size / shape[0]
        super().__init__(files, shape, dtype, row_bytes)

    def _estimate_packet_cost(self) -> float:
        """The bytes that are read for each packet, judging by some thousand from the middle."""
        rows = len(self.offsets)
        sampled_rows = max(2**13 * rows // self.offsets.size, 2)
        middle = self.offsets[rows // 2 : rows // 2 + sampled_rows]
        costs = self._costs(np.sort(middle, axis=None))
        return float(costs.mean())

    def __dask_tokenize__(self) -> object:
        identities = [file.identity for file in self.files]
        return type(self).__name__, self.origin, identities, self.first, len(self.offsets)

    def narrowed(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.offsets = self._offsets_of(start, stop)
        part.first = start // self.record_rows
        return part

    def _offsets_of(self, start: int, stop: int) -> NDArray[np.int64]:
        """The offsets of the packets that hold these rows."""
        low = start // self.record_rows
        high = (stop + self.record_rows - 1) // self.record_rows
        return self.offsets[low - self.first : high - self.first]

    def _costs(self, sorted_offsets: NDArray[np.int64]) -> NDArray[np.int64]:
        """The bytes that each packet adds to a read. A request of its own counts as `reach`."""
        distances = np.diff(sorted_offsets, prepend=sorted_offsets[:1])
        return distances.clip(self.packet.bytes, self.reach)

    def _gather(self, offsets: NDArray[np.int64]) -> NDArray[Any]:
        """The samples at each offset, along a new last axis."""
        if not self.whole:
            return self._gather_in_batches(offsets)
        first = int(offsets.min())
        span = int(offsets.max()) - first
        if span > CHUNK_BYTES:
            return self._gather_in_batches(offsets)
        tev = self.files[0]
        packet = self.packet
        are_close = span <= offsets.size * 2 * self.reach
        if tev.local and packet.bytes and are_close:
            # It is quicker to read everything between them than to ask for each packet.
            data = tev.read(first, first + span + packet.bytes)
            return pick_spans(data, offsets - first, packet.bytes).view(packet.dtype)
        return tev.gather(offsets, packet.bytes).view(packet.dtype)

    def _gather_in_batches(self, offsets: NDArray[np.int64]) -> NDArray[Any]:
        """`_gather` for packets that are far apart or missing. It holds one chunk at a time."""
        packet = self.packet
        flat = offsets.ravel()
        samples = np.empty((len(flat), packet.points), self.dtype)
        present = (flat >= 0) & (flat <= self.last_offset)
        if not self.whole:
            samples[~present] = np.nan
        places = np.flatnonzero(present)
        places = places[np.argsort(flat[places], kind="stable")]
        batch_numbers = np.cumsum(self._costs(flat[places])) // CHUNK_BYTES
        batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
        for batch in np.split(places, batch_starts):
            if len(batch):
                payloads = self.files[0].gather(flat[batch], packet.bytes)
                samples[batch] = payloads.view(packet.dtype)
        return samples.reshape(*offsets.shape, packet.points)

    def warn_of_lost_samples(self, where: str) -> None:
        """Warn if the TEV is missing, or ends before some packets."""
        if self.whole:
            return
        if not self.files:
            warn(f"{where}: the block's TEV file is missing, so all samples are NaN")
            return
        is_outside = (self.offsets < 0) | (self.offsets > self.last_offset)
        lost = is_outside & (self.offsets != ABSENT)
        count = np.count_nonzero(lost)
        if count:
            warn(
                f"{where}: {self.files[0].name} is cut short. {count:,} of {lost.size:,} packets "
                "lie beyond its end, and their samples are NaN"
            )


class StreamReader(_PacketReader):
    """`(time, channel)`, from offsets by `(packet, channel)`."""

    column_major = True

    def __init__(
        self, tev: File | None, offsets: NDArray[np.int64], packet: PacketFormat, origin: str
    ) -> None:
        self.record_rows = packet.points
        shape = len(offsets) * packet.points, offsets.shape[1]
        super().__init__(tev, offsets, packet, shape, origin)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        by_step = self._offsets_of(start, stop)[:, columns]
        offsets = np.ascontiguousarray(by_step.T)
        skipped = start % self.record_rows
        samples = self._gather(offsets).reshape(len(offsets), -1)
        return samples[:, skipped : skipped + stop - start].T


class SnipReader(_PacketReader):
    """`(spike, sample)`, from an offset for each spike."""

    def __init__(
        self, tev: File | None, offsets: NDArray[np.int64], packet: PacketFormat, origin: str
    ) -> None:
        super().__init__(tev, offsets, packet, (len(offsets), packet.points), origin)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        return self._gather(self._offsets_of(start, stop))[:, columns]
