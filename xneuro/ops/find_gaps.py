"""Finding the gaps in a recording."""

from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.time.clock import Clock, Gaps
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import lag_as_time
from xneuro.ops._shared.gapped_groups import groups_that_can_have_gaps
from xneuro.ops._shared.inputs import add_history, require_samples

_KEPT_ATTRS = ("source_format", "start_time", "history")


def find_gaps(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> Any:
    """List the places where samples are missing. Only `time` is looked at.

    A gap is a step in `time` of more than one and a half sample periods.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension, the result of `epochs`, a tree or a node.

    Returns
    -------
    Dataset or DataTree
        An events dataset with a row for each gap: `time`, when the first missing sample was due;
        `duration`, the seconds from then to the next recorded sample; and `missing_samples`. A
        tree gives a tree with such a dataset for each regularly sampled group.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> signal = xr.DataArray([5.0, 6, 7, 10], {"time": [0.0, 1, 2, 5]})
    >>> xneuro.find_gaps(signal).missing_samples.values
    array([2])
    """
    if isinstance(obj, xr.DataTree):
        groups = groups_that_can_have_gaps(obj, "find_gaps")
        found = {path: find_gaps(group) for path, group in groups.items()}
        return xr.DataTree.from_dict(found, name=obj.name)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        obj = lag_as_time(cast(Any, obj))
    require_samples(obj, "find_gaps")

    clock = clock_of(obj)
    gaps = clock.gaps()
    onsets, durations = _onsets_and_durations(clock, gaps)
    attrs = {name: obj.attrs[name] for name in _KEPT_ATTRS if name in obj.attrs}
    extras = {"missing_samples": gaps.missing}
    events = kinds.events(onsets, "gap", np.nan, durations, extras, attrs)
    return add_history(build_dataset(events), "find_gaps")


def _onsets_and_durations(
    clock: Clock, gaps: Gaps
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """When each gap's first missing sample was due, and the seconds until the next sample."""
    run_before = clock.runs[np.searchsorted(clock.edges, gaps.position) - 1]
    next_tick = run_before["first"] + run_before["size"] * run_before["step"]
    onsets = run_before["origin"] + next_tick / run_before["rate"]

    # A gap of whole periods gets its exact length, without the error of the subtraction.
    measured = clock.times(gaps.position) - onsets
    whole_periods = gaps.missing / clock.rate
    rounding = 4 * np.spacing(np.abs(onsets) + whole_periods)
    is_whole = np.abs(measured - whole_periods) <= rounding
    return onsets, np.where(is_whole, whole_periods, measured)
