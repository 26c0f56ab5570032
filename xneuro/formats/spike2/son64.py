"""The 64-bit format: a table of channels, each a tree of index blocks over its data blocks."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.text import decode_text
from xneuro.formats.spike2.model import PIECE, WAVES, Channel, Kind, Son, layout, start_time
from xneuro.parsers.matlab import PagedFile

MAGIC = b"S64pl\0"
DATA_BYTES, INDEX_BYTES = 2**16, 2**12
HEADER = layout(
    2048,
    magic=(0, "S6"),
    version=(6, "u2"),
    creator=(16, "S8"),
    date=(24, "V8"),
    tick=(32, "f8"),
    channels_at=(48, "u4"),
    strings_at=(52, "u4"),
    slots=(56, "u4"),
    channel_bytes=(60, "u4"),
    comments=(64, ("u4", (8,))),
    extension_count=(996, "u4"),
    last_tick=(1016, "i8"),
    extensions=(1024, ("i8", (128,))),
)
CHANNEL = layout(
    272,
    root=(0, "i8"),
    last_tick=(8, "i8"),
    blocks=(16, "u8"),
    item_bytes=(32, "u4"),
    rows=(36, "u2"),
    columns=(38, "u2"),
    trigger=(40, "u2"),
    kind=(46, "u1"),
    port=(48, "i4"),
    title=(52, "u4"),
    units=(56, "u4"),
    comment=(60, "u4"),
    step=(64, "i8"),
    scale=(80, "f8"),
    offset=(88, "f8"),
    flags=(112, "u8"),
)
_HEAD = {"place": (0, "u1"), "level": (1, "u1"), "slot": (8, "u2"), "count": (12, "u4")}
HEAD_BYTES = RUN_HEAD_BYTES = 16
ENTRY = np.dtype([("tick", "<i8"), ("offset", "<i8")])
INDEX = layout(INDEX_BYTES, **_HEAD, entries=(HEAD_BYTES, (ENTRY, (255,))))
DATA_HEAD = layout(32, **_HEAD, tick=(16, "i8"), samples=(24, "u4"))
"""A data block's head, then its first tick and, in a wave, the length of its first run."""

_LATEST_TICK = 2**53
_BATCH = 256
_CUT = "the file is cut short"


def has_magic(head: bytes) -> bool:
    return head[:3] == MAGIC[:3] and head[5:6] == b"\0"


class Son64(Son):
    tick_type, mark_bytes = "i8", 16

    def __init__(self, pages: PagedFile) -> None:
        super().__init__(pages.source)
        self._pages = pages
        header = np.frombuffer(pages.read(0, HEADER.itemsize), HEADER)[0]
        if pages.head(len(MAGIC)) != MAGIC or header["channel_bytes"] != CHANNEL.itemsize:
            raise FormatError(f"{pages}: the blocks or channel records are of an unknown size")
        self.version = int(header["version"])
        self.tick = self._checked_tick(float(header["tick"]))
        self.last_tick = int(header["last_tick"])
        self.creator = header["creator"].decode("latin-1")
        self.start_time = start_time(header["date"].tobytes(), "<")
        self._extensions = header["extensions"][: header["extension_count"]].tolist()
        self._strings = self._string_table(int(header["strings_at"]))
        self.comments = [self._string(key) for key in header["comments"]]
        limits.require_at_most(int(header["slots"]), limits.CHANNELS, "the channel count", pages)
        table = self._logical(int(header["channels_at"]), int(header["slots"]) * CHANNEL.itemsize)
        self.channels = [
            self._channel(number, kind, record)
            for number, record in enumerate(np.frombuffer(table, CHANNEL), 1)
            if (kind := self._kind(number, int(record["kind"])))
        ]

    def _logical(self, start: int, size: int) -> bytes:
        """Bytes of the header, which runs on from the first block into the extension blocks."""
        stretches = [(0, DATA_BYTES)]
        stretches += [(at + HEAD_BYTES, DATA_BYTES - HEAD_BYTES) for at in self._extensions]
        data = b""
        for place, length in stretches:
            if start < length and len(data) < size:
                stop = min(length, start + size - len(data))
                data += self._pages.read(place + start, place + stop)
            start = max(start - length, 0)
        if len(data) < size:
            raise FormatError(f"{self.file}: a table lies outside the header, which is damaged")
        return data

    def _string_table(self, start: int) -> list[str]:
        words, count = struct.unpack("<II", self._logical(start, 8))
        data, at, strings = self._logical(start, 4 * words), 8, [""]
        while len(strings) <= count and at + 4 <= len(data):
            used, at = any(data[at : at + 4]), at + 4
            end = data.find(b"\0", at) if used else at
            if end < 0:
                break
            strings.append(decode_text(data[at:end]).strip())
            at = (end + 4) // 4 * 4 if used else at
        return strings

    def _string(self, key: int) -> str:
        if key >= len(self._strings):
            raise FormatError(f"{self.file}: a text is missing from the header, which is damaged")
        return self._strings[key]

    def _channel(self, number: int, kind: Kind, record: Any) -> Channel:
        plain_bytes = {Kind.Adc: 2, Kind.RealWave: 4, Kind.EventFall: 8, Kind.EventRise: 8}
        return Channel(
            number,
            kind,
            title=self._string(record["title"]),
            units=self._string(record["units"]),
            comment=self._string(record["comment"]),
            port=int(record["port"]),
            step=int(record["step"]),
            scale=float(record["scale"]),
            offset=float(record["offset"]),
            points=int(record["rows"]),
            traces=max(int(record["columns"]), 1),
            trigger=int(record["trigger"]),
            item_bytes=plain_bytes.get(kind, min(int(record["item_bytes"]), DATA_BYTES)),
            root=int(record["root"]),
            blocks=int(record["blocks"]),
            block_bytes=DATA_BYTES,
        )

    def _scan(self, channels: Sequence[Channel]) -> dict[int, tuple[NDArray[np.void], str]]:
        leaves = {channel.number: self._leaves(channel) for channel in channels}
        assumed = {c.number: self._unbroken(c, leaves[c.number]) for c in channels}
        unread = {number: found[len(assumed[number]) :] for number, found in leaves.items()}
        # In the file's order, the heads of all channels share their requests.
        places = np.unique(np.concatenate([found["offset"] for found in unread.values()]))
        heads = self._records(places, DATA_HEAD)
        found = {}
        for channel in channels:
            wanted = unread[channel.number]["offset"]
            own = heads[np.searchsorted(places, wanted)]
            pieces, fault = self._pieces(channel, wanted, own)
            pieces = np.concatenate([assumed[channel.number], pieces])
            if not fault and (count := len(leaves[channel.number])) < channel.blocks:
                fault = f"{count:,} of {channel.blocks:,} blocks were found; {_CUT} or damaged"
            found[channel.number] = _in_order(channel, pieces, fault)
        return found

    def _records(self, places: NDArray[np.int64], record: np.dtype[Any]) -> NDArray[np.void]:
        batches = np.split(places, range(_BATCH, len(places), _BATCH))
        data = np.concatenate([self.file.gather(batch, record.itemsize) for batch in batches])
        return np.frombuffer(data.tobytes(), record)

    def _leaves(self, channel: Channel) -> NDArray[np.void]:
        """The index's entries for the data blocks, up to the first that is broken."""
        # A channel that was emptied and used again keeps stale entries past its count.
        most = min(channel.blocks, self.file.size // DATA_BYTES + 1)
        entries, level = np.array([(0, channel.root)], ENTRY), None
        while level != 0:
            entries = self._inside(entries[:most], INDEX_BYTES)
            if not len(entries):
                break
            nodes = self._records(entries["offset"], INDEX)
            level = int(nodes["level"][0] & 7) if level is None else level
            good = (nodes["level"] & 7 == level) & (nodes["slot"] == channel.number - 1)
            nodes = nodes[: _count_leading(good & (nodes["count"] <= 255) & (level > 0))]
            entries = nodes["entries"][np.arange(255) < nodes["count"][:, None]]
            level -= 1
        return self._inside(entries[:most], DATA_HEAD.itemsize)

    def _inside(self, entries: NDArray[np.void], size: int) -> NDArray[np.void]:
        places = entries["offset"]
        return entries[: _count_leading((places > 0) & (places <= self.file.size - size))]

    def _unbroken(self, channel: Channel, leaves: NDArray[np.void]) -> NDArray[np.void]:
        """All but the last block of a remote wave, if the index shows full blocks and no pause.

        A pause could just make up for the samples that its block lacks, so the reader checks the
        head of each such block that it touches.
        """
        full = (DATA_BYTES - HEAD_BYTES - RUN_HEAD_BYTES) // max(channel.item_bytes, 1)
        regular = (
            not self.file.local
            and channel.kind in WAVES
            and len(leaves) > 8
            and all(span == full * channel.step for span in np.diff(leaves["tick"]).tolist())
            and leaves["offset"][:-1].max() + DATA_BYTES <= self.file.size
        )
        known = leaves[:-1] if regular else leaves[:0]
        return _table(known["offset"] + DATA_HEAD.itemsize, known["tick"], full, True)

    def _pieces(
        self, channel: Channel, places: NDArray[np.int64], heads: NDArray[np.void]
    ) -> tuple[NDArray[np.void], str]:
        wave, size = channel.kind in WAVES, max(channel.item_bytes, 1)
        skip = HEAD_BYTES + wave * RUN_HEAD_BYTES
        counts = heads["samples" if wave else "count"].astype(np.int64) * (heads["count"] > 0)
        good = (heads["level"] & 7 == 0) & (heads["slot"] == channel.number - 1)
        kept = _count_leading(good & (skip + counts * size <= DATA_BYTES))
        fault = f"the block at byte {places[kept]:,} is damaged" if kept < len(places) else ""
        firsts = _table(places + skip, heads["tick"], counts, False)[:kept]
        parts, done = [], 0
        for block in np.flatnonzero(wave & (heads["count"][:kept] > 1)).tolist():
            runs = list(self._runs(int(places[block]), int(heads["count"][block]), size))
            parts += [firsts[done:block], np.array(runs, PIECE)]
            done = block + 1
            if len(runs) < heads["count"][block]:
                done, fault = kept, f"the block at byte {places[block]:,} is cut short or damaged"
                break
        pieces = np.concatenate([*parts, firsts[done:]])
        present = (self.file.size - pieces["offset"]) // size
        if (whole := _count_leading(present >= pieces["count"])) < len(pieces):
            pieces, fault = pieces[: whole + 1], f"{_CUT} inside a block"
            pieces["count"][-1] = present[whole]
        return pieces[pieces["count"] > 0], fault

    def _runs(self, place: int, count: int, size: int) -> Iterator[tuple[int, int, int, bool]]:
        data, at = self.file.read(place, min(place + DATA_BYTES, self.file.size)), HEAD_BYTES
        for _ in range(count):
            if at + RUN_HEAD_BYTES > len(data):
                return
            tick, samples = struct.unpack_from("<qI", data, at)
            at += RUN_HEAD_BYTES
            if at + samples * size > DATA_BYTES:
                return
            yield place + at, tick, samples, False
            at += samples * size + -(samples * size) % 8


def _table(offset: Any, tick: Any, count: Any, flag: bool) -> NDArray[np.void]:
    pieces = np.empty(len(offset), PIECE)
    pieces["offset"], pieces["tick"], pieces["count"], pieces["flag"] = offset, tick, count, flag
    return pieces


def _count_leading(good: NDArray[np.bool_]) -> int:
    return int(np.argmin(np.append(good, False)))


def _in_order(channel: Channel, pieces: NDArray[np.void], fault: str) -> tuple[Any, str]:
    """The pieces up to the first that begins before the one before it has ended."""
    first = pieces["tick"].astype(np.float64)
    last = first + (pieces["count"] - 1) * float(channel.step) if channel.kind in WAVES else first
    good = (np.abs(first) < _LATEST_TICK) & (last < _LATEST_TICK)
    good[1:] &= first[1:] >= last[:-1] + (channel.kind in WAVES)
    kept = _count_leading(good)
    if kept < len(pieces):
        fault = f"time runs backwards or out of range at byte {pieces['offset'][kept]:,}"
    return pieces[:kept], fault
