"""The v5 container: nested, tagged elements, with each variable perhaps one zlib stream.

scipy is not used: it cannot load a field without the samples beside it, it allocates whatever a
header asks for, and an unknown type code can crash it.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File, Range
from xneuro.core.files.text import decode_text
from xneuro.core.model.readers import Reader
from xneuro.parsers.matlab import nodes
from xneuro.parsers.matlab.arrays import ContiguousReader
from xneuro.parsers.matlab.inflating import InflatedFile
from xneuro.parsers.matlab.nodes import NUMERIC, Node, Opaque, damaged
from xneuro.parsers.matlab.pages import PagedFile

HEADER_BYTES = 128
MOST_VARIABLES = 2**16

_SUBSYSTEM = slice(116, 124)
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single"}
_CLASSES |= {8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32"}
_CLASSES |= {14: "int64", 15: "uint64", 16: "function_handle"}
_OBJECT = 17
_LOGICAL, _COMPLEX = 0x200, 0x800
_LEAD_BYTES = 2**12
_PADDING_BYTES = 2**9

_Read = Callable[[int, int], bytes]


class _Head(NamedTuple):
    """What comes before a matrix's values."""

    name: str
    matlab_class: str
    shape: tuple[int, ...]
    fields: tuple[str, ...]
    start: int
    """Where the values, or the inner matrices, begin."""
    stop: int
    type_code: int = 9


class _Parser:
    """Elements in the bytes that `read` gives."""

    def __init__(self, read: _Read, order: str, file: File) -> None:
        self.read, self.order, self.file = read, order, file
        self.words = struct.Struct(f"{order}II")

    def tag(self, at: int, limit: int) -> tuple[int, int, int, int]:
        """An element's type, the start and stop of its data, and where the next one begins."""
        if at + 8 <= limit:
            code, size = self.words.unpack(self.read(at, at + 8))
            if 0 < code >> 16 <= 4:
                return code & 0xFFFF, at + 4, at + 4 + (code >> 16), at + 8
            if at + 8 + size <= limit:
                return code, at + 8, at + 8 + size, at + 8 + size + -size % 8
        raise damaged(self.file, "an element is larger than the one that holds it")

    def small(self, at: int, limit: int) -> tuple[bytes, int]:
        _, start, stop, following = self.tag(at, limit)
        limits.require_at_most(stop - start, limits.HEADER_BYTES, "a name's size", self.file)
        return self.read(start, stop), following

    def integers(self, at: int, limit: int) -> tuple[tuple[int, ...], int]:
        data, following = self.small(at, limit)
        if not data or len(data) % 4:
            raise damaged(self.file, "a matrix has no proper header")
        return struct.unpack(f"{self.order}{len(data) // 4}i", data), following

    def head(self, at: int, limit: int) -> _Head:
        """The head of the matrix whose content lies from `at` to `limit`."""
        if at == limit:
            return _Head("", "double", (0, 0), (), at, at)
        (flags, *_), at = self.integers(at, limit)
        if flags & 0xFF == _OBJECT:
            name, at = self.small(at, limit)
            _, at = self.small(at, limit)
            return _Head(_name(name), _name(self.small(at, limit)[0]), (1, 1), (), limit, limit)
        sizes, at = self.integers(at, limit)
        name, at = self.small(at, limit)
        if (matlab_class := _CLASSES.get(flags & 0xFF)) is None:
            raise damaged(self.file, f"{flags & 0xFF} is no MATLAB class")
        if matlab_class in NUMERIC and flags & (_LOGICAL | _COMPLEX):
            matlab_class = f"complex {matlab_class}" if flags & _COMPLEX else "logical"
        shape = nodes.checked_shape(sizes, self.file)
        head = _Head(_name(name), matlab_class, shape, (), at, limit)
        if matlab_class == "struct":
            return self._with_fields(head)
        has_values = (matlab_class in NUMERIC or matlab_class == "char") and all(shape)
        return self._with_values(head) if has_values else head

    def _with_fields(self, head: _Head) -> _Head:
        (width, *_), at = self.integers(head.start, head.stop)
        names, at = self.small(at, head.stop)
        if names and (width < 1 or len(names) % width):
            raise damaged(self.file, "a struct's field names have no proper width")
        places = range(0, len(names), max(width, 1))
        return head._replace(fields=tuple(_name(names[n : n + width]) for n in places), start=at)

    def _with_values(self, head: _Head) -> _Head:
        code, start, stop, _ = self.tag(head.start, head.stop)
        if code not in _TYPES:
            raise damaged(self.file, f"{code} is no type of number")
        size = math.prod(head.shape) * int(_TYPES[code][1])
        if head.matlab_class != "char" and stop - start != size:
            raise damaged(self.file, f"an array of {size:,} bytes holds {stop - start:,}")
        return head._replace(start=start, stop=stop, type_code=code)

    def inner(self, head: _Head, count: int) -> list[tuple[int, int]]:
        """Where the content of each matrix in a cell or a struct lies."""
        limits.require_at_most(count, nodes.MOST_ELEMENTS, "the number of elements", self.file)
        spans, at = [], head.start
        for _ in range(count):
            code, start, stop, at = self.tag(at, head.stop)
            if code != _MATRIX:
                raise damaged(self.file, "a cell or a struct holds something that is no matrix")
            spans.append((start, stop))
        return spans


class _Loader(_Parser):
    """Python values from bytes in memory."""

    def __init__(self, data: bytes, order: str, file: File) -> None:
        super().__init__(lambda start, stop: data[start:stop], order, file)
        # Event tables repeat a few texts, and the same head before every number.
        self._known: dict[bytes, Any] = {}
        self._double_heads: set[bytes] = set()
        self._double = struct.Struct(f"{order}d").unpack
        self._elements = 0

    def value(self, head: _Head, depth: int = 0) -> Any:
        nodes.require_shallow(depth, self.file)
        count = math.prod(head.shape)
        if head.matlab_class in NUMERIC or head.matlab_class == "char":
            nodes.require_loadable(head.matlab_class, count, self.file)
        if head.matlab_class in NUMERIC:
            return nodes.numbers(self._flat(head, count), head.matlab_class, head.shape)
        if head.matlab_class == "char":
            return self._text(head, count) if count else ""
        if head.matlab_class not in ("cell", "struct"):
            return Opaque(head.matlab_class)
        self._elements += count * max(len(head.fields), 1)
        limits.require_at_most(
            self._elements, nodes.MOST_ELEMENTS, "the number of elements", self.file
        )
        if head.matlab_class == "cell":
            return [self._element(*span, depth + 1) for span in self.inner(head, count)]
        return nodes.structs(self.columns(head, head.fields, depth), count)

    def columns(self, head: _Head, fields: Sequence[str], depth: int = 0) -> dict[str, list[Any]]:
        width = len(head.fields)
        spans = self.inner(head, math.prod(head.shape) * width)
        return {
            name: [self._element(start, stop, depth + 1) for start, stop in spans[place::width]]
            for place, name in enumerate(head.fields)
            if name in fields
        }

    def _element(self, start: int, stop: int, depth: int) -> Any:
        if stop - start > 256:
            return self.value(self.head(start, stop), depth)
        raw = self.read(start, stop)
        if raw[:-8] in self._double_heads and len(raw) > 8:
            return self._double(raw[-8:])[0]
        if raw in self._known:
            return self._known[raw]
        head = self.head(start, stop)
        value = self.value(head, depth)
        if isinstance(value, float) and head.type_code == 9 and head.start == stop - 8:
            self._double_heads.add(raw[:-8])
        elif not isinstance(value, list | dict):
            self._known[raw] = value
        return value

    def _flat(self, head: _Head, count: int) -> Any:
        stored = self.order + _TYPES[head.type_code]
        return np.frombuffer(self.read(head.start, head.stop), stored, count)

    def _text(self, head: _Head, count: int) -> str | list[str]:
        width = int(_TYPES[head.type_code][1])
        if width == 1:
            data = self.read(head.start, head.stop)
            one_row = head.shape[0] == 1
            text = decode_text(b"  " + data)[2:] if one_row or len(data) != count else None
            text = data.decode("latin-1") if text is None else text
            codes = np.frombuffer(text.encode("utf-32-le", "replace"), "<u4")
        elif _TYPES[head.type_code] in ("u2", "i2", "u4"):
            codes = self._flat(head, (head.stop - head.start) // width)
        else:
            raise damaged(self.file, "text is stored as no type of character")
        if codes.size != count and head.shape[0] > 1 and codes.size:
            raise damaged(self.file, f"a text of {count} characters holds {codes.size}")
        return nodes.characters(codes, head.shape)


class _Node(Node):
    def __init__(
        self, pages: PagedFile, order: str, head: _Head, span: Range, name: str, depth: int
    ) -> None:
        """`span` is where the matrix lies in `pages`, its head included."""
        nodes.require_shallow(depth, pages)
        self._pages, self._order, self._head, self._depth = pages, order, head, depth
        self._span = span
        source = pages.source
        self.file = source.source if isinstance(source, InflatedFile) else source
        self.name, self.matlab_class = name, head.matlab_class
        self.shape, self.fields = head.shape, head.fields
        self.end = 0

    def require_whole(self) -> None:
        if self.end > self.file.size:
            raise FormatError(f"{self.file}: the file is cut short inside the variable {self.name}")

    def load(self) -> Any:
        if self.kind == "opaque":
            return Opaque(self.matlab_class)
        loader, head = self._loader()
        return loader.value(head, self._depth)

    def _columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        loader, head = self._loader()
        return loader.columns(head, fields, self._depth)

    def _loader(self) -> tuple[_Loader, _Head]:
        data = self._bytes(self._head.start, self._head.stop)
        return _Loader(data, self._order, self.file), self._head._replace(start=0, stop=len(data))

    def _bytes(self, start: int, stop: int) -> bytes:
        what = f"the size in bytes of {self.name}"
        limits.require_at_most(stop - start, limits.SIDE_FILE_BYTES, what, self.file)
        return self._pages.read(start, stop) if start < stop else b""

    def element(self) -> bytes:
        """The matrix with its tag, uncompressed."""
        return _element(self._order, _MATRIX, self._bytes(*self._span))

    def write_excerpt(self, path: Path) -> None:
        order, header = self._order, bytearray(self.file.head(HEADER_BYTES))
        name, element = nodes.EXCERPT.encode(), partial(_element, order)
        parts = [
            element(6, struct.pack(f"{order}II", 2, 0)),
            element(5, struct.pack(f"{order}ii", 1, 1)),
            element(1, name),
            struct.pack(f"{order}Ii", 4 << 16 | 5, len(name) + 1),
            element(1, name + b"\0"),
            self.element(),
        ]
        variable = element(_MATRIX, b"".join(parts))
        subsystem = _subsystem(self.file, order)
        header[_SUBSYSTEM] = struct.pack(f"{order}Q", HEADER_BYTES + len(variable))
        path.write_bytes(bytes(header) + variable + subsystem)

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return _Parser(self._pages.read, self._order, self.file).inner(self._head, len(self.fields))

    def _member(self, place: int) -> Node:
        head = _Parser(self._pages.read, self._order, self.file).head(*self._spans[place])
        name = f"{self.name}.{self.fields[place]}"
        return _Node(self._pages, self._order, head, self._spans[place], name, self._depth + 1)

    def _reader(self, axes: tuple[int, ...]) -> Reader:
        stored, dtype = self._order + _TYPES[self._head.type_code], NUMERIC[self.matlab_class]
        file = self._pages.source
        return ContiguousReader(file, self._head.start, stored, self.shape[::-1], axes, dtype)


def variables(pages: PagedFile) -> Iterator[Node]:
    """The variables in the file's order. The last may be cut short."""
    order = _order_of(pages)
    parser, at = _Parser(pages.read, order, pages), HEADER_BYTES
    for _ in range(MOST_VARIABLES):
        if pages.size - at <= _PADDING_BYTES and not any(pages.read(at, pages.size)):
            return
        code, size = parser.words.unpack(pages.read(at, at + 8))
        start, at = at + 8, at + 8 + size
        if code == _COMPRESSED:
            node = _compressed(pages, order, start, at)
        elif code == _MATRIX:
            head = parser.head(start, at)
            node = _Node(pages, order, head, (start, at), head.name, 0)
        else:
            raise damaged(pages, f"no variable begins at byte {start - 8:,}")
        node.end = at
        # The nameless variable at the end holds the contents of objects.
        if node.name:
            yield node
    raise FormatError(f"{pages}: there are more variables than the limit of {MOST_VARIABLES:,}")


def _compressed(pages: PagedFile, order: str, start: int, stop: int) -> _Node:
    """A compressed variable, of which no more than the head is inflated."""
    try:
        first = pages.read(start, min(stop, start + _LEAD_BYTES, pages.size))
        lead = zlib.decompressobj().decompress(first, 16 * _LEAD_BYTES)
    except zlib.error as error:
        raise damaged(pages, f"a variable does not inflate ({error})") from None
    code, size = struct.unpack(f"{order}II", lead[:8].ljust(8))
    if code != _MATRIX:
        raise damaged(pages, f"the compressed variable at byte {start - 8:,} holds no matrix")
    inflated = PagedFile(InflatedFile(pages.source, start, stop, 8 + size))

    def read(low: int, high: int) -> bytes:
        return lead[low:high] if high <= len(lead) else inflated.read(low, high)

    head = _Parser(read, order, pages).head(8, 8 + size)
    return _Node(inflated, order, head, (8, 8 + size), head.name, 0)


def _subsystem_element(file: File, order: str) -> tuple[int, int, int]:
    """The type, start and stop of the variable that holds the contents of objects."""
    (start,) = struct.unpack(f"{order}Q", file.head(HEADER_BYTES)[_SUBSYSTEM])
    if not HEADER_BYTES <= start < file.size:
        raise damaged(file, "the contents of its objects are missing")
    code, size = struct.unpack(f"{order}II", file.read(start, start + 8))
    return code, start, start + 8 + size


def _subsystem(file: File, order: str) -> bytes:
    code, start, stop = _subsystem_element(file, order)
    what = "the size in bytes of its objects"
    limits.require_at_most(stop - start, limits.SIDE_FILE_BYTES, what, file)
    if code == _COMPRESSED:
        # Inflating it here tests its checksum and bounds its size, which mat-io would not.
        return _compressed(PagedFile(file), order, start + 8, stop).element()
    return file.read(start, stop)


def has_checksummed_objects(file: File) -> bool:
    """Whether the objects are compressed, as MATLAB's default has it."""
    return _subsystem_element(file, _order_of(file))[0] == _COMPRESSED


def _element(order: str, code: int, body: bytes) -> bytes:
    return struct.pack(f"{order}II", code, len(body)) + body + bytes(-len(body) % 8)


def _order_of(file: File) -> str:
    return "<" if file.read(126, 128) == b"IM" else ">"


def _name(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("utf-8", "replace")
