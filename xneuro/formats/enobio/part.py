"""What one file holds, in terms that `.easy` and `.nedf` share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.files.reading import File
from xneuro.core.model.readers import Reader
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import RUN

LOST = 255
"""The marker of a row that stands in for a sample that never arrived."""

AXES = ("x", "y", "z")
ACCELERATION = "mm/s^2"

LATEST_START = 2**43
"""Unix milliseconds beyond this, in the year 2248, are not a date."""


class Signal(NamedTuple):
    """One kind of signal in one file, such as its EEG."""

    reader: Reader
    runs: NDArray[np.void]
    """Its clock's runs, from the part's start."""
    names: Sequence[str]
    unit: str
    scale: Scale | None = None

    @property
    def period(self) -> int:
        """The milliseconds between samples."""
        return int(self.runs["step"][0])


class Markers(NamedTuple):
    """The markers of one file, without those that stand for lost samples."""

    milliseconds: NDArray[np.float64]
    """From the part's start."""
    codes: NDArray[np.float64]


@dataclass(frozen=True)
class Part:
    """One opened file. A folder's parts are joined into one recording."""

    file: File
    start: int
    """The first sample's Unix time in milliseconds, or 0 if that is not known."""
    milliseconds: float
    """From the first sample to the last."""
    signals: Mapping[str, Signal]
    markers: Callable[[], Markers]
    trigger_names: Mapping[int, str]
    header: Mapping[str, Any]
    faults: Sequence[str]
    """The warnings to give. Files are opened on several threads, which must not warn."""


def runs_of(first: ArrayLike, size: ArrayLike, period: int) -> NDArray[np.void]:
    """Runs that count milliseconds, so that each time is exactly its stored timestamp's."""
    runs = np.zeros(np.size(first), RUN)
    runs["rate"] = 1000
    runs["first"] = first
    runs["step"] = period
    runs["size"] = size
    return runs


def channel_names(montage: Mapping[int, str], count: int) -> list[str]:
    """The montage's name for each channel, or `Ch1`, `Ch2` and so on."""
    return [montage.get(number) or f"Ch{number}" for number in range(1, count + 1)]
