"""A batch of 1,000 small EDF files, converted by `xneuro convert` on one worker and on two."""

from functools import partial

from benchmarks.bench_cloud import run_command, write_edfs
from benchmarks.harness import Row, measure


def convert(archive, out, workers):
    """The time includes the start of the workers. The memory is that of the command alone."""
    work = partial(run_command, "convert", archive, out, "--workers", workers)
    return measure(work, repeats=1, imports=["distributed"])


def run(folder, scale):
    count = max(round(1000 * scale), 2)
    archive = write_edfs(folder / "archive", count)
    one = convert(archive, folder / "one", 1)
    two = convert(archive, folder / "two", 2)
    assert len(list(folder.glob("*/*.zarr/zarr.json"))) == 2 * count
    yield Row(f"Convert {count:,} small EDFs on two workers", two, {"one worker": one})
