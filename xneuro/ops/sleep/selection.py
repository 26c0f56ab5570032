"""The clean epochs of some stages."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.kinds import STAGES
from xneuro.core.stages import stage_code
from xneuro.ops.selection import merged, without
from xneuro.ops.sleep.scored import Scored, scored

_ROUNDING = 1e-7
"""A sample that rounding puts this many seconds before an epoch's edge is on that edge."""


def select_stages(night: xr.DataTree, stages: str | int | Iterable[str | int]) -> xr.DataTree:
    """Keep the epochs of some stages that are not marked bad, at their true times.

    No sample is read. What is left out becomes gaps, so filters and spectra do not run across it.
    Bad channels and bad segments stay marked in `artifacts`, and are not removed.

    Parameters
    ----------
    night
        A tree with a `hypnogram` group, as `load_night` gives.
    stages
        Names (`"wake"`, `"N1"` to `"N4"`, `"REM"`, `"movement"`, `"unstaged"`) or codes. `"N3"`
        does not take in `"N4"`.

    Returns
    -------
    xarray.DataTree
        The night, with only those epochs' samples, scores and events.
    """
    if not isinstance(night, xr.DataTree) or "hypnogram" not in night.children:
        raise ValueError("select_stages needs a tree with a `hypnogram` group, as load_night gives")
    several = isinstance(stages, Iterable) and not isinstance(stages, str)
    codes = sorted({stage_code(stage) for stage in (stages if several else [stages])})  # type: ignore[union-attr]
    if not codes:
        raise ValueError("stages names no stage")
    epochs = scored(night)
    unwanted = np.r_[True, ~np.isin(epochs.codes, codes) | _bad(night, epochs), True]
    edges = np.r_[-np.inf, epochs.edges - _ROUNDING, np.inf]
    bounds = merged(np.c_[edges[:-1], edges[1:]][unwanted])
    return without(night, bounds, "select_stages", stages=[STAGES[code] for code in codes])


def _bad(night: xr.DataTree, epochs: Scored) -> NDArray[np.bool_]:
    """The epochs that overlap one marked bad, which need not be on the same grid."""
    marks = night.children.get("artifacts")
    if marks is None or "bad_epoch" not in marks.data_vars:
        return np.zeros(len(epochs.codes), bool)
    length = marks.attrs.get("epoch_length", epochs.epoch_length)
    flags = marks.dataset["bad_epoch"]
    times = flags["time"].to_numpy() if "time" in flags.coords else np.arange(flags.size) * length
    starts = np.sort(times[flags.to_numpy().astype(bool)])
    begun = np.searchsorted(starts, epochs.edges[1:] - _ROUNDING)
    over = np.searchsorted(starts + length, epochs.edges[:-1] + _ROUNDING)
    return begun > over
