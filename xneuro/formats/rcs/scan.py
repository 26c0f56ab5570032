"""One pass over a stream's file, block by block, into an index of its packets."""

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
from xneuro.formats.rcs.outline import Flags, Outline, Places, count_before
from xneuro.formats.rcs.session import HEAD_BYTES, could_be_ours, stem_by_content
from xneuro.formats.rcs.streams import PACKET, Stream

LOCAL_BLOCK_BYTES = 2**22
_REMOTE_BLOCK_BYTES = 2**23
_REMOTE_THREADS = 4
_OVERLAP_BYTES = 2**15

_HEADER = {
    "tick": "systemTick",
    "seconds": "seconds",
    "sequence": "dataTypeSequence",
    "global_sequence": "globalSequence",
    "generated": "PacketGenTime",
    "received": "PacketRxUnixTime",
}
_FIXED_SIZES = {streams.POWER.name: 8, streams.ADAPTIVE.name: 4}


class Index(NamedTuple):
    """The packets of a file, in its order, and what is wrong with it."""

    packets: NDArray[np.void]
    faults: list[str]


class _Block(NamedTuple):
    packets: NDArray[np.void]
    damaged: NDArray[np.int64]
    """The offsets of what could not be read."""
    start: int
    stop: int
    """Where the last packet ends, or where it begins if it is not whole."""


def index_of(file: File, stream: Stream) -> Index:
    found = cached_scan(f"rcs {stream.name} {PACKET}", [file], partial(_scan, file, stream))
    packets, damaged = found["packets"], found["damaged"]
    faults = []
    if len(damaged):
        faults.append(
            f"{file}: {len(damaged):,} damaged or incomplete packets are left out, "
            f"the first at byte {damaged[0]:,}"
        )
    if not found["closed"]:
        faults.append(
            f"{file}: the file is cut off, or damaged outside its packets; "
            f"its {len(packets):,} whole packets are kept"
        )
    return Index(packets, faults)


def _scan(file: File, stream: Stream) -> Arrays:
    head = file.head(HEAD_BYTES).decode("latin-1").lstrip("\xef\xbb\xbf\xff")
    size = LOCAL_BLOCK_BYTES if file.local else _REMOTE_BLOCK_BYTES
    scan = partial(_scan_block, file, stream, _first_key(head, stream), size)
    scanned = map_threads(scan, range(0, file.size, size), None if file.local else _REMOTE_THREADS)
    blocks = [block for block in scanned if block is not None]
    packets = np.concatenate([np.empty(0, PACKET), *(block.packets for block in blocks)])
    damaged = np.concatenate([np.empty(0, np.int64), *(block.damaged for block in blocks)])
    foreign = not could_be_ours(head) or stem_by_content(head) not in (None, stream.stem)
    if foreign and not len(packets):
        raise FormatError(f"{file}: this is not the {stream.key} of an RC+S session")

    # With its packets taken out, a whole file is a small JSON document.
    start, stop = (blocks[0].start, blocks[-1].stop) if blocks else (file.size, file.size)
    closed = start + file.size - stop <= limits.HEADER_BYTES
    if closed:
        wrapper = file.read(0, start) + file.read(stop, file.size)
        closed = _is_empty_wrapper(wrapper.lstrip(b"\xef\xbb\xbf\xff").rstrip(b"\x1a"))
    return {"packets": packets, "damaged": damaged, "closed": np.array(closed)}


def _first_key(head: str, stream: Stream) -> str:
    """The key that packets begin with. Tools that save JSON again may sort the keys."""
    if stream is streams.ADAPTIVE:
        usual, opening, known = "RecordInfo", "^", [stream.key]
    else:
        usual, opening = "Header", rf'"{stream.key}"\s*:'
        known = [*stream.arrays, *stream.codes.values(), *_HEADER.values()]
        known += ["ChannelSamples", "Units", "DebugInfo", "ExternalValuesMask"]
    found = re.search(rf'{opening}\s*\[\s*\{{\s*"(\w+)"', head)
    return found[1] if found and found[1] in known else usual


def _is_empty_wrapper(text: bytes) -> bool:
    try:
        json.loads(text.decode("latin-1"))
    except (ValueError, RecursionError):
        return False
    return b'"systemTick"' not in text


def _scan_block(file: File, stream: Stream, first_key: str, size: int, at: int) -> _Block | None:
    """The packets that begin in a block. Each reaches to the next one's start."""
    for overlap in (_OVERLAP_BYTES, limits.HEADER_BYTES):
        end = min(at + size + overlap, file.size)
        outline = Outline(file.read(at, end), padded=end < file.size)
        edges = np.append(outline.objects(first_key), outline.size)
        count = int(np.searchsorted(edges[:-1], size))
        if not count:
            return None
        if count < len(edges) - 1 or end == file.size:
            break
    is_last = count == len(edges) - 1
    edges = edges[: count + 1]
    packets, good = _headers(outline, edges, stream)
    packets["offset"], packets["length"] = at + edges[:-1], np.diff(edges)
    good[-1] &= not is_last  # Only a parser can tell whether that one is whole.
    damaged = np.zeros(count, bool)
    stop = at + int(edges[-1])

    if len(odd := np.flatnonzero(~good)):
        parsed = [_parse(outline.text[edges[i] : edges[i + 1]]) for i in odd]
        texts = [packet.compact for packet in parsed]
        again, good[odd] = _headers(
            Outline(b"".join(texts)), np.cumsum([0, *map(len, texts)]), stream
        )
        again["offset"], again["length"] = at + edges[odd], [packet.length for packet in parsed]
        again["values"] = 0
        packets[odd] = again
        damaged[odd] = ~good[odd] | [packet.hides_another for packet in parsed]
        if is_last:
            stop = at + int(edges[-2]) + parsed[-1].length
            damaged[-1] &= parsed[-1].length > 0 or end < file.size
    kept = packets[good & (packets["size"] > 0)]
    return _Block(kept, at + edges[:-1][damaged], at + int(edges[0]), stop)


class _Parsed(NamedTuple):
    compact: bytes
    length: int
    hides_another: bool


def _whole_if_possible(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number


_DECODER = json.JSONDecoder(parse_float=_whole_if_possible)


def _parse(text: bytes) -> _Parsed:
    """The packet at the start of `text`, by a real parser. It is empty if that fails."""
    try:
        packet, length = _DECODER.raw_decode(text.decode("latin-1"))
        return _Parsed(json.dumps(packet).encode(), length, b"Packet" in text[length:])
    except (ValueError, RecursionError):
        return _Parsed(b"", 0, False)


def _headers(outline: Outline, edges: Places, stream: Stream) -> tuple[NDArray[np.void], Flags]:
    """The index of the packets between `edges`, and which of them are as they should be."""
    packets = np.zeros(len(edges) - 1, PACKET)
    good = np.ones(len(packets), bool)

    def single(key: str) -> Places:
        fields = outline.fields(key)
        before = count_before(fields, edges)
        good[np.diff(before) != 1] = False
        return np.append(fields, 0)[before[:-1]]

    for column, key in (_HEADER | dict(stream.codes)).items():
        values, plain = outline.integers(single(key))
        packets[column] = values
        good &= plain & (values.astype(PACKET[column]) == values)
    for key in stream.required:
        single(key)
    if stream is streams.TIME_DOMAIN:
        _note_channels(packets, outline, edges)
    else:
        sizes = np.array([outline.lengths(*outline.insides(single(key))) for key in stream.arrays])
        packets["size"] = np.where(np.all(sizes == sizes[0], axis=0), sizes[0], -1)
    if b"\0" in outline.text:
        # A crash leaves zeroed disk blocks, which could join one packet's header to another's data.
        good &= np.diff(count_before(outline.places_of("\0"), edges)) == 0
    return packets, good & _plausible(packets, stream)


def _note_channels(packets: NDArray[np.void], outline: Outline, edges: Places) -> None:
    """Set each time-domain packet's keys, values and size, which is -1 if its keys disagree."""
    key_fields, value_fields = outline.fields("Key"), outline.fields("Value")
    keys = outline.digits(key_fields)
    bits = (keys < 4) << (keys & 3).astype(np.int64)
    insides = outline.insides(value_fields)
    lengths = outline.lengths(*insides)
    key_edges, value_edges = (count_before(f, edges) for f in (key_fields, value_fields))

    def total(values: NDArray[Any], between: Places) -> NDArray[Any]:
        return np.diff(np.append(0, np.cumsum(values))[between])

    count, masks = np.diff(key_edges), total(bits, key_edges)
    size = total(lengths, value_edges) // np.maximum(count, 1)
    # The lengths are all equal just if their squares add up to this.
    even = total(lengths**2, value_edges) == count * size**2
    paired = (np.bitwise_count(masks) == count) & (np.diff(value_edges) == count)
    listed = np.diff(count_before(outline.fields("ChannelSamples"), edges)) == 1
    packets["keys"], packets["size"] = masks, np.where(even & paired & listed, size, -1)
    if np.array_equal(key_edges, value_edges) and np.diff(edges).max() < 2**16:
        owner, owned = np.repeat(np.arange(len(count)), count), slice(key_edges[0], key_edges[-1])
        table = np.zeros((4 * len(count), 2), np.uint16)
        rows, starts = 4 * owner + (keys[owned] & 3), edges[owner]
        table[rows, 0], table[rows, 1] = (places[owned] - starts for places in insides)
        packets["values"] = table.reshape(-1, 4, 2)


def _plausible(packets: NDArray[np.void], stream: Stream) -> Flags:
    rates = streams.SENSING_RATES
    if stream is streams.ACCELEROMETER:
        rates = streams.ACCELEROMETER_RATES
    known = np.isin(packets["rate_code"], list(rates))
    known &= np.isin(packets["size_code"], list(FFT_SIZES))
    if stream.name in _FIXED_SIZES:
        return known & (packets["size"] == _FIXED_SIZES[stream.name])
    return (packets["size"] == 0) | (known & (packets["size"] > 0))
