"""A block's epoc stores as events: each with its offsets, its primary store and its notes."""

from collections.abc import Callable

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays
from xneuro.core.model.recording import Contents
from xneuro.formats.tdt.epocs import Epocs
from xneuro.formats.tdt.index import Store, find_store
from xneuro.formats.tdt.layout import OFFSET, ONSET, store_name, unpadded
from xneuro.formats.tdt.metadata import Metadata
from xneuro.formats.tdt.notes import NoteFile

NOTE_STORE = "Note"
"""The store that times the notes of `Notes.txt`."""


class EventStores:
    """The onset and offset stores of one block. `where` says how a message names a store."""

    def __init__(
        self,
        stores: list[Store],
        metadata: Metadata,
        note_file: NoteFile,
        where: Callable[[str], str],
    ) -> None:
        self._stores = stores
        self._metadata = metadata
        self._note_file = note_file
        self._where = where
        self._offsets = self._match_offset_stores()

    def describe(self, store: Store, *, icon: bool, bitwise: bool) -> Contents:
        """The events of an onset store. `icon` and `bitwise` are the engine's options for it."""
        where = self._where(store.name)
        epocs = self._read_epocs(store)
        if icon:
            epocs = epocs.from_icon(where)
        if bitwise:
            epocs = epocs.by_bit(where)
        typed = self._metadata.notes.labels
        if store.name != NOTE_STORE or not typed:
            return epocs.contents(self._note_file.labels(epocs.note, where))

        count = len(epocs.onset)
        if len(typed) != count:
            warn(
                f"{where}: it has {count:,} events and Notes.txt has {len(typed):,} notes. "
                "They are paired in order from the first."
            )
        padded = typed + [""] * count
        return epocs.contents(padded[:count])

    def describe_typed_notes(self) -> Contents:
        """The notes of `Notes.txt` as events, for a block whose TSQ has no store for them."""
        notes = self._metadata.notes
        if notes.seconds is None:
            raise FormatError(
                f"{self._where(NOTE_STORE)}: Notes.txt has no Start line, so the times of its "
                "notes are not known"
            )
        order = np.argsort(notes.seconds, kind="stable")
        times = np.array(notes.seconds)[order]
        epocs = Epocs.of(times, value=order + 1.0, note=np.zeros_like(order))
        return epocs.contents([notes.labels[place] for place in order])

    def _match_offset_stores(self) -> dict[str, Arrays]:
        """The records of each offset store, by the name of the onset store that they end."""
        offsets: dict[str, Arrays] = {}
        for store in self._stores:
            if store.kind != OFFSET:
                continue
            records = store.in_time_order()
            codes, counts = np.unique(records["onset_store"], return_counts=True)
            commonest_code = codes[counts.argmax()]
            name = unpadded(store_name(commonest_code))
            left_out = f"{self._where(store.name)}: its offsets are left out, because"
            if name in offsets:
                warn(f"{left_out} another store ends {name!r}.")
            elif find_store(self._stores, ONSET, name) is None:
                warn(f"{left_out} there is no onset in {name!r}.")
            else:
                offsets[name] = records
        return offsets

    def _read_epocs(self, store: Store, *, may_be_secondary: bool = True) -> Epocs:
        """A store's events, ended by its own offsets or else by those of its primary store."""
        records = store.in_time_order()
        epocs = Epocs.of(records["time"], records["value"], records["note"])
        offsets = self._offsets.get(unpadded(store.name))
        if offsets:
            return epocs.ended_by(offsets, self._where(store.name))
        if not may_be_secondary:
            return epocs
        primary = find_store(self._stores, ONSET, self._metadata.primary_of(store.name))
        if primary is None:
            return epocs
        return epocs.ended_with(self._read_epocs(primary, may_be_secondary=False))
