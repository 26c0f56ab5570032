"""Sleep scores as YASA's `Hypnogram`."""

import datetime
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.extras import require_extra
from xneuro.core.model.stages import UNSTAGED
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.trees import group_at, main_signals
from xneuro.ops.sleep.scored import Hypnogram, read_epochs

_YASA_STAGES = ("WAKE", "N1", "N2", "N3", "N3", "REM", "ART", "UNS")
"""YASA's name for each of our codes. It has no N4, which AASM's rules count as N3."""

_SAME_SECONDS = 0.5


def to_yasa(obj: Hypnogram) -> Any:
    """Give sleep scores to YASA, by name and not by code.

    Do not pass the values of `stage` to YASA yourself. Its code for REM is 4 and ours is 5, so it
    would leave REM out without an error.

    Parameters
    ----------
    obj
        A night, a hypnogram or its `stage`. YASA takes the first epoch to begin at the first
        sample. So for a night that has signals, the result begins with the epoch of that sample.

    Returns
    -------
    yasa.Hypnogram
        N4 becomes N3, movement becomes ART, and unstaged or discarded epochs become UNS. Its
        `start` is the wall time of the first epoch, on the clock of the `meas_date` of `to_mne`.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> stages = xr.DataArray([0, 2, 4, 5], dims="epoch")
    >>> xneuro.to_yasa(stages).hypno.tolist()
    ['WAKE', 'N2', 'N3', 'REM']
    """
    require_extra("yasa", "yasa")
    import yasa

    night = read_epochs(obj)
    codes = night.codes
    first = night.first
    first_sample = _time_of_first_sample(obj)
    if first_sample is not None:
        added = round((first - first_sample) / night.epoch_length)
        codes = np.r_[np.full(max(added, 0), UNSTAGED), codes[max(-added, 0) :]]
        first -= added * night.epoch_length
        if not len(codes):
            raise ValueError("The scores end before the signal begins. Check their start times.")
        if abs(first - first_sample) > _SAME_SECONDS:
            warn(
                f"The signal begins at {first_sample:g} s and the first epoch at {first:g} s, but "
                "YASA takes both to begin together. Crop the night at the start of an epoch."
            )

    return yasa.Hypnogram(
        [_YASA_STAGES[code] for code in codes],
        freq=_frequency_text(night.epoch_length),
        start=_wall_time(night.attrs.get("start_time"), first),
    )


def _time_of_first_sample(obj: Hypnogram) -> float | None:
    """When the main signal of a night begins, if there is one."""
    if not isinstance(obj, xr.DataTree):
        return None
    for name in main_signals(obj):
        if name != "." and group_at(obj, name).sizes.get("time"):
            return float(clock_of(group_at(obj, name)).times(0))
    return None


def _frequency_text(seconds: float) -> str:
    """An epoch's length as pandas writes a frequency."""
    microseconds = round(seconds * 1e6)
    if microseconds % 10**6:
        return f"{microseconds}us"
    return f"{microseconds // 10**6}s"


def _wall_time(start_time: str | None, seconds: float) -> datetime.datetime | None:
    """YASA ignores the zone when it compares with MNE's `meas_date`, which is in UTC."""
    if not start_time:
        return None
    start = datetime.datetime.fromisoformat(start_time)
    if start.tzinfo is not None:
        start = start.astimezone(datetime.UTC)
    return start + datetime.timedelta(seconds=seconds)
