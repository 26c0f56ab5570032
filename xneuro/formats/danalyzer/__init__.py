"""danalyzer's files: signals, scores, events and artefact marks."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Contents, Group, Recording
from xneuro.core.model.stages import USUAL_EPOCH, checked_epoch_length
from xneuro.formats.danalyzer import artifacts, events, psg
from xneuro.formats.danalyzer.saved import (
    SCORE_VECTORS,
    SavedStruct,
    ScoreOptions,
    guess_struct,
    identify_struct,
)
from xneuro.parsers.matlab import Node, mat_version, objects, open_mat, outline
from xneuro.parsers.scoring.labels import Legend, Stages
from xneuro.parsers.tables.clocks import clock_argument
from xneuro.parsers.tables.rows import Table, is_matching_table, read_first

__all__ = ["count_scorers", "describe", "describe_mat", "recognises"]

_SMALL_BYTES = 2**22
"""A table is only loaded to see whether it holds events in a file of up to this size."""


def recognises(source: Source) -> bool:
    """Whether the file is one of danalyzer's MAT files or text exports."""
    file = source.file
    if file is None:
        return False
    if mat_version(file) is None:
        return is_matching_table(file, _is_text_export)
    found = outline(file, 16)
    names = [name for name, _ in found]
    has_struct = any(identify_struct(name, fields) for name, fields in found)
    if has_struct or identify_struct("", names):
        return True
    if file.size <= _SMALL_BYTES and (len(found) == 1 or "events" in names):
        return _holds_vector_or_events(file)
    return False


def _is_text_export(table: Table) -> bool:
    return artifacts.is_export(table) or events.is_event_list(table)


def _holds_vector_or_events(file: File) -> bool:
    """Whether a MAT file holds a vector named `sleepstages`, or a table of events."""
    with suppress(FormatError), open_mat(file) as variables:
        node = variables.get("events") or next(iter(variables.values()))
        if node.name == "sleepstages":
            return node.kind == "numeric"
        if node.matlab_class in ("table", "cell"):
            return events.is_event_list(_load_table(node))
    return False


def describe(
    source: Source,
    *,
    identifying: bool = False,
    epoch_length: float | None = None,
    scorer: str | int | None = None,
    stages: Stages = None,
    start: Any = None,
) -> Recording:
    """Describe the groups of a MAT file, a table of events or exported artefact marks."""
    file = source.require_file("a .mat file or a table of events")
    clock = None
    if start is not None:
        clock = clock_argument(start, "start")
    length = checked_epoch_length(epoch_length)
    options = ScoreOptions(identifying, Legend(stages), length, scorer, clock)
    if mat_version(file) is not None:
        return describe_mat(file, options)

    def read(table: Table) -> Recording:
        if artifacts.is_export(table):
            marks = artifacts.from_export(table, file)
            return _as_recording(
                "artifacts", artifacts.describe(marks, file, length or USUAL_EPOCH)
            )
        return _as_recording("events", events.describe(table, file, clock))

    return read_first(file, read)


def count_scorers(source: Source) -> int:
    """How many sets of scores are saved with the signals in `source`."""
    if source.file is None or mat_version(source.file) is None:
        return 0
    for name, fields in outline(source.file):
        if identify_struct(name, fields) == "signals" and "stages" in fields:
            return len(psg.score_sets(SavedStruct(source.file, name), None))
    return 0


def describe_mat(file: File, options: ScoreOptions, *, foreign: bool = False) -> Recording:
    """Describe the first variable that is danalyzer's, whatever its name.

    `foreign` says that the file may be another program's, with other codes in a bare vector.
    """
    with open_mat(file) as variables:
        found = _find_struct(variables)
        if found is None:
            return _describe_without_struct(variables, file, options, foreign)
        name, group = found
        members = variables
        if name:
            members = variables[name].members()
        if group == "signals":
            return psg.describe(SavedStruct(file, name), members, options)
        fields = objects.load_fields(members)
    if group == "hypnogram":
        return _as_recording(group, options.hypnogram(fields, file))
    length = options.epoch_length or USUAL_EPOCH
    return _as_recording(group, artifacts.describe(fields, file, length))


def _find_struct(variables: Mapping[str, Node]) -> tuple[str, str] | None:
    """Return the name and the group of danalyzer's struct. The name "" is the file itself."""
    candidates = [(name, identify_struct(name, node.fields)) for name, node in variables.items()]
    candidates.append(("", identify_struct("", variables)))
    # A guess is too little for detection, but here the user has said what the file is.
    candidates += [(name, guess_struct(node.fields)) for name, node in variables.items()]
    for name, group in candidates:
        if group is not None:
            return name, group
    return None


def _describe_without_struct(
    variables: Mapping[str, Node], file: File, options: ScoreOptions, foreign: bool
) -> Recording:
    """Describe empty artefact marks, a vector of stages, or a table of events."""
    usual_names = [name for name in ("events", *SCORE_VECTORS) if name in variables]
    candidates = usual_names or list(variables)
    if candidates:
        node = variables[candidates[0]]
        is_empty = not node.size or (node.kind == "struct" and not node.fields)
        if is_empty and node.name in ("ar", "rejinfo"):
            length = options.epoch_length or USUAL_EPOCH
            return _as_recording("artifacts", artifacts.describe({}, file, length))
        if node.kind in ("numeric", "cell") and node.size == max(node.shape) > 0:
            foreign = foreign and node.name not in SCORE_VECTORS
            hypnogram = options.hypnogram(node.load(), file, foreign=foreign)
            return _as_recording("hypnogram", hypnogram)
        if node.matlab_class in ("table", "cell") or node.name == "events":
            return _as_recording("events", events.describe(_load_table(node), file, options.start))
    names = ", ".join(list(variables)[:12]) or "none"
    raise FormatError(
        f"{file}: none of its variables ({names}) holds danalyzer's signals, scores, events or "
        "artefact marks. Check that this is the right file"
    )


def _load_table(node: Node) -> Table:
    return events.from_matlab(objects.load(node), node.shape, node.file)


def _as_recording(group: str, contents: Contents) -> Recording:
    """Make a recording that has only this group."""
    return Recording({group: Group(lambda: contents)}, {"source_format": "danalyzer"})
