"""The variables of a v5 MAT file, which MATLAB's `save -v6` and `save -v7` write.

After the header, each variable is one element (see `v5_elements`), which may be compressed. The
contents of all objects, such as tables, lie in one last variable without a name: the subsystem.

scipy is not used here. It cannot load a field without the samples beside it, it allocates
whatever a header asks for, and an unknown type code can crash it.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File, Range
from xneuro.core.model.readers import Reader
from xneuro.parsers.matlab import nodes
from xneuro.parsers.matlab.arrays import ContiguousReader
from xneuro.parsers.matlab.inflating import InflatedFile
from xneuro.parsers.matlab.nodes import NUMERIC, Node, Opaque, damage_error
from xneuro.parsers.matlab.pages import PagedFile
from xneuro.parsers.matlab.v5_elements import (
    COMPRESSED,
    INT8,
    INT32,
    MATRIX,
    STORED_TYPES,
    STRUCT_CLASS,
    TAG_BYTES,
    UINT32,
    ElementParser,
    MatrixHead,
    ValueLoader,
    pack_element,
)

HEADER_BYTES = 128
MOST_VARIABLES = 2**16

_SUBSYSTEM_POINTER = slice(116, 124)
_PREVIEW_BYTES = 2**12
"""How much of a compressed variable is read in order to find its head."""
_MOST_PADDING_BYTES = 2**9


class _V5Node(Node):
    """A matrix that lies at `span` in `pages`, which may be an inflated variable."""

    def __init__(
        self, pages: PagedFile, order: str, head: MatrixHead, span: Range, name: str, depth: int
    ) -> None:
        nodes.require_shallow(depth, pages)
        self._pages = pages
        self._order = order
        self._head = head
        self._span = span
        self._depth = depth

        self.file = pages.source
        if isinstance(self.file, InflatedFile):
            self.file = self.file.source
        self.name = name
        self.matlab_class = head.matlab_class
        self.shape = head.shape
        self.fields = head.fields
        self.end_in_file = 0

    def require_whole(self) -> None:
        if self.end_in_file > self.file.size:
            raise FormatError(f"{self.file}: the file is cut short inside the variable {self.name}")

    def load(self) -> Any:
        if self.kind == "opaque":
            return Opaque(self.matlab_class)
        loader, head = self._make_loader()
        return loader.load_value(head, self._depth)

    def _load_columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        loader, head = self._make_loader()
        return loader.load_columns(head, fields, self._depth)

    def _make_loader(self) -> tuple[ValueLoader, MatrixHead]:
        """Read the values into memory. The head that is returned has positions in that copy."""
        data = self._read_bytes(self._head.start, self._head.stop)
        head = self._head._replace(start=0, stop=len(data))
        return ValueLoader(data, self._order, self.file), head

    def _read_bytes(self, start: int, stop: int) -> bytes:
        what = f"the size in bytes of {self.name}"
        limits.require_at_most(stop - start, limits.SIDE_FILE_BYTES, what, self.file)
        if start >= stop:
            return b""
        return self._pages.read(start, stop)

    def read_element(self) -> bytes:
        """The matrix with its tag, uncompressed."""
        return pack_element(self._order, MATRIX, self._read_bytes(*self._span))

    def write_excerpt(self, path: Path) -> None:
        variable = _wrap_in_struct(self.read_element(), nodes.EXCERPT, self._order)
        subsystem = _read_subsystem(self.file, self._order)
        header = bytearray(self.file.head(HEADER_BYTES))
        subsystem_start = HEADER_BYTES + len(variable)
        header[_SUBSYSTEM_POINTER] = struct.pack(f"{self._order}Q", subsystem_start)
        path.write_bytes(bytes(header) + variable + subsystem)

    def _make_parser(self) -> ElementParser:
        return ElementParser(self._pages.read, self._order, self.file)

    @cached_property
    def _field_spans(self) -> list[Range]:
        return self._make_parser().locate_inner_matrices(self._head, len(self.fields))

    def _open_member(self, index: int) -> Node:
        span = self._field_spans[index]
        head = self._make_parser().read_head(*span)
        name = f"{self.name}.{self.fields[index]}"
        return _V5Node(self._pages, self._order, head, span, name, self._depth + 1)

    def _make_reader(self, axes: tuple[int, ...]) -> Reader:
        return ContiguousReader(
            self._pages.source,
            offset=self._head.start,
            stored=self._order + STORED_TYPES[self._head.type_code],
            sizes=self.shape[::-1],
            axes=axes,
            dtype=NUMERIC[self.matlab_class],
        )


def iter_variables(pages: PagedFile) -> Iterator[Node]:
    """The variables in the file's order. The last may be cut short."""
    order = _read_byte_order(pages)
    parser = ElementParser(pages.read, order, pages)
    position = HEADER_BYTES
    for _ in range(MOST_VARIABLES):
        if _only_padding_remains(pages, position):
            return
        start = position + TAG_BYTES
        code, size = parser.unpack_tag(pages.read(position, start))
        stop = start + size
        if code == COMPRESSED:
            node = _open_compressed(pages, order, start, stop)
        elif code == MATRIX:
            head = parser.read_head(start, stop)
            node = _V5Node(pages, order, head, (start, stop), head.name, depth=0)
        else:
            raise damage_error(pages, f"no variable begins at byte {position:,}")
        node.end_in_file = stop
        position = stop
        # The subsystem has no name.
        if node.name:
            yield node
    raise FormatError(f"{pages}: there are more variables than the limit of {MOST_VARIABLES:,}")


def has_checksummed_objects(file: File) -> bool:
    """Whether the subsystem is compressed, as it is by default. Only then has it a checksum."""
    code, _, _ = _locate_subsystem(file, _read_byte_order(file))
    return code == COMPRESSED


def _only_padding_remains(file: File, position: int) -> bool:
    if file.size - position > _MOST_PADDING_BYTES:
        return False
    return not any(file.read(position, file.size))


def _open_compressed(pages: PagedFile, order: str, start: int, stop: int) -> _V5Node:
    """Open a compressed variable, and inflate only its first bytes."""
    preview_stop = min(stop, start + _PREVIEW_BYTES, pages.size)
    compressed = pages.read(start, preview_stop)
    try:
        preview = zlib.decompressobj().decompress(compressed, 16 * _PREVIEW_BYTES)
    except zlib.error as error:
        raise damage_error(pages, f"a variable cannot be decompressed ({error})") from None

    tag = preview[:TAG_BYTES].ljust(TAG_BYTES)
    code, size = struct.unpack(f"{order}II", tag)
    if code != MATRIX:
        position = start - TAG_BYTES
        raise damage_error(pages, f"the compressed variable at byte {position:,} is not an array")
    inflated_size = TAG_BYTES + size
    inflated = PagedFile(InflatedFile(pages.source, start, stop, inflated_size))

    def read(low: int, high: int) -> bytes:
        if high <= len(preview):
            return preview[low:high]
        return inflated.read(low, high)

    span = (TAG_BYTES, inflated_size)
    head = ElementParser(read, order, pages).read_head(*span)
    return _V5Node(inflated, order, head, span, head.name, depth=0)


def _locate_subsystem(file: File, order: str) -> tuple[int, int, int]:
    """The type of the subsystem's element, and its start and stop, with the tag included."""
    pointer = file.head(HEADER_BYTES)[_SUBSYSTEM_POINTER]
    (start,) = struct.unpack(f"{order}Q", pointer)
    if not HEADER_BYTES <= start < file.size:
        raise damage_error(file, "the contents of its objects are missing")
    code, size = struct.unpack(f"{order}II", file.read(start, start + TAG_BYTES))
    return code, start, start + TAG_BYTES + size


def _read_subsystem(file: File, order: str) -> bytes:
    code, start, stop = _locate_subsystem(file, order)
    what = "the size in bytes of its objects"
    limits.require_at_most(stop - start, limits.SIDE_FILE_BYTES, what, file)
    if code != COMPRESSED:
        return file.read(start, stop)
    # Inflating it here tests its checksum and limits its size, which mat-io would not do.
    node = _open_compressed(PagedFile(file), order, start + TAG_BYTES, stop)
    return node.read_element()


def _wrap_in_struct(element: bytes, name: str, order: str) -> bytes:
    """A variable `name` that is a struct with one field, also `name`, which holds `element`."""
    encoded = name.encode()
    flags = pack_element(order, UINT32, struct.pack(f"{order}II", STRUCT_CLASS, 0))
    shape = pack_element(order, INT32, struct.pack(f"{order}ii", 1, 1))
    variable_name = pack_element(order, INT8, encoded)
    # The width of the field names lies inside its tag.
    field_width = struct.pack(f"{order}Ii", 4 << 16 | INT32, len(encoded) + 1)
    field_names = pack_element(order, INT8, encoded + b"\0")
    parts = [flags, shape, variable_name, field_width, field_names, element]
    return pack_element(order, MATRIX, b"".join(parts))


def _read_byte_order(file: File) -> str:
    if file.read(126, 128) == b"IM":
        return "<"
    return ">"
