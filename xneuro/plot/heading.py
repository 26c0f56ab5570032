"""The text around a plot: a heading that names the recording, and notes on what is not drawn."""

import textwrap
from typing import Any

from matplotlib.text import Annotation

from xneuro.plot.canvas import Figure

_CHARACTERS_PER_INCH = 14
_MOST_NOTE_LINES = 10


def add_heading(figure: Figure, names: list[str]) -> None:
    """Write the names side by side, the first as the figure's title. Empty ones are skipped."""
    names = [name for name in names if name]
    if not names:
        return
    previous: Any = figure.suptitle(names[0], x=0.01, ha="left", size=11, weight="bold")
    for name in names[1:]:
        previous = Annotation(
            name, (1, 0), (10, 0), previous, "offset points", va="bottom", size=11
        )
        figure.add_artist(previous)


def add_note(figure: Figure, note: str) -> None:
    """Write a note below the plot, after the notes that are there already."""
    width = int(figure.get_figwidth() * _CHARACTERS_PER_INCH)
    lines = textwrap.wrap(note, width, max_lines=_MOST_NOTE_LINES, placeholder=" ...")
    text = "\n".join([*figure.get_supxlabel().splitlines(), *lines])
    figure.supxlabel(text, x=0.01, ha="left", size=9, color="0.35")
