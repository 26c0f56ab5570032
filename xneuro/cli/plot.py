"""`xneuro plot`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from xneuro.cli.options import Engine, EngineOptions, SourceArgument, StorageOptions, open_options
from xneuro.cli.terminal import dask_progress, say

EXAMPLES = [
    "xneuro plot rat99/trial.set --spikes tetrode_1 --cluster 2 -o cell.png",
    "xneuro plot rat99/trial.set --group egf --start 10 --stop 12 -o theta.pdf",
    "xneuro plot night.edf --scores night.eannot -o night.png",
    "xneuro plot experiment/ --channel Ch7 --pulses --stop 20 -o pulses.png",
    "xneuro plot map.json --clock-map -o fit.png",
]

_DOTS_PER_INCH = 150


def command(
    source: SourceArgument,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg to write.")
    ],
    group: Annotated[str | None, typer.Option(help="The group to draw.")] = None,
    channels: Annotated[
        list[str] | None, typer.Option("--channel", help="A channel to draw. Repeat it for more.")
    ] = None,
    start: Annotated[float | None, typer.Option(help="The first second to draw.")] = None,
    stop: Annotated[float | None, typer.Option(help="The last second to draw.")] = None,
    spikes: Annotated[
        str | None, typer.Option(metavar="GROUP", help="Spikes to draw on the path.")
    ] = None,
    cluster: Annotated[int | None, typer.Option(help="The one cluster to draw.")] = None,
    scores: Annotated[
        str | None, typer.Option(metavar="FILE", help="Sleep scores to draw over a spectrogram.")
    ] = None,
    pulses: Annotated[
        bool, typer.Option("--pulses", help="Find and number the channel's sync pulses.")
    ] = False,
    clock_map: Annotated[
        bool, typer.Option("--clock-map", help="SOURCE is a saved clock map: draw its fit.")
    ] = False,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
) -> None:
    """Draw a recording: traces, a path, waveforms, a night of sleep or a synchronisation."""
    import xneuro
    from xneuro.plot import plot
    from xneuro.plot.canvas import prepare_to_save, save
    from xneuro.plot.objects import note_other_signals

    prepare_to_save(output)
    opening = open_options(engine, options, storage_options)
    obj: Any
    named_group = None
    if clock_map:
        obj = xneuro.ClockMap.load(source, opening["storage_options"])
    elif scores is not None:
        obj = xneuro.load_night(source, scores, **opening)
    else:
        obj = xneuro.open_datatree(source, **opening)
        if group is None and spikes is None and not channels:
            named_group = _named_group(obj, source, opening)
            group = named_group
    chosen: dict[str, Any] = {
        "group": group,
        "channels": channels,
        "spikes": spikes,
        "cluster": cluster,
    }
    with dask_progress("Drawing"):
        figure = plot(obj, start=start, stop=stop, pulses=pulses, **chosen)
    if named_group is not None:
        note_other_signals(figure, obj, named_group)
    save(figure, output, _DOTS_PER_INCH)
    say(f"Wrote {output}")


def _named_group(tree: Any, source: str, opening: dict[str, Any]) -> str | None:
    """The group that `source` opens as by itself, such as the tetrode of `trial.1`."""
    import xneuro
    from xneuro.ops._shared.trees import groups_of

    groups = groups_of(tree)
    if len(groups) < 2 or groups_of(tree, "hypnogram") or "groups" in opening:
        return None
    try:
        named = xneuro.open_dataset(source, **opening)
    except ValueError:  # The source names no one group.
        return None
    for name, group in groups.items():
        if group.sizes == named.sizes and group.attrs == named.attrs:
            return name
    return None
