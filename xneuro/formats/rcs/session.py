"""Which files make up a session."""

import re
from collections.abc import Sequence

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File, Range
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.text import decode_text, marked_encoding
from xneuro.formats.rcs.streams import STREAMS

SETTINGS, STIMULATION, EVENTS = "DeviceSettings", "StimLog", "EventLog"
HEAD_BYTES = 4096

_STREAMS = tuple(stream.stem for stream in STREAMS)
_READ = (*_STREAMS, SETTINGS, STIMULATION, EVENTS)
_MARKS = {
    **{stream.stem: stream.key for stream in STREAMS},
    "TimeSync": "TimeSyncData",
    EVENTS: "EventName|UnixOnsetTime",
    SETTINGS: "SensingConfig|SubjectInfo|GeneralData|BatteryStatus|UtcOffset|AdaptiveConfig",
    STIMULATION: "therapyStatusData|RateInHz",
}
_STEMS = (*_MARKS, "ErrorLog", "DiagnosticsLog")
_NAME = re.compile(rf"(.*?)({'|'.join(_STEMS)})(.*\.json)", re.IGNORECASE)


def head_of(file: File) -> str:
    return decode_text(file.head(HEAD_BYTES))


def stem_by_content(head: str) -> str | None:
    """The usual name of the file that begins so."""
    if not re.search(r'"(RecordInfo|PacketRxUnixTime|ChannelSamples|AdaptiveUpdate)"\s*:', head):
        return None
    found = (stem for stem, keys in _MARKS.items() if re.search(rf'"({keys})"\s*:', head))
    return next(found, None)


def could_be_ours(head: str) -> bool:
    """Whether a file begins as a session's do, however early it is cut off."""
    text = re.sub(r"[\s\x00]", "", head)
    return text == "[]" or '[{"RecordInfo"'.startswith(text[:14]) or bool(stem_by_content(head))


def is_session_file(file: File) -> bool:
    head = head_of(file)
    return bool(stem_by_content(head) or (_NAME.fullmatch(file.name) and could_be_ours(head)))


def is_session_folder(folder: Folder) -> bool:
    """Whether this is a device's folder, or the session's folder above just one."""
    if not (files := _files_in(folder)):
        inner = [sub for sub in folder.folders() if sub.name.lower().startswith("device")]
        files = _files_in(inner[0]) if len(inner) == 1 else {}
    return any(map(is_session_file, files.values()))


def find_files(source: Source) -> tuple[dict[str, File], str | None]:
    """The session's files by their usual stems, and the stem of the one that was named."""
    if source.file is None:
        return _files_in(source.folder) or _files_below(source.folder), None
    parts = _NAME.fullmatch(source.file.name)
    by_name = _usual(parts[2]) if parts else None
    stem = stem_by_content(head_of(source.file))
    if stem not in _STREAMS:
        stem = by_name or stem  # The logs share many keys, so their names are the better guide.
    if stem is None:
        raise FormatError(f"{source}: this is not one of the JSON files of an RC+S session")
    # A renamed file belongs only with files that were renamed in the same way.
    files = _named_alike(source.folder, parts[1], parts[3]) if parts and stem == by_name else {}
    return files | {stem: source.file}, stem


def _usual(stem: str) -> str:
    return next(usual for usual in _STEMS if usual.casefold() == stem.casefold())


def _named_alike(folder: Folder, prefix: str, suffix: str) -> dict[str, File]:
    found = {stem: folder.find(f"{prefix}{stem}{suffix}") for stem in _READ}
    return {stem: file for stem, file in found.items() if file is not None}


def _files_in(folder: Folder) -> dict[str, File]:
    if files := _named_alike(folder, "", ".json"):
        return files
    matches = (_NAME.fullmatch(file.name) for file in folder.files())
    namings = {(parts[1], parts[3]) for parts in matches if parts}
    return _named_alike(folder, *namings.pop()) if len(namings) == 1 else {}


def _files_below(folder: Folder) -> dict[str, File]:
    found = {sub.name: files for sub in folder.folders() if (files := _files_in(sub))}
    if len(found) > 1:
        raise FormatError(
            f"{folder}: this holds several recordings ({', '.join(found)}); name one of them"
        )
    if not found:
        raise FormatError(
            f"{folder}: the files of one RC+S session are not here; name its RawDataTD.json"
        )
    return found.popitem()[1]


def in_single_bytes(file: File) -> File:
    """A stream's file with a byte for each character, as Windows tools may have widened it."""
    head = file.head(16)
    encoding = marked_encoding(head) or "utf-8"
    if encoding.startswith("utf-8"):
        return file
    width = 4 if encoding == "utf-32" else 2
    return _WideText(file, width, 0 if head[0] not in b"\x00\xfe" else width - 1)


class _WideText(File):
    """The low byte of each UTF-16 or UTF-32 unit. Packets hold nothing but ASCII."""

    def __init__(self, file: File, width: int, low: int) -> None:
        self._file, self._width, self._low = file, width, low
        self.name, self.local = file.name, file.local

    def __str__(self) -> str:
        return str(self._file)

    @property
    def size(self) -> int:
        return self._file.size // self._width

    @property
    def identity(self) -> str:
        return self._file.identity

    def require_unchanged(self) -> None:
        self._file.require_unchanged()

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        starts, stops = ([span[end] * self._width for span in ranges] for end in (0, 1))
        wide = self._file.read_ranges(starts, stops)
        return [bytes(part)[self._low :: self._width] for part in wide]
