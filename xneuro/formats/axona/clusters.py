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
        """What follows the trial's stem in the name of tetrode `number`'s cluster file."""
        if not self.use_clu:
            return f"{self.cut_suffix}{number}.cut"
        # The default suffix is for cuts: KlustaKwik's files normally have none.
        if self.cut_suffix == "_":
            return f".clu.{number}"
        return f"{self.cut_suffix}.clu.{number}"


class Cut(NamedTuple):
    """The content of a `.cut` or a `.clu`. Cluster 0 holds the unsorted spikes."""

    ids: NDArray[np.int32]
    trials: list[str]
    """The trials whose spikes the ids cover, end to end."""
    attrs: dict[str, Any]


def find_clusters(trial: Trial, choice: ClusterChoice) -> dict[int, File]:
    """The trial's own cluster files, by tetrode."""
    placeholder = "\0"
    before, _, after = (trial.stem + choice.ending(placeholder)).rpartition(placeholder)
    pattern = re.compile(rf"{re.escape(before)}([1-9]\d?){re.escape(after)}", re.I)
    likely_names = [f"{before}{number}{after}" for number in trial.tetrodes()]
    found = {}
    for file in trial.folder.files(likely_names):
        match = pattern.fullmatch(file.name)
        if match:
            found[int(match[1])] = file
    if trial.named_clusters is not None:
        found[trial.named_clusters] = trial.named
    return dict(sorted(found.items()))


def load_clusters(
    trial: Trial, number: int, count: int, choice: ClusterChoice
) -> tuple[NDArray[np.int32] | None, dict[str, Any]]:
    """The clusters of a tetrode's `count` spikes, and attributes that say where they are from."""
    file = _find_cluster_file(trial, number, choice)
    if file is None:
        if choice != ClusterChoice("_", False):
            name = trial.stem + choice.ending(number)
            warn(f"{trial.named}: there is no {name}, so tetrode {number} is left unsorted.")
        return None, {}
    try:
        cut = read_clusters(file)
        return _select_own_spikes(cut, file, trial, number, count), cut.attrs
    except FormatError as error:
        if file is trial.named:
            raise
        warn(f"{error}. The spikes are left unsorted.")
        return None, {}


def _find_cluster_file(trial: Trial, number: int, choice: ClusterChoice) -> File | None:
    if number == trial.named_clusters:
        return trial.named
    own = trial.folder.find(trial.stem + choice.ending(number))
    if own is not None:
        return own
    if choice.use_clu:
        return trial.folder.find(f"{trial.stem}{choice.cut_suffix}.clu.{number}")
    return _find_shared_cut(trial, choice.ending(number))


def read_clusters(file: File) -> Cut:
    """Parse a `.cut` or a `.clu`, which its name tells apart."""
    text = decode_text(file.read_all(), "latin-1")
    attrs: dict[str, Any] = {"cluster_file": file.name}
    if re.search(r"\.clu\.\d+$", file.name, re.I):
        numbers = _parse_integers(text, file)
        if not len(numbers):
            raise FormatError(f"{file}: the file is empty")
        # In a .clu, 0 is artefact and 1 is noise. Both are Tint's cluster 0, the unsorted spikes.
        ids = np.maximum(numbers[1:] - 1, 0)
        attrs["stated_clusters"] = int(numbers[0])
        return Cut(ids, [], attrs)

    line = EXACT_CUT.search(text)
    if line is None:
        raise FormatError(f"{file}: there is no Exact_cut_for line, so no clusters are stored")
    ids = _parse_integers(text[line.end() :], file)
    if len(ids) != int(line[2]):
        raise FormatError(f"{file}: it states {line[2]} spikes but lists {len(ids)}")
    stated = re.search(r"n_clusters:[ \t]*(\d{1,9})", text[: line.start()])
    if stated:
        attrs["stated_clusters"] = int(stated[1])
    return Cut(ids, split_trial_names(line[1]), attrs)


def _parse_integers(text: str, file: File) -> NDArray[np.int32]:
    """The whole numbers in `text`, which must hold nothing else."""
    text = text.rstrip("\x1a\x00")
    unexpected = re.search(r"[^0-9 \t\r\n]\S{0,16}|[0-9]{10}", text)
    if unexpected:
        raise FormatError(f"{file}: expected a cluster number, but found {unexpected[0]!r}")
    if not text.strip():
        return np.empty(0, np.int32)
    return np.fromstring(text, np.int32, sep=" ")


def _find_shared_cut(trial: Trial, ending: str) -> File | None:
    """A cut that is named after a neighbouring trial and lists this one too."""
    cuts = [file for file in trial.listing if file.name.casefold().endswith(ending.casefold())]
    own_place = sum(file.name < trial.stem for file in cuts)
    nearest_first = sorted(range(len(cuts)), key=lambda place: abs(place - own_place))
    for place in nearest_first[:_NEIGHBOURS]:
        names, _ = read_exact_cut_line(cuts[place])
        if len(names) > 1 and trial.stem.casefold() in names:
            return cuts[place]
    return None


def _select_own_spikes(
    cut: Cut, file: File, trial: Trial, number: int, count: int
) -> NDArray[np.int32]:
    """This trial's part of a cut, which may cover several trials end to end."""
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
            raise FormatError(
                f"{mismatch}. To split the cut, put {name}.{number} in the same folder"
            )
        data = DataFile(tetrode)
        if name.casefold() == trial.stem.casefold():
            counts.append(count)
        else:
            counts.append(data.count(spike_record(data).itemsize, "num_spikes"))
    if sum(counts) != len(cut.ids):
        raise FormatError(f"{mismatch}, and the trials that it lists have {sum(counts)} in all")
    own_place = names.index(trial.stem.casefold())
    start = sum(counts[:own_place])
    return cut.ids[start : start + count]
