"""Sleep scores from any of several programs. The layout is told from the content.

Each module in `layouts` reads the files of one program, and `general` reads all other tables. Both
give `Entries`, which `spans` lays onto epochs.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.files.text import decode_text
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Family, Group, Recording, in_memory
from xneuro.core.model.stages import checked_epoch_length
from xneuro.formats import brainvision, danalyzer, edf
from xneuro.formats.danalyzer.saved import SCORE_VECTORS, ScoreOptions, identify_struct
from xneuro.formats.hypnogram import general, sorting, spans
from xneuro.formats.hypnogram.general.body import find_body
from xneuro.formats.hypnogram.general.stages import checked_column, find_chosen_column
from xneuro.formats.hypnogram.layouts import find_table_layout, json_scores, xml_scores
from xneuro.formats.hypnogram.model import Entries, Request, Scoring, Start
from xneuro.formats.hypnogram.plausibility import warn_if_too_long, warn_of_lights
from xneuro.parsers.matlab import mat_version, open_mat, outline
from xneuro.parsers.scoring.labels import Legend, Stages
from xneuro.parsers.tables.clocks import parse_clock
from xneuro.parsers.tables.rows import Table, is_matching_table, read_first

__all__ = ["describe", "read_events", "recognises"]

_VECTORS = (*SCORE_VECTORS, "hypno", "hypnogram")
_HEAD_BYTES = 2**13


def recognises(source: Source) -> bool:
    """Whether the file clearly holds sleep scores."""
    file = source.file
    if file is None:
        return False
    if mat_version(file) is not None:
        return _mat_holds_scores(file)
    head = _read_head(file)
    document = _find_document_layout(head)
    if document is not None:
        return document.recognises(head)

    def holds_scores(table: Table) -> bool:
        if find_table_layout(table, source) is not None:
            return True
        return general.is_scores(table, Request(source))

    return is_matching_table(file, holds_scores)


def describe(
    source: Source,
    *,
    identifying: bool = False,
    stages: Stages = None,
    epoch_length: float | None = None,
    scorer: str | int | None = None,
    sampling_rate: float | None = None,
    column: str | int | None = None,
) -> Recording:
    """Describe the `hypnogram` of a file, and its `events` if it has any."""
    length = checked_epoch_length(epoch_length)
    request = Request(source, Legend(stages), length, checked_column(column), scorer)
    file = request.file
    file_attrs: Mapping[str, Any]
    if mat_version(file) is not None:
        request.refuse_column("a MAT file")
        options = ScoreOptions(identifying, request.legend, length, scorer)
        recording = danalyzer.describe_mat(file, options, foreign=True)
        scoring = Scoring(_describe_group(recording, "hypnogram", file))
        file_attrs = recording.attrs
    elif edf.recognises(source) or brainvision.recognises(source):
        recording = _describe_annotated(source, sampling_rate)
        scoring = _read_annotations(recording, request)
        file_attrs = recording.attrs
    else:
        scoring = _read_text_or_workbook(request)
        file_attrs = scoring.hypnogram.attrs

    attrs = {"source_format": "hypnogram"}
    if "start_time" in file_attrs:
        attrs["start_time"] = file_attrs["start_time"]
    groups = {"hypnogram": Group(lambda: scoring.hypnogram)}
    events = scoring.events
    if events is not None:
        groups["events"] = Group(lambda: events)
    return Recording(groups, attrs, main="hypnogram")


def read_events(source: Source, stages: Stages = None) -> Contents | None:
    """Read the events of a file in a known layout, which need not hold any stages.

    Returns None if the layout is not known.
    """
    request = Request(source, Legend(stages))
    document = _find_document_layout(_read_head(request.file))
    if document is not None:
        entries = document.read(request)
    elif is_matching_table(
        request.file, lambda table: find_table_layout(table, source) is not None
    ):
        entries = read_first(request.file, partial(_read_known_table, request=request))
    else:
        return None
    legend = request.legend.with_defaults(entries.meanings)
    is_event = sorting.find_event_rows(entries, legend)
    if entries.is_stage is None:
        is_event |= ~sorting.find_sure_stages(entries, legend)
    return spans.build_events(entries, is_event) or kinds.events([], [])


def _mat_holds_scores(file: File) -> bool:
    """Whether a MAT file holds a struct of scores, or just a vector of stage codes."""
    found = outline(file, 16)
    if any(identify_struct(name, fields) == "hypnogram" for name, fields in found):
        return True
    names = [name for name, _ in found]
    if len(names) != 1 or names[0] not in _VECTORS:
        return False
    with suppress(FormatError), open_mat(file) as variables:
        node = variables[names[0]]
        if node.kind == "numeric" and 1 < node.size == max(node.shape) < 2**20:
            codes = set(node.array().ravel().tolist())
            return codes <= set(range(-2, 10))
    return False


def _read_head(file: File) -> str:
    """The text at the start of a file, without a byte order mark or leading white space."""
    return decode_text(file.head(_HEAD_BYTES)).lstrip("\ufeff \t\r\n")


def _find_document_layout(head: str) -> ModuleType | None:
    """The reader for XML or for JSON, if the file is one of them."""
    for layout in (xml_scores, json_scores):
        if layout.is_document(head):
            return layout
    return None


def _read_text_or_workbook(request: Request) -> Scoring:
    """Read XML, JSON or a table."""
    file = request.file
    document = _find_document_layout(_read_head(file))
    if document is None:
        return read_first(file, partial(_read_table, request=request))
    request.refuse_column(document.NAME)
    entries = document.read(request)
    scoring = spans.build_scoring(entries, request.legend, request.epoch_length, file)
    if entries.length_is_assumed:
        warn_if_too_long(scoring.hypnogram, file, per_row=True)
    return scoring


def _read_table(table: Table, request: Request) -> Scoring:
    """Read a table by its own layout, or else with the general reader."""
    layout = find_table_layout(table, request.source)
    if layout is None:
        return general.read_scores(table, request)
    if request.column is not None:
        _check_column(table, layout, request)
    entries = layout.read(table, request)
    scoring = spans.build_scoring(entries, request.legend, request.epoch_length, request.file)
    warn_of_lights(scoring.hypnogram, request.file)
    return scoring


def _check_column(table: Table, layout: ModuleType, request: Request) -> None:
    """A known layout fixes the column of stages. Accept `column=` only if it names stages."""
    body = find_body(table, request.legend)
    if body.rows and request.column is not None:
        column = find_chosen_column(body, request.column, request.file)
        labels = {row[column] for row in body.rows}
        if body.width == 1 or any(request.legend.code(label) is not None for label in labels):
            return
    request.refuse_column(layout.NAME)


def _read_known_table(table: Table, request: Request) -> Entries:
    """Read a table in a known layout. Refuse any other, so that the next sheet is tried."""
    layout = find_table_layout(table, request.source)
    if layout is None:
        raise FormatError(f"{request.file}: xneuro does not recognise the layout of its events")
    return layout.read(table, request)


def _describe_annotated(source: Source, sampling_rate: float | None) -> Recording:
    """Describe an EDF+ file, or BrainVision markers."""
    if edf.recognises(source):
        return edf.describe(source, bids=False)
    return brainvision.describe(source, sampling_rate=sampling_rate, bids=False)


def _describe_group(recording: Recording, name: str, file: File) -> Contents:
    """Describe the group of another format that holds the stages."""
    entry = recording.groups.get(name)
    if isinstance(entry, Family):
        return _describe_group(replace(recording, groups=entry.expand()), name, file)
    if entry is None:
        raise FormatError(
            f"{file}: there are no sleep stages in it. Check that this is the file of scores"
        )
    return entry.describe()


def _read_annotations(recording: Recording, request: Request) -> Scoring:
    """Read the stages among a recording's annotations or markers."""
    file = request.file
    request.refuse_column("a list of annotations")
    events: Any = _describe_group(recording, "events", file)
    labels = in_memory(events.variables["label"]).values.tolist()
    durations = in_memory(events.variables["duration"]).values
    onsets = in_memory(events.coords["time"]).values
    start = Start(parse_clock(recording.attrs.get("start_time", "")))
    entries = spans.annotation_entries(labels, onsets, durations, request.legend, start)
    if not spans.has_stages(entries):
        raise FormatError(
            f"{file}: none of its annotations is a sleep stage. If some are, say which with "
            "stages={label: stage, ...}"
        )
    return spans.build_scoring(entries, request.legend, request.epoch_length, file)
