"""`xneuro view`."""

import os
import sys
import time
import webbrowser
from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any

import typer

from xneuro.cli.options import Engine, EngineOptions, SourceArgument, StorageOptions, open_options
from xneuro.cli.terminal import say

EXAMPLES = [
    "xneuro view rat99/trial.set",
    "xneuro view night.edf --scores night.eannot --events arousals.csv",
    "xneuro view s3://lab/block --no-browser --port 8050",
]


def command(
    source: SourceArgument,
    scores: Annotated[
        str | None, typer.Option(metavar="FILE", help="Sleep scores to show with the signals.")
    ] = None,
    events: Annotated[
        str | None, typer.Option(metavar="FILE", help="A file of more events to show.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1. 0 takes any free port.")
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the URL, and do not open it.")
    ] = False,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
) -> None:
    """Scroll through a recording in the browser."""
    from xneuro.core.extras import explain_missing_extra
    from xneuro.plot.labels import source_name
    from xneuro.viewer.contents import find_contents

    with explain_missing_extra("view"):
        server = import_module("xneuro.viewer.server")
    opening = open_options(engine, options, storage_options)
    tree = _open(source, scores, events, opening)
    contents = find_contents(tree, source_name(source))
    with server.serve(contents, port) as url, suppress(KeyboardInterrupt):
        say(url)
        say("Press Ctrl+C to stop the viewer.")
        if not no_browser and _has_screen():
            webbrowser.open(url)
        _wait_for_interrupt()


def _open(source: str, scores: str | None, events: str | None, opening: dict[str, Any]) -> Any:
    """Open without dask, so that a view goes straight to the reader."""
    import xneuro

    opening = {"chunks": None, **opening}
    if scores is None and events is None:
        return xneuro.open_datatree(source, **opening)
    return xneuro.load_night(source, scores, events=events, **opening)


def _has_screen() -> bool:
    """Whether a browser can be opened. Without a screen, a text browser would take the terminal."""
    if sys.platform != "linux":
        return True
    return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))


def _wait_for_interrupt() -> None:
    while True:
        time.sleep(3600)
