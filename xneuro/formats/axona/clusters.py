"""`.cut` (Tint) and `.clu.N` (KlustaKwik): the cluster of each spike."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text
from xneuro.formats.axona.cut_names import EXACT_CUT, read_exact_cut_line, split_trial_names
from xneuro.formats.axona.records import DataFile, spike_record
from xneuro.formats.axona.trial import Trial

_NEIGHBOURS = 16
"""How many other trials' cuts are searched for one that covers this trial too."""


class ClusterChoice(NamedTuple):
    """Which of a tetrode's sortings the user wants."""

    cut_suffix: str
    use_clu: bool

    def ending(self, number: object) -> str:
        if not self.use_clu:
            return f"{self.cut_suffix}{number}.cut"
        # The default suffix is for cuts: KlustaKwik's files normally have none.
        return f"{'' if self.cut_suffix == '_' else self.cut_suffix}.clu.{number}"


class Cut(NamedTuple):
    ids: NDArray[np.int32]
    trials: list[str]
    """The trials whose spikes the ids cover, end to end."""
    attrs: dict[str, Any]


def find_clusters(trial: Trial, choice: ClusterChoice) -> dict[int, File]:
    """The trial's own cluster files, by tetrode."""
    before, _, after = f"{trial.stem}{choice.ending(chr(0))}".rpartition(chr(0))
    pattern = re.compile(rf"{re.escape(before)}([1-9]\d?){re.escape(after)}", re.I)
    files = trial.folder.files(f"{before}{number}{after}" for number in trial.tetrodes())
    found = {int(match[1]): file for file in files if (match := pattern.fullmatch(file.name))}
    if trial.named_clusters is not None:
        found[trial.named_clusters] = trial.named
    return dict(sorted(found.items()))


def clusters_of(
    trial: Trial, number: int, count: int, choice: ClusterChoice
) -> tuple[NDArray[np.int32] | None, dict[str, Any]]:
    """The clusters of a tetrode's `count` spikes, and attributes that say where they are from."""
    if number == trial.named_clusters:
        file: File | None = trial.named
    else:
        file = trial.folder.find(trial.stem + choice.ending(number))
    if file is None and choice.use_clu:
        file = trial.folder.find(f"{trial.stem}{choice.cut_suffix}.clu.{number}")
    elif file is None:
        file = _shared_cut(trial, choice.ending(number))
    if file is None:
        if choice != ClusterChoice("_", False):
            name = trial.stem + choice.ending(number)
            warn(f"{trial.named}: there is no {name}, so tetrode {number} is left unsorted")
        return None, {}
    try:
        cut = read_clusters(file)
        return _share_of(cut, file, trial, number, count), cut.attrs
    except FormatError as error:
        if file is trial.named:
            raise
        warn(f"{error}. The spikes are left unsorted")
        return None, {}


def read_clusters(file: File) -> Cut:
    text = decode_text(file.read_all(), "latin-1")
    attrs: dict[str, Any] = {"cluster_file": file.name}
    if re.search(r"\.clu\.\d+$", file.name, re.I):
        numbers = _integers(text, file)
        if not len(numbers):
            raise FormatError(f"{file}: the file is empty")
        # In a .clu, 0 is artefact and 1 is noise. Both are Tint's cluster 0, the unsorted spikes.
        return Cut(np.maximum(numbers[1:] - 1, 0), [], attrs | {"stated_clusters": int(numbers[0])})

    line = EXACT_CUT.search(text)
    if line is None:
        raise FormatError(f"{file}: there is no Exact_cut_for line, so no clusters are stored")
    ids = _integers(text[line.end() :], file)
    if len(ids) != int(line[2]):
        raise FormatError(f"{file}: it promises {line[2]} spikes and lists {len(ids)}")
    if stated := re.search(r"n_clusters:[ \t]*(\d{1,9})", text[: line.start()]):
        attrs["stated_clusters"] = int(stated[1])
    return Cut(ids, split_trial_names(line[1]), attrs)


def _integers(text: str, file: File) -> NDArray[np.int32]:
    text = text.rstrip("\x1a\x00")
    if odd := re.search(r"[^0-9 \t\r\n]\S{0,16}|[0-9]{10}", text):
        raise FormatError(f"{file}: {odd[0]!r} stands where a cluster number should")
    return np.fromstring(text, np.int32, sep=" ") if text.strip() else np.empty(0, np.int32)


def _shared_cut(trial: Trial, ending: str) -> File | None:
    """A cut that is named after a neighbouring trial and lists this one too."""
    cuts = [file for file in trial.listing if file.name.casefold().endswith(ending.casefold())]
    place = sum(file.name < trial.stem for file in cuts)
    for _, file in sorted(enumerate(cuts), key=lambda item: abs(item[0] - place))[:_NEIGHBOURS]:
        names, _ = read_exact_cut_line(file)
        if len(names) > 1 and trial.stem.casefold() in names:
            return file
    return None


def _share_of(cut: Cut, file: File, trial: Trial, number: int, count: int) -> NDArray[np.int32]:
    """This trial's part of a cut."""
    if len(cut.ids) == count:
        return cut.ids
    mismatch = f"{file}: it has {len(cut.ids)} spikes, but tetrode {number} has {count}"
    names = [name.casefold() for name in cut.trials]
    if len(names) < 2 or trial.stem.casefold() not in names:
        raise FormatError(mismatch)
    counts = []
    for name in cut.trials:
        tetrode = trial.folder.find(f"{name}.{number}")
        if tetrode is None:
            raise FormatError(f"{mismatch}; to split it, put {name}.{number} in the same folder")
        data = DataFile(tetrode)
        own = name.casefold() == trial.stem.casefold()
        counts.append(count if own else data.count(spike_record(data).itemsize, "num_spikes"))
    if sum(counts) != len(cut.ids):
        raise FormatError(f"{mismatch}, and the trials that it lists have {sum(counts)} in all")
    start = sum(counts[: names.index(trial.stem.casefold())])
    return cut.ids[start : start + count]
