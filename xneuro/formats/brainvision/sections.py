"""The text of header and marker files: sections of keys and values, as in an INI file."""

import codecs
import math
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Literal

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text, marked_encoding, split_lines

FileKind = Literal["header", "marker"]

_MOST_BYTES = {"header": limits.HEADER_BYTES, "marker": 2**27}
_HEAD_BYTES = 2048
_WESTERN = "cp1252"

# Recorder, Analyzer, the core format and other makers' exports all word this line differently.
_FIRST_LINE = re.compile(r"\s*Brain ?Vision\b[^\r\n]*?\b(header|marker) File", re.I)
_CODE_PAGE = re.compile(rb"^[ \t]*Codepage[ \t]*=[ \t]*([\w-]{1,20})", re.I | re.M)
_SECTION = re.compile(r"\[([^\[\]]*)\]")
_MARKER_SECTION = re.compile(r"^[ \t]*\[Marker ?Infos\]", re.I | re.M)
_COMMON_SECTION = re.compile(r"^[ \t]*\[Common ?Infos\]", re.I | re.M)
_HEADER_KEY = re.compile(r"^[ \t]*(NumberOfChannels|SamplingInterval)[ \t]*=", re.I | re.M)
_NAMES = re.compile(rb"\b(?:Ch|Mk)\d+ *=([^,\r\n]*,?[^,\r\n]*)", re.I)
"""A channel's name and reference, or a marker's type and description."""


def identify_file(file: File) -> FileKind | None:
    """Whether `file` is a header or a marker file, judging by its first lines."""
    head = file.head(_HEAD_BYTES)
    return _identify_text(head.decode(marked_encoding(head) or "latin-1", "replace"))


def _identify_text(text: str) -> FileKind | None:
    """What the first line says. Some writers leave it out, and then the sections decide."""
    if first_line := _FIRST_LINE.match(text):
        if first_line[1].lower() == "header":
            return "header"
        return "marker"
    head = text[:_HEAD_BYTES].replace("\r", "\n")
    if _MARKER_SECTION.search(head):
        return "marker"
    if _COMMON_SECTION.search(head) and _HEADER_KEY.search(head):
        return "header"
    return None


def fold_title(title: str) -> str:
    """A section's title in lower case and without blanks, for comparing."""
    return title.lower().replace(" ", "")


def split_fields(value: str) -> list[str]:
    """The fields of a channel or marker, in which `\\1` stands for a comma."""
    return [field.replace("\\1", ",") for field in value.split(",")]


def to_float(text: str) -> float:
    """The finite number in `text`, written with a point or a comma, or else NaN."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    if math.isinf(value):
        return math.nan
    return value


class Sections:
    """A file's keys, found without regard to letter case, and its free comment."""

    def __init__(self, file: File, kind: FileKind, encoding: str | None = None) -> None:
        self.file = file
        self.encoding = encoding
        self.first_line = ""
        self.comment = ""
        self.entries: dict[str, list[tuple[str, str]]] = {}
        """Each section's keys and values, as the file spells and orders them."""
        self.unended_key = ""
        """The last line's key if no line end follows it, as when the file is cut."""

        if not file.size:
            raise FormatError(f"{file}: this {kind} file is empty")
        text = _decode(file.read_all(_MOST_BYTES[kind]), encoding, file)
        if _identify_text(text) != kind:
            raise FormatError(f"{file}: this does not begin like a BrainVision {kind} file")
        lines = split_lines(text.lstrip())
        if _FIRST_LINE.match(text):
            self.first_line = lines.pop(0).strip()
        else:
            warn(f"{file}: BrainVision's first line is missing. The file is read as a {kind} file.")
        self._parse(lines)

    def _parse(self, lines: list[str]) -> None:
        """Fill in the entries and the comment, which runs to the end of the file."""
        section: list[tuple[str, str]] = []
        for number, line in enumerate(map(str.strip, lines), 1):
            if line.startswith("[") and (title := _SECTION.match(line)):
                if fold_title(title[1]) == "comment":
                    self.comment = "\n".join(lines[number:]).strip()
                    return
                section = self.entries.setdefault(title[1].strip(), [])
            elif line and not line.startswith(";"):
                key, _, value = line.partition("=")
                section.append((key.strip(), value.strip()))
                if number == len(lines):
                    self.unended_key = key.strip()

    def section(self, name: str) -> list[tuple[str, str]]:
        """The keys and values of a section. It is empty if there is no such section."""
        found = []
        for title, rows in self.entries.items():
            if fold_title(title) == fold_title(name):
                found += rows
        return found

    def list_filled(self, other_than: Collection[str]) -> list[str]:
        """The titles of the sections that hold something, except some folded titles."""
        filled = [title for title, rows in self.entries.items() if rows]
        return [title for title in filled if fold_title(title) not in other_than]

    def text(self, section: str, key: str) -> str:
        """A key's value. It is empty if there is no such key."""
        values = {value for name, value in self.section(section) if name.lower() == key.lower()}
        if len(values) > 1:
            raise FormatError(
                f"{self.file}: {key} is given twice, as {sorted(values)[:2]}. Remove one of them"
            )
        return next(iter(values), "")

    def count(self, section: str, key: str) -> int:
        """A key's whole number. It is 0 if there is no such key."""
        text = self.text(section, key)
        value = to_float(text or "0")
        if not (0 <= value < 2**53 and value.is_integer()):
            raise FormatError(f"{self.file}: {key} is {text!r}, but it must be a whole number")
        return int(value)

    def choice(self, section: str, key: str, known: tuple[str, ...], default: str) -> str:
        """A key's value in capitals, which must be one of `known`."""
        text = self.text(section, key) or default
        if text.upper() not in known:
            raise FormatError(
                f"{self.file}: {key} is {text!r}, but xneuro reads only {', '.join(known)}"
            )
        return text.upper()


def _decode(data: bytes, encoding: str | None, file: File) -> str:
    """The file's text. Editors leave a stale `Codepage` when they save, so that comes last."""
    if marked_encoding(data) not in (None, "utf-8-sig"):
        return decode_text(data)
    data = data.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeError):
        return data.decode(encoding or "utf-8")

    page = _find_declared_page(data)
    if page == _WESTERN or encoding is not None:
        names = TextDecoder(encoding, page)
        for name in _NAMES.findall(data):
            names.decode(name)
        names.warn_of_guesses(file, accept_western=encoding is None)
    # One line typed in another code page must not garble the units in all the others.
    decoder = TextDecoder(encoding, page)
    return "".join(map(decoder.decode, data.splitlines(keepends=True)))


def _find_declared_page(data: bytes) -> str:
    """The code page that the file declares, if it is a usable one, or else Windows-1252."""
    declaration = _CODE_PAGE.search(data, 0, 4096)
    # `ANSI` is whatever the writer's Windows used, which the reader's need not be.
    if declaration is None or re.match(b"utf|ansi", declaration[1], re.I):
        return _WESTERN
    page = declaration[1].decode()
    with suppress(LookupError, UnicodeError):
        agrees_with_ascii = declaration[0].decode(page) == declaration[0].decode()
        if agrees_with_ascii:
            return page
    return _WESTERN
