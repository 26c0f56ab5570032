"""Which files make up a session."""

import re
from collections.abc import Mapping, Sequence

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File, Range
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.text import decode_text, marked_encoding
from xneuro.formats.rcs.streams import STREAMS

SETTINGS = "DeviceSettings"
STIMULATION = "StimLog"
EVENTS = "EventLog"

HEAD_BYTES = 4096
"""This much of a file is enough to tell which one it is."""

SERIAL = re.compile(r"NPC\d{4}[0-9A-Z]*", re.IGNORECASE)

_STREAM_STEMS = tuple(stream.stem for stream in STREAMS)
_STEMS_TO_READ = (*_STREAM_STEMS, SETTINGS, STIMULATION, EVENTS)

# For each file, a pattern for the keys that only its start has.
_TYPICAL_KEYS = {
    **{stream.stem: stream.key for stream in STREAMS},
    "TimeSync": "TimeSyncData",
    EVENTS: "EventName|UnixOnsetTime",
    SETTINGS: "SensingConfig|SubjectInfo|GeneralData|BatteryStatus|UtcOffset|AdaptiveConfig",
    STIMULATION: "therapyStatusData|RateInHz",
}
_ALL_STEMS = (*_TYPICAL_KEYS, "ErrorLog", "DiagnosticsLog")
_USUAL_SPELLING = {stem.casefold(): stem for stem in _ALL_STEMS}
_FILE_NAME = re.compile(
    rf"(?P<prefix>.*?)(?P<stem>{'|'.join(_ALL_STEMS)})(?P<suffix>.*\.json)", re.IGNORECASE
)
_RECORD_INFO = re.compile(r'"(ApiVer|SessionId|DeviceId)"\s*:\s*"([^"]*)"')


def head_of(file: File) -> str:
    """The first characters of a file."""
    return decode_text(file.head(HEAD_BYTES))


def stem_by_content(head: str) -> str | None:
    """The usual name, without `.json`, of the file that begins with `head`."""
    if not re.search(r'"(RecordInfo|PacketRxUnixTime|ChannelSamples|AdaptiveUpdate)"\s*:', head):
        return None
    for stem, keys in _TYPICAL_KEYS.items():
        if re.search(rf'"({keys})"\s*:', head):
            return stem
    return None


def could_be_ours(head: str) -> bool:
    """Whether a file begins as a session's files do, however early it is cut off."""
    text = re.sub(r"[\s\x00]", "", head)
    opening = '[{"RecordInfo"'
    return text == "[]" or opening.startswith(text[: len(opening)]) or bool(stem_by_content(head))


def is_session_file(file: File) -> bool:
    """Whether a file has a session's content, or has its name and is empty or cut off."""
    head = head_of(file)
    if stem_by_content(head):
        return True
    return bool(_FILE_NAME.fullmatch(file.name)) and could_be_ours(head)


def is_device_folder_name(name: str) -> bool:
    """Whether a folder is named as the device's software does it: `Device` and the serial."""
    return name.lower().startswith("device")


def is_session_folder(folder: Folder) -> bool:
    """Whether this is a device's folder, or the session's folder above just one."""
    files = list_files(folder)
    if not files:
        devices = [inner for inner in folder.folders() if is_device_folder_name(inner.name)]
        if len(devices) == 1:
            files = list_files(devices[0])
    return any(map(is_session_file, files.values()))


def find_files(source: Source, identifying: bool = False) -> tuple[dict[str, File], str | None]:
    """The session's files by their usual stems, and the stem of the one that was named.

    There are no files if `source` is a folder that is not one session.
    """
    if source.file is None:
        return list_files(source.folder) or _list_only_subfolder(source.folder, identifying), None

    name = _FILE_NAME.fullmatch(source.file.name)
    stem_by_name = _USUAL_SPELLING[name["stem"].casefold()] if name else None
    stem = stem_by_content(head_of(source.file))
    if stem not in _STREAM_STEMS:
        # The logs share many keys, so their names are the better guide.
        stem = stem_by_name or stem
    if stem is None:
        raise FormatError(
            f"{source}: this is not one of the JSON files of an RC+S session. "
            "Give the session's folder, or its RawDataTD.json."
        )
    files = {}
    if name and stem == stem_by_name:
        # A renamed file belongs only with files that were renamed in the same way.
        files = _find_named_files(source.folder, name["prefix"], name["suffix"])
    return files | {stem: source.file}, stem


def list_files(folder: Folder) -> dict[str, File]:
    """The files of the session in this very folder. They may all be renamed in one way."""
    files = _find_named_files(folder, "", ".json")
    if files:
        return files
    names = (_FILE_NAME.fullmatch(file.name) for file in folder.files())
    namings = {(name["prefix"], name["suffix"]) for name in names if name}
    if len(namings) != 1:
        return {}
    return _find_named_files(folder, *namings.pop())


def hide_paths(files: Mapping[str, File], shown_folder: str) -> dict[str, File]:
    """The files, which messages now place in `shown_folder` and name without any serial."""
    return {
        stem: file.shown_as(f"{shown_folder}/{SERIAL.sub('*', file.name)}")
        for stem, file in files.items()
    }


def read_record_info(files: Mapping[str, File]) -> dict[str, str]:
    """`ApiVer`, `SessionId` and `DeviceId`, from the first file that states any of them."""
    for file in files.values():
        pairs = _RECORD_INFO.findall(head_of(file))
        if pairs:
            return dict(reversed(pairs))
    return {}


def parse_unix_ms(session_id: str | None) -> float:
    """The Unix milliseconds that a session's identifier stands for, or 0 if it is not a time."""
    if session_id is None or not re.fullmatch(r"\d{1,14}", session_id.strip()):
        return 0.0
    return float(session_id)


def _find_named_files(folder: Folder, prefix: str, suffix: str) -> dict[str, File]:
    found = {stem: folder.find(f"{prefix}{stem}{suffix}") for stem in _STEMS_TO_READ}
    return {stem: file for stem, file in found.items() if file is not None}


def _list_only_subfolder(folder: Folder, identifying: bool) -> dict[str, File]:
    """The files of the session just below `folder`, if that is the only session near it."""
    found = []
    for inner in folder.folders():
        files = list_files(inner)
        names_a_device = is_device_folder_name(inner.name) or SERIAL.search(inner.name)
        if names_a_device and not identifying:
            files = hide_paths(files, f"{str(folder).rstrip('/')}/*")
        if files:
            found.append(files)
        elif any(is_device_folder_name(deeper.name) for deeper in inner.folders()):
            return {}
        if len(found) > 1:
            return {}
    return found[0] if found else {}


def in_single_bytes(file: File) -> File:
    """A stream's file with one byte for each character, even if it was saved as UTF-16."""
    head = file.head(16)
    encoding = marked_encoding(head) or "utf-8"
    if encoding.startswith("utf-8"):
        return file
    width = 4 if encoding == "utf-32" else 2
    is_big_endian = head[0] in b"\x00\xfe"
    return _WideText(file, width, low_byte=width - 1 if is_big_endian else 0)


class _WideText(File):
    """The low byte of each UTF-16 or UTF-32 unit. Packets hold nothing but ASCII."""

    def __init__(self, file: File, width: int, low_byte: int) -> None:
        self._file = file
        self._width = width
        self._low_byte = low_byte
        self.name = file.name
        self.local = file.local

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
        starts = [start * self._width for start, _ in ranges]
        stops = [stop * self._width for _, stop in ranges]
        wide = self._file.read_ranges(starts, stops)
        return [bytes(part)[self._low_byte :: self._width] for part in wide]
