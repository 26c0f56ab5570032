"""EEGLAB datasets: a `.set`, which is a MAT file, with its samples inside it or in a `.fdt`."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Group, Recording
from xneuro.core.model.trials import EventTimes
from xneuro.formats.eeglab import events, ica, samples
from xneuro.formats.eeglab.cuts import find_parts
from xneuro.formats.eeglab.fields import holds_dataset
from xneuro.formats.eeglab.header import read_header
from xneuro.parsers.bids import add_sidecars
from xneuro.parsers.matlab import PagedFile, mat_version

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    """Whether the source is a MAT file with an EEGLAB dataset, or the `.fdt` of one."""
    if source.file is None:
        return False
    set_file = _find_set_file(source, source.file)
    return set_file is not None and holds_dataset(set_file)


def describe(
    source: Source, *, identifying: bool = False, keep_pauses: bool | None = None, bids: bool = True
) -> Recording:
    """List the dataset's groups: `signals`, and `events` and `ica` if it has them."""
    named = source.require_file("a .set file")
    set_file = _find_set_file(source, named)
    if set_file is None:
        raise FormatError(
            f"{named}: the samples cannot be read without {named.stem}.set beside it. Put both "
            "files in one folder"
        )
    named_fdt = None
    if set_file is not named:
        named_fdt = named
    pages = PagedFile(set_file)
    header = read_header(pages, identifying)
    event_table = events.EventTable(pages)
    parts = find_parts(event_table, header, keep_pauses)

    signals = partial(samples.describe, header, parts, source.folder, named_fdt)
    groups = {"signals": Group(signals, header.channel_names)}
    if header.has_events:
        groups["events"] = Group(partial(events.describe, event_table, header, parts))
    if header.has_ica:
        groups["ica"] = ica.make_group(pages, header)
    recording = Recording(groups, {"source_format": "eeglab", **header.attrs}, main="signals")
    if not bids:
        return recording

    def place_onsets(seconds: NDArray[np.float64]) -> EventTimes:
        return events.place_samples(seconds * header.rate, header, parts)

    return add_sidecars(recording, source, place_onsets)


def _find_set_file(source: Source, named: File) -> File | None:
    """The named file, or the `.set` beside it if it is a `.fdt`."""
    if named.suffix == ".fdt" and mat_version(named) is None:
        return source.folder.find(f"{named.stem}.set")
    return named
