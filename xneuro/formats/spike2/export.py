"""The groups of Spike2's MATLAB export.

Each channel is a variable that holds one struct. The export does not state the channel's kind, so
that is inferred from the struct's fields. The channel's number is the end of the variable's name.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.formats.spike2 import marks
from xneuro.formats.spike2.export_channels import (
    ExportedWaveReader,
    count_traces,
    read_marks,
    read_wave,
)
from xneuro.formats.spike2.waves import group_waves
from xneuro.parsers import matlab
from xneuro.parsers.matlab import Node, PagedFile, as_text

UNNUMBERED = -1

# A channel has the first of these kinds whose fields it all has.
_FIELDS_BY_KIND = {
    "AdcMark": {"resolution", "times", "codes", "values", "interval"},
    "RealMark": {"resolution", "times", "codes", "values"},
    "TextMark": {"resolution", "times", "codes", "text"},
    "EventBoth": {"resolution", "times", "level"},
    "Marker": {"resolution", "times", "codes"},
    "Event": {"resolution", "times"},
    "Adc": {"interval", "start", "values"},
}
_CHANNEL_NUMBER = re.compile(r"(?:^|_)Ch(\d{1,5})$", re.ASCII)
_RESERVED_GROUP_NAME = re.compile(r"signals|ch\d+$|$")


def holds_channels(file: File) -> bool:
    """Whether this is a MAT file with at least one channel exported from Spike2."""
    return any(_infer_channel_kind(fields) for _, fields in matlab.outline(file))


def describe(pages: PagedFile, identifying: bool) -> Recording:
    """List the groups of an export without reading its samples."""
    wave_numbers = {}
    mark_groups = {}
    group_by_variable = {}
    with matlab.open_mat(pages, salvage=True) as variables:
        kinds = _find_channels(variables)
        if not kinds:
            raise FormatError(
                f"{pages}: this MAT file holds no channel exported from Spike2. Export the "
                "channels again, or open the .smr or .smrx file"
            )
        attrs = _describe_file(variables, kinds, identifying)

        for variable, number in _number_channels(kinds).items():
            kind = kinds[variable]
            if kind == "Adc":
                wave_numbers[variable] = number
                continue
            group = _name_group(variable, number)
            trace_names = []
            if kind == "AdcMark":
                trace_names = _name_traces(variables[variable], group)
            read = partial(_read_mark_group, pages, variable, number, kind, group)
            mark_groups[group] = Group(read, trace_names)
            group_by_variable[variable] = group

    groups: dict[str, Group | Family] = {}
    if wave_numbers:
        groups["signals"] = Family(partial(_group_signals, pages, wave_numbers))
    groups.update(mark_groups)

    def resolve_alias(name: str) -> str:
        if name in groups:
            return name
        return group_by_variable.get(name, name)

    return Recording(groups, attrs, main="signals", aliases=resolve_alias)


def _infer_channel_kind(fields: Collection[str]) -> str | None:
    """The kind of channel that has these fields, or None if they are not those of a channel."""
    if "title" not in fields:
        return None
    if "comment" not in fields and "length" not in fields:
        return None
    for kind, required in _FIELDS_BY_KIND.items():
        if required.issubset(fields):
            return kind
    return None


def _find_channels(variables: Mapping[str, Node]) -> dict[str, str]:
    """The kind of each variable that is a channel."""
    kinds = {}
    for name, node in variables.items():
        kind = _infer_channel_kind(node.fields)
        if kind and node.size == 1:
            kinds[name] = kind
    return kinds


def _describe_file(
    variables: Mapping[str, Node], channels: Collection[str], identifying: bool
) -> dict[str, Any]:
    """The recording's attributes. The optional struct `file` has its start time and its name."""
    attrs: dict[str, Any] = {"source_format": "spike2"}
    unread = [name for name in variables if name not in channels]
    if "file" in unread and variables["file"].fields and variables["file"].size == 1:
        unread.remove("file")
        fields = variables["file"].members()
        if "start" in fields:
            start_time = matlab.date_vector(fields["start"].load())
            if start_time:
                attrs["start_time"] = start_time
        if identifying:
            attrs["header"] = {"name": as_text(fields.get("name"))}
    if unread:
        attrs["unread_variables"] = unread
    return attrs


def _number_channels(variables: Collection[str]) -> dict[str, int]:
    """The channel number of each variable, in increasing order.

    A variable is `UNNUMBERED`, and comes last, if its name has no number or shares it with another.
    """
    stated = {}
    for name in variables:
        match = _CHANNEL_NUMBER.search(name)
        if match:
            stated[name] = int(match[1])

    uses = Counter(stated.values())
    numbers = {}
    for name in sorted(stated, key=stated.__getitem__):
        if uses[stated[name]] == 1:
            numbers[name] = stated[name]
    for name in variables:
        numbers.setdefault(name, UNNUMBERED)
    return numbers


def _name_group(variable: str, number: int) -> str:
    """`ch<number>`, or else the variable's name, changed so that it cannot clash with a group."""
    if number != UNNUMBERED:
        return f"ch{number}"
    name = variable.replace("/", "_").strip(".")
    if _RESERVED_GROUP_NAME.match(name):
        return f"ch_{name}"
    return name


def _name_traces(channel: Node, group: str) -> list[str]:
    fields = channel.members()
    name = as_text(fields["title"]) or group
    return marks.name_traces(name, count_traces(fields))


def _group_signals(pages: PagedFile, numbers: Mapping[str, int]) -> dict[str, Group]:
    """Describe the wave variables, and group those that share a time axis."""
    waves = []
    with matlab.open_mat(pages, only=numbers) as variables:
        for variable, number in numbers.items():
            default_name = f"ch{number}"
            if number == UNNUMBERED:
                default_name = variable
            waves.append(read_wave(variables[variable].members(), number, default_name))

    attrs = {}
    empty = [wave.name for wave in waves if len(wave.spans) == 0]
    if empty:
        attrs["empty_channels"] = empty
    make_reader = partial(ExportedWaveReader, pages.source)
    return group_waves(waves, ticks_per_second=1.0, make_reader=make_reader, attrs=attrs)


def _read_mark_group(
    pages: PagedFile, variable: str, number: int, kind: str, group: str
) -> Contents:
    with matlab.open_mat(pages, only=[variable]) as variables:
        fields = variables[variable].members()
        return read_marks(fields, variable, number, kind, default_name=group)
