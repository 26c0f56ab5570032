"""Medtronic Summit RC+S: a session is a folder of JSON packet streams and logs.

`session` finds a session's files, and `collection` the sessions in a folder. `scan` indexes the
packets of a stream, `parts` and `timeline` place them in time, and `readers` parse their values.
`groups` puts these together. `catalogue` summarises sessions without a scan.
"""

from functools import partial

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.formats.rcs import collection, session
from xneuro.formats.rcs.collection import FoundSession
from xneuro.formats.rcs.groups import GROUP_OF_STEM, SessionGroups, SessionOptions
from xneuro.formats.rcs.streams import TIME_DOMAIN
from xneuro.formats.rcs.timeline import iso_time

__all__ = ["describe", "recognises"]

_FORMAT = {"source_format": "rcs"}


def recognises(source: Source) -> bool:
    """Whether `source` is a session, one of its files, or a folder of sessions."""
    if source.file is not None:
        return session.is_session_file(source.file)
    return session.is_session_folder(source.folder) or collection.holds_sessions(source.folder)


def describe(
    source: Source,
    *,
    identifying: bool = False,
    timing: str = "ticks",
    packet_headers: bool = False,
) -> Recording:
    """The groups of a session, or those of each session in a folder."""
    options = SessionOptions(identifying, timing, packet_headers)
    files, named_stem = session.find_files(source, identifying)
    if not files:
        return _describe_collection(source, options)

    opened = SessionGroups(files, options, named_stem)
    attrs = _FORMAT | {"header": opened.header}
    if opened.start_time is not None:
        attrs["start_time"] = opened.start_time
    named_group = GROUP_OF_STEM.get(named_stem or "")
    return Recording(opened.list_families(), attrs, named_group, TIME_DOMAIN.name)


def _describe_collection(source: Source, options: SessionOptions) -> Recording:
    """A node for each session. None is scanned until one of its groups is wanted."""
    sessions = collection.find_sessions(source.folder, options.identifying)
    if not sessions:
        raise FormatError(
            f"{source}: no RC+S session was found in this folder. If the files of several sessions "
            "lie side by side, give the path of one RawDataTD.json."
        )
    zero_ms = min((found.start_ms for found in sessions if found.start_ms), default=0.0)
    families = {
        found.name: Family(partial(_expand_session, found, options, zero_ms)) for found in sessions
    }
    return Recording(families, _FORMAT | {"start_time": iso_time(zero_ms)})


def _expand_session(
    found: FoundSession, options: SessionOptions, zero_ms: float
) -> dict[str, Group | Family]:
    """A session's node and its groups, with times that count from `zero_ms`."""
    try:
        opened = SessionGroups(found.files, options, zero_ms=zero_ms)
        attrs = {"device": found.device, "header": opened.header}
    except OSError as error:
        raise FormatError(f"{found.name} cannot be read: {error.strerror or error}") from error
    if opened.start_time is not None:
        attrs["local_start_time"] = opened.start_time
    node = Group(partial(Contents, attrs=attrs))
    return {found.name: node, **opened.list_families(prefix=f"{found.name}/")}
