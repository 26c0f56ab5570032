"""Which trial and tetrode a `.cut` or `.clu.N` file belongs to.

A cut is named `<stem><suffix><tetrode>.cut`, with any suffix. So `rat_1_12.cut` can be tetrode 12
of trial `rat_1`, or tetrode 2 of trial `rat_1_1`. Where the folder has both trials, the cut's own
`Exact_cut_for` line decides: it names the trial and counts the spikes.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.files.text import decode_text
from xneuro.formats.axona.records import DataFile

EXACT_CUT = re.compile(r"Exact_cut_for:([^\r\n]*?)\s*spikes:[ \t]*(\d{1,18})", re.I)
"""The line that names a cut's trials and counts its spikes. The cluster numbers follow it."""

_ENDINGS = {"cut": r"(\d{1,2})\.cut", "clu": r"\.clu\.(\d{1,2})"}


class Owner(NamedTuple):
    """The trial and the tetrode whose spikes a file sorts."""

    stem: str
    tetrode: int


def split_trial_names(listed: str) -> list[str]:
    """The trials in an `Exact_cut_for` line, without the folders that Tint writes before them."""
    return [re.split(r"[/\\]", name.strip())[-1] for name in listed.split(",")]


def read_exact_cut_line(file: File) -> tuple[list[str], int | None]:
    """The trials that a cut names, in lower case, and the number of spikes that it states."""
    text = decode_text(file.head(2**16), "latin-1")
    line = EXACT_CUT.search(text)
    if line is None:
        return [], None
    trials = [name.casefold() for name in split_trial_names(line[1])]
    return trials, int(line[2])


def find_owner(file: File, kind: str, folder: Folder, stems: Iterable[str]) -> Owner:
    """The owner of `file`, whose `kind` is `cut` or `clu`. `stems` are the trials in `folder`."""
    ending = _ENDINGS[kind]
    candidates = []
    for stem in sorted(stems):
        match = re.fullmatch(rf"{re.escape(stem)}\D*{ending}", file.name, re.I)
        if match:
            candidates.append(Owner(stem, int(match[1])))
    if not candidates:
        match = re.fullmatch(rf"(.*?)_?{ending}", file.name, re.I)
        if match is None:
            return Owner(file.stem, 1)
        return Owner(match[1], int(match[2]))
    if len(candidates) == 1:
        return candidates[0]

    named_trials, spikes = read_exact_cut_line(file)

    def rank(owner: Owner) -> tuple[bool, bool, bool, int]:
        is_named = owner.stem.casefold() in named_trials
        same_count = spikes is not None and _count_spikes(owner, folder) == spikes
        has_tints_name = file.name.casefold() == f"{owner.stem}_{owner.tetrode}.cut".casefold()
        # A renamed cut keeps its old line, so the count weighs more than the name in that line.
        return same_count, is_named, has_tints_name, len(owner.stem)

    return max(candidates, key=rank)


def _count_spikes(owner: Owner, folder: Folder) -> int | None:
    """The number of spikes in the tetrode file's header, if there is such a file."""
    file = folder.find(f"{owner.stem}.{owner.tetrode}")
    if file is None:
        return None
    try:
        return DataFile(file).stated("num_spikes")
    except FormatError:
        return None
