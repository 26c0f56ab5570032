"""Parsing the elements of a v5 MAT file.

An element is a tag of 8 bytes (type and size), then its data, padded to a multiple of 8 bytes.
Data of up to 4 bytes may instead lie inside the tag. An array is an element of type "matrix" that
holds further elements: flags, shape, name, and then the values. A cell array holds a matrix for
each cell. A struct holds its field names, and then a matrix for each field of each element.

`ElementParser` finds where these parts lie, and `ValueLoader` turns them into Python values.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files import limits
from xneuro.core.files.reading import File, Range
from xneuro.core.files.text import decode_text
from xneuro.parsers.matlab import nodes
from xneuro.parsers.matlab.nodes import NUMERIC, Opaque, damage_error

TAG_BYTES = 8

# The types of elements.
INT8 = 1
INT32 = 5
UINT32 = 6
DOUBLE = 9
MATRIX = 14
COMPRESSED = 15
STORED_TYPES = {
    INT8: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    INT32: "i4",
    UINT32: "u4",
    7: "f4",
    DOUBLE: "f8",
    12: "i8",
    13: "u8",
    16: "u1",  # UTF-8
    17: "u2",  # UTF-16
    18: "u4",  # UTF-32
}
_ITEM_BYTES = {code: np.dtype(name).itemsize for code, name in STORED_TYPES.items()}

# The classes of matrices, which are the low byte of their flags.
STRUCT_CLASS = 2
_OPAQUE_CLASS = 17
_CLASSES = {
    1: "cell",
    STRUCT_CLASS: "struct",
    3: "object",
    4: "char",
    5: "sparse",
    6: "double",
    7: "single",
    8: "int8",
    9: "uint8",
    10: "int16",
    11: "uint16",
    12: "int32",
    13: "uint32",
    14: "int64",
    15: "uint64",
    16: "function_handle",
}
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800

_MOST_CACHED_BYTES = 256


class MatrixHead(NamedTuple):
    """What comes before the values of a matrix."""

    name: str
    matlab_class: str
    shape: tuple[int, ...]
    fields: tuple[str, ...]
    start: int
    """Where the values, or the inner matrices, begin."""
    stop: int
    type_code: int = DOUBLE


class ElementParser:
    """Locates elements in the bytes that `read(start, stop)` returns.

    Each method takes the `position` of an element, and the `limit` that it must not pass.
    """

    def __init__(self, read: Callable[[int, int], bytes], order: str, file: File) -> None:
        self.read = read
        self.order = order
        self.file = file
        self.unpack_tag = struct.Struct(f"{order}II").unpack

    def read_head(self, position: int, limit: int) -> MatrixHead:
        """The head of the matrix whose content lies from `position` to `limit`."""
        if position == limit:
            return MatrixHead("", "double", (0, 0), (), limit, limit)
        flag_words, position = self._read_integers(position, limit)
        flags = flag_words[0]
        class_code = flags & 0xFF
        if class_code == _OPAQUE_CLASS:
            return self._read_object_head(position, limit)

        sizes, position = self._read_integers(position, limit)
        name, position = self._read_short_element(position, limit)
        matlab_class = _CLASSES.get(class_code)
        if matlab_class is None:
            raise damage_error(self.file, f"an array has the unknown class {class_code}")
        is_numeric = matlab_class in NUMERIC
        if is_numeric and flags & _COMPLEX_FLAG:
            matlab_class = f"complex {matlab_class}"
        elif is_numeric and flags & _LOGICAL_FLAG:
            matlab_class = "logical"

        shape = nodes.check_shape(sizes, self.file)
        head = MatrixHead(_decode_name(name), matlab_class, shape, (), position, limit)
        if matlab_class == "struct":
            return self._add_field_names(head)
        if (matlab_class in NUMERIC or matlab_class == "char") and all(shape):
            return self._locate_values(head)
        return head

    def locate_inner_matrices(self, head: MatrixHead, count: int) -> list[Range]:
        """Where the content of each matrix in a cell array or a struct lies."""
        limits.require_at_most(count, nodes.MOST_ELEMENTS, "the number of elements", self.file)
        ranges = []
        position = head.start
        for _ in range(count):
            code, start, stop, position = self._read_tag(position, head.stop)
            if code != MATRIX:
                raise damage_error(self.file, "a cell or a struct field does not hold an array")
            ranges.append((start, stop))
        return ranges

    def _read_tag(self, position: int, limit: int) -> tuple[int, int, int, int]:
        """An element's type, the start and stop of its data, and where the next element begins."""
        tag_end = position + TAG_BYTES
        if tag_end <= limit:
            code, size = self.unpack_tag(self.read(position, tag_end))
            size_inside_tag = code >> 16
            if 0 < size_inside_tag <= 4:
                start = position + 4
                return code & 0xFFFF, start, start + size_inside_tag, tag_end
            stop = tag_end + size
            if stop <= limit:
                padding = -size % 8
                return code, tag_end, stop, stop + padding
        raise damage_error(self.file, "an element is larger than the one that holds it")

    def _read_short_element(self, position: int, limit: int) -> tuple[bytes, int]:
        """The data of a name or a shape, and where the next element begins."""
        _, start, stop, following = self._read_tag(position, limit)
        limits.require_at_most(stop - start, limits.HEADER_BYTES, "a name's size", self.file)
        return self.read(start, stop), following

    def _read_integers(self, position: int, limit: int) -> tuple[tuple[int, ...], int]:
        data, following = self._read_short_element(position, limit)
        count, remainder = divmod(len(data), 4)
        if count == 0 or remainder:
            raise damage_error(self.file, "an array's header is not valid")
        return struct.unpack(f"{self.order}{count}i", data), following

    def _read_object_head(self, position: int, limit: int) -> MatrixHead:
        name, position = self._read_short_element(position, limit)
        _type_system, position = self._read_short_element(position, limit)
        class_name, _ = self._read_short_element(position, limit)
        return MatrixHead(_decode_name(name), _decode_name(class_name), (1, 1), (), limit, limit)

    def _add_field_names(self, head: MatrixHead) -> MatrixHead:
        """Read a struct's field names, which are all padded to one width."""
        widths, position = self._read_integers(head.start, head.stop)
        width = widths[0]
        names, position = self._read_short_element(position, head.stop)
        if names and (width < 1 or len(names) % width):
            raise damage_error(self.file, "a struct's field names do not have their stated width")
        fields = []
        for start in range(0, len(names), max(width, 1)):
            fields.append(_decode_name(names[start : start + width]))
        return head._replace(fields=tuple(fields), start=position)

    def _locate_values(self, head: MatrixHead) -> MatrixHead:
        """Narrow `head` to the bytes of the array's values, and check their type and size."""
        code, start, stop, _ = self._read_tag(head.start, head.stop)
        if code not in STORED_TYPES:
            raise damage_error(self.file, f"an array has the unknown data type {code}")
        expected = math.prod(head.shape) * _ITEM_BYTES[code]
        found = stop - start
        # A character can take several bytes, so the size of a text is not known in advance.
        if head.matlab_class != "char" and found != expected:
            raise damage_error(self.file, f"an array has {found:,} bytes, not {expected:,}")
        return head._replace(start=start, stop=stop, type_code=code)


class ValueLoader(ElementParser):
    """Makes Python values from the bytes of one matrix, which are in memory."""

    def __init__(self, data: bytes, order: str, file: File) -> None:
        super().__init__(lambda start, stop: data[start:stop], order, file)
        self._value_by_bytes: dict[bytes, Any] = {}
        self._heads_of_one_double: set[bytes] = set()
        self._unpack_double = struct.Struct(f"{order}d").unpack
        self._element_count = 0

    def load_value(self, head: MatrixHead, depth: int = 0) -> Any:
        """The value of a matrix, as `Node.load` describes it."""
        nodes.require_shallow(depth, self.file)
        count = math.prod(head.shape)
        if head.matlab_class in NUMERIC:
            nodes.require_loadable(head.matlab_class, count, self.file)
            flat = self._read_flat(head, count)
            return nodes.decode_numbers(flat, head.matlab_class, head.shape)
        if head.matlab_class == "char":
            nodes.require_loadable(head.matlab_class, count, self.file)
            return self._load_text(head, count)
        if head.matlab_class not in ("cell", "struct"):
            return Opaque(head.matlab_class)

        self._element_count += count * max(len(head.fields), 1)
        limits.require_at_most(
            self._element_count, nodes.MOST_ELEMENTS, "the number of elements", self.file
        )
        if head.matlab_class == "cell":
            cells = self.locate_inner_matrices(head, count)
            return [self._load_inner(start, stop, depth + 1) for start, stop in cells]
        columns = self.load_columns(head, head.fields, depth)
        return nodes.columns_to_structs(columns, count)

    def load_columns(
        self, head: MatrixHead, fields: Sequence[str], depth: int = 0
    ) -> dict[str, list[Any]]:
        """The values of some fields of a struct array, as a list for each field."""
        field_count = len(head.fields)
        ranges = self.locate_inner_matrices(head, math.prod(head.shape) * field_count)
        columns = {}
        for index, name in enumerate(head.fields):
            if name in fields:
                own = ranges[index::field_count]
                columns[name] = [self._load_inner(start, stop, depth + 1) for start, stop in own]
        return columns

    def _load_inner(self, start: int, stop: int, depth: int) -> Any:
        """Load a cell or a field.

        A table of events repeats a few texts, and has the same head before every number. Both are
        remembered, so that most of its elements need no parsing.
        """
        if stop - start > _MOST_CACHED_BYTES:
            return self.load_value(self.read_head(start, stop), depth)

        data = self.read(start, stop)
        possible_head = data[:-8]
        if possible_head and possible_head in self._heads_of_one_double:
            return self._unpack_double(data[-8:])[0]
        if data in self._value_by_bytes:
            return self._value_by_bytes[data]

        head = self.read_head(start, stop)
        value = self.load_value(head, depth)
        ends_in_double = head.type_code == DOUBLE and head.start == stop - 8
        if ends_in_double and isinstance(value, float):
            self._heads_of_one_double.add(possible_head)
        elif not isinstance(value, list | dict):
            self._value_by_bytes[data] = value
        return value

    def _read_flat(self, head: MatrixHead, count: int) -> NDArray[Any]:
        stored = self.order + STORED_TYPES[head.type_code]
        return np.frombuffer(self.read(head.start, head.stop), stored, count)

    def _load_text(self, head: MatrixHead, count: int) -> str | list[str]:
        """Load a character array of `count` characters, whichever encoding it is stored in."""
        if count == 0:
            return ""
        width = _ITEM_BYTES[head.type_code]
        if width == 1:
            codes = self._decode_bytes(head, count)
        elif STORED_TYPES[head.type_code] in ("u2", "i2", "u4"):
            codes = self._read_flat(head, (head.stop - head.start) // width)
        else:
            raise damage_error(self.file, "a text is stored in a type that cannot hold characters")

        has_several_rows = head.shape[0] > 1
        if has_several_rows and codes.size not in (0, count):
            raise damage_error(self.file, f"a text has {codes.size} characters, not {count}")
        return nodes.decode_characters(codes, head.shape)

    def _decode_bytes(self, head: MatrixHead, count: int) -> NDArray[Any]:
        """The character codes of a text that is stored as bytes."""
        data = self.read(head.start, head.stop)
        if head.shape[0] != 1 and len(data) == count:
            # Several rows are interleaved, and here each byte is one character.
            text = data.decode("latin-1")
        else:
            # The spaces keep the first bytes from being taken for a byte order mark.
            text = decode_text(b"  " + data)[2:]
        return np.frombuffer(text.encode("utf-32-le", "replace"), "<u4")


def pack_element(order: str, code: int, data: bytes) -> bytes:
    """`data` with its tag and its padding."""
    tag = struct.pack(f"{order}II", code, len(data))
    padding = bytes(-len(data) % 8)
    return tag + data + padding


def _decode_name(data: bytes) -> str:
    name, _, _ = data.partition(b"\0")
    return name.decode("utf-8", "replace")
