"""Scalars: one value for each channel, at irregular times."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model import kinds
from xneuro.core.model.readers import MemoryReader
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.core.model.scaling import Scale
from xneuro.formats.tdt.index import Store
from xneuro.formats.tdt.notes import NoteFile
from xneuro.formats.tdt.streams import require_mostly_filled


def describe(store: Store, notes: NoteFile, where: str) -> Contents:
    """A scalar store as a signal with irregular times. `where` names it in messages."""
    records = store.in_time_order()
    channels, columns, counts = np.unique(
        records["channel"], return_inverse=True, return_counts=True
    )
    times, rows = _assign_rows(records["time"], columns, counts)
    require_mostly_filled(len(times), len(channels), len(rows), where)
    values = np.full((len(times), len(channels)), np.nan)
    values[rows, columns] = records["value"]
    lacking = values.size - len(rows)
    if lacking:
        warn(f"{where}: its channels are uneven. {lacking:,} values have no record and are NaN")

    coords = {
        "time": Values("time", times, kinds.SECONDS),
        **kinds.channel_coords([str(channel) for channel in channels], ""),
    }
    if records["note"].any() and notes.file is not None:
        numbers = np.zeros(len(times), np.uint32)
        np.maximum.at(numbers, rows, records["note"])
        coords["label"] = Values("time", notes.labels(numbers, where))
    return Contents(
        {"signal": Field(("time", "channel"), MemoryReader(values), Scale.of())}, coords
    )


def _assign_rows(
    times: NDArray[np.float64], columns: NDArray[np.intp], counts: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """The time of each row, and the row of each record."""
    order = np.argsort(columns, kind="stable")
    places = np.arange(len(order))
    # A record's rank is its number among the records of its channel.
    channel_starts = np.cumsum(counts) - counts
    ranks = np.empty_like(order)
    ranks[order] = places - np.repeat(channel_starts, counts)
    leading = times[columns == counts.argmax()]
    # Channels of one instant may be stamped a little apart. But where a record is lost, counting
    # would pair the later ones wrongly, and only the times tell what belongs together.
    spacing = np.diff(leading, prepend=-np.inf, append=np.inf)
    slack = np.minimum(spacing[:-1], spacing[1:]) / 2
    if np.all(np.abs(times - leading[ranks]) <= slack[ranks]):
        return leading, ranks
    # A channel can have several records at one time, and each needs a row.
    time_changes = np.diff(times[order]) != 0
    channel_changes = np.diff(columns[order]) != 0
    begins_run = np.r_[True, time_changes | channel_changes]
    run_starts = np.maximum.accumulate(places * begins_run)
    ranks[order] = places - run_starts
    # A complex number holds the pair (time, rank), and sorts by time first.
    instants, rows = np.unique(times + 1j * ranks, return_inverse=True)
    return instants.real.copy(), rows
