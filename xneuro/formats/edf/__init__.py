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
from xneuro.core.model.code_channels import code_channel_marks
from xneuro.core.model.recording import Contents, Family, Group, Recording, by_rate
from xneuro.formats.edf.annotations import read_events, record_onsets
from xneuro.formats.edf.header import Header, Signal, has_signature
from xneuro.formats.edf.samples import Samples, calibration
from xneuro.formats.edf.timing import Segments, find_segments

__all__ = ["describe", "recognises"]

_MOST_RATES = 2**8


def recognises(source: Source) -> bool:
    return source.file is not None and has_signature(source.file)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    header = Header(source.require_file("an .edf or .bdf file"))
    fields = header.attrs(identifying)
    stamped = header.annotation_signals and header.records
    zero = (record_onsets(header, np.array([0]))[0] if stamped else None) or Decimal(0)
    attrs: dict[str, Any] = {"source_format": "edf"}
    if start := header.start(float(zero)):
        attrs["start_time"] = start.isoformat()

    groups: dict[str, Group | Family] = {**_signal_groups(header, zero, fields)}
    if header.annotation_signals:
        events = partial(_event_groups, header, zero, fields, alone=not groups)
        groups["events"] = Family(events, has_channels=False)
    return Recording(groups, attrs | {"header": fields}, main="signals")


def _signal_groups(header: Header, zero: Decimal, fields: dict[str, Any]) -> dict[str, Group]:
    ordinary = {n: s for n, s in enumerate(header.signals, 1) if not s.holds_annotations}
    # Names are unique in the file, not just in a group, so that `channels=` has one meaning.
    names = unique_names(signal.label or f"Ch{n}" for n, signal in ordinary.items())
    by_length: dict[int, dict[str, Signal]] = {}
    for name, signal in zip(names, ordinary.values(), strict=True):
        by_length.setdefault(signal.samples, {})[name] = signal
    if empty := by_length.pop(0, None):
        warn(f"{header.file}: {', '.join(map(repr, empty))} has no samples and is left out")
    if not by_length:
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
    raise FormatError(
        f"{header.file}: the duration of a record is {header.fields['record_duration']!r}, "
        "so the signals have no sampling rate"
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
