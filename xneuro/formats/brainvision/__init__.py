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
from xneuro.core.model.recording import Contents, Group, Recording, Values
from xneuro.core.model.trials import EventTimes, Trials
from xneuro.core.time.clock import Clock
from xneuro.formats.brainvision.binary import make_binary_reader
from xneuro.formats.brainvision.events import describe_events, place_samples
from xneuro.formats.brainvision.header import COMMON, BrainVisionHeader
from xneuro.formats.brainvision.markers import Markers, TrialShape
from xneuro.formats.brainvision.sections import identify_file
from xneuro.formats.brainvision.sibling_files import (
    DATA_SUFFIXES,
    HEADER_SUFFIXES,
    MARKER_SUFFIXES,
    find_named_file,
    header_of,
)
from xneuro.formats.brainvision.text import make_text_reader
from xneuro.parsers.bids import add_sidecars

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    """Whether the source is a header, a marker file, or a data file that a header names."""
    file = source.file
    if file is None:
        return False
    if identify_file(file) is not None:
        return True
    return file.suffix in DATA_SUFFIXES and header_of(file, source.folder, "DataFile") is not None


def describe(
    source: Source,
    *,
    identifying: bool = False,
    sampling_rate: float | None = None,
    keep_pauses: bool | None = None,
    encoding: str | None = None,
    bids: bool = True,
) -> Recording:
    """List the recording's groups: `signals` if it has a header, `events` if it has markers."""
    if encoding is not None:
        require_encoding(encoding)
    header, data_file, markers = _find_files(source, encoding)
    rate = _choose_rate(source, header, sampling_rate)
    header_attrs = _describe_header(header, identifying)
    attrs: dict[str, Any] = {"source_format": "brainvision"}
    if markers and (start := markers.find_start(rate)):
        attrs["start_time"] = start.isoformat()

    trials = _find_trial_shape(header, markers)
    parts = JoinedParts.unbroken(rate)
    if markers and not trials:
        parts = markers.find_parts(rate, keep_pauses)

    groups = {}
    default = None
    if markers and markers.file is source.file:
        default = "events"
    if header:
        find_data = cache(lambda: data_file or _find_data_file(source, header, default))
        groups["signals"] = Group(
            lambda: _describe_signals(header, find_data(), parts, trials, header_attrs),
            header.names,
        )
    if markers:
        groups["events"] = Group(partial(describe_events, markers, parts, trials, header_attrs))
    recording = Recording(groups, attrs | header_attrs, default, main="signals")
    if not bids:
        return recording

    def place_onsets(seconds: NDArray[np.float64]) -> EventTimes:
        return place_samples(seconds * rate, parts, trials)

    has_no_markers = markers is None or markers.is_empty
    return add_sidecars(recording, source, place_onsets, events_are_empty=has_no_markers)


def _find_files(
    source: Source, encoding: str | None
) -> tuple[BrainVisionHeader | None, File | None, Markers | None]:
    """The header, the data file if that is what the user named, and the markers."""
    file = source.require_file("a .vhdr file")
    kind = identify_file(file)
    if kind == "marker" or (kind is None and file.suffix in MARKER_SUFFIXES):
        markers = Markers(file, encoding)
        if header_file := header_of(file, source.folder, "MarkerFile", encoding):
            return BrainVisionHeader(header_file, encoding), None, markers
        return None, None, markers
    if kind == "header" or file.suffix in HEADER_SUFFIXES:
        header = BrainVisionHeader(file, encoding)
        return header, None, _read_markers(source, header)
    if header_file := header_of(file, source.folder, "DataFile", encoding):
        header = BrainVisionHeader(header_file, encoding)
        return header, file, _read_markers(source, header)
    raise FormatError(
        f"{file}: this is not a BrainVision header or marker file, and no .vhdr beside it names it "
        "as its DataFile. Open the recording's .vhdr file"
    )


def _read_markers(source: Source, header: BrainVisionHeader) -> Markers | None:
    """The header's markers. The samples open without them."""
    outcome = "so there are no events and no start_time."
    if file := find_named_file(header, source.folder, "MarkerFile"):
        try:
            return Markers(file, header.encoding)
        except FormatError as error:
            warn(f"{error}, {outcome}")
    elif name := header.text(COMMON, "MarkerFile"):
        warn(f"{header.file}: the MarkerFile {name!r} is missing, {outcome}")
    return None


def _find_data_file(source: Source, header: BrainVisionHeader, default_group: str | None) -> File:
    """The file of samples."""
    if file := find_named_file(header, source.folder, "DataFile"):
        return file
    stated_name = header.text(COMMON, "DataFile")
    usual_name = f"{header.file.stem}.eeg"
    message = f"{header.file}: the DataFile {stated_name!r} is not beside the header"
    if usual_name != stated_name:
        message += f", and neither is {usual_name}"
    message += ". Put it into the header's folder"
    if default_group == "events":
        # Markers are often passed around without the samples, and must then still open as a tree.
        raise FormatError(message)
    raise FileNotFoundError(message)


def _choose_rate(source: Source, header: BrainVisionHeader | None, given: float | None) -> float:
    """The header's rate, or the user's if there is no header."""
    if given is not None and not 0 < given < math.inf:
        raise ValueError(f"sampling_rate must be a positive number, not {given!r}")
    if header is None:
        if given is None:
            raise FormatError(
                f"{source}: markers count samples, and there is no .vhdr beside them to give the "
                "rate. Pass it as sampling_rate="
            )
        return float(given)
    if given is not None and not math.isclose(given, header.rate, rel_tol=1e-4):
        raise ValueError(
            f"{header.file}: the rate is {header.rate:g} Hz, not {given:g}. "
            "Leave out sampling_rate=."
        )
    return header.rate


def _describe_header(header: BrainVisionHeader | None, identifying: bool) -> dict[str, Any]:
    """The attributes that come from the header."""
    if header is None:
        return {}
    attrs: dict[str, Any] = {"header": header.show_sections(identifying)}
    if unread := header.list_unread_sections(identifying):
        attrs["unread_fields"] = unread
    return attrs


def _find_trial_shape(
    header: BrainVisionHeader | None, markers: Markers | None
) -> TrialShape | None:
    """The shape of the trials of a segmented or averaged export. None for a continuous one."""
    if header is None:
        return None
    is_segmented = header.text(COMMON, "SegmentationType").upper() in ("MARKERBASED", "FIXTIME")
    is_averaged = header.text(COMMON, "Averaged").upper() == "YES"
    if not is_segmented and not is_averaged:
        return None
    length = header.count(COMMON, "SegmentDataPoints")
    if not length:
        return None
    if markers is None:
        return TrialShape(length, 0)
    return TrialShape(length, markers.find_time_zero(length))


def _describe_signals(
    header: BrainVisionHeader,
    file: File,
    parts: JoinedParts,
    trials: TrialShape | None,
    attrs: dict[str, Any],
) -> Contents:
    """The group `signals`."""
    channels, scale = header.describe_channels()
    reader = _make_reader(header, file)
    rows = reader.shape[0]
    if trials is None:
        return kinds.signal(reader, parts.clock(rows), channels, scale, attrs)

    count, spare = divmod(rows, trials.length)
    if not count:
        raise FormatError(
            f"{file}: its {rows} samples hold no whole trial of {trials.length} samples. The file "
            "may be cut short"
        )
    if spare:
        warn(f"{file}: the last {spare} samples are too few for a whole trial, and are left out.")
    channels["trial"] = Values("trial", np.arange(count))
    clock = Clock.regular(header.rate, trials.length, first=-trials.zero)
    return kinds.signal(Trials(reader, trials.length), clock, channels, scale, attrs)


def _make_reader(header: BrainVisionHeader, file: File) -> Reader:
    """The reader for the header's data format and orientation."""
    if header.count(COMMON, "Layers") > 1:
        raise FormatError(
            f"{header.file}: xneuro cannot read data with several Layers, such as wavelets"
        )
    orientation = header.choice(
        COMMON, "DataOrientation", ("MULTIPLEXED", "VECTORIZED"), "MULTIPLEXED"
    )
    vectorized = orientation == "VECTORIZED"
    likely_format = "ASCII"
    if header.section("Binary Infos"):
        likely_format = "BINARY"
    if header.choice(COMMON, "DataFormat", ("BINARY", "ASCII"), likely_format) == "BINARY":
        return make_binary_reader(header, file, vectorized)
    return make_text_reader(header, file, vectorized)
