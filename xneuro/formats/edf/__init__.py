"""EDF, EDF+, BDF and BDF+: one file of records, each holding a stretch of every signal."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache, partial
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.sources import Source
from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.code_channels import code_channel_marks, is_checksum
from xneuro.core.model.recording import Contents, Family, Group, Recording, by_rate
from xneuro.formats.edf.annotations import read_events, record_onsets
from xneuro.formats.edf.header import Header, Signal, has_signature
from xneuro.formats.edf.samples import Samples, calibration
from xneuro.formats.edf.timing import Segments, find_segments
from xneuro.parsers.bids import add_sidecars

__all__ = ["describe", "recognises"]

_MOST_RATES = 2**8


def recognises(source: Source) -> bool:
    return source.file is not None and has_signature(source.file)


def describe(
    source: Source, *, identifying: bool = False, encoding: str | None = None, bids: bool = True
) -> Recording:
    header = Header(source.require_file("an .edf or .bdf file"), encoding)
    fields = header.attrs(identifying)
    stamped = header.annotation_signals and header.records
    zero = (record_onsets(header, np.array([0]))[0] if stamped else None) or Decimal(0)
    attrs: dict[str, Any] = {"source_format": "edf"}
    if start := header.start(float(zero)):
        attrs["start_time"] = start.isoformat()

    signal_groups = _signal_groups(header, zero, fields)
    groups: dict[str, Group | Family] = {**signal_groups}
    if header.annotation_signals:
        events = partial(_event_groups, header, zero, fields, alone=not groups)
        groups["events"] = Family(events, has_channels=False)
    attrs["header"] = fields
    if unread := _list_unread_signals(header):
        attrs["unread_fields"] = unread
    recording = Recording(groups, attrs, main=_name_main_group(signal_groups))
    if bids:
        return add_sidecars(recording, source)
    return recording


def _name_main_group(groups: Mapping[str, Group]) -> str:
    """The only group that holds more than checksums, or else the family of all rates."""
    names = [name for name, group in groups.items() if not all(map(is_checksum, group.channels))]
    if len(names) == 1:
        return names[0]
    return "signals"


def _list_unread_signals(header: Header) -> list[str]:
    """The labels of the signals that have no samples, and of checksums that have no rate."""
    ordinary = [signal for signal in header.signals if not signal.holds_annotations]
    if _holds_only_events(header):
        return [signal.label for signal in ordinary]
    return [signal.label for signal in ordinary if not signal.samples]


def _holds_only_events(header: Header) -> bool:
    """Whether this is a CPAP machine's file of events, with a checksum in each record."""
    labels = [signal.label for signal in header.signals if not signal.holds_annotations]
    has_only_checksums = all(map(is_checksum, labels))
    return header.duration is None and bool(header.annotation_signals) and has_only_checksums


def _signal_groups(header: Header, zero: Decimal, fields: dict[str, Any]) -> dict[str, Group]:
    ordinary = {n: s for n, s in enumerate(header.signals, 1) if not s.holds_annotations}
    # Names are unique in the file, not just in a group, so that `channels=` has one meaning.
    names = unique_names(signal.label or f"Ch{n}" for n, signal in ordinary.items())
    by_length: dict[int, dict[str, Signal]] = {}
    for name, signal in zip(names, ordinary.values(), strict=True):
        by_length.setdefault(signal.samples, {})[name] = signal
    if empty := by_length.pop(0, None):
        warn(f"{header.file}: {', '.join(map(repr, empty))} has no samples and is left out")
    if not by_length or _holds_only_events(header):
        return {}
    limits.require_at_most(len(by_length), _MOST_RATES, "the number of rates", header.file)

    duration = header.duration
    if duration is None:
        channels = [name for signals in by_length.values() for name in signals]
        return {"signals": Group(partial(_refuse_duration, header), channels)}
    segments = cache(partial(find_segments, header, duration, zero))
    group_names = by_rate("signals", [float(length / duration) for length in by_length])
    return {
        name: Group(partial(_describe_signals, header, signals, segments, fields), list(signals))
        for name, signals in zip(group_names.values(), by_length.values(), strict=True)
    }


def _refuse_duration(header: Header) -> Contents:
    advice = ""
    if header.annotation_signals:
        advice = '. The annotations still open with group="events"'
    raise FormatError(
        f"{header.file}: the duration of a record is {header.fields['record_duration']!r}, "
        f"so the signals have no sampling rate{advice}"
    )


def _describe_signals(
    header: Header,
    named: Mapping[str, Signal],
    segments: Callable[[], Segments],
    fields: dict[str, Any],
) -> Contents:
    signals = list(named.values())
    scale, units = calibration(header, signals)
    channels = kinds.channel_coords(
        list(named),
        units,
        file_label=[signal.label for signal in signals],
        transducer=[signal.fields["transducer"] for signal in signals],
        prefiltering=[signal.fields["prefiltering"] for signal in signals],
    )
    channels |= code_channel_marks(channels)
    attrs = {"header": fields | {"signals": {name: s.fields for name, s in named.items()}}}
    clock = segments().clock(signals[0].samples)
    return kinds.signal(Samples(header, signals), clock, channels, scale, attrs)


def _event_groups(
    header: Header, zero: Decimal, fields: dict[str, Any], *, alone: bool
) -> dict[str, Group]:
    contents, count = read_events(header, zero, {"header": fields})
    # Every EDF+ file has an annotation signal, if only to stamp its records.
    return {"events": Group(lambda: contents, listed=alone or count > 0)}
