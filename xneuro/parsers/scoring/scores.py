"""A night's scores, as a group."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.files import limits
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, in_memory
from xneuro.core.model.stages import MOST_EPOCHS, UNSTAGED
from xneuro.parsers.scoring.landmarks import LIGHTS

_FILLS = {0: "taken as clean", UNSTAGED: "unstaged"}


def scores(
    codes: ArrayLike, epoch_length: float, attrs: Mapping[str, Any], first: float = 0.0
) -> Contents:
    """A hypnogram whose first epoch begins at `first` seconds."""
    contents = kinds.hypnogram(codes, epoch_length, first, attrs)
    stage = in_memory(contents.variables["stage"])
    # `stage` alone then gives the same statistics as its dataset.
    needed = [name for name in ("epoch_length", *LIGHTS) if name in contents.attrs]
    stage.attrs = {**stage.attrs, **{name: contents.attrs[name] for name in needed}}
    return contents


def cut_or_pad(values: NDArray[Any], count: int, fill: int, what: str, unit: str) -> NDArray[Any]:
    """`values`, cut or padded to one for each of `count` epochs or channels, with a warning."""
    mismatch = f"{what} cover {len(values)} {unit}, but the signals have {count}"
    if len(values) > count:
        warn(f"{mismatch}, so the rest are left out")
    elif len(values) < count:
        warn(f"{mismatch}, so the rest are {_FILLS[fill]}")
    padding = np.full(max(count - len(values), 0), fill, values.dtype)
    return np.concatenate([values[:count], padding])


def epochs_in(seconds: float, epoch_length: float, file: object) -> int:
    """How many epochs begin within `seconds`. The last may be short."""
    count = max(math.ceil(seconds / epoch_length - 1e-9), 0)
    limits.require_at_most(count, MOST_EPOCHS, "the number of epochs", file)
    return count
