"""`xneuro sync`: fit an Enobio's clock to a 1401's."""

from typing import Annotated, Literal

import typer

from xneuro.cli.options import StorageOptions, parse_key_values
from xneuro.cli.terminal import say_table

EXAMPLES = [
    "xneuro sync experiment experiment/1401.smr -o clock.json",
    "xneuro sync experiment export.mat --tag _v2 --anchor 1.977 3.154",
]


def command(
    folder: Annotated[str, typer.Argument(help="A folder of Enobio files, or one file.")],
    reference: Annotated[str, typer.Argument(help="The 1401's .smr, .smrx or MATLAB export.")],
    output: Annotated[
        str, typer.Option("--output", "-o", help="Where to save the clock map.")
    ] = "clock_map.json",
    tag: Annotated[str | None, typer.Option(help="The experiment's tag, such as _v2.")] = None,
    eeg_channel: Annotated[
        str, typer.Option(help="The EEG channel with the pulses: a name, or a number from 1.")
    ] = "7",
    reference_channel: Annotated[
        str | None,
        typer.Option(help="The 1401's: a number or a title. By default 25, or the only level."),
    ] = None,
    method: Annotated[
        Literal["comb", "threshold", "zeeg"], typer.Option(help="How pulses are found.")
    ] = "comb",
    fit: Annotated[
        Literal["line", "piecewise", "two_point"] | None,
        typer.Option(help="The map's shape. By default a line, or two points with zeeg."),
    ] = None,
    anchor: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="EEG 1401", help="One pulse's time on each clock, in seconds."),
    ] = None,
    offset: Annotated[
        float | None, typer.Option(help="1401 time minus EEG time, to half a period.")
    ] = None,
    storage_option: StorageOptions = None,
) -> None:
    """Fit an Enobio's clock to a CED 1401's from their shared pulses, and save the map."""
    from xneuro.jobs.sync_enobio import sync_enobio

    storage_options = parse_key_values(storage_option)
    _refuse_to_replace_data(output, storage_options)
    eeg, clock_map = sync_enobio(
        folder,
        reference,
        tag=tag,
        eeg_channel=eeg_channel,
        reference_channel=reference_channel,
        method=method,
        fit=fit,
        anchor=anchor,
        offset=offset,
        storage_options=storage_options,
    )
    clock_map.save(output, storage_options)
    errors_ms = abs(clock_map.residuals) * 1000
    rms_ms = (errors_ms**2).mean() ** 0.5
    paired = clock_map.target_times
    first, last = eeg["time"][[0, -1]].values
    unmatched = f"{clock_map.unmatched_source} in the EEG, {clock_map.unmatched_target} in the 1401"
    say_table(
        [
            ("fit", clock_map.method),
            ("EEG", f"{first:.4f} to {last:.4f} s of 1401 time"),
            ("matched pulses", f"{len(paired)}, from {paired[0]:.4f} to {paired[-1]:.4f} s"),
            ("unmatched", unmatched),
            ("drift", f"{clock_map.drift_ppm:+.2f} ppm"),
            ("residuals", f"{rms_ms:.3f} ms rms, {errors_ms.max():.3f} ms at most"),
            ("saved", output),
        ]
    )


def _refuse_to_replace_data(output: str, storage_options: dict[str, object]) -> None:
    """Raise if `output` exists and is not a clock map, since it may be a recording."""
    from xneuro.core.files.sources import locate
    from xneuro.ops.sync.clock_map import FORMAT

    try:
        file = locate(output, storage_options).require_file("a file for the clock map")
    except FileNotFoundError:
        return
    if file.size and FORMAT.encode() not in file.head(64):
        raise FileExistsError(
            f"{file}: this is not a clock map, so it is not replaced. Choose another name with "
            "--output"
        )
