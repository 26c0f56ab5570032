"""`xneuro info`."""

import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import typer

from xneuro.cli.options import Engine, EngineOptions, SourceArgument, StorageOptions, open_options
from xneuro.cli.terminal import say, say_table, size_text

EXAMPLES = [
    "xneuro info rat99/trial.set",
    "xneuro info s3://lab/night.edf --storage-option anon=true --json",
]

_SHOWN = 6
_ROWS = {"spike": "spikes", "event": "events", "epoch": "epochs", "trial": "trials"}


def command(
    source: SourceArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
) -> None:
    """Show a recording's or a store's groups, channels, rates, durations, gaps and clusters."""
    import xarray as xr

    from xneuro.core.remote import without_secrets
    from xneuro.jobs.summary import summarise

    tree = xr.open_datatree(source, **open_options(engine, options, storage_options))
    summary = {"source": without_secrets(source), **summarise(tree)}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        say_summary(summary)


def say_summary(summary: dict[str, Any]) -> None:
    started = summary["start_time"] and f"started {summary['start_time']}"
    say(", ".join(filter(None, [summary["source"], summary["format"], started])))
    rows = [_row(name, group) for name, group in summary["groups"].items()]
    say_table([("group", "kind", "length", "rate", "duration", "size", "holds"), *rows])
    if summary["unread_files"]:
        say(f"Not read: {', '.join(summary['unread_files'])}")


def _row(name: str, group: dict[str, Any]) -> list[str]:
    sizes = group["sizes"]
    lengths = [f"{sizes[dim]:,} {word}" for dim, word in _ROWS.items() if dim in sizes]
    lengths += [f"{sizes['time']:,} samples"] if "time" in sizes else []
    return [
        name,
        group["kind"] or "",
        " of ".join(lengths),
        f"{group['sampling_rate']:.7g} Hz" if "sampling_rate" in group else "",
        _duration_text(group["duration"]) if group.get("duration") is not None else "",
        size_text(group["bytes"]),
        "; ".join(_details(group)),
    ]


def _details(group: dict[str, Any]) -> Iterator[str]:
    if channels := group.get("channels"):
        units = f" ({_some(group['units'])})" if group.get("units") else ""
        yield f"{len(channels)} channel{'s' * (len(channels) > 1)}{units}: {_some(channels)}"
    elif group["kind"] in (None, "position"):
        yield _some(group["variables"])
    if clusters := group.get("clusters"):
        found = [cluster for cluster in clusters if cluster != "0"]
        yield f"clusters {_some(found)}" if found else "unsorted"
    if counts := {k: n for k, n in (group.get("labels") or group.get("stages") or {}).items() if k}:
        commonest = sorted(counts, key=lambda label: -counts[label])
        yield _some(f"{label[:24]} ({counts[label]})" for label in commonest)
    if gaps := group.get("gaps"):
        yield f"{gaps:,} gap{'s' * (gaps > 1)}, {group['lost_percent']:.3g}% lost"


def _some(names: Iterable[object]) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts if len(texts) <= _SHOWN else [*texts[: _SHOWN - 2], "...", texts[-1]])


def _duration_text(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.4g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.2f} h"
