"""One block: which stores it has, what they are called, and where each one's data lies."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Contents, Group
from xneuro.formats.tdt import layout, packets, scalars, sev, snips
from xneuro.formats.tdt.entries import Entry, list_aliases, name_entries
from xneuro.formats.tdt.events import NOTE_STORE, EventStores
from xneuro.formats.tdt.folders import BlockFiles
from xneuro.formats.tdt.hours import SevSettings, sev_stream
from xneuro.formats.tdt.index import Index, Store, find_store, read_index
from xneuro.formats.tdt.layout import ONSET, SCALAR, SNIP, STREAM, unpadded
from xneuro.formats.tdt.logs import find_logs
from xneuro.formats.tdt.metadata import Metadata
from xneuro.formats.tdt.notes import NoteFile
from xneuro.formats.tdt.options import TdtOptions
from xneuro.formats.tdt.streams import BANDS, Stream, tev_stream


class Block:
    """A block whose index and SEV headers have been read."""

    def __init__(self, source: Source, options: TdtOptions) -> None:
        self._files = BlockFiles(source)
        self._options = options
        found, failures = sev.read_headers(self._files.sevs)
        self._index = self._read_index(bool(found), failures)
        sev.warn_of_unusable(failures)
        self._sevs: dict[str, list[sev.SevFile]] = defaultdict(list)
        for file in found:
            self._sevs[unpadded(file.store)].append(file)
        self._stores: list[Store] = []
        if self._index is not None:
            self._stores = self._index.stores
        self._metadata = Metadata(self._files, self._index)
        self._note_file = NoteFile(self._files.sidecar(".tnt"))
        self._events = EventStores(self._stores, self._metadata, self._note_file, self._where)

        self._entries = name_entries(list(self._all_entries()))
        self.aliases = list_aliases(self._entries)

    def groups(self) -> dict[str, Group]:
        """The block's groups by name."""
        return {name: self._group(entry) for name, entry in self._entries.items()}

    def attrs(self) -> dict[str, Any]:
        """The attributes of the block's own node."""
        attrs = self._metadata.times()
        attrs["header"] = self._metadata.header(self._options.identifying)
        empty = [entry.store for entry in self._entries.values() if not entry.listed]
        if empty:
            attrs["empty_stores"] = empty
        return attrs

    def only_stream(self) -> str | None:
        """The name of the block's stream, if it has exactly one."""
        streams = [name for name, entry in self._entries.items() if entry.is_stream]
        if len(streams) != 1:
            return None
        return streams[0]

    def group_of(self, file: File | None) -> str | None:
        """The group whose samples are in `file`, if that is a SEV file."""
        for store, sev_files in self._sevs.items():
            if any(sev_file.file is file for sev_file in sev_files):
                return self.aliases.get(store)
        return None

    def require_known_stores(self) -> None:
        """Raise if an option names a store that the block lacks."""
        known = set()
        for entry in self._entries.values():
            known.update(self._names(entry.store))
        self._options.require_known(known, self._entries, str(self._files.source))

    def _read_index(self, has_sevs: bool, sev_failures: list[FormatError]) -> Index | None:
        """The TSQ's content. If SEV files can be read without it, its faults only warn."""
        tsq = self._files.tsq
        try:
            if tsq is not None:
                return read_index(tsq)
            if not has_sevs and sev_failures:
                raise sev_failures[0]
            if not has_sevs or self._files.sidecar(".tev"):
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
        """The TEV file, which is looked for only when a store needs it."""
        if self._index is None:
            return self._files.tev(None)
        return self._files.tev(self._index.tev_bytes)

    def _where(self, store: str) -> str:
        """How a message names a store."""
        return f"{self._files.tsq or self._files.source}, store {unpadded(store)!r}"

    def _origin(self, store: Store) -> str:
        """Text that identifies a store's records, for the names of dask arrays."""
        assert self._files.tsq is not None
        return f"{self._files.tsq.identity} {store.name} {store.kind}"

    def _names(self, store: str) -> list[str]:
        """The names that an option may know a store by. Those of other groups are not its own."""
        own_groups = [name for name, entry in self._entries.items() if entry.store == store]
        candidates = [*layout.spellings(store), *own_groups]
        return [name for name in candidates if self.aliases.get(name) in (None, *own_groups)]

    def _find(self, kind: int, name: str) -> Store | None:
        return find_store(self._stores, kind, name)

    def _group(self, entry: Entry) -> Group:
        """The group that opens an entry."""
        describe = partial(self._describe, entry)
        channels = [str(channel) for channel in entry.channels]
        of_channels = None
        if entry.picks_rows:
            of_channels = describe
        return Group(describe, channels, entry.listed, of_channels)

    def _describe(self, entry: Entry, *channels: Sequence[str]) -> Contents:
        """The contents of one group, with what all of a block's groups share."""
        contents = entry.describe(*channels)
        times = self._metadata.times()
        if "start_time" in times:
            contents.attrs["start_time"] = times["start_time"]
        contents.attrs["store"] = entry.store.rstrip("\0")
        contents.attrs["header"] = self._metadata.settings(entry.store)
        name = unpadded(entry.store)
        if entry.is_stream or entry.picks_rows:
            contents.unit_advice = (
                f"If store {name!r} holds volts, pass scale={{{name!r}: 1}}. If it was multiplied "
                "by a scale factor, pass that factor in place of 1."
            )
        contents.recorded_seconds = times.get("duration")
        return contents

    def _all_entries(self) -> Iterator[Entry]:
        """An entry for each store in the TSQ, in SEV files, or only in the sidecar files."""
        for store in self._stores:
            yield from self._tsq_entries(store)
        for name, files in self._sevs.items():
            yield from self._sev_entries(name, self._files.of_one_recording(files))

        present = {unpadded(store.name) for store in self._stores}
        present.update(self._sevs)
        if self._metadata.notes.labels and self._find(ONSET, NOTE_STORE) is None:
            present.add(NOTE_STORE)
            yield Entry(NOTE_STORE, self._events.describe_typed_notes)
        for name in self._metadata.declared:
            if not name or name in present:
                continue
            if self._metadata.expects_sev(name):
                yield Entry(name, partial(self._refuse_without_sev, name))
            else:
                yield Entry(name, partial(self._refuse_empty, name), listed=False)

    def _tsq_entries(self, store: Store) -> Iterator[Entry]:
        """The entries of a store in the TSQ. Offset stores and streams in SEV files have none."""
        name = store.name
        if store.kind == ONSET:
            yield Entry(name, partial(self._describe_events, store))
        elif store.kind == SCALAR:
            describe = partial(scalars.describe, store, self._note_file, self._where(name))
            yield Entry(name, describe, store.channels().tolist())
        elif store.kind == SNIP and self._options.named("combine", layout.spellings(name)):
            yield from self._tev_entries(store)
        elif store.kind == SNIP:
            describe = partial(self._describe_snips, store)
            yield Entry(name, describe, store.channels().tolist(), picks_rows=True)
        elif store.kind == STREAM and unpadded(name) not in self._sevs:
            yield from self._tev_entries(store)

    def _refuse_without_sev(self, store: str) -> Contents:
        raise FormatError(
            f"{self._where(store)}: its samples were saved in SEV files, which are missing. The "
            "TEV does not hold them. Copy them into the block's folder (an RS4 keeps its own)"
        )

    def _refuse_empty(self, store: str) -> Contents:
        raise FormatError(f"{self._where(store)}: it is declared, but has no record or SEV file")

    def _tev_entries(self, store: Store) -> Iterator[Entry]:
        """The entries of a stream whose samples should be in the TEV."""
        is_in_sev = packets.is_in_sev(store) or self._metadata.flags_sev(store.name)
        if store.kind == STREAM and is_in_sev:
            yield Entry(store.name, partial(self._refuse_without_sev, store.name))
            return

        def stream() -> Stream:
            return tev_stream(store, self._tev, self._origin(store), self._where(store.name))

        channels = store.channels().tolist()
        yield from self._stream_entries(store.name, stream, channels, packets.stated_format(store))

    def _sev_entries(self, name: str, files: list[sev.SevFile]) -> Iterator[Entry]:
        """The entries of a stream whose samples are in SEV files."""
        store = self._find(STREAM, name)
        indexed = self._indexed_settings(name, store)
        true_name = files[0].store
        if store is not None:
            true_name = store.name

        def stream() -> Stream:
            names = self._names(true_name)
            other_stores = self._sevs.keys() - {name}
            logs = find_logs(self._files.all, name, other_stores)
            given = SevSettings(
                rate=self._options.get("sev_rate", names),
                format=self._options.get("sev_format", names),
            )
            where = f"{self._files.source}, store {name!r}"
            return sev_stream(files, logs, given, indexed, where)

        channels = sorted({file.channel for file in files})
        yield from self._stream_entries(true_name, stream, channels, indexed.format)

    def _indexed_settings(self, name: str, store: Store | None) -> SevSettings:
        """A SEV stream's rate and format, as far as the Tbk and the TSQ state them."""
        rate = None
        listed_rate = self._metadata.number(name, "SampleFreq")
        if listed_rate and layout.is_rate(listed_rate):
            rate = layout.exact_rate(listed_rate, 5e-6)  # The Tbk can round it to six digits.
        if store is not None:
            return SevSettings(rate or packets.stated_rate(store), packets.stated_format(store))
        code = self._metadata.number(name, "DataFormat")
        if code is None:
            return SevSettings(rate)
        return SevSettings(rate, int(code))

    def _stream_entries(
        self, store: str, stream: Callable[[], Stream], channels: list[int], code: int | None
    ) -> Iterator[Entry]:
        """One entry for a stream, or one for each band if its samples are packed."""

        def describe(band: str | None) -> Contents:
            found = stream()
            if band is not None:
                found = found.band(band)
            factor = self._scale_factor(store, found.stored)
            return found.contents(factor)

        if code != layout.PACKED:
            yield Entry(store, partial(describe, None), channels, is_stream=True)
            return
        for band in BANDS:
            yield Entry(store, partial(describe, band), channels, is_stream=True, suffix=f"_{band}")

    def _scale_factor(self, store: str, stored: np.dtype[Any]) -> float | None:
        """What to divide by to get volts. A float store is scaled only if it is named."""
        names = self._names(store)
        if stored.kind == "f":
            given = self._options.named("scale", names)
        else:
            given = self._options.get("scale", names)
        return given or self._metadata.factor(store, stored, self._where(store))

    def _describe_events(self, store: Store) -> Contents:
        names = self._names(store.name)
        icon = bool(self._options.named("icon", names))
        bitwise = bool(self._options.named("bitwise", names))
        return self._events.describe(store, icon=icon, bitwise=bitwise)

    def _describe_snips(self, store: Store, channels: Sequence[str] = ()) -> Contents:
        """The spikes of a snip store: those of some `channels`, or by default all."""
        where = self._where(store.name)
        sort = self._options.sort
        origin = self._origin(store)
        packet = packets.PacketFormat.of(store, where)
        columns = store.in_time_order()
        if channels:
            wanted = np.isin(columns["channel"], [int(channel) for channel in channels])
            columns = {field: column[wanted] for field, column in columns.items()}
            origin += f" {sorted(channels)}"
        reader = packets.SnipReader(self._tev, columns["offset"], packet, origin)
        reader.warn_of_lost_samples(where)
        result = snips.sort_file(self._files.source.folder, sort, store, where)
        factor = self._scale_factor(store.name, packet.dtype)
        return snips.describe(columns, reader, factor, sort, result)
