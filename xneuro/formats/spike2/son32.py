"""The 32-bit format: a table of channels, each a linked list of blocks."""

import heapq
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.formats.spike2.model import PIECE, WAVES, Channel, Kind, Son, layout, start_time
from xneuro.parsers.matlab import PagedFile

MAGIC = b"(C) CED 87"
HEADER = layout(
    512,
    version=(0, "i2"),
    magic=(2, "S10"),
    creator=(12, "S8"),
    units_per_tick=(20, "u2"),
    ticks_per_conversion=(22, "u2"),
    first_block=(26, "i4"),
    slots=(30, "i2"),
    last_tick=(40, "i4"),
    time_base=(44, "f8"),
    date=(52, "V8"),
    aligned=(60, "u1"),
    comments=(112, ("V80", (5,))),
)
CHANNEL = layout(
    140,
    first_block=(6, "i4"),
    last_block=(10, "i4"),
    blocks=(14, "u2"),
    extra_bytes=(16, "u2"),
    trigger=(18, "i2"),
    blocks_high=(20, "u2"),
    block_bytes=(22, "u2"),
    capacity=(24, "u2"),
    comment=(26, "V72"),
    last_tick=(98, "i4"),
    step=(102, "i4"),
    port=(106, "i2"),
    title=(108, "V10"),
    kind=(122, "u1"),
    scale=(124, "f4"),
    offset=(128, "f4"),
    units=(132, "V6"),
    divide=(138, "u2"),
)
BLOCK = "iiiiHH"
"""The previous and next block, the first and last tick, the channel, and the count of items."""
BLOCK_HEAD_BYTES = 20
SECTOR = 512

_PLAIN_BYTES = {Kind.Adc: 2, Kind.Marker: 8}
_MARKS = (Kind.AdcMark, Kind.RealMark, Kind.TextMark)
_FEW_BLOCKS = 16
_STRETCH = 2**23


def has_magic(head: bytes) -> bool:
    return head[2:12] == MAGIC


class Son32(Son):
    tick_type, mark_bytes = "i4", 8

    def __init__(self, pages: PagedFile) -> None:
        super().__init__(pages.source)
        data = pages.read(0, HEADER.itemsize)
        self.order = "<" if data[0] else ">"
        header = np.frombuffer(data, HEADER.newbyteorder(self.order))[0]
        self.version = int(header["version"])
        if not 1 <= self.version <= 9 or header["slots"] < 1:
            raise FormatError(
                f"{pages}: version {self.version} with {header['slots']} channels is no known "
                "kind of Spike2 file; the header is damaged"
            )
        # Before version 6 the time base and the alignment flag hold rubbish.
        base = float(header["time_base"]) if self.version >= 6 else 1e-6
        self.tick = self._checked_tick(int(header["units_per_tick"]) * base)
        self.last_tick = int(header["last_tick"])
        self.creator = header["creator"].decode("latin-1")
        self.comments = [_text(comment) for comment in header["comments"]]
        self.start_time = start_time(header["date"].tobytes(), self.order)
        self._pointer_bytes = SECTOR if self.version >= 9 else 1
        table = pages.read(SECTOR, SECTOR + CHANNEL.itemsize * int(header["slots"]))
        self.channels = [
            self._channel(number, kind, record, header)
            for number, record in enumerate(
                np.frombuffer(table, CHANNEL.newbyteorder(self.order)), 1
            )
            if (kind := self._kind(number, int(record["kind"])))
        ]

    def _channel(self, number: int, kind: Kind, record: Any, header: Any) -> Channel:
        modern, extra = self.version >= 6, int(record["extra_bytes"])
        divide = int(record["divide"])
        traces = max(divide, 1) if modern and kind is Kind.AdcMark else 1
        item_bytes = 8 + extra if kind in _MARKS else _PLAIN_BYTES.get(kind, 4)
        if kind in _MARKS and modern and header["aligned"] & 1:
            item_bytes += -item_bytes % 4
        high = int(record["blocks_high"]) if self.version >= 9 else 0
        return Channel(
            number,
            kind,
            title=_text(record["title"]),
            units=_text(record["units"]) if kind in (*WAVES, Kind.AdcMark, Kind.RealMark) else "",
            comment=_text(record["comment"]),
            port=int(record["port"]),
            step=int(record["step"]) if modern else divide * int(header["ticks_per_conversion"]),
            scale=float(record["scale"]),
            offset=float(record["offset"]),
            points=extra // {Kind.AdcMark: 2 * traces, Kind.RealMark: 4}.get(kind, 1),
            traces=traces,
            trigger=int(record["trigger"]),
            item_bytes=item_bytes,
            root=self._place(int(record["first_block"])),
            blocks=int(record["blocks"]) + (high << 16),
            block_bytes=int(record["block_bytes"]),
        )

    def _place(self, pointer: int) -> int:
        return 0 if pointer == -1 else pointer * self._pointer_bytes

    def _in_one_pass(self, channels: Sequence[Channel]) -> bool:
        return not self.file.local and sum(channel.blocks for channel in channels) > _FEW_BLOCKS

    def _companions(self, channels: Sequence[Channel]) -> Sequence[Channel]:
        return self.channels if self._in_one_pass(channels) else channels

    def _scan(self, channels: Sequence[Channel]) -> dict[int, tuple[NDArray[np.void], str]]:
        head_at = _streamed(self.file) if self._in_one_pass(channels) else _Guessing(self.file)
        unpack = struct.Struct(self.order + BLOCK).unpack
        chains = [_Chain(channel, self.file.size) for channel in channels]
        # All chains advance together, so the file is passed over once and in order.
        waiting = sorted((channel.root, n) for n, channel in enumerate(channels) if channel.root)
        while waiting:
            place, n = heapq.heappop(waiting)
            chain = chains[n]
            if chain.may_visit(place):
                _, following, *head = unpack(head_at(place, chain.channel.block_bytes))
                if chain.add(place, *head) and following != -1:
                    heapq.heappush(waiting, (self._place(following), n))
        return {chain.channel.number: chain.result() for chain in chains}


class _Chain:
    """One channel's blocks, up to the first that cannot be trusted."""

    def __init__(self, channel: Channel, file_size: int) -> None:
        self.channel, self._size = channel, file_size
        self._step = channel.step if channel.kind in WAVES else 0
        self._pieces: list[tuple[int, int, int, bool]] = []
        self._seen: set[int] = set()
        self._earliest = -(2**31)
        self._fault = ""

    def may_visit(self, place: int) -> bool:
        if place + BLOCK_HEAD_BYTES > self._size:
            return self._stop("a block lies past the end of the file, which is cut short")
        if place < SECTOR or place in self._seen:
            return self._stop("the chain of blocks loops or is broken")
        self._seen.add(place)
        return True

    def add(self, place: int, first: int, last: int, word: int, count: int) -> bool:
        channel, start = self.channel, place + BLOCK_HEAD_BYTES
        if (word & 0xFF) + ((word & 0x200) >> 1) != channel.number:
            return self._stop(f"the block at byte {place:,} belongs to another channel")
        if not count:
            return True
        if BLOCK_HEAD_BYTES + count * channel.item_bytes > channel.block_bytes:
            return self._stop(f"the block at byte {place:,} states more items than it can hold")
        if first < self._earliest:
            return self._stop(f"time runs backwards at byte {place:,}")
        if self._step:
            self._earliest = first + (count - 1) * self._step + 1
            if abs(self._earliest - 1 - last) >= self._step:
                self._fault = f"the times of the block at byte {place:,} do not fit the rate"
        else:
            self._earliest = first
        present = min(count, (self._size - start) // channel.item_bytes)
        if present:
            rises = channel.kind is Kind.EventBoth and bool(word & 0x100)
            self._pieces.append((start, first, present, rises))
        return present == count or self._stop("the file is cut short inside a block")

    def _stop(self, fault: str) -> bool:
        self._fault = fault
        return False

    def result(self) -> tuple[NDArray[np.void], str]:
        found, stated = len(self._seen), self.channel.blocks
        # Before version 9 the count has 16 bits, and a long recording overflows it.
        if not self._fault and (found - stated) % 2**16 and not found > stated == 2**16 - 1:
            self._fault = f"there are {found:,} blocks where the header states {stated:,}"
        return np.array(self._pieces, PIECE), self._fault


class _Guessing:
    """Block heads, fetched ahead on the guess that more blocks of the same size follow."""

    def __init__(self, file: File) -> None:
        self._file, self._hits = file, 0
        self._heads: dict[int, bytes] = {}

    def __call__(self, place: int, block_bytes: int) -> bytes:
        if place in self._heads:
            self._hits += 1
            return self._heads[place]
        if not self._file.local:
            return self._file.read(place, place + BLOCK_HEAD_BYTES)
        stride, end = max(block_bytes, SECTOR), self._file.size - BLOCK_HEAD_BYTES + 1
        places = range(place, end, stride)[: min(2 * self._hits + 4, 512)]
        heads = self._file.gather(places, BLOCK_HEAD_BYTES)
        self._heads, self._hits = dict(zip(places, map(bytes, heads), strict=True)), 0
        return self._heads[place]


def _streamed(file: File) -> Callable[[int, int], bytes]:
    """Block heads from large reads, for files on which each request is slow."""

    @lru_cache(128)
    def heads(start: int) -> NDArray[np.uint8]:
        data = np.frombuffer(file.read(start, min(start + _STRETCH, file.size)), np.uint8)
        return data[: len(data) // SECTOR * SECTOR].reshape(-1, SECTOR)[:, :BLOCK_HEAD_BYTES].copy()

    def head_at(place: int, block_bytes: int) -> bytes:
        if place % SECTOR or place + SECTOR > file.size:
            return file.read(place, place + BLOCK_HEAD_BYTES)
        return heads(place - place % _STRETCH)[place % _STRETCH // SECTOR].tobytes()

    return head_at


def _text(field: Any) -> str:
    data = field.tobytes()
    return decode_text(data[1 : 1 + data[0]].partition(b"\0")[0]).strip()
