"""What the `.Tbk`, the `.tin` and `StoresListing.txt` say. None of them is needed."""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text, split_lines

TBK_MAGIC = b"\x01\x00\x34\x12"

_DELIMITER = b"[USERNOTEDELIMITER]"
_Parsed = TypeVar("_Parsed")


def read_if_usable(read: Callable[[File], _Parsed], file: File | None) -> _Parsed | None:
    """What `read` makes of a sidecar file, or None if it is absent or unusable."""
    if file is None:
        return None
    try:
        return read(file)
    except (FormatError, PermissionError) as error:
        warn(f"{error}. The block is read without this file")
        return None


def read_lines(file: File) -> list[str]:
    """The lines of a small text file, in any usual encoding."""
    return split_lines(decode_text(file.read_all(limits.HEADER_BYTES)))


def read_tbk(file: File) -> list[dict[str, str]]:
    """The settings of each store, in the file's order. A store can have several entries."""
    # The text is short, and a long index that we have no use for follows it.
    for size in (2**14, 2**18, limits.HEADER_BYTES):
        head = file.head(size)
        parts = head.split(_DELIMITER)
        if len(parts) > 3 or len(head) < size:
            break
    if len(parts) <= 3:
        raise FormatError(f"{file}: the list of stores is missing or cut short")
    entries: list[dict[str, str]] = []
    for line in split_lines(parts[2].decode("cp437")):
        item = re.search(r"NAME=(\w{1,64});TYPE=\w;VALUE=(.*)", line)
        if item is None:
            continue
        key, value = item.groups()
        if key == "StoreName":
            entries.append({})
        if entries:
            entries[-1][key] = value.rstrip().removesuffix(";")
    return entries


@dataclass
class Listing:
    """`StoresListing.txt`."""

    block: dict[str, str] = field(default_factory=dict)
    stores: dict[str, dict[str, str]] = field(default_factory=dict)


def read_listing(file: File) -> Listing:
    """Parse `StoresListing.txt`: the block's fields, then each gizmo with its stores."""
    listing = Listing()
    gizmo = {}
    section = listing.block
    for line in read_lines(file):
        key, colon, value = (part.strip() for part in line.partition(":"))
        keyword = "".join(key.split()).lower()
        if keyword == "flatlisting":
            break
        if keyword == "objectid":
            # What stands between a gizmo and its first store is about the device.
            section = {}
            gizmo = {"Gizmo": value}
        elif keyword == "storeid":
            section = listing.stores.setdefault(value, dict(gizmo))
        elif colon:
            section.setdefault(key.title(), value)
    if not listing.block and not listing.stores:
        raise FormatError(f"{file}: it lists neither an experiment nor a store")
    return listing


def read_summary(file: File) -> dict[str, dict[str, str]]:
    """The sections of the `Summary.txt` in a `.tin`."""
    content = io.BytesIO(file.read_all())
    try:
        with zipfile.ZipFile(content) as archive:
            if "Summary.txt" not in archive.namelist():
                return {}
            with archive.open("Summary.txt") as member:
                data = member.read(limits.HEADER_BYTES)
    # zipfile passes on whatever its decompressors raise.
    except Exception as error:
        raise FormatError(f"{file}: it is not a readable zip archive ({error})") from None
    sections: dict[str, dict[str, str]] = {}
    section: dict[str, str] = {}
    for line in split_lines(decode_text(data)):
        key, colon, value = (part.strip() for part in line.partition(":"))
        if colon and line[0].isspace():
            section[key] = value
        elif colon:
            section = sections.setdefault(key, {})
    return sections
