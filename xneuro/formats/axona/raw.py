"""`.bin`: the raw stream of all 64 channels, in packets of three samples.

Packets are numbered. A packet's number minus its place in the file is the count of packets lost
before it, and that count never falls. So the first and the last packet show whether any is lost,
and bisection finds each gap with a few small reads, however long the file is.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.core.model.recording import Contents, Values
from xneuro.core.time.clock import Clock
from xneuro.formats.axona.channels import describe_channels
from xneuro.formats.axona.trial import Trial

PACKET = np.dtype(
    [
        ("magic", "<u4"),
        ("number", "<u4"),
        ("digital", "<u2"),
        ("sync", "<u2"),
        ("frame", "<u4"),
        ("tracking", "<u2", (8,)),
        # Channels move in groups of eight, so a group is copied as one item.
        ("groups", "V16", (3, 8)),
        ("trailer", "V16"),
    ]
)
UNTRACKED = int.from_bytes(b"ADU1", "little")
TRACKED = int.from_bytes(b"ADU2", "little")
CHANNELS = tuple(f"{tetrode}{letter}" for tetrode in range(1, 17) for letter in "abcd")

_STORED_GROUP = np.array([4, 0, 5, 1, 6, 2, 7, 3])
_TRACKING_ORDER = [1, 0, 3, 2, 5, 4, 7, 6]
_USUAL_RATE = 48000.0


class _SampleReader(Reader):
    """The samples as `(time, channel)`, with the channels in their true order."""

    record_rows = 3

    def __init__(self, packets: RecordReader) -> None:
        self.packets = packets
        super().__init__(packets.files, (3 * packets.shape[0], 64), "i2", PACKET.itemsize / 3)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        first = start // 3
        last = (stop - 1) // 3
        packets = self.packets.read(first, last + 1, slice(None))
        _check_packets(packets["magic"], self.files[0], first)
        groups = packets["groups"].take(_STORED_GROUP, axis=2)
        samples = groups.view("<i2").reshape(-1, 64)
        return samples[start - 3 * first : stop - 3 * first, columns]


def describe(trial: Trial) -> Contents:
    """The signal of all 64 channels."""
    packets, clock = _open_packets(trial)
    coords, scale = describe_channels(trial, packets.files[0], CHANNELS, range(64), 2)
    tetrodes = np.arange(64) // 4 + 1
    coords["tetrode"] = Values("channel", tetrodes)
    if trial.settings is not None:
        collected = [trial.setting(f"collectMask_{number}") > 0 for number in tetrodes]
        coords["collected"] = Values("channel", collected)
    return kinds.signal(_SampleReader(packets), clock, coords, scale, trial.attrs(trial.header))


def tracking(trial: Trial) -> tuple[NDArray[np.float64], NDArray[np.uint16]]:
    """The time of each packet that has a tracking record, and its words in a `.pos`'s order."""
    packets, clock = _open_packets(trial)
    count = packets.shape[0]
    step = CHUNK_BYTES // PACKET.itemsize

    def scan() -> Arrays:
        places = [np.empty(0, np.intp)]
        words = [np.empty((0, 8), np.uint16)]
        for start in range(0, count, step):
            block = packets.read(start, min(start + step, count), slice(None))
            found = np.flatnonzero(block["magic"] == TRACKED)
            places.append(start + found)
            words.append(block["tracking"][found][:, _TRACKING_ORDER])
        return {"packet": np.concatenate(places), "words": np.concatenate(words)}

    found = cached_scan("axona-tracking", packets.files, scan)
    return clock.times(3 * found["packet"]), found["words"]


def _open_packets(trial: Trial) -> tuple[RecordReader, Clock]:
    """A reader of whole packets, and the clock of their samples."""
    file = trial.files["bin"]
    if file.head(4) not in (b"ADU1", b"ADU2"):
        raise FormatError(f"{file}: this is not an Axona .bin: it must begin with ADU1 or ADU2")
    if trial.setting("mode128channels") > 0:
        raise FormatError(f"{file}: this was recorded with 128 channels, whose layout is not known")
    count, spare = divmod(file.size, PACKET.itemsize)
    if spare:
        warn(f"{file}: the last {spare} bytes are not a whole packet, and are left out.")
    rate = trial.setting("rawRate")
    if not 1 <= rate <= 1e9:
        warn(f"{file}: there is no .set with a rawRate, so {_USUAL_RATE:g} Hz is assumed")
        rate = _USUAL_RATE
    starts, lost = _find_losses(file, count)
    run_sizes = 3 * np.diff(starts, append=count)
    first_samples = 3 * (starts + lost)
    clock = Clock.regular(rate, run_sizes, first=first_samples)
    return RecordReader(file, 0, count, PACKET), clock


def _find_losses(file: File, count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The first packet of each unbroken run, and how many were lost before it in all."""
    one_run = np.zeros(1, np.int64), np.zeros(1, np.int64)
    if count < 2:
        return one_run
    places = np.empty(0, np.int64)
    numbers = np.empty(0, np.int64)
    probes = np.array([0, count - 1], np.int64)
    while len(probes):
        heads = file.gather(probes * PACKET.itemsize, 8).view("<u4")
        magic, probed_numbers = heads.astype(np.int64).T
        places = np.concatenate([places, probes])
        numbers = np.concatenate([numbers, probed_numbers])
        order = np.argsort(places)
        places = places[order]
        numbers = numbers[order]

        lost = (numbers - numbers[0] - places) % 2**32
        all_are_packets = np.isin(magic, (UNTRACKED, TRACKED)).all()
        runs_backward = np.any(np.diff(lost) < 0) or lost[-1] >= 2**31
        if runs_backward or not all_are_packets:
            warn(
                f"{file}: the packets are not numbered in order to the end, so lost ones cannot "
                "be found. The times assume that none were lost."
            )
            return one_run
        hides_a_gap = (np.diff(lost) > 0) & (np.diff(places) > 1)
        midpoints = (places[:-1] + places[1:]) // 2
        probes = midpoints[hides_a_gap]
    if not lost.any():
        return one_run
    begins_run = np.r_[True, np.diff(lost) > 0]
    gaps = begins_run.sum() - 1
    warn(f"{file}: {lost[-1]} packets were lost, in {gaps} gaps. `time` jumps at each gap.")
    return places[begins_run], lost[begins_run]


def _check_packets(magic: NDArray[np.uint32], file: File, first: int) -> None:
    """Refuse damaged packets, and warn of blank ones. `first` is the first one's place."""
    odd = (magic != UNTRACKED) & (magic != TRACKED)
    if not odd.any():
        return
    if magic[odd].any():
        damaged = np.flatnonzero(odd & (magic != 0))
        place = first + int(damaged[0])
        raise FormatError(f"{file}: packet {place} is damaged. Select a time before or after it")
    warn(f"{file}: some packets were never written, and their samples read as zero")
