"""EEGLAB datasets: a `.set`, which is a MAT file, with its samples inside it or in a `.fdt`."""

from functools import partial

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Group, Recording
from xneuro.formats.eeglab import events, samples
from xneuro.formats.eeglab.header import holds_dataset, read_header
from xneuro.parsers.matlab import PagedFile, mat_version

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    file = source.file and _set_file(source, source.file)
    return file is not None and holds_dataset(file)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    named = source.require_file("a .set file")
    file = _set_file(source, named)
    if file is None:
        raise FormatError(f"{named}: the samples cannot be read without {named.stem}.set beside it")
    pages = PagedFile(file)
    header = read_header(pages, identifying)
    beside = None if file is named else named
    signals = partial(samples.describe, header, source.folder, beside)
    groups = {"signals": Group(signals, header.channel_names)}
    if header.has_events:
        groups["events"] = Group(partial(events.describe, pages, header))
    return Recording(groups, {"source_format": "eeglab", **header.attrs}, main="signals")


def _set_file(source: Source, named: File) -> File | None:
    if named.suffix == ".fdt" and mat_version(named) is None:
        return source.folder.find(f"{named.stem}.set")
    return named
