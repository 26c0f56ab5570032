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
from xneuro.formats.danalyzer.saved import SCORE_VECTORS, Saved, Settings, kind_of, likely_kind
from xneuro.parsers.matlab import Node, mat_version, objects, open_mat, outline
from xneuro.parsers.scoring.labels import Legend, Stages
from xneuro.parsers.tables.clocks import clock_argument
from xneuro.parsers.tables.rows import Table, passes, read_first

__all__ = ["count_scorers", "describe", "describe_mat", "recognises"]

_SMALL_BYTES = 2**22
"""A table is only loaded to see whether it holds events in a file of up to this size."""


def recognises(source: Source) -> bool:
    file = source.file
    if file is None:
        return False
    if mat_version(file) is None:
        return passes(file, lambda t: artifacts.is_export(t) or events.is_event_list(t))
    found = outline(file, 16)
    names = [name for name, _ in found]
    if any(kind_of(name, fields) for name, fields in found) or kind_of("", names):
        return True
    if file.size <= _SMALL_BYTES and (len(found) == 1 or "events" in names):
        with suppress(FormatError), open_mat(file) as variables:
            node = variables.get("events") or next(iter(variables.values()))
            if node.name == "sleepstages":
                return node.kind == "numeric"
            if node.matlab_class in ("table", "cell"):
                return events.is_event_list(_table(node))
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
    file = source.require_file("a .mat file or a table of events")
    clock = None if start is None else clock_argument(start, "start")
    length = checked_epoch_length(epoch_length)
    settings = Settings(identifying, Legend(stages), length, scorer, clock)
    if mat_version(file) is not None:
        return describe_mat(file, settings)

    def read(table: Table) -> Recording:
        if artifacts.is_export(table):
            marks = artifacts.from_export(table, file)
            return _one("artifacts", artifacts.describe(marks, file, length or USUAL_EPOCH))
        return _one("events", events.describe(table, file, clock))

    return read_first(file, read)


def count_scorers(source: Source) -> int:
    """How many sets of scores are saved with the signals in `source`."""
    if source.file is None or mat_version(source.file) is None:
        return 0
    for name, fields in outline(source.file):
        if kind_of(name, fields) == "signals" and "stages" in fields:
            return len(psg.score_sets(Saved(source.file, name), None))
    return 0


def describe_mat(file: File, settings: Settings, *, foreign: bool = False) -> Recording:
    """The first variable that is danalyzer's, whatever its name.

    `foreign` says that the file may be another program's, with other codes in a bare vector.
    """
    with open_mat(file) as variables:
        structs = [(name, kind_of(name, node.fields)) for name, node in variables.items()]
        structs.append(("", kind_of("", variables)))
        # Too little for detection, but the user has said what the file is.
        structs += [(name, likely_kind(node.fields)) for name, node in variables.items()]
        name, kind = next(((name, kind) for name, kind in structs if kind), ("", None))
        if kind is None:
            return _without_struct(variables, file, settings, foreign)
        members = variables[name].members() if name else variables
        if kind == "signals":
            return psg.describe(Saved(file, name), members, settings)
        value = objects.load_fields(members)
    if kind == "hypnogram":
        return _one(kind, settings.hypnogram(value, file))
    return _one(kind, artifacts.describe(value, file, settings.epoch_length or USUAL_EPOCH))


def _without_struct(
    variables: Mapping[str, Node], file: File, settings: Settings, foreign: bool
) -> Recording:
    named = (variables[name] for name in ("events", *SCORE_VECTORS) if name in variables)
    node = next(named, None) or next(iter(variables.values()), None)
    blank = node is not None and (not node.size or (node.kind == "struct" and not node.fields))
    if node is not None and blank and node.name in ("ar", "rejinfo"):
        return _one("artifacts", artifacts.describe({}, file, settings.epoch_length or USUAL_EPOCH))
    if node is not None and node.kind in ("numeric", "cell") and node.size == max(node.shape) > 0:
        foreign = foreign and node.name not in SCORE_VECTORS
        return _one("hypnogram", settings.hypnogram(node.load(), file, foreign=foreign))
    if node is not None and (node.matlab_class in ("table", "cell") or node.name == "events"):
        return _one("events", events.describe(_table(node), file, settings.start))
    raise FormatError(
        f"{file}: none of its variables ({', '.join(list(variables)[:12]) or 'none'}) holds "
        "danalyzer's signals, scores, events or artefact marks"
    )


def _table(node: Node) -> Table:
    return events.from_matlab(objects.load(node), node.shape, node.file)


def _one(group: str, contents: Contents) -> Recording:
    return Recording({group: Group(lambda: contents)}, {"source_format": "danalyzer"})
