"""`.nedf`: an XML header, then big-endian frames of five samples.

A frame begins with one reading of the accelerometer. Each of its samples then has the EEG, two
readings of the stimulation currents, an extra channel and a marker. The header says which of these
are present. All but the marker and the accelerometer are 24-bit numbers.
"""

import math
import re
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.scaling import Scale
from xneuro.formats.enobio.part import (
    ACCELERATION,
    AXES,
    LATEST_START,
    LOST,
    Markers,
    Part,
    Signal,
    channel_names,
    runs_of,
)

_HEADER_BYTES = 10240
_OLD_HEADER_BYTES = 5120
_FRAME_SAMPLES = 5
_MISSING = -(2**31)
_NANOVOLTS_PER_COUNT = 4e8 / (2**23 - 1)
_IDENTIFYING = ("DeviceID", "DeviceMAC", "SDCardFilename", "UserNotes")
_OFF = ("", "OFF", "NONE")


def recognises(file: File) -> bool:
    """Whether the file begins with NIC's XML."""
    head = file.head(1024).removeprefix(b"\xef\xbb\xbf").lstrip()
    signs = (b"<NEDFversion>", b"<StartDateEEG>", b"<NumberOfRecordsOfEEG>")
    return head.startswith(b"<") and any(sign in head for sign in signs)


class _XmlHeader:
    """The XML header. A key is looked for at any depth, since versions nest it differently."""

    def __init__(self, file: File) -> None:
        self.file = file
        text = decode_text(file.head(_HEADER_BYTES).partition(b"\x00")[0])
        # The root tag is the recording's name, which need not be legal XML and may name a person.
        body = re.fullmatch(r"\s*(?:<\?.*?\?>\s*)?<[^>]*>(.*)</[^>]*>\s*", text, re.S)
        if body is None:
            state = "is empty"
            if text.strip():
                state = "is not complete XML"
            raise FormatError(f"{file}: the header {state}, so the samples cannot be read")
        inner = re.sub(r"&(?!#?\w+;)", "&amp;", body[1])
        try:
            self.root = ElementTree.fromstring(f"<nedf>{inner}</nedf>")
        except ElementTree.ParseError as error:
            raise FormatError(f"{file}: the header is damaged XML ({error})") from None

    def text(self, key: str, section: str = ".") -> str:
        """The text of the first element named `key` under `section`, or nothing."""
        found = self.root.findtext(f"{section}//{key}", default="")
        return found.strip()

    def has(self, key: str) -> bool:
        """Whether there is an element named `key`, even an empty one."""
        return self.root.find(f".//{key}") is not None

    def number(self, key: str, section: str = ".") -> int | None:
        """The whole number that an element begins with, or None."""
        match = re.match(r"[0-9]{1,18}", self.text(key, section))
        if match is None:
            return None
        return int(match[0])

    def numbered(self, section: str, prefix: str) -> dict[int, str]:
        """The texts of elements such as `Channel1` and `Channel2`, by their number."""
        texts = {}
        for item in self.root.iterfind(f".//{section}/*"):
            match = re.fullmatch(prefix + r"([0-9]{1,9})", item.tag)
            if match:
                text = item.text or ""
                texts[int(match[1])] = text.strip()
        return texts

    def as_dict(self, identifying: bool) -> dict[str, Any]:
        """The whole header as nested dictionaries of text."""

        def convert(element: ElementTree.Element, depth: int) -> Any:
            limits.require_at_most(depth, limits.NESTING, "the header's nesting", self.file)
            if not len(element):
                return (element.text or "").strip()
            kept = [item for item in element if identifying or item.tag not in _IDENTIFYING]
            return {item.tag: convert(item, depth + 1) for item in kept}

        return convert(self.root, 0) or {}


def _has_accelerometer(header: _XmlHeader) -> bool:
    if header.has("AccelerometerData"):
        return header.text("AccelerometerData").upper() == "ON"
    return bool(header.number("NumberOfChannelsOfAccelerometer"))


def _count_channels(header: _XmlHeader) -> int:
    """The number of electrodes."""
    section = "."
    if header.has("EEGSettings"):
        section = ".//EEGSettings"
    count = header.number("TotalNumberOfChannels", section)
    if not count:
        raise FormatError(f"{header.file}: the header states no TotalNumberOfChannels")
    limits.require_at_most(count, limits.CHANNELS, "the number of channels", header.file)
    return count


class _Frames:
    """Where the frames are, and what is in them."""

    def __init__(self, header: _XmlHeader, stimulating: bool) -> None:
        self.stimulating = stimulating
        self.has_eeg = header.has("EEGSettings") or not header.has("STIMSettings")
        self.lost_packets = header.number("NumberOfPacketsLost")
        self.channels = _count_channels(header)

        if header.has("NEDFversion"):
            self.offset = _HEADER_BYTES
            marker_type = ">i4"
            axis_bytes = 2
        else:
            self.offset = _OLD_HEADER_BYTES
            marker_type = "u1"
            axis_bytes = 3

        # What the recording lacks becomes a field of no bytes.
        eeg_count = self.channels * self.has_eeg
        current_count = 2 * self.channels * stimulating
        extra_count = int(header.text("AdditionalChannelStatus").upper() not in _OFF)
        axis_count = len(AXES) * _has_accelerometer(header)
        self.sample = np.dtype(
            [
                ("eeg", "u1", (eeg_count, 3)),
                ("stimulation", "u1", (current_count, 3)),
                ("extra", "u1", (extra_count, 3)),
                ("marker", marker_type),
            ]
        )
        self.frame = np.dtype(
            [
                ("accelerometer", "u1", (axis_count, axis_bytes)),
                ("samples", self.sample, (_FRAME_SAMPLES,)),
            ]
        )

    def holds(self, field: str) -> bool:
        """Whether the frames have any values of this signal."""
        if field == "accelerometer":
            return self.frame[field].itemsize > 0
        return self.sample[field].itemsize > 0

    def bytes_for(self, samples: int) -> int:
        """The size of a file with that many samples. Its last frame may be short."""
        frames = math.ceil(samples / _FRAME_SAMPLES)
        unused_samples = frames * _FRAME_SAMPLES - samples
        unused_bytes = unused_samples * self.sample.itemsize
        return self.offset + frames * self.frame.itemsize - unused_bytes

    def samples_in(self, size: int) -> int:
        """How many whole samples a file of `size` bytes holds."""
        data_bytes = max(size - self.offset, 0)
        frames, rest = divmod(data_bytes, self.frame.itemsize)
        sample_bytes = max(rest - self.frame["accelerometer"].itemsize, 0)
        return frames * _FRAME_SAMPLES + sample_bytes // self.sample.itemsize


class _FrameReader(Reader):
    """One field of the frames. Lost samples hold `_MISSING`."""

    def __init__(self, file: File, frames: _Frames, samples: int, field: str) -> None:
        self.field = field
        self.offset = frames.offset
        self.frame = frames.frame
        self.stimulating = frames.stimulating
        self.lost_packets = frames.lost_packets
        rows_per_frame = {"accelerometer": 1, "stimulation": 2 * _FRAME_SAMPLES}
        self.record_rows = rows_per_frame.get(field, _FRAME_SAMPLES)
        width = {"accelerometer": 3, "extra": 1, "marker": 1}.get(field, frames.channels)
        rows = math.ceil(samples * self.record_rows / _FRAME_SAMPLES)
        row_bytes = self.frame.itemsize / self.record_rows
        super().__init__([file], (rows, width), np.int32, row_bytes)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        first = start // self.record_rows
        frames = self._read_frames(first, math.ceil(stop / self.record_rows))
        if self.field == "accelerometer":
            values = _decode_signed(frames["accelerometer"])
        elif self.field == "marker":
            values = frames["samples"]["marker"]
        else:
            values = _decode_signed(frames["samples"][self.field])
            self._mark_missing(values, frames["samples"]["marker"])
        rows = values.reshape(-1, self.shape[1])
        skipped = start - first * self.record_rows
        return rows[skipped : skipped + stop - start, columns]

    def _read_frames(self, first: int, stop: int) -> NDArray[np.void]:
        """The frames from `first` to `stop`."""
        file = self.files[0]
        count = stop - first
        size = count * self.frame.itemsize
        begin = self.offset + first * self.frame.itemsize
        data = file.read(begin, min(begin + size, file.size))
        # The last frame is short, and each number is read with the bytes that follow it.
        padded = data.ljust(size + 4)
        return np.frombuffer(padded, self.frame, count)

    def _mark_missing(self, values: NDArray[np.int32], markers: NDArray[Any]) -> None:
        """Put `_MISSING` where a sample was lost, or where an electrode was stimulating."""
        if self.field == "eeg" and self.stimulating:
            values[values == -1] = _MISSING
        if self.field == "stimulation" or self.lost_packets == 0:
            return
        lost = markers == LOST
        values[lost] = _MISSING
        if self.lost_packets is None and lost.any():
            warn(_uncounted_loss(self.files[0]))


def _uncounted_loss(file: File) -> str:
    """The warning for marker 255 in a file whose header does not count lost packets."""
    return (
        f"{file}: the header does not count lost packets, so marker {LOST} is taken to mean a "
        "lost sample. Such samples are NaN, and are not events."
    )


def _find_frames(header: _XmlHeader) -> _Frames:
    """The layout of the frames, which depends on whether they hold stimulation currents."""
    if header.has("STIMSettings"):
        return _Frames(header, stimulating=True)
    without_currents = _Frames(header, stimulating=False)
    # Before version 1.3 there was no STIMSettings. A Starstim counted its currents at top level.
    is_starstim = "starstim" in header.text("DeviceClass").lower()
    if not is_starstim or not header.number("NumberOfRecordsOfStimulation"):
        return without_currents
    stated = header.number("NumberOfRecordsOfEEG") or 0
    spare_bytes = header.file.size - without_currents.bytes_for(stated)
    if spare_bytes in (0, 1):
        return without_currents  # The size shows that the currents were not saved.
    return _Frames(header, stimulating=True)


def _decode_signed(digits: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Big-endian integers whose 2 or 3 bytes lie along the last axis."""
    # Each number is read as four bytes, and the shift then drops those that are not its own.
    words = as_strided(digits, (*digits.shape[:-1], 4), digits.strides, writeable=False)
    values = words.view(">i4")[..., 0].astype(np.int32)
    values >>= 8 * (4 - digits.shape[-1])
    return values


def open_part(file: File, identifying: bool) -> Part:
    """Open a `.nedf`. Only its header is read."""
    header = _XmlHeader(file)
    frames = _find_frames(header)
    faults: list[str] = []
    samples = _count_samples(header, frames, faults)
    rate = header.number("EEGSamplingRate") or 500
    fastest_rate = rate
    if frames.stimulating:
        fastest_rate = 2 * rate
    if 1000 % fastest_rate:
        raise FormatError(f"{file}: an EEGSamplingRate of {rate} is not one that NIC records at")
    period = 1000 // rate
    start = _find_start(header)
    if not start:
        faults.append(f"{file}: the header has no valid start date")
    lost = frames.lost_packets
    if lost:
        faults.append(f"{file}: {lost:,} packets were lost. Samples with marker {LOST} are NaN")

    names = channel_names(header.numbered("EEGMontage", "Channel"), frames.channels)
    unscaled = Scale.of(missing=_MISSING)
    described = {
        "eeg": (names, "nV", Scale.of(_NANOVOLTS_PER_COUNT, missing=_MISSING)),
        "accelerometer": (AXES, ACCELERATION, None),
        "extra": (["extra"], "", unscaled),
        "stimulation": (names, "uA", None),
    }
    signals = {}
    for field, description in described.items():
        if frames.holds(field):
            reader = _FrameReader(file, frames, samples, field)
            own_period = period * _FRAME_SAMPLES // reader.record_rows
            runs = runs_of(0, reader.shape[0], own_period)
            signals[field] = Signal(reader, runs, *description)
    marker_reader = _FrameReader(file, frames, samples, "marker")
    markers = partial(_scan_markers, marker_reader, period)
    triggers = header.numbered("TriggerInformation", "Trigger")
    length = period * (samples - 1)
    return Part(
        file, start, length, signals, markers, triggers, header.as_dict(identifying), faults
    )


def _find_start(header: _XmlHeader) -> int:
    """The first sample's Unix time in milliseconds, or 0 if the header has no valid one."""
    for key in ("StartDate_firstEEGTimestamp", "StartDateEEG", "StartDate_firstSTIMTimestamp"):
        start = header.number(key)
        if start and start < LATEST_START:
            return start
    return 0


def _count_samples(header: _XmlHeader, frames: _Frames, faults: list[str]) -> int:
    """The samples that the header states, or those that the file holds if it is cut short."""
    file = header.file
    stated = header.number("NumberOfRecordsOfEEG") or 0
    if not frames.has_eeg:
        stated = (header.number("NumberOfRecordsOfStimulation") or 0) // 2
    held = frames.samples_in(file.size)
    if not held:
        raise FormatError(f"{file}: the file ends before its first sample")
    if not stated or held < stated:
        faults.append(
            f"{file}: the header states {stated:,} samples, but there are {held:,}. "
            "The recording was cut short"
        )
        return held
    if file.size - frames.bytes_for(stated) > frames.frame.itemsize:
        faults.append(
            f"{file}: there is room for {held:,} samples, but the header states {stated:,}. The "
            "rest is left out. If the header omits a channel, the values are wrong"
        )
    return stated


def _scan_markers(reader: _FrameReader, period: int) -> Markers:
    """The markers, from the cache or from one pass over the file."""

    def scan() -> Arrays:
        rows = []
        codes = []
        total = reader.shape[0]
        block_rows = max(int(2**23 / reader.row_bytes), 1)
        for start in range(0, total, block_rows):
            stop = min(start + block_rows, total)
            values = reader.read(start, stop, slice(None))[:, 0]
            marked = np.flatnonzero(values)
            rows.append(start + marked)
            codes.append(values[marked].astype(np.float64))
        return {"rows": np.concatenate(rows), "codes": np.concatenate(codes)}

    found = cached_scan("nedf markers", reader.files, scan)
    rows = found["rows"]
    codes = found["codes"]
    if reader.lost_packets != 0:
        if reader.lost_packets is None and LOST in codes:
            warn(_uncounted_loss(reader.files[0]))
        is_event = codes != LOST
        rows = rows[is_event]
        codes = codes[is_event]
    return Markers(rows * float(period), codes)
