"""Epoched files, whose trials are stored end to end."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.model import kinds
from xneuro.core.model.readers import Columns, Reader
from xneuro.core.model.recording import Contents, Values


class Trials(Reader):
    """`(trial, time, channel)` from another reader's rows. A last, partial trial is left out."""

    def __init__(self, samples: Reader, length: int) -> None:
        self.samples = samples
        rows, channels = samples.shape
        shape = (rows // length, length, channels)
        super().__init__(samples.files, shape, samples.dtype, samples.row_bytes * length)
        self.block_bytes = samples.block_bytes

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        length = self.shape[1]
        rows = self.samples.read(start * length, stop * length, columns)
        return rows.reshape(stop - start, length, -1)

    def narrowed(self, start: int, stop: int) -> Reader:
        length = self.shape[1]
        part = self.samples.narrowed(start * length, stop * length)
        if part is self.samples:
            return self
        return Trials(part, length)


class EventTimes(NamedTuple):
    """When some events happened. The last two fields are only for an epoched file."""

    time: NDArray[np.float64]
    trial: NDArray[np.int64] | None = None
    """Each event's position along `trial`."""
    trial_time: NDArray[np.float64] | None = None
    """Each event's seconds on the `time` axis of its trial."""

    def describe(
        self,
        labels: list[str],
        values: ArrayLike,
        durations: ArrayLike,
        extras: Mapping[str, ArrayLike],
        attrs: Mapping[str, Any],
    ) -> Contents:
        """The group of these events."""
        if self.trial is not None:
            extras = {**extras, "trial": self.trial}
        contents = kinds.events(self.time, labels, values, durations, extras, attrs)
        if self.trial_time is not None:
            contents.coords["trial_time"] = Values("event", self.trial_time, kinds.SECONDS)
        return contents


_TAKEN_NAMES = {"label", "value", "time", "event", "trial", "trial_time", "cluster"}
_TAKEN_NAMES |= {"gain", "offset", "unit", *kinds.MEASURED}


def name_event_column(name: str) -> str:
    """The name for a user's own column of events. It gets a prefix if the name is taken."""
    if name in _TAKEN_NAMES:
        return f"event_{name}"
    return name
