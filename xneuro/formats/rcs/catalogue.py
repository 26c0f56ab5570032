"""A summary of each session in a folder, from its settings and the two ends of each stream."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.files.threads import map_threads
from xneuro.core.model.attributes import json_safe
from xneuro.formats.rcs import collection, events, logs, session, settings, streams
from xneuro.formats.rcs.collection import FoundSession
from xneuro.formats.rcs.logs import Record
from xneuro.formats.rcs.settings import SettingsLog
from xneuro.formats.rcs.streams import ACCELEROMETER, STREAMS, TIME_DOMAIN, Stream
from xneuro.formats.rcs.timeline import iso_time

_END_BYTES = (2**14, 2**20)
"""How much of each end of a stream is read. The second size is for when the first has no packet."""

_LONGEST_DELAY_MS = 5000
"""A packet arrives at most this long after it was made."""

_GENERATED = re.compile(rb'"PacketGenTime"\s*:\s*(\d{13})[.\s,}]')
_RECEIVED = re.compile(rb'"PacketRxUnixTime"\s*:\s*(\d{13})[.\s,}]')
_RATE_CODE = re.compile(rb'"SampleRate"\s*:\s*(\d{1,3})\b')


class _StreamEnds(NamedTuple):
    """What the first and the last packets of a stream show."""

    first_ms: float
    last_ms: float
    rate_codes: list[int]


def catalogue_sessions(folder: Folder, identifying: bool = False) -> list[dict[str, Any]]:
    """A row in JSON's types for each session below `folder`. Damage gives a warning."""
    sessions = collection.find_sessions(folder, identifying)
    summarise = partial(_summarise_session, identifying=identifying)
    rows = map_threads(summarise, sessions, collection.count_threads(folder))
    for row in rows:
        if row["damaged"]:
            warn(
                f"{row['session']}: these files are damaged or cut off: "
                f"{', '.join(row['damaged'])}. Its row may be incomplete. Open it to see more."
            )
    return rows


def _summarise_session(found: FoundSession, identifying: bool) -> dict[str, Any]:
    """Make a session's row of the catalogue, from its settings and the ends of its streams.

    The time domain gives the start and the duration, if there is one. Files that cannot be read are
    listed under `damaged`.
    """
    damaged: list[str] = []
    settings_log = _read_settings(found.files.get(session.SETTINGS), damaged)
    ends = _read_all_ends(found.files, damaged)

    leaders = [ends[TIME_DOMAIN.name]] if TIME_DOMAIN.name in ends else list(ends.values())
    first_ms = min((stream.first_ms for stream in leaders), default=found.start_ms)
    last_ms = max((stream.last_ms for stream in leaders), default=first_ms)

    rates, contacts = {}, []
    for stream in STREAMS:
        if stream.name in ends:
            states = _find_states(settings_log, stream, ends[stream.name])
            rates[stream.name] = _list_rates(stream, states, ends[stream.name])
            contacts += _list_contacts(states)

    row: dict[str, Any] = {
        "session": found.name,
        "path": found.path,
        "device": found.device,
        "start_time": iso_time(first_ms, settings_log.zone) if first_ms else None,
        "duration": (last_ms - first_ms) / 1000,
        "streams": list(ends),
        "contacts": list(dict.fromkeys(contacts)),
        "rates": rates,
        "stimulation": _list_stimulation(found.files, settings_log, first_ms, damaged),
        "damaged": damaged,
    }
    if identifying and session.SETTINGS + ".json" not in damaged:
        row["header"] = session.read_record_info(found.files) | settings_log.read_identifying()
    return json_safe(row)


def _read_settings(file: File | None, damaged: list[str]) -> SettingsLog:
    try:
        settings_log = SettingsLog(file)
    except OSError:
        damaged.append(f"{session.SETTINGS}.json")
        return SettingsLog(None)
    if settings_log.faults:
        damaged.append(f"{session.SETTINGS}.json")
    return settings_log


def _read_all_ends(files: Mapping[str, File], damaged: list[str]) -> dict[str, _StreamEnds]:
    """The ends of each stream that has packets."""
    found = {}
    for stream in STREAMS:
        if stream.stem not in files:
            continue
        try:
            ends, is_whole = _read_ends(session.in_single_bytes(files[stream.stem]))
        except (FormatError, OSError):
            ends, is_whole = None, False
        if ends is not None:
            found[stream.name] = ends
        if not is_whole:
            damaged.append(f"{stream.stem}.json")
    return found


def _read_ends(file: File) -> tuple[_StreamEnds | None, bool]:
    """The ends of a stream if it has packets, and whether the file looks whole."""
    for size in _END_BYTES:
        head = file.head(size)
        tail = head
        if file.size > size:
            tail = file.read(file.size - size, file.size)
        first_times, last_times = _find_packet_times(head), _find_packet_times(tail)
        if (first_times and last_times) or file.size <= size:
            break

    is_closed = re.search(rb"[\[}]\s*\][\s\x1a]*$", tail[-256:]) is not None
    if not first_times or not last_times:
        opening = head[: session.HEAD_BYTES].decode("latin-1").lstrip("\xef\xbb\xbf\xff")
        is_empty = len(head) < session.HEAD_BYTES and b"Packet" not in head
        return None, is_empty and is_closed and session.could_be_ours(opening)
    rate_codes = [int(code) for code in _RATE_CODE.findall(head) + _RATE_CODE.findall(tail)]
    return _StreamEnds(min(first_times), max(last_times), rate_codes), is_closed


def _find_packet_times(text: bytes) -> list[float]:
    """When the packets were made, in Unix milliseconds. If that is unknown, when they arrived."""
    received = [float(stamp) for stamp in _RECEIVED.findall(text)]
    generated = [float(stamp) for stamp in _GENERATED.findall(text)]
    if not received or len(generated) < len(received) - 1:
        return received
    earliest = min(received) - _LONGEST_DELAY_MS
    latest = max(received) + _LONGEST_DELAY_MS
    return [stamp for stamp in generated if earliest < stamp < latest] or received


def _find_states(settings_log: SettingsLog, stream: Stream, ends: _StreamEnds) -> list[Record]:
    """The settings that were in force from the stream's first packet to its last."""
    first, *later = settings_log.find_periods(stream)
    states = [first.state]
    for period in later:
        if period.start <= ends.first_ms:
            states = [period.state]
        elif period.start <= ends.last_ms:
            states.append(period.state)
    return states


def _list_rates(stream: Stream, states: list[Record], ends: _StreamEnds) -> list[float]:
    """The rates of a stream in Hz, by its settings and by the packets at its ends."""
    rates: Iterable[float]
    if stream is ACCELEROMETER:
        rates = [streams.ACCELEROMETER_RATES.get(code, math.nan) for code in ends.rate_codes]
    elif stream is TIME_DOMAIN:
        stated = [settings.sensing_rate(state, key) for state in states for key in range(4)]
        rates = stated + [streams.SENSING_RATES.get(code, math.nan) for code in ends.rate_codes]
    else:
        intervals = [settings.fft_setting(state, "interval") for state in states]
        rates = [1000 / interval for interval in intervals if interval > 0]
    return sorted({rate for rate in rates if rate > 0})


def _list_contacts(states: list[Record]) -> list[str]:
    """The contacts of the channels that were sensing."""
    channels = [
        settings.read_channel(state, key)
        for state in states
        for key in settings.list_sensing_keys(state)
    ]
    return [channel.contacts for channel in channels if channel.contacts]


def _list_stimulation(
    files: Mapping[str, File], settings_log: SettingsLog, first_ms: float, damaged: list[str]
) -> list[dict[str, Any]]:
    """The stimulation at the first sample, and after each later change."""
    if session.STIMULATION not in files:
        return []
    try:
        records, faults = logs.read_log(files[session.STIMULATION])
    except (FormatError, OSError) as error:
        records, faults = [], [str(error)]
    if faults:
        damaged.append(f"{session.STIMULATION}.json")

    rows: list[dict[str, Any]] = []
    for time_ms, therapy in events.find_therapy_changes(records, settings_log):
        if time_ms <= first_ms:
            rows.clear()
        programs = [program._asdict() for program in therapy.programs if program.enabled]
        rows.append(therapy._asdict() | {"programs": programs})
    return rows
