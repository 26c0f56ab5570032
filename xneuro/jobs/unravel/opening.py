"""Opening the streams that `unravel` needs, and saying what is there if they are not."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.api import open_datatree
from xneuro.core.errors import FormatError, no_data_warnings
from xneuro.core.files.remote import without_secrets
from xneuro.core.files.sources import locate
from xneuro.formats.rcs.session import head_of, stem_by_content
from xneuro.formats.rcs.streams import ACCELEROMETER, POWER, TIME_DOMAIN

_STREAM_OF_STEM = {stream.stem: stream.name for stream in (TIME_DOMAIN, ACCELEROMETER, POWER)}
_SINGLE_STREAMS = tuple(_STREAM_OF_STEM.values())


def choose_group(source: Any, options: Mapping[str, Any]) -> str:
    """The stream of the file that was named, or else the time domain."""
    file = locate(source, options.get("storage_options")).file
    if file is None:
        return TIME_DOMAIN.name
    stem = stem_by_content(head_of(file))
    return _STREAM_OF_STEM.get(stem or "", TIME_DOMAIN.name)


def open_groups(source: Any, options: Mapping[str, Any], **settled: Any) -> dict[str, xr.Dataset]:
    """The groups of one session that are not empty. `settled` overrides the user's options."""
    # In float64 the table has the file's own decimals.
    options = {"engine": "rcs", "dtype": "float64", **options, "packet_headers": True, **settled}
    tree = open_datatree(source, **options)
    if any(node.children for node in tree.children.values()):
        raise FormatError(
            f"{without_secrets(str(source))}: this folder holds several sessions, and unravel "
            "takes one. Give the folder of one session."
        )
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return {name: group for name, group in groups.items() if group["time"].size}


def open_parts(source: Any, group: str, options: Mapping[str, Any]) -> list[xr.Dataset]:
    """The parts of one stream, in order, or the one part that `group` names."""
    if not str(group).startswith(_SINGLE_STREAMS):
        raise ValueError(
            f"unravel cannot make a table of the group {group!r} alone. Choose time_domain, "
            "accelerometer or power, or pass streams= to put streams on one grid."
        )
    try:
        parts = open_groups(source, options, groups=group, chunks=options.get("chunks") or {})
    except ValueError as error:
        if "there is no group" not in str(error).lower():
            raise
        parts = {}
    if parts:
        return list(parts.values())
    with no_data_warnings():
        existing = open_groups(source, options, chunks=None)
    raise make_absence_error(source, group, existing)


def make_absence_error(source: Any, name: str, existing: Mapping[str, xr.Dataset]) -> FormatError:
    """The error for a stream that the session lacks. It lists the groups that hold data."""
    return FormatError(
        f"{without_secrets(str(source))}: there is nothing to unravel, because no {name} packets "
        f"were streamed. The groups are: {', '.join(existing) or 'none'}"
    )
