"""`xneuro sleep`."""

import json
import math
import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xneuro.cli.options import StorageOptions, parse_key_values
from xneuro.cli.terminal import say, say_table

if TYPE_CHECKING:
    import xarray as xr

EXAMPLES = [
    "xneuro sleep night.eannot",
    "xneuro sleep scores.txt --stages yasa --psg night.edf --events events.csv --in-bed",
    "xneuro sleep night-nsrr.xml --definition aasm --lights-off 22:30 --lights-on 06:45",
    "xneuro sleep sleepstages.mat --definition danalyzer --onset-rule 4 --json",
]

_STAGES_HELP = "What the labels mean: danalyzer, yasa, or pairs such as 0=wake,4=REM."
_COLUMN_HELP = "The column with the stages: its heading, or its number from 1."
_SCORES_START_HELP = "Where the scores begin: a time of day, or seconds from the first sample."

_AUTHORS = {"yasa": "YASA", "aasm": "the AASM", "danalyzer": "danalyzer"}
_CLOCKS = {"start": "start_clock", "lights off": "lights_off_clock", "lights on": "lights_on_clock"}


def command(
    scores: Annotated[str, typer.Argument(metavar="SCORES", help="A file of sleep scores.")],
    psg: Annotated[str | None, typer.Option(help="The signals, to fit the scores to.")] = None,
    events: Annotated[str | None, typer.Option(help="Events that give start and lights.")] = None,
    definition: Annotated[str, typer.Option(help="yasa, aasm or danalyzer.")] = "yasa",
    onset_rule: Annotated[int, typer.Option(help="danalyzer's rule for sleep onset, 1 to 4.")] = 1,
    stages: Annotated[str | None, typer.Option(help=_STAGES_HELP)] = None,
    column: Annotated[str | None, typer.Option(help=_COLUMN_HELP)] = None,
    epoch_length: Annotated[float | None, typer.Option(help="In seconds, if not 30.")] = None,
    scorer: Annotated[str | None, typer.Option(help="Which of several sets of scores.")] = None,
    start: Annotated[str | None, typer.Option(help="The first sample's time of day.")] = None,
    scores_start: Annotated[str | None, typer.Option(help=_SCORES_START_HELP)] = None,
    lights_off: Annotated[str | None, typer.Option(help="A time of day, or seconds.")] = None,
    lights_on: Annotated[str | None, typer.Option(help="A time of day, or seconds.")] = None,
    in_bed: Annotated[
        bool, typer.Option("--in-bed", help="Count only epochs from lights off to lights on.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    storage_options: StorageOptions = None,
) -> None:
    """Print a night's sleep statistics."""
    from xneuro.core.model.attributes import json_safe
    from xneuro.jobs.load_night import load_night
    from xneuro.ops.sleep.sleep_statistics import sleep_statistics

    night = load_night(
        psg,
        scores,
        events,
        start=start,
        lights_off=_parse_time(lights_off),
        lights_on=_parse_time(lights_on),
        epoch_length=epoch_length,
        scorer=scorer,
        stages=_parse_stages(stages),
        column=column,
        scores_start=_parse_time(scores_start),
        storage_options=parse_key_values(storage_options),
    )
    hypnogram = night["hypnogram"].to_dataset()
    if in_bed:
        hypnogram = _select_in_bed(hypnogram)
    if definition == "aasm":
        # This definition finds the time in bed by itself, and needs the night's events.
        statistics = sleep_statistics(night, definition, onset_rule=onset_rule)
    else:
        statistics = sleep_statistics(hypnogram, definition, onset_rule=onset_rule)
    if as_json:
        values = {name: variable.values for name, variable in statistics.variables.items()}
        print(json.dumps(json_safe({"definition": definition, **values}), indent=2))
        return

    facts = [f"{hypnogram.sizes['epoch']:,} epochs of {statistics.attrs['epoch_length']:g} s"]
    for name, key in _CLOCKS.items():
        if key in night.attrs:
            whole_seconds = night.attrs[key][:8]
            facts.append(f"{name} {whole_seconds}")
    say(", ".join(facts))
    title = f"As {_AUTHORS[definition]} defines them"
    has_lights = "lights_off" in night.attrs or "lights_on" in night.attrs
    if definition == "yasa" and has_lights and not in_bed:
        title += " (the lights are not used. To use them, pass --definition aasm or --in-bed)"
    say(f"{title}:")
    _print_statistics(statistics)


def _parse_stages(text: str | None) -> Any:
    """Turn `0=wake,4=REM` into a mapping. The name of a numbering stays as it is."""
    if text is None or "=" not in text:
        return text
    stages: dict[str, int | str] = {}
    for pair in text.split(","):
        label, _, stage = pair.rpartition("=")
        if stage.isdecimal():
            stages[label] = int(stage)
        else:
            stages[label] = stage
    return stages


def _parse_time(text: str | None) -> float | str | None:
    """Turn a number into seconds. A time of day stays as it is."""
    if text is not None and re.fullmatch(r"-?\d+(\.\d*)?", text):
        return float(text)
    return text


def _select_in_bed(hypnogram: "xr.Dataset") -> "xr.Dataset":
    """The epochs whose middle lies between the lights."""
    from xneuro.ops.sleep.sleep_statistics import is_in_bed

    off = hypnogram.attrs.get("lights_off")
    on = hypnogram.attrs.get("lights_on")
    if off is None and on is None:
        raise ValueError(
            "--in-bed needs the lights. Pass --events, or --lights-off and --lights-on"
        )
    starts = hypnogram["time"].to_numpy()
    return hypnogram.isel(epoch=is_in_bed(starts, hypnogram.attrs["epoch_length"], off, on))


def _format_number(value: Any) -> str:
    if math.isnan(value):
        return "-".rjust(7)
    return f"{float(value):7.1f}"


def _print_statistics(statistics: "xr.Dataset") -> None:
    """Print a line for each single number, then danalyzer's table of stages if there is one."""
    say_table(
        (name, _format_number(variable), variable.attrs["units"], variable.attrs["long_name"])
        for name, variable in statistics.data_vars.items()
        if not variable.ndim
    )
    if "stage" not in statistics.dims:
        return
    rows = [("stage", "    min", "  % tib", "  % tst")]
    for stage in statistics["stage"].values:
        found = statistics.sel(stage=stage)
        numbers = (found[name] for name in ("stageMinTIB", "stagePerTIB", "stagePerTST"))
        minutes, of_bed, of_sleep = map(_format_number, numbers)
        rows.append((stage, minutes, of_bed, of_sleep))
    say()
    say_table(rows)
