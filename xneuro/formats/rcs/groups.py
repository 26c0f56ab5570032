"""The groups of one session."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.recording import Contents, Family, Group, in_memory, in_order
from xneuro.formats.rcs import adaptive, events, logs, session, settings, signals
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.streams import ADAPTIVE, FFT, STREAMS, Stream
from xneuro.formats.rcs.timeline import TIMINGS, HostClock, Timeline, iso_time

_LOG_GROUPS = {session.EVENTS: "events", session.STIMULATION: "stimulation"}

GROUP_OF_STEM = {stream.stem: stream.name for stream in STREAMS} | _LOG_GROUPS
"""The group that each file gives."""

_DESCRIBE_PART: dict[str, Callable[[Part], Contents]] = {
    "time_domain": signals.describe_time_domain,
    "accelerometer": signals.describe_accelerometer,
    "power": signals.describe_power,
    "fft": signals.describe_fft,
    "adaptive": adaptive.describe,
}
_LONGEST_SESSION_DAYS = 30


@dataclass(frozen=True)
class SessionOptions:
    """The options of the `rcs` engine."""

    identifying: bool
    timing: str
    packet_headers: bool

    def __post_init__(self) -> None:
        if self.timing not in TIMINGS:
            raise ValueError(f"timing must be one of {TIMINGS}, not {self.timing!r}")


class SessionGroups:
    """Describes the streams and logs of one session.

    `named_stem` is the file that the user named, whose group opens even if it is empty. With
    `zero_ms`, times count from that Unix time, and not from the session's first sample.
    """

    def __init__(
        self,
        files: Mapping[str, File],
        options: SessionOptions,
        named_stem: str | None = None,
        zero_ms: float | None = None,
    ) -> None:
        self._files = files
        self._options = options
        self._named_stem = named_stem
        self._settings = settings.SettingsLog(files.get(session.SETTINGS))
        self._timeline = Timeline(files, self._settings, options.timing)
        self._shift = 0.0
        if zero_ms is not None:
            self._shift = (self._host.start - zero_ms) / 1000
        for fault in self._settings.faults:
            warn(fault)

    @cached_property
    def header(self) -> dict[str, Any]:
        """The API version and the session's number, and on request what identifies the patient."""
        record_info = session.read_record_info(self._files)
        keys = ["ApiVer", "SessionId"]
        personal = {}
        if self._options.identifying:
            keys.insert(1, "DeviceId")
            personal = self._settings.read_identifying()
        header = {key: record_info[key] for key in keys if key in record_info}
        return json_safe(header | personal)

    @property
    def start_time(self) -> str | None:
        """When the session's first sample was taken, in the session's own time zone."""
        if not self._host.start:
            return None
        return iso_time(self._host.start, self._settings.zone)

    def list_families(self, prefix: str = "") -> dict[str, Group | Family]:
        """A family for each file. `prefix` goes before the name of every group."""
        families: dict[str, Group | Family] = {}
        for stream in STREAMS:
            if stream.stem in self._files:
                name = prefix + stream.name
                expand = partial(_expand, self._list_stream_groups, name, stream)
                families[name] = Family(expand, has_channels=stream not in (FFT, ADAPTIVE))
        for stem, group in _LOG_GROUPS.items():
            if stem in self._files:
                name = prefix + group
                expand = partial(_expand, self._list_log_groups, name, stem)
                families[name] = Family(expand, has_channels=False)
        return families

    @cached_property
    def _host(self) -> HostClock:
        if self._timeline.has_samples:
            return self._timeline.host
        # With nothing streamed, times count from the session's start, which is its identifier.
        return HostClock(session.parse_unix_ms(self.header.get("SessionId")))

    def _list_stream_groups(self, name: str, stream: Stream) -> dict[str, Group]:
        """Time a stream's packets, and make a group for each of its parts."""
        placed = self._timeline.place_stream(stream)
        for fault in placed.faults:
            warn(fault)
        if not placed.parts and self._named_stem == stream.stem:
            return {name: Group(signals.describe_empty_stream, listed=False)}
        groups = {}
        for part_name, part in zip(in_order(name, len(placed.parts)), placed.parts, strict=True):
            groups[part_name] = Group(
                partial(self._describe_part, part), signals.channel_names(part)
            )
        return groups

    def _describe_part(self, part: Part) -> Contents:
        """Describe one part of a stream, with its settings, and warn of its faults."""
        for fault in part.faults:
            warn(fault)
        part = replace(part, origin=part.origin + self._shift)
        contents = _DESCRIBE_PART[part.stream.name](part)
        if self._options.packet_headers:
            contents.variables |= signals.describe_packet_headers(part)
        header = self.header | json_safe(settings.configuration(part.state))
        contents.attrs |= {"timing": self._options.timing, "header": header}
        if self._host.drift:
            contents.attrs["fitted_sampling_rate"] = part.rate / (1 + self._host.drift)
        return contents

    def _list_log_groups(self, name: str, stem: str) -> dict[str, Group]:
        records, faults = logs.read_log(self._files[stem])
        for fault in faults:
            warn(fault)
        if stem == session.EVENTS:
            records = [record for record in records if "Event" in record]
        if not records and self._named_stem != stem:
            return {}
        return {name: Group(partial(self._describe_log, stem, records), listed=bool(records))}

    def _describe_log(self, stem: str, records: list[logs.Record]) -> Contents:
        """Describe a log of stimulation or of events, on the time axis of the streams."""
        # The logs go on while packets are lost, so the gaps in the streams do not count.
        duration = self._timeline.duration
        recorded = None
        if duration is not None and 0 < duration < math.inf:
            recorded = (self._shift, self._shift + duration)
        clock = events.LogClock(self._host, self._shift, recorded)

        if stem == session.STIMULATION and records:
            table = events.describe_stimulation(records, clock, self._settings)
        else:
            table = events.describe_events(records, clock, self._options.identifying)
        if not self._shift:
            table.recorded_seconds = duration  # Or else the time domain's gaps would be used.
        self._warn_of_distant_entries(stem, table)
        return table

    def _warn_of_distant_entries(self, stem: str, table: Contents) -> None:
        """Warn if some entries of a log are too many days away to belong to this session."""
        seconds = in_memory(table.coords["time"]).values
        days = np.abs(seconds - self._shift) / 86_400
        distant = np.count_nonzero(days > _LONGEST_SESSION_DAYS)
        if distant and self._host.start:
            warn(
                f"{self._files[stem]}: {distant:,} entries lie up to {days.max():,.0f} days from "
                "the session's start. Check whether the file belongs to another session, or "
                "whether its times were rewritten."
            )


def _expand(list_groups: Callable[[str, Any], Any], name: str, what: Any) -> dict[str, Group]:
    """A file's groups. In a folder of sessions, a file that cannot be read counts as damaged."""
    try:
        return list_groups(name, what)
    except OSError as error:
        if "/" not in name:
            raise
        raise FormatError(f"{name} cannot be read: {error}") from error
