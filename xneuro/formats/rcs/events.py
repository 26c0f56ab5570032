"""EventLog.json and StimLog.json as tables."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xneuro.core.model import kinds, roles
from xneuro.core.model.recording import Contents, Values
from xneuro.core.time.intervals import interval_attrs
from xneuro.formats.rcs import logs
from xneuro.formats.rcs.logs import Record, entry, host_time, number, unix_ms
from xneuro.formats.rcs.settings import SettingsLog
from xneuro.formats.rcs.timeline import HostClock

STATUSES = ("off", "on", "lead test", "going off", "going on", "going to lead test")
GROUP_LETTERS = "ABCD"

# An unused program holds filler. Its amplitude varies, but its pulse width is always this.
_FILLER_WIDTH = 850

# The settings and the stimulation log record one change a moment apart, in either order.
_LOGGED_WITHIN_MS = 500


class LogClock(NamedTuple):
    """How the PC's stamps become the `time` of a table."""

    host: HostClock
    shift: float
    """The seconds from time zero to the session's first sample."""
    recorded: tuple[float, float] | None
    """When streaming started and stopped, if anything was streamed."""


class Program(NamedTuple):
    """One of the four stimulation programs of a group. An unused one has NaN."""

    amplitude: float = math.nan
    pulse_width: float = math.nan
    contacts: str = ""
    enabled: bool = False


class Therapy(NamedTuple):
    """The stimulation that is in force."""

    status: str
    group: str
    rate: float
    programs: tuple[Program, ...]


def describe_events(records: list[Record], clock: LogClock, identifying: bool) -> Contents:
    """The `events` group."""
    records = sorted(records, key=_find_onset)
    onsets = [_find_onset(record) for record in records]
    offsets = np.array([unix_ms(record, *logs.OFFSET) for record in records])
    lasting_ms = offsets - onsets
    duration = np.where(lasting_ms >= 0, lasting_ms / 1000, np.nan)

    def read_texts(key: str) -> Any:
        return kinds.strings([_read_text(record, key, identifying) for record in records])

    extras = {"event_name": read_texts("EventName")}
    if identifying:
        # This is free text, where programs write the patient's and the device's identifiers.
        extras["subtype"] = read_texts("EventSubType")
    return _make_table(clock, onsets, read_texts("EventType"), np.nan, duration, extras)


def describe_stimulation(records: list[Record], clock: LogClock, settings: SettingsLog) -> Contents:
    """The `stimulation` group, with a row for each change."""
    times, therapies = zip(*find_therapy_changes(records, settings), strict=True)

    def by_program(field: str) -> Any:
        return np.array([[getattr(one, field) for one in row.programs] for row in therapies])

    status = np.array([therapy.status for therapy in therapies])
    extras = {"group": np.array([therapy.group for therapy in therapies])}
    amplitude = by_program("amplitude")
    table = _make_table(clock, list(times), status, amplitude[:, 0], np.nan, extras)
    dims = ("event", "program")
    table.variables |= {
        "rate": Values("event", np.array([therapy.rate for therapy in therapies]), {"units": "Hz"}),
        "amplitude": Values(dims, amplitude, {"units": "mA"}),
        "pulse_width": Values(dims, by_program("pulse_width"), {"units": "us"}),
        "contacts": Values(dims, by_program("contacts")),
        "enabled": Values(dims, by_program("enabled")),
    }
    table.coords["program"] = Values("program", np.arange(4))
    return table


def find_therapy_changes(
    records: list[Record], settings: SettingsLog
) -> Iterator[tuple[float, Therapy]]:
    """The Unix milliseconds of each record of StimLog.json that changes the stimulation."""
    settings_times = [host_time(record) for record, _ in settings.history]
    state: Record = {}
    previous = None
    for record in records:
        state = logs.apply_change(state, record)
        settings_state: Record = {}
        if settings_times:
            known = bisect_right(settings_times, host_time(record) + _LOGGED_WITHIN_MS)
            _, settings_state = settings.history[max(known - 1, 0)]
        therapy = _read_therapy(state, settings_state)
        # The comparison is of text, because NaN is not equal to itself.
        if repr(therapy) != previous:
            yield host_time(record), therapy
        previous = repr(therapy)


def _make_table(
    clock: LogClock, times_ms: list[float], label: Any, value: Any, duration: Any, extras: Any
) -> Contents:
    """Make an events group from log entries that the host computer stamped in milliseconds."""
    stamps = np.array(times_ms, np.float64)
    seconds = clock.host.to_nominal_seconds(stamps) + clock.shift
    table = kinds.events(seconds, label, value, duration, extras)
    if clock.recorded is not None:
        table.coords["time"] = Values(
            "event", seconds, kinds.SECONDS | interval_attrs(clock.recorded)
        )
    aligned = clock.host.to_aligned_seconds(stamps) + clock.shift
    table.variables["aligned_time"] = Values("event", aligned, kinds.SECONDS | roles.INSTANT.attrs)
    return table


def _find_onset(record: Record) -> float:
    """An event's own onset in Unix milliseconds, or else the time at which it was logged."""
    stated = unix_ms(record, *logs.ONSET)
    if stated > 0:
        return stated
    return host_time(record)


def _read_text(record: Record, key: str, identifying: bool) -> str:
    """One of an event's texts. The device's serial is hidden unless `identifying`."""
    value = entry(record, "Event", key)
    if value is None:
        return ""
    # JSON can spell half a surrogate pair, which no store can hold.
    text = str(value).encode(errors="replace").decode()
    serial = entry(record, "RecordInfo", "DeviceId")
    if not identifying and isinstance(serial, str) and len(serial) > 4:
        return text.replace(serial, "<device>")
    return text


def _read_therapy(state: Record, settings_state: Record) -> Therapy:
    """The stimulation log gives the doses. Only the settings give the contacts."""
    status_code = number(state, "therapyStatusData", "therapyStatus")
    status = ""
    if status_code in range(len(STATUSES)):
        status = STATUSES[int(status_code)]
    group_code = number(state, "therapyStatusData", "activeGroup")
    if group_code not in range(len(GROUP_LETTERS)):
        return Therapy(status, "", math.nan, (Program(),) * 4)

    group = int(group_code)
    config = state.get(f"TherapyConfigGroup{group}")
    contacts = entry(settings_state, "stimulating", str(group))
    programs = tuple(_read_program(config, contacts, slot) for slot in range(4))
    # The period, in units of 10 us, is exact. The rate is rounded.
    period = number(config, "ratePeriod")
    rate = 1e5 / period if period > 0 else number(config, "RateInHz")
    return Therapy(status, GROUP_LETTERS[group], rate, programs)


def _read_program(config: Any, group_contacts: Any, slot: int) -> Program:
    program = entry(config, f"program{slot}")
    pulse_width = number(program, "PulseWidthInMicroseconds")
    if program is None or pulse_width == _FILLER_WIDTH:
        return Program()
    contacts = entry(group_contacts, slot)
    enabled = contacts is not None or group_contacts is None
    return Program(number(program, "AmplitudeInMilliamps"), pulse_width, contacts or "", enabled)
