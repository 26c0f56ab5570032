"""Writing the 64-bit format, `.smrx`."""

import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from xneuro.formats.spike2 import son64
from xneuro.formats.spike2.son64_blocks import DATA_BYTES, HEAD_BYTES, INDEX_BYTES, RUN_HEAD_BYTES
from xneuro.synthetic.spike2.channels import (
    CREATOR,
    Channel,
    Level,
    Marks,
    Wave,
    count_slots,
    pack_date,
    pack_items,
    pack_record,
    sample_type,
)

_ROOM = DATA_BYTES - HEAD_BYTES


class _Block(NamedTuple):
    first_tick: int
    length: int
    """The number of runs, items or index entries in it."""
    content: bytes


def write_smrx(
    path: str | os.PathLike[str], channels: Sequence[Channel], *, tick: float = 1e-5, fan: int = 255
) -> Path:
    """Write a 64-bit file, with up to `fan` entries in each index block. `tick` is in seconds."""
    slots = count_slots(channels)
    table = [bytes(son64.CHANNEL.itemsize)] * slots
    strings: list[str] = []
    with open(path, "wb") as file:
        # The header comes last, when the position of each index is known.
        file.seek(DATA_BYTES)
        for channel in channels:
            table[channel.number - 1] = _write_channel(file, channel, fan, strings)

        channel_table = b"".join(table)
        header = pack_record(
            son64.HEADER,
            magic=son64.MAGIC,
            version=257,
            creator=CREATOR,
            date=pack_date("<"),
            tick=tick,
            channels_at=son64.HEADER.itemsize,
            strings_at=son64.HEADER.itemsize + len(channel_table),
            slots=slots,
            channel_bytes=son64.CHANNEL.itemsize,
        )
        first_block = header + channel_table + _pack_string_table(strings)
        if len(first_block) > DATA_BYTES:
            raise ValueError("The header does not fit into one block. Use lower channel numbers.")
        file.seek(0)
        file.write(first_block)
    return Path(path)


def _write_channel(file: BinaryIO, channel: Channel, fan: int, strings: list[str]) -> bytes:
    """Write a channel's data and index, add its texts to `strings`, and return its record."""
    if isinstance(channel, Wave):
        blocks = _split_wave(channel)
        item_bytes = 0
    else:
        blocks = _split_items(channel)
        item_bytes = pack_items(channel, "<", 8, 8).itemsize
    entries = [_write_block(file, channel, 0, block) for block in blocks]
    root = _write_index(file, channel, entries, fan)

    rows, columns = _shape_of_one_mark(channel)
    strings += [channel.title, getattr(channel, "units", "")]
    return pack_record(
        son64.CHANNEL,
        channel,
        root=root,
        blocks=len(entries),
        item_bytes=item_bytes,
        rows=rows,
        columns=columns,
        title=len(strings) - 1,
        units=len(strings),
    )


def _shape_of_one_mark(channel: Channel) -> tuple[int, int]:
    """The rows and columns of the samples, numbers or characters that a mark carries."""
    data = getattr(channel, "data", None)
    if data is None:
        return 0, 1
    if data.ndim == 1:
        return data.itemsize, 1
    if data.ndim == 2:
        return data.shape[1], 1
    return data.shape[1], data.shape[2]


def _write_block(file: BinaryIO, channel: Channel, level: int, block: _Block) -> tuple[int, int]:
    """Write a data block (level 0) or an index block. Returns its entry for the level above."""
    size = DATA_BYTES
    if level > 0:
        size = INDEX_BYTES
    position = file.tell()
    head = struct.pack("<QHHI", level << 8, channel.number - 1, 0, block.length)
    file.write((head + block.content).ljust(size, b"\0"))
    return block.first_tick, position


def _write_index(file: BinaryIO, channel: Channel, entries: list[tuple[int, int]], fan: int) -> int:
    """Write levels of index blocks until one block remains. Returns its position, or 0."""
    if not entries:
        return 0
    level = 0
    while level == 0 or len(entries) > 1:
        level += 1
        parents = []
        for start in range(0, len(entries), fan):
            children = entries[start : start + fan]
            first_tick, _ = children[0]
            block = _Block(first_tick, len(children), np.array(children, "<i8").tobytes())
            parents.append(_write_block(file, channel, level, block))
        entries = parents
    _, root = entries[0]
    return root


def _split_items(channel: Level | Marks) -> Iterator[_Block]:
    items = pack_items(channel, "<", 8, 8)
    per_block = _ROOM // items.itemsize
    for start in range(0, len(items), per_block):
        part = items[start : start + per_block]
        yield _Block(int(part["tick"][0]), len(part), part.tobytes())


def _split_wave(wave: Wave) -> Iterator[_Block]:
    """Fill each block with runs. A run that does not fit continues in the next block."""
    run_ticks: list[int] = []
    content = b""
    for tick, samples in wave.runs:
        remaining = samples.astype(sample_type(wave, "<"))
        while len(remaining):
            free_bytes = _ROOM - len(content) - RUN_HEAD_BYTES
            part = remaining[: free_bytes // remaining.itemsize]
            content += struct.pack("<qI4x", tick, len(part)) + part.tobytes()
            content += bytes(-len(content) % 8)
            run_ticks.append(tick)

            tick += len(part) * wave.step
            remaining = remaining[len(part) :]
            if len(content) + RUN_HEAD_BYTES >= _ROOM:
                yield _Block(run_ticks[0], len(run_ticks), content)
                run_ticks = []
                content = b""
    if run_ticks:
        yield _Block(run_ticks[0], len(run_ticks), content)


def _pack_string_table(strings: Sequence[str]) -> bytes:
    entries = b""
    for text in strings:
        used_once = struct.pack("<I", 1)
        entries += used_once + text.encode() + b"\0"
        entries += bytes(-len(entries) % 4)
    word_count = 2 + len(entries) // 4
    return struct.pack("<II", word_count, len(strings)) + entries
