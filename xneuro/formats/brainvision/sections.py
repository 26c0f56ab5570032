"""The INI-like text of header and marker files."""

import codecs
import math
import re
from contextlib import suppress
from typing import Literal

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.code_pages import TextDecoder
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text, marked_encoding, split_lines

Kind = Literal["header", "marker"]

# Recorder, Analyzer, the core format and other makers' exports all word this line differently.
_FIRST_LINE = re.compile(r"\s*Brain ?Vision\b[^\r\n]*?\b(header|marker) File", re.I)
_CODE_PAGE = re.compile(rb"^[ \t]*Codepage[ \t]*=[ \t]*([\w-]{1,20})", re.I | re.M)
_WESTERN = "cp1252"
_NAMES = re.compile(rb"\b(?:Ch|Mk)\d+ *=([^,\r\n]*,?[^,\r\n]*)", re.I)
"""A channel's name and reference, or a marker's type and description."""
_MARKER_SECTION = re.compile(r"^[ \t]*\[Marker ?Infos\]", re.I | re.M)
_COMMON_SECTION = re.compile(r"^[ \t]*\[Common ?Infos\]", re.I | re.M)
_HEADER_KEY = re.compile(r"^[ \t]*(NumberOfChannels|SamplingInterval)[ \t]*=", re.I | re.M)
_SECTION = re.compile(r"\[([^\[\]]*)\]")


def kind_of(file: File) -> Kind | None:
    """Whether `file` is a header or a marker file, judging by its first lines."""
    head = file.head(2048)
    return _kind_of_text(head.decode(marked_encoding(head) or "latin-1", "replace"))


def _kind_of_text(text: str) -> Kind | None:
    """What the first line says. Some writers leave it out, and then the sections decide."""
    if first_line := _FIRST_LINE.match(text):
        if first_line[1].lower() == "header":
            return "header"
        return "marker"
    head = text[:2048].replace("\r", "\n")
    if _MARKER_SECTION.search(head):
        return "marker"
    if _COMMON_SECTION.search(head) and _HEADER_KEY.search(head):
        return "header"
    return None


def folded(name: str) -> str:
    return name.lower().replace(" ", "")


def split_fields(value: str) -> list[str]:
    """The fields of a channel or marker, in which `\\1` stands for a comma."""
    return [field.replace("\\1", ",") for field in value.split(",")]


def to_float(text: str) -> float:
    """The number, written with a point or a comma, or NaN."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


class Sections:
    """A file's keys, found without regard to letter case, and its free comment."""

    def __init__(self, file: File, kind: Kind, encoding: str | None = None) -> None:
        self.file = file
        self.encoding = encoding
        data = file.read_all(limits.HEADER_BYTES if kind == "header" else 2**27)
        text = _decode(data, encoding, file)
        if _kind_of_text(text) != kind:
            cause = "its first line does not say so" if file.size else "it is empty"
            raise FormatError(f"{file}: this is no BrainVision {kind} file; {cause}")
        lines = split_lines(text.lstrip())
        if not _FIRST_LINE.match(text):
            warn(f"{file}: BrainVision's first line is missing. The file is read as a {kind} file.")
            lines.insert(0, "")
        self.first_line, self.comment = lines[0].strip(), ""
        self.entries: dict[str, list[tuple[str, str]]] = {}
        """Each section's keys and values, as the file spells and orders them."""
        self.unended = ""
        """The last line's key if no line end follows it, as when the file is cut."""
        section: list[tuple[str, str]] = []
        for place, line in enumerate(lines[1:], 2):
            line = line.strip()
            if line.startswith("[") and (title := _SECTION.match(line)):
                if folded(title[1]) == "comment":
                    self.comment = "\n".join(lines[place:]).strip()
                    break
                section = self.entries.setdefault(title[1].strip(), [])
            elif line and not line.startswith(";"):
                key, _, value = (part.strip() for part in line.partition("="))
                section.append((key, value))
                self.unended = key if place == len(lines) else ""

    def section(self, name: str) -> list[tuple[str, str]]:
        wanted = folded(name)
        return [
            row for title, rows in self.entries.items() if folded(title) == wanted for row in rows
        ]

    def text(self, section: str, key: str) -> str:
        """A key's value; empty if there is none."""
        values = {value for name, value in self.section(section) if name.lower() == key.lower()}
        if len(values) > 1:
            raise FormatError(f"{self.file}: {key} is given twice, as {sorted(values)[:2]}")
        return values.pop() if values else ""

    def count(self, section: str, key: str) -> int:
        """A key's whole number; 0 if there is none."""
        text = self.text(section, key)
        value = to_float(text or "0")
        if not (0 <= value < 2**53 and value.is_integer()):
            raise FormatError(f"{self.file}: {key} is {text!r}; it must be a whole number")
        return int(value)

    def choice(self, section: str, key: str, known: tuple[str, ...], default: str) -> str:
        """A key that decides the layout."""
        text = self.text(section, key) or default
        if text.upper() not in known:
            raise FormatError(
                f"{self.file}: {key} is {text!r}; only {', '.join(known)} can be read"
            )
        return text.upper()


def _decode(data: bytes, encoding: str | None, file: File) -> str:
    """Editors re-save a file and leave its `Codepage` stale, so that is only the fallback."""
    if marked_encoding(data) not in (None, "utf-8-sig"):
        return decode_text(data)
    data = data.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeError):
        return data.decode(encoding or "utf-8")
    # One line typed in another code page must not spoil the units in all the others.
    page = _legacy_page(data)
    if page == _WESTERN or encoding is not None:
        names = TextDecoder(encoding, page)
        for name in _NAMES.findall(data):
            names.decode(name)
        names.warn_of_guesses(file, accept_western=encoding is None)
    decoder = TextDecoder(encoding, page)
    return "".join(map(decoder.decode, data.splitlines(keepends=True)))


def _legacy_page(data: bytes) -> str:
    declared = _CODE_PAGE.search(data, 0, 4096)
    # `ANSI` is whatever the writer's Windows used, which the reader's need not be.
    if declared and not re.match(b"utf|ansi", declared[1], re.I):
        with suppress(LookupError, UnicodeError):
            if declared[0].decode(declared[1].decode()) == declared[0].decode():
                return declared[1].decode()
    return _WESTERN
