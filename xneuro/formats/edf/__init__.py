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
from xneuro.formats.edf.annotations import read_events, read_stamps
from xneuro.formats.edf.fields import has_signature
from xneuro.formats.edf.header import EdfHeader, Signal
from xneuro.formats.edf.samples import SampleReader
from xneuro.formats.edf.scales import find_scale
from xneuro.formats.edf.timing import Segments, find_segments
from xneuro.parsers.bids import add_sidecars

__all__ = ["describe", "recognises"]

_MOST_RATES = 2**8


def recognises(source: Source) -> bool:
    """Whether the source is a file that begins with an EDF or BDF header."""
    return source.file is not None and has_signature(source.file)


def describe(
    source: Source, *, identifying: bool = False, encoding: str | None = None, bids: bool = True
) -> Recording:
    """List the file's groups: one of signals for each rate, and the annotations."""
    header = EdfHeader(source.require_file("an .edf or .bdf file"), encoding)
    fields = header.show_fields(identifying)
    zero = _read_first_stamp(header)
    attrs: dict[str, Any] = {"source_format": "edf"}
    if start := header.find_start(float(zero)):
        attrs["start_time"] = start.isoformat()
    attrs["header"] = fields
    if unread := _list_unread_signals(header):
        attrs["unread_fields"] = unread

    signal_groups = _list_signal_groups(header, zero, fields)
    groups: dict[str, Group | Family] = {**signal_groups}
    if header.annotation_signals:
        events = partial(_list_event_groups, header, zero, fields, alone=not groups)
        groups["events"] = Family(events, has_channels=False)
    recording = Recording(groups, attrs, main=_name_main_group(signal_groups))
    if bids:
        return add_sidecars(recording, source)
    return recording


def _read_first_stamp(header: EdfHeader) -> Decimal:
    """The seconds from the header's start to the first sample, which is time 0."""
    if not header.annotation_signals or not header.records:
        return Decimal(0)
    (stamp,) = read_stamps(header, np.array([0]))
    return stamp or Decimal(0)


def _name_main_group(groups: Mapping[str, Group]) -> str:
    """The only group that holds more than checksums, or else the family of all rates."""
    names = [name for name, group in groups.items() if not all(map(is_checksum, group.channels))]
    if len(names) == 1:
        return names[0]
    return "signals"


def _list_unread_signals(header: EdfHeader) -> list[str]:
    """The labels of the signals that have no samples, and of checksums that have no rate."""
    if _holds_only_events(header):
        return [signal.label for signal in header.ordinary_signals]
    return [signal.label for signal in header.ordinary_signals if not signal.samples]


def _holds_only_events(header: EdfHeader) -> bool:
    """Whether this is a CPAP machine's file of events, with a checksum in each record."""
    has_only_checksums = all(is_checksum(signal.label) for signal in header.ordinary_signals)
    return header.duration is None and bool(header.annotation_signals) and has_only_checksums


def _sort_by_length(header: EdfHeader) -> dict[int, dict[str, Signal]]:
    """The ordinary signals by name, for each number of samples in a record."""
    signals = header.ordinary_signals
    # Names are unique in the file, not just in a group, so that `channels=` has one meaning.
    names = unique_names(signal.label or f"Ch{signal.number}" for signal in signals)
    by_length: dict[int, dict[str, Signal]] = {}
    for name, signal in zip(names, signals, strict=True):
        by_length.setdefault(signal.samples, {})[name] = signal
    if empty := by_length.pop(0, None):
        warn(f"{header.file}: {', '.join(map(repr, empty))} has no samples and is left out.")
    return by_length


def _list_signal_groups(
    header: EdfHeader, zero: Decimal, fields: dict[str, Any]
) -> dict[str, Group]:
    """A group for each sampling rate."""
    by_length = _sort_by_length(header)
    if not by_length or _holds_only_events(header):
        return {}
    limits.require_at_most(len(by_length), _MOST_RATES, "the number of rates", header.file)

    duration = header.duration
    if duration is None:
        channels = [name for signals in by_length.values() for name in signals]
        return {"signals": Group(partial(_refuse_duration, header), channels)}

    segments = cache(partial(find_segments, header, duration, zero))
    rates = [float(length / duration) for length in by_length]
    names = by_rate("signals", rates).values()
    groups = {}
    for name, signals in zip(names, by_length.values(), strict=True):
        describe_group = partial(_describe_signals, header, signals, segments, fields)
        groups[name] = Group(describe_group, list(signals))
    return groups


def _refuse_duration(header: EdfHeader) -> Contents:
    """Stand in for signals whose records have no duration."""
    advice = ""
    if header.annotation_signals:
        advice = '. The annotations still open with group="events"'
    raise FormatError(
        f"{header.file}: the duration of a record is {header.fields['record_duration']!r}, "
        f"so the signals have no sampling rate{advice}"
    )


def _describe_signals(
    header: EdfHeader,
    signals_by_name: Mapping[str, Signal],
    segments: Callable[[], Segments],
    fields: dict[str, Any],
) -> Contents:
    """The group of some signals that share a rate."""
    signals = list(signals_by_name.values())
    scale, units = find_scale(header, signals)
    channels = kinds.channel_coords(
        list(signals_by_name),
        units,
        file_label=[signal.label for signal in signals],
        transducer=[signal.fields["transducer"] for signal in signals],
        prefiltering=[signal.fields["prefiltering"] for signal in signals],
    )
    channels |= code_channel_marks(channels)
    signal_fields = {name: signal.fields for name, signal in signals_by_name.items()}
    attrs = {"header": fields | {"signals": signal_fields}}
    clock = segments().clock(signals[0].samples)
    return kinds.signal(SampleReader(header, signals), clock, channels, scale, attrs)


def _list_event_groups(
    header: EdfHeader, zero: Decimal, fields: dict[str, Any], *, alone: bool
) -> dict[str, Group]:
    """The group `events`. `alone` says that the file has no other group."""
    contents, count = read_events(header, zero, {"header": fields})
    # Every EDF+ file has an annotation signal, if only to stamp its records.
    return {"events": Group(lambda: contents, listed=alone or count > 0)}
