"""`boundary` events: the places where EEGLAB cut data out, or joined two datasets."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model.pauses import JoinedParts
from xneuro.formats.eeglab.events import Columns, EventTable, is_boundary, parse_numbers
from xneuro.formats.eeglab.header import EeglabHeader

_UNKNOWN_CUT_SECONDS = 1.0


def find_parts(table: EventTable, header: EeglabHeader, keep_pauses: bool | None) -> JoinedParts:
    """The parts between the cuts. Unless `keep_pauses` is true, they count as one part."""
    unbroken = JoinedParts.unbroken(header.rate, *header.start)
    is_accepted = keep_pauses is not None and not keep_pauses
    if is_accepted or header.trials > 1 or not header.has_events:
        return unbroken
    firsts, lengths = _find_cuts(table, header)
    if not len(firsts):
        return unbroken
    if keep_pauses is None:
        warn(
            f"{header.file}: the data has cuts ('boundary' events, {len(firsts)} in all), and "
            "`time` runs on across them, so filters and epochs do too. Pass keep_pauses=True to "
            "make the cuts gaps, or keep_pauses=False to accept this."
        )
        return unbroken

    is_unknown = lengths < 1
    if is_unknown.any():
        warn(
            f"{header.file}: the file does not give the length of {is_unknown.sum()} cuts. Each "
            f"becomes a gap of {_UNKNOWN_CUT_SECONDS:g} s, so later times may differ from those of "
            "the original recording."
        )
    lengths[is_unknown] = np.ceil(_UNKNOWN_CUT_SECONDS * header.rate)
    delays = np.cumsum(lengths) / header.rate
    return unbroken._replace(firsts=np.r_[0, firsts], delays=np.r_[0.0, delays])


def _find_cuts(
    table: EventTable, header: EeglabHeader
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The first sample after each cut, and how many samples were cut out there (0 if unknown)."""
    columns: Columns = {}
    # If the events are damaged, the samples still open. The group `events` reports the fault.
    with suppress(FormatError):
        if table.may_have_boundaries():
            columns = table.columns
    rows = [row for row, kind in enumerate(columns.get("type", ())) if is_boundary(kind)]
    if not rows:
        return np.empty(0, np.int64), np.empty(0)

    latencies = parse_numbers(columns["latency"])[rows]
    durations = np.zeros(len(rows))
    if "duration" in columns:
        durations = np.rint(parse_numbers(columns["duration"])[rows])
    durations = np.where((durations > 0) & (durations < 2**48), durations, 0)
    # A latency counts from 1. It lies between two samples, or on the first one after the cut.
    firsts = np.ceil(latencies - 1 - 1e-6)
    is_inside = (firsts > 0) & (firsts < header.points)
    places, which = np.unique(firsts[is_inside].astype(np.int64), return_inverse=True)
    return places, np.bincount(which, durations[is_inside], len(places)).astype(np.float64)
