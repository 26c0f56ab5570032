"""EventLog.json and StimLog.json as tables."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xneuro.core.model import kinds, roles
from xneuro.core.model.recording import Contents
from xneuro.formats.rcs.logs import (
    OFFSET,
    ONSET,
    Record,
    entry,
    host_time,
    number,
    unix_ms,
    updated,
)
from xneuro.formats.rcs.settings import Settings
from xneuro.formats.rcs.timeline import HostClock

_STATUSES = ("off", "on", "lead test", "going off", "going on", "going to lead test")
# An unused program holds filler. Its amplitude varies, but its pulse width is always this.
_FILLER_WIDTH = 850
# The two files log one change a moment apart, in either order.
_LOGGED_WITHIN_MS = 500


def _table(
    host: HostClock, times: list[float], label: Any, value: Any, duration: Any, **extras: Any
) -> Contents:
    stamps = np.array(times, np.float64)
    contents = kinds.events(host.nominal(stamps), label, value, duration, extras)
    instant = kinds.SECONDS | roles.INSTANT.attrs
    contents.variables["aligned_time"] = ("event", host.aligned(stamps), instant)
    return contents


def _text(record: Record, key: str, identifying: bool) -> str:
    value, serial = entry(record, "Event", key), entry(record, "RecordInfo", "DeviceId")
    # JSON can spell half a surrogate pair, which no store can hold.
    text = "" if value is None else str(value).encode(errors="replace").decode()
    hide = not identifying and isinstance(serial, str) and len(serial) > 4
    return text.replace(serial, "<device>") if hide else text


def describe_events(records: list[Record], host: HostClock, identifying: bool) -> Contents:
    def onset(record: Record) -> float:
        stated = unix_ms(record, *ONSET)
        return stated if stated > 0 else host_time(record)

    def texts(key: str) -> Any:
        return kinds.strings([_text(record, key, identifying) for record in records])

    records = sorted(records, key=onset)
    onsets = list(map(onset, records))
    lasting = np.array([unix_ms(record, *OFFSET) for record in records]) - onsets
    duration = np.where(lasting >= 0, lasting / 1000, np.nan)
    # The subtype is free text, where programs write the patient's and the device's identifiers.
    notes = {"subtype": texts("EventSubType")} if identifying else {}
    label = texts("EventType")
    return _table(host, onsets, label, np.nan, duration, event_name=texts("EventName"), **notes)


class _Therapy(NamedTuple):
    status: str
    group: str
    rate: float
    amplitudes: tuple[float, ...]
    pulse_widths: tuple[float, ...]
    contacts: tuple[str, ...]
    enabled: tuple[bool, ...]


def _therapy(state: Record, settings_state: Record) -> _Therapy:
    status, group = (
        number(state, "therapyStatusData", k) for k in ("therapyStatus", "activeGroup")
    )
    index = int(group) if group in range(4) else None
    config = state.get(f"TherapyConfigGroup{index}")
    wiring = entry(settings_state, "stimulating", str(index))
    programs = []
    for slot in range(4):
        program, contacts = entry(config, f"program{slot}"), entry(wiring, slot)
        dose = number(program, "AmplitudeInMilliamps"), number(program, "PulseWidthInMicroseconds")
        if dose[1] == _FILLER_WIDTH or program is None:
            programs.append((math.nan, math.nan, "", False))
        else:
            programs.append((*dose, contacts or "", contacts is not None or wiring is None))
    period = number(config, "ratePeriod")
    return _Therapy(
        _STATUSES[int(status)] if status in range(len(_STATUSES)) else "",
        "" if index is None else "ABCD"[index],
        1e5 / period if period > 0 else number(config, "RateInHz"),
        *zip(*programs, strict=True),
    )


def _changes(records: list[Record], settings: Settings) -> Iterator[tuple[float, _Therapy]]:
    times = [host_time(record) for record, _ in settings.history]
    state: Record = {}
    before = None
    for record in records:
        state = updated(state, record)
        known = max(bisect_right(times, host_time(record) + _LOGGED_WITHIN_MS), 1)
        therapy = _therapy(state, settings.history[known - 1][1] if times else {})
        if repr(therapy) != before:
            yield host_time(record), therapy
        before = repr(therapy)


def describe_stimulation(records: list[Record], host: HostClock, settings: Settings) -> Contents:
    changes = list(_changes(records, settings))
    columns = zip(*(therapy for _, therapy in changes), strict=True)
    status, group, rate, amplitude, width, contacts, enabled = map(np.array, columns)
    times = [time for time, _ in changes]
    contents = _table(host, times, status, amplitude[:, 0], np.nan, group=group)
    by_program = ("event", "program")
    contents.variables |= {
        "rate": ("event", rate, {"units": "Hz"}),
        "amplitude": (by_program, amplitude, {"units": "mA"}),
        "pulse_width": (by_program, width, {"units": "us"}),
        "contacts": (by_program, contacts),
        "enabled": (by_program, enabled),
    }
    contents.coords["program"] = ("program", np.arange(4))
    return contents
