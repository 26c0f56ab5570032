"""Finding the data of each channel in a 64-bit file.

Each channel has a tree of index blocks. The lowest of them list the data blocks, with the first
tick of each. A data block holds events or marks, or one or more runs of a wave's samples. A new
run begins after each pause.

A scan walks down the tree one level at a time, and then reads the head of each data block. In a
remote file those heads would cost a pass over the whole file. So if the index shows a wave with
only full blocks, their heads are skipped here, and checked later when their samples are read.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.formats.spike2.model import PIECE, WAVES, Channel, ChannelScan, define_record

DATA_BYTES = 2**16
INDEX_BYTES = 2**12
HEAD_BYTES = 16
RUN_HEAD_BYTES = 16
MOST_ENTRIES = 255

_HEAD_FIELDS = {
    "place": (0, "u1"),
    "level": (1, "u1"),
    "slot": (8, "u2"),
    "count": (12, "u4"),
}
ENTRY = np.dtype([("tick", "<i8"), ("offset", "<i8")])
INDEX = define_record(INDEX_BYTES, **_HEAD_FIELDS, entries=(HEAD_BYTES, (ENTRY, (MOST_ENTRIES,))))
DATA_HEAD = define_record(32, **_HEAD_FIELDS, tick=(16, "i8"), samples=(24, "u4"))
"""A data block's head, then its first tick and, in a wave, the length of its first run.

`count` is the number of runs in a wave, and the number of items in any other channel.
"""

_LEVEL_BITS = 7
_LATEST_TICK = 2**53
"""Up to here, a float64 holds every tick exactly."""
_BLOCKS_PER_READ = 256
_FEW_BLOCKS = 8

_Records = NDArray[np.void]


def scan_channels(file: File, channels: Sequence[Channel]) -> dict[int, ChannelScan]:
    """Find the pieces of each channel. The keys of the result are channel numbers."""
    inferred = {}
    unread_blocks = {}
    for channel in channels:
        entries = _list_data_blocks(file, channel)
        pieces = _infer_full_blocks(file, channel, entries)
        inferred[channel.number] = pieces
        unread_blocks[channel.number] = entries["offset"][len(pieces) :]

    # Read in the file's order, so that the heads of all channels can share requests.
    all_positions = np.unique(np.concatenate(list(unread_blocks.values())))
    all_heads = _read_records(file, all_positions, DATA_HEAD)

    scans = {}
    for channel in channels:
        positions = unread_blocks[channel.number]
        heads = all_heads[np.searchsorted(all_positions, positions)]
        pieces, fault = _parse_data_heads(file, channel, positions, heads)

        block_count = len(inferred[channel.number]) + len(positions)
        if not fault and block_count < channel.blocks:
            fault = (
                f"only {block_count:,} of {channel.blocks:,} blocks were found, "
                "because the file is cut short or damaged"
            )
        pieces = np.concatenate([inferred[channel.number], pieces])
        scans[channel.number] = _stop_at_time_error(channel, ChannelScan(pieces, fault))
    return scans


def _read_records(file: File, positions: NDArray[np.int64], record: np.dtype[Any]) -> _Records:
    batch_starts = range(_BLOCKS_PER_READ, len(positions), _BLOCKS_PER_READ)
    batches = np.split(positions, batch_starts)
    parts = [file.gather(batch, record.itemsize) for batch in batches]
    return np.frombuffer(np.concatenate(parts).tobytes(), record)


def _list_data_blocks(file: File, channel: Channel) -> _Records:
    """The index entries of a channel's data blocks, up to the first broken one."""
    # A channel that was emptied and used again keeps old entries past its count of blocks.
    most = min(channel.blocks, file.size // DATA_BYTES + 1)
    entries = np.array([(0, channel.root)], ENTRY)
    level = None
    while level != 0:
        entries = _keep_inside_file(file, entries[:most], INDEX_BYTES)
        if len(entries) == 0:
            break
        nodes = _read_records(file, entries["offset"], INDEX)
        if level is None:
            level = int(nodes["level"][0] & _LEVEL_BITS)

        # Level 0 is for data blocks, so an index block that states it is damaged.
        is_valid = _has_level_and_channel(nodes, level, channel) & (level > 0)
        is_valid &= nodes["count"] <= MOST_ENTRIES
        nodes = nodes[: _count_leading_true(is_valid)]

        is_used = np.arange(MOST_ENTRIES) < nodes["count"][:, None]
        entries = nodes["entries"][is_used]
        level -= 1
    return _keep_inside_file(file, entries[:most], DATA_HEAD.itemsize)


def _has_level_and_channel(heads: _Records, level: int, channel: Channel) -> NDArray[np.bool_]:
    right_level = (heads["level"] & _LEVEL_BITS) == level
    right_channel = heads["slot"] == channel.number - 1
    return right_level & right_channel


def _keep_inside_file(file: File, entries: _Records, size: int) -> _Records:
    """The entries before the first one that does not point to `size` bytes of the file."""
    positions = entries["offset"]
    is_inside = (positions > 0) & (positions <= file.size - size)
    return entries[: _count_leading_true(is_inside)]


def _infer_full_blocks(file: File, channel: Channel, entries: _Records) -> _Records:
    """Pieces for all but the last block of a remote wave, if the index shows no pause.

    Otherwise there are none. A pause can be exactly as long as the samples that its block lacks.
    So these pieces are flagged, and the reader checks the head of each one that it touches.
    """
    nothing = np.empty(0, PIECE)
    if file.local or channel.kind not in WAVES or len(entries) <= _FEW_BLOCKS:
        return nothing

    samples_per_block = (DATA_BYTES - HEAD_BYTES - RUN_HEAD_BYTES) // channel.item_bytes
    ticks_per_block = samples_per_block * channel.step
    intervals = np.diff(entries["tick"]).tolist()
    if any(interval != ticks_per_block for interval in intervals):
        return nothing

    full = entries[:-1]
    if full["offset"].max() + DATA_BYTES > file.size:
        return nothing
    offsets = full["offset"] + DATA_HEAD.itemsize
    return _make_pieces(offsets, full["tick"], samples_per_block, inferred=True)


def _parse_data_heads(
    file: File, channel: Channel, positions: NDArray[np.int64], heads: _Records
) -> ChannelScan:
    """The pieces in the data blocks at `positions`, up to the first damaged block."""
    item_bytes = max(channel.item_bytes, 1)
    if channel.kind in WAVES:
        data_start = HEAD_BYTES + RUN_HEAD_BYTES
        counts = heads["samples"].astype(np.int64)
        counts[heads["count"] == 0] = 0
    else:
        data_start = HEAD_BYTES
        counts = heads["count"].astype(np.int64)

    fits_in_block = data_start + counts * item_bytes <= DATA_BYTES
    is_valid = _has_level_and_channel(heads, 0, channel) & fits_in_block
    valid_count = _count_leading_true(is_valid)
    fault = ""
    if valid_count < len(positions):
        fault = f"the block at byte {positions[valid_count]:,} is damaged"

    pieces = _make_pieces(positions + data_start, heads["tick"], counts, inferred=False)
    pieces = pieces[:valid_count]
    if channel.kind in WAVES:
        run_counts = heads["count"][:valid_count]
        pieces, run_fault = _add_later_runs(file, pieces, positions, run_counts, item_bytes)
        fault = run_fault or fault

    room = (file.size - pieces["offset"]) // item_bytes
    whole_count = _count_leading_true(room >= pieces["count"])
    if whole_count < len(pieces):
        pieces = pieces[: whole_count + 1]
        pieces["count"][-1] = room[whole_count]
        fault = "the file is cut short inside a block"
    return ChannelScan(pieces[pieces["count"] > 0], fault)


def _add_later_runs(
    file: File,
    first_runs: _Records,
    positions: NDArray[np.int64],
    run_counts: NDArray[Any],
    item_bytes: int,
) -> ChannelScan:
    """Extend the first run of each block with the others, in the blocks that hold a pause."""
    parts = []
    next_block = 0
    for block in np.flatnonzero(run_counts > 1).tolist():
        position = int(positions[block])
        run_count = int(run_counts[block])
        runs = _read_runs(file, position, run_count, item_bytes)
        parts.append(first_runs[next_block:block])
        parts.append(runs)
        next_block = block + 1
        if len(runs) < run_count:
            fault = f"the block at byte {position:,} is cut short or damaged"
            return ChannelScan(np.concatenate(parts), fault)
    parts.append(first_runs[next_block:])
    return ChannelScan(np.concatenate(parts), "")


def _read_runs(file: File, position: int, run_count: int, item_bytes: int) -> _Records:
    """A piece for each run of one data block, up to the first that does not fit into it."""
    block = file.read(position, min(position + DATA_BYTES, file.size))
    runs = []
    start = HEAD_BYTES
    for _ in range(run_count):
        if start + RUN_HEAD_BYTES > len(block):
            break
        tick, samples = struct.unpack_from("<qI", block, start)
        start += RUN_HEAD_BYTES
        size = samples * item_bytes
        if start + size > DATA_BYTES:
            break
        runs.append((position + start, tick, samples, False))
        padding = -size % 8
        start += size + padding
    return np.array(runs, PIECE)


def _stop_at_time_error(channel: Channel, scan: ChannelScan) -> ChannelScan:
    """Drop the pieces from the first one that is out of range, or overlaps the one before it."""
    pieces = scan.pieces
    first_ticks = pieces["tick"].astype(np.float64)
    if channel.kind in WAVES:
        last_ticks = first_ticks + (pieces["count"] - 1) * float(channel.step)
        earliest_next_ticks = last_ticks + 1
    else:
        last_ticks = first_ticks
        earliest_next_ticks = first_ticks

    is_valid = (np.abs(first_ticks) < _LATEST_TICK) & (last_ticks < _LATEST_TICK)
    is_valid[1:] &= first_ticks[1:] >= earliest_next_ticks[:-1]
    valid_count = _count_leading_true(is_valid)
    if valid_count == len(pieces):
        return scan
    position = pieces["offset"][valid_count]
    fault = f"time runs backwards or out of range at byte {position:,}"
    return ChannelScan(pieces[:valid_count], fault)


def _make_pieces(offsets: Any, ticks: Any, counts: Any, *, inferred: bool) -> _Records:
    pieces = np.empty(len(offsets), PIECE)
    pieces["offset"] = offsets
    pieces["tick"] = ticks
    pieces["count"] = counts
    pieces["flag"] = inferred
    return pieces


def _count_leading_true(values: NDArray[np.bool_]) -> int:
    """How many values come before the first False."""
    return int(np.argmin(np.append(values, False)))
