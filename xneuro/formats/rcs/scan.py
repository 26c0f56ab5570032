"""One pass over a stream's file, block by block, into an index of its packets.

The key that opens a packet occurs nowhere inside one, so each block can be scanned alone. A block
owns the packets that start in it. They are read through an `Outline`. Those that do not look as
they should go to a real JSON parser, and are left out if that fails too.
"""

import json
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.threads import map_threads
from xneuro.core.model.rcs_fft import FFT_SIZES
from xneuro.formats.rcs import streams
from xneuro.formats.rcs.decimals import Offsets
from xneuro.formats.rcs.outline import Flags, Outline, count_before
from xneuro.formats.rcs.session import HEAD_BYTES, could_be_ours, stem_by_content
from xneuro.formats.rcs.streams import PACKET, Packets, Stream

BLOCK_BYTES = 2**23
_REMOTE_THREADS = 4

_OVERLAP_BYTES = 2**15
"""How much is read past a block at first, to finish its last packet."""

_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff"

_HEADER_KEYS = {
    "tick": "systemTick",
    "seconds": "seconds",
    "sequence": "dataTypeSequence",
    "global_sequence": "globalSequence",
    "generated": "PacketGenTime",
    "received": "PacketRxUnixTime",
}
"""The JSON key of each column that every stream's index has."""

_FIXED_SIZES = {streams.POWER.name: 8, streams.ADAPTIVE.name: 4}


class PacketIndex(NamedTuple):
    """The packets of a file, in its order, and what is wrong with it."""

    packets: Packets
    faults: list[str]


class _ScannedBlock(NamedTuple):
    """The packets that begin in one block of a stream's file."""

    packets: Packets
    damaged: NDArray[np.int64]
    """The offsets of the packets that could not be read."""
    start: int
    stop: int
    """Where the last packet ends, or where it begins if it is not whole."""


class _ParsedPacket(NamedTuple):
    """A packet that had to be read with a JSON parser."""

    compact: bytes
    """The packet as the device would have written it."""
    length: int
    """How much of the original text it took."""
    hides_another: bool
    """Whether it is followed by a packet whose start is damaged."""


def read_index(file: File, stream: Stream) -> PacketIndex:
    """The index of a stream's file, from the cache if it was scanned before."""
    scanned = cached_scan(f"rcs {stream.name} {PACKET}", [file], partial(_scan, file, stream))
    packets, damaged = scanned["packets"], scanned["damaged"]
    faults = []
    if len(damaged):
        faults.append(
            f"{file}: {len(damaged):,} damaged or incomplete packets are left out. "
            f"The first is at byte {damaged[0]:,}."
        )
    if not scanned["closed"]:
        faults.append(
            f"{file}: the file is cut off, or damaged outside its packets. "
            f"Its {len(packets):,} whole packets are kept."
        )
    return PacketIndex(packets, faults)


def _scan(file: File, stream: Stream) -> Arrays:
    """Index the packets of a stream's file, a block at a time in several threads.

    The result has the `packets`, the offsets of `damaged` ones, and whether the file is `closed`.
    """
    head = file.head(HEAD_BYTES).lstrip(_BYTE_ORDER_MARKS).decode("latin-1")
    threads = None
    if not file.local:
        threads = _REMOTE_THREADS
    scan_block = partial(_scan_block, file, stream, _find_first_key(head, stream))
    scanned = map_threads(scan_block, range(0, file.size, BLOCK_BYTES), threads)

    blocks = [block for block in scanned if block is not None]
    packets = np.concatenate([np.empty(0, PACKET), *(block.packets for block in blocks)])
    damaged = np.concatenate([np.empty(0, np.int64), *(block.damaged for block in blocks)])
    is_other_file = not could_be_ours(head) or stem_by_content(head) not in (None, stream.stem)
    if is_other_file and not len(packets):
        raise FormatError(f"{file}: this is not the {stream.key} of an RC+S session")
    return {"packets": packets, "damaged": damaged, "closed": np.array(_is_closed(file, blocks))}


def _find_first_key(head: str, stream: Stream) -> str:
    """The key that packets begin with. Tools that save JSON again may sort the keys."""
    if stream is streams.ADAPTIVE:
        usual = "RecordInfo"
        before_list = "^"
        possible = [stream.key]
    else:
        usual = "Header"
        before_list = rf'"{stream.key}"\s*:'
        possible = [*stream.arrays, *stream.codes.values(), *_HEADER_KEYS.values()]
        possible += ["ChannelSamples", "Units", "DebugInfo", "ExternalValuesMask"]
    found = re.search(rf'{before_list}\s*\[\s*\{{\s*"(\w+)"', head)
    if found and found[1] in possible:
        return found[1]
    return usual


def _is_closed(file: File, blocks: list[_ScannedBlock]) -> bool:
    """Whether the file is whole. With its packets taken out, it is then a small JSON document."""
    start = stop = file.size
    if blocks:
        start, stop = blocks[0].start, blocks[-1].stop
    if start + file.size - stop > limits.HEADER_BYTES:
        return False
    wrapper = file.read(0, start) + file.read(stop, file.size)
    wrapper = wrapper.lstrip(_BYTE_ORDER_MARKS).rstrip(b"\x1a")
    try:
        json.loads(wrapper.decode("latin-1"))
    except (ValueError, RecursionError):
        return False
    return b'"systemTick"' not in wrapper


def _scan_block(file: File, stream: Stream, first_key: str, start: int) -> _ScannedBlock | None:
    """The packets that begin in a block, if there are any. Each reaches to the next one's start."""
    for overlap in (_OVERLAP_BYTES, limits.HEADER_BYTES):
        read_to = min(start + BLOCK_BYTES + overlap, file.size)
        outline = Outline(file.read(start, read_to), padded=read_to < file.size)
        edges = np.append(outline.find_objects(first_key), outline.size)
        count = int(np.searchsorted(edges[:-1], BLOCK_BYTES))
        if not count:
            return None
        has_next_packet = count < len(edges) - 1
        if has_next_packet or read_to == file.size:
            break

    edges = edges[: count + 1]
    offsets = start + edges[:-1]
    packets, is_good = _index_packets(outline, edges, stream)
    packets["offset"] = offsets
    packets["length"] = np.diff(edges)
    # Only a parser can tell whether the very last packet is whole.
    is_good[-1] &= has_next_packet
    is_damaged = np.zeros(count, bool)
    stop = start + int(edges[-1])

    doubtful = np.flatnonzero(~is_good)
    if len(doubtful):
        parsed = [_parse_packet(outline.text[edges[i] : edges[i + 1]]) for i in doubtful]
        packets[doubtful], is_good[doubtful] = _index_parsed(parsed, offsets[doubtful], stream)
        is_damaged[doubtful] = ~is_good[doubtful] | [packet.hides_another for packet in parsed]
        if not has_next_packet:
            stop = int(offsets[-1]) + parsed[-1].length
            is_cut_off = parsed[-1].length == 0 and read_to == file.size
            is_damaged[-1] &= not is_cut_off
    kept = packets[is_good & (packets["size"] > 0)]
    return _ScannedBlock(kept, offsets[is_damaged], int(offsets[0]), stop)


def _parse_float(text: str) -> float:
    """A number, as an integer if it is whole. Some tools write every number with a point."""
    number = float(text)
    return int(number) if number.is_integer() else number


_DECODER = json.JSONDecoder(parse_float=_parse_float)


def _parse_packet(text: bytes) -> _ParsedPacket:
    """The packet at the start of `text`, by a real parser. It is empty if that fails."""
    try:
        packet, length = _DECODER.raw_decode(text.decode("latin-1"))
        return _ParsedPacket(json.dumps(packet).encode(), length, b"Packet" in text[length:])
    except (ValueError, RecursionError):
        return _ParsedPacket(b"", 0, False)


def _index_parsed(
    parsed: list[_ParsedPacket], offsets: Offsets, stream: Stream
) -> tuple[Packets, Flags]:
    """`_index_packets` for packets that were parsed and written out again."""
    texts = [packet.compact for packet in parsed]
    edges = np.cumsum([0, *map(len, texts)])
    packets, is_good = _index_packets(Outline(b"".join(texts)), edges, stream)
    packets["offset"] = offsets
    packets["length"] = [packet.length for packet in parsed]
    packets["values"] = 0  # In the file, they lie elsewhere.
    return packets, is_good


def _index_packets(outline: Outline, edges: Offsets, stream: Stream) -> tuple[Packets, Flags]:
    """The index of the packets between `edges`, and which of them are as they should be."""
    packets = np.zeros(len(edges) - 1, PACKET)
    is_good = np.ones(len(packets), bool)

    def find_once(key: str) -> Offsets:
        """Each packet's field of that name. A packet with none, or with several, is not good."""
        fields = outline.find_fields(key)
        before = count_before(fields, edges)
        is_good[np.diff(before) != 1] = False
        return np.append(fields, 0)[before[:-1]]

    for column, key in (_HEADER_KEYS | dict(stream.codes)).items():
        values, is_integer = outline.read_integers(find_once(key))
        packets[column] = values
        is_in_range = values.astype(PACKET[column]) == values
        is_good &= is_integer & is_in_range
    for key in stream.required:
        find_once(key)

    if stream is streams.TIME_DOMAIN:
        _index_channels(packets, outline, edges)
    else:
        bounds = [outline.find_array_bounds(find_once(key)) for key in stream.arrays]
        sizes = np.array([outline.count_items(starts, stops) for starts, stops in bounds])
        sizes_agree = np.all(sizes == sizes[0], axis=0)
        packets["size"] = np.where(sizes_agree, sizes[0], -1)

    if b"\0" in outline.text:
        # A crash leaves zeroed disk blocks, which could join one packet's header to another's data.
        zeros_before = count_before(outline.find_character("\0"), edges)
        is_good &= np.diff(zeros_before) == 0
    return packets, is_good & _has_valid_codes(packets, stream)


def _index_channels(packets: Packets, outline: Outline, edges: Offsets) -> None:
    """Set each time-domain packet's keys, values and size, which is -1 if its channels disagree."""
    key_fields = outline.find_fields("Key")
    key_edges = count_before(key_fields, edges)
    keys = outline.read_digits(key_fields)
    key_bits = (keys < 4) << (keys & 3).astype(np.int64)
    key_counts = np.diff(key_edges)
    key_masks = _sum_by_packet(key_bits, key_edges)

    value_fields = outline.find_fields("Value")
    value_edges = count_before(value_fields, edges)
    value_starts, value_stops = outline.find_array_bounds(value_fields)
    lengths = outline.count_items(value_starts, value_stops)
    sizes = _sum_by_packet(lengths, value_edges) // np.maximum(key_counts, 1)

    # The squares of the lengths add up to this only if the lengths are all equal.
    is_valid = _sum_by_packet(lengths**2, value_edges) == key_counts * sizes**2
    is_valid &= np.bitwise_count(key_masks) == key_counts
    is_valid &= np.diff(value_edges) == key_counts
    is_valid &= np.diff(count_before(outline.find_fields("ChannelSamples"), edges)) == 1
    packets["keys"] = key_masks
    packets["size"] = np.where(is_valid, sizes, -1)

    if np.array_equal(key_counts, np.diff(value_edges)) and np.diff(edges).max() < 2**16:
        # A block may begin between a key and its values, so the two are counted apart.
        own_keys = keys[key_edges[0] : key_edges[-1]]
        own_values = slice(value_edges[0], value_edges[-1])
        owners = np.repeat(np.arange(len(packets)), key_counts)
        slots = 4 * owners + (own_keys & 3)
        packet_starts = edges[owners]
        bounds = np.zeros((4 * len(packets), 2), np.uint16)
        bounds[slots, 0] = value_starts[own_values] - packet_starts
        bounds[slots, 1] = value_stops[own_values] - packet_starts
        packets["values"] = bounds.reshape(-1, 4, 2)


def _sum_by_packet(values: NDArray[Any], edges: NDArray[np.intp]) -> NDArray[Any]:
    running_sums = np.append(0, np.cumsum(values))
    return np.diff(running_sums[edges])


def _has_valid_codes(packets: Packets, stream: Stream) -> Flags:
    """Whether each packet has a rate and a size that the device can have. It may be empty."""
    rates = streams.SENSING_RATES
    if stream is streams.ACCELEROMETER:
        rates = streams.ACCELEROMETER_RATES
    is_known = np.isin(packets["rate_code"], list(rates))
    is_known &= np.isin(packets["size_code"], list(FFT_SIZES))
    if stream.name in _FIXED_SIZES:
        return is_known & (packets["size"] == _FIXED_SIZES[stream.name])
    return (packets["size"] == 0) | (is_known & (packets["size"] > 0))
