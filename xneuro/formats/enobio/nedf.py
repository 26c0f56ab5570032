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
            state = "is not complete XML" if text.strip() else "is empty"
            raise FormatError(f"{file}: the header {state}, so the samples cannot be read")
        inner = re.sub(r"&(?!#?\w+;)", "&amp;", body[1])
        try:
            self.root = ElementTree.fromstring(f"<nedf>{inner}</nedf>")
        except ElementTree.ParseError as error:
            raise FormatError(f"{file}: the header is damaged XML ({error})") from None

    def text(self, key: str, section: str = ".") -> str:
        return (self.root.findtext(f"{section}//{key}") or "").strip()

    def has(self, key: str) -> bool:
        return self.root.find(f".//{key}") is not None

    def number(self, key: str, section: str = ".") -> int | None:
        match = re.match(r"[0-9]{1,18}", self.text(key, section))
        return int(match[0]) if match else None

    def numbered(self, section: str, prefix: str) -> dict[int, str]:
        """The texts of elements such as `Channel1` and `Channel2`, by their number."""
        return {
            int(match[1]): (item.text or "").strip()
            for item in self.root.iterfind(f".//{section}/*")
            if (match := re.fullmatch(prefix + r"([0-9]{1,9})", item.tag))
        }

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


class _Frames:
    """Where the frames are, and what is in them."""

    def __init__(self, header: _XmlHeader, stimulating: bool) -> None:
        old = not header.has("NEDFversion")
        self.stimulating = stimulating
        self.has_eeg = header.has("EEGSettings") or not header.has("STIMSettings")
        self.lost_packets = header.number("NumberOfPacketsLost")
        section = ".//EEGSettings" if header.has("EEGSettings") else "."
        count = header.number("TotalNumberOfChannels", section)
        if not count:
            raise FormatError(f"{header.file}: the header states no TotalNumberOfChannels")
        limits.require_at_most(count, limits.CHANNELS, "the number of channels", header.file)
        self.channels = count
        extra = header.text("AdditionalChannelStatus").upper() not in _OFF
        sample = np.dtype(
            [
                ("eeg", "u1", (count * self.has_eeg, 3)),
                ("stimulation", "u1", (2 * count * self.stimulating, 3)),
                ("extra", "u1", (int(extra), 3)),
                ("marker", "u1" if old else ">i4"),
            ]
        )
        axis_count = 3 if _has_accelerometer(header) else 0
        axis_bytes = 3 if old else 2
        axes = ("accelerometer", "u1", (axis_count, axis_bytes))
        self.frame = np.dtype([axes, ("samples", sample, (_FRAME_SAMPLES,))])
        self.offset = _OLD_HEADER_BYTES if old else _HEADER_BYTES

    def bytes_for(self, samples: int) -> int:
        """The size of a file with that many samples. Its last frame may be short."""
        frames = math.ceil(samples / _FRAME_SAMPLES)
        unused_samples = frames * _FRAME_SAMPLES - samples
        unused_bytes = unused_samples * self.frame["samples"].base.itemsize
        return self.offset + frames * self.frame.itemsize - unused_bytes

    def samples_in(self, size: int) -> int:
        """How many whole samples a file of `size` bytes holds."""
        frames, rest = divmod(max(size - self.offset, 0), self.frame.itemsize)
        rest = max(rest - self.frame["accelerometer"].itemsize, 0)
        return frames * _FRAME_SAMPLES + rest // self.frame["samples"].base.itemsize


class _FrameReader(Reader):
    """One field of the frames. Lost samples hold `_MISSING`."""

    def __init__(self, file: File, frames: _Frames, samples: int, field: str) -> None:
        self.offset, self.frame, self.field = frames.offset, frames.frame, field
        self.stimulating, self.lost_packets = frames.stimulating, frames.lost_packets
        rows_per_frame = {"accelerometer": 1, "stimulation": 2 * _FRAME_SAMPLES}
        self.record_rows = rows_per_frame.get(field, _FRAME_SAMPLES)
        width = {"accelerometer": 3, "extra": 1, "marker": 1}.get(field, frames.channels)
        shape = (math.ceil(samples * self.record_rows / _FRAME_SAMPLES), width)
        super().__init__([file], shape, np.int32, self.frame.itemsize / self.record_rows)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        first = start // self.record_rows
        last = math.ceil(stop / self.record_rows)
        file, size = self.files[0], self.frame.itemsize
        data = file.read(self.offset + first * size, min(self.offset + last * size, file.size))
        # The last frame is short, and each number is read with the bytes that follow it.
        frames = np.frombuffer(data.ljust((last - first) * size + 4), self.frame, last - first)
        if self.field == "accelerometer":
            values = _decode_signed(frames["accelerometer"])
        elif self.field == "marker":
            values = frames["samples"]["marker"]
        else:
            values = _decode_signed(frames["samples"][self.field])
            if self.field == "eeg" and self.stimulating:
                values[values == -1] = _MISSING
            if self.field != "stimulation" and self.lost_packets != 0:
                lost = frames["samples"]["marker"] == LOST
                values[lost] = _MISSING
                if self.lost_packets is None and lost.any():
                    warn(_uncounted_loss(file))
        skipped = start - first * self.record_rows
        return values.reshape(-1, self.shape[1])[skipped : skipped + stop - start, columns]


def _uncounted_loss(file: File) -> str:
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
    if 0 <= header.file.size - without_currents.bytes_for(stated) <= 1:
        return without_currents  # The size shows that the currents were not saved.
    return _Frames(header, stimulating=True)


def _decode_signed(digits: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Big-endian integers whose 2 or 3 bytes lie along the last axis."""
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
    fastest_rate = 2 * rate if frames.stimulating else rate
    if 1000 % fastest_rate:
        raise FormatError(f"{file}: an EEGSamplingRate of {rate} is not one that NIC records at")
    period = 1000 // rate
    start = _find_start(header)
    if not start:
        faults.append(f"{file}: the header has no valid start date")
    if lost := frames.lost_packets:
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
        holder = frames.frame if field == "accelerometer" else frames.frame["samples"].base
        if holder[field].itemsize:
            reader = _FrameReader(file, frames, samples, field)
            runs = runs_of(0, reader.shape[0], period * _FRAME_SAMPLES // reader.record_rows)
            signals[field] = Signal(reader, runs, *description)
    markers = partial(_scan_markers, _FrameReader(file, frames, samples, "marker"), period)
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
        rows, codes, total = [], [], reader.shape[0]
        block = max(int(2**23 / reader.row_bytes), 1)
        for start in range(0, total, block):
            values = reader.read(start, min(start + block, total), slice(None))[:, 0]
            rows.append(start + np.flatnonzero(values))
            codes.append(values[rows[-1] - start])
        return {"rows": np.concatenate(rows), "codes": np.concatenate(codes).astype(np.float64)}

    found = cached_scan("nedf markers", reader.files, scan)
    rows, codes = found["rows"], found["codes"]
    if reader.lost_packets != 0:
        if reader.lost_packets is None and LOST in codes:
            warn(_uncounted_loss(reader.files[0]))
        rows, codes = rows[codes != LOST], codes[codes != LOST]
    return Markers(rows * float(period), codes)
