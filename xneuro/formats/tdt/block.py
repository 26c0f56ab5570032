"""One block: which stores it has, what they are called, and where each one's data lies."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.cache import Arrays
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Contents, Group
from xneuro.formats.tdt import layout, packets, scalars, sev, snips
from xneuro.formats.tdt.epocs import Epocs
from xneuro.formats.tdt.folders import BlockFiles
from xneuro.formats.tdt.hours import Settings, sev_stream
from xneuro.formats.tdt.index import Index, Store, read_index
from xneuro.formats.tdt.layout import OFFSET, ONSET, SCALAR, SNIP, STREAM, unpadded
from xneuro.formats.tdt.logs import find_logs
from xneuro.formats.tdt.metadata import Metadata
from xneuro.formats.tdt.notes import NoteFile
from xneuro.formats.tdt.options import Choices
from xneuro.formats.tdt.streams import BANDS, Stream, tev_stream

_NOTE_STORE = "Note"


@dataclass(frozen=True)
class _Entry:
    """A group that has yet to be given its name."""

    store: str
    describe: Callable[..., Contents]
    channels: Sequence[int] = ()
    is_stream: bool = False
    suffix: str = ""
    listed: bool = True
    picks_rows: bool = False
    """Whether channels lie along the rows. If so, `describe` can be given those that are wanted."""


class Block:
    """A block whose index and SEV headers have been read."""

    def __init__(self, source: Source, choices: Choices) -> None:
        self._files, self._choices = BlockFiles(source), choices
        found, failures = sev.read_headers(self._files.sevs)
        self._index = self._read_index(bool(found), failures)
        sev.warn_of_unusable(failures)
        self._sevs: dict[str, list[sev.SevFile]] = defaultdict(list)
        for file in found:
            self._sevs[unpadded(file.store)].append(file)
        self._stores = self._index.stores if self._index else []
        self._metadata = Metadata(self._files, self._index)
        self._note_file = NoteFile(self._files.companion(".tnt"))
        self._offsets = self._offsets_by_onset_store()

        self._entries = _named(list(self._all_entries()))
        self.aliases = {name: name for name in self._entries}
        """The group's name for each spelling. True names come before the vendor's spellings."""
        for spelt in range(len(layout.spellings("name"))):
            for name, entry in self._entries.items():
                self.aliases.setdefault(layout.spellings(entry.store)[spelt] + entry.suffix, name)

    def groups(self) -> dict[str, Group]:
        return {name: self._group(entry) for name, entry in self._entries.items()}

    def attrs(self) -> dict[str, Any]:
        attrs = self._metadata.times() | {
            "header": self._metadata.header(self._choices.identifying)
        }
        empty = [entry.store for entry in self._entries.values() if not entry.listed]
        return attrs | ({"empty_stores": empty} if empty else {})

    def only_stream(self) -> str | None:
        streams = [name for name, entry in self._entries.items() if entry.is_stream]
        return streams[0] if len(streams) == 1 else None

    def group_of(self, file: File | None) -> str | None:
        """The group whose samples are in a SEV file."""
        stores = (name for name, own in self._sevs.items() if any(f.file is file for f in own))
        return self.aliases.get(next(stores, ""))

    def require_known_stores(self) -> None:
        """Raise if an option names a store that the block lacks."""
        known = {name for entry in self._entries.values() for name in self._names(entry.store)}
        self._choices.require_known(known, self._entries, str(self._files.source))

    def _read_index(self, has_sevs: bool, sev_failures: list[FormatError]) -> Index | None:
        tsq = self._files.tsq
        try:
            if tsq is not None:
                return read_index(tsq)
            if not has_sevs and sev_failures:
                raise sev_failures[0]
            if not has_sevs or self._files.companion(".tev"):
                raise FormatError(
                    f"{self._files.source}: there is no TSQ file, and without that index only "
                    "the SEV files of a TDT block can be read"
                )
        except FormatError as error:
            if not has_sevs:
                raise
            warn(f"{error}. All stores but those in SEV files are left out")
        return None

    @cached_property
    def _tev(self) -> File | None:
        return self._files.tev(self._index.tev_bytes if self._index else None)

    def _where(self, store: str) -> str:
        return f"{self._files.tsq or self._files.source}, store {unpadded(store)!r}"

    def _origin(self, store: Store) -> str:
        assert self._files.tsq is not None
        return f"{self._files.tsq.identity} {store.name} {store.kind}"

    def _names(self, store: str) -> list[str]:
        """The names that an option may know a store by. Those of other groups are not its own."""
        own = [name for name, entry in self._entries.items() if entry.store == store]
        return [n for n in (*layout.spellings(store), *own) if self.aliases.get(n) in (None, *own)]

    def _find(self, kind: int, name: str | None) -> Store | None:
        return next((s for s in self._stores if s.kind == kind and unpadded(s.name) == name), None)

    def _group(self, entry: _Entry) -> Group:
        describe, channels = partial(self._describe, entry), [*map(str, entry.channels)]
        return Group(describe, channels, entry.listed, describe if entry.picks_rows else None)

    def _describe(self, entry: _Entry, *channels: Sequence[str]) -> Contents:
        contents = entry.describe(*channels)
        start = {key: text for key, text in self._metadata.times().items() if key == "start_time"}
        own = {"store": entry.store.rstrip("\0"), "header": self._metadata.settings(entry.store)}
        contents.attrs |= start | own
        name = unpadded(entry.store)
        if entry.is_stream or entry.picks_rows:
            contents.unit_advice = (
                f"If store {name!r} holds volts, pass scale={{{name!r}: 1}}. If it was multiplied "
                "by a scale factor, pass that factor in place of 1."
            )
        contents.recorded_seconds = self._metadata.times().get("duration")
        return contents

    def _all_entries(self) -> Iterator[_Entry]:
        for store in self._stores:
            name, where = store.name, self._where(store.name)
            if store.kind == ONSET:
                yield _Entry(name, partial(self._events, store))
            elif store.kind == SCALAR:
                describe = partial(scalars.describe, store, self._note_file, where)
                yield _Entry(name, describe, store.channels().tolist())
            elif store.kind == SNIP and not self._choices.named("combine", layout.spellings(name)):
                channels = store.channels().tolist()
                yield _Entry(name, partial(self._snips, store), channels, picks_rows=True)
            elif store.kind == SNIP or (store.kind == STREAM and unpadded(name) not in self._sevs):
                yield from self._tev_entries(store)
        for name, files in self._sevs.items():
            yield from self._sev_entries(name, self._files.of_one_recording(files))

        present = {unpadded(store.name) for store in self._stores} | set(self._sevs)
        if self._metadata.notes.labels and self._find(ONSET, _NOTE_STORE) is None:
            present.add(_NOTE_STORE)
            yield _Entry(_NOTE_STORE, self._typed_notes)
        for name in self._metadata.declared:
            if name and name not in present:
                expected = self._metadata.expects_sev(name)
                refuse = self._refuse_without_sev if expected else self._refuse_empty
                yield _Entry(name, partial(refuse, name), listed=expected)

    def _refuse_without_sev(self, store: str) -> Contents:
        raise FormatError(
            f"{self._where(store)}: its samples were saved in SEV files, which are missing; the "
            "TEV does not hold them. Copy them into the block's folder (an RS4 keeps its own)"
        )

    def _refuse_empty(self, store: str) -> Contents:
        raise FormatError(f"{self._where(store)}: it is declared, but has no record or SEV file")

    def _tev_entries(self, store: Store) -> Iterator[_Entry]:
        if store.kind == STREAM and (
            packets.is_in_sev(store) or self._metadata.flags_sev(store.name)
        ):
            yield _Entry(store.name, partial(self._refuse_without_sev, store.name))
            return

        def stream() -> Stream:
            return tev_stream(store, self._tev, self._origin(store), self._where(store.name))

        channels = store.channels().tolist()
        yield from self._stream_entries(store.name, stream, channels, packets.stated_format(store))

    def _sev_entries(self, name: str, files: list[sev.SevFile]) -> Iterator[_Entry]:
        store = self._find(STREAM, name)
        rate, code = (self._metadata.number(name, key) for key in ("SampleFreq", "DataFormat"))
        # The Tbk can round a rate to six digits.
        rate = layout.exact_rate(rate, 5e-6) if rate and layout.is_rate(rate) else None
        indexed = Settings(
            rate or (packets.stated_rate(store) if store else None),
            packets.stated_format(store) if store else None if code is None else int(code),
        )
        true_name = store.name if store else files[0].store

        def stream() -> Stream:
            names = self._names(true_name)
            logs = find_logs(self._files.all, name, self._sevs.keys() - {name})
            given = Settings(*(self._choices.get(key, names) for key in ("sev_rate", "sev_format")))
            return sev_stream(files, logs, given, indexed, f"{self._files.source}, store {name!r}")

        channels = sorted({file.channel for file in files})
        yield from self._stream_entries(true_name, stream, channels, indexed.format)

    def _stream_entries(
        self, store: str, stream: Callable[[], Stream], channels: list[int], code: int | None
    ) -> Iterator[_Entry]:
        def describe(band: str | None) -> Contents:
            found = stream() if band is None else stream().band(band)
            return found.contents(self._factor(store, found.stored))

        for band in BANDS if code == layout.PACKED else [None]:
            yield _Entry(store, partial(describe, band), channels, True, f"_{band}" if band else "")

    def _factor(self, store: str, stored: np.dtype[Any]) -> float | None:
        """What to divide by to get volts. A float store is scaled only if it is named."""
        choose = self._choices.named if stored.kind == "f" else self._choices.get
        given = choose("scale", self._names(store))
        return given or self._metadata.factor(store, stored, self._where(store))

    def _snips(self, store: Store, channels: Sequence[str] = ()) -> Contents:
        where, sort, origin = self._where(store.name), self._choices.sort, self._origin(store)
        packet, columns = packets.Layout.of(store, where), store.in_time_order()
        if channels:
            wanted = np.isin(columns["channel"], [int(channel) for channel in channels])
            columns = {field: column[wanted] for field, column in columns.items()}
            origin += f" {sorted(channels)}"
        reader = packets.SnipReader(self._tev, columns["offset"], packet, origin)
        reader.warn_of_lost_samples(where)
        result = snips.sort_file(self._files.source.folder, sort, store, where)
        return snips.describe(columns, reader, self._factor(store.name, packet.dtype), sort, result)

    def _offsets_by_onset_store(self) -> dict[str, Arrays]:
        offsets: dict[str, Arrays] = {}
        for store in (store for store in self._stores if store.kind == OFFSET):
            records = store.in_time_order()
            codes, counts = np.unique(records["onset_store"], return_counts=True)
            name = unpadded(layout.store_name(codes[counts.argmax()]))
            if self._find(ONSET, name) is None or name in offsets:
                cause = "another store ends" if name in offsets else "there is no onset in"
                warn(f"{self._where(store.name)}: its offsets are left out, as {cause} {name!r}")
            else:
                offsets[name] = records
        return offsets

    def _epocs(self, store: Store, *, secondary: bool = True) -> Epocs:
        records = store.in_time_order()
        epocs = Epocs.of(records["time"], records["value"], records["note"])
        if offsets := self._offsets.get(unpadded(store.name)):
            return epocs.ended_by(offsets, self._where(store.name))
        primary = self._find(ONSET, self._metadata.primary_of(store.name)) if secondary else None
        return epocs.ended_with(self._epocs(primary, secondary=False)) if primary else epocs

    def _events(self, store: Store) -> Contents:
        where, names, epocs = self._where(store.name), self._names(store.name), self._epocs(store)
        if self._choices.named("icon", names):
            epocs = epocs.from_icon(where)
        if self._choices.named("bitwise", names):
            epocs = epocs.by_bit(where)
        typed, events = self._metadata.notes.labels, len(epocs.onset)
        if store.name != _NOTE_STORE or not typed:
            return epocs.contents(self._note_file.labels(epocs.note, where))
        if len(typed) != events:
            warn(
                f"{where}: it has {events:,} events and Notes.txt has {len(typed):,} notes; "
                "they are paired from the first on"
            )
        return epocs.contents([*typed, *[""] * events][:events])

    def _typed_notes(self) -> Contents:
        notes = self._metadata.notes
        if notes.seconds is None:
            raise FormatError(f"{self._files.text('Notes.txt')}: it has no Start to time notes by")
        order = np.argsort(notes.seconds, kind="stable")
        epocs = Epocs.of(np.array(notes.seconds)[order], order + 1.0, np.zeros_like(order))
        return epocs.contents([notes.labels[at] for at in order])


def _named(entries: list[_Entry]) -> dict[str, _Entry]:
    """The entries by the vendor's spelling. Where that collides, later ones get `_2`, `_3`..."""
    names: dict[int, str] = {}
    taken: set[str] = set()

    def rank(at: int) -> tuple[bool, bool, str]:
        store = entries[at].store
        return not entries[at].listed, layout.python_name(store) != store, store

    for at in sorted(range(len(entries)), key=rank):
        plain = layout.python_name(entries[at].store) + entries[at].suffix
        options = (f"{plain}_{number}" if number > 1 else plain for number in count(1))
        names[at] = next(name for name in options if name not in taken)
        taken.add(names[at])
    return {names[at]: entry for at, entry in enumerate(entries)}
