"""`xneuro convert`."""

import re
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any

import typer

from xneuro.cli.cluster import Watch, compute_on
from xneuro.cli.options import Engine, EngineOptions, StorageOptions, open_options, pairs
from xneuro.cli.terminal import BAD_INPUT, complain, describe_error, say
from xneuro.core.errors import warn
from xneuro.core.files.reading import base_name
from xneuro.core.files.remote import without_secrets

EXAMPLES = [
    "xneuro convert trial.set trial.zarr --process-position",
    "xneuro convert Session1/Device1 session.zarr --fill-gaps nan",
    "xneuro convert s3://lab/archive s3://lab/zarr --workers 4",
]


class Filling(StrEnum):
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
    import xneuro
    from xneuro.jobs.convert import open_for_storing, options_for_store

    if max_gap is not None and fill_gaps is None:
        raise ValueError("--max-gap goes with --fill-gaps")
    opening = open_options(engine, options, storage_options)
    if group is not None:
        opening["group"] = group
    access = opening["storage_options"]
    own = pairs(store_options) or options_for_store(sources[0], store, access)

    def write(source: Any, target: str) -> None:
        obj: Any = open_for_storing(source, **opening)
        if process_position:
            obj = _with_track(obj, source)
        if fill_gaps is not None:
            obj = xneuro.fill_gaps(obj, fill_gaps.value, max_gap)
        xneuro.to_zarr(
            obj, target, raw=raw, write_time=write_time, overwrite=overwrite, storage_options=own
        )

    jobs = _jobs(sources, store, access, engine)
    with compute_on(scheduler, workers) as watch:
        if list(jobs) == [store]:
            with watch(store):
                write(jobs[store], store)
            say(f"Wrote {without_secrets(store)}")
        else:
            _write_all(jobs, write, watch)


def _with_track(obj: Any, source: object) -> Any:
    from xneuro.jobs.load_trial import with_processed_position

    if not any("led_xy" in node for node in getattr(obj, "subtree", [obj])):
        warn(f"{source}: there is no position tracking to process")
    return with_processed_position(obj)


def _write_all(jobs: dict[str, Any], write: Callable[[Any, str], None], watch: Watch) -> None:
    from xneuro.store.writing import AlreadyWrittenError

    failures, skipped = {}, 0
    for number, (target, source) in enumerate(jobs.items(), 1):
        label = without_secrets(f"[{number}/{len(jobs)}] {source}")
        try:
            with watch(label):
                write(source, target)
            say(f"{label}: wrote {without_secrets(target)}")
        except AlreadyWrittenError:
            skipped += 1
            say(f"{label}: already done")
        except Exception as error:  # Whatever one recording does, the others must get their turn.
            cause = error if isinstance(error, BAD_INPUT) else repr(error)
            failures[without_secrets(str(source))] = describe_error(cause)
            say(f"{label}: failed")
    converted = len(jobs) - skipped - len(failures)
    say(f"{converted} converted, {skipped} already done, {len(failures)} failed")
    for source, cause in failures.items():
        complain("error", cause if source in cause else f"{source}: {cause}")
    if failures:
        raise typer.Exit(1)


def _jobs(sources: list[str], store: str, access: dict[str, Any], engine: str) -> dict[str, Any]:
    """The source of each store to write."""
    from xneuro.core.files.sources import locate
    from xneuro.jobs.discovery import find_recordings, is_one_recording, is_recognised

    one_store = len(sources) == 1 and store.rstrip("/").lower().endswith(".zarr")
    found: list[tuple[str, Any]] = []
    for name in dict.fromkeys(sources):
        try:
            source = locate(name, access)
        except BAD_INPUT:
            if len(sources) == 1:
                raise
            found.append((base_name(name), name))  # It fails in its turn, and is listed.
            continue
        # A tank, or an Enobio folder, is one recording if it is to go into one store.
        if is_one_recording(source) or (
            one_store and (engine != "xneuro" or is_recognised(source))
        ):
            if len(sources) == 1:
                return {store: source}
            found.append(((source.file or source.folder).name, source))
        elif inside := list(find_recordings(source.folder)):
            above = f"{source.folder.name}/" if len(sources) > 1 else ""
            found += [(above + path, recording) for path, recording in inside]
        elif len(sources) == 1:
            raise ValueError(f"{source}: there is no recording in this folder")
        else:
            found.append((source.folder.name, source))  # This one too fails in its turn.
    if one_store and len(found) == 1:
        return {store: found[0][1]}
    names = _store_names(found)
    return {f"{store.rstrip('/')}/{n}.zarr": s for n, (_, s) in zip(names, found, strict=True)}


def _store_names(found: list[tuple[str, Any]]) -> list[str]:
    """Each recording's path without its extension, or as much more as tells it from the others."""
    choices = []
    for path, source in found:
        short = re.sub(r"\.\w+(\.gz)?$", "", path) if getattr(source, "file", True) else path
        parts = [p for p in re.split(r"[/\\:]+", without_secrets(str(source))) if p.strip(".")]
        longer = ["/".join(parts[-n:]) for n in range(path.count("/") + 2, len(parts) + 1)]
        choices.append([short, path, *longer])
    while True:
        counts = Counter(names[0].casefold() for names in choices)
        clashing = [n for n in choices if counts[n[0].casefold()] > 1 and len(n) > 1]
        if not clashing:
            return [names[0] for names in choices]
        for names in clashing:
            names.pop(0)
