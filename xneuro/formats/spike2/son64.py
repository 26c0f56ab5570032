"""The header and the channel table of the 64-bit format, `.smrx`.

The header fills the first block, and may continue in extension blocks. It holds a table of
channels and a table of strings, to which titles, units and comments refer by number.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.text import decode_text
from xneuro.formats.spike2.model import (
    Channel,
    ChannelScan,
    Kind,
    Son,
    define_record,
    parse_start_time,
)
from xneuro.formats.spike2.son64_blocks import DATA_BYTES, HEAD_BYTES, scan_channels
from xneuro.parsers.matlab import PagedFile

MAGIC = b"S64pl\0"

HEADER = define_record(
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
CHANNEL = define_record(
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

_FIXED_ITEM_BYTES = {
    Kind.Adc: 2,
    Kind.RealWave: 4,
    Kind.EventFall: 8,
    Kind.EventRise: 8,
}


def has_magic(head: bytes) -> bool:
    """Whether these first bytes are those of a 64-bit file, with blocks of any size."""
    return head[:3] == MAGIC[:3] and head[5:6] == b"\0"


class Son64(Son):
    """A 64-bit file."""

    tick_type = "i8"
    mark_bytes = 16

    def __init__(self, pages: PagedFile) -> None:
        super().__init__(pages.source)
        self._pages = pages
        header = np.frombuffer(pages.read(0, HEADER.itemsize), HEADER)[0]
        if pages.head(len(MAGIC)) != MAGIC or header["channel_bytes"] != CHANNEL.itemsize:
            raise FormatError(
                f"{pages}: the blocks or the channel records have an unknown size. The file is "
                "damaged, or is of a version that xneuro does not know"
            )

        self.version = int(header["version"])
        self.tick = self._check_tick(float(header["tick"]))
        self.last_tick = int(header["last_tick"])
        self.creator = header["creator"].decode("latin-1")
        self.start_time = parse_start_time(header["date"].tobytes(), "<")

        extension_count = header["extension_count"]
        self._extensions = header["extensions"][:extension_count].tolist()
        self._strings = self._read_string_table(int(header["strings_at"]))
        self.comments = [self._look_up_string(key) for key in header["comments"]]

        slots = int(header["slots"])
        limits.require_at_most(slots, limits.CHANNELS, "the channel count", pages)
        table = self._read_header_bytes(int(header["channels_at"]), slots * CHANNEL.itemsize)
        self.channels = []
        for number, record in enumerate(np.frombuffer(table, CHANNEL), 1):
            kind = self._parse_kind(number, int(record["kind"]))
            if kind is not None:
                self.channels.append(self._parse_channel(number, kind, record))

    def _read_header_bytes(self, start: int, size: int) -> bytes:
        """Read from the header as if its first block and its extensions were joined."""
        parts = [(0, DATA_BYTES)]
        for extension in self._extensions:
            parts.append((extension + HEAD_BYTES, DATA_BYTES - HEAD_BYTES))

        data = b""
        for position, length in parts:
            missing = size - len(data)
            if start < length and missing > 0:
                stop = min(length, start + missing)
                data += self._pages.read(position + start, position + stop)
            start = max(start - length, 0)
        if len(data) < size:
            raise self._header_error("a table lies outside the header")
        return data

    def _read_string_table(self, start: int) -> list[str]:
        """The strings by their number. Number 0 is the empty string.

        Each entry begins with a 4-byte count of its uses. Unless that is 0, the text follows. It
        ends with a zero byte, and is padded to a multiple of 4 bytes.
        """
        word_count, string_count = struct.unpack("<II", self._read_header_bytes(start, 8))
        data = self._read_header_bytes(start, 4 * word_count)

        strings = [""]
        position = 8
        while len(strings) <= string_count and position + 4 <= len(data):
            is_used = any(data[position : position + 4])
            position += 4
            if not is_used:
                strings.append("")
                continue
            end = data.find(b"\0", position)
            if end < 0:
                break
            strings.append(decode_text(data[position:end]).strip())
            position = end + 1
            position += -position % 4
        return strings

    def _look_up_string(self, key: int) -> str:
        if key >= len(self._strings):
            raise self._header_error("a title, unit or comment is missing")
        return self._strings[key]

    def _parse_channel(self, number: int, kind: Kind, record: Any) -> Channel:
        stated_item_bytes = min(int(record["item_bytes"]), DATA_BYTES)
        return Channel(
            number,
            kind,
            title=self._look_up_string(record["title"]),
            units=self._look_up_string(record["units"]),
            comment=self._look_up_string(record["comment"]),
            port=int(record["port"]),
            step=int(record["step"]),
            scale=float(record["scale"]),
            offset=float(record["offset"]),
            points=int(record["rows"]),
            traces=max(int(record["columns"]), 1),
            trigger=int(record["trigger"]),
            item_bytes=_FIXED_ITEM_BYTES.get(kind, stated_item_bytes),
            root=int(record["root"]),
            blocks=int(record["blocks"]),
            block_bytes=DATA_BYTES,
        )

    def _scan(self, channels: Sequence[Channel]) -> dict[int, ChannelScan]:
        return scan_channels(self.file, channels)
