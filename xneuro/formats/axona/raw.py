"""`.bin`: the raw stream of all 64 channels, in packets of three samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File
from xneuro.core.lazy.array import CHUNK_BYTES
from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader, RecordReader
from xneuro.core.model.recording import Contents
from xneuro.core.time.clock import Clock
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
PLAIN, TRACKED = (int.from_bytes(magic, "little") for magic in (b"ADU1", b"ADU2"))
CHANNELS = tuple(f"{tetrode}{letter}" for tetrode in range(1, 17) for letter in "abcd")

_STORED_GROUP = np.array([4, 0, 5, 1, 6, 2, 7, 3])
_TRACKING_ORDER = [1, 0, 3, 2, 5, 4, 7, 6]
_USUAL_RATE = 48000.0


class _Samples(Reader):
    record_rows = 3

    def __init__(self, packets: RecordReader) -> None:
        self.packets = packets
        super().__init__(packets.files, (3 * packets.shape[0], 64), "i2", PACKET.itemsize / 3)

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        first = start // 3
        packets = self.packets.read(first, -(-stop // 3), slice(None))
        _check(packets["magic"], self.files[0], first)
        samples = packets["groups"].take(_STORED_GROUP, axis=2).view("<i2").reshape(-1, 64)
        return samples[start - 3 * first : stop - 3 * first, columns]


def describe(trial: Trial) -> Contents:
    packets, clock = _packets(trial)
    coords, scale = trial.electrodes(packets.files[0], CHANNELS, range(64), 2)
    tetrodes = np.arange(64) // 4 + 1
    coords["tetrode"] = ("channel", tetrodes)
    if trial.settings is not None:
        coords["collected"] = ("channel", [trial.setting(f"collectMask_{n}") > 0 for n in tetrodes])
    return kinds.signal(_Samples(packets), clock, coords, scale, trial.attrs(trial.header))


def tracking(trial: Trial) -> tuple[NDArray[np.float64], NDArray[np.uint16]]:
    """The time of each packet that has a tracking record, and its words in a `.pos`'s order."""
    packets, clock = _packets(trial)
    count, step = packets.shape[0], CHUNK_BYTES // PACKET.itemsize

    def scan() -> Arrays:
        places, words = [np.empty(0, np.intp)], [np.empty((0, 8), np.uint16)]
        for start in range(0, count, step):
            block = packets.read(start, min(start + step, count), slice(None))
            found = np.flatnonzero(block["magic"] == TRACKED)
            places.append(start + found)
            words.append(block["tracking"][found][:, _TRACKING_ORDER])
        return {"packet": np.concatenate(places), "words": np.concatenate(words)}

    found = cached_scan("axona-tracking", packets.files, scan)
    return clock.times(3 * found["packet"]), found["words"]


def _packets(trial: Trial) -> tuple[RecordReader, Clock]:
    file = trial.files["bin"]
    if file.head(4) not in (b"ADU1", b"ADU2"):
        raise FormatError(f"{file}: this is no Axona .bin; it does not begin with ADU1 or ADU2")
    if trial.setting("mode128channels") > 0:
        raise FormatError(f"{file}: this was recorded with 128 channels, whose layout is not known")
    count, spare = divmod(file.size, PACKET.itemsize)
    if spare:
        warn(f"{file}: the last {spare} bytes make no whole packet and are left out")
    rate = trial.setting("rawRate")
    if not 1 <= rate <= 1e9:
        warn(f"{file}: there is no .set with a rawRate, so {_USUAL_RATE:g} Hz is assumed")
        rate = _USUAL_RATE
    starts, lost = _losses(file, count)
    clock = Clock.regular(rate, 3 * np.diff(starts, append=count), first=3 * (starts + lost))
    return RecordReader(file, 0, count, PACKET), clock


def _losses(file: File, count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The first packet of each unbroken run, and how many were lost before it in all.

    Packets are numbered, so the two ends show whether any is lost and bisection finds where.
    """
    unbroken = np.zeros(1, np.int64), np.zeros(1, np.int64)
    places, lost, base = np.empty(0, np.int64), np.empty(0, np.int64), None
    probes = np.array([0, count - 1] if count > 1 else [], np.int64)
    while len(probes):
        magic, numbers = file.gather(probes * PACKET.itemsize, 8).view("<u4").astype(np.int64).T
        base = numbers[0] if base is None else base
        order = np.argsort(np.r_[places, probes])
        places = np.r_[places, probes][order]
        lost = np.r_[lost, (numbers - base - probes) % 2**32][order]
        if (
            not np.isin(magic, (PLAIN, TRACKED)).all()
            or np.any(np.diff(lost) < 0)
            or lost[-1] >> 31
        ):
            warn(
                f"{file}: the packets are not numbered in order to the end, so lost ones cannot "
                "be found; time runs on as if none were lost"
            )
            return unbroken
        unsettled = (np.diff(lost) > 0) & (np.diff(places) > 1)
        probes = (places[:-1] + places[1:])[unsettled] // 2
    if not lost.any():
        return unbroken
    heads = np.r_[True, np.diff(lost) > 0]
    warn(f"{file}: {lost[-1]} packets were lost, in {heads.sum() - 1} gaps that `time` keeps")
    return places[heads], lost[heads]


def _check(magic: NDArray[np.uint32], file: File, first: int) -> None:
    odd = (magic != PLAIN) & (magic != TRACKED)
    if not odd.any():
        return
    if magic[odd].any():
        place = first + int(np.flatnonzero(odd & (magic != 0))[0])
        raise FormatError(f"{file}: packet {place} is damaged; select a time before or after it")
    warn(f"{file}: some packets were never written, and their samples read as zero")
