"""When each record began: the gaps of EDF+D, found without reading every record.

A record's stamp is its start time. Its delay is how much later that is than it would be without
gaps. Delays never decrease, so no gap lies between two records that have the same delay. The search
starts with the first and the last record, and halves every interval whose ends differ.
"""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.time.clock import Clock
from xneuro.formats.edf.annotations import read_stamps, seconds_after
from xneuro.formats.edf.header import EdfHeader

_SLACK = 0.25
"""A stamp within this many samples of its due time is on time: writers round their stamps."""


@dataclass(frozen=True)
class Segments:
    """Runs of records with no gap between them."""

    duration: Fraction
    """The seconds in one record."""
    records: NDArray[np.int64]
    """How many records each run has."""
    onsets: NDArray[np.float64]

    def clock(self, samples_per_record: int) -> Clock:
        """The times of a signal's samples. Runs that lie on one grid get exact times."""
        rate = float(samples_per_record / self.duration)
        ticks = self.onsets * rate
        on_grid = (np.abs(ticks - np.rint(ticks)) < 1e-6) & (np.abs(ticks) < 2**52)
        return Clock.regular(
            rate,
            self.records * samples_per_record,
            origin=np.where(on_grid, 0, self.onsets),
            first=np.where(on_grid, np.rint(ticks), 0).astype(np.int64),
        )


def find_segments(header: EdfHeader, duration: Fraction, zero: Decimal) -> Segments:
    """The runs of a file whose first record is stamped `zero`."""
    count = header.records
    unbroken = Segments(duration, np.array([count]), np.zeros(1))
    if count < 2:
        return unbroken
    if not header.annotation_signals:
        if header.discontinuous:
            warn(
                f"{header.file}: the file is marked as having gaps, but has no annotations to say "
                "where they are. It is read as continuous."
            )
        return unbroken

    seconds = float(duration)
    period = seconds / max(signal.samples for signal in header.ordinary_signals)
    (last_onset,) = _read_onsets(header, np.array([count - 1]), zero)
    last_delay = last_onset - (count - 1) * seconds
    if abs(last_delay) <= _SLACK * period:
        return unbroken
    if not header.discontinuous and not _has_unmarked_gaps(header, zero, seconds, last_delay):
        return unbroken

    found = cached_scan("edf-stamps", [header.file], lambda: _bisect(header, zero, seconds, period))
    records, onsets = found["records"], found["onsets"]
    firsts = _find_run_starts(header, onsets - records * seconds, period)
    sizes = np.diff(records[firsts], append=count)
    return Segments(duration, sizes, np.nan_to_num(onsets[firsts]))


def _has_unmarked_gaps(header: EdfHeader, zero: Decimal, seconds: float, delay: float) -> bool:
    """Whether to believe the stamps of a file that claims to be continuous, and ends late."""
    if np.isnan(delay) or abs(delay) <= seconds / 2:
        return False
    # A writer that miscounts does so from the second record on. One that paused does not.
    was_paused = False
    if delay > 0:
        (second_onset,) = _read_onsets(header, np.array([1]), zero)
        was_paused = bool(abs(second_onset - seconds) < 1e-4 * seconds)
    outcome = "`time` runs on without regard to them"
    if was_paused:
        outcome = "`time` follows the stamps"
    warn(
        f"{header.file}: the file is not marked as having gaps, but the time stamps of its records "
        f"are off by {delay:g} s at the end. {outcome}."
    )
    return was_paused


def _read_onsets(
    header: EdfHeader, records: NDArray[np.int64], zero: Decimal
) -> NDArray[np.float64]:
    """The seconds from `zero` to each record, or NaN where a record has no stamp."""
    onsets = np.full(len(records), np.nan)
    for place, stamp in enumerate(read_stamps(header, records)):
        if stamp is not None:
            onsets[place] = seconds_after(stamp, zero)
    return onsets


def _bisect(header: EdfHeader, zero: Decimal, seconds: float, period: float) -> Arrays:
    """The records on both sides of each gap, and others met on the way, with their onsets."""
    records, onsets = np.empty(0, np.int64), np.empty(0)
    probes = np.array([0, header.records - 1])
    while len(probes):
        order = np.argsort(np.r_[records, probes])
        records = np.r_[records, probes][order]
        onsets = np.r_[onsets, _read_onsets(header, probes, zero)][order]

        delays = onsets - records * seconds
        have_same_delay = np.abs(np.diff(delays)) <= _SLACK * period
        are_neighbours = np.diff(records) == 1
        have_no_stamps = np.isnan(onsets[:-1]) & np.isnan(onsets[1:])
        is_settled = have_same_delay | are_neighbours | have_no_stamps
        probes = (records[:-1] + records[1:])[~is_settled] // 2
    return {"records": records, "onsets": onsets}


def _find_run_starts(header: EdfHeader, delays: NDArray[np.float64], period: float) -> list[int]:
    """Which of the probed records begin a run, given the delay of each."""
    firsts = [0]
    run_delay = 0.0
    has_bad_stamps = False
    for place, delay in enumerate(delays.tolist()):
        overlaps = delay <= run_delay - period * (1 - _SLACK)
        if overlaps or np.isnan(delay):
            has_bad_stamps = True
        elif abs(delay - run_delay) > _SLACK * period:
            firsts.append(place)
            run_delay = delay
    if has_bad_stamps:
        warn(
            f"{header.file}: some records have no stamp with their start time, or one that "
            "overlaps earlier records. Each of them is placed directly after the record before it."
        )
    return firsts
