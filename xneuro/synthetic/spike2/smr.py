"""Writing the 32-bit format, `.smr`."""

import math
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from xneuro.formats.spike2 import son32
from xneuro.formats.spike2.son32 import NO_BLOCK, SECTOR
from xneuro.synthetic.spike2.channels import (
    CREATOR,
    Channel,
    Level,
    Wave,
    count_slots,
    pack_date,
    pack_items,
    pack_record,
    sample_type,
)


@dataclass
class _Block:
    """One block of a channel. The three pointers are set once the file's order is known."""

    first_tick: int
    last_tick: int
    channel_word: int
    items: NDArray[Any]
    pointer: int = NO_BLOCK
    previous: int = NO_BLOCK
    following: int = NO_BLOCK

    def pack(self, order: str) -> bytes:
        head = struct.pack(
            order + son32.BLOCK,
            self.previous,
            self.following,
            self.first_tick,
            self.last_tick,
            self.channel_word,
            len(self.items),
        )
        return head + self.items.tobytes()


def write_smr(
    path: str | os.PathLike[str],
    channels: Sequence[Channel],
    *,
    tick: float = 1e-5,
    version: int = 9,
    block_bytes: int = 2**15,
    order: Any = "<",
) -> Path:
    """Write a 32-bit file, with the channels' blocks interleaved in order of time.

    `tick` is in seconds. `order` is the byte order: `">"` gives a file like those of old Macs.
    """
    pointer_unit = 1
    alignment = 1
    if version >= 9:
        pointer_unit = SECTOR
        alignment = 4

    slots = count_slots(channels)
    header_bytes = SECTOR + slots * son32.CHANNEL.itemsize
    data_start = math.ceil(header_bytes / SECTOR) * SECTOR

    room = block_bytes - son32.BLOCK_HEAD_BYTES
    chains = [list(_split_into_blocks(channel, room, order, alignment)) for channel in channels]
    blocks = [block for chain in chains for block in chain]
    blocks.sort(key=lambda block: block.first_tick)
    for index, block in enumerate(blocks):
        block.pointer = (data_start + index * block_bytes) // pointer_unit

    table = [bytes(son32.CHANNEL.itemsize)] * slots
    for channel, chain in zip(channels, chains, strict=True):
        chain.sort(key=lambda block: block.pointer)
        for earlier, later in pairwise(chain):
            earlier.following = later.pointer
            later.previous = earlier.pointer
        table[channel.number - 1] = _pack_channel(channel, chain, version, block_bytes, order)

    if version >= 6:
        units_per_tick = 1
        time_base = tick
    else:
        # Old files count microseconds, and have random bytes in place of the time base.
        units_per_tick = round(tick * 1e6)
        time_base = -1e300
    header = pack_record(
        son32.HEADER.newbyteorder(order),
        version=version,
        magic=son32.MAGIC,
        creator=CREATOR,
        units_per_tick=units_per_tick,
        ticks_per_conversion=1,
        first_block=data_start // pointer_unit,
        slots=slots,
        last_tick=max((block.last_tick for block in blocks), default=0),
        time_base=time_base,
        date=pack_date(order),
        aligned=version >= 9,
    )
    with open(path, "wb") as file:
        file.write(b"".join([header, *table]).ljust(data_start, b"\0"))
        for block in blocks:
            file.write(block.pack(order).ljust(block_bytes, b"\0"))
    return Path(path)


def _split_into_blocks(channel: Channel, room: int, order: str, alignment: int) -> Iterator[_Block]:
    """A channel's blocks, each with at most `room` bytes of items. A pause ends a block."""
    word = channel.number & 0xFF
    if channel.number & 0x100:
        word |= son32.NUMBER_HIGH_BIT

    if isinstance(channel, Wave):
        for run_tick, samples in channel.runs:
            stored = samples.astype(sample_type(channel, order))
            per_block = room // stored.itemsize
            for start in range(0, len(stored), per_block):
                part = stored[start : start + per_block]
                first_tick = run_tick + start * channel.step
                last_tick = first_tick + (len(part) - 1) * channel.step
                yield _Block(first_tick, last_tick, word, part)
        return

    items = pack_items(channel, order, 4, alignment)
    per_block = room // items.itemsize
    for start in range(0, len(items), per_block):
        part = items[start : start + per_block]
        block = _Block(part["tick"][0], part["tick"][-1], word, part)
        if isinstance(channel, Level) and start % 2 == channel.starts_high:
            block.channel_word |= son32.FIRST_EDGE_RISES
        yield block


def _pack_channel(
    channel: Channel, chain: list[_Block], version: int, block_bytes: int, order: Any
) -> bytes:
    first_block = last_block = NO_BLOCK
    if chain:
        first_block = chain[0].pointer
        last_block = chain[-1].pointer

    extra_bytes = 0
    divide = 1
    data = getattr(channel, "data", None)
    if data is not None:
        extra_bytes = data.itemsize * math.prod(data.shape[1:])
        if data.ndim == 3:
            divide = data.shape[2]
    if version < 6:
        divide = getattr(channel, "step", 0)

    blocks_high, blocks_low = divmod(len(chain), 2**16)
    return pack_record(
        son32.CHANNEL.newbyteorder(order),
        channel,
        first_block=first_block,
        last_block=last_block,
        blocks=blocks_low,
        blocks_high=blocks_high,
        extra_bytes=extra_bytes,
        block_bytes=block_bytes,
        comment=_pack_string("No comment", 72),
        title=_pack_string(channel.title, 10),
        units=_pack_string(getattr(channel, "units", ""), 6),
        divide=divide,
    )


def _pack_string(text: str, size: int) -> bytes:
    """The length, then the text. The rest is filled with `?`, which a reader must ignore."""
    data = text.encode("cp1252")[: size - 1]
    length = bytes([len(data)])
    return (length + data).ljust(size, b"?")
