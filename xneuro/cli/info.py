"""`xneuro info`."""

import json
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from xneuro.cli.catalogue import show_catalogue
from xneuro.cli.options import Engine, EngineOptions, SourceArgument, StorageOptions, open_options
from xneuro.cli.terminal import BAD_INPUT, say, say_table, size_text

EXAMPLES = [
    "xneuro info rat99/trial.set",
    "xneuro info archive/",
    "xneuro info s3://lab/night.edf --storage-option anon=true --json",
]

_SHOWN = 6
_ROWS = {
    "spike": "spikes",
    "event": "events",
    "epoch": "epochs",
    "trial": "trials",
    "time": "samples",
}


def command(
    source: SourceArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
) -> None:
    """Show a recording's groups, channels, rates, gaps and clusters, or a folder's recordings."""
    import xarray as xr

    from xneuro.core.compat import without_dask_arrays
    from xneuro.core.files.remote import without_secrets
    from xneuro.core.files.sources import locate
    from xneuro.jobs.discovery import find_recordings, is_one_recording, is_recognised
    from xneuro.jobs.summary import summarise

    opening = open_options(engine, options, storage_options)
    located = locate(source, opening["storage_options"])
    summary: dict[str, Any] = {"source": without_secrets(source)}
    can_open = True
    if not is_one_recording(located):
        if show_catalogue(located.folder, summary, opening, as_json):
            return
        summary["recordings"] = [path for path, _ in find_recordings(located.folder)]
        # A TDT tank, or a folder of Enobio files, also opens as one recording.
        can_open = engine != "xneuro" or is_recognised(located)
        if not can_open and not summary["recordings"]:
            raise ValueError(f"{located}: there is no recording in this folder")

    try:
        if can_open:
            # Importing dask.array and scipy would take longer than everything else here.
            with nullcontext() if "chunks" in opening else without_dask_arrays():
                summary |= summarise(xr.open_datatree(source, **opening))
    except BAD_INPUT:
        if not as_json:
            _say_recordings(summary)
        raise
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    if can_open:
        say_summary(summary)
    _say_recordings(summary)


def _say_recordings(summary: dict[str, Any]) -> None:
    """List the recordings in a folder, if the source is one that holds any."""
    recordings = summary.get("recordings")
    if not recordings:
        return
    say(f"{summary['source']} holds {_counted(len(recordings), 'recording')}:")
    for path in recordings:
        say(f"  {path}")


def say_summary(summary: dict[str, Any]) -> None:
    """Print a heading, and a table with a row for each group."""
    heading = [summary["source"], summary["format"]]
    if summary["start_time"]:
        heading.append(f"started {summary['start_time']}")
    say(", ".join(filter(None, heading)))
    rows = [_table_row(name, group) for name, group in summary["groups"].items()]
    say_table([("group", "kind", "length", "rate", "duration", "size", "holds"), *rows])
    if summary["unread_files"]:
        say(f"Not read: {', '.join(summary['unread_files'])}")


def _table_row(name: str, group: dict[str, Any]) -> list[str]:
    """One group's cells: its name, kind, sizes, rate, duration, bytes and content."""
    sizes = group["sizes"]
    lengths = [f"{sizes[dim]:,} {word}" for dim, word in _ROWS.items() if dim in sizes]
    rate = duration = ""
    if "sampling_rate" in group:
        rate = f"{group['sampling_rate']:.7g} Hz"
    if group.get("duration") is not None:
        duration = _duration_text(group["duration"])
    size = size_text(group["bytes"])
    content = "; ".join(_describe_content(group))
    return [name, group["kind"] or "", " of ".join(lengths), rate, duration, size, content]


def _describe_content(group: dict[str, Any]) -> Iterator[str]:
    """The phrases of the column `holds`."""
    title = group.get("title")
    channels = group.get("channels")
    counts = group.get("labels") or group.get("stages") or {}
    title_is_shown_anyway = [title] in (list(counts), channels)
    if title and not title_is_shown_anyway:
        yield f'"{title[:40]}"'

    if channels:
        heading = _counted(len(channels), "channel")
        if group.get("units"):
            heading += f" ({_abbreviate(group['units'])})"
        yield f"{heading}: {_abbreviate(channels)}"
    elif group["kind"] in (None, "position"):
        yield _abbreviate(group["variables"])

    if group.get("clusters"):
        sorted_clusters = [cluster for cluster in group["clusters"] if cluster != "0"]
        yield f"clusters {_abbreviate(sorted_clusters)}" if sorted_clusters else "unsorted"

    commonest_first = sorted(filter(None, counts), key=lambda label: -counts[label])
    if commonest_first:
        yield _abbreviate(f"{label[:24]} ({counts[label]})" for label in commonest_first)
    yield from _describe_gaps(group)


def _describe_gaps(group: dict[str, Any]) -> Iterator[str]:
    """The pauses, and the other gaps. These are called lost only if that is known."""
    pauses = group.get("pauses", 0)
    if pauses:
        yield f"{_counted(pauses, 'pause')} ({_duration_text(group['paused_seconds'])})"
    others = group.get("gaps", 0) - pauses
    if others:
        fate = "lost" if group["known_loss"] else "missing"
        yield f"{_counted(others, 'gap')}, {group['lost_percent']:.3g}% {fate}"


def _counted(count: int, noun: str) -> str:
    """A number with its noun, such as `1 gap` or `2 gaps`."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def _abbreviate(names: Iterable[object]) -> str:
    """A list as text. A long one shows only its first names and its last."""
    texts = [str(name) for name in names]
    if len(texts) > _SHOWN:
        texts = [*texts[: _SHOWN - 2], "...", texts[-1]]
    return ", ".join(texts)


def _duration_text(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.4g} s"
    if seconds < 7200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.2f} h"
