"""From the labels that scoring programs write to stage codes."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.stages import MOVEMENT, N3, REM, UNSTAGED, WAKE, stage_code
from xneuro.formats.scoring.tables import parse_number

Stages = Mapping[Any, int | str] | str | None
"""The `stages` option."""

_NUMBERINGS = {
    "danalyzer": {code: code for code in range(8)} | {-1: UNSTAGED},
    "yasa": {0: 0, 1: 1, 2: 2, 3: 3, 4: REM, -1: MOVEMENT, -2: UNSTAGED},
}

# Words that mean a stage wherever they stand.
_PLAIN = {
    **dict.fromkeys(("w", "wake", "awake"), WAKE),
    **{f"{prefix}{depth}": depth for prefix in ("n", "nrem", "nonrem") for depth in range(1, 5)},
    **dict.fromkeys(("r", "rem"), REM),
    **dict.fromkeys(("mt", "mvt", "movementtime"), MOVEMENT),
    **dict.fromkeys(("?", "unscored", "unstaged", "notscored", "uns"), UNSTAGED),
}
# These do only in a column of stages. Among other notes, S1 may be a stimulus.
_IN_CONTEXT = {
    **{f"s{depth}": depth for depth in range(1, 5)},
    "wk": WAKE,
    "sws": N3,
    **dict.fromkeys(("m", "movement", "art", "artifact", "artefact"), MOVEMENT),
    **dict.fromkeys(("u", "unknown", "l", "g", "no"), UNSTAGED),
}
_AFTER_STAGE = {"0": WAKE, "1": 1, "2": 2, "3": 3, "4": 4}


def says_stage(label: str) -> bool:
    """Whether a note calls itself a stage, known or not."""
    return bool(re.match(r"(sleep[\W_]*)?stage[\W_]*+(\w+|\?)?$|no stage$|stage \W ", label, re.I))


@lru_cache(maxsize=4096)
def known_stage(label: str, *, among_notes: bool = False) -> int | None:
    """The code of a label that some program uses. A bare number has none."""
    text = re.sub(r"\|\d$", "", label.casefold())
    bare, named = re.subn(r"(?<!un)stage", "", text)
    word = re.sub(r"sleep|[^\w?]|_", "", bare)
    if named:
        return (_PLAIN | _IN_CONTEXT | _AFTER_STAGE).get(word)
    return _PLAIN.get(word) if among_notes else (_PLAIN | _IN_CONTEXT).get(word)


class Legend:
    """What each label of a file stands for, given the user's `stages`."""

    def __init__(self, stages: Stages) -> None:
        self.given = stages is not None
        if isinstance(stages, str) and stages.lower() in _NUMBERINGS:
            stages = _NUMBERINGS[stages.lower()]
        if not isinstance(stages, Mapping | None):
            raise ValueError(
                "stages must be 'danalyzer', 'yasa' or a mapping from labels to stages, "
                f"such as {{'deep': 'N3'}}, not {stages!r}"
            )
        self._own = {_key(str(label)): stage_code(code) for label, code in (stages or {}).items()}

    def code(self, label: str, *, among_notes: bool = False) -> int | None:
        own = self._own.get(_key(label)) if self._own else None
        return known_stage(label, among_notes=among_notes) if own is None else own

    def settled(self, labels: Iterable[str], file: object, *, flagged: bool = False) -> "Legend":
        """A legend for bare numbers too, if they can be read in only one way.

        `flagged` is the layout with a second column of flags, in which 8 is movement.
        """
        numbers = {number for number in map(parse_number, set(labels)) if number is not None}
        if self.given or not numbers:
            return self
        meanings = {code: code for code in (0, 1, 2, 3)}
        if 5 in numbers:
            meanings |= {5: REM, 6: MOVEMENT, 7: UNSTAGED, -1: UNSTAGED}
            meanings |= {8: MOVEMENT} if flagged else {}
        elif not numbers & {-1, -2}:
            meanings |= {7: UNSTAGED}
        # With no 0, the count may begin at 1 for wake.
        if 0 in numbers and numbers <= meanings.keys():
            return Legend(meanings)
        listed = ", ".join(f"{number:g}" for number in sorted(numbers)[:12])
        raise FormatError(
            f"{file}: the stages are bare numbers ({listed}), whose meaning is ambiguous: 4 is N4 "
            "to some programs and REM to others. Pass stages='danalyzer' (4 is N4, 5 is REM), "
            "stages='yasa' (4 is REM), or a mapping such as stages={0: 'wake', 4: 'REM', ...}"
        )

    def codes(self, labels: Sequence[str], file: object) -> NDArray[np.int8]:
        """A code for each epoch's label. Unknown labels are unstaged, with a warning."""
        meanings = {label: self.code(label) for label in set(labels)}
        unknown = [label for label in labels if meanings[label] is None]
        if len(unknown) > (len(labels) - 1 if self.given else len(labels) / 2):
            raise FormatError(
                f"{file}: these are no sleep stages that xneuro knows: {_listed(unknown)}. "
                "If they are stages, say which with stages={label: stage, ...}"
            )
        warn_of_unknown(unknown, file)
        found = (meanings[label] for label in labels)
        return np.array([UNSTAGED if code is None else code for code in found], np.int8)


def warn_of_unknown(labels: Sequence[str], file: object) -> None:
    if labels:
        warn(
            f"{file}: {len(labels)} unknown labels are read as unstaged: {_listed(labels)}. "
            "Say what they mean with stages={label: stage, ...}"
        )


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(repr(label[:40]) for label, _ in Counter(labels).most_common(6))


@lru_cache(maxsize=4096)
def _key(label: str) -> str | float:
    number = parse_number(label.strip())
    return " ".join(label.casefold().split()) if number is None else number
