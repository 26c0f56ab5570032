"""The 32-bit format, `.smr`.

After the header comes a table of channels. Each channel is a linked list of blocks, and each block
has a small head that points to the next one. There is no index, so a scan has to visit every head.
It follows the lists of all channels together, always taking the earliest block in the file next.
So it passes over the file once, from start to end.
"""

import heapq
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.formats.spike2.model import (
    PIECE,
    WAVES,
    Channel,
    ChannelScan,
    Kind,
    Son,
    define_record,
    parse_start_time,
)
from xneuro.parsers.matlab import PagedFile

MAGIC = b"(C) CED 87"
HEADER = define_record(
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
CHANNEL = define_record(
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
"""A block's head: previous and next block, first and last tick, channel word, and item count."""
BLOCK_HEAD_BYTES = 20
SECTOR = 512
NO_BLOCK = -1

_MARKS_WITH_DATA = (Kind.AdcMark, Kind.RealMark, Kind.TextMark)
_KINDS_WITH_UNITS = (*WAVES, Kind.AdcMark, Kind.RealMark)

# The channel word holds the low byte of the channel's number, and these two bits.
FIRST_EDGE_RISES = 0x100
NUMBER_HIGH_BIT = 0x200

_FEW_BLOCKS = 16
"""Up to this many remote block heads are requested one by one."""
_REQUEST_BYTES = 2**23
_MOST_HEADS_AHEAD = 512

_ReadHead = Callable[[int, int], bytes]
"""Reads the head of a block, given the block's position and size."""


def has_magic(head: bytes) -> bool:
    """Whether these first bytes are those of a 32-bit file."""
    return head[2:12] == MAGIC


class Son32(Son):
    """A 32-bit file of version 1 to 9."""

    tick_type = "i4"
    mark_bytes = 8

    def __init__(self, pages: PagedFile) -> None:
        super().__init__(pages.source)
        data = pages.read(0, HEADER.itemsize)
        # The version is a small number, so its first byte is 0 only in a big-endian file.
        if data[0] == 0:
            self.order = ">"
        header = np.frombuffer(data, HEADER.newbyteorder(self.order))[0]

        self.version = int(header["version"])
        slots = int(header["slots"])
        if not 1 <= self.version <= 9 or slots < 1:
            raise self._header_error(
                f"no known Spike2 file has version {self.version} and {slots} channels"
            )

        # Before version 6, the time base and the alignment flag hold random bytes.
        time_base = 1e-6
        if self.version >= 6:
            time_base = float(header["time_base"])
        self.tick = self._check_tick(int(header["units_per_tick"]) * time_base)
        self.last_tick = int(header["last_tick"])
        self.creator = header["creator"].decode("latin-1")
        self.comments = [_decode_string(comment) for comment in header["comments"]]
        self.start_time = parse_start_time(header["date"].tobytes(), self.order)

        table = pages.read(SECTOR, SECTOR + CHANNEL.itemsize * slots)
        records = np.frombuffer(table, CHANNEL.newbyteorder(self.order))
        self.channels = []
        for number, record in enumerate(records, 1):
            kind = self._parse_kind(number, int(record["kind"]))
            if kind is not None:
                self.channels.append(self._parse_channel(number, kind, record, header))

    def _parse_channel(self, number: int, kind: Kind, record: Any, header: Any) -> Channel:
        """Decode a channel's record, whose fields depend on the version of the file."""
        # `divide` gave the sampling interval until version 6, and the traces from then on.
        divide = int(record["divide"])
        traces = 1
        if self.version >= 6:
            step = int(record["step"])
            if kind is Kind.AdcMark:
                traces = max(divide, 1)
        else:
            step = divide * int(header["ticks_per_conversion"])

        blocks = int(record["blocks"])
        if self.version >= 9:
            blocks += int(record["blocks_high"]) << 16

        units = ""
        if kind in _KINDS_WITH_UNITS:
            units = _decode_string(record["units"])

        extra_bytes = int(record["extra_bytes"])
        is_aligned = self.version >= 6 and bool(header["aligned"] & 1)
        return Channel(
            number,
            kind,
            title=_decode_string(record["title"]),
            units=units,
            comment=_decode_string(record["comment"]),
            port=int(record["port"]),
            step=step,
            scale=float(record["scale"]),
            offset=float(record["offset"]),
            points=_count_points(kind, extra_bytes, traces),
            traces=traces,
            trigger=int(record["trigger"]),
            item_bytes=_count_item_bytes(kind, extra_bytes, is_aligned),
            root=self._pointer_to_position(int(record["first_block"])),
            blocks=blocks,
            block_bytes=int(record["block_bytes"]),
        )

    def _pointer_to_position(self, pointer: int) -> int:
        """The byte position of a block, or 0 for none. From version 9, pointers count sectors."""
        if pointer == NO_BLOCK:
            return 0
        if self.version >= 9:
            return pointer * SECTOR
        return pointer

    def _should_read_whole_file(self, channels: Sequence[Channel]) -> bool:
        """Whether one pass over a remote file is cheaper than a request for each block."""
        if self.file.local:
            return False
        return sum(channel.blocks for channel in channels) > _FEW_BLOCKS

    def _choose_channels_to_scan(self, wanted: Sequence[Channel]) -> Sequence[Channel]:
        if self._should_read_whole_file(wanted):
            return self.channels
        return wanted

    def _scan(self, channels: Sequence[Channel]) -> dict[int, ChannelScan]:
        """Follow the channels' chains of blocks together, nearest block first, to avoid seeking."""
        read_head: _ReadHead
        if self._should_read_whole_file(channels):
            read_head = _make_bulk_head_reader(self.file)
        else:
            read_head = _HeadPrefetcher(self.file).read_head
        unpack_head = struct.Struct(self.order + BLOCK).unpack
        chains = [_BlockChain(channel, self.file.size) for channel in channels]

        next_blocks: list[tuple[int, int]] = []
        for index, channel in enumerate(channels):
            if channel.root:
                heapq.heappush(next_blocks, (channel.root, index))

        while next_blocks:
            position, index = heapq.heappop(next_blocks)
            chain = chains[index]
            if not chain.visit(position):
                continue
            head = read_head(position, chain.channel.block_bytes)
            _, next_pointer, first_tick, last_tick, word, count = unpack_head(head)
            may_continue = chain.add_block(position, first_tick, last_tick, word, count)
            if may_continue and next_pointer != NO_BLOCK:
                next_position = self._pointer_to_position(next_pointer)
                heapq.heappush(next_blocks, (next_position, index))
        return {chain.channel.number: chain.finish() for chain in chains}


def _count_points(kind: Kind, extra_bytes: int, traces: int) -> int:
    """How many samples of each trace, numbers or characters fit into a mark's extra bytes."""
    if kind is Kind.AdcMark:
        return extra_bytes // (2 * traces)
    if kind is Kind.RealMark:
        return extra_bytes // 4
    return extra_bytes


def _count_item_bytes(kind: Kind, extra_bytes: int, is_aligned: bool) -> int:
    """The size of one stored item. `is_aligned` files pad marks with data to a multiple of 4."""
    if kind is Kind.Adc:
        return 2
    if kind is Kind.Marker:
        return Son32.mark_bytes
    if kind not in _MARKS_WITH_DATA:
        return 4
    size = Son32.mark_bytes + extra_bytes
    if is_aligned:
        size += -size % 4
    return size


class _BlockChain:
    """Collects the blocks of one channel, up to the first that cannot be trusted."""

    def __init__(self, channel: Channel, file_size: int) -> None:
        self.channel = channel
        self._file_size = file_size
        self._is_sampled = channel.kind in WAVES and channel.step != 0
        self._is_level = channel.kind is Kind.EventBoth
        self._pieces: list[tuple[int, int, int, bool]] = []
        self._visited: set[int] = set()
        self._earliest_next_tick = -(2**31)
        self._fault = ""

    def visit(self, position: int) -> bool:
        """Note that the chain leads to this position. Returns whether a block can be there."""
        if position + BLOCK_HEAD_BYTES > self._file_size:
            return self._stop("a block lies past the end of the file, which is cut short")
        if position < SECTOR or position in self._visited:
            return self._stop("the chain of blocks loops or is broken")
        self._visited.add(position)
        return True

    def add_block(
        self, position: int, first_tick: int, last_tick: int, word: int, count: int
    ) -> bool:
        """Check a block's head and keep its items. Returns whether the chain may continue."""
        channel = self.channel
        number = word & 0xFF
        if word & NUMBER_HIGH_BIT:
            number += 256
        if number != channel.number:
            return self._stop(f"the block at byte {position:,} belongs to another channel")
        if count == 0:
            return True
        if BLOCK_HEAD_BYTES + count * channel.item_bytes > channel.block_bytes:
            return self._stop(f"the block at byte {position:,} states more items than it can hold")
        if first_tick < self._earliest_next_tick:
            return self._stop(f"time runs backwards at byte {position:,}")

        if self._is_sampled:
            expected_last_tick = first_tick + (count - 1) * channel.step
            self._earliest_next_tick = expected_last_tick + 1
            if abs(expected_last_tick - last_tick) >= channel.step:
                self._fault = f"the times of the block at byte {position:,} do not fit the rate"
        else:
            self._earliest_next_tick = first_tick

        start = position + BLOCK_HEAD_BYTES
        room = (self._file_size - start) // channel.item_bytes
        present = min(count, room)
        if present:
            rises = self._is_level and bool(word & FIRST_EDGE_RISES)
            self._pieces.append((start, first_tick, present, rises))
        if present < count:
            return self._stop("the file is cut short inside a block")
        return True

    def _stop(self, fault: str) -> bool:
        self._fault = fault
        return False

    def finish(self) -> ChannelScan:
        """The pieces found, after a check of their number against the header."""
        found = len(self._visited)
        stated = self.channel.blocks
        # Before version 9 the count has 16 bits. In a long recording it wraps, or stops at the top.
        agrees = (found - stated) % 2**16 == 0
        stopped_at_top = stated == 2**16 - 1 and found > stated
        if not (self._fault or agrees or stopped_at_top):
            self._fault = f"there are {found:,} blocks where the header states {stated:,}"
        return ChannelScan(np.array(self._pieces, PIECE), self._fault)


class _HeadPrefetcher:
    """Reads several block heads at once, on the guess that blocks of the same size follow.

    The more often the last guess was right, the further the next one goes.
    """

    def __init__(self, file: File) -> None:
        self._file = file
        self._heads: dict[int, bytes] = {}
        self._hits = 0

    def read_head(self, position: int, block_bytes: int) -> bytes:
        """Read a block's head. From a local file, also read the heads that probably follow it."""
        if position in self._heads:
            self._hits += 1
            return self._heads[position]
        if not self._file.local:
            return self._file.read(position, position + BLOCK_HEAD_BYTES)

        stride = max(block_bytes, SECTOR)
        last_position = self._file.size - BLOCK_HEAD_BYTES
        count = min(2 * self._hits + 4, _MOST_HEADS_AHEAD)
        positions = range(position, last_position + 1, stride)[:count]
        heads = self._file.gather(positions, BLOCK_HEAD_BYTES)
        self._heads = dict(zip(positions, map(bytes, heads), strict=True))
        self._hits = 0
        return self._heads[position]


def _make_bulk_head_reader(file: File) -> _ReadHead:
    """Serve block heads from large reads, for a file on which each request is slow.

    Blocks begin at the start of a sector, so only the first bytes of each sector are kept.
    """

    @lru_cache(128)
    def read_sector_heads(start: int) -> NDArray[np.uint8]:
        stop = min(start + _REQUEST_BYTES, file.size)
        data = np.frombuffer(file.read(start, stop), np.uint8)
        whole_bytes = len(data) - len(data) % SECTOR
        sectors = data[:whole_bytes].reshape(-1, SECTOR)
        return sectors[:, :BLOCK_HEAD_BYTES].copy()

    def read_head(position: int, block_bytes: int) -> bytes:
        if position % SECTOR or position + SECTOR > file.size:
            return file.read(position, position + BLOCK_HEAD_BYTES)
        inside_request = position % _REQUEST_BYTES
        heads = read_sector_heads(position - inside_request)
        return heads[inside_request // SECTOR].tobytes()

    return read_head


def _decode_string(field: Any) -> str:
    """The text of a field whose first byte is the length."""
    data = field.tobytes()
    length = data[0]
    text, _, _ = data[1 : 1 + length].partition(b"\0")
    return decode_text(text).strip()
