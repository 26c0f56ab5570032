"""`boundary` events: the places where EEGLAB cut data out, or joined two datasets."""

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model.pauses import JoinedParts
from xneuro.formats.eeglab.events import is_boundary, parse_numbers, read_columns
from xneuro.formats.eeglab.header import EeglabHeader
from xneuro.parsers.matlab import PagedFile

_UNKNOWN_CUT_SECONDS = 1.0


def find_parts(pages: PagedFile, header: EeglabHeader, keep_pauses: bool | None) -> JoinedParts:
    """The parts between the cuts. Unless `keep_pauses` is true, they count as one part."""
    unbroken = JoinedParts.unbroken(header.rate, *header.start)
    is_accepted = keep_pauses is not None and not keep_pauses
    if is_accepted or header.trials > 1 or not header.has_events:
        return unbroken
    firsts, lengths = _find_cuts(pages, header)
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
            f"becomes a gap of {_UNKNOWN_CUT_SECONDS:g} s, so later times are not true ones."
        )
    lengths[is_unknown] = np.ceil(_UNKNOWN_CUT_SECONDS * header.rate)
    delays = np.cumsum(lengths) / header.rate
    return unbroken._replace(firsts=np.r_[0, firsts], delays=np.r_[0.0, delays])


def _find_cuts(
    pages: PagedFile, header: EeglabHeader
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The first sample after each cut, and how many samples were cut out there (0 if unknown)."""
    try:
        columns = read_columns(pages, ("type", "latency", "duration"))
    except FormatError:
        columns = {}  # The samples still open. The group `events` reports the fault.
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
    return places, np.bincount(which, durations[is_inside], len(places))
