"""What the commands print. Text from a recording is never taken for markup or control codes."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from xneuro.cli.flags import with_flags
from xneuro.core.files.remote import without_secrets
from xneuro.core.files.text import printable

BAD_INPUT = (ValueError, TypeError, OSError, ImportError, MemoryError)
"""The errors that become one line on standard error."""


def say(line: object = "") -> None:
    """Print a line. Control codes, and letters that the terminal cannot show, are escaped."""
    encoding = sys.stdout.encoding or "utf-8"
    encoded = printable(line).encode(encoding, "backslashreplace")
    print(encoded.decode(encoding), flush=True)


def describe_error(error: object) -> str:
    """An error as one printable line, with flags in place of keywords and without secrets."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        error = f"{error.filename}: {error.strerror}"
    one_line = " ".join(str(error).splitlines())
    return printable(with_flags(without_secrets(one_line)))


def complain(level: str, message: object) -> None:
    """Print a message on standard error, after its `level`, such as "error" or "warning"."""
    print(f"xneuro: {level}: {describe_error(message)}", file=sys.stderr)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    """Rows of cells in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        say("  ".join(padded).rstrip())


@contextmanager
def progress(label: str) -> Iterator[Callable[[float, float], None]]:
    """A bar on a terminal, and nothing elsewhere. Gives a function of (done, total)."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(printable(without_secrets(label)), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def dask_progress(label: str) -> Iterator[None]:
    """`progress` for whatever dask computes in this process meanwhile."""
    from dask.callbacks import Callback

    with progress(label) as report:

        def posttask(
            key: object, result: object, graph: object, state: Any, worker: object
        ) -> None:
            done = len(state["finished"])
            remaining = sum(len(state[part]) for part in ("ready", "waiting", "running"))
            report(done, done + remaining)

        with Callback(posttask=posttask):
            yield


def size_text(size: float) -> str:
    """Write a number of bytes with three digits and a decimal unit, as in "1.23 MB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
