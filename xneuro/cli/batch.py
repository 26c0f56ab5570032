"""Commands that write one output for each of many recordings."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import typer

from xneuro.cli.cluster import ShowProgress
from xneuro.cli.terminal import BAD_INPUT, complain, describe_error, say
from xneuro.core.files.reading import base_name
from xneuro.core.files.remote import without_secrets


def plan_outputs(
    sources: list[str], target: str, suffix: str, access: dict[str, Any], engine: str
) -> dict[str, Any]:
    """The source of each output to write.

    One recording goes to `target` itself. For several, `target` is a folder, and each output in it
    is named after its recording and ends in `suffix`.
    """
    from xneuro.core.files.sources import Source, locate
    from xneuro.core.files.threads import REQUESTS, map_threads
    from xneuro.jobs.discovery import find_recordings

    one_output = len(sources) == 1 and target.rstrip("/").lower().endswith(suffix)

    def try_to_locate(name: str) -> Source | None:
        try:
            return locate(name, access)
        except BAD_INPUT:
            if len(sources) == 1:
                raise
            return None

    names = list(dict.fromkeys(sources))
    found: list[tuple[str, Any]] = []
    for name, source in zip(names, map_threads(try_to_locate, names, REQUESTS), strict=True):
        if source is None:
            found.append((base_name(name), name))  # It fails in its turn, and is listed.
            continue
        if _counts_as_one_recording(source, one_output, engine):
            if len(sources) == 1:
                return {target: source}
            found.append(((source.file or source.folder).name, source))
        elif inside := list(find_recordings(source.folder)):
            above = f"{source.folder.name}/" if len(sources) > 1 else ""
            found += [(above + path, recording) for path, recording in inside]
        elif len(sources) == 1:
            raise ValueError(f"{source}: there is no recording in this folder")
        else:
            found.append((source.folder.name, source))  # This one too fails in its turn.
    if one_output and len(found) == 1:
        return {target: found[0][1]}

    outputs = {}
    for name, (_, source) in zip(_output_names(found), found, strict=True):
        outputs[f"{target.rstrip('/')}/{name}{suffix}"] = source
    return outputs


def _counts_as_one_recording(source: Any, one_output: bool, engine: str) -> bool:
    """Whether to write `source` as it is, and not search it for recordings."""
    from xneuro.jobs.discovery import is_one_recording, is_recognised

    if is_one_recording(source):
        return True
    # A tank, or an Enobio folder, is one recording if it is to go into one output.
    return one_output and (engine != "xneuro" or is_recognised(source))


def _output_names(found: list[tuple[str, Any]]) -> list[str]:
    """Each recording's path without its extension, or as much more as tells it from the others."""
    choices = [_possible_names(path, source) for path, source in found]
    while True:
        counts = Counter(names[0].casefold() for names in choices)
        clashing = [names for names in choices if counts[names[0].casefold()] > 1 and names[1:]]
        if not clashing:
            return [names[0] for names in choices]
        for names in clashing:
            names.pop(0)


def _possible_names(path: str, source: Any) -> list[str]:
    """Names for a recording's output, from the shortest to the one with all its folders."""
    short = path
    if getattr(source, "file", True):
        short = re.sub(r"\.\w+(\.gz)?$", "", path)
    parts = re.split(r"[/\\:]+", without_secrets(str(source)))
    parts = [part for part in parts if part.strip(".")]
    counts = range(path.count("/") + 2, len(parts) + 1)
    return [short, path, *("/".join(parts[-count:]) for count in counts)]


class Outcome(NamedTuple):
    """How the writing of one output ended."""

    target: str
    kind: Literal["converted", "already done", "failed"]
    error: str = ""


def write_all(
    outputs: dict[str, Any],
    write: Callable[[Any, str], None],
    show_progress: ShowProgress,
    already_done: type[Exception],
) -> None:
    """Call `write(source, target)` for each output, and list the failures at the end.

    `already_done` is the error with which `write` says that its output is there already.
    """
    report_outcomes(outputs, write_in_turn(outputs, write, show_progress, already_done))


def write_in_turn(
    outputs: dict[str, Any],
    write: Callable[[Any, str], None],
    show_progress: ShowProgress,
    already_done: type[Exception],
) -> Iterator[Outcome]:
    """Write the outputs one after the other, each with a progress bar."""
    for target, source in outputs.items():
        with show_progress(without_secrets(str(source))):
            outcome = try_to_write(write, source, target, already_done)
        yield outcome


def try_to_write(
    write: Callable[[Any, str], None], source: Any, target: str, already_done: type[Exception]
) -> Outcome:
    """Write one output. Whatever goes wrong, the other recordings must get their turn."""
    try:
        write(source, target)
    except already_done:
        return Outcome(target, "already done")
    except BAD_INPUT as error:
        return Outcome(target, "failed", describe_error(error))
    except Exception as error:
        return Outcome(target, "failed", repr(error))
    return Outcome(target, "converted")


def report_outcomes(outputs: dict[str, Any], outcomes: Iterable[Outcome]) -> None:
    """Print each outcome as it arrives, then the totals and errors. Exits with 1 on a failure."""
    counts = {"converted": 0, "already done": 0, "failed": 0}
    errors = []
    for number, outcome in enumerate(outcomes, 1):
        counts[outcome.kind] += 1
        source = without_secrets(str(outputs[outcome.target]))
        result: str = outcome.kind
        if outcome.kind == "converted":
            result = f"wrote {without_secrets(outcome.target)}"
        elif outcome.kind == "failed" and source in outcome.error:
            errors.append(outcome.error)
        elif outcome.kind == "failed":
            errors.append(f"{source}: {outcome.error}")
        say(f"[{number}/{len(outputs)}] {source}: {result}")

    say(", ".join(f"{count} {kind}" for kind, count in counts.items()))
    for error in errors:
        complain("error", error)
    if errors:
        raise typer.Exit(1)
