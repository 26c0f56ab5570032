"""`xneuro sleep`."""

import json
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xneuro.cli.options import StorageOptions, pairs
from xneuro.cli.terminal import say, say_table

if TYPE_CHECKING:
    import xarray as xr

EXAMPLES = [
    "xneuro sleep night.eannot",
    "xneuro sleep scores.txt --stages yasa --psg night.edf --events events.csv --in-bed",
    "xneuro sleep sleepstages.mat --definition danalyzer --onset-rule 4 --json",
]

_STAGES_HELP = "What the labels mean: danalyzer, yasa, or pairs such as 0=wake,4=REM."


def command(
    scores: Annotated[str, typer.Argument(metavar="SCORES", help="A file of sleep scores.")],
    psg: Annotated[str | None, typer.Option(help="The signals, to fit the scores to.")] = None,
    events: Annotated[str | None, typer.Option(help="Events that give start and lights.")] = None,
    definition: Annotated[str, typer.Option(help="yasa or danalyzer.")] = "yasa",
    onset_rule: Annotated[int, typer.Option(help="danalyzer's rule for sleep onset, 1 to 4.")] = 1,
    stages: Annotated[str | None, typer.Option(help=_STAGES_HELP)] = None,
    epoch_length: Annotated[float | None, typer.Option(help="In seconds, if not 30.")] = None,
    scorer: Annotated[str | None, typer.Option(help="Which of several sets of scores.")] = None,
    start: Annotated[str | None, typer.Option(help="The first sample's time of day.")] = None,
    lights_off: Annotated[str | None, typer.Option(help="A time of day.")] = None,
    lights_on: Annotated[str | None, typer.Option(help="A time of day.")] = None,
    in_bed: Annotated[
        bool, typer.Option("--in-bed", help="Count only epochs from lights off to lights on.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    storage_options: StorageOptions = None,
) -> None:
    """Print a night's sleep statistics."""
    from xneuro.core.attributes import json_safe
    from xneuro.jobs.night import load_night
    from xneuro.ops.sleep import sleep_statistics

    night = load_night(
        psg,
        scores,
        events,
        start=start,
        lights_off=lights_off,
        lights_on=lights_on,
        epoch_length=epoch_length,
        scorer=scorer,
        stages=_legend(stages),
        storage_options=pairs(storage_options),
    )
    hypnogram = night["hypnogram"].to_dataset()
    hypnogram = _in_bed(hypnogram) if in_bed else hypnogram
    figures = sleep_statistics(hypnogram, definition, onset_rule=onset_rule)
    if as_json:
        values = {name: item.values for name, item in figures.variables.items()}
        print(json.dumps(json_safe({"definition": definition, **values}), indent=2))
        return
    length, attrs = figures.attrs["epoch_length"], night.attrs
    named = {
        "start": "start_clock",
        "lights off": "lights_off_clock",
        "lights on": "lights_on_clock",
    }
    times = [f"{name} {attrs[key][:8]}" for name, key in named.items() if key in attrs]
    say(", ".join([f"{hypnogram.sizes['epoch']:,} epochs of {length:g} s", *times]))
    say(f"As {'YASA' if definition == 'yasa' else definition} defines them:")
    _say_figures(figures)


def _legend(text: str | None) -> Any:
    if text is None or "=" not in text:
        return text
    items = (item.rpartition("=") for item in text.split(","))
    return {label: int(stage) if stage.isdecimal() else stage for label, _, stage in items}


def _in_bed(hypnogram: "xr.Dataset") -> "xr.Dataset":
    """The epochs whose middle lies between the lights."""
    attrs = hypnogram.attrs
    if "lights_off" not in attrs and "lights_on" not in attrs:
        raise ValueError(
            "--in-bed needs the lights; pass --events, or --lights-off and --lights-on"
        )
    middle = hypnogram["time"].values + attrs["epoch_length"] / 2
    after = middle >= attrs.get("lights_off", -math.inf)
    return hypnogram.isel(epoch=after & (middle < attrs.get("lights_on", math.inf)))


def _say_figures(figures: "xr.Dataset") -> None:
    def text(value: Any) -> str:
        return "-".rjust(7) if math.isnan(value) else f"{float(value):7.1f}"

    say_table(
        (name, text(item), item.attrs["units"], item.attrs["long_name"])
        for name, item in figures.data_vars.items()
        if not item.ndim
    )
    if "stage" in figures.dims:
        columns = [figures[name].values for name in ("stageMinTIB", "stagePerTIB", "stagePerTST")]
        rows = zip(figures["stage"].values, *(map(text, c) for c in columns), strict=True)
        say()
        say_table([("stage", "    min", "  % tib", "  % tst"), *rows])
