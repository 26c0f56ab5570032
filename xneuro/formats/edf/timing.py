"""When each record began: the gaps of EDF+D, found without reading every record."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.time.clock import Clock
from xneuro.formats.edf.annotations import record_onsets, seconds_after
from xneuro.formats.edf.header import Header

_SLACK = 0.25
"""A stamp within this many samples of its due time is on time: writers round their stamps."""


@dataclass(frozen=True)
class Segments:
    """Runs of records with no gap between them."""

    duration: Fraction
    records: NDArray[np.int64]
    """How many records each run has."""
    onsets: NDArray[np.float64]

    def clock(self, samples_per_record: int) -> Clock:
        rate = float(samples_per_record / self.duration)
        ticks = self.onsets * rate
        on_grid = (np.abs(ticks - np.rint(ticks)) < 1e-6) & (np.abs(ticks) < 2**52)
        return Clock.regular(
            rate,
            self.records * samples_per_record,
            origin=np.where(on_grid, 0, self.onsets),
            first=np.where(on_grid, np.rint(ticks), 0).astype(np.int64),
        )


def find_segments(header: Header, duration: Fraction, zero: Decimal) -> Segments:
    """The runs of a file whose first record is stamped `zero`."""
    file, count, seconds = header.file, header.records, float(duration)
    unbroken = Segments(duration, np.array([count]), np.zeros(1))
    if count < 2:
        return unbroken
    if not header.annotation_signals:
        if header.discontinuous:
            warn(f"{file}: this is marked as having gaps, but has no annotations to say where")
        return unbroken

    period = seconds / max(s.samples for s in header.signals if not s.holds_annotations)
    last = _onsets(header, np.array([count - 1]), zero)
    delay = last[0] - (count - 1) * seconds
    if abs(delay) <= _SLACK * period:
        return unbroken
    if not header.discontinuous and not _has_unmarked_gaps(header, zero, seconds, delay):
        return unbroken

    found = cached_scan("edf-stamps", [file], lambda: _bisect(header, zero, seconds, period))
    records, onsets = found["records"], found["onsets"]
    heads = _heads(header, onsets - records * seconds, period)
    sizes = np.diff(records[heads], append=count)
    return Segments(duration, sizes, np.nan_to_num(onsets[heads]))


def _has_unmarked_gaps(header: Header, zero: Decimal, seconds: float, delay: float) -> bool:
    """Whether to believe the stamps of a file that claims to be continuous, and ends late."""
    if not abs(delay) > seconds / 2:
        return False
    # A writer that miscounts does so from the second record on; one that paused does not.
    paused = delay > 0 and abs(_onsets(header, np.array([1]), zero)[0] - seconds) < 1e-4 * seconds
    outcome = "`time` follows the stamps" if paused else "`time` runs on without regard to them"
    warn(
        f"{header.file}: this is not marked as having gaps, but the stamps of its records are "
        f"off by {delay:g} s at the end; {outcome}"
    )
    return bool(paused)


def _onsets(header: Header, records: NDArray[np.int64], zero: Decimal) -> NDArray[np.float64]:
    stamps = record_onsets(header, records)
    return np.array([np.nan if at is None else seconds_after(at, zero) for at in stamps])


def _bisect(header: Header, zero: Decimal, seconds: float, period: float) -> Arrays:
    """The stamps on both sides of each gap, and others met on the way.

    Stamps never go back, so no gap lies between two records that are equally late.
    """
    records, onsets = np.empty(0, np.int64), np.empty(0)
    probes = np.array([0, header.records - 1])
    while len(probes):
        order = np.argsort(np.r_[records, probes])
        records = np.r_[records, probes][order]
        onsets = np.r_[onsets, _onsets(header, probes, zero)][order]
        settled = np.abs(np.diff(onsets - records * seconds)) <= _SLACK * period
        settled |= (np.diff(records) == 1) | (np.isnan(onsets[:-1]) & np.isnan(onsets[1:]))
        probes = (records[:-1] + records[1:])[~settled] // 2
    return {"records": records, "onsets": onsets}


def _heads(header: Header, delays: NDArray[np.float64], period: float) -> list[int]:
    """Which of the probed records begin a run, given how late each is."""
    heads, current, doubtful = [0], 0.0, False
    for place, delay in enumerate(delays.tolist()):
        if not delay > current - period * (1 - _SLACK):
            doubtful = True
        elif abs(delay - current) > _SLACK * period:
            heads.append(place)
            current = delay
    if doubtful:
        warn(
            f"{header.file}: some records have no stamp, or one that overlaps earlier records; "
            "each of them is placed straight after the record before it"
        )
    return heads
