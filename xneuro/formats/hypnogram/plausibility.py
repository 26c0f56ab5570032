"""Warnings for a hypnogram that could be read, but is not a plausible night."""

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.recording import Contents, in_memory
from xneuro.parsers.scoring.landmarks import warn_if_lights_outside
from xneuro.parsers.tables.clocks import DAY


def warn_if_too_long(hypnogram: Contents, file: object, *, per_row: bool) -> None:
    """Warn if the assumed epoch length gives more than a day of scores.

    `per_row` says that each row was read as one epoch. Then also warn if the stage changes so
    rarely that a row is more likely a second or a sample.
    """
    codes = _values(hypnogram, "stage")
    length = hypnogram.attrs["epoch_length"]
    hours = len(codes) * length / 3600
    changes = np.flatnonzero(np.diff(codes)) + 1
    rows_per_change = np.gcd.reduce(changes)
    if per_row and len(changes) >= 4 and rows_per_change >= 20:
        warn(
            f"{file}: the stage changes only every {rows_per_change} rows, so a row may be a "
            f"second or a sample. Rows are read as epochs of {length:g} s, which gives {hours:.1f} "
            "hours. Pass epoch_length= with the seconds in a row"
        )
    elif len(codes) * length > DAY + length:
        warn(
            f"{file}: with epochs of {length:g} s the scores last {hours:.1f} hours, which is more "
            "than a day. Pass epoch_length= to confirm or to correct the length"
        )


def warn_of_lights(hypnogram: Contents, file: object) -> None:
    """Warn if the file's lights lie outside its scores."""
    times = _values(hypnogram, "time")
    if len(times):
        end = float(times[-1]) + hypnogram.attrs["epoch_length"]
        warn_if_lights_outside(hypnogram.attrs, end, f"the scores in {file}")


def _values(hypnogram: Contents, name: str) -> NDArray[np.float64]:
    """The values of a variable or a coordinate."""
    variable = (hypnogram.variables | hypnogram.coords)[name]
    return np.asarray(in_memory(variable).values, np.float64)
