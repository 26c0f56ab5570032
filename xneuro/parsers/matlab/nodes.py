"""What a MAT variable, or a part of one, looks like in either container."""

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
    **{f"{sign}int{n}": np.dtype(f"{sign}int{n}") for sign in ("", "u") for n in (8, 16, 32, 64)},
}

MOST_ELEMENTS = 2**24
"""How many cells and struct fields one call may load."""

EXCERPT = "excerpt"

Kind = Literal["numeric", "char", "cell", "struct", "opaque"]
_KINDS: dict[str, Kind] = {"char": "char", "cell": "cell", "struct": "struct"}


@dataclass(frozen=True)
class Opaque:
    """In the place of a table, a string, a sparse or complex matrix, or any other object."""

    matlab_class: str


class Node(ABC):
    """A variable or a field. Its class, shape and field names are known; its values are unread."""

    file: File
    name: str
    """Its path, such as `EEG.data`."""
    matlab_class: str
    shape: tuple[int, ...]
    """As in MATLAB, so of two axes at least."""
    fields: tuple[str, ...] = ()

    @property
    def kind(self) -> Kind:
        """`numeric` takes in logical arrays."""
        if self.matlab_class in NUMERIC:
            return "numeric"
        return _KINDS.get(self.matlab_class, "opaque")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def load(self) -> Any:
        """All of it as Python values.

        One number is a `float`, `int` or `bool`; none or several are an array of MATLAB's shape and
        class. A row of characters is a `str`, and several rows are a list of them. A cell array is
        a flat list. One struct is a dict; none or several are a list of dicts.
        """

    @abstractmethod
    def write_excerpt(self, path: Path) -> None:
        """Write a MAT file of the file's objects and this node alone, as `excerpt.excerpt`."""

    @abstractmethod
    def _member(self, place: int) -> "Node":
        """A field of a 1 x 1 struct."""

    @abstractmethod
    def _columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        """Some fields of a struct array that has elements."""

    @abstractmethod
    def _reader(self, axes: tuple[int, ...]) -> Reader:
        """A reader of a filled array. `axes` count in the reverse of `shape`, as on disk."""

    def require_whole(self) -> None:  # noqa: B027
        """Raise if the file ends inside this variable."""

    def members(self) -> dict[str, "Node"]:
        """The fields of a 1 x 1 struct. Anything empty has none."""
        if not self.size:
            return {}
        if self.kind != "struct" or self.size != 1:
            raise self.unexpected("one struct")
        return {field: self._member(place) for place, field in enumerate(self.fields)}

    def columns(self, fields: Collection[str] | None = None) -> dict[str, list[Any]]:
        """A struct array as a list of loaded values for each field, or for those of `fields`."""
        if not self.size:
            return {}
        if self.kind != "struct":
            raise self.unexpected("a struct array")
        return self._columns([name for name in self.fields if fields is None or name in fields])

    def array(self) -> NDArray[Any]:
        """The numbers, in MATLAB's shape and class even if there is only one."""
        if not self.size:
            return np.empty(self.shape, NUMERIC.get(self.matlab_class))
        if self.kind != "numeric":
            raise self.unexpected("numbers")
        return np.reshape(np.asarray(self.load(), NUMERIC[self.matlab_class]), self.shape)

    def reader(self, *axes: int) -> Reader:
        """The numbers, lazily, with MATLAB's axes in the order given. Any other has length 1.

        So `reader(1, 0)` turns channels x samples into a row per sample.
        """
        if self.size and self.kind != "numeric":
            raise self.unexpected("numbers")
        shape = self.shape + (1,) * (max(axes) + 1 - len(self.shape))
        wanted = [shape[axis] for axis in axes]
        if math.prod(wanted) != self.size:
            raise self.unexpected(f"an array of {len(axes)} dimensions")
        if not self.size:
            return MemoryReader(np.empty(wanted, NUMERIC.get(self.matlab_class)))
        # The last of MATLAB's axes that exist is 0 on disk; those that do not exist are negative.
        return self._reader(tuple(len(self.shape) - 1 - axis for axis in axes))

    def vector(self) -> Reader:
        """A row or a column of numbers as a reader of one axis."""
        return self.reader(int(np.argmax(self.shape) if self.size else np.argmin(self.shape)))

    def unexpected(self, wanted: str) -> FormatError:
        found = f"{' x '.join(map(str, self.shape))} {self.matlab_class}"
        return FormatError(f"{self.file}: {self.name} should be {wanted}, but is a {found}")


def damaged(file: object, cause: str) -> FormatError:
    return FormatError(f"{file}: {cause}; the MAT file is damaged")


def checked_shape(sizes: Sequence[int], file: object) -> tuple[int, ...]:
    """`sizes` as the shape of an array that numpy could describe."""
    if len(sizes) > 32 or min(sizes, default=0) < 0 or math.prod(filter(None, sizes)) > 2**48:
        raise damaged(file, "an array has an impossible shape")
    return (*sizes, *(1,) * (2 - len(sizes)))


def require_shallow(depth: int, file: object) -> None:
    limits.require_at_most(depth, limits.NESTING, "the nesting of cells and structs", file)


def require_loadable(matlab_class: str, count: int, file: object) -> None:
    """Values may be stored in a narrower type than the one that they are loaded as."""
    width = NUMERIC[matlab_class].itemsize if matlab_class in NUMERIC else 4
    limits.require_at_most(count * width, limits.SIDE_FILE_BYTES, "an array's size in bytes", file)


def numbers(flat: NDArray[Any], matlab_class: str, shape: tuple[int, ...]) -> Any:
    """What `load` gives for numbers in the order, and perhaps the narrower type, of the disk."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = flat.astype(NUMERIC[matlab_class])
    return values.item() if values.size == 1 else values.reshape(shape, order="F")


def characters(codes: NDArray[Any], shape: tuple[int, ...]) -> str | list[str]:
    """What `load` gives for character codes in the order of the disk."""
    if not codes.size:
        return ""
    width, encoding = (4, "utf-32-le") if codes.itemsize == 4 else (2, "utf-16-le")
    rows = codes.astype(f"<u{width}").reshape((shape[0], -1), order="F")
    texts = [row.tobytes().decode(encoding, "replace").partition("\0")[0] for row in rows]
    return texts[0] if len(texts) == 1 else texts


def structs(columns: dict[str, list[Any]], count: int) -> Any:
    """What `load` gives for a struct array."""
    rows = [{name: values[at] for name, values in columns.items()} for at in range(count)]
    return rows[0] if count == 1 else rows


def as_number(value: Any) -> float:
    """A loaded value as one number, or NaN."""
    if isinstance(value, Node):
        value = value.load() if value.size == 1 else None
    if isinstance(value, list) and len(value) == 1:
        return as_number(value[0])
    return float(value) if isinstance(value, int | float) else math.nan


def as_text(value: Any) -> str:
    """A loaded value as text, without padding. A whole number has no point; `[]` is empty."""
    if isinstance(value, Node):
        value = value.load()
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, list):
        return "\n".join(map(as_text, value)).strip()
    if isinstance(value, int | float) and math.isfinite(value):
        return str(int(value)) if value == int(value) else repr(value)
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
    return moment.isoformat() if year >= 1900 and 0 <= seconds <= 60 else None
