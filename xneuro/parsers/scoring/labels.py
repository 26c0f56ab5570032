"""From the labels that scoring programs write to stage codes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.model.kinds import STAGES
from xneuro.core.model.stages import MOVEMENT, N3, REM, UNSTAGED, WAKE, stage_code
from xneuro.parsers.tables.rows import parse_number

Stages = Mapping[Any, int | str] | str | None
"""The `stages` option."""

_NUMBERINGS = {
    "danalyzer": {code: code for code in range(8)} | {-1: UNSTAGED},
    "yasa": {0: 0, 1: 1, 2: 2, 3: 3, 4: REM, -1: MOVEMENT, -2: UNSTAGED},
}

_NREM_PREFIXES = ("n", "nrem", "nonrem", "nremn", "nonremn", "nonrapideyemovement")

# Words that mean a stage wherever they stand.
_UNMISTAKABLE = {
    **dict.fromkeys(("w", "wake", "awake", "wakefulness"), WAKE),
    **{f"{prefix}{depth}": depth for prefix in _NREM_PREFIXES for depth in range(1, 5)},
    **dict.fromkeys(("r", "rem"), REM),
    **dict.fromkeys(("mt", "mvt", "movementtime"), MOVEMENT),
    **dict.fromkeys(("?", "unscored", "unstaged", "notscored", "uns"), UNSTAGED),
}
# These do only in a column of stages. Among other notes, S1 may be a stimulus.
_IN_CONTEXT = {
    **{f"s{depth}": depth for depth in range(1, 5)},
    **dict.fromkeys(("wk", "awa", "s0"), WAKE),
    "rapideyemovement": REM,
    "sws": N3,
    **dict.fromkeys(("m", "movement", "art", "artifact", "artefact"), MOVEMENT),
    **dict.fromkeys(("u", "unknown", "undefined", "l", "g", "no"), UNSTAGED),
}
_AFTER_STAGE = {"0": WAKE, "1": 1, "2": 2, "3": 3, "4": 4, "i": 1, "ii": 2, "iii": 3, "iv": 4}

_SAYS_STAGE = re.compile(r"(sleep[\W_]*)?stage[\W_]*+(\w+|\?)?$|no stage$|stage \W ", re.I)
_EVENT_WORDS = re.compile(
    r"arous|apn[eoé]|popn|desat|désat|snor|spindle|k.?complex|\b(plms?|rera|mcap)\b"
    r"|(leg|limb).?mov|micro.?[eé]veil|slow.?(wave|osc)(?!.*sleep)",
    re.I,
)

_ASK_FOR_NUMBERING = (
    "Pass stages='danalyzer' (4 is N4, 5 is REM), stages='yasa' (4 is REM), "
    "or a mapping such as stages={0: 'wake', 4: 'REM', ...}"
)


def says_stage(label: str) -> bool:
    """Whether a note calls itself a stage, known or not."""
    return bool(_SAYS_STAGE.match(label))


def names_sleep_event(label: str) -> bool:
    """Whether a label names something that happens within a stage, such as an arousal."""
    return bool(_EVENT_WORDS.search(label[:200]))


@lru_cache(maxsize=4096)
def known_stage(label: str, *, among_notes: bool = False) -> int | None:
    """The code of a label that some program uses. A bare number has none."""
    text = re.sub(r"\|\d$", "", label.casefold())
    text, times_named = re.subn(r"(?<!un)stage", "", text)
    word = re.sub(r"sleep|[^\w?]|_", "", text)
    if word in _UNMISTAKABLE:
        return _UNMISTAKABLE[word]
    if word == "slowwave" and "sleep" in text:
        return N3
    if times_named:
        return (_IN_CONTEXT | _AFTER_STAGE).get(word)
    # RemLogic writes SLEEP-S2.
    if among_notes and not text.startswith("sleep-"):
        return None
    return _IN_CONTEXT.get(word)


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
        self._own: dict[str | float, int] = {}
        for label, stage in (stages or {}).items():
            self._own[_normalise_label(str(label))] = stage_code(stage)

    def defines(self, label: str) -> bool:
        """Whether the label was given a meaning, by the user or by the file's layout."""
        return bool(self._own) and _normalise_label(label) in self._own

    def code(self, label: str, *, among_notes: bool = False) -> int | None:
        """The stage code of a label, or None. `among_notes` accepts only unmistakable labels."""
        if self.defines(label):
            return self._own[_normalise_label(label)]
        return known_stage(label, among_notes=among_notes)

    def with_defaults(self, meanings: Mapping[Any, int]) -> "Legend":
        """Add the meanings that a layout gives to its labels. The user's own come first."""
        legend = Legend(meanings)
        legend._own |= self._own
        legend.given = self.given
        return legend

    def with_numbering(
        self, labels: Iterable[str], file: object, *, flagged: bool = False
    ) -> "Legend":
        """A legend for bare numbers too, with a warning that states how they are read.

        Numbers that have no usual reading are refused. `flagged` is the layout with a second
        column of flags, in which 8 is movement.
        """
        distinct = set(labels)
        numbers = {number for number in map(parse_number, distinct) if number is not None}
        if self.given or not numbers:
            return self
        named = {known_stage(label) for label in distinct}
        meanings = _usual_numbering(numbers, named, flagged)
        # With no 0 and no word for wake, the count may begin at 1 for wake.
        wake_is_clear = 0 in numbers or WAKE in named
        if not wake_is_clear or not numbers <= meanings.keys():
            listed = ", ".join(f"{number:g}" for number in sorted(numbers)[:12])
            raise FormatError(
                f"{file}: the stages are bare numbers ({listed}), whose meaning is ambiguous: "
                f"4 is N4 to some programs and REM to others. {_ASK_FOR_NUMBERING}"
            )
        reading = ", ".join(f"{n:g} as {STAGES[meanings[int(n)]]}" for n in sorted(numbers))
        warn(
            f"{file}: the file does not say what its numbers mean, and programs differ. They are "
            f"read as follows: {reading}. {_ASK_FOR_NUMBERING}"
        )
        return Legend(meanings)

    def codes(self, labels: Sequence[str], file: object) -> NDArray[np.int8]:
        """A code for each epoch's label. Unknown labels are unstaged, with a warning."""
        meanings = {label: self.code(label) for label in set(labels)}
        unknown = [label for label in labels if meanings[label] is None]
        if self.given:
            most_unknown: float = len(labels) - 1
        else:
            most_unknown = len(labels) / 2
        if len(unknown) > most_unknown:
            raise FormatError(
                f"{file}: xneuro does not know these labels as sleep stages: "
                f"{list_labels(unknown)}. If they are stages, say which with "
                "stages={label: stage, ...}"
            )
        warn_of_unknown(unknown, file)
        meanings |= dict.fromkeys(unknown, UNSTAGED)
        return np.array([meanings[label] for label in labels], np.int8)


def _usual_numbering(numbers: set[float], named: set[int | None], flagged: bool) -> dict[int, int]:
    """The usual meaning of each number, given all of a file's numbers and its `named` stages."""
    meanings = {code: code for code in (0, 1, 2, 3)}
    if REM in named and 5 not in numbers:
        meanings[4] = 4
    if 5 in numbers:
        meanings |= {5: REM, 6: MOVEMENT, 7: UNSTAGED, -1: UNSTAGED}
        if flagged:
            meanings[8] = MOVEMENT
    elif not numbers & {-1, -2}:
        meanings[7] = UNSTAGED
    return meanings


def warn_of_unknown(labels: Sequence[str], file: object) -> None:
    """Warn that these labels, if there are any, are read as unstaged."""
    if labels:
        warn(
            f"{file}: {len(labels)} unknown labels are read as unstaged: {list_labels(labels)}. "
            "Say what they mean with stages={label: stage, ...}"
        )


def list_labels(labels: Sequence[str]) -> str:
    """Quote the most frequent labels, for a message."""
    return ", ".join(repr(label[:40]) for label, _ in Counter(labels).most_common(6))


@lru_cache(maxsize=4096)
def _normalise_label(label: str) -> str | float:
    """The form in which labels are compared: "2.0" equals "2", and case does not count."""
    number = parse_number(label.strip())
    if number is not None:
        return number
    return " ".join(unicodedata.normalize("NFC", label).casefold().split())
