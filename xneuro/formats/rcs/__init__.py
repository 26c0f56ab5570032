"""Medtronic Summit RC+S sessions: a folder of JSON packet streams and logs."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.files.sources import Source
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.recording import Contents, Family, Group, Recording, in_order
from xneuro.formats.rcs import adaptive, events, logs, session, settings, signals
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.streams import ADAPTIVE, FFT, STREAMS, TIME_DOMAIN, Stream
from xneuro.formats.rcs.timeline import HostClock, Timeline, iso_time

__all__ = ["describe", "recognises"]

_CONTENTS: dict[str, Callable[[Part], Contents]] = {
    "time_domain": signals.time_domain,
    "accelerometer": signals.accelerometer,
    "power": signals.power,
    "fft": signals.fft,
    "adaptive": adaptive.describe,
}
_LOGS = {session.EVENTS: "events", session.STIMULATION: "stimulation"}
_LONGEST_DAYS = 30


def recognises(source: Source) -> bool:
    if source.file is None:
        return session.is_session_folder(source.folder)
    return session.is_session_file(source.file)


def describe(
    source: Source,
    *,
    identifying: bool = False,
    timing: str = "ticks",
    packet_headers: bool = False,
) -> Recording:
    found = _Session(source, identifying, timing, packet_headers)
    groups: dict[str, Group | Family] = {}
    for stream in STREAMS:
        if stream.stem in found.files:
            has_channels = stream not in (FFT, ADAPTIVE)
            groups[stream.name] = Family(partial(found.stream_groups, stream), has_channels)
    for stem, name in _LOGS.items():
        if stem in found.files:
            groups[name] = Family(partial(found.log_groups, stem), has_channels=False)

    attrs: dict[str, Any] = {"source_format": "rcs", "header": found.header}
    if found.host.start and (start := iso_time(found.host.start, found.settings.zone)):
        attrs["start_time"] = start
    for fault in found.settings.faults:
        warn(fault)
    names = {stream.stem: stream.name for stream in STREAMS} | _LOGS
    return Recording(groups, attrs, names.get(found.named or ""), TIME_DOMAIN.name)


class _Session:
    def __init__(self, source: Source, identifying: bool, timing: str, headers: bool) -> None:
        self._identifying, self._timing, self._packet_headers = identifying, timing, headers
        self.files, self.named = session.find_files(source)
        self.settings = settings.Settings(self.files.get(session.SETTINGS))
        self._timeline = Timeline(self.files, self.settings, timing)

    @cached_property
    def header(self) -> dict[str, Any]:
        keys = ["ApiVer", "SessionId", *(["DeviceId"] if self._identifying else [])]
        found: dict[str, Any] = {}
        for file in self.files.values():
            pairs = re.findall(rf'"({"|".join(keys)})"\s*:\s*"([^"]*)"', session.head_of(file))
            if found := dict(reversed(pairs)):
                break
        particulars = self.settings.identifying() if self._identifying else {}
        return json_safe(dict(sorted(found.items())) | particulars)

    @cached_property
    def host(self) -> HostClock:
        if self._timeline.has_samples:
            return self._timeline.host
        # With nothing streamed, times count from the session's start, which is its identifier.
        with suppress(ValueError, OverflowError):
            return HostClock(float(int(self.header.get("SessionId", ""))))
        return HostClock(0.0)

    def stream_groups(self, stream: Stream) -> dict[str, Group]:
        placed = self._timeline.stream(stream)
        for fault in placed.faults:
            warn(fault)
        if not placed.parts and self.named == stream.stem:
            return {stream.name: Group(signals.nothing, listed=False)}
        names = in_order(stream.name, len(placed.parts))
        return {
            name: Group(partial(self._contents, part), signals.channel_names(part))
            for name, part in zip(names, placed.parts, strict=True)
        }

    def _contents(self, part: Part) -> Contents:
        for fault in part.faults:
            warn(fault)
        contents = _CONTENTS[part.stream.name](part)
        if self._packet_headers:
            contents.variables |= signals.packet_headers(part)
        header = self.header | json_safe(settings.configuration(part.state))
        contents.attrs |= {"timing": self._timing, "header": header}
        if self.host.drift:
            contents.attrs["fitted_sampling_rate"] = part.rate / (1 + self.host.drift)
        return contents

    def log_groups(self, stem: str) -> dict[str, Group]:
        records, faults = logs.read_log(self.files[stem])
        for fault in faults:
            warn(fault)
        if stem == session.STIMULATION and records:
            table = partial(events.describe_stimulation, records, self.host, self.settings)
        else:
            records = [record for record in records if "Event" in record]
            table = partial(events.describe_events, records, self.host, self._identifying)
        if not records and self.named != stem:
            return {}
        return {_LOGS[stem]: Group(lambda: self._dated(table(), stem), listed=bool(records))}

    def _dated(self, table: Contents, stem: str) -> Contents:
        """`table` with the session's duration, and a warning if entries lie far outside it."""
        # The logs go on while packets are lost, so the gaps in the streams do not count.
        table.recorded_seconds = self._timeline.duration
        time = table.coords["time"]
        assert isinstance(time, tuple)
        days = np.abs(time[1]) / 86_400
        if self.host.start and (far := np.count_nonzero(days > _LONGEST_DAYS)):
            warn(
                f"{self.files[stem]}: {far:,} entries lie up to {days.max():,.0f} days from the "
                "session's start; the file is another session's, or its times were rewritten"
            )
        return table
