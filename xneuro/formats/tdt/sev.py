"""`.sev`: finding out which store, channel and hour each file holds."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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


class _FileName(NamedTuple):
    """The parts of a name such as `block_Wav1_Ch3-2h.sev`."""

    prefix: str
    channel: int | None
    hour: int

    @property
    def ends_in_store(self) -> bool:
        """Whether the prefix ends in a store's four characters, which can include `_`."""
        if self.channel is None or len(self.prefix) < 4:
            return False
        return self.prefix[-5:-4] in ("", "_")

    @property
    def store(self) -> str:
        """The store that the name gives."""
        if self.ends_in_store:
            return self.prefix[-4:]
        return self.prefix.rpartition("_")[2]


def is_sev(file: File) -> bool:
    """Whether `file` has a SEV header, or an empty header and a SEV file's name."""
    head = file.head(SEV_HEADER.itemsize)
    if len(head) < SEV_HEADER.itemsize:
        return False
    if head[8:11] == b"SEV":
        has_known_version = head[11] <= _NEWEST_VERSION
        has_blank_padding = not any(head[28:])
        return file.suffix == ".sev" or (has_known_version and has_blank_padding)
    has_empty_header = not any(head[8:])
    return file.suffix == ".sev" and has_empty_header and _parse_name(file).channel is not None


def prefix_of(file: File) -> str:
    """The name of a file without its channel and hour."""
    return _parse_name(file).prefix


def read_headers(files: Sequence[File]) -> tuple[list[SevFile], list[FormatError]]:
    """The usable files, and what is wrong with the others."""
    threads = REQUESTS
    if all(file.local for file in files):
        threads = 1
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
        size = file.size
        if channel is None:
            size = -1  # This keeps the file out of the series of numbered files.
        series[prefix, hour, size].append(file)
    long_series = [members for members in series.values() if len(members) > REQUESTS]
    end_files = []
    for members in long_series:
        end_files += [members[0], members[-1]]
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
    return replace(model, file=file, channel=_parse_name(file).channel or -1)


def _parse_name(file: File) -> _FileName:
    """Split a SEV file's name. A name without a channel is all prefix."""
    match = _NAME.fullmatch(file.stem.replace("\n", " "))
    assert match is not None
    if match["channel"] is None:
        return _FileName(file.stem, None, 0)
    return _FileName(match["prefix"], int(match["channel"]), int(match["hour"] or 0))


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

    name = _parse_name(file)
    if version == 0:
        if name.channel is None or not name.store:
            return FormatError(f"{file}: neither its header nor its name gives store and channel")
        return SevFile(file, name.store, name.channel, name.hour)
    return SevFile(
        file,
        store=_choose_store_name(header, name),
        channel=int(header["channel"]),
        hour=name.hour,
        format=int(header["format"]) & 0b111,
        rate=_decode_rate(header),
        channels=int(header["channels"]),
        stated_bytes=int(header["size"]),
    )


def _choose_store_name(header: np.void, name: _FileName) -> str:
    """The store that a file belongs to. An older header can hold its name backwards, or wrong."""
    if not header["name"]:
        return name.store or "SEV"
    stated = layout.store_name(header["name"])
    if header["version"] == _NEWEST_VERSION or _names_store(stated, name.store):
        return stated
    backwards = stated.strip("\0 ")[::-1]
    if _names_store(backwards, name.store):
        return backwards
    if name.ends_in_store:
        return name.store
    return stated


def _decode_rate(header: np.void) -> float | None:
    """The sampling rate in Hz that a header states, or None if it is not usable."""
    decimate = int(header["decimate"])
    if not decimate:
        return None
    exponent = min(int(header["rate"]), 64) - 12
    rate = 2.0**exponent * 25e6 / decimate
    if not layout.is_rate(rate):
        return None
    return rate
