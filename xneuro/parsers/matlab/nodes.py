"""`Node`, the view of a MAT variable that v5 and v7.3 share, and helpers for loaded values."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.model.readers import MemoryReader, Reader

NUMERIC: dict[str, np.dtype[Any]] = {
    "double": np.dtype("f8"),
    "single": np.dtype("f4"),
    "logical": np.dtype("?"),
    "int8": np.dtype("int8"),
    "int16": np.dtype("int16"),
    "int32": np.dtype("int32"),
    "int64": np.dtype("int64"),
    "uint8": np.dtype("uint8"),
    "uint16": np.dtype("uint16"),
    "uint32": np.dtype("uint32"),
    "uint64": np.dtype("uint64"),
}

MOST_ELEMENTS = 2**24
"""How many cells and struct fields one call may load."""

EXCERPT = "excerpt"
"""The name of the variable, and of its field, that `Node.write_excerpt` writes."""

NodeKind = Literal["numeric", "char", "cell", "struct", "opaque"]
_KINDS: dict[str, NodeKind] = {"char": "char", "cell": "cell", "struct": "struct"}


@dataclass(frozen=True)
class Opaque:
    """Stands for a table, a string, a sparse or complex matrix, or any other object."""

    matlab_class: str


class Node(ABC):
    """A variable or a field. Its class, shape and field names are known; its values are unread."""

    file: File
    name: str
    """Its path, such as `EEG.data`."""
    matlab_class: str
    shape: tuple[int, ...]
    """As in MATLAB, so it has at least two axes."""
    fields: tuple[str, ...] = ()

    @property
    def kind(self) -> NodeKind:
        """The broad kind of its MATLAB class. Logical arrays count as `numeric`."""
        if self.matlab_class in NUMERIC:
            return "numeric"
        return _KINDS.get(self.matlab_class, "opaque")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def load(self) -> Any:
        """Read the whole node as Python values.

        One number is a `float`, `int` or `bool`; none or several are an array of MATLAB's shape and
        class. A row of characters is a `str`, and several rows are a list of them. A cell array is
        a flat list. One struct is a dict; none or several are a list of dicts.
        """

    @abstractmethod
    def write_excerpt(self, path: Path) -> None:
        """Write a MAT file of the file's objects and this node alone, as `excerpt.excerpt`."""

    @abstractmethod
    def _open_member(self, index: int) -> "Node":
        """The node of `fields[index]` in a 1 x 1 struct."""

    @abstractmethod
    def _load_columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        """Load some fields of a struct array that is not empty."""

    @abstractmethod
    def _make_reader(self, axes: tuple[int, ...]) -> Reader:
        """A reader of an array that is not empty. `axes` index the reversed shape, as on disk."""

    def require_whole(self) -> None:  # noqa: B027
        """Raise if the file ends inside this variable."""

    def members(self) -> dict[str, "Node"]:
        """The fields of a 1 x 1 struct. Anything empty has none."""
        if not self.size:
            return {}
        if self.kind != "struct" or self.size != 1:
            raise self.unexpected("one struct")
        return {field: self._open_member(index) for index, field in enumerate(self.fields)}

    def columns(self, fields: Collection[str] | None = None) -> dict[str, list[Any]]:
        """A struct array as a list of loaded values for each field, or for those of `fields`."""
        if not self.size:
            return {}
        if self.kind != "struct":
            raise self.unexpected("a struct array")
        if fields is None:
            return self._load_columns(self.fields)
        wanted = [name for name in self.fields if name in fields]
        return self._load_columns(wanted)

    def array(self) -> NDArray[Any]:
        """The numbers, in MATLAB's shape and class even if there is only one."""
        if not self.size:
            return np.empty(self.shape, NUMERIC.get(self.matlab_class))
        if self.kind != "numeric":
            raise self.unexpected("numbers")
        values = np.asarray(self.load(), NUMERIC[self.matlab_class])
        return values.reshape(self.shape)

    def reader(self, *axes: int) -> Reader:
        """A lazy reader with MATLAB's axes in the order given. All others must have length 1.

        So `reader(1, 0)` turns channels x samples into a row per sample.
        """
        if self.size and self.kind != "numeric":
            raise self.unexpected("numbers")
        missing_axes = max(axes) + 1 - len(self.shape)
        shape = self.shape + (1,) * missing_axes
        wanted = [shape[axis] for axis in axes]
        if math.prod(wanted) != self.size:
            raise self.unexpected(f"an array of {len(axes)} dimensions")
        if not self.size:
            return MemoryReader(np.empty(wanted, NUMERIC.get(self.matlab_class)))
        # MATLAB's last axis is axis 0 on disk. Axes beyond the last become negative.
        last_axis = len(self.shape) - 1
        disk_axes = tuple(last_axis - axis for axis in axes)
        return self._make_reader(disk_axes)

    def vector(self) -> Reader:
        """A row or a column of numbers as a reader of one axis."""
        if self.size:
            axis = np.argmax(self.shape)
        else:
            axis = np.argmin(self.shape)
        return self.reader(int(axis))

    def unexpected(self, wanted: str) -> FormatError:
        """The error for a node that is not what the format needs, such as "one struct"."""
        shape = " x ".join(map(str, self.shape))
        return FormatError(
            f"{self.file}: {self.name} should be {wanted}, but is a {shape} {self.matlab_class}"
        )


def damage_error(file: object, cause: str) -> FormatError:
    """The error for a MAT file whose structure is broken."""
    return FormatError(f"{file}: {cause}. The MAT file is damaged")


def check_shape(sizes: Sequence[int], file: object) -> tuple[int, ...]:
    """`sizes` as a shape of at least two axes. Raises if numpy could not describe it."""
    # numpy also refuses an empty array whose other axes are too long.
    nonzero_sizes = filter(None, sizes)
    if len(sizes) > 32 or min(sizes, default=0) < 0 or math.prod(nonzero_sizes) > 2**48:
        raise damage_error(file, "an array has an impossible shape")
    missing_axes = 2 - len(sizes)
    return tuple(sizes) + (1,) * missing_axes


def require_shallow(depth: int, file: object) -> None:
    """Raise if cells and structs are nested too deeply."""
    limits.require_at_most(depth, limits.NESTING, "the nesting of cells and structs", file)


def require_loadable(matlab_class: str, count: int, file: object) -> None:
    """Raise if an array would take too much memory. Its stored type may be narrower."""
    item_bytes = 4
    if matlab_class in NUMERIC:
        item_bytes = NUMERIC[matlab_class].itemsize
    size = count * item_bytes
    limits.require_at_most(size, limits.SIDE_FILE_BYTES, "an array's size in bytes", file)


def decode_numbers(flat: NDArray[Any], matlab_class: str, shape: tuple[int, ...]) -> Any:
    """Give stored numbers their MATLAB class and shape. One number becomes a Python scalar."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = flat.astype(NUMERIC[matlab_class])
    if values.size == 1:
        return values.item()
    return values.reshape(shape, order="F")


def decode_characters(codes: NDArray[Any], shape: tuple[int, ...]) -> str | list[str]:
    """Turn stored character codes into a text, or into a list of texts if there are more rows."""
    if not codes.size:
        return ""
    if codes.itemsize == 4:
        codes = codes.astype("<u4")
        encoding = "utf-32-le"
    else:
        codes = codes.astype("<u2")
        encoding = "utf-16-le"

    texts = []
    for row in codes.reshape((shape[0], -1), order="F"):
        padded = row.tobytes().decode(encoding, "replace")
        texts.append(padded.partition("\0")[0])
    return unwrap_single(texts)


def columns_to_structs(columns: dict[str, list[Any]], count: int) -> Any:
    """Turn a list for each field into a dict for each struct. A single one is not in a list."""
    structs = []
    for index in range(count):
        structs.append({name: values[index] for name, values in columns.items()})
    return unwrap_single(structs)


def unwrap_single(items: list[Any]) -> Any:
    """The only item of a list, or the list itself if it has none or several."""
    if len(items) == 1:
        return items[0]
    return items


def as_number(value: Any) -> float:
    """A node or a loaded value as one number. Anything else gives NaN."""
    if isinstance(value, Node):
        if value.size != 1:
            return math.nan
        value = value.load()
    if isinstance(value, list) and len(value) == 1:
        return as_number(value[0])
    if isinstance(value, int | float):
        return float(value)
    return math.nan


def as_text(value: Any) -> str:
    """A node or a loaded value as text without padding. 3.0 gives "3", and `[]` gives no text."""
    if isinstance(value, Node):
        value = value.load()
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, list):
        return "\n".join(map(as_text, value)).strip()
    if isinstance(value, int | float) and math.isfinite(value):
        if value == int(value):
            return str(int(value))
        return repr(value)
    return ""


def date_vector(value: Any) -> str | None:
    """A loaded `[year month day hour minute second]` in ISO 8601, if it is a real date."""
    if not isinstance(value, np.ndarray) or value.size != 6:
        return None
    *whole, seconds = value.ravel().tolist()
    try:
        year, month, day, hour, minute = map(int, whole)
        start = datetime.datetime(year, month, day, hour, minute)
        moment = start + datetime.timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None
    if year >= 1900 and 0 <= seconds <= 60:
        return moment.isoformat()
    return None
