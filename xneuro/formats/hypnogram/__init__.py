"""Sleep scores from any of several programs. The layout is told from the content."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files import File
from xneuro.core.recording import Contents, Family, Group, Recording
from xneuro.core.sources import Source
from xneuro.core.stages import checked_epoch_length
from xneuro.formats import brainvision, danalyzer, edf
from xneuro.formats.danalyzer.saved import SCORE_VECTORS, Settings, kind_of
from xneuro.formats.hypnogram import tabular
from xneuro.formats.hypnogram.spans import from_annotations
from xneuro.formats.matlab import mat_version, open_mat, outline
from xneuro.formats.scoring.clocks import parse_clock
from xneuro.formats.scoring.labels import Legend, Stages
from xneuro.formats.scoring.tables import passes, read_first

__all__ = ["describe", "recognises"]

_VECTORS = (*SCORE_VECTORS, "hypno", "hypnogram")


def recognises(source: Source) -> bool:
    file = source.file
    if file is None:
        return False
    if mat_version(file) is None:
        # Too few or too short labels prove nothing, but Luna's extension vouches for them.
        return passes(file, partial(tabular.is_scores, vouched=file.suffix == ".eannot"))
    found = outline(file, 16)
    if any(kind_of(name, fields) == "hypnogram" for name, fields in found):
        return True
    if len(found) == 1 and found[0][0] in _VECTORS:
        with suppress(FormatError), open_mat(file) as variables:
            node = variables[found[0][0]]
            if node.kind == "numeric" and 1 < node.size == max(node.shape) < 2**20:
                return set(node.array().ravel().tolist()) <= set(range(-2, 10))
    return False


def describe(
    source: Source,
    *,
    identifying: bool = False,
    stages: Stages = None,
    epoch_length: float | None = None,
    scorer: str | int | None = None,
    sampling_rate: float | None = None,
) -> Recording:
    file = source.require_file("a file of scores")
    settings = Settings(identifying, Legend(stages), checked_epoch_length(epoch_length), scorer)
    attrs: dict[str, Any] = {}
    if mat_version(file) is not None:
        recording = danalyzer.describe_mat(file, settings, foreign=True)
        contents = _group(recording, "hypnogram", file)
        attrs = dict(recording.attrs)
    elif edf.recognises(source):
        contents, attrs = _annotated(edf.describe(source), file, settings)
    elif brainvision.recognises(source):
        markers = brainvision.describe(source, sampling_rate=sampling_rate)
        contents, attrs = _annotated(markers, file, settings)
    else:
        contents = read_first(
            file, lambda t: tabular.read_scores(t, file, settings.legend, settings.epoch_length)
        )
    kept = {"source_format": "hypnogram"} | {k: v for k, v in attrs.items() if k == "start_time"}
    return Recording({"hypnogram": Group(lambda: contents)}, kept)


def _group(recording: Recording, name: str, file: File) -> Contents:
    entry = recording.groups.get(name)
    if isinstance(entry, Family):
        return _group(replace(recording, groups=entry.expand()), name, file)
    if entry is None:
        raise FormatError(f"{file}: there are no sleep stages in it")
    return entry.describe()


def _annotated(
    recording: Recording, file: File, settings: Settings
) -> tuple[Contents, dict[str, Any]]:
    events: Any = _group(recording, "events", file)
    labels, durations = (events.variables[name][1] for name in ("label", "duration"))
    start = parse_clock(recording.attrs.get("start_time", ""))
    onsets, length = events.coords["time"][1], settings.epoch_length
    found = from_annotations(
        file, labels.tolist(), onsets, durations, settings.legend, length, start
    )
    if found is None:
        raise FormatError(
            f"{file}: none of its annotations is a sleep stage. If some are, say which with "
            "stages={label: stage, ...}"
        )
    return found, dict(recording.attrs)
