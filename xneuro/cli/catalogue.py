"""What `xneuro info` prints for a folder of RC+S sessions."""

import json
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from xneuro.cli.terminal import say, say_table

if TYPE_CHECKING:
    from xneuro.core.files.sources import Folder

_HEADING = ("session", "device", "start", "length", "streams (Hz)", "contacts", "stimulation")


def show_catalogue(
    folder: "Folder", summary: dict[str, Any], opening: dict[str, Any], as_json: bool
) -> bool:
    """Print a row for each session, and return whether `folder` is a folder of sessions.

    Unless the user chose the `rcs` engine, a folder that holds other recordings too is not one.
    """
    from xneuro.jobs.discovery import is_folder_of_sessions

    if opening["engine"] not in ("xneuro", "rcs") or "group" in opening or "groups" in opening:
        return False
    if not is_folder_of_sessions(folder, allow_others=opening["engine"] == "rcs"):
        return False

    from xneuro.formats.rcs.catalogue import catalogue_sessions

    rows = catalogue_sessions(folder, bool(opening.get("identifying")))
    if as_json:
        catalogue = {"format": "rcs", "recordings": [row["path"] for row in rows], "sessions": rows}
        print(json.dumps(summary | catalogue, indent=2))
        return True
    noun = "session" if len(rows) == 1 else "sessions"
    say(f"{summary['source']} holds {len(rows):,} RC+S {noun}:")
    say_table([_HEADING, *map(_format_row, rows)])
    return True


def _format_row(row: dict[str, Any]) -> list[str]:
    """The cells that the printed table shows for one session of the catalogue."""
    start = ""
    if row["start_time"] is not None:
        start = datetime.fromisoformat(row["start_time"]).isoformat(timespec="seconds")
    streams = []
    for name, rates in row["rates"].items():
        hertz = "/".join(f"{rate:.5g}" for rate in rates)
        streams.append(f"{name} {hertz}".strip())
    return [
        row["session"],
        row["device"],
        start,
        str(timedelta(seconds=round(row["duration"]))),
        ", ".join(streams) or "none",
        " ".join(row["contacts"]),
        _format_stimulation(row["stimulation"]),
    ]


def _format_stimulation(therapies: list[dict[str, Any]]) -> str:
    """The first setting, such as `on, A, 130 Hz, c+1- 2 mA 60 us`, and the number of changes."""
    if not therapies:
        return ""
    first, *changes = therapies
    words = [first["status"]]
    if first["status"] != "off":
        words += [first["group"], _with_unit(first["rate"], "Hz")]
        for program in first["programs"]:
            dose = [
                _with_unit(program["amplitude"], "mA"),
                _with_unit(program["pulse_width"], "us"),
            ]
            words.append(" ".join([program["contacts"], *dose]).strip())
    if changes:
        noun = "change" if len(changes) == 1 else "changes"
        words.append(f"then {len(changes):,} {noun}")
    return ", ".join(word for word in words if word)


def _with_unit(value: float | None, unit: str) -> str:
    if value is None:
        return ""
    return f"{value:.4g} {unit}"
