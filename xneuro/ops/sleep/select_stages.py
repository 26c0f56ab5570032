"""The clean epochs of some stages."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.kinds import STAGES
from xneuro.core.model.stages import N1, N4, UNSTAGED, stage_code
from xneuro.core.time.intervals import complement, merged
from xneuro.ops._shared.containers import Container
from xneuro.ops._shared.removal import epoch_edges, remove_intervals
from xneuro.ops.sleep.scored import read_epochs

_ROUNDING = 1e-7
"""A sample that rounding puts this many seconds before an epoch's edge is on that edge."""


def select_stages(night: Container, stages: str | int | Iterable[str | int]) -> Container:
    """Keep the epochs of some stages that are not marked bad, at their true times.

    No sample is read. What is left out becomes gaps, so filters and spectra do not run across it.
    Bad channels and bad segments stay marked in `artifacts`, and are not removed.

    Parameters
    ----------
    night
        A tree with a `hypnogram` group, as `load_night` gives, or a hypnogram by itself.
    stages
        Names (`"wake"`, `"N1"` to `"N4"`, `"REM"`, `"movement"`, `"unstaged"`) or codes. `"N3"`
        does not include `"N4"`. `"NREM"` stands for N1 to N4.

    Returns
    -------
    DataTree, Dataset or DataArray
        The night, with only those epochs' samples, scores and events. If no epoch is left, there
        is a `DataWarning`.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> scores = xr.Dataset({"stage": ("epoch", [0, 2, 5])}, {"time": ("epoch", [0.0, 30, 60])})
    >>> night = xr.DataTree.from_dict({"hypnogram": scores})
    >>> xneuro.select_stages(night, ["N2", "REM"])["hypnogram"].time.values
    array([30., 60.])
    """
    hypnogram = _hypnogram_of(night)
    codes = _stage_codes(stages)
    names = [STAGES[code] for code in codes]
    epochs = read_epochs(hypnogram)
    if "time" in hypnogram.coords:
        starts, stops = epoch_edges(hypnogram.assign_attrs(epoch_length=epochs.epoch_length))
        stage = np.nan_to_num(_stage_of(hypnogram), nan=UNSTAGED)
    else:
        starts, stops, stage = epochs.edges[:-1], epochs.edges[1:], epochs.codes

    is_bad = _overlaps_bad_epoch(night, starts, stops, epochs.epoch_length)
    wanted = np.isin(stage, codes) & ~is_bad
    kept = merged(np.c_[starts, stops][wanted] - _ROUNDING)
    present = ", ".join(STAGES[int(code)] for code in np.unique(stage))
    advice = f"It has no clean epoch of {' or '.join(names)}. Its stages are: {present}."
    return remove_intervals(
        night, complement(kept), "select_stages", {"stages": names}, advice=advice
    )


def _hypnogram_of(night: object) -> xr.Dataset | xr.DataArray:
    """The scores of a night, or the scores that were given by themselves."""
    if isinstance(night, xr.DataTree):
        night = night.children.get("hypnogram", night).to_dataset()
    if isinstance(night, xr.Dataset) and "stage" in night:
        return night
    if isinstance(night, xr.DataArray) and night.dims == ("epoch",):
        return night
    raise ValueError(
        "select_stages needs a hypnogram, or a tree with a `hypnogram` group. "
        "To join signals and scores in such a tree, use load_night."
    )


def _stage_of(hypnogram: xr.Dataset | xr.DataArray) -> NDArray[Any]:
    if isinstance(hypnogram, xr.Dataset):
        return hypnogram["stage"].to_numpy()
    return hypnogram.to_numpy()


def _stage_codes(stages: str | int | Iterable[str | int]) -> list[int]:
    """The distinct codes of one or more stages, in order."""
    if isinstance(stages, str) or not isinstance(stages, Iterable):
        stages = [stages]
    codes: set[int] = set()
    for stage in stages:
        if isinstance(stage, str) and stage.strip().upper() == "NREM":
            codes.update(range(N1, N4 + 1))
        else:
            codes.add(stage_code(stage))
    if not codes:
        raise ValueError('`stages` is empty. Give at least one stage, such as "N2".')
    return sorted(codes)


def _overlaps_bad_epoch(
    night: object, starts: NDArray[Any], stops: NDArray[Any], epoch_length: float
) -> NDArray[np.bool_]:
    """Whether each epoch overlaps one marked bad. The marks need not be on the same grid."""
    marks = None
    if isinstance(night, xr.DataTree):
        marks = night.children.get("artifacts")
    if marks is None or "bad_epoch" not in marks.data_vars:
        return np.zeros(len(starts), bool)

    length = marks.attrs.get("epoch_length", epoch_length)
    flags = marks.dataset["bad_epoch"].assign_attrs(epoch_length=length)
    if "time" not in flags.coords:
        flags = flags.assign_coords(time=(flags.dims, np.arange(flags.size) * length))
    is_bad = flags.to_numpy().astype(bool)
    bad_starts, bad_stops = epoch_edges(flags)
    begun_by_stop = np.searchsorted(np.sort(bad_starts[is_bad]), stops - _ROUNDING)
    ended_by_start = np.searchsorted(np.sort(bad_stops[is_bad]), starts + _ROUNDING)
    return np.asarray(begun_by_stop > ended_by_start)
