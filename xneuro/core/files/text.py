"""Text as programs and people save it."""

import codecs
import re
from collections import Counter
from collections.abc import Iterable

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that UTF-16's zero bytes give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:16:2], head[1:16:2]
    if len(odd) >= 2 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) >= 2 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def decode_text(data: bytes, fallback: str = "cp1252") -> str:
    """Decode by the file's mark, else as UTF-8, else with the format's legacy code page."""
    if encoding := marked_encoding(data):
        return data.decode(encoding, "replace")
    for encoding in ("utf-8", fallback):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def split_lines(text: str) -> list[str]:
    """Lines ended by CRLF, LF or CR. `str.splitlines` also splits at letters of old code pages."""
    return re.split(r"\r*\n|\r", text.rstrip("\x1a\x00"))


def printable(text: object) -> str:
    """`text` with each control code spelt out, so that no terminal acts on it."""
    return "".join(map(_printable_character, str(text)))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    return character.encode("unicode_escape").decode()


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with `-0`, `-1` and so on after each that is repeated."""
    names = list(names)
    counts = Counter(names)
    taken = set(names)
    next_number: Counter[str] = Counter()
    unique = []
    for name in names:
        chosen = name
        while counts[name] > 1 and chosen in taken:
            chosen = f"{name}-{next_number[name]}"
            next_number[name] += 1
        taken.add(chosen)
        unique.append(chosen)
    return unique
