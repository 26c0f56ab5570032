"""`xneuro convert`."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer

from xneuro.cli.batch import plan_outputs, report_outcomes
from xneuro.cli.cluster import compute_on
from xneuro.cli.options import Engine, EngineOptions, StorageOptions, open_options, parse_key_values
from xneuro.cli.terminal import say
from xneuro.core.errors import warn
from xneuro.core.files.remote import without_secrets

EXAMPLES = [
    "xneuro convert trial.set trial.zarr --process-position",
    "xneuro convert Session1/Device1 session.zarr --fill-gaps nan",
    "xneuro convert s3://lab/archive s3://lab/zarr --workers 4",
]


class Filling(StrEnum):
    """The methods of `--fill-gaps`."""

    NAN = "nan"
    ZERO = "zero"
    PREVIOUS = "previous"
    LINEAR = "linear"


def command(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="Recordings, or folders to search.")
    ],
    store: Annotated[
        str, typer.Argument(help="The store; for several recordings, the folder of their stores.")
    ],
    group: Annotated[
        str | None, typer.Option(help="Write this group alone, as the store's root.")
    ] = None,
    process_position: Annotated[
        bool, typer.Option("--process-position", help="Store the processed track too.")
    ] = False,
    leds: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="The one or two LEDs to process, such as red,green."),
    ] = None,
    fill_gaps: Annotated[Filling | None, typer.Option(help="Fill gaps by this method.")] = None,
    max_gap: Annotated[
        float | None, typer.Option(help="Leave gaps of more seconds than this unfilled.")
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Keep integers, with gain and offset coordinates.")
    ] = False,
    write_time: Annotated[
        bool, typer.Option("--write-time", help="Write the time array however long it is.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace existing stores.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Run in this many local worker processes.")
    ] = None,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
    store_options: Annotated[
        list[str] | None,
        typer.Option(
            "--store-option", metavar="KEY=VALUE", help="An fsspec option of the store alone."
        ),
    ] = None,
) -> None:
    """Convert recordings to Zarr. Running it again resumes, and skips what is done."""
    from xneuro.cli.convert_many import convert_many
    from xneuro.jobs.convert import options_for_store, warn_of_misleading_name

    if max_gap is not None and fill_gaps is None:
        raise ValueError("--max-gap goes with --fill-gaps. Give both, or neither.")
    warn_of_misleading_name(store)
    if leds and not process_position:
        raise ValueError("--leds goes with --process-position. Add that, or drop --leds.")
    opening = open_options(engine, options, storage_options)
    if group is not None:
        opening["group"] = group
    source_access = opening["storage_options"]
    store_access = parse_key_values(store_options) or options_for_store(
        sources[0], store, source_access
    )
    writing = {
        "raw": raw,
        "write_time": write_time,
        "overwrite": overwrite,
        "storage_options": store_access,
    }
    write = _Writer(opening, process_position, leds, fill_gaps, max_gap, writing)

    outputs = plan_outputs(sources, store, ".zarr", source_access, engine)
    with compute_on(scheduler, workers) as pool:
        if list(outputs) == [store]:
            with pool.show_progress(store):
                write(outputs[store], store)
            say(f"Wrote {without_secrets(store)}")
        else:
            report_outcomes(outputs, convert_many(outputs, write, store_access, pool))


@dataclass(frozen=True)
class _Writer:
    """Converts one recording with the command's options. It can be sent to a worker."""

    opening: dict[str, Any]
    process_position: bool
    leds: list[str] | None
    fill_gaps: Filling | None
    max_gap: float | None
    writing: dict[str, Any]

    def __call__(self, source: Any, store: str) -> None:
        import xneuro
        from xneuro.jobs.convert import open_for_storing

        obj: Any = open_for_storing(source, **self.opening)
        if self.process_position:
            obj = _with_track(obj, source, self.leds)
        if self.fill_gaps is not None:
            obj = xneuro.fill_gaps(obj, self.fill_gaps.value, self.max_gap)
        xneuro.to_zarr(obj, store, **self.writing)


def _with_track(obj: Any, source: object, leds: list[str] | None) -> Any:
    """A dataset or tree with its processed position added."""
    from xneuro.jobs.load_trial import with_processed_position

    groups = getattr(obj, "subtree", [obj])
    if not any("led_xy" in group for group in groups):
        warn(f"{source}: there is no position tracking to process")
    if not leds:
        return with_processed_position(obj)
    names = [name.strip() for name in ",".join(leds).split(",")]
    return with_processed_position(obj, leds=names)
