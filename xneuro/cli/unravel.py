"""`xneuro unravel`."""

from typing import Annotated

import typer

from xneuro.cli.options import EngineOptions, SourceArgument, StorageOptions, open_options
from xneuro.cli.terminal import progress, say, say_table

EXAMPLES = [
    "xneuro unravel Session1704187795000 table.csv",
    "xneuro unravel Session1704187795000 table.parquet --streams all",
    "xneuro unravel RawDataTD.json table.csv --gap-rows",
    "xneuro unravel Session1704187795000 --group accelerometer --timing openmind",
]


def command(
    source: SourceArgument,
    csv: Annotated[
        str | None,
        typer.Argument(
            metavar="[OUT]",
            help="The .csv, .parquet or .zarr to write. Without it, only the loss is shown.",
        ),
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(
            help="time_domain, accelerometer, power, or a part: time_domain_2. "
            "By default the named file's, or else time_domain."
        ),
    ] = None,
    streams: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Put these streams on one grid: all, or some of time_domain, accelerometer, "
            "power, adaptive, stimulation and fft. For the spectra too, give all,fft.",
        ),
    ] = None,
    gap_rows: Annotated[
        bool, typer.Option("--gap-rows", help="Give lost samples rows too, with empty cells.")
    ] = False,
    timing: Annotated[str, typer.Option(help="ticks, openmind or openmind_ticks.")] = "ticks",
    option: EngineOptions = None,
    storage_option: StorageOptions = None,
) -> None:
    """Write one RC+S stream, or all of them, as a table, and report packet loss."""
    from xneuro.core.files.remote import without_secrets
    from xneuro.core.files.sources import is_url
    from xneuro.jobs.unravel import make_table
    from xneuro.jobs.unravel.writing import write_table

    options = {"timing": timing, **open_options("rcs", option, storage_option)}
    names = None
    if streams:
        names = ",".join(streams).replace(",", " ").split()
    table = make_table(source, group, names, gap_rows, options)
    if csv is not None:
        # Options for the source's filesystem mean nothing to one of another kind.
        csv_options = None
        if not is_url(source) or source.partition(":")[0] == csv.partition(":")[0]:
            csv_options = options["storage_options"]
        with progress(csv) as report:
            write_table(table, csv, csv_options, report)
    loss = table.attrs
    say_table(
        [
            ("rows", f"{table.sizes['time']:,}"),
            ("gaps", f"{loss['gap_count']:,}"),
            ("total lost", f"{loss['gap_total']:.3f} s ({loss['missing_samples']:,} samples)"),
            ("median gap", f"{loss['gap_median']:.3f} s"),
            ("longest gap", f"{loss['gap_longest']:.3f} s"),
        ]
    )
    if csv is not None:
        say(f"Wrote {without_secrets(csv)}")
