"""`.sev`: finding out which store, channel and hour each file holds."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.layout import SEV_HEADER

# Anchored at the end, since a block's name can hold `_Ch1` or `-24h` too.
_NAME = re.compile(r"(?P<prefix>.*?)(?:_ch(?P<channel>\d{1,5}))?(?:-(?P<hour>\d{1,4})h)?", re.I)
_NEWEST_VERSION = 3


@dataclass(frozen=True)
class SevFile:
    """One channel of one store, for up to an hour. What an empty header lacks is None."""

    file: File
    store: str
    channel: int
    hour: int
    format: int | None = None
    rate: float | None = None
    channels: int = 0
    """How many channels the store has, by the header."""
    stated_bytes: int = 0


def is_sev(file: File) -> bool:
    """Whether `file` has a SEV header, or an empty header and a SEV file's name."""
    head = file.head(SEV_HEADER.itemsize)
    if len(head) < SEV_HEADER.itemsize:
        return False
    if head[8:11] == b"SEV":
        return file.suffix == ".sev" or (head[11] <= _NEWEST_VERSION and not any(head[28:]))
    return file.suffix == ".sev" and not any(head[8:]) and _parse_name(file)[1] is not None


def prefix_of(file: File) -> str:
    """The name of a file without its channel and hour."""
    return _parse_name(file)[0]


def read_headers(files: Sequence[File]) -> tuple[list[SevFile], list[FormatError]]:
    """The usable files, and what is wrong with the others."""
    threads = 1 if all(file.local for file in files) else REQUESTS
    # A web server lists names alone, so this is where it is asked for the sizes.
    map_threads(lambda file: file.size, files, threads)
    inferred = {}
    if threads > 1:
        inferred = _infer_headers(files)
    rest = [file for file in files if file.name not in inferred]
    found = [*inferred.values(), *map_threads(_read_header, rest, threads)]
    failures = [header for header in found if isinstance(header, FormatError)]
    return [header for header in found if isinstance(header, SevFile)], failures


def _infer_headers(files: Sequence[File]) -> dict[str, SevFile]:
    """By file name, the headers of remote files that differ only in their channel's number.

    Of each long series only the first and the last header are read. If both fit their files'
    names, the others are taken to fit too.
    """
    series: dict[tuple[str, int, int], list[File]] = defaultdict(list)
    for file in files:
        prefix, channel, hour = _parse_name(file)
        size = -1 if channel is None else file.size
        series[prefix, hour, size].append(file)
    long_series = [members for members in series.values() if len(members) > REQUESTS]
    end_files = [file for members in long_series for file in (members[0], members[-1])]
    ends = map_threads(_read_header, end_files, REQUESTS)

    headers: dict[str, SevFile] = {}
    for members, first, last in zip(long_series, ends[0::2], ends[1::2], strict=True):
        if not isinstance(first, SevFile):
            continue
        expected = [_copy_header(first, file) for file in members]
        if first == expected[0] and last == expected[-1]:
            headers |= {header.file.name: header for header in expected}
    return headers


def warn_of_unusable(failures: Sequence[FormatError]) -> None:
    """One warning for all the files that `read_headers` could not use."""
    if not failures:
        return
    message = f"{failures[0]}. It is left out"
    if len(failures) > 1:
        message += f", as are {len(failures) - 1} more SEV files"
    warn(message)


def _copy_header(model: SevFile, file: File) -> SevFile:
    """`model` for another file, with the channel that this file's name gives."""
    return replace(model, file=file, channel=_parse_name(file)[1] or -1)


def _parse_name(file: File) -> tuple[str, int | None, int]:
    """The prefix, the channel and the hour in a name such as `block_Wav1_Ch3-2h.sev`."""
    match = _NAME.fullmatch(file.stem.replace("\n", " "))
    assert match is not None
    if match["channel"] is None:
        return file.stem, None, 0
    return match["prefix"], int(match["channel"]), int(match["hour"] or 0)


def _names_store(store: str, named: str) -> bool:
    """Whether a file's name means `store`. Copying can change its letter case and punctuation."""
    return layout.python_name(store).casefold() == layout.python_name(named).casefold()


def _read_header(file: File) -> SevFile | FormatError:
    """What `file` holds, by its header and its name, or why it cannot be used."""
    head = file.head(SEV_HEADER.itemsize)
    if len(head) < SEV_HEADER.itemsize:
        return FormatError(f"{file}: it is too short for the header of a SEV file")
    header = np.frombuffer(head, SEV_HEADER)[0]
    if header["magic"] != b"SEV" and any(head[8:]):
        return FormatError(f"{file}: it does not begin as a SEV file does")
    version = int(header["version"])
    if version > _NEWEST_VERSION:
        return FormatError(f"{file}: version {version} of the SEV header is not known")

    prefix, channel, hour = _parse_name(file)
    # The store's name can hold an underscore, so count characters before looking for one.
    ends_in_store = channel is not None and len(prefix) >= 4 and prefix[-5:-4] in ("", "_")
    named = prefix[-4:] if ends_in_store else prefix.rpartition("_")[2]
    if version == 0:
        if channel is None or not named:
            return FormatError(f"{file}: neither its header nor its name gives store and channel")
        return SevFile(file, named, channel, hour)

    stated = layout.store_name(header["name"])
    # Older headers can hold the name backwards.
    backwards = stated.strip("\0 ")[::-1]
    if version < _NEWEST_VERSION and not _names_store(stated, named):
        if _names_store(backwards, named):
            stated = backwards
        elif ends_in_store:
            stated = named
    exponent = min(int(header["rate"]), 64) - 12
    decimate = int(header["decimate"])
    rate = 2.0**exponent * 25e6 / decimate if decimate else 0.0
    return SevFile(
        file,
        stated if header["name"] else named or "SEV",
        int(header["channel"]),
        hour,
        int(header["format"]) & 0b111,
        rate if layout.is_rate(rate) else None,
        int(header["channels"]),
        int(header["size"]),
    )
