"""`xneuro export`."""

import os
import posixpath
from enum import StrEnum
from typing import Annotated, Any

import typer

from xneuro.cli.batch import plan_outputs, write_all
from xneuro.cli.options import Engine, EngineOptions, StorageOptions, open_options, parse_key_values
from xneuro.cli.terminal import dask_progress, say
from xneuro.core.files.remote import without_secrets

EXAMPLES = [
    "xneuro export night.vhdr night.edf",
    "xneuro export trial.set trial.nwb --timezone Europe/London --subject subject_id=r1",
    "xneuro export archive/ nwb/ --metadata lab.toml",
]


class FileFormat(StrEnum):
    """The formats that `xneuro export` writes, named as their file extensions."""

    NWB = "nwb"
    EDF = "edf"
    BDF = "bdf"


def command(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="Recordings, or folders to search.")
    ],
    out: Annotated[
        str,
        typer.Argument(help="A .nwb, .edf or .bdf file; for several recordings, their folder."),
    ],
    file_format: Annotated[
        FileFormat | None,
        typer.Option("--format", help="The format of a folder's files. The default is nwb."),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(help="Export only this group. It can be repeated, and can be a glob."),
    ] = None,
    process_position: Annotated[
        bool, typer.Option("--process-position", help="Export the processed track too.")
    ] = False,
    timezone: Annotated[
        str | None, typer.Option(help="NWB: where it was recorded, such as Europe/London.")
    ] = None,
    start_time: Annotated[
        str | None, typer.Option(help="NWB: the date and time at 0 s, in ISO 8601.")
    ] = None,
    subject: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="NWB: subject_id, species, sex, age or another field."
        ),
    ] = None,
    location: Annotated[
        str | None, typer.Option(help="NWB: the brain area of the electrodes.")
    ] = None,
    metadata: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="NWB: a TOML, JSON or YAML file. Flags override it."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
    engine: Engine = "xneuro",
    options: EngineOptions = None,
    storage_options: StorageOptions = None,
    out_options: Annotated[
        list[str] | None,
        typer.Option("--out-option", metavar="KEY=VALUE", help="An fsspec option of OUT alone."),
    ] = None,
) -> None:
    """Export recordings to NWB, EDF+ or BDF+. For a folder, files that exist are skipped."""
    import xneuro
    from xneuro.cli.export_metadata import read_metadata, subject_fields
    from xneuro.core.files.output import OutputFile
    from xneuro.jobs.convert import options_for_store
    from xneuro.jobs.load_trial import with_processed_position

    suffix = _choose_suffix(out, file_format)
    flags = {"timezone": timezone, "start_time": start_time, "location": location}
    flags = {name: value for name, value in flags.items() if value is not None}
    if suffix != ".nwb" and (flags or subject or metadata):
        raise ValueError("The flags for metadata go only with NWB. Leave them out for EDF and BDF.")
    opening = open_options(engine, options, storage_options)
    if group:
        opening["groups"] = group
    access = opening["storage_options"]
    own_access = parse_key_values(out_options) or options_for_store(sources[0], out, access)

    outputs = plan_outputs(sources, out, suffix, access, engine)
    if list(outputs) == [out] and not out.lower().endswith(suffix):
        outputs = _one_file_in_folder(outputs[out], out, suffix)
    elif list(outputs) != [out] and out.lower().endswith(suffix):
        raise ValueError(
            f"There are {len(outputs)} recordings. Give a folder for them, not a file."
        )
    names = {target: _name_in_folder(target, out, suffix) for target in outputs}
    described = read_metadata(
        metadata, flags | {"subject": subject_fields(subject)}, names.values()
    )

    def write(source: Any, target: str) -> None:
        _protect_recordings(target, outputs.values())
        if target != out:
            _make_folder_of(target, own_access)
        # A file that is done is skipped before its recording is opened.
        OutputFile(target, own_access, overwrite=overwrite)
        tree = xneuro.open_datatree(source, **opening)
        if process_position:
            tree = with_processed_position(tree)
        writing: dict[str, Any] = {"overwrite": overwrite, "storage_options": own_access}
        if suffix == ".nwb":
            xneuro.to_nwb(tree, target, **described[names[target]], **writing)
        else:
            xneuro.to_edf(tree, target, **writing)

    if list(outputs) == [out]:
        with dask_progress(out):
            write(outputs[out], out)
        say(f"Wrote {without_secrets(out)}")
    else:
        write_all(outputs, write, dask_progress, FileExistsError)


def _choose_suffix(out: str, file_format: FileFormat | None) -> str:
    """The extension of the files to write: that of `out`, or for a folder that of the format."""
    own = posixpath.splitext(out)[1].lower()
    if own[1:] in list(FileFormat):
        if file_format not in (None, own[1:]):
            raise ValueError(f"The name ends in {own}, but --format is {file_format}. Change one.")
        return own
    if own[1:].isalpha() and file_format is None and not os.path.isdir(out):
        raise ValueError(
            f"xneuro cannot export to {own}. End the name in .nwb, .edf or .bdf, or for a folder "
            "in a slash. For Zarr, use xneuro convert."
        )
    return f".{file_format or FileFormat.NWB}"


def _one_file_in_folder(source: Any, folder: str, suffix: str) -> dict[str, Any]:
    """The output of a single recording for which the user named a folder."""
    name = source.folder.name if source.file is None else source.file.stem
    return {f"{folder.rstrip('/')}/{name}{suffix}": source}


def _name_in_folder(target: str, out: str, suffix: str) -> str:
    """How the metadata file names a recording: as its output, without the extension."""
    if target == out:
        return posixpath.basename(out)[: -len(suffix)]
    return target[len(out.rstrip("/")) + 1 : -len(suffix)]


def _protect_recordings(target: str, sources: Any) -> None:
    """Refuse to replace a recording with an export, even with --overwrite."""
    for source in map(str, sources):
        on_disk = os.path.exists(target) and os.path.exists(source)
        if source == without_secrets(target) or (on_disk and os.path.samefile(source, target)):
            raise ValueError(
                f"{source}: the export would replace this recording. Choose another OUT."
            )


def _make_folder_of(target: str, storage_options: Any) -> None:
    from xneuro.core.files.sources import filesystem_of

    filesystem, path = filesystem_of(target, storage_options)
    if "file" in filesystem.protocol:
        folder = os.path.dirname(path)
        if os.path.isfile(folder):
            raise NotADirectoryError(f"{folder} is a file. Give a folder for the exports.")
        os.makedirs(folder, exist_ok=True)
