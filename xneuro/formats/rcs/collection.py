"""A folder of sessions: where they are, which device made each, and what to call them."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder, LocalFolder
from xneuro.core.files.text import decode_text
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.formats.rcs import session

_DEEPEST = 6
"""How many levels of folders are searched."""

_LEVELS_TO_RECOGNISE = 2
"""To recognise a folder, deeper levels are searched only if the device's software named them."""

_SESSION_FOLDER = re.compile(r"Session\d+", re.IGNORECASE)

# TDT tanks and Enobio folders also open as a whole, even if they have a session in them.
_OTHER_FOLDER_FORMATS = re.compile(r"\.(tsq|sev|easy|easy\.gz|nedf)$", re.IGNORECASE)

_FIRST_SETTINGS_BYTES = 2**18


@dataclass(frozen=True)
class FoundSession:
    """One device's files of one session."""

    name: str
    """The name of its node in the tree."""
    device: str
    """`device_1`, `device_2` and so on, in the order of the devices' first sessions."""
    start_ms: float
    """The Unix time at which the session was opened, or 0 if that is not known."""
    path: str
    """Its folder, from the one that was searched. `*` stands for a name that identifies someone."""
    files: Mapping[str, File]


class _Visit(NamedTuple):
    """A folder, and the names on the way to it."""

    names: tuple[str, ...]
    folder: Folder


class _DeviceKey(NamedTuple):
    """What tells devices apart. Anonymised files may share a serial, so the folder counts too."""

    serial: str
    folder_name: str


def count_threads(folder: Folder) -> int:
    """How many sessions to read at once. Threads help only while waiting for a server."""
    return 1 if isinstance(folder, LocalFolder) else REQUESTS


def holds_sessions(folder: Folder) -> bool:
    """Whether there are sessions below `folder`, and it is not another format's folder."""
    for visit in _walk(folder, _LEVELS_TO_RECOGNISE):
        if any(_OTHER_FOLDER_FORMATS.search(file.name) for file in visit.folder.files()):
            if len(visit.names) <= 1:
                return False
        elif visit.names and _has_session_file(visit.folder):
            return not _is_tank(folder)
    return False


def find_sessions(folder: Folder, identifying: bool = False) -> list[FoundSession]:
    """The sessions below `folder`, in the order of time. Only the starts of files are read."""
    visits = [visit for visit in _walk(folder, _DEEPEST) if session.list_files(visit.folder)]
    inspect = partial(_inspect, identifying=identifying)
    inspected = map_threads(inspect, visits, count_threads(folder))
    inspected.sort(key=lambda pair: (not pair[0].start_ms, pair[0].start_ms))

    devices = _label_devices([key for _, key in inspected])
    sessions = [replace(found, device=d) for (found, _), d in zip(inspected, devices, strict=True)]
    return _with_unique_names(sessions)


def _walk(folder: Folder, free_levels: int) -> Iterator[_Visit]:
    """The folders at each level in turn. Zarr stores and hidden folders are skipped."""
    level = [_Visit((), folder)]
    for depth in range(_DEEPEST + 1):
        map_threads(lambda visit: visit.folder.files(), level, count_threads(folder))
        yield from level
        below = []
        for names, parent in level:
            if parent.can_be_listed and parent.find("zarr.json"):
                continue
            for inner in parent.folders():
                is_wanted = depth < free_levels or _is_named_by_device(inner.name)
                if is_wanted and not inner.name.startswith("."):
                    below.append(_Visit((*names, inner.name), inner))
        level = below


def _is_named_by_device(name: str) -> bool:
    return bool(_SESSION_FOLDER.match(name)) or session.is_device_folder_name(name)


def _has_session_file(folder: Folder) -> bool:
    with suppress(OSError):
        return any(map(session.is_session_file, session.list_files(folder).values()))
    return False


def _is_tank(folder: Folder) -> bool:
    files = (file for inner in folder.folders() for file in inner.files())
    return any(file.suffix in (".tsq", ".sev") for file in files)


def _inspect(visit: _Visit, identifying: bool) -> tuple[FoundSession, _DeviceKey]:
    """A session with its name and start, and the key of its device."""
    files = session.list_files(visit.folder)
    record_info: dict[str, str] = {}
    with suppress(OSError):  # The error comes again when the session is opened.
        record_info = session.read_record_info(files)
    start_ms = session.parse_unix_ms(record_info.get("SessionId"))
    serial = record_info.get("DeviceId", "")

    names = list(visit.names)
    if not identifying:
        names = _hide_personal_names(names, serial, files)
        files = session.hide_paths(files, "/".join(names))
    name = names[-1]
    device_folder = ""
    if session.is_device_folder_name(visit.names[-1]):
        device_folder = visit.names[-1].casefold()
        name = names[-2] if len(names) > 1 else "*"
    if name == "*":
        name = f"Session{start_ms:.0f}"

    # A session that shows no device at all must not be taken for any other's.
    key = _DeviceKey(serial, device_folder)
    if not serial and not device_folder:
        key = _DeviceKey("", "/".join(visit.names))
    return FoundSession(name, "", start_ms, "/".join(names), files), key


def _hide_personal_names(names: list[str], serial: str, files: Mapping[str, File]) -> list[str]:
    """Folder names with `*` for each that holds a serial or one of the subject's fields."""
    personal = None
    shown = []
    for name in names:
        if _SESSION_FOLDER.fullmatch(name):
            shown.append(name)
        elif session.is_device_folder_name(name) or session.SERIAL.search(name):
            shown.append("*")
        else:
            personal = personal or [serial, *_read_personal_texts(files.get(session.SETTINGS))]
            is_personal = any(_is_within(text, name) for text in personal)
            shown.append("*" if is_personal else name)
    return shown


def _is_within(text: str, name: str) -> bool:
    """Whether `name` holds `text`, whatever their case and punctuation."""
    text, name = (re.sub(r"[\W_]", "", item).casefold() for item in (text, name))
    return len(text) >= 3 and text in name


def _read_personal_texts(settings: File | None) -> list[str]:
    """The subject's fields and the serials, from the first record of DeviceSettings.json."""
    texts: list[str] = []

    def collect(fields: dict[str, object]) -> None:
        texts.extend(value for value in fields.values() if isinstance(value, str))

    if settings is None:
        return texts
    with suppress(OSError):
        head = decode_text(settings.head(_FIRST_SETTINGS_BYTES))
        decoder = json.JSONDecoder(object_hook=collect, strict=False)
        for found in re.finditer(r'"(SubjectInfo|GeneralData)"\s*:\s*', head):
            with suppress(ValueError, RecursionError):
                decoder.raw_decode(head, found.end())
    return texts


def _label_devices(keys: list[_DeviceKey]) -> list[str]:
    """A label for each key. A key with one half missing joins the only whole key that fits it."""
    whole_keys = {key for key in keys if all(key)}
    labels: dict[_DeviceKey, str] = {}
    found = []
    for key in keys:
        fitting = [
            whole
            for whole in whole_keys
            if key.serial in ("", whole.serial) and key.folder_name in ("", whole.folder_name)
        ]
        if len(fitting) == 1:
            key = fitting[0]
        found.append(labels.setdefault(key, f"device_{len(labels) + 1}"))
    return found


def _with_unique_names(sessions: list[FoundSession]) -> list[FoundSession]:
    """Where names clash, the device is added, and then a number."""
    counts = Counter(found.name for found in sessions)
    has_several_devices = len({found.device for found in sessions}) > 1
    taken = {name for name, count in counts.items() if count == 1}
    renamed = []
    for found in sessions:
        name = found.name
        if counts[name] > 1:
            stem = f"{name}_{found.device}" if has_several_devices else name
            name, number = stem, 1
            while name in taken:
                number += 1
                name = f"{stem}_{number}"
            taken.add(name)
        renamed.append(replace(found, name=name))
    return renamed
