"""Which of a folder's files make up a recording, going by the names that NIC gives them."""

import re

from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder

TEXT_ENDINGS = (".easy", ".easy.gz")
_ENDINGS = (*TEXT_ENDINGS, ".nedf")
_EEG_STEP = re.compile(r"(?:\d{14}_?)?(?P<name>.*?)(?:_baseline)?_eeg_(?:trial_.*|end)")


def stem(file: File) -> str:
    """The file's name without its extension, which may be `.easy.gz`."""
    return re.sub(r"(\.easy)?(\.gz)?$|\.\w+$", "", file.name, count=1, flags=re.I)


def recordings(folder: Folder) -> list[File]:
    """One file for each step. NIC saves a step in several formats, and `.easy` has the times."""
    chosen: dict[str, File] = {}
    for ending in _ENDINGS:
        for file in folder.files():
            name = stem(file).lower()
            if not file.name.lower().endswith(ending) or name.endswith("_edffiltered"):
                continue
            if name not in chosen or not chosen[name].size:
                chosen[name] = file
    return sorted(chosen.values(), key=lambda file: file.name)


def experiment(files: list[File], tag: str) -> list[File]:
    """The EEG steps whose subject ends in `tag`, without the stimulation steps between them."""
    steps = []
    for file in files:
        match = _EEG_STEP.fullmatch(stem(file).lower())
        if match and match["name"].endswith(tag.lower()):
            steps.append((match["name"], file))
    if tag:
        return [file for _, file in steps]
    # Every name ends in the empty tag, but `rat_v2` beside `rat` is a tagged experiment.
    prefixes_of_tagged = tuple({f"{subject}_" for subject, _ in steps})
    return [file for subject, file in steps if not subject.startswith(prefixes_of_tagged)]
