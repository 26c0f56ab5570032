"""`xneuro demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from xneuro.cli.info import say_summary
from xneuro.cli.terminal import say, size_text

EXAMPLES = ["xneuro demo", "xneuro demo my-demo"]


def command(
    folder: Annotated[
        Path | None,
        typer.Argument(help="A new or empty folder to keep the files in. By default none is kept."),
    ] = None,
) -> None:
    """Simulate a small Axona trial, open it lazily, process its track and convert it to Zarr."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="xneuro-demo-") as temporary:
            _run_demo(Path(temporary))
        say()
        say("These files were temporary. To keep them, run: xneuro demo FOLDER")
    elif folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder}: the demo needs a new or empty folder")
    else:
        _run_demo(folder)


def _run_demo(folder: Path) -> None:
    """Write the simulated trial and its store into `folder`, and print each step."""
    import xarray as xr

    import xneuro
    from xneuro.jobs.summary import summarise
    from xneuro.synthetic import axona_trial

    say("1. Writing a simulated Axona trial. No animal was recorded: all of it is made up.")
    path = axona_trial(folder / "trial")

    say()
    say("2. Opening it lazily, which reads headers and no samples.")
    say_summary({"source": str(path), **summarise(xneuro.open_datatree(path))})

    say()
    say("3. Filtering the tracked position, as dask operations.")
    trial = xneuro.load_trial(path, tetrodes=[1, 2], waveforms=True, eeg=True)
    track = trial["position"].to_dataset()[["swapped", "jumpy", "speed"]].compute()
    swaps = int(track["swapped"].sum())
    jumps = int(track["jumpy"].sum())
    speed = float(track["speed"].mean())
    say(f"{swaps} LED swaps mended, {jumps} jumps removed, mean speed {speed:.1f} cm/s")

    say()
    say("4. Writing it to Zarr, and reading that with plain xarray.")
    store = folder / "trial.zarr"
    xneuro.to_zarr(trial, store)
    stored = xr.open_datatree(store, engine="zarr")
    size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    say(f"{store}: {size_text(size)}, with groups {', '.join(stored.children)}")
    one_second = stored["eeg"]["signal"].loc[10:11]
    rms_microvolts = 1e6 * float(one_second.std())
    say(f"LFP from 10 s to 11 s: {rms_microvolts:.0f} uV rms")
