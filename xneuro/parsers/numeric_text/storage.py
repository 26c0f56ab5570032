"""A text file as one byte for each character, whether it is wide or gzipped."""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.text import marked_encoding

SPAN_BYTES = 2**23
_PACKED_BYTES = 2**20
_BYTE_ORDER_MARK = 0xFEFF
_GZIP = b"\x1f\x8b"
_GZIP_WINDOW = zlib.MAX_WBITS | 16


def storage_of(head: bytes) -> str:
    """How a file that begins so holds its text: `gzip`, or the dtype of one character."""
    if head.startswith(_GZIP):
        return "gzip"
    encoding = marked_encoding(head) or "utf-8"
    if encoding.startswith("utf-8"):
        return "u1"
    byte_order = "<"
    if head[0] in (0, 0xFE):
        byte_order = ">"
    if encoding == "utf-32":
        return f"{byte_order}u4"
    return f"{byte_order}u2"


def read_characters(file: File, storage: str, start: int, stop: int) -> bytes:
    """The characters from `start` to `stop`. A wide one that is not ASCII becomes `?`."""
    if storage == "gzip":
        return _inflate_range(file, start, stop)
    character = np.dtype(storage)
    data = file.read(start * character.itemsize, stop * character.itemsize)
    if character.itemsize == 1:
        return data
    wide = np.frombuffer(data, character)
    narrow = np.where(wide < 128, wide, ord("?")).astype(np.uint8)
    narrow[wide == _BYTE_ORDER_MARK] = ord(" ")
    return narrow.tobytes()


def iter_text_spans(file: File, storage: str, span: int = SPAN_BYTES) -> Iterator[bytes]:
    """All the text, in order. Raises `EOFError` at the end of a gzip stream that is cut short."""
    if storage == "gzip":
        yield from (text for _, text in _inflate(file, 0, span))
        return
    size = file.size // np.dtype(storage).itemsize
    for start in range(0, size, span):
        yield read_characters(file, storage, start, min(start + span, size))


def line_spans(file: File, storage: str, span: int) -> Iterator[tuple[memoryview, bytes]]:
    """Whole lines, each time with the unfinished one after them, which begins the next span."""
    rest = b""
    if storage == "gzip":
        for following in iter_text_spans(file, storage, span):
            # Unlike `+`, joining lets other threads run.
            lines, rest = _split_at_last_line_end(b"".join([rest, following]), file)
            yield lines, rest
        return
    size = file.size // np.dtype(storage).itemsize
    for start in range(0, size, span):
        # Reading the unfinished line again costs less than copying the span to follow it.
        text = read_characters(file, storage, start - len(rest), min(start + span, size))
        lines, rest = _split_at_last_line_end(text, file)
        yield lines, rest


def _split_at_last_line_end(text: bytes, file: File) -> tuple[memoryview, bytes]:
    """The whole lines of `text`, and the unfinished line after them."""
    end = text.rfind(b"\n") + 1
    if not end:
        # A final CR may be half of a CRLF, so it does not count.
        end = text.rfind(b"\r", 0, -1) + 1
    limits.require_at_most(len(text) - end, limits.HEADER_BYTES, "a line's length", file)
    return memoryview(text)[:end], text[end:]


@lru_cache(maxsize=256)
def _checkpoints(identity: str) -> dict[int, tuple[int, Any]]:
    """From a place in the text, to the place in the file and the inflater's state there.

    gzip has no random access, and zlib's state cannot be saved. With these, each process passes
    over a file once, however many ranges it reads.
    """
    return {0: (0, zlib.decompressobj(_GZIP_WINDOW))}


def _inflate(file: File, wanted: int, span: int = SPAN_BYTES) -> Iterator[tuple[int, bytes]]:
    """Pieces of text and their places, from the last known checkpoint before `wanted`."""
    checkpoints = _checkpoints(file.identity)
    place = max(known for known in list(checkpoints) if known <= wanted)
    saved = place
    offset, inflater = checkpoints[place]
    inflater = inflater.copy()
    packed = b""
    while True:
        if not packed:
            read_size = min(span, _PACKED_BYTES)
            packed = file.read(offset, min(offset + read_size, file.size))
        if inflater.eof:
            if not packed.strip(b"\x00"):
                return
            inflater = zlib.decompressobj(_GZIP_WINDOW)  # Files were joined.
        try:
            text = inflater.decompress(packed, span)
        except zlib.error as error:
            raise FormatError(f"{file}: the gzip stream is damaged ({error})") from None
        if not packed and not text and not inflater.eof:
            raise EOFError
        rest = inflater.unconsumed_tail
        if inflater.eof:
            rest = inflater.unused_data
        offset += len(packed) - len(rest)
        packed = rest
        end = place + len(text)
        most = max(limits.INFLATED_BYTES, 20 * file.size)
        limits.require_at_most(end, most, "the inflated size in bytes", file)
        if end >= saved + _PACKED_BYTES:
            checkpoints[end] = (offset, inflater.copy())
            saved = end
        yield place, text
        place = end


def _inflate_range(file: File, start: int, stop: int) -> bytes:
    """The text from `start` to `stop` of a gzipped file."""
    parts = []
    for place, text in _inflate(file, start):
        parts.append(text[max(start - place, 0) : stop - place])
        if place + len(text) >= stop:
            break
    return b"".join(parts)
