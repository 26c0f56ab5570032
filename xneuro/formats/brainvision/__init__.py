"""BrainVision recordings: a text header, a text file of markers, and a file of samples."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.code_pages import require_encoding
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model import kinds
from xneuro.core.model.pauses import JoinedParts
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Group, Recording
from xneuro.core.model.trials import EventTimes, Trials
from xneuro.core.time.clock import Clock
from xneuro.formats.brainvision.binary import binary_reader
from xneuro.formats.brainvision.companions import (
    DATA_SUFFIXES,
    HEADER_SUFFIXES,
    MARKER_SUFFIXES,
    companion,
    header_of,
)
from xneuro.formats.brainvision.header import COMMON, Header
from xneuro.formats.brainvision.markers import Epochs, Markers, epochs_of, events, place_samples
from xneuro.formats.brainvision.sections import kind_of
from xneuro.formats.brainvision.text import text_reader
from xneuro.parsers.bids import add_sidecars

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    file = source.file
    if file is None:
        return False
    return kind_of(file) is not None or (
        file.suffix in DATA_SUFFIXES and header_of(file, source.folder, "DataFile") is not None
    )


def describe(
    source: Source,
    *,
    identifying: bool = False,
    sampling_rate: float | None = None,
    keep_pauses: bool | None = None,
    encoding: str | None = None,
    bids: bool = True,
) -> Recording:
    if encoding is not None:
        require_encoding(encoding)
    header, data, markers = _parts(source, encoding)
    rate = _rate(source, header, sampling_rate)
    attrs: dict[str, Any] = {"source_format": "brainvision"}
    if markers and (start := markers.start(rate)):
        attrs["start_time"] = start.isoformat()
    own: dict[str, Any] = {"header": header.attrs(identifying)} if header else {}
    if header and (unread := header.list_unread_sections(identifying)):
        own["unread_fields"] = unread

    length = _trial_length(header) if header else 0
    epochs = epochs_of(markers, length) if length else None
    timing = JoinedParts.unbroken(rate)
    if keep_pauses and markers and not epochs:
        timing = JoinedParts(rate, *markers.pauses(rate))
    elif keep_pauses is None and markers and not epochs:
        markers.warn_of_pauses(rate)

    groups = {}
    named_markers = markers is not None and markers.file is source.file
    if header:
        # Markers are often passed around without the samples, and must then still open as a tree.
        missing = FormatError if named_markers else FileNotFoundError
        find = cache(lambda: data or _data_file(source, header, missing))
        groups["signals"] = Group(
            lambda: _describe_signals(header, find(), timing, epochs, own), header.names
        )
    if markers:
        groups["events"] = Group(partial(events, markers, timing, epochs, own))
    recording = Recording(groups, attrs | own, "events" if named_markers else None, "signals")
    if not bids:
        return recording

    def place_onsets(seconds: NDArray[np.float64]) -> EventTimes:
        return place_samples(seconds * rate, timing, epochs)

    has_events = markers is not None and not markers.is_empty
    return add_sidecars(recording, source, place_onsets, events_are_empty=not has_events)


def _parts(
    source: Source, encoding: str | None
) -> tuple[Header | None, File | None, Markers | None]:
    """The header, the data file if that is what was named, and the markers."""
    file, folder = source.require_file("a .vhdr file"), source.folder
    kind = kind_of(file)
    if kind == "marker" or (kind is None and file.suffix in MARKER_SUFFIXES):
        markers, found = Markers(file, encoding), header_of(file, folder, "MarkerFile", encoding)
        return Header(found, encoding) if found else None, None, markers
    if kind == "header" or file.suffix in HEADER_SUFFIXES:
        header = Header(file, encoding)
        return header, None, _markers(source, header)
    if found := header_of(file, folder, "DataFile", encoding):
        header = Header(found, encoding)
        return header, file, _markers(source, header)
    raise FormatError(
        f"{file}: this is no BrainVision header or marker file, and no .vhdr beside it has it as "
        "its DataFile"
    )


def _markers(source: Source, header: Header) -> Markers | None:
    """The header's markers. The samples open without them."""
    outcome = "so there are no events and no start_time"
    if file := companion(header, source.folder, "MarkerFile"):
        try:
            return Markers(file, header.encoding)
        except FormatError as error:
            warn(f"{error}, {outcome}")
    elif name := header.text(COMMON, "MarkerFile"):
        warn(f"{header.file}: the MarkerFile {name!r} is missing, {outcome}")
    return None


def _data_file(source: Source, header: Header, missing: type[Exception]) -> File:
    if file := companion(header, source.folder, "DataFile"):
        return file
    raise missing(
        f"{header.file}: the DataFile {header.text(COMMON, 'DataFile')!r} is not beside the "
        f"header, and neither is {header.file.stem}.eeg"
    )


def _rate(source: Source, header: Header | None, given: float | None) -> float:
    if given is not None and not 0 < given < math.inf:
        raise ValueError(f"sampling_rate must be a positive number, not {given!r}")
    if header is None:
        if given is None:
            raise FormatError(
                f"{source}: markers count samples, and there is no .vhdr beside them to give the "
                "rate; pass sampling_rate="
            )
        return float(given)
    if given is not None and not math.isclose(given, header.rate, rel_tol=1e-4):
        raise ValueError(f"{header.file}: the rate is {header.rate:g} Hz, not {given:g}")
    return header.rate


def _trial_length(header: Header) -> int:
    """The samples in each trial, or 0 for a continuous recording."""
    segmented = header.text(COMMON, "SegmentationType").upper() in ("MARKERBASED", "FIXTIME")
    averaged = header.text(COMMON, "Averaged").upper() == "YES"
    return header.count(COMMON, "SegmentDataPoints") if segmented or averaged else 0


def _describe_signals(
    header: Header, file: File, timing: JoinedParts, epochs: Epochs | None, attrs: dict[str, Any]
) -> Contents:
    channels, scale = header.channels()
    reader = _reader(header, file)
    rows = reader.shape[0]
    if epochs is None:
        return kinds.signal(reader, timing.clock(rows), channels, scale, attrs)
    if rows < epochs.length:
        raise FormatError(f"{file}: {rows} samples make no whole trial of {epochs.length}")
    if spare := rows % epochs.length:
        warn(f"{file}: the last {spare} samples make no whole trial and are left out")
    channels["trial"] = ("trial", np.arange(rows // epochs.length))
    clock = Clock.regular(header.rate, epochs.length, first=-epochs.zero)
    return kinds.signal(Trials(reader, epochs.length), clock, channels, scale, attrs)


def _reader(header: Header, file: File) -> Reader:
    if header.count(COMMON, "Layers") > 1:
        raise FormatError(f"{header.file}: data in several Layers, as wavelets are, cannot be read")
    orientations = ("MULTIPLEXED", "VECTORIZED")
    vectorized = (
        header.choice(COMMON, "DataOrientation", orientations, "MULTIPLEXED") == "VECTORIZED"
    )
    usual = "BINARY" if header.section("Binary Infos") else "ASCII"
    binary = header.choice(COMMON, "DataFormat", ("BINARY", "ASCII"), usual) == "BINARY"
    return (binary_reader if binary else text_reader)(header, file, vectorized)
