"""The `key value` text that opens every Axona file."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar, overload

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.sources import locate
from xneuro.core.files.text import decode_text, split_lines

_Number = TypeVar("_Number")

_DATA_START = re.compile(rb"(?:^|[\r\n])data_start")
_LEADING_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?")


class Header(Mapping[str, str]):
    """An Axona header: an immutable mapping from keys to text.

    Parameters
    ----------
    content
        The header's text, a mapping such as `dataset.attrs["header"]`, or pairs. Of a key that
        the text repeats, the first value counts.
    overrides
        Values that replace those of the same keys. Other keys are added at the end.

    Examples
    --------
    >>> header = Header("timebase 96000 hz\\r\\ngain_ch_0 8000\\r\\ngain_ch_1 6000\\r\\n")
    >>> header["timebase"], header.number("timebase")
    ('96000 hz', 96000.0)
    >>> header.with_prefix("gain_ch").numbers(dtype=int)
    [8000, 6000]
    """

    __module__ = "xneuro"
    __slots__ = ("_values",)

    def __init__(
        self,
        content: str | bytes | Mapping[str, Any] | Iterable[tuple[str, Any]] = (),
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        values: dict[str, str] = {}
        for key, value in _as_pairs(content):
            values.setdefault(str(key), str(value).strip())
        for key, value in (overrides or {}).items():
            values[str(key)] = str(value).strip()
        for key, value in values.items():
            if key.split() != [key] or "\n" in value or "\r" in value:
                raise ValueError(f"{key!r} with {value!r} is not one `key value` line")
        self._values = values

    @classmethod
    def read(cls, source: Any, storage_options: Mapping[str, Any] | None = None) -> Self:
        """The header of a `.set` or of a data file, from a path, a URL or a file object."""
        file = locate(source, storage_options).require_file("an Axona file")
        header, _ = read_head(file)
        return cls(header)

    def __getitem__(self, key: str) -> str:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        if len(self) < 32:
            return f"Header({self._values!r})"
        return f"<Header of {len(self)} keys>"

    def __str__(self) -> str:
        return self.to_text("\n").removesuffix("\n")

    def has(self, *keys: str) -> list[bool]:
        """Whether each key is present."""
        return [key in self for key in keys]

    def select(self, *keys: str) -> Self:
        """The header with just these keys, in this order. An absent key is a `KeyError`."""
        return type(self)((key, self[key]) for key in keys)

    def with_prefix(self, *prefixes: str) -> Self:
        """The keys that begin with any prefix. Note that `EEG_ch_1` also finds `EEG_ch_10`."""
        return type(self)(item for item in self.items() if item[0].startswith(prefixes))

    @overload
    def number(self, key: str, *, default: float | None = None) -> float: ...
    @overload
    def number(
        self, key: str, dtype: Callable[[Any], _Number], *, default: _Number | None = None
    ) -> _Number: ...
    def number(self, key: str, dtype: Any = float, *, default: Any = None) -> Any:
        """The number that a value begins with, as `dtype`. Any unit after it is ignored.

        With no `default`, an absent key is a `KeyError` and a value with no number a `ValueError`.
        """
        if default is not None and key not in self:
            return default
        found = _LEADING_NUMBER.match(self[key])
        if found is not None:
            return dtype(float(found[0].replace(",", ".")))
        if default is None:
            raise ValueError(
                f"{key} is {self[key]!r}, which is not a number. To allow that, pass default=."
            )
        return default

    def numbers(self, *keys: str, dtype: Any = float, default: Any = None) -> list[Any]:
        """`number` for each of `keys`, or for every key if none is given."""
        return [self.number(key, dtype, default=default) for key in keys or self]

    def with_overrides(self, overrides: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy in which these keys have these values."""
        return type(self)(self, {**(overrides or {}), **more})

    def to_text(self, newline: str = "\r\n") -> str:
        """The header as a file holds it."""
        return "".join(f"{key} {value}{newline}" for key, value in self.items())


def read_head(file: File) -> tuple[Header, int | None]:
    """A file's header, and where its data begins (None if it has no `data_start`)."""
    size = 2**10
    if file.suffix == ".set":
        size = 2**16
    while True:
        head = file.head(size)
        marker = _DATA_START.search(head)
        if marker:
            return Header(head), marker.end()
        if size >= file.size:
            return Header(head), None
        if size >= limits.HEADER_BYTES:
            raise FormatError(f"{file}: the header does not end: there is no data_start line")
        size *= 16


def _as_pairs(
    content: str | bytes | Mapping[str, Any] | Iterable[tuple[str, Any]],
) -> Iterable[tuple[str, Any]]:
    """The keys and values of anything that `Header` takes."""
    if isinstance(content, bytes):
        marker = _DATA_START.search(content)
        if marker:
            content = content[: marker.start()]
        content = decode_text(content, "latin-1")
    if isinstance(content, str):
        lines = (line.split(None, 1) for line in split_lines(content))
        return [(words[0], "".join(words[1:])) for words in lines if words]
    if isinstance(content, Mapping):
        return content.items()
    return content
