"""Finding the engine that reads a file or a folder."""

import re
from importlib import import_module

from xneuro.backends import (
    AxonaBackend,
    BrainVisionBackend,
    DanalyzerBackend,
    EdfBackend,
    EeglabBackend,
    EnobioBackend,
    FormatBackend,
    HypnogramBackend,
    RcsBackend,
    Spike2Backend,
    TdtBackend,
    XneuroBackend,
)
from xneuro.core.errors import FormatError, no_data_warnings
from xneuro.core.files.sources import Source

# Formats with a firm signature come before those that take almost any text.
_DETECTION_ORDER: tuple[type[FormatBackend], ...] = (
    AxonaBackend,
    EdfBackend,
    BrainVisionBackend,
    EeglabBackend,
    Spike2Backend,
    RcsBackend,
    EnobioBackend,
    TdtBackend,
    DanalyzerBackend,
    HypnogramBackend,
)

# Many other programs write files with these names too, so the name does not show the format.
_COMMON_FILE_NAMES = r"\.(set|eeg|mat|bin|pos|inp|stm|cut|rec|seg|tin|\d{1,2})$"


def recognise(source: Source) -> type[FormatBackend] | None:
    """The engine that knows the content of `source`. The name decides which engines look first."""
    engines = list(_DETECTION_ORDER)
    if source.file is None:
        engines.insert(0, XneuroBackend)
    else:
        engines = _engines_by_name(source) + engines
    for engine in dict.fromkeys(engines):
        if import_module(engine.module).recognises(source):
            return engine
    return None


def detect(source: Source) -> type[FormatBackend]:
    """The engine that reads `source`, or that can say why a file with its name is unreadable."""
    engine = recognise(source)
    if engine is not None:
        return engine
    if source.file is not None and not source.file.size:
        raise FormatError(f"{source}: the file is empty")

    likely = _engines_by_name(source)
    name = "" if source.file is None else source.file.name
    if len(likely) == 1 and not re.search(_COMMON_FILE_NAMES, name, re.I):
        return likely[0]
    raise _unrecognised_error(source, likely)


def _unrecognised_error(source: Source, likely: list[type[FormatBackend]]) -> FormatError:
    """The error for a source of no known format, with the reasons of the `likely` engines."""
    problem = f"{source}: xneuro does not recognise this file's format."
    if source.file is None:
        problem = f"{source}: xneuro does not recognise this folder as a recording."
    if len(likely) > 2:
        likely = []  # Such a name, as `.mat`, says so little that the reasons would mislead.
    reasons = [_reason_to_refuse(engine, source) for engine in likely]
    explanation = " ".join(filter(None, reasons))
    if not explanation:
        explanation = "If you know the format, pass its engine= to learn what is wrong."
    return FormatError(f"{problem} {explanation}")


def _engines_by_name(source: Source) -> list[type[FormatBackend]]:
    """The engines whose files are named as `source` is, or as a file in that folder is."""
    if source.file is not None:
        name = source.file.name
        return [engine for engine in _DETECTION_ORDER if re.search(engine.file_names, name, re.I)]
    names = [file.name for file in source.folder.files()]
    return [
        engine
        for engine in _DETECTION_ORDER
        if any(re.search(engine.folder_marks, name, re.I) for name in names)
    ]


def _reason_to_refuse(engine: type[FormatBackend], source: Source) -> str | None:
    """A sentence that says why `engine` cannot open `source`, if it cannot."""
    try:
        with no_data_warnings():
            import_module(engine.module).describe(source)
    except FormatError as error:
        reason = str(error).removeprefix(f"{source}: ").rstrip(".")
        return f"The {engine.module.rpartition('.')[2]} engine says: {reason}."
    return None
